"""The linear constraints under which eta plus the effects that change with time cannot fall.

The sum's slope is linear in each covariate, so it is least at a corner of their ranges. There it
is a quadratic spline on all the curves' knots, which is at least 0 if its B-spline coefficients
are. Those are its two end values, and 2 s(middle) - {s(left) + s(right)} / 2 for each span.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cspl._errors import DataError
from cspl._terms.curves import CurveTerm, Spline
from cspl._terms.varying import Varying
from cspl._types import Floats, Indices

_MOST_CONSTRAINTS = 6000
_BINDING = 1e-9
_SAME_KNOT = 1e-9  # of the range


def rising_together(baseline: CurveTerm, timed: Sequence[Varying]) -> tuple[Indices, Floats]:
    """Rows as in `Term.constraints`."""
    corners = [term.corners() for term in timed]
    others = np.concatenate([breaks for term in timed for breaks in term.breaks])
    etas = [
        (eta, at) for eta, at in zip(baseline.splines, baseline.slices, strict=True) if eta.degree
    ]
    merged = [_merged(eta, others) for eta, _ in etas]
    if math.prod(map(len, corners)) * sum(own.size + 1 for own in merged) > _MOST_CONSTRAINTS:
        raise DataError(
            f"Keeping F from falling under {', '.join(term.label for term in timed)} takes more "
            f"than {_MOST_CONSTRAINTS:,} constraints. Use fewer tv() terms, strata or knots."
        )
    size, rows = max(term.where.stop for term in timed), []
    for (eta, where), breaks in zip(etas, merged, strict=True):
        slopes = [[_slopes(spline, breaks) for spline in term.splines] for term in timed]
        own = np.zeros((breaks.size + 1, size))
        own[:, where] = _slopes(eta, breaks)
        for corner in itertools.product(*corners):
            if any(x for _, x in corner):  # else eta's own constraints hold it
                rows.append(own.copy())
                for term, by_curve, (curve, x) in zip(timed, slopes, corner, strict=True):
                    rows[-1][:, term.slices[curve]] = x * by_curve[curve]
    matrix = np.vstack(rows)
    matrix /= np.abs(matrix[:, baseline.where]).max(axis=1, keepdims=True)
    matrix[np.abs(matrix) < 1e-13 * np.abs(matrix).max(axis=0)] = 0
    indices = (matrix == 0).argsort(kind="stable")[:, : np.count_nonzero(matrix, axis=1).max()]
    return indices, np.take_along_axis(matrix, indices, axis=1)


def is_held(baseline: CurveTerm, term: Varying, timed: Sequence[Varying], raw: Floats) -> bool:
    """Whether one of those constraints binds on a term."""
    indices, weights = rising_together(baseline, timed)
    is_own = ((indices >= term.start) & (indices < term.where.stop) & (weights != 0)).any(axis=1)
    return bool(((raw[indices] * weights).sum(axis=1)[is_own] < _BINDING).any())


def _merged(eta: Spline, others: Floats) -> Floats:
    low, high = eta.support
    breaks = np.union1d(eta.breaks, others[(others > low) & (others < high)])
    return breaks[np.diff(breaks, prepend=-np.inf) > _SAME_KNOT * (high - low)]


def _slopes(spline: Spline, breaks: Floats) -> Floats:
    """The coefficients of a spline's slope on finer knots, as functions of its own."""
    ends, middles = spline.matrix(breaks, 1), spline.matrix((breaks[1:] + breaks[:-1]) / 2, 1)
    return np.vstack((ends[0], 2 * middles - (ends[1:] + ends[:-1]) / 2, ends[-1]))
