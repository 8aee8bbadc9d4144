/* A tile is up to TILE_ROWS x STRIPS vectors of sums, which stay in registers.
 *
 *                   value[0]    value[1]    value[2]
 *                 +-----------+-----------+-----------+
 *   factor[0]  -> | sum[0][0] | sum[0][1] | sum[0][2] |     One term: sum[r][s] += factor[r] value[s]
 *   factor[1]  -> | sum[1][0] | sum[1][1] | ...       |
 *                 +-----------+-----------+-----------+
 *
 * The functions are inlined where `rows` and `strips` are constants. */

/* sum[r][s] belongs at out[s] + start[r], but only its first width[r] - column[s] lanes. */
typedef struct {
    REAL *out[STRIPS];
    idx column[STRIPS];
    const idx *start, *width;
    int whole;  /* every lane belongs */
    int resume; /* the sums go on from what is there */
} NAME(Place);

TARGET INLINE VECTOR NAME(load_first)(const REAL *from, idx count) {
    if (count >= LANES) return *(const VECTOR *)from;
    VECTOR value = {0};
#ifdef LOAD_FIRST
    if (count > 0) value = (VECTOR)LOAD_FIRST(from, count);
#else
    for (idx k = 0; k < count; k++) value[k] = from[k];
#endif
    return value;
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

/* i z, for a vector of complex numbers z */
TARGET INLINE VECTOR NAME(times_i)(VECTOR z) {
    VECTOR swapped = z, sign = z;
    UNROLL for (int k = 0; k < LANES; k++) swapped[k] = z[k ^ 1], sign[k] = k % 2 ? 1 : -1;
    return swapped * sign;
}

/* A tile on an edge passes through memory, so that its masks take no registers from the others. */
TARGET OUTLINE void NAME(load_edge)(const NAME(Place) *p, int rows, int strips, VECTOR *sum) {
    for (int r = 0; r < rows; r++) {
        for (int s = 0; s < strips; s++)
            sum[r * STRIPS + s] = NAME(load_first)(p->out[s] + p->start[r], p->width[r] - p->column[s]);
    }
}

TARGET OUTLINE void NAME(store_edge)(const NAME(Place) *p, int rows, int strips, const VECTOR *sum) {
    for (int s = 0; s < strips; s++) {
        REAL *out = p->out[s];
        const idx column = p->column[s], *start = p->start, *width = p->width;
        for (int r = 0; r < rows; r++) NAME(store_first)(out + start[r], sum[r * STRIPS + s], width[r] - column);
    }
}

#define EACH_SUM UNROLL for (int r = 0; r < rows; r++) UNROLL for (int s = 0; s < strips; s++)

TARGET INLINE void NAME(begin_tile)(const NAME(Place) *p, const int rows, const int strips, VECTOR sum[][STRIPS]) {
    if (!p->resume) {
        EACH_SUM sum[r][s] = (VECTOR){0};
        EACH_SUM prefetch_result((uintptr_t)(p->out[s] + p->start[r]) + VECTOR_BYTES - 1);
    } else if (p->whole) {
        EACH_SUM sum[r][s] = *(const VECTOR *)(p->out[s] + p->start[r]);
    } else {
        VECTOR edge[TILE_ROWS * STRIPS];
        NAME(load_edge)(p, rows, strips, edge);
        EACH_SUM sum[r][s] = edge[r * STRIPS + s];
    }
}

TARGET INLINE void NAME(end_tile)(const NAME(Place) *place, const int rows, const int strips, VECTOR sum[][STRIPS]) {
    if (place->whole) {
        const NAME(Place) p = *place;
        EACH_SUM *(VECTOR *)(p.out[s] + p.start[r]) = sum[r][s];
    } else {
        VECTOR edge[TILE_ROWS * STRIPS];
        EACH_SUM edge[r * STRIPS + s] = sum[r][s];
        NAME(store_edge)(place, rows, strips, edge);
    }
}
