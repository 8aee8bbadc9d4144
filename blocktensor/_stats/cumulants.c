/* The compiled twin of `_subtract_by_numpy` in cumulants.py: from each block, the outer products of pairs of blocks.
 *
 *     block[i] -= first[i in some modes] second[i in the others],   for each sorted index i */
#include <stdint.h>

#include "../_team.h"

typedef int64_t idx;

enum { MOST_MODES = 64 }; /* as in NumPy */

/* The arguments of `subtract_outer_products`. */
typedef struct {
    double *data;
    idx blocks, order;
    const idx *offset, *extent;
    const uint8_t *tied;
    idx splits;
    const uint8_t *in_first;
    const double *first, *second;
    const idx *first_offset, *second_offset;
    idx turns;
} Subtracting;

/* One axis of a block, with its strides there and in the two factors. One of those is 0. */
typedef struct {
    idx extent, tied, stride, in_first, in_second;
} Axis;

/* `before` is the index along the axis before this one. Returns whether some result is not finite. */
static idx subtract_from(const Axis *a, const Axis *last, idx before, double *restrict to, const double *first,
                         const double *second) {
    const idx start = a->tied ? before : 0;
    idx not_finite = 0;
    if (a < last) {
        for (idx i = start; i < a->extent; i++)
            not_finite |= subtract_from(a + 1, last, i, to + i * a->stride, first + i * a->in_first, second + i * a->in_second);
        return not_finite;
    }
    const double *row = a->in_first ? first : second, factor = a->in_first ? *second : *first;
    for (idx i = start; i < a->extent; i++) {
        to[i] -= row[i] * factor;
        not_finite |= to[i] * 0 != 0;
    }
    return not_finite;
}

/* A turn is a range of the blocks. */
static idx subtract_turn(void *work, idx turn, idx member) {
    const Subtracting *s = work;
    Axis axes[MOST_MODES];
    idx not_finite = 0;
    for (idx block = s->blocks * turn / s->turns; block < s->blocks * (turn + 1) / s->turns; block++) {
        for (idx split = 0; split < s->splits; split++) {
            for (idx k = s->order - 1, stride = 1, in_first = 1, in_second = 1; k >= 0; k--) {
                const idx extent = s->extent[block * s->order + k], is_first = s->in_first[split * s->order + k];
                axes[k] = (Axis){extent, s->tied[block * s->order + k], stride};
                stride *= extent;
                if (is_first) axes[k].in_first = in_first, in_first *= extent;
                else axes[k].in_second = in_second, in_second *= extent;
            }
            const double *first = s->first + s->first_offset[block * s->splits + split];
            const double *second = s->second + s->second_offset[block * s->splits + split];
            not_finite |= subtract_from(axes, axes + s->order - 1, 0, s->data + s->offset[block], first, second);
        }
    }
    return not_finite;
}

/* A whole block has so many `entries`, and tied[k] says that axis k has the index of axis k - 1.
 * in_first[split][k] says which factor has mode k, and each block has an offset into both for each split.
 * Returns whether some result is not finite. */
idx subtract_outer_products(const Team *team, double *data, idx entries, idx blocks, idx order, const idx *offset,
                            const idx *extent, const uint8_t *tied, idx splits, const uint8_t *in_first,
                            const double *first, const idx *first_offset, const double *second,
                            const idx *second_offset) {
    const idx turns = team_turns(team, blocks, blocks * entries * splits * sizeof(double) / TURN_BYTES);
    Subtracting work = {data, blocks, order, offset, extent, tied, splits, in_first, first, second, first_offset, second_offset, turns};
    return team_for(team, turns, subtract_turn, &work);
}
