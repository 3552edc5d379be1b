/* The sparse sign sketch: sketch[buckets[4i + t]] += signs[4i + t] * source[i], for t < 4.
 *
 * The sketch is stored as blocks of LANES columns, [block][sketch_rows][LANES], and one block at a time stays in
 * the L1 cache while a run of rows is added to it.
 */

FUNCTION void NAME(sketch)(const View *source, const int32_t *buckets, const void *sign_values, void *blocks,
                           ptrdiff_t sketch_rows) {
    const ptrdiff_t rows = source->rows, n = source->columns;
    const real *const signs = sign_values;
    real *const sketch = blocks;
    const ptrdiff_t row_step = source->row_step, column_step = source->column_step;
    const int row_major = column_step == 1;
    const ptrdiff_t cached_rows = 128 * 1024 / (n * sizeof(real)) / LANES * LANES + LANES;
    const ptrdiff_t run = row_major ? cached_rows : 4096;
    for (ptrdiff_t first = 0; first < rows; first += run) {
        const ptrdiff_t last = MIN(first + run, rows);
        const char *next_run = (const char *)((const real *)source->data + last * row_step);
        for (ptrdiff_t j = 0; j < n; j += LANES) {
            vector *block = (vector *)(sketch + j * sketch_rows);
            for (ptrdiff_t i = first; i < last; i += LANES) {
                const real *corner = (const real *)source->data + i * row_step + j * column_step;
                vector square[LANES];
                if (row_major) {
                    UNROLL for (int r = 0; r < LANES; r++) __builtin_prefetch(next_run + r * sizeof(vector), 0, 2);
                    next_run += LANES * sizeof(vector);
                    NAME(load_square)(square, corner, row_step, last - i, n - j);
                } else {
                    const real *ahead = i + 6 * LANES < last ? corner + 6 * LANES
                                                             : corner + LANES * column_step + 6 * LANES - (last - first);
                    UNROLL for (int c = 0; c < LANES; c++) __builtin_prefetch(ahead + c * column_step, 0, 2);
                    NAME(load_square)(square, corner, column_step, n - j, last - i);
                    NAME(transpose)(square);
                }
                UNROLL for (int r = 0; r < LANES; r++) {
                    if (i + r >= last) break;
                    UNROLL for (int t = 0; t < 4; t++) {
                        vector *target = block + buckets[4 * (i + r) + t];
                        *target = OP(fmadd)(OP(set1)(signs[4 * (i + r) + t]), square[r], *target);
                    }
                }
            }
        }
    }
}
