"""Interpret a formula on a frame, and choose its rows. NaN marks a missing value throughout."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from cspl._data.columns import as_status, as_weights, product, refuse_dates
from cspl._data.dates import days_in_text
from cspl._data.rows import Response, RowCounts, select_rows, union
from cspl._errors import DataError, refuse_rows
from cspl._formula.column import Column, Level
from cspl._formula.expressions import ARITHMETIC, COMPARISONS, EQUALITY, LOGIC, Expr
from cspl._formula.formula import Formula, Variable
from cspl._formula.frame import Frame
from cspl._formula.midpoints import midpoints
from cspl._formula.moments import Recurrence
from cspl._types import Codes, Floats, Mask

_UNDEFINED = "Look for the log or root of a negative number, or 0/0."
# What may be done with dates: given which operands are dates, whether the result is one.
_WITH_DATES: dict[tuple[Any, ...], bool] = {
    ("Sub", True, True): False,
    ("Sub", True, False): True,
    ("Add", True, False): True,
    ("Add", False, True): True,
    ("minimum", True, True): True,
    ("maximum", True, True): True,
    ("center", True): False,
    ("scale", True): False,
    **{(op, True, True): False for op in COMPARISONS},
}


def quiet_arithmetic() -> np.errstate:
    """Silence NumPy around an `Evaluation`, which checks its results and names the rows."""
    return np.errstate(all="ignore")


class Evaluation:
    """The values of expressions on a frame, each computed once.

    They are computed for every row, so that errors give the rows' own positions, but only the kept
    rows have to be sound.
    """

    def __init__(self, frame: Frame, repeats: Floats | None = None) -> None:
        self.frame = frame
        self.repeats = repeats  # how many of the data's rows each stands for, if they were merged
        self.kept: Mask | None = None  # None keeps all
        self.states: Mapping[str, Recurrence] = {}  # these two are the encoder's
        self.levels: Mapping[str, tuple[Level, ...]] = {}
        self._missing: dict[str, Mask | None] = {}
        self._finite: set[str] = set()
        self._numbers: dict[Expr, Any] = {}
        self._dates: set[Expr] = set()  # those of `_numbers` that are days since 1970
        self._factors: dict[Expr, Column] = {}
        self._codes: dict[str, Codes] = {}

    def missing(self, name: str) -> Mask | None:
        """The rows in which a column lacks a value, or None if there are none."""
        if name not in self._missing:
            column, mask = self.frame[name], None
            values = column.values
            if column.levels is not None:
                mask = column.missing() if values.min(initial=0) < 0 else None
            elif values.dtype.kind != "f" or math.isfinite(np.add.reduce(values)):
                self._finite.add(name)
            elif (gaps := column.missing()).any():
                mask = gaps
            self._missing[name] = mask
        return self._missing[name]

    def fill_gaps(self, names: Iterable[str], response: Response) -> dict[str, int]:
        """Take missing values from a subject's other rows, if the response can; and count them."""
        filled = {}
        for name in names:
            if (gaps := self.missing(name)) is None or (rows := response.sources(gaps)) is None:
                continue
            held = {**self.frame.held, name: self.frame[name].take(rows)}
            self.frame = replace(self.frame, held=held)
            del self._missing[name]
            if count := np.count_nonzero(gaps & ~gaps[rows] & ~response.missing()):
                filled[name] = int(count)
        return filled

    def numbers(self, expr: Expr) -> Any:
        """A float column, or a float if the expression reads no column."""
        values = self._numbers_or_dates(expr)
        if self._dates and expr in self._dates:
            refuse_dates(expr.text)
        return values

    def _numbers_or_dates(self, expr: Expr) -> Any:
        if expr not in self._numbers:
            self._numbers[expr] = self._compute(expr)
        return self._numbers[expr]

    def finite(self, expr: Expr, allows_dates: bool = False) -> Floats:
        """A float column that is finite in the kept rows."""
        values = self._numbers_or_dates(expr) if allows_dates else self.numbers(expr)
        if expr.op != "column" or expr.text not in self._finite:
            self.require_finite(values, expr.text)
        return values

    def require_finite(self, values: Floats, name: str) -> None:
        """Raise if a kept row is infinite or NaN."""
        if not math.isfinite(np.add.reduce(values)):
            faulty = ~np.isfinite(values) if self.kept is None else self.kept & ~np.isfinite(values)
            refuse_rows(faulty & np.isnan(values), f"'{name}' is undefined", _UNDEFINED)
            refuse_rows(faulty, f"'{name}' is infinite")

    def codes(self, variable: Variable) -> Codes:
        """Each kept row's position among the fit's levels of a factor."""
        name, expr = variable.name, variable.expr
        if name not in self._codes:
            self._codes[name] = self.factor(expr).recoded(self.levels[name], expr.text)
        return self._codes[name]

    def factor(self, expr: Expr) -> Column:
        """Codes and levels for the kept rows' values; other rows have the code -1."""
        if expr not in self._factors:
            kept = self.kept
            column = self.frame[expr.text] if expr.op == "column" else None
            if column is None or (
                column.levels is None and expr.text not in self._finite and not column.is_temporal
            ):
                values = self.finite(expr)
                column = column or Column(values, self._kind(expr))
            if column.levels is None and kept is not None:
                inside = column.take(kept).factorized()
                codes = np.full(kept.size, -1)
                codes[kept] = inside.values
                column = inside._replace(values=codes)
            elif kept is not None:
                column = column._replace(values=np.where(kept, column.values, -1))
            self._factors[expr] = column.factorized()
        return self._factors[expr]

    def _kind(self, expr: Expr) -> str:
        """The type that NumPy would give, which decides how levels are spelled."""
        if expr.op == "column":
            return "int" if self.frame[expr.text].kind in ("int", "bool") else "float"
        if expr.op == "number":
            return "int" if expr.text.isdigit() else "float"
        if expr.op in COMPARISONS or expr.op in LOGIC:
            return "bool"
        closed = ("Add", "Sub", "Mult", "FloorDiv", "Mod", "USub", "abs", "minimum", "maximum")
        whole = expr.op in closed and all(self._kind(arg) != "float" for arg in expr.args)
        return "int" if whole else "float"

    def _compute(self, expr: Expr) -> Any:
        if expr.op == "column":
            column = self.frame[expr.text]
            if (days := column.dates(expr.text)) is None:
                return column.floats(expr.text)
            self._dates.add(expr)
            return days
        if expr.op == "date":
            self._dates.add(expr)
        if expr.op in ("number", "date"):
            return expr.value
        if expr.op == "midpoint":
            return midpoints(self.frame[expr.args[0].text], expr)
        if expr.op in EQUALITY and (equal := self._equal_as_text(expr)) is not None:
            return equal if expr.op == "Eq" else 1 - equal
        operands = [self._numbers_or_dates(argument) for argument in expr.args]
        if self._dates:
            self._check_dates(expr, operands)
        if expr.op in COMPARISONS and any(map(self._is_single, expr.args)):
            # 0.1 in single precision is neither equal to nor at most the constant 0.1.
            operands = [own if np.ndim(own) else np.float32(own) for own in operands]
        if expr.op in ("center", "scale"):
            total, centres, spreads = self.states[expr.text]
            centred = operands[0] - centres[0]
            if expr.op == "center":
                return centred
            return centred / (spreads[0] * math.sqrt(total / (total - 1)))
        if expr.op in ARITHMETIC and expr.op != "Pow":
            return ARITHMETIC[expr.op](*operands)
        if expr.op in LOGIC:
            for argument, values in zip(expr.args, operands, strict=True):
                refuse_rows(
                    (values != 0) & (values != 1) & ~np.isnan(values),
                    f"'{argument.text}' must be true or false to be used in '{expr.text}'",
                )
        # These operations would turn NaN into an ordinary value.
        operation = ARITHMETIC.get(expr.op) or COMPARISONS.get(expr.op) or LOGIC[expr.op]
        undefined = reduce(np.logical_or, map(np.isnan, operands))
        return np.where(undefined, np.nan, operation(*operands))[()]

    def _is_single(self, expr: Expr) -> bool:
        return expr.op == "column" and self.frame[expr.text].values.dtype == np.float32

    def _check_dates(self, expr: Expr, operands: list[Any]) -> None:
        """Raise unless the operation suits its dates, and note whether it gives dates."""
        are_dates = [argument in self._dates for argument in expr.args]
        if not any(are_dates) or any(np.isnan(own).all() for own in operands):
            return  # a column without values has no type
        gives_dates = _WITH_DATES.get((expr.op, *are_dates))
        if gives_dates is None:
            raise DataError(
                f"'{expr.text}' uses the dates '{expr.args[are_dates.index(True)].text}' as "
                "numbers. Subtract other dates first, which gives days; or compare with a date."
            )
        if gives_dates:
            self._dates.add(expr)

    def _equal_as_text(self, expr: Expr) -> Floats | None:
        """Where two sides are equal, or None if they are to be compared as numbers."""
        first, second = sorted(expr.args, key=lambda argument: argument.op != "column")
        if first.op != "column" or second.op not in ("column", "text"):
            return None
        column = self.frame[first.text]
        if second.op == "column":
            other = self.frame[second.text]
            if column.levels is None or other.levels is None:
                return None
            equal = column.decoded() == other.decoded()
            return np.where(column.missing() | other.missing(), np.nan, equal)
        if column.levels is not None:
            matches = [str(level) == second.value for level in column.levels]
            return np.array([*matches, np.nan])[column.values]
        if column.kind == "date" and not math.isnan(day := days_in_text(second.value)):
            return np.where(column.missing(), np.nan, column.values == day)
        if not column.missing().all():
            raise DataError(f"'{expr.text}' compares the numbers in '{first.text}' with text.")
        return np.full(len(self.frame), np.nan)

    def response(self, formula: Formula) -> Response:
        """The validated response for every row."""
        names = {key: expr.text for key, expr in formula.arguments}
        columns: dict[str, Any] = {}
        for key, expr in formula.arguments:
            if key == formula.response.group_argument:
                columns[key] = self.frame[expr.text]
                continue
            if key == "status" and expr.op == "column" and "trials" not in names:
                columns[key] = self._status(expr.text)
                continue
            values = self.numbers(expr)
            if not isinstance(values, np.ndarray):
                if math.isnan(values):
                    raise DataError(f"'{expr.text}' is undefined. {_UNDEFINED}")
                is_accuracy = key in ("sensitivity", "specificity")
                values = float(values) if is_accuracy else np.full(len(self.frame), values)
            elif expr.op != "column":
                undefined, gaps = np.isnan(values), union(map(self.missing, expr.columns()))
                undefined = undefined if gaps is None else undefined & ~gaps
                refuse_rows(undefined, f"'{expr.text}' is undefined", _UNDEFINED)
            columns[key] = values
        return formula.response.build(columns, names)

    def _status(self, name: str) -> np.ndarray:
        column = self.frame[name]
        if column.levels is None:
            return column.decoded()
        try:
            meanings = as_status(np.array([*column.levels, None], dtype=object), name)
        except DataError:  # the full column says which rows, if any, hold the unknown level
            return column.decoded()
        return meanings[column.values]


