"""The cspl calls that are timed. They use the default knots, which the peers are made to match."""

import os
from typing import Any

import numpy as np
from timing.cohorts import Columns, numbered
from timing.worker import Task

import cspl


def arrays(columns: Columns, k: int, n_jobs: int = 1) -> Task:
    linear, smooth = _matrices(columns)

    def run() -> Any:
        fit = cspl.fit_arrays(
            _response(columns), linear=linear, smooth=smooth, n_jobs=n_jobs, progress=False
        )
        return fit, fit.bse

    return Task(run, lambda result: _describe(*result, columns))


def one_pass(columns: Columns, k: int) -> Task:
    from cspl._api.arrays import study_of_arrays
    from cspl._fitting.problem import build_problem, take_census
    from cspl._options import Options

    options = Options(n_jobs=1, progress=False)
    study = study_of_arrays(_response(columns), *_matrices(columns), options)
    problem = build_problem(*take_census(study.rows, study.terms, options), study.terms, options)
    start = problem.design.start(problem.link)
    return Task(lambda: problem.evaluate(start), lambda sums: {})


def formula(columns: Columns, k: int, extra_terms: str = "", **options: Any) -> Task:
    text, frame = _formula(columns) + extra_terms, _frame(columns)

    def run() -> Any:
        fit = cspl.fit(text, frame, n_jobs=1, progress=False, **options)
        return fit, fit.bse

    return Task(run, lambda result: _describe(*result, columns))


def sero(columns: Columns, k: int, design: str) -> Task:
    """A survey of 70 ages in two places, in place of the stored cohort."""
    from calibration.sero_surveys import SURVEYS, draw

    text, data = draw(survey := SURVEYS[design], np.random.default_rng(0))

    def run() -> Any:
        fit = cspl.fit(text, data, baseline=survey.baseline, n_jobs=1, progress=False)
        return fit, fit.bse, fit.ancillary

    return Task(run, lambda result: {"converged": result[0].converged})


def registry(columns: Columns, k: int, factors: str, count_only: bool = False) -> Task:
    """The fit, or pandas' count of the equal rows. `factors` is the type of those columns."""
    import pandas as pd

    frame = pd.DataFrame(columns).astype(int)
    for name in ("region", "grade"):
        labels = [f"{name} {code}" for code in range(frame[name].max() + 1)]
        frame[name] = pd.Series(pd.Categorical.from_codes(frame[name], labels)).astype(factors)
    if count_only:
        return Task(lambda: frame.groupby(list(frame), observed=True).size(), lambda counts: {})

    def run() -> Any:
        text = "current_status(time, status) ~ z1 + region + grade"
        fit = cspl.fit(text, frame, n_jobs=1, progress=False)
        return fit, fit.bse

    return Task(run, lambda result: _describe(*result, columns))


def many(columns: Columns, k: int, n_jobs: int) -> Task:
    text, frame = _formula(columns), _frame(columns)

    def describe(table: Any) -> dict[str, Any]:
        return {"converged": bool(table["converged"].all())}

    return Task(
        lambda: cspl.fit_many(text, frame, by="group", n_jobs=n_jobs, progress=False).table,
        describe,
    )


def two_at_once(columns: Columns, k: int, of: str) -> Task:
    """The same one-core work in two processes at once, which shows what a second core is worth."""
    single = {"arrays": arrays, "many": many}[of](columns, k, n_jobs=1)

    def run() -> Any:
        if (child := os.fork()) == 0:
            try:
                single.run()
            finally:
                os._exit(0)
        result = single.run()
        os.waitpid(child, 0)
        return result

    return single._replace(run=run)


def _response(columns: Columns) -> Any:
    if "left" in columns:
        return cspl.interval(columns["left"], columns["right"])
    return cspl.current_status(columns["time"], columns["status"])


def _matrices(columns: Columns) -> tuple[np.ndarray, np.ndarray | None]:
    linear = [columns[name] for name in numbered(columns, "z")]
    if "factor" in columns:
        linear += [columns["factor"] == level for level in np.unique(columns["factor"])[1:]]
    smooth = [columns[w] for w in numbered(columns, "w")]
    return np.column_stack(linear), np.column_stack(smooth) if smooth else None


def _formula(columns: Columns) -> str:
    response = "interval(left, right)" if "left" in columns else "current_status(time, status)"
    terms = numbered(columns, "z") + (["factor"] if "factor" in columns else [])
    terms += [f"s({name})" for name in numbered(columns, "w")]
    return f"{response} ~ {' + '.join(terms)}"


def _frame(columns: Columns) -> Any:
    import pandas as pd

    frame = pd.DataFrame(columns)
    frame = frame.astype({name: int for name in ("factor", "site", "id", "group") if name in frame})
    return frame.astype({name: "category" for name in ("factor", "site") if name in frame})


def _describe(fit: Any, errors: Any, columns: Columns) -> dict[str, Any]:
    names = numbered(columns, "z")
    return {
        "beta": fit.params[names].tolist(),
        "se": errors[names].tolist(),
        "passes": int(fit.n_passes),
        "converged": bool(fit.converged),
    }
