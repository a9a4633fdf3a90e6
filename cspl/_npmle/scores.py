"""Scores and variances of the generalised log-rank test.

Each group multiplies the odds (Sun 1996) or the size (Finkelstein 1986) of the pooled hazard's
jumps h by its own factor. With u the derivative of h in that factor's log, a row's score is

    u(L, R] / (exp(h(L, R]) - 1) - u(E, L].

Sun (1996), A non-parametric test for interval-censored failure time data with application to
AIDS studies; Finkelstein (1986), A proportional hazards model for interval-censored failure
time data.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from cspl._errors import DataError
from cspl._npmle import graph
from cspl._npmle.turnbull import Turnbull
from cspl._types import Floats, Indices

_DENSE_UP_TO = 500  # jumps; beyond, the small-sample correction is left out


class Scores:
    """Each row's score under the pooled estimate, with the variances of the groups' totals."""

    def __init__(
        self,
        pooled: Turnbull,
        left: Floats,
        right: Floats,
        weights: Floats,
        entry: Floats | None,
        kind: str,
    ) -> None:
        opens = np.where(left < right, left, np.nextafter(left, -np.inf))
        entry = np.full(left.size, -np.inf) if entry is None else np.minimum(entry, opens)
        entered, first, end = np.searchsorted(pooled.right, [entry, opens, right], "right")
        finite = np.isfinite(pooled.hazard)
        node = np.r_[0, np.cumsum(finite)]
        is_event = node[end] - node[first] == end - first  # the others were sure to end there
        hazard = pooled.hazard[finite]
        self._weights = weights
        self._cumulative = np.r_[0, np.cumsum(hazard)]
        self._survived = _differences(node[entered], node[first], hazard.size)
        self._edges = node[first], node[np.where(is_event, end, first)]
        self._ended = _differences(*self._edges, hazard.size)
        with np.errstate(divide="ignore", over="ignore"):
            self._odds = np.where(is_event, 1 / np.expm1(self._ended @ self._cumulative), 0)
        self._bend = self._odds * (1 + self._odds)
        self._gradient = sparse.diags(self._odds) @ self._ended - self._survived
        self._direction = np.r_[0, np.cumsum(-np.expm1(-hazard) if kind == "sun" else hazard)]
        self._fading = np.exp(-hazard) if kind == "sun" else 1  # the derivative of u in h
        self.values = self._gradient @ self._direction

    def totals(self, groups: Indices, count: int) -> Floats:
        """Each group's observed less expected events."""
        return np.bincount(groups, self._weights * self.values, count).astype(float)

    def permutation(self, groups: Indices, count: int) -> Floats:
        """The totals' covariance over all assignments of the subjects to the groups."""
        sizes = np.bincount(groups, self._weights, count)
        n = sizes.sum()
        spread = self._weights @ self.values**2 / (n - 1) if n > 1 else 0
        return spread * (np.diag(sizes) - np.outer(sizes, sizes) / n)

    def information(self, groups: Indices, count: int) -> Floats:
        """The observed information on the groups' factors that is left after estimating h."""
        members = sparse.csr_matrix(
            (self._weights, (groups, np.arange(groups.size))), (count, groups.size)
        )
        pull = sparse.diags(self._bend * (self._ended @ self._direction)) @ self._ended
        by_jump = np.cumsum((members @ self._gradient).toarray()[:, :0:-1], axis=1)[:, ::-1]
        cross = (members @ pull).toarray() + np.diff(by_jump * self._fading, prepend=0, append=0)

        nodes = self._cumulative.size
        laplacian, free = graph.laplacian(*self._edges, self._weights * self._bend, nodes)
        cross = cross[:, free]
        if free.size == 0:
            return np.zeros((count, count))
        if free.size > _DENSE_UP_TO:
            solved, converged = zip(*(graph.solve(laplacian, x, 1e-8) for x in cross), strict=True)
            if not all(converged):
                raise DataError("The information is near singular. Use variance='permutation'.")
            shared = cross @ np.transpose(solved)
        else:
            inverse = linalg.pinvh(laplacian.toarray())
            shared = cross @ inverse @ cross.T / (1 - self._overfit(inverse, free))
        # One factor for all groups is a change of h, so each row of the answer sums to zero.
        shared = (shared + shared.T) / 2
        np.fill_diagonal(shared, 0)
        return np.diag(shared.sum(axis=1)) - shared

    def _overfit(self, inverse: Floats, free: Indices) -> float:
        """The share of the information that h would absorb by chance from random groups.

        For exact times this averages 1 / (number at risk), as in the hypergeometric variance.
        """
        pull = sparse.diags(self._bend * (self._ended @ self._cumulative)) @ self._ended
        rows = (pull - self._gradient).tocsc()
        noise = (rows[:, free].T @ sparse.diags(self._weights) @ rows[:, free]).toarray()
        return min(np.sum(inverse * noise) / (self._weights @ (rows @ self._cumulative)), 0.5)


def _differences(start: Indices, end: Indices, size: int) -> Any:
    """The matrix that takes a cumulative sum of `size` jumps to each row's total."""
    n = start.size
    entries = np.tile([-1.0, 1.0], n), np.c_[start, end].ravel(), 2 * np.arange(n + 1)
    matrix = sparse.csr_matrix(entries, (n, size + 1))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
