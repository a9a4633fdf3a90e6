"""Eta and its slope at chosen times, kept monotone in floating point."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from cspl._design.basis import Basis
from cspl._model.lanes import Lanes, spline_lanes, within_reach
from cspl._types import Floats

_ROUNDING = 1e-11  # a smaller relative rise between coefficients is a binding constraint


def time_range(basis: Basis, stratum: int) -> tuple[float, float]:
    """The first and last observed time, in the user's units."""
    low, high = basis.splines[stratum].support
    if not basis.log_time:
        return low, high
    first, last = (_tidy(float(np.exp(end))) for end in (low, high))
    return first, last


def _tidy(time: float) -> float:
    """Undo the rounding of exp(log(time)) for a time of few digits, so that 80 is 80 again."""
    short = float(f"{time:.12g}")
    return short if abs(short - time) <= 4e-15 * time else time


def scaled_times(basis: Basis, times: Floats) -> Floats:
    """Times on the scale of eta's spline, where the log of a time <= 0 is -inf."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(times, 0)) if basis.log_time else times


class Baseline:
    """One stratum's eta at a matrix of times on its spline's scale.

    It is summed from the rises between coefficients, so it is exactly flat where they are zero.
    """

    def __init__(self, basis: Basis, stratum: int, scaled: Floats) -> None:
        self.basis, self.stratum = basis, stratum
        self._spline = basis.splines[stratum]
        self.x = within_reach(self._spline, scaled)
        self.at_origin = (scaled == -np.inf) & basis.log_time
        self.lanes = spline_lanes(basis, stratum, self.x)
        self._spans = self.lanes.start - basis.slices[stratum].start

    @cached_property
    def slope_lanes(self) -> Lanes:
        """The multipliers that give the slope."""
        return spline_lanes(self.basis, self.stratum, self.x, derivative=1)

    def value(self, coefficients: Floats) -> Floats:
        """Eta. A matrix of coefficients adds a leading axis of draws."""
        levels, rises = self._steps(coefficients)
        if self._spline.degree == 0:  # one inspection time says nothing of any other
            time = self._spline.support[0]
            is_known = (np.abs(self.x - time) <= 1e-9 * (1 + abs(time))) | self.at_origin
            return np.where(is_known, levels[..., None], np.nan)
        degree, (low, high) = self._spline.degree, self._spline.breaks[[0, -1]]
        floor, ceiling = (levels.take(self._spans + k, axis=-1) for k in (0, degree))
        value = np.clip(floor + self._sum(rises, self.lanes), floor, ceiling)
        first, last = self._end_slopes(rises)
        value = np.where(self.x <= low, levels[..., :1, None] + first * (self.x - low), value)
        return np.where(self.x >= high, levels[..., -1:, None] + last * (self.x - high), value)

    def slope(self, coefficients: Floats) -> Floats:
        """Eta's derivative on its spline's scale."""
        rises, breaks = self._steps(coefficients)[1], self._spline.breaks
        if self._spline.degree == 0:
            return np.full((*rises.shape[:-1], *self.x.shape), np.nan)
        first, last = self._end_slopes(rises)
        slope = np.maximum(self._sum(rises, self.slope_lanes), 0)
        return np.where(self.x <= breaks[0], first, np.where(self.x >= breaks[-1], last, slope))

    def _steps(self, coefficients: Floats) -> tuple[Floats, Floats]:
        gamma = coefficients[..., self.basis.slices[self.stratum]]
        rises = np.diff(gamma)
        rises[rises <= _ROUNDING * (1 + np.abs(gamma[..., 1:]))] = 0
        return np.concatenate((gamma[..., :1], rises), axis=-1).cumsum(axis=-1), rises

    def _sum(self, rises: Floats, lanes: Lanes) -> Any:
        total: Any = 0.0
        later: Any = 0.0
        for lane in range(self._spline.degree, 0, -1):
            later = later + lanes.values[lane]
            total = total + rises.take(self._spans + (lane - 1), axis=-1) * later
        return total

    def _end_slopes(self, rises: Floats) -> tuple[Floats, Floats]:
        degree, widths = self._spline.degree, np.diff(self._spline.breaks)
        return degree / widths[0] * rises[..., :1, None], degree / widths[-1] * rises[
            ..., -1:, None
        ]
