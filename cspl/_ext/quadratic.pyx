"""The penalised quadratic model of the log-likelihood: all the p x p work between passes."""

from libc.math cimport fabs, sqrt
from libc.stdint cimport uintptr_t
from libc.string cimport memcpy, memset

from cspl._ext.pava cimport pool
from cspl._ext.vectors cimport WIDE, wide, wide_add_product, wide_add_scaled, wide_store, wide_zero

import numpy as np

include "dense.pxi"
include "active_set.pxi"

cdef enum:
    LAPACK_FROM = 400  # coefficients outside the strata's diagonal blocks

cdef enum:  # the rows of `Quadratic.vectors`
    THETA, SCORE, FREE, WHITE, STEP, WEIGHTED, TARGET, SPARE, MIXED, RAW, SLACK, POOL, PRECISION
    VECTORS


cdef class Quadratic:
    """Steps and smoothing statistics in the solver's coordinates, theta.

    Each curve has raw B-spline coefficients `transform @ theta`, and a positive definite
    penalty on the first of its thetas. The first `n_monotone` curves are non-decreasing and
    share no rows. The linear coefficients come last, untransformed.
    """

    cdef readonly Py_ssize_t size, raw_size, n_active
    cdef readonly double decrement  # twice what an unconstrained step gains
    cdef readonly double length  # of the step, in standard errors of the unpenalised fit
    cdef Py_ssize_t n_curves, n_monotone
    cdef Py_ssize_t[::1] edges, raw_edges, ranks, pool_ends
    cdef double[:, ::1] transform, penalty, information, vectors, padded, local
    cdef double[::1] weights  # the smoothing of the last solve
    cdef bint inverted
    cdef object rows  # `vectors` as an array
    cdef Arrow arrow
    cdef ActiveSet active

    def __cinit__(self, transforms, penalties, Py_ssize_t n_monotone, Py_ssize_t n_linear):
        cdef Py_ssize_t j, i, start
        cdef const double[:, ::1] block
        self.n_curves, self.n_monotone = len(transforms), n_monotone
        if not (1 <= n_monotone <= self.n_curves == len(penalties) and n_linear >= 0):
            raise ValueError("each curve needs a penalty, and one at least must be monotone")
        edges, raw_edges, ranks = [0], [0], []
        for j in range(self.n_curves):
            (rows, columns), (rank, square) = transforms[j].shape, penalties[j].shape
            if not rank == square <= columns <= rows or columns < 1:
                raise ValueError("a penalty does not fit its curve")
            edges.append(edges[j] + columns)
            raw_edges.append(raw_edges[j] + rows)
            ranks.append(rank)
        self.size = edges[self.n_curves] + n_linear
        self.raw_size = raw_edges[self.n_curves] + n_linear
        self.edges, self.raw_edges, self.ranks = np.array([edges, raw_edges, [*ranks, 0]], np.intp)
        self.pool_ends = np.empty(self.raw_size, dtype=np.intp)
        self.arrow = Arrow(edges[:n_monotone + 1], self.size, self.raw_size)
        self.transform = new_matrix(self.raw_size, self.size)
        self.penalty = new_matrix(self.size, self.size)
        self.information = new_matrix(self.size, self.size)
        self.padded = new_matrix(self.raw_size, self.raw_size)
        self.local = new_matrix(max(ranks) + 1, self.size)
        self.vectors = new_matrix(VECTORS, self.raw_size)
        self.rows = np.asarray(self.vectors)[:, :self.size]
        self.weights = np.zeros(self.n_curves)
        for j in range(self.n_curves):
            block, start = transforms[j], self.edges[j]
            for i in range(block.shape[0]):
                memcpy(&self.transform[self.raw_edges[j] + i, start], &block[i, 0],
                       8 * block.shape[1])
            block = penalties[j]
            for i in range(block.shape[0]):
                memcpy(&self.penalty[start + i, start], &block[i, 0], 8 * block.shape[1])

    cdef inline double* vector(self, int which) noexcept nogil:
        return &self.vectors[which, 0]

    cdef void to_raw(self, const double* theta, double* raw, Py_ssize_t n_curves) noexcept nogil:
        cdef Py_ssize_t j, i, start
        for j in range(n_curves):
            start = self.edges[j]
            for i in range(self.raw_edges[j], self.raw_edges[j + 1]):
                raw[i] = dot(&self.transform[i, start], theta + start, self.edges[j + 1] - start)

    cdef double penalise(self, Py_ssize_t j, const double* theta, double* out) noexcept nogil:
        """Write curve j's part of S theta, and return theta' S theta."""
        cdef Py_ssize_t i, start = self.edges[j], rank = self.ranks[j]
        for i in range(start, start + rank):
            out[i] = dot(&self.penalty[i, start], theta + start, rank)
        return dot(out + start, theta + start, rank)

    cdef void congruence(
        self, const double[:, ::1] source, const double[:, ::1] by, const Py_ssize_t[::1] inner,
        const Py_ssize_t[::1] outer, double* out, Py_ssize_t stride,
    ) noexcept nogil:
        """out = by' source by, where `by` is block diagonal and the identity after its blocks."""
        cdef Py_ssize_t j, later, i, k, n = self.n_curves
        cdef Py_ssize_t n_linear = self.size - self.edges[n], size = outer[n] + n_linear
        cdef Mix* mix = &self.arrow.mix
        cdef double* mixed = self.vector(MIXED)
        for j in range(n):
            for i in range(outer[j], outer[j + 1]):
                mix.count = 0
                mix_add(mix, &by[0, i], by.shape[1], &source[0, 0], source.shape[1],
                        inner[j], inner[j + 1])
                mix_into(mix, mixed, inner[j], inner[n] + n_linear)
                for later in range(j, n):
                    mix.count = 0
                    mix_add(mix, mixed, 1, &by[0, 0], by.shape[1], inner[later], inner[later + 1])
                    k = max(i, outer[later])
                    mix_into(mix, self.arrow.row, k, outer[later + 1])
                    memcpy(out + i * stride + k, self.arrow.row + k, 8 * (outer[later + 1] - k))
                memcpy(out + i * stride + outer[n], mixed + inner[n], 8 * n_linear)
        for i in range(n_linear):
            memcpy(out + (outer[n] + i) * stride + outer[n], &source[inner[n] + i, inner[n]],
                   8 * n_linear)
        for i in range(size):
            for k in range(i):
                out[i * stride + k] = out[k * stride + i]

    def expand(self, const double[::1] theta not None):
        """The raw coefficients."""
        if theta.shape[0] != self.size:
            raise ValueError("theta has the wrong length")
        result = np.empty(self.raw_size)
        cdef double[::1] raw = result
        cdef Py_ssize_t i
        self.to_raw(&theta[0], &raw[0], self.n_curves)
        for i in range(self.edges[self.n_curves], self.size):
            raw[i + self.raw_size - self.size] = theta[i]
        return result

    def roughness(self, const double[::1] theta not None, smoothing):
        """The sum over the curves of smoothing * theta' S theta."""
        if theta.shape[0] != self.size:
            raise ValueError("theta has the wrong length")
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.n_curves):
            total += <double>smoothing[j] * self.penalise(j, &theta[0], self.vector(SPARE))
        return total

    def load(self, const double[::1] theta not None, const double[:, ::1] sums not None):
        """Centre the model at theta. `sums` is the raw information, then the raw score."""
        if theta.shape[0] != self.size or sums.shape[0] - 1 != self.raw_size or (
            sums.shape[1] != self.raw_size
        ):
            raise ValueError("theta or the sums have the wrong shape")
        cdef Py_ssize_t j, i, start
        cdef double* score = self.vector(SCORE)
        with nogil:
            memcpy(self.vector(THETA), &theta[0], 8 * self.size)
            for i in range(self.raw_size):
                memcpy(&self.padded[i, 0], &sums[i, 0], 8 * self.raw_size)
                self.vectors[PRECISION, i] = max(sums[i, i], 1e-100)
            self.congruence(self.padded, self.transform, self.raw_edges, self.edges,
                            &self.information[0, 0], self.information.shape[1])
            memset(score, 0, 8 * self.size)
            for j in range(self.n_curves):
                start = self.edges[j]
                for i in range(self.raw_edges[j], self.raw_edges[j + 1]):
                    add_scaled(score + start, sums[self.raw_size, i], &self.transform[i, start],
                               self.edges[j + 1] - start)
            for i in range(self.edges[self.n_curves], self.size):
                score[i] = sums[self.raw_size, i + self.raw_size - self.size]

    def solve(self, smoothing, bint constrained=True):
        """Maximise the model. Read the result from `step`, `decrement` and `curve_statistics`."""
        cdef Py_ssize_t j, i, k, start, tail
        cdef Arrow arrow = self.arrow
        cdef double weight
        cdef double* free = self.vector(FREE)
        memcpy(free, self.vector(SCORE), 8 * self.size)
        for i in range(self.size):
            tail = max(i, arrow.border)
            memset(&arrow.factor[i, i], 0, 8 * max(arrow.ends[i] - i, 0))
            memset(&arrow.factor[i, 0] + tail, 0, 8 * (self.size - tail))
        for j in range(self.n_curves):
            weight = self.weights[j] = smoothing[j]
            start = self.edges[j]
            self.penalise(j, self.vector(THETA), self.vector(SPARE))
            for i in range(start, start + self.ranks[j]):
                free[i] -= weight * self.vectors[SPARE, i]
                for k in range(i, start + self.ranks[j]):
                    arrow.factor[i, k] = weight * self.penalty[i, k]
        cdef bint done = self.size - arrow.border >= LAPACK_FROM and arrow.decompose_with_lapack(
            self.information)
        with nogil:
            if not done:
                arrow.decompose(&self.information[0, 0])
            arrow.whiten(free)
            memcpy(self.vector(WHITE), free, 8 * self.size)
            self.n_active = 0
            k = self.take_step()
        self.inverted = done
        if constrained and k >= 0:
            if self.active is None:
                self.active = ActiveSet(self.raw_edges[self.n_monotone], self.size)
            with nogil:
                self.constrain()
        self.decrement = dot(self.vector(WHITE), self.vector(WHITE), self.size)
        self.length = self.weigh(self.vector(STEP), self.vector(WEIGHTED))

    cdef double weigh(self, const double* change, double* weighted) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            weighted[i] = self.arrow.row_dot(
                i, self.arrow.begins[i], &self.information[i, 0], change)
        return sqrt(fabs(dot(weighted, change, self.size)))

    @property
    def is_definite(self):
        """Whether the last solve found the penalised information positive definite."""
        return self.arrow.is_definite

    def length_of(self, const double[::1] change not None):
        """The length of any change in theta, measured as the step's is."""
        if change.shape[0] != self.size:
            raise ValueError("the change has the wrong length")
        return self.weigh(&change[0], self.vector(SPARE))

    cdef Py_ssize_t take_step(self) noexcept nogil:
        """Map the whitened step back; return the most violated constraint, or -1."""
        cdef Py_ssize_t j, i, worst = -1
        cdef double fall, deepest = 0
        cdef double* raw = self.vector(RAW)
        self.arrow.unwhiten(self.vector(WHITE), self.vector(STEP))
        for i in range(self.size):
            self.vectors[TARGET, i] = self.vectors[THETA, i] + self.vectors[STEP, i]
        self.to_raw(self.vector(TARGET), raw, self.n_monotone)
        for j in range(self.n_monotone):
            for i in range(self.raw_edges[j], self.raw_edges[j + 1] - 1):
                fall = raw[i] - raw[i + 1] - 1e-13 * (1 + fabs(raw[i]))
                if fall > deepest and not (self.n_active and self.active.has(i)):
                    worst, deepest = i, fall
        return worst

    cdef bint activate(self, Py_ssize_t constraint) noexcept nogil:
        """Hold raw coefficients `constraint` and `constraint + 1` equal."""
        cdef Py_ssize_t i
        cdef double* normal = &self.active.normals[constraint, 0]
        for i in range(self.size):
            normal[i] = self.transform[constraint + 1, i] - self.transform[constraint, i]
        self.arrow.whiten(normal)
        return self.active.add(constraint, 0)

    cdef void constrain(self) noexcept nogil:
        """Let PAVA propose the pooled blocks, then finish the quadratic programme exactly."""
        cdef Py_ssize_t j, i, k, start, count, worst, n = self.raw_edges[self.n_monotone]
        cdef double* slack = self.vector(SLACK)
        for i in range(n - 1):
            slack[i] = self.vectors[RAW, i + 1] - self.vectors[RAW, i]
        memcpy(self.vector(POOL), self.vector(PRECISION), 8 * n)
        self.active.count = 0
        for j in range(self.n_monotone):
            start = self.raw_edges[j]
            count = pool(self.vector(RAW) + start, self.vector(POOL) + start, &self.pool_ends[0],
                         self.raw_edges[j + 1] - start)
            for k in range(count):
                for i in range(self.pool_ends[k - 1] if k else 0, self.pool_ends[k] - 1):
                    self.activate(start + i)
        self.active.settle(slack, True)
        for _ in range(4 * n):
            self.active.move(self.vector(FREE), self.vector(WHITE))
            self.n_active = self.active.count
            worst = self.take_step()
            if worst < 0 or not self.activate(worst):
                return
            self.active.settle(slack, False)
            if not self.active.has(worst):  # the violation was rounding error
                break
        self.active.move(self.vector(FREE), self.vector(WHITE))
        self.n_active = self.active.count
        self.take_step()

    def step(self):
        """The change in theta that maximises the model."""
        return self.rows[STEP].copy()

    def weighted_step(self):
        """The unpenalised information times the step."""
        return self.rows[WEIGHTED].copy()

    def multipliers(self):
        """The Lagrange multiplier of each active constraint, by the first coefficient in it."""
        cdef Py_ssize_t k
        return {self.active.members[k]: self.active.multipliers[k] for k in range(self.n_active)}

    def is_monotone(self, const double[::1] theta not None):
        """Whether theta meets the constraints, to rounding error."""
        if theta.shape[0] != self.size:
            raise ValueError("theta has the wrong length")
        cdef Py_ssize_t j, i
        cdef double* raw = self.vector(SPARE)
        self.to_raw(&theta[0], raw, self.n_monotone)
        for j in range(self.n_monotone):
            for i in range(self.raw_edges[j], self.raw_edges[j + 1] - 1):
                if raw[i] - raw[i + 1] > 1e-12 * (1 + fabs(raw[i])):
                    return False
        return True

    def curve_statistics(self):
        """What a smoothing update needs of each curve, at the model's maximum.

        With A the penalised information, P the curve's weighted penalty and E = I - inv(A) P
        over its penalised coordinates: tr(E), tr(E E), theta' P theta, theta' P inv(A) P theta.
        The last uses only the directions that the active constraints leave free.
        """
        cdef Py_ssize_t j
        cdef double values[4]
        if not self.inverted:
            with nogil:
                self.arrow.invert(False)
        result = []
        for j in range(self.n_curves):
            self.measure(j, values)
            result.append((values[0], values[1], values[2], values[3]))
        return result

    cdef void measure(self, Py_ssize_t j, double* out) noexcept nogil:
        cdef Py_ssize_t i, k, start = self.edges[j], rank = self.ranks[j]
        cdef double weight = self.weights[j]
        cdef double* pull = self.vector(SPARE)
        cdef Mix* mix = &self.arrow.mix
        out[0] = out[1] = 0
        for i in range(start, start + rank):
            # inv(A) H equals E, and does not cancel when the curve is almost straight.
            out[0] += self.arrow.row_dot(
                i, self.arrow.begins[i], &self.arrow.inverse[i, 0], &self.information[i, 0])
            mix.count = 0
            mix_add(mix, &self.penalty[i, 0], 1, &self.arrow.inverse[0, 0], self.arrow.stride,
                    start, start + rank)
            mix_into(mix, &self.local[i - start, 0], start, start + rank)
        for i in range(rank):
            out[1] += (1 - weight * self.local[i, start + i]) ** 2
            for k in range(i):
                out[1] += 2 * (weight * self.local[i, start + k]) * (
                    weight * self.local[k, start + i])
        memset(pull, 0, 8 * self.size)
        out[2] = weight * self.penalise(j, self.vector(TARGET), pull)
        self.arrow.whiten(pull)
        if self.n_active:
            self.active.project_out(pull, NULL)
        out[3] = weight * weight * dot(pull, pull, self.size)

    def covariance(self):
        """The inverse penalised information of the last solve, for the raw coefficients."""
        result = np.empty((self.raw_size, self.raw_size))
        cdef double[:, ::1] out = result
        cdef double[:, ::1] transposed = new_matrix(self.size, self.raw_size)
        cdef Py_ssize_t j, i, k
        with nogil:
            if not self.inverted:
                self.arrow.invert(True)
            for j in range(self.n_curves):
                for i in range(self.raw_edges[j], self.raw_edges[j + 1]):
                    for k in range(self.edges[j], self.edges[j + 1]):
                        transposed[k, i] = self.transform[i, k]
            self.congruence(self.arrow.inverse, transposed, self.edges, self.raw_edges,
                            &out[0, 0], self.raw_size)
        return result

    def unpenalised_information(self):
        """The information on the coordinates that no penalty touches, in theta's order."""
        cdef Py_ssize_t j, i, k
        kept = []
        for j in range(self.n_curves):
            kept.extend(range(self.edges[j] + self.ranks[j], self.edges[j + 1]))
        kept.extend(range(self.edges[self.n_curves], self.size))
        result = np.empty((len(kept), len(kept)))
        cdef double[:, ::1] out = result
        for i in range(out.shape[0]):
            for k in range(out.shape[0]):
                out[i, k] = self.information[<Py_ssize_t>kept[i], <Py_ssize_t>kept[k]]
        return result
