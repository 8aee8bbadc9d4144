/* The remaining contractions of a unit, depth first in chunks that stay in cache. descend.py has the twin.
 *
 * The temporaries are in lines. Each column of one carries its index in C, as in scatter.h.
 *
 * A team works together on each chunk of the first steps, which have many rows. At the first step that has a buffer for
 * each member, a chunk is a turn, and its member takes it through all the rest:
 *
 *     shared steps      |########### all members ###########|
 *                        /        |         |         \
 *     own steps       member 0  member 1  member 2  member 0
 */

/* What a step keeps while the later ones run. */
typedef struct {
    const REAL *left;
    REAL *buffer;
    int32_t *parents;
    idx *width, *start;
} NAME(Level);

/* Some columns of a product, which begin at column `at` and at this `parent` of the step `last`, and the rows low to
 * low + count - 1 of X. Further chunks take the same columns as far as the row `high`, in `span`s. */
typedef struct {
    idx last, parent, at, columns, low, count, high, span;
    idx next_last, next_parent, visited;
} NAME(Chunk);

/* Of the whole team, or of one member. The steps from `first_own` on are the members' own. */
typedef struct {
    const Step *steps;
    idx count, first_own, parts;
    const int32_t *kept; /* the index of each row of the last product */
    Pieces first;        /* the first product, which other tasks made */
    Storage out;
    NAME(Scratches) scratches;
    idx *addresses;      /* of a chunk of the first product, in each piece */
    NAME(Chunk) *latest; /* of each member; its turns come in order, so it goes on from there */
    NAME(Level) levels[MOST_MODES];
} NAME(Descent);

INLINE NAME(Chunk) NAME(before_chunks)(const NAME(Product) *product) {
    return (NAME(Chunk)){.next_last = product->stairs.steps - 1};
}

/* The end of the rows of X that meet the columns of the step `last`. */
INLINE idx NAME(high_of)(const Step *step, const NAME(Product) *product, idx last) {
    return step->tied ? MIN(step->high, product->low + last + 1) : step->high;
}

/* Move on to the next chunk, which makes at most `room` columns. They go by j descending, and then by parent. */
INLINE int NAME(next_chunk)(const Step *step, const NAME(Product) *product, idx parts, idx room, NAME(Chunk) *c) {
    const NAME(Stairs) *t = &product->stairs;
    c->low += c->count;
    if (c->low >= c->high) {
        idx last = c->last = c->next_last, parent = c->parent = c->next_parent;
        if (last < 0) return 0;
        c->low = step->low, c->high = NAME(high_of)(step, product, last);
        const idx steps = c->high - c->low;
        if (steps <= 0) return 0; /* the later columns have lower indices still */
        const idx most = MAX(1, room / (steps * step->chunk)) * step->chunk;
        c->at = t->start[last] + parent * parts, c->columns = 0;
        do { /* a chunk ends at a gap between steps */
            const idx taken = MIN(most - c->columns, t->width[last] / parts - parent);
            c->columns += taken, parent += taken;
            if (parent * parts == t->width[last]) parent = 0, last--;
        } while (c->columns < most && last >= 0 && t->start[last] == c->at + c->columns * parts);
        c->next_last = last, c->next_parent = parent;
        c->span = c->columns * steps <= room ? steps : room / c->columns / TILE_ROWS * TILE_ROWS;
    }
    c->count = MIN(c->span, c->high - c->low), c->visited++;
    return 1;
}

/* Put the steps end to end, j descending. A gap makes the last ones begin on a line if they are all whole lines. */
TARGET INLINE void NAME(lay_out)(const idx *width, idx steps, idx *start) {
    idx whole = 0;
    while (whole < steps && width[whole] % LINE_REALS == 0) whole++;
    for (idx j = steps - 1, at = 0; j >= 0; at += width[j--])
        start[j] = at = j < whole ? ceiling(at, LINE_REALS) * LINE_REALS : at;
}

TARGET static idx NAME(finish)(NAME(Descent) *d, idx k, const NAME(Product) *product);

