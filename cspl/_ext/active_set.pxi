# The constraints that hold as equalities, for Lawson and Hanson's active-set method.

cdef class ActiveSet:
    """A QR factorisation of the active constraints' normals, in whitened coordinates.

    QR rather than normal equations: when eta is almost straight, its constraints are almost
    parallel.
    """

    cdef Py_ssize_t size, count
    cdef Py_ssize_t[::1] members
    cdef double[:, ::1] normals  # by constraint
    cdef double[:, ::1] basis, triangle  # by member: Q' and R'
    cdef double[::1] shift, trial, multipliers  # by member

    def __cinit__(self, Py_ssize_t n_constraints, Py_ssize_t size):
        self.size = size
        self.members = np.zeros(n_constraints, dtype=np.intp)
        self.normals, self.basis = new_matrix(n_constraints, size), new_matrix(n_constraints, size)
        self.triangle = np.zeros((n_constraints, n_constraints))
        self.shift, self.trial, self.multipliers = np.zeros((3, n_constraints))

    cdef bint has(self, Py_ssize_t constraint) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            if self.members[k] == constraint:
                return True
        return False

    cdef void project_out(self, double* x, double* overlaps) noexcept nogil:
        cdef Py_ssize_t k
        cdef double overlap
        for k in range(self.count):
            overlap = dot(&self.basis[k, 0], x, self.size)
            add_scaled(x, -overlap, &self.basis[k, 0], self.size)
            if overlaps != NULL:
                overlaps[k] += overlap

    cdef bint add(self, Py_ssize_t constraint, double multiplier) noexcept nogil:
        """Admit a constraint whose normal is stored, unless the members already imply it."""
        cdef Py_ssize_t i, k = self.count
        cdef double* new = &self.basis[k, 0]
        memcpy(new, &self.normals[constraint, 0], 8 * self.size)
        memset(&self.triangle[k, 0], 0, 8 * k)
        cdef double before = dot(new, new, self.size)
        for i in range(2):  # the second sweep restores orthogonality
            self.project_out(new, &self.triangle[k, 0])
        cdef double after = dot(new, new, self.size)
        if not after > 1e-24 * before:
            return False
        self.triangle[k, k] = sqrt(after)
        for i in range(self.size):
            new[i] /= self.triangle[k, k]
        self.members[k], self.multipliers[k] = constraint, multiplier
        self.count += 1
        return True

    cdef void drop_idle(self) noexcept nogil:
        """Remove the members whose multipliers are not positive."""
        cdef Py_ssize_t k, before = self.count
        self.count = 0
        while self.count < before and self.multipliers[self.count] > 0:
            self.count += 1
        for k in range(self.count, before):
            if self.multipliers[k] > 0:
                self.add(self.members[k], self.multipliers[k])

    cdef bint solve(self, const double* slack) noexcept nogil:
        """Find the multipliers that make every member's slack zero; are all positive?"""
        cdef Py_ssize_t j, k
        cdef bint positive = True
        for k in range(self.count):
            self.trial[k] = self.shift[k] = (
                -slack[self.members[k]] - dot(&self.triangle[k, 0], &self.shift[0], k)
            ) / self.triangle[k, k]
        for k in range(self.count - 1, -1, -1):
            self.trial[k] /= self.triangle[k, k]
            positive &= self.trial[k] > 0
            for j in range(k):
                self.trial[j] -= self.triangle[k, j] * self.trial[k]
        return positive

    cdef void settle(self, const double* slack, bint from_guess) noexcept nogil:
        """Shed members until the multipliers are all positive."""
        cdef Py_ssize_t k, first_out
        cdef double reach, fraction
        while not self.solve(slack):
            fraction, first_out = 1, -1
            for k in range(0 if from_guess else self.count):
                if not self.trial[k] > 0:
                    reach = self.multipliers[k] / (self.multipliers[k] - self.trial[k] + 1e-300)
                    if first_out < 0 or reach < fraction:
                        fraction, first_out = reach, k
            for k in range(self.count):
                self.multipliers[k] *= 1 - fraction
                self.multipliers[k] += fraction * self.trial[k]
            if first_out >= 0:
                self.multipliers[first_out] = 0
            self.drop_idle()
        for k in range(self.count):
            self.multipliers[k] = self.trial[k]

    cdef void move(self, const double* free, double* out) noexcept nogil:
        """The nearest point to the unconstrained one at which the members hold."""
        cdef Py_ssize_t k
        memcpy(out, free, 8 * self.size)
        for k in range(self.count):
            add_scaled(out, self.shift[k], &self.basis[k, 0], self.size)
