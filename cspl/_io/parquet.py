"""Read a Parquet file, or a folder of them, in pieces of bounded size."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from cspl._errors import DataError, import_extra
from cspl._io.columns import StoredColumn, StoredTable
from cspl._io.messages import naming, reading
from cspl._io.options import Request, Role
from cspl._io.source import LARGEST_EXACT_WHOLE, Source

arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")

_BUFFER_BYTES = 1 << 18  # without a buffer, Arrow reads a row group's whole column at once
_PIECE_ROWS = 1 << 20
_KEY_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?(e[+-]?[0-9]+)?")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True, eq=False, slots=True)
class ParquetFile:
    """One file, as it was when it was first opened."""

    content: Path | bytes
    label: str  # its name in messages; empty if the caller names it
    stamp: tuple[int, ...]
    n_rows: int
    schema: Any
    keys: Mapping[str, Any]  # from the folders above it
    is_from_polars: bool

    @classmethod
    def open(cls, content: Path | bytes, label: str, keys: Mapping[str, Any]) -> ParquetFile:
        """Read the footer."""
        advice = "It may be truncated, damaged or of another format."
        with naming(label), reading("Parquet", advice):
            stamp = _stamp(content)
            with _reader(content) as reader:
                n_rows, schema = reader.metadata.num_rows, reader.schema_arrow
                writer = reader.metadata.created_by or ""
        return cls(content, label, stamp, n_rows, schema, keys, writer.startswith("Polars"))

    def pandas_types(self) -> dict[str, str]:
        """What each column was in the pandas frame that was written, if one was."""
        try:
            return {  # text in pandas' own string types is recorded as "object"
                c["field_name"]: "unicode" if c["numpy_type"][:3] == "str" else c["pandas_type"]
                for c in self.schema.pandas_metadata["columns"]
            }
        except (TypeError, KeyError, ValueError):
            return {}

    def is_unordered_factor(self, field: str, was: str | None) -> bool:
        """Whether a column was categorical, but is stored without an order of its levels.

        Arrow keeps a dictionary only for text. Polars lists a Categorical as its values came.
        """
        if (kind := self.stored_type(field)) is None or not arrow.types.is_dictionary(kind):
            return was == "categorical"
        marks = self.schema.field(self.schema.get_all_field_indices(field)[-1]).metadata
        return self.is_from_polars and "ENUM" not in str(marks)

    def stored_type(self, field: str) -> Any:
        """The type of a column, or None if the file does not store it."""
        places = self.schema.get_all_field_indices(field)
        return self.schema.field(places[-1]).type if places else None


@dataclass(frozen=True, eq=False, slots=True)
class ParquetData:
    """The wanted columns of some files that agree on them."""

    files: tuple[ParquetFile, ...]  # those that have rows
    fields: Mapping[str, str]  # the stored name of each wanted column
    types: Mapping[str, Any]  # one for all the files, by wanted name
    factors: Collection[str] = ()  # the categorical columns whose levels are to be sorted

    @classmethod
    def open(cls, source: Path | bytes, request: Request, label: str = "") -> ParquetData:
        """Read the footers. Folders named ``key=value`` give columns too."""
        files = _files(source, label)
        files = [file for file in files if file.n_rows] or files[:1]
        first = files[0].schema.names  # as a list, so that a repeated name is seen
        others = [name for file in files for name in file.schema.names]
        others += [key for file in files for key in file.keys]
        names = first + [name for name in dict.fromkeys(others) if name not in first]
        names = ["" if name.startswith("__index_level_") else name for name in names]
        with naming(label):
            fields = {name: names[j] for name, j in request.locate(names).items()}
        types = {name: _common_type(field, files) for name, field in fields.items()}
        was = files[0].pandas_types()
        factors = [n for n, f in fields.items() if files[0].is_unordered_factor(f, was.get(f))]
        data = cls(tuple(file for file in files if file.n_rows), fields, types, factors)
        for name, field in fields.items():
            is_decimal = arrow.types.is_decimal(files[0].stored_type(field) or arrow.null())
            if (
                is_decimal
                and request.role(name) in (Role.LABELS, Role.TEXT)
                and data._is_long(name)
            ):
                types[name] = arrow.string()
        return data

    def _is_long(self, name: str) -> bool:
        """Whether floats would merge some of a column's identifiers."""
        pieces = self.pieces({name: arrow.float64()}, _PIECE_ROWS)
        return any((np.abs(p[name].to_numpy()) >= LARGEST_EXACT_WHOLE).any() for p in pieces)

    @property
    def n_rows(self) -> int:
        """The rows of all the files."""
        return sum(file.n_rows for file in self.files)

    def pieces(
        self, types: Mapping[str, Any], most_rows: int, use_threads: bool = False
    ) -> Generator[Any, None, None]:
        """Arrow tables that hold the rows in order, with these columns as these types."""
        coded = [self.fields[name] for name, t in types.items() if arrow.types.is_dictionary(t)]
        for file in self.files:
            stored = [
                f for f in dict.fromkeys(map(self.fields.get, types)) if f in file.schema.names
            ]
            with naming(file.label), _unchanged(file), reading("Parquet"):
                as_codes = [
                    f for f in coded if f in stored and _family(file.stored_type(f)) == "text"
                ]
                reader, n_read = _reader(file.content, as_codes), 0
                with reader:
                    batches = reader.iter_batches(most_rows, None, stored, use_threads)
                    # A generator that is closed early must not look like a damaged file.
                    try:
                        for batch in batches:
                            n_read += batch.num_rows
                            yield self._conformed(batch, file, types)
                    except GeneratorExit:
                        return
                if n_read != file.n_rows:
                    raise DataError(f"It holds {n_read:,} of its {file.n_rows:,} rows.")

    def _conformed(self, batch: Any, file: ParquetFile, types: Mapping[str, Any]) -> Any:
        columns = {}
        batch.validate(full=True)
        for name, wanted in types.items():
            field = self.fields[name]
            if field in batch.schema.names:
                columns[name] = _cast(batch.column(field), wanted)
            else:
                zeros = arrow.repeat(arrow.scalar(0, arrow.int8()), batch.num_rows)
                columns[name] = _cast(arrow.array([file.keys[field]]), wanted).take(zeros)
        return arrow.table(columns)


