"""The bootstrap of one model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cspl._api.batches import run_batches
from cspl._api.engine import fit_study, notices
from cspl._api.study import Study, extras_of, load_frame, refuse_memory_option, study_of_frame
from cspl._data.partitions import InMemory, Partitions
from cspl._data.survey import Survey
from cspl._errors import ConvergenceWarning, DataError, warn
from cspl._formula import Formula, Frame, parse
from cspl._inference import resampling
from cspl._inference.refitting import Draw, Original, refit, separates_an_effect
from cspl._inference.robust import warn_of_few_to_resample
from cspl._limits import MAX_DRAWS, require_memory
from cspl._options import Options, explains_unknown_options, is_whole
from cspl._results.bootstrap import BootstrapResult
from cspl._results.result import Result
from cspl._sources.executors import check_executor
from cspl._terms.random_intercept import grouping

_DRAW_TOL = 4e-4  # standard errors; a draw is promised to 1e-3


@explains_unknown_options()
def bootstrap(
    formula: str,
    data: Any,
    n_boot: int = 1000,
    seed: Any = None,
    *,
    executor: Any = None,
    link: str | float = "ph",
    method: str = "penalized",
    baseline: str = "spline",
    knots: Any = None,
    penalty_order: int = 2,
    time_scale: str = "auto",
    smoothing: Any = None,
    firth: bool = False,
    weights: Any = None,
    cluster: Any = None,
    survey: Survey | None = None,
    missing: str = "drop",
    tol: float | None = None,
    max_iter: int = 1000,
    n_jobs: int | None = None,
    progress: bool | None = None,
    read: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
) -> BootstrapResult:
    """Fit a model, and refit it to resamples of the subjects.

    The knots stay those of the original fit. The smoothing, and alpha under
    ``link="estimate"``, are estimated again in each draw. With `cluster`, whole clusters are
    drawn. With `survey`, PSUs are drawn within strata by Rao and Wu's rescaled bootstrap.

    Parameters
    ----------
    formula : str
        As for `fit`.
    data : table or path
        As for `fit`, but the columns used are always loaded into memory.
    n_boot : int, default 1000
        The number of draws.
    seed : int, numpy.random.SeedSequence or numpy.random.Generator, optional
        The same seed gives the same draws under any `n_jobs` or `executor`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run the draws. By default, on `n_jobs` cores of this machine.
    tol, n_jobs
        As for `fit`. Unless `tol` is given, a draw stops within 0.001 standard errors of its
        optimum.
    link, method, baseline
        As for `fit`.
    knots, penalty_order, time_scale, smoothing, firth, missing, max_iter, progress
        As for `fit`.
    weights, cluster, survey, read
        As for `fit`.
    memory : None
        A budget is refused, since the data is not streamed.

    Returns
    -------
    BootstrapResult
        With the curve, prediction and plot methods of a fit, and bias-corrected percentile
        intervals.

    Warns
    -----
    ConvergenceWarning
        If draws failed. They are counted in ``n_failed`` and left out.

    Examples
    --------
    >>> data = cspl.datasets.load("cosmesis")
    >>> boot = cspl.bootstrap("interval(left, right) ~ treatment", data, 200, seed=1)
    >>> boot.conf_int().round(1)
                                            lower  upper
    treatment[T.radiotherapy_chemotherapy]    0.4    1.6
    """
    if not (is_whole(n_boot) and 2 <= n_boot <= MAX_DRAWS):
        raise ValueError(
            f"n_boot must be a whole number, at least 2 and at most {MAX_DRAWS:,}; got {n_boot!r}."
        )
    check_executor(executor)
    checked, root = Options.among(locals()), _root_seed(seed)
    fit, original = prepare(parse(formula), data, root, checked)
    each = 400 + 24 * fit._estimate.basis.size  # as an object, in the matrix, and in a copy
    require_memory(int(n_boot), each, "bootstrap draws", "Lower n_boot.")
    if tol is None:
        original = replace(original, options=replace(original.options, tol=_DRAW_TOL))
    if executor is not None:
        original = replace(original, threads=1)
    rows, workers = original.scheme.unit.size, checked.workers // original.threads
    bar = checked.progress, "Bootstrap", "draws"
    outcomes = run_batches(
        refit, original, range(n_boot), rows=rows, workers=workers, executor=executor, bar=bar
    )
    draws = [outcome for outcome in outcomes if isinstance(outcome, Draw)]
    _report_failures([outcome for outcome in outcomes if isinstance(outcome, str)], n_boot)
    return BootstrapResult(fit, [d.coefficients for d in draws], [d.alpha for d in draws], n_boot)


def _root_seed(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**32, size=4).tolist())
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if seed is not None and not (is_whole(seed) and seed >= 0):
        raise ValueError(f"seed must be a whole number >= 0 or a NumPy Generator; got {seed!r}.")
    return np.random.SeedSequence(seed)


def prepare(
    formula: Formula, data: Any, seed: np.random.SeedSequence, options: Options
) -> tuple[Result, Original]:
    """Fit the original data, and gather what the draws share."""
    refuse_memory_option(options, "bootstrap")
    frame = load_frame([formula], data, options)
    study = study_of_frame(formula, frame, options)
    fitted = fit_study(study, options)
    problem, solution = fitted.problem, fitted.solution
    separated = (fitted.estimate.firth or solution).separated
    if separates_an_effect(problem.design, separated):
        raise DataError(
            f"The outcomes are separated by {', '.join(map(repr, separated))}, and would "
            "be in every bootstrap draw. Merge or leave out a category that has no events, or "
            "only events; or use the intervals of fit with firth=True."
        )
    for notice in notices(fitted.estimate):
        warn(*notice)
    scheme, blocks = _scheme(study, frame, options), _parts(problem.blocks)
    # Threads share one copy of large data, but need a block each to keep busy.
    threads = options.workers if len(blocks) >= options.workers else 1
    lean = replace(options, weights=None, cluster=None, survey=None, n_jobs=1, progress=False)
    original = Original(problem.design, blocks, problem.link, solution, scheme, seed, lean, threads)
    if fitted.dependence is not None:
        original = replace(
            original, design=fitted.dependence.design, effects=fitted.dependence.effects
        )
        warn_of_few_to_resample(fitted.estimate)
    return Result(fitted.estimate, study.encoder), original


def _parts(partitions: Partitions) -> list[Any]:
    assert isinstance(partitions, InMemory)
    return partitions.parts


def _scheme(study: Study, frame: Frame, options: Options) -> resampling.Scheme:
    parts = _parts(study.rows)
    if options.survey is not None:
        assert study.encoder is not None
        used = study.encoder.kept(frame, extras_of(study.roles))
        return resampling.of_survey(parts, frame, used, study.roles, options.survey.single_psu)
    if options.cluster is not None:
        return resampling.of_clusters(parts, study.roles["cluster"])
    if grouping(study.terms):
        return resampling.of_groups(parts)
    return resampling.of_subjects(parts)


def _report_failures(failures: list[str], n_boot: int) -> None:
    if not failures:
        return
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in Counter(failures).most_common())
    message = f"{len(failures):,} of {n_boot:,} bootstrap draws failed ({reasons})"
    advice = "Merging rare categories, a simpler model or firth=True usually helps."
    if n_boot - len(failures) < 2:
        raise DataError(f"{message}, which leaves too few for an interval. {advice}")
    warn(
        f"{message} and were left out, so the intervals may be too narrow. {advice}",
        ConvergenceWarning,
    )
