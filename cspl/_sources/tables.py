"""Bring into memory the columns that a fitted model needs from any table or file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cspl._errors import DataError
from cspl._formula import Encoder, Frame, as_frame
from cspl._formula.column import is_instance
from cspl._formula.frame import column_labels
from cspl._io import read_file
from cspl._io.options import ReadOptions, Request


def has_column(data: Any, name: str) -> bool:
    """Whether a table in memory, or a Dask frame, has a column."""
    return name in map(str, column_labels(data) or ())


def read_frame(
    encoder: Encoder, data: Any, needed: Sequence[str], optional: Iterable[str] = ()
) -> Frame:
    """The needed columns of a table or a file, with those of the optional that it has."""
    if data is None:
        if needed:
            raise DataError(f"Give data with the columns {', '.join(map(repr, needed))}.")
        return Frame({}, 1)
    if isinstance(data, str | os.PathLike):
        data = _read_file(encoder, data, needed, [name for name in optional if name not in needed])
    data = _by_column(data)
    return as_frame(data, [*needed, *(name for name in optional if has_column(data, name))])


def _by_column(data: Any) -> Any:
    """One row of a pandas frame, or a list of records, as a table."""
    if is_instance(data, "pandas", "Series") and data.index.inferred_type == "string":
        data = data.to_frame().T
    elif isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
        names = dict.fromkeys(name for record in data for name in record)
        data = {name: [record.get(name) for record in data] for name in names}
    return data


def _read_file(encoder: Encoder, path: Any, needed: Sequence[str], optional: list[str]) -> Any:
    formula, text = encoder.formula, [name for name in text_columns(encoder) if name in needed]
    numeric, labels = [*formula.numeric_columns, *optional], formula.categorical_columns
    options = ReadOptions(categorical=tuple(text))
    return read_file(
        os.fsdecode(path), Request([*needed, *optional], options, numeric, labels, optional)
    )


def text_columns(encoder: Encoder) -> list[str]:
    """The columns whose levels were text, even if a new file holds only levels such as "1"."""
    formula = encoder.formula
    factors = [(v, encoder.levels.get(v.name, ())) for v in formula.variables]
    factors += zip(formula.strata, zip(*encoder.strata, strict=True), strict=False)
    return [
        name
        for variable, levels in factors
        if variable.expr.op == "column" and any(isinstance(level, str) for level in levels)
        for name in variable.expr.columns()
    ]
