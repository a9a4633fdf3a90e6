/* Vector primitives. The kernels are compiled once for each instruction set, and the
   compiler's target decides what these become. */
#ifndef CSPL_VECTORS_H
#define CSPL_VECTORS_H

#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) || defined(__clang__)
#if defined(__AVX512F__)
#include <immintrin.h>
#define WIDE 8
#define PIECE 4
#elif defined(__AVX2__)
#define WIDE 4
#define PIECE 4
#else
#define WIDE 2
#define PIECE 2
#endif
#define INLINE static inline __attribute__((always_inline))
#define prefetch(address) __builtin_prefetch(address)
#define prefetch_far(address) __builtin_prefetch(address, 0, 2)
typedef double wide __attribute__((vector_size(8 * WIDE), aligned(8)));
typedef double piece __attribute__((vector_size(8 * PIECE), aligned(8)));
#else
#define WIDE 1
#define PIECE 1
#define INLINE static __inline
#define prefetch(address) ((void)0)
#define prefetch_far(address) ((void)0)
typedef double wide;
typedef double piece;
#endif

/* ---- The widest register. */

INLINE wide wide_zero(void) { wide zero = {0}; return zero; }
INLINE void wide_store(double *to, wide value) { *(wide *)to = value; }
INLINE wide wide_add_scaled(wide sum, double a, const double *b) {
    return sum + a * *(const wide *)b;
}
INLINE wide wide_add_product(wide sum, const double *a, const double *b) {
    return sum + *(const wide *)a * *(const wide *)b;
}

/* ---- Four lanes: the B-splines that are non-zero on one knot span. */

#define EACH_PIECE for (int k = 0; k < 4 / PIECE; k++)
typedef struct { piece part[4 / PIECE]; } quad;

INLINE quad quad_load(const double *from) {
    quad out;
    EACH_PIECE out.part[k] = ((const piece *)from)[k];
    return out;
}
INLINE void quad_store(double *to, quad a) { EACH_PIECE ((piece *)to)[k] = a.part[k]; }
INLINE quad quad_scaled(double a, quad b) {
    EACH_PIECE b.part[k] *= a;
    return b;
}
INLINE quad quad_add_scaled(quad sum, double a, quad b) {
    EACH_PIECE sum.part[k] += a * b.part[k];
    return sum;
}
INLINE quad quad_add_product(quad sum, quad a, quad b) {
    EACH_PIECE sum.part[k] += a.part[k] * b.part[k];
    return sum;
}

/* ---- cell[4 x 4] += a b'. A `factor` holds four lanes ready for many such products, and a
   `spread` holds them weighted, for the left side. */

#if WIDE == 8
typedef __m512d factor;
typedef struct { __m512d top, bottom; } spread;

INLINE factor factor_load(const double *from) {
    return _mm512_broadcast_f64x4(_mm256_loadu_pd(from));
}
INLINE quad quad_of(factor a) { quad out = {{_mm512_castpd512_pd256(a)}}; return out; }
INLINE spread spread_of(factor a, double weight) {
    __m512d scaled = a * weight;
    spread out = {_mm512_permutexvar_pd(_mm512_set_epi64(1, 1, 1, 1, 0, 0, 0, 0), scaled),
                  _mm512_permutexvar_pd(_mm512_set_epi64(3, 3, 3, 3, 2, 2, 2, 2), scaled)};
    return out;
}
INLINE void cell_add(double *cell, spread a, factor b) {
    *(wide *)cell += a.top * b;
    *(wide *)(cell + 8) += a.bottom * b;
}
#else
typedef struct { quad lanes; const double *from; } factor;
typedef struct { piece lane[4]; } spread;

INLINE factor factor_load(const double *from) { factor out = {quad_load(from), from}; return out; }
INLINE quad quad_of(factor a) { return a.lanes; }
INLINE spread spread_of(factor a, double weight) {
    piece zero = {0}, all = weight - zero;
    spread out = {{a.from[0] * all, a.from[1] * all, a.from[2] * all, a.from[3] * all}};
    return out;
}
INLINE void cell_add(double *cell, spread a, factor b) {
    for (int row = 0; row < 4; row++)
        EACH_PIECE ((piece *)(cell + 4 * row))[k] += a.lane[row] * b.lanes.part[k];
}
#endif

/* ---- Bit casts, for the branch-free exp and log. */

INLINE uint64_t bits_of(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
INLINE double from_bits(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

#endif
