"""Count the distinct rows of some columns, in a hash table. Rows are equal if their bits are."""

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy

import numpy as np

cdef enum:
    TILE = 256

cdef uint64_t ODD = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio


cdef struct Table:
    Py_ssize_t width  # of a record: its first row, its count, its hash, and then its values
    Py_ssize_t size
    int bits  # there are 2^bits slots, at most a quarter of them in use
    uint32_t* slots  # a record's number from 1, or 0
    uint64_t* records


cdef bint grow(Table* table) noexcept nogil:
    """Double the room, and say whether there was the memory."""
    table.bits += 1
    cdef uint64_t slot, n_slots = <uint64_t>1 << table.bits
    cdef void* moved = realloc(table.records, (n_slots // 4) * table.width * sizeof(uint64_t))
    cdef Py_ssize_t k
    if moved == NULL:
        return False
    table.records = <uint64_t*>moved
    free(table.slots)
    table.slots = <uint32_t*>calloc(n_slots, sizeof(uint32_t))
    if table.slots == NULL:
        return False
    for k in range(table.size):
        slot = table.records[k * table.width + 2] >> (64 - table.bits)
        while table.slots[slot]:
            slot = (slot + 1) & (n_slots - 1)
        table.slots[slot] = <uint32_t>(k + 1)
    return True


cdef void load(
    const Py_buffer* column, Py_ssize_t start, Py_ssize_t count, uint64_t* values, uint64_t* hashes,
) noexcept nogil:
    """Widen a tile of one column, and stir it into the rows' hashes."""
    cdef Py_ssize_t i, stride = column.strides[0], itemsize = column.itemsize
    cdef const char* item = <const char*>column.buf + start * stride
    cdef uint64_t value, mixed
    cdef uint32_t half
    cdef uint16_t quarter
    for i in range(count):
        if itemsize == 8:
            memcpy(&value, item, 8)
        elif itemsize == 1:
            value = (<const uint8_t*>item)[0]
        elif itemsize == 4:
            memcpy(&half, item, 4)
            value = half
        else:
            memcpy(&quarter, item, 2)
            value = quarter
        item += stride
        # Whole floats differ only in their high bits, which a product alone would shift out.
        mixed = hashes[i] ^ value
        values[i], hashes[i] = value, (mixed ^ (mixed >> 32)) * ODD


cdef void insert(
    Table* table, Py_ssize_t start, Py_ssize_t count, const uint64_t* tile, const double* repeats,
) noexcept nogil:
    """Count a tile of rows: their hashes, and then each column. There must be room for all."""
    cdef Py_ssize_t i, k, width = table.width
    cdef int shift = 64 - table.bits
    cdef uint64_t slot, difference, times, last = (<uint64_t>1 << table.bits) - 1
    cdef uint64_t* record
    cdef uint32_t likely[TILE]
    for i in range(count):  # apart, so that the cache misses overlap
        likely[i] = table.slots[tile[i] >> shift]
    for i in range(count):
        slot, times = tile[i] >> shift, 1 if repeats == NULL else <uint64_t>repeats[start + i]
        likely[i] = likely[i] or table.slots[slot]
        while likely[i]:
            record, difference = table.records + (likely[i] - 1) * width, 0
            for k in range(3, width):
                difference |= record[k] ^ tile[(k - 2) * TILE + i]
            if not difference:
                record[1] += times
                break
            slot = (slot + 1) & last
            likely[i] = table.slots[slot]
        else:
            record = table.records + table.size * width
            record[0], record[1] = start + i, times
            for k in range(2, width):
                record[k] = tile[(k - 2) * TILE + i]
            table.size += 1
            table.slots[slot] = <uint32_t>table.size


cdef bint fill(
    Table* table, const Py_buffer* columns, const double* repeats, uint64_t* tile, Py_ssize_t most,
) noexcept nogil:
    """Count the rows until more than `most` differ, and say whether there was the memory."""
    cdef Py_ssize_t i, k, count, start = 0, n = columns[0].shape[0]
    while start < n and table.size <= most:
        count = min(<Py_ssize_t>TILE, n - start)
        if 4 * (table.size + count) > (<Py_ssize_t>1 << table.bits) or start == 0:
            if not grow(table):
                return False
        for i in range(count):
            tile[i] = 0
        for k in range(table.width - 3):
            load(&columns[k], start, count, tile + (k + 1) * TILE, tile)
        insert(table, start, count, tile, repeats)
        start += count
    return True


def count_rows(list columns not None, const double[::1] repeats, Py_ssize_t most):
    """Where each distinct row first occurs, in order, and how often; None if over `most` differ.

    `repeats` says how often each row counts, in whole numbers.
    """
    for column in columns:
        if column.ndim != 1 or column.shape != columns[0].shape:
            raise ValueError("the columns differ in length")
        if column.dtype.kind not in "biuf" or column.itemsize > 8:
            raise ValueError("the columns must hold numbers of at most 8 bytes")
    if not columns:
        raise ValueError("there must be a column")
    if repeats is not None and repeats.shape[0] != len(columns[0]):
        raise ValueError("the repeats and the columns differ in length")
    cdef const double* times = &repeats[0] if repeats is not None and repeats.shape[0] else NULL
    most = min(most, 1 << 30)
    cdef Py_ssize_t k, n_columns = len(columns)
    cdef Table table = Table(n_columns + 3, 0, 11, NULL, NULL)
    cdef Py_buffer* views = <Py_buffer*>calloc(n_columns, sizeof(Py_buffer))
    cdef uint64_t* tile = <uint64_t*>calloc((n_columns + 1) * TILE, sizeof(uint64_t))
    cdef Py_ssize_t[:, ::1] found
    cdef bint had_memory = views != NULL and tile != NULL
    try:
        if had_memory:
            for k in range(n_columns):
                PyObject_GetBuffer(columns[k], &views[k], PyBUF_STRIDES)
            with nogil:
                had_memory = fill(&table, views, times, tile, most)
        if not had_memory:
            raise MemoryError
        if table.size > most:
            return None
        found = result = np.empty((2, table.size), dtype=np.intp)
        for k in range(table.size):
            found[0, k] = table.records[k * table.width]
            found[1, k] = table.records[k * table.width + 1]
        return result[0], result[1].astype(np.float64)
    finally:
        for k in range(n_columns if views != NULL else 0):
            PyBuffer_Release(&views[k])
        free(views)
        free(tile)
        free(table.slots)
        free(table.records)