def read_parquet(source: Path | bytes, request: Request) -> StoredTable:
    """The wanted columns, all at once."""
    data = ParquetData.open(source, request)
    pieces = list(data.pieces(data.types, _PIECE_ROWS, use_threads=True)) if data.types else []
    columns = {}
    for name, kind in data.types.items():
        with reading("Parquet"):
            array = arrow.chunked_array([c for piece in pieces for c in piece[name].chunks], kind)
            values = array.to_pandas(types_mapper=_nullable)
        if name in data.factors:
            levels = sorted(values.dropna().unique().tolist())
            values = pd.Series(pd.Categorical(values.astype(object), levels))
        columns[name] = StoredColumn(values, has_exact_type=True)
    return StoredTable(columns, data.n_rows, Source(request))


def _nullable(kind: Any) -> Any:
    """The integer type of pandas that keeps long identifiers exact beside missing values."""
    name = str(kind).replace("uint", "UInt").replace("int", "Int")
    return pd.api.types.pandas_dtype(name) if arrow.types.is_integer(kind) else None


def _files(source: Path | bytes, label: str) -> list[ParquetFile]:
    if isinstance(source, bytes) or not source.is_dir():
        return [ParquetFile.open(source, label, {})]
    with naming(label), reading("a folder"):
        _refuse_versioned(source, *source.resolve().parents)
        paths = [path.relative_to(source) for path in _files_under(source)]
        if not paths:
            raise DataError("This is a folder without Parquet files. Give the path of a file.")
    files = [ParquetFile.open(source / p, os.path.join(label, p), _keys(p)) for p in paths]
    was, values = files[0].pandas_types(), {}
    for key in {key for file in files for key in file.keys}:
        values[key] = _key_values({file.keys.get(key) for file in files} - {None}, was.get(key))
    return [replace(f, keys={k: values[k].get(text) for k, text in f.keys.items()}) for f in files]


def _key_values(texts: set[Any], was: str | None) -> dict[str, Any]:
    """Folders' names as truth values or numbers, unless they were text or look like codes."""
    if was != "unicode" and {text.lower() for text in texts} <= {"true", "false"}:
        return {text: text.lower() == "true" for text in texts}
    if was != "unicode" and all(map(_KEY_NUMBER.fullmatch, texts)):
        is_whole = all(text.lstrip("-").isdecimal() for text in texts) and "float" not in str(was)
        numbers = {text: int(text) if is_whole else float(text) for text in texts}
        if len(set(numbers.values())) == len(texts):
            return numbers
    return {text: text for text in texts}


