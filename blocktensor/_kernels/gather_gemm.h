/* Matrix products that read their operand through an index, so that no gathered copy is written.
 * Included once for each instruction set and precision. */

#define LANES ((idx)(VECTOR_BYTES / sizeof(REAL)))
#define TILE_COLUMNS (3 * LANES)
#define LINE ((idx)(64 / sizeof(REAL)))
#define TILE_LINES ((TILE_COLUMNS + LINE - 1) / LINE)
#define VECTOR NAME(vector)
typedef REAL VECTOR __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL)), may_alias));

TARGET INLINE VECTOR NAME(load_first)(const REAL *from, idx count) {
#ifdef LOAD_FIRST
    return (VECTOR)LOAD_FIRST(from, count);
#else
    if (count == LANES) return *(const VECTOR *)from;
    VECTOR value = {0};
    for (idx k = 0; k < count; k++) value[k] = from[k];
    return value;
#endif
}

TARGET INLINE void NAME(store_first)(REAL *to, VECTOR value, idx count) {
    if (count >= LANES) {
        *(VECTOR *)to = value;
    } else if (count > 0) {
#ifdef STORE_FIRST
        STORE_FIRST(to, value, count);
#else
        for (idx k = 0; k < count; k++) to[k] = value[k];
#endif
    }
}

typedef struct {
    idx n, column;
    int resume;               /* add to the sums in out, which an earlier slice of i began */
    const REAL *left;         /* n x TILE_ROWS */
    const REAL *const *right; /* n rows */
    const REAL *const *ahead; /* n addresses that a later tile will read */
    idx ahead_shift, ahead_lines; /* from where, and how many cache lines, to fetch of each */
    REAL *out[TILE_ROWS];
    idx width[TILE_ROWS]; /* non-increasing */
} NAME(tile);

/* out[r][column + c] = sum_i left[i][r] right[i][column + c], for c < width[r].
 * A `whole` tile needs no mask, for which AVX2 has no register to spare. */
TARGET INLINE void NAME(multiply_fixed)(const NAME(tile) *t, const int rows, const int vectors, const int lines,
                                        const int whole) {
    VECTOR sum[TILE_ROWS][3] = {0};
    const idx n = t->n, column = t->column, shift = t->ahead_shift;
    const idx tail = MIN(LANES, t->width[0] - (vectors - 1) * LANES);
    const REAL *left = t->left, *const *right = t->right, *const *ahead = t->ahead;
    UNROLL for (int r = 0; r < rows; r++) {
        UNROLL for (int v = 0; v <= vectors; v++) __builtin_prefetch(t->out[r] + column + v * LANES, 1);
    }
    if (t->resume) {
        UNROLL for (int r = 0; r < rows; r++) {
            UNROLL for (int v = 0; v < vectors; v++) {
                const REAL *from = t->out[r] + column + v * LANES;
                idx count = whole ? LANES : t->width[r] - v * LANES;
                if (count > 0) sum[r][v] = count >= LANES ? *(const VECTOR *)from : NAME(load_first)(from, count);
            }
        }
    }
    for (idx i = 0; i < n; i++, left += TILE_ROWS) {
        const REAL *row = right[i] + column;
        VECTOR value[3];
        UNROLL for (int v = 0; v < vectors - !whole; v++) value[v] = *(const VECTOR *)(row + v * LANES);
        if (!whole) value[vectors - 1] = NAME(load_first)(row + (vectors - 1) * LANES, tail);
        UNROLL for (int line = 0; line < TILE_LINES; line++) {
            if (line < lines) __builtin_prefetch(ahead[i] + shift + line * LINE, 0, 2);
        }
        UNROLL for (int r = 0; r < rows; r++) {
            UNROLL for (int v = 0; v < vectors; v++) sum[r][v] += left[r] * value[v];
        }
    }
    UNROLL for (int r = 0; r < rows; r++) {
        UNROLL for (int v = 0; v < vectors; v++)
            NAME(store_first)(t->out[r] + column + v * LANES, sum[r][v], whole ? LANES : t->width[r] - v * LANES);
    }
}

