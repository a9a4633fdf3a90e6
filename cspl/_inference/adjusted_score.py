"""Firth's (1993) adjustment A to the score, which removes the estimate's bias of order 1/n.

Let V be the inverse information in the directions that no penalty holds. Current status data get
the adjustment of a binomial regression, with leverages h, predictors a and the link's density f:

    A = sum_i h_i x_i f'(a_i) / {2 f(a_i)}.

Other data do not say which inspections a subject would have had, so sums over the subjects'
information J_i and scores s_i stand for the expectations:

    A = sum_i {tr(V dJ_i) / 2 + J_i V s_i}.

The first term alone is Jeffreys' penalty, which keeps the estimate finite but can double its bias.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from cspl import _ext
from cspl._data.blocks import Block, Segment
from cspl._likelihoods.current_status import Inspections
from cspl._links import Link
from cspl._types import Floats

_STEP = 0.02
# Twelve times the derivatives 0 to 3, from five values a unit apart.
_STENCIL = [[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]

Shares = Iterator[tuple[Floats, Floats, Floats]]  # by segment: multipliers, leverages, predictors


def block_adjustment(
    block: Block, coefficients: Floats, link: Link, root: Floats, has_expectation: bool
) -> Floats:
    """A's curvature at fixed leverages, with A as one more row. V is `root.T @ root`.

    The curvature is exact for current status data only, and serves just to steady the steps.
    """
    size = coefficients.size
    total, gradient = np.zeros((size + 1, size)), np.zeros((1, size + 3))
    shares = (_expected if has_expectation else _empirical)(block, coefficients, link, root)
    for segment, (own, leverage, predictor) in zip(block.segments, shares, strict=True):
        segment.kernel.add_by_group(own[0], own[-1], np.zeros(len(segment), np.intp), gradient)
        if not segment.is_subtracted:  # a logistic row at even odds has the information x x' / 4
            fall = _log_slope(link, predictor - _STEP) - _log_slope(link, predictor + _STEP)
            totals = leverage * fall / _STEP
            rows = Inspections(segment.times[:1], segment.covariates, totals, basis=segment.basis)
            total += rows.kernel.sums(np.zeros(size), 1.0, False)[1]
    total[-1] = gradient[0, :size]
    return total


def _log_slope(link: Link, predictor: Floats) -> Floats:
    """The derivative of log f."""
    predictor = np.clip(predictor, -30, 30)
    return link.bend(predictor) - np.exp(link.log_hazard(predictor))


def _has_two_bounds(segment: Segment) -> bool:
    """Whether the formula takes two predictors, and not one alone or with its slope."""
    return len(segment.times) == 2 and not segment.is_density


def _coordinates(segment: Segment, coefficients: Floats) -> Floats:
    """Each row's predictor, and its rise over an interval or its slope at an exact time."""
    values = segment.kernel.row_values(coefficients, 1.0, False)[: len(segment.times)]
    if _has_two_bounds(segment):
        values[1] -= values[0]
    return values


def _expected(block: Block, coefficients: Floats, link: Link, root: Floats) -> Shares:
    for segment in block.segments:
        predictor, *_, weight = segment.kernel.row_values(coefficients, link.code, False)
        leverage = weight * sum(_coordinates(segment, axis)[0] ** 2 for axis in root)
        yield leverage * _log_slope(link, predictor)[None] / 2, leverage, predictor


def _empirical(block: Block, coefficients: Floats, link: Link, root: Floats) -> Shares:
    segments = block.segments
    places = [_coordinates(segment, coefficients) for segment in segments]
    slopes = [_derivatives(s, at, link) for s, at in zip(segments, places, strict=True)]
    spreads = [np.zeros(own[1].shape) for own in slopes]  # x'V x
    influences = [np.zeros(at.shape) for at in places]  # x'V s
    for axis in root:  # one at a time, so memory does not grow with the number of terms
        moves = [_coordinates(segment, axis) for segment in segments]
        scores = [(move * own[0]).sum(axis=0) for move, own in zip(moves, slopes, strict=True)]
        for k, score in enumerate(_by_subject(block, scores)):
            spreads[k] += moves[k] * moves[k][:, None]
            influences[k] += moves[k] * score
    bends = _by_subject(block, [own[1][0, 0] for own in slopes])
    for k, segment in enumerate(segments):
        (_, second, third), weight = slopes[k], 1.0 if segment.totals is None else segment.totals
        own = (third * spreads[k]).sum(axis=(1, 2)) / 2 + (second * influences[k]).sum(axis=1)
        if _has_two_bounds(segment):
            own[0] -= own[1]
        yield -weight * own, weight * np.abs(bends[k]) * spreads[k][0, 0], places[k][0]


def _by_subject(block: Block, values: list[Floats]) -> list[Floats]:
    """Each row's total for its subject, whose entry is a row of another segment."""
    totals = np.zeros(block.size)
    for segment, own in zip(block.segments, values, strict=True):
        totals[slice(None) if segment.rows is None else segment.rows] += own
    return [segment.in_block(totals) for segment in block.segments]


def _derivatives(segment: Segment, at: Floats, link: Link) -> list[Floats]:
    """The first three derivatives of one subject's term in its coordinates, with the rows last."""
    count, size = at.shape
    columns, table = np.ones((6, size)), np.empty((5,) * count + (size,))
    columns[2] = 0 if segment.events is None else segment.events > 0
    steps = _STEP * np.vstack((np.ones(size), np.minimum(at[1:], 1)))
    for place in np.ndindex(table.shape[:-1]):
        columns[:count] = at + (np.array(place)[:, None] - 2) * steps
        if _has_two_bounds(segment):
            columns[1] += columns[0]
        table[place] = _ext.irls.row_logliks(segment.kind, link.code, columns)
    for axis in range(count):
        table = np.moveaxis(np.tensordot(_STENCIL, table, (1, axis)), 0, axis) / 12
    found = [np.empty((count,) * order + (size,)) for order in (1, 2, 3)]
    for tensor in found:
        for axes in itertools.product(range(count), repeat=tensor.ndim - 1):
            orders = tuple(axes.count(axis) for axis in range(count))
            tensor[axes] = table[orders] / steps[list(axes)].prod(axis=0)
    return [-tensor for tensor in found] if segment.is_subtracted else found
