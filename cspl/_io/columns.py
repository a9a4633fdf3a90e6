"""What a file says of a column, and the rules that make it numbers, truth values or labels.

Each reader only describes its columns. Every decision about their meaning is made here.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cspl._errors import DataError
from cspl._io.cells import FEW_LEVELS, AmbiguousDates, Cells, as_cell
from cspl._io.messages import how_to_set
from cspl._io.options import ReadOptions, Request, Role
from cspl._io.source import LARGEST_EXACT_WHOLE, Source
from cspl._io.spelling import (
    tidy,
)


class StoredColumn(NamedTuple):
    """One column as its file holds it."""

    values: pd.Series
    is_typed: bool = True  # else each cell has a type of its own, as in text and spreadsheets
    value_labels: Mapping[Any, str] | None = None  # by code
    has_exact_type: bool = False  # the file tells whole numbers from floats
    label: str | None = None  # the variable's description


class StoredTable(NamedTuple):
    """What every reader returns: the wanted columns, under their wanted names."""

    columns: Mapping[str, StoredColumn]
    n_rows: int
    source: Source

    def to_frame(self) -> pd.DataFrame:
        """A frame that keeps its number of rows even without columns."""
        if not self.n_rows:
            raise DataError("The table has no rows.")
        columns = dict.fromkeys(self.columns)
        for name, stored in self.columns.items():
            with contextlib.suppress(AmbiguousDates):
                columns[name] = convert(name, stored, self.source)
        for name in [name for name, values in columns.items() if values is None]:
            columns[name] = convert(name, self.columns[name], self.source)
        copies = self.source.request.copies
        copies.update({name: _as_written(name, self.columns[name]) for name in copies})
        frame = pd.DataFrame(columns, index=pd.RangeIndex(self.n_rows), copy=False)
        if labels := {name: own.label for name, own in self.columns.items() if own.label}:
            frame.attrs["labels"] = labels
        return frame


def convert(name: str, stored: StoredColumn, source: Source) -> Any:
    """The values of a column, as its role, its type and its content decide."""
    series, role = stored.values, source.request.role(name)
    if not stored.is_typed:
        return Cells(name, series, source).values()
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.categories.dtype.kind in "fiub":
        plain = convert(name, stored._replace(values=pd.Series(np.asarray(series))), source)
        if role in (Role.NUMBERS, Role.TEXT):
            return plain
        return series.where(pd.notna(np.asarray(plain))).array
    kind = series.dtype.kind
    if kind in "Mm":
        values = pd.Series(source.finish_times(name, series.array))
        is_few = role is Role.UNKNOWN and kind == "M" and values.nunique() <= FEW_LEVELS
        if role is not Role.TEXT and (stored.has_exact_type or not is_few):
            return values.array
        series = values.map(lambda time: str(time).removesuffix(" 00:00:00"), na_action="ignore")
        series = series.astype(object)
    if kind in "fiu":
        is_single = kind == "f" and series.dtype.itemsize == 4
        numbers = series.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
        finished = source.finish_numbers(name, numbers)
        if stored.has_exact_type and role is Role.LABELS:  # the type decides how levels are spelled
            return series.mask(np.isnan(finished)).array
        if stored.value_labels:
            return _labelled(name, finished, stored.value_labels, source)
        if kind == "f" or not np.any(np.abs(numbers) >= LARGEST_EXACT_WHOLE):
            if role is not Role.TEXT:
                return finished
            series = pd.Series(finished.astype(str).astype(np.float64) if is_single else finished)
    cells = Cells(name, series, source)
    if role is Role.NUMBERS or kind in "iu" or pd.api.types.infer_dtype(series) == "boolean":
        return cells.values()
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = cells.labels()
        stated = dict.fromkeys(tidy(as_cell(level)) for level in series.cat.categories)
        return labels.reorder_categories([level for level in stated if level in labels.categories])
    # A few codes stored as text are meant as labels; many are a measurement stored wrongly.
    if role is Role.TEXT or (role is Role.UNKNOWN and len(cells.cells) - 1 > FEW_LEVELS):
        return cells.values()
    labels = cells.labels()
    return labels.reorder_categories(sorted(labels.categories))  # "10" before "2", as in a frame


def _as_written(name: str, stored: StoredColumn) -> np.ndarray:
    """Text untouched, other values as they are shown, and None where there is nothing."""
    if stored.is_typed and stored.values.dtype.kind in "fiuMm":
        as_text = Source(Request([name], ReadOptions(categorical=(name,))))
        codes, texts = pd.factorize(convert(name, stored, as_text))
    else:
        codes, distinct = pd.factorize(stored.values)
        texts = [c if isinstance(c, str) else tidy(c) for c in map(as_cell, distinct)]
    return np.array([*(text or None for text in texts), None], dtype=object)[codes]


def _labelled(name: str, numbers: np.ndarray, labels: Mapping[Any, str], source: Source) -> Any:
    """Categories in the order of their codes if every value has a label, or else the numbers."""
    role, stated_missing = source.request.role(name), source.request.options.missing_in(name)
    if refused := [code for code, text in labels.items() if tidy(text) in stated_missing]:
        numbers = np.where(np.isin(numbers, refused), np.nan, numbers)
    codes, distinct = pd.factorize(numbers, sort=True)
    named = [value for value in distinct.tolist() if value in labels]
    if len(named) < len(distinct) and role in (Role.UNKNOWN, Role.NUMBERS):
        if named:
            listed = ", ".join(f"{tidy(value)} ({labels[value]!r})" for value in named[:5])
            source.request.notes.append(
                f"'{name}' was read as numbers, including the labelled values {listed}. If one "
                f"means missing, give it as in {how_to_set('na_values', tidy(named[-1]))}."
            )
        return numbers
    if role is Role.NUMBERS:
        # A label such as "5 years" for 5 only repeats its code.
        misled = [v for v in named if re.findall(r"[0-9.]*[0-9]", labels[v]) != [tidy(abs(v))]]
        if misled and name not in source.request.options.numeric:
            source.request.notes.append(
                f"'{name}' is used as a number, but holds codes, such as {tidy(misled[0])} for "
                f"{labels[misled[0]]!r}. For the middles of bands, write midpoint({name}). If the "
                f"codes are meant, give {how_to_set('numeric', name)}."
            )
        return numbers
    texts = [tidy(labels.get(value, "")) or tidy(value) for value in distinct.tolist()]
    shared = pd.Index(texts).duplicated(keep=False)
    levels = [
        f"{text} ({tidy(value)})" if is_shared else text
        for text, value, is_shared in zip(texts, distinct, shared, strict=True)
    ]
    return pd.Categorical.from_codes(codes, levels)
