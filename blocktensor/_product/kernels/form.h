/* The first contraction: out[r, c] = sum_i A[row r with i inserted] x[c, i].
 *
 * A tile's factors are entries of A, which panel.h finds, and its values are rows of X, transposed and cut into
 * strips. */

/* Where one vector of each row of the result belongs, of which only the first `lanes` may be written. */
typedef struct {
    REAL *out;
    idx stride, lanes;
} NAME(Column);

/* Load or store a tile that has only so many `rows`, or a short vector. */
TARGET OUTLINE void NAME(form_edge)(const NAME(Column) *columns, idx top, idx rows, idx strips, VECTOR *sum,
                                    int stores) {
    for (idx s = 0; s < strips; s++) {
        const NAME(Column) c = columns[s];
        for (idx r = 0; r < TILE_ROWS; r++) {
            REAL *at = c.out + (top + MIN(r, rows - 1)) * c.stride;
            if (!stores) sum[r * STRIPS + s] = NAME(load_first)(at, c.lanes);
            else if (r < rows) NAME(store_first)(at, sum[r * STRIPS + s], c.lanes);
        }
    }
}

/* One term whose factors are term[at[r]], and on to the next. */
TARGET INLINE void NAME(add_in_place)(VECTOR sum[][STRIPS], const REAL **term, const idx *at, idx step,
                                      const VECTOR **right, const int strips) {
    REAL factors[TILE_ROWS];
    UNROLL for (int r = 0; r < TILE_ROWS; r++) factors[r] = (*term)[at[r]];
    NAME(add_term)(sum, factors, *right, TILE_ROWS, strips);
    *term += step, *right += strips;
}

/* The tile is `row` rows into its patch. Its factors are `packed` in `left`, or real and read where they lie.
 * `right` has the strips of x side by side for each term. */
TARGET INLINE void NAME(form_tile)(const NAME(FormPatch) *p, idx row, const NAME(Column) *columns, const REAL *left,
                                   const VECTOR *right, Queue *queue, const int strips, const int packed) {
    const int rows = TILE_ROWS, whole = row + rows <= p->rows && columns[strips - 1].lanes >= LANES;
    const idx top = p->top + row, terms = p->terms;
    VECTOR sum[TILE_ROWS][STRIPS], edge[TILE_ROWS * STRIPS];
    if (!p->resume) {
        EACH_SUM sum[r][s] = (VECTOR){0};
    } else if (whole) {
        EACH_SUM sum[r][s] = *(const VECTOR *)(columns[s].out + (top + r) * columns[s].stride);
    } else {
        NAME(form_edge)(columns, top, p->rows - row, strips, edge, 0);
        EACH_SUM sum[r][s] = edge[r * STRIPS + s];
    }
    Pace pace = next_pace(queue, packed ? terms / UNROLLED_TERMS : p->pairs);
    if (packed) {
        idx i = 0;
        for (; i + UNROLLED_TERMS <= terms; i += UNROLLED_TERMS) {
            request(&pace);
            EACH_TERM NAME(add_term)(sum, left + (i + k) * rows, right + (i + k) * strips, rows, strips);
        }
        ROLLED for (; i < terms; i++) NAME(add_term)(sum, left + i * rows, right + i * strips, rows, strips);
    }
    for (const Run *run = p->runs, *end = run + p->count; !packed && run < end; run++) {
        const REAL *term = (const REAL *)run->address;
        const idx *at = run->at + row, step = run->step;
        const VECTOR *last = right + run->extent * strips;
        if (run->extent % 2) NAME(add_in_place)(sum, &term, at, step, &right, strips);
        while (right < last) {
            request(&pace);
            NAME(add_in_place)(sum, &term, at, step, &right, strips);
            NAME(add_in_place)(sum, &term, at, step, &right, strips);
        }
    }
    if (whole) {
        UNROLL for (int s = 0; s < strips; s++) {
            const NAME(Column) c = columns[s];
            UNROLL for (int r = 0; r < rows; r++) *(VECTOR *)(c.out + (top + r) * c.stride) = sum[r][s];
        }
    } else {
        EACH_SUM edge[r * STRIPS + s] = sum[r][s];
        NAME(form_edge)(columns, top, p->rows - row, strips, edge, 1);
    }
}

