"""Everything about a model that stays fixed while it is fitted. It holds no rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspl import _ext
from cspl._data.census import Census
from cspl._ext.fellner_schall import Smoothing
from cspl._likelihoods.likelihood import Likelihood
from cspl._links import Link
from cspl._solver.algorithm import Statistics
from cspl._terms.ancillary import ancillaries
from cspl._terms.basis import Basis
from cspl._terms.penalties import Coordinates
from cspl._terms.term import Choices
from cspl._types import Floats, Mask

_START_RISE = 3.0
_SMALL = 400
_BEND = 0.02  # a penalty for each subject, who carries information of about 0.2


@dataclass(eq=False)
class Design:
    """The terms, their coordinates for the solver, and the likelihood."""

    basis: Basis
    coordinates: tuple[Coordinates, ...]  # the coefficients after their blocks move freely
    likelihood: Likelihood
    choices: Choices
    fixed: tuple[float | None, ...]  # each spline's smoothing, unless it is to be estimated

    def __post_init__(self) -> None:
        self.census: Census = self.likelihood.census
        # Multiplies sampling weights, so that the information is that of the effective sample.
        self.scale = self.census.weight / self.census.weight_squared
        # By curve: its coordinates, and their place in theta.
        self.curves: list[Coordinates] = []
        self.thetas: list[slice] = []
        self.constants: list[tuple[slice, Floats | float]] = []
        # By each block's first raw coefficient: its place among the blocks, and in theta.
        self.places: dict[int, tuple[int, int]] = {}
        first = raw = 0
        for index, block in enumerate(self.coordinates):
            self.places[raw] = index, first
            rows, columns = block.transform.shape
            if block.curve is not None:
                self.curves.append(block)
                self.thetas.append(slice(first, first + columns))
            if isinstance(block.constant, np.ndarray) or block.constant:
                self.constants.append((slice(raw, raw + rows), block.constant))
            first, raw = first + columns, raw + rows
        self.splines_of = self.basis.terms.splines_of
        # By spline: whether it has a penalty.
        self.is_smoothed = [bool(own.any()) for c in self.curves for own in c.penalties]
        self.n_plain = self.basis.size - raw
        self.size = first + self.n_plain

    @property
    def strata(self) -> range:
        """The baseline's places among the curves."""
        return range(len(self.basis.baseline.curve_names))

    def quadratic(self) -> _ext.quadratic.Quadratic:
        """A new workspace for the solver, which holds the penalties and the constraints."""
        transforms = [block.transform for block in self.coordinates]
        penalties = [
            (own.start, penalty)
            for own, curve in zip(self.thetas, self.curves, strict=True)
            for penalty in curve.penalties
        ]
        return _ext.quadratic.Quadratic(
            transforms, len(self.strata), self.n_plain, penalties, *self.basis.constraints
        )

    @cached_property
    def transform(self) -> Floats:
        """The derivative of the raw coefficients in theta."""
        result, row, column = np.zeros((self.basis.size, self.size)), 0, 0
        for own in (*(block.transform for block in self.coordinates), np.eye(self.n_plain)):
            result[row : row + own.shape[0], column : column + own.shape[1]] = own
            row, column = row + own.shape[0], column + own.shape[1]
        return result

    def penalty(self, smoothing: list[float]) -> Floats:
        """S, for theta."""
        result = np.zeros((self.size, self.size))
        for curve, own, splines in zip(self.curves, self.thetas, self.splines_of, strict=True):
            single, value = curve.at(smoothing[splines])
            result[own, own][: curve.rank, : curve.rank] = value * single.penalty
        return result

    def edf(self, statistics: Statistics) -> list[float]:
        """Each curve's effective degrees of freedom, with its unpenalised part."""
        kept = [own[0] for own in statistics]
        return [
            curve.size - curve.rank + min(max(sum(kept[splines]), 0.0), curve.rank)
            for curve, splines in zip(self.curves, self.splines_of, strict=True)
        ]

    @property
    def is_unpenalised(self) -> Mask:
        """The thetas that no penalty touches."""
        result = np.ones(self.size, dtype=bool)
        for curve, own in zip(self.curves, self.thetas, strict=True):
            result[own.start : own.start + curve.rank] = False
        return result

    def theta_of(self, raw: Floats) -> Floats:
        """The coordinates of raw coefficients that the design spans."""
        theta, first = [], 0
        for block in self.coordinates:
            own = raw[first : (first := first + len(block.transform))] - block.constant
            theta.append(np.linalg.lstsq(block.transform, own, rcond=None)[0][: block.size])
        return np.concatenate([*theta, raw[first:]])

    def start(self, link: Link) -> Floats:
        """No covariate effects, and each eta rising gently through its stratum's prevalence."""
        theta, events = np.zeros(self.size), self.census.events
        prevalence = np.clip(events / (events + self.census.survivors), 1e-9, 1 - 1e-9)
        for k, level in zip(self.strata, link.of(prevalence), strict=True):
            theta[self.thetas[k]] = self.curves[k].rising(level, _START_RISE)
        for term in ancillaries(self.basis.terms):
            theta[self.places[term.start][1]] = term.initial
        return theta

    def usual_smoothing(self, share: float = 1.0) -> list[float]:
        """What leaves each curve a few degrees of freedom, on a share of the data."""
        weights = [w for extent in self.census.extents.values() for w in extent[:, 2].tolist()]
        order, result = self.choices.order, []
        for curve, splines in zip(self.curves, self.splines_of, strict=True):
            size = share * self.scale * weights[splines.start]
            # Beyond a few hundred subjects, the degrees of freedom grow at the optimal rate.
            size = min(size, _SMALL * (size / _SMALL) ** (1 / (2 * order + 1)))
            if curve.margins is not None:  # it keeps most of each margin's first bend
                result += [_BEND * size / own[own > 0].min(initial=np.inf) for own in curve.margins]
            elif curve.rank:  # from the equivalent kernel of a smoothing spline
                stiffness = sorted(curve.penalty.diagonal().tolist())[curve.rank // 2]
                reach = (curve.size / 8.5) ** (2 * order) / curve.size
                result.append(0.75 * size * reach / stiffness)
            else:
                result.append(0.0)
        return result

    def start_smoothing(self, share: float = 1.0) -> list[float]:
        """The same, but for the values that are fixed."""
        pairs = zip(self.usual_smoothing(share), self.fixed, strict=True)
        return [usual if fixed is None or not usual else fixed * share for usual, fixed in pairs]

    def resumed(self, smoothing: Sequence[float]) -> list[float]:
        """A solution's smoothing, as the solver takes it."""
        return [v if used else 0.0 for v, used in zip(smoothing, self.is_smoothed, strict=True)]

    @property
    def moving(self) -> list[int]:
        """The smoothing parameters that are to be estimated."""
        return [j for j, own in enumerate(self.is_smoothed) if own and self.fixed[j] is None]

    def smoothing(self) -> Smoothing:
        """The starting parameters for the solver."""
        return Smoothing(self.start_smoothing(), self.moving)

    def near(self, share: float = 1.0) -> float:
        """The length of a step that moves the linear predictors by a few tenths."""
        return math.sqrt(0.05 * self.census.weight * self.scale * share)
