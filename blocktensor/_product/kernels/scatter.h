/* Put a product's entries in their blocks of C. Each row and column carries its index there, which is 0 in the modes
 * that are not its own:
 *
 *     C[kept[r] + parents[c] + (low + j) along a mode] = out[r, start[j] + c], as `staircase` left it
 *
 * Entries that differ by one in C's last mode alone are neighbours there, and move together. That mode belongs to the
 * rows, which go forwards, or to the columns or the steps, which go backwards. */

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
    NAME(Move) *waiting;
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
    ROLLED for (; m.count > 0; m.count--, m.to += parts, m.from += m.stride) {
        UNROLL for (int k = 0; k < parts; k++) sum += (m.to[k] = m.from[k]) * 0;
    }
    *zero += sum;
}

TARGET INLINE void NAME(move_later)(NAME(Moves) *moves, NAME(Move) m, const int parts) {
    NAME(Move) *own = moves->waiting + (moves->count & (WAITING_MOVES - 1));
    prefetch((uintptr_t)m.to), prefetch((uintptr_t)(m.to + m.count * parts - 1));
    if (moves->count++ >= WAITING_MOVES) NAME(move)(*own, &moves->zero, parts);
    *own = m;
}

/* How many of the `most` indices from this one on are neighbours, each one further in `direction` than the last. */
INLINE idx NAME(neighbours)(const Storage *s, const int32_t *index, idx most, int direction, double inverse) {
    const idx last = s->last, within = index[last] - quotient(index[last], inverse) * s->block_size;
    most = MIN(most, direction > 0 ? s->block_size - within : within + 1);
    for (idx count = 1; count < most; count++) {
        const int32_t *other = index + count * s->order;
        int32_t differs = other[last] - index[last] - count * direction;
        for (idx k = 0; k < last; k++) differs |= other[k] ^ index[k];
        if (differs) return count;
    }
    return most;
}

/* The entries of `down` rows from `row` on, `across` columns from c on, and every step. They begin at the fibre f. */
TARGET INLINE idx NAME(scatter_fibres)(Storage *out, idx along, Fibre f, const NAME(Product) *product, const REAL *row,
                                       idx down, idx c, idx across, NAME(Moves) *moves, const int parts) {
    const NAME(Stairs) t = product->stairs;
    const int even = t.spread == 1 && t.start[0] - t.start[t.steps - 1] == (t.steps - 1) * t.width[0];
    const int by_steps = along == out->last && even && t.width[t.steps - 1] == t.width[0];
    idx block = quotient(product->low, 1.0 / out->block_size), left = 0; /* indices of the block, from j on */
    REAL *to = NULL;
    for (idx j = 0, taken; j < t.steps && t.width[j] > c; j += taken, left -= taken, to += taken * f.step * parts) {
        if (!left) {
            const idx within = product->low + j - block * out->block_size, extent = extent_of(out, along, block);
            const idx offset = f.offset + f.size * before_of(out, along, block++) + f.per_extent * extent;
            if (!(to = (REAL *)address_of(out, offset + within * f.step))) return NO_BLOCK;
            left = extent - within;
        }
        taken = by_steps ? MIN(left, t.steps - j) : 1;
        const idx first = t.start[j] + c, end = t.start[j] + MIN(t.width[j], c + across * parts);
        const idx stride = by_steps ? -t.width[0] : down > 1 ? t.stride : -parts;
        for (idx at = first, stop; at < end; at = stop) { /* columns are side by side only within a line */
            stop = t.spread == 1 ? end : MIN(end, (at & -LINE_REALS) + LINE_REALS);
            const REAL *from = row + NAME(place_of)(stop - parts, t.spread);
            const idx count = taken * down * (stop - at) >> (parts - 1);
            NAME(move_later)(moves, (NAME(Move)){to - (stop - parts - first), from, stride, count}, parts);
        }
    }
    return DONE;
}

/* Returns NOT_FINITE if an entry is. */
TARGET INLINE idx NAME(scatter_parts)(Storage out, idx along, const int32_t *kept, idx rows,
                                      const NAME(Product) product, const int parts) {
    const idx columns = product.stairs.width[0] / parts;
    const double inverse = 1.0 / out.block_size;
    NAME(Move) waiting[WAITING_MOVES];
    NAME(Moves) moves = {waiting};
    for (idx r = 0, down; r < rows; r += down) {
        down = NAME(neighbours)(&out, kept + r * out.order, rows - r, 1, inverse);
        const REAL *row = product.stairs.values + r * product.stairs.stride;
        for (idx c = 0, across; c < columns; c += across) {
            const int32_t *parent = product.parents + c * out.order;
            const Fibre f = fibre_of(&out, kept + r * out.order, parent, along, inverse);
            across = NAME(neighbours)(&out, parent, columns - c, -1, inverse);
            if (NAME(scatter_fibres)(&out, along, f, &product, row, down, c * parts, across, &moves, parts))
                return NO_BLOCK;
        }
    }
    for (idx k = 0; k < MIN(moves.count, WAITING_MOVES); k++) NAME(move)(waiting[k], &moves.zero, parts);
    idx status = DONE;
    UNROLL for (int k = 0; k < LANES; k++) status = moves.zero[k] == 0 ? status : NOT_FINITE;
    return status;
}

typedef struct {
    const Storage *out;
    idx along;
    const int32_t *kept;
    idx rows;
    const NAME(Product) *product;
    idx parts, turns;
} NAME(Scattering);

/* A turn is a range of the rows. */
TARGET static idx NAME(scatter_turn)(void *work, idx turn, idx member) {
    const NAME(Scattering) *s = work;
    const idx top = s->rows * turn / s->turns, rows = s->rows * (turn + 1) / s->turns - top;
    const int32_t *kept = s->kept + top * s->out->order;
    NAME(Product) own = *s->product;
    own.stairs.values += top * own.stairs.stride;
    return s->parts == 1 ? NAME(scatter_parts)(*s->out, s->along, kept, rows, own, 1)
                         : NAME(scatter_parts)(*s->out, s->along, kept, rows, own, 2);
}

TARGET OUTLINE idx NAME(scatter)(const Team *team, const Storage *out, idx along, const int32_t *kept, idx rows,
                                 const NAME(Product) *t, idx parts) {
    const idx bytes = rows * (t->stairs.start[0] + t->stairs.width[0]) * sizeof(REAL);
    const idx turns = team_turns(team, rows, bytes / TURN_BYTES);
    return team_for(team, turns, NAME(scatter_turn), &(NAME(Scattering)){out, along, kept, rows, t, parts, turns});
}