TARGET OUTLINE void NAME(form_any_tile)(const NAME(FormPatch) *p, idx row, const NAME(Column) *columns,
                                        const REAL *left, const VECTOR *right, Queue *queue, idx strips) {
#define CASE(s, packed) \
    if (strips == s && !left == !packed) NAME(form_tile)(p, row, columns, left, right, queue, s, packed); else
    CASE(3, 1) CASE(2, 1) CASE(1, 1) CASE(3, 0) CASE(2, 0) CASE(1, 0) {}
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

/* What all members of a team read. `right` is x, packed for sums of `terms`. The rest is as `form` gets it. */
typedef struct {
    Storage storage;
    idx parts, low, high, count, resume, top;
    const idx *chosen, *first;
    const int32_t *others, *inner;
    const NAME(Column) *columns;
    const VECTOR *right;
    idx vectors, terms;
    idx grid, slice, depth, patch_rows; /* a patch has `slice` of a panel's `grid` blocks, with `depth` terms at most */
    idx queued, lists;                  /* entries of a member's queue, and of a patch's lists */
    idx turns, member_bytes;
    char *memory;
} NAME(Forming);

/* The patch's rows of each matrix of the result are one stretch. */
TARGET INLINE void NAME(enqueue_sums)(const NAME(Forming) *f, const NAME(FormPatch) *p, Queue *queue) {
    for (const NAME(Column) *c = f->columns; c < f->columns + f->vectors; c += ceiling(c->lanes, LANES))
        enqueue(queue, (uintptr_t)(c->out + p->top * c->stride), p->rows * c->stride / LINE_REALS, LINE_BYTES);
}

/* Meanwhile the lines in the queue are fetched. */
TARGET INLINE void NAME(form_patch)(const NAME(Forming) *f, const NAME(FormPatch) *p, NAME(Factors) *left,
                                    Queue *queue) {
    const int packs = f->vectors > STRIPS || f->parts == 2; /* it pays if a second tile reads the same entries */
    const idx tiles = ceiling(p->rows, TILE_ROWS) * ceiling(f->vectors, STRIPS);
    pace_over(queue, tiles * (packs ? p->terms / UNROLLED_TERMS : p->pairs));
    for (idx row = 0; row < p->rows; row += TILE_ROWS) {
        if (packs) NAME(pack_factors)(p, row, f->parts, left);
        for (idx v = 0, strips; v < f->vectors; v += strips) {
            strips = NAME(strips_of)(f->vectors - v);
            const VECTOR *right = f->right + v * f->terms + p->runs->first * f->parts * strips;
            NAME(form_any_tile)(p, row, f->columns + v, packs ? (const REAL *)left : NULL, right, queue, strips);
        }
    }
    queue->count = 0;
}

/* The first of the chosen panels that has rows from this one on. */
static const idx *NAME(chosen_from)(const NAME(Forming) *f, idx row) {
    idx low = 0;
    for (idx high = f->count; low < high;) {
        const idx middle = (low + high) / 2;
        if (f->first[f->chosen[3 * middle] + 1] <= row) low = middle + 1;
        else high = middle;
    }
    return f->chosen + 3 * low;
}

/* A turn is a range of the rows. Each patch is found and asked for, and then the one before it is computed. */
TARGET static idx NAME(form_turn)(void *work, idx turn, idx member) {
    NAME(Forming) own = *(const NAME(Forming) *)work, *f = &own;
    const idx *end = f->chosen + 3 * f->count, top = f->first[f->chosen[0]], rows = f->first[end[-3] + 1] - top;
    const idx begin = top + rows * turn / f->turns, stop = top + rows * (turn + 1) / f->turns;
    NAME(Factors) *left = (NAME(Factors) *)(f->memory + member * f->member_bytes);
    Queue queue = new_queue((uintptr_t *)(left + f->depth), f->queued);
    Run *runs = (Run *)(queue.lines + f->queued);
    idx *lists = (idx *)(runs + f->grid + 2 * f->slice);
    NAME(FormPatch) now = {runs + f->grid, .lists = lists};
    NAME(FormPatch) next = {runs + f->grid + f->slice, .lists = lists + f->lists};

    for (const idx *chosen = NAME(chosen_from)(f, begin); chosen < end && f->first[chosen[0]] < stop; chosen += 3) {
        const idx q = chosen[0], blocks = chosen[2] - chosen[1], bottom = MIN(stop, f->first[q + 1]);
        for (idx k = 0; k < blocks; k++) {
            runs[k] = run_of(&f->storage, f->others + q * (f->storage.order - 1), chosen[1] + k, f->low, f->high);
            if (!runs[k].address) return NO_BLOCK;
        }
        for (idx r = MAX(begin, f->first[q]); r < bottom; r += f->patch_rows) {
            for (idx k = 0; k < blocks; k += f->slice) {
                next.count = MIN(f->slice, blocks - k), next.resume = f->resume || k;
                next.top = r - f->top, next.rows = MIN(f->patch_rows, bottom - r);
                memcpy(next.runs, runs + k, next.count * sizeof(Run));
                NAME(find_form_patch)(&next, f->inner + r, f->parts, &queue);
                if (k == 0) NAME(enqueue_sums)(f, &next, &queue);
                NAME(form_patch)(f, &now, left, &queue);
                const NAME(FormPatch) done = now;
                now = next, next = done;
            }
        }
    }
    NAME(form_patch)(f, &now, left, &queue);
    return DONE;
}

/* A has `parts`, and x and the result have `x_parts`. The contracted mode is in the group of modes low to high - 1.
 * Each of the `count` rows of `chosen` is a panel q and its first and last block but one, with q ascending. The panel
 * has the block index others[q] and the rows first[q] to first[q + 1] - 1, of which the result begins at row `top`.
 * The result is `sheets` side by side, each an address, a stride and a number of columns. All but the last are whole
 * lines. Its columns past x's may be overwritten. */
TARGET idx NAME(form)(const Team *team, const idx *layout, const Span *held, idx spans, idx parts, idx low, idx high,
                      const idx *chosen, idx count, const int32_t *others, const idx *first, const int32_t *inner,
                      const REAL *x, idx x_rows, idx x_parts, idx resume, const idx *sheets, idx top) {
    if (!count) return DONE;
    const Storage storage = storage_of(layout, held, spans, parts * sizeof(REAL));
    NAME(Forming) f = {storage, parts, low, high, count, resume, top, chosen, first, others, inner};
    const idx n = storage.shape[low], lines = ceiling(x_rows * x_parts, LINE_REALS);
    const idx kinds = high - low + 1; /* of block: one for each axis that i may lie on, and a short one */
    const idx rows = first[chosen[3 * (count - 1)] + 1] - first[chosen[0]];
    f.vectors = ceiling(x_rows * x_parts, LANES), f.terms = n * parts;
    f.grid = ceiling(n, storage.block_size), f.slice = ceiling(f.grid, ceiling(f.terms, FORM_TERMS));
    f.depth = MIN(n, f.slice * storage.block_size) * parts;
    f.patch_rows = MIN(FORM_ROWS, ceiling(FORM_SUMS, lines * TILE_ROWS) * TILE_ROWS);
    f.queued = queue_entries(ceiling(f.patch_rows, LINE_REALS) * f.depth), f.lists = kinds * FORM_ROWS;
    f.turns = team_turns(team, rows / TILE_ROWS, 2.0 * rows * f.terms * lines * LINE_REALS / TURN_FLOPS);
    f.member_bytes = whole_line_bytes(f.depth * sizeof(NAME(Factors)) + f.queued * ENTRY +
                                      (f.grid + 2 * f.slice) * sizeof(Run) + 2 * f.lists * sizeof(idx));
    const idx members_bytes = team_members(team, f.turns) * f.member_bytes;
    void *memory = malloc(LINE_BYTES + members_bytes + f.vectors * (f.terms * VECTOR_BYTES + sizeof(NAME(Column))));
    if (!memory) return NO_MEMORY;
    f.memory = line_aligned(memory);
    VECTOR *right = (VECTOR *)(f.memory + members_bytes);
    NAME(Column) *columns = (NAME(Column) *)(right + f.terms * f.vectors);
    NAME(pack_right)(x, n, x_rows * x_parts, x_parts, parts, right);
    for (idx v = 0, c = 0; v < f.vectors; v++, c += LANES) {
        if (c >= sheets[2] * x_parts) sheets += 3, c = 0;
        columns[v] = (NAME(Column)){(REAL *)(intptr_t)sheets[0] + c, sheets[1] * x_parts, sheets[2] * x_parts - c};
    }
    f.right = right, f.columns = columns;
    const idx status = team_for(team, f.turns, NAME(form_turn), &f);
    free(memory);
    return status;
}
