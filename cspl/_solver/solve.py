"""Take a problem from its start to its solution."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cspl._design.design import Design
from cspl._options import Options
from cspl._solver.entry import unanchored
from cspl._solver.problem import Problem
from cspl._solver.published import projected
from cspl._solver.scoring import Ascent, interleaved, nested
from cspl._solver.separation import SeparationWatch, vanished_directions
from cspl._solver.smoothing import smoothing_for
from cspl._solver.starts import cold_start, near, set_ceilings, warm_start
from cspl._types import Floats


@dataclass(frozen=True, eq=False, slots=True)
class Solution:
    """The optimum. Vectors and matrices are in the raw basis, except `theta`."""

    theta: Floats
    coefficients: Floats
    smoothing: tuple[float, ...]  # by curve
    edf: tuple[float, ...]  # by curve, with its unpenalised part
    loglik: float
    information: Floats  # unpenalised
    inverse: Floats  # of the penalised information
    sound: Floats  # the same, without the `flat` directions
    flat: Floats  # rows: the directions in which separation has left no information
    converged: bool
    separated: tuple[str, ...]
    n_passes: int


def solve(
    problem: Problem,
    options: Options,
    start: Floats | None = None,
    smoothing: list[float] | None = None,
) -> Solution:
    """Fit the model. A `start` must be monotone, and skips the check for collinear terms."""
    design, first_pass, steps = problem.design, problem.n_passes, options.max_iter
    tol = options.tol or _default_tolerance(design)
    watch = None
    if strata := unanchored(design):
        straight, watch = set_ceilings(problem, strata, check_rank=start is None)
        start = straight if start is None else start
    if start is None:
        ascent = warm_start(problem, steps)
    else:
        ascent = Ascent(problem, start, smoothing_for(design), steps)
        ascent.smoothing.values[:] = smoothing or ascent.smoothing.values
        ascent.watch = watch or ascent.watch
    converged = ascent is not None and ascent.is_finite and _climb(ascent, tol, start is None)
    if ascent is None or not (converged or ascent.steps_left <= 0):
        steps = steps if ascent is None else ascent.steps_left
        ascent = cold_start(problem, smoothing_for(design), steps, check_rank=start is None)
        converged = _climb(ascent, tol, False)
    has_last_step = converged and not ascent.separated
    # Where no constraint binds, the paper's fixed point is the optimum. Its projection would give
    # an interval or an exact time no probability, so those keep the exact step.
    is_paper = options.method == "published" and design.census.is_current_status
    if has_last_step and is_paper and problem.model.n_active:
        converged, has_last_step = projected(ascent, tol), False
    return _conclude(ascent, converged, has_last_step, first_pass)


def _default_tolerance(design: Design) -> float:
    """1e-6 standard errors, or about 1e-7 in the linear predictor once that is the longer."""
    if None not in design.fixed:
        return 1e-6
    return min(max(1e-6, 5e-8 * math.sqrt(design.census.weight * design.scale)), 1e-3)


def _climb(ascent: Ascent, tol: float, is_warm: bool) -> bool:
    design = ascent.problem.design
    if interleaved(ascent, tol, near(design), is_warm):
        return True
    if ascent.steps_left <= 0:
        return False
    ascent.smoothing = smoothing_for(design)
    return nested(ascent, tol)


def _conclude(ascent: Ascent, converged: bool, take_last_step: bool, first_pass: int) -> Solution:
    """The last step is too short to need a pass of its own."""
    design, model, sums = ascent.problem.design, ascent.model, ascent.sums
    theta, loglik = ascent.theta, sums.loglik
    if take_last_step:
        step = model.step()
        theta, loglik = theta + step, loglik + float(sums.score.dot(model.expand(step)))
    coefficients = model.expand(theta)
    loglik += sum(ceiling.cost(coefficients) for ceiling in ascent.problem.ceilings)
    for where in design.basis.slices[: design.basis.n_strata]:  # removes rounding error only
        np.maximum.accumulate(coefficients[where], out=coefficients[where])
    edf = [
        curve.size - curve.rank + min(max(statistics[0], 0.0), curve.rank)
        for curve, statistics in zip(design.curves, model.curve_statistics(), strict=True)
    ]
    smoothing = [
        value if fixed is None else fixed
        for value, fixed in zip(ascent.smoothing.values, design.fixed, strict=True)
    ]
    information = sums.information
    if design.census.has_entry or (model.n_active and not design.census.is_current_status):
        information = _information_at_optimum(ascent)
    inverse = model.covariance()
    sound, flat, separated = _without_separated(ascent, information, inverse)
    return Solution(
        theta,
        coefficients,
        tuple(smoothing),
        tuple(edf),
        loglik,
        information,
        inverse,
        sound,
        flat,
        converged,
        separated,
        ascent.problem.n_passes - first_pass,
    )


def _information_at_optimum(ascent: Ascent) -> Floats:
    """The observed information without the safeguards of delayed entry, and the model solved again.

    Where no event falls it misses what a binding constraint knows: a rise there costs likelihood
    at the rate of the Lagrange multiplier, so its variance is the inverse square of that.
    """
    problem, model, sums = ascent.problem, ascent.model, ascent.sums
    problem.ceilings, multipliers = (), model.multipliers()
    # Rounding can leave a separated level indefinite, and reflection would lend it information.
    for observed, damping in ((True, 0.0), (True, 1e-13), (False, 0.0)):
        if problem.design.census.has_entry:
            sums = problem.evaluate(ascent.theta, observed, damping)
        matrix = sums.matrix.copy()
        for k, multiplier in multipliers.items():
            matrix[k : k + 2, k : k + 2] += multiplier**2 * np.array([[1, -1], [-1, 1]])
        model.load(ascent.theta, matrix)
        model.solve(ascent.smoothing.values, False)
        if model.is_definite:
            break
    return matrix[:-1]


def _without_separated(
    ascent: Ascent, information: Floats, inverse: Floats
) -> tuple[Floats, Floats, tuple[str, ...]]:
    """The sound part of the inverse, the flat directions, and the terms that run along them."""
    problem, names = ascent.problem, set(ascent.separated)
    design, basis = problem.design, problem.design.basis
    if names or ascent.watch.is_suspect(inverse):
        neutral = problem.evaluate(design.start(problem.link)).matrix  # a warm start may be flat
        sound, flat = vanished_directions(
            design, neutral[:-1], information, ascent.smoothing.values
        )
        watch = SeparationWatch(design, neutral)
        names |= {name for own in flat for name in watch.names(own) if name in basis.names}
        is_lost = (np.square(flat).sum(axis=0) > sound.diagonal())[basis.linear_index]
        names.update(itertools.compress(basis.terms.linear, is_lost))
        if names and flat.size:  # steps also stay long where only the penalty moves a curve
            return sound, flat, tuple(n for n in basis.names + basis.terms.linear if n in names)
    return inverse, np.empty((0, basis.size)), ()
