"""Profile intervals for the parameters that belong to the likelihood.

The limits are where twice the fall in the penalised log-likelihood, with everything else fitted
again at the same smoothing, reaches the chi-squared cutoff. Unlike Wald's they hold for an estimate
on or near its boundary. With clusters or a survey the fall is divided by the parameter's design
effect (Rao and Scott, 1984, Annals of Statistics 12).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cspl._ext.fellner_schall import Smoothing
from cspl._fitting.ceilings import loose_strata, set_ceilings
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution
from cspl._inference.reference import band_df, critical_value
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate
from cspl._solver.acceleration import maximise
from cspl._solver.iterate import Iterate
from cspl._terms.ancillary import Ancillary, ancillaries
from cspl._terms.penalties import Coordinates

_TOL = 0.05  # standard errors, of each fit; its last step is then taken on the quadratic model
_CLOSE = 0.03  # in the signed root: Newton's next step then leaves about its square
_MOST_FITS, _MOST_FAILURES, _MOST_STEPS = 40, 3, 40
_GROWTH = 4.0  # the most by which a trial's distance from the estimate grows


class Profile:
    """Fits with one parameter held, each started along the tangent from the nearest so far."""

    def __init__(self, problem: Problem, solution: Solution, term: Ancillary) -> None:
        design, self._raw, self._greatest = problem.design, term.start, term.greatest
        block, place = design.places[term.start]
        coordinates = list(design.coordinates)
        coordinates[block] = Coordinates(np.empty((1, 0)), np.empty((0, 0)))
        self._problem = replace(problem, design=replace(design, coordinates=tuple(coordinates)))
        self._constants = self._problem.design.constants
        self._smoothing = design.resumed(solution.smoothing)
        self._top = solution.loglik - problem.model.roughness(solution.theta, self._smoothing) / 2
        if strata := loose_strata(design):  # the bounds within which the maximum was found
            set_ceilings(bounded := replace(problem), strata, check_rank=False)
            self._problem.guards = bounded.guards
            self._top -= sum(guard.cost(solution.coefficients) for guard in bounded.guards)
        self.best = max(float(solution.coefficients[term.start]), 0.0)
        self._thetas = {self.best: np.delete(solution.theta, place)}
        # How the rest moves with the parameter, to first order.
        column = solution.sound[term.start]
        moved = solution.coefficients + column / max(column[term.start], 1e-100)
        self._tangent = np.delete(design.theta_of(moved) - solution.theta, place)

    def fall(self, value: float) -> tuple[float, float]:
        """The fall at a value, and its derivative. They are NaN if the fit fails."""
        problem, model = self._problem, self._problem.model
        problem.design.constants = [*self._constants, (slice(self._raw, self._raw + 1), value)]
        nearest = min(self._thetas, key=lambda known: abs(known - value))
        theta = self._thetas[nearest] + (value - nearest) * self._tangent
        theta = theta if model.is_feasible(theta) else self._thetas[nearest]
        smoothing = Smoothing(list(self._smoothing), [])
        iterate = Iterate(problem, theta, smoothing, _MOST_STEPS)
        near = problem.design.near()
        if not (iterate.is_finite and maximise(iterate, _TOL, near, True, lambda: smoothing)):
            return math.nan, math.nan
        sums, step = iterate.sums, model.step()
        self._thetas[value] = theta = iterate.theta + step
        change = model.expand(step)
        height = iterate.penalised(theta, sums) + sums.score.dot(change) - model.length**2 / 2
        slope = sums.score[self._raw] - sums.information[self._raw].dot(change)
        return self._top - float(height), -float(slope)

    def limit(self, side: int, root: float, error: float) -> float:
        """Where the root of twice the fall reaches `root`, below (-1) or above (1) the estimate."""
        end = self.best if side < 0 else self._greatest - self.best
        inside, outside = 0.0, math.inf  # distances from the estimate
        failures: list[float] = []
        distance = min(root * error, end) if 0 < error < math.inf else min(1.0, end)
        for _ in range(_MOST_FITS):
            if inside >= end:
                return 0.0 if side < 0 else math.inf
            fall, slope = self.fall(self.best + side * distance)
            failures += [distance] * math.isnan(fall)
            if len(failures) > _MOST_FAILURES:
                break
            reached = math.sqrt(2 * max(fall, 0.0))  # NaN, for a failure, counts as outside
            inside, outside = (distance, outside) if reached < root else (inside, distance)
            if outside in failures and inside > 0.9 * outside:  # a failed fit is no limit
                outside = math.inf
            rate = side * slope / reached if reached > 0 else 0.0
            guess = distance + (root - reached) / rate if rate > 0 else math.inf
            if abs(root - reached) < _CLOSE and abs(guess - distance) < 0.05 * distance:
                if guess < end:
                    return self.best + side * guess
            elif outside - inside < 1e-4 * inside and reached >= 0:
                return self.best + side * distance
            if not inside < guess < outside:
                guess = (inside + outside) / 2
            distance = min(guess, _GROWTH * distance, end)
        return math.nan


def with_profile_limits(estimate: Estimate, problem: Problem, solution: Solution) -> Estimate:
    """The estimate with 95% limits for each such parameter. `solution` is the maximum."""
    limits, cautions = [], list(estimate.cautions)
    for term in ancillaries(estimate.basis.terms):
        if not solution.converged:
            limits.append((math.nan, math.nan))
            continue
        own = term.start, term.start
        model, variance = float(estimate.inverse[own]), float(estimate.covariance[own])
        df = band_df(estimate, lambda matrix, own=own: matrix[own])  # type: ignore[misc]
        effect = variance / model if variance > 0 and model > 0 else 1.0
        root = float(critical_value(0.95, df)) * math.sqrt(effect)
        profile, error = Profile(problem, solution, term), math.sqrt(max(model, 0.0))
        with np.errstate(all="ignore"):  # a wild trial is refused by the line search
            limits.append((profile.limit(-1, root, error), profile.limit(1, root, error)))
        if np.isnan(limits[-1]).any():
            message = (
                f"A limit of the interval for {term.label} is missing, because fits that held it "
                "far from its estimate did not converge. The data say little about it on that side."
            )
            cautions.append(Caution("unfinished_profile", message))
    return replace(estimate, limits=tuple(limits), cautions=tuple(cautions)) if limits else estimate
