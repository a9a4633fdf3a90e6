"""Those whom predictions are for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cspl._data.rows import Covariates
from cspl._model.conditional import Conditional
from cspl._model.quantities import Prediction
from cspl._terms.baseline import Eta
from cspl._terms.basis import Basis
from cspl._terms.course import Additive, Course
from cspl._types import Floats, Indices

Predicted = Prediction | Conditional


@dataclass(frozen=True, eq=False)
class Subjects:
    """A row of covariates each. A subclass may hold more, and give other courses."""

    basis: Basis
    covariates: Covariates
    # The time by which they had no event: one for all, or one each.
    given: Floats | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        """How many there are."""
        return self.covariates.size

    def take(self, rows: Indices) -> Self:
        """Some of them."""
        given = self.given if self.given is None or self.given.size == 1 else self.given[rows]
        return replace(self, covariates=self.covariates.take(rows, rows.size), given=given)

    def course(self, stratum: int, scaled: Floats) -> Course:
        """Their g(F) at times on eta's scale. All must be in the stratum."""
        basis = self.basis
        course: Course = Additive(
            basis.lanes(self.covariates), Eta(basis.baseline, stratum, scaled)
        )
        for term, columns in zip(basis.terms, self.covariates.columns, strict=True):
            course = term.shaped(course, columns)
        return course

    def prediction(self, kind: str, stratum: int, scaled: Floats) -> Predicted:
        """One of `KINDS` along their course."""
        if kind == "hazard" and self.basis.baseline.is_constant:  # its limits at 0 and infinity
            scaled = scaled.clip(*(self.basis.baseline.breaks[stratum] + (-20, 10)))
        course = self.course(stratum, scaled)
        if kind in ("hazard", "cumulative_hazard"):
            course = course.of_infection()
        if self.given is None:
            return Prediction(kind, course)
        course.require_event_time("given=")
        return Conditional(kind, course, course.at(self.basis.baseline.scaled(self.given[:, None])))

    def runs(self, length: int) -> Iterator[tuple[int, Indices, Self]]:
        """The stratum, positions and subjects of each run of at most `length`."""
        order, counts, length = np.arange(self.size), [self.size], max(length, 1)
        if (strata := self.covariates.strata) is not None:
            order, counts = strata.argsort(kind="stable"), np.bincount(strata).tolist()
        for stratum, members in enumerate(np.split(order, np.cumsum(counts[:-1], dtype=np.intp))):
            for first in range(0, members.size, length):
                rows = members[first : first + length]
                yield stratum, rows, self.take(rows)
