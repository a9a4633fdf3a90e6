"""Convert Parquet columns batch by batch, to what they would be if they were read whole."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cspl._errors import DataError
from cspl._formula.column import Column, from_numbers, read_column
from cspl._formula.scanning import merged_order
from cspl._io import convert
from cspl._io.options import Request, Role
from cspl._io.parquet import ParquetData
from cspl._io.typed import from_typed
from cspl._limits import MAX_LEVELS
from cspl._progress import Progress

_GLANCE_ROWS = 1 << 16


@dataclass(frozen=True, eq=False, slots=True)
class Conversion:
    """The Arrow type to read a column as, and `convert(array, name, source)`."""

    arrow_type: Any
    convert: Callable[[Any, str, convert.Source], Column]


def plan_conversions(
    data: ParquetData, request: Request, identifiers: Collection[str], show_progress: bool | None
) -> dict[str, Conversion]:
    """Settle once what each column is, since one batch may not show it.

    `identifiers` are columns that only group the rows, and may have any number of values.
    """
    plans = {}
    for name, stored in data.types.items():
        kind = stored.value_type if pa.types.is_dictionary(stored) else stored
        role = request.role(name)
        is_text = pa.types.is_string(kind) or pa.types.is_binary(kind)
        if name in identifiers or not (is_text or role is Role.TEXT):
            plans[name] = Conversion(kind, _as_stored)
        elif role is Role.NUMBERS:
            plans[name] = Conversion(kind, _parsed)
        else:
            with Progress(show_progress, f"Listing '{name}'", "rows", data.n_rows) as progress:
                values = _distinct_values(data, name, kind, progress)
            plans[name] = _plan_text(name, kind, values, request)
    return plans


def _coded(kind: Any) -> Any:
    return pa.dictionary(pa.int32(), kind)


def _distinct_values(data: ParquetData, name: str, kind: Any, progress: Progress) -> pd.Series:
    """The values, or more of them than a factor may have; categorical if stored that way."""
    is_declared = pa.types.is_dictionary(data.types[name])
    used: dict[Any, None] = {}
    order: tuple[Any, ...] = ()
    listed = None
    for piece in data.pieces({name: _coded(kind)}, _GLANCE_ROWS):
        for chunk in piece[name].chunks:
            used |= dict.fromkeys(chunk.dictionary.take(chunk.indices.unique()).to_pylist())
            if is_declared and (listed is None or not chunk.dictionary.equals(listed)):
                listed = chunk.dictionary
                order = merged_order(order, tuple(listed.drop_null().to_pylist()))
        used = {value: None for value in used if not pd.isna(value)}
        progress.advance(piece.num_rows)
        if len(used) > MAX_LEVELS:
            break
    if is_declared:
        return pd.Series(pd.Categorical(list(used), order))
    return pd.Series(list(used), dtype=object if pa.types.is_string(kind) or not used else None)


def _plan_text(name: str, kind: Any, values: pd.Series, request: Request) -> Conversion:
    if values.empty:
        return Conversion(kind, _as_stored)
    try:
        judged = from_typed({name: values}, len(values), request)[name]
    except DataError:  # it is raised again by the batch that can say where
        return Conversion(kind, _parsed)
    if not isinstance(judged.dtype, pd.CategoricalDtype):
        return Conversion(kind, _parsed)
    if len(values) > MAX_LEVELS:
        return Conversion(kind, _as_stored)
    codes = dict(zip(values.tolist(), judged.cat.codes.tolist(), strict=True))
    levels = tuple(judged.cat.categories.tolist())
    return Conversion(_coded(kind), functools.partial(_as_factor, codes, levels))


def _as_factor(
    codes: Mapping[Any, int], levels: tuple[str, ...], array: Any, name: str, source: convert.Source
) -> Column:
    recoded = []
    for chunk in array.chunks:
        table = [codes.get(value, -1) for value in chunk.dictionary.to_pylist()]
        recoded.append(np.array([*table, -1], np.int32)[chunk.indices.fill_null(-1).to_numpy()])
    return Column(np.concatenate(recoded), "category", levels, True)


def _as_stored(array: Any, name: str, source: convert.Source) -> Column:
    column, missing = read_column(array, name), source.request.options.na_values
    if not missing or column.kind == "bool":
        return column
    if column.levels is not None:
        marked = [code for code, level in enumerate(column.levels) if str(level) in missing]
        return column._replace(values=np.where(np.isin(column.values, marked), -1, column.values))
    numbers = source.finish_numbers(column.values.astype(np.float64))
    return from_numbers(numbers, column.kind) if np.isnan(numbers).any() else column


def _parsed(array: Any, name: str, source: convert.Source) -> Column:
    """Numbers that are stored as text."""
    text = read_column(array, name)
    cells: list[Any] = [*map(str, text.levels or ()), ""]
    codes = np.full(len(array), -1) if text.levels is None else text.values
    parsed = convert.Column(name, cells, codes % len(cells), source).values()
    return read_column(parsed, name)
