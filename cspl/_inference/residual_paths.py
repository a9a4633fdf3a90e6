"""Cumulative sums of residuals along several axes, and their null distribution.

Each subject adds a vector of residuals r and a score s. The sums are taken as normal, and
conditional on the score U of all the coefficients, which is not zero at a penalised fit. So the
null holds whatever the smoothing parameters and the smoothing bias did. With V, C and J the sums
of r r', r s' and s s', the mean is C J^-1 U and the covariance is V - C J^-1 C'.

Current status data has the products' expectations. Those of intervals depend on visits that were
never recorded, so the observed products stand in, as in Lin, Wei and Ying, "Checking the Cox
model with cumulative sums of martingale-based residuals".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cspl._data.response import CurrentStatus, Interval, Response
from cspl._data.rows import Rows
from cspl._design.blocks import make_block
from cspl._design.pieces import drop_origin, sort_rows
from cspl._inference.residual_axes import Axes, choose_axes
from cspl._inference.residuals import either_outcome, martingale_until, status_parts
from cspl._inference.row_likelihood import RowCurves, row_loglik
from cspl._inference.row_scores import SPARE_COLUMNS, RowScores
from cspl._links import Link
from cspl._model.estimate import Estimate
from cspl._types import Floats

_CHUNK_ROWS = 2048
_ALPHA_STEP = 1e-6
_SPLINE_RIDGE = 0.01  # settles the curves' shared constant, and B-splines with almost no data
_RISE_RIDGE = 0.1  # on the log of each of eta's rises, to which an event adds about 1
_AMPLE_EVENTS = 200  # for each coefficient: leverage then adds under 1% to a variance
_MOST_LEVERAGE = 0.95
_VAGUE = 4.0  # a predictor's variance, beyond which the expansion of the mean is no guide


class Paths(NamedTuple):
    """The points of every axis, one axis after another."""

    x: dict[str, Floats]
    observed: Floats
    mean: Floats  # under the model
    covariance: Floats
    gross: Floats  # the variances if the model were known


class _Shares(NamedTuple):
    """Each row's r and s, which enter the sums `size` times and their products `variance` times."""

    whole: Floats
    by_predictor: Floats
    by_time: Floats
    scores: Floats
    size: Floats
    variance: Floats
    bias: Floats  # the mean of `size` that estimation causes, to second order


