"""The nonparametric maximum likelihood estimate of a distribution from censored times.

With h[j] the cumulative hazard's jump on innermost interval j, a row that enters at E and has
its event in (L, R] adds ``log(1 - exp(-h(L, R])) - h(E, L]`` to the log-likelihood. That is
concave in h, also with delayed entry, so the Karush-Kuhn-Tucker conditions prove a maximum.

Turnbull (1976), The empirical distribution function with arbitrarily grouped, censored and
truncated data; Frydman (1994), A note on nonparametric estimation of the distribution function
from interval-censored and truncated observations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cspl._errors import DataError
from cspl._ext.emicm import climb
from cspl._ext.pava import isotonic
from cspl._npmle import graph
from cspl._types import Floats, Indices

TOL = 1e-8
MAX_ITER = 10_000
_BATCH = 15  # iterations between full Newton steps, and chances for an interrupt


@dataclass(frozen=True, eq=False)
class Turnbull:
    """The innermost intervals (left, right] that have a hazard; equal bounds are a point.

    The last jump of `hazard` is infinite. An earlier one is too if delayed entry left nobody
    known to outlive it: later intervals then have no mass, but keep their hazard.
    """

    left: Floats
    right: Floats
    hazard: Floats
    survivors: Floats  # the weight known to have entered before each interval and outlived it
    llf: float
    converged: bool
    iterations: int
    violation: float

    @property
    def mass(self) -> Floats:
        """Each interval's probability."""
        return np.exp(-np.r_[0, np.cumsum(self.hazard[:-1])]) * -np.expm1(-self.hazard)

    def places(self, inside: str = "middle") -> Floats:
        """Where the masses lie, which the data do not say inside an interval.

        The "left" end gives the highest distribution function, and the "right" the lowest. For
        the "middle", an interval with no left bound starts at 0 if it can.
        """
        if inside == "left":
            return np.where(self.left < self.right, np.nextafter(self.left, np.inf), self.left)
        if inside == "right":
            return self.right
        start = np.where(np.isinf(self.left), np.minimum(self.right, 0), self.left)
        middle = start / 2 + self.right / 2
        return np.where(middle > self.left, middle, self.right)

    def bounds(self) -> Floats:
        """The intervals' distinct finite bounds."""
        bounds = np.union1d(self.left, self.right)
        return bounds[np.isfinite(bounds)]

    def is_unique(self, times: Any) -> Any:
        """Whether each time is outside the intervals' interiors."""
        return np.searchsorted(self.left, times) <= np.searchsorted(self.right, times, "right")

    def cumulative_hazard(
        self, times: Any, inside: str = "middle", given: float = -np.inf
    ) -> Floats:
        """Minus the log of survival from `given` to each time; NaN if nobody outlives `given`."""
        places = self.places(inside)
        totals = np.r_[0, np.cumsum(np.where(places > given, self.hazard, 0))]
        undefined = np.isnan(times) | (places[-1] <= given)
        return np.where(undefined, np.nan, totals[np.searchsorted(places, times, "right")])

    def cdf(self, times: Any, inside: str = "middle") -> Floats:
        """P(T <= t), which is unique at times that are not inside an interval."""
        return -np.expm1(-self.cumulative_hazard(times, inside))


@dataclass(frozen=True, eq=False)
class Cover:
    """The innermost intervals; a row survives `entered:first`, and ends in `first:end`."""

    left: Floats
    right: Floats
    entered: Indices
    first: Indices
    end: Indices


