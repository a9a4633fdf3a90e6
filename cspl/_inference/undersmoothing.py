"""The centre and covariance of bands that allow for the choice of smoothing.

A gentle bend is often smoothed away. The fit is then biased, and its own covariance treats the
bend as known to be zero. So bands come from a rougher fit, whose bias is small whatever smoothing
the data chose (compare Calonico, Cattaneo and Farrell, 2018, JASA 113).
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from cspl._inference.modes import Modes, Wiggles, modes_of
from cspl._model.estimate import Estimate
from cspl._types import Floats

_LOOSER = 3.0  # divides the penalty on the other modes
_LARGEST_BEND = 2.0  # a free bend's prior root mean square, for data that say nothing of it
_BIAS_SHARE = 0.5  # of the penalty that remains, which as a prior would overstate the bias


@lru_cache(maxsize=2)
def undersmoothed(estimate: Estimate) -> tuple[Floats, Floats]:
    """The rougher fit's distance from the estimate, and its covariance, in the raw basis.

    With its penalty R in place of S and W = (H + R)^-1, the distance is W (S - R) b and the
    covariance W (H + B) W, where B is the part of R that stands for the bias that is left. The
    fit's own allowances for clusters, alpha and late entry are kept.
    """
    modes = modes_of(estimate)
    if modes is None:
        return np.zeros(estimate.coefficients.size), estimate.covariance
    penalty, shares = modes.penalty.copy(), np.ones(modes.theta.size)
    for curve in modes.curves:
        penalty[curve.where] /= _LOOSER
        bends = penalty[curve.where][: curve.n_bends]
        np.minimum(bends, (curve.sizes[: curve.n_bends] / _LARGEST_BEND) ** 2, out=bends)
        # Eta's roughest modes would swamp its slope, so they count only as far as they are fitted.
        is_eta = curve.name in estimate.basis.terms.baseline.curve_names
        shares[curve.where] = curve.kept(curve.smoothing / _LOOSER) if is_eta else _BIAS_SHARE
        shares[curve.where][: curve.n_bends] = 1
    step, inverse = modes.refit(penalty)
    added = inverse - modes.refit(modes.penalty)[1]
    if estimate.variance.kind != "model":
        stretch = _design_stretch(estimate, modes, inverse)
        added = stretch @ added @ stretch.T
    added -= (inverse * ((1 - shares) * penalty)) @ inverse
    added = modes.transform @ added @ modes.transform.T
    return modes.transform @ step, estimate.covariance + (added + added.T) / 2


def _design_stretch(estimate: Estimate, modes: Modes, inverse: Floats) -> Floats:
    """The map that scales each curve's wiggles by its design effect, and moves the rest along."""
    factors = np.zeros(modes.theta.size)
    for curve in modes.curves:
        factors[curve.where] = np.sqrt(_design_effect(estimate, curve))
    own = np.flatnonzero(factors)
    scale = np.sqrt(inverse.diagonal()[own])
    slopes = np.linalg.solve(
        inverse[np.ix_(own, own)] / scale / scale[:, None], (inverse[:, own] / scale).T
    )
    stretch = np.eye(factors.size)
    stretch[:, own] += slopes.T / scale * (factors[own] - 1)
    return stretch


def _design_effect(estimate: Estimate, curve: Wiggles) -> float:
    """How much dependence between rows inflates the variance of a curve's shape; at least 1."""
    block = curve.raw, curve.raw
    information = estimate.information[block]
    level = information.sum(axis=0)
    weights = information - np.outer(level, level) / level.sum()
    robust, plain = ((weights * m[block]).sum() for m in (estimate.covariance, estimate.inverse))
    return max(float(robust / plain), 1.0) if plain > 0 else 1.0
