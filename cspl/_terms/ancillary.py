"""Parameters of the likelihood that multiply no column: a rate, an accuracy, a spread."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from cspl._data.rows import Columns
from cspl._terms.lanes import Lanes
from cspl._terms.penalties import Coordinates
from cspl._terms.term import Choices, Part, Term
from cspl._types import Floats


class Coefficient(Term):
    """One raw coefficient that multiplies no column."""

    part = "dense"
    size = 1
    label: str

    def parts(self) -> list[Part]:
        """See `Term.parts`."""
        return []

    def located(self, columns: Columns, weights: Floats | None, totals: Floats | None) -> Columns:
        """See `Term.located`."""
        return ()

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`."""
        return []


class Ancillary(Coefficient):
    """One raw coefficient that may not be negative, and adds nothing to the predictor.

    The likelihood reads it at `start`, and fills in its score and its row of the information. So
    the solver, the covariances, the bootstrap and the saved form treat it as any other. Choose a
    raw scale on which the information does not vanish at 0, such as a variance.
    """

    initial: float  # the raw value at which a fit starts; above 0
    greatest = math.inf  # the raw value at which the search for a limit gives up

    def reported(self, raw: float) -> float:
        """The value that users see: a monotone function, which must take infinity too."""
        return raw

    def slope(self, raw: float) -> float:
        """The size of that function's derivative, at a raw value above 0."""
        return 1.0

    def coordinates(self, totals: Floats, choices: Choices) -> list[Coordinates]:
        """See `Term.coordinates`."""
        return [Coordinates(np.eye(1), np.empty((0, 0)))]

    def constraints(self) -> Iterator[tuple[np.ndarray, Floats]]:
        """See `Term.constraints`."""
        yield np.full((1, 2), self.start), np.array([[1.0, 0.0]])


def ancillaries(terms: Iterable[Term]) -> list[Ancillary]:
    """Those of a model's terms that are such parameters."""
    return [term for term in terms if isinstance(term, Ancillary)]


def lone_coefficients(terms: Iterable[Term]) -> list[Coefficient]:
    """The same, with those that are known."""
    return [term for term in terms if isinstance(term, Coefficient)]
