"""The chance of being positive, where it depends on the whole life before the inspection.

With calendar time, g{F(a)} = log of the integral over ages s of exp{c + f(date - a + s)} d exp
eta(s), where c is the covariates' part (Zeng, Mao and Lin, 2016, Biometrika 103). With reversion,
P' = h (1 - P) - rate P, where h is the hazard of that F.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from cspl._ext.lives import Lives
from cspl._links import PH, Link
from cspl._terms.baseline import Baseline, Eta
from cspl._terms.course import Course, Parameters
from cspl._terms.curves import CurveTerm
from cspl._terms.lanes import Lanes, combine, fixed_lanes, scaled_lanes
from cspl._types import Floats

_LEAST_CELLS = 16  # in a life; eta's knots add two each
_CELLS_BY_SPAN = 3  # further ones, for each knot span of calendar time that it crosses
_REACH = np.array([-30.0, 12.0])  # in log time, beyond the data: it stands for 0 and for infinity


@lru_cache(maxsize=8)
def _compiled(baseline: Baseline, period: CurveTerm | None, size: int) -> Lives:
    terms = [baseline] if period is None else [baseline, period]
    splines = [spline for term in terms for spline in term.splines]
    firsts = [where.start for term in terms for where in term.slices]
    return Lives(
        size,
        period is not None,
        np.cumsum([0, *(spline.n_spans for spline in splines)], dtype=np.intp),
        np.concatenate([k + np.arange(s.n_spans) for k, s in zip(firsts, splines, strict=True)]),
        np.concatenate([spline.breaks[:-1] for spline in splines]),
        np.concatenate([np.diff(spline.breaks) for spline in splines]),
        np.concatenate([spline.table for spline in splines]),
    )


@dataclass(frozen=True, eq=False, slots=True)
class Dynamics:
    """The terms that act along a life."""

    baseline: Baseline
    period: CurveTerm | None = None
    reversion: int = -1  # the raw index of its rate, if there is one

    def follow(
        self, coefficients: Floats, link: Link, lives: Floats, levels: Floats, gradients: Any = None
    ) -> Floats:
        """g(P), and its derivative in the level. See `Lives.follow`."""
        cells, by_age = _LEAST_CELLS + 2 * (max(s.n_spans for s in self.baseline.splines) - 1), 0.0
        if self.period is not None:
            breaks = self.period.breaks[0]
            by_age = _CELLS_BY_SPAN * (breaks.size - 1) / (breaks[-1] - breaks[0])
        elif self.baseline.is_constant and link is PH:  # one cell is exact
            cells = 1
        found = _compiled(self.baseline, self.period, coefficients.size).follow(
            np.ascontiguousarray(coefficients),
            *(lives, np.lexsort(lives), levels, cells, by_age, self.reversion, link.code),
            gradients,
        )
        if self.reversion >= 0 and link is not PH:
            cdf = PH.cdf(found[0]).clip(1e-130, 1 - 1e-16)
            found[0] = link.of(cdf)
            stretch = PH.density(PH.of(cdf)) / link.density(found[0])
            found[1] *= stretch
            if gradients is not None:
                gradients *= stretch[:, None]
        return found


@dataclass(frozen=True, eq=False)
class Life(Course):
    """g(P) by age, for rows that are each inspected on one date whatever their age."""

    inner: Course  # without calendar time and reversion
    dynamics: Dynamics
    dates: Any = 0.0  # a column

    @property
    def baseline(self) -> Eta:  # type: ignore[override]
        """See `Course`."""
        return self.inner.baseline

    @classmethod
    def of(cls, course: Course, dates: Any = None, **terms: Any) -> Life:
        """A course with one more of the fields of `Dynamics`."""
        life = course if isinstance(course, Life) else Life(course, Dynamics(course.baseline.term))
        dates = life.dates if dates is None else dates[:, None]
        return cls(life.inner, replace(life.dynamics, **terms), dates)

    def at(self, scaled: Floats) -> Course:
        """See `Course.at`."""
        return replace(self, inner=self.inner.at(scaled))

    def _within_reach(self) -> Course:
        eta = self.baseline
        ages = eta.x.clip(*(eta.term.breaks[eta.stratum][[0, -1]] + _REACH))
        return self.inner if (ages == eta.x).all() else self.inner.at(ages)

    def _lives(self, inner: Course, levels: Floats) -> tuple[Floats, Floats]:
        """The kernel's lives, and the levels for every row and time."""
        columns: Any = self.baseline.stratum, inner.baseline.x, self.dates
        shape = np.broadcast_shapes(levels.shape[-2:], *map(np.shape, columns))
        lives = np.array([np.broadcast_to(own, shape).ravel() for own in columns], np.float64)
        return lives, np.broadcast_to(levels, levels.shape[:-2] + shape)

    def value(self, parameters: Parameters) -> Floats:
        """See `Course.value`."""
        inner, (draws, links) = self._within_reach(), parameters
        lives, levels = self._lives(inner, inner.value(parameters))
        pairs = zip(np.atleast_2d(draws), levels.reshape(-1, lives.shape[1]), strict=True)
        values = [
            self.dynamics.follow(own, links[k % len(links)], lives, level.copy())[0]
            for k, (own, level) in enumerate(pairs)
        ]
        return np.reshape(values, levels.shape)

    def _derivatives(self, parameters: Parameters) -> tuple[Floats, list[Lanes]]:
        """In the level, and in the coefficients at a fixed level."""
        inner, (coefficients, (link,)) = self._within_reach(), parameters
        lives, levels = self._lives(inner, inner.value(parameters))
        own, period = np.zeros((levels.size, coefficients.size + 3)), self.dynamics.period
        by_level = self.dynamics.follow(coefficients, link, lives, levels.flatten(), own)[1]
        places = [self.baseline.term.slices[self.baseline.stratum]]
        places += [] if period is None else [period.where]
        places += [slice(k, k + 1) for k in [self.dynamics.reversion] if k >= 0]
        lanes = [fixed_lanes(p.start, list(own.T[p].reshape(-1, *levels.shape))) for p in places]
        return by_level.reshape(levels.shape), lanes

    def gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.gradient`."""
        by_level, lanes = self._derivatives(parameters)
        return [*scaled_lanes(self._within_reach().gradient(parameters), by_level), *lanes]

    def of_infection(self) -> Course:
        """See `Course.of_infection`."""
        if self.dynamics.period is None:
            return self.inner
        return replace(self, dynamics=replace(self.dynamics, reversion=-1))

    def slope(self, parameters: Parameters) -> Floats:
        """See `Course.slope`. Along a life it is eta's, times exp(`lift`)."""
        return self.inner.slope(parameters)

    def slope_gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.slope_gradient`."""
        return self.inner.slope_gradient(parameters)

    def _today(self) -> Lanes:
        assert self.dynamics.period is not None
        return self.dynamics.period.curve_lanes(0, self.dates)

    def lift(self, parameters: Parameters) -> Any:
        """See `Course.lift`: f on the date, less the log of its exponential's mean until then."""
        mean = self.value(parameters) - self._within_reach().value(parameters)
        return combine([self._today()], parameters.coefficients) - mean

    def lift_gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.lift_gradient`."""
        return [self._today(), *scaled_lanes(self._derivatives(parameters)[1], -1.0)]

    def in_alpha(self, part: Callable[[Parameters], Floats], parameters: Parameters) -> Any:
        """See `Course.in_alpha`. Without reversion, g(F) does not depend on the link."""
        return Course.in_alpha(self, part, parameters) if self.dynamics.reversion >= 0 else 0.0

    def require_event_time(self, asked: str) -> None:
        """See `Course.require_event_time`."""
        reason = "with reversion, people turn positive and negative again"
        if self.dynamics.reversion < 0:
            reason = "with period(), each age on one date belongs to another birth cohort"
        raise ValueError(
            f"{asked} needs the distribution of one event time; but {reason}. Use predict, for "
            "the prevalence or, with kind='hazard', the force of infection."
        )
