/* Between blocks and a matrix of pairs, or its lower triangle; see pairs.py.
 *
 * A block has the modes (i, j, k, l). Its row in the matrix is the number of the pair ij, or j itself if the rows are
 * no pairs, and its column is that of kl. Neighbours in the matrix differ in i or k, and those in the block in l.
 * So j is the outermost loop: what it reads stays in the cache for all i. */
#include <stdint.h>
#include <string.h>

typedef int64_t idx;

#define INLINE static inline __attribute__((always_inline))

enum { LINE_BYTES = 64, BANDS_AHEAD = 2 };
enum { TO_BLOCKS, TO_PACKED, LOWER_TO_PACKED }; /* the last leaves out the entries above the matrix's diagonal */

typedef struct {
    char *packed;
    idx width; /* of the matrix, or 0 for its triangle */
    idx rows_are_pairs, direction;
    idx *column, *column_start; /* for each kl of a block: its number, and where that row of the triangle starts */
} copying;

INLINE idx pair_number(idx a, idx b) { return a < b ? b * (b + 1) / 2 + a : a * (a + 1) / 2 + b; }

INLINE void move(char *in_block, char *in_packed, idx size, int direction) {
    if (direction == TO_BLOCKS) memcpy(in_block, in_packed, size);
    else memcpy(in_packed, in_block, size);
}

INLINE void prefetch(const char *first, idx bytes) {
    for (idx at = 0; at < bytes; at += LINE_BYTES) __builtin_prefetch(first + at);
    __builtin_prefetch(first + bytes - 1);
}

/* in_block[r * step + c] and in_packed[starts[c] + r], for a rectangle of r and c. */
INLINE void move_transposed(char *in_block, idx step, char *in_packed, const idx *starts, idx rows, idx columns,
                            idx size, int direction) {
    typedef int64_t two __attribute__((vector_size(16), aligned(4), may_alias));
    idx r = 0;
    for (; size == 8 && columns % 2 == 0 && r + 1 < rows; r += 2) { /* in squares of two */
        char *upper = in_block + r * step * size, *lower = upper + step * size, *from_r = in_packed + r * size;
        for (idx c = 0; c < columns; c += 2) {
            two *block[] = {(two *)(upper + c * size), (two *)(lower + c * size)};
            two *packed[] = {(two *)(from_r + starts[c] * size), (two *)(from_r + starts[c + 1] * size)};
            two **from = direction == TO_BLOCKS ? packed : block, **to = direction == TO_BLOCKS ? block : packed;
            const two a = *from[0], b = *from[1];
            *to[0] = (two){a[0], b[0]}, *to[1] = (two){a[1], b[1]};
        }
    }
    for (; r < rows; r++)
        for (idx c = 0; c < columns; c++)
            move(in_block + (r * step + c) * size, in_packed + (starts[c] + r) * size, size, direction);
}

INLINE idx row_of(const copying *c, idx i, idx j) { return c->rows_are_pairs ? pair_number(i, j) : j; }

INLINE char *start_of(const copying *c, idx row, idx size) {
    return c->packed + (c->width ? row * c->width : row * (row + 1) / 2) * size;
}

/* The entries for one ij, which lie in that row of the packed array. For each l, those of all k are neighbours. */
INLINE void move_in_row(const copying *c, char *own, idx row, idx next_row, const idx *corner, const idx *extent,
                        idx size, int direction) {
    for (idx l = 0; l < extent[3]; l++) prefetch(start_of(c, next_row, size) + c->column[l] * size, extent[2] * size);
    char *in_row = start_of(c, row, size);
    if (corner[2] < corner[3]) {
        move_transposed(own, extent[3], in_row, c->column, extent[2], extent[3], size, direction);
        return;
    }
    for (idx kl = 0; kl < extent[2] * extent[3]; kl++)
        move(own + kl * size, in_row + c->column[kl] * size, size, direction);
}

