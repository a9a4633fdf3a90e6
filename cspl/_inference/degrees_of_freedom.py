"""The degrees of freedom that are spent when the data choose a curve's smoothing."""

from __future__ import annotations

import numpy as np

from cspl._inference.modes import Modes, Wiggles, modes_of
from cspl._model.estimate import Estimate

_STATIONARY = 0.05  # relative slack in the Fellner-Schall equation
_RAMP = 4.0  # times the penalised edf, so that nothing jumps where a curve begins to bend


def cost_of_choice(estimate: Estimate, modes: Modes, curve: Wiggles) -> float:
    """What the choice of one curve's smoothing adds to Stein's degrees of freedom.

    The fit also follows the data through the smoothing parameter. If it keeps the shares f of the
    modes, and each mode is as large as its prior expects, that adds 2 (1 - sum f^3 / sum f^2).
    A smoothing that does not solve the Fellner-Schall equation was fixed, and costs nothing.
    """
    kept = curve.kept(curve.smoothing)
    edf = estimate.edf[estimate.basis.names.index(curve.name)] - curve.n_unpenalised
    roughness = (curve.smoothing * np.square(modes.theta[curve.where])).sum()
    if abs(roughness - edf) >= _STATIONARY * edf:
        return 0.0
    return float(min(2 * (1 - (kept**3).sum() / (kept**2).sum()), _RAMP * kept.sum()))


def aic_parameters(estimate: Estimate) -> float:
    """The effective number of parameters, with the cost of each chosen smoothing."""
    modes = modes_of(estimate.unadjusted()) if estimate.allows_for_smoothing else None
    if modes is None:
        return estimate.total_edf
    return estimate.total_edf + sum(cost_of_choice(estimate, modes, c) for c in modes.curves)
