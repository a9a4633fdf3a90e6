"""B-splines, and what the terms that are made of them share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.quantiles import Quantiles
from cspl._ext import bspline
from cspl._limits import MAX_KNOTS
from cspl._links import Link
from cspl._terms import knots
from cspl._terms.footprint import Footprint
from cspl._terms.lanes import Lanes
from cspl._terms.penalties import CURVE_OF_METHOD, Coordinates
from cspl._terms.term import Choices, Part, Term, Terms
from cspl._types import Codes, Floats

# This many ranges beyond the data stands for infinity, and its square does not overflow.
_FAR = 1e60


class Spline:
    """B-splines on distinct knots, continued as straight lines beyond the outer two.

    A degree below three has no interior knots. A constant has its one value midway between its
    two breaks.
    """

    __slots__ = ("breaks", "degree", "n_spans", "size", "table")

    def __init__(self, breaks: Floats, degree: int) -> None:
        self.breaks, self.degree = breaks, degree
        self.table = bspline.polynomials(breaks, degree)
        self.n_spans = breaks.size - 1
        self.size = self.n_spans + degree

    def __reduce__(self) -> tuple[type[Spline], tuple[Floats, int]]:
        return Spline, (self.breaks, self.degree)

    @property
    def support(self) -> tuple[float, float]:
        """The least and greatest value in the data."""
        low, high = float(self.breaks[0]), float(self.breaks[-1])
        return (low, high) if self.degree else ((low + high) / 2,) * 2

    def grid(self, per_span: int) -> Floats:
        """Points that cut each span into equal parts."""
        positions = np.linspace(0, self.n_spans, per_span * self.n_spans + 1)
        return np.interp(positions, np.arange(self.breaks.size), self.breaks)

    def within_reach(self, x: Floats) -> Floats:
        """The points, with a finite stand-in for infinity."""
        low, high = self.breaks[0], self.breaks[-1]
        return np.clip(x, low - _FAR * (high - low), high + _FAR * (high - low))

    def lanes(self, x: Floats, derivative: int = 0, start: int = 0) -> Lanes:
        """The basis functions, or their derivatives, at a matrix of points."""
        points = self.within_reach(x).ravel()
        spans, values = bspline.evaluate(points, self.breaks, self.table, derivative)
        columns = np.ascontiguousarray(values.T[: self.degree + 1])
        return Lanes((spans + start).reshape(x.shape), [own.reshape(x.shape) for own in columns])

    def matrix(self, x: Floats, derivative: int = 0) -> Floats:
        """The basis, or a derivative, at finite points: one row each."""
        spans, values = bspline.evaluate(x, self.breaks, self.table, derivative)
        result = np.zeros((x.size, self.size))
        lanes = self.degree + 1
        result[np.arange(x.size)[:, None], spans[:, None] + np.arange(lanes)] = values[:, :lanes]
        return result


class CurveTerm(Term):
    """A spline in one variable for each level of a group, or a single one."""

    part: ClassVar[Literal["spline", "scaled", "timed"]] = "spline"
    is_centred = False  # whether each curve sums to zero over its subjects
    least_degree = 1
    unit = 1.0  # its coefficients are those of what is reported, times this
    free_bends = 2  # the smoothest modes of a curve, which its bands leave unpenalised

    label: str
    aliases: tuple[str, ...]  # the names that stand for all of its curves in an option
    variable: str | None = None  # None is the response's time
    group: str | None = None
    levels: tuple[str, ...] = ()
    knots: int | tuple[float, ...] | None = None  # as the formula asked
    splines: Sequence[Spline] = ()
    slices: Sequence[slice] = ()
    footprint: Footprint | None = None  # where the data lie, if its curve is a surface
    x_name = ""  # of its plots' axis, if the variable's own would mislead
    note = ""  # follows its label, under a summary's tables

    @property
    def breaks(self) -> list[Floats]:
        """Each curve's knots."""
        return [spline.breaks for spline in self.splines]

    def on(self, splines: Sequence[Spline]) -> Self:
        """The term with these splines."""
        return self.replaced(splines=splines, size=sum(spline.size for spline in splines))

    def placed(self, start: int) -> Self:
        """See `Term.placed`."""
        slices, first = [], start
        for spline in self.splines:
            slices.append(slice(first, first := first + spline.size))
        return self.replaced(start=start, slices=slices)

    def usual_counts(self, census: Census, shares: Floats, choices: Choices) -> Floats:
        """The paper's number of knots for each curve, which has these shares of the subjects."""
        return np.cbrt(shares * census.informative)

    def quantile_counts(self, census: Census, index: int, choices: Choices) -> list[int]:
        """See `Term.quantile_counts`."""
        shares = census.extents[index][:, 2] / census.weight
        usual = self.usual_counts(census, shares, choices).tolist()
        return [
            knots.count(choices.knots[name], own, share, choices.method, choices.shift)
            for name, own, share in zip(self.spline_names, usual, shares.tolist(), strict=True)
        ]

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`."""
        splines = []
        for level, (name, found) in enumerate(zip(self.spline_names, quantiles, strict=True)):
            request, extent = choices.knots[name], census.extents[index][level].tolist()
            is_free = (
                choices.method == "penalized" and request is None and choices.smoothing[name] != 0
            )
            breaks, degree = self.breaks_of(census, level, extent, found, choices, is_free)
            splines.append(Spline(np.array(breaks), degree))
        return self.on(splines)

    def breaks_of(
        self,
        census: Census,
        level: int,
        extent: list[float],
        found: Quantiles,
        choices: Choices,
        is_free: bool,
    ) -> tuple[list[float], int]:
        """One curve's knots and degree. If `is_free`, they need not be the plain quantiles."""
        name = self.spline_names[level]
        return knots.breaks(name, extent, found, choices.knots[name], False, is_free)

    def coordinates(self, totals: Floats, choices: Choices) -> list[Coordinates]:
        """See `Term.coordinates`."""
        result, smoothing = [], [choices.smoothing[name] for name in self.spline_names]
        for level, (name, where) in enumerate(zip(self.curve_names, self.slices, strict=True)):
            sums = totals[where] if self.is_centred else None
            own = self.curve_coordinates(level, choices.method, choices.order, smoothing, sums)
            if own.size == 0:
                raise ValueError(
                    f"With penalty_order=1, infinite smoothing removes {name}. "
                    "Leave the term out instead."
                )
            result.append(own._replace(curve=name, totals=sums))
        return result

    def curve_coordinates(
        self, level: int, method: str, order: int, smoothing: Sequence[Any], totals: Floats | None
    ) -> Coordinates:
        """One curve's, given the smoothing of each of the term's splines as far as it is known."""
        own = CURVE_OF_METHOD[method](self.splines[level], order, totals)
        return own.straightened() if smoothing[level] == math.inf else own

    def parts(self) -> list[Part]:
        """See `Term.parts`. The curves' spans follow each other in one part."""
        starts: list[int] = []
        for spline, where in zip(self.splines, self.slices, strict=True):
            starts.extend(range(where.start, where.start + spline.n_spans))
        return [(starts, np.concatenate([spline.table for spline in self.splines]))]

    def curve_lanes(self, level: int, x: Floats, derivative: int = 0) -> Lanes:
        """One curve's basis functions, or their derivatives, at a matrix of points."""
        return self.splines[level].lanes(x, derivative, self.slices[level].start)

    def effect(self, terms: Terms, level: int, x: Floats) -> list[Lanes]:
        """What is reported for one curve, at a matrix of points in the user's units."""
        return [self.curve_lanes(level, x)]

    def marks(self, values: Floats, times: Floats) -> Floats:
        """Where along a curve some rows lie, given their values of its variable."""
        return values

    def axis_name(self, variable: str, link: Link) -> str:
        """What its curves measure."""
        return f"{self.label}: {f'log {link.ratio}' if link.ratio else link.scale}"

    def unscaled(self, x: Floats) -> Floats:
        """Points on the splines' scale, in the user's units."""
        return x

    def fitted_range(self, level: int) -> tuple[float, float]:
        """The least and greatest value in one curve's data, in the user's units."""
        return self.splines[level].support

    def beyond(self, x: Floats, levels: Codes | None) -> Iterator[int]:
        """The curves whose data some points lie outside, each point on its level's or on all."""
        low, high = np.array([spline.support for spline in self.splines]).T
        slack = 1e-12 * (high - low) + 1e-14 * np.maximum(np.abs(low), np.abs(high))
        low, high = low - slack, high + slack
        if levels is not None:
            return iter(np.unique(levels[(x < low[levels]) | (x > high[levels])]).tolist())
        is_outside = (x.min(initial=np.inf) < low) | (x.max(initial=-np.inf) > high)
        return iter(np.flatnonzero(is_outside).tolist())

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        model["curves"] += [
            {"name": name, "degree": int(spline.degree), "breaks": spline.breaks.tolist()}
            for name, spline in zip(self.spline_names, self.splines, strict=True)
        ]

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        saved = {curve.text("name"): curve for curve in model.sections("curves")}
        return self.on([self.restored_spline(saved[name], model) for name in self.spline_names])

    def restored_spline(self, curve: Fields, model: Fields) -> Spline:
        """One saved curve's spline."""
        degree = curve.whole("degree", self.least_degree, 3)
        breaks = curve.vector("breaks", 2, MAX_KNOTS + 2 if degree == 3 else None)
        curve.require((np.diff(breaks) > 1e-150).all(), "breaks", "increasing")
        if degree:
            curve.require(breaks[-1] - breaks[0] <= 1e100, "breaks", "within 1e100 of each other")
        return Spline(breaks, degree)
