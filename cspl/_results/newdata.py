"""Read and check what a user asks predictions for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cspl._data.columns import as_floats, listed
from cspl._data.rows import Covariates
from cspl._design.basis import Basis
from cspl._errors import DataError, ExtrapolationWarning, refuse_rows, warn
from cspl._formula import Encoder, Frame
from cspl._formula.evaluation import Evaluation, quiet_arithmetic
from cspl._formula.expressions import Expr
from cspl._model.baseline import scaled_times, time_range
from cspl._types import Codes, Floats

GRID_POINTS = 100


def checked_points(values: Any, name: str) -> Floats:
    """A number or a list of numbers, as a new vector."""
    points = np.array(as_floats([values] if np.ndim(values) == 0 else values, name))
    if not points.size:
        raise DataError(f"'{name}' is empty.")
    refuse_rows(np.isnan(points), f"'{name}' has missing values")
    return points


def grid(low: float, high: float, size: int = GRID_POINTS) -> Floats:
    """Equally spaced points over a range, or its one point."""
    return np.linspace(low, high, size if low < high else 1)


def response_argument(encoder: Encoder, name: str) -> Expr | None:
    """The formula's `time` or `trials`, if it has one."""
    return dict(encoder.formula.arguments).get(name)


def evaluated(frame: Frame, expr: Expr | None) -> Floats | None:
    """An expression's numbers, if the frame has its columns."""
    if expr is None or not all(name in frame for name in expr.columns()):
        return None
    with quiet_arithmetic():
        return np.broadcast_to(Evaluation(frame).numbers(expr), len(frame))


def checked_choice(encoder: Encoder, choice: Any, name: str) -> Mapping[str, Any]:
    """Values for some of the model's columns."""
    if not isinstance(choice, Mapping):
        raise TypeError(f"{name} must map columns to values; got {type(choice).__name__}.")
    columns = encoder.formula.covariate_columns
    for column in choice:
        if column not in columns:
            raise DataError(
                f"{name} sets {column!r}, but the model's covariates are: "
                f"{listed(columns) or 'none'}."
            )
    return choice


def with_choice(frame: Frame, choice: Mapping[str, Any]) -> Frame:
    """The frame with the chosen columns replaced."""
    for column, value in choice.items():
        frame = frame.with_column(column, value)
    return frame


class Excursions:
    """Collects the curves that were continued beyond their data, for a single warning."""

    def __init__(self, basis: Basis, time_name: str) -> None:
        self._basis, self._time_name = basis, time_name
        self._curves: set[int] = set()

    def note(self, curves: Sequence[int], x: Floats, levels: Codes | None = None) -> None:
        """Check points on the splines' scale, each on its level's curve or all on every curve."""
        low, high = np.array([self._basis.splines[curve].support for curve in curves]).T
        slack = 1e-12 * (high - low) + 1e-14 * np.maximum(np.abs(low), np.abs(high))
        low, high = low - slack, high + slack
        if levels is not None:
            outside = np.unique(levels[(x < low[levels]) | (x > high[levels])])
        else:
            outside = np.flatnonzero(
                (x.min(initial=np.inf) < low) | (x.max(initial=-np.inf) > high)
            )
        self._curves.update(curves[position] for position in outside.tolist())

    def note_times(self, strata: Sequence[int], times: Floats, levels: Codes | None = None) -> None:
        """Check times in the user's units. On the log scale, F(0) = 0 is known."""
        if self._basis.log_time and not (is_after := times > 0).all():
            times, levels = times[is_after], None if levels is None else levels[is_after]
        if len(strata):
            self.note(strata, scaled_times(self._basis, times), levels)

    def note_smooths(self, covariates: Covariates) -> None:
        """Check each smooth's variable."""
        curves_of = self._basis.curves_of[1:]
        for curves, x, by in zip(curves_of, covariates.smooth, covariates.by, strict=True):
            self.note(curves, x, by)

    def warn(self) -> None:
        """Give the warning, if there is cause."""
        if not self._curves:
            return
        basis, described = self._basis, []
        for curve in sorted(self._curves)[:5]:
            if curve < basis.n_strata:
                variable, (low, high) = f"{self._time_name} ", time_range(basis, curve)
            else:
                variable, (low, high) = "", basis.splines[curve].support
            described.append(f"{basis.names[curve]} (fitted on {variable}{low:g} to {high:g})")
        more = f" and {len(self._curves) - 5:,} more" if len(self._curves) > 5 else ""
        message = f"Continued as a straight line beyond the data: {', '.join(described)}{more}."
        warn(message, ExtrapolationWarning)
