"""A table in each format, without its index. In all of them, users' text stays text."""

from __future__ import annotations

import math
import re
from typing import IO, Any

import pandas as pd

from cspl._errors import DataError
from cspl._results.summary_formats import html_table, latex_table, printable
from cspl._results.summary_page import Table

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS, _CELL_CHARACTERS = 1_048_575, 32_767


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = re.sub(r"\r\n?", "\n", cell)  # a lone return would go unquoted, and start a new row
    return f"'{cell}" if _FORMULA_START.match(cell) and not _NUMBER.fullmatch(cell) else cell


def as_delimited(table: pd.DataFrame, delimiter: str, header: bool = True) -> str:
    """At full precision."""
    safe = table.apply(lambda c: c if c.dtype.kind in "fiub" else c.astype(object).map(_inert))
    safe = safe.rename(columns=_inert)
    return str(safe.to_csv(index=False, sep=delimiter, header=header, lineterminator="\n"))


def require_sheet(n_rows: int) -> None:
    """Raise unless a worksheet holds so many rows."""
    if n_rows > _SHEET_ROWS:
        raise DataError(f"A worksheet holds {_SHEET_ROWS:,} rows, not {n_rows:,}. Write a .csv.")


def write_workbook(table: pd.DataFrame, stream: IO[bytes]) -> None:
    """One sheet, in which no cell is a formula or a link."""
    import openpyxl

    require_sheet(len(table))
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("cspl")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if not isinstance(value, str) and math.isfinite(value):
            return value
        text = _NOT_IN_XML.sub(lambda found: printable(found[0]), str(value))
        if len(text) > _CELL_CHARACTERS:
            raise DataError(f"A cell holds {_CELL_CHARACTERS:,} characters. Write a .csv.")
        own = openpyxl.cell.WriteOnlyCell(sheet, text)
        own.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
        return own

    try:
        for row in (table.columns, *table.itertuples(index=False, name=None)):
            sheet.append([*map(cell, row)])
    finally:
        book.save(stream)  # which also removes openpyxl's own temporary file


def write_parquet(table: pd.DataFrame, stream: IO[bytes]) -> None:
    """With each column's type."""
    table.to_parquet(stream, index=False)


def _rounded(table: pd.DataFrame) -> Table:
    def text(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else str(value)

    rows = [[*map(text, row)] for row in table.itertuples(index=False, name=None)]
    return Table("", [*map(str, table.columns)], rows)


def as_html(table: pd.DataFrame) -> str:
    """To six digits."""
    return "\n".join(html_table(_rounded(table)))


def as_latex(table: pd.DataFrame) -> str:
    """To six digits."""
    return "\n".join(latex_table(_rounded(table)))
