"""Smoothing that allows for dependent rows.

The Fellner-Schall update seeks theta' S_j theta = edf_j for each curve j. With score variance M in
place of the information H, noise alone makes the left side larger by the curve's design effect

    d_j = tr(S_j V M V) / tr(S_j V H V),  V = (H + S)^-1,

so the update seeks theta' S_j theta = d_j edf_j, as for a quasi-likelihood with that dispersion.
See Wood and Fasiolo (2017), "A generalized Fellner-Schall method for smoothing parameter
optimization with application to Tweedie location, scale and shape models".
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cspl._fitting.design import Design
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._options import Options
from cspl._types import Floats

_CHANCE = 1.1  # a design effect below this is taken for 1
_MAX_UPDATES = 60
_WORTHWHILE = 0.05  # a change in a curve's degrees of freedom


def design_effects(design: Design, solution: Solution, meat: Floats, df: float) -> Floats:
    """Each curve's d_j, but at least 1: a noisy estimate must never make a curve rougher."""
    inverse, information = solution.sound, solution.information
    shrinkage = np.eye(len(inverse)) - information @ inverse  # S V
    robust, model = ((shrinkage * (inverse @ own)).sum(axis=1) for own in (meat, information))
    effects = np.ones(len(design.curves))
    for j, where in enumerate(design.basis.slices):
        if (size := model[where].sum()) > 1e-9:
            unabsorbed = max(1 - solution.edf[j] / df, 0.5)  # of the clusters' own effects
            effects[j] = 1 + (robust[where].sum() / size - 1) / unabsorbed
    return np.maximum(np.minimum(effects, 1 + 2 * (effects - _CHANCE)), 1)


def resmooth(
    design: Design, problem: Problem, solution: Solution, effects: Floats, options: Options
) -> tuple[Problem, Solution] | None:
    """Refit with the smoothing that these design effects call for, unless it is the present one.

    The `design` says which curves' smoothing is free. In the problem that is returned, none is.
    """
    model, smoothing = problem.model, design.smoothing()
    if not (solution.converged and smoothing.n_moving):
        return None
    smoothing.values[:] = values = design.resumed(solution.smoothing)
    effects = effects.repeat([own.stop - own.start for own in design.splines_of])
    before = None
    for _ in range(_MAX_UPDATES):
        model.solve(smoothing.values)
        statistics = np.array(model.penalty_statistics())
        before = statistics[:, 0].copy() if before is None else before
        statistics[:, 2:] /= effects[:, None]
        if not smoothing.update(list(map(tuple, statistics.tolist())), 1e-4):
            break
    if np.abs(statistics[:, 0] - before).max() < _WORTHWHILE:
        model.solve(values)
        return None
    chosen = zip(smoothing.values, design.fixed, strict=True)
    fixed = tuple(value if own is None else own for value, own in chosen)
    smoother = replace(problem, design=replace(design, fixed=fixed))
    refit = solve(smoother, options, solution.theta, list(smoothing.values))
    return smoother, replace(refit, n_passes=solution.n_passes + refit.n_passes)
