"""Section 4.2 of Liu, Lu and McMahan: Fisher scoring, PAVA and the Fellner-Schall update.

A pass gives X' Omega Delta and X' Omega X, to which the quadratic model adds the penalty S.
`smoothing` is the paper's lambda squared. `acceleration` reaches the same fixed point sooner.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cspl._ext.pava import isotonic
from cspl._solver.iterate import Iterate
from cspl._types import Floats

Statistics = list[tuple[float, float, float, float]]  # as from `Quadratic.penalty_statistics`
Inner = Callable[[Iterate, float], Statistics | None]


class Rising(NamedTuple):
    """Coefficients gamma that must not fall: `raw[where] = transform @ theta[thetas]`."""

    where: slice
    thetas: slice
    transform: Floats


def fisher_step(iterate: Iterate) -> Floats:
    """The unconstrained update, theta* = theta + I^-1 (X' Omega Delta - S theta)."""
    iterate.model.solve(iterate.smoothing.values, constrained=False)
    return iterate.theta + iterate.model.step()


def pava(iterate: Iterate, theta: Floats, rising: Sequence[Rising], origin: Floats) -> Floats:
    """The rising gamma that minimises sum sigma_k^2 (gamma_k - gamma*_k)^2.

    sigma^2 is the diagonal of I^-1 at theta*. The paper's gamma describes a subject with z = 0,
    so it is the raw one plus `origin @ raw`.
    """
    model, raw = iterate.model, iterate.model.expand(theta)
    if all((np.diff(raw[own.where]) >= 0).all() for own in rising):
        return theta
    model.load(theta, iterate.objective.evaluate(theta).matrix)
    model.solve(iterate.smoothing.values, constrained=False)
    covariance = model.covariance()
    variances = covariance.diagonal() + 2 * covariance @ origin + origin @ covariance @ origin
    variances = np.nan_to_num(variances, nan=1.0).clip(1e-100, 1e100)
    projected = theta.copy()
    for where, thetas, transform in rising:
        change = isotonic(raw[where], variances[where]) - raw[where]
        projected[thetas] += np.linalg.lstsq(transform, change, rcond=None)[0]
    return projected


def scoring_with_pava(
    iterate: Iterate, tol: float, rising: Sequence[Rising], origin: Floats
) -> Statistics | None:
    """The inner process: alternate the two until theta stops changing. None if it never does."""
    damping, previous = 1.0, np.zeros_like(iterate.theta)
    while iterate.steps_left > 0:
        iterate.steps_left -= 1
        step = pava(iterate, fisher_step(iterate), rising, origin) - iterate.theta
        # The paper takes whole steps. Shorter ones cure oscillation and keep its fixed point.
        if step @ previous < -0.7 * (previous @ previous):
            damping /= 2
        theta, previous = iterate.theta + damping * step, step
        sums = iterate.objective.evaluate(theta)
        if not sums.loglik > 10 * iterate.sums.loglik - 10:
            break
        iterate.move_to(theta, sums)
        if np.abs(iterate.model.expand(step)).max() <= tol:
            return _statistics_at_theta(iterate)
    return None


def _statistics_at_theta(iterate: Iterate) -> Statistics:
    """The model measures theta' S_j theta at its own maximum; the paper, at the projected point."""
    model, values = iterate.model, iterate.smoothing.values
    model.solve(values, constrained=False)
    statistics = []
    for j, (edf, squared, unconstrained, sensitivity) in enumerate(model.penalty_statistics()):
        roughness = model.roughness(iterate.theta, [v * (j == k) for k, v in enumerate(values)])
        ratio = roughness / unconstrained if unconstrained > 0 else 0.0
        statistics.append((edf, squared, roughness, sensitivity * ratio))
    return statistics


def fellner_schall(iterate: Iterate, tol: float, inner: Inner) -> bool:
    """The outer process: update each smoothing parameter after each inner one.

    lambda_j^2 <- lambda_j^2 {tr(S^- S_j) - tr(I^-1 S_j)} / (theta' S_j theta).
    `Smoothing.update` steps towards the fixed point of this, and says whether it moved.
    Returns whether both processes converged.
    """
    iterate.smoothing.forget()
    while (statistics := inner(iterate, tol / 10)) is not None:
        if iterate.separated or not iterate.smoothing.update(statistics, tol):
            return True
        iterate.steps_left -= 1
    return False
