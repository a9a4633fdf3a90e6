"""How a whole sample's likelihood is to be maximised, and its information read."""

from __future__ import annotations

from collections.abc import Iterator

from cspl._data.census import Census
from cspl._solver.iterate import Sums
from cspl._types import Floats, Indices


class Likelihood:
    """The paper's case, in which each row is one inspection. Other kinds of row extend it."""

    has_expected_information = True  # else the observed information is all that there is
    has_observed_information = True
    longest_step: float | None = None  # in a curve's coefficients, if long steps can go astray
    locates_events = False  # whether the rows say when events fell, so that knots can follow them
    rows_are_linear = True  # each row's predictors are linear in the coefficients

    def __init__(self, census: Census) -> None:
        self.census = census

    @staticmethod
    def of(census: Census) -> Likelihood:
        """The simplest that holds every kind of row in the data, however that was written."""
        needed = [Likelihood, *(kind.likelihood for kind in census.kinds)]
        return max(needed, key=lambda kind: len(kind.__mro__))(census)

    @property
    def unanchored(self) -> dict[int, float]:
        """The strata in which the data leave eta's level almost free, and from what time on."""
        return {}

    def net(self, sums: Sums, observed: bool, damping: float) -> Sums:
        """A pass's sums as the solver takes them. Only if `observed` may they be indefinite."""
        return sums

    def final_passes(self) -> tuple[tuple[bool, float], ...]:
        """The arguments of `net` to try in turn, if the last pass does not give the information."""
        return ()

    def linear_covariance(self, bread: Floats, information: Floats, linear: Indices) -> Floats:
        """The paper's sandwich V H V, given the rows of V that belong to `linear`."""
        sandwich = bread.dot(information).dot(bread.T)
        return (sandwich + sandwich.T) / 2

    def cautions(self) -> Iterator[tuple[str, str]]:
        """A code and a message for each doubt that the census raises."""
        return iter(())