/* Take one chunk of the product of step k - 1 through step k and all later ones. */
TARGET static idx NAME(finish_chunk)(NAME(Descent) *d, idx k, const NAME(Product) *product, const NAME(Chunk) *c) {
    const Step *step = d->steps + k;
    const NAME(Stairs) *t = &product->stairs;
    const NAME(Level) *level = d->levels + k;
    const idx parts = d->parts, order = d->out.order, latest = step[-1].mode, rows[2] = {0, step[-1].rows};
    for (idx column = 0, last = c->last, parent = c->parent; column < c->columns; column++) {
        memcpy(level->parents + column * order, product->parents + parent * order, order * sizeof(int32_t));
        level->parents[column * order + latest] = product->low + last;
        if (++parent * parts == t->width[last]) parent = 0, last--;
    }
    for (idx j = c->count - 1, columns = step->tied ? 0 : c->columns; j >= 0; j--) {
        while (columns < c->columns && level->parents[columns * order + latest] >= c->low + j) columns++;
        level->width[j] = columns * parts;
    }
    NAME(lay_out)(level->width, c->count, level->start);

    const idx shift = NAME(place_of)(c->at, t->spread) * sizeof(REAL), address = (intptr_t)t->values + shift;
    Pieces source = {1, t->stride * (idx)sizeof(REAL), t->spread, rows, &address};
    if (k == 1) {
        source = d->first, source.address = d->addresses;
        for (idx piece = 0; piece < source.count; piece++) d->addresses[piece] = d->first.address[piece] + shift;
    }
    const int near = k > 1 && rows[1] * (t->start[0] + t->width[0]) * (idx)sizeof(REAL) <= NEAR_BYTES;
    const NAME(Stairs) made = {level->buffer, LINE_REALS, step->rows, c->count, level->width, level->start};
    const REAL *left = level->left + (c->low - step->low) * step->n * parts;
    const int32_t *table = (const int32_t *)(intptr_t)step->table;
    NAME(stairs)(&d->scratches, &(NAME(Job)){&source, table, step->rows, step->n, parts, left, made}, near);
    return NAME(finish)(d, k + 1, &(NAME(Product)){made, level->parents, c->low});
}

/* The bytes of the lists that `take_lists` lays out. */
static idx NAME(lists_bytes)(const NAME(Descent) *d, idx from, idx to) {
    idx bytes = whole_line_bytes(d->first.count * sizeof(idx));
    for (const Step *step = d->steps + from; step < d->steps + to; step++)
        bytes += whole_line_bytes(2 * (step->high - step->low) * sizeof(idx) + step->room * d->out.order * sizeof(int32_t));
    return bytes;
}

/* Give the steps from `from` to `to` - 1 their lists in this memory, and this member's buffers. */
static void NAME(take_lists)(NAME(Descent) *d, idx from, idx to, char *memory, idx member) {
    d->addresses = (idx *)memory;
    for (idx k = from; k < to; k++) {
        const Step *step = d->steps + k;
        NAME(Level) *level = d->levels + k;
        level->buffer = (REAL *)(intptr_t)(step->buffer + member * step->own_bytes);
        level->width = (idx *)(memory + NAME(lists_bytes)(d, from, k));
        level->start = level->width + (step->high - step->low);
        level->parents = (int32_t *)(level->start + (step->high - step->low));
    }
}

/* The chunks of the first own step. */
typedef struct {
    const NAME(Descent) *descent;
    const NAME(Product) *product;
    idx room;
} NAME(Chunks);

/* A member's lists follow its Scratch. */
TARGET static idx NAME(chunk_turn)(void *work, idx turn, idx member) {
    const NAME(Chunks) *all = work;
    NAME(Descent) own = *all->descent;
    own.scratches.team = NULL, own.scratches.memory += member * own.scratches.stride;
    NAME(take_lists)(&own, own.first_own, own.count, own.scratches.memory + own.scratches.sizes.bytes, member);
    NAME(Chunk) chunk = own.latest[member];
    while (chunk.visited <= turn) NAME(next_chunk)(own.steps + own.first_own, all->product, own.parts, all->room, &chunk);
    own.latest[member] = chunk;
    return NAME(finish_chunk)(&own, own.first_own, all->product, &chunk);
}

/* The chunks are made smaller until each member can have several. */
TARGET static idx NAME(finish_in_turns)(const NAME(Descent) *d, const NAME(Product) *product) {
    const Step *step = d->steps + d->first_own;
    const Team *team = d->scratches.team;
    idx made = 0, turns = 0;
    for (idx last = 0; last < product->stairs.steps; last++)
        made += product->stairs.width[last] / d->parts * MAX(0, NAME(high_of)(step, product, last) - step->low);
    const idx least = MAX(step->chunk * LEAST_SPAN, TURN_FLOPS / (2 * step->n * step->rows));
    const idx room = MIN(step->room, MAX(least, made / (TURNS_A_MEMBER * team->size)));
    for (NAME(Chunk) c = NAME(before_chunks)(product); NAME(next_chunk)(step, product, d->parts, room, &c);) turns++;
    for (idx member = 0; member < team_members(team, turns); member++) d->latest[member] = NAME(before_chunks)(product);
    return team_for(team, turns, NAME(chunk_turn), &(NAME(Chunks)){d, product, room});
}

