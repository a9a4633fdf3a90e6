"""`firth=True`: solve the adjusted score equations, by ordinary fits of a tilted likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from cspl._fitting.design import Design
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._inference.adjusted_score import block_adjustment
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate, Firth
from cspl._options import Options
from cspl._solver.iterate import Sums
from cspl._terms.random_intercept import random_intercept
from cspl._types import Floats

_MOST_ROUNDS = 200
_SMOOTHING_ROUNDS = 8  # then it is held, since a choice between two solutions could cycle
_MOST_HALVINGS = 12
_LEAST_KEPT = 0.05  # of the information in any direction, after one round
_MANY_STRATA = 5
_HARMFUL = 0.5  # standard errors of bias: a 95% interval then covers 92%


@dataclass(eq=False)
class _Tilted(Problem):
    """The likelihood plus a quadratic that is 0 at `centre`."""

    centre: Floats = field(kw_only=True)
    tilt: Floats = field(kw_only=True)  # its curvature, then its gradient, as in `Sums.matrix`

    def evaluate(self, theta: Floats, observed: bool = False, damping: float = 1e-10) -> Sums:
        """See `Problem.evaluate`."""
        sums = super().evaluate(theta, observed, damping)
        change = self.coefficients(theta) - self.centre
        pull = self.tilt[:-1] @ change
        sums.loglik += float((self.tilt[-1] - pull / 2) @ change)
        sums.matrix += self.tilt
        sums.matrix[-1] -= pull
        return sums


def reduce_bias(
    problem: Problem, plain: Solution, options: Options, start: Floats | None = None
) -> Solution:
    """The adjusted estimate, at the plain fit's smoothing unless that fit has no optimum.

    It starts from no effects by default: an outlying stratum may be far out in the plain fit.
    """
    design, link, blocks = problem.design, problem.link, problem.blocks
    theta = design.start(link) if start is None else start
    solution, smoothing, n_passes = plain, None, plain.n_passes
    free, tol, share, last = unpenalised_directions(design), options.tol or 1e-6, 1.0, None
    information = _information(problem, theta, free)
    for done in range(_MOST_ROUNDS):
        if done == (0 if _has_optimum(plain) else _SMOOTHING_ROUNDS):
            design, smoothing = replace(design, fixed=solution.smoothing), None
        centre = problem.coefficients(theta)
        root = _inverse_root(information, free)
        tilt = _adjustment(problem, centre, root)
        tilted = _Tilted(design, blocks, link, None, problem.progress, centre=centre, tilt=tilt)
        solution = solve(tilted, options, theta, smoothing)
        n_passes += 2 + solution.n_passes
        step = solution.coefficients - centre
        pull = solution.information @ step
        length = math.sqrt(abs(step @ pull))
        if length <= tol or not solution.converged:
            break
        if last is not None:  # a secant: shorten steps that swing to and fro
            share = min(1.0, share / max(1 - float(pull @ last[0]) / last[1] ** 2, 0.5))
        theta, information = _advance(problem, theta, share * (solution.theta - theta), root)
        last = step, length
        smoothing = design.resumed(solution.smoothing)
    if not (length <= tol and solution.converged):
        return replace(solution, converged=False, n_passes=n_passes)
    tilt[:-1] = 0  # the curvature is no information
    held = replace(design, fixed=solution.smoothing)
    final = solve(replace(tilted, design=held), options, solution.theta)
    loglik = final.loglik - float(tilt[-1] @ (final.coefficients - centre))
    return replace(final, loglik=loglik, n_passes=n_passes + final.n_passes)


def _information(problem: Problem, theta: Floats, directions: Floats) -> Floats:
    """Without the safeguards of delayed entry, unless it is then indefinite in these directions."""
    if problem.design.likelihood.final_passes():
        observed = problem.evaluate(theta, observed=True).information
        if len(_inverse_root(observed, directions)) == directions.shape[1]:
            return observed
    return problem.evaluate(theta).information


def _advance(problem: Problem, theta: Floats, step: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Step, but not out onto a plateau, where no information is left to lead the way back."""
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        moved = theta + share * step
        information = _information(problem, moved, root.T)
        if np.linalg.eigvalsh(root @ information @ root.T)[0] > _LEAST_KEPT:
            break
    return moved, information


