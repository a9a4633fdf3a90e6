"""Predictions and quantiles with their limits, for any number of rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cspl._inference.bands import Bands
from cspl._model.crossings import Curves, nearest_crossing
from cspl._model.quantities import fitted
from cspl._model.subjects import Predicted, Subjects
from cspl._types import Floats, Indices

_SIMULTANEOUS_ROWS = 16
_SEARCH_POINTS = 64


def predictions(
    bands: Bands,
    subjects: Subjects,
    times: Sequence[Floats],
    kind: str,
    simultaneous: bool,
    out: Floats,
    places: Indices | None,
) -> None:
    """Fill `out` (estimate, lower and upper, by rows by times) at the rows' places.

    Each stratum's times are one row that all share, or a column with a time for each row.
    """
    baseline, n_times = bands.estimate.basis.baseline, out.shape[2]
    length = bands.cells // n_times
    if simultaneous and n_times > 1:
        length = min(length, _SIMULTANEOUS_ROWS)
    for stratum, rows, own in subjects.runs(length):
        when = times[stratum] if len(times[stratum]) == 1 else times[stratum][rows]
        limits = bands.of(own.prediction(kind, stratum, baseline.scaled(when)), simultaneous)
        for column, values in zip(out, limits, strict=True):
            column[rows if places is None else places[rows]] = values


def quantiles(bands: Bands, subjects: Subjects, probabilities: Floats) -> Floats:
    """Estimate, lower and upper, by rows by probabilities; infinite outside the observed times."""
    result = np.empty((3, subjects.size, probabilities.size))
    for stratum, rows, own in subjects.runs(bands.cells):
        for column, probability in enumerate(probabilities.tolist()):
            result[:, rows, column] = _invert(bands, own, stratum, probability)
    return result


def _invert(bands: Bands, subjects: Subjects, stratum: int, probability: float) -> Floats:
    """Where F and its limits reach a probability.

    A Wald band flares where data is sparse, but F cannot fall: once the upper limit is below the
    probability the quantile is later. So each limit's crossing is the one nearest the estimate.
    """
    estimate = bands.estimate
    basis, spline = estimate.basis, estimate.basis.baseline.splines[stratum]
    if spline.degree == 0:  # one inspection time
        return np.full((3, subjects.size), np.nan)
    grid = spline.grid(-(-_SEARCH_POINTS // spline.n_spans))
    subjects.course(stratum, grid[None, :1]).require_event_time("A quantile")
    parameters = fitted(estimate)

    def prediction(rows: Indices, scaled: Floats) -> Predicted:
        return subjects.take(rows).prediction("cdf", stratum, scaled)

    def shortfall(rows: Indices, scaled: Floats) -> Floats:
        return prediction(rows, scaled).values(parameters) - probability

    def gap(side: int) -> Curves:
        return lambda rows, scaled: bands.of(prediction(rows, scaled))[side] - probability

    start, end = np.zeros(subjects.size, np.intp), np.full(subjects.size, grid.size - 1)
    while (start < end).any():  # bisect for the first point at which F has reached it
        middle = (start + end) // 2
        is_short = shortfall(np.arange(subjects.size), grid[middle, None])[:, 0] < 0
        start, end = (
            np.where(is_short, np.minimum(middle + 1, end), start),
            np.where(is_short, end, middle),
        )
    curves = shortfall, gap(2), gap(1)  # the upper band gives the lower limit
    found = np.array([nearest_crossing(c, grid, start, bands.cells // 16) for c in curves])
    first, last = basis.baseline.fitted_range(stratum)
    times = np.clip(basis.baseline.unscaled(found), first, last)
    result = np.where(np.isinf(found), found, times)
    result[1] = np.minimum(result[1], np.minimum(result[0], last))
    result[2] = np.maximum(result[2], np.maximum(result[0], first))
    return result
