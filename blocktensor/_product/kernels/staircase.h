/* A later contraction: out[r, start[j] + c] = sum_i x[j, i] T[table[r, i], c], for c < width[j].
 *
 * It goes patch by patch, and within one band by band. A band is STRIPS rows r. Their strips at one column need the
 * same rows j, so the stairs waste few lanes.
 *
 *     the strips of a band             one row of out, before its steps are put end to end
 *         c ->                             c ->
 *    r   +----+----+----+             j  +----+----+----+
 *        | s0 | s0 | s0 |             |  |####|####|##  |  width[0]
 *    r+1 | s1 | s1 | s1 |             v  |####|####|#   |
 *    r+2 | s2 | s2 | s2 |                |####|###      |
 *        +----+----+----+                |##            |  width[steps - 1]
 */

/* The result, laid out as in `Pieces`. Here `stride`, `width` and `start` count parts. */
typedef struct {
    REAL *values;
    idx stride, spread, steps;
    const idx *width, *start;
} NAME(Stairs);

/* `left` is x, packed. */
typedef struct {
    const Pieces *t;
    const int32_t *table;
    idx rows, n, parts;
    const REAL *left;
    NAME(Stairs) out;
} NAME(Job);

/* Some rows r, columns c and terms i. So many `steps` meet its first column, and `full` of them its last vector. */
typedef struct {
    idx row, rows, column, end, term, terms, steps, full;
    uintptr_t *sources; /* [r][i]: the address of the row table[r, i] of T */
} NAME(Patch);

/* What `stairs` works in. */
typedef struct {
    VECTOR *right;
    uintptr_t *sources[2]; /* of this patch and the next */
    void *latest;
    Queue queue;
    NAME(Strips) band[BAND_LINES * LINE_REALS / LANES];
} NAME(Scratch);

/* The sizes of a Scratch for up to so many rows, with sums of up to n numbers. packed_costs.py bounds its bytes. */
typedef struct {
    idx right, sources, queue, bytes;
} NAME(ScratchSizes);

static NAME(ScratchSizes) NAME(scratch_sizes)(idx rows, idx n, idx parts) {
    const idx depth = MIN(n, SLICE / parts), right = depth * parts * STRIPS;
    const idx sources = MIN(rows * depth, MAX(PATCH_LINES, PATCH_STRIPS * depth)) + TERMS_AHEAD;
    const idx queue = queue_entries(sources);
    const idx lists = (2 * sources + queue) * ENTRY + n * LATEST_BYTES;
    const idx bytes = whole_line_bytes(sizeof(NAME(Scratch))) + whole_line_bytes(right * VECTOR_BYTES + lists);
    return (NAME(ScratchSizes)){right, sources, queue, bytes};
}

/* A Scratch for each member of a team, `stride` bytes apart. */
typedef struct {
    const Team *team;
    NAME(ScratchSizes) sizes;
    char *memory;
    idx stride;
} NAME(Scratches);

static NAME(Scratch) *NAME(scratch_of)(const NAME(Scratches) *all, idx member) {
    NAME(Scratch) *scratch = (NAME(Scratch) *)(all->memory + member * all->stride);
    scratch->right = line_aligned(scratch + 1);
    scratch->sources[0] = (uintptr_t *)(scratch->right + all->sizes.right);
    scratch->sources[1] = scratch->sources[0] + all->sizes.sources;
    scratch->queue = new_queue(scratch->sources[1] + all->sizes.sources, all->sizes.queue);
    scratch->latest = scratch->queue.lines + all->sizes.queue;
    return scratch;
}

typedef struct {
    const REAL *x;
    idx steps, terms, tiles, turns;
    REAL *to;
} NAME(Packing);

