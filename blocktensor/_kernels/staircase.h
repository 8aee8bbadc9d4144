/* A later contraction: out[r, start[j] + c] = sum_i x[j, i] T[table[r, i], c], for c < width[j].
 *
 * A tile's factors are rows j of X, and its values are strips: one vector of columns, gathered for one row r.
 * A band is STRIPS rows r. Their strips at one column need the same rows j, so the stairs waste few lanes.
 *
 *     the strips of a band             one row of out, before its steps are put end to end
 *         c ->                             c ->
 *    r   +----+----+----+             j  +----+----+----+
 *        | s0 | s0 | s0 |             |  |####|####|##  |  width[0]
 *    r+1 | s1 | s1 | s1 |             v  |####|####|#   |
 *    r+2 | s2 | s2 | s2 |                |####|###      |
 *        +----+----+----+                |##            |  width[steps - 1]
 *
 * The first tile to meet three strips copies them side by side into `right`, and the later ones read that. */

typedef struct {
    NAME(Place) place;
    idx terms;
    const REAL *left;                 /* TILE_ROWS factors for each term */
    VECTOR *right;                    /* STRIPS values for each term */
    const char *const *source[STRIPS]; /* for each strip, the rows of T that it gathers */
    Requests requests;
} NAME(Tile);

/* A tile that `gathers` reads its values from T, and if it `keeps` them it also fills `right`. */
TARGET INLINE void NAME(stair_term)(const NAME(Tile) *t, idx i, VECTOR sum[][STRIPS], const int rows, const int gathers,
                                    const int keeps) {
    const int strips = STRIPS;
    VECTOR value[STRIPS], *right = t->right + i * STRIPS;
    UNROLL for (int s = 0; s < strips; s++)
        value[s] = gathers ? *(const VECTOR *)((const REAL *)t->source[s][i] + t->place.column[s]) : right[s];
    UNROLL for (int s = 0; s < strips; s++) if (keeps) right[s] = value[s];
    EACH_SUM sum[r][s] += t->left[i * TILE_ROWS + r] * value[s];
}

TARGET INLINE void NAME(stair_tile)(const NAME(Tile) *tile, const int rows, const int gathers, const int keeps) {
    VECTOR sum[TILE_ROWS][STRIPS];
    NAME(begin_tile)(&tile->place, rows, STRIPS, sum);
    const NAME(Tile) t = *tile;
    idx i = 0;
    /* The tile that does most of the work takes its terms in pairs. */
    for (idx pair = 0; rows == TILE_ROWS && !gathers && i + 1 < t.terms; i += 2, pair++) {
        request(t.requests, pair, REQUESTS_A_PAIR);
        NAME(stair_term)(&t, i, sum, rows, 0, 0);
        NAME(stair_term)(&t, i + 1, sum, rows, 0, 0);
    }
    for (; i < t.terms; i++) {
        if (gathers) request(t.requests, i, REQUESTS_A_GATHER);
        NAME(stair_term)(&t, i, sum, rows, gathers, keeps);
    }
    NAME(end_tile)(&tile->place, rows, STRIPS, sum);
}

TARGET OUTLINE void NAME(stair_any_tile)(const NAME(Tile) *t, idx rows, int gathers, int keeps) {
    if (gathers && keeps) NAME(stair_tile)(t, TILE_ROWS, 1, 1);
    else switch (rows) {
#define CASE(count) case count: gathers ? NAME(stair_tile)(t, count, 1, 0) : NAME(stair_tile)(t, count, 0, 0); break;
        CASE(1) CASE(2) CASE(3) CASE(4)
#if TILE_ROWS == 8
        CASE(5) CASE(6) CASE(7) CASE(8)
#endif
#undef CASE
    }
}

/* Fill `right` where a tile cannot as it goes: at the edge of T, and for complex numbers. */
TARGET OUTLINE void NAME(gather)(const NAME(Tile) *t, idx width, idx parts) {
    for (int s = 0; s < STRIPS; s++) {
        const char *const *source = t->source[s];
        const idx column = t->place.column[s], count = t->terms / parts;
        VECTOR *to = t->right + s;
        for (idx i = 0; i < count; i++, to += parts * STRIPS) {
            VECTOR value = *to = NAME(load_first)((const REAL *)source[i] + column, width - column);
            if (parts == 2) to[STRIPS] = NAME(times_i)(value);
        }
    }
}

