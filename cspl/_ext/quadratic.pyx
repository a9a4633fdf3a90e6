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

    The raw coefficients are `transform @ theta` for each of some blocks, and then `n_plain` thetas
    as they are. The first `n_disjoint` blocks share no rows of data. A penalty is the first theta
    that it acts on, and either a positive definite matrix or a diagonal. Only diagonals may
    overlap: they then follow each other, and act on the same thetas. Constraint k asks that the
    raw coefficients `indices[k]`, times `weights[k]`, have a sum of at least 0.
    """

    cdef readonly Py_ssize_t size, raw_size, n_active
    cdef readonly double decrement  # twice what an unconstrained step gains
    cdef readonly double length  # of the step, in standard errors of the unpenalised fit
    cdef Py_ssize_t n_blocks, n_penalties, n_constraints, n_constrained
    cdef Py_ssize_t[::1] edges, raw_edges, firsts, ranks, rows_of, pool_ends
    cdef const Py_ssize_t[:, ::1] indices
    cdef const double[:, ::1] factors
    cdef double[:, ::1] transform, penalty, diagonals, information, vectors, padded, local
    cdef double[::1] weights  # the smoothing of the last solve
    cdef bint inverted
    cdef object rows  # `vectors` as an array
    cdef Arrow arrow
    cdef ActiveSet active

    def __cinit__(
        self, transforms, Py_ssize_t n_disjoint, Py_ssize_t n_plain, penalties,
        const Py_ssize_t[:, ::1] indices not None, const double[:, ::1] weights not None,
    ):
        cdef Py_ssize_t j, i
        cdef const double[:, ::1] block
        self.n_blocks, self.n_penalties = len(transforms), len(penalties)
        if not (1 <= n_disjoint <= self.n_blocks and n_plain >= 0):
            raise ValueError("there must be a block, and the counts must fit the blocks")
        edges, raw_edges = [0], [0]
        for j in range(self.n_blocks):
            rows, columns = transforms[j].shape
            if not (j < n_disjoint) <= columns <= rows:
                raise ValueError("a block has more thetas than coefficients, or none")
            edges.append(edges[j] + columns)
            raw_edges.append(raw_edges[j] + rows)
        self.size = edges[self.n_blocks] + n_plain
        self.raw_size = raw_edges[self.n_blocks] + n_plain
        self.edges, self.raw_edges = np.array([edges, raw_edges], np.intp)
        self.pool_ends = np.empty(self.raw_size, dtype=np.intp)
        self.arrow = Arrow(edges[:n_disjoint + 1], self.size, self.raw_size)
        self.transform = new_matrix(self.raw_size, self.size)
        self.information = new_matrix(self.size, self.size)
        self.padded = new_matrix(self.raw_size, self.raw_size)
        self.vectors = new_matrix(VECTORS, max(self.raw_size, indices.shape[0]))
        self.rows = np.asarray(self.vectors)[:, :self.size]
        for j in range(self.n_blocks):
            block = transforms[j]
            for i in range(block.shape[0] if block.shape[1] else 0):
                memcpy(&self.transform[self.raw_edges[j] + i, self.edges[j]], &block[i, 0],
                       8 * block.shape[1])
        self.take_penalties(penalties)
        self.take_constraints(indices, weights)

    cdef take_penalties(self, penalties):
        """`penalty` holds the sum of them all, and `rows_of` a diagonal's row or else -1."""
        cdef Py_ssize_t j, i, first, rank, end = 0, longest = 0, n_diagonals = 0
        cdef const double[:, ::1] block
        cdef const double[::1] diagonal
        cdef bint is_diagonal, is_shared
        self.firsts, self.ranks, self.rows_of = np.zeros((3, self.n_penalties), np.intp)
        self.penalty, self.weights = new_matrix(self.size, self.size), np.zeros(self.n_penalties)
        for j in range(self.n_penalties):
            first, values = penalties[j]
            rank, is_diagonal = len(values), values.ndim == 1
            is_shared = is_diagonal and j > 0 and self.rows_of[j - 1] >= 0 and (
                self.firsts[j - 1] == first and self.ranks[j - 1] == rank)
            if not (is_diagonal or values.shape[1] == rank):
                raise ValueError("a penalty is not square")
            if not (is_shared or end <= first <= self.size - rank) or (
                rank and first < self.arrow.border and first + rank > self.arrow.ends[first]
            ):
                raise ValueError("a penalty is out of order, or does not fit its block")
            self.firsts[j], self.ranks[j], end = first, rank, first + rank
            self.rows_of[j] = n_diagonals if is_diagonal else -1
            if is_diagonal:
                if not n_diagonals:
                    self.diagonals = new_matrix(self.n_penalties - j, self.size)
                diagonal = values
                for i in range(rank):
                    self.diagonals[n_diagonals, first + i] = diagonal[i]
                    self.penalty[first + i, first + i] += diagonal[i]
                n_diagonals += 1
                continue
            block, longest = values, max(longest, rank)
            for i in range(rank):
                memcpy(&self.penalty[first + i, first], &block[i, 0], 8 * rank)
        self.local = new_matrix(longest + 1, self.size)

    cdef take_constraints(self, const Py_ssize_t[:, ::1] indices, const double[:, ::1] weights):
        cdef Py_ssize_t k, i
        self.indices, self.factors, self.n_constraints = indices, weights, indices.shape[0]
        if (weights.shape[0], weights.shape[1]) != (indices.shape[0], indices.shape[1]):
            raise ValueError("the constraints' indices and weights differ in shape")
        for k in range(self.n_constraints):
            for i in range(indices.shape[1]):
                if not 0 <= indices[k, i] < self.raw_edges[self.n_blocks]:
                    raise ValueError("a constraint lies outside the blocks")
                while self.raw_edges[self.n_constrained] <= indices[k, i]:
                    self.n_constrained += 1

    cdef inline double* vector(self, int which) noexcept nogil:
        return &self.vectors[which, 0]

    cdef void to_raw(self, const double* theta, double* raw, Py_ssize_t n_blocks) noexcept nogil:
        cdef Py_ssize_t j, i, start
        for j in range(n_blocks):
            start = self.edges[j]
            for i in range(self.raw_edges[j], self.raw_edges[j + 1]):
                raw[i] = dot(&self.transform[i, start], theta + start, self.edges[j + 1] - start)

    cdef double penalise(self, Py_ssize_t j, const double* theta, double* out) noexcept nogil:
        """Write penalty j's part of S theta, and return theta' S theta."""
        cdef Py_ssize_t i, start = self.firsts[j], rank = self.ranks[j]
        if self.rows_of[j] >= 0:
            for i in range(start, start + rank):
                out[i] = self.diagonals[self.rows_of[j], i] * theta[i]
        else:
            for i in range(start, start + rank):
                out[i] = dot(&self.penalty[i, start], theta + start, rank)
        return dot(out + start, theta + start, rank)

    cdef void congruence(
        self, const double[:, ::1] source, const double[:, ::1] by, const Py_ssize_t[::1] inner,
        const Py_ssize_t[::1] outer, double* out, Py_ssize_t stride,
    ) noexcept nogil:
        """out = by' source by, where `by` is block diagonal and the identity after its blocks."""
        cdef Py_ssize_t j, later, i, k, n = self.n_blocks
        cdef Py_ssize_t n_plain = self.size - self.edges[n], size = outer[n] + n_plain
        cdef Mix* mix = &self.arrow.mix
        cdef double* mixed = self.vector(MIXED)
        for j in range(n):
            for i in range(outer[j], outer[j + 1]):
                mix.count = 0
                mix_add(mix, &by[0, i], by.shape[1], &source[0, 0], source.shape[1],
                        inner[j], inner[j + 1])
                mix_into(mix, mixed, inner[j], inner[n] + n_plain)
                for later in range(j, n):
                    mix.count = 0
                    mix_add(mix, mixed, 1, &by[0, 0], by.shape[1], inner[later], inner[later + 1])
                    k = max(i, outer[later])
                    mix_into(mix, self.arrow.row, k, outer[later + 1])
                    memcpy(out + i * stride + k, self.arrow.row + k, 8 * (outer[later + 1] - k))
                memcpy(out + i * stride + outer[n], mixed + inner[n], 8 * n_plain)
        for i in range(n_plain):
            memcpy(out + (outer[n] + i) * stride + outer[n], &source[inner[n] + i, inner[n]],
                   8 * n_plain)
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
        self.to_raw(&theta[0], &raw[0], self.n_blocks)
        for i in range(self.edges[self.n_blocks], self.size):
            raw[i + self.raw_size - self.size] = theta[i]
        return result

    def roughness(self, const double[::1] theta not None, smoothing):
        """The sum over the penalties of smoothing * theta' S theta."""
        if theta.shape[0] != self.size:
            raise ValueError("theta has the wrong length")
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.n_penalties):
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
            for j in range(self.n_blocks):
                start = self.edges[j]
                for i in range(self.raw_edges[j], self.raw_edges[j + 1]):
                    add_scaled(score + start, sums[self.raw_size, i], &self.transform[i, start],
                               self.edges[j + 1] - start)
            for i in range(self.edges[self.n_blocks], self.size):
                score[i] = sums[self.raw_size, i + self.raw_size - self.size]

    def solve(self, smoothing, bint constrained=True):
        """Maximise the model. Read the result from `step`, `decrement` and `penalty_statistics`."""
        cdef Py_ssize_t j, i, k, start, tail
        cdef Arrow arrow = self.arrow
        cdef double weight
        cdef double* free = self.vector(FREE)
        memcpy(free, self.vector(SCORE), 8 * self.size)
        for i in range(self.size):
            tail = max(i, arrow.border)
            memset(&arrow.factor[i, i], 0, 8 * max(arrow.ends[i] - i, 0))
            memset(&arrow.factor[i, 0] + tail, 0, 8 * (self.size - tail))
        for j in range(self.n_penalties):
            weight = self.weights[j] = smoothing[j]
            start = self.firsts[j]
            self.penalise(j, self.vector(THETA), self.vector(SPARE))
            for i in range(start, start + self.ranks[j]):
                free[i] -= weight * self.vectors[SPARE, i]
                if self.rows_of[j] >= 0:
                    arrow.factor[i, i] += weight * self.diagonals[self.rows_of[j], i]
                    continue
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
                self.active = ActiveSet(self.n_constraints, self.size)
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

    cdef inline double slack(self, Py_ssize_t k, const double* raw, double margin) noexcept nogil:
        """By how much constraint k is met, allowing a relative margin for rounding."""
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.indices.shape[1]):
            total += self.factors[k, i] * raw[self.indices[k, i]]
        return total + margin * (1 + fabs(raw[self.indices[k, 0]]))

    cdef Py_ssize_t take_step(self) noexcept nogil:
        """Map the whitened step back; return the most violated constraint, or -1."""
        cdef Py_ssize_t k, i, worst = -1
        cdef double slack, least = 0
        self.arrow.unwhiten(self.vector(WHITE), self.vector(STEP))
        for i in range(self.size):
            self.vectors[TARGET, i] = self.vectors[THETA, i] + self.vectors[STEP, i]
        self.to_raw(self.vector(TARGET), self.vector(RAW), self.n_constrained)
        for k in range(self.n_constraints):
            slack = self.slack(k, self.vector(RAW), 1e-13)
            if slack < least and not (self.n_active and self.active.has(k)):
                worst, least = k, slack
        return worst

    cdef bint activate(self, Py_ssize_t k) noexcept nogil:
        """Hold a constraint as an equality."""
        cdef Py_ssize_t i
        cdef double* normal = &self.active.normals[k, 0]
        memset(normal, 0, 8 * self.size)
        for i in range(self.indices.shape[1]):
            add_scaled(
                normal, self.factors[k, i], &self.transform[self.indices[k, i], 0], self.size)
        self.arrow.whiten(normal)
        return self.active.add(k, 0)

    cdef Py_ssize_t chain_from(self, Py_ssize_t first) noexcept nogil:
        """How many constraints from this one on each ask the next coefficient not to fall."""
        cdef Py_ssize_t k = first
        while k < self.n_constraints and self.indices.shape[1] == 2 and (
            self.factors[k, 1] == -self.factors[k, 0] > 0
            and self.indices[k, 1] - 1 == self.indices[k, 0] == self.indices[first, 0] + k - first
        ):
            k += 1
        return k - first

    cdef void constrain(self) noexcept nogil:
        """Let PAVA propose what to pool in each chain, then finish the quadratic programme."""
        cdef Py_ssize_t i, k, start, count, length, worst, first = 0
        cdef double* slack = self.vector(SLACK)
        for k in range(self.n_constraints):
            slack[k] = self.slack(k, self.vector(RAW), 0)
        memcpy(self.vector(POOL), self.vector(PRECISION), 8 * self.raw_size)
        self.active.count = 0
        while first < self.n_constraints:
            start, length = self.indices[first, 0], self.chain_from(first)
            count = pool(self.vector(RAW) + start, self.vector(POOL) + start, &self.pool_ends[0],
                         length + 1)
            for k in range(count):
                for i in range(self.pool_ends[k - 1] if k else 0, self.pool_ends[k] - 1):
                    self.activate(first + i)
            first += max(length, 1)
        self.active.settle(slack, True)
        for _ in range(4 * self.n_constraints + 4):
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
        """The Lagrange multiplier of each active constraint, by its number."""
        cdef Py_ssize_t k
        return {self.active.members[k]: self.active.multipliers[k] for k in range(self.n_active)}

    def is_feasible(self, const double[::1] theta not None):
        """Whether theta meets the constraints, to rounding error."""
        if theta.shape[0] != self.size:
            raise ValueError("theta has the wrong length")
        cdef Py_ssize_t k
        self.to_raw(&theta[0], self.vector(SPARE), self.n_constrained)
        for k in range(self.n_constraints):
            if self.slack(k, self.vector(SPARE), 1e-12) < 0:
                return False
        return True

    def penalty_statistics(self):
        """What a smoothing update needs of each penalty, at the model's maximum.

        With A the penalised information, P the weighted penalty and S the sum of all those:
        e = tr(S^- P) - tr(inv(A) P), e plus its derivative in the log of the weight, theta' P theta
        and theta' P inv(A) P theta. Without overlap the first two are tr(E) and tr(E E), where
        E = I - inv(A) P. The last uses only the directions that the active constraints leave free.
        """
        cdef Py_ssize_t j
        cdef double values[4]
        if not self.inverted:
            with nogil:
                self.arrow.invert(False)
        result = []
        for j in range(self.n_penalties):
            self.measure(j, values)
            result.append((values[0], values[1], values[2], values[3]))
        return result

    cdef inline double kept(self, Py_ssize_t i) noexcept nogil:
        """The diagonal of I - inv(A) S as that of inv(A) H, which cannot cancel if S is huge."""
        return self.arrow.row_dot(
            i, self.arrow.begins[i], &self.arrow.inverse[i, 0], &self.information[i, 0])

    cdef void trace_diagonal(self, Py_ssize_t j, double* out) noexcept nogil:
        """Each theta's degree of freedom is shared in proportion to the penalties on it."""
        cdef Py_ssize_t i, k, start = self.firsts[j]
        cdef const double* own = &self.diagonals[self.rows_of[j], 0]
        cdef const double* inverse
        cdef double total, share, kept, crossed, weight = self.weights[j]
        for i in range(start, start + self.ranks[j]):
            total = crossed = 0
            for k in range(self.n_penalties):
                if self.rows_of[k] >= 0:
                    total += self.weights[k] * self.diagonals[self.rows_of[k], i]
            share, kept = weight * own[i] / total if total > 0 else 0, self.kept(i)
            inverse = &self.arrow.inverse[i, 0]
            for k in range(start, i):
                crossed += weight * own[k] * inverse[k] * inverse[k]
            out[0] += share * kept
            out[1] += share * kept * (share * kept + 2 * (1 - share))
            out[1] += 2 * weight * own[i] * crossed

    cdef void trace_matrix(self, Py_ssize_t j, double* out) noexcept nogil:
        cdef Py_ssize_t i, k, start = self.firsts[j], rank = self.ranks[j]
        cdef double weight = self.weights[j]
        cdef Mix* mix = &self.arrow.mix
        for i in range(start, start + rank):
            out[0] += self.kept(i)
            mix.count = 0
            mix_add(mix, &self.penalty[i, 0], 1, &self.arrow.inverse[0, 0], self.arrow.stride,
                    start, start + rank)
            mix_into(mix, &self.local[i - start, 0], start, start + rank)
        for i in range(rank):
            out[1] += (1 - weight * self.local[i, start + i]) ** 2
            for k in range(i):
                out[1] += 2 * (weight * self.local[i, start + k]) * (
                    weight * self.local[k, start + i])

    cdef void measure(self, Py_ssize_t j, double* out) noexcept nogil:
        cdef double weight = self.weights[j]
        cdef double* pull = self.vector(SPARE)
        out[0] = out[1] = 0
        if self.rows_of[j] >= 0:
            self.trace_diagonal(j, out)
        else:
            self.trace_matrix(j, out)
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
            for j in range(self.n_blocks):
                for i in range(self.raw_edges[j], self.raw_edges[j + 1]):
                    for k in range(self.edges[j], self.edges[j + 1]):
                        transposed[k, i] = self.transform[i, k]
            self.congruence(self.arrow.inverse, transposed, self.edges, self.raw_edges,
                            &out[0, 0], self.raw_size)
        return result

    def unpenalised_information(self):
        """The information on the coordinates that no penalty touches, in theta's order."""
        cdef Py_ssize_t i, k
        kept = [i for i in range(self.size) if self.penalty[i, i] == 0]
        result = np.empty((len(kept), len(kept)))
        cdef double[:, ::1] out = result
        for i in range(out.shape[0]):
            for k in range(out.shape[0]):
                out[i, k] = self.information[<Py_ssize_t>kept[i], <Py_ssize_t>kept[k]]
        return result