/* Constant loop bounds keep the sums in registers. */
TARGET static void NAME(multiply)(const NAME(tile) *t, idx rows) {
    if (rows == TILE_ROWS && t->width[TILE_ROWS - 1] >= TILE_COLUMNS && t->ahead_lines <= 1) {
        if (t->ahead_lines) NAME(multiply_fixed)(t, TILE_ROWS, 3, 1, 1);
        else NAME(multiply_fixed)(t, TILE_ROWS, 3, 0, 1);
        return;
    }
#define FIXED(count, vectors, lines) NAME(multiply_fixed)(t, count, vectors, lines, 0)
#define WIDE(count, vectors)                                                                        \
    (t->ahead_lines > 2 ? FIXED(count, vectors, 3) : t->ahead_lines > 1 ? FIXED(count, vectors, 2)  \
                                                                        : FIXED(count, vectors, 1))
#define CASE(count)                                   \
    case count:                                       \
        if (t->width[0] > 2 * LANES) WIDE(count, 3);  \
        else if (t->width[0] > LANES) WIDE(count, 2); \
        else WIDE(count, 1);                          \
        break;
    switch (rows) {
        CASE(1) CASE(2) CASE(3) CASE(4)
#if TILE_ROWS == 8
        CASE(5) CASE(6) CASE(7) CASE(8)
#endif
    }
#undef CASE
#undef WIDE
#undef FIXED
}

/* Every tile of one slice of one row of `staircase`. The rows `following` are read next. */
TARGET INLINE void NAME(stairs)(NAME(tile) *t, const REAL *left, idx n, const REAL *const *following, idx steps,
                                const idx *width, const idx *start, REAL *out) {
    for (t->column = 0; t->column < width[0]; t->column += TILE_COLUMNS) {
        int row_ends = t->column + TILE_COLUMNS >= width[0];
        idx ahead = row_ends ? 0 : t->column + TILE_COLUMNS;
        t->ahead = row_ends ? following : t->right;
        /* The tiles of this column share the fetching of the next; the first does it all if they are few. */
        idx last = (TILE_LINES - 1) * TILE_ROWS;
        int few = last >= steps || width[last] <= t->column;
        for (idx j = 0; j < steps && width[j] > t->column; j += TILE_ROWS) {
            idx count = 0;
            for (; count < TILE_ROWS && j + count < steps && width[j + count] > t->column; count++) {
                t->out[count] = out + start[j + count];
                t->width[count] = width[j + count] - t->column;
            }
            t->left = left + j * n;
            t->ahead_lines = few && j == 0 ? (width[0] - ahead + LINE - 1) / LINE : j / TILE_ROWS <= TILE_LINES;
            t->ahead_shift = ahead + MIN(MIN(j / TILE_ROWS, TILE_LINES) * LINE, width[0] - 1 - ahead);
            NAME(multiply)(t, count);
        }
    }
}

/* out[r, start[j] + c] = sum_i x[j, i] T[table[r, i], c], for c < width[j] (non-increasing in j).
 * T comes in pieces: piece k holds rows first[k] to first[k + 1] - 1.
 * The rows r are taken in the given order, if there is one. Returns 1 if out of memory. */
TARGET int NAME(staircase)(idx n, idx rows, const int32_t *table, const int32_t *order, const REAL *const *piece,
                           const idx *first, idx stride, const REAL *x, idx steps, const idx *width,
                           const idx *start, REAL *out, idx out_stride) {
    idx padded = (steps + TILE_ROWS - 1) / TILE_ROWS * TILE_ROWS, k = 0;
    const REAL **addresses = malloc(2 * n * sizeof(REAL *) + padded * n * sizeof(REAL));
    if (!addresses) return 1;
    REAL *left = (REAL *)(addresses + 2 * n);
    for (idx j = 0; j < steps; j++)
        for (idx i = 0; i < n; i++) left[(j - j % TILE_ROWS) * n + i * TILE_ROWS + j % TILE_ROWS] = x[j * n + i];

    NAME(tile) t = {0};
    const idx depth = slice_length(n, 1);
    for (idx r = -1; r < rows; r++) {
        const REAL **now = addresses + (r & 1) * n, **next = addresses + ((r + 1) & 1) * n;
        const int32_t *source = table + row_at(order, r + 1, rows) * n, *later = table + row_at(order, r + 2, rows) * n;
        for (idx i = 0; i < n; i += 16) __builtin_prefetch(later + i);
        for (idx i = 0; i < n; i++) {
            while (source[i] >= first[k + 1]) k++;
            while (source[i] < first[k]) k--;
            next[i] = piece[k] + (source[i] - first[k]) * stride;
        }
        for (idx i = 0; r >= 0 && i < n; i += depth) {
            t.n = MIN(depth, n - i), t.resume = i > 0, t.right = now + i;
            const REAL **following = i + depth < n ? now + MIN(i + depth, n - depth) : next;
            NAME(stairs)(&t, left + i * TILE_ROWS, n, following, steps, width, start,
                         out + row_at(order, r, rows) * out_stride);
        }
    }
    free(addresses);
    return 0;
}

/* Copy `length` values of i for the first rows of `inner` from their blocks into a left tile, and list in `ahead`
 * the addresses that the tile `distance` rows on will read. `rows` remain in the panel. */
