"""Columns of numbers, each with a coefficient."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.quantiles import Quantiles
from cspl._data.rows import Columns
from cspl._terms.factor import level_names
from cspl._terms.lanes import Lanes, fixed_lanes
from cspl._terms.term import Choices, Part, Term, plain_part
from cspl._types import Codes, Floats


class Dense(Term):
    """Columns that enter as their distances from central values, which protects against rounding.

    So eta's raw coefficients describe a subject at the centres.
    """

    part = "dense"

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`."""
        return self.replaced(
            centres=np.array([sorted(x)[len(x) // 2] for x in census.probe[index]])
        )

    def parts(self) -> list[Part]:
        """See `Term.parts`."""
        return [plain_part(range(k, k + 1)) for k in range(self.start, self.start + self.size, 4)]

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`."""
        centred = [(x - centre)[:, None] for x, centre in zip(columns, self.centres, strict=True)]
        return [fixed_lanes(self.start, centred)]

    def at_zero(self) -> list[Lanes]:
        """See `Term.at_zero`."""
        return [fixed_lanes(self.start, (-self.centres).tolist())]

    def ranges(self, probe: Sequence[Sequence[float]]) -> list[float]:
        """See `Term.ranges`."""
        return [max(values) - min(values) or 1.0 for values in probe]


class Linear(Dense):
    """All of a model's dense linear columns, which the kernel then takes in fours."""

    def __init__(
        self, names: Sequence[str], owners: Sequence[str], positions: Sequence[int]
    ) -> None:
        self.names = self.measured = tuple(names)
        self.owners, self.positions, self.size = tuple(owners), tuple(positions), len(names)

    def _by_owner(self, columns: Columns) -> Iterator[tuple[str, Any, Any, bool]]:
        """Each formula term's names and columns, and whether they indicate a small factor."""
        triples = zip(self.owners, self.names, columns, strict=True)
        for owner, members in itertools.groupby(triples, lambda triple: triple[0]):
            _, names, own = zip(*members, strict=True)
            yield owner, names, own, all(np.all((x == 0) | (x == 1)) for x in (*own, sum(own)))

    def regressors(self, columns: Columns) -> Iterator[tuple[str, Floats]]:
        """See `Term.regressors`."""
        for _, names, own, is_factor in self._by_owner(columns):
            yield from () if is_factor else zip(names, own, strict=True)

    def factors(self, columns: Columns) -> Iterator[tuple[Codes, list[str]]]:
        """See `Term.factors`."""
        for owner, names, own, is_factor in self._by_owner(columns):
            if is_factor:
                yield (
                    np.dot(range(1, len(own) + 1), own).astype(np.int32),
                    level_names(owner, names),
                )

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        for position, centre in zip(self.positions, self.centres.tolist(), strict=True):
            model["centres"][position] = centre

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        centres = model.vector("centres", len(model.texts("linear")))
        return self.replaced(centres=centres[list(self.positions)])
