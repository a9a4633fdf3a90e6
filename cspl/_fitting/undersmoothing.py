"""Less smoothing for eta, where the coefficients of exact times lean on it.

A smooth baseline carries information across the end of one group's follow-up, which Cox's partial
likelihood does not use. The smoothing falls until the coefficients and their variances are those of
an almost unpenalised baseline, to within what chance imbalance explains.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._options import Options
from cspl._types import Floats

_ROUNDS = 4  # the quadratic model understates what the smoothing does
_SHIFT, _INFLATION = 0.1, 0.03  # of a coefficient's standard error, and of its variance


def undersmooth(problem: Problem, solution: Solution, options: Options) -> tuple[Problem, Solution]:
    """The fit with eta's smoothing fixed lower, if that is needed."""
    design = problem.design
    if not (design.census.exact.any() and options.method == "penalized" and design.n_plain):
        return problem, solution
    unanchored = design.likelihood.unanchored  # only the penalty holds their level
    etas = [k for k in design.strata if design.curves[k].rank and design.fixed[k] is None]
    etas = [k for k in etas if k not in unanchored]
    for _ in range(_ROUNDS if etas and solution.converged else 0):
        if solution.separated or not (values := _lowered(problem, solution, etas)):
            break
        fixed = tuple(values[k] if k in etas else own for k, own in enumerate(design.fixed))
        loose = replace(problem, design=replace(design, fixed=fixed))
        refit = solve(loose, options, solution.theta, values)
        n_passes = solution.n_passes + refit.n_passes
        if not refit.converged:
            return problem, replace(solution, n_passes=n_passes)
        problem, solution = loose, replace(refit, n_passes=n_passes)
    return problem, solution


def _lowered(problem: Problem, solution: Solution, etas: list[int]) -> list[float] | None:
    """The most smoothing that the coefficients do not lean on, unless that is the present one."""
    design, model, linear = problem.design, problem.model, problem.design.basis.linear_index
    usual = np.array(design.usual_smoothing())
    chosen = np.where(usual > 0, solution.smoothing, 0.0)
    least, most = chosen.copy(), chosen.copy()
    least[etas] = np.minimum(usual / 1000, chosen / 10)[etas]
    most[etas] = np.minimum(100 * usual, chosen / 3)[etas]

    def effects(values: Floats) -> tuple[Floats, Floats]:
        model.solve(values.tolist())
        return model.expand(model.step())[linear], model.covariance().diagonal()[linear]

    free, variances = effects(least)
    spare = sum(design.curves[k].size - solution.edf[k] for k in etas)
    chance = spare / (design.census.weight * design.scale)

    def agrees(shift: Floats, own: Floats) -> bool:
        return bool(
            (np.square(shift - free) <= max(_SHIFT**2, 12 * chance) * variances).all()
            and (variances <= (1 + max(_INFLATION, 6 * chance)) * own).all()
        )

    if agrees(np.zeros(free.size), solution.inverse.diagonal()[linear]):
        return None
    for _ in range(8):
        middle = np.sqrt(least * most)
        least, most = (middle, most) if agrees(*effects(middle)) else (least, middle)
    return least.tolist()
