"""The generalised log-rank test of equal distributions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cspl._errors import ConvergenceWarning, warn
from cspl._npmle.sample import Sample
from cspl._npmle.scores import Scores
from cspl._npmle.turnbull import turnbull
from cspl._types import Indices

_NEGLIGIBLE = 1e-6  # of the permutation variance


@dataclass(frozen=True, eq=False, repr=False)
class LogRankTest:
    """The outcome of `NPMLE.logrank`.

    Attributes
    ----------
    name : str
        Says which scores and variance were used.
    statistic, df, pvalue : float
        The chi-squared test of all groups together.
    table : pandas.DataFrame
        For each group its ``subjects``, its ``score`` (observed less expected events) and ``z``,
        the score over its standard error. A positive score means earlier events.
    converged : bool
        Whether the pooled estimate did.
    """

    name: str
    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame
    converged: bool

    def __repr__(self) -> str:
        verdict = f"chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.3g}"
        table = self.table.reset_index(allow_duplicates=True).to_string(
            index=False, formatters={"subjects": "{:,.10g}".format}, float_format="{:.3f}".format
        )
        return f"{self.name}: {verdict}\n{table}"


def logrank(
    strata: list[Sample],
    group_of_curve: Indices,
    labels: pd.Index,
    scores: str,
    variance: str,
    max_iter: int,
) -> LogRankTest:
    """Add the scores and their covariances over the strata, each with its own pooled estimate."""
    count, converged = len(labels), True
    subjects, totals = np.zeros((2, count))
    permutation, information = np.zeros((2, count, count))
    for part in strata:
        columns, groups = (
            (part.left, part.right, part.weights, part.entry),
            group_of_curve[part.curve],
        )
        pooled = turnbull(*columns, max_iter=max_iter)
        rows = Scores(pooled, *columns, scores)
        converged &= pooled.converged
        subjects += np.bincount(groups, part.weights, count)
        totals += rows.totals(groups, count)
        permutation += rows.permutation(groups, count)
        if variance == "information":
            information += rows.information(groups, count)

    scale = np.sqrt(np.where(np.diag(permutation) > 0, np.diag(permutation), 1))
    units = np.outer(scale, scale)
    # Far from the null, the observed information need not be a variance.
    if variance == "information" and np.linalg.eigvalsh(information / units)[0] < -_NEGLIGIBLE:
        variance = "permutation"
    covariance = (information if variance == "information" else permutation) / units
    values, vectors = np.linalg.eigh(covariance)
    informed = values > _NEGLIGIBLE
    df = int(informed.sum())
    statistic = float(np.sum(((totals / scale) @ vectors[:, informed]) ** 2 / values[informed]))
    own = np.diag(covariance)
    z = totals / scale / np.sqrt(np.where(own > _NEGLIGIBLE, own, np.nan))

    name = f"Log-rank test ({scores.title()}'s scores, {variance} variance)"
    if not converged:
        name += " (NOT CONVERGED)"
        warn(
            "The pooled estimate did not converge, so do not rely on this test.", ConvergenceWarning
        )
    elif df < count - 1:
        warn(
            f"The log-rank test has {df} of {count - 1} degrees of freedom: some levels of "
            f"'{labels.name}' share no times of inspection or risk around the events, so only a "
            "model can compare them. Use cspl.fit."
        )
    table = pd.DataFrame({"subjects": subjects, "score": totals, "z": z}, index=labels)
    pvalue = float(chdtrc(df, statistic)) if df else 1.0
    return LogRankTest(name, statistic, df, pvalue, table, converged)
