"""Indicators of which a row sets at most one, held as a single column of codes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from cspl._data.fields import Fields
from cspl._data.rows import Columns
from cspl._terms.lanes import Lanes
from cspl._terms.term import Part, Term, plain_part
from cspl._types import Codes, Floats


def level_names(owner: str, names: Sequence[str]) -> list[str]:
    """A name for each code."""
    return [f"{owner}[reference]", *names]


class Factor(Term):
    """The code 0 sets no indicator, and k sets the k-th."""

    part = "coded"

    def __init__(self, names: Sequence[str], owner: str, positions: Sequence[int]) -> None:
        self.names, self.positions, self.size = tuple(names), tuple(positions), len(names)
        self.owners = (owner,) * self.size

    def parts(self) -> list[Part]:
        """See `Term.parts`."""
        return [plain_part(range(self.start, self.start + self.size, 4))]

    def located(self, columns: Columns, weights: Floats | None, totals: Floats | None) -> Columns:
        """See `Term.located`."""
        return (np.ascontiguousarray(columns[0]),)

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`."""
        codes = columns[0][:, None]
        index = np.maximum(codes.astype(np.intp) - 1, 0) + self.start
        return [Lanes(index, [(codes > 0).astype(np.float64)])]

    def factors(self, columns: Columns) -> Iterator[tuple[Codes, list[str]]]:
        """See `Term.factors`."""
        yield columns[0], level_names(self.owners[0], self.names)

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        centres = model.vector("centres", len(model.texts("linear")))
        model.require(
            not centres[list(self.positions)].any(), "centres", "0 for a factor's columns"
        )
        return self
