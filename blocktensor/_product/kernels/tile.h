/* A tile is up to TILE_ROWS x STRIPS vectors of sums, which stay in registers.
 *
 *                   value[0]    value[1]    value[2]
 *                 +-----------+-----------+-----------+
 *   factor[0]  -> | sum[0][0] | sum[0][1] | sum[0][2] |     One term: sum[r][s] += factor[r] value[s]
 *   factor[1]  -> | sum[1][0] | sum[1][1] | ...       |
 *                 +-----------+-----------+-----------+
 *
 * A tile's functions are inlined where `rows` and `strips` are constants. One on an edge passes through memory, so
 * that its masks take no registers from the others. */

/* An iteration of a tile's loop adds so many terms, and asks memory for lines once. A smaller tile needs more. */
#define UNROLLED_TERMS (TILE_ROWS == 4 ? 4 : 2)
#define EACH_TERM UNROLL for (int k = 0; k < UNROLLED_TERMS; k++)
#define EACH_SUM UNROLL for (int r = 0; r < rows; r++) UNROLL for (int s = 0; s < strips; s++)

/* One term. Its operands are kept to the end, or GCC would put sums in their registers and copy them back. */
TARGET INLINE void NAME(add_term)(VECTOR sum[][STRIPS], const REAL *factors, const VECTOR *values, const int rows,
                                  const int strips) {
    VECTOR value[STRIPS];
    UNROLL for (int s = 0; s < strips; s++) value[s] = values[s];
    UNROLL for (int r = 0; r < rows; r++) {
        const VECTOR factor = factors[r] - (VECTOR){0};
        UNROLL for (int s = 0; s < strips; s++) sum[r][s] += factor * value[s];
        KEEP(factor);
    }
    UNROLL for (int s = 0; s < strips; s++) KEEP(value[s]);
}

/* `value` with its lanes low to high - 1 replaced by from[0], from[1], ... They must be 0 before. */
TARGET INLINE VECTOR NAME(load_lanes)(VECTOR value, const REAL *from, idx low, idx high) {
#ifdef LOAD_LANES
    return (VECTOR)LOAD_LANES(value, (uintptr_t)from - low * sizeof(REAL), low, high);
#else
    for (idx k = low; k < high; k++) value[k] = from[k - low];
    return value;
#endif
}

/* Lanes low to high - 1 go to to[0], to[1], ... */
TARGET INLINE void NAME(store_lanes)(REAL *to, VECTOR value, idx low, idx high) {
#ifdef STORE_LANES
    STORE_LANES((uintptr_t)to - low * sizeof(REAL), value, low, high);
#else
    for (idx k = low; k < high; k++) to[k - low] = value[k];
#endif
}

/* `count` may be any number. */
TARGET INLINE VECTOR NAME(load_first)(const REAL *from, idx count) {
    if (count >= LANES) return *(const VECTOR *)from;
    return count > 0 ? NAME(load_lanes)((VECTOR){0}, from, 0, count) : (VECTOR){0};
}

TARGET INLINE void NAME(store_first)(REAL *to, VECTOR value, idx count) {
    if (count >= LANES) *(VECTOR *)to = value;
    else if (count > 0) NAME(store_lanes)(to, value, 0, count);
}

/* i z, for a vector of complex numbers z */
TARGET INLINE VECTOR NAME(times_i)(VECTOR z) {
    VECTOR swapped = z, sign = z;
    UNROLL for (int k = 0; k < LANES; k++) swapped[k] = z[k ^ 1], sign[k] = k % 2 ? 1 : -1;
    return swapped * sign;
}

/* Where column c lies in its row, if the lines of the row are `spread` lines apart. */
INLINE idx NAME(place_of)(idx c, idx spread) { return (c & -LINE_REALS) * spread + (c & (LINE_REALS - 1)); }
