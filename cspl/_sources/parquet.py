"""Parquet files as a sequence of frames, each converted as it would be if all were read whole."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cspl._errors import DataError, RowError
from cspl._formula.column import Column, from_numbers, read_column
from cspl._formula.frame import Frame
from cspl._formula.scanning import merged_order
from cspl._io.columns import StoredColumn, convert
from cspl._io.options import Request, Role
from cspl._io.parquet import ParquetData, arrow
from cspl._io.source import Source
from cspl._limits import MAX_LEVELS
from cspl._progress import Progress
from cspl._sources.scratch import scratch_folder
from cspl._sources.steps import in_part
from cspl._sources.streamed import Batch, Streamed

Conversion = Callable[[Any, str, Source], Column]  # of an Arrow array and its name

_GLANCE_ROWS = 1 << 16
_LEAST_ROWS, _MOST_ROWS = 1 << 10, 1 << 17
_BATCHES_IN_BUDGET = 8
_TEXT_BYTES = 96  # a row's share of a column of strings, in Arrow and in Python
# A batch under way is held by Arrow's decoder, as a frame, and in up to three prepared forms.
_COPIES_UNDER_WAY = 6


class ParquetFrames:
    """The wanted columns of a file or folder, in batches that ignore where the files end."""

    def __init__(
        self,
        name: str,
        request: Request,
        identifiers: Collection[str],
        show_progress: bool | None,
    ) -> None:
        self._name, self._request, self._show_progress = name, request, show_progress
        self._data = ParquetData.open(Path(name).expanduser().absolute(), request, name)
        if not self._data.n_rows:
            raise DataError(f"{name}: The table has no rows.")
        self._types, self._conversions = {}, {}
        for column in self._data.types:
            self._types[column], self._conversions[column] = self._plan(column, identifiers)
        sizes = [file.n_rows for file in self._data.files]
        self._firsts = list(itertools.accumulate(sizes, initial=0))
        self.n_rows = self._data.n_rows
        self.row_bytes = sum(_TEXT_BYTES if _is_text(t) else 8 for t in self._types.values())
        request.warn(name)

    def _plan(self, name: str, identifiers: Collection[str]) -> tuple[Any, Conversion]:
        """The type to read a column as, and its conversion: one batch may not show what it is.

        `identifiers` are columns that only group the rows, and may have any number of values.
        """
        stored, role = self._data.types[name], self._request.role(name)
        kind = stored.value_type if arrow.types.is_dictionary(stored) else stored
        is_factor = name in self._data.factors
        if name in identifiers or not (_is_text(kind) or role is Role.TEXT):
            return kind, _as_category if is_factor and role is not Role.NUMBERS else _as_stored
        with Progress(self._show_progress, f"Listing '{name}'", "rows", self._data.n_rows) as bar:
            values = _distinct_values(self._data, name, kind, bar)
        if values.empty:
            return kind, _as_stored
        if is_factor:
            values = pd.Series(pd.Categorical(values.astype(object)))
        try:  # this also settles the order of days and months, which one batch may not show
            judged = convert(name, StoredColumn(values), Source(self._request))
        except DataError:  # it is raised again by the batch that can say where
            return kind, _parsed
        if not isinstance(judged, pd.Categorical):
            return kind, _parsed
        if len(values) > MAX_LEVELS:
            return kind, _as_stored
        codes = dict(zip(values.tolist(), judged.codes.tolist(), strict=True))
        return _coded(kind), functools.partial(_as_factor, codes, tuple(judged.categories))

    def stream(self, budget: int, workers: int, group: str | None = None) -> Streamed:
        """The frames. The budget alone sets their size, so sums do not depend on the threads.

        No run of equal values in the column `group` is cut, nor a file that the budget can hold.
        """
        rows_in_budget = budget // (self.row_bytes * _COPIES_UNDER_WAY)
        size = min(max(rows_in_budget // _BATCHES_IN_BUDGET, _LEAST_ROWS), _MOST_ROWS)
        at_once = max(rows_in_budget // size, _BATCHES_IN_BUDGET)
        largest = max(file.n_rows for file in self._data.files)
        if keeps_files := group is not None and 3 * (largest + size) <= rows_in_budget:
            at_once = rows_in_budget // (largest + size)
        threads = min(workers, at_once - 2, -(-self.n_rows // size))
        read = functools.partial(self._batches, size, threads, group, keeps_files)
        batches = Streamed(read, self.n_rows, threads, self._show_progress, scratch_folder())
        return batches.transform(lambda batch, files: files._frame(batch), self)

    def _batches(
        self, size: int, threads: int, group: str | None, keeps_files: bool
    ) -> Generator[Batch, None, None]:
        """Small files and row groups are put together, and no batch is twice the size."""
        gathered: list[Any] = []
        first, n_rows, is_full, ends = 0, 0, False, set(self._firsts)
        # One reader keeps up with about two threads; beyond that it decodes columns in parallel.
        with closing(self._data.pieces(self._types, size, use_threads=threads > 2)) as pieces:
            for piece in pieces:
                if is_full:  # but for the rest of its last group
                    rest = _leading(piece[group], gathered[-1][group][-1])
                    gathered.append(piece[:rest])
                    n_rows += rest
                    if rest == piece.num_rows:
                        continue
                    yield (gathered, first), n_rows
                    gathered, first, n_rows, piece = [], first + n_rows, 0, piece[rest:]
                gathered.append(piece)
                n_rows += piece.num_rows
                is_full = 2 * n_rows >= size and (not keeps_files or first + n_rows in ends)
                if is_full and group is None:
                    is_full = False
                    yield (gathered, first), n_rows
                    gathered, first, n_rows = [], first + n_rows, 0
        if n_rows:
            yield (gathered, first), n_rows

    def _frame(self, batch: tuple[list[Any], int]) -> Frame:
        table, first = arrow.concat_tables(batch[0]), batch[1]
        offending = []

        def place(row: int) -> str:
            offending.append(first + row)
            return f"row {self._locate(first + row)[1]}, counting from 0"

        source = Source(dataclasses.replace(self._request, notes=[]), place)
        try:
            columns = {n: own(table[n], n, source) for n, own in self._conversions.items()}
        except DataError as error:
            label = self._locate(offending[-1] if offending else first)[0]
            raise in_part(label, error) from None
        return Frame(columns, table.num_rows, functools.partial(self._restate, first))

    def _locate(self, row: int) -> tuple[str, int]:
        """The file that holds a row of the whole data, and the row's place in it."""
        index = bisect.bisect_right(self._firsts, row) - 1
        return self._data.files[index].label, row - self._firsts[index]

    def _restate(self, first: int, error: DataError) -> DataError:
        """See `Frame.place`. Of several files at fault, the first is named."""
        if not isinstance(error, RowError):
            return in_part(self._name, error)
        places = [self._locate(first + row) for row in error.rows]
        label = places[0][0]
        rows = tuple(row for own, row in places if own == label)
        count = error.count if len(rows) == len(places) else len(rows)
        return RowError(error.cause, rows, count, error.advice).shifted(0, label)


