"""What the curves in time share: their splines are in time, or in its logarithm."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cspl._data.fields import Fields
from cspl._terms.curves import CurveTerm, Spline
from cspl._types import Codes, Floats

_LOG_RANGE = 745.0  # of doubles


class TimeCurve(CurveTerm):
    """Eta, or an effect that changes with time."""

    log_time = False

    def scaled(self, times: Floats) -> Floats:
        """Times on the splines' scale, where the log of a time <= 0 is -inf."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(times, 0)) if self.log_time else times

    def unscaled(self, x: Floats) -> Floats:
        """See `CurveTerm.unscaled`."""
        return np.exp(x) if self.log_time else x

    def fitted_range(self, level: int) -> tuple[float, float]:
        """See `CurveTerm.fitted_range`."""
        low, high = self.splines[level].support
        return (_tidy(np.exp(low)), _tidy(np.exp(high))) if self.log_time else (low, high)

    def beyond(self, x: Floats, levels: Codes | None) -> Iterator[int]:
        """See `CurveTerm.beyond`, for times. On the log scale, F(0) = 0 is known."""
        if self.log_time and not (is_after := x > 0).all():
            x, levels = x[is_after], None if levels is None else levels[is_after]
        return super().beyond(self.scaled(x), levels)

    def restored_spline(self, curve: Fields, model: Fields) -> Spline:
        """See `CurveTerm.restored_spline`."""
        spline = super().restored_spline(curve, model)
        if model.flag("log_time"):
            curve.require(max(map(abs, spline.support)) <= _LOG_RANGE, "breaks", "logs of times")
        return spline


def _tidy(time: float) -> float:
    """Undo the rounding of exp(log(time)) for a time of few digits, so that 80 is 80 again."""
    short = float(f"{time:.12g}")
    return short if abs(short - time) <= 4e-15 * time else float(time)
