"""Where an ascent begins: cold, from a sample, or from a straight eta."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cspl._design.design import Design
from cspl._design.identifiability import collinearity_error, dependent_columns
from cspl._design.penalties import CURVE_OF_METHOD
from cspl._errors import DataError
from cspl._ext.fellner_schall import Smoothing
from cspl._solver.entry import Ceiling, Tether, at_first_entry
from cspl._solver.problem import Problem
from cspl._solver.scoring import Ascent, interleaved, newton
from cspl._solver.separation import SeparationWatch
from cspl._solver.smoothing import smoothing_for
from cspl._sources.partitions import InMemory, block_rows
from cspl._types import Floats

_SAMPLE_TOL = 1.5  # standard errors of the sample, whose optimum is several from the data's
_SAMPLE_SMOOTHING = 0.2  # of the usual start; estimating it would save no pass
_ROUGH_STEPS = 20

# A ceiling's headroom and stiffness. A penalty on the slope always presses on it, and would find a
# constant eta cheap in any quadratic model that the ceiling was not already part of.
_LOOSE, _TIGHT = (0.5, 3.0), (-0.05, 3000.0)
_MOST_BEFORE_ENTRY = 0.99  # as F at the first entry, in the straight fit


def near(design: Design, share: float = 1.0) -> float:
    """The length of a step that moves the linear predictors by a few tenths."""
    return math.sqrt(0.05 * design.census.weight * design.scale * share)


def cold_start(problem: Problem, smoothing: Smoothing, steps: int, check_rank: bool) -> Ascent:
    """Start with no covariate effects, where a pass shows whether the model can be estimated."""
    design = problem.design
    ascent = Ascent(problem, design.start(problem.link), smoothing, steps)
    if not ascent.is_finite:
        raise DataError(
            "Exact times and intervals need eta to rise, but here it is constant: all the times "
            "(of a stratum) are equal, or the smoothing allows no slope."
        )
    if check_rank and (dependent := dependent_columns(problem.model.unpenalised_information())):
        basis = design.basis
        owners = [
            name
            for name, curve in zip(basis.names, design.curves, strict=True)
            for _ in range(curve.size - curve.rank)
        ]
        owners += [basis.terms.linear[position] for position in basis.linear_order]
        raise collinearity_error([owners[column] for column in dependent])
    return ascent


def warm_start(problem: Problem, steps: int) -> Ascent | None:
    """Start from a rough fit to the sample, if there is one and it suits the whole data."""
    if problem.sample is None:
        return None
    design = problem.design
    subjects = (s for s in problem.sample.segments if not s.is_entry)
    weight = sum(len(s) if s.totals is None else float(s.totals.sum()) for s in subjects)
    if (share := weight / design.census.weight) == 0:
        return None
    runs = problem.sample.runs(block_rows(design.basis.terms) // 4)
    small = Problem(design, InMemory(runs, getattr(problem.blocks, "threads", 1)), problem.link)
    smoothing = Smoothing(
        [_SAMPLE_SMOOTHING * value for value in design.start_smoothing(share)], []
    )
    rough = Ascent(small, design.start(problem.link), smoothing, _ROUGH_STEPS)
    if not rough.is_finite or dependent_columns(small.model.unpenalised_information()):
        return None
    if not interleaved(rough, _SAMPLE_TOL, near(design, share)) or rough.separated:
        return None
    whole = Ascent(problem, rough.theta + small.model.step(), smoothing_for(design), steps)
    # A small stratum or level can be separated in the sample, and then fits the rest terribly.
    shortfall = rough.sums.loglik / share - whole.sums.loglik
    return whole if shortfall < 0.5 * design.census.weight * design.scale else None


def set_ceilings(
    problem: Problem, strata: list[int], check_rank: bool
) -> tuple[Floats, SeparationWatch]:
    """Fit these strata's etas as straight lines, and cap their levels near that fit's.

    Returns that fit, and a watch that saw the information before any had vanished.
    """
    design, highest = problem.design, float(problem.link.of(_MOST_BEFORE_ENTRY))
    basis, curves = design.basis, list(design.curves)
    for k in strata:  # a line whatever the penalty's order, since a constant fits no events
        curves[k] = CURVE_OF_METHOD["penalized"](basis.splines[k], 2, None).straightened()
    lines = replace(design, curves=tuple(curves))
    pilot = Problem(lines, problem.blocks, problem.link, progress=problem.progress)
    straight = cold_start(pilot, smoothing_for(lines), 2 * _ROUGH_STEPS, check_rank)
    neutral = straight.sums.information

    def starts() -> list[Floats]:
        return [at_first_entry(basis, k, straight.sums.information) for k in strata]

    pilot.ceilings = tuple(Ceiling(own, highest) for own in starts())
    newton(straight, 1e-3)
    raw, pilot.ceilings = pilot.model.expand(straight.theta), ()
    straight.refresh()
    problem.n_passes += pilot.n_passes
    headroom, stiffness = _TIGHT if design.order == 1 else _LOOSE
    problem.ceilings = (
        *(Ceiling(own, float(raw @ own) + headroom, stiffness) for own in starts()),
        Tether.at(basis, raw, neutral),
    )
    own_thetas = (
        np.linalg.lstsq(curve.transform, raw[where], rcond=None)[0]
        for curve, where in zip(design.curves, basis.slices, strict=True)
    )
    return np.concatenate([*own_thetas, raw[basis.first_linear :]]), straight.watch
