"""Find the header and the data in rows of cells: what text files and spreadsheets share."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from cspl._errors import DataError
from cspl._io.columns import StoredColumn
from cspl._io.messages import how_to_set
from cspl._io.options import Request
from cspl._io.spelling import ALWAYS_MISSING, Cell, Marks, is_number, tidy

# The header is sought, and the number style judged, in this many rows.
_ROWS_SAMPLED = 200
# A very wide table shows both in fewer.
_CHARACTERS_SAMPLED, _LEAST_ROWS = 400_000, 3
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|totaal|totale|totalt|sum|summe|suma|somme|gesamt|insgesamt"
    r"|mean|average|\u0438\u0442\u043e\u0433\u043e|\u5408\u8ba1|\u5408\u8a08):?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[#*(`].*|.*: .*|\S+( \S+){3,}")


class Row(NamedTuple):
    """The cells of a record, and the line or spreadsheet row on which it starts."""

    number: int
    cells: Sequence[Cell]

    def texts(self) -> list[str]:
        """Every cell as tidy text."""
        return [tidy(cell) for cell in self.cells]

    def filled(self) -> list[str]:
        """The text of the cells that are not blank."""
        return [text for text in self.texts() if text]

    def is_blank(self) -> bool:
        """Whether no cell holds anything."""
        return not any(map(tidy, self.cells))


def sampled(rows: Iterable[Row], skipped: int = 0) -> Iterator[Row]:
    """The first rows, with so many more for those above a stated header."""
    n_characters = n_long = 0
    for count, row in enumerate(rows, 1 - skipped):
        yield row
        if count > 0:
            size = len("".join(map(str, row.cells)))
            n_characters, n_long = n_characters + size, n_long + (size > 1000)
        if count >= _ROWS_SAMPLED or (n_characters > _CHARACTERS_SAMPLED and n_long >= _LEAST_ROWS):
            return


def names_found(row: Row, request: Request) -> int:
    """How many of the wanted columns the row names."""
    names = {text.casefold() for text in row.texts()}
    return sum(tidy(name).casefold() in names for name in request.columns or ())


def find_header(rows: Sequence[Row], request: Request) -> Row | None:
    """The row that most likely holds the column names, if any row could."""
    if stated := request.options.header_row:
        return next((row for row in rows if row.number == stated and not row.is_blank()), None)
    rows = [row for row in sampled(rows) if not row.is_blank()]
    if not rows:
        return None
    return max([_header_by_shape(rows), *rows], key=lambda row: names_found(row, request))


def _header_by_shape(rows: list[Row]) -> Row:
    """The fullest row of words above the first full row that holds a number."""
    filled = [row.filled() for row in rows]
    counts = Counter(map(len, filled))
    usual = max(counts, key=lambda width: (counts[width] * width, width))
    above = []
    for row, texts in zip(rows, filled, strict=True):
        if not any(map(is_number, texts)):
            above.append((len(texts), row))
        elif len(texts) >= usual:
            return max(above, key=lambda pair: pair[0])[1] if above else row
    return max(above, key=lambda pair: pair[0])[1] if above else rows[0]


def require_header(header: Row | None, request: Request) -> Row:
    """The header, which must exist and hold some word."""
    stated = request.options.header_row
    if header is None:
        raise DataError(
            f"There are no column names in row {stated}." if stated else "The file is empty."
        )
    if not stated and not names_found(header, request) and all(map(is_number, header.filled())):
        raise DataError(
            f"There is no row of column names: row {header.number} holds only numbers. Add one "
            f"or, if these are the names, give {how_to_set('header_row', header.number)}."
        )
    return header


def marks_in(rows: Sequence[Row]) -> Marks:
    """The number style of the first rows, in all columns."""
    cells = {cell for row in sampled(rows) for cell in row.cells}
    return Marks.seen_in(tidy(cell) for cell in cells if isinstance(cell, str))


def may_be_footer(row: Row) -> bool:
    """Whether a last row needs a closer look before it counts as data."""
    filled = row.filled()
    return len(filled) < 2 or bool(_SUMMARY.fullmatch(filled[0]))


def data_rows(header: Row, below: Sequence[Row], request: Request) -> list[Row]:
    """The rows that hold data: not blank, not the header again, and not a footer."""
    names = header.texts()
    first = next(j for j, name in enumerate(names) if name)
    rows = [
        row
        for row in below
        if not row.is_blank()
        and not (
            len(row.cells) > first
            and tidy(row.cells[first]) == names[first]
            and row.texts() == names
        )
    ]
    footer: list[Row] = []
    while len(rows) > 1 and (_is_total(rows, request) or _is_note(rows, header, first)):
        footer.insert(0, rows.pop())
    if footer:
        more = f" and the {len(footer) - 1} below it" if len(footer) > 1 else ""
        request.notes.append(
            f"Row {footer[0].number} ({footer[0].filled()[0][:40]!r}){more} was left out as a "
            "footer."
        )
    if not rows:
        raise DataError(f"There are no data under the column names in row {header.number}.")
    return rows


def _is_total(rows: list[Row], request: Request) -> bool:
    """Whether the last row sums up the others, going by its label."""
    label = rows[-1].filled()[0]
    if not _SUMMARY.fullmatch(label):
        return False
    if _recurs(rows, rows[-1].texts().index(label)):
        request.notes.append(
            f"Several rows, down to row {rows[-1].number}, are labelled {label!r}. They were read "
            "as data; delete them if they sum up other rows."
        )
        return False
    return True


def _is_note(rows: list[Row], header: Row, first: int) -> bool:
    """Whether the last row is a remark, and not a subject with missing values."""
    last, filled = rows[-1], rows[-1].filled()
    column = last.texts().index(filled[0])
    if column > first or is_number(filled[0]) or filled[0] in ALWAYS_MISSING:
        return False
    is_short = len(last.cells) < len(header.cells)
    if len(filled) > 1 and not is_short:
        return False
    if _NOTE.fullmatch(filled[0]):
        return not _recurs(rows, column)
    stands_apart = last.number > rows[-2].number + 1
    return len(filled) == 1 < len(header.filled()) and stands_apart and not _recurs(rows, column)


def _recurs(rows: list[Row], column: int) -> bool:
    cell = rows[-1].cells[column]
    return any(len(row.cells) > column and row.cells[column] == cell for row in rows[:-1])


def columns_of(rows: Sequence[Row], positions: dict[str, int]) -> dict[str, StoredColumn]:
    """The wanted columns of the data rows."""
    return {
        name: StoredColumn(pd.Series([row.cells[j] for row in rows], dtype=object), is_typed=False)
        for name, j in positions.items()
    }
