"""The two ways to fit one model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cspl._api.arrays import study_of_arrays
from cspl._api.engine import fit_study, notices
from cspl._api.study import Study, open_study
from cspl._data.rows import Response
from cspl._data.survey import Survey
from cspl._errors import warn
from cspl._options import Options, explains_unknown_options
from cspl._results.result import Result


@explains_unknown_options()
def fit(
    formula: str,
    data: Any,
    *,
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
) -> Result:
    """Fit a partially linear additive transformation model.

    The model is ``g{F(t | x)} = z'beta + eta(t) + sum_j phi_j(w_j)``, with eta non-decreasing.
    A positive coefficient means earlier events.

    Parameters
    ----------
    formula : str
        Such as ``"current_status(age, diabetes) ~ sex + race + s(bmi)"`` or
        ``"interval(left, right) ~ arm + strata(site)"``.
    data : table or path
        A pandas, polars, Arrow or Dask table, a dict of columns, or the path of a file or of a
        Parquet folder.
    link : {"ph", "po", "probit", "estimate"} or float, default "ph"
        A number is the family's alpha: 0 is proportional hazards, and 1 proportional odds.
    method : {"penalized", "published", "unpenalized"}, default "penalized"
        The recommended estimator, the paper's, or the paper's comparator.
    baseline : {"spline", "constant"}, default "spline"
        "constant" makes eta(t) = c + log t. Under the default link the hazard is then the same at
        all times: the simple catalytic model.
    knots : int, sequence of float or mapping, optional
        A number of interior knots for every curve, positions for eta's, or either by curve
        name. The default is ``ceil(n ** (1 / 3))``, at most 40; eta's follow the events, and
        more are added where the data need them.
    penalty_order : {1, 2, 3}, default 2
        The derivative that is penalised.
    time_scale : {"auto", "log", "identity"}, default "auto"
        The scale of eta's spline. "auto" is log wherever the times allow it.
    smoothing : float, sequence or mapping, optional
        Fixed smoothing parameters, as in `Result.smoothing`. A curve that a mapping leaves out
        is smoothed automatically. ``inf`` makes a curve straight.
    firth : bool, default False
        Adjust the score by Firth's method. It removes most of the bias of small samples and
        small strata, and keeps the estimates finite under separation.
    weights : str or array_like, optional
        Frequency weights: how many subjects each row stands for.
    cluster : str or array_like, optional
        Cluster ids, for smoothing and covariances that allow for dependence within clusters.
    survey : Survey, optional
        A sampling design.
    missing : {"drop", "raise"}, default "drop"
        Whether incomplete rows are dropped with a warning, or are an error.
    tol : float, optional
        The distance from the optimum at which to stop, in standard errors. By default the
        answer is within 0.001 of it, and much closer if the smoothing is fixed.
    max_iter : int, default 1000
        The most scoring steps.
    n_jobs : int, optional
        Threads; all cores by default. The result does not depend on it.
    progress : bool, optional
        By default, long work shows a bar on a terminal or in a notebook.
    read : mapping, optional
        How to read an ambiguous file, such as ``{"decimal": ","}``.
    memory : int or str, optional
        The budget for Parquet data, such as ``"2GB"``. Larger data is streamed.

    Returns
    -------
    Result

    Raises
    ------
    DataError
        If the formula or the data cannot be fitted.

    Warns
    -----
    ConvergenceWarning, SeparationWarning

    Examples
    --------
    >>> data = cspl.datasets.load("nhanes")
    >>> fit = cspl.fit("current_status(age, diabetes) ~ sex + race + s(bmi)", data)
    >>> fit.params["sex[T.male]"].round(2).item()
    0.38
    """
    checked = Options.among(locals())
    return result_of(open_study(formula, data, checked), checked)


@explains_unknown_options()
def fit_arrays(
    response: Response,
    linear: Any = None,
    smooth: Any = None,
    *,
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
) -> Result:
    """Fit the model of `fit` to arrays, with no formula and without importing pandas.

    Parameters
    ----------
    response : CurrentStatus, Interval, StartStop or Visits
        From `current_status`, `interval` or `visits`.
    linear : array_like, shape (n,) or (n, q), optional
        Covariates with linear effects, named z1, z2, ... Leave out the intercept.
    smooth : array_like, shape (n,) or (n, J), optional
        Covariates with smooth effects, named w1, w2, ...
    weights, cluster, survey
        As for `fit`, with arrays in place of column names.
    link, method, baseline
        As for `fit`.
    knots, penalty_order, time_scale, smoothing, firth, missing, max_iter, progress
        As for `fit`.
    tol, n_jobs
        As for `fit`.
    read, memory
        They concern files alone, and are taken so that one set of options serves `fit` too.

    Returns
    -------
    Result

    Examples
    --------
    >>> data = cspl.simulate("S1", n=1000, seed=1)
    >>> response = cspl.current_status(data["time"], data["status"])
    >>> fit = cspl.fit_arrays(response, data[["z1", "z2"]], smooth=data[["w1", "w2"]])
    >>> fit.params.round(2).to_dict()
    {'z1': 0.39, 'z2': -0.52}
    """
    checked = Options.among(locals())
    return result_of(study_of_arrays(response, linear, smooth, checked), checked)


def result_of(study: Study, options: Options) -> Result:
    """Fit a study, and warn of whatever went wrong."""
    estimate = fit_study(study, options).estimate
    for notice in notices(estimate):
        warn(*notice)
    return Result(estimate, study.encoder)
