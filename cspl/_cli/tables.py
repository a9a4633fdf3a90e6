"""A table in each format, without its index. In all of them, users' text stays text."""

from __future__ import annotations

import re
from typing import IO, Any

import pandas as pd

from cspl._results.page import Row, Table
from cspl._results.page_formats import html_table, latex_table

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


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


def write_parquet(table: pd.DataFrame, stream: IO[bytes]) -> None:
    """With each column's type."""
    table.to_parquet(stream, index=False)


def _rounded(table: pd.DataFrame) -> Table:
    def text(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else str(value)

    rows = [Row(text(name), [*map(text, cells)]) for name, *cells in table.itertuples(False, None)]
    return Table("", [*map(str, table.columns)], rows)


def as_html(table: pd.DataFrame) -> str:
    """To six digits."""
    return "\n".join(html_table(_rounded(table)))


def as_latex(table: pd.DataFrame) -> str:
    """To six digits."""
    return "\n".join(latex_table(_rounded(table)))
