"""A model's basis and penalties, and its data made ready for passes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cspl import _ext
from cspl._data.terms import Terms
from cspl._design.basis import Basis
from cspl._design.blocks import Block, Segment, join, make_block
from cspl._design.census import Census, choose_log_time, require_both_outcomes, take_census
from cspl._design.identifiability import refuse_time_as_covariate
from cspl._design.knots import by_curve, curve_names, place_splines
from cspl._design.penalties import CURVE_OF_METHOD, Curve
from cspl._design.pieces import drop_origin, sort_rows
from cspl._links import Link
from cspl._options import Options
from cspl._sources.partitions import Partitions
from cspl._types import Floats

_WARM_START_FROM = 30_000
# Primes, so that the sample does not lock onto a cycle in the rows, such as end points.
_STRIDES = (17, 37, 79, 163, 331, 673, 1361, 2729, 5471, 10949, 21911, 43853, 87719)
_SAMPLE_ROWS = 120_000
_START_RISE = 3.0
_SMALL = 400


@dataclass(frozen=True, eq=False, slots=True)
class Cohort:
    """Checked data, before any knot is placed."""

    chunks: Partitions
    census: Census
    terms: Terms
    log_time: bool


def enrol(rows: Partitions, terms: Terms, options: Options) -> Cohort:
    """Sort the rows by kind, count them, and settle the time scale."""
    chunks = rows.transform(sort_rows)
    census = chunks.reduce(take_census, Census.merge, terms)
    log_time = choose_log_time(census, options.time_scale, options.method)
    if log_time and census.earliest == 0:
        chunks = chunks.transform(drop_origin)
        census = chunks.reduce(take_census, Census.merge, terms)
    require_both_outcomes(census, terms)
    refuse_time_as_covariate(chunks, census, terms)
    return Cohort(chunks, census, terms, log_time)


@dataclass(frozen=True, eq=False, slots=True)
class Design:
    """Everything about a model that stays fixed while it is fitted. It holds no rows."""

    basis: Basis
    curves: tuple[Curve, ...]
    census: Census
    fixed: tuple[float | None, ...]  # each curve's smoothing, where the user chose it
    order: int

    @property
    def scale(self) -> float:
        """Multiplies sampling weights, so that the information is that of the effective sample."""
        return self.census.weight / self.census.weight_squared

    def quadratic(self) -> _ext.quadratic.Quadratic:
        """A new workspace for the solver."""
        return _ext.quadratic.Quadratic(
            [curve.transform for curve in self.curves],
            [curve.penalty for curve in self.curves],
            self.basis.n_strata,
            len(self.basis.terms.linear),
        )

    def start(self, link: Link | None = None) -> Floats:
        """No covariate effects, and each eta rising gently through its stratum's prevalence."""
        theta = np.zeros(sum(curve.size for curve in self.curves) + len(self.basis.terms.linear))
        events, survivors = self.census.events, self.census.survivors
        prevalence = np.clip(events / (events + survivors), 1e-9, 1 - 1e-9)
        first = 0
        for curve, level in zip(self.curves, (link or Link(0.0)).of(prevalence), strict=False):
            if curve.size - curve.rank >= 2 and curve.rank:  # a line has coordinates of its own
                theta[first + curve.rank : first + curve.rank + 2] = level, _START_RISE
            else:
                rising = level + _START_RISE * np.linspace(-0.5, 0.5, len(curve.transform))
                theta[first : first + curve.size] = np.linalg.lstsq(
                    curve.transform, rising, rcond=None
                )[0]
            first += curve.size
        return theta

    def start_smoothing(self, share: float = 1.0) -> list[float]:
        """Smoothing that leaves each curve a few degrees of freedom, on a share of the data."""
        weights = [weight for extent in self.census.extents for weight in extent[:, 2].tolist()]
        result = []
        for curve, fixed, weight in zip(self.curves, self.fixed, weights, strict=True):
            if curve.rank == 0:
                result.append(0.0)
            elif fixed is not None:
                result.append(fixed * share)
            else:  # from the equivalent kernel of a smoothing spline
                stiffness = sorted(curve.penalty.diagonal().tolist())[curve.rank // 2]
                reach = (curve.size / 8.5) ** (2 * self.order) / curve.size
                size = share * self.scale * weight
                # Beyond a few hundred subjects, the degrees of freedom grow at the optimal rate.
                size = min(size, _SMALL * (size / _SMALL) ** (1 / (2 * self.order + 1)))
                result.append(0.75 * size * reach / stiffness)
        return result


def build(
    cohort: Cohort, options: Options, shift: int = 0
) -> tuple[Design, Partitions, Block | None]:
    """The design, the data's blocks and, for large data, a sample of them to start on."""
    census, terms = cohort.census, cohort.terms
    fixed = _fixed_smoothing(options.smoothing, terms)
    splines = place_splines(cohort.chunks, census, terms, options, cohort.log_time, fixed, shift)
    basis = Basis(terms, splines, census.centres(len(terms.dense)), cohort.log_time)
    blocks = cohort.chunks.transform(make_block, basis)
    totals, sample = _look_over(blocks, census.n_rows)
    curves = []
    for index, (spline, where) in enumerate(zip(splines, basis.slices, strict=True)):
        own_totals = None if index < basis.n_strata else totals[where]
        curve = CURVE_OF_METHOD[options.method](spline, options.penalty_order, own_totals)
        curves.append(curve.straightened() if fixed[index] == math.inf else curve)
        if curves[-1].size == 0:
            raise ValueError(
                f"With penalty_order=1, infinite smoothing removes {basis.names[index]}. "
                "Leave the term out instead."
            )
    design = Design(basis, tuple(curves), census, fixed, options.penalty_order)
    return design, blocks, sample


def warm_sample(blocks: Partitions, n_rows: int) -> Block | None:
    """The sample that `build` draws."""
    return _look_over(blocks, n_rows)[1]


def _look_over(blocks: Partitions, n_rows: int) -> tuple[Floats, Block | None]:
    """The basis totals and the sample, in one reading."""
    stride = 0
    if n_rows >= _WARM_START_FROM:
        stride = next((s for s in _STRIDES if n_rows <= s * _SAMPLE_ROWS), _STRIDES[-1])
    totals, sample = blocks.reduce(_overview, _add_overviews, stride)
    return totals, join(sample) if sample else None


Overview = tuple[Floats, list[Segment]]


def _overview(block: Block, stride: int) -> Overview:
    return block.totals, block.sample(stride) if stride else []


def _add_overviews(first: Overview, second: Overview) -> Overview:
    return first[0] + second[0], first[1] + second[1]


def _fixed_smoothing(smoothing: Any, terms: Terms) -> tuple[float | None, ...]:
    names = [name for own in curve_names(terms) for name in own]
    if smoothing is None or isinstance(smoothing, Real):
        values = [smoothing] * len(names)
    elif isinstance(smoothing, Mapping) or hasattr(smoothing, "items"):
        given = by_curve("smoothing", smoothing, terms)
        values = [given.get(name) for name in names]
    else:
        values = list(smoothing) if np.ndim(smoothing) == 1 else []
    if len(values) != len(names) or not all(
        value is None or (isinstance(value, Real) and float(value) >= 0) for value in values
    ):
        raise ValueError(
            "smoothing must be a number >= 0, a mapping from curve names to such numbers, or one "
            f"for each of {', '.join(names)}; got {smoothing!r}."
        )
    return tuple(None if value is None else float(value) for value in values)
