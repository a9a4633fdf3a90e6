"""Turnbull's steps, with the boxes in which the data leave the curve free."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cspl._npmle.turnbull import Turnbull
from cspl._plots import canvas
from cspl._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_steps(
    ax: Axes,
    fit: Turnbull,
    of_hazard: Callable[[Floats], Floats],
    given: float,
    label: str | None,
    color: Any,
) -> None:
    """Draw one curve, as a function of its cumulative hazard since `given`."""
    shown = fit.places() > given
    if not shown.any():
        return
    left, middle, right = fit.left[shown], fit.places()[shown], fit.right[shown]
    after = np.cumsum(fit.hazard[shown])
    before = np.r_[0, after[:-1]]
    start = given if given > -np.inf else min(0, np.where(np.isinf(left), middle, left)[0])
    left = np.maximum(left, start)
    x = np.c_[left, left, middle, middle, right, right]
    drawn = np.r_[True, np.isfinite(x).ravel()]
    band = {
        name: of_hazard(np.r_[0, np.column_stack([before] * k + [after] * (6 - k)).ravel()][drawn])
        for name, k in (("estimate", 3), ("lower", 5), ("upper", 1))
    }
    canvas.curve(ax, np.r_[start, x.ravel()][drawn], pd.DataFrame(band), label, color)