/* Rows of x, TILE_ROWS side by side for each term. */
TARGET static void NAME(pack_left)(const REAL *x, idx steps, idx terms, REAL *to) {
    for (idx j = 0; j < steps; j += TILE_ROWS) {
        const REAL *from[TILE_ROWS];
        for (idx r = 0; r < TILE_ROWS; r++) from[r] = x + MIN(j + r, steps - 1) * terms;
        for (idx i = 0; i < terms; i++) {
            UNROLL for (int r = 0; r < TILE_ROWS; r++) *to++ = from[r][i];
        }
    }
}

/* What `stairs` works in, for sums of up to n terms. */
typedef struct {
    VECTOR right[SLICE * STRIPS];
    const char *idle[MOST_REQUESTS]; /* offsets of the lines in a tile of x */
    const char *rows[]; /* of two bands, with room for Lookahead to read on; then the lists of `Latest` */
} NAME(Desk);

TARGET static NAME(Desk) *NAME(new_desk)(idx n, void **memory) {
    const idx latest = n * (sizeof(uintptr_t) + 2 * sizeof(uint32_t));
    const idx lists = (2 * STRIPS * n + MOST_REQUESTS) * sizeof(char *) + latest;
    if (!(*memory = malloc(LINE_BYTES + sizeof(NAME(Desk)) + lists))) return NULL;
    NAME(Desk) *desk = line_aligned(*memory);
    memset(desk->rows, 0, lists);
    for (idx i = 0; i < MOST_REQUESTS; i++) desk->idle[i] = (const char *)(i % SLICE * LINE_BYTES);
    return desk;
}

/* The addresses of the rows `wanted` of T. Like rows follow each other, so each i is nearly always in the same piece
 * as before. The loops without a search run in vectors. */
TARGET INLINE void NAME(find_rows)(const Pieces *t, const int32_t *restrict wanted, idx n, Latest latest,
                                   const char **restrict to) {
    const uint32_t stride = t->stride;
    uint32_t missed = t->stride != stride;
    if (t->count == 1 && !missed) {
        const uintptr_t base = t->address[0];
        for (idx i = 0; i < n; i++) to[i] = (const char *)(base + (uint64_t)(uint32_t)wanted[i] * stride);
        return;
    }
    for (idx i = 0; i < n; i++) {
        const uint32_t row = (uint32_t)wanted[i] - latest.first[i];
        missed |= row >= latest.rows[i];
        to[i] = (const char *)(uintptr_t)(latest.address[i] + (uint64_t)row * stride);
    }
    for (idx i = 0, k = 0; missed && i < n; i++) {
        if (wanted[i] < t->first[k] || wanted[i] >= t->first[k + 1]) k = piece_of(t, wanted[i]);
        latest.first[i] = t->first[k], latest.rows[i] = t->first[k + 1] - t->first[k];
        latest.address[i] = t->address[k];
        to[i] = (const char *)(uintptr_t)(t->address[k] + (wanted[i] - t->first[k]) * t->stride);
    }
}

/* One band of `count` rows. Here `width` and `start` count parts. */
TARGET INLINE void NAME(stair_band)(NAME(Tile) *t, Lookahead *ahead, const char **source, REAL *const *out, idx count,
                                    idx n, idx parts, const REAL *left, idx steps, const idx *width, const idx *start,
                                    idx depth) {
    NAME(Place) *place = &t->place;
    for (idx row = 0, column = 0; column < width[0];) {
        const char **rows[STRIPS];
        while (width[steps - 1] <= column) steps--;
        for (int s = 0; s < STRIPS; s++) { /* strips past the edge have no lane */
            rows[s] = source + row * n, place->column[s] = MIN(column, width[0]);
            place->out[s] = out[row] + place->column[s];
            if (++row == count) row = 0, column += LANES;
        }
        const idx reach = place->column[STRIPS - 1] + LANES;
        for (idx i = 0; i < n; i += depth) {
            const idx numbers = MIN(depth, n - i);
            const int gathers = parts == 1 && reach <= width[0];
            t->terms = numbers * parts, place->resume = i > 0;
            for (int s = 0; s < STRIPS; s++) t->source[s] = rows[s] + i;
            if (!gathers) NAME(gather)(t, width[0], parts);
            for (idx j = 0; j < steps; j += TILE_ROWS) {
                const idx own = MIN(TILE_ROWS, steps - j), first = gathers && j == 0;
                place->start = start + j, place->width = width + j, place->whole = reach <= width[j + own - 1];
                t->left = left + (j * n + i * TILE_ROWS) * parts;
                const idx used = MIN(reach, width[0]) * sizeof(REAL);
                const REAL *next = t->left + (j + TILE_ROWS < steps ? TILE_ROWS * n * parts : 0);
                const idx requests = first ? t->terms * REQUESTS_A_GATHER : t->terms / 2 * REQUESTS_A_PAIR;
                if (first && steps >= SHARING_STEPS) t->requests = idle_requests(ahead, next);
                else if (first || own == TILE_ROWS) t->requests = next_requests(ahead, used, requests, next);
                NAME(stair_any_tile)(t, own, first, steps > TILE_ROWS);
            }
        }
    }
}