def _refuse_versioned(*folders: Path) -> None:
    """Such tables keep the files of deleted and rewritten rows, and a log of which count."""
    marks = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
    for folder in folders:
        for mark, kind in marks.items():
            if any(folder.glob(mark)) if "*" in mark else os.path.isdir(folder / mark):
                raise DataError(
                    f"'{folder.name}' is a table of {kind}, whose files may hold deleted rows. "
                    "Load it with its own library and pass the frame, or export it as Parquet."
                )


def _files_under(folder: Path) -> Iterator[Path]:
    """In natural order, part-2 before part-10, and without markers such as _SUCCESS."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        runs = re.split("([0-9]+)", path.name)
        return [int(run) if k % 2 else run for k, run in enumerate(runs)], path.name

    _refuse_versioned(folder)
    for path in sorted(folder.iterdir(), key=natural):
        if "=" in path.name and path.is_dir():
            yield from _files_under(path)
        elif not path.name.startswith((".", "_")):
            yield from _files_under(path) if path.is_dir() else [path]


def _keys(path: Path) -> dict[str, Any]:
    pairs = (map(unquote, part.split("=", 1)) for part in path.parts[:-1] if "=" in part)
    return {key: None if value in ("", _NULL_KEY) else value for key, value in pairs}


def _stamp(content: Path | bytes) -> tuple[int, ...]:
    try:
        status = None if isinstance(content, bytes) else content.stat()
    except FileNotFoundError:
        status = None
    return () if status is None else (status.st_ino, status.st_size, status.st_mtime_ns)


@contextmanager
def _unchanged(file: ParquetFile) -> Iterator[None]:
    """Check on the way out too, where a change also explains a failure to read."""

    def check() -> None:
        if _stamp(file.content) != file.stamp:
            raise DataError("The file changed during the fit. Fit again once it is complete.")

    check()
    try:
        yield
    except DataError:
        check()
        raise
    check()


def _reader(content: Path | bytes, as_codes: Collection[str] = ()) -> Any:
    if isinstance(content, Path) and not content.is_file():
        raise DataError("This is not a regular file.")
    return parquet.ParquetFile(
        arrow.BufferReader(content) if isinstance(content, bytes) else content,
        read_dictionary=list(as_codes),
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
    )


def _plain(kind: Any) -> Any:
    """One spelling for the types that hold the same values."""
    if arrow.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if arrow.types.is_large_string(kind) or arrow.types.is_string_view(kind):
        return arrow.string()
    if (
        arrow.types.is_large_binary(kind)
        or arrow.types.is_binary_view(kind)
        or arrow.types.is_fixed_size_binary(kind)
    ):
        return arrow.binary()
    return arrow.float64() if arrow.types.is_decimal(kind) else kind


def _family(kind: Any) -> str:
    kind = _plain(kind)
    if arrow.types.is_integer(kind) or arrow.types.is_floating(kind):
        return "numbers"
    return "text" if arrow.types.is_string(kind) or arrow.types.is_binary(kind) else str(kind)


def _common_type(field: str, files: Sequence[ParquetFile]) -> Any:
    """Arrow would take the first file's type, and fill an absent column with missing values."""
    holders: dict[Any, ParquetFile] = {}
    for file in files:
        kind = file.stored_type(field)
        if kind is None and field not in file.keys:
            raise DataError(
                f"The column '{field}' is absent from {file.label}, whose schema differs from "
                "that of the other files."
            )
        kind = arrow.scalar(file.keys[field]).type if kind is None else kind
        if not arrow.types.is_null(kind):
            holders.setdefault(kind, file)
    if not holders:
        return arrow.float64()
    first, *others = holders
    for other in others:
        if _family(other) != _family(first):
            raise DataError(
                f"The files' schemas differ: the column '{field}' has the type {_plain(other)} "
                f"in {holders[other].label}, but {_plain(first)} in {holders[first].label}."
            )
    schemas = [arrow.schema([(field, _plain(kind))]) for kind in holders]
    common = arrow.unify_schemas(schemas, promote_options="permissive").field(0).type
    if _family(common) == "text" and any(map(arrow.types.is_dictionary, holders)):
        return arrow.dictionary(arrow.int32(), common)
    return common


def _cast(array: Any, wanted: Any) -> Any:
    if array.type == wanted:
        return array
    if arrow.types.is_dictionary(array.type) and not arrow.types.is_dictionary(wanted):
        return _cast(array.dictionary_decode(), wanted)
    if arrow.types.is_dictionary(wanted) and not arrow.types.is_dictionary(array.type):
        return _cast(array, wanted.value_type).dictionary_encode()
    if arrow.types.is_decimal(array.type):  # Arrow's direct cast is not correctly rounded
        array = array.cast(arrow.string())
    return array.cast(wanted)
