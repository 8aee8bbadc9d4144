/* Compiled twins of the NumPy kernels, called through ctypes, which releases the GIL.
 *
 * Each entry of a product is one sum in increasing order of the contracted index, whatever tile it
 * falls in, so splitting the work differently never changes a bit. Each function shares its work among a `team`.
 *
 * A complex number is two `parts`, real and imaginary, and a real one is one. The same arithmetic serves both:
 * (a + bi) z = a z + b (iz), so a complex sum of n terms is a real sum of 2n. Arguments count numbers, not parts.
 *
 *   storage.h     where a block lies
 *   pieces.h      where a temporary's rows lie
 *   prefetch.h    what to ask memory for ahead of time; it never changes a result
 *
 * gather_gemm.h includes the others, once for each instruction set and precision:
 *
 *   tile.h        a tile of sums in registers
 *   panel.h       how the blocks of A become factors
 *   form.h        the first contraction
 *   stair_tile.h  the tiles of every later contraction
 *   staircase.h   and their order
 *   scatter.h     from the last temporary into the blocks of C
 *   descend.h     the contractions of a unit, depth first */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../../_team.h"

typedef int64_t idx;

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#ifdef __clang__ /* given a count, it would unroll before the bounds are constants, and keep the sums in memory */
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif
#define ROLLED _Pragma("GCC unroll 1")
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define INTEGER_LIKE(real) __typeof__(_Generic(real, double: (int64_t)0, float: (int32_t)0))
#define SHUFFLE(a, b, ...) \
    __builtin_shuffle(a, b, (INTEGER_LIKE(a[0]) __attribute__((vector_size(sizeof(a))))){__VA_ARGS__})
#endif
/* Two vectors of 4 or 8 lanes, interleaved. */
#define FIRST_HALVES_4 0, 4, 1, 5
#define SECOND_HALVES_4 2, 6, 3, 7
#define FIRST_HALVES_8 0, 8, 1, 9, 2, 10, 3, 11
#define SECOND_HALVES_8 4, 12, 5, 13, 6, 14, 7, 15
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define PASTE(name, suffix) name##_##suffix
#define JOIN(name, suffix) PASTE(name, suffix)
#define NAME(name) JOIN(JOIN(name, ISA), REAL)

enum { DONE = 0, NO_MEMORY = 1, NO_BLOCK = 2, NOT_FINITE = 4 }; /* bits of a status */
enum {
    LINE_BYTES = 64,
    MOST_MODES = 64,    /* as in NumPy */
    STRIPS = 3,         /* vectors across a tile: its sums then fill three quarters of the registers */
    SLICE = 256,        /* terms of a sum taken at once; a tile's operands would not stay in cache with many more */
    PATCH_LINES = 1536, /* that a patch reads, unless its sums are long */
    PATCH_STRIPS = 12,  /* the fewest in a patch: they share what it reads of X */
    ROW_LINES = 8,      /* read at once where a row's lines are adjacent, since finding a page costs as much as a few */
    BAND_LINES = 24,    /* the most across a patch of `staircase` */
    FORM_ROWS = 256,    /* in a patch of `form`: many, since neighbouring rows are what lies together in A */
    FORM_TERMS = 64,    /* and so it has few terms */
    FORM_SUMS = 4096,   /* lines of its unfinished sums, which stay in cache; a wide result gets fewer rows */
    LEAST_SPAN = 24,    /* rows of X in a turn of `descend`; with fewer, the turns would read their columns too often */
    DENSE_ENOUGH = 2,   /* if it needs one in so many bytes of a stretch of A, it asks for them all */
    WAITING_MOVES = 32  /* into C: enough to hide the memory's latency, and a power of two */
};

INLINE idx ceiling(idx a, idx b) { return (a + b - 1) / b; }

/* u / d for 0 <= u < 2^31, given 1.0 / d. Division is slow, and has no vector form. */
INLINE int32_t quotient(int32_t u, double inverse) { return (int32_t)((u + 0.5) * inverse); }

INLINE void *line_aligned(void *memory) { return (char *)memory + (-(uintptr_t)memory & (LINE_BYTES - 1)); }

/* Each member of a team works in lines of its own. */
INLINE idx whole_line_bytes(idx bytes) { return ceiling(bytes, LINE_BYTES) * LINE_BYTES; }

#include "pieces.h"
#include "prefetch.h"
#include "storage.h"

/* One contraction of `descend`; see Step in descend.py. All are int64 there. */
typedef struct {
    idx mode, n, low, high, tied, rows, chunk, room, table, x, buffer, own_bytes;
} Step;

#define ISA portable
#define KEEP(v) (void)(v)
#define TARGET
#define VECTOR_BYTES 16
#define TILE_ROWS 4
#define REAL double
#include "gather_gemm.h"
#define REAL float
#include "gather_gemm.h"
#undef ISA
#undef KEEP
#undef TARGET
#undef VECTOR_BYTES
#undef TILE_ROWS

#if defined(__x86_64__)
#include <immintrin.h>
#define KEEP(v) __asm__ volatile("" : : "v"(v))

#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#define TILE_ROWS 4
#define BELOW(k) \
    _mm256_cmpgt_epi32(_mm256_set1_epi32((k) * sizeof(REAL) / 4), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
#define MASK(low, high) (BELOW(high) ^ BELOW(low))
#define LOAD_LANES(v, p, low, high) _mm256_or_ps((__m256)(v), _mm256_maskload_ps((const float *)(p), MASK(low, high)))
#define STORE_LANES(p, v, low, high) _mm256_maskstore_ps((float *)(p), MASK(low, high), (__m256)(v))
#define REAL double
#include "gather_gemm.h"
#define REAL float
#include "gather_gemm.h"
#undef ISA
#undef TARGET
#undef VECTOR_BYTES
#undef TILE_ROWS
#undef MASK
#undef LOAD_LANES
#undef STORE_LANES

#define ISA avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define VECTOR_BYTES 64
#define TILE_ROWS 8
#define MASK(low, high) ((__mmask16)((1u << ((high) * sizeof(REAL) / 4)) - (1u << ((low) * sizeof(REAL) / 4))))
#define LOAD_LANES(v, p, low, high) _mm512_mask_loadu_ps((__m512)(v), MASK(low, high), (const void *)(p))
#define STORE_LANES(p, v, low, high) _mm512_mask_storeu_ps((void *)(p), MASK(low, high), (__m512)(v))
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
int interface(void) { return 11; }
