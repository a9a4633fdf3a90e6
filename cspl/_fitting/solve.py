"""Take a problem from its start to its solution."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from cspl._fitting.ceilings import loose_strata, set_ceilings
from cspl._fitting.design import Design
from cspl._fitting.problem import Problem
from cspl._fitting.separation import SeparationWatch, is_suspect, vanished_directions
from cspl._fitting.starts import cold_start, warm_start
from cspl._options import Options
from cspl._solver.acceleration import maximise
from cspl._solver.algorithm import Rising, fellner_schall, scoring_with_pava
from cspl._solver.iterate import Iterate
from cspl._terms.ancillary import ancillaries
from cspl._types import Floats

_USUAL_TOL = 4e-4  # standard errors; the answer is promised to 1e-3


@dataclass(frozen=True, eq=False, slots=True)
class Solution:
    """The optimum. Vectors and matrices are in the raw basis, except `theta`."""

    theta: Floats
    coefficients: Floats
    smoothing: tuple[float, ...]  # by spline
    edf: tuple[float, ...]  # by curve, with its unpenalised part
    loglik: float
    information: Floats  # unpenalised
    inverse: Floats  # of the penalised information
    sound: Floats  # the same, without the `flat` directions
    flat: Floats  # rows: the directions in which separation has left no information
    converged: bool
    separated: tuple[str, ...]
    is_suspect: bool  # whether some variance is large enough for separation
    n_passes: int


def solve(
    problem: Problem,
    options: Options,
    start: Floats | None = None,
    smoothing: list[float] | None = None,
) -> Solution:
    """Fit the model. A `start` must be monotone, and skips the check for collinear terms."""
    design, first_pass = problem.design, problem.n_passes
    is_plain = options.method == "penalized" and None in design.fixed and start is None
    if options.tol is None and is_plain and not design.likelihood.final_passes():
        solution = _solve(problem, options, _USUAL_TOL, None, None, first_pass)
        if not solution.is_suspect:  # only much shorter steps show separation for what it is
            return solution
    tol = options.tol or _strict_tolerance(design)
    return _solve(problem, options, tol, start, smoothing, first_pass)


def _solve(
    problem: Problem,
    options: Options,
    tol: float,
    start: Floats | None,
    smoothing: list[float] | None,
    first_pass: int,
) -> Solution:
    design, steps = problem.design, options.max_iter
    straight = None
    if strata := loose_strata(design):
        theta, straight = set_ceilings(problem, strata, check_rank=start is None)
        start = theta if start is None else start
    if start is None:
        iterate = warm_start(problem, steps)
    else:
        iterate = Iterate(problem, start, design.smoothing(), steps)
        iterate.smoothing.values[:] = smoothing or iterate.smoothing.values
        if straight is not None:  # it saw the information before any had vanished
            iterate.watch = SeparationWatch(design, straight.watch.metric, start)
    climb = partial(maximise, tol=tol, near=design.near(), afresh=design.smoothing)
    converged = iterate is not None and iterate.is_finite and climb(iterate, is_warm=start is None)
    if iterate is None or not (converged or iterate.steps_left <= 0):
        steps = steps if iterate is None else iterate.steps_left
        iterate = cold_start(problem, steps, check_rank=start is None)
        converged = climb(iterate, is_warm=False)
    has_last_step = converged and not iterate.separated
    # Where no constraint binds, the paper's fixed point is the optimum. Its projection would give
    # an interval or an exact time no probability, so those keep the exact step.
    is_paper = options.method == "published" and not design.likelihood.locates_events
    is_paper &= not design.basis.terms.timed  # PAVA knows only eta's own constraints
    if has_last_step and is_paper and problem.model.n_active:
        converged, has_last_step = _as_published(design, iterate, tol), False
    return _conclude(problem, iterate, converged, has_last_step, first_pass)


def _strict_tolerance(design: Design) -> float:
    """1e-6 standard errors, or about 1e-7 in the linear predictor once that is the longer."""
    if None not in design.fixed:
        return 1e-6
    return min(max(1e-6, 5e-8 * math.sqrt(design.census.weight * design.scale)), 1e-3)


def _as_published(design: Design, iterate: Iterate, tol: float) -> bool:
    """The paper's loops, from the exact optimum, which is restored if they do not converge."""
    theta, sums, values = iterate.theta, iterate.sums, list(iterate.smoothing.values)
    slices = design.basis.baseline.slices
    rising = [
        Rising(slices[k], design.thetas[k], design.curves[k].transform) for k in design.strata
    ]
    inner = partial(scoring_with_pava, rising=rising, origin=design.basis.origin)
    if fellner_schall(iterate, tol, inner):
        return True
    iterate.smoothing.values[:] = values
    iterate.move_to(theta, sums)
    iterate.model.solve(values)
    return False


