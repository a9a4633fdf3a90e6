"""The directions in which `test_proportionality` lets an effect depart from a constant."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from cspl._data.rows import Columns
from cspl._links import Link
from cspl._terms.baseline import Baseline
from cspl._terms.term import Part, Term
from cspl._types import Codes, Floats

# 1, u - 1/2 and its square, as the kernel's table of one span: by power of u, then by function.
_POWERS = np.array([[[1, -0.5, 0.25, 0], [0, 1, -1, 0], [0, 0, 1, 0], [0, 0, 0, 0]]])


class Clock:
    """u(t): a typical subject's fitted F, rescaled to run from 0 to 1 over a stratum's times.

    It stands still wherever eta does. So a small departure along a function of u cannot make F
    fall, and no event's score is unbounded.
    """

    def __init__(
        self, baseline: Baseline, coefficients: Floats, link: Link, levels: Sequence[float]
    ) -> None:
        """`levels` has the covariates' part of that subject's predictor, by stratum."""
        self._baseline, self._coefficients = baseline, coefficients
        self._link, self._levels = link, levels
        self._recent: deque[tuple[Floats, Floats]] = deque(maxlen=2)  # every term asks the same

    def read(self, times: Floats, strata: Codes | None) -> Floats:
        """u, and its slope on eta's scale."""
        for known, found in self._recent:
            if known is times:
                return found
        found, link = np.zeros((2, times.size)), self._link
        for stratum, level in enumerate(self._levels):
            ends = self._coefficients[self._baseline.slices[stratum]][[0, -1]]
            first, last = link.cdf(level + ends)
            if last - first > 1e-9 * last:
                own = slice(None) if strata is None else strata == stratum
                eta = self._baseline.at(stratum, times[own, None])
                predictor = level + eta.value(self._coefficients)[:, 0]
                found[0, own] = np.clip((link.cdf(predictor) - first) / (last - first), 0, 1)
                rise = eta.slope(self._coefficients)[:, 0] / (last - first)
                found[1, own] = link.density(predictor) * rise
        self._recent.append((times, found))
        return found


class Departure(Term):
    """x times a quadratic in u. Its columns are x, and each row's stratum or None."""

    part, size = "timed", 3

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def parts(self) -> list[Part]:
        """See `Term.parts`."""
        return [([self.start], _POWERS)]

    def located_at(
        self, columns: Columns, times: Sequence[Floats], weights: Floats | None, totals: Any
    ) -> Columns:
        """See `Term.located_at`."""
        x, strata = columns
        return tuple(own for time in times for own in (self._clock.read(time, strata)[0], x))

    def with_slopes(
        self, located: Columns, spans: Floats, columns: Columns, times: Floats
    ) -> Columns:
        """See `Term.with_slopes`."""
        u, x = located
        return u, x, u, x * spans * self._clock.read(times, columns[1])[1]
