"""The fused IRLS pass: log-likelihood, score and information, with no n x p matrix."""

from libc.math cimport erfc, exp, fabs, log, sqrt
from libc.stdint cimport INT32_MAX, int32_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from cspl._ext.elementary cimport clamp, exp_parts, fast_exp, fast_expm1, log_of_sum
from cspl._ext.vectors cimport (
    cell_add, factor, factor_load, prefetch, prefetch_far, quad, quad_add_product,
    quad_add_scaled, quad_load, quad_of, quad_scaled, quad_store, spread, spread_of,
)

import numpy as np

cdef enum:
    TILE = 64  # rows at a time: they fit the first-level cache, and equal a cache line's bytes

cdef enum:
    STATUS, MISCLASSIFIED, INTERVAL, EXACT

cdef enum:
    SHARED = 2  # beside a row's times 0 and 1

include "links.pxi"
include "likelihood.pxi"
include "lanes.pxi"


cdef struct Column:
    const char* data
    Py_ssize_t stride


cdef struct Workspace:
    void* allocation
    Tile* tile
    Lanes* lanes
    double* sums  # three tiles of lanes: the predictor's parts a, b and c
    double* coefficients  # by span, a cell apart
    double* cells
    double* half  # a padded square, and one more row for the score


cdef inline void* align(void* address) noexcept nogil:
    return <void*>((<uintptr_t>address + 63) & ~<uintptr_t>63)


include "quadrature.pxi"


