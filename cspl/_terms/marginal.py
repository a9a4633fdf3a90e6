"""F averaged over a normal random intercept: m(x) = g{E g^-1(x + SD u)}, with u standard normal."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cspl._links import Link
from cspl._terms.course import Course, Parameters
from cspl._terms.lanes import Lanes, fixed_lanes, scaled_lanes
from cspl._types import Floats


def sd_of(raw: Any) -> Floats:
    """The SD that a `RandomIntercept`'s coefficient stands for."""
    return np.sqrt(np.maximum(raw, 0) * (raw + 2))


class Marginal(Course):
    """The course of somebody from a cluster drawn at random."""

    def __init__(self, inner: Course, column: int, error: float) -> None:
        self.inner, self.baseline, self._column, self._error = inner, inner.baseline, column, error

    def at(self, scaled: Floats) -> Course:
        """See `Course.at`."""
        return Marginal(self.inner.at(scaled), self._column, self._error)

    def _averaged(self, parameters: Parameters, order: int) -> Floats:
        x, raw = self.inner.value(parameters), parameters.coefficients[..., self._column]
        if raw.ndim == 0:
            return averaged(parameters.links[0], float(sd_of(raw)), x, order)
        links = list(parameters.links) * (raw.size // len(parameters.links))
        draws = zip(links, sd_of(raw).tolist(), x, strict=True)
        return np.stack([averaged(*own, order) for own in draws])

    def value(self, parameters: Parameters) -> Floats:
        """See `Course.value`."""
        return self._averaged(parameters, 0)

    def slope(self, parameters: Parameters) -> Floats:
        """See `Course.slope`."""
        return self._averaged(parameters, 1) * self.inner.slope(parameters)

    def gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.gradient`.

        In the SD it is a secant over two standard errors. Near an SD of 0 the tangent is so steep
        in the upper tail that a band would fall to 0 where F is close to 1.
        """
        x, raw = self.inner.value(parameters), parameters.coefficients[self._column]
        reach = max(2 * self._error, 1e-4)
        low, high = max(raw - reach, 0), raw + reach
        ends = [averaged(parameters.links[0], float(sd_of(own)), x, 0) for own in (low, high)]
        inner = scaled_lanes(self.inner.gradient(parameters), self._averaged(parameters, 1))
        with np.errstate(invalid="ignore"):
            secant = np.where(np.abs(x) < 1e6, (ends[1] - ends[0]) / (high - low), 0.0)
        return [*inner, fixed_lanes(self._column, [secant])]

    def require_event_time(self, asked: str) -> None:
        """See `Course.require_event_time`."""
        self.inner.require_event_time(asked)


def averaged(link: Link, sd: float, x: Floats, order: int) -> Floats:
    """m(x), or its derivative, by cubic interpolation. It is straight beyond the table."""
    if sd == 0:
        return np.ones(x.shape) if order else x
    reach, step, values, slopes = _table(link, sd)
    inside = np.clip(x, -reach, reach)
    place = (inside + reach) / step
    span = np.minimum(np.nan_to_num(place).astype(np.intp), values.size - 2)
    t, first, last = place - span, slopes[span], slopes[span + 1]
    mean = (values[span + 1] - values[span]) / step
    square, cube = 3 * mean - 2 * first - last, first + last - 2 * mean
    slope = first + t * (2 * square + 3 * t * cube)
    if order:
        return slope
    return values[span] + step * t * (first + t * (square + t * cube)) + slope * (x - inside)


@functools.lru_cache(maxsize=2048)  # a bootstrap asks for each draw's many times
def _table(link: Link, sd: float) -> tuple[float, float, Floats, Floats]:
    """The ends and the spacing of some x, and m and its derivative there.

    The trapezium rule suits this integrand, which is a step when the SD is large. It is good to
    about 1e-9 wherever F and 1 - F exceed 1e-12.
    """
    reach, spacing = 12 + 8 * sd, 0.4 / max(sd, 0.8)
    x, step = np.linspace(-reach, reach, 2 * int(10 * reach / max(sd, 1)) + 1, retstep=True)
    u = spacing * np.arange(-int(10 / spacing), int(10 / spacing) + 1)
    shifted, prior = x[:, None] + sd * u, -u * u / 2 - np.log(np.exp(-u * u / 2).sum())
    cumulative = link.cumulative_hazard(shifted)
    logs = prior - cumulative
    top = logs.max(axis=1)
    survivors = np.exp(logs - top[:, None])
    total, cdf = survivors.sum(axis=1), -np.expm1(-cumulative) @ np.exp(prior)
    mean = np.where(cdf < 0.5, -np.log1p(-np.minimum(cdf, 0.5)), -top - np.log(total))
    values = link.of_cumulative_hazard(mean)
    rates = np.exp(np.minimum(link.log_hazard(shifted) - link.log_hazard(values)[:, None], 600))
    return reach, float(step), values, (survivors * rates).sum(axis=1) / total
