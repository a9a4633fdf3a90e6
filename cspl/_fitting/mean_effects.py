"""Make the linear coefficient of `tv(x)` the mean of beta(t) where the data are informative.

The first fit centres each curve on the subjects' times. A mean over those would be as vague as
beta is in childhood, for a disease of old age, or after one arm's follow-up has ended. Only the
split of beta into two parts changes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._options import Options
from cspl._types import Floats


def _net_information(solution: Solution, index: int, curve: slice) -> Floats:
    """What each of a curve's coefficients shares with a constant effect, once all else has moved.

    These are the weights of the most precise mean, and of what a constant effect estimates.
    """
    inverse = solution.inverse
    held = np.linalg.pinv(inverse[curve, curve], 1e-10, hermitian=True) @ inverse[curve, index]
    direction = inverse[:, index] - inverse[:, curve] @ held
    return solution.information[curve] @ direction


def centre_on_information(
    problem: Problem, solution: Solution, options: Options
) -> tuple[Problem, Solution]:
    """The same fit, with each effect's change weighted by its information to a sum of 0."""
    design, basis = problem.design, problem.design.basis
    if not (basis.terms.timed and solution.converged):
        return problem, solution
    raw, coordinates = solution.coefficients.copy(), list(design.coordinates)
    for term in basis.terms.timed:
        smoothing = [design.choices.smoothing[name] for name in term.curve_names]
        for level, (name, where) in enumerate(zip(term.curve_names, term.slices, strict=True)):
            weights = _net_information(solution, index := term.index(basis.terms, level), where)
            if not weights.sum() > 0 or {name, term.effects[level]} & set(solution.separated):
                continue
            mean = weights @ raw[where] / weights.sum()
            raw[where] -= mean
            raw[index] += mean / term.unit
            at_zero = basis.origin[index] / term.unit - term.multiplier(0.0)
            raw[basis.baseline.where] -= mean * at_zero
            own = term.curve_coordinates(
                level, options.method, options.penalty_order, smoothing, weights
            )
            coordinates[design.places[where.start][0]] = own._replace(curve=name, totals=weights)
    centred = replace(problem, design=(design := replace(design, coordinates=tuple(coordinates))))
    refit = solve(centred, options, design.theta_of(raw), design.resumed(solution.smoothing))
    n_passes = solution.n_passes + refit.n_passes
    if not refit.converged or set(solution.separated) - set(refit.separated):
        return problem, replace(solution, n_passes=n_passes)
    return centred, replace(refit, n_passes=n_passes)
