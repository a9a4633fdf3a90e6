"""Read a worksheet of an Excel or OpenDocument workbook."""

from __future__ import annotations

import io
import zipfile
from collections import defaultdict
from typing import Any
from xml.etree import ElementTree

from cspl._errors import DataError, import_extra
from cspl._io.columns import StoredTable
from cspl._io.grid import (
    Row,
    columns_of,
    data_rows,
    find_header,
    marks_in,
    names_found,
    require_header,
)
from cspl._io.messages import how_to_set, nearest, reading
from cspl._io.options import Request
from cspl._io.source import Source
from cspl._io.spelling import Cell

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_excel(content: bytes, request: Request) -> StoredTable:
    """Read the one sheet that holds the wanted columns."""
    calamine = import_extra("python_calamine", "files", "Reading a workbook")
    with reading("a workbook", "It may be damaged, incomplete or protected by a password."):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        merged = _merged_in_ods(content)
        sheets = {
            name: _rows_of(book.get_sheet_by_name(name), merged[name])
            for name in _candidates(book, calamine, request.options.sheet)
        }
    name = _choose(sheets, request)
    header = require_header(find_header(sheets[name], request), request)
    advice = f"They are in row {header.number} of the sheet '{name}'."
    positions = request.locate(header.texts(), advice)
    rows = data_rows(header, sheets[name][header.number :], request)
    source = Source(request, lambda i: f"sheet '{name}', row {rows[i].number}", marks_in(rows))
    return StoredTable(columns_of(rows, positions), len(rows), source)


def _candidates(book: Any, calamine: Any, wanted: str | int | None) -> list[str]:
    names = list(book.sheet_names)
    if wanted is None:
        return [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
            and sheet.visible == calamine.SheetVisibleEnum.Visible
        ]
    if wanted in names:
        return [str(wanted)]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return [names[int(wanted) - 1]]
    raise DataError(
        f"There is no sheet {wanted!r}.{nearest(str(wanted), names)} The sheets are {names}."
    )


def _merged_in_ods(content: bytes) -> dict[str, list[Any]]:
    """Each sheet's cells that span rows, which calamine lists only for .xlsx and .xls."""
    merged: dict[str, list[Any]] = defaultdict(list)
    if not content.startswith(b"PK"):
        return merged
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        text = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"number-rows-spanned" not in text:
        return merged
    for sheet in ElementTree.fromstring(text).iter(f"{_ODS}table"):
        top = 0
        for row in sheet.iter(f"{_ODS}table-row"):
            left = 0
            for cell in row:
                if (span := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                    merged[sheet.get(f"{_ODS}name", "")].append(
                        ((top, left), (top + span - 1, left))
                    )
                left += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            top += int(row.get(f"{_ODS}number-rows-repeated", 1))
    return merged


def _rows_of(sheet: Any, merged: list[Any]) -> list[Row]:
    grid = [list(map(_as_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    # A cell merged down several rows shows its value in each, but stores it in the first.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or merged:
        for cells in grid[top + 1 : bottom + 1]:
            cells[left : left + 1] = grid[top][left : left + 1]
    return [Row(number, cells) for number, cells in enumerate(grid, 1)]


def _as_cell(value: Any) -> Cell:
    return float(value) if type(value) in (float, int) else str(value)


def _choose(sheets: dict[str, list[Row]], request: Request) -> str:
    merits = {}
    for name, rows in sheets.items():
        if header := find_header(rows, request):
            has_data = len(rows) > header.number
            is_wide = not request.columns and len(header.filled()) > 1
            merits[name] = (names_found(header, request), has_data, is_wide)
    if not merits:
        require_header(None, request)
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and merits[best[0]][0] >= len(request.required):
        raise DataError(
            f"Each of the sheets {best} could hold the table. "
            f"Choose one, as in {how_to_set('sheet', best[0])}."
        )
    return best[0]
