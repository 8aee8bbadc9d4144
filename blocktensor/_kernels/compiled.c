/* Compiled twins of the NumPy kernels, called through ctypes, which releases the GIL.
 *
 * Each entry of a product is one sum in increasing order of the contracted index, whatever tile it
 * falls in, so splitting the work differently never changes a bit. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t idx;

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define PASTE(name, suffix) name##_##suffix
#define JOIN(name, suffix) PASTE(name, suffix)
#define NAME(name) JOIN(JOIN(name, ISA), REAL)

INLINE idx row_at(const int32_t *order, idx position, idx rows) {
    position = MIN(position, rows - 1);
    return order ? order[position] : position;
}

/* A tile's operand stays in the first-level cache for this many values of the contracted index, */
#define SLICE 128
/* and meets this many rows of A before the next is loaded. */
#define BAND_ROWS 48

/* Cut n into nearly equal slices of whole blocks, near SLICE long. */
INLINE idx slice_length(idx n, idx block_size) {
    idx slices = (n + SLICE - 1) / SLICE, blocks = (n + block_size - 1) / block_size;
    return MIN(n, (blocks + slices - 1) / slices * block_size);
}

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
int interface(void) { return 2; }
