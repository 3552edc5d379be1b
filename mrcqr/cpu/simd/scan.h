/* What the entries of each column are like: the largest magnitude, which is NaN if any entry is, and how often one repeats. */

/* Magnitudes order as their bits do, with NaN above Inf. The view has no pairs. */
INLINE void NAME(maxima)(const View *view, real *maxima) {
    typedef integer __attribute__((may_alias)) word;
    const integer magnitude = DOUBLE ? INT64_MAX : INT32_MAX;
    word *restrict const largest = (word *)maxima;
    const ptrdiff_t rows = view->rows, n = view->columns, row_step = view->row_step;
    if (view->column_step == 1 && n >= LANES) {
        for (ptrdiff_t i = 0; i < rows; i++) {
            const word *restrict const row = (const word *)view->data + i * row_step;
            for (ptrdiff_t j = 0; j < n; j++) largest[j] = MAX(largest[j], row[j] & magnitude);
        }
        return;
    }
    const ptrdiff_t run = row_step == 1 ? rows : 1024;
    for (ptrdiff_t first = 0; first < rows; first += run) {
        for (ptrdiff_t j = 0; j < n; j++) {
            const word *const column = (const word *)view->data + j * view->column_step + first * row_step;
            integer found = largest[j];
            for (ptrdiff_t i = 0; i < MIN(run, rows - first); i++) found = MAX(found, column[i * row_step] & magnitude);
            largest[j] = found;
        }
    }
}

/* The work space holds a real for each column. */
FUNCTION int NAME(scan)(const void *job, const Stripe *stripe) {
    const Source *const source = job;
    real *const found = (real *)stripe->work;
    double *sums = stripe->sums;
    for (int p = 0; p < source->count; sums += source->parts[p++].columns) {
        View view = rows_of(source->parts[p], stripe->start, stripe->stop, sizeof(real));
        const int apart = 1 + view.pairs; /* real and imaginary parts are then scanned in turn */
        view.columns /= apart;
        for (int part = 0; part < apart; part++, view.data = (real *)view.data + 1) {
            NAME(maxima)(&view, memset(found, 0, view.columns * sizeof(real)));
            for (ptrdiff_t j = 0; j < view.columns; j++) sums[j * apart + part] = larger(sums[j * apart + part], found[j]);
        }
    }
    return 1;
}

/* As `repeat_shares` in host_steps.py, for these rows of the source. Returns the sum of the shares. */
FUNCTION double NAME(repeats)(const Source *source, const int64_t *sample, ptrdiff_t rows, double *shares) {
    const real same_size = DOUBLE ? 0x1p-46 : 0x1p-17; /* 64 eps */
    double total = 0;
    for (const View *part = source->parts; part < source->parts + source->count; part++) {
        const ptrdiff_t n = part->columns / part->reals, step = part->pairs ? part->column_step : part->column_step * part->reals;
        real before[MOST_COLUMNS], sizes[MOST_COLUMNS], counts[MOST_COLUMNS];
        for (ptrdiff_t j = 0; j < n; j++) before[j] = -1, counts[j] = 0;
        for (ptrdiff_t s = 0; s < rows; s++) {
            const real *const row = (const real *)part->data + sample[s] * part->row_step;
            if (step == 1) for (ptrdiff_t j = 0; j < n; j++) sizes[j] = MAGNITUDE(row[j]);
            else if (step == 2 && part->reals == 2) for (ptrdiff_t j = 0; j < n; j++) sizes[j] = MAX(MAGNITUDE(row[2 * j]), MAGNITUDE(row[2 * j + 1]));
            else for (ptrdiff_t j = 0; j < n; j++) sizes[j] = MAX(MAGNITUDE(row[j * step]), MAGNITUDE(row[j * step + part->reals - 1]));
            for (ptrdiff_t j = 0; j < n; j++) {
                counts[j] += MAGNITUDE(sizes[j] - before[j]) < sizes[j] * same_size ? 1 : 0;
                before[j] = sizes[j];
            }
        }
        for (ptrdiff_t j = 0; j < n; j++) total += *shares++ = counts[j] / (double)MAX(rows - 1, 1);
    }
    return total;
}
