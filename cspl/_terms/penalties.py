"""Each curve's penalty and constraint, in coordinates that suit the solver.

The functions that a penalty ignores get coordinates of their own, after the penalised ones. So
a huge smoothing parameter cannot leak rounding error into a straight line.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cspl._ext import bspline
from cspl._types import Floats, Indices

if TYPE_CHECKING:
    from cspl._terms.curves import Spline


class Coordinates(NamedTuple):
    """Raw coefficients are `transform @ theta + constant`; the penalty acts on the first thetas."""

    transform: Floats
    penalty: Floats
    constant: float = 0.0
    curve: str | None = None  # the name under which its smoothing and edf are reported
    totals: Floats | None = None  # a centred curve's coefficients are orthogonal to these

    @property
    def rank(self) -> int:
        """The number of penalised coordinates."""
        return self.penalty.shape[0]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.transform.shape[1]

    def rising(self, level: float, rise: float) -> Floats:
        """The thetas of a curve that rises through a level."""
        if self.size - self.rank >= 2 and self.rank:  # a line has coordinates of its own
            theta = np.zeros(self.size)
            theta[self.rank : self.rank + 2] = level, rise
            return theta
        values = level + rise * np.linspace(-0.5, 0.5, len(self.transform))
        return np.linalg.lstsq(self.transform, values, rcond=None)[0].astype(np.float64)

    def straightened(self) -> Coordinates:
        """The limit of infinite smoothing."""
        return Coordinates(np.ascontiguousarray(self.transform[:, self.rank :]), np.empty((0, 0)))


@functools.lru_cache(maxsize=64)
def _unanchored(size: int, order: int) -> tuple[Indices, Floats]:
    """All but `order` coefficients, and their columns of the identity.

    The anchors are inside the data's bulk, where outliers do not distort them.
    """
    anchors = {(2 * k + 1) * size // (2 * order) for k in range(order)}
    kept = np.array([k for k in range(size) if k not in anchors], dtype=np.intp)
    return kept, np.eye(size)[:, kept]


def _separate(penalty: Floats, ignored: Floats) -> Coordinates:
    kept, columns = _unanchored(*ignored.shape)
    transform = np.ascontiguousarray(np.concatenate((columns, ignored), axis=1))
    return Coordinates(transform, penalty.take(kept, 0).take(kept, 1))


def derivative_curve(spline: Spline, order: int, totals: Floats | None) -> Coordinates:
    """The integrated squared derivative; with the basis's `totals`, the curve sums to zero."""
    penalty = bspline.derivative_penalty(spline.breaks, spline.table, spline.degree, order)
    ignored = bspline.monomials(spline.breaks, spline.degree, min(order, spline.degree + 1))
    curve = _separate(penalty, ignored)
    if totals is None:
        return curve
    # The penalty ignores constants, so centring the other columns spans the same constrained
    # space as a QR reparameterisation, with the same penalty.
    others = np.concatenate(
        (curve.transform[:, : curve.rank], curve.transform[:, curve.rank + 1 :]), axis=1
    )
    return Coordinates(others - totals.dot(others) / totals.sum(), curve.penalty)


def _summing_to_zero(totals: Floats) -> Floats:
    return np.ascontiguousarray(np.linalg.qr(totals[:, None], mode="complete")[0][:, 1:])


def difference_curve(spline: Spline, order: int, totals: Floats | None) -> Coordinates:
    """The paper's penalty: differences of gamma, or of a smooth's QR-reduced coefficients."""
    size = spline.size - (totals is not None)
    differences = np.diff(np.eye(size), order, axis=0)
    ignored = np.vander(np.linspace(-0.5, 0.5, size), min(order, size), increasing=True)
    curve = _separate(differences.T @ differences, ignored)
    if totals is None:
        return curve
    return Coordinates(_summing_to_zero(totals) @ curve.transform, curve.penalty)


def free_curve(spline: Spline, order: int, totals: Floats | None) -> Coordinates:
    """No penalty."""
    transform = np.eye(spline.size) if totals is None else _summing_to_zero(totals)
    return Coordinates(transform, np.empty((0, 0)))


CURVE_OF_METHOD = {
    "penalized": derivative_curve,
    "published": difference_curve,
    "unpenalized": free_curve,
}
