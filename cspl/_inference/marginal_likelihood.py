"""The criterion on which links are compared."""

from __future__ import annotations

import numpy as np

from cspl._fitting.design import Design
from cspl._fitting.solve import Solution
from cspl._terms.penalties import Coordinates
from cspl._types import Floats

_FREE_BENDS = 2


def marginal_loglik(design: Design, solution: Solution) -> float:
    """The penalised likelihood, with the smooths' wiggles integrated out by Laplace's method.

    The unpenalised coefficients are maximised instead. Alpha stretches the linear predictor, so
    a flat prior on them would reward a large alpha by the log of that stretch for each one.

    Eta changes shape with the link, and a straight baseline is no evidence for a link. So eta's
    wiggles are maximised too, and its smoothest bends are freed from the penalty by a Newton step.
    """
    transform = design.transform.copy()
    # By coordinate: its value, its penalty, whether that is lifted, whether it is integrated.
    value, penalty, lifted, integrated = np.zeros((4, design.size))
    for index, splines in enumerate(design.splines_of):
        curve, smoothing = design.curves[index].at(solution.smoothing[splines])
        if curve.rank and smoothing > 0:
            modes, first = _modes(curve), design.thetas[index].start
            own = slice(first, first + curve.rank)
            transform[:, own] = transform[:, own] @ modes
            value[own], penalty[own] = modes.T @ curve.penalty @ solution.theta[own], smoothing
            if index in design.strata:
                lifted[own][:_FREE_BENDS] = 1
            else:
                integrated[own] = 1
    kept = penalty * (1 - lifted)
    precision = transform.T @ solution.information @ transform + np.diag(kept)
    # Scaled, since the penalties differ by many orders. The ridge is for separated terms.
    scale = np.sqrt(np.maximum(precision.diagonal(), 1e-200))
    scaled = precision / np.outer(scale, scale) + 1e-11 * np.eye(scale.size)
    score = lifted * penalty * value / scale
    gain = score @ np.linalg.solve(scaled, score)
    wiggles = np.flatnonzero(integrated)
    occam = (
        np.linalg.slogdet(scaled[np.ix_(wiggles, wiggles)])[1]
        + np.log(scale[wiggles] ** 2 / kept[wiggles]).sum()
    )
    return solution.loglik + 0.5 * float(gain - kept @ value**2 - occam)


def _modes(curve: Coordinates) -> Floats:
    """Wiggles of unit penalty, in which the penalty is diagonal.

    The smoothest comes first: it is the largest, once its unpenalised part is removed.
    """
    from scipy.linalg import eigh

    wiggles, ignored = curve.transform[:, : curve.rank], curve.transform[:, curve.rank :]
    if ignored.size:
        wiggles = wiggles - ignored @ np.linalg.lstsq(ignored, wiggles, rcond=None)[0]
    return eigh(wiggles.T @ wiggles, curve.penalty)[1][:, ::-1]
