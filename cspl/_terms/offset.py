"""`offset(x)`: a column whose coefficient is 1."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from cspl._data.fields import Fields
from cspl._data.rows import Columns
from cspl._terms.linear import Dense
from cspl._terms.penalties import Coordinates
from cspl._terms.term import Choices
from cspl._types import Floats


class Offset(Dense):
    """It has a raw coefficient like any other column, but gives the solver no way to move it."""

    parameters = ("x",)
    size = 1
    wording = "The effect of {x} was fixed at 1, as an offset."

    def __init__(self, x: str) -> None:
        self.label, self.fixed = f"offset({x})", (x,)

    def coordinates(self, totals: Floats, choices: Choices) -> list[Coordinates]:
        """See `Term.coordinates`."""
        return [Coordinates(np.empty((1, 0)), np.empty((0, 0)), constant=1.0)]

    def regressors(self, columns: Columns) -> Iterator[tuple[str, Floats]]:
        """See `Term.regressors`."""
        yield self.label, columns[0]

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        model.setdefault("offsets", {})[self.label] = float(self.centres[0])

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        return self.replaced(centres=np.array([model.section("offsets").number(self.label)]))
