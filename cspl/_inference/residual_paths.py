"""Cumulative sums of residuals along several axes, and their null distribution.

Each subject adds a vector of residuals r and a score s. The sums are taken as normal, and
conditional on the score U of all the coefficients, which is not zero at a penalised fit. So the
null holds whatever the smoothing parameters and the smoothing bias did. With V, C and J the sums
of r r', r s' and s s', the mean is C J^-1 U and the covariance is V - C J^-1 C'.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cspl._model.estimate import Estimate
from cspl._terms.ancillary import ancillaries
from cspl._types import Floats

_SPLINE_RIDGE = 0.01  # settles the curves' shared constant, and B-splines with almost no data
_RISE_RIDGE = 0.1  # on the log of each of eta's rises, to which an event adds about 1


class Paths(NamedTuple):
    """The points of every axis, one axis after another."""

    x: dict[str, Floats]
    observed: Floats
    mean: Floats  # under the model
    covariance: Floats
    gross: Floats  # the variances if the model were known

    @classmethod
    def given_last(
        cls, x: dict[str, Floats], sums: Floats, mean: Floats, net: Floats, gross: Floats
    ) -> Paths:
        """Condition on one more sum: the score of a free alpha, which is otherwise zero."""
        if net[-1, -1] > 1e-9 * gross[-1]:
            share = net[-1] / net[-1, -1]
            net, mean = net - np.outer(share, net[-1]), mean + share * (sums[-1] - mean[-1])
        return cls(x, sums[:-1], mean[:-1], net[:-1, :-1], gross[:-1])


def quadratic(vectors: Floats, matrix: Floats) -> Floats:
    """Each row's quadratic form."""
    return np.einsum("ij,ij->i", vectors @ matrix, vectors)


def _free_directions(estimate: Estimate) -> Iterator[tuple[Any, Floats, Floats]]:
    """Some coefficients, the directions in which they could follow the data, and a ridge for each.

    A curve held straight counts only its lightly shrunk directions, so that misfit in the others
    is seen. Eta's rises count in proportion to their size: where eta is flat there are no events,
    and the score is far from normal.
    """
    basis = estimate.basis
    for curve, where in enumerate(basis.slices):
        size = where.stop - where.start
        if np.inf in estimate.smoothing[basis.terms.splines_of[curve]]:
            values, vectors = np.linalg.eigh(estimate.inverse[where, where])
            root = vectors * np.sqrt(np.maximum(values, 0))
            shares, directions = np.linalg.eigh(root.T @ estimate.information[where, where] @ root)
            yield (
                where,
                root @ directions[:, shares > 0.5],
                np.zeros(np.count_nonzero(shares > 0.5)),
            )
        elif where in basis.baseline.slices:
            rises = np.append(1, np.diff(estimate.coefficients[where]))
            yield where, np.tri(size) * rises, np.append(0, np.full(size - 1, _RISE_RIDGE))
        else:
            yield where, np.eye(size), np.full(size, _SPLINE_RIDGE)
    others = np.array([*basis.linear_index, *(t.start for t in ancillaries(basis.terms))], np.intp)
    yield others, np.eye(others.size), np.zeros(others.size)


def inverse_information(estimate: Estimate, products: Floats) -> Floats:
    """J^-1, over the directions in which the fit could follow the data."""
    places, spans, ridges = zip(*_free_directions(estimate), strict=True)
    identity = np.eye(len(products))
    span = np.hstack([identity[:, where] @ own for where, own in zip(places, spans, strict=True)])
    inner = span.T @ products @ span
    inner += np.diag(np.concatenate(ridges) + 1e-10 * inner.diagonal() + 1e-200)
    return span @ np.linalg.solve(inner, span.T)
