"""`reversion=`: positives turn negative at a constant rate, which is known or estimated."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.quantiles import Quantiles
from cspl._data.rows import Columns
from cspl._errors import DataError
from cspl._terms.ancillary import Ancillary, Coefficient
from cspl._terms.course import Course
from cspl._terms.lives import Life
from cspl._terms.penalties import Coordinates
from cspl._terms.term import Choices, Term
from cspl._types import Floats

_START = 0.3  # reversions by the greatest age
_BALANCED = 20.0  # by the least age: prevalence is then at its plateau for everybody


class Reversion(Coefficient):
    """A rate that is known. It has a raw coefficient, but the solver cannot move it."""

    label = "reversion"
    wording = "Positives turned negative at a known rate of {term.rate:g} for each unit of {time}."

    def __init__(self, rate: Any) -> None:
        self.rate = rate

    def coordinates(self, totals: Floats, choices: Choices) -> list[Coordinates]:
        """See `Term.coordinates`."""
        return [Coordinates(np.empty((1, 0)), np.empty((0, 0)), constant=self.rate)]

    def shaped(self, course: Course, columns: Columns) -> Course:
        """See `Term.shaped`."""
        return Life.of(course, reversion=self.start)

    def facts(self) -> Iterator[tuple[str, str]]:
        """See `Term.facts`."""
        rate = "estimated" if self.rate == "estimate" else f"{self.rate:g} a unit of time"
        yield "Reversion", f"{rate}; effects are on the force of infection"


class FreeReversion(Ancillary, Reversion):
    """A rate that is estimated."""

    initial = 0.01
    wording = "Positives turned negative at a constant rate, with a profile likelihood interval."

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`."""
        oldest = float(census.extents[0][:, 1].max())
        return self.replaced(initial=_START / oldest, greatest=_BALANCED / census.earliest)


def reversion_terms(rate: Any) -> list[Term]:
    """The term that a user's value asks for, if any."""
    if isinstance(rate, str) and rate == "estimate":
        return [FreeReversion(rate)]
    if isinstance(rate, bool) or not (isinstance(rate, Real) and 0 <= float(rate) < 1e100):
        shown = repr(rate) if np.ndim(rate) == 0 else "several values"
        raise DataError(
            "reversion must be 'estimate', or one rate of at least 0 for each unit of time; "
            f"got {shown}."
        )
    return [Reversion(float(rate))] if rate else []


def reversion_of(terms: Iterable[Term]) -> Reversion | None:
    """A model's rate of reversion, if it has one."""
    return next((term for term in terms if isinstance(term, Reversion)), None)
