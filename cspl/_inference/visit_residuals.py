"""Residuals of subjects with several rows.

Given the subject's earlier results, each test is an inspection with a cumulative hazard of its
own: H = -log P(no event yet | those results). The likelihood is the product of these inspections',
and their residuals are uncorrelated. So the checks of current status data carry over.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from cspl._data.blocks import equal_runs
from cspl._data.columns import take
from cspl._data.rows import Covariates, Rows
from cspl._inference.interval_paths import interval_paths
from cspl._inference.residual_axes import choose_axes
from cspl._inference.residual_paths import Paths
from cspl._inference.residuals import martingale_until, status_parts, status_residuals
from cspl._inference.row_likelihood import RowCurves, row_loglik
from cspl._inference.status_paths import Moments, Totals
from cspl._likelihoods.current_status import CurrentStatus
from cspl._likelihoods.follow_up import Timeline
from cspl._likelihoods.start_stop import StartStop
from cspl._likelihoods.visits import Visits
from cspl._model.estimate import Estimate
from cspl._model.paths import OnPaths, dense_gradient, subjects_of_rows
from cspl._model.quantities import cdf_gradient, fitted
from cspl._types import Floats, Indices

_CHUNK_ROWS = 16_384


def start_stop_residuals(curves: RowCurves, response: StartStop, kind: str) -> Floats:
    """Each row's events less the hazard met during it. A subject's add up to its own."""
    if kind != "martingale":
        raise ValueError(f"Start-stop rows have 'martingale' residuals, and no {kind!r} ones.")
    subjects = subjects_of_rows(curves.estimate.basis, response, curves.covariates)
    along = RowCurves(curves.estimate, curves.covariates, subjects)
    return martingale_until(along, response.unlinked, np.array([np.inf]))[:, 0]


def start_stop_logliks(estimate: Estimate, response: StartStop, covariates: Covariates) -> Floats:
    """Each row's share. Under proportional hazards it does not depend on the earlier rows."""
    if estimate.link.code != 0 or estimate.free_alpha is not None:
        raise ValueError(
            "For start-stop rows goodness_of_fit needs link='ph'. Under other links, use their "
            "martingale residuals."
        )
    return row_loglik(estimate, response.unlinked, covariates)


def start_stop_paths(estimate: Estimate, rows: Rows) -> Paths:
    """The sums for rows with delayed entry: a martingale's increments are uncorrelated."""
    unlinked = cast(StartStop, rows.response).unlinked
    share = float(np.average(unlinked.right < np.inf, None, rows.weights))
    by_rows = replace(estimate, sample=replace(estimate.sample, event_share=share))
    return interval_paths(by_rows, replace(rows, response=unlinked))


class _Tests(NamedTuple):
    """The tests whose result the earlier ones left open, subject by subject and in order."""

    rows: Indices
    inspections: CurrentStatus
    edges: Indices  # each subject's first, and then the end

    @classmethod
    def of(cls, response: Visits) -> _Tests:
        line, is_open = response.timeline, response.reading.is_tested
        is_sure = (
            is_open & (line.sorted(response.status) == 1) & (line.sorted(response.specificity) == 1)
        )
        if not response.is_imperfect:
            is_open = is_open & (np.arange(len(response)) <= line.spread(line.first(is_sure)))
        rows = line.rows(np.flatnonzero(is_open))
        accuracy = (take(own, rows) for own in response.accuracy)
        inspections = CurrentStatus(response.time[rows], response.status[rows], None, *accuracy)
        return cls(rows, inspections, np.unique(np.append(0, is_open.cumsum())[line.edges]))

    def take(self, subjects: slice) -> tuple[slice, _Tests]:
        edges = self.edges[subjects.start : subjects.stop + 1]
        own = slice(edges[0], edges[-1])
        return own, _Tests(self.rows[own], self.inspections.take(own), edges - edges[0])

    def conditioned(self, cumulative: Floats, gradient: Floats | None = None) -> Floats:
        """Each H, from the cumulative hazards. Their gradients, as columns, become those of H."""
        tests, rises = self.inspections, cumulative.copy()
        is_later = np.ones(rises.size, dtype=bool)
        is_later[self.edges[:-1]] = False
        later = np.flatnonzero(is_later)
        rises[later] = np.maximum(cumulative[later] - cumulative[later - 1], 0)
        if gradient is not None:
            gradient[:, later] -= gradient[:, later - 1]
        if not tests.is_imperfect:
            return rises
        # How much likelier each result is after the event than before it.
        positive = np.log(tests.sensitivity) - np.log1p(-tests.specificity)
        negative = np.log1p(-tests.sensitivity) - np.log(tests.specificity)
        log_ratio = np.where(tests.status == 1, positive, negative)
        for own in Timeline(None, self.edges).later():
            before = np.clip(rises[own - 1], 1e-200, 500)
            left = np.logaddexp(0, np.log(np.expm1(before)) + log_ratio[own - 1])
            rises[own] += left
            if gradient is not None:
                gradient[:, own] += gradient[:, own - 1] * (np.expm1(-left) / np.expm1(-before))
        return rises


