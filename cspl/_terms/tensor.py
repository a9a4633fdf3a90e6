"""`te(x, y)`: a surface made of the products of two splines, with a penalty along each.

    f(x, y) = sum_ij c_ij A_i(x) B_j(y),   S = lambda_x (S_x kron G_y) + lambda_y (G_x kron S_y)

S_x is a margin's usual penalty and G_x its Gram matrix, so each term is the roughness along one
variable, averaged over the other. See Wood (2006), "Low-rank scale-invariant tensor product smooths
for generalized additive mixed models", Biometrics 62.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.partitions import Partitions
from cspl._data.rows import Columns
from cspl._errors import DataError
from cspl._ext import bspline
from cspl._limits import MAX_SURFACE_KNOTS
from cspl._terms.curves import CurveTerm, Spline
from cspl._terms.footprint import CELLS, Footprint, occupied_cells
from cspl._terms.lanes import Lanes
from cspl._terms.penalties import Coordinates, orthonormal_modes
from cspl._terms.term import Choices, Part, Term
from cspl._types import Floats

_MOST_KNOTS = 12  # by default, along each margin
_NOTES = (  # by how many of its variables are also another term's
    "is a surface, which has 3 effective df if it is straight along both variables.",
    "leaves out the main effect that another curve has.",
    "is the interaction alone, so its p-value tests whether the two effects simply add.",
)


class Tensor(CurveTerm):
    """One curve of two splines. Coefficient (i, j) is at `i * splines[1].size + j`.

    The kernel sees sums of A_i(x) B(y). Of any four adjacent i, one has each remainder modulo 4.
    So there is a part for each remainder, and a row has four non-zeros in each.
    """

    part = "scaled"
    parameters = ("x", "y")
    is_centred = True
    free_bends = 3  # degrees; a hill is a product of two parabolas, so it needs the fourth
    wording = "A tensor product of splines described the joint effect of {x}."
    is_shared = (False, False)  # whether the functions of x alone, and of y, are another term's

    def __init__(self, x: str, y: str) -> None:
        self.label, self.variable, self.smooth_in = f"te({x}, {y})", f"{x}, {y}", (x, y)
        self.curve_names, self.aliases = (self.label,), (self.label, f"te({x},{y})")
        self.measured = x, y
        if x == y:
            raise DataError(f"{self.label} needs two different variables. For one, write s({x}).")

    @property
    def spline_names(self) -> tuple[str, ...]:
        """See `Term.spline_names`."""
        return tuple(f"{self.label}[{name}]" for name in self.smooth_in)

    def following(self, earlier: Sequence[Term]) -> Self:
        """See `Term.following`."""
        if any(set(term.smooth_in) == set(self.smooth_in) for term in earlier):
            raise DataError(f"The formula has more than one surface in {self.variable}.")
        taken = {name for term in earlier for name in term.smooth_in}
        is_shared = tuple(name in taken for name in self.smooth_in)
        return self.replaced(is_shared=is_shared, note=_NOTES[sum(is_shared)])

    def on(self, splines: Sequence[Spline]) -> Self:
        """See `CurveTerm.on`."""
        return self.replaced(splines=splines, size=math.prod(own.size for own in splines))

    def placed(self, start: int) -> Self:
        """See `Term.placed`."""
        return self.replaced(start=start, slices=[slice(start, start + self.size)])

    def usual_counts(self, census: Census, shares: Floats, choices: Choices) -> Floats:
        """See `CurveTerm.usual_counts`. Without a penalty, the search for a count starts low."""
        usual = census.informative**0.2 - 1 if choices.method != "unpenalized" else 1
        return np.full(2, min(usual, _MOST_KNOTS))

    def quantile_counts(self, census: Census, index: int, choices: Choices) -> list[int]:
        """See `Term.quantile_counts`."""
        for name, (low, high, _, _) in zip(self.smooth_in, census.extents[index], strict=True):
            if not low < high:
                raise DataError(f"'{name}' is constant, so {self.label} has no surface to fit.")
        counts = super().quantile_counts(census, index, choices)
        if max(counts) > MAX_SURFACE_KNOTS:
            raise DataError(
                f"{self.label} may have at most {MAX_SURFACE_KNOTS} knots along each variable; got "
                f"{max(counts)}. Give it a count of its own, as in knots={{'{self.label}': 8}}."
            )
        return counts

    def surveyed(self, blocks: Partitions, index: int) -> Self:
        """See `Term.surveyed`."""
        found = blocks.reduce(occupied_cells, np.logical_or, index, self._ranges)
        return self.replaced(footprint=Footprint(self._ranges, np.flatnonzero(found)))

    @property
    def _ranges(self) -> Floats:
        return np.array([spline.support for spline in self.splines])

    def curve_coordinates(
        self, level: int, method: str, order: int, smoothing: Sequence[Any], totals: Floats | None
    ) -> Coordinates:
        """Products of the margins' modes, in which both penalties are diagonal."""
        assert totals is not None
        modes, roughness = [], []
        for axis, (spline, value) in enumerate(zip(self.splines, smoothing, strict=True)):
            functions, own = orthonormal_modes(spline, method, order)
            if self.is_shared[1 - axis]:  # the other's curve is then its effect, averaged over this
                margin = totals.reshape(self.splines[0].size, -1).sum(axis=1 - axis)
                functions[:, 1:] -= margin @ functions[:, 1:] / margin.sum()
            kept = own == 0 if value == math.inf else slice(None)
            modes.append(functions[:, kept])
            roughness.append(own[kept] * (value != 0))
        i, j = np.indices([own.size for own in roughness]).reshape(2, -1)
        # Mode 0 is the constant.
        is_own = (i + j > 0) & ~((j == 0) & self.is_shared[0] | (i == 0) & self.is_shared[1])
        diagonals = np.array([roughness[0][i], roughness[1][j]])
        is_free = ~diagonals.any(axis=0)
        ordered = np.lexsort((i + j, is_free))
        ordered, rank = ordered[is_own[ordered]], np.count_nonzero(is_own & ~is_free)
        transform = np.kron(*modes).take(ordered, axis=1)
        transform -= np.einsum("i,ij", totals, transform) / totals.sum()
        margins, degrees = diagonals.take(ordered[:rank], axis=1), (i + j)[ordered[:rank]]
        penalty = np.diag(margins.sum(axis=0))
        return Coordinates(transform, penalty, margins=margins, degrees=degrees)

    def _rows_by_part(self) -> list[range]:
        size = self.splines[0].size
        return [range(remainder, size, 4) for remainder in range(min(size, 4))]

    def parts(self) -> list[Part]:
        """See `Term.parts`."""
        along = self.splines[1]
        return [
            (
                [self.start + i * along.size + span for i in rows for span in range(along.n_spans)],
                np.tile(along.table, (len(rows), 1, 1)),
            )
            for rows in self._rows_by_part()
        ]

    def located(self, columns: Columns, weights: Floats | None, totals: Floats | None) -> Columns:
        """See `Term.located`. The totals are those of the basis functions."""
        (x, y), (across, along) = columns, self.splines
        spans, values = bspline.evaluate(x, across.breaks, across.table)
        spans, firsts = spans.astype(np.int32), np.arange(0, values.size, 4)
        result: list[Floats] = []
        for rows in self._rows_by_part():
            lane = (rows.start - spans) & 3
            scale = values.ravel().take(firsts + lane)
            weighted = scale if weights is None else scale * weights
            positions, moments = bspline.locate(
                y, (spans + lane) >> 2, weighted, [along.breaks] * len(rows), totals is not None
            )
            for i, own in zip(rows, np.split(moments, len(rows)), strict=True):
                if totals is not None:
                    bspline.add_totals(totals[self.start + i * along.size :], along.table, own)
            result += positions, scale
        return tuple(result)

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`."""
        return self.surface_lanes(*(own[:, None] for own in columns))

    def surface_lanes(self, x: Floats, y: Floats) -> list[Lanes]:
        """The basis functions at matrices of points."""
        across, along = self.splines[0].lanes(x), self.splines[1].lanes(y)
        width = self.splines[1].size
        first = self.start + across.start * width + along.start
        return [
            Lanes(first + lane * width, [scale * value for value in along.values])
            for lane, scale in enumerate(across.values)
        ]

    def regressors(self, columns: Columns) -> Iterator[tuple[str, Floats]]:
        """See `Term.regressors`."""
        for name, column, is_shared in zip(self.smooth_in, columns, self.is_shared, strict=True):
            if not is_shared:
                yield name, column

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        super().save(model)
        assert self.footprint is not None
        model.setdefault("footprints", {})[self.label] = self.footprint.cells.tolist()

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        term, saved = super().restored(model), model.section("footprints")
        cells = saved.vector(self.label, 1, CELLS**2)
        saved.require(np.isin(cells, np.arange(CELLS**2)).all(), self.label, "numbers of cells")
        return term.replaced(footprint=Footprint(term._ranges, cells.astype(np.intp)))
