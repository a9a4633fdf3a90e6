"""Pointwise and simultaneous limits by the delta method."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np

from cspl._inference.rate_limits import rate_limits
from cspl._inference.reference import band_df, check_level, critical_value
from cspl._inference.undersmoothing import undersmoothed
from cspl._model.averages import CELLS, Average
from cspl._model.estimate import Estimate
from cspl._model.quantities import Gradient, Linearised, Quantity, fitted
from cspl._model.subjects import Predicted
from cspl._terms.lanes import combine, covariance, variance
from cspl._types import Floats

Limits = tuple[Floats, Floats, Floats]  # estimate, lower, upper
_PATHS = 10_000
_SEED = 1
_NEGLIGIBLE = 1e-3  # standard errors
_CUBE_ROOT = np.array(2 / 3)  # as the share of `rate_limits`: the scale on which a count is normal


class Bands(Protocol):
    """A way to put limits on estimates, at one confidence level."""

    estimate: Estimate
    cells: int  # how many values to ask for at once

    def of(self, quantity: Quantity, simultaneous: bool = False) -> Limits:
        """Limits for rows by points; simultaneous ones hold over each row's points."""

    def of_average(self, average: Average, minus: Average | None) -> Limits:
        """Limits for a cohort's mean F, or for the difference of two."""


