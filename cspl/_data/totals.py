"""Find the row of totals that a spreadsheet puts above or below a table of counts."""

from __future__ import annotations

import math

import numpy as np

from cspl._types import Floats

TABLE_ROWS = 2000  # longer data is taken for no hand-made table
_LEAST_ROWS = 4
_BEYOND_CHANCE = 9  # from this many rows, two matching counts need no matching time


def totals_row(time: Floats, counts: list[Floats]) -> int | None:
    """The first or last row, if each of its counts is the sum of the others'."""
    size = time.size
    if not counts or not _LEAST_ROWS <= size <= TABLE_ROWS:
        return None
    row = 0 if counts[0][0] > counts[0][-1] else size - 1
    # The cheapest test first. Most rows stand for less than any two others.
    if counts[0][row] < counts[0][1] + counts[0][2] or not all(_is_sum(c, row) for c in counts):
        return None
    is_telling = len(counts) > 1 and size >= _BEYOND_CHANCE and all(c[row] for c in counts)
    return row if is_telling or _is_sum(time, row) else None


def _is_sum(column: Floats, row: int) -> bool:
    return math.isclose(2 * column[row], column.sum(where=np.isfinite(column)), rel_tol=1e-9)