TARGET static idx NAME(pack_turn)(void *work, idx turn, idx member) {
    const NAME(Packing) p = *(const NAME(Packing) *)work;
    for (idx tile = p.tiles * turn / p.turns; tile < p.tiles * (turn + 1) / p.turns; tile++) {
        const REAL *from[TILE_ROWS];
        REAL *to = p.to + tile * TILE_ROWS * p.terms;
        for (idx r = 0; r < TILE_ROWS; r++) from[r] = p.x + MIN(tile * TILE_ROWS + r, p.steps - 1) * p.terms;
        for (idx i = 0; i < p.terms; i++) {
            UNROLL for (int r = 0; r < TILE_ROWS; r++) *to++ = from[r][i];
        }
    }
    return DONE;
}

/* Rows of x, TILE_ROWS side by side for each term. */
static void NAME(pack_left)(const Team *team, const REAL *x, idx steps, idx terms, REAL *to) {
    const idx tiles = ceiling(steps, TILE_ROWS), turns = team_turns(team, tiles, steps * terms * sizeof(REAL) / TURN_BYTES);
    team_for(team, turns, NAME(pack_turn), &(NAME(Packing)){x, steps, terms, tiles, turns, to});
}

TARGET INLINE void NAME(find_patch)(const NAME(Job) *job, const NAME(Patch) *p, Latest latest) {
    const int32_t *wanted = job->table + p->row * job->n + p->term;
    const idx together = in_one_piece(job->t) && p->terms == job->n ? p->rows : 1;
    for (idx r = 0; r < p->rows; r += together)
        find_rows(job->t, wanted + r * job->n, p->term, together * p->terms, latest, p->sources + r * p->terms);
    for (idx k = 0; k < TERMS_AHEAD; k++) p->sources[p->rows * p->terms + k] = p->sources[0];
}

/* The lines of T that a patch gathers, and the rows of the table for the patch after it. */
TARGET INLINE void NAME(enqueue_operand)(Queue *queue, const NAME(Job) *job, const NAME(Patch) *p) {
    for (idx r = 0; r < p->rows; r += STRIPS) {
        const idx count = MIN(STRIPS, p->rows - r) * p->terms;
        for (idx c = p->column; c < p->end; c += LINE_REALS)
            enqueue_each(queue, p->sources + r * p->terms, count, c * job->t->spread * sizeof(REAL));
    }
    const idx later = p->row + p->rows, entries = p->term ? 0 : MIN(p->rows, job->rows - later) * job->n;
    enqueue(queue, (uintptr_t)(job->table + later * job->n), entries * sizeof(int32_t) / LINE_BYTES, LINE_BYTES);
}

TARGET INLINE void NAME(enqueue_result)(Queue *queue, const NAME(Stairs) *out, const NAME(Patch) *p) {
    for (idx j = 0; j < p->steps && p->term == 0; j++) {
        const idx end = out->start[j] + MIN(p->end, out->width[j]);
        for (idx c = (out->start[j] + p->column) & -LINE_REALS; c < end; c += LINE_REALS) {
            const REAL *first = out->values + p->row * out->stride + c * out->spread;
            enqueue(queue, (uintptr_t)first, p->rows, out->stride * sizeof(REAL));
        }
    }
}

/* The strips of the band that is `top` rows into a patch, three by three. Returns the end of the list.
 * A band with fewer rows takes strips from several columns, and repeats its last. `aligned` steps start on a line. */
TARGET INLINE NAME(Strips) *NAME(list_band)(const NAME(Job) *job, const NAME(Patch) *p, idx top, idx aligned,
                                            NAME(Strips) *t) {
    const NAME(Stairs) *out = &job->out;
    const idx count = MIN(STRIPS, p->rows - top);
    for (idx row = 0, column = p->column, steps = p->steps, whole = MIN(steps, aligned); column < p->end; t++) {
        while (out->width[steps - 1] <= column) steps--;
        for (int s = 0; s < STRIPS; s++) {
            t->column[s] = column, t->source[s] = p->sources + (top + row) * p->terms;
            t->shift[s] = NAME(place_of)(column, job->t->spread) * sizeof(REAL);
            t->out[s] = out->values + (p->row + top + row) * out->stride + NAME(place_of)(column, out->spread);
            if (row + 1 < count) row++;
            else if (column + LANES < p->end || s == STRIPS - 1) row = 0, column += LANES;
        }
        while (whole > 0 && out->width[whole - 1] < t->column[STRIPS - 1] + LANES) whole--;
        t->steps = steps, t->whole = whole;
    }
    return t;
}

