"""After a fit, add knots to eta where the data turn out to need them, or say that it is stiff.

A stiff baseline is not merely a poor curve. Where groups are followed for different times, its
misfit goes into their coefficients.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from cspl._data.blocks import Block
from cspl._data.census import merge_extents
from cspl._data.partitions import Partitions
from cspl._ext import tally
from cspl._ext.fellner_schall import Smoothing
from cspl._fitting.design import Design
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._limits import MAX_COEFFICIENTS, MAX_KNOTS
from cspl._options import Options
from cspl._solver.acceleration import update_smoothing
from cspl._terms.baseline import Baseline
from cspl._terms.basis import Basis
from cspl._terms.curves import Spline
from cspl._terms.penalties import derivative_curve
from cspl._types import Floats, Mask

_ROUNDS = 4
_BUSY = 0.2  # of its coefficients: an eta with fewer degrees of freedom has knots to spare
_WORTHWHILE, _CONVINCING = 4.0, 14.0  # falls in the AIC
_VISIBLE = 0.02  # a root mean square change in the linear predictor


class _Trial(NamedTuple):
    """What finer etas would gain, by one step on their quadratic model."""

    gain: float  # in AIC
    change: float
    shares: Floats  # of the gain, by raw coefficient
    baseline: Baseline


def refine_baseline(
    blocks: Partitions, problem: Problem, solution: Solution, options: Options
) -> tuple[Problem, Solution, str | None]:
    """The fit with enough knots, or with a complaint. `blocks` are the rows before location."""
    choices, names = problem.design.choices, problem.design.basis.baseline.curve_names
    is_chosen = any(
        choices.knots[name] is not None or choices.smoothing[name] in (0, math.inf)
        for name in names
    )
    rounds = 0 if is_chosen or choices.method != "penalized" else _ROUNDS
    while solution.converged and (is_chosen or _is_busy(problem, solution)):
        if not (halves := _halves(problem)):
            break
        trial = _try(blocks, problem, solution, halves)
        solution = replace(solution, n_passes=solution.n_passes + 1)
        if trial.gain < _WORTHWHILE:
            break
        if rounds:
            finer, start = _on_splines(blocks, problem, solution, _useful(problem, trial))
            refit = solve(finer, options, start, finer.design.resumed(solution.smoothing))
            solution = replace(solution, n_passes=solution.n_passes + refit.n_passes)
            if refit.converged:
                problem, solution = finer, replace(refit, n_passes=solution.n_passes)
                rounds -= 1
                continue
        if trial.gain > _CONVINCING and trial.change > _VISIBLE:
            return problem, solution, _complaint(trial, is_chosen, problem.design)
        break
    return problem, solution, None


def _is_busy(problem: Problem, solution: Solution) -> bool:
    sizes = [problem.design.curves[k].size for k in problem.design.strata]
    return any(
        size > 2 and edf - 2 > max(_BUSY * size, min(3, (size - 2) / 3))
        for size, edf in zip(sizes, solution.edf, strict=False)
    )


def _halves(problem: Problem) -> list[Spline]:
    """Each eta with its spans halved, or nothing if the model would be too large.

    A span stays whole if a half would hold one tied exact time: the density would make a spike.
    """
    design = problem.design
    basis, etas = design.basis, design.basis.baseline.splines
    n_spans = sum(spline.n_spans for spline in etas)
    if basis.size + n_spans > MAX_COEFFICIENTS or any(s.size > MAX_KNOTS // 2 for s in etas):
        return []
    if basis.baseline.is_constant and not np.ptp(design.census.extents[0][:, :2], axis=1).all():
        return []
    splits = np.ones(n_spans, dtype=bool)
    if design.census.exact.any():
        low, high, weight, _ = problem.blocks.reduce(_exact_extents, merge_extents, 2 * n_spans).T
        splits = ~((low == high) & (weight * design.scale > 2.5)).reshape(-1, 2).any(axis=1)
    by_eta = np.split(splits, np.cumsum([spline.n_spans for spline in etas[:-1]]))
    return list(map(_split, etas, by_eta))


def _split(spline: Spline, spans: Mask) -> Spline:
    if spline.degree == 0 or not spans.any():
        return spline
    middles = (spline.breaks[1:] + spline.breaks[:-1])[spans] / 2
    return Spline(np.union1d(spline.breaks, middles), 3)


def _exact_extents(block: Block, n_halves: int) -> Floats:
    points = [(s.times[0], s.totals) for s in block.segments if s.is_density]
    extents = (
        tally.extent(times, (2 * times).astype(np.int32), totals, n_halves)
        for times, totals in points or [(np.empty(0), None)]
    )
    return reduce(merge_extents, extents)


def _on_splines(
    blocks: Partitions, problem: Problem, solution: Solution, etas: list[Spline]
) -> tuple[Problem, Floats]:
    """The problem with finer etas, and the solution in its coordinates."""
    design, coarse = problem.design, problem.design.basis.baseline
    basis = Basis([coarse.refined(etas), *design.basis.terms[1:]])
    coordinates, start = list(design.coordinates), []
    for k, spline in enumerate(etas):
        curve = derivative_curve(spline, design.choices.order, None)
        coordinates[k], points = curve._replace(curve=coarse.curve_names[k]), spline.grid(4)
        values = coarse.splines[k].matrix(points) @ solution.coefficients[coarse.slices[k]]
        gamma = np.linalg.lstsq(spline.matrix(points), values, rcond=None)[0]
        start.append(np.linalg.solve(curve.transform, np.maximum.accumulate(gamma)))
    start.append(solution.theta[design.thetas[len(etas) - 1].stop :])
    finer = replace(design, basis=basis, coordinates=tuple(coordinates))
    located = blocks.transform(methodcaller("located", basis))
    return Problem(finer, located, problem.link, None, problem.progress), np.concatenate(start)


def _try(blocks: Partitions, problem: Problem, solution: Solution, etas: list[Spline]) -> _Trial:
    finer, theta = _on_splines(blocks, problem, solution, etas)
    design, model, sums = finer.design, finer.model, finer.evaluate(theta)
    values = design.resumed(solution.smoothing)
    # From the rough side, since a straight curve is often a fixed point.
    values[: len(etas)] = [usual / 100 for usual in design.usual_smoothing()[: len(etas)]]
    smoothing = Smoothing(values, [k for k in design.strata if design.curves[k].rank])
    model.load(theta, sums.matrix)
    model.solve(smoothing.values)
    update_smoothing(smoothing, model, 0.05)
    step = model.expand(model.step())
    edf = sum(design.edf(model.penalty_statistics()))
    gain = 2 * sums.score.dot(step) - model.length**2 - 2 * max(edf - sum(solution.edf), 0)
    baseline = design.basis.baseline
    weight = sums.information[baseline.where, baseline.where].sum()
    change = model.length / math.sqrt(max(weight, 1e-100))
    return _Trial(float(gain), change, np.abs(step * sums.information.dot(step)), baseline)


def _useful(problem: Problem, trial: _Trial) -> list[Spline]:
    """The etas with those of the trial's knots whose B-splines carry some of its gain."""
    etas = list(problem.design.basis.baseline.splines)
    for k, halved in enumerate(trial.baseline.splines):
        if halved is not etas[k]:
            at_breaks = np.convolve(trial.shares[trial.baseline.slices[k]], np.ones(3), "valid")
            kept = halved.breaks[at_breaks > min(1, at_breaks.max() / 2)]
            etas[k] = Spline(np.union1d(etas[k].breaks, kept), 3)
    return etas


def _complaint(trial: _Trial, is_chosen: bool, design: Design) -> str:
    remedy = "Give eta more knots, or check it against cspl.npmle."
    if design.basis.baseline.is_constant:
        remedy = "The hazard is not constant: give baseline='spline', or try period() or reversion."
    elif design.choices.method != "penalized":
        remedy = "The default method places its knots where the events fall."
    elif is_chosen:
        remedy = "Leave eta's knots and smoothing to their defaults."
    return (
        f"The baseline is too stiff for these data: a more flexible one lowers the AIC by about "
        f"{trial.gain:,.0f}. That biases F, and the coefficients of groups whose follow-up "
        f"differs. {remedy}"
    )
