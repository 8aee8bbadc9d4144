/* Steps 2 to 4 of moment_sums.c, for one instruction set. `terms` is a slice's samples, rounded up to whole lines. */

#define VECTOR NAME(vector)
#define STRIP_COLUMNS (TILE_VECTORS * LANES)
typedef double VECTOR __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));

/* square[t] = the products of tuple first + t, for the samples from s on. The last tuple fills in for any beyond. */
TARGET INLINE void NAME(multiply)(VECTOR *square, const double *z, Tuples tuples, idx first, idx s) {
    const idx *tuple[LANES];
    UNROLL for (int t = 0; t < LANES; t++) {
        tuple[t] = tuples.variables + MIN(first + t, tuples.count - 1) * tuples.order;
        square[t] = *(const VECTOR *)(z + tuple[t][0] * PITCH + s);
    }
    for (idx k = 1; k < tuples.order; k++)
        UNROLL for (int t = 0; t < LANES; t++) square[t] *= *(const VECTOR *)(z + tuple[t][k] * PITCH + s);
}

/* out[s * width + t] = the product of tuple first + t for sample s, for t < width */
TARGET INLINE void NAME(form_of_order)(double *restrict out, idx width, const double *z, Tuples tuples, idx first,
                                       idx terms, const idx order) {
    tuples.order = order;
    for (idx t = 0; t < width; t += LANES) {
        for (idx s = 0; s < terms; s += LANES) {
            VECTOR square[LANES];
            NAME(multiply)(square, z, tuples, first + t, s);
            TRANSPOSE
            UNROLL for (int lane = 0; lane < LANES; lane++) *(VECTOR *)(out + (s + lane) * width + t) = square[lane];
        }
    }
}

/* Where the order is a constant, the addresses of the variables stay in registers. */
TARGET OUTLINE void NAME(form)(double *restrict out, idx width, const double *z, Tuples tuples, idx first, idx terms) {
    if (tuples.order == 1) NAME(form_of_order)(out, width, z, tuples, first, terms, 1);
    else if (tuples.order == 2) NAME(form_of_order)(out, width, z, tuples, first, terms, 2);
    else if (tuples.order == 3) NAME(form_of_order)(out, width, z, tuples, first, terms, 3);
    else NAME(form_of_order)(out, width, z, tuples, first, terms, tuples.order);
}

/* Add a slice to the tile whose corner is at `column` of the row that begins at starts[0]. It has `rows` rows. */
TARGET INLINE void NAME(add_tile)(const double *factors, const double *strip, idx terms, double *sums,
                                  const idx *starts, idx rows, idx column, const int vectors) {
    for (idx r = 0; r < rows; r++)
        UNROLL for (int c = 0; c < vectors * LANES + LINE - 1; c += LINE)
            __builtin_prefetch(sums + starts[r] + column + c);

    VECTOR sum[TILE_ROWS][TILE_VECTORS];
    UNROLL for (int r = 0; r < TILE_ROWS; r++)
        UNROLL for (int v = 0; v < vectors; v++) sum[r][v] = (VECTOR){0};
    _Pragma("GCC unroll 4") for (idx s = 0; s < terms; s++) {
        VECTOR value[TILE_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) value[v] = *(const VECTOR *)(strip + s * STRIP_COLUMNS + v * LANES);
        UNROLL for (int r = 0; r < TILE_ROWS; r++) {
            const VECTOR factor = factors[s * TILE_ROWS + r] - (VECTOR){0};
            UNROLL for (int v = 0; v < vectors; v++) sum[r][v] += factor * value[v];
            KEEP(factor); /* or GCC would put a sum in its register, and copy that back */
        }
        UNROLL for (int v = 0; v < vectors; v++) KEEP(value[v]);
    }

    const int whole = rows == TILE_ROWS && starts[rows] - starts[rows - 1] >= column + vectors * LANES;
    if (whole) {
        UNROLL for (int r = 0; r < TILE_ROWS; r++)
            UNROLL for (int v = 0; v < vectors; v++) *(VECTOR *)(sums + starts[r] + column + v * LANES) += sum[r][v];
        return;
    }
    double edge[TILE_ROWS][STRIP_COLUMNS];
    UNROLL for (int r = 0; r < TILE_ROWS; r++)
        UNROLL for (int v = 0; v < vectors; v++) *(VECTOR *)(edge[r] + v * LANES) = sum[r][v];
    for (idx r = 0; r < rows; r++) {
        const idx length = MIN(starts[r + 1] - starts[r] - column, vectors * LANES);
        for (idx c = 0; c < length; c++) sums[starts[r] + column + c] += edge[r][c];
    }
}

/* No row is longer than the one before, so the tiles get narrower and then end. */
TARGET OUTLINE void NAME(add_strip)(const double *panel, const double *strip, idx terms, double *sums,
                                    const idx *starts, idx rows, idx column) {
    for (idx row = 0; row < rows; row += TILE_ROWS) {
        const double *factors = panel + row * terms;
        const idx height = MIN(TILE_ROWS, rows - row);
        const idx width = starts[row + 1] - starts[row] - column;
        if (width > 2 * LANES) NAME(add_tile)(factors, strip, terms, sums, starts + row, height, column, 3);
        else if (width > LANES) NAME(add_tile)(factors, strip, terms, sums, starts + row, height, column, 2);
        else if (width > 0) NAME(add_tile)(factors, strip, terms, sums, starts + row, height, column, 1);
        else break;
    }
}

TARGET static void NAME(add_rectangle)(const Rectangle *rectangle, double *panel) {
    const Rectangle r = *rectangle;
    const double *z = r.z;
    double *strip = panel + (r.rows.count + LINE) * SLICE;

    for (idx first = 0; first < r.count; first += SLICE, z += r.slice_length) {
        const idx terms = CEILING(MIN(SLICE, r.count - first), LINE) * LINE;
        for (idx row = 0; row < r.rows.count; row += TILE_ROWS)
            NAME(form)(panel + row * terms, TILE_ROWS, z, r.rows, row, terms);
        for (idx column = 0; column < r.columns.count; column += STRIP_COLUMNS) {
            NAME(form)(strip, STRIP_COLUMNS, z, r.columns, column, terms);
            NAME(add_strip)(panel, strip, terms, r.sums, r.starts, r.rows.count, r.left + column);
        }
    }
}

/* The arguments are those of Samples and of a Rectangle. Returns whether memory was lacking. */
idx NAME(add_products)(const Team *team, const double *samples, idx stride, idx count, const double *weights,
                       const idx *variables, idx n, const double *shifts, const idx *row_variables, idx row_order,
                       idx n_rows, const idx *column_variables, idx column_order, idx n_columns, const idx *starts,
                       double *sums) {
    const Samples given = {samples, stride, count, weights, variables, n, shifts};
    const Tuples rows = {row_variables, row_order, n_rows};
    const Tuples columns = {column_variables, column_order, n_columns};
    const Rectangle patch = {.rows = rows, .columns = columns, .starts = starts, .sums = sums};
    return add_in_rectangles(team, given, patch, NAME(add_rectangle));
}

#undef VECTOR
#undef STRIP_COLUMNS
#undef ISA
#undef TARGET
#undef LANES
#undef TILE_ROWS
#undef TRANSPOSE
