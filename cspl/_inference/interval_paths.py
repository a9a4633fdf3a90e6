"""Sums of martingale residuals, for intervals and exact times.

The expected products of residuals r and scores s depend on visits that were never recorded. So the
covariance is summed from each subject's r - B s, where B s is what its score moves the fitted sums:

- Eta's scores nearly span the sums along the predictor and time. There B is the regression of r
  on s, since any other leaves a noise as large as what remains.
- On the covariates' axes that regression would centre a few events on their own mean, and reject
  too often. There B is the sums' slope in the coefficients times the inverse penalised information.

See also Lin, Wei and Ying, "Checking the Cox model with cumulative sums of martingale-based
residuals".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from cspl._data.blocks import Block
from cspl._data.rows import Response, Rows
from cspl._inference.residual_axes import Axes, choose_axes
from cspl._inference.residual_paths import Paths, inverse_information, quadratic
from cspl._inference.residuals import martingale_until
from cspl._inference.row_likelihood import RowCurves, row_loglik
from cspl._inference.row_scores import SPARE_COLUMNS, RowScores
from cspl._likelihoods.interval import Interval
from cspl._links import Link
from cspl._model.estimate import Estimate
from cspl._terms.lanes import add_weighted
from cspl._types import Floats

_CHUNK_ROWS = 2048
_ROWS_KEPT = 16_384  # between the two passes; more are worked out again
_ALPHA_STEP = 1e-6
_MOST_LEVERAGE = 0.95
_NARROW = 1e-9  # as a rise in the cumulative hazard: the interval is as good as an exact time


class _Run(NamedTuple):
    """Some of the rows, with their residuals and scores."""

    rows: slice
    curves: RowCurves
    response: Interval
    weights: Floats
    spanned: Floats  # along the predictor and time, and last the score of a free alpha
    scores: Floats


def _scores(curves: RowCurves, response: Response) -> Floats:
    """Each row's gradient in the coefficients, and then in a free alpha."""
    estimate, covariates, alpha = curves.estimate, curves.covariates, curves.estimate.link.code
    block, rows = Block.of(Rows(response, covariates)), np.arange(len(response))
    block = block.after_origin() if estimate.basis.baseline.log_time else block
    block = block.located(estimate.basis)
    scores = np.zeros((rows.size, estimate.basis.size + SPARE_COLUMNS))
    for segment in block.segments:
        RowScores.of(segment, estimate.coefficients, alpha, rows).add_to(scores)
    if estimate.free_alpha is not None:
        nudged = replace(estimate, link=Link.parse(alpha + _ALPHA_STEP))
        gain = row_loglik(nudged, response, covariates) - row_loglik(estimate, response, covariates)
        scores[:, -SPARE_COLUMNS] = np.nan_to_num(gain / _ALPHA_STEP, posinf=0, neginf=0)
    return scores[:, : estimate.basis.size + 1]


def _runs(estimate: Estimate, rows: Rows, axes: Axes) -> Iterator[_Run]:
    levels = estimate.link.cumulative_hazard(axes.predictor)
    for start in range(0, len(rows), _CHUNK_ROWS):
        part = rows.take(own := slice(start, start + _CHUNK_ROWS))
        curves, response = RowCurves(estimate, part.covariates), cast(Interval, part.response)
        stops = levels, curves.cumulative_hazard(axes.time[None])
        scores = _scores(curves, response)
        spanned = np.hstack(
            [*(martingale_until(curves, response, s) for s in stops), scores[:, -1:]]
        )
        weights = np.ones(len(part)) if part.weights is None else part.weights
        yield _Run(own, curves, response, weights, spanned, scores[:, :-1])


def _products(run: _Run) -> Floats:
    """The sums of each score times the scores, 1 and the spanned residuals."""
    return (run.scores.T * run.weights) @ np.c_[run.scores, np.ones(len(run.scores)), run.spanned]


def _partials(curves: RowCurves, bounds: list[Floats], stops: Floats) -> Iterator[Floats]:
    """Minus the residuals' derivatives in the predictor at entry, at each bound and at the stop."""
    link = curves.estimate.link
    predictors = [*(curves.predictor(own)[:, None] for own in bounds), curves.predictor(stops)]
    entry, low, high, stop = map(link.cumulative_hazard, predictors)
    is_wide = (high - low > _NARROW) & (high < np.inf)
    odds = np.where(is_wide, 1 / np.expm1(high - low), 0)  # of outlasting the interval
    passed = np.where(is_wide, np.clip(stop, low, high) - low, 0)
    has_entered, has_begun, has_ended = stop > entry, stop > low, stop >= high
    widening = passed * odds * (1 + odds)
    partials = (
        -1.0 * has_entered,
        has_begun * (1 + odds) - widening,
        widening - has_ended * odds,
        has_entered * ~has_begun - (has_begun & ~has_ended) * odds,
    )
    for partial, predictor in zip(partials, predictors, strict=True):
        yield partial * np.where(np.isfinite(predictor), np.exp(link.log_hazard(predictor)), 0)


