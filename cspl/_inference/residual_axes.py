"""The axes along which residuals are summed, and the points at which each sum is read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cspl._data.rows import Rows
from cspl._inference.row_likelihood import row_predictors
from cspl._model.estimate import Estimate
from cspl._types import Floats, Indices, Mask

_MOST_POINTS, _FEWEST_POINTS, _POINTS_IN_ALL = 64, 8, 1024
_CONTRAST_STEP = 4  # a change of effect with time is smooth, so fewer of the times will do
_EVENTS_PER_POINT, _EVENTS_PER_LEVEL, _MOST_LEVELS = 4, 10, 12


@dataclass(frozen=True, eq=False, slots=True)
class Axes:
    """The linear predictor, time, each covariate, and time weighted by each contrast."""

    points: dict[str, Floats]  # by axis, in that order
    predictor: Floats
    time: Floats
    covariates: list[tuple[Floats, Floats]]  # each one's values and points
    contrasts: list[Floats]
    fitted: Floats  # each row's predictor at its inspection, event or last visit

    def bins(self, rows: slice, times: Floats) -> Iterator[tuple[Indices, Floats | float]]:
        """On each axis, the first point at which some inspections count, and their multiplier."""
        by_time = self.time.searchsorted(times)
        yield from ((self.predictor.searchsorted(self.fitted[rows]), 1.0), (by_time, 1.0))
        yield from ((points.searchsorted(x[rows]), 1.0) for x, points in self.covariates)
        coarse = self.coarse_time.searchsorted(self.time)[by_time]
        yield from ((coarse, contrast[rows]) for contrast in self.contrasts)

    @property
    def coarse_time(self) -> Floats:
        """The points of time by a contrast."""
        return _thinned(self.time)

    def by_covariates(self, rows: slice, values: Floats) -> Floats:
        """Some rows' values on the axes after time, given them at each coarse time and in all."""
        whole, by_time = values[:, -1:], values[:, :-1]
        below = (whole * (x[rows, None] <= points) for x, points in self.covariates)
        weighted = (contrast[rows, None] * by_time for contrast in self.contrasts)
        return np.hstack([whole[:, :0], *below, *weighted])


def _thinned(values: Floats) -> Floats:
    size = values.shape[-1]
    step = min(_CONTRAST_STEP, max(size // _FEWEST_POINTS, 1))
    return values[..., (size - 1) % step :: step]


def _quantiles(x: Floats, weights: Floats, count: int) -> Floats:
    """Observed values that cut the weight into about equal parts, and the largest value."""
    if np.ptp(weights) == 0:  # sorting the values alone is several times as fast
        ordered, below = np.sort(x), weights.cumsum()
    else:
        order = x.argsort()
        ordered, below = x[order], weights[order].cumsum()
    cuts = below.searchsorted(below[-1] * np.arange(1, count) / count)
    return np.unique(ordered[np.append(cuts, -1)])


def _centred_ranks(x: Floats, subjects: Floats) -> Floats:
    """From -1 to 1, so that no outlier rules a sum. The two values of an indicator differ by 1."""
    codes = x.astype(np.intp) if x.dtype == bool else np.unique(x, return_inverse=True)[1]
    shares = np.bincount(codes, subjects) / subjects.sum()
    return (2 * shares.cumsum() - shares - 1)[codes]


def _variables(estimate: Estimate, rows: Rows, events: Floats) -> Iterator[tuple[str, Floats]]:
    """The covariates, and an indicator for each of the larger levels of factors and strata."""
    pairs = list(zip(estimate.basis.terms, rows.covariates.columns, strict=True))
    for term, columns in sorted(pairs, key=lambda pair: not pair[0].names):  # as in the summary
        yield from term.regressors(columns)
    factors = [own for term, columns in (*pairs[1:], pairs[0]) for own in term.factors(columns)]
    for codes, names in factors:
        expected = np.bincount(codes, events, len(names))
        largest = np.sort((-expected).argsort(kind="stable")[:_MOST_LEVELS])
        for level in [1] if len(names) == 2 else largest:  # two levels make one contrast
            if min(expected[level], expected.sum() - expected[level]) >= _EVENTS_PER_LEVEL:
                yield names[level], codes == level


def choose_axes(
    estimate: Estimate, rows: Rows, times: Floats, is_seen: Mask | bool, share: float
) -> Axes:
    """Cut each axis where the information is: at the `times` of the rows that `is_seen` marks.

    `share` is that of the subjects who have the outcome that limits the information.
    """
    subjects = np.ones(len(rows)) if (counts := rows.subjects) is None else counts
    seen, time_name = subjects * is_seen, estimate.sample.time_name
    variables = dict(_variables(estimate, rows, share * subjects))
    count = min(_POINTS_IN_ALL // (len(variables) + 2), share * subjects.sum() // _EVENTS_PER_POINT)
    count = int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS))
    fitted = row_predictors(estimate, rows.covariates, times)
    predictor, time = _quantiles(fitted, seen, count), _quantiles(times, seen, count)
    points, covariates = {"linear predictor": predictor, time_name: time}, []
    for name, x in variables.items():
        if name not in points and ((x > x.min()) & (x < x.max())).any():
            points[name] = _quantiles(x, subjects, count)
            covariates.append((x, points[name]))
    points |= {f"{time_name} by {name}": _thinned(time) for name in variables}
    contrasts = [_centred_ranks(x, subjects) for x in variables.values()]
    return Axes(points, predictor, time, covariates, contrasts, fitted)
