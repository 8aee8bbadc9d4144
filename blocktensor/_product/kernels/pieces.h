/* Where the rows of a temporary lie.
 *
 * Piece k has rows first[k] to first[k + 1] - 1, `stride` bytes apart from address[k]. The cache lines of a row are
 * `spread` lines apart. So a matrix may be in rows, or in lines, which makes a few columns of it one stretch of memory:
 *
 *     in rows     | row 0: line 0, 1, 2 | row 1: line 0, 1, 2 |                spread 1
 *     in lines    | line 0: row 0, 1 | line 1: row 0, 1 | line 2: row 0, 1 |   spread 2
 */
typedef struct {
    idx count, stride, spread;
    const idx *first, *address;
} Pieces;

/* For each index of the contracted mode, the piece in which it was found last. */
typedef struct {
    uintptr_t *restrict address;
    uint32_t *restrict first, *restrict rows;
} Latest;

enum { LATEST_BYTES = sizeof(uintptr_t) + 2 * sizeof(uint32_t) };

INLINE int in_one_piece(const Pieces *t) { return t->count == 1 && t->stride <= UINT32_MAX; }

INLINE Latest latest_in(void *memory, idx n, const Pieces *t) {
    uintptr_t *address = memory;
    if (!in_one_piece(t)) memset(memory, 0, n * LATEST_BYTES);
    return (Latest){address, (uint32_t *)(address + n), (uint32_t *)(address + n) + n};
}

static idx piece_of(const Pieces *t, idx row) {
    idx k = 0;
    for (idx left = t->count; left > 1; left -= left / 2) k += t->first[k + left / 2] <= row ? left / 2 : 0;
    return k;
}

/* The addresses of the rows `wanted`, for n terms from `term` on. Like rows follow each other, so each term is nearly
 * always in the same piece as before. The loops without a search run in vectors. */
INLINE void find_rows(const Pieces *t, const int32_t *restrict wanted, idx term, idx n, Latest latest,
                      uintptr_t *restrict to) {
    const uint32_t stride = t->stride;
    uint32_t missed = t->stride != stride;
    if (in_one_piece(t)) {
        const uintptr_t base = t->address[0];
        if (stride == LINE_BYTES) for (idx i = 0; i < n; i++) to[i] = base + (uint64_t)(uint32_t)wanted[i] * LINE_BYTES;
        else for (idx i = 0; i < n; i++) to[i] = base + (uint64_t)(uint32_t)wanted[i] * stride;
        return;
    }
    latest.address += term, latest.first += term, latest.rows += term;
    for (idx i = 0; i < n; i++) {
        const uint32_t row = (uint32_t)wanted[i] - latest.first[i];
        missed |= row >= latest.rows[i];
        to[i] = latest.address[i] + (uint64_t)row * stride;
    }
    for (idx i = 0, k = 0; missed && i < n; i++) {
        if (wanted[i] < t->first[k] || wanted[i] >= t->first[k + 1]) k = piece_of(t, wanted[i]);
        latest.first[i] = t->first[k], latest.rows[i] = t->first[k + 1] - t->first[k];
        latest.address[i] = t->address[k];
        to[i] = t->address[k] + (wanted[i] - t->first[k]) * t->stride;
    }
}
