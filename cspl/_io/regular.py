"""Compiled parsers for delimited text in which every line is one full row.

They give the same columns as reading row by row, or decline. pandas is always installed, but
before version 3.1 it rounds long floats correctly only at a quarter of Arrow's speed.
"""

from __future__ import annotations

import importlib.util
import io
import re

import numpy as np
import pandas as pd

from cspl._io.columns import StoredColumn
from cspl._io.grid import Row
from cspl._io.options import Request, Role
from cspl._io.source import LARGEST_EXACT_WHOLE, Source
from cspl._io.spelling import ALWAYS_MISSING, OTHER_MARK, number_in, tidy

_PANDAS_ROUNDS_CORRECTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def read_regular(
    body: bytes, header: Row, sample: list[Row], positions: dict[str, int], source: Source
) -> dict[str, StoredColumn] | None:
    """The wanted columns of the lines under the header, or None if they need more care."""
    if body.endswith(b"\n\n"):
        body = body.rstrip(b"\n") + b"\n"
    width, delimiter = len(header.cells), source.delimiter or ","
    n_rows = _count_full_rows(body, delimiter, width)
    if not n_rows or not positions or any(len(row.cells) != width for row in sample):
        return None
    decimal = next((mark for mark in ".," if source.decimal_given(mark) == mark), None)
    is_float = {
        j: _looks_plain(name, {str(row.cells[j]) for row in sample}, decimal, source.request)
        for name, j in positions.items()
    }
    # The parsers get only points: pandas would take a point as decimal beside the comma.
    swap = str.maketrans(OTHER_MARK if any(is_float.values()) and decimal == "," else {})
    if swap:
        body = body.translate(bytes.maketrans(b".,", b",."))
    missing = [word.translate(swap) for word in ALWAYS_MISSING]
    parse = _parse_with_arrow if importlib.util.find_spec("pyarrow") else _parse_with_pandas
    try:
        parsed = parse(body, delimiter.translate(swap), is_float, missing)
    except ValueError:
        return None
    if len(parsed) != n_rows:
        return None

    columns, is_empty = {}, np.ones(n_rows, dtype=bool)
    for name, j in positions.items():
        series = parsed[j]
        if is_float[j]:
            values = series.to_numpy()
            if np.any(np.isfinite(values) & (np.abs(values) >= LARGEST_EXACT_WHOLE)):
                return None
            is_empty &= np.isnan(values)
        else:
            codes, distinct = pd.factorize(series)
            cells = [cell.translate(swap) for cell in distinct.tolist()]
            texts = list(map(tidy, cells))
            if tidy(header.cells[j]) in texts:  # the header may be repeated
                return None
            is_empty &= np.array([not text for text in texts])[codes]
            series = pd.Series(pd.Categorical.from_codes(codes, cells))
        columns[name] = StoredColumn(series, is_typed=is_float[j])
    lines = body.split(b"\n") if is_empty.any() else []
    is_subject = (re.search(rb"[0-9A-Za-z]", lines[row]) for row in np.flatnonzero(is_empty))
    return columns if all(is_subject) else None


def _count_full_rows(body: bytes, delimiter: str, width: int) -> int:
    """The number of lines if each has `width` fields and closes its quotes, or else 0."""
    mark = delimiter.encode()
    skeleton = body.translate(None, bytes(set(range(256)).difference(mark + b'"\n')))
    if b'"' in skeleton:
        if mark + b' "' in body or mark + b"  " in body:
            return 0
        skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
    if delimiter == " " and (
        body[:1] == b" " or any(gap in body for gap in (b"  ", b"\n ", b" \n"))
    ):
        return 0
    n_rows = len(skeleton) // width
    return n_rows if skeleton == (mark * (width - 1) + b"\n") * n_rows else 0


def _looks_plain(name: str, cells: set[str], decimal: str | None, request: Request) -> bool:
    """Whether the first cells of a column hold numbers that any float parser reads."""
    is_labels = request.role(name) in (Role.LABELS, Role.TEXT) or name in request.copies
    if is_labels or decimal is None or request.options.not_missing:
        return False
    spelled, plain = cells - ALWAYS_MISSING, set("0123456789+-eEInf" + decimal)
    return bool(spelled) and all(
        plain.issuperset(text) and number_in(text, decimal) is not None for text in spelled
    )


def _parse_with_arrow(
    body: bytes, delimiter: str, is_float: dict[int, bool], missing: list[str]
) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import csv

    text = pa.dictionary(pa.int32(), pa.string())
    types = {f"f{j}": pa.float64() if is_float[j] else text for j in is_float}
    block = min(max(1 << 20, 64 * body.index(b"\n")), 1 << 30)  # Arrow needs whole lines in each
    table = csv.read_csv(
        pa.BufferReader(body),
        csv.ReadOptions(autogenerate_column_names=True, use_threads=False, block_size=block),
        csv.ParseOptions(delimiter=delimiter),
        csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=missing),
    )
    return table.to_pandas(use_threads=False).rename(columns=lambda name: int(name[1:]))


def _parse_with_pandas(
    body: bytes, delimiter: str, is_float: dict[int, bool], missing: list[str]
) -> pd.DataFrame:
    is_exact = _PANDAS_ROUNDS_CORRECTLY or _has_only_short_numbers(body)
    return pd.read_csv(
        io.BytesIO(body),
        sep=delimiter,
        header=None,
        usecols=list(is_float),
        dtype={j: "float64" if is_float[j] else "object" for j in is_float},
        keep_default_na=False,
        na_values={j: missing for j in is_float if is_float[j]},
        **({} if is_exact else {"float_precision": "round_trip"}),
    )


def _has_only_short_numbers(body: bytes) -> bool:
    """Up to 15 digits without an exponent, pandas' quick parser divides two exact floats."""
    shapes = body.translate(bytes.maketrans(b"123456789.E", b"0000000000e"))
    return b"0" * 16 not in shapes and b"0e" not in shapes
