/* Put a product's entries in their blocks of C. Each row and column carries its index there, which is 0 in the modes
 * that are not its own:
 *
 *     C[kept[r] + parents[c] + (low + j) along a mode] = out[r, start[j] + c], as `staircase` left it
 *
 * Rows or columns that differ by one in C's last mode alone are neighbours there, and move together: rows in their own
 * order, and columns backwards. */

/* Rows low to low + steps - 1 of X, applied to the columns with the indices `parents`. */
typedef struct {
    NAME(Stairs) stairs;
    const int32_t *parents;
    idx low;
} NAME(Product);

/* to[k] = from[k stride], for k < count */
typedef struct {
    REAL *to;
    const REAL *from;
    idx stride, count;
} NAME(Move);

/* C is written all over, so each move waits while its line is fetched. `zero` stays so while all is finite. */
typedef struct {
    NAME(Move) moves[WAITING_MOVES];
    idx count;
    VECTOR zero;
} NAME(Moves);

TARGET INLINE void NAME(move)(NAME(Move) m, VECTOR *zero, const int parts) {
    const idx lanes = LANES / parts;
    for (; m.stride == -parts && m.count >= lanes; m.count -= lanes, m.to += LANES, m.from -= LANES) {
        VECTOR backwards = *(const VECTOR *)(m.from + parts - LANES), value = backwards;
        UNROLL for (int k = 0; k < LANES; k++) value[k] = backwards[(LANES - 1 - k) ^ (parts - 1)];
        *(VECTOR *)m.to = value, *zero += value * 0;
    }
    if (!m.count) return;
    REAL sum = 0;
    _Pragma("GCC unroll 1") for (; m.count > 0; m.count--, m.to += parts, m.from += m.stride) {
        UNROLL for (int k = 0; k < parts; k++) sum += (m.to[k] = m.from[k]) * 0;
    }
    *zero += sum;
}

TARGET INLINE void NAME(move_later)(NAME(Move) *waiting, idx *count, NAME(Move) m, VECTOR *zero, const int parts) {
    NAME(Move) *own = waiting + (*count & (WAITING_MOVES - 1));
    prefetch((uintptr_t)m.to), prefetch((uintptr_t)(m.to + m.count * parts - 1));
    if ((*count)++ >= WAITING_MOVES) NAME(move)(*own, zero, parts);
    *own = m;
}

/* How many of the `most` indices from this one on are neighbours, each one further in `direction` than the last. */
INLINE idx NAME(neighbours)(const Storage *s, const int32_t *index, idx most, int direction, double inverse) {
    const idx last = s->order - 1, within = index[last] - quotient(index[last], inverse) * s->block_size;
    most = MIN(most, direction > 0 ? s->block_size - within : within + 1);
    for (idx count = 1; count < most; count++) {
        const int32_t *other = index + count * s->order;
        int32_t differs = other[last] - index[last] - count * direction;
        for (idx k = 0; k < last; k++) differs |= other[k] ^ index[k];
        if (differs) return count;
    }
    return most;
}

TARGET INLINE idx NAME(scatter_parts)(Storage out, idx along, const int32_t *kept, idx rows,
                                      const NAME(Product) *product, NAME(Moves) *moves, const int parts) {
    const NAME(Stairs) t = product->stairs;
    const idx columns = t.width[0] / parts, b = out.block_size, low = product->low;
    const double inverse = 1.0 / b;
    VECTOR zero = moves->zero;
    idx count = moves->count;
    for (idx r = 0, down; r < rows; r += down) {
        down = NAME(neighbours)(&out, kept + r * out.order, rows - r, 1, inverse);
        for (idx c = 0, across; c < columns; c += across) {
            const int32_t *parent = product->parents + c * out.order;
            across = NAME(neighbours)(&out, parent, columns - c, -1, inverse);
            const Fibre f = fibre_of(&out, kept + r * out.order, parent, along, inverse);
            const REAL *row = t.values + r * t.stride;
            REAL *to = NULL;
            idx block = quotient(low, inverse), left = 0; /* indices of the block from this one on */
            for (idx j = 0; j < t.steps && t.width[j] > c * parts; j++, left--) {
                if (left) {
                    to += f.step * parts;
                } else {
                    const idx within = low + j - block * b, extent = extent_of(&out, along, block);
                    const idx offset = f.offset + f.size * before_of(&out, along, block++) + f.per_extent * extent;
                    if (!(to = (REAL *)address_of(&out, offset + within * f.step))) return NO_BLOCK;
                    left = extent - within;
                }
                /* Columns are side by side only within a line, unless the lines are. */
                const idx first = t.start[j] + c * parts, end = t.start[j] + MIN(t.width[j], (c + across) * parts);
                for (idx at = first, stop; at < end; at = stop) {
                    stop = t.spread == 1 ? end : MIN(end, (at & -LINE_REALS) + LINE_REALS);
                    const REAL *from = row + NAME(place_of)(stop - parts, t.spread);
                    const NAME(Move) m = {to - (stop - parts - first), from, down > 1 ? t.stride : -parts,
                                          down * (stop - at) >> (parts - 1)};
                    NAME(move_later)(moves->moves, &count, m, &zero, parts);
                }
            }
        }
    }
    for (idx k = 0; k < MIN(count, WAITING_MOVES); k++) NAME(move)(moves->moves[k], &zero, parts);
    moves->zero = zero, moves->count = 0;
    return DONE;
}

TARGET OUTLINE idx NAME(scatter)(const Storage *out, idx along, const int32_t *kept, idx rows, const NAME(Product) *t,
                                 NAME(Moves) *moves, idx parts) {
    return parts == 1 ? NAME(scatter_parts)(*out, along, kept, rows, t, moves, 1)
                      : NAME(scatter_parts)(*out, along, kept, rows, t, moves, 2);
}
