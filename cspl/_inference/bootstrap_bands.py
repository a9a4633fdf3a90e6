"""Pointwise and simultaneous limits from bootstrap draws."""

from __future__ import annotations

import math

import numpy as np

from cspl._inference.bands import Limits, fitted
from cspl._inference.reference import check_level
from cspl._model.averages import CELLS, Average
from cspl._model.estimate import Estimate
from cspl._model.quantities import Parameters, Quantity
from cspl._types import Floats


class PercentileBands:
    """Limits that are order statistics of the draws' values."""

    def __init__(self, estimate: Estimate, draws: Parameters, level: float) -> None:
        self.estimate, self._draws, self._level = estimate, draws, check_level(level)
        self.cells = max(1, 16 * CELLS // len(draws.coefficients))

    def of(self, quantity: Quantity, simultaneous: bool = False) -> Limits:
        """See `Bands.of`."""
        values = quantity.values(self._draws)
        limits = (envelope if simultaneous else percentiles)(values, self._level)
        return quantity.values(fitted(self.estimate)), *limits

    def of_average(self, average: Average, minus: Average | None) -> Limits:
        """See `Bands.of_average`."""
        value, values = (
            average.values(parameters) - (0 if minus is None else minus.values(parameters))
            for parameters in (fitted(self.estimate), self._draws)
        )
        return value, *percentiles(values, self._level)


def _rank(n_draws: int, share: float) -> int:
    """The position, from 0, of the order statistic with this share of the draws beyond it."""
    return max(math.floor((n_draws + 1) * share + 1e-9), 1) - 1


def percentiles(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """Equal-tailed limits over the first axis. They commute with any monotone function."""
    rank, ordered = _rank(len(draws), (1 - level) / 2), np.sort(draws, axis=0)
    return ordered[rank], ordered[-1 - rank]


def envelope(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """Percentile limits, widened until that share of the draws lies inside at all of the points."""
    from scipy.stats import rankdata

    depth = np.minimum(*(rankdata(signed, "max", axis=0) for signed in (draws, -draws)))
    depth = np.sort(depth.min(axis=-1, keepdims=True).astype(np.intp) - 1, axis=0)
    rank = np.minimum(depth[_rank(len(draws), 1 - level)], _rank(len(draws), (1 - level) / 2))
    ordered = np.sort(draws, axis=0)
    lower, upper = (np.take_along_axis(ordered, r[None], axis=0)[0] for r in (rank, -1 - rank))
    return lower, upper
