"""A fit's quadratic model, in coordinates where every penalty is a sum of squares.

From it come the fit at any other smoothing, with no pass over the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cspl._model.estimate import Estimate
from cspl._terms.ancillary import ancillaries
from cspl._terms.penalties import CURVE_OF_METHOD, Coordinates
from cspl._types import Floats

_RIDGE = 1e-12  # of the diagonal; separation leaves directions without information
_ROUNDING = 1e-15
_STIFF = 1e3  # times the information on a curve's smoothest mode: as good as straight
_RIGID = 1e9  # likewise, where its wiggles are lost in rounding


class Wiggles(NamedTuple):
    """One curve's penalised coordinates, the smoothest first."""

    name: str
    raw: slice  # the curve's B-spline coefficients
    where: slice
    n_unpenalised: int  # the coordinates that follow them
    smoothing: float
    information: Floats  # on each, net of every other term; they are uncorrelated
    sizes: Floats  # the root mean square of each, about the nearest unpenalised function

    def kept(self, smoothing: float) -> Floats:
        """The share of each mode that a fit keeps. They sum to its penalised edf."""
        return self.information / (self.information + smoothing)

    def reference_df(self, smoothing: float) -> float:
        """What twice the log-likelihood gains from the modes on average, if they are noise."""
        kept = self.kept(smoothing)
        return float(kept @ (2 - kept))


@dataclass(frozen=True, eq=False, slots=True)
class Modes:
    """Raw coefficients are `transform @ theta`, and the penalty is sum(penalty * theta^2) / 2."""

    transform: Floats
    theta: Floats
    information: Floats
    penalty: Floats
    curves: tuple[Wiggles, ...]

    def refit(self, penalty: Floats) -> tuple[Floats, Floats]:
        """The step in theta to the optimum under another penalty, and the inverse information.

        At the fit, the likelihood's score is what the penalty pulls with.
        """
        inverse = invert(self.information + np.diag(penalty))
        return inverse @ ((self.penalty - penalty) * self.theta), inverse


def invert(matrix: Floats) -> Floats:
    """The inverse of a positive matrix whose diagonal spans many orders."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-100))
    scales = np.outer(scale, scale)
    return np.linalg.inv(matrix / scales + _RIDGE * np.eye(scale.size)) / scales


def _curve(estimate: Estimate, index: int) -> Coordinates:
    """The curve's penalty and constraint, as the solver had them."""
    basis, totals = estimate.basis, None
    if (smooth := index - len(basis.baseline.splines)) >= 0 and estimate.totals:
        totals = estimate.totals[smooth]
    elif smooth >= 0:  # format 1 lacks them, but they are the direction that has no variance
        where = basis.slices[index]
        values, vectors = np.linalg.eigh(estimate.inverse[where, where])
        # A straight curve has other such directions, so take the one nearest to a constant.
        weights = 1 / (np.maximum(values, 0) / max(values[-1], 1e-300) + _ROUNDING)
        totals = vectors @ (weights * vectors.sum(axis=0))
    curve = CURVE_OF_METHOD[estimate.method](basis.splines[index], estimate.penalty_order, totals)
    return curve.straightened() if estimate.smoothing[index] == math.inf else curve


@lru_cache(maxsize=2)
def modes_of(estimate: Estimate) -> Modes | None:
    """The Demmler-Reinsch form of each curve. None if none is penalised, or the fit broke down."""
    numbers = estimate.coefficients, estimate.information, estimate.inverse
    if not all(np.isfinite(array).all() for array in numbers):
        return None
    transform, theta, found = _unit_penalties(estimate)
    if not found:
        return None
    information = transform.T @ estimate.information @ transform
    penalty, moderate = np.zeros((2, theta.size))
    for index, where, _ in found:
        penalty[where] = smoothing = estimate.smoothing[index]
        # A straight curve's information would be lost beside its penalty.
        moderate[where] = min(smoothing, _STIFF * abs(information[where, where].trace()))
    inverse, curves = invert(information + np.diag(moderate)), []
    for index, where, unpenalised in found:
        raw, smoothing = estimate.basis.slices[index], estimate.smoothing[index]
        values, turn = np.linalg.eigh(invert(inverse[where, where]) - np.diag(moderate[where]))
        values, turn = values[::-1], turn[:, ::-1]
        transform[:, where], theta[where] = transform[:, where] @ turn, theta[where] @ turn
        information[:, where] = information[:, where] @ turn
        information[where] = turn.T @ information[where]
        # Delayed entry can make the information negative, which only the penalty makes up for.
        information[where, where] += np.diag(np.maximum(-values, 0))
        if smoothing < _RIGID * values[0]:
            shapes = transform[raw, where]
            shapes = shapes - unpenalised @ np.linalg.lstsq(unpenalised, shapes, rcond=None)[0]
            sizes, name = np.sqrt(np.square(shapes).mean(axis=0)), estimate.basis.names[index]
            count, values = unpenalised.shape[1], np.maximum(values, 0)
            curves.append(Wiggles(name, raw, where, count, smoothing, values, sizes))
    return Modes(transform, theta, information, penalty, tuple(curves))


def _unit_penalties(estimate: Estimate) -> tuple[Floats, Floats, list[tuple[int, slice, Floats]]]:
    """Coordinates in which each curve's penalty is the identity, and the fit in them.

    Also each penalised curve's index, its penalised coordinates and its unpenalised functions.
    """
    basis = estimate.basis
    columns, thetas, found, first = [], [], [], 0
    for index, raw in enumerate(basis.slices):
        curve = _curve(estimate, index)
        own, rank = curve.transform.copy(), curve.rank
        theta = np.linalg.lstsq(own, estimate.coefficients[raw], rcond=None)[0]
        if rank and estimate.smoothing[index] > 0:
            root = np.linalg.cholesky(curve.penalty)
            own[:, :rank] = np.linalg.solve(root, own[:, :rank].T).T
            theta[:rank] = theta[:rank] @ root
            found.append((index, slice(first, first + rank), own[:, rank:]))
        columns.append(np.zeros((basis.size, curve.size)))
        columns[-1][raw], first = own, first + curve.size
        thetas.append(theta)
    linear = np.sort([*basis.linear_index, *(t.start for t in ancillaries(basis.terms))])
    linear = linear.astype(np.intp)
    transform = np.hstack((*columns, np.eye(basis.size)[:, linear]))
    return transform, np.concatenate((*thetas, estimate.coefficients[linear])), found