def _conclude(
    problem: Problem, iterate: Iterate, converged: bool, take_last_step: bool, first_pass: int
) -> Solution:
    """The last step is too short to need a pass of its own."""
    design, model, sums = problem.design, problem.model, iterate.sums
    theta, loglik, values = iterate.theta, sums.loglik, iterate.smoothing.values
    if take_last_step:
        step = model.step()
        theta = theta + step
        loglik += float(sums.score.dot(model.expand(step))) - model.length**2 / 2
    coefficients = problem.coefficients(theta)
    loglik += sum(guard.cost(coefficients) for guard in problem.guards)
    for where in design.basis.baseline.slices:  # removes rounding error only
        np.maximum.accumulate(coefficients[where], out=coefficients[where])
    for term in ancillaries(design.basis.terms):  # likewise
        if coefficients[term.start] < 1e-10 * term.initial:
            coefficients[term.start] = 0
    edf = design.edf(model.penalty_statistics())
    information = _information_at_optimum(problem, iterate)
    inverse = model.covariance()
    suspect = bool(iterate.separated) or is_suspect(design, iterate.watch.metric, inverse)
    parts = _without_separated(problem, iterate, information) if suspect else None
    sound, flat, separated = parts or (inverse, np.empty((0, design.basis.size)), ())
    return Solution(
        theta=theta,
        coefficients=coefficients,
        smoothing=tuple([v if f is None else f for v, f in zip(values, design.fixed, strict=True)]),
        edf=tuple(edf),
        loglik=loglik,
        information=information,
        inverse=inverse,
        sound=sound,
        flat=flat,
        converged=converged,
        separated=separated,
        is_suspect=suspect,
        n_passes=problem.n_passes - first_pass,
    )


def _information_at_optimum(problem: Problem, iterate: Iterate) -> Floats:
    """The information without any safeguard. If that is not the model's, it is solved again.

    Where no event falls the observed information misses what a binding constraint knows: leaving it
    costs likelihood at the rate of its Lagrange multiplier, whose square is then the information.
    """
    model, passes = problem.model, problem.design.likelihood.final_passes()
    if not passes and iterate.sums.reflection is not None:
        passes = (True, 0.0), (False, 0.0)
    if not passes and (problem.has_expected_information or not model.n_active):
        return iterate.sums.information
    problem.guards, multipliers = (), model.multipliers()
    indices, weights = problem.design.basis.constraints
    for arguments in passes or [None]:
        sums = iterate.sums if arguments is None else problem.evaluate(iterate.theta, *arguments)
        matrix = sums.matrix.copy()
        for k, multiplier in multipliers.items():
            matrix[np.ix_(indices[k], indices[k])] += multiplier**2 * np.outer(
                weights[k], weights[k]
            )
        model.load(iterate.theta, matrix)
        model.solve(iterate.smoothing.values, constrained=False)
        if model.is_definite:
            break
    return matrix[:-1]


def _without_separated(
    problem: Problem, iterate: Iterate, information: Floats
) -> tuple[Floats, Floats, tuple[str, ...]] | None:
    """The sound part of the inverse, the flat directions, and the terms that run along them."""
    design, basis, names = problem.design, problem.design.basis, set(iterate.separated)
    start = design.start(problem.link)
    neutral = problem.evaluate(start).information  # a warm start may be flat
    sound, flat = vanished_directions(design, neutral, information, iterate.smoothing.values)
    watch = SeparationWatch(design, neutral, start)
    names |= {name for own in flat for name in watch.names(own) if name in basis.names}
    is_lost = (np.square(flat).sum(axis=0) > sound.diagonal())[basis.linear_index]
    names.update(itertools.compress(basis.terms.linear, is_lost))
    if names and flat.size:  # steps also stay long where only the penalty moves a curve
        return sound, flat, tuple(n for n in basis.names + basis.terms.linear if n in names)
    return None
