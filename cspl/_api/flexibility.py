"""After a fit, give the baseline the freedom that the data turn out to need.

A stiff baseline is not merely a poor curve. Where groups are followed for different times, its
misfit goes into their coefficients.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cspl._design.basis import Basis
from cspl._design.blocks import Block, Kind, make_block
from cspl._design.design import Cohort
from cspl._design.knots import has_chosen_knots
from cspl._design.penalties import derivative_curve
from cspl._design.spline import Spline
from cspl._ext import tally
from cspl._ext.fellner_schall import Smoothing
from cspl._limits import MAX_COEFFICIENTS, MAX_KNOTS
from cspl._model.cautions import Caution
from cspl._options import Options
from cspl._solver.problem import Problem
from cspl._solver.smoothing import settle
from cspl._solver.solve import Solution, solve
from cspl._types import Floats, Mask

_ROUNDS = 4
_BUSY = 0.2  # of its coefficients: an eta with fewer degrees of freedom has knots to spare
_WORTHWHILE, _CONVINCING = 4.0, 14.0  # falls in the AIC
_VISIBLE = 0.02  # a root mean square change in the linear predictor
_SHIFT, _INFLATION = 0.1, 0.03  # of a coefficient's standard error, and of its variance


class _Trial(NamedTuple):
    """What finer etas would gain, by one step on their quadratic model."""

    gain: float  # in AIC
    change: float
    shares: Floats  # of the gain, by raw coefficient
    basis: Basis


def adapt_baseline(
    cohort: Cohort, problem: Problem, solution: Solution, options: Options
) -> tuple[Problem, Solution, tuple[Caution, ...]]:
    """Add knots where eta needs them, or say that it does; then loosen its penalty if need be."""
    design, n_passes = problem.design, solution.n_passes
    fixed = design.fixed[: design.basis.n_strata]
    is_chosen = has_chosen_knots(cohort.terms, options.knots) or math.inf in fixed or 0 in fixed
    cautions: tuple[Caution, ...] = ()
    for rounds_left in range(_ROUNDS, -1, -1):
        if not solution.converged or not (is_chosen or _is_busy(problem, solution)):
            break
        if not (halves := _halves(problem)):
            break
        trial, n_passes = _try(cohort, problem, solution, halves), n_passes + 1
        if trial.gain < _WORTHWHILE:
            break
        if is_chosen or options.method != "penalized" or not rounds_left:
            if trial.gain > _CONVINCING and trial.change > _VISIBLE:
                cautions = (_too_stiff(trial, is_chosen, options),)
            break
        finer, start = _on_splines(cohort, problem, solution, _useful(problem, trial))
        refit = solve(finer, options, start, list(solution.smoothing))
        n_passes += refit.n_passes
        if not refit.converged:
            cautions = (_too_stiff(trial, is_chosen, options),) * (trial.gain > _CONVINCING)
            break
        problem, solution = finer, refit
    for _ in range(_ROUNDS):  # the quadratic model understates what the smoothing does
        if not (looser := _loosened(problem, solution, fixed, options)):
            break
        loose = replace(problem, design=replace(problem.design, fixed=looser))
        values = [s if v is None else v for v, s in zip(looser, solution.smoothing, strict=True)]
        refit = solve(loose, options, solution.theta, values)
        n_passes += refit.n_passes
        if not refit.converged:
            break
        problem, solution = loose, refit
    return problem, replace(solution, n_passes=n_passes), cautions


def _is_busy(problem: Problem, solution: Solution) -> bool:
    etas = problem.design.curves[: problem.design.basis.n_strata]
    return any(
        curve.size > 2 and edf - 2 > max(_BUSY * curve.size, min(3, (curve.size - 2) / 3))
        for curve, edf in zip(etas, solution.edf, strict=False)
    )


def _halves(problem: Problem) -> list[Spline]:
    """Each eta with its spans halved, or nothing if the model would be too large.

    A span stays whole if a half would hold one tied exact time: the density would make a spike.
    """
    design = problem.design
    basis, etas = design.basis, design.basis.splines[: design.basis.n_strata]
    n_spans = sum(spline.n_spans for spline in etas)
    if basis.size + n_spans > MAX_COEFFICIENTS or any(s.size > MAX_KNOTS // 2 for s in etas):
        return []
    splits = np.ones(n_spans, dtype=bool)
    if design.census.exact.any():
        low, high, weight = problem.blocks.reduce(_exact_extents, _merge_extents, 2 * n_spans)
        splits = ~((low == high) & (weight * design.scale > 2.5)).reshape(-1, 2).any(axis=1)
    by_eta = np.split(splits, np.cumsum([spline.n_spans for spline in etas[:-1]]))
    return list(map(_split, etas, by_eta))


def _split(spline: Spline, spans: Mask) -> Spline:
    if spline.degree == 0 or not spans.any():
        return spline
    middles = (spline.breaks[1:] + spline.breaks[:-1])[spans] / 2
    return Spline(np.union1d(spline.breaks, middles), 3)


def _exact_extents(block: Block, n_halves: int) -> Floats:
    times, totals = next(
        ((s.times[0], s.totals) for s in block.segments if s.kind == Kind.EXACT),
        (np.empty(0), None),
    )
    return tally.extent(times, (2 * times).astype(np.int32), totals, n_halves).T[:3]


def _merge_extents(first: Floats, second: Floats) -> Floats:
    return np.array(
        [np.minimum(first[0], second[0]), np.maximum(first[1], second[1]), first[2] + second[2]]
    )


def _on_splines(
    cohort: Cohort, problem: Problem, solution: Solution, etas: list[Spline]
) -> tuple[Problem, Floats]:
    """The problem with finer etas, and the solution in its coordinates."""
    design, old = problem.design, problem.design.basis
    basis = Basis(old.terms, [*etas, *old.splines[len(etas) :]], old.centres, old.log_time)
    curves = [derivative_curve(spline, design.order, None) for spline in etas]
    start = []
    for spline, curve, coarse, where in zip(etas, curves, old.splines, old.slices, strict=False):
        points = np.interp(
            np.arange(4 * spline.n_spans + 1) / 4, range(spline.n_spans + 1), spline.breaks
        )
        values = coarse.values(points, solution.coefficients[where])
        gamma = np.linalg.lstsq(spline.matrix(points), values, rcond=None)[0]
        start.append(np.linalg.solve(curve.transform, np.maximum.accumulate(gamma)))
    start.append(solution.theta[sum(curve.size for curve in design.curves[: len(etas)]) :])
    finer = replace(design, basis=basis, curves=(*curves, *design.curves[len(etas) :]))
    blocks = cohort.chunks.transform(make_block, basis)
    return Problem(finer, blocks, problem.link, None, problem.progress), np.concatenate(start)


def _try(cohort: Cohort, problem: Problem, solution: Solution, etas: list[Spline]) -> _Trial:
    finer, theta = _on_splines(cohort, problem, solution, etas)
    design, model, sums = finer.design, finer.model, finer.evaluate(theta)
    values = replace(design, fixed=(None,) * len(design.fixed)).start_smoothing()
    for k, curve in enumerate(design.curves):
        if k >= len(etas):
            values[k] = solution.smoothing[k] if curve.rank else 0.0
        else:
            values[k] /= 100  # from the rough side, since a straight curve is often a fixed point
    smoothing = Smoothing(values, [k for k in range(len(etas)) if design.curves[k].rank])
    model.load(theta, sums.matrix)
    model.solve(smoothing.values)
    settle(smoothing, model, 0.05)
    step = model.expand(model.step())
    edf = sum(
        own[0] + c.size - c.rank
        for own, c in zip(model.curve_statistics(), design.curves, strict=True)
    )
    gain = 2 * sums.score.dot(step) - model.length**2 - 2 * max(edf - sum(solution.edf), 0)
    levels = sum(sums.information[own, own].sum() for own in design.basis.slices[: len(etas)])
    change = model.length / math.sqrt(max(levels, 1e-100))
    return _Trial(float(gain), change, np.abs(step * sums.information.dot(step)), design.basis)


def _useful(problem: Problem, trial: _Trial) -> list[Spline]:
    """The etas with those of the trial's knots whose B-splines carry some of its gain."""
    etas = []
    for k, spline in enumerate(problem.design.basis.splines[: trial.basis.n_strata]):
        halved, shares = trial.basis.splines[k], trial.shares[trial.basis.slices[k]]
        if halved is spline:
            etas.append(spline)
            continue
        around = np.convolve(shares, np.ones(3), "valid")  # at each break
        kept = halved.breaks[around > min(1, around.max() / 2)]
        etas.append(Spline(np.union1d(spline.breaks, kept), 3))
    return etas


