# The design matrix, a tile at a time.
#
# Every part of the model offers each row four adjacent columns, chosen by a "span": a spline's
# knot span, four levels of a factor, or four dense columns (a single span). So one operation,
# a 4 x 4 outer product added to the cell of two spans, builds the whole information matrix.

cdef enum:
    CELL = 128  # bytes, for a cell and for a span's polynomials alike

cdef struct Lanes:
    double values[TILE * 4]
    double fraction[TILE]
    # Byte offsets, worked out while the loops are still vectorised.
    int32_t place[TILE]  # CELL times the span, which is numbered through all the parts
    int32_t row[TILE]  # the span's own cell


# Each span of a part has a row of cells: its score, its product with itself, `band` products
# with a right bound's spans (a left bound only), and one with each span from `first_other` on.
cdef struct Part:
    int32_t first_span
    int32_t n_spans
    int32_t first_other
    int32_t band
    int32_t table  # the byte offset of the first span's own cell
    int32_t width  # of a row, in bytes


cdef inline double* shifted(const double* start, Py_ssize_t offset) noexcept nogil:
    return <double*>(<char*>start + offset)


cdef inline void contribute(
    double* sums, quad values, const double* coefficients, Py_ssize_t place
) noexcept nogil:
    quad_store(sums, quad_add_product(
        quad_load(sums), values, quad_load(shifted(coefficients, place))))


cdef inline void load_spline(
    Lanes* out, double* sums, const Part* part, const double* cubics, const double* coefficients,
    const double* position, const double* scale, int count, bint slope,
) noexcept nogil:
    """Evaluate the basis or its slope, and add its share of the predictor to `sums`.

    Each row's values are multiplied by its `scale`, unless that is NULL.
    """
    cdef Py_ssize_t i, place
    cdef int32_t span, first = part.first_span, table = part.table, width = part.width
    cdef double u, last = part.n_spans - 1
    cdef const double* cubic
    cdef quad value
    for i in range(count):
        span = <int32_t>clamp(position[i], 0, last)  # in range whatever the input holds
        out.place[i], out.row[i] = CELL * (first + span), table + width * span
        out.fraction[i] = position[i] - span
    if slope:
        for i in range(count):
            place, u = out.place[i], out.fraction[i]
            cubic = shifted(cubics, place)
            value = quad_add_scaled(quad_load(cubic + 8), 1.5 * u, quad_load(cubic + 12))
            value = quad_add_scaled(quad_load(cubic + 4), 2 * u, value)
            if scale != NULL:
                value = quad_scaled(scale[i], value)
            quad_store(&out.values[4 * i], value)
            contribute(sums + 4 * i, value, coefficients, place)
        return
    for i in range(count):
        place, u = out.place[i], out.fraction[i]
        cubic = shifted(cubics, place)
        value = quad_add_scaled(quad_load(cubic + 8), u, quad_load(cubic + 12))
        value = quad_add_scaled(quad_load(cubic + 4), u, value)
        value = quad_add_scaled(quad_load(cubic), u, value)
        if scale != NULL:
            value = quad_scaled(scale[i], value)
        quad_store(&out.values[4 * i], value)
        contribute(sums + 4 * i, value, coefficients, place)