/* `staircase`, with x packed and with `width`, `start` and `stride` counting parts. */
TARGET OUTLINE void NAME(stairs)(NAME(Desk) *desk, const Pieces *pieces, const int32_t *table, const int32_t *order,
                                 idx rows, idx n, idx parts, const REAL *left, idx steps, const idx *width,
                                 const idx *start, REAL *out, idx stride) {
    const idx depth = ceiling(n, ceiling(n, SLICE / parts));
    const char **now = desk->rows, **next = now + STRIPS * n;
    uintptr_t *lists = (uintptr_t *)(next + STRIPS * n + MOST_REQUESTS);
    const Latest latest = {lists, (uint32_t *)(lists + n), (uint32_t *)(lists + n) + n};
    memset(latest.rows, 0, n * sizeof(uint32_t));
    NAME(Tile) tile = {.right = desk->right};
    Lookahead ahead = {.idle = desk->idle};
    for (idx r = -STRIPS; r < rows && rows > 0; r += STRIPS) {
        const idx coming = MAX(0, MIN(STRIPS, rows - r - STRIPS)), count = MIN(STRIPS, rows - r);
        for (idx e = 0, k = r + STRIPS; e < coming; e++, k++) {
            if (order) prefetch_table(table + order[MIN(k + STRIPS, rows - 1)] * n, n);
            NAME(find_rows)(pieces, table + (order ? order[k] : k) * n, n, latest, next + e * n);
        }
        look_ahead(&ahead, next, coming * n, width[0] * sizeof(REAL));
        if (r >= 0) {
            REAL *own[STRIPS];
            for (idx e = 0; e < count; e++) own[e] = out + (order ? order[r + e] : r + e) * stride;
            NAME(stair_band)(&tile, &ahead, now, own, count, n, parts, left, steps, width, start, depth);
        }
        const char **done = now;
        now = next, next = done;
    }
}

/* T is in pieces, as in `Pieces`. The rows r are taken in the given order, if there is one. */
TARGET idx NAME(staircase)(idx pieces, const idx *first, const idx *address, idx stride, const int32_t *table,
                           const int32_t *order, idx rows, idx n, idx parts, const REAL *x, idx steps, const idx *width,
                           const idx *start, REAL *out, idx out_stride) {
    void *memory = NULL;
    NAME(Desk) *desk = NAME(new_desk)(n, &memory);
    idx *scaled = malloc(2 * steps * sizeof(idx) + (steps + TILE_ROWS) * n * parts * sizeof(REAL));
    if (desk && scaled) {
        REAL *left = (REAL *)(scaled + 2 * steps);
        for (idx j = 0; j < steps; j++) scaled[j] = width[j] * parts, scaled[steps + j] = start[j] * parts;
        NAME(pack_left)(x, steps, n * parts, left);
        const Pieces t = {pieces, stride * parts * (idx)sizeof(REAL), first, address};
        NAME(stairs)(desk, &t, table, order, rows, n, parts, left, steps, scaled, scaled + steps, out,
                     out_stride * parts);
    }
    const idx status = desk && scaled ? DONE : NO_MEMORY;
    free(memory), free(scaled);
    return status;
}
