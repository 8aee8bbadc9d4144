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

/* B[.., a, c, ..] = B[.., c, a, ..] for c < a. The source lies earlier, so it is complete by now. */
static void mirror_axis(char *at, idx axis, idx before, idx order, const idx *extent, const idx *stride,
                        const uint8_t *tied, idx last_tied) {
    idx step = stride[axis], c = 0;
    if (axis > 0 && tied[axis]) {
        idx outer = stride[axis - 1];
        const char *from = at - before * outer + before * step;
        if (step == 8)
            for (; c < before; c++) memcpy(at + 8 * c, from + c * outer, 8);
        else
            for (; c < before; c++) memcpy(at + c * step, from + c * outer, step);
    }
    if (axis < last_tied)
        for (; c < extent[axis]; c++) mirror_axis(at + c * step, axis + 1, c, order, extent, stride, tied, last_tied);
}

/* Make each block symmetric in its tied axes; tied[k] says that axis k has the index of axis k - 1. */
void mirror(char *data, idx itemsize, idx blocks, idx order, const idx *offset, const idx *extent,
            const uint8_t *tied) {
    idx stride[64];
    for (idx block = 0; block < blocks; block++, extent += order, tied += order) {
        idx last_tied = 0, step = itemsize;
        for (idx k = order - 1; k >= 0; step *= extent[k--]) {
            stride[k] = step;
            if (tied[k] && !last_tied) last_tied = k;
        }
        if (last_tied) mirror_axis(data + offset[block] * itemsize, 0, 0, order, extent, stride, tied, last_tied);
    }
}
