# Subjects whose covariates change: the link takes x = log G, where G sums a subject's spans.
#
# A span adds exp(b) - exp(a), with a and b the predictors of its covariates at its two ends (Zeng,
# Mao and Lin, 2016). With u the score in an x, and g the gradient of x, the information is
#
#     sum of (own weight + u) g g'  +  m m'  -  sum of (u / G) (the Hessian of G),
#
# where m = sum of u g counts only if the likelihood mixes several x. The last sum is one over
# spans, which a `RowKernel` scatters. The others are outer products of a few aligned quads.

cdef enum:
    RUN = 512  # spans at a time, unless one subject has more


cdef struct Run:
    # Whole subjects, at most a tile of them, and a value for each of their spans.
    Py_ssize_t first, last, start, size
    Workspace work
    void* allocation
    Lanes* lanes  # the parts of one tile after another
    double* lower  # exp(a), or 0 in a subject's first span
    double* upper  # exp(b)
    double* total  # G at the span's end
    double* score  # u there
    double* weight  # the own weight there
    double* survival
    double* cdf
    # One subject's vectors, in aligned quads.
    double* gradient  # of G
    double* mixed  # m
    char* is_used
    Py_ssize_t* used
    Py_ssize_t n_quads, n_used
    double* products  # a cell for each pair of quads


cdef inline void note_used(Run* run) noexcept nogil:
    cdef Py_ssize_t k, count = 0
    for k in range(run.n_quads):
        run.used[count] = k
        count += run.is_used[k]
    run.n_used = count


cdef inline void clear_used(Run* run) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(run.n_used):
        memset(run.gradient + 4 * run.used[k], 0, 32)
        memset(run.mixed + 4 * run.used[k], 0, 32)
        run.is_used[run.used[k]] = 0


cdef inline void add_used(double* to, const Run* run, double weight) noexcept nogil:
    """Add a multiple of the gradient."""
    cdef Py_ssize_t k, at
    for k in range(run.n_used):
        at = 4 * run.used[k]
        node_add(to + at, weight, run.gradient + at, 4)


cdef inline void add_square(const Run* run, const double* vector, double weight) noexcept nogil:
    cdef Py_ssize_t i, j, count = run.n_used
    cdef const Py_ssize_t* used = run.used
    cdef double* row
    cdef spread left
    for i in range(count):
        left = spread_of(factor_load(vector + 4 * used[i]), weight)
        row = run.products + 16 * run.n_quads * used[i]
        for j in range(i, count):
            cell_add(row + 16 * used[j], left, factor_load(vector + 4 * used[j]))


