"""Keep eta's level in bounds where the likelihood leaves it almost free."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cspl._fitting.design import Design
from cspl._fitting.problem import Problem
from cspl._fitting.starts import ROUGH_STEPS, cold_start
from cspl._solver.acceleration import newton
from cspl._solver.iterate import Iterate
from cspl._terms.basis import Basis
from cspl._terms.penalties import derivative_curve
from cspl._types import Floats

_SLACK = 1e-6  # of the information with no covariate effects
# A ceiling's headroom and stiffness. A penalty on the slope always presses on it, and would find a
# constant eta cheap in any quadratic model that the ceiling was not already part of.
_LOOSE, _TIGHT = (0.5, 3.0), (-0.05, 3000.0)
_MOST_BEFORE_ENTRY = 0.99  # as F at the first entry, in the straight fit


def at_first_entry(basis: Basis, stratum: int, time: float, information: Floats) -> Floats:
    """The multipliers that give a typical subject's predictor at a stratum's first late entry.

    The covariates are averaged by their information, so a separated level has no say.
    """
    where, etas = basis.baseline.slices[stratum], basis.baseline.where
    totals, multipliers = information[where].sum(axis=0), np.zeros(basis.size)
    if (weight := totals[where].sum()) > 0:
        multipliers = totals / weight
    multipliers[etas] = 0
    spline = basis.baseline.splines[stratum]
    start = basis.baseline.scaled(np.array([time])).clip(*spline.support)
    multipliers[where] = spline.matrix(start)[0]
    return multipliers


def _at_extremes(basis: Basis, stratum: int, time: float, information: Floats) -> Iterator[Floats]:
    """The same at each end of a `tv` term's range, since each has an unseen hazard of its own."""
    typical = at_first_entry(basis, stratum, time, information)
    if not (timed := basis.terms.timed):
        yield typical
    for term in timed:
        typical[term.where] = 0
    for term in timed:
        linear = [term.index(basis.terms, curve) for curve in range(len(term.splines))]
        for curve, x in term.corners():
            own, spline = typical.copy(), term.splines[curve]
            start = term.scaled(np.array([time])).clip(*spline.support)
            own[term.slices[curve]], own[linear] = x * spline.matrix(start)[0], basis.origin[linear]
            own[linear[curve]] += term.centre + x * term.unit
            yield own


@dataclass(frozen=True, eq=False, slots=True)
class Ceiling:
    """A cubic penalty on the predictor at the first entry, for as far as it exceeds a height.

    The hazard is never seen while nobody is at risk, before the first entry. Adding to it
    flattens eta at little or no cost in likelihood, so the roughness penalty alone would drive
    eta up for ever.
    """

    multipliers: Floats
    height: float
    stiffness: float = 3.0

    def cost(self, raw: Floats) -> float:
        """The penalty."""
        return self.stiffness * max(float(raw @ self.multipliers) - self.height, 0.0) ** 3

    def add_derivatives(self, raw: Floats, matrix: Floats) -> None:
        """Add the penalty's derivatives to the information and the score."""
        excess = max(float(raw @ self.multipliers) - self.height, 0.0)
        if excess:
            curvature = 6 * self.stiffness * excess
            matrix[:-1] += curvature * np.outer(self.multipliers, self.multipliers)
            matrix[-1] -= 3 * self.stiffness * excess**2 * self.multipliers


@dataclass(frozen=True, eq=False, slots=True)
class Tether:
    """A faint ridge that ties the covariates' coefficients to the straight fit's.

    A separated coefficient moves for free. However small its multiplier in a ceiling, it would
    run far enough to lift that ceiling, and eta would crawl after it.
    """

    centre: Floats
    weights: Floats

    @classmethod
    def at(cls, basis: Basis, centre: Floats, neutral: Floats) -> Tether:
        """The tether for a model whose information with no covariate effects is `neutral`."""
        weights = _SLACK * np.abs(neutral.diagonal())
        weights[basis.baseline.where] = 0
        return cls(centre, weights)

    def cost(self, raw: Floats) -> float:
        """The penalty."""
        return 0.5 * float(self.weights @ np.square(raw - self.centre))

    def add_derivatives(self, raw: Floats, matrix: Floats) -> None:
        """Add the penalty's derivatives to the information and the score."""
        matrix[np.diag_indices(raw.size)] += self.weights
        matrix[-1] -= self.weights * (raw - self.centre)


def loose_strata(design: Design) -> dict[int, float]:
    """The strata that need a ceiling, and their first entries."""
    return {k: t for k, t in design.likelihood.unanchored.items() if design.curves[k].rank}


def set_ceilings(
    problem: Problem, strata: dict[int, float], check_rank: bool
) -> tuple[Floats, Iterate]:
    """Fit these strata's etas as straight lines, and cap their levels near that fit's.

    Returns that fit in the problem's coordinates, and its own iterate.
    """
    design, highest = problem.design, float(problem.link.of(_MOST_BEFORE_ENTRY))
    basis, coordinates = design.basis, list(design.coordinates)
    for k in strata:  # a line whatever the penalty's order, since a constant fits no events
        line = derivative_curve(basis.baseline.splines[k], 2, None).straightened()
        coordinates[k] = line._replace(curve=coordinates[k].curve)
    for term in basis.terms.timed:
        for spline, where in zip(term.splines, term.slices, strict=True):
            curve = coordinates[k := design.places[where.start][0]]
            line = derivative_curve(spline, 2, curve.totals).straightened()
            coordinates[k] = line._replace(curve=curve.curve)
    lines = replace(design, coordinates=tuple(coordinates))
    pilot = Problem(lines, problem.blocks, problem.link, progress=problem.progress)
    straight = cold_start(pilot, 2 * ROUGH_STEPS, check_rank)
    neutral = straight.sums.information

    def starts() -> list[Floats]:
        information = straight.sums.information
        return [own for entry in strata.items() for own in _at_extremes(basis, *entry, information)]

    pilot.guards = tuple(Ceiling(own, highest) for own in starts())
    newton(straight, 1e-3)
    raw, pilot.guards = pilot.coefficients(straight.theta), ()
    straight.refresh()
    problem.n_passes += pilot.n_passes
    headroom, stiffness = _TIGHT if design.choices.order == 1 else _LOOSE
    problem.guards = (
        *(Ceiling(own, float(raw @ own) + headroom, stiffness) for own in starts()),
        Tether.at(basis, raw, neutral),
    )
    return design.theta_of(raw), straight
