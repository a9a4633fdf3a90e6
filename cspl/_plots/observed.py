"""What the data says of F without a model, and what the model expects it to say.

A pooled estimate describes whoever was under observation at each time. With unequal follow-up or
late entry that mix changes, so the model's counterpart is not the plain mean of its curves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cspl._data.rows import Rows
from cspl._ext.pava import isotonic
from cspl._inference.row_likelihood import RowCurves
from cspl._likelihoods.current_status import CurrentStatus
from cspl._likelihoods.interval import Interval
from cspl._likelihoods.sera import follows_lives
from cspl._model.estimate import Estimate
from cspl._model.paths import subjects_of_rows
from cspl._npmle.turnbull import turnbull
from cspl._options import is_whole
from cspl._types import Floats

EACH_TIME_UP_TO = 30
_DEFAULT_BINS, _BIN_SUBJECTS = 15, 10
_GRID = np.linspace(0, 1, 61)
_CHUNK_ROWS = 1024
_FIRST_RISK_SET = 10  # rows: one event among fewer could send the steps straight to 1


class Observed(NamedTuple):
    """Times and F: the steps, the model's counterpart, and binned shares with their sizes."""

    steps: tuple[Floats, Floats] | None
    expected: tuple[Floats, Floats] | None
    points: tuple[Floats, ...] = ()
    start: float = -np.inf  # all are conditional on no event by this time


def observe(estimate: Estimate, rows: Rows, weights: Floats, bins: int | None) -> Observed | None:
    """The estimates from some rows. Repeated tests that err have none."""
    if not (bins is None or (is_whole(bins) and bins >= 1)):
        raise ValueError(f"bins must be a whole number, at least 1; got {bins!r}.")
    if (inspections := rows.response.as_inspections()) is not None:
        return _inspected(estimate, rows, inspections, weights, bins)
    if bins is not None:
        raise ValueError("bins is for current status data. Intervals have only steps.")
    return None if rows.response.is_imperfect else _followed(estimate, rows, weights)


def _sums(codes: np.ndarray, values: Floats) -> Floats:
    return np.bincount(codes, values).astype(np.float64)


def _inspected(
    estimate: Estimate, rows: Rows, response: CurrentStatus, weights: Floats, bins: int | None
) -> Observed:
    """Pool adjacent violators, in the true statuses and in their fitted chances alike."""
    subjects = weights if response.trials is None else weights * response.trials
    cases = weights * response.status - subjects * (1 - response.specificity)
    informative = subjects * (response.sensitivity + response.specificity - 1)
    fitted = estimate.link.cdf(RowCurves(estimate, rows.covariates).predictor(response.time))
    time, codes = np.unique(response.time, return_inverse=True)
    subjects, cases, informative, fitted = (
        _sums(codes, x) for x in (subjects, cases, informative, fitted * informative)
    )
    steps, expected = (isotonic(x / informative, informative).clip(0, 1) for x in (cases, fitted))
    corners = np.append(np.diff(steps, prepend=-1)[:-1] > 0, True)
    usual = int(np.clip(max(subjects.sum(), len(rows)) // _BIN_SUBJECTS, 3, _DEFAULT_BINS))
    bins = bins or (time.size if time.size <= EACH_TIME_UP_TO else usual)
    codes = np.arange(time.size)
    if bins < time.size:
        share = (subjects.cumsum() - subjects / 2) / subjects.sum()
        codes = np.unique(np.minimum(share * bins, bins - 1) // 1, return_inverse=True)[1]
    sizes, total, cases, informative = (
        _sums(codes, x) for x in (subjects, subjects * time, cases, informative)
    )
    points = total / sizes, (cases / informative).clip(0, 1), sizes
    if follows_lives(estimate.basis.terms):  # prevalence may then fall with age
        return Observed(None, None, points)
    return Observed((time[corners], steps[corners]), (time, expected), points)


def _followed(estimate: Estimate, rows: Rows, weights: Floats) -> Observed | None:
    """Turnbull's steps, and the product of the model's mean chances among those at risk."""
    left, right, entries, counts, which = rows.response.as_intervals()
    response = Interval(left, right, entries).take(counts > 0)
    which = np.arange(len(rows))[which][counts > 0]
    if not which.size:
        return None
    subjects = subjects_of_rows(estimate.basis, rows.response, rows.covariates).take(which)
    weights = weights[which]
    entry = np.full(which.size, -np.inf) if response.entry is None else response.entry
    start = float(np.sort(entry)[min(_FIRST_RISK_SET, 1 + which.size // 4) - 1])
    found = turnbull(response.left, response.right, weights, entry)
    bounds = np.append(response.left, response.right)
    bounds = bounds[np.isfinite(bounds) & (bounds >= start)]
    first = max(start, min(0, bounds.min()))
    middles = np.where(np.isinf(found.left), first, found.left) / 2 + found.right / 2
    corners = np.concatenate([[first, bounds.max()], found.left, middles, found.right])
    corners = np.unique(corners[np.isfinite(corners) & (corners >= first)])
    steps = -np.expm1(-found.cumulative_hazard(corners, given=start))

    even = first + _GRID * (bounds.max() - first)
    times = np.append(start, np.union1d(even, np.quantile(bounds, _GRID, method="lower")))
    halfway, totals = (times[:-1] + times[1:]) / 2, np.zeros((2, times.size - 1))
    for _, own, part in subjects.runs(_CHUNK_ROWS):
        curves, left, right = (
            RowCurves(estimate, part.covariates, part),
            response.left[own],
            response.right[own],
        )
        hazard = curves.cumulative_hazard(times[None])
        low, high = (curves.cumulative_hazard(bound)[:, None] for bound in (left, right))
        lost = np.where(right == np.inf, left, np.inf)
        watched = (entry[own, None] <= halfway) & (halfway <= lost[:, None])
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            now = hazard[:, :-1]  # the chance of being event-free now, given the interval
            free = np.exp(low - now) * np.expm1(now - high) / np.expm1(low - high)
            free = np.where(now <= low, 1.0, np.where(now < high, free, 0.0))
            at_risk = weights[own, None] * watched * free
            totals += at_risk.sum(axis=0), np.nansum(at_risk * np.exp(-np.diff(hazard)), axis=0)
    surviving = np.divide(totals[1], totals[0], out=np.ones(halfway.size), where=totals[0] > 0)
    return Observed((corners, steps), (times[1:], 1 - surviving.cumprod()), start=start)
