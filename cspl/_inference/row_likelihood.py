"""Each row's share of the log-likelihood, for rows that need not be the fitted ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cspl import _ext
from cspl._data.response import Response
from cspl._data.rows import Covariates, Rows
from cspl._design.blocks import Kind, _by_kind
from cspl._design.pieces import Piece, sort_rows
from cspl._model.baseline import Baseline, scaled_times
from cspl._model.estimate import Estimate
from cspl._model.lanes import combine, row_lanes
from cspl._types import Floats

_CHUNK_ROWS = 16_384  # keeps temporaries in the cache
_ENDLESS = 1e100  # the kernel takes and gives finite stand-ins for infinity


class RowCurves:
    """Each row's fitted distribution, continued as a straight line beyond the fitted data."""

    def __init__(self, estimate: Estimate, covariates: Covariates) -> None:
        self.estimate, self.covariates = estimate, covariates
        self._offset = combine(row_lanes(estimate.basis, covariates), estimate.coefficients)

    def _eta(self, scaled: Floats, part: Callable[[Baseline, Floats], Floats]) -> Floats:
        strata, values = self.covariates.strata, np.empty((self.covariates.size, scaled.shape[1]))
        for stratum in [0] if strata is None else np.unique(strata).tolist():
            rows = slice(None) if strata is None else strata == stratum
            baseline = Baseline(
                self.estimate.basis, stratum, scaled[rows] if scaled[1:].size else scaled
            )
            values[rows] = part(baseline, self.estimate.coefficients)
        return values

    def predictor(self, times: Floats) -> Floats:
        """g(F) at a time for each row, or for all rows at a 1 x k matrix of times."""
        scaled = scaled_times(self.estimate.basis, times[:, None] if times.ndim == 1 else times)
        values = np.where(
            np.isinf(scaled), scaled, self._eta(scaled, Baseline.value) + self._offset
        )
        return values[:, 0] if times.ndim == 1 else values

    def cumulative_hazard(self, times: Floats) -> Floats:
        """-log S."""
        return self.estimate.link.cumulative_hazard(self.predictor(times))

    def slope(self, times: Floats) -> Floats:
        """The predictor's derivative in the user's time."""
        basis = self.estimate.basis
        slope = self._eta(scaled_times(basis, times)[:, None], Baseline.slope)[:, 0]
        return slope / np.where(times > 0, times, np.inf) if basis.log_time else slope


def row_predictors(estimate: Estimate, covariates: Covariates, times: Floats) -> Floats:
    """Each row's predictor at its own time."""
    values = np.empty(times.size)
    for start in range(0, times.size, _CHUNK_ROWS):
        own = times[rows := slice(start, start + _CHUNK_ROWS)]
        values[rows] = RowCurves(estimate, covariates.take(rows, own.size)).predictor(own)
    return values


def _piece_loglik(estimate: Estimate, kind: Kind, piece: Piece) -> Floats:
    curves, right = RowCurves(estimate, piece.covariates), piece.right
    if right is None:
        predictors: tuple[Any, Any] = curves.predictor(piece.time), None
    elif kind == Kind.EXACT:  # a density, times the width if there is one
        middle, width = (piece.time + right) / 2, right - piece.time
        predictors = curves.predictor(middle), curves.slope(middle) * np.where(width > 0, width, 1)
    else:
        predictors = curves.predictor(piece.time), curves.predictor(right)
    columns = np.ones((6, piece.time.size))
    columns[2] = 0
    outcomes = piece.events, piece.totals, piece.sensitivity, piece.specificity
    for column, given in zip(columns, (*predictors, *outcomes), strict=True):
        if given is not None:
            np.clip(given, -_ENDLESS, _ENDLESS, out=column)
    return _ext.irls.row_logliks(kind, estimate.link.alpha, columns)


def row_loglik(estimate: Estimate, response: Response, covariates: Covariates) -> Floats:
    """The log-likelihood of complete rows, before any weight and with no binomial coefficient."""
    values = np.zeros(len(response))
    for whole in sort_rows(Rows(response, covariates)).pieces:
        for kind, piece in _by_kind(whole, estimate.basis):
            if piece is not None:
                own = _piece_loglik(estimate, kind, piece)
                own = -own if piece.kind == "entry" else own
                values[slice(None) if piece.rows is None else piece.rows] += own
    return np.where(values < -_ENDLESS / 2, -np.inf, values)
