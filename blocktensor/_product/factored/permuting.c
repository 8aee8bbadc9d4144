/* Rename the indices of a fully symmetric tensor. permuting.py has the twin. */
#include <stdint.h>
#include <string.h>

typedef int64_t idx;

#define MOST_MODES 32
#define INLINE static inline __attribute__((always_inline))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
/* The entry with the sorted index i lies at term[last][i_last] + extent[i_last] (term[last - 1][i_(last - 1)] + ...),
 * where extent[i] is the length of the block that holds i. */
typedef struct {
    const char *data;
    idx n;
    const idx *term, *extent, *renamed;
} Source;

/* The source is read all over, so each copy waits in a queue while its entry is fetched. */
#define WAITING 128
typedef struct {
    const char *from[WAITING];
    char *to[WAITING];
    idx count;
} Queue;

/* to[l] = source[sort(renamed[head], renamed[l])] for l from `low` to `high` - 1; 0 past the source's dimension */
INLINE void copy_row(const Source *s, Queue *restrict q, const idx *head, idx low, idx high, char *to,
                     const idx itemsize, const idx last) {
    const idx n = s->n;
    idx sorted[MOST_MODES], before[MOST_MODES], after[MOST_MODES], size[MOST_MODES];
    for (idx k = 0; k < last; k++) {
        idx own = s->renamed[head[k]], t = k;
        for (; t > 0 && sorted[t - 1] > own; t--) sorted[t] = sorted[t - 1];
        sorted[t] = own;
    }
    if (sorted[last - 1] >= n) {
        memset(to + low * itemsize, 0, (high - low) * itemsize);
        return;
    }
    /* For each place at which the last index may fall, the shares of the indices before and after it. */
    before[0] = after[last] = 0, size[last] = 1;
    for (idx t = 0; t < last; t++) before[t + 1] = s->term[t * n + sorted[t]] + s->extent[sorted[t]] * before[t];
    for (idx t = last; t > 0; t--) {
        after[t - 1] = after[t] + size[t] * s->term[t * n + sorted[t - 1]];
        size[t - 1] = size[t] * s->extent[sorted[t - 1]];
    }
    idx count = q->count;
    for (idx l = low; l < high; l++) {
        idx own = s->renamed[l], t = 0;
        if (own >= n) {
            memset(to + l * itemsize, 0, itemsize);
            continue;
        }
        for (idx k = 0; k < last; k++) t += sorted[k] < own;
        const idx at = after[t] + size[t] * (s->term[t * n + own] + s->extent[own] * before[t]);
        const idx place = count++ & (WAITING - 1);
        if (count > WAITING) memcpy(q->to[place], q->from[place], itemsize);
        q->to[place] = to + l * itemsize, q->from[place] = s->data + at * itemsize;
        __builtin_prefetch(q->from[place], 0, 2);
    }
    q->count = count;
}

/* With constant bounds the compiler unrolls the loops over the modes. */
#define COPY_ROW(itemsize)                                             \
    (last == 2   ? copy_row(&source, &q, head, low, high, to, itemsize, 2) \
     : last == 3 ? copy_row(&source, &q, head, low, high, to, itemsize, 3) \
                 : copy_row(&source, &q, head, low, high, to, itemsize, last))

/* Fill the entries with a sorted index of `count` blocks, of order 2 or more. Block k has the indices from
 * corner[k] up to corner[k] + box[k], and lies at offset[k] in `out`. */
void permute(const char *data, idx itemsize, idx n, idx order, const idx *term, const idx *extent, const idx *renamed,
             idx count, const idx *corner, const idx *box, const idx *offset, char *out) {
    const Source source = {data, n, term, extent, renamed};
    const idx last = order - 1;
    Queue q = {.count = 0};
    for (; count--; corner += order, box += order, offset++) {
        idx head[MOST_MODES], k;
        memcpy(head, corner, last * sizeof(idx));
        do {
            idx at = 0;
            for (k = 0; k < last; k++) at = (at + head[k] - corner[k]) * box[k + 1];
            char *to = out + (*offset + at - corner[last]) * itemsize;
            const idx low = MAX(corner[last], head[last - 1]), high = corner[last] + box[last];
            if (itemsize == 4) COPY_ROW(4);
            else if (itemsize == 8) COPY_ROW(8);
            else COPY_ROW(16);
            for (k = last - 1; k >= 0 && ++head[k] == corner[k] + box[k];) k--;
            for (idx t = k + 1; k >= 0 && t < last; t++) head[t] = MAX(corner[t], head[t - 1]);
        } while (k >= 0);
    }
    for (idx k = 0; k < WAITING && k < q.count; k++) memcpy(q.to[k], q.from[k], itemsize);
}
