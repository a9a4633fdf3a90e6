"""One bootstrap draw: the same design, reweighted and fitted from the original's solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cspl._data.blocks import Block
from cspl._data.partitions import InMemory
from cspl._errors import DataError
from cspl._fitting.design import Design
from cspl._fitting.identifiability import dependent_columns
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._inference.bias_reduction import reduce_bias, smoothing_to_start, unpenalised_directions
from cspl._inference.cluster_smoothing import resmooth
from cspl._inference.resampling import Scheme
from cspl._links import Link
from cspl._options import Options
from cspl._types import Floats

_LOST = "lost a level, a stratum or the data for a term"
_SEPARATED = "separated"
_UNCONVERGED = "not converged"
_SUSPECT = 100.0  # times a coefficient's variance in the original fit
_VANISHED = 1e-6  # of the information in the original fit


@dataclass(frozen=True, eq=False, slots=True)
class Original:
    """What all draws share."""

    design: Design
    blocks: list[Block]
    link: Link
    solution: Solution
    scheme: Scheme
    seed: np.random.SeedSequence
    options: Options
    threads: int
    effects: Floats | None = None  # the curves' design effects, with clusters or a survey


class Draw(NamedTuple):
    """A usable refit."""

    coefficients: Floats
    alpha: float


def factors_of(
    scheme: Scheme, seed: np.random.SeedSequence, number: int
) -> tuple[Floats, Floats | None]:
    """A draw's weights. They come from that child of the seed, wherever the draw is made."""
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))
    return scheme.draw(np.random.default_rng(child))


def _reweighted(block: Block, factor: Floats, event_factor: Floats | None) -> Block:
    own = slice(block.start, block.start + block.size)
    return block.reweighted(factor[own], None if event_factor is None else event_factor[own])


def refit(original: Original, number: int) -> Draw | str:
    """One draw, or why it failed."""
    factors = factors_of(original.scheme, original.seed, number)
    blocks = InMemory(original.blocks, original.threads).transform(_reweighted, *factors)
    problem, options = Problem(original.design, blocks, original.link), original.options
    try:
        with np.errstate(all="ignore"):  # a degenerate draw is judged below
            solution = _solve(problem, original)
            if original.effects is not None:
                smoother = resmooth(original.design, problem, solution, original.effects, options)
                problem, solution = smoother or (problem, solution)
            if options.estimate_link and not _failure(original, solution):
                from cspl._inference.link_profile import estimate_alpha

                problem, solution, _ = estimate_alpha(problem, solution, options)
            if options.firth:
                solution = reduce_bias(problem, solution, options, original.solution.theta)
            failure = _failure(original, solution)
    except DataError:
        return _LOST
    return failure or Draw(solution.coefficients, problem.link.code)


def _solve(problem: Problem, original: Original) -> Solution:
    """A loose tolerance stops before separation shows, so a suspect draw is fitted in full."""
    start, options = original.solution, original.options
    smoothing = smoothing_to_start(problem.design, start)
    solution = solve(problem, options, start.theta, smoothing)
    is_ordinary = (solution.inverse.diagonal() <= _SUSPECT * start.inverse.diagonal()).all()
    if is_ordinary or options.tol is None or options.tol <= 1e-6:
        return solution
    return solve(problem, replace(options, tol=None), start.theta, smoothing)


def separates_an_effect(design: Design, separated: tuple[str, ...]) -> bool:
    """Whether anything but eta runs to infinity."""
    return not set(separated) <= set(design.basis.terms.baseline.curve_names)


def _failure(original: Original, solution: Solution) -> str | None:
    """Why a refit is unusable.

    If a draw has no events before some time, eta may fall without end there. F is then 0 and
    the rest of the fit is sound, so the draw counts: without it the bands would be too high.
    """
    design = original.design
    basis, information = design.basis, solution.information
    etas = basis.baseline.slices
    if separates_an_effect(design, solution.separated):
        return _SEPARATED
    for own in etas:  # the basis sums to 1, so this is the information on the stratum's level
        left = information[own, own].sum()
        if not left > _VANISHED * original.solution.information[own, own].sum():
            return _SEPARATED if left > 0 else _LOST
    free = unpenalised_directions(design, not (solution.separated or original.solution.separated))
    if dependent_columns(free.T @ information @ free):
        return _LOST
    before, after = (
        s.inverse.diagonal()[basis.linear_index] for s in (original.solution, solution)
    )
    if not (_VANISHED * after < before).all():  # one long step reached the likelihood's plateau
        return _SEPARATED
    return None if solution.converged else _UNCONVERGED
