/* How `form` reads A: a panel's rows, as the factors of its tiles.
 *
 *     a panel: one Run for each block                 the factors of a tile
 *          i ->                                            r ->
 *      r +--------+--------+--------+                  i +----+
 *      | |########|########|########| TILE_ROWS        | |####|
 *      v |        |        |        |                  v |####|
 *        +--------+--------+--------+                    +----+
 *
 * Row r is entry u = inner[r] among a block's other axes. With the contracted axis put back, of stride `step`, it is
 * at u + (u / step) step (extent - 1). */

/* A patch: some rows of a panel in `count` of its blocks. The first is row `top` of the result. */
typedef struct {
    Run *runs;
    idx count, top, rows, resume;
    idx terms, pairs; /* in all, and pairs of them within a block */
    idx *lists; /* for the runs' `at` */
} NAME(FormPatch);

/* Where the rows `inner` lie in a block, counted in parts. The last fills its tile, and those sums are dropped. */
TARGET INLINE void NAME(place_rows)(const Run *run, const int32_t *inner, idx rows, idx parts, idx *at) {
    const double inverse = 1.0 / run->step;
    const uint32_t step = run->step, more = run->extent - 1;
    for (idx r = 0; r < rows; r++) at[r] = (inner[r] + (idx)(quotient(inner[r], inverse) * step) * more) << (parts - 1);
    for (idx r = rows; r % TILE_ROWS; r++) at[r] = at[rows - 1];
}

/* Find the patch's entries, and list their lines. Like blocks share their rows' places, and the lines of one term. */
TARGET INLINE void NAME(find_form_patch)(NAME(FormPatch) *p, const int32_t *inner, idx parts, Queue *queue) {
    uintptr_t lines[FORM_ROWS + 1];
    idx *at = NULL, count = 0;
    p->terms = p->pairs = 0;
    for (Run *run = p->runs; run < p->runs + p->count; p->terms += run++->extent * parts) {
        if (!at || run->step != run[-1].step || run->extent != run[-1].extent)
            NAME(place_rows)(run, inner, p->rows, parts, at = at ? at + FORM_ROWS : p->lists), count = 0;
        run->at = at, p->pairs += run->extent / 2;
        const idx number = parts * sizeof(REAL), step = run->step * number;
        const idx stretch = (at[p->rows - 1] - at[0]) * sizeof(REAL) + (run->extent - 1) * step + number;
        if (stretch <= DENSE_ENOUGH * p->rows * run->extent * number) {
            enqueue(queue, (uintptr_t)run->address + at[0] * sizeof(REAL), stretch / LINE_BYTES + 1, LINE_BYTES);
            continue;
        }
        for (idx r = count ? p->rows : 0, line = -1; r < p->rows; line = at[r++] / LINE_REALS)
            lines[count] = at[r] * sizeof(REAL), count += at[r] / LINE_REALS != line;
        for (idx shift = 0; shift < run->extent * step; shift += MAX(step, LINE_BYTES))
            enqueue_each(queue, lines, count, (uintptr_t)run->address + shift);
    }
}

/* The factors of one term. */
typedef REAL NAME(Factors) __attribute__((vector_size(TILE_ROWS * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));

/* to[i][r] = from[at[r] + i] for a square. A perfect shuffle rotates the bits of an entry's place by one. */
TARGET INLINE void NAME(transpose)(const REAL *from, const idx *at, NAME(Factors) *to) {
    NAME(Factors) old[TILE_ROWS], new[TILE_ROWS];
    UNROLL for (int r = 0; r < TILE_ROWS; r++) new[r] = *(const NAME(Factors) *)(from + at[r]);
    UNROLL for (int round = 1; round < TILE_ROWS; round *= 2) {
        UNROLL for (int r = 0; r < TILE_ROWS; r++) old[r] = new[r];
        UNROLL for (int r = 0; r < TILE_ROWS / 2; r++) {
            new[2 * r] = SHUFFLE(old[r], old[r + TILE_ROWS / 2], JOIN(FIRST_HALVES, TILE_ROWS));
            new[2 * r + 1] = SHUFFLE(old[r], old[r + TILE_ROWS / 2], JOIN(SECOND_HALVES, TILE_ROWS));
        }
    }
    UNROLL for (int r = 0; r < TILE_ROWS; r++) to[r] = new[r];
}

/* For the tile that is `row` rows into the patch. Each part of an entry is a term. */
TARGET OUTLINE void NAME(pack_factors)(const NAME(FormPatch) *p, idx row, idx parts, NAME(Factors) *to) {
    for (const Run *run = p->runs, *end = run + p->count; run < end; to += run++->extent * parts) {
        const REAL *from = (const REAL *)run->address;
        const idx step = run->step, terms = run->extent * parts;
        idx at[TILE_ROWS], i = 0, apart = parts - 1;
        UNROLL for (int r = 0; r < TILE_ROWS; r++) at[r] = run->at[row + r];
        apart |= (at[TILE_ROWS - 1] - at[0] - TILE_ROWS + 1) | (at[TILE_ROWS - 1] == at[TILE_ROWS - 2]);
        for (; !apart && i < terms; i++) to[i] = *(const NAME(Factors) *)(from + at[0] + i * step);
        for (; step == 1 && i + TILE_ROWS <= terms; i += TILE_ROWS) NAME(transpose)(from + i, at, to + i);
        for (; i < terms; i++) {
            const REAL *term = from + (i & -parts) * step + (i & (parts - 1));
            UNROLL for (int r = 0; r < TILE_ROWS; r++) ((volatile REAL *)(to + i))[r] = term[at[r]]; /* no shuffles */
        }
    }
}
