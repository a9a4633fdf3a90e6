"""Split a frame into subgroups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._errors import refuse_rows
from cspl._formula import Frame
from cspl._formula.column import Column, is_instance
from cspl._formula.keys import column_keys
from cspl._types import Indices

if TYPE_CHECKING:
    import pandas as pd

_FEW_LEVELS = 256


@dataclass(frozen=True, eq=False, slots=True)
class Groups:
    """The combinations of some columns that occur, sorted, with missing values last."""

    order: Indices | None  # the rows, group by group; None if they are already so
    edges: list[int]

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def most_rows(self) -> int:
        """The size of the largest group."""
        return int(np.diff(self.edges).max())

    def rows(self, group: int) -> slice | Indices:
        """One group's rows, in the data's order."""
        run = slice(self.edges[group], self.edges[group + 1])
        return run if self.order is None else self.order[run]

    def in_data(self, places: Any) -> Indices:
        """The data's rows at some places of `order`."""
        places = np.asarray(places, dtype=np.intp)
        return places if self.order is None else self.order[places]

    def part(self, frame: Frame, group: int) -> Frame:
        """One group's share of the frame."""
        if len(self) == 1:
            return frame
        rows = self.rows(group)
        held = {name: _without_idle_levels(c.take(rows)) for name, c in frame.held.items()}
        return Frame(held, self.edges[group + 1] - self.edges[group])

    def shared_labels(self, frame: Frame, name: str) -> int:
        """How many of a column's values occur in more than one group."""
        keys, is_known = column_keys(frame[name]), ~frame[name].missing()
        rows = map(self.rows, range(len(self)))
        seen = np.concatenate([np.unique(keys[own][is_known[own]]) for own in rows])
        return int(np.count_nonzero(np.unique(seen, return_counts=True)[1] > 1))

    def labels(self, data: Any, frame: Frame, by: list[str]) -> pd.DataFrame:
        """Each group's values, with the dtypes that a pandas frame gave them."""
        import pandas as pd

        first = self.in_data(self.edges[:-1])
        if is_instance(data, "pandas", "DataFrame"):
            places = list(map(str, data.columns))
            return pd.DataFrame({n: data.iloc[:, places.index(n)].array.take(first) for n in by})
        return pd.DataFrame({name: _as_array(frame[name].take(first)) for name in by})


def find_groups(frame: Frame, by: list[str], missing: str) -> Groups:
    """Group the rows. A missing value is a value of its own, unless `missing` is "raise"."""
    if not by:
        return Groups(None, [0, len(frame)])
    codes, count = np.zeros(len(frame), dtype=np.intp), 1
    for name in by:
        if missing == "raise":
            advice = "Use missing='drop' to fit those rows as a group of their own."
            refuse_rows(frame[name].missing(), f"Values are missing in '{name}'", advice)
        ranks, width = _ranks(frame[name])
        codes, count = (ranks, width) if count == 1 else (codes * width + ranks, count * width)
        if count > len(frame) + 1:
            distinct, codes = np.unique(codes, return_inverse=True)
            count = distinct.size
    sizes = np.bincount(codes)
    edges = [0, *np.cumsum(sizes[sizes > 0]).tolist()]
    if (codes[1:] >= codes[:-1]).all():
        return Groups(None, edges)
    # NumPy sorts 16-bit integers in linear time.
    return Groups(codes.astype(np.min_scalar_type(count)).argsort(kind="stable"), edges)


def _ranks(column: Column) -> tuple[Indices, int]:
    """Each row's rank among the column's values, and how many ranks there are."""
    column = column.factorized()
    levels = column.levels or ()
    order = list(range(len(levels)))
    if not column.ordered:
        order.sort(key=lambda code: (isinstance(levels[code], str), levels[code]))
    return np.argsort([*order, len(levels)])[column.values], len(levels) + 1


def _without_idle_levels(column: Column) -> Column:
    """Spare each group the whole data's list of, say, cluster ids."""
    if column.levels is None or len(column.levels) <= _FEW_LEVELS:
        return column
    used, codes = np.unique(column.values, return_inverse=True)
    has_gaps = int(used[0] < 0)
    levels = tuple(column.levels[code] for code in used[has_gaps:].tolist())
    return column._replace(values=codes - has_gaps, levels=levels)


def _as_array(column: Column) -> Any:
    import pandas as pd

    values = column.decoded()
    if column.levels is None and values.dtype.kind == "f" and column.kind != "float":
        return pd.array(values, dtype="Int64" if column.kind == "int" else "boolean")
    return values
