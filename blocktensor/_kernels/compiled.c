/* Compiled twins of the NumPy kernels, called through ctypes, which releases the GIL.
 *
 * Each entry of a product is one sum in increasing order of the contracted index, whatever tile it
 * falls in, so splitting the work differently never changes a bit.
 *
 * A complex number is two `parts`, real and imaginary, and a real one is one. The same arithmetic serves both:
 * (a + bi) z = a z + b (iz), so a complex sum of n terms is a real sum of 2n. Arguments count numbers, not parts.
 *
 *   storage.h    where a block lies
 *   prefetch.h   what to ask memory for ahead of time; it never changes a result
 *   tile.h       a tile of sums in registers, and how it is loaded and stored
 *   form.h       the first contraction, straight from the blocks of A
 *   staircase.h  every later contraction
 *   descend.h    the contractions of a unit depth first, and the scatter into blocks of C
 *
 * The last four are included by gather_gemm.h, once for each instruction set and precision. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t idx;

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#ifdef __clang__ /* given a count, it would unroll before the bounds are constants, and keep the sums in memory */
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define PASTE(name, suffix) name##_##suffix
#define JOIN(name, suffix) PASTE(name, suffix)
#define NAME(name) JOIN(JOIN(name, ISA), REAL)

enum { DONE, NO_MEMORY, NO_BLOCK };
enum {
    LINE_BYTES = 64,
    MOST_MODES = 64,    /* as in NumPy */
    STRIPS = 3,         /* vectors across a tile: its sums then fill three quarters of the registers */
    SLICE = 128,        /* terms of a sum taken at once, so that a tile's operand stays in the first-level cache */
    FORM_BAND = 96,     /* rows whose unfinished sums stay in cache from one slice to the next */
    SCATTER_ITEMS = 128 /* addresses in C worked out at once; each keeps a cache line busy */
};

INLINE idx ceiling(idx a, idx b) { return (a + b - 1) / b; }

/* u / d for 0 <= u < 2^31, given 1.0 / d. Division is slow, and has no vector form. */
INLINE int32_t quotient(int32_t u, double inverse) { return (int32_t)((u + 0.5) * inverse); }

INLINE void *line_aligned(void *memory) { return (char *)memory + (-(uintptr_t)memory & (LINE_BYTES - 1)); }

#include "prefetch.h"
#include "storage.h"

/* A matrix in pieces: piece k has rows first[k] to first[k + 1] - 1, `stride` bytes apart from address[k]. */
typedef struct {
    idx count, stride;
    const idx *first, *address;
} Pieces;

/* For each index of the contracted mode, the piece in which it was found last. */
typedef struct {
    uintptr_t *restrict address;
    uint32_t *restrict first, *restrict rows;
} Latest;

static idx piece_of(const Pieces *t, idx row) {
    idx k = 0;
    for (idx left = t->count; left > 1; left -= left / 2) k += t->first[k + left / 2] <= row ? left / 2 : 0;
    return k;
}

/* One contraction of `descend`; see Step in descend.py. All are int64 there. */
typedef struct {
    idx mode, n, p, tied, rows, chunk, room, table, x, buffer;
} Step;

#define ISA portable
#define TARGET
#define VECTOR_BYTES 16
#define TILE_ROWS 4
#define REAL double
#include "gather_gemm.h"
#define REAL float
#include "gather_gemm.h"
#undef ISA
#undef TARGET
#undef VECTOR_BYTES
#undef TILE_ROWS

#if defined(__x86_64__)
#include <immintrin.h>

#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#define TILE_ROWS 4
#define MASK(k) _mm256_cmpgt_epi32(_mm256_set1_epi32((k) * sizeof(REAL) / 4), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
#define LOAD_FIRST(p, k) _mm256_maskload_ps((const float *)(p), MASK(k))
#define STORE_FIRST(p, v, k) _mm256_maskstore_ps((float *)(p), MASK(k), (__m256)(v))
#define REAL double
#include "gather_gemm.h"
#define REAL float
#include "gather_gemm.h"
#undef ISA
#undef TARGET
#undef VECTOR_BYTES
#undef TILE_ROWS
#undef MASK
#undef LOAD_FIRST
#undef STORE_FIRST

#define ISA avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define VECTOR_BYTES 64
#define TILE_ROWS 8
#define MASK(k) ((__mmask16)((1u << ((k) * sizeof(REAL) / 4)) - 1))
#define LOAD_FIRST(p, k) _mm512_maskz_loadu_ps(MASK(k), p)
#define STORE_FIRST(p, v, k) _mm512_mask_storeu_ps(p, MASK(k), (__m512)(v))
#define REAL double
#include "gather_gemm.h"
#define REAL float
#include "gather_gemm.h"
#endif

/* The widest instruction set that this processor runs. */
const char *instruction_set(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f")) return "avx512";
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return "avx2";
#endif
    return "portable";
}

/* As INTERFACE in _native.py, which refuses a build with another number. */
int interface(void) { return 6; }
