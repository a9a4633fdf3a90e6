"""Each curve's penalty and constraint, in coordinates that suit the solver.

The functions that a penalty ignores get coordinates of their own, after the penalised ones. So
a huge smoothing parameter cannot leak rounding error into a straight line.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cspl._ext import bspline
from cspl._types import Floats, Indices

if TYPE_CHECKING:
    from cspl._terms.curves import Spline


class Coordinates(NamedTuple):
    """Raw coefficients are `transform @ theta + constant`; the penalty acts on the first thetas."""

    transform: Floats
    penalty: Floats
    constant: Any = 0.0  # one for all, or one each
    curve: str | None = None  # the name under which its smoothing and edf are reported
    totals: Floats | None = None  # a centred curve's coefficients are orthogonal to these
    # A surface has two penalties, whose diagonals are these rows and whose sum is `penalty`.
    margins: Floats | None = None
    degrees: Indices | None = None  # and each penalised coordinate is like such a polynomial

    @property
    def penalties(self) -> list[Floats]:
        """What each smoothing parameter multiplies: a matrix, or a diagonal."""
        return [self.penalty] if self.margins is None else list(self.margins)

    def at(self, smoothing: Sequence[float]) -> tuple[Coordinates, float]:
        """The same with a single penalty, and the smoothing that it then has."""
        if self.margins is None:
            return self, smoothing[0]
        weighted = np.dot([value if value < np.inf else 0.0 for value in smoothing], self.margins)
        return self._replace(penalty=np.diag(weighted)), 1.0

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


def orthonormal_modes(spline: Spline, method: str, order: int) -> tuple[Floats, Floats]:
    """Functions in which the penalty is diagonal, from the constant on, and their roughness.

    They are orthonormal when each knot span has equal weight, as it about has in the data, and
    each end counts as one more span. That steadies a surface's edges, which have data on one side.
    """
    curve = (difference_curve if method == "published" else derivative_curve)(spline, order, None)
    functions, n_free = np.roll(curve.transform, -curve.rank, axis=1), curve.size - curve.rank
    values = spline.matrix(np.r_[spline.grid(8)[1::2], spline.breaks[[0, -1] * 4]]) @ functions
    upper: Any = np.linalg.qr(values / len(values) ** 0.5, mode="r")
    modes, roughness = np.linalg.solve(upper.T, functions.T).T, np.zeros(curve.size)
    if curve.rank and method != "unpenalized":
        # This way round, the smoothest modes are accurate however uneven the knots are.
        sizes = np.linalg.solve(np.linalg.cholesky(curve.penalty), upper[n_free:, n_free:].T)
        turn, singular, _ = np.linalg.svd(sizes.T)
        modes[:, n_free:] = modes[:, n_free:] @ turn
        roughness[n_free:] = np.maximum(singular, 1e-15 * singular[0]) ** -2
    return modes, roughness
