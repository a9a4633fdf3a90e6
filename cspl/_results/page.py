"""A page of facts, tables and notes, and how its numbers are rounded. Each format writes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple


class Number(str):
    """A number as it is printed. A spreadsheet gets the unrounded `value`."""

    value: float

    @classmethod
    def of(cls, value: float, text: str) -> str:
        """The text with its value, or a dash if that is undefined."""
        if math.isnan(value):
            return "-"
        number = cls(text)
        number.value = value
        return number


class Row(NamedTuple):
    """A name and then numbers. A heading, such as a factor, has its levels beneath it."""

    name: str
    cells: Sequence[str]
    rank: Literal["plain", "heading", "level"] = "plain"


class Table(NamedTuple):
    """Its header names the rows' names too."""

    caption: str
    header: list[str]
    rows: list[Row]

    @classmethod
    def of(cls, caption: str, header: list[str], rows: list[Row]) -> Table:
        """The table without its empty columns."""
        kept = [k for k in range(len(header) - 1) if any(row.cells[k] for row in rows)]
        rows = [row._replace(cells=[row.cells[k] for k in kept]) for row in rows]
        return cls(caption, [header[0], *(header[k + 1] for k in kept)], rows)


class Page(NamedTuple):
    """Plain text, which each format must escape."""

    title: str
    warnings: list[str]
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[str]


def number(value: float, decimals: int = 3) -> str:
    """Fixed decimals, or significant digits where those would hide or swamp the value."""
    if value == 0 or 10 ** (1 - decimals) <= abs(value) < 1e5:
        return Number.of(value, f"{value:.{decimals}f}")
    return Number.of(value, f"{value:#.2g}" if 1e-4 <= abs(value) < 1e5 else f"{value:.1e}")


def p_value(value: float) -> str:
    """A p-value as journals print it."""
    return Number.of(value, "<0.001" if value < 0.001 else f"{value:.3f}")


def statistic(value: float) -> str:
    """A test's statistic, or degrees of freedom."""
    return Number.of(value, f"{value:.2f}" if abs(value) < 1e9 else f"{value:.1e}")


def count(value: float | None) -> str:
    """Subjects or events, which weights can make fractional; nothing if they were not counted."""
    if value is None:
        return ""
    return Number.of(value, f"{value:,.0f}" if value % 1 == 0 else f"{value:,.2f}")