def _too_stiff(trial: _Trial, is_chosen: bool, options: Options) -> Caution:
    remedy = "Give eta more knots, or check it against cspl.npmle."
    if options.method != "penalized":
        remedy = "The default method places its knots where the events fall."
    elif is_chosen:
        remedy = "Leave eta's knots and smoothing to their defaults."
    message = (
        f"The baseline is too stiff for these data: a more flexible one lowers the AIC by about "
        f"{trial.gain:,.0f}. That biases F, and the coefficients of groups whose follow-up "
        f"differs. {remedy}"
    )
    return Caution("stiff_baseline", message)


def _loosened(
    problem: Problem, solution: Solution, fixed: tuple[float | None, ...], options: Options
) -> tuple[float | None, ...] | None:
    """Less smoothing for the etas, if exact times' coefficients lean on it.

    A smooth baseline carries information across the end of one group's follow-up, which Cox's
    partial likelihood does not use. The smoothing falls until the coefficients and their variances
    are those of an almost unpenalised baseline, to within what chance imbalance explains.
    """
    design, model = problem.design, problem.model
    basis, linear = design.basis, slice(design.basis.first_linear, None)
    etas = [k for k in range(basis.n_strata) if design.curves[k].rank and fixed[k] is None]
    etas = [
        k for k in etas if k not in design.census.all_late
    ]  # only the penalty holds their level
    if not (etas and basis.terms.linear and design.census.exact.any()):
        return None
    if options.method != "penalized" or not solution.converged or solution.separated:
        return None
    chosen = np.array(
        [v if c.rank else 0.0 for v, c in zip(solution.smoothing, design.curves, strict=True)]
    )
    least, most, usual = (
        chosen.copy(),
        chosen.copy(),
        np.array(replace(design, fixed=(None,) * chosen.size).start_smoothing()),
    )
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
    return tuple(float(least[k]) if k in etas else v for k, v in enumerate(design.fixed))
