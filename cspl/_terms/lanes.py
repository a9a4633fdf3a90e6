"""Sparse linear functions of the raw coefficients.

Arrays broadcast as rows by times, so a row's part is found once and so is a time's. Only
element-wise arithmetic is used, which gives a row the same value alone as in any company.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cspl._types import Floats, Indices


class Lanes(NamedTuple):
    """The multipliers of consecutive coefficients. `start` has two dimensions."""

    start: Indices
    values: Sequence[Any]


def fixed_lanes(start: int, values: Sequence[Any]) -> Lanes:
    """Lanes that start at the same coefficient for every point."""
    return Lanes(np.array([[start]]), values)


def scaled_lanes(lanes: Sequence[Lanes], factor: Any) -> list[Lanes]:
    """The function times a factor, which may differ by row and by time."""
    return [Lanes(start, [value * factor for value in values]) for start, values in lanes]


def combine(lanes: Sequence[Lanes], coefficients: Floats) -> Any:
    """The function's value. A matrix of coefficients adds a leading axis of draws."""
    total = np.zeros((*coefficients.shape[:-1], 1, 1))
    for start, values in lanes:
        for lane, value in enumerate(values):
            total = total + coefficients.take(start + lane, axis=-1) * value
    return total


def covariance(matrix: Floats, first: Lanes, second: Lanes) -> Any:
    """The covariance of two functions, given that of the coefficients."""
    size = len(matrix)
    total: Any = 0.0
    if first.start.shape[1] == 1 and first.start.size > size and _is_shared(second):
        table = combine([second], matrix)[:, 0]
        for lane, value in enumerate(first.values):
            total = total + table[lane:].take(first.start[:, 0], axis=0) * value
        return total
    flat, corner = matrix.ravel(), first.start * size + second.start
    for lane, value in enumerate(first.values):
        inner: Any = 0.0
        for other, multiplier in enumerate(second.values[: lane + 1 if first is second else None]):
            if first is second and other == lane:  # by symmetry, the terms so far count twice
                inner = 2 * inner
            inner = inner + flat[lane * size + other :].take(corner) * multiplier
        total = total + inner * value
    return total


def _is_shared(lanes: Lanes) -> bool:
    """Whether all rows have the same multipliers, as they do for times on a grid."""
    return all(np.shape(own)[:1] in ((), (1,)) for own in (lanes.start, *lanes.values))


def variance(matrix: Floats, lanes: Sequence[Lanes]) -> Any:
    """The variance of a sum of functions. It is quickest with the rows' lanes first."""
    total: Any = 0.0
    for position, second in enumerate(lanes):
        total = total + covariance(matrix, second, second)
        for first in lanes[:position]:
            total = total + 2 * covariance(matrix, first, second)
    return total


def add_weighted(total: Floats, lanes: Sequence[Lanes], weights: Floats) -> None:
    """Add the multipliers, weighted by row and time, to a matrix of coefficients by times."""
    from scipy.sparse import csc_array

    n_rows, n_times = weights.shape
    for start, values in lanes:
        if all(
            np.shape(own)[1:] in ((), (1,)) for own in (start, *values)
        ):  # the same at all times
            width = len(values)
            index = np.broadcast_to(start + np.arange(width), (n_rows, width))
            columns = np.hstack([np.broadcast_to(value, (n_rows, 1)) for value in values])
            entries = (columns.ravel(), index.ravel(), np.arange(n_rows + 1) * width)
            total += csc_array(entries, shape=(len(total), n_rows)) @ weights
            continue
        for lane, value in enumerate(values):
            terms = weights * value
            terms = terms.sum(axis=0, keepdims=True) if len(start) == 1 else terms
            np.add.at(total, (start + lane, np.arange(n_times)[None]), terms)
