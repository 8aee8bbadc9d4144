/* What to ask memory for ahead of time. The operands are gathered, so the processor cannot guess them.
 *
 * A burst of requests would stall, so each term of a tile's sums makes one, and this file decides which.
 * A request never faults, and no result depends on one. */

INLINE void prefetch_operand(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }
INLINE void prefetch_result(uintptr_t address) { __builtin_prefetch((const void *)address, 1); }

/* `form` asks for the rows this far below its tile: far enough to hide the memory's latency at one row of X. */
enum { FORM_AHEAD = 32 };

/* While `staircase` multiplies one band, its tiles walk through the rows that the next band gathers:
 *
 *              line 0     line 1
 *   rows[0]  +----------+----------+
 *            |  tile 0  |  tile 3  |     Term i of a tile asks for rows[i] + shift. A band with few tiles
 *            |  tile 1  |  tile 4  |     leaves the rest to be loaded when it is needed; one with many
 *            |  tile 2  |  ...     |     ends on `idle`, which is in cache.
 *            +----------+----------+
 */
typedef struct {
    const char *const *rows;
    idx shift;
} Requests;

typedef struct {
    const char *const *rows, *const *idle;
    idx count, bytes, at, shift;
} Lookahead;

/* `bytes` of each of `count` rows. The list must be readable for a further SLICE. */
INLINE void look_ahead(Lookahead *ahead, const char *const *rows, idx count, idx bytes) {
    ahead->rows = rows, ahead->count = count, ahead->at = ahead->shift = 0;
    ahead->bytes = count ? bytes + (idx)((uintptr_t)rows[0] % LINE_BYTES) : 0;
}

INLINE Requests next_requests(Lookahead *ahead, idx terms) {
    if (ahead->shift >= ahead->bytes) return (Requests){ahead->idle, 0};
    Requests requests = {ahead->rows + ahead->at, ahead->shift};
    if ((ahead->at += terms) >= ahead->count) ahead->at = 0, ahead->shift += LINE_BYTES;
    return requests;
}
