"""Limits for a hazard, which is eta's slope times a positive factor."""

from __future__ import annotations

from typing import Any

import numpy as np

from cspl._types import Floats

_ROUNDING = 0.5  # standard errors of the slope, over which the corner at 0 is rounded off
_TINY = 1e-100


def rate_limits(
    slope: Floats, share: Floats, error: Floats, shift: Any, reach: Floats
) -> tuple[Floats, Floats]:
    """The delta method's `shift` -+ `reach` on a power scale, in units of the slope.

    The factor is normal on the log scale. The slope behaves like a count, which is normal on the
    root scale once an offset keeps it from 0. So the power runs from 0 to 1/2 with the slope's
    `share` of the variance. The lower limit is negative where the slope may be 0.
    """
    doubt = np.sqrt(share) * error
    base, power = np.maximum(np.hypot(slope, doubt), _TINY), np.maximum(share / 2, 1e-8)
    # The upper limit starts from a slope of at least 0, or a flat eta would get a band of 0 to 0.
    room, rounding = shift + slope / np.maximum(share, _TINY), _ROUNDING * doubt
    lift = rounding**2 / np.maximum(2 * (np.hypot(room, rounding) + np.abs(room)), _TINY)
    with np.errstate(divide="ignore", over="ignore"):
        low, high = (
            slope + base * np.expm1(np.log1p(np.maximum(power * move / base, -1)) / power)
            for move in (shift - reach, shift + np.maximum(-room, 0) + lift + reach)
        )
    return low, high
