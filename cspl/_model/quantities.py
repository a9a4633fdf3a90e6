"""What can be predicted: each quantity's value, and its gradient on the scale of its band."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from cspl._links import Link
from cspl._model.estimate import Estimate
from cspl._terms.course import Course
from cspl._terms.course import Parameters as Parameters
from cspl._terms.lanes import Lanes, combine, fixed_lanes
from cspl._types import Floats

KINDS = ("cdf", "survival", "hazard", "cumulative_hazard", "link")
_ENDLESS = 1e40  # only the stand-in for an infinite time gives a larger predictor
_LARGEST_EXPONENT = 100.0

Gradient = Sequence[tuple[Any, Sequence[Lanes]]]  # a sum of factors times functions


def fitted(estimate: Estimate) -> Parameters:
    """The parameters of the fit itself."""
    return Parameters(estimate.coefficients, (estimate.link,))


class Rate(NamedTuple):
    """The parts of a hazard, which is eta's slope times a positive factor."""

    slope: Sequence[Lanes]
    log_factor: Gradient


def rate_gradient(slope: Floats, rate: Rate) -> Gradient:
    """The hazard's gradient at this slope, divided by the factor."""
    return [*((slope * factor, lanes) for factor, lanes in rate.log_factor), (1.0, rate.slope)]


class Linearised(NamedTuple):
    """A quantity on a scale where it is about normal, and the monotone way back."""

    centre: Floats
    gradient: Gradient  # an estimated alpha counts as one more coefficient
    back: Callable[[Floats], Floats]
    is_uncertain: Any = True  # False at points where the value is known
    rate: Rate | None = None  # for a hazard, whose centre is eta's slope


class Quantity(Protocol):
    """Values for rows by points."""

    def values(self, parameters: Parameters) -> Floats:
        """The values, with a leading axis if the parameters are draws."""

    def linearised(self, estimate: Estimate) -> Linearised:
        """What the delta method needs."""


def saturated(values: Floats) -> Floats:
    """The values, with infinity in place of its stand-ins."""
    is_endless = np.abs(values) > _ENDLESS
    return np.where(is_endless, np.copysign(np.inf, values), values) if is_endless.any() else values


def alpha_shift(link: Link, predictor: Floats) -> Floats:
    """The change in the predictor that moves F as a unit of alpha does."""
    odds = np.exp(np.minimum(predictor, _LARGEST_EXPONENT))
    y = link.code * odds
    small, large = np.minimum(y, 1e-4), np.maximum(y, 1e-4)
    series = 1 / 2 - small / 6 + small**2 / 12
    return -odds * np.where(y < 1e-4, series, ((1 + 1 / large) * np.log1p(large) - 1) / large)


def cdf_gradient(estimate: Estimate, course: Course, predictor: Floats) -> list[Lanes]:
    """How the coefficients and an estimated alpha move F, in units of the predictor."""
    parameters = fitted(estimate)
    lanes = course.gradient(parameters)
    if estimate.free_alpha is None:
        return lanes
    shift = alpha_shift(estimate.link, predictor) + course.in_alpha(course.value, parameters)
    return [*lanes, fixed_lanes(estimate.basis.size, [shift])]


@dataclass(frozen=True, eq=False, slots=True)
class Effect:
    """A smooth's curve or surface."""

    lanes: Sequence[Lanes]

    def values(self, parameters: Parameters) -> Floats:
        """See `Quantity.values`."""
        return combine(self.lanes, parameters.coefficients)

    def linearised(self, estimate: Estimate) -> Linearised:
        """See `Quantity.linearised`."""
        centre = combine(self.lanes, estimate.coefficients)
        return Linearised(centre, [(1.0, self.lanes)], np.asarray)


@dataclass(frozen=True, eq=False, slots=True)
class Prediction:
    """One of `KINDS`, for rows of one stratum."""

    kind: str
    course: Course

    def values(self, parameters: Parameters) -> Floats:
        """See `Quantity.values`."""
        predictor = self.course.value(parameters)
        if self.kind != "hazard":
            return parameters.apply(self._from_predictor, predictor)
        factor = parameters.apply(lambda link, x: link.log_hazard(x), predictor)
        factor = factor + self.course.lift(parameters)
        return self._from_log_hazard(self._log_hazard(factor, self.course.slope(parameters)))

    def linearised(self, estimate: Estimate) -> Linearised:
        """See `Quantity.linearised`."""
        course, parameters = self.course, fitted(estimate)
        predictor = course.value(parameters)
        if self.kind == "hazard":
            return self._linearised_hazard(estimate, predictor)
        is_link = self.kind == "link"
        lanes = (
            course.gradient(parameters) if is_link else cdf_gradient(estimate, course, predictor)
        )
        back = partial(self._from_predictor, estimate.link)
        return Linearised(predictor, [(1.0, lanes)], back, ~course.baseline.at_origin)

    def cdf_gradient(self, estimate: Estimate) -> Gradient:
        """The derivatives of F itself."""
        predictor = self.course.value(fitted(estimate))
        density = estimate.link.density(predictor) * ~self.course.baseline.at_origin
        return [(density, cdf_gradient(estimate, self.course, predictor))]

    def _from_predictor(self, link: Link, predictor: Floats) -> Floats:
        predictor = saturated(predictor)
        if (at_origin := self.course.baseline.at_origin).any():
            predictor = np.where(at_origin, -np.inf, predictor)
        if self.kind == "link":
            return predictor
        if self.kind == "cdf":
            return link.cdf(predictor)
        cumulative = link.cumulative_hazard(predictor)
        return np.exp(-cumulative) if self.kind == "survival" else cumulative

    def _log_hazard(self, factor: Floats, slope: Floats) -> Floats:
        baseline = self.course.baseline
        with np.errstate(divide="ignore"):
            return factor + (np.log(slope) - baseline.x * baseline.term.log_time)

    def _from_log_hazard(self, logs: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.course.baseline.at_origin, 0.0, np.exp(logs))

    def _linearised_hazard(self, estimate: Estimate, predictor: Floats) -> Linearised:
        link, course, parameters = estimate.link, self.course, fitted(estimate)
        factor = link.log_hazard(predictor)
        # Far out, probit's bend is a difference of huge numbers; it is 1 / predictor there.
        bend = link.bend(np.minimum(predictor, 1e4))
        gradient, of_slope = (
            [(bend, course.gradient(parameters))],
            course.slope_gradient(parameters),
        )
        if lifted := course.lift_gradient(parameters):
            gradient.append((np.ones(1), lifted))
        if estimate.free_alpha is not None:
            direct = -np.exp(np.minimum(factor, _LARGEST_EXPONENT))
            direct = direct + bend * course.in_alpha(course.value, parameters)
            gradient.append((direct, [fixed_lanes(estimate.basis.size, [1.0])]))
            steeper = course.in_alpha(course.slope, parameters)
            of_slope = [*of_slope, fixed_lanes(estimate.basis.size, [steeper])]
        factor = factor + course.lift(parameters)

        def back(slope: Floats) -> Floats:
            return self._from_log_hazard(self._log_hazard(factor, np.maximum(slope, 0)))

        slope = np.broadcast_to(course.slope(parameters), factor.shape)
        rate, is_uncertain = Rate(of_slope, gradient), ~course.baseline.at_origin
        return Linearised(slope, rate_gradient(slope, rate), back, is_uncertain, rate)
