"""Bootstrap draws: the same design, reweighted and fitted from the original's solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cspl._data.blocks import Block
from cspl._data.partitions import InMemory, Partitions
from cspl._errors import DataError
from cspl._ext.fellner_schall import Smoothing
from cspl._fitting.design import Design
from cspl._fitting.identifiability import dependent_columns
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._inference.bias_reduction import reduce_bias, unpenalised_directions
from cspl._inference.cluster_smoothing import resmooth
from cspl._inference.link_profile import estimate_alpha
from cspl._inference.resampling import Scheme
from cspl._links import Link
from cspl._options import Options
from cspl._solver.acceleration import interleaved
from cspl._solver.iterate import Iterate
from cspl._terms.basis import Basis
from cspl._terms.validated import error_rates
from cspl._types import Floats

_LOST = "lost a level, a stratum or the data for a term"
_SEPARATED = "separated"
_UNCONVERGED = "not converged"
_SUSPECT = 100.0  # times a coefficient's variance in the original fit
_VANISHED = 1e-6  # of the information in the original fit


@dataclass(frozen=True, eq=False)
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

    @cached_property
    def most_variances(self) -> Floats:
        """Above these a draw is suspect. A straight smooth has none at its centre, but may bend."""
        variances, basis = self.solution.inverse.diagonal().copy(), self.design.basis
        for own in basis.slices[len(basis.baseline.slices) :]:
            variances[own] = variances[own].max()
        return _SUSPECT * variances

    @cached_property
    def is_plain(self) -> bool:
        """Whether a draw is one climb to a maximum, near which the original's information holds."""
        options, solution = self.options, self.solution
        is_adjusted = options.firth or options.estimate_link or self.effects is not None
        kind = self.design.likelihood
        is_delicate = solution.is_suspect or kind.final_passes() or not kind.rows_are_linear
        return not (is_adjusted or is_delicate or options.method == "published" or not options.tol)

    @cached_property
    def smoothing(self) -> tuple[list[float], list[int]]:
        """The usual starting values, and which of them move."""
        return self.design.start_smoothing(), self.design.moving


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


def refit(original: Original, numbers: list[int]) -> list[Draw | str]:
    """Each of some draws, or why it failed."""
    whole = InMemory(original.blocks, original.threads)
    all_factors = [factors_of(original.scheme, original.seed, number) for number in numbers]
    samples = [whole.transform(_reweighted, *factors) for factors in all_factors]
    if error_rates(original.design.basis.terms):
        pairs = zip(samples, numbers, strict=True)
        return [_careful_draw(blocks, _revalidated(original, number)) for blocks, number in pairs]
    if not original.is_plain:
        return [_careful_draw(blocks, original) for blocks in samples]
    problem, draws = Problem(original.design, whole, original.link), []
    for blocks in samples:
        problem.blocks = blocks  # the draws share its workspace
        draws.append(_ordinary_draw(problem, original) or _careful_draw(blocks, original))
    return draws


def _revalidated(original: Original, number: int) -> Original:
    """With one draw's validation studies of the test."""
    seed, terms = original.seed, original.design.basis.terms
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number, 0))
    generator = np.random.default_rng(child)
    drawn = {term: term.redrawn(generator) for term in error_rates(terms)}
    basis = Basis(drawn.get(term, term) for term in terms)  # type: ignore[call-overload]
    return replace(original, design=replace(original.design, basis=basis))


def _careful_draw(blocks: Partitions, original: Original) -> Draw | str:
    problem, options = Problem(original.design, blocks, original.link), original.options
    try:
        with np.errstate(all="ignore"):  # a degenerate draw is judged below
            solution = _solve(problem, original)
            if original.effects is not None:
                smoother = resmooth(original.design, problem, solution, original.effects, options)
                problem, solution = smoother or (problem, solution)
            if options.estimate_link and not _failure(original, solution):
                problem, solution, _ = estimate_alpha(problem, solution, options)
            if options.firth:
                solution = reduce_bias(problem, solution, options, original.solution.theta)
            failure = _failure(original, solution)
    except DataError:
        return _LOST
    return failure or Draw(solution.coefficients, problem.link.code)


def _ordinary_draw(problem: Problem, original: Original) -> Draw | None:
    """The coefficients alone, if the fast scheme reaches them and nothing looks amiss."""
    design, model, start = problem.design, problem.model, original.solution
    tol, smoothing = original.options.tol or 0.0, Smoothing(*original.smoothing)
    smoothing.values[:] = design.resumed(start.smoothing)
    with np.errstate(all="ignore"):
        sums = problem.evaluate_near(start.theta, start.information)
        iterate = Iterate(problem, start.theta, smoothing, original.options.max_iter, sums)
        if not interleaved(iterate, tol, design.near()) or iterate.separated:
            return None
    if not (model.covariance().diagonal() <= original.most_variances).all():
        return None
    coefficients = problem.coefficients(iterate.theta + model.step())
    for where in design.basis.baseline.slices:  # removes rounding error only
        np.maximum.accumulate(coefficients[where], out=coefficients[where])
    return Draw(coefficients, problem.link.code)


def _solve(problem: Problem, original: Original) -> Solution:
    """A loose tolerance stops before separation shows, so a suspect draw is fitted in full."""
    start, options = original.solution, original.options
    smoothing = problem.design.resumed(start.smoothing)
    solution = solve(problem, options, start.theta, smoothing)
    is_ordinary = (solution.inverse.diagonal() <= original.most_variances).all()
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
