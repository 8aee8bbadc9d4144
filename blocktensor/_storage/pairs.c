/* Between blocks and a matrix of pairs, or its lower triangle; see pairs.py.
 *
 * A block has the modes (i, j, k, l). Its row in the matrix is the number of the pair ij, or j itself if the rows are
 * no pairs, and its column is that of kl. In the matrix, neighbours differ in i or k, and in the block they differ in l.
 * So j is the outermost loop: what it reads stays in the cache for all i. */
#include <stdint.h>
#include <string.h>

typedef int64_t idx;

#define INLINE static inline __attribute__((always_inline))

enum { LINE_BYTES = 64, ROWS_AHEAD = 2 };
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

/* For each l, the entries of all k are neighbours in this row of the packed array. */
INLINE void prefetch_row(const copying *c, idx start, const idx *extent, idx size) {
    for (idx l = 0; l < extent[3]; l++) {
        const char *first = c->packed + (start + c->column[l]) * size;
        for (idx at = 0; at < extent[2] * size + LINE_BYTES - size; at += LINE_BYTES) __builtin_prefetch(first + at);
    }
}

/* For each of these columns, the entries of all i are neighbours in the triangle's row for that column. */
INLINE void prefetch_columns(const copying *c, idx row, idx start, idx stop, idx rows, idx size) {
    for (idx kl = start; kl < stop; kl++) {
        const char *first = c->packed + (c->column_start[kl] + row) * size;
        for (idx at = 0; at < rows * size + LINE_BYTES - size; at += LINE_BYTES) __builtin_prefetch(first + at, 0, 2);
    }
}

INLINE idx row_of(const copying *c, idx i, idx j) { return c->rows_are_pairs ? pair_number(i, j) : j; }

INLINE idx start_of(const copying *c, idx row) { return c->width ? row * c->width : row * (row + 1) / 2; }

INLINE void move_block(const copying *c, char *block, const idx *corner, const idx *extent, idx size, int direction) {
    const idx columns = extent[2] * extent[3], *column = c->column, *column_start = c->column_start;
    for (idx k = 0, kl = 0; k < extent[2]; k++) {
        for (idx l = 0; l < extent[3]; l++, kl++) {
            c->column[kl] = pair_number(corner[2] + k, corner[3] + l);
            c->column_start[kl] = column[kl] * (column[kl] + 1) / 2;
        }
    }
    for (idx j = 0; j < extent[1]; j++) {
        for (idx i = 0; i < extent[0]; i++) {
            const idx row = row_of(c, corner[0] + i, corner[1] + j);
            char *own = block + (i * extent[1] + j) * columns * size, *in_row = c->packed + start_of(c, row) * size;
            if (c->width || row >= column[columns - 1]) {
                const idx ahead = i + ROWS_AHEAD, later = row_of(c, corner[0] + ahead % extent[0], corner[1] + j + ahead / extent[0]);
                prefetch_row(c, start_of(c, later), extent, size);
                for (idx kl = 0; kl < columns; kl++) move(own + kl * size, in_row + column[kl] * size, size, direction);
                continue;
            }
            char *in_column = c->packed + row * size;
            if (direction != LOWER_TO_PACKED) {
                const idx next = row_of(c, corner[0], corner[1] + j + 1);
                prefetch_columns(c, next, columns * i / extent[0], columns * (i + 1) / extent[0], extent[0], size);
            }
            if (row < column[0]) {
                for (idx kl = 0; direction != LOWER_TO_PACKED && kl < columns; kl++)
                    move(own + kl * size, in_column + column_start[kl] * size, size, direction);
                continue;
            }
            for (idx kl = 0; kl < columns; kl++) {
                if (column[kl] <= row) move(own + kl * size, in_row + column[kl] * size, size, direction);
                else if (direction != LOWER_TO_PACKED) move(own + kl * size, in_column + column_start[kl] * size, size, direction);
            }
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
