/* Where a block lies: the twin of Layout.offset and Blocks.locate. Python describes both in calling.py. */

/* Stored entries begin to end - 1 of the tensor lie from `address` on. */
typedef struct {
    idx begin, end, address;
} Span;

/* A block's offset is the sum, over the modes in `sequence`, of before[mode][its index] times the extents of the
 * modes earlier in the sequence. */
typedef struct {
    idx order, block_size, grid, itemsize, spans;
    const idx *shape, *sequence, *before;
    const Span *held, *latest;
    idx last; /* the mode along which entries are neighbours: any later ones have length 1 */
} Storage;

static Storage storage_of(const idx *layout, const Span *held, idx spans, idx itemsize) {
    const idx order = layout[0], *shape = layout + 3;
    Storage s = {order, layout[1], layout[2], itemsize, spans, shape, shape + order, shape + 2 * order, held, held};
    for (s.last = order - 1; s.last > 0 && shape[s.last] == 1;) s.last--;
    return s;
}

INLINE idx extent_of(const Storage *s, idx mode, idx block) {
    return MIN(s->block_size, s->shape[mode] - block * s->block_size);
}

INLINE idx before_of(const Storage *s, idx mode, idx block) { return s->before[mode * s->grid + block]; }

/* The address of a stored entry, or NULL if the task was not given its block. */
INLINE char *address_of(Storage *s, idx offset) {
    if (offset < s->latest->begin || offset >= s->latest->end) {
        idx low = 0;
        for (idx high = s->spans; high - low > 1;) {
            idx middle = (low + high) / 2;
            if (s->held[middle].begin <= offset) low = middle;
            else high = middle;
        }
        s->latest = s->held + low;
        if (offset < s->latest->begin || offset >= s->latest->end) return NULL;
    }
    return (char *)(intptr_t)s->latest->address + (offset - s->latest->begin) * s->itemsize;
}

/* A block of a panel. The contracted axis has `extent` indices, from `first` on, `step` entries apart. */
typedef struct {
    const char *address;
    idx first, extent, step;
    const idx *at; /* of each row in a band, when the contracted index is `first` */
} Run;

/* The block with the indices `others`, and `block` in the group of adjacent modes low to high - 1. */
static Run run_of(Storage *s, const int32_t *others, idx block, idx low, idx high) {
    idx index[MOST_MODES], axis = low, offset = 0, size = 1, step = 1;
    while (axis < high - 1 && others[axis] < block) axis++;
    for (idx k = 0; k < s->order; k++) index[k] = k == axis ? block : others[k - (k > axis)];
    for (idx k = 0; k < s->order; k++) {
        idx mode = s->sequence[k], extent = extent_of(s, mode, index[mode]);
        offset += size * before_of(s, mode, index[mode]);
        size *= extent;
        if (mode > axis) step *= extent;
    }
    return (Run){address_of(s, offset), block * s->block_size, extent_of(s, axis, block), step, NULL};
}

/* The entries that differ in one mode alone. Index i of that mode's block k is at
 * offset + size * before[k] + per_extent * extent[k] + step * i. */
typedef struct {
    idx offset, size, per_extent, step;
} Fibre;

/* The fibre along `along` through the index a + b. Each is 0 where the other is not. */
INLINE Fibre fibre_of(const Storage *s, const int32_t *a, const int32_t *b, idx along, double inverse) {
    idx block[MOST_MODES], extent[MOST_MODES], earlier = 0, later = 0, step = 1;
    for (idx k = 0; k < s->order; k++) {
        block[k] = quotient(a[k] + b[k], inverse), extent[k] = extent_of(s, k, block[k]);
        idx within = a[k] + b[k] - block[k] * s->block_size;
        if (k < along) earlier = earlier * extent[k] + within;
        if (k > along) later = later * extent[k] + within, step *= extent[k];
    }
    Fibre fibre = {later, 1, earlier * step, step};
    idx k = 0, mode;
    for (; (mode = s->sequence[k]) != along; k++)
        fibre.offset += fibre.size * before_of(s, mode, block[mode]), fibre.size *= extent[mode];
    for (idx size = fibre.size; ++k < s->order; size *= extent[mode])
        mode = s->sequence[k], fibre.per_extent += size * before_of(s, mode, block[mode]);
    return fibre;
}
