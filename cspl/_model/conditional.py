"""Predictions for those who had no event by a time t0.

Their cumulative hazard is D = H(t) - H(t0) from t0 on, and 0 before. With p the predictor and h
the derivative of H in it,

    dD = {h(t) - h(t0)} dp(t) + h(t0) {dp(t) - dp(t0)}.

The first part scales D. The second is the rise of the predictor, which may well be 0. So D has the
parts of a hazard, and gets its kind of band.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from cspl._links import Link
from cspl._model.estimate import Estimate
from cspl._model.quantities import (
    Gradient,
    Linearised,
    Prediction,
    Rate,
    cdf_gradient,
    fitted,
    rate_gradient,
    saturated,
)
from cspl._terms.course import Course, Parameters
from cspl._terms.lanes import scaled_lanes
from cspl._types import Floats, Mask

_LARGEST_EXPONENT = 100.0
_NEGLIGIBLE = 1e-9  # a relative rise of H, below which D is rounding error


@dataclass(frozen=True, eq=False, slots=True)
class Conditional:
    """One of `KINDS`, for rows of one stratum. `start` is their course at t0."""

    kind: str
    course: Course
    start: Course

    def values(self, parameters: Parameters) -> Floats:
        """See `Quantity.values`."""
        if self.kind == "hazard":
            return np.where(
                self._has_begun, Prediction("hazard", self.course).values(parameters), 0
            )
        return parameters.apply(self._from_gain, self._gain(parameters))

    def linearised(self, estimate: Estimate) -> Linearised:
        """See `Quantity.linearised`."""
        if self.kind == "hazard":
            own, has_begun = Prediction("hazard", self.course).linearised(estimate), self._has_begun
            return own._replace(
                back=lambda slope: np.where(has_begun, own.back(slope), 0),
                is_uncertain=own.is_uncertain & has_begun,
            )
        link, parameters, is_later = estimate.link, fitted(estimate), self._is_later
        gain = np.minimum(self._gain(parameters), np.exp(_LARGEST_EXPONENT))
        now, then = (own.value(parameters) for own in (self.course, self.start))
        rate_now, rate_then = (
            np.exp(np.minimum(link.log_hazard(own), _LARGEST_EXPONENT)) * is_later
            for own in (now, then)
        )
        rate_then = rate_then * ~self.start.baseline.at_origin
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = np.where(gain > _NEGLIGIBLE * rate_now, (rate_now - rate_then) / gain, 0)
        later = cdf_gradient(estimate, self.course, now)
        earlier = cdf_gradient(estimate, self.start, then)
        rise = [*scaled_lanes(later, rate_then), *scaled_lanes(earlier, -rate_then)]
        rate = Rate(rise, [(growth, later)])

        def back(gain: Floats) -> Floats:
            return self._from_gain(link, np.maximum(gain, 0) * is_later)

        return Linearised(gain, rate_gradient(gain, rate), back, is_later, rate)

    def cdf_gradient(self, estimate: Estimate) -> Gradient:
        """See `Prediction.cdf_gradient`."""
        link, parameters = estimate.link, fitted(estimate)
        gain, gradient = self._gain(parameters), []
        for sign, course in ((1, self.course), (-1, self.start)):
            predictor = course.value(parameters)
            factor = np.exp(np.minimum(link.log_hazard(predictor), _LARGEST_EXPONENT) - gain)
            factor = sign * factor * (self._is_later & ~course.baseline.at_origin)
            gradient.append((factor, cdf_gradient(estimate, course, predictor)))
        return gradient

    @property
    def _has_begun(self) -> Mask:
        return self.course.baseline.x >= self.start.baseline.x

    @property
    def _is_later(self) -> Mask:
        return self.course.baseline.x > self.start.baseline.x

    def _gain(self, parameters: Parameters) -> Floats:
        """D."""
        now, then = map(partial(Prediction, "cumulative_hazard"), (self.course, self.start))
        with np.errstate(invalid="ignore"):
            gain = np.maximum(now.values(parameters) - then.values(parameters), 0)
        return np.where(self._is_later, gain, 0)

    def _from_gain(self, link: Link, gain: Floats) -> Floats:
        if self.kind == "cumulative_hazard":
            return saturated(gain)
        if self.kind == "survival":
            return np.exp(-gain)
        return link.of(-np.expm1(-gain)) if self.kind == "link" else -np.expm1(-gain)