def _adjustment(problem: Problem, coefficients: Floats, root: Floats) -> Floats:
    design = problem.design
    arguments = coefficients, problem.link, root, problem.has_expected_information
    return design.scale * problem.blocks.reduce(block_adjustment, np.add, *arguments)


def _has_optimum(plain: Solution) -> bool:
    return plain.converged and not plain.separated


def unpenalised_directions(design: Design, with_shape_of_eta: bool = True) -> Floats:
    """The directions in the raw basis that only data can settle, as columns."""
    directions, is_free = design.transform.copy(), design.is_unpenalised
    for own, splines in zip(design.thetas, design.splines_of, strict=True):
        is_free[own] |= all(fixed == 0 for fixed in design.fixed[splines])
    for k in () if with_shape_of_eta else design.strata:
        first = design.thetas[k].start
        is_free[design.thetas[k]], is_free[first] = False, True
        directions[design.basis.slices[k], first] = 1
    return directions[:, is_free]


def _inverse_root(information: Floats, directions: Floats) -> Floats:
    """Rows whose outer products sum to the inverse information within the directions."""
    inner = directions.T @ information @ directions
    scale = np.sqrt(np.maximum(np.abs(inner.diagonal()), 1e-200))
    values, vectors = np.linalg.eigh(inner / scale / scale[:, None])
    kept = values > 1e-12
    return (vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]).T @ directions.T


def with_firth(estimate: Estimate, problem: Problem, plain: Solution, options: Options) -> Estimate:
    """Record what the plain fit found, and mend a robust covariance where it was separated.

    A level with no events has scores near 0 in every cluster, so the sandwich would call its
    effect certain. In those directions the model's variance is added.
    """
    maximum = plain
    if estimate.smoothing != plain.smoothing:
        held = replace(problem.design, fixed=estimate.smoothing)
        maximum = solve(replace(problem, design=held), options)
    loglik = maximum.loglik if maximum.converged else math.nan
    where = maximum.coefficients if maximum.converged else estimate.coefficients
    estimate = replace(estimate, firth=Firth(loglik, where, plain.separated))
    if estimate.variance.kind == "model" or not plain.flat.size:
        return estimate
    root = _inverse_root(estimate.information, plain.flat.T)
    linear = root[:, estimate.basis.linear_index]
    return replace(
        estimate,
        covariance=estimate.covariance + root.T @ root,
        linear_covariance=estimate.linear_covariance + linear.T @ linear,
    )


def small_strata(estimate: Estimate, problem: Problem) -> tuple[Caution, ...]:
    """A caution if one step of the adjustment shows that the baselines inflate the effects."""
    basis, design, count = estimate.basis, problem.design, len(problem.design.strata)
    if count < _MANY_STRATA or not (estimate.converged and design.likelihood.rows_are_linear):
        return ()
    spent, size = (
        sum(estimate.edf[:count]),
        estimate.stretch_of(estimate.coefficients)[1],
    )
    # The inflation is a few times the baselines' parameters for each subject.
    most = 6 * spent / (design.census.weight * design.scale)
    if most * size < _HARMFUL or 2 * spent < estimate.total_edf:
        return ()
    root = _inverse_root(estimate.information, unpenalised_directions(design))
    gradient = _adjustment(problem, estimate.coefficients, root)[-1]
    inflation = -estimate.stretch_of(estimate.inverse @ gradient)[0]
    if not inflation * size > _HARMFUL:
        return ()
    name = basis.terms.baseline.group
    message = (
        f"The {count:,} strata of '{name}' are too small for a baseline each, with "
        f"{estimate.sample.subjects / count:,.0f} subjects on average. That inflates the "
        f"effects by roughly {inflation:.0%}, or {inflation * size:.1f} standard errors. "
        + ("Merge strata." if random_intercept(basis.terms) else "Use firth=True, or merge strata.")
    )
    return (Caution("small_strata", message),)
