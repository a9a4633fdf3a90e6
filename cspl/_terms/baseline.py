"""The baseline eta(t): a non-decreasing spline in time, for each stratum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.quantiles import Quantiles
from cspl._data.rows import Columns
from cspl._ext import bspline
from cspl._links import Link
from cspl._terms import event_knots, knots
from cspl._terms.curves import Spline
from cspl._terms.lanes import Lanes
from cspl._terms.term import Choices
from cspl._terms.time_curves import TimeCurve
from cspl._types import Codes, Floats, Mask

_ROUNDING = 1e-11  # a smaller relative rise between coefficients is a binding constraint
_RISE = np.array([[-1.0, 1.0]])


class Baseline(TimeCurve):
    """Its one column is each row's stratum, or None. The likelihood brings the times."""

    least_degree = 0
    is_constant = False  # whether the hazard is
    aliases = ("eta",)
    wording = "The baseline was a monotone spline in {scale}{strata}."

    def __init__(self, strata_name: str | None = None, strata: tuple[str, ...] = ()) -> None:
        self.group, self.levels, self.label = strata_name, strata, f"strata({strata_name})"
        self.curve_names = tuple(f"eta[{level}]" for level in strata) or ("eta",)

    def usual_counts(self, census: Census, shares: Floats, choices: Choices) -> Floats:
        """See `CurveTerm.usual_counts`."""
        if choices.follows_events:
            return event_knots.usual_count(census.events * census.informative / census.weight)
        return super().usual_counts(census, shares, choices)

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`."""
        return super().learned(census, index, quantiles, choices).replaced(log_time=census.log_time)

    def breaks_of(
        self,
        census: Census,
        level: int,
        extent: list[float],
        found: Quantiles,
        choices: Choices,
        is_free: bool,
    ) -> tuple[list[float], int]:
        """See `CurveTerm.breaks_of`."""
        name, follows = self.curve_names[level], is_free and choices.follows_events
        if follows and not census.exact[level] and found.distinct > 2:
            count = self.quantile_counts(census, 0, choices)[level]
            found = event_knots.between_visits(found, extent, count)
        request = choices.knots[name]
        breaks, degree = knots.breaks(name, extent, found, request, census.log_time, is_free)
        return event_knots.graded(breaks) if follows and degree == 3 else breaks, degree

    def refined(self, splines: Sequence[Spline]) -> Baseline:
        """A baseline on finer splines."""
        return self.on(splines)

    def constraints(self) -> Iterator[tuple[np.ndarray, Floats]]:
        """See `Term.constraints`. Rising coefficients make a rising curve."""
        for where in self.slices:
            lower = np.arange(where.start, where.stop - 1)
            yield lower[:, None] + (0, 1), _RISE.repeat(lower.size, axis=0)

    def located(self, columns: Columns, weights: Floats | None, totals: Floats | None) -> Columns:
        """See `Term.located`. A time's position tells its stratum."""
        return (None,)

    def positions_of(self, times: Floats, strata: Codes | None) -> Floats:
        """Each time's knot span plus a fraction of it, with spans numbered through the strata."""
        scaled = np.log(times) if self.log_time else times
        return bspline.locate(scaled, strata, None, self.breaks, False)[0]

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`. All of it changes with time, so it comes from `at`."""
        return []

    def at(self, stratum: int, times: Floats) -> Eta:
        """One stratum's eta at a matrix of times."""
        return Eta(self, stratum, self.scaled(times))

    def axis_name(self, variable: str, link: Link) -> str:
        """See `CurveTerm.axis_name`."""
        return f"η({variable}): {link.scale}"

    def binding(self, coefficients: Floats) -> tuple[str, ...]:
        """The curves on which the monotone constraint binds."""
        curves = zip(self.curve_names, self.slices, strict=True)
        return tuple(name for name, where in curves if _is_flat(coefficients[where]).any())

    def factors(self, columns: Columns) -> Iterator[tuple[Codes, list[str]]]:
        """See `Term.factors`."""
        if self.levels:
            yield columns[0], [f"{self.group}[{level}]" for level in self.levels]

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        model["log_time"] = bool(self.log_time)
        super().save(model)

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        return super().restored(model).replaced(log_time=model.flag("log_time"))


def _is_flat(gamma: Floats) -> Mask:
    return np.diff(gamma) <= _ROUNDING * (1 + np.abs(gamma[..., 1:]))


class Eta:
    """One stratum's eta at a matrix of times on its spline's scale.

    It is summed from the rises between coefficients, so it is exactly flat where they are zero.
    """

    def __init__(self, term: Baseline, stratum: int, scaled: Floats) -> None:
        self.term, self.stratum, self._spline = term, stratum, term.splines[stratum]
        self.x = self._spline.within_reach(scaled)
        self.at_origin = (scaled == -np.inf) & term.log_time
        self.lanes = term.curve_lanes(stratum, self.x)
        self._spans = self.lanes.start - term.slices[stratum].start

    @cached_property
    def slope_lanes(self) -> Lanes:
        """The multipliers that give the slope."""
        return self.term.curve_lanes(self.stratum, self.x, derivative=1)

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
        gamma = coefficients[..., self.term.slices[self.stratum]]
        rises = np.where(_is_flat(gamma), 0, np.diff(gamma))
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
        first, last = rises[..., :1, None], rises[..., -1:, None]
        return degree / widths[0] * first, degree / widths[-1] * last
