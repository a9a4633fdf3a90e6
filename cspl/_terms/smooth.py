"""`s(x)`: a penalised spline that sums to zero, with a curve for each level of `by`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cspl._data.census import Census
from cspl._data.rows import Columns
from cspl._errors import DataError
from cspl._ext import bspline
from cspl._terms.curves import CurveTerm
from cspl._terms.lanes import Lanes
from cspl._terms.term import Choices
from cspl._types import Floats


class Smooth(CurveTerm):
    """Its columns are the variable, and each row's level or None."""

    variable: str
    is_centred = True
    wording = "Splines described the effect of {x}."

    def __init__(
        self,
        variable: str,  # "bmi", or an expression such as "log(bmi)"
        knots: int | tuple[float, ...] | None = None,
        by: str | None = None,
        levels: tuple[str, ...] = (),
    ) -> None:
        self.variable, self.knots, self.group, self.levels = variable, knots, by, levels
        self.label = f"s({variable})"
        self.aliases, self.measured = (self.label, variable), (self.label,)
        self.smooth_in = (variable,)
        self.curve_names = tuple(f"{self.label}:{by}[{k}]" for k in levels) or (self.label,)

    def quantile_counts(self, census: Census, index: int, choices: Choices) -> list[int]:
        """See `Term.quantile_counts`."""
        for name, (low, high, _, _) in zip(self.curve_names, census.extents[index], strict=True):
            if not low < high:
                raise DataError(f"The variable of {name} is constant, so it has no effect to fit.")
        return super().quantile_counts(census, index, choices)

    def located(self, columns: Columns, weights: Floats | None, totals: Floats | None) -> Columns:
        """See `Term.located`. The totals are those of the basis functions."""
        x, by = columns
        positions, moments = bspline.locate(x, by, weights, self.breaks, totals is not None)
        for spline, where in zip(self.splines, self.slices, strict=True):
            if totals is not None:
                bspline.add_totals(totals[where.start :], spline.table, moments)
            moments = moments[spline.n_spans :]
        return (positions,)

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`."""
        x, by = columns
        if by is None:
            return [self.curve_lanes(0, x[:, None])]
        width = 1 + max(spline.degree for spline in self.splines)
        start, values = np.empty((x.size, 1), dtype=np.intp), np.zeros((width, x.size, 1))
        for level in np.unique(by).tolist():
            rows = np.flatnonzero(by == level)
            own = self.curve_lanes(level, x[rows, None])
            spare = width - len(own.values)  # put first: eta precedes, so there is room
            start[rows], values[spare:, rows] = own.start - spare, own.values
        return [Lanes(start, list(values))]

    def regressors(self, columns: Columns) -> Iterator[tuple[str, Floats]]:
        """See `Term.regressors`."""
        yield self.variable, columns[0]
