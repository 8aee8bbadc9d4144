/* The remaining contractions of a unit, depth first in chunks that stay in cache. descend.py has the twin.
 *
 * Each column of a temporary carries its index in C, which is 0 in the modes that are not finished. */

/* Rows low to low + steps - 1 of X, applied to the columns with the indices `parents`:
 * row r, step j and parent c < width[j] / parts is at values[r stride + start[j] + c parts]. */
typedef struct {
    const REAL *values;
    const int32_t *parents;
    const idx *width, *start;
    idx stride, low, steps;
} NAME(Product);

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
    NAME(Desk) *desk;
    Storage out;
} NAME(Descent);

/* C[kept[r] + parents[c] + j along the last mode] = the product's entry, for some rows r and parents c. */
TARGET INLINE idx NAME(scatter_some)(NAME(Descent) *d, const NAME(Product) *t, idx top, idx rows, idx left, idx columns,
                                     const int parts) {
    Storage out = d->out;
    const idx along = d->steps[d->count - 1].mode, end = t->low + t->steps;
    const double inverse = 1.0 / out.block_size;
    Fibre fibre[SCATTER_ITEMS];
    const REAL *from[SCATTER_ITEMS];
    REAL *to[SCATTER_ITEMS];
    for (idx c = left, k = 0; c < left + columns; c++) {
        for (idx r = top; r < top + rows; r++, k++) {
            fibre[k] = fibre_of(&out, d->kept + r * out.order, t->parents + c * out.order, along, inverse);
            from[k] = t->values + r * t->stride + c * parts;
        }
    }
    for (idx j = t->low, block = j / out.block_size, within = j % out.block_size; j < end; j++, within++) {
        const idx items = MIN(t->width[j - t->low] / parts - left, columns) * rows, start = t->start[j - t->low];
        if (items <= 0) break;
        if (within == out.block_size) block++, within = 0;
        if (within == 0 || j == t->low) {
            const idx before = before_of(&out, along, block), extent = extent_of(&out, along, block);
            for (idx k = 0; k < items; k++) {
                const Fibre *f = fibre + k;
                to[k] = (REAL *)address_of(&out, f->offset + f->size * before + f->per_extent * extent);
                if (!to[k]) return NO_BLOCK;
                prefetch_result((uintptr_t)(to[k] + within * fibre[k].step * parts));
            }
        }
        const idx next = within + (within + 1 < out.block_size); /* stores wait their turn, but requests overlap */
        for (idx k = 0; k < items; k++) {
            prefetch_result((uintptr_t)to[k] + next * fibre[k].step * parts * sizeof(REAL));
            memcpy(to[k] + within * fibre[k].step * parts, from[k] + start, parts * sizeof(REAL));
        }
    }
    return DONE;
}

TARGET OUTLINE idx NAME(scatter)(NAME(Descent) *d, const NAME(Product) *t) {
    const idx rows = d->steps[d->count - 1].rows, columns = t->width[0] / d->parts;
    const idx across = MIN(columns, SCATTER_ITEMS), down = SCATTER_ITEMS / across;
    idx status = DONE;
    for (idx r = 0; r < rows; r += down) {
        for (idx c = 0; c < columns && !status; c += across) {
            const idx own_rows = MIN(down, rows - r), own_columns = MIN(across, columns - c);
            status = d->parts == 1 ? NAME(scatter_some)(d, t, r, own_rows, c, own_columns, 1)
                                   : NAME(scatter_some)(d, t, r, own_rows, c, own_columns, 2);
        }
    }
    return status;
}