def _leading(values: Any, value: Any) -> int:
    """How many of the first values equal one."""
    return next((k for k, own in enumerate(values) if own.as_py() != value.as_py()), len(values))


def _is_text(kind: Any) -> bool:
    return kind in (arrow.string(), arrow.binary())


def _coded(kind: Any) -> Any:
    return arrow.dictionary(arrow.int32(), kind)


def _distinct_values(data: ParquetData, name: str, kind: Any, progress: Progress) -> pd.Series:
    """The values, or more of them than a factor may have; categorical if stored that way."""
    is_declared = arrow.types.is_dictionary(data.types[name])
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
    return pd.Series(list(used), dtype=object if arrow.types.is_string(kind) or not used else None)


def _as_factor(
    codes: Mapping[Any, int], levels: tuple[str, ...], array: Any, name: str, source: Source
) -> Column:
    recoded = []
    for chunk in array.chunks:
        table = [codes.get(value, -1) for value in chunk.dictionary.to_pylist()]
        recoded.append(np.array([*table, -1], np.int32)[chunk.indices.fill_null(-1).to_numpy()])
    return Column(np.concatenate(recoded), "category", levels, True)


def _as_stored(array: Any, name: str, source: Source) -> Column:
    column, missing = read_column(array, name), source.request.options.missing_in(name)
    if not missing or column.kind == "bool":
        return column
    if column.is_temporal:
        return read_column(source.finish_times(name, column.decoded()), name)
    if column.levels is not None:
        marked = [code for code, level in enumerate(column.levels) if str(level) in missing]
        return column._replace(values=np.where(np.isin(column.values, marked), -1, column.values))
    numbers = source.finish_numbers(
        name, column.values if column.kind == "float" else column.values.astype(np.float64)
    )
    return from_numbers(numbers, column.kind) if np.isnan(numbers).any() else column


def _as_category(array: Any, name: str, source: Source) -> Column:
    return _as_stored(array, name, source).factorized()._replace(kind="category")


def _parsed(array: Any, name: str, source: Source) -> Column:
    """Numbers that are stored as text."""
    return read_column(convert(name, StoredColumn(array.to_pandas(), is_typed=False), source), name)
