"""Everything about a model that stays fixed while it is fitted. It holds no rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspl import _ext
from cspl._data.census import Census
from cspl._ext.fellner_schall import Smoothing
from cspl._likelihoods.likelihood import Likelihood
from cspl._links import Link
from cspl._terms.ancillary import ancillaries
from cspl._terms.basis import Basis
from cspl._terms.penalties import Coordinates
from cspl._terms.term import Choices
from cspl._types import Floats, Mask

_START_RISE = 3.0
_SMALL = 400


@dataclass(eq=False)
class Design:
    """The terms, their coordinates for the solver, and the likelihood."""

    basis: Basis
    coordinates: tuple[Coordinates, ...]  # the coefficients after their blocks move freely
    likelihood: Likelihood
    choices: Choices
    fixed: tuple[float | None, ...]  # each curve's smoothing, unless it is to be estimated

    def __post_init__(self) -> None:
        self.census: Census = self.likelihood.census
        # Multiplies sampling weights, so that the information is that of the effective sample.
        self.scale = self.census.weight / self.census.weight_squared
        # By curve: its coordinates, and their place in theta.
        self.curves: list[Coordinates] = []
        self.thetas: list[slice] = []
        self.constants: list[tuple[slice, float]] = []
        # By each block's first raw coefficient: its place among the blocks, and in theta.
        self.places: dict[int, tuple[int, int]] = {}
        first = raw = 0
        for index, block in enumerate(self.coordinates):
            self.places[raw] = index, first
            rows, columns = block.transform.shape
            if block.curve is not None:
                self.curves.append(block)
                self.thetas.append(slice(first, first + columns))
            if block.constant:
                self.constants.append((slice(raw, raw + rows), block.constant))
            first, raw = first + columns, raw + rows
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
            (own.start, c.penalty) for own, c in zip(self.thetas, self.curves, strict=True)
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
        for curve, own, value in zip(self.curves, self.thetas, smoothing, strict=True):
            result[own, own][: curve.rank, : curve.rank] = value * curve.penalty
        return result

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
        for curve, weight in zip(self.curves, weights, strict=True):
            if curve.rank == 0:
                result.append(0.0)
                continue
            # From the equivalent kernel of a smoothing spline.
            stiffness = sorted(curve.penalty.diagonal().tolist())[curve.rank // 2]
            reach = (curve.size / 8.5) ** (2 * order) / curve.size
            size = share * self.scale * weight
            # Beyond a few hundred subjects, the degrees of freedom grow at the optimal rate.
            size = min(size, _SMALL * (size / _SMALL) ** (1 / (2 * order + 1)))
            result.append(0.75 * size * reach / stiffness)
        return result

    def start_smoothing(self, share: float = 1.0) -> list[float]:
        """The same, but for the values that are fixed."""
        pairs = zip(self.usual_smoothing(share), self.fixed, strict=True)
        return [usual if fixed is None or not usual else fixed * share for usual, fixed in pairs]

    def smoothing(self) -> Smoothing:
        """The starting parameters for the solver. Those that are fixed stay put."""
        moving = [j for j, curve in enumerate(self.curves) if curve.rank and self.fixed[j] is None]
        return Smoothing(self.start_smoothing(), moving)

    def near(self, share: float = 1.0) -> float:
        """The length of a step that moves the linear predictors by a few tenths."""
        return math.sqrt(0.05 * self.census.weight * self.scale * share)
