# Each kind of row's log-likelihood, and its derivatives in one or two linear predictors.

cdef struct Tile:
    Point a  # at the inspection, the left bound or the exact time
    Point b  # at the right bound; for an exact time, x is the slope of eta
    Point gap  # the hazard accumulated between a and b
    double events[TILE]
    double totals[TILE]
    double sensitivity[TILE]
    double specificity[TILE]
    double loglik[TILE]  # running sums, one for each place in the tile
    double score_a[TILE]
    double score_b[TILE]
    double score_c[TILE]  # c is the covariates' part of the predictors
    double weight_aa[TILE]
    double weight_ab[TILE]
    double weight_bb[TILE]
    double weight_ac[TILE]
    double weight_bc[TILE]
    double weight_cc[TILE]

# Stands for log 0, but stays finite so that a weight of zero cancels it.
cdef double IMPOSSIBLE = -1e200


cdef void status_terms(Tile* t, double alpha, bint observed) noexcept nogil:
    cdef int i
    cdef double events, survivors, hazard, reverse
    fill_point(&t.a, alpha)
    for i in range(TILE):
        events = t.events[i]
        survivors = t.totals[i] - events
        t.loglik[i] += events * t.a.log_cdf[i] - survivors * t.a.cumulative[i]
        t.score_a[i] = events * t.a.reverse[i] - survivors * t.a.hazard[i]
        t.weight_aa[i] = t.totals[i] * t.a.hazard[i] * t.a.reverse[i]
    if observed:
        for i in range(TILE):
            hazard, reverse = t.a.hazard[i], t.a.reverse[i]
            t.weight_aa[i] = (
                t.events[i] * reverse * ((reverse - t.a.bend[i]) + hazard)
                + (t.totals[i] - t.events[i]) * hazard * t.a.bend[i]
            )


cdef void misclassified_terms(Tile* t, double alpha, bint observed) noexcept nogil:
    """With test error the log-likelihood is not concave, so observed weights can be negative."""
    cdef int i
    cdef double contrast, positive, negative, slope, up, down, negatives
    fill_point(&t.a, alpha)
    for i in range(TILE):
        contrast = t.sensitivity[i] + t.specificity[i] - 1
        positive = (1 - t.specificity[i]) + contrast * t.a.cdf[i] + 1e-290
        negative = (1 - t.sensitivity[i]) + contrast * t.a.survival[i] + 1e-290
        slope = contrast * t.a.hazard[i] * t.a.survival[i]
        up, down = slope / positive, slope / negative
        negatives = t.totals[i] - t.events[i]
        t.loglik[i] += t.events[i] * log_of_sum(0, positive) + negatives * log_of_sum(0, negative)
        t.score_a[i] = t.events[i] * up - negatives * down
        t.weight_aa[i] = t.totals[i] * up * down if not observed else (
            t.events[i] * up * up + negatives * down * down
            - t.score_a[i] * (t.a.bend[i] - t.a.hazard[i])
        )


cdef void fill_gap(Tile* t, double alpha) noexcept nogil:
    """The cumulative hazard from a to b, without subtracting close numbers."""
    cdef int i
    cdef double far = FAR, rise, beyond
    if alpha < 0:
        for i in range(TILE):
            t.gap.cumulative[i] = t.b.cumulative[i] - t.a.cumulative[i]
            rise = t.b.x[i] - t.a.x[i]
            if rise < 1e-3:  # the trapezium rule with its end correction
                t.gap.cumulative[i] = rise * (
                    (t.a.hazard[i] + t.b.hazard[i]) / 2
                    + rise * (t.a.hazard[i] * t.a.bend[i] - t.b.hazard[i] * t.b.bend[i]) / 12
                )
        return
    for i in range(TILE):
        rise = clamp(t.b.x[i], -far, far) - clamp(t.a.x[i], -far, far)
        t.gap.cumulative[i] = t.a.hazard[i] * fast_expm1(rise)
    if alpha > 0:
        for i in range(TILE):
            beyond = clamp(t.b.x[i], far, 1e100) - clamp(t.a.x[i], far, 1e100)
            rise = clamp(alpha * t.gap.cumulative[i], 0, 1e290)
            t.gap.cumulative[i] = (log_of_sum(1, rise) + beyond) / alpha


cdef void interval_terms(Tile* t, double alpha) noexcept nogil:
    """log{F(b) - F(a)} = -cumulative(a) + log(1 - exp(-gap))."""
    cdef int i
    cdef double w, left, right, left_tail, impossible = IMPOSSIBLE
    fill_hazards(&t.a, alpha)
    fill_hazards(&t.b, alpha)
    fill_gap(t, alpha)
    for i in range(TILE):
        t.gap.hazard[i] = 1
    fill_probabilities(&t.gap)
    for i in range(TILE):
        t.loglik[i] += t.totals[i] * (
            t.gap.log_cdf[i] - t.a.cumulative[i] if t.gap.cumulative[i] > 1e-140 else impossible
        )
        w = t.totals[i] if t.gap.cumulative[i] > 1e-140 else 0
        left_tail = t.a.hazard[i] * t.gap.reverse[i]
        left = t.a.hazard[i] + left_tail
        right = t.b.hazard[i] * t.gap.reverse[i]
        t.score_a[i] = -w * left
        t.score_b[i] = w * right
        t.score_c[i] = w * (right - left)
        t.weight_aa[i] = w * left * (t.a.bend[i] + left_tail)
        t.weight_ab[i] = -w * left * right
        t.weight_bb[i] = w * right * (t.b.hazard[i] + right - t.b.bend[i])
        t.weight_ac[i] = t.weight_aa[i] + t.weight_ab[i]
        t.weight_bc[i] = t.weight_bb[i] + t.weight_ab[i]
        t.weight_cc[i] = t.weight_ac[i] + t.weight_bc[i]