/* Finish the product that step k - 1 made. Its columns go by j descending, and then by parent. */
TARGET static idx NAME(finish)(NAME(Descent) *d, idx k, const NAME(Product) *t) {
    if (k == d->count) return NAME(scatter)(d, t);
    const Step *step = d->steps + k;
    const NAME(Level) *level = d->levels + k;
    const idx parts = d->parts, order = d->out.order, latest = step[-1].mode, line = LINE_BYTES / sizeof(REAL);
    const idx total = (t->start[0] + t->width[0]) / parts;
    for (idx at = 0, last = t->steps - 1, parent = 0, columns; at < total; at += columns) {
        const idx steps = step->tied ? t->low + last + 1 : step->p;
        columns = MIN(total - at, MAX(1, step->room / (steps * step->chunk)) * step->chunk);
        for (idx c = 0; c < columns; c++) {
            memcpy(level->parents + c * order, t->parents + parent * order, order * sizeof(int32_t));
            level->parents[c * order + latest] = t->low + last;
            if (++parent * parts == t->width[last]) parent = 0, last--;
        }
        const idx span = columns * steps <= step->room ? steps : step->room / columns / TILE_ROWS * TILE_ROWS;
        for (idx low = 0; low < steps; low += span) {
            const idx count = MIN(span, steps - low);
            idx made = 0;
            for (idx j = count - 1, c = step->tied ? 0 : columns; j >= 0; j--) {
                while (c < columns && level->parents[c * order + latest] >= low + j) c++;
                level->width[j] = c * parts, level->start[j] = made, made += c * parts;
            }
            const idx stride = (ceiling(made, line) | 1) * line; /* an odd number of lines spreads over the cache */
            const idx address = (intptr_t)(t->values + at * parts), rows[2] = {0, step[-1].rows};
            const Pieces source = {1, t->stride * (idx)sizeof(REAL), rows, &address};
            REAL *buffer = (REAL *)(intptr_t)step->buffer;
            NAME(stairs)(d->desk, &source, (const int32_t *)(intptr_t)step->table, NULL, step->rows, step->n, parts,
                         level->left + low * step->n * parts, count, level->width, level->start, buffer, stride);
            const NAME(Product) below = {buffer, level->parents, level->width, level->start, stride, low, count};
            const idx status = NAME(finish)(d, k + 1, &below);
            if (status) return status;
        }
    }
    return DONE;
}

/* `values` is the product of steps[0], as in `Product`, but with `width`, `start` and `stride` counting numbers. */
TARGET idx NAME(descend)(const Step *steps, idx count, idx parts, const REAL *values, idx stride,
                         const int32_t *parents, idx low, idx rows, const idx *width, const idx *start,
                         const int32_t *kept, const idx *layout, const Span *held, idx spans) {
    NAME(Descent) d = {.steps = steps, .count = count, .parts = parts, .kept = kept};
    d.out = storage_of(layout, held, spans, parts * sizeof(REAL));
    void *memory[MOST_MODES + 1] = {NULL};
    idx longest = 1, status = DONE, *scaled = memory[0] = malloc(2 * rows * sizeof(idx));
    for (idx k = 1; k < count; k++) {
        const Step *step = steps + k;
        NAME(Level) *level = d.levels + k;
        const int shares = k > 1 && step->x == step[-1].x && step->p <= step[-1].p;
        const idx left = shares ? 0 : (step->p + TILE_ROWS) * step->n * parts, indices = step->room * d.out.order;
        level->width = memory[k] = malloc(2 * step->p * sizeof(idx) + left * sizeof(REAL) + indices * sizeof(int32_t));
        if (!level->width) {
            status = NO_MEMORY;
            break;
        }
        level->start = level->width + step->p, level->left = (REAL *)(level->start + step->p);
        level->parents = (int32_t *)(level->left + left);
        if (shares) level->left = level[-1].left;
        else NAME(pack_left)((const REAL *)(intptr_t)step->x, step->p, step->n * parts, level->left);
        longest = MAX(longest, step->n);
    }
    if (status || !scaled || !(d.desk = NAME(new_desk)(longest, memory + count))) {
        status = NO_MEMORY;
    } else {
        for (idx j = 0; j < rows; j++) scaled[j] = width[j] * parts, scaled[rows + j] = start[j] * parts;
        const NAME(Product) t = {values, parents, scaled, scaled + rows, stride * parts, low, rows};
        status = NAME(finish)(&d, 1, &t);
    }
    for (idx k = 0; k <= count; k++) free(memory[k]);
    return status;
}