TARGET INLINE void NAME(pack)(idx length, idx block_size, const REAL *const *block, const idx *step,
                              const int32_t *inner, idx rows, idx distance, REAL *to, const REAL **ahead) {
    idx at[TILE_ROWS + 1] = {0}, known_step = 0, known_extent = 0;
    for (; length > 0; length -= block_size) {
        idx extent = MIN(block_size, length), s = *step++;
        if (s != known_step || extent != known_extent) {
            for (idx e = 0; e <= TILE_ROWS; e++) {
                uint32_t u = inner[MIN(e < TILE_ROWS ? e : distance + TILE_ROWS - 1, rows - 1)];
                at[e] = u + (idx)(u / (uint32_t)s) * s * (extent - 1);
            }
            known_step = s, known_extent = extent;
        }
        const REAL *from = *block++;
        int adjacent = rows >= TILE_ROWS && at[TILE_ROWS - 1] - at[0] == TILE_ROWS - 1;
        for (idx i = 0; i < extent; i++, from += s, to += TILE_ROWS) {
            *ahead++ = from + at[TILE_ROWS] - (s == 1 ? i * (TILE_ROWS + 1) - extent : 0);
            if (adjacent) memcpy(to, from + at[0], TILE_ROWS * sizeof(REAL));
            else UNROLL for (idx e = 0; e < TILE_ROWS; e++) to[e] = from[at[e]];
        }
    }
}

/* out[r, c] = sum_i A[row r with i inserted] xt[i, c].
 * Panel q has rows first[q] to first[q + 1] - 1. Its k-th block is at block[q, k], where the
 * contracted axis has stride step[q, k]; inner[r] is row r's position among the other axes. */
TARGET int NAME(form)(idx n, idx block_size, idx panels, const idx *first, const int32_t *inner,
                      const REAL *const *block, const idx *step, const REAL *xt, idx xt_stride, idx columns,
                      REAL *out, idx out_stride) {
    const idx blocks = (n + block_size - 1) / block_size, depth = slice_length(n, block_size);
    const idx tiles = columns > TILE_COLUMNS ? BAND_ROWS / TILE_ROWS : 1, band = tiles * TILE_ROWS;
    const REAL **right = malloc((n + tiles * depth) * sizeof(REAL *) + band * depth * sizeof(REAL));
    if (!right) return 1;
    const REAL **ahead = right + n;
    REAL *left = (REAL *)(ahead + tiles * depth);
    for (idx i = 0; i < n; i++) right[i] = xt + i * xt_stride;

    NAME(tile) t = {0};
    for (idx q = 0; q < panels; q++, block += blocks, step += blocks) {
        for (idx top = first[q]; top < first[q + 1]; top += band) {
            const idx end = MIN(top + band, first[q + 1]);
            for (idx i = 0, k = 0; i < n; i += depth, k = i / block_size) {
                t.n = MIN(depth, n - i), t.resume = i > 0, t.right = right + i;
                for (t.column = 0; t.column < columns; t.column += TILE_COLUMNS) {
                    for (idx r = top, at = 0, turn = 0; r < end; r += TILE_ROWS, at += depth) {
                        idx count = MIN(TILE_ROWS, end - r);
                        if (t.column == 0)
                            NAME(pack)(t.n, block_size, block + k, step + k, inner + r, first[q + 1] - r, band,
                                       left + at * TILE_ROWS, ahead + at);
                        t.left = left + at * TILE_ROWS, t.ahead = ahead + at;
                        t.ahead_lines = turn == t.column; /* each column fetches its share of the next band */
                        turn = turn + TILE_COLUMNS < columns ? turn + TILE_COLUMNS : 0;
                        for (idx e = 0; e < count; e++) {
                            t.out[e] = out + (r - first[0] + e) * out_stride;
                            t.width[e] = columns - t.column;
                        }
                        NAME(multiply)(&t, count);
                    }
                }
            }
        }
    }
    free(right);
    return 0;
}

/* out[base[c] + (j0 + j) step[c]] = values[start[j] + c], for c < width[j] */
TARGET void NAME(scatter)(const REAL *values, idx j0, idx steps, const idx *width, const idx *start,
                          const idx *base, const idx *step, REAL *out) {
    for (idx j = 0; j < steps; j++) {
        const REAL *from = values + start[j];
        for (idx c = 0, end = width[j]; c < end; c++) out[base[c] + (j0 + j) * step[c]] = from[c];
    }
}

#undef LANES
#undef TILE_COLUMNS
#undef LINE
#undef TILE_LINES
#undef VECTOR
#undef REAL
