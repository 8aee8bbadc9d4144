/* The tiles of `staircase`. Their factors are rows j of X, and their values are strips: one vector of columns,
 * gathered for one row r. Three strips meet one tile after another, as far as their steps go. The first tile copies
 * them side by side into `right`, and the later ones read that. */

/* What all tiles of a patch share. Step j has width[j] columns, from column start[j] of the result on. */
typedef struct {
    const idx *width, *start;
    idx spread;        /* of the result, as in `Pieces` */
    idx parts, terms;  /* each part of a number is a term */
    idx resume;        /* the sums go on from what is there */
    const REAL *left;  /* TILE_ROWS factors for each term */
    idx left_stride;   /* from one row j of X to the next */
    VECTOR *right;     /* STRIPS values for each term */
    Queue *queue;
} NAME(Shared);

typedef struct {
    const uintptr_t *source[STRIPS]; /* the rows of T that each gathers */
    idx shift[STRIPS];               /* its place in them, in bytes */
    REAL *out[STRIPS];               /* where it would belong in a step that starts its row of the result */
    idx column[STRIPS];
    idx steps; /* that they meet */
    idx whole; /* in so many steps every lane belongs, and no vector lies in two lines */
} NAME(Strips);

INLINE VECTOR *NAME(whole_sum)(REAL *out, idx start, idx spread) { return (VECTOR *)(out + start * spread); }

/* Load or store a tile that is not whole. */
TARGET INLINE void NAME(stair_edge)(const NAME(Shared) *shared, const NAME(Strips) *strips, idx j, idx rows,
                                    VECTOR *sum, const int stores) {
    const NAME(Strips) t = *strips;
    const idx spread = shared->spread, *start = shared->start, *width = shared->width, end = j + rows;
    for (; j < t.whole; j++, sum += STRIPS) {
        UNROLL for (int s = 0; s < STRIPS; s++) {
            if (stores) *NAME(whole_sum)(t.out[s], start[j], spread) = sum[s];
            else sum[s] = *NAME(whole_sum)(t.out[s], start[j], spread);
        }
    }
    for (; j < end; j++, sum += STRIPS) {
        idx count = 0, first = 0, place = 0;
        UNROLL for (int s = 0; s < STRIPS; s++) {
            if (s == 0 || t.column[s] != t.column[s - 1]) {
                const idx c = start[j] + t.column[s];
                count = MIN(LANES, width[j] - t.column[s]);
                first = spread == 1 ? count : MIN(count, LINE_REALS - (c & (LINE_REALS - 1)));
                place = NAME(place_of)(c, spread) - NAME(place_of)(t.column[s], spread);
            }
            if (!stores) sum[s] = (VECTOR){0};
            if (count <= 0) continue;
            REAL *at = t.out[s] + place;
            if (stores) NAME(store_first)(at, sum[s], first);
            else sum[s] = NAME(load_first)(at, first);
            if (first == count) continue;
            at += first + (spread - 1) * LINE_REALS;
            if (stores) NAME(store_lanes)(at, sum[s], first, count);
            else sum[s] = NAME(load_lanes)(sum[s], at, first, count);
        }
    }
}

TARGET OUTLINE void NAME(load_stairs)(const NAME(Shared) *shared, const NAME(Strips) *t, idx j, idx rows, VECTOR *sum) {
    NAME(stair_edge)(shared, t, j, rows, sum, 0);
}

TARGET OUTLINE void NAME(store_stairs)(const NAME(Shared) *shared, const NAME(Strips) *t, idx j, idx rows,
                                       VECTOR *sum) {
    NAME(stair_edge)(shared, t, j, rows, sum, 1);
}

/* A tile that `gathers` reads its values from T, and if it `keeps` them it also fills `right`. */
TARGET INLINE void NAME(stair_term)(const NAME(Strips) *t, const REAL *left, VECTOR *right, idx i, VECTOR sum[][STRIPS],
                                    const int rows, const int gathers, const int keeps) {
    VECTOR value[STRIPS];
    UNROLL for (int s = 0; s < STRIPS; s++) {
        value[s] = gathers ? *(const VECTOR *)(t->source[s][i] + t->shift[s]) : right[i * STRIPS + s];
        if (keeps) right[i * STRIPS + s] = value[s];
        if (keeps) prefetch_soon(t->source[s][i + TERMS_AHEAD] + t->shift[s]);
    }
    NAME(add_term)(sum, left + i * TILE_ROWS, value, rows, STRIPS);
}