cdef class RowKernel:
    """Rows of one kind, bound to the layout of a model.

    The parts are, in order: time (twice for intervals and exact times), the dense columns in
    fours (with None for an empty place), the coded columns, the smooths, and the `scaled`
    smooths, each of which has two columns: positions, and a multiplier for each row. `spans`
    counts each part's spans. For each span, `columns` gives the first of its four coefficients
    and `cubics` its B-splines' polynomials.

    With two times, the last scaled smooths are `n_timed` that belong to the first time alone, and
    then as many that belong to the second. For exact times those give slopes.
    """

    cdef int kind
    cdef Py_ssize_t n_rows, size, n_spans, n_cells
    cdef Py_ssize_t n_times, n_dense, n_dense_parts, n_coded, n_smooth, n_scaled
    cdef Py_ssize_t n_timed, n_parts, n_inputs
    cdef const int32_t[::1] columns
    cdef const double[::1] centres, events, totals, sensitivity, specificity
    cdef Part* parts
    cdef Column* inputs
    cdef double* cubics
    cdef void* allocation
    cdef list arrays  # keeps what `inputs` points to alive

    def __cinit__(
        self, int kind, Py_ssize_t size, spans, const int32_t[::1] columns,
        const double[:, :, ::1] cubics, const double[::1] centres, times, dense, coded, smooth,
        scaled, const double[::1] events, const double[::1] totals,
        const double[::1] sensitivity, const double[::1] specificity, Py_ssize_t n_timed=0,
    ):
        self.kind, self.size, self.columns, self.centres = kind, size, columns, centres
        self.events, self.totals = events, totals
        self.sensitivity, self.specificity = sensitivity, specificity
        self.n_times, self.n_dense = len(times), len(dense)
        self.n_coded, self.n_smooth, self.n_scaled = len(coded), len(smooth), len(scaled) // 2
        self.n_timed = n_timed if self.n_times == 2 else 0
        self.n_dense_parts = (self.n_dense + 3) // 4
        self.n_parts = (
            self.n_times + self.n_dense_parts + self.n_coded + self.n_smooth + self.n_scaled)
        self.n_spans = columns.shape[0]
        self.arrays = [*times, *dense, *coded, *smooth, *scaled]
        self.n_inputs = len(self.arrays)
        self.check_layout(spans, cubics)
        self.n_rows = len(times[0])
        self.check_outcomes()

        self.allocation = calloc(
            64 + 128 * self.n_spans + sizeof(Part) * self.n_parts
            + sizeof(Column) * len(self.arrays), 1)
        if self.allocation == NULL:
            raise MemoryError
        self.cubics = <double*>align(self.allocation)
        self.parts = <Part*>(self.cubics + 16 * self.n_spans)
        self.inputs = <Column*>(self.parts + self.n_parts)
        memcpy(self.cubics, &cubics[0, 0, 0], 128 * self.n_spans)
        self.place_parts(spans)
        self.bind_inputs()

    def __dealloc__(self):
        free(self.allocation)

    cdef check_layout(self, spans, const double[:, :, ::1] cubics):
        cdef Py_ssize_t span
        if not STATUS <= self.kind <= EXACT or self.n_times != 1 + (self.kind >= INTERVAL):
            raise ValueError("the times do not suit the kind of row")
        if len(spans) != self.n_parts or min(spans) < 1 or sum(spans) != self.n_spans:
            raise ValueError("the spans do not match the parts")
        if self.n_times == 2 and spans[0] != spans[1]:
            raise ValueError("the two times must have the same spans")
        if not 0 <= self.n_timed <= self.n_scaled // 2:
            raise ValueError("each time needs its own scaled smooths")
        if (cubics.shape[0], cubics.shape[1], cubics.shape[2]) != (self.n_spans, 4, 4):
            raise ValueError("each span needs a 4 x 4 table of polynomials")
        if self.centres is None or self.centres.shape[0] != self.n_dense:
            raise ValueError("each dense column needs a centre")
        for span in range(self.n_spans):
            if not 0 <= self.columns[span] < self.size:
                raise ValueError("a span lies outside the coefficients")

    cdef check_outcomes(self):
        if (
            (self.events is not None and self.events.shape[0] != self.n_rows)
            or (self.totals is not None and self.totals.shape[0] != self.n_rows)
            or self.kind == MISCLASSIFIED and (
                self.sensitivity is None or self.sensitivity.shape[0] != self.n_rows
                or self.specificity is None or self.specificity.shape[0] != self.n_rows)
        ):
            raise ValueError("the outcomes differ in length from the times")

    cdef place_parts(self, spans):
        cdef Py_ssize_t j, width, first = 0
        cdef Part* part
        for j in range(self.n_parts):
            part = &self.parts[j]
            part.first_span, part.n_spans = first, spans[j]
            first += part.n_spans
            part.first_other = first
            if j == 0 and self.n_times == 2:
                part.first_other += spans[1]
                part.band = self.longest_stratum() if self.kind == INTERVAL else 0
            width = 2 + part.band + self.n_spans - part.first_other
            part.table, part.width = CELL * (self.n_cells + 1), CELL * width
            self.n_cells += part.n_spans * width
            if self.n_cells > INT32_MAX // CELL:
                raise ValueError("the model has too many knots")

    cdef int32_t longest_stratum(self) except -1:
        """Strata's spans follow each other, with a jump in the columns between two strata."""
        cdef int32_t span, run = 1, longest = 1
        for span in range(1, self.parts.n_spans):
            run = run + 1 if self.columns[span] == self.columns[span - 1] + 1 else 1
            longest = max(run, longest)
        return longest

    cdef bind_inputs(self):
        cdef Py_ssize_t j, length, first_coded = self.n_times + self.n_dense
        cdef const double[:] strided
        cdef const double[::1] positions
        cdef const int32_t[::1] codes
        for j, array in enumerate(self.arrays):
            if array is None and self.n_times <= j < first_coded:
                continue
            length = len(array)
            if length != self.n_rows or length == 0:
                raise ValueError("the columns are empty or differ in length")
            if self.n_times <= j < first_coded:
                strided = array
                self.inputs[j] = Column(<const char*>&strided[0], strided.strides[0])
            elif first_coded <= j < first_coded + self.n_coded:
                codes = array
                self.inputs[j] = Column(<const char*>&codes[0], 4)
            else:
                positions = array
                self.inputs[j] = Column(<const char*>&positions[0], 8)

    cdef Workspace open(self, const double[::1] coefficients, bint with_cells) except *:
        """Zeroed scratch memory for one call, so that threads can share a kernel."""
        cdef Workspace work
        cdef Py_ssize_t j, span, lane, padded = self.size + 3
        cdef Py_ssize_t n_sums = 16 * self.n_cells + (padded + 1) * padded if with_cells else 0
        if coefficients is not None and coefficients.shape[0] != self.size:
            raise ValueError("the coefficients do not match the layout")
        work.allocation = calloc(
            64 + sizeof(Tile) + self.n_parts * sizeof(Lanes)
            + 8 * (12 * TILE + 16 * self.n_spans + n_sums), 1)
        if work.allocation == NULL:
            raise MemoryError
        work.tile = <Tile*>align(work.allocation)
        work.lanes = <Lanes*>(work.tile + 1)
        work.sums = <double*>(work.lanes + self.n_parts)
        work.coefficients = work.sums + 12 * TILE
        work.cells = work.coefficients + 16 * self.n_spans
        work.half = work.cells + with_cells * 16 * self.n_cells
        for j in range(self.n_parts):
            for lane in range(TILE):
                work.lanes[j].place[lane] = CELL * self.parts[j].first_span
                work.lanes[j].row[lane] = self.parts[j].table
        if coefficients is not None:
            for span in range(self.n_spans):
                for lane in range(min(4, self.size - self.columns[span])):
                    work.coefficients[16 * span + lane] = coefficients[self.columns[span] + lane]
        return work

    cdef void load_design(self, Workspace* work, Py_ssize_t start, int count) noexcept nogil:
        cdef Py_ssize_t j, side, part = self.n_times
        cdef const Column* column = self.inputs
        cdef Lanes* lanes = work.lanes
        cdef double* shared = work.sums + (8 * TILE if self.n_times == 2 else 0)
        for j in range(self.n_times):
            load_spline(&lanes[j], work.sums + 4 * TILE * j, &self.parts[j], self.cubics,
                        work.coefficients, <const double*>column[j].data + start, NULL, count,
                        j == 1 and self.kind == EXACT)
        column += self.n_times
        for j in range(self.n_dense):
            if column[j].data != NULL:
                load_dense(&lanes[part + (j >> 2)].values[j & 3],
                           column[j].data + start * column[j].stride, column[j].stride,
                           self.centres[j], count)
        column, part = column + self.n_dense, part + self.n_dense_parts
        for j in range(self.n_coded):
            load_indicators(&lanes[part + j], &self.parts[part + j],
                            <const int32_t*>column[j].data + start, count)
        column, part = column + self.n_coded, part + self.n_coded
        for j in range(self.n_times, part):
            contribute_all(shared, &lanes[j], work.coefficients, count)
        for j in range(self.n_smooth):
            load_spline(&lanes[part + j], shared, &self.parts[part + j], self.cubics,
                        work.coefficients, <const double*>column[j].data + start, NULL, count,
                        False)
        column, part = column + self.n_smooth, part + self.n_smooth
        for j in range(self.n_scaled):
            side = self.side_of(part + j)
            load_spline(&lanes[part + j], shared if side == SHARED else work.sums + 4 * TILE * side,
                        &self.parts[part + j], self.cubics, work.coefficients,
                        <const double*>column[2 * j].data + start,
                        <const double*>column[2 * j + 1].data + start, count,
                        side == 1 and self.kind == EXACT)

    cdef inline Py_ssize_t side_of(self, Py_ssize_t part) noexcept nogil:
        """The time that a part belongs to, or SHARED."""
        cdef Py_ssize_t from_end = self.n_parts - part
        if part < self.n_times:
            return part
        return SHARED if from_end > 2 * self.n_timed else from_end <= self.n_timed

    cdef void load_outcomes(self, Tile* t, Py_ssize_t start, int count) noexcept nogil:
        cdef int i
        if self.totals is None:
            for i in range(count):
                t.totals[i] = 1
        else:
            memcpy(t.totals, &self.totals[start], 8 * count)
        if self.events is not None:
            memcpy(t.events, &self.events[start], 8 * count)
        if self.kind == MISCLASSIFIED:
            memcpy(t.sensitivity, &self.sensitivity[start], 8 * count)
            memcpy(t.specificity, &self.specificity[start], 8 * count)
        for i in range(count, TILE):  # the links always run on a whole tile
            t.totals[i] = t.events[i] = 0
            t.sensitivity[i] = t.specificity[i] = 1

    cdef void fetch_ahead(self, Py_ssize_t start) noexcept nogil:
        """Ask for the next tile's inputs, as the processor follows so many streams poorly."""
        cdef Py_ssize_t i, j, stride
        cdef const char* first
        if start + 2 * TILE > self.n_rows:
            return
        for j in range(self.n_inputs):
            stride = self.inputs[j].stride
            first = self.inputs[j].data + (start + TILE) * stride
            if 0 < stride <= 64:
                for i in range(stride):
                    prefetch(first + i * TILE)
        if self.events is not None:
            for i in range(TILE // 8):
                prefetch(&self.events[start + TILE + 8 * i])

    cdef void predict_tile(self, Workspace* work, Py_ssize_t start, int count) noexcept nogil:
        cdef Tile* t = work.tile
        cdef int i
        self.load_design(work, start, count)
        self.fetch_ahead(start)
        add_up(t.a.x, work.sums)
        if self.n_times == 2:
            add_up(t.b.x, work.sums + 4 * TILE)
            add_up(t.gap.x, work.sums + 8 * TILE)
            for i in range(TILE):
                t.a.x[i] += t.gap.x[i]
                t.b.x[i] += t.gap.x[i] if self.kind == INTERVAL else 0

    cdef void evaluate_tile(
        self, Workspace* work, Py_ssize_t start, int count, double alpha, bint observed
    ) noexcept nogil:
        self.load_outcomes(work.tile, start, count)
        self.predict_tile(work, start, count)
        likelihood_terms(work.tile, self.kind, alpha, observed)

    cdef void scatter_tile(self, Workspace* work, int count) noexcept nogil:
        cdef Tile* t = work.tile
        cdef Lanes* lanes = work.lanes
        cdef double* cells = work.cells
        cdef const Part* parts = self.parts
        cdef Py_ssize_t shared = self.n_parts - 2 - 2 * self.n_timed
        if self.n_times == 1:
            scatter(cells, parts, lanes, self.n_parts, t.score_a, t.weight_aa, count)
            return
        scatter(cells, parts, lanes, 1, t.score_a, t.weight_aa, count)
        scatter(cells, parts + 1, lanes + 1, 1, t.score_b, t.weight_bb, count)
        scatter_part(cells, parts, lanes, lanes + 2, shared, NULL, t.weight_ac, False, count)
        if self.kind == INTERVAL:
            scatter_bounds(cells, parts, lanes, t.weight_ab, count)
            scatter_part(cells, parts + 1, lanes + 1, lanes + 2, shared, NULL, t.weight_bc,
                         False, count)
        scatter(cells, parts + 2, lanes + 2, shared, t.score_c, t.weight_cc, count)
        if self.n_timed:
            self.scatter_timed(work, count)

    cdef void scatter_timed(self, Workspace* work, int count) noexcept nogil:
        """Add the timed smooths' scores, and their products with every part."""
        cdef Tile* t = work.tile
        cdef Py_ssize_t j, side, first
        cdef const double* weights[2][3]  # by the two parts' sides
        weights[0][0], weights[0][1], weights[0][SHARED] = t.weight_aa, t.weight_ab, t.weight_ac
        weights[1][0], weights[1][1], weights[1][SHARED] = t.weight_ab, t.weight_bb, t.weight_bc
        for side in range(2):
            first = self.n_parts - (2 - side) * self.n_timed
            scatter(work.cells, self.parts + first, work.lanes + first, self.n_timed,
                    &t.score_b[0] if side else &t.score_a[0], weights[side][side], count)
            for j in range(first):
                if self.kind == INTERVAL or (side == 1) == (self.side_of(j) == 1):
                    scatter_part(work.cells, self.parts + j, work.lanes + j, work.lanes + first,
                                 self.n_timed, NULL, weights[side][self.side_of(j)], False, count)

    cdef void scatter_tile_scores(self, Workspace* work, int count) noexcept nogil:
        cdef Tile* t = work.tile
        cdef Py_ssize_t timed = self.n_timed, first = self.n_parts - 2 * timed
        if self.n_times == 1:
            scatter_scores(work.cells, work.lanes, self.n_parts, t.score_a, count)
            return
        scatter_scores(work.cells, work.lanes, 1, t.score_a, count)
        scatter_scores(work.cells, work.lanes + 1, 1, t.score_b, count)
        scatter_scores(work.cells, work.lanes + 2, first - 2, t.score_c, count)
        if timed:
            scatter_scores(work.cells, work.lanes + first, timed, t.score_a, count)
            scatter_scores(work.cells, work.lanes + first + timed, timed, t.score_b, count)

    cdef void collect(self, Workspace* work, double[:, ::1] sums) noexcept nogil:
        cdef Py_ssize_t i, j, size = self.size, padded = self.size + 3
        cdef const double* half = work.half
        cdef double* score = work.half + padded * padded
        for j in range(self.n_parts):
            fold(work.half, score, padded, work.cells, &self.parts[j], &self.columns[0],
                 self.n_spans)
        for i in range(size):
            for j in range(size):
                sums[i, j] = half[i * padded + j] + half[j * padded + i]
            sums[size, i] = score[i]

    cdef inline Py_ssize_t column_of(self, Workspace* work, Py_ssize_t part, int i) noexcept nogil:
        return self.columns[work.lanes[part].place[i] // CELL]

    def sums(
        self, const double[::1] coefficients not None, double alpha, bint observed,
        bint with_information=True,
    ):
        """The log-likelihood, and the information (or zeros) with the score as one more row."""
        result = np.empty((self.size + 1, self.size))
        cdef double[:, ::1] out = result
        cdef Workspace work = self.open(coefficients, True)
        cdef Py_ssize_t start = 0
        cdef int i, count
        cdef double loglik = 0
        with nogil:
            while start < self.n_rows:
                count = <int>min(<Py_ssize_t>TILE, self.n_rows - start)
                self.evaluate_tile(&work, start, count, alpha, observed)
                if with_information:
                    self.scatter_tile(&work, count)
                else:
                    self.scatter_tile_scores(&work, count)
                start += count
            self.collect(&work, out)
            for i in range(TILE):
                loglik += work.tile.loglik[i]
            free(work.allocation)
        return loglik, result

    def row_values(self, const double[::1] coefficients not None, double alpha, bint observed):
        """Five rows of values by data row: predictors a and b, their scores, and a's weight."""
        result = np.empty((5, self.n_rows))
        cdef double[:, ::1] out = result
        cdef Workspace work = self.open(coefficients, False)
        cdef Py_ssize_t start = 0
        cdef int count
        with nogil:
            while start < self.n_rows:
                count = <int>min(<Py_ssize_t>TILE, self.n_rows - start)
                self.evaluate_tile(&work, start, count, alpha, observed)
                memcpy(&out[0, start], work.tile.a.x, 8 * count)
                memcpy(&out[1, start], work.tile.b.x, 8 * count)
                memcpy(&out[2, start], work.tile.score_a, 8 * count)
                memcpy(&out[3, start], work.tile.score_b, 8 * count)
                memcpy(&out[4, start], work.tile.weight_aa, 8 * count)
                start += count
            free(work.allocation)
        return result

    cdef inline bint belongs(self, Py_ssize_t part, Py_ssize_t side) noexcept nogil:
        """Whether a part enters a row's first or second predictor."""
        cdef Py_ssize_t own = self.side_of(part)
        return own == side or own == SHARED and (side == 0 or self.kind == INTERVAL)

    def linearised(self, const double[::1] coefficients not None):
        """Each row's predictors, and their gradients as a sparse matrix of quads.

        The matrix has a row for each predictor: where its quads start, the first column of each
        quad, and their values.
        """
        cdef Py_ssize_t j, side, row, count, filled = 0, start = 0, each = 0
        for side in range(self.n_times):
            for j in range(self.n_parts):
                each += self.belongs(j, side)
        result = (
            np.empty((self.n_rows, self.n_times)),
            np.zeros(self.n_rows * self.n_times + 1, np.intp),
            np.empty(self.n_rows * each, np.int32), np.empty((self.n_rows * each, 4)),
        )
        cdef double[:, ::1] predictors = result[0], quads = result[3]
        cdef Py_ssize_t[::1] starts = result[1]
        cdef int32_t[::1] columns = result[2]
        cdef Workspace work = self.open(coefficients, False)
        with nogil:
            while start < self.n_rows:
                count = min(<Py_ssize_t>TILE, self.n_rows - start)
                self.predict_tile(&work, start, <int>count)
                for row in range(count):
                    for side in range(self.n_times):
                        predictors[start + row, side] = (
                            work.tile.b.x[row] if side else work.tile.a.x[row])
                        for j in range(self.n_parts):
                            if self.belongs(j, side):
                                columns[filled] = self.column_of(&work, j, <int>row)
                                memcpy(&quads[filled, 0], &work.lanes[j].values[4 * row], 32)
                                filled += 1
                        starts[(start + row) * self.n_times + side + 1] = filled
                start += count
            free(work.allocation)
        return result

    def add_by_group(
        self, const double[::1] a not None, const double[::1] b,
        const Py_ssize_t[::1] groups not None, double[:, ::1] out not None,
    ):
        """Add a * (design row at a) + b * (design row at b) to `out[group]`, for every row.

        `out` has three columns to spare. A row whose group is not a row of `out` is skipped.
        """
        if a.shape[0] != self.n_rows or groups.shape[0] != self.n_rows or (
            self.n_times == 2 and (b is None or b.shape[0] != self.n_rows)
        ):
            raise ValueError("each row needs its multipliers and a group")
        if out.shape[1] != self.size + 3:
            raise ValueError("the output needs three columns more than there are coefficients")
        cdef Workspace work = self.open(None, False)
        cdef Py_ssize_t j, row, side, start = 0
        cdef int i, count
        cdef double shared
        cdef double* target
        with nogil:
            while start < self.n_rows:
                count = <int>min(<Py_ssize_t>TILE, self.n_rows - start)
                self.load_design(&work, start, count)
                for i in range(count):  # many groups' totals lie far outside the caches
                    if 0 <= groups[start + i] < out.shape[0]:
                        for j in range(self.n_parts):
                            target = &out[groups[start + i], self.column_of(&work, j, i)]
                            prefetch_far(target)
                            prefetch_far(target + 3)
                for i in range(count):
                    row = start + i
                    if not 0 <= groups[row] < out.shape[0]:
                        continue
                    shared = a[row] + b[row] if self.kind == INTERVAL else a[row]
                    for j in range(self.n_parts):
                        target = &out[groups[row], self.column_of(&work, j, i)]
                        side = self.side_of(j)
                        quad_store(target, quad_add_scaled(
                            quad_load(target),
                            shared if side == SHARED else b[row] if side else a[row],
                            quad_load(&work.lanes[j].values[4 * i])))
                start += count
            free(work.allocation)


include "spans.pxi"
