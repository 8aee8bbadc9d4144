/* The first contraction: out[r, c] = sum_i A[row r with i inserted] x[c, i].
 *
 * A tile's factors are entries of A, read where they lie, and its values are rows of X.
 *
 *     a panel of A: one Run for each block        X, transposed and cut into strips
 *          i ->                                        c ->
 *      r +--------+--------+--------+              i +------+------+------+
 *      | |########|########|########| TILE_ROWS    | |######|######|######|
 *      v |        |        |        |              v |######|######|######|
 *        +--------+--------+--------+                +------+------+------+
 *
 * Row r is entry u = inner[r] among a block's other axes. With the contracted axis put back, of stride `step`, it is
 * at u + (u / step) step (extent - 1). */

/* `inner` has the tile's rows, and `ahead` is a later row. `right` has the strips of x side by side for each term. */
TARGET INLINE void NAME(form_tile)(const NAME(Place) *place, const Run *run, const Run *end, const int32_t *inner,
                                   int32_t ahead, const VECTOR *right, const int strips, const int parts) {
    const int rows = TILE_ROWS;
    VECTOR sum[TILE_ROWS][STRIPS];
    idx at[TILE_ROWS] = {0}, ahead_at = 0, step = 0, extent = 0;
    NAME(begin_tile)(place, rows, strips, sum);
    for (right += run->first * parts * strips; run < end; run++) {
        if (run->step != step || run->extent != extent) {
            step = run->step, extent = run->extent;
            const idx gap = step * (extent - 1);
            UNROLL for (int r = 0; r < rows; r++) at[r] = (inner[r] + quotient(inner[r], run->inverse) * gap) * parts;
            ahead_at = (ahead + quotient(ahead, run->inverse) * gap) * parts;
        }
        const REAL *factor = (const REAL *)run->address;
        /* With a short step a tile's entries are consecutive. */
        uintptr_t request = (uintptr_t)(factor + ahead_at), request_step = MAX(step, rows) * parts * sizeof(REAL);
        for (const VECTOR *last = right + extent * parts * strips; right < last; factor += step * parts) {
            UNROLL for (int part = 0; part < parts; part++, right += strips) {
                prefetch_operand(request + part * rows * sizeof(REAL));
                EACH_SUM sum[r][s] += factor[at[r] + part] * right[s];
            }
            request += request_step;
        }
    }
    NAME(end_tile)(place, rows, strips, sum);
}

TARGET OUTLINE void NAME(form_any_tile)(const NAME(Place) *place, const Run *run, const Run *end, const int32_t *inner,
                                        int32_t ahead, const VECTOR *right, idx strips, idx parts) {
#define CASE(s, p) if (strips == s && parts == p) NAME(form_tile)(place, run, end, inner, ahead, right, s, p); else
    CASE(3, 1) CASE(2, 1) CASE(1, 1) CASE(3, 2) CASE(2, 2) CASE(1, 2) {}
#undef CASE
}

/* How many of the remaining vectors the next tile takes: 2 + 2 runs faster than 3 + 1. */
INLINE idx NAME(strips_of)(idx vectors) { return vectors == STRIPS + 1 ? 2 : MIN(vectors, STRIPS); }

/* For each tile across: its strips of x[:, i], then of i x[:, i] if A is complex, for each i. */
TARGET static void NAME(pack_right)(const REAL *x, idx n, idx width, idx x_parts, idx parts, VECTOR *to) {
    for (idx v = 0, vectors = ceiling(width, LANES), strips; v < vectors; v += strips, to += n * parts * strips) {
        strips = NAME(strips_of)(vectors - v);
        for (idx lane = 0, c = v * LANES; lane < strips * LANES; lane++, c++) {
            const REAL *from = x + (c < width ? c / x_parts * n * x_parts + c % x_parts : 0);
            for (idx i = 0; i < n; i++) ((REAL *)(to + i * parts * strips))[lane] = c < width ? from[i * x_parts] : 0;
        }
        for (idx i = 0; parts == 2 && i < n; i++) {
            for (idx s = 0; s < strips; s++) to[(2 * i + 1) * strips + s] = NAME(times_i)(to[2 * i * strips + s]);
        }
    }
}

