"""A read-only view of the columns that a fit needs, whatever held them."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cspl._data.columns import listed, require_length
from cspl._data.dates import DATES, DURATIONS
from cspl._errors import DataError
from cspl._formula.column import Column, is_instance, read_column


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    """Named columns of equal length, addressed by position."""

    held: Mapping[str, Column]
    size: int
    # For a part of larger data: restates an error in these rows with their file or partition.
    place: Callable[[DataError], DataError] | None = None
    read: Mapping[str, Any] | None = None  # the options with which it was read from a file
    labels: Mapping[str, str] = field(default_factory=dict)  # descriptions of some columns

    def __len__(self) -> int:
        return self.size

    def __contains__(self, name: str) -> bool:
        return name in self.held

    def __getitem__(self, name: str) -> Column:
        try:
            return self.held[name]
        except KeyError:
            raise unknown_column(name, list(self.held)) from None

    def column(self, name: str) -> np.ndarray:
        """The values of one column. Missing is NaN among numbers and None among text."""
        return self[name].decoded()

    def take(self, rows: slice | np.ndarray) -> Frame:
        """The rows that a slice, mask or index array selects."""
        if isinstance(rows, slice):
            size = len(range(self.size)[rows])
        else:
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            size = len(rows)
        held = {name: column.take(rows) for name, column in self.held.items()}
        return Frame(held, size, None, self.read, self.labels)

    def with_column(self, name: str, values: Any) -> Frame:
        """A frame with one column added or replaced; a scalar is repeated."""
        held = {**self.held, name: _sized(values, name, self.size)}
        return Frame(held, self.size, None, self.read, self.labels)


def column_labels(data: Any) -> list[Any] | None:
    """The labels of a table's columns, or None if this is no table."""
    if isinstance(data, Frame):
        return list(data.held)
    if is_instance(data, "pandas", "DataFrame") or is_instance(data, "dask.dataframe", "DataFrame"):
        return data.columns.tolist()
    if is_instance(data, "polars", "DataFrame"):
        return data.columns
    if isinstance(data, Mapping):
        return list(data)
    if is_instance(data, "polars", "LazyFrame"):
        return data.collect_schema().names()
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return data.schema.names
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return list(data.dtype.names)
    return None


def as_frame(data: Any, columns: Iterable[str]) -> Frame:
    """The named columns of a pandas, polars, Arrow or Dask table, a dict or a structured array."""
    available = column_labels(data)
    if available is None:
        raise DataError(
            "The data must be a pandas or polars frame, an Arrow table, a dict of columns "
            f"or a structured array; got {type(data).__name__}."
        )
    labels = locate(columns, available)
    if isinstance(data, Frame):
        return Frame({name: data[name] for name in labels}, data.size, None, data.read, data.labels)
    if isinstance(data, Mapping):
        return _from_mapping(data, labels)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        data = data[list(labels.values()) or available[:1]].compute()
    elif is_instance(data, "polars", "LazyFrame"):
        import polars as pl

        # By name, polars would read "*" and "^a$" as patterns.
        data = data.select(pl.nth([available.index(name) for name in labels] or 0)).collect()
    held = {name: read_column(data[own], name) for name, own in labels.items()}
    return Frame(held, len(data), labels=_descriptions(data, labels))


def _descriptions(data: Any, columns: Mapping[str, Any]) -> dict[str, str]:
    """The variable labels in a pandas frame's attributes, where the readers of files put them."""
    given = data.attrs.get("labels") if is_instance(data, "pandas", "DataFrame") else None
    if not isinstance(given, Mapping):
        return {}
    texts = {name: given.get(own) for name, own in columns.items()}
    return {n: " ".join(t.split()) for n, t in texts.items() if isinstance(t, str) and t.strip()}


def _is_scalar(values: Any) -> bool:
    is_moment = isinstance(values, DATES + DURATIONS)
    return values is None or is_moment or np.isscalar(values) or getattr(values, "ndim", None) == 0


def _sized(values: Any, name: str, size: int) -> Column:
    if _is_scalar(values):
        return read_column([values], name).take(np.zeros(size, dtype=np.intp))
    column = read_column(values, name)
    require_length(column.values, size, name)
    return column


def _from_mapping(data: Mapping[Any, Any], labels: Mapping[str, Any]) -> Frame:
    given = {name: data[label] for name, label in labels.items()}
    candidates = (*given.values(), *data.values())
    size = next((len(c) for c in candidates if hasattr(c, "__len__") and not _is_scalar(c)), 1)
    return Frame({name: _sized(values, name, size) for name, values in given.items()}, size)


def locate(names: Iterable[str], labels: Sequence[Any]) -> dict[str, Any]:
    """The container's own label for each name."""
    spelled = list(map(str, labels))
    label_of = dict(zip(spelled, labels, strict=True))
    found = {}
    for name in names:
        if name not in label_of:
            raise unknown_column(name, spelled)
        if len(label_of) < len(spelled) and spelled.count(name) > 1:
            raise DataError(f"The data has {spelled.count(name)} columns named '{name}'.")
        found[name] = label_of[name]
    return found


def unknown_column(name: str, available: Sequence[str]) -> DataError:
    """The error for a column that the data lacks, with the nearest name that it has."""
    folded = {other.strip().casefold(): other for other in available}
    nearest = difflib.get_close_matches(name.strip().casefold(), folded, n=1)
    if nearest:
        advice = f"Did you mean '{folded[nearest[0]]}'?"
    else:
        advice = f"Its columns are: {listed(available) or 'none'}."
    return DataError(f"The data has no column '{name}'. {advice}")
