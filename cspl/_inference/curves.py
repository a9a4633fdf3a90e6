"""Predictions and quantiles with their limits, for any number of rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cspl._data.columns import take
from cspl._data.rows import Covariates
from cspl._inference.bands import Bands
from cspl._model.averages import runs
from cspl._model.crossings import Curves, nearest_crossing
from cspl._model.quantities import Prediction
from cspl._terms.baseline import Eta
from cspl._terms.lanes import Lanes, combine
from cspl._types import Floats, Indices

_SIMULTANEOUS_ROWS = 16
_SEARCH_POINTS = 64


def predictions(
    bands: Bands,
    covariates: Covariates,
    times: Sequence[Floats],
    kind: str,
    simultaneous: bool,
    out: Floats,
    places: Indices | None,
) -> None:
    """Fill `out` (estimate, lower and upper, by rows by times) at the rows' places.

    Each stratum's times are one row that all share, or a column with a time for each row.
    """
    basis, n_times = bands.estimate.basis, out.shape[2]
    length = bands.cells // n_times
    if simultaneous and n_times > 1:
        length = min(length, _SIMULTANEOUS_ROWS)
    for stratum, rows, own in runs(covariates, length):
        when = times[stratum] if len(times[stratum]) == 1 else times[stratum][rows]
        baseline = basis.baseline.at(stratum, when)
        limits = bands.of(Prediction(kind, basis.lanes(own), baseline), simultaneous)
        for column, values in zip(out, limits, strict=True):
            column[rows if places is None else places[rows]] = values


def quantiles(bands: Bands, covariates: Covariates, probabilities: Floats) -> Floats:
    """Estimate, lower and upper, by rows by probabilities; infinite outside the observed times."""
    basis = bands.estimate.basis
    result = np.empty((3, covariates.size, probabilities.size))
    for stratum, rows, own in runs(covariates, bands.cells):
        lanes = basis.lanes(own)
        for column, probability in enumerate(probabilities.tolist()):
            result[:, rows, column] = _invert(bands, lanes, rows.size, stratum, probability)
    return result


def _invert(
    bands: Bands, lanes: Sequence[Lanes], size: int, stratum: int, probability: float
) -> Floats:
    """Where F and its limits reach a probability.

    A Wald band flares where data is sparse, but F cannot fall: once the upper limit is below the
    probability the quantile is later. So each limit's crossing is the one nearest the estimate.
    """
    estimate = bands.estimate
    basis, spline = estimate.basis, estimate.basis.baseline.splines[stratum]
    if spline.degree == 0:  # one inspection time
        return np.full((3, size), np.nan)
    grid = spline.grid(-(-_SEARCH_POINTS // spline.n_spans))

    def prediction(rows: Indices, scaled: Floats) -> Prediction:
        own = [
            Lanes(start if len(start) < size else start[rows], [take(v, rows) for v in values])
            for start, values in lanes
        ]
        return Prediction("cdf", own, Eta(basis.baseline, stratum, scaled))

    needed = estimate.link.of(probability) - combine(lanes, estimate.coefficients)[:, 0]
    needed = np.broadcast_to(needed, size)

    def shortfall(rows: Indices, scaled: Floats) -> Floats:
        eta = Eta(basis.baseline, stratum, scaled).value(estimate.coefficients)
        return eta - needed[rows, None]

    def gap(side: int) -> Curves:
        return lambda rows, scaled: bands.of(prediction(rows, scaled))[side] - probability

    on_grid = Eta(basis.baseline, stratum, grid[None]).value(estimate.coefficients)[0]
    start = np.minimum(on_grid.searchsorted(needed), grid.size - 1)
    curves = shortfall, gap(2), gap(1)  # the upper band gives the lower limit
    found = np.array([nearest_crossing(c, grid, start, bands.cells // 16) for c in curves])
    first, last = basis.baseline.fitted_range(stratum)
    times = np.clip(basis.baseline.unscaled(found), first, last)
    result = np.where(np.isinf(found), found, times)
    result[1] = np.minimum(result[1], np.minimum(result[0], last))
    result[2] = np.maximum(result[2], np.maximum(result[0], first))
    return result
