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
 * tensor differently never changes a bit. A team cuts the sums into rectangles, each of which is a turn. */
#include <stdint.h>
#include <stdlib.h>

#include "../_team.h"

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
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CEILING(a, b) (((a) + (b) - 1) / (b))
#define PASTE(name, suffix) name##_##suffix##_double
#define JOIN(name, suffix) PASTE(name, suffix)
#define NAME(name) JOIN(name, ISA)

enum {
    LINE = 8,             /* doubles in a cache line; no vector and no side of a square is longer */
    SLICE = 128,          /* samples taken at once; with many more, a strip would leave the first-level cache */
    PITCH = SLICE + LINE, /* from one variable to the next; a power of two would crowd them into few cache sets */
    TILE_VECTORS = 3,     /* across a tile: its sums then fill three quarters of the registers */
    TURN_ROWS = 128,      /* in a turn of a team; with fewer, forming the columns' products would take too long */
    TURN_COLUMNS = 48,    /* the same for the rows' products; a turn has a multiple of this, which is whole strips */
    RECTANGLES_A_MEMBER = 6, /* so that the members end at about the same time */
    TEAM_CENTRED = 1 << 18,  /* doubles that a team centres between two meetings; they stay in the shared cache */
    PLACED_BYTES = 32     /* placing a sum takes as long as copying so many */
};

typedef struct {
    const idx *variables; /* `order` of them for each tuple */
    idx order, count;
} Tuples;

/* Some rows and columns of a patch, and `count` samples that are centred in `z`, a slice after a slice. Row r has the
 * sums from starts[r] to starts[r + 1], and the rectangle has those from its column `left` on. */
typedef struct {
    const double *z;
    idx count, slice_length;
    Tuples rows, columns;
    const idx *starts;
    double *sums;
    idx left;
} Rectangle;

typedef void (*AddRectangle)(const Rectangle *rectangle, double *scratch);

static idx slice_length(idx variables) { return (variables + 1) * PITCH; }

static idx slices_at_once(idx team, idx variables) { return team > 1 ? CEILING(TEAM_CENTRED, slice_length(variables)) : 1; }

static idx rectangle_rows(idx team, idx rows) { return team > 1 ? MIN(rows, TURN_ROWS) : rows; }

/* For a panel and a strip. */
static idx member_scratch(idx rows) { return (rows + LINE + TILE_VECTORS * LINE) * SLICE; }

/* summing.py asks for these two, so that it repeats no constant. */
idx moment_slice(void) { return SLICE; }

/* The doubles of scratch memory that `add_products` needs, for a team of this size. */
idx moment_scratch(idx team, idx variables, idx rows) {
    const idx centred = team > 1 ? TEAM_CENTRED + slice_length(variables) : slice_length(variables);
    return centred + team * member_scratch(rectangle_rows(team, rows)) + LINE;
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

/* Tuples hold positions in `variables`; position n is the weight. `weights` is NULL if all are 1. */
typedef struct {
    const double *samples;
    idx stride, count;
    const double *weights;
    const idx *variables;
    idx n;
    const double *shifts;
} Samples;

/* The samples from `first` on, and how a patch is cut: `across` rectangles side by side, of so many rows and columns. */
typedef struct {
    Samples given;
    idx first;
    Rectangle patch;
    AddRectangle add;
    idx rows, columns, across;
    double *z, *scratch;
} Summing;

/* A turn is a slice. */
static idx centre_turn(void *work, idx turn, idx member) {
    const Summing *all = work;
    const Samples s = all->given;
    const idx first = all->first + turn * SLICE;
    const double *weights = s.weights ? s.weights + first : NULL;
    double *z = all->z + turn * all->patch.slice_length;
    centre(s.samples + first * s.stride, s.stride, MIN(SLICE, s.count - first), weights, s.variables, s.n, s.shifts, z);
    return 0;
}

static idx rectangle_turn(void *work, idx turn, idx member) {
    const Summing *all = work;
    Rectangle own = all->patch;
    const idx top = turn / all->across * all->rows;
    own.starts += top, own.left = turn % all->across * all->columns;
    own.rows.variables += top * own.rows.order, own.rows.count = MIN(all->rows, own.rows.count - top);
    while (own.rows.count && own.starts[own.rows.count] - own.starts[own.rows.count - 1] <= own.left) own.rows.count--;
    own.columns.variables += own.left * own.columns.order;
    own.columns.count = MIN(all->columns, own.starts[1] - own.starts[0] - own.left);
    if (own.rows.count) all->add(&own, all->scratch + member * member_scratch(all->rows));
    return 0;
}

/* Returns whether memory was lacking. */
static idx add_in_rectangles(const Team *team, Samples given, Rectangle patch, AddRectangle add) {
    const idx size = team_size(team), at_once = slices_at_once(size, given.n) * SLICE;
    const idx worthwhile = 2.0 * MIN(given.count, at_once) * patch.starts[patch.rows.count] / TURN_FLOPS;
    const idx wanted = size > 1 ? MAX(1, MIN(RECTANGLES_A_MEMBER * size, worthwhile)) : 1;
    const idx rows = rectangle_rows(size, patch.rows.count), down = CEILING(patch.rows.count, rows);
    const idx columns = CEILING(CEILING(patch.columns.count, TURN_COLUMNS), CEILING(wanted, down)) * TURN_COLUMNS;
    double *memory = malloc(moment_scratch(size, given.n, rows) * sizeof(double));
    if (!memory) return 1;
    Summing all = {given, 0, patch, add, rows, columns, CEILING(patch.columns.count, columns)};
    all.scratch = memory + (-(uintptr_t)memory / sizeof(double)) % LINE;
    all.patch.z = all.z = all.scratch + size * member_scratch(rows);
    all.patch.slice_length = slice_length(given.n);
    for (; all.first < given.count; all.first += at_once) {
        all.patch.count = MIN(at_once, given.count - all.first);
        team_for(team, CEILING(all.patch.count, SLICE), centre_turn, &all);
        team_for(team, down * all.across, rectangle_turn, &all);
    }
    free(memory);
    return 0;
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

typedef struct {
    const double *sums;
    const idx *starts, *offsets, *bases, *widths;
    idx rows, turns;
    double divisor, *out;
} Placing;

/* A turn is a range of the rows. */
static idx place_turn(void *work, idx turn, idx member) {
    const Placing p = *(const Placing *)work;
    idx not_finite = 0;
    for (idx row = p.rows * turn / p.turns; row < p.rows * (turn + 1) / p.turns; row++) {
        for (idx column = 0; column < p.starts[row + 1] - p.starts[row]; column++) {
            const double value = p.sums[p.starts[row] + column] / p.divisor;
            p.out[p.bases[column] + p.offsets[row] * p.widths[column]] = value;
            not_finite |= value * 0 != 0;
        }
    }
    return not_finite;
}

/* As `_place_by_index` in summing.py, and it returns whether some entry is not finite:
 * out[bases[column] + offsets[row] * widths[column]] = sums[row, column] / divisor */
idx place_sums(const Team *team, const double *sums, const idx *starts, idx rows, const idx *offsets, const idx *bases,
               const idx *widths, double divisor, double *out) {
    const idx turns = team_turns(team, rows, PLACED_BYTES * starts[rows] / TURN_BYTES);
    return team_for(team, turns, place_turn, &(Placing){sums, starts, offsets, bases, widths, rows, turns, divisor, out});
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
