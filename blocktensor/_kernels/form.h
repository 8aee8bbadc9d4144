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

/* The tile is `row` rows into its band. `right` has the strips of x side by side for each term. */
TARGET INLINE void NAME(form_tile)(const NAME(Place) *place, const Run *run, const Run *end, idx row, Turns turns,
                                   const VECTOR *right, const int strips, const int parts) {
    const int rows = TILE_ROWS;
    VECTOR sum[TILE_ROWS][STRIPS];
    NAME(begin_tile)(place, rows, strips, sum);
    for (right += run->first * parts * strips; run < end; run++) {
        const REAL *factor = (const REAL *)run->address;
        const idx *at = run->at + row, step = run->step * parts;
        Walk walk = walk_ahead(&turns, run->address, at, step * sizeof(REAL), rows, parts, sizeof(REAL));
        for (const VECTOR *last = right + run->extent * parts * strips; right < last; factor += step) {
            UNROLL for (int part = 0; part < parts; part++, right += strips) {
                prefetch_operand(walk.address + part * rows * sizeof(REAL));
                EACH_SUM sum[r][s] += factor[at[r] + part] * right[s];
            }
            walk.address += walk.step;
        }
    }
    NAME(end_tile)(place, rows, strips, sum);
}

TARGET OUTLINE void NAME(form_any_tile)(const NAME(Place) *place, const Run *run, const Run *end, idx row, Turns turns,
                                        const VECTOR *right, idx strips, idx parts) {
#define CASE(s, p) if (strips == s && parts == p) NAME(form_tile)(place, run, end, row, turns, right, s, p); else
    CASE(3, 1) CASE(2, 1) CASE(1, 1) CASE(3, 2) CASE(2, 2) CASE(1, 2) {}
#undef CASE
}

/* How many of the remaining vectors the next tile takes: 2 + 2 runs faster than 3 + 1. */
INLINE idx NAME(strips_of)(idx vectors) { return vectors == STRIPS + 1 ? 2 : MIN(vectors, STRIPS); }

/* For each tile across: its strips of x[:, i], then of i x[:, i] if A is complex, for each i. */
TARGET static void NAME(pack_right)(const REAL *x, idx n, idx width, idx x_parts, idx parts, VECTOR *to) {
    for (idx v = 0, vectors = ceiling(width, LANES), strips; v < vectors; v += strips, to += n * parts * strips) {
        strips = NAME(strips_of)(vectors - v);
        for (idx s = 0; s < strips; s++) {
            const REAL *from[LANES]; /* lanes past the edge repeat the last column, and are dropped */
            for (idx lane = 0; lane < LANES; lane++) {
                const idx c = MIN((v + s) * LANES + lane, width - 1);
                from[lane] = x + c / x_parts * n * x_parts + c % x_parts;
            }
            for (idx i = 0; i < n; i++) {
                UNROLL for (int lane = 0; lane < LANES; lane++)
                    to[i * parts * strips + s][lane] = from[lane][i * x_parts];
            }
        }
        for (idx i = 0; parts == 2 && i < n; i++) {
            for (idx s = 0; s < strips; s++) to[(2 * i + 1) * strips + s] = NAME(times_i)(to[2 * i * strips + s]);
        }
    }
}

/* Where a band's rows lie in each block, counted in parts. `inner` has the `rows` that remain in the panel.
 * Past the last of them, that is read again, and the sums are dropped. Like blocks share a list from `lists`. */
TARGET INLINE void NAME(place_rows)(Run *runs, idx count, const int32_t *inner, idx rows, idx parts, idx *lists) {
    const idx known = MIN(rows, BAND_LIST), needed = MIN(rows + FORM_AHEAD + 2 * TILE_ROWS, BAND_LIST);
    for (Run *run = runs; run < runs + count; run++) {
        if (run > runs && run->step == run[-1].step && run->extent == run[-1].extent) {
            run->at = run[-1].at;
            continue;
        }
        const double inverse = 1.0 / run->step;
        const uint32_t step = run->step, more = run->extent - 1;
        for (idx r = 0; r < known; r++)
            lists[r] = (inner[r] + (idx)(quotient(inner[r], inverse) * step) * more) << (parts - 1);
        for (idx r = known; r < needed; r++) lists[r] = lists[known - 1];
        run->at = lists, lists += BAND_LIST;
    }
}

/* A band of `rows`, for the runs given. The first `stored` parts of a row of `out` may be written. */
TARGET INLINE void NAME(form_band)(const Run *run, const Run *end, idx rows, const VECTOR *right, idx terms,
                                   idx vectors, idx parts, int resume, REAL *out, idx stored, idx stride) {
    idx start[TILE_ROWS], width[TILE_ROWS];
    NAME(Place) place = {.start = start, .width = width, .resume = resume};
    for (idx r = 0; r < TILE_ROWS; r++) start[r] = r * stride, width[r] = stored;
    for (idx row = 0; row < rows; row += TILE_ROWS) {
        for (idx r = rows - row; r < TILE_ROWS; r++) start[r] = width[r] = 0;
        Turns turns = {0, ceiling(vectors, STRIPS)};
        for (idx v = 0, strips; v < vectors; v += strips, turns.wait++) {
            strips = NAME(strips_of)(vectors - v);
            for (idx s = 0; s < strips; s++)
                place.column[s] = (v + s) * LANES, place.out[s] = out + row * stride + place.column[s];
            place.whole = width[TILE_ROWS - 1] >= (v + strips) * LANES;
            NAME(form_any_tile)(&place, run, end, row, turns, right + v * terms, strips, parts);
        }
    }
}

/* A has `parts`, and x and out have `x_parts`. The contracted mode is in the group of modes low to high - 1.
 * Each of the `count` rows of `chosen` is a panel q and its first and last block but one. The panel has the block index
 * others[q] and the rows first[q] to first[q + 1] - 1, of which `out` begins at row `top`.
 * `out` has `out_columns`, and those past x's may be overwritten. */
TARGET idx NAME(form)(const idx *layout, const Span *held, idx spans, idx parts, idx low, idx high, const idx *chosen,
                      idx count, const int32_t *others, const idx *first, const int32_t *inner, const REAL *x,
                      idx columns, idx x_parts, idx resume, REAL *out, idx top, idx out_columns, idx out_stride) {
    Storage storage = storage_of(layout, held, spans, parts * sizeof(REAL));
    const idx n = storage.shape[low], width = columns * x_parts, stride = out_stride * x_parts;
    const idx grid = ceiling(n, storage.block_size), vectors = ceiling(width, LANES);
    const idx right_bytes = n * parts * vectors * VECTOR_BYTES;
    const idx kinds = high - low + 1; /* of block: one for each axis that i may lie on, and a short one */
    const idx slice = ceiling(grid, ceiling(n * parts, SLICE));
    void *memory = malloc(LINE_BYTES + right_bytes + grid * sizeof(Run) + kinds * BAND_LIST * sizeof(idx));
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
            NAME(place_rows)(runs, blocks, inner + first[q] + r, rows - r, parts, (idx *)(runs + grid));
            for (idx k = 0; k < blocks; k += slice)
                NAME(form_band)(runs + k, runs + MIN(k + slice, blocks), MIN(FORM_BAND, rows - r), right, n * parts,
                                vectors, parts, resume || k, out + (first[q] + r - top) * stride, out_columns * x_parts,
                                stride);
        }
    }
    free(memory);
    return DONE;
}
