"""Read CSV, TSV and other delimited text, row by row unless every line is one full row."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from cspl._errors import DataError
from cspl._io.columns import StoredTable
from cspl._io.encoding import Decoding, to_utf8
from cspl._io.grid import (
    Row,
    columns_of,
    data_rows,
    find_header,
    marks_in,
    may_be_footer,
    names_found,
    require_header,
    sampled,
)
from cspl._io.messages import how_to_set
from cspl._io.options import Request
from cspl._io.regular import read_regular
from cspl._io.source import Source
from cspl._io.spelling import tidy

# In a tie the rarer character is the delimiter: commas also occur in numbers and names.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARATION = re.compile(rb'"?sep=([\t ,;|:])"?[\t ,;|]*\n', re.IGNORECASE)
_OTHER_TEXT = re.compile(rb'\s*(<(!doctype|html|table|\?xml)|(\[\s*)?\{\s*"|%PDF)', re.IGNORECASE)


class _Layout(NamedTuple):
    """A text's delimiter, its header, and the first rows under that."""

    delimiter: str
    header: Row
    sample: list[Row]


def read_delimited(content: bytes, request: Request) -> StoredTable:
    """Read the bytes of a text file."""
    code_page = request.remembered.get("encoding")
    text, decoding = to_utf8(content, request.options.encoding, code_page)
    if _OTHER_TEXT.match(text):
        raise DataError("This is HTML, XML, JSON or PDF. Save the table as CSV or .xlsx.")
    delimiter, header, sample = _detect_layout(text, request)
    positions = request.locate(header.texts(), _advice_on_names(header, decoding, request))
    source = Source(request, marks=marks_in(sample), delimiter=delimiter, decoding=decoding)

    if sample and not _may_have_footer(text, delimiter, request):
        first = sample[0].number
        if columns := read_regular(_from_line(text, first), header, sample, positions, source):
            n_rows = len(next(iter(columns.values())).values)
            return StoredTable(
                columns, n_rows, source._replace(place=lambda i: f"line {first + i}")
            )

    below = [row for row in _split_rows(text, delimiter, request) if row.number > header.number]
    rows = data_rows(header, below, request)
    if _has_row_names(header, rows, text, request):
        positions = {name: j + 1 for name, j in positions.items()}
    source = source._replace(place=lambda i: f"line {rows[i].number}")
    return StoredTable(columns_of(rows, positions), len(rows), source)


def _may_have_footer(text: bytes, delimiter: str, request: Request) -> bool:
    end = len(text)
    while text[end - 1 : end] == b"\n":
        end -= 1
    last_line = text[text.rfind(b"\n", 0, end) + 1 : end + 1]
    rows = _first_rows(last_line, delimiter, request)
    return bool(last_line.count(b'"') % 2) or not rows or may_be_footer(rows[0])