/* For the steps j to j + rows - 1. */
TARGET INLINE void NAME(stair_tile)(const NAME(Shared) *shared, const NAME(Strips) *own, idx j, const int rows,
                                    const int gathers, const int keeps) {
    const int strips = STRIPS, whole = j + rows <= own->whole;
    VECTOR sum[TILE_ROWS][STRIPS], edge[TILE_ROWS * STRIPS], *right = shared->right;
    if (!shared->resume) {
        EACH_SUM sum[r][s] = (VECTOR){0};
    } else if (whole) {
        EACH_SUM sum[r][s] = *NAME(whole_sum)(own->out[s], shared->start[j + r], shared->spread);
    } else {
        NAME(load_stairs)(shared, own, j, rows, edge);
        EACH_SUM sum[r][s] = edge[r * STRIPS + s];
    }
    const NAME(Strips) t = *own;
    const REAL *left = shared->left + j * shared->left_stride;
    const idx terms = shared->terms;
    Pace pace = next_pace(shared->queue, terms / UNROLLED_TERMS);
    idx i = 0;
    for (; i + UNROLLED_TERMS <= terms; i += UNROLLED_TERMS) {
        request(&pace);
        EACH_TERM NAME(stair_term)(&t, left, right, i + k, sum, rows, gathers, keeps);
    }
    ROLLED for (; i < terms; i++) NAME(stair_term)(&t, left, right, i, sum, rows, gathers, keeps);
    if (whole) {
        const NAME(Strips) place = *own;
        const idx spread = shared->spread, *start = shared->start + j;
        UNROLL for (int r = 0; r < rows; r++) {
            const idx first = start[r];
            UNROLL for (int s = 0; s < strips; s++) *NAME(whole_sum)(place.out[s], first, spread) = sum[r][s];
        }
    } else {
        EACH_SUM edge[r * STRIPS + s] = sum[r][s];
        NAME(store_stairs)(shared, own, j, rows, edge);
    }
}

TARGET OUTLINE void NAME(stair_any_tile)(const NAME(Shared) *shared, const NAME(Strips) *t, idx j, int gathers) {
    if (gathers && t->steps > TILE_ROWS) NAME(stair_tile)(shared, t, 0, TILE_ROWS, 1, 1);
    else switch (MIN(TILE_ROWS, t->steps - j)) {
#define CASE(rows) \
    case rows: gathers ? NAME(stair_tile)(shared, t, 0, rows, 1, 0) : NAME(stair_tile)(shared, t, j, rows, 0, 0); break;
        CASE(1) CASE(2) CASE(3) CASE(4)
#if TILE_ROWS == 8
        CASE(5) CASE(6) CASE(7) CASE(8)
#endif
#undef CASE
    }
}

/* Fill `right` where a tile cannot as it goes: at the edge of T, and for complex numbers. */
TARGET OUTLINE void NAME(gather)(const NAME(Shared) *shared, const NAME(Strips) *t) {
    const idx parts = shared->parts, count = shared->terms >> (parts - 1);
    for (int s = 0; s < STRIPS; s++) {
        const uintptr_t *source = t->source[s];
        const idx shift = t->shift[s], lanes = shared->width[0] - t->column[s];
        VECTOR *to = shared->right + s;
        for (idx i = 0; i < count; i++, to += parts * STRIPS) {
            VECTOR value = *to = NAME(load_first)((const REAL *)(source[i] + shift), lanes);
            if (parts == 2) to[STRIPS] = NAME(times_i)(value);
        }
    }
}

TARGET INLINE void NAME(stair_tiles)(const NAME(Shared) *shared, const NAME(Strips) *t) {
    const int gathers = shared->parts == 1 && t->column[STRIPS - 1] + LANES <= shared->width[0];
    if (!gathers) NAME(gather)(shared, t);
    for (idx j = 0; j < t->steps; j += TILE_ROWS) NAME(stair_any_tile)(shared, t, j, gathers && j == 0);
}
