"""Each row's share of the log-likelihood, for rows that need not be the fitted ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cspl import _ext
from cspl._data.blocks import Segment
from cspl._data.rows import Covariates, Response
from cspl._model.estimate import Estimate
from cspl._model.quantities import fitted
from cspl._model.subjects import Subjects
from cspl._terms.course import Course
from cspl._types import Floats

_CHUNK_ROWS = 16_384  # keeps temporaries in the cache
_ENDLESS = 1e100  # the kernel takes and gives finite stand-ins for infinity


class RowCurves:
    """Each row's fitted distribution, continued as a straight line beyond the fitted data."""

    def __init__(
        self, estimate: Estimate, covariates: Covariates, subjects: Subjects | None = None
    ) -> None:
        self.estimate, self.covariates = estimate, covariates
        subjects = subjects or Subjects(estimate.basis, covariates)
        self._courses = [
            (rows, own.course(stratum, np.zeros((1, 1))))
            for stratum, rows, own in subjects.runs(covariates.size)
        ]

    def _at(self, scaled: Floats, part: Callable[[Course], Floats]) -> Floats:
        values = np.empty((self.covariates.size, scaled.shape[1]))
        for rows, course in self._courses:
            values[rows] = part(course.at(scaled[rows] if scaled[1:].size else scaled))
        return values

    def predictor(self, times: Floats) -> Floats:
        """g(F) at a time for each row, or for all rows at a 1 x k matrix of times."""
        scaled = self.estimate.basis.baseline.scaled(times[:, None] if times.ndim == 1 else times)
        values = self._at(scaled, lambda course: course.value(fitted(self.estimate)))
        values = np.where(np.isinf(scaled), scaled, values)
        return values[:, 0] if times.ndim == 1 else values

    def cumulative_hazard(self, times: Floats) -> Floats:
        """-log S."""
        return self.estimate.link.cumulative_hazard(self.predictor(times))

    def slope(self, times: Floats) -> Floats:
        """The predictor's derivative in the user's time."""
        basis = self.estimate.basis
        scaled = basis.baseline.scaled(times)[:, None]
        slope = self._at(scaled, lambda course: course.slope(fitted(self.estimate)))[:, 0]
        return slope / np.where(times > 0, times, np.inf) if basis.baseline.log_time else slope


def row_predictors(estimate: Estimate, covariates: Covariates, times: Floats) -> Floats:
    """Each row's predictor at its own time."""
    values = np.empty(times.size)
    for start in range(0, times.size, _CHUNK_ROWS):
        own = times[rows := slice(start, start + _CHUNK_ROWS)]
        values[rows] = RowCurves(estimate, covariates.take(rows, own.size)).predictor(own)
    return values


def _segment_loglik(estimate: Estimate, segment: Segment) -> Floats:
    predictors = segment.predictors(RowCurves(estimate, segment.covariates))
    columns = np.ones((6, len(segment)))
    columns[2] = 0
    outcomes = segment.events, segment.totals, segment.sensitivity, segment.specificity
    for column, given in zip(columns, (*predictors, *outcomes), strict=True):
        if given is not None:
            np.clip(given, -_ENDLESS, _ENDLESS, out=column)
    logliks = _ext.irls.row_logliks(segment.kind, estimate.link.code, columns)
    return -logliks if segment.is_subtracted else logliks


def row_loglik(estimate: Estimate, response: Response, covariates: Covariates) -> Floats:
    """The log-likelihood of complete rows, before any weight and with no binomial coefficient."""
    values = np.zeros(len(response))
    for whole in response.segments(covariates, None):
        for segment in whole.resolved(estimate.basis.baseline):
            rows = slice(None) if segment.rows is None else segment.rows
            values[rows] += _segment_loglik(estimate, segment)
    return np.where(values < -_ENDLESS / 2, -np.inf, values)