class WaldBands:
    """Limits from the normal distribution of an undersmoothed fit. They hold the estimate."""

    cells = CELLS

    def __init__(self, estimate: Estimate, level: float) -> None:
        self.estimate, self._level = estimate, check_level(level)
        self._step, matrix = self._distribution()
        self._matrix = np.ascontiguousarray(matrix)
        if (free := estimate.free_alpha) is not None:
            edge = free.covariance[:, None]
            self._matrix = np.block([[self._matrix, edge], [edge.T, np.array(free.variance)]])
            self._step = np.append(self._step, 0.0)
        self._flat = estimate.flat
        if self._flat is not None and free is not None:
            self._flat = np.pad(self._flat, ((0, 0), (0, 1)))

    def _distribution(self) -> tuple[Floats, Floats]:
        """From the coefficients to the bands' centre, and the covariance there."""
        return undersmoothed(self.estimate)

    def of(self, quantity: Quantity, simultaneous: bool = False) -> Limits:
        """See `Bands.of`."""
        own = quantity.linearised(self.estimate)
        return self._limits(own, simultaneous and own.centre.shape[1] > 1)

    def _limits(self, own: Linearised, simultaneous: bool) -> Limits:
        low, high = self._ends(own, simultaneous)
        low, high = np.minimum(low, own.centre), np.maximum(high, own.centre)
        if self._flat is not None:
            is_free = self._is_free(own.gradient)
            low, high = np.where(is_free, -np.inf, low), np.where(is_free, np.inf, high)
        ends = own.back(low), own.back(high)
        return own.back(own.centre), np.minimum(*ends), np.maximum(*ends)

    def _ends(self, own: Linearised, simultaneous: bool) -> tuple[Floats, Floats]:
        """The limits on the quantity's own scale."""
        error = self._error(own.gradient)
        reach = self._critical(own, error, simultaneous) * error
        shift = sum(factor * combine(lanes, self._step) for factor, lanes in own.gradient)
        if own.rate is None:
            return own.centre + (shift - reach), own.centre + (shift + reach)
        of_slope = variance(self._matrix, own.rate.slope)
        of_factor = (own.centre * self._error(own.rate.log_factor)) ** 2
        share = np.maximum(of_slope, 0) / np.maximum(np.abs(of_slope) + of_factor, 1e-300)
        return rate_limits(own.centre, share, error, shift, reach)

    def _critical(self, own: Linearised, error: Floats, simultaneous: bool) -> Any:
        df = band_df(self.estimate, lambda matrix: self._error(own.gradient, matrix) ** 2)
        pointwise = critical_value(self._level, df)
        return np.maximum(pointwise, self._supremum(own, error, df)) if simultaneous else pointwise

    def _is_free(self, gradient: Gradient) -> Any:
        """Where a function moves in a direction that separation left without information."""
        assert self._flat is not None
        found: Any = False
        for _, lanes in gradient:
            moved = sum(combine(lanes, direction) ** 2 for direction in self._flat)
            found = found | (moved > np.abs(variance(self._matrix, lanes)))
        return found

    def _error(self, gradient: Gradient, matrix: Floats | None = None) -> Floats:
        matrix = self._matrix if matrix is None else matrix
        total: Any = 0.0
        for position, (factor, lanes) in enumerate(gradient):
            total = total + factor**2 * variance(matrix, lanes)
            for earlier, others in gradient[:position]:
                shared = sum(covariance(matrix, a, b) for a in others for b in lanes)
                total = total + 2 * factor * earlier * shared
        return np.sqrt(np.maximum(total, 0))

    @cached_property
    def _root(self) -> Floats:
        """Rows that add up to the coefficients' error under standard normal weights."""
        scale = np.sqrt(np.maximum(self._matrix.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(self._matrix / scale / scale[:, None])
        return (vectors * np.sqrt(np.maximum(values, 0))).T * scale

    def _supremum(self, quantity: Linearised, error: Floats, df: Any) -> Floats:
        """For each row, the quantile of the largest standardised error over its points."""
        inverse = np.divide(1, error, out=np.zeros(error.shape), where=error > 0)
        inverse = inverse * quantity.is_uncertain
        loadings = sum(combine(lanes, self._root) * (f * inverse) for f, lanes in quantity.gradient)
        spread: Any = 1.0
        if df is not None:
            df = 1 / np.mean(1 / df)
            spread = np.sqrt(np.random.default_rng(_SEED + 1).chisquare(df, _PATHS) / df)
        by_row = np.asarray(loadings).swapaxes(0, 1)
        return np.array([[np.quantile(_largest(own) / spread, self._level)] for own in by_row])

    def of_average(self, average: Average, minus: Average | None) -> Limits:
        """See `Bands.of_average`."""
        estimate, link = self.estimate, self.estimate.link
        value, gradient = average.values(fitted(estimate)), average.gradient(estimate)
        if minus is not None:
            value = value - minus.values(fitted(estimate))
            gradient -= minus.gradient(estimate)
        spread = (gradient * (self._matrix @ gradient)).sum(axis=0)
        df = band_df(estimate, lambda matrix: (gradient * (matrix @ gradient)).sum(axis=0))
        error = np.sqrt(np.maximum(spread, 0))
        shift, reach = self._step @ gradient, critical_value(self._level, df) * error
        moves = np.minimum(shift - reach, 0), np.maximum(shift + reach, 0)
        down, up = self._leeway(average)
        if minus is not None:
            fall, rise = self._leeway(minus)
            lower, upper = value + moves[0] - down - rise, value + moves[1] + up + fall
            return value, np.maximum(lower, -1), np.minimum(upper, 1)
        if average.subjects.given is None:
            is_inside = (value > 1e-300) & (value < 1)
            centre = link.of(np.where(is_inside, value, 0.5))
            ends = [link.cdf(centre + move / link.density(centre)) for move in moves]
            lower, upper = np.where(is_inside, ends, value)
        else:  # where eta is flat the mean is 0, and no less uncertain
            free = np.maximum(1 - value, 1e-16)
            gains = rate_limits(-np.log(free), _CUBE_ROOT, error / free, shift / free, reach / free)
            lower, upper = -np.expm1(-np.maximum(gains, 0))
        return value, np.clip(lower - down, 0, value), np.clip(upper + up, value, 1)

    def _leeway(self, average: Average) -> tuple[Any, Any]:
        """How far a mean could fall and rise, since a separated row's F may be anything."""
        if self._flat is None:
            return 0.0, 0.0

        def room(prediction: Predicted) -> Floats:
            own = prediction.linearised(self.estimate)
            cdf = own.back(own.centre)
            return np.array([cdf, 1 - cdf]) * (self._is_free(own.gradient) & own.is_uncertain)

        down, up = average.mean_of(room, (2,))
        return down, up


@lru_cache(maxsize=2)
def _normals(count: int) -> Floats:
    return np.random.default_rng(_SEED).standard_normal((count, _PATHS))


def _largest(loadings: Floats) -> Floats:
    """Simulated maxima over the points (columns), from the few components that move them."""
    _, sizes, shapes = np.linalg.svd(loadings, full_matrices=False)
    rank = np.count_nonzero(sizes > _NEGLIGIBLE)
    shapes = shapes[:rank]
    signs = np.sign(
        shapes[np.arange(rank), np.abs(shapes).argmax(axis=1)]
    )  # LAPACK's are arbitrary
    components, normals = shapes.T * (signs * sizes[:rank]), _normals(64 * (1 + rank // 64))[:rank]
    largest = np.zeros(_PATHS)
    for first in range(0, len(components), 16):
        largest = np.maximum(largest, np.abs(components[first : first + 16] @ normals).max(axis=0))
    return largest
