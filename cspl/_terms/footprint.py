"""Where in a plane the data lie, coarsely enough to keep with a model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cspl._data.blocks import Block
from cspl._types import Floats, Indices, Mask

CELLS = 32  # along each side
_FURTHEST = 0.1  # of a side
_GAPS = 1.5  # times the usual distance between occupied cells, if they were spread out


class Footprint(NamedTuple):
    """The cells that hold a subject, in a grid over the two variables' ranges."""

    ranges: Floats  # a row for each variable: its least and greatest value
    cells: Indices  # in order, and numbered by the first variable and then the second

    def is_near(self, x: Floats, y: Floats) -> Mask:
        """Which points lie within the ranges, and close to an occupied cell."""
        reach = CELLS * min(_FURTHEST, _GAPS / self.cells.size**0.5)
        occupied, near = np.divmod(self.cells, CELLS), np.zeros((CELLS, CELLS), dtype=bool)
        steps = np.arange(-int(reach), int(reach) + 1)
        for step in np.argwhere(np.hypot(steps, steps[:, None]) <= reach) + steps[0]:
            near[tuple(np.clip(occupied + step[:, None], 0, CELLS - 1))] = True
        found = near.ravel()[_cells_of(self.ranges, x, y)]
        for values, (low, high) in zip((x, y), self.ranges, strict=True):
            slack = 1e-12 * (high - low) + 1e-14 * max(abs(low), abs(high))
            found &= (low - slack <= values) & (values <= high + slack)
        return found


def _cells_of(ranges: Floats, x: Floats, y: Floats) -> Indices:
    first, second = (
        ((values.clip(low, high) - low) * ((CELLS - 1e-9) / (high - low))).astype(np.intp)
        for values, (low, high) in zip((x, y), ranges, strict=True)
    )
    return CELLS * first + second


def occupied_cells(block: Block, term: int, ranges: Floats) -> Mask:
    """Which cells a block's rows fall in, by a term's two columns."""
    found = np.zeros(CELLS**2, dtype=bool)
    for segment in block.segments:
        found[_cells_of(ranges, *segment.covariates.columns[term])] = True
    return found
