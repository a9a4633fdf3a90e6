"""Mergeable summaries for center(), scale() and poly().

A Gauss rule with d + 1 points has the same moments as the sample, up to order 2d + 1. So it
stands in for a partition exactly, without the cancellation that sums of powers suffer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cspl._types import Floats

_BREAKDOWN = 1e-10


class Recurrence(NamedTuple):
    """The three-term recurrence of the polynomials that are orthonormal over a sample."""

    total: float
    centres: tuple[float, ...]  # the first is the mean
    spreads: tuple[float, ...]  # the first is the standard deviation, with divisor n

    def suffices(self, op: str, degree: int) -> bool:
        """Whether the sample had enough distinct values for center, scale or poly."""
        return op == "center" or (len(self.spreads) == degree and (op == "poly" or self.total > 1))

    def polynomials(self, x: Floats) -> list[Floats]:
        """The polynomials of degree 1 and up."""
        columns: list[Floats] = []
        before, current, last = 0.0, np.full(x.shape, 1 / math.sqrt(self.total)), 0.0
        for centre, spread in zip(self.centres, self.spreads, strict=False):
            columns.append(((x - centre) * current - last * before) / spread)
            before, current, last = current, columns[-1], spread  # type: ignore[assignment]
        return columns


class Moments(NamedTuple):
    """Weighted points that match a sample's moments, for polynomials up to `degree`."""

    points: Floats
    weights: Floats
    degree: int

    def merged(self, other: Moments) -> Moments:
        """The summary of both samples."""
        points, weights = np.r_[self.points, other.points], np.r_[self.weights, other.weights]
        return Moments(points, weights, self.degree).compressed()

    def compressed(self) -> Moments:
        """The same moments from at most `degree + 1` points."""
        total, centres, spreads = self.recurrence()
        jacobi = np.diag(np.subtract(centres, centres[0])) + np.diag(spreads, -1)
        offsets, vectors = np.linalg.eigh(jacobi)
        return Moments(offsets + centres[0], total * vectors[0] ** 2, self.degree)

    def recurrence(self) -> Recurrence:
        """Run Lanczos' process, which stops early if there are too few distinct points."""
        total = float(self.weights.sum())
        share = self.weights / total
        mean = float(np.sum(share * self.points))
        reach = float(np.abs(self.points - mean).max()) or 1.0
        x = (self.points - mean) / reach
        centres: list[float] = []
        spreads: list[float] = []
        before, current, spread = np.zeros_like(x), np.sqrt(share), 0.0
        while True:
            centre = float(np.sum(x * current**2))
            centres.append(mean + reach * centre)
            if len(spreads) == self.degree:
                break
            residual = (x - centre) * current - spread * before
            spread = math.sqrt(np.sum(residual**2))
            if spread < _BREAKDOWN:
                break
            spreads.append(reach * spread)
            before, current = current, residual / spread
        return Recurrence(total, tuple(centres), tuple(spreads))