/* Rows top to bottom - 1 of a panel that has `rows`, for the runs given. `out` is the panel's first row. */
TARGET INLINE void NAME(form_band)(const Run *run, const Run *end, const int32_t *inner, idx top, idx bottom, idx rows,
                                   const VECTOR *right, idx terms, idx width, idx parts, int resume, REAL *out,
                                   idx stride) {
    idx start[TILE_ROWS], widths[TILE_ROWS];
    int32_t own[TILE_ROWS];
    NAME(Place) place = {.start = start, .width = widths, .resume = resume};
    for (idx r = top; r < bottom; r += TILE_ROWS) {
        for (idx e = 0; e < TILE_ROWS; e++) { /* past the panel's end the last row is computed again, and dropped */
            idx row = MIN(r + e, rows - 1);
            own[e] = inner[row], start[e] = row * stride, widths[e] = row == r + e ? width : 0;
        }
        const int32_t ahead = inner[MIN(r + FORM_AHEAD + TILE_ROWS - 1, rows - 1)];
        for (idx v = 0, vectors = ceiling(width, LANES), strips; v < vectors; v += strips) {
            strips = NAME(strips_of)(vectors - v);
            for (idx s = 0; s < strips; s++) place.column[s] = (v + s) * LANES, place.out[s] = out + (v + s) * LANES;
            place.whole = widths[TILE_ROWS - 1] >= (v + strips) * LANES;
            NAME(form_any_tile)(&place, run, end, own, ahead, right + v * terms, strips, parts);
        }
    }
}

/* A has `parts`, and x and out have `x_parts`. The contracted mode is in the group of modes low to high - 1.
 * Each of the `count` rows of `chosen` is a panel q and its first and last block but one. The panel has the block index
 * others[q] and the rows first[q] to first[q + 1] - 1, of which `out` begins at row `top`. */
TARGET idx NAME(form)(const idx *layout, const Span *held, idx spans, idx parts, idx low, idx high, const idx *chosen,
                      idx count, const int32_t *others, const idx *first, const int32_t *inner, const REAL *x,
                      idx columns, idx x_parts, idx resume, REAL *out, idx top, idx out_stride) {
    Storage storage = storage_of(layout, held, spans, parts * sizeof(REAL));
    const idx n = storage.shape[low], width = columns * x_parts, stride = out_stride * x_parts;
    const idx grid = ceiling(n, storage.block_size), right_bytes = n * parts * ceiling(width, LANES) * VECTOR_BYTES;
    const idx slice = ceiling(grid, ceiling(n * parts, SLICE));
    void *memory = malloc(LINE_BYTES + right_bytes + grid * sizeof(Run));
    if (!memory) return NO_MEMORY;
    VECTOR *right = line_aligned(memory);
    Run *runs = (Run *)((char *)right + right_bytes);
    NAME(pack_right)(x, n, width, x_parts, parts, right);

    for (; count > 0; count--, chosen += 3) {
        const idx q = chosen[0], blocks = chosen[2] - chosen[1], rows = first[q + 1] - first[q];
        for (idx k = 0; k < blocks; k++) {
            runs[k] = run_of(&storage, others + q * (storage.order - 1), chosen[1] + k, low, high);
            if (!runs[k].address) return free(memory), NO_BLOCK;
        }
        for (idx r = 0; r < rows; r += FORM_BAND) {
            for (idx k = 0; k < blocks; k += slice)
                NAME(form_band)(runs + k, runs + MIN(k + slice, blocks), inner + first[q], r, MIN(r + FORM_BAND, rows),
                                rows, right, n * parts, width, parts, resume || k, out + (first[q] - top) * stride,
                                stride);
        }
    }
    free(memory);
    return DONE;
}
