/* The remaining contractions of a unit, depth first in chunks that stay in cache. descend.py has the twin.
 *
 * The temporaries are in lines. Each column of one carries its index in C, as in scatter.h. */

/* What a step keeps while the later ones run. */
typedef struct {
    REAL *left;
    int32_t *parents;
    idx *width, *start;
} NAME(Level);

typedef struct {
    const Step *steps;
    NAME(Level) levels[MOST_MODES];
    idx count, parts;
    const int32_t *kept; /* the index of each row of the last product */
    Pieces first;        /* the first product, which other tasks made */
    idx *addresses;      /* of a chunk of it, in each piece */
    NAME(Desk) *desk;
    Storage out;
    int finite;
} NAME(Descent);

/* Put the steps end to end, j descending. A gap makes the last ones begin on a line if they are all whole lines. */
TARGET INLINE void NAME(lay_out)(const idx *width, idx steps, idx *start) {
    idx whole = 0;
    while (whole < steps && width[whole] % LINE_REALS == 0) whole++;
    for (idx j = steps - 1, at = 0; j >= 0; at += width[j--])
        start[j] = at = j < whole ? ceiling(at, LINE_REALS) * LINE_REALS : at;
}

/* Finish the product that step k - 1 made. Its columns go by j descending, and then by parent. */
TARGET static idx NAME(finish)(NAME(Descent) *d, idx k, const NAME(Product) *product) {
    const Step *step = d->steps + k;
    if (k == d->count) {
        const idx status = NAME(scatter)(&d->out, step[-1].mode, d->kept, step[-1].rows, product, d->parts);
        d->finite &= status != NOT_FINITE; /* all is written even so, for a caller that checks later */
        return status == NOT_FINITE ? DONE : status;
    }
    const NAME(Stairs) *t = &product->stairs;
    const NAME(Level) *level = d->levels + k;
    const idx parts = d->parts, order = d->out.order, latest = step[-1].mode, rows[2] = {0, step[-1].rows};
    const int near = k > 1 && rows[1] * (t->start[0] + t->width[0]) * (idx)sizeof(REAL) <= NEAR_BYTES;
    for (idx last = t->steps - 1, parent = 0; last >= 0;) {
        const idx high = step->tied ? MIN(step->high, product->low + last + 1) : step->high, steps = high - step->low;
        if (steps <= 0) break; /* the later columns have lower indices still */
        const idx at = t->start[last] + parent * parts;
        const idx most = MAX(1, step->room / (steps * step->chunk)) * step->chunk;
        idx columns = 0;
        do { /* a chunk ends at a gap between steps */
            memcpy(level->parents + columns * order, product->parents + parent * order, order * sizeof(int32_t));
            level->parents[columns++ * order + latest] = product->low + last;
            if (++parent * parts == t->width[last]) parent = 0, last--;
        } while (columns < most && last >= 0 && t->start[last] + parent * parts == at + columns * parts);
        const idx shift = NAME(place_of)(at, t->spread) * sizeof(REAL), address = (intptr_t)t->values + shift;
        Pieces source = {1, t->stride * (idx)sizeof(REAL), t->spread, rows, &address};
        if (k == 1) {
            source = d->first, source.address = d->addresses;
            for (idx piece = 0; piece < source.count; piece++) d->addresses[piece] = d->first.address[piece] + shift;
        }
        const idx span = columns * steps <= step->room ? steps : step->room / columns / TILE_ROWS * TILE_ROWS;
        for (idx low = step->low; low < high; low += span) {
            const idx count = MIN(span, high - low);
            for (idx j = count - 1, c = step->tied ? 0 : columns; j >= 0; j--) {
                while (c < columns && level->parents[c * order + latest] >= low + j) c++;
                level->width[j] = c * parts;
            }
            NAME(lay_out)(level->width, count, level->start);
            REAL *buffer = (REAL *)(intptr_t)step->buffer;
            const NAME(Stairs) made = {buffer, LINE_REALS, step->rows, count, level->width, level->start};
            const REAL *left = level->left + (low - step->low) * step->n * parts;
            const int32_t *table = (const int32_t *)(intptr_t)step->table;
            const NAME(Job) job = {&source, table, step->rows, step->n, parts, left, made};
            NAME(stairs)(d->desk, &job, near);
            const idx status = NAME(finish)(d, k + 1, &(NAME(Product)){made, level->parents, low});
            if (status) return status;
        }
    }
    return DONE;
}

/* The product of steps[0] is in pieces, as in `Pieces`, and with no later step in one. It is described as in `Product`,
 * but with `width`, `start` and `stride` counting numbers. */
TARGET idx NAME(descend)(const Step *steps, idx count, idx parts, idx pieces, const idx *first, const idx *address,
                         idx stride, idx spread, const int32_t *parents, idx low, idx rows, const idx *width,
                         const idx *start, const int32_t *kept, const idx *layout, const Span *held, idx spans) {
    NAME(Descent) d = {.steps = steps, .count = count, .parts = parts, .kept = kept, .finite = 1};
    d.out = storage_of(layout, held, spans, parts * sizeof(REAL));
    d.first = (Pieces){pieces, stride * parts * (idx)sizeof(REAL), spread, first, address};
    void *memory[MOST_MODES] = {NULL};
    idx longest = 1, tallest = 1, status = DONE, *scaled = memory[0] = malloc((2 * rows + pieces) * sizeof(idx));
    for (idx k = 1; k < count; k++) {
        const Step *step = steps + k;
        NAME(Level) *level = d.levels + k;
        const idx p = step->high - step->low;
        const int shares = k > 1 && step->x == step[-1].x && step->high <= step[-1].high;
        const idx left = shares ? 0 : (p + TILE_ROWS) * step->n * parts, indices = step->room * d.out.order;
        level->width = memory[k] = malloc(2 * p * sizeof(idx) + left * sizeof(REAL) + indices * sizeof(int32_t));
        if (!level->width) {
            status = NO_MEMORY;
            break;
        }
        level->start = level->width + p, level->left = (REAL *)(level->start + p);
        level->parents = (int32_t *)(level->left + left);
        if (shares) level->left = level[-1].left;
        else NAME(pack_left)((const REAL *)(intptr_t)step->x, p, step->n * parts, level->left);
        longest = MAX(longest, step->n), tallest = MAX(tallest, step->rows);
    }
    if (status || !scaled || !(d.desk = NAME(new_desk)(tallest, longest, parts))) {
        status = NO_MEMORY;
    } else {
        for (idx j = 0; j < rows; j++) scaled[j] = width[j] * parts, scaled[rows + j] = start[j] * parts;
        d.addresses = scaled + 2 * rows;
        REAL *values = (REAL *)(intptr_t)address[0];
        const NAME(Product) t = {{values, stride * parts, spread, rows, scaled, scaled + rows}, parents, low};
        status = NAME(finish)(&d, 1, &t);
    }
    for (idx k = 0; k < count; k++) free(memory[k]);
    free(d.desk);
    return status || d.finite ? status : NOT_FINITE;
}