/* Finish the product that step k - 1 made. All is written even if some is not finite, for a caller that checks later. */
TARGET static idx NAME(finish)(NAME(Descent) *d, idx k, const NAME(Product) *product) {
    const Step *step = d->steps + k;
    if (k == d->count)
        return NAME(scatter)(d->scratches.team, &d->out, step[-1].mode, d->kept, step[-1].rows, product, d->parts);
    if (k == d->first_own) return NAME(finish_in_turns)(d, product);
    idx status = DONE;
    for (NAME(Chunk) c = NAME(before_chunks)(product); NAME(next_chunk)(step, product, d->parts, step->room, &c);)
        status |= NAME(finish_chunk)(d, k, product, &c);
    return status;
}

/* The entries of a step's packed rows of X, or 0 if it reads those of the step before. */
static idx NAME(left_entries)(const Step *steps, idx k, idx parts) {
    if (k > 1 && steps[k].x == steps[k - 1].x && steps[k].high <= steps[k - 1].high) return 0;
    return (steps[k].high - steps[k].low + TILE_ROWS) * steps[k].n * parts;
}

/* The product of steps[0] is in pieces, as in `Pieces`, and with no later step in one. It is described as in `Product`,
 * but with `width`, `start` and `stride` counting numbers. Without a team, no step may be own. */
TARGET idx NAME(descend)(const Team *team, const Step *steps, idx count, idx parts, idx pieces, const idx *first,
                         const idx *address, idx stride, idx spread, const int32_t *parents, idx low, idx rows,
                         const idx *width, const idx *start, const int32_t *kept, const idx *layout, const Span *held,
                         idx spans) {
    NAME(Descent) d = {steps, count, 1, parts, kept};
    d.first = (Pieces){pieces, stride * parts * (idx)sizeof(REAL), spread, first, address};
    d.out = storage_of(layout, held, spans, parts * sizeof(REAL));
    while (d.first_own < count && !steps[d.first_own].own_bytes) d.first_own++;
    idx longest = 1, tallest = 1, packed = 0;
    for (idx k = 1; k < count; k++) {
        longest = MAX(longest, steps[k].n), tallest = MAX(tallest, steps[k].rows);
        packed += NAME(left_entries)(steps, k, parts);
    }
    const NAME(ScratchSizes) sizes = NAME(scratch_sizes)(tallest, longest, parts);
    const idx member_bytes = sizes.bytes + NAME(lists_bytes)(&d, d.first_own, count);
    const idx members_bytes = team_size(team) * member_bytes, shared_bytes = NAME(lists_bytes)(&d, 1, d.first_own);
    const idx other_bytes = team_size(team) * sizeof(NAME(Chunk)) + 2 * rows * sizeof(idx) + packed * sizeof(REAL);
    void *memory = malloc(LINE_BYTES + members_bytes + shared_bytes + other_bytes);
    if (!memory) return NO_MEMORY;
    d.scratches = (NAME(Scratches)){team, sizes, line_aligned(memory), member_bytes};
    NAME(take_lists)(&d, 1, d.first_own, d.scratches.memory + members_bytes, 0);
    d.latest = (NAME(Chunk) *)(d.scratches.memory + members_bytes + shared_bytes);
    idx *scaled = (idx *)(d.latest + team_size(team));
    for (idx j = 0; j < rows; j++) scaled[j] = width[j] * parts, scaled[rows + j] = start[j] * parts;
    REAL *left = (REAL *)(scaled + 2 * rows);
    for (idx k = 1; k < count; k++) {
        const idx entries = NAME(left_entries)(steps, k, parts), p = steps[k].high - steps[k].low;
        if (entries) NAME(pack_left)(team, (const REAL *)(intptr_t)steps[k].x, p, steps[k].n * parts, left);
        d.levels[k].left = entries ? left : d.levels[k - 1].left;
        left += entries;
    }
    REAL *values = (REAL *)(intptr_t)address[0];
    const NAME(Product) t = {{values, stride * parts, spread, rows, scaled, scaled + rows}, parents, low};
    const idx status = NAME(finish)(&d, 1, &t);
    free(memory);
    return status;
}
