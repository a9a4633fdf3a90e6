"""Sums of observed minus expected positives, for current status data.

The products of residuals and scores have known expectations. A row falls in one bin of each axis,
so they are tabulated by bin and cumulated afterwards.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple, cast

import numpy as np

from cspl._data.blocks import Segment
from cspl._data.columns import product
from cspl._data.rows import Rows
from cspl._inference.residual_axes import choose_axes
from cspl._inference.residual_paths import Paths, inverse_information, quadratic
from cspl._inference.residuals import status_parts
from cspl._inference.row_scores import SPARE_COLUMNS
from cspl._likelihoods.current_status import CurrentStatus
from cspl._likelihoods.sera import block_maker
from cspl._model.estimate import Estimate
from cspl._model.quantities import alpha_shift
from cspl._terms.validated import validation_sums
from cspl._types import Floats, Indices

_CHUNK_ROWS = 32_768
_BIAS_ROWS = 8192  # the mean is smooth, and matters less as the rows grow, so a sample will do
_VAGUE = 4.0  # a predictor's variance, beyond which the expansion of the mean is no guide
_REACH = 700.0  # exp() is finite up to here


class Moments(NamedTuple):
    """By row. Derivatives are those of the expected positives in the linear predictor."""

    residual: Floats
    variance: Floats
    slope: Floats
    curvature: Floats
    weight: Floats  # of the residual in the score


def _moments(estimate: Estimate, rows: Rows, predictor: Floats) -> Moments:
    response, link = cast(CurrentStatus, rows.response), estimate.link
    cumulative, log_hazard = link.cumulative_hazard(predictor), link.log_hazard(predictor)
    excess, log_positive, log_negative = status_parts(cumulative, response)
    counts = product(response.trials, rows.weights)
    subjects: Any = 1.0 if counts is None else counts
    youden = response.sensitivity + response.specificity - 1
    slope = subjects * youden * np.exp(log_hazard - cumulative)
    variance = subjects * np.exp(log_positive + log_negative)
    return Moments(
        excess if rows.weights is None else excess * rows.weights,
        variance,
        slope,
        slope * (link.bend(predictor) - np.exp(log_hazard)),
        np.divide(slope, variance, out=np.zeros(slope.size), where=variance > 1e-200),
    )


class Totals:
    """Sums by bin, then for the score of a free alpha, then for that of each coefficient."""

    def __init__(self, estimate: Estimate, counts: list[int]) -> None:
        self.estimate, self.first_score = estimate, sum(counts) + 1
        ends = itertools.accumulate([*counts, 1], initial=0)
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        size = self.first_score + estimate.basis.size
        self.sums, self.bias, self.products = np.zeros(size), np.zeros(size), np.zeros((size, size))

    def add(self, segment: Segment, moments: Moments, bins: list[tuple[Indices, Any]]) -> None:
        """Add rows, given each one's bin and multiplier on every axis. Fills the upper triangle."""
        for k, ((own, factor), rows) in enumerate(zip(bins, self.slices, strict=False)):
            count, variance = rows.stop - rows.start, moments.variance * factor
            self.sums[rows] += np.bincount(own, moments.residual * factor, count)
            self.products[rows, self.first_score :] += self._design_by_group(
                segment, moments.slope * factor, own, count
            )
            for (other, second), columns in zip(bins[k:], self.slices[k:], strict=False):
                cells = self.products[rows, columns]
                table = np.bincount(own * cells.shape[1] + other, variance * second, cells.size)
                cells += table.reshape(cells.shape)

    def add_bias(
        self, segment: Segment, moments: Moments, bins: list[tuple[Indices, Any]], stride: int
    ) -> None:
        """A predictor with variance h makes a fitted probability p too large by p'' h / 2."""
        kept = np.arange(0, len(segment), stride)
        design = self._design_by_group(
            segment.take(kept), np.ones(kept.size), np.arange(kept.size), kept.size
        )
        spread = np.minimum(quadratic(design, self.estimate.inverse), _VAGUE)
        bias = moments.curvature[kept] * spread * (-0.5 * len(segment) / kept.size)
        for (own, factor), rows in zip(bins, self.slices, strict=False):
            values = bias * np.broadcast_to(factor, own.shape)[kept]
            self.bias[rows] += np.bincount(own[kept], values, rows.stop - rows.start)
        self.bias[self.first_score :] += (bias * moments.weight[kept]) @ design

    def _design_by_group(
        self, segment: Segment, values: Floats, groups: Indices, count: int
    ) -> Floats:
        totals = np.zeros((count, self.estimate.basis.size + SPARE_COLUMNS))
        model = self.estimate.coefficients, self.estimate.link.code
        segment.add_scores((values, None), groups, totals, *model)
        return totals[:, :-SPARE_COLUMNS]

    def cumulated(self) -> tuple[Floats, Floats, Floats]:
        """The sums, their bias and their products, up to each point."""
        products = np.triu(self.products) + np.triu(self.products, 1).T
        sums, bias = self.sums.copy(), self.bias.copy()
        for values, own in itertools.product((sums, bias, products, products.T), self.slices):
            values[own] = values[own].cumsum(axis=0)
        return sums, bias, products

    def paths(self, points: dict[str, Floats]) -> Paths:
        """The sums and their distribution, given the score."""
        sums, bias, products = self.cumulated()
        r, s = slice(self.first_score), slice(self.first_score, None)
        absorbed = products[r, s] @ inverse_information(self.estimate, products[s, s])
        mean = bias[r] + absorbed @ (sums - bias)[s]
        net = products[r, r] - absorbed @ products[s, r]
        return Paths.given_last(points, sums[r], mean, net, products.diagonal()[r])


def after_origin(rows: Rows) -> Rows:
    """Without the inspections at time 0, which say nothing on the log scale."""
    times = cast(CurrentStatus, rows.response).time
    return rows if times.min() > 0 else rows.take(np.flatnonzero(times > 0))


def status_paths(estimate: Estimate, rows: Rows) -> Paths:
    """Sum the fitted rows' residuals along every axis."""
    times, share = cast(CurrentStatus, rows.response).time, estimate.sample.event_share
    axes = choose_axes(estimate, rows, times, True, min(share, 1 - share))
    stride = -(-len(rows) // _BIAS_ROWS) | 1
    totals = Totals(estimate, [points.size for points in axes.points.values()])
    s, terms = slice(totals.first_score, None), estimate.basis.terms
    block_of = block_maker(terms)
    validations = validation_sums(terms, estimate.coefficients)
    totals.sums[s], totals.products[s, s] = validations.score, validations.information
    for start in range(0, len(rows), _CHUNK_ROWS):
        part = rows.take(own := slice(start, start + _CHUNK_ROWS))
        block, predictor = block_of(part).located(estimate.basis), axes.fitted[own]
        fitted = block.sums(estimate.coefficients, estimate.link.code, False)
        totals.sums[s] += fitted.score
        totals.products[s, s] += fitted.information
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            moments = _moments(estimate, part, predictor.clip(-_REACH, _REACH))
        bins = list(axes.bins(own, times[own]))
        if estimate.free_alpha is not None:
            shift = moments.weight * alpha_shift(estimate.link, predictor)
            bins.append((np.zeros(len(part), dtype=np.intp), shift))
        (segment,) = block.segments
        totals.add(segment, moments, bins)
        totals.add_bias(segment, moments, bins, stride)
    return totals.paths(axes.points)
