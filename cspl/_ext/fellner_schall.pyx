"""One Fellner-Schall update of the smoothing parameters.

The plain update multiplies a parameter by R = edf / (theta' P theta), where edf counts the
curve's penalised degrees of freedom. We seek the same fixed point, R = 1, by Newton's method in
1 / lambda: R is linear in it for both a very rough and an almost straight curve.
"""

from libc.math cimport INFINITY, copysign, exp, fabs, log, sqrt
from libc.stdlib cimport calloc, free

# A curve with this few penalised degrees of freedom is straight, so lambda stops there.
cdef double STRAIGHT = 1e-6
cdef double ALMOST_STRAIGHT = 0.3
cdef double LONGEST_STEP = 2
# Multiples of the starting value; only separation drives a parameter this far.
cdef double LOWEST = 1e-12
cdef double HIGHEST = 1e30


cpdef double log_step(
    double edf, double edf_squared, double roughness, double sensitivity
) noexcept nogil:
    """The proposed change in log lambda; see `Quadratic.penalty_statistics` for the arguments."""
    if not edf > 0:
        return -LONGEST_STEP
    cdef double near = log(edf / ALMOST_STRAIGHT)
    cdef double highest = LONGEST_STEP if near > 0 else log(edf / STRAIGHT)
    cdef double step = INFINITY if roughness < edf else -INFINITY
    cdef double fall, shrink
    if roughness > 0:
        fall = 2 - edf_squared / edf - 2 * sensitivity / roughness  # minus d log R / d log lambda
        shrink = 1 + (roughness / edf - 1) / fall
        if fall > 0 and shrink > 0:
            step = -log(shrink)
    return max(min(step, highest), min(-LONGEST_STEP, near))


cdef struct Parameter:
    Py_ssize_t curve
    double origin
    double step
    double last  # the step taken before
    double limit  # on the size of a step
    int since_turn


cdef class Smoothing:
    """The smoothing parameters, as the list `values`, of which those listed in `moving` move."""

    cdef readonly list values
    cdef readonly Py_ssize_t n_moving
    cdef Parameter* parameters

    def __cinit__(self, values, moving):
        cdef Py_ssize_t k
        self.values, self.n_moving = list(values), len(moving)
        if not all([0 <= curve < len(self.values) for curve in moving]):
            raise ValueError("a moving parameter has no value")
        self.parameters = <Parameter*>calloc(self.n_moving + 1, sizeof(Parameter))
        if self.parameters == NULL:
            raise MemoryError
        for k in range(self.n_moving):
            self.parameters[k].curve = moving[k]
            self.parameters[k].origin = self.values[moving[k]]
        self.forget()

    def __dealloc__(self):
        free(self.parameters)

    cpdef forget(self):
        """Lift the step limits, for a new quadratic model."""
        cdef Py_ssize_t k
        for k in range(self.n_moving):
            self.parameters[k].last, self.parameters[k].limit = 0, INFINITY

    def logs(self):
        """The logarithms of the moving parameters."""
        return [log(self.values[self.parameters[k].curve]) for k in range(self.n_moving)]

    def nudge(self, log_changes):
        """Apply a guess at the next model's answer, unless it is too bold to be trusted."""
        cdef Py_ssize_t k
        cdef double change
        for k in range(self.n_moving):
            change = log_changes[k]
            if fabs(change) < 0.3:
                self.values[self.parameters[k].curve] *= exp(change)

    def roughen(self, statistics):
        """Send each almost straight curve back to a rough start. Was there one?"""
        cdef Py_ssize_t k
        cdef bint found = False
        for k in range(self.n_moving):
            if statistics[self.parameters[k].curve][0] < ALMOST_STRAIGHT:
                self.values[self.parameters[k].curve] = self.parameters[k].origin / 10
                found = True
        return found

    def update(self, statistics, double tolerance):
        """Take one step, unless it would move the fit by under `tolerance` standard errors."""
        cdef Py_ssize_t k
        cdef Parameter* own
        cdef double edf, edf_squared, roughness, sensitivity, step, share, ratio
        cdef bint worthwhile = False
        for k in range(self.n_moving):
            own = &self.parameters[k]
            edf, edf_squared, roughness, sensitivity = statistics[own.curve]
            step = log_step(edf, edf_squared, roughness, sensitivity)
            if step * own.last < 0:  # it overshot, so close in by bisection at worst
                own.limit, own.since_turn = fabs(own.last) / 2, 0
            elif own.since_turn >= 2:  # the other curves have moved the answer
                own.limit *= 4
            own.since_turn += 1
            step = copysign(min(fabs(step), own.limit), step)
            ratio = <double>self.values[own.curve] * exp(step) / own.origin
            own.step = step if LOWEST < ratio < HIGHEST else 0
            share = min(fabs(edf), 1.0)
            # The first term is the change in the curve, and the second in its variance.
            worthwhile |= fabs(own.step) * (sqrt(sensitivity * share) + 0.1 * share) > tolerance
            worthwhile |= fabs(own.step) > 0.5
        if worthwhile:
            for k in range(self.n_moving):
                own = &self.parameters[k]
                self.values[own.curve] *= exp(own.step)
                own.last = own.step
        return worthwhile
