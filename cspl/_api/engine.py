"""From a study to an estimate: the steps that every way of fitting shares."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from cspl._api.screening import screen
from cspl._api.study import Study
from cspl._data.census import Census
from cspl._data.columns import joined
from cspl._data.level_counts import named_counts
from cspl._data.partitions import Partitions
from cspl._errors import ConvergenceWarning, DataError, SeparationWarning
from cspl._fitting.mean_effects import centre_on_information
from cspl._fitting.problem import Problem, build_problem, take_census
from cspl._fitting.quadrature import for_profile, settle_nodes, with_random_intercept
from cspl._fitting.refinement import refine_baseline
from cspl._fitting.solve import Solution, solve
from cspl._fitting.undersmoothing import undersmooth
from cspl._inference.ancillary_profile import with_profile_limits
from cspl._inference.between_clusters import with_test_of_sd
from cspl._inference.bias_reduction import reduce_bias, small_strata, with_firth
from cspl._inference.late_entry import with_unseen_hazard
from cspl._inference.link_profile import along_adjusted_fits, estimate_alpha, with_free_alpha
from cspl._inference.profile_curve import ALPHA_LIMIT
from cspl._inference.robust import Dependence, allow_for_dependence, with_robust_covariance
from cspl._inference.survey_variance import Sampling
from cspl._inference.weak_identification import weakly_identified
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate, Sample
from cspl._options import Options
from cspl._progress import Progress
from cspl._terms.random_intercept import random_intercept

Notice = tuple[str, type[Warning]]
_KNOT_SHIFTS = range(-3, 4)


@dataclass(frozen=True, eq=False, slots=True)
class Fitted:
    """An estimate with the data still attached, for work that needs more passes."""

    problem: Problem
    solution: Solution
    estimate: Estimate
    dependence: Dependence | None = None


def fit_study(study: Study, options: Options) -> Fitted:
    """Fit the model, and find the covariances that the options ask for. It raises no warning."""
    with Progress(options.progress, "Fitting", "passes") as progress:
        blocks, census = take_census(study.rows, study.terms, options, study.encoder is not None)
        if options.method == "unpenalized" and options.knots is None:
            problem, solution = _best_by_bic(study, blocks, census, options, progress)
        else:
            problem = build_problem(blocks, census, study.terms, options, progress)
            solution = solve(problem, options)
        return finish(study, blocks, problem, solution, options)


def finish(
    study: Study, blocks: Partitions, problem: Problem, solution: Solution, options: Options
) -> Fitted:
    """Adapt the baseline; then free the link or make the covariances robust, if asked to."""
    problem, solution = centre_on_information(problem, solution, options)
    blocks, problem, solution = with_random_intercept(blocks, problem, solution, options)
    problem, solution, complaint = refine_baseline(blocks, problem, solution, options)
    problem, solution = undersmooth(problem, solution, options)
    cautions = [Caution("stiff_baseline", complaint)] if complaint else []
    free_alpha = None
    if options.estimate_link:
        if problem.design.basis.terms.timed:  # which times are informative depends on the link
            problem, solution, _ = estimate_alpha(problem, solution, options)
            problem, solution = centre_on_information(problem, solution, options)
        problem, solution, free_alpha = estimate_alpha(problem, solution, options)
        problem, solution = settle_nodes(problem, solution, options)
    dependence = None
    if options.cluster is not None or options.survey is not None:
        sampling = Sampling.of(problem.blocks, study.frames, study.roles, options)
        problem, solution, dependence = allow_for_dependence(problem, solution, sampling, options)
    plain = solution
    if options.firth:
        solution = reduce_bias(problem, plain, options)
        dependence = dependence and dependence.at(problem, solution)
    estimate = make_estimate(study, problem, solution, options)
    if dependence is not None:
        estimate = with_robust_covariance(estimate, problem, dependence)
    if options.firth:
        estimate = with_firth(estimate, problem, plain, options)
    else:
        cautions += small_strata(estimate, problem)
    if free_alpha is not None:
        if options.firth:
            free_alpha = along_adjusted_fits(free_alpha, problem, solution, options)
        estimate = with_free_alpha(estimate, free_alpha)
    estimate = with_profile_limits(estimate, for_profile(problem, plain), plain)
    estimate = with_test_of_sd(estimate, problem, plain)
    estimate = with_unseen_hazard(estimate, problem.design)
    cautions += weakly_identified(estimate, problem.design)
    cautions += screen(study, blocks, problem.design.census, estimate, options)
    if cautions:
        estimate = replace(estimate, cautions=(*estimate.cautions, *cautions))
    return Fitted(problem, solution, estimate, dependence)


def _best_by_bic(
    study: Study, blocks: Partitions, census: Census, options: Options, progress: Progress
) -> tuple[Problem, Solution]:
    cost = math.log(census.informative)
    best = None
    for shift in _KNOT_SHIFTS:
        problem = build_problem(blocks, census, study.terms, options, progress, shift)
        try:
            solution = solve(problem, options)
        except DataError:  # more knots than these data identify
            if best is None:
                raise
            continue
        rank = (not solution.converged, cost * solution.theta.size - 2 * solution.loglik)
        if best is None or rank < best[0]:
            best = rank, problem, solution
    assert best is not None
    return best[1:]


def _column_name(option: object) -> str | None:
    return option if option is None or isinstance(option, str) else ""


def make_estimate(study: Study, problem: Problem, solution: Solution, options: Options) -> Estimate:
    """The estimate with model-based covariances."""
    basis, census, likelihood = (
        problem.design.basis,
        problem.design.census,
        problem.design.likelihood,
    )
    bread = solution.sound[basis.linear_index]
    sample = Sample(
        response=census.response,
        time_name=census.time_name,
        counts=study.counts.plain(),
        subjects=census.subjects,
        uninformative=max(0.0, round(census.subjects - census.informative, 6)),
        event_share=sum(census.events.tolist()) / census.weight,
        has_test_error=census.has_test_error,
        has_entry=any(census.entered.tolist()),
        levels=named_counts(census.levels, study.terms),
        weights_column=_column_name(options.weights),
        survey_column=_column_name(getattr(options.survey, "weights", None)),
    )
    return Estimate(
        basis=basis,
        link=problem.link,
        method=options.method,
        penalty_order=options.penalty_order,
        time_scale=options.time_scale,
        coefficients=solution.coefficients,
        information=solution.information,
        inverse=solution.sound,
        covariance=solution.sound,
        linear_covariance=likelihood.linear_covariance(
            bread, solution.information, basis.linear_index
        ),
        smoothing=solution.smoothing,
        edf=solution.edf,
        loglik=solution.loglik,
        converged=solution.converged,
        separated=solution.separated,
        n_passes=solution.n_passes,
        sample=sample,
        cautions=tuple([Caution(*own) for own in likelihood.cautions()]),
        totals=tuple([c.totals for c in problem.design.curves if c.totals is not None]),
        flat=solution.flat if solution.flat.size else None,
    )


def notices(estimate: Estimate) -> list[Notice]:
    """What a user must be warned of."""
    found: list[Notice] = []
    counts = estimate.sample.counts
    if counts.missing:
        total = counts.used + counts.missing + counts.empty
        message = (
            f"Dropped {counts.missing:,} of {total:,} rows for missing values in "
            f"{', '.join(counts.missing_in)}."
        )
        found.append((message, UserWarning))
    if estimate.separated:
        time = f" (the effect of {estimate.sample.time_name})"
        names = [
            f"'{n}'" + time * (n in estimate.basis.terms.baseline.curve_names)
            for n in estimate.separated
        ]
        remedy = "fix the smoothing" if estimate.firth else "use firth=True"
        if random_intercept(estimate.basis.terms):  # which rules Firth's adjustment out
            remedy = "leave its rows out"
        message = (
            f"The outcomes are separated by {joined(names)}: the likelihood keeps rising as "
            "the coefficients grow, so they have no finite estimate, standard error or p-value. A "
            f"category with no events, or only events, is the usual cause: {remedy}, merge it with "
            "another, or test it with compare_lr_test."
        )
        found.append((message, SeparationWarning))
    if not estimate.converged:
        message = (
            f"The fit did not converge in {estimate.n_passes} passes, so do not rely on it. "
            "Raise max_iter, fix the smoothing or simplify the model."
        )
        found.append((message, ConvergenceWarning))
    if estimate.free_alpha is not None and not estimate.free_alpha.is_identified:
        message = (
            "The data cannot tell the links apart: the 95% interval for alpha, "
            f"{estimate.free_alpha.lower:.3g} to {estimate.free_alpha.upper:.3g}, holds both "
            "proportional hazards and proportional odds."
        )
        found.append((message, UserWarning))
    if estimate.free_alpha is not None and estimate.link.code >= ALPHA_LIMIT:
        message = f"alpha reached {ALPHA_LIMIT:g}, where its search ends, and is held there."
        found.append((message, UserWarning))
    return found + [(c.message, c.category) for c in estimate.cautions if c.category]
