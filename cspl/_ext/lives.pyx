"""Sero-surveys whose chance of a positive is no function of one linear predictor.

`Lives` integrates along each life, and `binomial_sums` turns gradients into a pass's sums.
"""

from libc.math cimport ceil, erfc, exp, log, log1p, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from cspl._ext.elementary cimport clamp, fast_exp, fast_expm1, log_of_sum

import numpy as np

cdef enum:
    MOST_CELLS = 512

cdef double FAR = 200  # in a log
cdef double MOST_HAZARD = 300  # cumulative: the square of its survival is still a normal double


cdef struct Basis:
    Py_ssize_t first  # of four coefficients
    double values[4]


cdef struct Node:
    double share  # of the age
    double rise  # exp(eta), as a share of its value at the inspection
    double weight  # exp(f)
    Basis eta
    Basis period
    double by_rise  # derivatives of the result
    double by_weight
    # Of the cell that ends here, in one sweep.
    double slope  # of the cumulative hazard, in the exposure
    double decay
    double by_gain
    double by_loss


cdef struct Result:
    double value
    double by_level
    double by_loss  # the rate of reversion times the age


cdef inline double cumulative_hazard(double odds, double alpha, double* slope) noexcept nogil:
    """At the predictor log(odds), with its derivative in the odds. A negative alpha is probit."""
    cdef double x, tail
    if alpha >= 0:
        slope[0] = 1 / (1 + alpha * odds)
        return log1p(alpha * odds) / alpha if alpha else odds
    x = clamp(log(odds), -35, 35)
    tail = 0.5 * erfc(abs(x) * 0.7071067811865476)
    slope[0] = exp(-x * (0.5 * x + 1)) * 0.3989422804014327 / (tail if x > 0 else 1 - tail)
    return -log(tail) if x > 0 else -log1p(-tail)


cdef inline void pull(Node* start, Node* end, double by_exposure) noexcept nogil:
    """Pass a derivative in one cell's exposure on to its ends."""
    cdef double by_rise = by_exposure * (start.weight + end.weight) / 2
    cdef double by_weight = by_exposure * (end.rise - start.rise) / 2
    start.by_rise, end.by_rise = start.by_rise - by_rise, end.by_rise + by_rise
    start.by_weight, end.by_weight = start.by_weight + by_weight, end.by_weight + by_weight


cdef inline double exposure_of(const Node* start, const Node* end) noexcept nogil:
    return (start.weight + end.weight) / 2 * max(end.rise - start.rise, 0.0)


