"""Counting passes that find exact quantiles without sorting a whole column.

Bins grow geometrically on both sides of a centre, so skew and outliers leave them fine where
the data are. A group's row of `axes` holds that centre and the scale of distances from it.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, uint8_t, uint64_t

from cspl._ext.vectors cimport bits_of

import numpy as np

cdef enum:
    _OCTAVES = 30
    TILE = 256

OCTAVES = _OCTAVES
# A variable, since the compiler would turn a constant bound into a branch.
cdef double FURTHEST = (1 << _OCTAVES) - 1


cdef void find_bins(
    Py_ssize_t* bins, const double[:] x, const int32_t[::1] groups, const double[:, ::1] axes,
    int bits, Py_ssize_t start, Py_ssize_t count,
) noexcept nogil:
    """A tile of rows' bins, numbered through the groups. The second loop vectorises."""
    cdef double distances[TILE]
    cdef double size, centre = axes[0, 0], scale = axes[0, 1]
    cdef Py_ssize_t i, group, middle = <Py_ssize_t>_OCTAVES << bits
    cdef uint64_t step, below
    if groups is None:
        for i in range(count):
            distances[i], bins[i] = (x[start + i] - centre) * scale, middle
    else:
        for i in range(count):
            group = min(max(groups[start + i], 0), axes.shape[0] - 1)
            distances[i] = (x[start + i] - axes[group, 0]) * axes[group, 1]
            bins[i] = (2 * group + 1) * middle
    for i in range(count):
        size = fabs(distances[i]) + 1
        step = bits_of(size if size < FURTHEST else FURTHEST) - bits_of(1.0)
        below = 0 - (bits_of(distances[i] + 0.0) >> 63)  # adding 0 turns -0 into 0
        bins[i] += <Py_ssize_t>((step >> (52 - bits)) ^ below)


cdef check_lengths(const double[:] x, const int32_t[::1] groups, const double[::1] weights):
    if (groups is not None and groups.shape[0] != x.shape[0]) or (
        weights is not None and weights.shape[0] != x.shape[0]
    ):
        raise ValueError("the values, groups and weights differ in length")


cdef check_axes(const double[:, ::1] axes, int bits):
    if axes.shape[0] < 1 or axes.shape[1] != 2 or not 0 <= bits <= 16:
        raise ValueError("each group needs a centre and a scale, and bits must be 0 to 16")


