/* What to ask memory for ahead of time. The operands are gathered, so the processor cannot guess them.
 *
 * A burst of requests would stall, so each term of a tile's sums makes one or a few, and this file decides which.
 * A request never faults, and no result depends on one. */

INLINE void prefetch_operand(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }
INLINE void prefetch_result(uintptr_t address) { __builtin_prefetch((const void *)address, 1); }

/* A row of an index table that is not read in order. */
INLINE void prefetch_table(const int32_t *row, idx n) {
    for (idx i = 0; i < n; i += LINE_BYTES / sizeof(int32_t)) __builtin_prefetch(row + i);
}

/* `form` asks for the rows this far below its tile: far enough to hide the memory's latency at one row of X. */
enum { FORM_AHEAD = 32, BAND_LIST = FORM_BAND + FORM_AHEAD };

/* The `tiles` side by side read the same entries of A, so they take turns, a block each, to ask for the later ones. */
typedef struct {
    int32_t wait, tiles;
} Turns;

typedef struct {
    uintptr_t address;
    volatile idx step; /* so it stays in memory: a tile has no register left */
} Walk;

/* Through one block, for a tile whose `rows` are at[0], at[1], ... reals into it, and whose terms are `step` bytes
 * apart. With a short step, a tile's entries are consecutive. Out of turn, the walk stands on a line in cache. */
INLINE Walk walk_ahead(Turns *turns, const char *block, const idx *at, idx step, idx rows, idx parts, idx real_bytes) {
    const idx mine = turns->wait == 0;
    turns->wait = (mine ? turns->tiles : turns->wait) - 1;
    const uintptr_t later = (uintptr_t)block + at[FORM_AHEAD + rows - 1] * real_bytes;
    return (Walk){mine ? later : (uintptr_t)at, mine * MAX(step, rows * parts * real_bytes)};
}

/* In `staircase` the tiles walk through the rows that are gathered, a line at a time, and on into the next band:
 *
 *               this band                          the next
 *             being used   +1 line   +2 lines
 *   rows[0]  +----------+----------+----------+   +----------+--
 *            |##########|  tile 0  |  tile 3  |   |               A tile asks for rows[i] + shift for some i.
 *            |##########|  tile 1  |  ...     |   |
 *            |##########|  tile 2  |          |   |
 *            +----------+----------+----------+   +----------+--
 *
 * With few tiles the walk falls behind and skips. With many it waits, since lines that come too early are evicted
 * before they are used. Meanwhile it asks for the next tile's `factors`, which lie `idle` bytes apart. */
enum { LEAST_LINES_AHEAD = 2, LINES_AHEAD_IN_ALL = 1536 /* a fraction of the second-level cache */ };

typedef struct {
    const char *const *rows;
    idx shift;
} Requests;

/* A tile that gathers asks for as many lines as it reads, since there may be no other. */
#define REQUESTS_A_GATHER ((STRIPS * VECTOR_BYTES + LINE_BYTES - 1) / LINE_BYTES)
/* The others ask about as fast as memory delivers: a line for each 24 multiplications. */
#define REQUESTS_A_PAIR (TILE_ROWS / 4)
/* With this many rows of X the others ask for enough, and it leaves that to them, as it is busy with its own loads. */
enum { SHARING_STEPS = 32 };
enum { MOST_REQUESTS = STRIPS * SLICE };

INLINE void request(Requests requests, idx turn, const int count) {
    UNROLL for (int k = 0; k < count; k++)
        prefetch_operand((uintptr_t)requests.rows[turn * count + k] + requests.shift);
}

/* Lists of `count` rows, each readable for a further MOST_REQUESTS. The walk is `shift` bytes into the row `at`. */
typedef struct {
    const char *const *rows[2], *const *idle;
    idx count[2], bytes, lead, at, shift;
} Lookahead;

/* A band begins, of which `bytes` of each row are read. The rows `next` follow it. */
INLINE void look_ahead(Lookahead *walk, const char *const *next, idx count, idx bytes) {
    walk->shift -= walk->bytes;
    walk->rows[0] = walk->rows[1], walk->count[0] = walk->count[1], walk->rows[1] = next, walk->count[1] = count;
    if (walk->bytes) return;
    walk->bytes = ceiling(bytes + (uintptr_t)next[0] % LINE_BYTES, LINE_BYTES) * LINE_BYTES;
    walk->lead = MAX(LEAST_LINES_AHEAD, LINES_AHEAD_IN_ALL / count) * LINE_BYTES;
}

INLINE Requests idle_requests(const Lookahead *walk, const void *factors) {
    return (Requests){walk->idle, (intptr_t)factors};
}

/* For a tile that makes `count` requests, when the first `used` bytes of the rows are already in use. */
INLINE Requests next_requests(Lookahead *walk, idx used, idx count, const void *factors) {
    if (walk->shift < used) walk->shift = (used + LINE_BYTES - 1) & -LINE_BYTES, walk->at = 0;
    const int band = walk->shift >= walk->bytes;
    const Requests requests = {walk->rows[band] + walk->at, walk->shift - band * walk->bytes};
    if (walk->shift >= used + walk->lead || requests.shift >= walk->bytes || !walk->count[band])
        return idle_requests(walk, factors);
    if ((walk->at += count) >= walk->count[band]) walk->at = 0, walk->shift += LINE_BYTES;
    return requests;
}
