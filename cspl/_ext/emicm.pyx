"""The EM-ICM algorithm (Wellner and Zhan 1997), on the jumps h of the cumulative hazard.

It maximises, over h >= 0, the concave function

    sum_i weights[i] log(1 - exp(-H_i)) - sum_j survivors[j] h[j],   H_i = sum(h[first[i]:end[i]]).

Its gradient is gain - survivors, where gain[j] adds weights[i] / (exp(H_i) - 1) over the rows
that hold j. At the maximum gain <= survivors, with equality wherever h > 0.
"""

cimport cython
from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin, log1p

from cspl._ext.pava cimport pool

import numpy as np

cdef double OVERSHOOT = 0.5  # a step may end on a downward slope of this share of its first
cdef double LEAST_CURVATURE = 1e-12
cdef int BACKTRACKS = 60


@cython.final
cdef class Ascent:
    cdef Py_ssize_t size
    cdef const Py_ssize_t[::1] first, end
    cdef const double[::1] weights, survivors
    cdef double[::1] hazard, origin, step, cumulative, gain, curvature, coupling, score
    cdef Py_ssize_t[::1] blocks

    def __init__(self, hazard, survivors, first, end, weights):
        self.hazard, self.survivors, self.size = hazard, survivors, len(hazard)
        self.first, self.end, self.weights = first, end, weights
        self.origin, self.step, self.gain, self.coupling = np.zeros((4, self.size))
        self.cumulative, self.curvature, self.score = np.zeros((3, self.size + 1))
        self.blocks = np.zeros(self.size, dtype=np.intp)

    cdef bint evaluate(self) noexcept nogil:
        """The gain and the information in the cumulative hazard; false if a row is impossible.

        Rows that hold one jump couple its two sides. Of the others only the diagonal is kept.
        """
        cdef Py_ssize_t i, j, a, b
        cdef double span, odds, slope, bend, running = 0
        for j in range(self.size):
            self.cumulative[j + 1] = self.cumulative[j] + self.hazard[j]
            self.gain[j] = self.coupling[j] = self.score[j + 1] = self.curvature[j + 1] = 0
        for i in range(self.first.shape[0]):
            a, b = self.first[i], self.end[i]
            # Exact times have tiny spans, which would lose digits in the running sums.
            span = self.hazard[a] if b == a + 1 else self.cumulative[b] - self.cumulative[a]
            if not span > 0:
                return False
            odds = 1 / (expm1(span) if span < 0.01 else exp(span) - 1)
            slope = self.weights[i] * odds
            bend = slope * (1 + odds)
            if b == a + 1:
                self.gain[a] += slope
                self.coupling[a] += bend
            else:
                self.curvature[a] += bend
                self.curvature[b] += bend
                self.score[a] -= slope
                self.score[b] += slope
        for j in range(self.size - 1, -1, -1):  # from the small risk sets to the large
            running += self.score[j + 1]
            self.gain[j] += running
        return True

    cdef double violation(self) noexcept nogil:
        """The largest relative breach of the Karush-Kuhn-Tucker conditions."""
        cdef Py_ssize_t j
        cdef double excess, worst = 0
        for j in range(self.size):
            excess = self.gain[j] / self.survivors[j] - 1
            if excess != excess:
                return INFINITY
            worst = fmax(worst, fabs(excess) if self.hazard[j] > 0 else excess)
        return worst

    cdef void aim_em(self) noexcept nogil:
        """Rescale each jump's odds to self-consistency. For exact times this is Kaplan-Meier."""
        cdef Py_ssize_t j
        cdef double h, ratio
        for j in range(self.size):
            h, ratio = self.hazard[j], fmax(self.gain[j], 0) / self.survivors[j]
            self.step[j] = log1p(expm1(fmin(h, 700)) * ratio) - h if h > 0 else 0

    cdef void aim_icm(self) noexcept nogil:
        """A diagonal Newton step in the cumulative hazard, made monotone (Jongbloed 1998)."""
        cdef Py_ssize_t j, block, count, start = 0
        cdef double here, level = 0, following = 0, beyond = 0
        cdef double* target = &self.score[1]
        cdef double* weight = &self.curvature[1]
        for j in range(self.size - 1, -1, -1):
            here = self.gain[j] - self.survivors[j]
            weight[j] += self.coupling[j] + beyond
            weight[j] = fmax(weight[j], LEAST_CURVATURE * self.survivors[j])
            target[j] = self.cumulative[j + 1] + (here - following) / weight[j]
            following, beyond = here, self.coupling[j]
            self.step[j] = -self.hazard[j]
        count = pool(target, weight, &self.blocks[0], self.size)
        for block in range(count):
            if target[block] > level:
                self.step[start] += target[block] - level
                level = target[block]
            start = self.blocks[block]

    cdef void aim_chain(self) noexcept nogil:
        """A tridiagonal Newton step on the support.

        Exact times tie neighbours together so stiffly that the other steps barely move a long
        stretch of the curve. Eliminate from the end, then substitute from the start.
        """
        cdef Py_ssize_t j
        cdef double pivot, share, stiffness = 0, force = 0, shift = 0
        for j in range(self.size - 1, -1, -1):
            stiffness += self.curvature[j + 1]
            self.step[j] = 0
            if self.hazard[j] > 0:
                pivot = stiffness + self.coupling[j] + LEAST_CURVATURE * self.survivors[j]
                share = stiffness / pivot
                self.step[j] = (self.gain[j] - self.survivors[j] + force) / pivot
                self.score[j] = share
                force -= stiffness * self.step[j]
                stiffness *= 1 - share
        for j in range(self.size):
            if self.hazard[j] > 0:
                self.step[j] = fmax(self.step[j] - self.score[j] * shift, -self.hazard[j])
                shift += self.step[j]

    cdef double slope(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.size):
            total += self.step[j] * (self.gain[j] - self.survivors[j])
        return total

    cdef void move(self) noexcept nogil:
        """Search along the step by slopes, which stay accurate when the gains are tiny."""
        cdef Py_ssize_t j
        cdef int _attempt
        cdef double last, length = 1, initial = self.slope()
        if not initial > 0:
            return
        self.origin[:] = self.hazard
        for _attempt in range(BACKTRACKS):
            for j in range(self.size):
                self.hazard[j] = fmax(self.origin[j] + length * self.step[j], 0)
            last = self.slope() if self.evaluate() else -INFINITY
            if last >= -OVERSHOOT * initial:
                return
            length *= fmax(initial / (initial - last), 0.3)
        self.hazard[:] = self.origin
        self.evaluate()


def climb(hazard, survivors, first, end, weights, lead, double tol, int steps):
    """Improve `hazard` in place, first along `lead`; return the KKT breach and the steps taken."""
    if not (len(hazard) == len(survivors) > 0 and len(first) == len(end) == len(weights)):
        raise ValueError("the arrays differ in length, or there is no jump")
    if np.any((first < 0) | (first >= end) | (end > len(hazard))):
        raise ValueError("each row must hold a range of the jumps")
    cdef Ascent ascent = Ascent(hazard, survivors, first, end, weights)
    np.asarray(ascent.step)[:] = lead
    cdef int taken = 0
    cdef double breach = INFINITY
    with nogil:
        if ascent.evaluate():
            ascent.move()
            breach = ascent.violation()
            while breach > tol and taken < steps:
                ascent.aim_em()
                ascent.move()
                ascent.aim_chain()
                ascent.move()
                ascent.aim_icm()
                ascent.move()
                breach = ascent.violation()
                taken += 1
    return breach, taken