cdef void load_indicators(
    Lanes* out, const Part* part, const int32_t* code, int count
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int32_t column
    memset(out.values, 0, sizeof(out.values))
    for i in range(count):
        column = min(max(code[i], 1), 4 * part.n_spans) - 1
        out.place[i] = CELL * (part.first_span + (column >> 2))
        out.row[i] = part.table + part.width * (column >> 2)
        out.values[4 * i + (column & 3)] = code[i] > 0


cdef void load_dense(
    double* lane, const char* column, Py_ssize_t stride, double centre, int count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        lane[4 * i] = (<const double*>(column + i * stride))[0] - centre


cdef void contribute_all(
    double* sums, const Lanes* lanes, const double* coefficients, int count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        contribute(sums + 4 * i, quad_load(&lanes.values[4 * i]), coefficients, lanes.place[i])


cdef void add_up(double* out, double* sums) noexcept nogil:
    """Total each row's four lanes, and clear them for the next tile."""
    cdef Py_ssize_t i
    for i in range(TILE):
        out[i] = (sums[4 * i] + sums[4 * i + 1]) + (sums[4 * i + 2] + sums[4 * i + 3])
    memset(sums, 0, 32 * TILE)


cdef inline Py_ssize_t to_others(const Part* part) noexcept nogil:
    """Added to a later part's place, this leads from a span's own cell to the pair's."""
    return CELL * (1 + part.band - part.first_other)


cdef inline void add_row(
    double* cells, double* later, const Lanes* own, const Lanes* others, Py_ssize_t n_others,
    const double* score, const double* weight, bint with_own, Py_ssize_t i,
) noexcept nogil:
    """One row of `scatter_part`, with `later` the cells shifted by the part's `to_others`."""
    cdef Py_ssize_t j, row = own.row[i]
    cdef double* cell = shifted(cells, row)
    cdef factor values = factor_load(&own.values[4 * i])
    cdef spread weighted = spread_of(values, weight[i])
    if with_own:
        quad_store(cell - 4, quad_add_scaled(quad_load(cell - 4), score[i], quad_of(values)))
        cell_add(cell, weighted, values)
    for j in range(n_others):
        cell_add(shifted(later, row + others[j].place[i]), weighted,
                 factor_load(&others[j].values[4 * i]))


cdef inline void scatter_part(
    double* cells, const Part* part, const Lanes* own, const Lanes* others, Py_ssize_t n_others,
    const double* score, const double* weight, bint with_own, int count,
) noexcept nogil:
    """Add a part's products with the others and, `with_own`, its score and its own product."""
    cdef Py_ssize_t i
    cdef double* later = shifted(cells, to_others(part))
    for i in range(count):
        add_row(cells, later, own, others, n_others, score, weight, with_own, i)


cdef inline void scatter_few(
    double* cells, const Part* parts, const Lanes* lanes, int n_parts, const double* score,
    const double* weight, int count,
) noexcept nogil:
    """All that up to four parts add, in one sweep."""
    cdef Py_ssize_t i
    cdef double* later[4]
    cdef int j
    for j in range(n_parts):
        later[j] = shifted(cells, to_others(parts + j))
    for i in range(count):  # the parts are written out, since GCC may not unroll a loop over them
        add_row(cells, later[0], lanes, lanes + 1, n_parts - 1, score, weight, True, i)
        if n_parts > 1:
            add_row(cells, later[1], lanes + 1, lanes + 2, n_parts - 2, score, weight, True, i)
        if n_parts > 2:
            add_row(cells, later[2], lanes + 2, lanes + 3, n_parts - 3, score, weight, True, i)
        if n_parts > 3:
            add_row(cells, later[3], lanes + 3, lanes + 4, n_parts - 4, score, weight, True, i)


cdef void scatter(
    double* cells, const Part* parts, const Lanes* lanes, Py_ssize_t n_parts, const double* score,
    const double* weight, int count,
) noexcept nogil:
    """Add the scores of some consecutive parts, and the products of every pair of them."""
    while n_parts > 4:
        n_parts -= 1
        scatter_part(cells, parts, lanes, lanes + 1, n_parts, score, weight, True, count)
        parts, lanes = parts + 1, lanes + 1
    # Constant counts let the compiler unroll the loops over the parts.
    if n_parts == 4:
        scatter_few(cells, parts, lanes, 4, score, weight, count)
    elif n_parts == 3:
        scatter_few(cells, parts, lanes, 3, score, weight, count)
    elif n_parts == 2:
        scatter_few(cells, parts, lanes, 2, score, weight, count)
    elif n_parts == 1:
        scatter_few(cells, parts, lanes, 1, score, weight, count)


cdef void scatter_scores(
    double* cells, const Lanes* lanes, Py_ssize_t n_parts, const double* score, int count
) noexcept nogil:
    """Add the scores of some consecutive parts, and no products."""
    cdef Py_ssize_t i, j
    cdef double* cell
    for i in range(count):
        for j in range(n_parts):
            cell = shifted(cells, lanes[j].row[i]) - 4
            quad_store(cell, quad_add_scaled(
                quad_load(cell), score[i], quad_load(&lanes[j].values[4 * i])))


cdef void scatter_bounds(
    double* cells, const Part* part, const Lanes* left, const double* weight, int count
) noexcept nogil:
    """Add the products of the left bounds with the right ones, which share their stratum."""
    cdef Py_ssize_t i, ahead, furthest = CELL * (part.band - 1)
    for i in range(count):
        ahead = left[1].place[i] - left.place[i] - CELL * part.n_spans
        cell_add(shifted(cells, left.row[i] + CELL + min(max(ahead, 0), furthest)),
                 spread_of(factor_load(&left.values[4 * i]), weight[i]),
                 factor_load(&left[1].values[4 * i]))


cdef inline void fold_cell(
    double* corner, Py_ssize_t stride, const double* cell, double share
) noexcept nogil:
    cdef int a
    for a in range(4):
        quad_store(corner + a * stride, quad_add_scaled(
            quad_load(corner + a * stride), share, quad_load(cell + 4 * a)))


cdef void fold(
    double* half, double* score, Py_ssize_t stride, const double* cells, const Part* part,
    const int32_t* columns, Py_ssize_t n_spans,
) noexcept nogil:
    """Add one part's cells to the score, and to a matrix that its transpose completes."""
    cdef Py_ssize_t k, span, other, column
    cdef const double* cell
    cdef double* row
    for k in range(part.n_spans):
        span = part.first_span + k
        column = columns[span]
        cell = shifted(cells, part.table + k * part.width)
        row = half + column * stride
        quad_store(score + column, quad_add_scaled(
            quad_load(score + column), 1, quad_load(cell - 4)))
        fold_cell(row + column, stride, cell, 0.5)
        for other in range(min(<Py_ssize_t>part.band, part.n_spans - k)):
            fold_cell(row + columns[span + other], stride, cell + 16 * (1 + other), 1)
        cell += 16 * (1 + part.band)
        for other in range(part.first_other, n_spans):
            fold_cell(row + columns[other], stride, cell, 1)
            cell += 16
