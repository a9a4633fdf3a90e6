"""The approximate test that a smooth is zero.

The method is that of Wood (2013), "On p-values for smooth components of an extended generalized
additive model", Biometrika 100: a Wald statistic whose rank is the curve's degrees of freedom.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cspl._inference.reference import curve_df
from cspl._inference.tails import chi_squared_tail, jacobi_rule
from cspl._model.estimate import Estimate
from cspl._types import Floats

_NODES = 48
_NEGLIGIBLE = 1e-13  # of the largest eigenvalue


class SmoothTest(NamedTuple):
    """A chi-squared statistic, or an F statistic where the variance has degrees of freedom."""

    statistic: float
    df: float
    pvalue: float


UNTESTED = SmoothTest(math.nan, math.nan, math.nan)


def reference_df(estimate: Estimate) -> Floats:
    """Each curve's share of tr(2F - FF), where F maps unpenalised to penalised coefficients.

    Unlike tr(F), this is what twice the log-likelihood gains from a curve, on average.
    """
    with np.errstate(all="ignore"):
        shrinkage = estimate.inverse @ estimate.information
        diagonal = 2 * shrinkage.diagonal() - (shrinkage * shrinkage.T).sum(axis=1)
        return np.array([diagonal[where].sum() for where in estimate.basis.slices])


def smooth_tests(estimate: Estimate) -> list[SmoothTest]:
    """A test for each curve. Eta, which carries the intercept, has none."""
    basis, ranks = estimate.basis, reference_df(estimate).tolist()
    with np.errstate(all="ignore"):
        return [
            UNTESTED
            if where in basis.baseline.slices
            else _test(
                _components(estimate, where), ranks[curve], curve_df(estimate, curve, ranks[curve])
            )
            for curve, where in enumerate(basis.slices)
        ]


def _components(estimate: Estimate, where: slice) -> Floats:
    """The fitted curve's standardised principal components, the most variable first."""
    information, covariance = estimate.information[where, where], estimate.covariance[where, where]
    try:
        values, vectors = np.linalg.eigh(information)
        root = (vectors * np.sqrt(np.maximum(values, 0))).T  # stands in for the weighted rows
        variances, axes = np.linalg.eigh(root @ covariance @ root.T)
    except np.linalg.LinAlgError:
        return np.empty(0)
    kept = np.flatnonzero(variances > max(_NEGLIGIBLE * variances[-1], 0))[::-1]
    return axes[:, kept].T @ (root @ estimate.coefficients[where]) / np.sqrt(variances[kept])


def _test(components: Floats, rank: float, variance_df: float | None) -> SmoothTest:
    if not (components.size and np.isfinite(components).all() and math.isfinite(rank)):
        return UNTESTED
    rank = float(min(max(round(rank, 8), 1), components.size))
    whole, part = int(rank), rank % 1
    statistic, cross = float(np.square(components[:whole]).sum()), 0.0
    if part:
        statistic += part * float(np.square(components[whole]))
        cross = math.sqrt(2 * part * (1 - part)) * float(components[whole - 1] * components[whole])
    # An eigenvector's sign is arbitrary, so both signs of the cross term count equally.
    both = np.maximum([statistic - cross, statistic + cross], 0)
    if variance_df is None:
        return SmoothTest(statistic, rank, upper_tail(both, rank))
    if (denominator := variance_df - rank + 1) < 1:
        return SmoothTest(math.nan, rank, math.nan)
    shrink = denominator / variance_df  # as for Hotelling's statistic
    return SmoothTest(statistic * shrink / rank, rank, upper_tail(both * shrink, rank, denominator))


def upper_tail(statistics: Floats, rank: float, denominator: float | None = None) -> float:
    """The mean p-value of some statistics of a rank that need not be whole.

    With rank k + v, the null is a sum of k + 1 squared normals, two of them weighted so that the
    mean and variance are a chi-squared's. That is their squared length times a function of their
    direction, and averaging over directions keeps small p-values accurate.
    """
    whole, part = int(rank), rank % 1
    count, factors, weights = whole, np.ones((1, 1)), np.ones(1)
    if part:
        angles = (np.arange(_NODES) + 0.5) * np.pi / _NODES
        pair = (1 + part + math.sqrt(1 - part**2) * np.cos(angles)) / 2
        share = np.ones(1)  # of the squared length that lies in the weighted pair's plane
        if whole > 1:
            nodes, weights = jacobi_rule(_NODES, (whole - 3) / 2)
            share = (nodes + 1) / 2
        count, factors = whole + 1, 1 + np.outer(pair - 1, share)
    lengths = statistics[:, None, None] / factors
    if denominator is None:
        tails = chi_squared_tail(count, lengths)
    else:
        from scipy.special import fdtrc

        tails = fdtrc(count, denominator, lengths / count)
    return min(float(tails.mean(axis=(0, 1)) @ weights / weights.sum()), 1.0)
