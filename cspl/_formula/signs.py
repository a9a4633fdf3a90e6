"""Note the `Signs` of a frame, on its own columns and before any expression hides a code."""

from __future__ import annotations

from typing import Any

import numpy as np

from cspl._data.signs import MOST_LUMPED, Signs
from cspl._formula.column import Column
from cspl._formula.evaluation import Selection
from cspl._formula.expressions import Expr
from cspl._formula.formula import Formula
from cspl._formula.frame import Frame
from cspl._types import Mask


def signs_of(frame: Frame, formula: Formula, chosen: Selection) -> Signs:
    """The signs of the kept rows, of which there must be one."""
    kept, compared = chosen.kept, formula.compared_status
    measured = {
        name: column.values
        for name in formula.measured_columns
        if (column := frame.held[name]).levels is None and column.kind in ("int", "float")
    }
    lumped = frozenset() if compared is None else _lumped(frame[compared[0]], compared[1], kept)
    signs = Signs.of(measured, chosen.response.counts, chosen.weights, kept, lumped=lumped)
    return signs._replace(carried=chosen.carried) if chosen.carried else signs


def _lumped(column: Column, constant: Expr, kept: Mask | None) -> frozenset[Any]:
    """The column's values other than the constant."""
    values, levels = column.values, column.levels
    if column.is_temporal:
        return frozenset()
    if levels is None:
        rows = values != constant.value
    else:
        spellings = (constant.value, constant.text)
        rows = np.array([str(level) not in spellings for level in levels] + [False])[values]
    others = values.compress(rows if kept is None else rows & kept)
    is_one = not others.size or others[others.argmin()] == others[others.argmax()]
    found = (others[:1] if is_one else np.unique(others)[: MOST_LUMPED + 1]).tolist()
    if levels is not None:
        return frozenset(levels[code] for code in found)
    return frozenset(int(value) if float(value).is_integer() else value for value in found)