def extent(
    const double[:] x not None, const int32_t[::1] groups, const double[::1] weights,
    Py_ssize_t n_groups,
):
    """For each group: the least value, the greatest, the total weight and one of its values."""
    check_lengths(x, groups, weights)
    if n_groups < 1:
        raise ValueError("there must be a group")
    result = np.zeros((n_groups, 4))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, group, n = x.shape[0]
    cdef double low = INFINITY, high = -INFINITY, low2 = INFINITY, high2 = -INFINITY
    with nogil:
        if groups is None and weights is None and n > 0:
            for i in range((n + 1) // 2):  # from both ends, for two independent chains
                low, high = min(x[i], low), max(x[i], high)
                low2, high2 = min(x[n - 1 - i], low2), max(x[n - 1 - i], high2)
            out[0, 0], out[0, 1], out[0, 2], out[0, 3] = min(low, low2), max(high, high2), n, x[0]
        else:
            for group in range(n_groups):
                out[group, 0], out[group, 1] = INFINITY, -INFINITY
            for i in range(n):
                group = 0 if groups is None else min(max(groups[i], 0), n_groups - 1)
                out[group, 0], out[group, 1] = min(x[i], out[group, 0]), max(x[i], out[group, 1])
                out[group, 2] += 1 if weights is None else weights[i]
                out[group, 3] = x[i]
    return result


def bins_of(
    const double[:] x not None, const int32_t[::1] groups, const double[:, ::1] axes not None,
    int bits,
):
    """Each value's bin. A group has 2 OCTAVES 2^bits of them, 2^bits to a doubling of distance."""
    check_lengths(x, groups, None)
    check_axes(axes, bits)
    result = np.empty(x.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] bins = result
    cdef Py_ssize_t count, start = 0
    with nogil:
        while start < x.shape[0]:
            count = min(<Py_ssize_t>TILE, x.shape[0] - start)
            find_bins(&bins[start], x, groups, axes, bits, start, count)
            start += count
    return result


def add_to_bins(
    double[::1] histogram not None, const Py_ssize_t[::1] bins not None, const double[::1] weights,
):
    """Add each value's weight to its bin."""
    if weights is not None and weights.shape[0] != bins.shape[0]:
        raise ValueError("the bins and weights differ in length")
    cdef Py_ssize_t i = 0
    cdef bint weighted = weights is not None
    with nogil:
        while i < bins.shape[0] and 0 <= bins[i] < histogram.shape[0]:
            histogram[bins[i]] += weights[i] if weighted else 1
            i += 1
    if i < bins.shape[0]:
        raise ValueError("a bin lies outside the histogram")


def select(
    const double[:] x not None, const int32_t[::1] groups, const double[:, ::1] axes not None,
    int bits, const uint8_t[:, ::1] wanted not None,
):
    """The rows whose values fall in a wanted bin."""
    check_lengths(x, groups, None)
    check_axes(axes, bits)
    if wanted.shape[0] != axes.shape[0] or wanted.shape[1] != (2 * _OCTAVES) << bits:
        raise ValueError("the wanted bins do not match the histogram")
    result = np.empty(x.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] rows = result
    cdef const uint8_t[::1] marks = np.asarray(wanted).ravel()
    cdef Py_ssize_t bins[TILE]
    cdef Py_ssize_t i, count, start = 0, found = 0
    with nogil:
        while start < x.shape[0]:
            count = min(<Py_ssize_t>TILE, x.shape[0] - start)
            find_bins(bins, x, groups, axes, bits, start, count)
            for i in range(count):
                rows[found] = start + i
                found += marks[bins[i]] != 0
            start += count
    return result[:found]


def runs(const double[::1] ordered not None, const double[::1] weights):
    """The distinct values of a sorted column, and the weight of each."""
    check_lengths(ordered, None, weights)
    result = np.empty((2, ordered.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, last = -1
    cdef double total = 0
    cdef bint weighted = weights is not None
    with nogil:
        for i in range(ordered.shape[0]):
            if i == 0 or ordered[i] != ordered[i - 1]:
                last, total = last + 1, 0
                out[0, last] = ordered[i]
            total += weights[i] if weighted else 1
            out[1, last] = total
    return result[0, :last + 1], result[1, :last + 1]


cdef check_outcomes(Py_ssize_t n, const double[:] subjects, const double[:] events):
    if events.shape[0] != n or (subjects is not None and subjects.shape[0] != n):
        raise ValueError("the column, subjects and events differ in length")


def by_code(
    const int32_t[:] codes not None, Py_ssize_t n_codes, const double[:] subjects,
    const double[:] events not None,
):
    """For each code, the sums of its rows' subjects and events. None is one subject a row."""
    check_outcomes(codes.shape[0], subjects, events)
    if n_codes < 1:
        raise ValueError("there must be a code")
    result = np.zeros((n_codes, 2))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, code
    cdef bint weighted = subjects is not None
    with nogil:
        for i in range(codes.shape[0]):
            code = min(max(codes[i], 0), n_codes - 1)
            out[code, 0] += subjects[i] if weighted else 1
            out[code, 1] += events[i]
    return result


def by_indicator(tuple columns, const double[:] subjects, const double[:] events not None):
    """The same sums over the rows where each column is 1; NaN for one that is not all 0 or 1."""
    result = np.full((len(columns), 2), np.nan)
    cdef double[:, ::1] out = result
    cdef const double[:] x
    cdef Py_ssize_t i, k
    cdef double n, d
    cdef bint weighted = subjects is not None
    for k in range(len(columns)):
        x = columns[k]
        if x is None:
            raise TypeError("a column is None")
        check_outcomes(x.shape[0], subjects, events)
        with nogil:
            n = d = 0
            for i in range(x.shape[0]):
                if x[i] * (1 - x[i]) != 0:  # one test, which a column of measurements soon fails
                    break
                n += x[i] * subjects[i] if weighted else x[i]
                d += x[i] * events[i]
            else:
                out[k, 0], out[k, 1] = n, d
    return result
