# A normal random intercept, integrated out of each cluster by adaptive Gauss-Hermite quadrature.
#
# Every predictor of a cluster is moved by sd * u, with u standard normal. The nodes are centred on
# the mode of u and scaled by the curvature there (Liu and Pierce, 1994). The information is the
# posterior mean of the rows' own, less the posterior variance of their score (Louis, 1982).

cdef enum:
    BATCH = 128  # units at a time, so that their values at the nodes stay in the cache
    MODE_STEPS = 60

cdef enum:  # what is kept of a unit at each node
    LOGLIK, SCORE_A, SCORE_B, WEIGHT_AA, WEIGHT_AB, WEIGHT_BB, N_KEPT

cdef enum:
    # A kind of unit: one of a subject's tests that err. Its `events` is 1 for the subject's last,
    # and in place of the sensitivity it has the two chances that `sequence_loglik` takes.
    TEST = EXACT + 1

cdef double PROBE = 0.02  # of the nodes' scale: the step of the differences about the mode


# Subjects whose terms have one formula. Each has one or two predictors, with sparse gradients.
cdef struct Units:
    int kind
    Py_ssize_t width  # predictors of a unit
    const double* predictors
    const Py_ssize_t* starts  # by predictor: its gradient's first quad
    const int32_t* columns
    const double* quads
    const double* outcomes[4]  # events, totals, sensitivity and specificity, or NULL
    const Py_ssize_t* clusters
    Py_ssize_t* order  # the units, cluster by cluster
    Py_ssize_t* edges  # by cluster: its first place in that order
    double* scores  # by predictor: the posterior mean
    double* kept[N_KEPT]  # for the present batch, by unit and node
    Py_ssize_t first  # the batch's first place


cdef struct Mode:
    double u
    double low
    double high
    double curvature
    double proposed  # Newton's last step
    double taken


cdef inline double node_sum(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double lanes[4]
    cdef Py_ssize_t k
    memset(lanes, 0, 32)
    cdef quad total = quad_load(lanes)
    for k in range(n >> 2):
        total = quad_add_product(total, quad_load(a + 4 * k), quad_load(b + 4 * k))
    quad_store(lanes, total)
    return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])


cdef inline void node_add(double* to, double scale, const double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n >> 2):
        quad_store(to + 4 * k, quad_add_scaled(quad_load(to + 4 * k), scale, quad_load(a + 4 * k)))


cdef inline void add_outer(
    double* corner, Py_ssize_t stride, const double* a, const double* b, Py_ssize_t count,
    double weight,
) noexcept nogil:
    """Add the weighted outer products of `count` pairs of quads to a 4 x 4 block."""
    cdef double lanes[4]
    cdef quad rows[4]
    cdef Py_ssize_t i, r
    memset(lanes, 0, 32)
    for i in range(4):
        rows[i] = quad_load(lanes)
    for r in range(count):
        for i in range(4):
            rows[i] = quad_add_scaled(rows[i], a[4 * r + i], quad_load(b + 4 * r))
    for i in range(4):
        quad_store(corner, quad_add_scaled(quad_load(corner), weight, rows[i]))
        corner += stride