cdef void expose(Node* nodes, int cells, int stride, double part, Result* out) noexcept nogil:
    """Add a part of log(integral of exp f d exp eta), by the trapezium rule."""
    cdef int k
    cdef double total = 0
    for k in range(cells // stride):
        total += exposure_of(nodes + k * stride, nodes + (k + 1) * stride)
    out.value += part * log(total)
    for k in range(cells // stride):
        pull(nodes + k * stride, nodes + (k + 1) * stride, part / total)


cdef void revert(
    Node* nodes, int cells, int stride, double part, double level, double losses, double alpha,
    Result* out,
) noexcept nogil:
    """Add a part of log(-log(1 - P)), where P' = h (1 - P) - rate P with h constant in a cell."""
    cdef int k
    cdef Node* end
    cdef double scale = fast_exp(clamp(level, -FAR, FAR)), exposure = 0, reached = 0
    cdef double positive = 0, negative = 1, gain, loss, both, mean, bend
    for k in range(1, cells // stride + 1):
        end = nodes + k * stride
        exposure += exposure_of(end - stride, end)
        gain = max(cumulative_hazard(scale * exposure, alpha, &end.slope) - reached, 0.0)
        loss = losses * (end.share - (end - stride).share)
        reached, both = reached + gain, gain + loss
        end.decay = fast_exp(-min(both, 600.0))
        if both > 1e-3:  # the mean of the decay over the cell, and its derivative
            mean = (1 - end.decay) / both
            bend = (end.decay - mean) / both
        else:
            mean = 1 - both * (1.0 / 2 - both * (1.0 / 6 - both / 24))
            bend = -1.0 / 2 + both * (1.0 / 3 - both / 8)
        # P and 1 - P are both carried, so that neither is a difference of close numbers.
        end.by_gain = negative * end.decay - loss * bend
        end.by_loss = gain * bend - positive * end.decay
        positive, negative = positive * end.decay + gain * mean, negative * end.decay + loss * mean
    negative = max(negative, 1e-130)
    cdef double hazard = max(-log1p(-positive) if positive < 0.5 else -log(negative), 1e-130)
    cdef double by_positive = part / (negative * hazard), by_gain, later = 0, by_exposure = 0
    out.value += part * log(hazard)
    for k in range(cells // stride, 0, -1):
        end = nodes + k * stride
        by_gain = by_positive * end.by_gain
        by_exposure += (by_gain - later) * end.slope * scale
        pull(end - stride, end, by_exposure)
        out.by_level += by_exposure * exposure_of(end - stride, end)
        out.by_loss += by_positive * end.by_loss * (end.share - (end - stride).share)
        later, by_positive = by_gain, by_positive * end.decay


cdef inline void add_basis(double* row, const Basis* basis, double factor) noexcept nogil:
    cdef int k
    for k in range(4):
        row[basis.first + k] += factor * basis.values[k]


cdef class Lives:
    """Each stratum's eta in log age and then, if `has_period`, f in calendar time.

    Curve k has the spans from `edges[k]` to `edges[k + 1]`. A span has a start, a width, the first
    of its four coefficients among `size`, and its B-splines' polynomials.
    """

    cdef Py_ssize_t size, n_strata
    cdef bint has_period
    cdef const Py_ssize_t[::1] edges, firsts
    cdef const double[::1] starts, widths
    cdef const double[:, :, ::1] cubics

    def __cinit__(
        self, Py_ssize_t size, bint has_period, const Py_ssize_t[::1] edges not None,
        const Py_ssize_t[::1] firsts not None, const double[::1] starts not None,
        const double[::1] widths not None, const double[:, :, ::1] cubics not None,
    ):
        cdef Py_ssize_t k, spans = firsts.shape[0]
        self.size, self.has_period, self.n_strata = size, has_period, len(edges) - 1 - has_period
        self.edges, self.firsts, self.starts, self.widths = edges, firsts, starts, widths
        self.cubics = cubics
        cdef bint fits = self.n_strata >= 1 and edges[0] == 0 and edges[len(edges) - 1] == spans
        fits &= starts.shape[0] == widths.shape[0] == cubics.shape[0] == spans
        fits &= cubics.shape[1] == cubics.shape[2] == 4
        for k in range(len(edges) - 1):
            fits &= edges[k] < edges[k + 1]
        for k in range(spans):
            fits &= 0 <= firsts[k] < size
        if not fits:
            raise ValueError("the spans do not match the curves")

    cdef inline double curve(
        self, Py_ssize_t k, Py_ssize_t* span, double x, const double* coefficients, Basis* basis
    ) noexcept nogil:
        """A curve's value, straight beyond its ends. The search goes on from the last span."""
        while span[0] + 1 < self.edges[k + 1] and x >= self.starts[span[0] + 1]:
            span[0] += 1
        cdef const double* c = &self.cubics[span[0], 0, 0]
        cdef double u = (x - self.starts[span[0]]) / self.widths[span[0]], total = 0
        cdef double t = clamp(u, 0, 1)
        cdef int lane
        basis.first = self.firsts[span[0]]
        for lane in range(4):
            basis.values[lane] = c[lane] + t * (c[4 + lane] + t * (c[8 + lane] + t * c[12 + lane]))
        if u != t:
            for lane in range(4):
                basis.values[lane] += (u - t) * (
                    c[4 + lane] + t * (2 * c[8 + lane] + 3 * t * c[12 + lane]))
        for lane in range(4):
            total += basis.values[lane] * coefficients[basis.first + lane]
        return total

    cdef void lay(
        self, Node* nodes, int cells, Py_ssize_t stratum, double log_age, double date,
        const double* coefficients,
    ) noexcept nogil:
        """Nodes crowd at birth, where the hazard may be infinite, and at the inspection."""
        cdef Py_ssize_t span = self.edges[stratum], era = self.edges[self.n_strata]
        cdef double t, age = exp(log_age)
        cdef int k
        for k in range(cells + 1):
            t = <double>k / cells
            nodes[k].share, nodes[k].weight = t * t * (3 - 2 * t), 0
            nodes[k].rise = log_age + log_of_sum(0, max(nodes[k].share, 1e-9))
        for k in range(cells + 1):
            nodes[k].rise = self.curve(stratum, &span, nodes[k].rise, coefficients, &nodes[k].eta)
            if self.has_period:
                nodes[k].weight = self.curve(self.n_strata, &era, date - age * (1 - nodes[k].share),
                                             coefficients, &nodes[k].period)
        for k in range(cells + 1):
            nodes[k].rise = fast_exp(clamp(nodes[k].rise - nodes[cells].rise, -2 * FAR, 0))
            nodes[k].weight = fast_exp(clamp(nodes[k].weight, -FAR, FAR))
        nodes[0].rise = 0

    cdef void scatter(self, Node* nodes, int cells, double* row) noexcept nogil:
        """Add the derivatives in the curves' coefficients to a row."""
        cdef int k
        cdef double total = 0
        for k in range(cells + 1):
            if k < cells:
                add_basis(row, &nodes[k].eta, nodes[k].by_rise * nodes[k].rise)
                total += nodes[k].by_rise * nodes[k].rise
            if self.has_period:
                add_basis(row, &nodes[k].period, nodes[k].by_weight * nodes[k].weight)
        add_basis(row, &nodes[cells].eta, -total)

    def follow(
        self, const double[::1] coefficients not None, const double[:, ::1] lives not None,
        const Py_ssize_t[::1] order not None, const double[::1] levels not None,
        int least_cells, double cells_by_age, Py_ssize_t reversion, double alpha,
        double[:, ::1] gradients,
    ):
        """Two rows: each life's predictor, and the derivative of that in its level.

        The rows of `lives` are the stratum, the log of the age and the date. Equal lives share
        their work if they are next to each other in `order`. A level is the ordinary predictor at
        the inspection. The rows of `gradients`, with three columns to spare, go in as the levels'
        and come out as the predictors'. `reversion` is the rate's place among the coefficients, or
        -1. With it, the predictor is on the scale of proportional hazards, whatever the link.
        """
        cdef Py_ssize_t i, j, row, last = -1, n = levels.shape[0], width = self.size + 3
        cdef bint fits = coefficients.shape[0] == self.size and -1 <= reversion < self.size
        fits &= lives.shape[0] == 3 and lives.shape[1] == order.shape[0] == n and least_cells > 0
        fits &= gradients is None or gradients.shape[0] == n and gradients.shape[1] == width
        for i in range(n if fits else 0):
            fits &= 0 <= order[i] < n and 0 <= lives[0, i] < self.n_strata and lives[1, i] < 700
        if not fits:
            raise ValueError("the lives do not match the curves")
        result = np.zeros((2, n))
        cdef double[:, ::1] out = result
        cdef Node* nodes = <Node*>calloc((MOST_CELLS + 1) * sizeof(Node) + 16 * width, 1)
        if nodes == NULL:
            raise MemoryError
        cdef double* padded = <double*>(nodes + MOST_CELLS + 1)
        cdef double* shared = padded + width
        cdef double age = 0, part, rate = 0 if reversion < 0 else max(coefficients[reversion], 0.0)
        cdef int stride, cells = 1
        cdef bint is_new, has_gradients = gradients is not None
        cdef Result found = Result(0, 0, 0)
        with nogil:
            for j in range(self.size):
                padded[j] = coefficients[j]
            for i in range(n):
                row = order[i]
                is_new = last < 0 or lives[0, row] != lives[0, last] or (
                    lives[1, row] != lives[1, last] or lives[2, row] != lives[2, last])
                if is_new:
                    age, last = exp(lives[1, row]), row
                    cells = 1 if least_cells == 1 else 2 * <int>clamp(
                        ceil((least_cells + age * cells_by_age) / 2), 1, MOST_CELLS // 2)
                    self.lay(nodes, cells, <Py_ssize_t>lives[0, row], lives[1, row], lives[2, row],
                             padded)
                if is_new or reversion >= 0:
                    found = Result(0, reversion < 0, 0)
                    for j in range(cells + 1):
                        nodes[j].by_rise = nodes[j].by_weight = 0
                    # Richardson's extrapolation cancels the error of order 1 / cells^2.
                    for stride in range(1, 2 + (cells > 1)):
                        part = 1 if cells == 1 else 4.0 / 3 if stride == 1 else -1.0 / 3
                        if reversion < 0:
                            expose(nodes, cells, stride, part, &found)
                        else:
                            revert(nodes, cells, stride, part, levels[row], rate * age, alpha,
                                   &found)
                    if has_gradients:
                        memset(shared, 0, 8 * width)
                        self.scatter(nodes, cells, shared)
                        if reversion >= 0:
                            shared[reversion] = found.by_loss * age
                out[0, row] = found.value + (levels[row] if reversion < 0 else 0)
                out[1, row] = found.by_level
                for j in range(width if has_gradients else 0):
                    gradients[row, j] = found.by_level * gradients[row, j] + shared[j]
            free(nodes)
        return result


def binomial_sums(
    const double[:, ::1] rows not None, double[:, ::1] gradients not None,
    Py_ssize_t misses, Py_ssize_t false_alarms, double least_chance, double[:, ::1] sums,
    bint with_information,
):
    """The log-likelihood, and each row's score in its predictor.

    `rows` holds the cumulative hazards, their derivatives in the predictor, and the events, totals,
    sensitivities and specificities. If the test's error rates are coefficients (else -1), their
    columns of `gradients` are filled, in units of the predictor. The expected information and then
    the score are added to `sums`, of which only the lower triangle is filled.

    An outcome rarer than `least_chance` is not expected to occur. Its information on an error rate
    of 0 would be endless, and would hold the rate there, so it is capped.
    """
    cdef Py_ssize_t i, j, k, count, n = gradients.shape[0], size = gradients.shape[1] - 3
    if (
        rows.shape[0] != 6 or rows.shape[1] != n or size < 1 or max(misses, false_alarms) >= size
        or sums is not None and (sums.shape[0] != size + 1 or sums.shape[1] != size)
    ):
        raise ValueError("the rows, the gradients and the sums do not match")
    result = np.empty(n)
    cdef double[::1] scores = result, values = np.empty(size)
    cdef Py_ssize_t[::1] places = np.empty(size, np.intp)
    cdef double hazard, cdf, survival, contrast, positive, negative, slope, negatives, weight
    cdef double loglik = 0
    cdef double* target
    cdef bint has_sums = sums is not None
    with nogil:
        for i in range(n):
            hazard = clamp(rows[0, i], 1e-130, MOST_HAZARD)
            cdf, survival = -fast_expm1(-hazard), fast_exp(-hazard)
            contrast, negatives = rows[4, i] + rows[5, i] - 1, rows[3, i] - rows[2, i]
            positive = (1 - rows[5, i]) + contrast * cdf
            negative = (1 - rows[4, i]) + contrast * survival
            if not (contrast > 0 and rows[0, i] >= 0):
                loglik, scores[i] = -1e200, 0
                continue
            slope = contrast * survival * clamp(rows[1, i], 1e-130, 10 * MOST_HAZARD)
            loglik += rows[2, i] * log_of_sum(0, positive) + negatives * (
                log_of_sum(0, negative) if rows[4, i] < 1
                else log_of_sum(0, contrast) - min(rows[0, i], 1e100))
            scores[i] = slope * (rows[2, i] / positive - negatives / negative)
            if misses >= 0:
                gradients[i, misses] = -cdf / slope
            if false_alarms >= 0:
                gradients[i, false_alarms] = survival / slope
            if not has_sums:
                continue
            count, weight = 0, rows[3, i] * (slope / positive) * (slope / negative)
            for j in range(size):
                places[count], values[count] = j, gradients[i, j]
                sums[size, j] += scores[i] * gradients[i, j]
                if j == misses or j == false_alarms:
                    values[count] *= sqrt(
                        min((negative if j == misses else positive) / least_chance, 1.0))
                count += gradients[i, j] != 0
            for j in range(count):
                target, slope = &sums[places[j], 0], weight * values[j]
                for k in range(j + 1 if with_information else 0):
                    target[places[k]] += slope * values[k]
    return loglik, result
