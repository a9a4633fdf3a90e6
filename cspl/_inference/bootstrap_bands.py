"""Pointwise and simultaneous limits from bootstrap draws."""

from __future__ import annotations

import math

import numpy as np

from cspl._inference.bands import Limits
from cspl._inference.reference import check_level, critical_value
from cspl._model.averages import CELLS, Average
from cspl._model.estimate import Estimate
from cspl._model.quantities import Parameters, Quantity, fitted
from cspl._types import Floats

_FAINT = 4.0  # as a squared z-score: a predictor this weak gives no scale to measure against


def without_inflation(estimate: Estimate, draws: Floats, alphas: Floats) -> Floats:
    """The draws, moved so that their percentiles remove the estimate's bias and do not double it.

    A small sample stretches the predictor about its mean, and a resample stretches it again, by
    a median factor k. Dividing by k centres the draws on the estimate. They then move by the
    estimate's own excess, 1 - 1 / k of it, unless Firth's adjustment has removed that.
    """
    basis, information = estimate.basis, estimate.information
    etas = basis.baseline.slices
    ones = np.zeros((len(etas), basis.size))
    for own, where in zip(ones, etas, strict=True):
        own[where] = 1
    means = ones @ information
    means /= np.maximum((means * ones).sum(axis=1, keepdims=True), 1e-100)
    level = means @ estimate.coefficients @ ones
    shape = estimate.coefficients - level
    distance = np.abs(alphas - estimate.link.code)  # another alpha has another scale by right
    changes = (draws - estimate.coefficients)[distance <= np.quantile(distance, 1 / 3)]
    pull = information @ shape
    factor = max(1 + np.median(changes @ pull) / (abs(shape @ pull) + _FAINT), 1.0)
    moved = level + (draws - level - np.median(changes @ means.T, axis=0) @ ones) / factor
    if estimate.firth is None:
        moved -= (1 - 1 / factor) * shape
    for where in etas:
        np.maximum.accumulate(moved[:, where], axis=1, out=moved[:, where])
    return moved


def expanded_level(estimate: Estimate, level: float) -> float:
    """The share of the draws that stands for a t interval, where clusters or PSUs are few."""
    variance = estimate.variance
    if variance.df is None:
        return check_level(level)
    critical = critical_value(level, variance.df)
    if variance.kind == "cluster":  # a survey's draws are rescaled already
        critical *= math.sqrt(variance.n_clusters / (variance.n_clusters - 1))
    return math.erf(critical / math.sqrt(2))


class PercentileBands:
    """Limits that are order statistics of the draws' values."""

    def __init__(self, estimate: Estimate, draws: Parameters, level: float) -> None:
        self.estimate, self._draws, self._level = estimate, draws, expanded_level(estimate, level)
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
