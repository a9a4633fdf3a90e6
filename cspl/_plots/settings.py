"""The covariate values at which predicted curves are drawn."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

from cspl._data.columns import listed
from cspl._errors import DataError
from cspl._formula import as_frame
from cspl._plots.subjects import Subjects

Setting = dict[str, Any]
_MOST_CURVES = 1000


def settings_of(encoder: Any, at: Any, subjects: Subjects | None) -> list[Setting]:
    """One setting for each row of `at` and each stratum or `by` level that it leaves open.

    Covariates that `at` leaves out take the data's typical values.
    """
    formula = encoder.formula
    settings = _rows_of(at, formula.covariate_columns)
    settings = _spread(settings, formula.strata, encoder.strata)
    for by in filter(None, (smooth.by for smooth in formula.smooths)):
        settings = _spread(settings, [by], [(level,) for level in encoder.levels[by.name]])
    lacking = [name for name in formula.covariate_columns if any(name not in s for s in settings)]
    if lacking and subjects is None:
        raise DataError(
            f"The curve needs values for {', '.join(map(repr, lacking))}. Give them in at=, or "
            "give data= to use its typical values."
        )
    typical = {name: subjects.typical(name) for name in lacking} if subjects else {}
    return [{n: (typical | s)[n] for n in formula.covariate_columns} for s in settings]


def _spread(settings: list[Setting], variables: Any, cells: Any) -> list[Setting]:
    """Repeat each setting for the combinations of levels that agree with it."""
    columns = {k: v.expr.text for k, v in enumerate(variables) if v.expr.op == "column"}
    choices = dict.fromkeys(tuple((name, cell[k]) for k, name in columns.items()) for cell in cells)
    spread = []
    for setting in settings:
        agreeing = [c for c in choices if all(setting.get(n, v) in (v, str(v)) for n, v in c)]
        spread += [dict(choice) | setting for choice in agreeing] or [setting]
    return spread


def _rows_of(at: Any, covariates: tuple[str, ...]) -> list[Setting]:
    if at is None:
        return [{}]
    given = list(
        at if isinstance(at, Mapping) else getattr(at, "column_names", getattr(at, "columns", ()))
    )
    unknown = [name for name in given if name not in covariates]
    if unknown and isinstance(at, Mapping):  # a table may well carry other columns
        raise DataError(
            f"at= names {listed(unknown)}, but the model's covariates are "
            f"{listed(covariates) or 'none'}."
        )
    names = [name for name in covariates if name in given]
    frame = as_frame(at, names)
    if not 0 < len(frame) <= _MOST_CURVES:
        raise DataError(
            f"at= gives a curve for each row, so it needs 1 to {_MOST_CURVES:,}; "
            f"got {len(frame):,}."
        )
    columns = [frame.column(name).tolist() for name in names]
    for name, column in zip(names, columns, strict=True):
        if any(value is None or value != value for value in column):
            raise DataError(f"at= has a missing value in '{name}'.")
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)] or [{}]


def describe(settings: list[Setting]) -> tuple[str, list[str], str]:
    """The names of the covariates that vary, their values on each curve, and the fixed ones."""
    first = settings[0]
    varying = [name for name in first if any(s[name] != first[name] for s in settings)]
    fixed = itertools.filterfalse(varying.__contains__, first)
    return (
        ", ".join(varying),
        [", ".join(_shown(setting[name]) for name in varying) for setting in settings],
        ", ".join(f"{name} = {_shown(first[name])}" for name in fixed),
    )


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
