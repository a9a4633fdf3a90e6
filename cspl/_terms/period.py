"""`period(year)`: the hazard is multiplied by exp f(calendar time) along each life."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.quantiles import Quantiles
from cspl._data.rows import Columns
from cspl._errors import DataError
from cspl._ext import bspline
from cspl._links import Link
from cspl._terms import knots
from cspl._terms.course import Course
from cspl._terms.curves import CurveTerm, Spline
from cspl._terms.lanes import Lanes
from cspl._terms.lives import Life
from cspl._terms.term import Choices, Part, Term
from cspl._types import Floats

_ENDLESS = 1e3  # in log time


class Period(CurveTerm):
    """Its columns are the date, and None. f sums to zero over the middles of subjects' lives."""

    part: ClassVar[Any] = "dense"  # with no columns for the fused kernel
    parameters = ("year",)
    is_centred = reads_time = True
    unused = (None,)
    free_bends = 4  # the data see only its integral, so smoothing hides more of it
    wording = "A spline in calendar time ({x}) multiplied the force of infection along each life."
    figures: ClassVar = {
        "force": "The force of infection by calendar time, at typical covariates. Only the oldest "
        "lived through the earliest years, so little is known of them."
    }
    x_name = "Calendar time"
    note = "is the log of a relative force of infection, in each year that the subjects lived."
    variable: str
    earliest: float  # the first birth, which the census does not know

    def __init__(self, year: str) -> None:
        self.variable, self.label = year, f"period({year})"
        self.aliases, self.curve_names = (self.label, year), (self.label,)

    def quantile_counts(self, census: Census, index: int, choices: Choices) -> list[int]:
        """See `Term.quantile_counts`. The dates' quantiles say nothing of the years before."""
        return [0]

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`. The knots are evenly spaced from the first birth to the last date."""
        ends = self.earliest, float(census.extents[index][0, 1])
        (count,) = super().quantile_counts(census, index, choices)
        inner = np.linspace(*ends, count + 2)[1:-1]
        found, request = Quantiles(inner, inner, count + 4), choices.knots[self.label]
        breaks, degree = knots.breaks(self.label, ends, found, request, False, False)
        return self.on([Spline(np.array(breaks), degree)])

    def parts(self) -> list[Part]:
        """See `Term.parts`."""
        return []

    def located_at(
        self, columns: Columns, times: Sequence[Floats], weights: Floats | None, totals: Any
    ) -> Columns:
        """See `Term.located_at`."""
        moments = bspline.locate(columns[0] - times[0] / 2, None, weights, self.breaks)[1]
        bspline.add_totals(totals[self.start :], self.splines[0].table, moments)
        return columns

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`. All of it changes with time."""
        return []

    def shaped(self, course: Course, columns: Columns) -> Course:
        """See `Term.shaped`."""
        if (course.baseline.x > _ENDLESS).any():
            raise DataError(f"With {self.label}, an infinite age has no date of birth.")
        return Life.of(course, columns[0], period=self)

    def regressors(self, columns: Columns) -> Iterator[tuple[str, Floats]]:
        """See `Term.regressors`."""
        if np.ptp(columns[0]) > 0:
            yield self.variable, columns[0]

    def marks(self, values: Floats, times: Floats) -> Floats:
        """See `CurveTerm.marks`: the births, since a life informs all the years after."""
        return values - times

    def axis_name(self, variable: str, link: Link) -> str:
        """See `CurveTerm.axis_name`."""
        return "Log relative force of infection"


def periods(terms: Iterable[Term]) -> list[Period]:
    """Those of a model's terms that are in calendar time."""
    return [term for term in terms if isinstance(term, Period)]
