"""From a fit of independent rows to one with a random intercept, and with enough nodes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.partitions import Partitions
from cspl._errors import DataError
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._likelihoods.clustered import NODES, ClusteredLikelihood, Clusters, least_nodes
from cspl._options import Options
from cspl._terms.ancillary import ancillaries
from cspl._terms.basis import Basis
from cspl._terms.random_intercept import RandomIntercept, grouping, random_intercept, with_changes
from cspl._types import Floats

_STRETCH = 1.25  # about what an SD of 1 does to the coefficients
_ROUGH_TOL, _TOL = 0.1, 4e-4  # standard errors
_ROUGH_STEPS = 8
_SMALL = 32  # subjects in a cluster: for more, nodes that do not adapt are too many
_SETTLED_STEP, _SETTLED_LOGLIK = 2e-3, 0.01


def with_random_intercept(
    blocks: Partitions, problem: Problem, solution: Solution, options: Options
) -> tuple[Partitions, Problem, Solution]:
    """The model with its random intercept, if it has one. `blocks` are not yet located."""
    design, placeholder = problem.design, grouping(problem.design.basis.terms)
    if placeholder is None:
        return blocks, problem, solution
    _refuse_partners(design.basis, options, placeholder.group)
    blocks = blocks.transform(Clusters.of_block)
    term = _learned(blocks, placeholder.group, design.census)
    basis = Basis(term if own is placeholder else own for own in design.basis.terms)
    coordinates = (*design.coordinates, *term.coordinates(np.empty(0), design.choices))
    likelihood = ClusteredLikelihood(design.likelihood)
    design = replace(design, basis=basis, coordinates=coordinates, likelihood=likelihood)
    located = blocks.transform(Clusters.located, basis).stored()
    problem = Problem(design, located, problem.link, None, problem.progress)
    start = design.start(problem.link)
    if solution.converged and not solution.is_suspect:
        start = np.insert(_STRETCH * solution.theta, design.size - design.n_plain - 1, term.initial)
    solution = replace(solution, theta=start)
    # A few steps at a time, since a rule that is too small for the SD gives poor information.
    rough = replace(options, tol=_ROUGH_TOL, max_iter=min(options.max_iter, _ROUGH_STEPS))
    nodes, column = term.nodes, ancillaries(basis.terms)[0].start
    while True:
        solution = _solved(problem, rough, solution)
        if (needed := least_nodes(term, solution.coefficients[column])) <= nodes:
            break
        problem, nodes = _with(problem, nodes=needed), needed
    if not solution.converged:
        solution = _solved(problem, replace(rough, max_iter=options.max_iter), solution)
    return blocks, *settle_nodes(problem, solution, options, is_rough=True)


def _refuse_partners(basis: Basis, options: Options, group: str) -> None:
    reasons = {
        "cluster=": options.cluster is not None
        and "its likelihood already allows for one level of clustering",
        "survey=": options.survey is not None
        and "that needs weights for the clusters and for their members, apart",
        "firth=True": options.firth and "the adjustment is that of independent subjects",
    }
    reasons |= {
        f"an estimated {term.label}": "its likelihood does not include one"
        for term in ancillaries(basis.terms)
    }
    for name, reason in reasons.items():
        if reason:
            raise ValueError(
                f"The random intercept (1 | {group}) is not available with {name}, since {reason}. "
                "Leave one of the two out."
            )


def _learned(blocks: Partitions, group: str, census: Census) -> RandomIntercept:
    clusters, shared, large, pauses, entries, own, other = blocks.reduce(_tally, np.add).tolist()
    if pauses:
        raise DataError(
            f"(1 | {group}) needs each subject's rows to continue one another, but some have a gap "
            "between them, and coming back says something about the intercept that the data do "
            f"not record. Keep each subject's first spell, or give cluster='{group}' instead."
        )
    if clusters < 2:
        raise DataError(
            f"'{group}' has one value in the rows used, so (1 | {group}) is the intercept, which "
            "eta already has. Leave the term out."
        )
    if not shared:
        raise DataError(
            f"Every value of '{group}' has one subject, and clusters of one do not identify the SD "
            f"of (1 | {group}): it would only change the link. Leave the term out."
        )
    # A test that errs can give a small cluster's intercept two modes. Nodes that followed one
    # would jump to the other, and so would the likelihood.
    is_adaptive = bool(large) or not census.has_test_error
    is_split = own > max(entries / 2, 2 * other, 9) and not census.response.group_argument
    term = RandomIntercept(group, clusters)
    return term.replaced(n_shared=shared, is_adaptive=is_adaptive, has_split_rows=is_split)


def _tally(block: Clusters) -> Any:
    sizes = block.sizes()
    larger = [np.count_nonzero(sizes > own) for own in (0, 1, _SMALL)]
    return np.array([*larger, block.has_pauses(), *block.continuations()])


def _solved(problem: Problem, options: Options, last: Solution) -> Solution:
    solution = solve(problem, options, last.theta, problem.design.resumed(last.smoothing))
    return replace(solution, n_passes=last.n_passes + solution.n_passes)


def _with(problem: Problem, **changes: Any) -> Problem:
    basis = with_changes(problem.design.basis, **changes)
    blocks = problem.blocks.transform(Clusters.with_term, random_intercept(basis.terms))
    return replace(problem, design=replace(problem.design, basis=basis), blocks=blocks)


def for_profile(problem: Problem, solution: Solution) -> Problem:
    """The problem for fits that hold the SD, whose nodes can then follow it."""
    term = random_intercept(problem.design.basis.terms)
    return _with(problem, settled_at=solution.coefficients[term.start]) if term else problem


def settle_nodes(
    problem: Problem, solution: Solution, options: Options, is_rough: bool = False
) -> tuple[Problem, Solution]:
    """Raise the nodes until more would not move the answer. If none do, it has not converged."""
    if None in problem.design.fixed and not solution.is_suspect:
        options = replace(options, tol=options.tol or _TOL)
    while (term := random_intercept(problem.design.basis.terms)) and solution.converged:
        nodes, passes = _enough_nodes(problem, solution, term)
        solution = replace(solution, n_passes=solution.n_passes + passes)
        if nodes == term.nodes and not is_rough:
            break
        if nodes is None and term.nodes == NODES[-1]:
            return problem, replace(solution, converged=False)
        problem, before = _with(problem, nodes=nodes or NODES[-1]), solution
        solution, is_rough = _solved(problem, options, before), False
        change = solution.coefficients - before.coefficients
        if nodes and change @ solution.information @ change < 1:  # the same rule will do here
            break
    return problem, solution


def _enough_nodes(
    problem: Problem, solution: Solution, term: RandomIntercept
) -> tuple[int | None, int]:
    """The fewest nodes that agree with the next rule, if any do, and the passes that it took."""
    raw, last, passes = solution.coefficients, None, 0
    least = min(max(term.nodes, least_nodes(term, raw[term.start])), NODES[-2])
    for passes, nodes in enumerate(NODES[NODES.index(least) :], 1):
        blocks = problem.blocks.transform(Clusters.with_term, term.replaced(nodes=nodes))
        found = blocks.reduce(_value_and_score, np.add, raw, problem.link.code)
        if last is not None:
            gap = found - last[1]
            step = gap[1:] @ solution.sound @ gap[1:]
            if abs(gap[0]) < _SETTLED_LOGLIK and step < _SETTLED_STEP**2:
                return max(last[0], term.nodes), passes
        last = nodes, found
    return None, passes


def _value_and_score(block: Block, coefficients: Floats, link_code: float) -> Floats:
    sums = block.sums(coefficients, link_code, True)
    assert sums.subtracted is not None
    return np.r_[sums.loglik, sums.score - sums.subtracted.score]
