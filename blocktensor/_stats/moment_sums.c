/* The compiled twin of `_sum_by_gemm` in summing.py: sums over samples of a row's product times a column's.
 *
 *     sums[row, column] += sum over samples s of  (product of z[i, s], i in row) (product of z[j, s], j in column)
 *
 * Samples are taken a slice at a time. For each slice,
 *
 *     1. the variables z are centred, and laid out with the samples adjacent;
 *     2. the products of all rows are formed, as a panel that stays in the second-level cache;
 *     3. for each strip of columns, their products are formed, and stay in the first-level cache while
 *     4. tiles of sums in registers run down the rows that reach this strip.
 *
 * An entry adds up each slice in order, and then the slices in order, whatever tile it falls in. So cutting the
 * tensor differently never changes a bit. */
#include <stdint.h>

typedef int64_t idx;

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define UNROLL _Pragma("GCC unroll 16")
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (idx __attribute__((vector_size(sizeof(a))))){__VA_ARGS__})
#endif
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define PASTE(name, suffix) name##_##suffix##_double
#define JOIN(name, suffix) PASTE(name, suffix)
#define NAME(name) JOIN(name, ISA)

enum {
    LINE = 8,             /* doubles in a cache line; no vector and no side of a square is longer */
    SLICE = 128,          /* samples taken at once; with many more, a strip would leave the first-level cache */
    PITCH = SLICE + LINE, /* from one variable to the next; a power of two would crowd them into few cache sets */
    TILE_VECTORS = 3      /* across a tile: its sums then fill three quarters of the registers */
};

typedef struct {
    const idx *variables; /* `order` of them for each tuple */
    idx order, count;
} Tuples;

/* summing.py asks for these two, so that it repeats no constant. */
idx moment_slice(void) { return SLICE; }

/* The doubles of scratch memory that `add_products` needs. */
idx moment_scratch(idx variables, idx rows) {
    const idx centred = (variables + 1) * PITCH;
    const idx panel = (rows + LINE) * SLICE;
    const idx strip = TILE_VECTORS * LINE * SLICE;
    return centred + panel + strip + LINE;
}

/* `weights` is NULL if all are 1. Samples beyond the last have none. */
INLINE double weight_of(const double *weights, idx s, idx count) {
    if (s >= count) return 0;
    return weights ? weights[s] : 1;
}

/* Of `count` samples, z[v, s] = (samples[s, variables[v]] - shifts[0, v]) - shifts[1, v], and then a row of their
 * weights. Samples of no weight become zeros, so that they cannot overflow. Zeros also fill up the last line. */
INLINE void centre(const double *samples, idx stride, idx count, const double *weights, const idx *variables, idx n,
                   const double *shifts, double *restrict z) {
    for (idx first = 0; first < count; first += LINE) {
        const double *sample[LINE];
        UNROLL for (int s = 0; s < LINE; s++) sample[s] = samples + MIN(first + s, count - 1) * stride;
        for (idx v = 0; v < n; v++) {
            const idx column = variables[v];
            const double mean = shifts[v], rest = shifts[n + v];
            UNROLL for (int s = 0; s < LINE; s++) z[v * PITCH + first + s] = (sample[s][column] - mean) - rest;
        }
        for (idx s = first; s < first + LINE; s++) {
            const double weight = weight_of(weights, s, count);
            z[n * PITCH + s] = weight;
            if (weight == 0)
                for (idx v = 0; v < n; v++) z[v * PITCH + s] = 0;
        }
    }
}

/* EXCHANGE(d, low, high) is one step of a transposition. In the lanes whose number has bit d set, square[r] takes
 * from square[r + d], and gives to its other lanes. */
#define LIST(...) __VA_ARGS__
#define EXCHANGE(d, low, high)                                         \
    UNROLL for (int r = 0; r < LANES; r++) if (!(r & d)) {             \
        const VECTOR upper = square[r], lower = square[r + d];         \
        square[r] = SHUFFLE(upper, lower, LIST low);                   \
        square[r + d] = SHUFFLE(upper, lower, LIST high);              \
    }

#define ISA portable
#define TARGET
#define KEEP(v) (void)(v)
#define LANES 2
#define TILE_ROWS 4
#define TRANSPOSE EXCHANGE(1, (0, 2), (1, 3))
#include "moment_tiles.h"

#if defined(__x86_64__)
#undef KEEP
#define KEEP(v) __asm__ volatile("" : : "v"(v))

#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define TILE_ROWS 4
#define TRANSPOSE                           \
    EXCHANGE(1, (0, 4, 2, 6), (1, 5, 3, 7)) \
    EXCHANGE(2, (0, 1, 4, 5), (2, 3, 6, 7))
#include "moment_tiles.h"

#define ISA avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define LANES 8
#define TILE_ROWS 8
#define TRANSPOSE                                                         \
    EXCHANGE(1, (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15)) \
    EXCHANGE(2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)) \
    EXCHANGE(4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15))
#include "moment_tiles.h"
#endif

/* As `_place_by_index` in summing.py:
 * out[bases[column] + offsets[row] * widths[column]] = sums[row, column] / divisor */
void place_sums(const double *sums, const idx *starts, idx rows, const idx *offsets, const idx *bases,
                const idx *widths, double divisor, double *out) {
    for (idx row = 0; row < rows; row++) {
        const idx length = starts[row + 1] - starts[row];
        for (idx column = 0; column < length; column++)
            out[bases[column] + offsets[row] * widths[column]] = sums[starts[row] + column] / divisor;
    }
}

/* As `_shifted_total_by_numpy` in kernels.py:
 * total[v] += the sum over samples s of weights[s] (samples[s, v] - shift[v]).
 * Samples are added a line at a time, by Kahan's method: `excess` is what rounding has added to the total. */
void add_shifted(const double *samples, idx stride, idx count, const double *weights, idx n, const double *shift,
                 double *restrict total, double *restrict excess) {
    for (idx first = 0; first < count; first += LINE) {
        const double *sample[LINE];
        double weight[LINE];
        UNROLL for (int s = 0; s < LINE; s++) {
            weight[s] = weight_of(weights, first + s, count);
            sample[s] = weight[s] == 0 ? shift : samples + (first + s) * stride; /* so that it cannot overflow */
        }
        for (idx v = 0; v < n; v++) {
            double sum = 0;
            UNROLL for (int s = 0; s < LINE; s++) sum += weight[s] * (sample[s][v] - shift[v]);
            sum -= excess[v];
            const double rounded = total[v] + sum;
            excess[v] = (rounded - total[v]) - sum;
            total[v] = rounded;
        }
    }
}