cdef void probit_interval_terms(Tile* t) noexcept nogil:
    """Cumulative hazards underflow in the lower tail, so mirror those rows into the upper."""
    cdef int i
    cdef bint mirrored[TILE]
    for i in range(TILE):
        mirrored[i] = t.a.x[i] + t.b.x[i] < 0
        if mirrored[i]:
            t.a.x[i], t.b.x[i] = -t.b.x[i], -t.a.x[i]
    interval_terms(t, -1)
    for i in range(TILE):
        if mirrored[i]:
            t.a.x[i], t.b.x[i] = -t.b.x[i], -t.a.x[i]
            t.score_a[i], t.score_b[i] = -t.score_b[i], -t.score_a[i]
            t.score_c[i] = -t.score_c[i]
            t.weight_aa[i], t.weight_bb[i] = t.weight_bb[i], t.weight_aa[i]
            t.weight_ac[i], t.weight_bc[i] = t.weight_bc[i], t.weight_ac[i]


cdef void exact_terms(Tile* t, double alpha) noexcept nogil:
    """The log density: that of the error at a, plus the log of eta's slope."""
    cdef int i
    cdef double w, slope, impossible = IMPOSSIBLE
    if alpha < 0:
        for i in range(TILE):
            t.loglik[i] -= t.totals[i] * (0.5 * t.a.x[i] * t.a.x[i] + 0.9189385332046727)
            t.score_a[i] = -t.totals[i] * t.a.x[i]
            t.weight_aa[i] = t.totals[i]
    else:
        fill_hazards(&t.a, alpha)
        for i in range(TILE):
            t.loglik[i] += t.totals[i] * (t.a.x[i] - (1 + alpha) * t.a.cumulative[i])
            t.score_a[i] = t.totals[i] * (t.a.bend[i] - t.a.hazard[i])
            t.weight_aa[i] = t.totals[i] * (1 + alpha) * t.a.hazard[i] * t.a.bend[i]
    for i in range(TILE):
        w = t.totals[i]
        slope = clamp(t.b.x[i], 1e-100, 1e100)
        t.loglik[i] += w * (log_of_sum(0, slope) if t.b.x[i] > 1e-100 else impossible)
        t.score_b[i] = w / slope
        t.weight_bb[i] = t.score_b[i] / slope
        t.score_c[i] = t.score_a[i]
        t.weight_ac[i] = t.weight_aa[i]
        t.weight_cc[i] = t.weight_aa[i]


cdef inline double sequence_loglik(
    const double* cdf, const double* survival, double* score, double* weight, Py_ssize_t step,
    const double* chances, Py_ssize_t n_spans, double count,
) noexcept nogil:
    """The log of the chance of a subject's results, averaged over the span of the event.

    The first four have a value for each span's end, `step` apart. `score` comes as the density and
    `weight` as minus its log's slope; the information is then `weight` plus the scores' square.
    """
    cdef Py_ssize_t k, at
    cdef double share, chance = chances[0] * cdf[0]
    for k in range(1, n_spans):
        at = k * step
        chance += chances[2 * k] * max(
            cdf[at] - cdf[at - step] if cdf[at] < 0.5 else survival[at - step] - survival[at], 0.0)
    chance += chances[2 * n_spans - 1] * survival[(n_spans - 1) * step]
    share = count / chance if chance > 1e-140 else 0
    for k in range(n_spans):
        score[k * step] *= share * (chances[2 * k] - chances[2 * k + 1])
        weight[k * step] *= score[k * step]
    return count * log(chance) if share else IMPOSSIBLE


cdef inline void likelihood_terms(Tile* t, int kind, double alpha, bint observed) noexcept nogil:
    if kind == STATUS:
        status_terms(t, alpha, observed)
    elif kind == MISCLASSIFIED:
        misclassified_terms(t, alpha, observed)
    elif kind == EXACT:
        exact_terms(t, alpha)
    elif alpha < 0:
        probit_interval_terms(t)
    else:
        interval_terms(t, alpha)


def row_logliks(int kind, double alpha, const double[:, ::1] columns not None):
    """Each row's log-likelihood, from its a, b, events, totals, sensitivity and specificity."""
    if columns.shape[0] != 6:
        raise ValueError("each row needs six values")
    result = np.empty(columns.shape[1])
    cdef double[::1] out = result
    cdef Tile t
    cdef Py_ssize_t start, size
    for start in range(0, out.shape[0], TILE):
        size = 8 * min(<Py_ssize_t>TILE, out.shape[0] - start)
        memset(&t, 0, sizeof(Tile))
        memcpy(t.a.x, &columns[0, start], size)
        memcpy(t.b.x, &columns[1, start], size)
        memcpy(t.events, &columns[2, start], size)
        memcpy(t.totals, &columns[3, start], size)
        memcpy(t.sensitivity, &columns[4, start], size)
        memcpy(t.specificity, &columns[5, start], size)
        likelihood_terms(&t, kind, alpha, False)
        memcpy(&out[start], t.loglik, size)
    return result