def _quadratic(vectors: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", vectors @ matrix, vectors)


def _scores(curves: RowCurves, response: Response) -> Floats:
    """Each row's gradient in the coefficients, and then in a free alpha."""
    estimate, covariates, alpha = curves.estimate, curves.covariates, curves.estimate.link.alpha
    chunk, rows = sort_rows(Rows(response, covariates)), np.arange(len(response))
    block = make_block(drop_origin(chunk) if estimate.basis.log_time else chunk, estimate.basis)
    scores = np.zeros((rows.size, estimate.basis.size + SPARE_COLUMNS))
    for segment in block.segments:
        RowScores.of(segment, estimate.coefficients, alpha, rows).add_to(scores)
    if estimate.free_alpha is not None:
        nudged = replace(estimate, link=Link(alpha + _ALPHA_STEP))
        gain = row_loglik(nudged, response, covariates) - row_loglik(estimate, response, covariates)
        scores[:, -SPARE_COLUMNS] = np.nan_to_num(gain / _ALPHA_STEP, posinf=0, neginf=0)
    return scores[:, : estimate.basis.size + 1]


def _status_shares(curves: RowCurves, response: CurrentStatus, axes: Axes) -> _Shares:
    """Observed minus expected positives, placed at the inspection."""
    link, predictor = curves.estimate.link, curves.predictor(response.time)
    excess, log_positive, log_negative = status_parts(curves, response)
    scores = np.subtract(*(_scores(curves, own) for own in either_outcome(response)))
    unit, log_hazard = np.exp(log_positive + log_negative), link.log_hazard(predictor)
    # A predictor with variance h makes a fitted probability p too large by p'' h / 2.
    slope = np.exp(log_hazard - link.cumulative_hazard(predictor))
    slope *= response.sensitivity + response.specificity - 1
    design = scores[:, :-1] * (unit / slope)[:, None]
    spread = np.minimum(_quadratic(design, curves.estimate.inverse), _VAGUE)
    bias = np.nan_to_num(slope * (np.exp(log_hazard) - link.bend(predictor)) * spread / 2)
    trials = 1.0 if response.trials is None else response.trials
    below: tuple[Any, Any] = (
        predictor[:, None] <= axes.predictor,
        response.time[:, None] <= axes.time,
    )
    return _Shares(np.ones((unit.size, 1)), *below, scores, excess, trials * unit, trials * bias)


def _interval_shares(curves: RowCurves, response: Interval, axes: Axes) -> _Shares:
    """Martingale residuals, spread over the follow-up."""
    ones, link = np.ones(len(response)), curves.estimate.link
    stops = link.cumulative_hazard(np.append(axes.predictor, np.inf))
    by_predictor = martingale_until(curves, response, stops)
    by_time = martingale_until(curves, response, curves.cumulative_hazard(axes.time[None]))
    scores = _scores(curves, response)
    return _Shares(
        by_predictor[:, -1:], by_predictor[:, :-1], by_time, scores, ones, ones, 0 * ones
    )


def _free_directions(estimate: Estimate) -> Iterator[tuple[Floats, Floats]]:
    """The directions in which the fit could follow the data, and a ridge for each.

    A curve held straight counts only its lightly shrunk directions, so that misfit in the others
    is seen. Eta's rises count in proportion to their size: where eta is flat there are no events,
    and the score is far from normal.
    """
    basis = estimate.basis
    for curve, where in enumerate(basis.slices):
        size = where.stop - where.start
        if estimate.smoothing[curve] == np.inf:
            values, vectors = np.linalg.eigh(estimate.inverse[where, where])
            root = vectors * np.sqrt(np.maximum(values, 0))
            shares, directions = np.linalg.eigh(root.T @ estimate.information[where, where] @ root)
            yield root @ directions[:, shares > 0.5], np.zeros(np.count_nonzero(shares > 0.5))
        elif curve < basis.n_strata:
            rises = np.append(1, np.diff(estimate.coefficients[where]))
            yield np.tri(size) * rises, np.append(0, np.full(size - 1, _RISE_RIDGE))
        else:
            yield np.eye(size), np.full(size, _SPLINE_RIDGE)
    size = basis.size + 1 - basis.first_linear
    yield np.eye(size), np.zeros(size)


def _inverse_information(estimate: Estimate, products: Floats) -> Floats:
    from scipy.linalg import block_diag

    spans, ridges = zip(*_free_directions(estimate), strict=True)
    span = block_diag(*spans)
    inner = span.T @ products @ span
    inner += np.diag(np.concatenate(ridges) + 1e-10 * inner.diagonal() + 1e-200)
    return span @ np.linalg.solve(inner, span.T)


def _vectors(estimate: Estimate, rows: Rows, axes: Axes) -> Iterator[tuple[Floats, Floats]]:
    """For each run of rows, their r beside their s, and their weighted size, bias and variance."""
    shares_of: Any = _interval_shares if isinstance(rows.response, Interval) else _status_shares
    for start in range(0, len(rows), _CHUNK_ROWS):
        part = rows.take(own := slice(start, start + _CHUNK_ROWS))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            shares = shares_of(RowCurves(estimate, part.covariates), part.response, axes)
        factors = np.array([shares.size, shares.bias, shares.variance])
        factors *= 1 if part.weights is None else part.weights
        yield np.hstack([*axes.columns(own, *shares[:3]), shares.scores]), factors


def _squares(vectors: Floats, weights: Floats) -> Floats:
    scaled = vectors * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def residual_paths(estimate: Estimate, rows: Rows) -> Paths:
    """Sum the fitted rows' residuals along every axis."""
    axes, size = choose_axes(estimate, rows), estimate.basis.size + 1
    totals: Any = sum(
        np.vstack([_squares(vectors, factors[2]), factors[:2] @ vectors])
        for vectors, factors in _vectors(estimate, rows, axes)
    )
    products, sums, bias = totals[:-2], totals[-2], totals[-1]
    r, s = slice(-size), slice(-size, None)
    inverse = _inverse_information(estimate, products[s, s])
    absorbed = products[r, s] @ inverse
    mean, net = bias[r] + absorbed @ (sums - bias)[s], products[r, r] - absorbed @ products[s, r]
    events = estimate.sample.event_share * estimate.sample.subjects
    if isinstance(rows.response, Interval) and events < _AMPLE_EVENTS * size:
        # Regression on observed products overfits. By its leverage a subject shrinks what is left
        # of its own r, and through the step J^-1 U it adds noise to the mean.
        for vectors, factors in _vectors(estimate, rows, axes):
            leverage = _quadratic(vectors[:, s], inverse).clip(0, _MOST_LEVERAGE)
            growth = (1 + (vectors[:, s] @ (inverse @ sums[s])) ** 2) / (1 - leverage) - 1
            net += _squares(vectors[:, r] - vectors[:, s] @ absorbed.T, growth * factors[2])
    return Paths(axes.points, sums[r], mean, net, products.diagonal()[r])