class _Known(NamedTuple):
    """Cumulative hazards, in the place of `RowCurves`."""

    values: Floats

    def cumulative_hazard(self, times: Floats) -> Floats:
        return self.values


def _hazards(estimate: Estimate, response: Visits, covariates: Covariates) -> tuple[_Tests, Floats]:
    tests = _Tests.of(response)
    subjects = subjects_of_rows(estimate.basis, response, covariates).take(tests.rows)
    along = RowCurves(estimate, subjects.covariates, subjects)
    return tests, tests.conditioned(along.cumulative_hazard(tests.inspections.time))


def visit_residuals(curves: RowCurves, response: Visits, kind: str) -> Floats:
    """Those of each test given the earlier ones; NaN for a row that adds no result."""
    tests, hazards = _hazards(curves.estimate, response, curves.covariates)
    values = np.full(len(response), np.nan)
    values[tests.rows] = status_residuals(cast(RowCurves, _Known(hazards)), tests.inspections, kind)
    return values


def visit_logliks(estimate: Estimate, response: Visits, covariates: Covariates) -> Floats:
    """Each row's share of the log-likelihood."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        tests, hazards = _hazards(estimate, response, covariates)
        _, positive, negative = status_parts(hazards, tests.inspections)
    values = np.zeros(len(response))
    values[tests.rows] = np.where(tests.inspections.status == 1, positive, negative)
    return values


class _Dense(NamedTuple):
    """A gradient for each row, in the place of a located segment."""

    gradients: Floats  # coefficients by rows

    def add_scores(self, parts: Any, groups: Indices, totals: Floats, *model: Any) -> None:
        for column, own in zip(totals.T, self.gradients, strict=False):
            column += np.bincount(groups, own * parts[0], column.size)


def _gradients(
    estimate: Estimate, subjects: OnPaths, tests: _Tests
) -> Iterator[tuple[slice, _Tests, Floats, Floats]]:
    """Runs of tests with their H, and its gradient. An estimated alpha is one more coefficient."""
    link, n_subjects = estimate.link, tests.edges.size - 1
    for run in equal_runs(n_subjects, -(-_CHUNK_ROWS * n_subjects // tests.rows.size)):
        where, own = tests.take(run)
        scaled = estimate.basis.baseline.scaled(own.inspections.time)[:, None]
        cumulative, gradient = (
            np.empty(scaled.size),
            np.empty((estimate.basis.size + 1, scaled.size)),
        )
        for stratum, rows, part in subjects.take(own.rows).runs(scaled.size):
            course = part.course(stratum, scaled[rows])
            x = course.value(fitted(estimate))
            cumulative[rows] = link.cumulative_hazard(x[:, 0])
            lanes = cdf_gradient(estimate, course, x)
            dense = dense_gradient(lanes, len(gradient), rows.size)
            gradient[:, rows] = dense * np.exp(link.log_hazard(x[:, 0]))
        yield where, own, own.conditioned(cumulative, gradient), gradient


def tested_rows(rows: Rows) -> Rows:
    """The tests that have residuals, with the covariates of the visit before each."""
    response = cast(Visits, rows.response)
    tests = _Tests.of(response)
    earlier = response.timeline.unsorted(response.earlier_rows)[tests.rows]
    return replace(rows.take(earlier), response=tests.inspections)


def visit_paths(estimate: Estimate, rows: Rows) -> Paths:
    """Sum the tests' residuals along every axis."""
    response = cast(Visits, rows.response)
    tests, seen = _Tests.of(response), tested_rows(rows)
    times, share = (
        tests.inspections.time,
        float(np.average(tests.inspections.status, None, seen.weights)),
    )
    axes = choose_axes(estimate, seen, times, True, min(share, 1 - share))
    totals = Totals(estimate, [points.size for points in axes.points.values()])
    s, subjects = (
        slice(totals.first_score, None),
        subjects_of_rows(estimate.basis, response, rows.covariates),
    )
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for where, own, hazards, gradient in _gradients(estimate, subjects, tests):
            moments = _moments(own.inspections, hazards, take(seen.weights, where))
            design, bins = gradient[:-1], list(axes.bins(where, times[where]))
            totals.sums[s] += design @ (moments.residual * moments.weight)
            totals.products[s, s] += (design * (moments.slope * moments.weight)) @ design.T
            if estimate.free_alpha is not None:
                bins.append((np.zeros(hazards.size, np.intp), moments.weight * gradient[-1]))
            totals.add(cast(Any, _Dense(design)), moments, bins)
    return totals.paths(axes.points)


def _moments(tests: CurrentStatus, hazards: Floats, weights: Floats | None) -> Moments:
    """With H as the predictor."""
    excess, log_positive, log_negative = status_parts(hazards, tests)
    counts = 1.0 if weights is None else weights
    slope = counts * (tests.sensitivity + tests.specificity - 1) * np.exp(-hazards)
    variance = counts * np.exp(log_positive + log_negative)
    weight = np.divide(slope, variance, out=np.zeros(slope.size), where=variance > 1e-200)
    return Moments(counts * excess, variance, slope, -slope, weight)
