"""Compare the links of the family on one data set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cspl._api.engine import fit_study, notices
from cspl._api.study import open_study
from cspl._data.survey import Survey
from cspl._errors import ConvergenceWarning, warn
from cspl._inference.link_profile import LinkSearch, absorbs_any_link, refuse_dependent_rows
from cspl._inference.profile_curve import ALPHA_LIMIT, ProfileCurve
from cspl._options import Options, explains_unknown_options
from cspl._progress import Progress
from cspl._results.profile import HIGHEST_LEVEL, LinkFit, LinkProfile


@explains_unknown_options(link="profile_link tries the links itself, so it takes no link option.")
def profile_link(
    formula: str,
    data: Any,
    *,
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
) -> LinkProfile:
    """Estimate the link's alpha, and test proportional hazards and proportional odds.

    The model is fitted at about ten values of alpha, with the smoothing chosen afresh at each.
    The fits are compared by their penalised likelihood, with the smooths integrated out.

    Parameters
    ----------
    formula : str
    data : table or path
    method, baseline
        As for `fit`.
    knots, penalty_order, time_scale, smoothing, weights, missing, tol, max_iter
        As for `fit`.
    n_jobs, progress, read, memory
        As for `fit`.
    firth, cluster, survey
        Anything but their defaults is refused, with the reason.

    Returns
    -------
    LinkProfile
        With ``alpha``, ``conf_int()``, ``p_ph``, ``p_po``, ``table`` and ``plot()``.

    Warns
    -----
    ConvergenceWarning, SeparationWarning

    Examples
    --------
    >>> data = cspl.datasets.load("nhanes")
    >>> profile = cspl.profile_link("current_status(age, diabetes) ~ sex + race + bmi", data)
    >>> round(profile.alpha, 1)
    0.7
    """
    checked = Options.among(locals())
    if checked.firth:
        raise ValueError(
            "profile_link compares maximised likelihoods, which firth would not change. "
            "Leave it out."
        )
    refuse_dependent_rows(checked, "profile_link")
    fitted = fit_study(open_study(formula, data, checked), checked)
    estimate = fitted.estimate
    for notice in notices(estimate):
        warn(*notice)
    if estimate.converged and absorbs_any_link(fitted.problem.design):
        only = LinkFit(0.0, estimate.loglik, estimate.total_edf, True)
        flat = ProfileCurve(np.array([0.0, ALPHA_LIMIT]), np.zeros(2))
        return LinkProfile((only,), flat)
    with Progress(checked.progress, "Profiling", "passes") as bar:
        search = LinkSearch(replace(fitted.problem, progress=bar), fitted.solution, checked)
        curve = search.run(HIGHEST_LEVEL)
    n_linear = len(estimate.basis.terms.linear)
    fits = tuple(
        LinkFit(p.alpha, p.solution.loglik, sum(p.solution.edf) + n_linear, p.converged)
        for p in search.points
    )
    if curve is None and estimate.converged:
        failed = next(fit.alpha for fit in fits if not fit.converged)
        message = (
            f"The fit at alpha = {failed:.3g} did not converge, so the profile has no estimate. "
            "Raise max_iter, fix the smoothing or simplify the model."
        )
        warn(message, ConvergenceWarning)
    return LinkProfile(fits, curve)