/* Meanwhile the lines in the queue are fetched. */
TARGET OUTLINE void NAME(stair_patch)(NAME(Scratch) *scratch, const NAME(Job) *job, const NAME(Patch) *p, idx aligned) {
    const NAME(Stairs) *out = &job->out;
    const idx parts = job->parts, triples = ceiling(p->rows * ceiling(p->end - p->column, LANES), STRIPS);
    const REAL *left = job->left + p->term * parts * TILE_ROWS;
    const NAME(Shared) shared = {out->width,  out->start, out->spread,    parts,       p->terms * parts,
                                 p->term > 0, left,       job->n * parts, scratch->right, &scratch->queue};
    pace_over(&scratch->queue, triples * ceiling(p->full, TILE_ROWS) * (shared.terms / UNROLLED_TERMS));
    NAME(Strips) *end = NULL;
    for (idx top = 0; top < p->rows; top += STRIPS) {
        if (top == 0 || top + STRIPS > p->rows) end = NAME(list_band)(job, p, top, aligned, scratch->band);
        for (NAME(Strips) *t = scratch->band; t < end; t++) {
            NAME(stair_tiles)(&shared, t);
            for (int s = 0; s < STRIPS && top + 2 * STRIPS <= p->rows; s++)
                t->source[s] += STRIPS * p->terms, t->out[s] += STRIPS * out->stride;
        }
    }
    scratch->queue.count = 0;
}

/* The most terms, rows and lines of columns in a patch. */
typedef struct {
    idx terms, rows, lines;
} NAME(PatchShape);

TARGET INLINE NAME(PatchShape) NAME(patch_shape)(const NAME(Job) *job) {
    const idx terms = ceiling(job->n, ceiling(job->n, SLICE / job->parts));
    const idx strips = MAX(PATCH_STRIPS, PATCH_LINES / terms); /* its rows times its lines */
    const idx least_lines = job->t->spread == 1 ? ROW_LINES : 1;
    const idx most_lines = MIN(BAND_LINES, MAX(least_lines, strips / job->rows));
    const idx all_lines = ceiling(job->out.width[0], LINE_REALS);
    const idx even_lines = ceiling(all_lines, ceiling(all_lines, most_lines));
    const idx lines = job->rows < STRIPS ? most_lines - most_lines % STRIPS : even_lines;
    return (NAME(PatchShape)){terms, MAX(1, strips / lines / STRIPS) * STRIPS, lines};
}

/* The patches of a job go down the rows, and then across the columns. T is `near` if it is in cache. */
typedef struct {
    const NAME(Job) *job;
    const NAME(Scratches) *scratches;
    NAME(PatchShape) shape;
    idx down, patches, turns;
    int near;
} NAME(Patches);