def _slopes(run: _Run, axes: Axes, stops: Floats) -> Floats:
    """By coefficient and point, how fast the sums on the covariates' axes fall."""
    basis, covariates, response = run.curves.estimate.basis, run.curves.covariates, run.response
    entry = 0 * response.left if response.entry is None else response.entry
    bounds = [np.where(entry > 0, entry, -np.inf), response.left, response.right]
    *at_bounds, at_stops = (
        axes.by_covariates(run.rows, partial * run.weights[:, None])
        for partial in _partials(run.curves, bounds, stops)
    )
    slopes, strata = np.zeros((basis.size, at_stops.shape[1])), covariates.strata
    if not slopes.size:
        return slopes
    add_weighted(slopes, basis.lanes(covariates), sum(at_bounds, at_stops))
    # A covariate's own sums never stop, so any time will do for them.
    ends = np.concatenate([*axes.points.values()])[axes.predictor.size + axes.time.size :]
    for stratum in [0] if strata is None else np.unique(strata).tolist():
        own = slice(None) if strata is None else strata == stratum
        places = [(time[own], at[own]) for time, at in zip(bounds, at_bounds, strict=True)]
        for times, partial in (*places, (ends, np.diag(at_stops[own].sum(axis=0)))):
            lanes = basis.baseline.curve_lanes(stratum, basis.baseline.scaled(times[:, None]))
            add_weighted(slopes, [lanes], partial)
        for term in basis.terms.timed:
            x, curves = covariates.columns[basis.terms.index(term)]
            for curve in range(len(term.splines)):
                factor = (term.multiplier(x) * (curves is None or curves == curve))[own, None]
                at_ends = np.diag((factor * at_stops[own]).sum(axis=0))
                for times, partial in (*((t, factor * at) for t, at in places), (ends, at_ends)):
                    lanes = term.curve_lanes(curve, term.scaled(times[:, None]))
                    add_weighted(slopes, [lanes], partial)
    return slopes


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def interval_paths(estimate: Estimate, rows: Rows) -> Paths:
    """Sum the fitted rows' residuals along every axis."""
    response = cast(Interval, rows.response)
    times = np.where(has_event := response.right < np.inf, response.right, response.left)
    axes = choose_axes(estimate, rows, times, has_event, estimate.sample.event_share)
    stops, first = np.append(axes.coarse_time, np.inf)[None], axes.predictor.size + axes.time.size
    kept = list(_runs(estimate, rows, axes)) if len(rows) <= _ROWS_KEPT else None
    totals: Any = sum(
        np.hstack([_products(run), _slopes(run, axes, stops)])
        for run in kept or _runs(estimate, rows, axes)
    )
    size = estimate.basis.size
    products, score, crossed, slopes = np.hsplit(totals, np.cumsum([size, 1, first + 1]))
    inverse = inverse_information(estimate, products)
    regression, step, influence = inverse @ crossed, inverse @ score, estimate.inverse @ slopes

    def in_order(spanned: Floats, others: Floats) -> Floats:
        return np.hstack([spanned[:, :-1], others, spanned[:, -1:]])

    # The smoothing bias has the variance that the penalty implies as a prior.
    unknown = slopes.T @ influence - influence.T @ estimate.information @ influence
    net = np.pad((unknown + unknown.T) / 2, (first, 1))
    sums, gross = np.zeros((2, len(net)))
    for run in kept or _runs(estimate, rows, axes):
        by_time = martingale_until(run.curves, run.response, run.curves.cumulative_hazard(stops))
        others = axes.by_covariates(run.rows, by_time)
        # Regression on observed products overfits. By its leverage a subject shrinks what is left
        # of its own r, and through the step J^-1 U it adds noise to the mean.
        leverage = quadratic(run.scores, inverse).clip(0, _MOST_LEVERAGE)[:, None]
        growth = np.sqrt((1 + (run.scores @ step) ** 2) / (1 - leverage))
        left = in_order(
            growth * (run.spanned - run.scores @ regression), others - run.scores @ influence
        )
        left *= np.sqrt(run.weights)[:, None]
        net += left.T @ left
        residuals = in_order(run.spanned, others)
        sums += run.weights @ residuals
        gross += run.weights @ np.square(residuals)
    shift = np.zeros(size)
    if estimate.firth is not None:  # one Newton step leads back to the penalised maximum
        theta = estimate.coefficients
        shift = estimate.inverse @ (score[:, 0] + estimate.information @ theta) - theta
    mean = in_order(score.T @ regression, shift[None] @ slopes)[0]
    return Paths.given_last(axes.points, sums, mean, net, gross)
