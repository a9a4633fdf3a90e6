"""Parquet files as a sequence of frames."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Collection, Generator
from contextlib import closing
from pathlib import Path
from typing import Any

from cspl._errors import DataError, RowError, warn
from cspl._formula import Frame
from cspl._io.convert import Source
from cspl._io.options import Request
from cspl._io.parquet import ParquetData
from cspl._sources.steps import in_part
from cspl._sources.streamed import Batch, Streamed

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
        from cspl._sources.parquet_columns import plan_conversions  # pyarrow is there by now

        self._plans = plan_conversions(self._data, request, identifiers, show_progress)
        sizes = [file.n_rows for file in self._data.files]
        self._firsts = list(itertools.accumulate(sizes, initial=0))
        self.n_rows = self._data.n_rows
        self.row_bytes = sum(
            _TEXT_BYTES if plan.arrow_type in ("string", "binary") else 8
            for plan in self._plans.values()
        )
        for note in dict.fromkeys(request.notes):
            warn(f"{name}: {note}")

    def stream(self, budget: int, workers: int) -> Streamed:
        """The frames. The budget alone sets their size, so sums do not depend on the threads."""
        rows_in_budget = budget // (self.row_bytes * _COPIES_UNDER_WAY)
        size = min(max(rows_in_budget // _BATCHES_IN_BUDGET, _LEAST_ROWS), _MOST_ROWS)
        at_once = max(rows_in_budget // size, _BATCHES_IN_BUDGET)
        threads = min(workers, at_once - 2, -(-self.n_rows // size))
        batches = Streamed(
            lambda: self._batches(size, threads), self.n_rows, threads, self._show_progress
        )
        return batches.transform(self._frame)

    def _batches(self, size: int, threads: int) -> Generator[Batch, None, None]:
        """Small files and row groups are put together, and no batch is twice the size."""
        types = {name: plan.arrow_type for name, plan in self._plans.items()}
        gathered, first, n_rows = [], 0, 0
        # One reader keeps up with about two threads; beyond that it decodes columns in parallel.
        with closing(self._data.pieces(types, size, use_threads=threads > 2)) as pieces:
            for piece in pieces:
                gathered.append(piece)
                n_rows += piece.num_rows
                if 2 * n_rows >= size:
                    yield (gathered, first), n_rows
                    gathered, first, n_rows = [], first + n_rows, 0
        if n_rows:
            yield (gathered, first), n_rows

    def _frame(self, batch: tuple[list[Any], int]) -> Frame:
        import pyarrow as pa

        table, first = pa.concat_tables(batch[0]), batch[1]
        offending = []

        def place(row: int) -> str:
            offending.append(first + row)
            return f"row {self._locate(first + row)[1]}, counting from 0"

        source = Source(dataclasses.replace(self._request, notes=[]), place)
        try:
            columns = {
                name: plan.convert(table[name], name, source) for name, plan in self._plans.items()
            }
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
