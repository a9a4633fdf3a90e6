"""Wald intervals and p-values, from the normal distribution or from t, with t's df."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from cspl._inference.tails import normal_tail
from cspl._model.estimate import Estimate
from cspl._types import Floats


def check_level(level: Any) -> float:
    """The confidence level, if it is one."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def critical_value(level: float, df: Any) -> Any:
    """The multiple of a standard error that gives a two-sided interval, for each df."""
    tail = (1 - check_level(level)) / 2
    if df is None:
        return -NormalDist().inv_cdf(tail)
    from scipy.special import stdtr, stdtrit

    # Older SciPy gives eight digits. A secant step makes a saved model's limits the same on all.
    guess = stdtrit(df, tail)
    step = 1e-6 * (1 - guess)
    here, there = stdtr(df, guess), stdtr(df, guess + step)
    return (here - tail) * step / (there - here) - guess


def two_sided(statistic: Floats, df: Any) -> Floats:
    """P-values of estimates divided by their standard errors."""
    if df is None:
        return 2 * normal_tail(np.abs(statistic))
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistic))


def _blended(estimate: Estimate, inverse_df: Any) -> Any:
    """Satterthwaite's df as far as the correction goes, and at most the design's."""
    df, small = estimate.variance.df, estimate.variance.satterthwaite
    assert df is not None and small is not None
    return 1 / (1 / df + small.weight * np.fmax(np.minimum(inverse_df, 1) - 1 / df, 0))


def coefficient_df(estimate: Estimate) -> Any:
    """Each linear coefficient's degrees of freedom, or one value for all. None means normal."""
    small = estimate.variance.satterthwaite
    return estimate.variance.df if small is None else _blended(estimate, small.linear)


def band_df(estimate: Estimate, variances: Callable[[Floats], Floats]) -> Any:
    """The same for functions that have `variances(C)` if the raw coefficients have covariance C."""
    if (small := estimate.variance.satterthwaite) is None:
        return estimate.variance.df
    with np.errstate(divide="ignore", invalid="ignore"):
        return _blended(estimate, variances(small.directions) / variances(estimate.inverse))


def joint_df(estimate: Estimate, contrasts: Floats, rank: int) -> float | None:
    """The degrees of freedom of the Wishart that stands for some linear contrasts' covariance.

    This is Tipton and Pustejovsky's approximate Hotelling test, where the moments were kept.
    Otherwise the F test's denominator gets the contrasts' harmonic mean degrees of freedom.
    """
    df, small = estimate.variance.df, estimate.variance.satterthwaite
    if df is None or small is None:
        return df
    metric, is_tested = _metric(contrasts, small.expected), contrasts.any(axis=0)
    if is_tested.sum() == 1:
        inverse_df = small.linear[is_tested][0]
    elif small.moments is not None:
        rows, columns = np.triu_indices(len(metric))
        pair = np.empty(metric.shape, np.intp)
        pair[rows, columns] = pair[columns, rows] = np.arange(rows.size)
        turned = metric @ small.moments[pair][:, :, pair].swapaxes(1, 2)  # by a, c, b, d
        inverse_df = np.einsum("acbb,ac", turned, metric) / (rank * (rank + 1))
    else:
        linear = np.ix_(estimate.basis.linear_index, estimate.basis.linear_index)
        mean = (
            _metric(contrasts, estimate.inverse[linear]) * small.directions[linear]
        ).sum() / rank
        inverse_df = mean / (1 + (rank - 1) * mean)
    return max(float(_blended(estimate, inverse_df)), min(rank, df))


def curve_df(estimate: Estimate, curve: int, rank: float) -> float | None:
    """As `joint_df`, for the test that a smooth is zero."""
    if (small := estimate.variance.satterthwaite) is None:
        return estimate.variance.df
    df = _blended(estimate, small.smooths[curve - len(estimate.basis.baseline.splines)])
    whole = np.ceil(rank - 1e-3)  # a straight or unpenalised curve's is whole, but for rounding
    return float(np.fmax(df, np.fmin(whole, estimate.variance.df or 1)))


def _metric(contrasts: Floats, covariance: Floats) -> Floats:
    """C'C, once the contrasts C have been made independent and of unit variance."""
    errors = np.sqrt(np.abs((contrasts @ covariance * contrasts).sum(axis=1)) + 1e-300)
    scaled = contrasts / errors[:, None]
    return scaled.T @ np.linalg.pinv(scaled @ covariance @ scaled.T, 1e-10, hermitian=True) @ scaled
