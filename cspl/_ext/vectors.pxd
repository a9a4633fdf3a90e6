from libc.stdint cimport uint64_t


cdef extern from "vectors.h" nogil:
    enum: WIDE

    ctypedef struct wide:
        pass
    ctypedef struct quad:
        pass
    ctypedef struct factor:
        pass
    ctypedef struct spread:
        pass

    void prefetch(const void* address)
    void prefetch_far(const void* address)  # into the second-level cache

    wide wide_zero()
    void wide_store(double* to, wide value)
    wide wide_add_scaled(wide total, double a, const double* b)
    wide wide_add_product(wide total, const double* a, const double* b)

    quad quad_load(const double* source)
    void quad_store(double* to, quad a)
    quad quad_scaled(double a, quad b)
    quad quad_add_scaled(quad total, double a, quad b)
    quad quad_add_product(quad total, quad a, quad b)

    factor factor_load(const double* source)
    quad quad_of(factor a)
    spread spread_of(factor a, double weight)
    void cell_add(double* cell, spread a, factor b)

    uint64_t bits_of(double x)
    double from_bits(uint64_t b)
