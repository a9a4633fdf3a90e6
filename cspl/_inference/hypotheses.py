"""Wald tests of the coefficients, and likelihood-ratio tests of nested fits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspl._errors import ConvergenceWarning, SeparationWarning, warn
from cspl._inference import format_1
from cspl._inference.likelihood_ratio import compare
from cspl._inference.nesting import on_boundary, require_nested
from cspl._inference.reference import joint_df
from cspl._inference.restrictions import restrictions
from cspl._inference.tails import chi_squared_tail
from cspl._model.estimate import Estimate
from cspl._types import Floats

_REDUNDANT = 1e-11


@dataclass(frozen=True, slots=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
    statistic : float
        Chi-squared, or F if there is a `df_denom`.
    df : float
    pvalue : float
    df_denom : float or None
        For a fit with clusters or a survey design.
    """

    name: str
    statistic: float
    df: float
    pvalue: float
    df_denom: float | None = None

    def __str__(self) -> str:
        df = f"{round(self.df, 2):g}"
        law = f"chi2({df})" if self.df_denom is None else f"F({df}, {round(self.df_denom, 2):g})"
        return f"{self.name}: {law} = {self.statistic:.2f}, p = {self.pvalue:.3g}"


def wald_test(estimate: Estimate, hypothesis: Any, value: Any) -> HypothesisTest:
    """Test R beta = r with the fit's own covariance."""
    matrix, target = restrictions(estimate.basis.terms, hypothesis, value)
    is_separated = estimate.is_separated & matrix.any(axis=0)
    if is_separated.any():
        statistic, rank = math.nan, len(_independent(matrix, target)[0])
    else:
        whitened = _whitened(estimate if target.any() else estimate.for_tests, matrix, target)
        statistic, rank = float(whitened @ whitened), whitened.size
    name = "Wald test"
    if not estimate.converged:
        name += " (fit NOT CONVERGED)"
        warn("The fit did not converge, so do not rely on this test.", ConvergenceWarning)
    if is_separated.any():
        name += " (fit SEPARATED)"
        term = estimate.basis.terms.linear[is_separated.argmax()]
        message = (
            f"The outcomes are separated by '{term}', so there is no Wald test. "
            "Use compare_lr_test or firth=True, or merge the category with another."
        )
        warn(message, SeparationWarning)
    if (df := joint_df(estimate, matrix, rank)) is None:
        return HypothesisTest(
            name, statistic, rank, chi_squared_tail(rank, np.array(statistic)).item()
        )
    from scipy.special import fdtrc

    # A covariance from df + 1 clusters makes this Hotelling's statistic.
    denominator = df - rank + 1
    ratio = statistic * denominator / (df * rank)
    return HypothesisTest(name, ratio, rank, float(fdtrc(rank, denominator, ratio)), denominator)


def _whitened(estimate: Estimate, matrix: Floats, target: Floats) -> Floats:
    """The departures from the hypothesis, as independent contrasts of unit variance."""
    is_lost, df = estimate.is_separated, estimate.variance.df  # none of these is tested
    covariance = np.where(is_lost | is_lost[:, None], 0, estimate.linear_covariance)
    if not np.isfinite(covariance).all():
        raise ValueError("The fit has no finite covariance, so nothing can be tested.")
    errors = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    axes, goal = _independent(matrix * errors, target)  # free of the covariates' units
    if df is not None and len(axes) > df:
        raise ValueError(
            f"The hypothesis has {len(axes)} restrictions, but the clusters give the variance "
            f"only {df:g} degrees of freedom."
        )
    variances, turn = np.linalg.eigh(axes @ (covariance / np.outer(errors, errors)) @ axes.T)
    if variances[0] <= 1e-14 * max(variances[-1], 1):
        raise ValueError("The tested coefficients have a singular covariance. Test fewer of them.")
    return turn.T @ (axes @ (estimate.linear / errors) - goal) / np.sqrt(variances)


def _independent(matrix: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The same restrictions as orthonormal rows, without those that others imply."""
    sizes = np.abs(matrix).max(axis=1)
    sizes[sizes == 0] = 1
    matrix, target = matrix / sizes[:, None], target / sizes
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > _REDUNDANT * singular[0]
    within = left[:, kept].T @ target
    if np.abs(target - left[:, kept] @ within).max() > 1e-8 * np.abs(target).max():
        raise ValueError("The hypothesis contradicts itself.")
    if not kept.any():
        raise ValueError("The hypothesis restricts no coefficient.")
    return right[kept], within / singular[kept]


def likelihood_ratio_test(full: Estimate, restricted: Estimate) -> HypothesisTest:
    """Compare two fits of the same rows."""
    from scipy.special import chdtrc

    for role, estimate in (("this", full), ("the restricted", restricted)):
        if (kind := estimate.variance.kind) != "model":
            raise ValueError(
                f"compare_lr_test is not valid for a {kind} fit, whose likelihood treats rows as "
                "independent draws. Use wald_test."
            )
        if not estimate.converged or math.isnan(estimate.unadjusted().loglik):
            raise ValueError(f"compare_lr_test needs two maxima, but {role} fit did not converge.")
    require_nested(full, restricted)
    name = "Likelihood-ratio test"
    if full.allows_for_smoothing or restricted.allows_for_smoothing:
        statistic, df, is_quadratic = compare(full.unadjusted(), restricted.unadjusted())
        name += " (quadratic approximation)" * is_quadratic
    else:
        statistic = max(2 * float(full.loglik - restricted.loglik), 0.0)
        df = format_1.likelihood_ratio_df(full, restricted)
    name += " (fit SEPARATED)" * bool(full.separated)
    pvalue = float(chdtrc(df, statistic))
    if held := on_boundary(full, restricted):  # half of the time it stays there
        fewer = chdtrc(df - 1, statistic) if df > 1 + 1e-6 else statistic < 1e-6
        name, pvalue = f"{name} ({held} on its boundary)", (pvalue + float(fewer)) / 2
    return HypothesisTest(name, statistic, float(df), pvalue)
