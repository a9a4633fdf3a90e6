"""Where the iterations begin: with no covariate effects, or at a rough fit to a sample."""

from __future__ import annotations

from cspl._data.partitions import InMemory
from cspl._errors import DataError
from cspl._ext.fellner_schall import Smoothing
from cspl._fitting.identifiability import collinearity_error, dependent_columns
from cspl._fitting.problem import Problem
from cspl._solver.acceleration import interleaved
from cspl._solver.iterate import Iterate

_SAMPLE_TOL = 1.5  # standard errors of the sample, whose optimum is several from the data's
_SAMPLE_SMOOTHING = 0.2  # of the usual start; estimating it would save no pass
ROUGH_STEPS = 20


def cold_start(problem: Problem, steps: int, check_rank: bool) -> Iterate:
    """Start with no covariate effects, where a pass shows whether the model can be estimated."""
    design = problem.design
    iterate = Iterate(problem, design.start(problem.link), design.smoothing(), steps)
    if not iterate.is_finite:
        raise DataError(
            "Exact times and intervals need eta to rise, but here it is constant: all the times "
            "(of a stratum) are equal, or the smoothing allows no slope."
        )
    if check_rank and (dependent := dependent_columns(problem.model.unpenalised_information())):
        raise collinearity_error(design, dependent)
    return iterate


def warm_start(problem: Problem, steps: int) -> Iterate | None:
    """Start from a rough fit to the sample, if there is one and it suits the whole data."""
    if problem.sample is None:
        return None
    design = problem.design
    subjects = (s for s in problem.sample.segments if not s.is_subtracted)
    weight = sum(len(s) if s.totals is None else float(s.totals.sum()) for s in subjects)
    if (share := weight / design.census.weight) == 0:
        return None
    runs = problem.sample.runs(design.basis.terms.block_rows // 4)
    small = Problem(design, InMemory(runs, getattr(problem.blocks, "threads", 1)), problem.link)
    smoothing = Smoothing(
        [_SAMPLE_SMOOTHING * value for value in design.start_smoothing(share)], []
    )
    rough = Iterate(small, design.start(problem.link), smoothing, ROUGH_STEPS)
    if not rough.is_finite or dependent_columns(small.model.unpenalised_information()):
        return None
    if not interleaved(rough, _SAMPLE_TOL, design.near(share)) or rough.separated:
        return None
    theta = rough.theta + small.model.step()
    sums = problem.evaluate_near(theta, rough.sums.information / share)
    whole = Iterate(problem, theta, design.smoothing(), steps, sums)
    # A small stratum or level can be separated in the sample, and then fits the rest terribly.
    shortfall = (
        rough.sums.loglik / share + design.scale * problem.sample.constant - whole.sums.loglik
    )
    return whole if shortfall < 0.5 * design.census.weight * design.scale else None
