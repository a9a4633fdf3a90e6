"""What the screening needs of the columns as the user gave them. It adds up over partitions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cspl._data.columns import product
from cspl._types import Floats, Mask

_RUNS = [int(digit * length) for digit in "789" for length in range(1, 9)]  # 7, 77, ... 99999999
_REASONS = [10**length - back for length in range(2, 9) for back in (2, 3)]  # 98, 97, 998, ...
_DECIMALS = [round(10**k - step, 2) for k in range(2, 6) for step in (0.1, 0.01)]  # 99.9, ...
_HIGH_CODES = [*_RUNS, *_REASONS, *_DECIMALS, *np.array(_DECIMALS, np.float32).tolist()]
HIGH_CODES = frozenset(map(float, _HIGH_CODES))
LOW_CODES = frozenset(-float(code) for code in (*_HIGH_CODES, *range(1, 7)))
MOST_LUMPED = 12


class Spread(NamedTuple):
    """A column's range without the usual codes for missing at its ends, and their subjects."""

    low: float
    high: float
    codes: Mapping[float, float]

    def merged(self, other: Spread) -> Spread:
        """Of both partitions. A code beyond the whole range was beyond each, so its count holds."""
        codes = {
            c: self.codes.get(c, 0) + other.codes.get(c, 0) for c in {*self.codes, *other.codes}
        }
        return Spread(min(self.low, other.low), max(self.high, other.high), codes)


def _spread(values: np.ndarray, kept: Mask | None, subjects: Floats | None, ends: Any) -> Spread:
    """The spread of the finite values. `ends` are the extremes of all rows, if known."""
    low, high = ends or _ends(values)
    if math.isfinite(high - low) and low not in LOW_CODES and high not in HIGH_CODES:
        return Spread(low, high, {})
    rows = np.isfinite(values) if kept is None else np.isfinite(values) & kept
    codes: dict[float, Any] = {}
    while True:
        low, high = _ends(values.compress(rows))
        if high not in HIGH_CODES and low not in LOW_CODES:
            return Spread(low, high, codes)
        code = high if high in HIGH_CODES else low
        coded = rows & (values == code)
        codes[code] = np.count_nonzero(coded) if subjects is None else subjects.sum(where=coded)
        rows ^= coded


def _ends(values: np.ndarray) -> tuple[float, float]:
    if not values.size:
        return math.inf, -math.inf
    return values.item(values.argmin()), values.item(values.argmax())  # quicker than min and max


def column_ends(matrix: np.ndarray) -> list[tuple[float, float]]:
    """Each column's extremes, or NaN. Rows are joined, since NumPy is slow on short ones."""
    n_rows, width = matrix.shape
    if n_rows < 4096 or not matrix.flags.c_contiguous:
        return [_ends(column) for column in matrix.T]
    long = matrix[: n_rows - n_rows % 256].reshape(n_rows // 256, 256 * width)
    few = np.vstack(
        [own.reshape(256, width) for own in (long.min(0), long.max(0))] + [matrix[-256:]]
    )
    return column_ends(few)


class Groups(NamedTuple):
    """Rows of counts: the numbers tested and positive in the largest, and in all."""

    largest: tuple[float, float]
    total: tuple[float, float]

    @classmethod
    def of(cls, trials: Floats, positives: Floats, kept: Mask | None) -> Groups:
        """Of the kept rows, of which there must be one."""
        if kept is not None:
            trials, positives = trials[kept], positives[kept]
        row = trials.argmax()
        return cls((trials.item(row), positives.item(row)), (trials.sum(), positives.sum()))

    def merged(self, other: Groups) -> Groups:
        """Of both partitions."""
        total = self.total[0] + other.total[0], self.total[1] + other.total[1]
        return Groups(max(self.largest, other.largest), total)


class Signs(NamedTuple):
    """All that was noted. `Signs()` is that of no rows."""

    spreads: Mapping[str, Spread] = {}
    lumped: frozenset[Any] = frozenset()  # what a status such as `answer == 1` does not tell apart
    has_fractional_weights: bool = False
    groups: Groups | None = None
    carried: Mapping[str, int] = {}  # values that were taken from another of the subject's rows

    @classmethod
    def of(
        cls,
        measured: Mapping[str, np.ndarray],
        counts: list[Floats],
        weights: Floats | None,
        kept: Mask | None,
        ends: Mapping[str, tuple[float, float]] = {},
        lumped: frozenset[Any] = frozenset(),
    ) -> Signs:
        """Of the kept rows, of which there must be one. `counts` is as in `Response.counts`."""
        subjects = product(counts[0], weights) if counts else weights
        return cls(
            {name: _spread(c, kept, subjects, ends.get(name)) for name, c in measured.items()},
            lumped,
            weights is not None and _are_fractional(weights, kept),
            Groups.of(counts[0], counts[1], kept) if counts and weights is None else None,
        )

    def merged(self, other: Signs) -> Signs:
        """Of both partitions."""
        shared = {
            n: s.merged(other.spreads[n]) for n, s in self.spreads.items() if n in other.spreads
        }
        first, second = self.groups, other.groups
        return Signs(
            {**self.spreads, **other.spreads, **shared},
            frozenset(sorted(self.lumped | other.lumped, key=str)[: MOST_LUMPED + 1]),
            self.has_fractional_weights or other.has_fractional_weights,
            first.merged(second) if first and second else first or second,
            Counter(self.carried) + Counter(other.carried),
        )


def _are_fractional(weights: Floats, kept: Mask | None) -> bool:
    """Whether some kept row's frequency weight is no whole number."""
    is_fraction = np.abs(weights - np.rint(weights)) > 1e-6
    return bool(np.count_nonzero(is_fraction if kept is None else is_fraction & kept))