/* The entries for one j and the first `rows` i, all above the diagonal. They lie in the triangle's rows for kl, where
 * those of all i are neighbours from `row` on. */
INLINE void move_in_columns(const copying *c, char *own, idx row, idx next_row, idx rows, const idx *extent, idx size,
                            int direction) {
    const idx columns = extent[2] * extent[3];
    for (idx kl = 0; kl < columns; kl += extent[3]) {
        const idx ahead = (kl + BANDS_AHEAD * extent[3]) % columns;
        const char *first = c->packed + (ahead > kl ? row : next_row) * size;
        for (idx l = 0; l < extent[3]; l++) prefetch(first + c->column_start[ahead + l] * size, rows * size);
        move_transposed(own + kl * size, extent[1] * columns, c->packed + row * size, c->column_start + kl, rows,
                        extent[3], size, direction);
    }
}

/* The entries for one ij, on either side of the diagonal. */
INLINE void move_across(const copying *c, char *own, idx row, idx columns, idx size, int direction) {
    for (idx kl = 0; kl < columns; kl++) {
        if (c->column[kl] <= row) move(own + kl * size, start_of(c, row, size) + c->column[kl] * size, size, direction);
        else if (direction != LOWER_TO_PACKED)
            move(own + kl * size, c->packed + (c->column_start[kl] + row) * size, size, direction);
    }
}

INLINE void move_block(const copying *c, char *block, const idx *corner, const idx *extent, idx size, int direction) {
    const idx columns = extent[2] * extent[3], step = extent[1] * columns * size;
    for (idx k = 0, kl = 0; k < extent[2]; k++) {
        for (idx l = 0; l < extent[3]; l++, kl++) {
            c->column[kl] = pair_number(corner[2] + k, corner[3] + l);
            c->column_start[kl] = c->column[kl] * (c->column[kl] + 1) / 2;
        }
    }
    for (idx j = corner[1]; j < corner[1] + extent[1]; j++, block += columns * size) {
        const idx first_row = row_of(c, corner[0], j), next_row = row_of(c, corner[0], j + 1);
        const idx sorted = j - corner[0] < extent[0] ? j - corner[0] + 1 : extent[0]; /* so many i are at most j */
        idx i = 0;
        if (!c->width && first_row + sorted <= c->column[0]) {
            if (direction != LOWER_TO_PACKED)
                move_in_columns(c, block, first_row, next_row, sorted, extent, size, direction);
            i = sorted;
        }
        for (; i < extent[0]; i++) {
            const idx row = row_of(c, corner[0] + i, j), following = i + 1 < extent[0] ? row + 1 : next_row;
            if (c->width || row >= c->column[columns - 1])
                move_in_row(c, block + i * step, row, following, corner, extent, size, direction);
            else move_across(c, block + i * step, row, columns, size, direction);
        }
    }
}

INLINE void move_sized(const copying *c, char *block, const idx *corner, const idx *extent, idx size) {
    if (c->direction == TO_BLOCKS) move_block(c, block, corner, extent, size, TO_BLOCKS);
    else if (c->direction == TO_PACKED) move_block(c, block, corner, extent, size, TO_PACKED);
    else move_block(c, block, corner, extent, size, LOWER_TO_PACKED);
}

/* Block b lies at addresses[b], and has a row of four in `corners` and in `extents`.
 * `lists` has room for two numbers for each kl of a block. */
void move_pairs(idx itemsize, idx blocks, char *const *addresses, const idx *corners, const idx *extents, char *packed,
                idx width, idx rows_are_pairs, idx direction, idx *lists) {
    for (idx b = 0; b < blocks; b++, corners += 4, extents += 4) {
        const copying c = {packed, width, rows_are_pairs, direction, lists, lists + extents[2] * extents[3]};
        if (itemsize == 4) move_sized(&c, addresses[b], corners, extents, 4);
        else if (itemsize == 8) move_sized(&c, addresses[b], corners, extents, 8);
        else move_sized(&c, addresses[b], corners, extents, 16);
    }
}