cdef class PathKernel:
    """Subjects of one kind, each a run of the rows of `spans` that `edges` delimits.

    `marks` gives the span that ends at an interval's left bound, counted within the subject. Exact
    times have a row each in `jumps`. With test error, `chances` has two values for each span: the
    chance of the subject's results if the event fell within it, and if just after it.
    """

    cdef int kind
    cdef RowKernel spans, jumps
    cdef Py_ssize_t n_subjects, longest
    cdef const Py_ssize_t[::1] edges, marks
    cdef const double[::1] events, totals
    cdef const double[:, ::1] chances

    def __cinit__(
        self, int kind, RowKernel spans not None, const Py_ssize_t[::1] edges not None,
        const Py_ssize_t[::1] marks, const double[:, ::1] chances, RowKernel jumps,
        const double[::1] events, const double[::1] totals,
    ):
        cdef Py_ssize_t i, length, n = edges.shape[0] - 1
        self.kind, self.spans, self.jumps, self.n_subjects = kind, spans, jumps, n
        self.edges, self.marks, self.chances = edges, marks, chances
        self.events, self.totals = events, totals
        if (
            not STATUS <= kind <= EXACT or spans.kind != INTERVAL
            or n < 1 or edges[0] != 0 or edges[n] != spans.n_rows
            or (events is not None and events.shape[0] != n)
            or (totals is not None and totals.shape[0] != n)
            or kind == INTERVAL and (marks is None or marks.shape[0] != n)
            or kind == EXACT and (
                jumps is None or jumps.kind != EXACT or jumps.n_rows != n
                or jumps.size != spans.size)
            or kind == MISCLASSIFIED and (
                chances is None or chances.shape[0] != spans.n_rows or chances.shape[1] != 2)
        ):
            raise ValueError("the subjects do not match their spans")
        for i in range(n):
            length = edges[i + 1] - edges[i]
            if length < 1 or kind == INTERVAL and not 0 <= marks[i] < length - 1:
                raise ValueError("a subject lacks a span")
            self.longest = max(self.longest, length)

    cdef Run open(self, const double[::1] coefficients, bint with_cells) except *:
        cdef Run run
        cdef Py_ssize_t k, n_parts = self.spans.n_parts
        cdef Py_ssize_t n_tiles = (max(self.longest, <Py_ssize_t>RUN) + TILE - 1) // TILE
        cdef Py_ssize_t room = TILE * n_tiles, n_quads = (self.spans.size + 6) // 4
        run.work = self.spans.open(coefficients, with_cells)
        run.allocation = calloc(
            64 + n_tiles * n_parts * sizeof(Lanes) + 8 * 7 * room
            + n_quads * (81 + with_cells * CELL * n_quads), 1)
        if run.allocation == NULL:
            free(run.work.allocation)
            raise MemoryError
        run.lanes = <Lanes*>align(run.allocation)
        for k in range(n_tiles):
            memcpy(run.lanes + k * n_parts, run.work.lanes, n_parts * sizeof(Lanes))
        run.lower = <double*>(run.lanes + n_tiles * n_parts)
        run.upper, run.total = run.lower + room, run.lower + 2 * room
        run.score = run.lower + 3 * room
        run.weight, run.survival = run.lower + 4 * room, run.lower + 5 * room
        run.cdf, run.products = run.lower + 6 * room, run.lower + 7 * room
        run.gradient = run.products + with_cells * 16 * n_quads * n_quads
        run.mixed = run.gradient + 4 * n_quads
        run.used = <Py_ssize_t*>(run.mixed + 4 * n_quads)
        run.is_used = <char*>(run.used + n_quads + 1)
        run.n_quads, run.last = n_quads, 0
        return run

    cdef bint advance(self, Run* run) noexcept nogil:
        """Sum the spans of the next subjects. False if there are none."""
        cdef Py_ssize_t i, k, at = 0
        cdef Tile* t = run.work.tile
        cdef double total, far = FAR
        run.first = run.last
        if run.first == self.n_subjects:
            return False
        run.start, run.last = self.edges[run.first], run.first + 1
        while (
            run.last < min(run.first + TILE, self.n_subjects)
            and self.edges[run.last + 1] - run.start <= RUN
        ):
            run.last += 1
        run.size = self.edges[run.last] - run.start
        while at < run.size:
            self.spans.predict_tile(&run.work, run.start + at, self.turn_to(run, at))
            for i in range(TILE):
                run.lower[at + i] = fast_exp(clamp(t.a.x[i], -far, far))
            for i in range(TILE):
                run.upper[at + i] = fast_exp(clamp(t.b.x[i], -far, far))
            at += TILE
        for i in range(run.first, run.last):
            total = run.lower[self.edges[i] - run.start] = 0
            for k in range(self.edges[i] - run.start, self.edges[i + 1] - run.start):
                total += max(run.upper[k] - run.lower[k], 0.0)
                run.total[k] = total
        memset(run.score, 0, 8 * run.size)
        memset(run.weight, 0, 8 * run.size)
        return True

    cdef inline int turn_to(self, Run* run, Py_ssize_t at) noexcept nogil:
        """Point the workspace at the tile of spans that starts here, and count them."""
        run.work.lanes = run.lanes + (at // TILE) * self.spans.n_parts
        return <int>min(<Py_ssize_t>TILE, run.size - at)

    cdef inline double count_of(self, Py_ssize_t subject) noexcept nogil:
        return 1.0 if self.totals is None else self.totals[subject]

    cdef void bound_terms(self, Run* run, double alpha) noexcept nogil:
        """The formula of a single row, at the subjects' one or two x."""
        cdef Tile* t = run.work.tile
        cdef Py_ssize_t i, subject, count = run.last - run.first
        cdef Py_ssize_t first[TILE]
        cdef Py_ssize_t last[TILE]
        for i in range(count):
            subject = run.first + i
            first[i] = last[i] = self.edges[subject + 1] - 1 - run.start
            if self.kind == INTERVAL:
                first[i] = self.edges[subject] + self.marks[subject] - run.start
            t.a.x[i], t.b.x[i] = run.total[first[i]], run.total[last[i]]
            t.totals[i] = self.count_of(subject)
            t.events[i] = 0 if self.events is None else self.events[subject]
        for i in range(count, TILE):
            t.a.x[i], t.b.x[i], t.totals[i], t.events[i] = 1, 2, 0, 0
        for i in range(TILE):
            t.a.x[i] = log_of_sum(0, t.a.x[i])
        for i in range(TILE):
            t.b.x[i] = log_of_sum(0, t.b.x[i]) if self.kind == INTERVAL else 1
        likelihood_terms(t, self.kind, alpha, True)
        for i in range(count):
            if self.kind == EXACT:  # x rises at the rate of G, over G
                t.loglik[i] -= t.totals[i] * t.a.x[i]
                t.score_a[i] -= t.totals[i]
            run.score[first[i]], run.weight[first[i]] = t.score_a[i], t.weight_aa[i]
            if self.kind == INTERVAL:  # less what m m' adds
                run.score[last[i]] = t.score_b[i]
                run.weight[first[i]] -= t.score_a[i] * t.score_a[i] / t.totals[i]
                run.weight[last[i]] = t.weight_bb[i] - t.score_b[i] * t.score_b[i] / t.totals[i]

    cdef void sequence_terms(self, Run* run, double alpha) noexcept nogil:
        cdef Tile* t = run.work.tile
        cdef Py_ssize_t i, low, at = 0
        while at < run.size:
            for i in range(TILE):
                t.a.x[i] = log_of_sum(0, run.total[at + i] if at + i < run.size else 1)
            fill_point(&t.a, alpha)
            for i in range(TILE):
                run.survival[at + i], run.cdf[at + i] = t.a.survival[i], t.a.cdf[i]
                run.score[at + i] = t.a.hazard[i] * t.a.survival[i]
                run.weight[at + i] = t.a.hazard[i] - t.a.bend[i]
            at += TILE
        for i in range(run.first, run.last):
            low = self.edges[i] - run.start
            t.loglik[i - run.first] += sequence_loglik(
                run.cdf + low, run.survival + low, run.score + low, run.weight + low, 1,
                &self.chances[self.edges[i], 0], self.edges[i + 1] - self.edges[i],
                self.count_of(i))

    cdef void terms(self, Run* run, double alpha) noexcept nogil:
        if self.kind == MISCLASSIFIED:
            self.sequence_terms(run, alpha)
        else:
            self.bound_terms(run, alpha)

    cdef inline void add_span(self, Run* run, Py_ssize_t k) noexcept nogil:
        """Add a span to the gradient of G."""
        cdef Py_ssize_t j, column, i = k % TILE, n_parts = self.spans.n_parts
        cdef const Lanes* lanes = run.lanes + (k // TILE) * n_parts
        cdef const int32_t* columns = &self.spans.columns[0]
        cdef double weight, lower = run.lower[k], upper = run.upper[k]
        for j in range(n_parts):
            weight = upper * self.spans.belongs(j, 1) - lower * self.spans.belongs(j, 0)
            if weight:
                column = columns[lanes[j].place[i] // CELL]
                run.is_used[column >> 2] = run.is_used[(column + 3) >> 2] = 1
                node_add(run.gradient + column, weight, &lanes[j].values[4 * i], 4)

    cdef void follow(self, Run* run, Py_ssize_t subject, bint with_squares) noexcept nogil:
        """Find a subject's m, and add the products of the gradients with themselves."""
        cdef Py_ssize_t k, last = self.edges[subject + 1] - 1 - run.start
        cdef double per_total
        for k in range(self.edges[subject] - run.start, last + 1):
            self.add_span(run, k)
            if run.score[k] or run.weight[k] or k == last:
                note_used(run)
                per_total = 1 / run.total[k]
                add_used(run.mixed, run, run.score[k] * per_total)
                if with_squares:
                    add_square(run, run.gradient,
                               (run.weight[k] + run.score[k]) * per_total * per_total)

    cdef void square_run(self, Run* run, bint is_mixture) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(run.first, run.last):
            self.follow(run, i, True)
            if is_mixture:
                add_square(run, run.mixed, 1 / self.count_of(i))
            clear_used(run)

    cdef void scatter_run(self, Run* run, bint with_information) noexcept nogil:
        """Add the score and the Hessian of G. It overwrites the scores."""
        cdef Tile* t = run.work.tile
        cdef Py_ssize_t i, k, at = 0
        cdef double later
        for i in range(run.first, run.last):
            later = 0
            for k in range(self.edges[i + 1] - 1 - run.start, self.edges[i] - 1 - run.start, -1):
                later += run.score[k] / run.total[k]
                run.score[k] = later
        memset(t.weight_ab, 0, sizeof(t.weight_ab))
        while at < run.size:
            for i in range(TILE):
                t.weight_aa[i] = t.weight_ac[i] = run.score[at + i] * run.lower[at + i]
                t.score_b[i] = run.score[at + i] * run.upper[at + i]
                t.score_a[i] = -t.weight_aa[i]
                t.weight_bb[i] = t.weight_bc[i] = -t.score_b[i]
                t.score_c[i] = t.score_a[i] + t.score_b[i]
                t.weight_cc[i] = -t.score_c[i]
            if with_information:
                self.spans.scatter_tile(&run.work, self.turn_to(run, at))
            else:
                self.spans.scatter_tile_scores(&run.work, self.turn_to(run, at))
            at += TILE

    cdef tuple conclude(self, Run* run):
        """The log-likelihood and the sums. It frees the run."""
        cdef Py_ssize_t i, j, size = self.spans.size
        cdef double[:, ::1] out
        cdef double value, loglik = 0
        try:
            out = result = np.empty((size + 1, size))
            self.spans.collect(&run.work, out)
            for i in range(size):
                for j in range(i, size):
                    value = run.products[
                        16 * (run.n_quads * (i >> 2) + (j >> 2)) + 4 * (i & 3) + (j & 3)]
                    out[j, i] = out[i, j] = out[i, j] + value
            for i in range(TILE):
                loglik += run.work.tile.loglik[i]
            return loglik, result
        finally:
            close_run(run)

    def sums(
        self, const double[::1] coefficients not None, double alpha, bint observed,
        bint with_information=True,
    ):
        """As `RowKernel.sums`. There is always the observed information, and no other."""
        cdef Run run = self.open(coefficients, True)
        with nogil:
            while self.advance(&run):
                self.terms(&run, alpha)
                if with_information:
                    self.square_run(&run, self.kind == INTERVAL or self.kind == MISCLASSIFIED)
                self.scatter_run(&run, with_information)
        loglik, result = self.conclude(&run)
        if self.kind == EXACT:
            rates, more = self.rate_sums(coefficients, self.totals)
            return loglik + rates, result + more
        return loglik, result

    def rate_sums(self, const double[::1] coefficients not None, const double[::1] counts):
        """The sums of the log of G's rate at the exact times: the predictor plus its log slope."""
        if self.kind != EXACT or counts is not None and counts.shape[0] != self.n_subjects:
            raise ValueError("each subject needs an exact time and a count")
        result = np.empty((self.jumps.size + 1, self.jumps.size))
        cdef double[:, ::1] out = result
        cdef Workspace work = self.jumps.open(coefficients, True)
        cdef Tile* t = work.tile
        cdef Py_ssize_t start = 0
        cdef int i, count
        cdef double w, slope, loglik = 0
        with nogil:
            while start < self.n_subjects:
                count = <int>min(<Py_ssize_t>TILE, self.n_subjects - start)
                self.jumps.predict_tile(&work, start, count)
                for i in range(count):
                    w = 1.0 if counts is None else counts[start + i]
                    slope = clamp(t.b.x[i], 1e-100, 1e100)
                    loglik += w * (t.a.x[i] + log(slope) if t.b.x[i] > 1e-100 else IMPOSSIBLE)
                    t.score_a[i] = t.score_c[i] = w
                    t.score_b[i], t.weight_bb[i] = w / slope, w / slope / slope
                self.jumps.scatter_tile(&work, count)
                start += count
            self.jumps.collect(&work, out)
            free(work.allocation)
        return loglik, result

    def add_scores(
        self, const double[::1] coefficients not None, double alpha,
        const double[::1] factors not None, const Py_ssize_t[::1] groups not None,
        double[:, ::1] out not None,
    ):
        """Add a multiple of each subject's score to `out[group]`, as `add_by_group` does."""
        if factors.shape[0] != self.n_subjects or groups.shape[0] != self.n_subjects:
            raise ValueError("each subject needs a factor and a group")
        if out.shape[1] != self.spans.size + 3:
            raise ValueError("the output needs three columns more than there are coefficients")
        cdef Run run = self.open(coefficients, False)
        cdef Py_ssize_t i, k
        with nogil:
            while self.advance(&run):
                self.terms(&run, alpha)
                for i in range(run.first, run.last):
                    if 0 <= groups[i] < out.shape[0]:
                        self.follow(&run, i, False)
                        for k in range(run.n_used):
                            if 4 * run.used[k] < self.spans.size:
                                node_add(&out[groups[i], 4 * run.used[k]], factors[i],
                                         run.mixed + 4 * run.used[k], 4)
                        clear_used(&run)
            close_run(&run)
        if self.kind == EXACT:
            counts = np.array(factors) if self.totals is None else np.multiply(factors, self.totals)
            slopes = self.jumps.row_values(coefficients, alpha, False)[1]
            self.jumps.add_by_group(counts, counts / slopes, groups, out)

    def linearised(
        self, const double[::1] coefficients not None, const Py_ssize_t[::1] ends not None
    ):
        """The x at the ends of some spans, which must be in order, as in `RowKernel.linearised`."""
        cdef Py_ssize_t i, j, k, column, done = 0, filled = 0, n = ends.shape[0]
        cdef Py_ssize_t each = min(self.spans.size // 4 + 1, 2 * self.spans.n_parts * self.longest)
        result = (
            np.empty(n), np.zeros(n + 1, np.intp), np.empty(n * each, np.int32),
            np.zeros((n * each, 4)),
        )
        cdef double[::1] predictors = result[0]
        cdef Py_ssize_t[::1] starts = result[1]
        cdef int32_t[::1] columns = result[2]
        cdef double[:, ::1] quads = result[3]
        cdef Run run = self.open(coefficients, False)
        with nogil:
            while self.advance(&run):
                for i in range(run.first, run.last):
                    for k in range(self.edges[i] - run.start, self.edges[i + 1] - run.start):
                        self.add_span(&run, k)
                        if done == n or ends[done] != run.start + k:
                            continue
                        note_used(&run)
                        for j in range(run.n_used):
                            column = 4 * run.used[j]
                            if column < self.spans.size:
                                columns[filled] = <int32_t>column
                                quad_store(&quads[filled, 0], quad_scaled(
                                    1 / run.total[k], quad_load(run.gradient + column)))
                                filled += 1
                        predictors[done] = log(run.total[k])
                        done += 1
                        starts[done] = filled
                    note_used(&run)
                    clear_used(&run)
            close_run(&run)
        if done < n:
            raise ValueError("the ends must be distinct spans, in order")
        return result[0], result[1], result[2][:filled], result[3][:filled]

    def curvature(self, const double[::1] coefficients not None, const double[::1] scores not None):
        """Minus the Hessian of the sum of each span's x times its score, and then its gradient."""
        if scores.shape[0] != self.spans.n_rows:
            raise ValueError("each span needs a score")
        cdef Run run = self.open(coefficients, True)
        with nogil:
            while self.advance(&run):
                memcpy(run.score, &scores[run.start], 8 * run.size)
                self.square_run(&run, False)
                self.scatter_run(&run, True)
        return self.conclude(&run)[1]


cdef void close_run(Run* run) noexcept nogil:
    free(run.allocation)
    free(run.work.allocation)