@dataclass(frozen=True, slots=True)
class Extras:
    """The names of the columns that a fit reads beside those of its formula."""

    weights: str | None = None
    sampling_weights: str | None = None
    labels: tuple[str, ...] = ()

    @property
    def tell_rows_apart(self) -> bool:
        """Whether the variance needs each row by itself, so that equal rows may not be merged."""
        return bool(self.labels) or self.sampling_weights is not None

    @property
    def columns(self) -> tuple[str, ...]:
        """All of the names."""
        names = (self.weights, self.sampling_weights, *self.labels)
        return tuple(dict.fromkeys(name for name in names if name is not None))


class Selection(NamedTuple):
    """The response and weights of every row, and which rows count."""

    response: Response
    weights: Floats | None
    sampling_weights: Floats | None
    kept: Mask | None  # None keeps all
    counts: RowCounts
    carried: Mapping[str, int] = {}  # from `Evaluation.fill_gaps`


def select(
    values: Evaluation,
    formula: Formula,
    extras: Extras,
    missing: str,
    response: Response | None = None,
) -> Selection:
    """Validate the weights and the formula's response, or take another, and keep the sound rows."""
    columns = formula.response_columns
    if response is None:
        response = values.response(formula)
        gaps = {name: gap for name in columns if (gap := values.missing(name)) is not None}
        # One missing bound of an interval is censoring, not a gap.
        gaps = {name: gap & response.missing() for name, gap in gaps.items()}
    else:
        gaps = {"response": response.missing()}
    carried = values.fill_gaps(formula.covariate_columns, response) if missing == "drop" else {}
    names = (extras.weights, extras.sampling_weights)
    weights = [None if n is None else as_weights(values.frame[n].floats(n), n) for n in names]
    others = {n: values.missing(n) for n in (*formula.covariate_columns, *names) if n is not None}
    label_gaps = {name: values.missing(name) for name in (*extras.labels, *formula.grouped_by)}
    lacking, repeats = {**gaps, **others}, values.repeats
    values.kept, counts = select_rows(response, weights, lacking, label_gaps, missing, repeats)
    frequencies = weights[0] if repeats is None else product(weights[0], repeats)
    return Selection(response, frequencies, weights[1], values.kept, counts, carried)
