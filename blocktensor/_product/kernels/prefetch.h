/* What to ask memory for ahead of time. The operands are gathered, so the processor cannot guess them.
 *
 * The kernels work in patches, of which several fit the second-level cache. Before they begin one, they list the lines
 * of the next. Its tiles then ask for these at an even pace, since a burst would stall them:
 *
 *     arithmetic        | patch 0         | patch 1         | patch 2         |
 *     requests   patch 0| . . patch 1 . . | . . patch 2 . . |
 *
 * A request never faults, and no result depends on one. */

enum {
    NEAR_BYTES = 4 << 20, /* an array that is no larger comes from a cache, and listing its lines costs more */
    QUEUE_LINES = 6144,   /* of a patch's operand and results; any more are not asked for */
    MOST_AT_ONCE = 8,     /* about as many lines as a core can wait for */
    TERMS_AHEAD = 4,      /* of a gather, which hide the latency of the second-level cache */
    ENTRY = sizeof(uintptr_t)
};

/* Into the second-level cache, and into the first. */
INLINE void prefetch(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }
INLINE void prefetch_soon(uintptr_t address) { __builtin_prefetch((const void *)address); }

/* Each iteration moves on by `rate` bytes of the list. Less than an ENTRY asks for a line again, which is cheap. */
typedef struct {
    uintptr_t at;
    idx rate;
} Pace;

typedef struct {
    uintptr_t *lines;
    idx capacity, count;
    Pace pace;
} Queue;

/* The entries of memory that a queue needs for patches that read so many lines. Results may be a few times that. */
INLINE idx queue_entries(idx lines) { return MIN(QUEUE_LINES, MOST_AT_ONCE * lines) + MOST_AT_ONCE; }

INLINE Queue new_queue(uintptr_t *memory, idx entries) { return (Queue){memory, entries - MOST_AT_ONCE}; }

/* List `count` lines that are `stride` bytes apart. */
INLINE void enqueue(Queue *q, uintptr_t first, idx count, idx stride) {
    uintptr_t *restrict to = q->lines + q->count;
    q->count += count = MIN(count, q->capacity - q->count);
    for (idx k = 0; k < count; k++, first += stride) to[k] = first;
}

/* List the line at `shift` from each of `count` addresses. */
INLINE void enqueue_each(Queue *q, const uintptr_t *restrict addresses, idx count, idx shift) {
    uintptr_t *restrict to = q->lines + q->count;
    q->count += count = MIN(count, q->capacity - q->count);
    for (idx k = 0; k < count; k++) to[k] = addresses[k] + shift;
}

/* Spread the listed lines over so many iterations. With none to come, ask for all now. */
INLINE void pace_over(Queue *q, idx iterations) {
    for (idx k = 0; k < q->count && !iterations; k++) prefetch(q->lines[k]);
    for (idx k = 0; k < MOST_AT_ONCE; k++) q->lines[q->count + k] = (uintptr_t)q;
    q->pace = (Pace){(uintptr_t)q->lines, q->count ? ceiling(q->count * ENTRY, MAX(1, iterations)) : 0};
}

/* For a tile that takes so many iterations. It keeps this in registers. */
INLINE Pace next_pace(Queue *q, idx iterations) {
    Pace pace = q->pace;
    if (!pace.rate) return pace;
    const idx left = (uintptr_t)(q->lines + q->count) - pace.at;
    if (pace.rate * iterations < left) q->pace.at += pace.rate * iterations;
    else pace.rate = left / MAX(1, iterations), q->pace.rate = 0;
    return pace;
}

/* One iteration. Its branches go the same way throughout a patch. */
INLINE void request(Pace *pace) {
    if (!pace->rate) return;
    const uintptr_t *lines = (const uintptr_t *)(pace->at & -ENTRY);
    pace->at += pace->rate;
    UNROLL for (int k = 0; k < MOST_AT_ONCE; k++) {
        if (k && k <= MOST_AT_ONCE / 2 && pace->rate <= k * ENTRY) break;
        prefetch(lines[k]);
    }
}
