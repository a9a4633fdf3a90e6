"""The covariate values at which predicted curves are drawn."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cspl._data.columns import listed
from cspl._errors import DataError
from cspl._formula import as_frame
from cspl._formula.formula import column_variable
from cspl._plots.subjects import Subjects

Setting = dict[str, Any]
MOST_CURVES = 1000
MOST_VALUES = 6  # of a number, for each to get a curve


def settings_of(encoder: Any, at: Any, by: tuple[str, Subjects | None] | None) -> list[Setting]:
    """One setting for each row of `at`, and each stratum or level that it leaves open."""
    formula = encoder.formula
    settings = _rows_of(at, formula.covariate_columns)
    if by is not None:
        settings = _spread(settings, [column_variable(by[0])], _values_of(encoder, *by))
    settings = _spread(settings, formula.strata, encoder.strata)
    for own in filter(None, (smooth.by for smooth in formula.smooths)):
        settings = _spread(settings, [own], [(level,) for level in encoder.levels[own.name]])
    return settings


def factor_levels(encoder: Any) -> dict[str, tuple[Any, ...]]:
    """The levels of each column that the model takes as a factor or as strata."""
    formula = encoder.formula
    factors = [(v, encoder.levels.get(v.name, ())) for v in formula.variables]
    factors += zip(formula.strata, zip(*encoder.strata, strict=True), strict=False)
    return {v.expr.text: tuple(dict.fromkeys(own)) for v, own in factors if own and not v.expr.args}


def _values_of(encoder: Any, name: str, subjects: Subjects | None) -> list[tuple[Any]]:
    """A factor's levels; or a number's few values, or else its quartiles."""
    if name not in encoder.formula.covariate_columns:
        raise DataError(f"Curves for set covariates cannot differ by '{name}': the model lacks it.")
    if levels := factor_levels(encoder).get(name):
        return [(level,) for level in levels]
    if subjects is None:
        raise DataError(f"by='{name}' needs data=, or give its values in at=.")
    values = subjects.frame.column(name)
    if (distinct := np.unique(values)).size > MOST_VALUES:
        distinct = np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="lower"))
    return [(value,) for value in distinct.tolist()]


def with_typical(encoder: Any, settings: list[Setting], subjects: Subjects | None) -> list[Setting]:
    """The settings with the data's typical values for the covariates that they leave out."""
    columns = encoder.formula.covariate_columns
    lacking = [name for name in columns if any(name not in s for s in settings)]
    if lacking and subjects is None:
        raise DataError(
            f"The curve needs values for {', '.join(map(repr, lacking))}. Give them in at=, or "
            "give data= to use its typical values."
        )
    typical = {name: subjects.typical(name) for name in lacking} if subjects else {}
    return [{name: (typical | s)[name] for name in columns} for s in settings]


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
    if not 0 < len(frame) <= MOST_CURVES:
        raise DataError(
            f"at= gives a curve for each row, so it needs 1 to {MOST_CURVES:,}; got {len(frame):,}."
        )
    columns = [frame.column(name).tolist() for name in names]
    for name, column in zip(names, columns, strict=True):
        if any(value is None or value != value for value in column):
            raise DataError(f"at= has a missing value in '{name}'.")
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)] or [{}]


def describe(settings: list[Setting], labels: Mapping[str, str]) -> tuple[str, list[str], str]:
    """The names of the covariates that vary, their values on each curve, and the fixed ones."""
    first = settings[0]
    varying = [name for name in first if any(s[name] != first[name] for s in settings)]
    fixed = itertools.filterfalse(varying.__contains__, first)
    return (
        ", ".join(labels.get(name, name) for name in varying),
        [", ".join(shown(setting[name]) for name in varying) for setting in settings],
        ", ".join(f"{labels.get(name, name)} = {shown(first[name])}" for name in fixed),
    )


def shown(value: Any) -> str:
    """A covariate's value, in a legend."""
    return f"{value:.{4 if abs(value) < 1 else 6}g}" if isinstance(value, float) else str(value)