def _split_rows(text: bytes, delimiter: str, request: Request) -> Iterator[Row]:
    """The records of UTF-8 text."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        for line in map(bytes.decode, io.BytesIO(text)):
            pending.append(line)
            yield line.rstrip(" \n") + "\n" if delimiter == " " else line

    number = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(pending) > 1 or (cells and cells[-1].endswith("\n")):
                _check_quotes(pending, delimiter, Row(number, cells), request)
            yield Row(number, cells)
            number += len(pending)
            pending.clear()
    except csv.Error as error:
        raise DataError(
            f"Line {number} opens a quotation mark that is not closed, or has an overlong field: "
            f"{pending[0].strip()[:60]!r}."
        ) from error


def _check_quotes(lines: list[str], delimiter: str, row: Row, request: Request) -> None:
    """A stray quote swallows the rows after it, so a field of several lines must be well formed."""
    next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    if all(line.count(delimiter) == len(row.cells) - 1 > 0 for line in lines):
        request.notes.append(
            f"Quotation marks join lines {row.number} to {row.number + len(lines) - 1} into one "
            "row, though each looks like a row of its own."
        )


def _detect_layout(text: bytes, request: Request) -> _Layout:
    """Choose the delimiter under which the wanted names appear and the rows fit the header."""
    declared = _DECLARATION.match(text)
    stated = request.options.delimiter or (declared and declared[1].decode())
    layouts = []
    for delimiter in [stated] if stated else _DELIMITERS:
        rows = _first_rows(text, delimiter, request)[1 if declared else 0 :]
        if header := find_header(rows, request):
            sample = [row for row in rows if row.number > header.number and not row.is_blank()]
            layouts.append(_Layout(delimiter, header, sample))
    if not layouts:  # An unclosed quote in the header is a better reason than an empty file.
        list(_split_rows(text, stated or ",", request))
        require_header(None, request)
    best = max(layouts, key=lambda layout: _merit(layout, request))
    require_header(best.header, request)
    return best


def _first_rows(text: bytes, delimiter: str, request: Request) -> list[Row]:
    # A wrong delimiter breaks quotes; a real fault is met again when all rows are read.
    found = _split_rows(text, delimiter, Request(None, request.options))
    rows: list[Row] = []
    with suppress(DataError):
        rows.extend(sampled(found, request.options.header_row or 0))
    return rows


def _merit(layout: _Layout, request: Request) -> tuple[bool, int, bool, float]:
    width = len(layout.header.cells)
    fitting = sum(len(row.cells) - width in (0, 1) for row in layout.sample)
    share = fitting / len(layout.sample) if layout.sample else 1.0
    is_space = layout.delimiter == " "
    # Spaces also part the words of names and labels, so they must fit nearly every row.
    is_table = width > 1 and (not is_space or (share > 0.9 and bool(layout.sample)))
    found = names_found(layout.header, request)
    return is_table or not is_space, found, is_table, share - is_space / 2 if is_table else 0.0


def _from_line(text: bytes, number: int) -> bytes:
    start = 0
    for _ in range(number - 1):
        start = text.index(b"\n", start) + 1
    return text[start:]


def _advice_on_names(header: Row, decoding: Decoding, request: Request) -> str:
    if decoding is not Decoding.CERTAIN and not "".join(header.texts()).isascii():
        return (
            f"The file is not UTF-8: name its encoding, as in {how_to_set('encoding', 'cp1250')}."
        )
    if names_found(header, request):
        return ""
    return (
        f"If line {header.number} is not the header, or is split wrongly, give options such "
        f"as {how_to_set('header_row', 3)}, and {how_to_set('delimiter', ';')}."
    )


def _has_row_names(header: Row, rows: list[Row], text: bytes, request: Request) -> bool:
    """Check the rows' lengths, and say whether each starts with a name, as R writes them."""
    width = len(header.cells)
    named = max(j for j, name in enumerate(header.texts()) if name) + 1
    lengths = Counter(len(row.cells) for row in rows)
    if all(named <= length <= width for length in lengths):
        return False
    if len(lengths) == 1 and min(lengths) > width:
        if not any(tidy(cell) for row in rows for cell in row.cells[width:]):
            return False
        if min(lengths) == width + 1 and len({row.cells[0] for row in rows}) == len(rows):
            if not _from_line(text, rows[0].number).startswith(b'"'):
                request.notes.append(
                    "Every row has one field more than the header, so the first was taken as a "
                    "row name, as R writes it. If the last column lacks its name, add one."
                )
            return True
    usual = lengths.most_common(1)[0][0]
    expected = usual if len(lengths) > 1 and usual == width + 1 and width not in lengths else width
    ragged = [row for row in rows if len(row.cells) != expected]
    more = f", as do {len(ragged) - 1:,} more" if len(ragged) > 1 else ""
    cause = (
        "A value that holds the delimiter must be in quotes."
        if len(ragged[0].cells) > expected
        else "The line may be cut short; a missing value still needs its delimiter."
    )
    raise DataError(
        f"Line {ragged[0].number} has {len(ragged[0].cells)} fields where {expected} are expected"
        f"{more}. It starts with {ragged[0].texts()[:4]}. {cause}"
    )