/* A turn is a range of the patches. Each is found and asked for, and then the one before it is computed. */
TARGET static idx NAME(stair_turn)(void *work, idx turn, idx member) {
    const NAME(Patches) all = *(const NAME(Patches) *)work;
    const NAME(Job) *job = all.job;
    const NAME(Stairs) *out = &job->out;
    const idx *width = out->width;
    const int near_result = job->rows * (out->start[0] + width[0]) * (idx)sizeof(REAL) <= NEAR_BYTES;
    NAME(Scratch) *scratch = NAME(scratch_of)(all.scratches, member);
    const Latest latest = latest_in(scratch->latest, job->n, job->t);
    idx aligned = 0;
    while (aligned < out->steps && (out->spread == 1 || out->start[aligned] % LINE_REALS == 0)) aligned++;

    NAME(Patch) now = {0}, next = {.steps = out->steps, .full = out->steps};
    for (idx patch = all.patches * turn / all.turns; patch < all.patches * (turn + 1) / all.turns; patch++) {
        next.column = patch / all.down * all.shape.lines * LINE_REALS;
        next.end = MIN(width[0], next.column + all.shape.lines * LINE_REALS);
        while (width[next.steps - 1] <= next.column) next.steps--;
        while (width[next.full - 1] <= ((next.end - 1) & -LANES)) next.full--;
        next.row = patch % all.down * all.shape.rows;
        next.rows = MIN(all.shape.rows, job->rows - next.row);
        for (next.term = 0; next.term < job->n; next.term += all.shape.terms) {
            next.terms = MIN(all.shape.terms, job->n - next.term);
            next.sources = now.sources == scratch->sources[0] ? scratch->sources[1] : scratch->sources[0];
            NAME(find_patch)(job, &next, latest);
            if (!all.near) NAME(enqueue_operand)(&scratch->queue, job, &next);
            if (!near_result) NAME(enqueue_result)(&scratch->queue, out, &next);
            NAME(stair_patch)(scratch, job, &now, aligned);
            now = next;
        }
    }
    NAME(stair_patch)(scratch, job, &now, aligned);
    return DONE;
}

TARGET OUTLINE void NAME(stairs)(const NAME(Scratches) *scratches, const NAME(Job) *job, int near) {
    const NAME(Stairs) *out = &job->out;
    const NAME(PatchShape) shape = NAME(patch_shape)(job);
    const idx down = ceiling(job->rows, shape.rows), patches = down * ceiling(out->width[0], shape.lines * LINE_REALS);
    const double flops = 2.0 * job->rows * job->n * job->parts * (out->start[0] + out->width[0]);
    const idx turns = team_turns(scratches->team, patches, flops / TURN_FLOPS);
    team_for(scratches->team, turns, NAME(stair_turn), &(NAME(Patches)){job, scratches, shape, down, patches, turns, near});
}

/* T is in pieces, as in `Pieces`, and `out` is laid out like one. Strides count numbers. */
TARGET idx NAME(staircase)(const Team *team, idx pieces, const idx *first, const idx *address, idx stride, idx spread,
                           const int32_t *table, idx rows, idx n, idx parts, const REAL *x, idx steps, const idx *width,
                           const idx *start, REAL *out, idx out_stride, idx out_spread) {
    if (!rows) return DONE;
    const NAME(ScratchSizes) sizes = NAME(scratch_sizes)(rows, n, parts);
    const idx members_bytes = team_size(team) * sizes.bytes, packed = (steps + TILE_ROWS) * n * parts;
    void *memory = malloc(LINE_BYTES + members_bytes + 2 * steps * sizeof(idx) + packed * sizeof(REAL));
    if (!memory) return NO_MEMORY;
    const NAME(Scratches) scratches = {team, sizes, line_aligned(memory), sizes.bytes};
    idx *scaled = (idx *)(scratches.memory + members_bytes);
    REAL *left = (REAL *)(scaled + 2 * steps);
    for (idx j = 0; j < steps; j++) scaled[j] = width[j] * parts, scaled[steps + j] = start[j] * parts;
    NAME(pack_left)(team, x, steps, n * parts, left);
    const Pieces t = {pieces, stride * parts * (idx)sizeof(REAL), spread, first, address};
    const NAME(Stairs) result = {out, out_stride * parts, out_spread, steps, scaled, scaled + steps};
    const int near = first[pieces] * width[0] * parts * (idx)sizeof(REAL) <= NEAR_BYTES;
    NAME(stairs)(&scratches, &(NAME(Job)){&t, table, rows, n, parts, left, result}, near);
    free(memory);
    return DONE;
}
