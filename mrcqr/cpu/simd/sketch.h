/* The sparse sign sketch.
 *
 * A segment's sketch is stored as blocks of LANES columns, [block][sketch_rows][LANES], and one block at a time stays
 * in the L1 cache while a run of rows is added to it.
 */

#define SKETCHED_ROWS 256 /* in a panel, for a source that cannot be read as it lies */

/* sketch[buckets[4i + t]] += signs[4i + t] * source[i]. The source has no pairs, and one step of 1. */
FUNCTION void NAME(add_rows)(const View *source, const int32_t *buckets, const real *signs, real *sketch, ptrdiff_t sketch_rows) {
    const ptrdiff_t rows = source->rows, n = source->columns;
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

FUNCTION size_t NAME(sketch_bytes)(const Sketch *job) {
    return round_up(job->source.columns, LANES) * (job->sketch_rows + SKETCHED_ROWS + LANES) * sizeof(real);
}

FUNCTION int NAME(sketch)(const void *sketch_job, const Stripe *stripe) {
    const Sketch *const job = sketch_job;
    const Source *const source = &job->source;
    const View *const whole = source->parts;
    const ptrdiff_t n = source->columns, height = job->sketch_rows, entries = round_up(n, LANES) * height;
    const int is_plain = source->count == 1 && !source->scales && !source->perturbation.count && !whole->pairs;
    const int is_direct = is_plain && (whole->row_step == 1 || whole->column_step == 1);
    real *const sketch = (real *)stripe->work;
    for (ptrdiff_t start = stripe->start; start < stripe->stop; start += job->segment_rows) {
        const ptrdiff_t segment = start / job->segment_rows, rows = MIN(job->segment_rows, stripe->stop - start);
        const real *const signs = (const real *)job->signs + job->offsets[segment];
        memset(sketch, 0, entries * sizeof(real));
        for (ptrdiff_t done = 0; done < rows;) {
            View some = rows_of(*whole, start, start + rows, sizeof(real));
            if (!is_direct) {
                const NAME(Panel) panel = {sketch + entries, SKETCHED_ROWS + LANES, MIN(SKETCHED_ROWS, rows - done), n};
                NAME(load)(&panel, source, start + done, LANES, &(Ahead){0});
                some = (View){panel.data, panel.rows, n, 1, panel.step, .reals = 1};
            }
            NAME(add_rows)(&some, job->buckets + 4 * done, signs + 4 * done, sketch, height);
            done += some.rows;
        }
        for (ptrdiff_t i = 0; i < height; i++) {
            const real *const row = sketch + job->orders[segment * height + i] * LANES;
            for (ptrdiff_t j = 0; j < n; j += LANES)
                for (ptrdiff_t lane = 0; lane < MIN(LANES, n - j); lane++) stripe->sums[i * n + j + lane] += row[j * height + lane];
        }
    }
    return 1;
}

#undef SKETCHED_ROWS
