"""midpoint(). How to read a column's bands is learned from all of the data, and then kept."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from cspl._data.bands import are_completed, band_of
from cspl._errors import refuse_rows
from cspl._formula.column import Column, Level
from cspl._formula.expressions import Expr
from cspl._formula.formula import Formula
from cspl._formula.frame import Frame
from cspl._types import Floats

BandLabels = set[tuple[str, Level]]  # columns and their labels
_PARTS = ("arguments", "linear", "smooths", "strata", "calls")


def band_labels(frame: Frame, formula: Formula) -> BandLabels:
    """The labels that midpoint() reads. Those of partitions add up by union."""
    columns = {name: frame[name].factorized() for name in formula.band_columns if len(frame)}
    return {(name, label) for name, column in columns.items() for label in column.levels or ()}


def with_bands(formula: Formula, labels: BandLabels) -> Formula:
    """The formula, knowing which of its columns of bands are in completed units."""
    if not formula.band_columns:
        return formula
    own = {n: [label for column, label in labels if column == n] for n in formula.band_columns}
    return with_completed(formula, [name for name in own if are_completed(own[name], name)])


def with_completed(formula: Formula, columns: Iterable[str]) -> Formula:
    """The formula, with the bands of these columns, and no others, in completed units."""
    completed = tuple(columns)

    def settled(node: Any) -> Any:
        if isinstance(node, Expr) and node.op == "midpoint":
            return node._replace(value=(node.value[0], node.args[0].text in completed))
        if not isinstance(node, tuple):
            return node
        return getattr(node, "_make", tuple)(map(settled, node))

    parts = {part: settled(getattr(formula, part)) for part in _PARTS}
    return replace(formula, completed=completed, **parts)


def midpoints(column: Column, expr: Expr) -> Floats:
    """The middle of each row's band."""
    (top, is_completed), name, column = expr.value, expr.args[0].text, column.factorized()
    labels = column.levels or ()
    bands = [band_of(label) for label in labels]
    if is_completed is None:
        is_completed = are_completed(labels, name)

    def refuse(faulty: list[bool], cause: str, advice: str) -> None:
        if any(faulty) and (rows := np.array([*faulty, False])[column.values]).any():
            label = labels[column.values[rows.argmax()]]
            refuse_rows(rows, f"'{name}' holds {label!r}, {cause}", advice)

    refuse(
        [band is None for band in bands],
        "which is not a band",
        "midpoint() reads labels such as '0-4', '5 to 9', '<1', '60+' and '(20, 30]'.",
    )
    refuse(
        [b is not None and b.high == math.inf and (top is None or top <= b.low) for b in bands],
        "which has no upper end" if top is None else f"which does not start below top={top:g}",
        f"Say where it ends, as in midpoint({name}, top=90).",
    )
    middles = [np.nan if b is None else b.middle(is_completed, top or np.nan) for b in bands]
    return np.array([*middles, np.nan])[column.values]
