"""The linear coefficients' intervals, for every table that shows them."""

from __future__ import annotations

import numpy as np

from cspl._inference.reference import coefficient_df, critical_value
from cspl._model.estimate import Estimate, FreeAlpha
from cspl._types import Floats

_NODES = np.linspace(-8, 8, 801)[:, None]  # standard errors of alpha
_BISECTIONS = 60


def coefficient_limits(estimate: Estimate, level: float) -> Floats:
    """The lower and the upper limits, as two rows."""
    critical = critical_value(level, coefficient_df(estimate))
    if (free := estimate.free_alpha) is not None and free.stretch and free.variance:
        return _stretched(estimate, free, level)
    reach = critical * np.sqrt(np.maximum(estimate.linear_covariance.diagonal(), 0))
    return np.array([estimate.linear - reach, estimate.linear + reach])


def _stretched(estimate: Estimate, free: FreeAlpha, level: float) -> Floats:
    """Quantiles of (b + r Z + e W) exp(s Z), for standard normal Z and W.

    Alpha's error Z multiplies an effect b, by the stretch s, and moves it by a remainder r. The
    standard error at a fixed alpha is e. The first factor is the test of no effect, so the
    interval holds 0 just when that accepts.
    """
    from scipy.special import ndtr

    moved = free.covariance[estimate.basis.linear_index] / free.variance**0.5
    error = np.sqrt(np.maximum(estimate.linear_covariance.diagonal() - moved**2, 1e-300))
    centres = estimate.linear + (moved - free.stretch * estimate.linear) * _NODES
    shrinkage, weights = np.exp(np.clip(-free.stretch * _NODES, -50, 50)), np.exp(-(_NODES**2) / 2)
    tails = weights.sum() * np.array([[1 - level], [1 + level]]) / 2
    place = np.zeros((2, 1, error.size))  # asinh(limit / error)
    for step in 32 * 0.5 ** np.arange(_BISECTIONS):
        below = (weights * ndtr(np.sinh(place) * shrinkage - centres / error)).sum(axis=1)
        place += np.where(below < tails, step, -step)[:, None]
    return error * np.sinh(place[:, 0])
