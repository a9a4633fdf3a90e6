"""Write a frame and a page as a spreadsheet, in which no cell is a formula or a link."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import IO, Any

import pandas as pd

from cspl._errors import DataError, import_extra
from cspl._results.page import Page
from cspl._results.page_formats import printable

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS, _CELL_CHARACTERS = 1_048_575, 32_767
_WIDEST_NAME, _NUMBER_WIDTH = 60, 17


def require_sheet(n_rows: int) -> None:
    """Raise unless a worksheet holds so many rows."""
    if n_rows > _SHEET_ROWS:
        raise DataError(f"A worksheet holds {_SHEET_ROWS:,} rows, not {n_rows:,}. Write a .csv.")


def write_workbook(table: pd.DataFrame, stream: IO[bytes], page: Page | None = None) -> None:
    """The frame on the first sheet, for programs. The book opens at the page, if there is one."""
    openpyxl = import_extra("openpyxl", "files", "Writing xlsx")
    require_sheet(len(table))
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("cspl")
    try:
        for row in (table.columns, *table.itertuples(index=False, name=None)):
            sheet.append([_cell(sheet, value) for value in row])
        if page is not None:
            book.active = 1
            _write_page(book.create_sheet("Summary"), page)
    finally:
        book.save(stream)  # which also removes openpyxl's own temporary file


def _cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if pd.isna(value):
        return None
    if not isinstance(value, str) and math.isfinite(value):
        return value
    text = _NOT_IN_XML.sub(lambda found: printable(found[0]), str(value))
    if len(text) > _CELL_CHARACTERS:
        raise DataError(f"A cell holds {_CELL_CHARACTERS:,} characters. Write a .csv.")
    own = WriteOnlyCell(sheet, text)
    own.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
    return own


def _write_page(sheet: Any, page: Page) -> None:
    names = [row.name for table in page.tables for row in table.rows]
    sheet.sheet_view.showGridLines = False
    sheet.column_dimensions["A"].width = min(max([14, *map(len, names)]) + 4, _WIDEST_NAME)
    for letter in "BCDEFGHIJ":
        sheet.column_dimensions[letter].width = _NUMBER_WIDTH
    for row in _page_rows(sheet, page):
        sheet.append(row)


def _page_rows(sheet: Any, page: Page) -> Iterator[list[Any]]:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Border, Font, Side

    def styled(text: str, **style: Any) -> Any:
        value = getattr(text, "value", math.nan)
        cell = WriteOnlyCell(sheet, value) if math.isfinite(value) else _cell(sheet, text)
        if math.isfinite(value):
            cell.number_format = _number_format(text)
        for name, setting in style.items():
            setattr(cell, name, setting)
        return cell

    bold, right = Font(name="Calibri", size=11, bold=True), Alignment(horizontal="right")
    ruled = {"font": bold, "border": Border(top=Side("thin"), bottom=Side("thin"))}
    looks = {
        "plain": {},
        "heading": {"font": bold},
        "level": {"alignment": Alignment("left", indent=1)},
    }
    yield from ([styled(line, font=bold)] for line in (page.title, *page.warnings))
    yield []
    yield from ([styled(label), styled(str(text))] for label, text in page.facts)
    for _, (first, *others), rows in page.tables:
        yield []
        yield [styled(first, **ruled), *(styled(own, alignment=right, **ruled) for own in others)]
        for name, cells, rank in rows:
            numbers = (styled(own, alignment=right) if own else None for own in cells)
            yield [styled(name, **looks[rank]), *numbers]
    yield []
    yield from ([styled(note)] for note in page.notes)


def _number_format(text: str) -> str:
    """The format under which a spreadsheet shows the unrounded number as this text."""
    if text.startswith("<"):
        return f'[{text}]"{text}";0.000'
    if "e" in text:
        return "0.0E+00"
    decimals = len(text.partition(".")[2])
    return "#,##0" + "." * (decimals > 0) + "0" * decimals
