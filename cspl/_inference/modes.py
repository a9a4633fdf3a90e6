"""A fit's quadratic model, in coordinates where every penalty is a sum of squares.

From it come the fit at any other smoothing, with no pass over the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cspl._model.estimate import Estimate
from cspl._terms.ancillary import ancillaries
from cspl._terms.penalties import Coordinates
from cspl._types import Floats

_RIDGE = 1e-12  # of the diagonal; separation leaves directions without information
_ROUNDING = 1e-15
_STIFF = 1e3  # times the information on a curve's smoothest mode: as good as straight
_RIGID = 1e9  # likewise, where its wiggles are lost in rounding


class Wiggles(NamedTuple):
    """One curve's penalised coordinates, the smoothest first.

    A surface keeps the products of its margins' modes, so that the penalty stays diagonal whatever
    its two parameters are. It has a `smoothing` for each mode, and a matrix of `information`.
    """

    name: str
    raw: slice  # the curve's B-spline coefficients
    where: slice
    n_unpenalised: int  # the coordinates that follow them
    smoothing: Any
    information: Floats  # on each, net of every other term; they are uncorrelated
    sizes: Floats  # the root mean square of each, about the nearest unpenalised function
    n_bends: int  # how many are like polynomials of the lowest penalised degrees

    def kept(self, smoothing: Any) -> Floats:
        """The share of each mode that a fit keeps. They sum to its penalised edf."""
        if self.information.ndim == 1:
            return self.information / (self.information + smoothing)
        scale = np.sqrt(smoothing)
        ratios = np.linalg.eigvalsh(self.information / scale / scale[:, None]).clip(0)[::-1]
        return ratios / (ratios + 1)

    def reference_df(self, smoothing: Any) -> float:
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


def _curve(estimate: Estimate, index: int) -> tuple[Coordinates, float]:
    """The curve's penalty and constraint, as the solver had them, and its smoothing."""
    basis, totals = estimate.basis, None
    if (smooth := index - len(basis.baseline.splines)) >= 0 and estimate.totals:
        totals = estimate.totals[smooth]
    elif smooth >= 0:  # format 1 lacks them, but they are the direction that has no variance
        where = basis.slices[index]
        values, vectors = np.linalg.eigh(estimate.inverse[where, where])
        # A straight curve has other such directions, so take the one nearest to a constant.
        weights = 1 / (np.maximum(values, 0) / max(values[-1], 1e-300) + _ROUNDING)
        totals = vectors @ (weights * vectors.sum(axis=0))
    name, splines = basis.names[index], basis.terms.splines_of[index]
    term = next(term for term in basis.terms.curved if name in term.curve_names)
    level = term.curve_names.index(name)
    smoothing = estimate.smoothing[splines.start - level :][: len(term.splines)]
    curve = term.curve_coordinates(
        level, estimate.method, estimate.penalty_order, smoothing, totals
    )
    return curve.at(estimate.smoothing[splines])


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
    for _, where, _, smoothing in found:
        penalty[where] = smoothing
        # A straight curve's information would be lost beside its penalty.
        moderate[where] = np.minimum(smoothing, _STIFF * abs(information[where, where].trace()))
    inverse, curves = invert(information + np.diag(moderate)), []
    for index, where, curve, smoothing in found:
        raw, name = estimate.basis.slices[index], estimate.basis.names[index]
        unpenalised = curve.transform[:, curve.rank :]
        values, turn = np.linalg.eigh(invert(inverse[where, where]) - np.diag(moderate[where]))
        values, turn = values[::-1], turn[:, ::-1]
        # Delayed entry can make the information negative, which only the penalty makes up for.
        net, lack = np.maximum(values, 0), np.maximum(-values, 0)
        n_bends = next(t.free_bends for t in estimate.basis.terms.curved if name in t.curve_names)
        if curve.degrees is None:
            transform[:, where], theta[where] = transform[:, where] @ turn, theta[where] @ turn
            information[:, where] = information[:, where] @ turn
            information[where] = turn.T @ information[where]
            information[where, where] += np.diag(lack)
        else:
            information[where, where] += turn * lack @ turn.T
            net = turn * net @ turn.T
            n_bends = int((curve.degrees < curve.degrees[0] + n_bends).sum())
        if np.min(smoothing) < _RIGID * values[0]:
            shapes = transform[raw, where]
            shapes = shapes - unpenalised @ np.linalg.lstsq(unpenalised, shapes, rcond=None)[0]
            sizes, count = np.sqrt(np.square(shapes).mean(axis=0)), unpenalised.shape[1]
            curves.append(Wiggles(name, raw, where, count, smoothing, net, sizes, n_bends))
    return Modes(transform, theta, information, penalty, tuple(curves))


def _unit_penalties(estimate: Estimate) -> tuple[Floats, Floats, list[tuple[Any, ...]]]:
    """Coordinates in which each curve's penalty is the identity or a diagonal, and the fit in them.

    Also each penalised curve's index, its penalised places, its `Coordinates` and its smoothing.
    """
    basis = estimate.basis
    found: list[tuple[Any, ...]] = []
    columns, thetas, first = [], [], 0
    for index, raw in enumerate(basis.slices):
        curve, smoothing = _curve(estimate, index)
        own, rank = curve.transform.copy(), curve.rank
        theta = np.linalg.lstsq(own, estimate.coefficients[raw], rcond=None)[0]
        if rank and curve.margins is not None:
            found.append((index, slice(first, first + rank), curve, curve.penalty.diagonal()))
        elif rank and smoothing > 0:
            root = np.linalg.cholesky(curve.penalty)
            own[:, :rank] = np.linalg.solve(root, own[:, :rank].T).T
            theta[:rank] = theta[:rank] @ root
            found.append((index, slice(first, first + rank), curve, smoothing))
        columns.append(np.zeros((basis.size, curve.size)))
        columns[-1][raw], first = own, first + curve.size
        thetas.append(theta)
    linear = np.sort([*basis.linear_index, *(t.start for t in ancillaries(basis.terms))])
    linear = linear.astype(np.intp)
    transform = np.hstack((*columns, np.eye(basis.size)[:, linear]))
    return transform, np.concatenate((*thetas, estimate.coefficients[linear])), found