def innermost(left: Floats, right: Floats, entry: Floats | None = None) -> Cover:
    """Find each left bound that is directly followed by a right bound or an entry."""
    n = left.size
    bounds = [left, right] if entry is None else [left, right, entry]
    times, rank = np.unique(np.concatenate(bounds), return_inverse=True)
    # At one time, an exact time's start comes first, then what closes, then open left bounds.
    opens, closes = 3 * rank[:n] + 2 * (left < right), 3 * rank[n:] + 1
    kind = np.zeros(3 * times.size, dtype=np.int8)
    kind[opens], kind[closes] = 1, -1
    used = np.flatnonzero(kind)
    turns = np.flatnonzero(np.diff(kind[used]) < 0)
    starts, stops = used[turns], used[turns + 1]
    passed = np.zeros(kind.size, dtype=np.intp)
    passed[stops] = 1
    np.cumsum(passed, out=passed)
    first = passed[opens]
    entered = np.zeros_like(first) if entry is None else np.minimum(passed[closes[n:]], first)
    return Cover(times[starts // 3], times[stops // 3], entered, first, passed[closes[:n]])


def totals_over(start: Indices, end: Indices, values: Floats, size: int) -> Floats:
    """For each j below `size`, the total of the values whose range `start:end` holds j."""
    changes = np.bincount(end, values, size + 1) - np.bincount(start, values, size + 1)
    return np.cumsum(changes[:0:-1])[::-1]


def turnbull(
    left: Floats,
    right: Floats,
    weights: Floats | None = None,
    entry: Floats | None = None,
    *,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
) -> Turnbull:
    """Turnbull's estimate from bounds as `Interval` holds them, with no missing values."""
    weights = np.ones(len(left)) if weights is None else np.asarray(weights, dtype=float)
    left, right = np.asarray(left, dtype=float), np.asarray(right, dtype=float)
    if not np.all((left <= right) & (left < np.inf) & (right > -np.inf) & (weights >= 0)):
        raise DataError("Turnbull's estimate needs ordered bounds and weights of 0 or more.")
    kept = weights > 0
    if not kept.any():
        raise DataError("Turnbull's estimate needs a row with a positive weight.")
    entry = None if entry is None else np.asarray(entry, dtype=float)[kept]
    left, right, weights = left[kept], right[kept], weights[kept]
    cover = innermost(left, right, entry)
    size = cover.left.size
    survivors = totals_over(cover.entered, cover.first, weights, size)
    ones = np.ones(left.size)  # counts, since rounding in the weights would hide a zero
    outlived = totals_over(cover.entered, cover.first, ones, size) > 0
    survivors[~outlived] = 0
    certain = ~outlived & (totals_over(cover.first, cover.end, ones * (right < np.inf), size) > 0)
    certain[-1] = True

    # A row that holds an infinite jump is sure to end there, so it says only that it survived.
    holds = np.r_[0, np.cumsum(certain)]
    events = holds[cover.end] == holds[cover.first]
    first, end, counts = cover.first[events], cover.end[events], weights[events]
    free = totals_over(first, end, ones[events], size) > 0
    position = np.r_[0, np.cumsum(free)]
    first, end, counts = _merged(position[first], position[end], counts)
    jumps, violation, iterations = _maximise(survivors[free], first, end, counts, tol, max_iter)

    cumulative = np.r_[0, np.cumsum(jumps)]
    spans = np.where(end == first + 1, jumps[first], cumulative[end] - cumulative[first])
    llf = float(counts @ np.log(-np.expm1(-spans)) - survivors[free] @ jumps)
    hazard = np.where(certain, np.inf, 0)
    hazard[free] = jumps
    support = hazard > 0
    return Turnbull(
        left=cover.left[support],
        right=cover.right[support],
        hazard=hazard[support],
        survivors=survivors[support],
        llf=llf,
        converged=bool(violation <= tol),
        iterations=iterations,
        violation=violation,
    )


def _merged(first: Indices, end: Indices, weights: Floats) -> tuple[Indices, Indices, Floats]:
    """One row for each distinct range, in order, which also suits the cache."""
    width = end.max(initial=0) + 1
    keys, which = np.unique(first * width + end, return_inverse=True)
    return keys // width, keys % width, np.bincount(which, weights).astype(float)


def _maximise(
    survivors: Floats, first: Indices, end: Indices, weights: Floats, tol: float, max_iter: int
) -> tuple[Floats, float, int]:
    """The finite jumps, the breach of the KKT conditions and the number of iterations."""
    size = survivors.size
    if size == 0:
        return np.zeros(0), 0.0, 0
    leaving = survivors - np.r_[survivors[1:], 0]
    if not first.any() and np.all(leaving > 0):  # current status data
        positive = np.bincount(end - 1, weights, size)
        negative = -isotonic(-leaving / (leaving + positive), leaving + positive)
        return np.diff(-np.log(negative), prepend=0), 0.0, 0
    spread = totals_over(first, end, weights / (end - first), size)
    jumps = np.log1p(np.maximum(spread, weights.min() / size) / survivors)
    violation, iterations = np.inf, 0
    while violation > tol and iterations < max_iter:
        steps = min(_BATCH, max_iter - iterations)
        lead = _newton(jumps, survivors, first, end, weights) if iterations else np.zeros(size)
        violation, taken = climb(jumps, survivors, first, end, weights, lead, tol, steps)
        iterations += max(taken, 1)
    return jumps, violation, iterations


def _newton(
    jumps: Floats, survivors: Floats, first: Indices, end: Indices, weights: Floats
) -> Floats:
    """The step on the support. It settles what few rows hold, such as thin early risk sets."""
    support = np.flatnonzero(jumps)
    node = np.r_[0, np.cumsum(jumps > 0)]
    first, end, cumulative = node[first], node[end], np.r_[0, np.cumsum(jumps[support])]
    spans = np.maximum(cumulative[end] - cumulative[first], jumps[support][first])
    odds = np.exp(-spans) / -np.expm1(-spans)
    gradient = totals_over(first, end, weights * odds, support.size) - survivors[support]
    matrix, free = graph.laplacian(first, end, weights * odds * (1 + odds), cumulative.size)
    shifts, step = np.zeros(cumulative.size), np.zeros(jumps.size)
    if free.size:
        shifts[free] = graph.solve(matrix, -np.diff(gradient, append=0)[free - 1], 1e-6, 300)[0]
    step[support] = np.maximum(np.diff(shifts), -jumps[support])
    return step
