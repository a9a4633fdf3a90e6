"""Read and check what a user asks predictions for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cspl._data.columns import as_floats, listed
from cspl._data.rows import Covariates
from cspl._errors import DataError, ExtrapolationWarning, refuse_rows, warn
from cspl._formula import Encoder, Frame
from cspl._formula.evaluation import Evaluation, quiet_arithmetic
from cspl._formula.expressions import Expr
from cspl._limits import PREDICTION_BYTES, require_memory
from cspl._terms.basis import Basis
from cspl._terms.curves import CurveTerm
from cspl._terms.period import periods
from cspl._types import Codes, Floats

GRID_POINTS = 100
_FIELDWORK = 0.02  # of the fitted years: a survey's dates differ, and so do its first births


def checked_points(values: Any, name: str) -> Floats:
    """A number or a list of numbers, as a new vector."""
    points = np.array(as_floats([values] if np.ndim(values) == 0 else values, name))
    if not points.size:
        raise DataError(f"'{name}' is empty.")
    refuse_rows(np.isnan(points), f"'{name}' has missing values")
    return points


def checked_given(given: Any) -> str | Floats | None:
    """A column's name, or one time, or one for each row."""
    if given is None or isinstance(given, str):
        return given
    return checked_points(given, "given") if np.ndim(given) == 0 else as_floats(given, "given")


def checked_horizons(horizon: Any, given: str | Floats | None, basis: Basis) -> Floats:
    """The ends of restricted means, each after their start."""
    if horizon is None:
        raise ValueError("Give the horizon: the time up to which the mean is restricted.")
    points = checked_points(horizon, "horizon")
    refuse_rows(np.isinf(points), "'horizon' is infinite")
    baseline = basis.baseline
    if given is None and not baseline.log_time and min(s.support[0] for s in baseline.splines) < 0:
        raise DataError("The model has negative times, so say with given= where the mean starts.")
    start = 0.0 if baseline.log_time or given is None else -np.inf
    if isinstance(given, np.ndarray) and given.size == 1:
        start = max(start, given[0])
    if (points <= start).any():
        raise DataError(f"'horizon' must lie after {start:g}; got {points.min():g}.")
    return points


def given_times(frame: Frame, given: str | Floats | None) -> Floats | None:
    """The time by which all rows, or each, had no event. NaN is missing."""
    if given is None:
        return None
    times = evaluated(frame, Expr("column", given)) if isinstance(given, str) else given
    assert times is not None
    if times.size not in (1, len(frame)):
        raise DataError(
            f"'given' has {times.size:,} times for {len(frame):,} rows. Give one, or one a row."
        )
    refuse_rows(np.isinf(times), "'given' is infinite")
    return times


def require_room(n_rows: int, n_points: int) -> None:
    """Raise if a table with a line for each row and point cannot be held."""
    advice = "Predict for fewer rows at once, from a Dask frame, or with 'cspl predict' to a .csv."
    require_memory(n_rows * n_points, PREDICTION_BYTES, "predictions", advice)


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
        self._described: dict[str, str] = {}
        self._unguarded: dict[str, None] = {}

    def note(
        self,
        term: CurveTerm,
        x: Floats,
        levels: Codes | None = None,
        only: Sequence[int] | None = None,
    ) -> None:
        """Check points, each on its level's curve, or all on every curve or on `only` some."""
        for level in term.beyond(x, levels):
            if only is None or level in only:
                name, (low, high) = term.curve_names[level], term.fitted_range(level)
                variable = "" if term.variable else f"{self._time_name} "
                self._described[name] = f"{name} (fitted on {variable}{low:g} to {high:g})"

    def note_surface(self, term: CurveTerm, x: Floats, y: Floats) -> None:
        """Check points on a surface, whose data may leave gaps within its ranges."""
        if term.footprint is not None and not term.footprint.is_near(x, y).all():
            self._unguarded[f"Some points lie away from the data of {term.label}."] = None

    def note_covariates(self, covariates: Covariates) -> None:
        """Check the variable of each term that has curves in one."""
        for term, columns in zip(self._basis.terms[1:], covariates.columns[1:], strict=True):
            if len(term.smooth_in) > 1:
                self.note_surface(term, *columns)  # type: ignore[arg-type]
            elif term.curve_names and term.part != "timed":
                self.note(term, *columns)  # type: ignore[arg-type]
        for timed in (terms := self._basis.terms).timed:
            if message := timed.unguarded(covariates.columns[terms.index(timed)]):
                self._unguarded[message] = None

    def note_births(self, covariates: Covariates, ages: Floats, rows: Any) -> None:
        """Check that lives began in the fitted years, given some rows of a matrix of ages."""
        for term in periods(self._basis.terms):
            dates, (low, high) = (
                covariates.columns[self._basis.terms.index(term)][0],
                term.fitted_range(0),
            )
            births = dates - ages[rows].max(axis=1)
            self.note(term, births[births < low - _FIELDWORK * (high - low)])

    def warn(self) -> None:
        """Give the warning, if there is cause."""
        if found := [self._described[n] for n in self._basis.names if n in self._described]:
            more = f" and {len(found) - 5:,} more" if len(found) > 5 else ""
            message = f"Continued as a straight line beyond the data: {', '.join(found[:5])}{more}."
            warn(message, ExtrapolationWarning)
        if self._unguarded:
            warn(" ".join(self._unguarded), ExtrapolationWarning)