cdef inline void add_gradient(
    double* to, const Units* units, Py_ssize_t predictor, double weight
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(units.starts[predictor], units.starts[predictor + 1]):
        node_add(to + units.columns[j], weight, units.quads + 4 * j, 4)


cdef void add_product(
    double* half, Py_ssize_t stride, const Units* units, Py_ssize_t a, Py_ssize_t b, double weight
) noexcept nogil:
    """Add two gradients' product to a matrix that its transpose completes."""
    cdef Py_ssize_t i, j
    for i in range(units.starts[a], units.starts[a + 1]):
        for j in range(i if a == b else units.starts[b], units.starts[b + 1]):
            add_outer(half + units.columns[i] * stride + units.columns[j], stride,
                      units.quads + 4 * i, units.quads + 4 * j, 1, weight / 2 if i == j else weight)


cdef void flush_tile(
    Tile* t, Units* units, double alpha, Py_ssize_t start, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    if units.kind == TEST:  # what `join_tests` starts from
        fill_point(&t.a, alpha)
        memcpy(units.kept[<int>LOGLIK] + start, t.a.cdf, 8 * count)
        memcpy(units.kept[<int>SCORE_B] + start, t.a.survival, 8 * count)
        for i in range(count):
            units.kept[<int>SCORE_A][start + i] = t.a.hazard[i] * t.a.survival[i]
            units.kept[<int>WEIGHT_AA][start + i] = t.a.hazard[i] - t.a.bend[i]
        return
    memset(t.loglik, 0, sizeof(t.loglik))
    likelihood_terms(t, units.kind, alpha, True)
    memcpy(units.kept[<int>LOGLIK] + start, t.loglik, 8 * count)
    memcpy(units.kept[<int>SCORE_A] + start, t.score_a, 8 * count)
    memcpy(units.kept[<int>WEIGHT_AA] + start, t.weight_aa, 8 * count)
    if units.width == 2:
        memcpy(units.kept[<int>SCORE_B] + start, t.score_b, 8 * count)
        memcpy(units.kept[<int>WEIGHT_AB] + start, t.weight_ab, 8 * count)
        memcpy(units.kept[<int>WEIGHT_BB] + start, t.weight_bb, 8 * count)


cdef inline void fill(double* to, double value, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        to[i] = value


cdef inline double total_of(const Units* units, Py_ssize_t unit) noexcept nogil:
    return units.outcomes[1][unit] if units.outcomes[1] else 1


cdef inline Py_ssize_t tests_from(const Units* units, Py_ssize_t place) noexcept nogil:
    """How many tests the subject has whose first is at this place."""
    cdef Py_ssize_t count = 1
    while not units.outcomes[0][units.order[place] + count - 1]:
        count += 1
    return count


cdef void join_tests(Units* units, Py_ssize_t last, Py_ssize_t n_nodes) noexcept nogil:
    """Turn F at each test into the subjects' terms.

    The first test gets the log-likelihood and, as WEIGHT_BB, the square of the score in a shift.
    """
    cdef Py_ssize_t i, k, at, count, unit, place = units.first
    cdef double* loglik = units.kept[<int>LOGLIK]
    cdef double* score = units.kept[<int>SCORE_A]
    cdef double* square = units.kept[<int>WEIGHT_BB]
    cdef double slope
    while place < last:
        unit, count = units.order[place], tests_from(units, place)
        at = (place - units.first) * n_nodes
        for k in range(at, at + n_nodes):
            loglik[k] = sequence_loglik(
                loglik + k, units.kept[<int>SCORE_B] + k, score + k,
                units.kept[<int>WEIGHT_AA] + k, n_nodes, units.outcomes[2] + 2 * unit, count,
                total_of(units, unit))
            slope = 0
            for i in range(count):
                slope += score[k + i * n_nodes]
            square[k] = slope * slope / total_of(units, unit)
        memset(loglik + at + n_nodes, 0, 8 * n_nodes * (count - 1))
        memset(square + at + n_nodes, 0, 8 * n_nodes * (count - 1))
        place += count


cdef void evaluate_units(
    Tile* t, Units* units, Py_ssize_t last, double alpha, double sd, const double* nodes,
    Py_ssize_t first_cluster, Py_ssize_t n_nodes,
) noexcept nogil:
    """Keep the terms of a batch's units at each of their clusters' nodes."""
    cdef Py_ssize_t place, unit, i, k, run, lane = 0, done = 0
    cdef const double* u
    cdef double a, b, moves_b = sd if units.kind == INTERVAL else 0
    memset(t.weight_ab, 0, sizeof(t.weight_ab))  # exact times have none
    for place in range(units.first, last):
        unit, k = units.order[place], 0
        u = nodes + (units.clusters[unit] - first_cluster) * n_nodes
        a = units.predictors[unit * units.width]
        b = units.predictors[(unit + 1) * units.width - 1]
        while k < n_nodes:
            run = min(n_nodes - k, TILE - lane)
            for i in range(run):
                t.a.x[lane + i] = a + sd * u[k + i]
            fill(t.totals + lane, total_of(units, unit), run)
            if units.width == 2:
                for i in range(run):
                    t.b.x[lane + i] = b + moves_b * u[k + i]
            else:
                fill(t.events + lane, units.outcomes[0][unit] if units.outcomes[0] else 0, run)
            if units.kind == MISCLASSIFIED:
                fill(t.sensitivity + lane, units.outcomes[2][unit], run)
                fill(t.specificity + lane, units.outcomes[3][unit], run)
            k, lane = k + run, lane + run
            if lane == TILE:
                flush_tile(t, units, alpha, done, TILE)
                done, lane = done + TILE, 0
    if lane:
        flush_tile(t, units, alpha, done, lane)
    if units.kind == TEST:
        join_tests(units, last, n_nodes)


cdef class Quadrature:
    """One integration of a block's clusters. It holds the workspace, so threads do not share it.

    Each of `groups` is a kind of row, its units' clusters, their predictors (a row for each unit),
    the predictors' gradients as `RowKernel.linearised` gives them, and the four outcomes.
    `weights` says how often each cluster counts. The rule is for the standard normal density,
    and is used as it stands unless `is_adaptive`.
    """

    cdef readonly double loglik
    cdef readonly object posterior  # by cluster: the mean and the variance of u
    cdef readonly list scores  # by group: each predictor's
    cdef object halves
    cdef list arrays  # keeps what the pointers point to alive
    cdef Py_ssize_t size, stride, column, n_groups, n_clusters, n_nodes, padded, longest
    cdef double alpha, sd
    cdef bint is_adaptive
    cdef Units* groups
    cdef Tile* tile
    cdef Mode* modes
    cdef const double* weights
    cdef double* moments
    cdef double* expected  # halves of two matrices, and the score
    cdef double* variance
    cdef double* score
    cdef double* rule  # the standard nodes, three probes, and padding to a multiple of four
    cdef double* log_weights
    cdef double* nodes  # by cluster of the batch
    cdef double* work  # a few vectors by node, and then an orthonormal basis of such vectors
    cdef double* factors  # by touched quad: its share of each of those basis vectors
    cdef Py_ssize_t* touched  # the first columns of the cluster's distinct quads
    cdef Py_ssize_t* place_of  # by column: its place among them, from 1

    def __init__(
        self, groups, const double[::1] weights not None, Py_ssize_t size, Py_ssize_t column,
        double sd, double alpha, const double[::1] rule not None,
        const double[::1] log_weights not None, bint is_adaptive=True,
    ):
        cdef Py_ssize_t k, n = rule.shape[0]
        if not 0 <= column < size or not n or log_weights.shape[0] != n or not weights.shape[0]:
            raise ValueError("the rule, the clusters or the SD's column is unusable")
        self.arrays, self.scores, self.is_adaptive = [weights], [], is_adaptive
        self.size, self.stride, self.column, self.sd, self.alpha = size, size + 3, column, sd, alpha
        self.n_groups, self.n_clusters, self.weights = len(groups), weights.shape[0], &weights[0]
        self.n_nodes, self.padded = n, (n + 6) // 4 * 4
        self.groups = <Units*>self.zeros(self.n_groups * sizeof(Units) // 8)
        for k in range(self.n_groups):
            self.bind(&self.groups[k], groups[k])
        self.allocate()
        for k in range(n):
            self.rule[k], self.log_weights[k] = rule[k], log_weights[k] + rule[k] * rule[k] / 2
        self.rule[n], self.rule[n + 2] = -PROBE, PROBE
        with nogil:
            self.integrate()

    cdef double* zeros(self, Py_ssize_t count) except NULL:
        cdef double[::1] array = np.zeros(count + 8)
        self.arrays.append(array)
        return <double*>align(&array[0])

    cdef bind(self, Units* units, group):
        cdef const Py_ssize_t[::1] clusters, starts
        cdef const double[:, ::1] predictors, quads
        cdef const int32_t[::1] columns
        cdef const double[::1] outcome
        cdef double[:, ::1] scores
        cdef Py_ssize_t j, n, width
        cdef bint is_sound
        units.kind, clusters, predictors, starts, columns, quads, outcomes = group
        n, width = predictors.shape[0], predictors.shape[1]
        is_sound = (
            STATUS <= units.kind <= TEST and width == 1 + (INTERVAL <= units.kind <= EXACT)
            and 0 < n == clusters.shape[0] and starts.shape[0] == n * width + 1 and starts[0] == 0
            and 0 < starts[n * width] == columns.shape[0] == quads.shape[0] and quads.shape[1] == 4
        )
        for j in range(n * width if is_sound else 0):
            is_sound &= starts[j] <= starts[j + 1]
        for j in range(columns.shape[0]):
            is_sound &= 0 <= columns[j] < self.size
        for j in range(clusters.shape[0]):
            is_sound &= 0 <= clusters[j] < self.n_clusters
        for j in range(4 if is_sound else 0):
            outcome = outcomes[j]
            if outcome is not None and outcome.shape[0] == n << (j == 2 and units.kind == TEST):
                units.outcomes[j] = &outcome[0]
            elif outcome is not None or (j > 1 and units.kind == MISCLASSIFIED):
                is_sound = False
        if units.kind == TEST:  # each subject ends, and within its cluster
            is_sound &= units.outcomes[0] != NULL and units.outcomes[2] != NULL
            for j in range(n if is_sound else 0):
                is_sound &= units.outcomes[0][j] != 0 or (
                    j + 1 < n and clusters[j] == clusters[j + 1])
        if not is_sound:
            raise ValueError("the units' arrays do not agree")
        self.arrays.append(group)
        self.scores.append(np.zeros((n, width)))
        scores = self.scores[len(self.scores) - 1]
        units.width, units.predictors, units.clusters = width, &predictors[0, 0], &clusters[0]
        units.starts, units.columns, units.quads = &starts[0], &columns[0], &quads[0, 0]
        units.scores = &scores[0, 0]
        units.order = <Py_ssize_t*>self.zeros(n)
        units.edges = <Py_ssize_t*>self.zeros(self.n_clusters + 2)
        with nogil:  # a counting sort
            for j in range(n):
                units.edges[clusters[j] + 2] += 1
            for j in range(self.n_clusters):
                self.longest = max(self.longest, units.edges[j + 2])
                units.edges[j + 2] += units.edges[j + 1]
            for j in range(n):
                units.order[units.edges[clusters[j] + 1]] = j
                units.edges[clusters[j] + 1] += 1

    cdef allocate(self):
        cdef Py_ssize_t j, g, padded = self.padded
        cdef Py_ssize_t room = padded * max(self.longest, <Py_ssize_t>BATCH)
        cdef double[:, :, ::1] halves
        cdef double[:, ::1] posterior
        halves = self.halves = np.zeros((2, self.stride + 1, self.stride))
        posterior = self.posterior = np.zeros((self.n_clusters, 2))
        self.expected, self.variance = &halves[0, 0, 0], &halves[1, 0, 0]
        self.score, self.moments = &halves[0, self.stride, 0], &posterior[0, 0]
        for g in range(self.n_groups):
            for j in range(N_KEPT):
                self.groups[g].kept[j] = self.zeros(room)
        self.tile = <Tile*>self.zeros(sizeof(Tile) // 8)
        self.modes = <Mode*>self.zeros(BATCH * sizeof(Mode) // 8)
        self.rule, self.log_weights = self.zeros(padded), self.zeros(padded)
        self.nodes, self.work = self.zeros(BATCH * padded), self.zeros((padded + 10) * padded)
        self.factors = self.zeros(4 * padded * self.size)
        self.touched = <Py_ssize_t*>self.zeros(self.size)
        self.place_of = <Py_ssize_t*>self.zeros(self.size)

    def sums(self):
        """The rows' mean information with the score as one more row, and the score's variance."""
        size, halves = self.size, self.halves
        result = np.zeros((2, size + 1, size))
        result[:, :size] = halves[:, :size, :size] + halves[:, :size, :size].swapaxes(1, 2)
        result[0, size] = halves[0, size + 3, :size]
        return result

    cdef void integrate(self) noexcept nogil:
        cdef Py_ssize_t c, g, k, count, last, first = 0
        cdef double scale
        while first < self.n_clusters:
            last, count = first, 0
            while last < min(self.n_clusters, first + BATCH):
                for g in range(self.n_groups):
                    count += self.groups[g].edges[last + 1] - self.groups[g].edges[last]
                if count > BATCH and last > first:
                    break
                last += 1
            for g in range(self.n_groups):
                self.groups[g].first = self.groups[g].edges[first]
            self.find_modes(first, last)
            for c in range(last - first):
                scale = 1 / sqrt(max(self.modes[c].curvature, 1.0))
                for k in range(self.padded):
                    self.nodes[c * self.padded + k] = self.modes[c].u + scale * self.rule[k]
            self.evaluate(first, last, self.padded)
            for c in range(first, last):
                self.add_cluster(c, self.nodes + (c - first) * self.padded,
                                 self.modes[c - first].curvature)
            first = last

    cdef void evaluate(self, Py_ssize_t first, Py_ssize_t last, Py_ssize_t n_nodes) noexcept nogil:
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            evaluate_units(self.tile, &self.groups[g], self.groups[g].edges[last], self.alpha,
                           self.sd, self.nodes, first, n_nodes)

    cdef void find_modes(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Newton's method, kept within a bracket, for all the batch's clusters together."""
        cdef Py_ssize_t c, g, i, _
        cdef double slope, weight, step, longest = 3 / max(fabs(self.sd), 1.0)
        cdef bint is_settled, is_crawling
        cdef Mode* mode
        cdef Units* units
        for c in range(last - first):
            self.modes[c], self.nodes[c] = Mode(0, -1e300, 1e300, 1, 0, 0), 0
        for _ in range(MODE_STEPS if self.is_adaptive else 0):
            self.evaluate(first, last, 1)
            is_settled = True
            for c in range(first, last):
                mode, slope, weight = &self.modes[c - first], 0, 0
                for g in range(self.n_groups):
                    units = &self.groups[g]
                    for i in range(units.edges[c] - units.first, units.edges[c + 1] - units.first):
                        slope += units.kept[<int>SCORE_A][i]
                        weight += units.kept[<int>WEIGHT_AA][i]
                        if units.kind == INTERVAL:
                            slope += units.kept[<int>SCORE_B][i]
                            weight += 2 * units.kept[<int>WEIGHT_AB][i]
                        if units.kind == INTERVAL or units.kind == TEST:
                            weight += units.kept[<int>WEIGHT_BB][i]
                slope = self.sd * slope - mode.u
                mode.curvature = clamp(1 + self.sd * self.sd * weight, 1e-2, 1e200)
                step = clamp(slope / mode.curvature, -longest, longest)
                if step * step * mode.curvature > 1e-12:
                    is_settled = False
                    if step > 0:
                        mode.low = mode.u
                    else:
                        mode.high = mode.u
                    # Down an exponential, Newton's steps are all of one length.
                    is_crawling = step * mode.proposed > 0.8 * mode.proposed * mode.proposed
                    mode.proposed = step
                    if is_crawling:
                        step = 2 * mode.taken
                    if not mode.low < mode.u + step < mode.high:
                        step = (mode.low + mode.high) / 2 - mode.u
                mode.u += step
                mode.taken = step
                self.nodes[c - first] = mode.u
            if is_settled:
                break

    cdef void add_cluster(self, Py_ssize_t c, const double* u, double curvature) noexcept nogil:
        cdef Py_ssize_t g, i, k, n = self.n_nodes, padded = self.padded
        cdef double top = -1e300, total = 0, mean, scale = 1 / sqrt(max(curvature, 1.0))
        cdef double* chance = self.work
        cdef double* slope = chance + padded  # of the rows' log-likelihood in their shift
        cdef double* moving = slope + padded
        cdef double* times_u = moving + padded
        cdef double* times_uu = times_u + padded
        cdef Units* units
        memset(chance, 0, 16 * padded)
        for g in range(self.n_groups):
            units = &self.groups[g]
            for i in range(units.edges[c] - units.first, units.edges[c + 1] - units.first):
                node_add(chance, 1, units.kept[<int>LOGLIK] + i * padded, padded)
                node_add(slope, 1, units.kept[<int>SCORE_A] + i * padded, padded)
                if units.kind == INTERVAL:
                    node_add(slope, 1, units.kept[<int>SCORE_B] + i * padded, padded)
        for k in range(n):
            chance[k] += self.log_weights[k] - u[k] * u[k] / 2
        for k in range(n):
            top = max(top, chance[k])
        fill(chance + n, top - 100, padded - n)
        for k in range(padded):
            chance[k] = fast_exp(clamp(chance[k] - top, -70, 0)) if chance[k] > top - 70 else 0
        for k in range(n):
            total += chance[k]
        for k in range(padded):
            chance[k] *= 1 / total
            times_u[k] = chance[k] * u[k]
            times_uu[k] = times_u[k] * u[k]
        mean = node_sum(chance, u, padded)
        self.moments[2 * c] = mean
        self.moments[2 * c + 1] = node_sum(times_u, u, padded) - mean * mean
        if self.weights[c] == 0:
            return
        self.loglik += self.weights[c] * (top + log(scale * total))
        if self.is_adaptive:
            self.follow_nodes(moving, chance, slope, u, curvature)
        else:
            memcpy(moving, chance, 8 * padded)
        for k in range(padded):
            slope[k] *= u[k]  # now the score of the SD
        self.score[self.column] += self.weights[c] * node_sum(moving, slope, padded)
        for k in range(padded):
            self.work[5 * padded + k] = sqrt(chance[k])
        for g in range(self.n_groups):
            units = &self.groups[g]
            for i in range(units.edges[c], units.edges[c + 1]):
                self.add_unit(units, i, self.weights[c])
            if units.kind == TEST:
                self.add_subjects(units, c, u)
        self.add_variance(c)

    cdef void follow_nodes(
        self, double* out, const double* chance, const double* slope, const double* u,
        double curvature,
    ) noexcept nogil:
        """Weights that give the exact derivative of the rule's value, as its nodes move too.

        Otherwise the score and the log-likelihood would disagree by the rule's error, and steps
        near the maximum would be refused. The mode and the scale move with the first and second
        derivatives of the score in u, which are differences of its values at the probes.
        """
        cdef Py_ssize_t k, n = self.n_nodes
        cdef double scale = 1 / sqrt(max(curvature, 1.0)), step = PROBE * scale
        cdef double by_mode, by_bend = 0, third
        for k in range(self.padded):
            out[k] = chance[k] * (self.sd * slope[k] - u[k])
        by_mode = self.sd * node_sum(chance, slope, self.padded) - node_sum(chance, u, self.padded)
        if curvature > 1:
            by_bend = (1 + scale * node_sum(out, self.rule, self.padded)) / (2 * curvature)
        third = self.sd * (slope[n] - 2 * slope[n + 1] + slope[n + 2]) / (step * step)
        by_mode = (by_mode + by_bend * third) / (2 * step * curvature)
        by_bend /= step * step
        memcpy(out, chance, 8 * self.padded)
        out[n], out[n + 1], out[n + 2] = by_bend - by_mode, -2 * by_bend, by_bend + by_mode

    cdef void add_unit(self, Units* units, Py_ssize_t place, double count) noexcept nogil:
        """Add a unit's score and its mean information."""
        cdef Py_ssize_t i, j, padded = self.padded, at = (place - units.first) * padded
        cdef Py_ssize_t first = units.order[place] * units.width
        cdef const double* chance = self.work
        cdef const double* weight
        cdef double* with_sd = self.expected + self.column * self.stride
        cdef double mixed[2]
        cdef double own
        mixed[0] = mixed[1] = 0
        for i in range(units.width):
            own = count * node_sum(chance + 2 * padded, units.kept[SCORE_A + i] + at, padded)
            units.scores[first + i] = own
            add_gradient(self.score, units, first + i, own)
            for j in range(i, units.width):
                weight = units.kept[WEIGHT_AA + i + j] + at
                add_product(self.expected, self.stride, units, first + i, first + j,
                            count * node_sum(chance, weight, padded))
                if j == 0 or units.kind == INTERVAL:  # the intercept leaves eta's slope alone
                    own = count * node_sum(chance + 3 * padded, weight, padded)
                    mixed[i] += own
                    mixed[j] += own * (i != j)
                    own = count * node_sum(chance + 4 * padded, weight, padded)
                    with_sd[self.column] += own / 2 if i == j else own
        for i in range(units.width):
            add_gradient(with_sd, units, first + i, mixed[i])

    cdef Py_ssize_t project(self, double* values, Py_ssize_t rank) noexcept nogil:
        """Replace values by node with their coordinates in the basis, which grows if it must.

        The product of two results is then the posterior covariance. Scores are smooth in u, so
        even a large cluster needs few basis vectors.
        """
        cdef Py_ssize_t k, r, _, padded = self.padded
        cdef const double* root = self.work + 5 * padded
        cdef double* basis = self.work + 6 * padded
        cdef double* rest = basis + rank * padded
        cdef double share, before, left, mean = node_sum(self.work, values, padded)
        for k in range(padded):
            rest[k] = root[k] * (values[k] - mean)
        memset(values, 0, 8 * padded)
        before = left = node_sum(rest, rest, padded)
        for _ in range(2 if rank else 0):
            for r in range(rank):
                share = node_sum(rest, basis + r * padded, padded)
                node_add(rest, -share, basis + r * padded, padded)
                values[r] += share
            left = node_sum(rest, rest, padded)
            if not 1e-18 * before < left < 1e-8 * before:  # else rounding needs a second sweep
                break
        if rank == self.n_nodes or not left > max(1e-18 * before, 1e-200):
            return rank
        values[rank] = sqrt(left)
        share = 1 / values[rank]
        for k in range(padded):
            rest[k] *= share
        return rank + 1

    cdef inline double* factor_of(
        self, Py_ssize_t column, Py_ssize_t rank, Py_ssize_t* count
    ) noexcept nogil:
        if not self.place_of[column]:
            self.touched[count[0]] = column
            memset(self.factors + 4 * rank * count[0], 0, 32 * rank)
            count[0] += 1
            self.place_of[column] = count[0]
        return self.factors + 4 * rank * (self.place_of[column] - 1)

    cdef void add_variance(self, Py_ssize_t c) noexcept nogil:
        """Add the posterior variance of the cluster's score, as a few outer products."""
        cdef Py_ssize_t g, i, side, rank, count = 0, padded = self.padded
        cdef double* of_sd = self.work + padded
        cdef Units* units
        rank = self.project(of_sd, 0)
        for g in range(self.n_groups):
            units = &self.groups[g]
            for i in range(units.edges[c] - units.first, units.edges[c + 1] - units.first):
                for side in range(units.width):
                    rank = self.project(units.kept[SCORE_A + side] + i * padded, rank)
        if not rank:
            return
        self.factor_of(self.column, rank, &count)[0] = of_sd[0]
        for g in range(self.n_groups):
            units = &self.groups[g]
            for i in range(units.edges[c], units.edges[c + 1]):
                for side in range(units.width):
                    self.add_factors(
                        units, units.order[i] * units.width + side,
                        units.kept[SCORE_A + side] + (i - units.first) * padded, rank, &count)
        self.add_squares(self.variance, rank, count, self.weights[c])

    cdef void add_subjects(self, Units* units, Py_ssize_t c, const double* u) noexcept nogil:
        """Add the mean square of each subject's score, which its tests' own weights leave out."""
        cdef Py_ssize_t i, k, n_tests, count, place = units.edges[c]
        cdef Py_ssize_t n = self.n_nodes, padded = self.padded
        cdef const double* root = self.work + 5 * padded
        cdef double* shares = self.work + 6 * padded
        cdef double* of_sd
        while place < units.edges[c + 1]:
            n_tests, count = tests_from(units, place), 0
            of_sd = self.factor_of(self.column, n, &count)
            for i in range(place, place + n_tests):
                for k in range(n):
                    shares[k] = root[k] * units.kept[<int>SCORE_A][(i - units.first) * padded + k]
                    of_sd[4 * k] += shares[k] * u[k]
                self.add_factors(units, units.order[i], shares, n, &count)
            self.add_squares(
                self.expected, n, count, self.weights[c] / total_of(units, units.order[place]))
            place += n_tests

    cdef inline void add_factors(
        self, const Units* units, Py_ssize_t predictor, const double* shares, Py_ssize_t rank,
        Py_ssize_t* count,
    ) noexcept nogil:
        """Add a share of a predictor's gradient to each of `rank` sparse vectors."""
        cdef Py_ssize_t j, r
        cdef double* to
        for j in range(units.starts[predictor], units.starts[predictor + 1]):
            to = self.factor_of(units.columns[j], rank, count)
            for r in range(rank):
                node_add(to + 4 * r, shares[r], units.quads + 4 * j, 4)

    cdef inline void add_squares(
        self, double* half, Py_ssize_t rank, Py_ssize_t count, double weight
    ) noexcept nogil:
        """Add those vectors' outer products with themselves, and forget them."""
        cdef Py_ssize_t i, j
        for i in range(count):
            self.place_of[self.touched[i]] = 0
            for j in range(i, count):
                add_outer(half + self.touched[i] * self.stride + self.touched[j], self.stride,
                          self.factors + 4 * rank * i, self.factors + 4 * rank * j, rank,
                          weight / 2 if i == j else weight)
