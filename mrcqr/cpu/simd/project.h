/* A step of block Gram-Schmidt, fused over panels of rows. The block's rows are copied to the cache, and the basis goes
 * past them in one of the ways of basis.h. */

/* So many rows of `small` from `top` on, times `sign`, become the columns from `left` on of a packed matrix of zeros.
 * With `every` at 2, the odd rows of a complex matrix are left out. */
INLINE void NAME(pack_weights)(enum Reading reading, const View *small, ptrdiff_t top, ptrdiff_t rows, ptrdiff_t every, real sign,
                               real *packed, ptrdiff_t left, ptrdiff_t columns) {
    for (ptrdiff_t i = 0; small->data && i < rows / every; i++) {
        for (ptrdiff_t j = left; j < left + small->columns; j++) {
            const ptrdiff_t at = reading == BY_GROUPS   ? (i / GROUP * columns + j) * GROUP + i % GROUP
                                 : reading == BY_STRIPS ? (j / WIDTH * rows + i) * WIDTH + j % WIDTH
                                                        : j * round_up(rows, LANES) + i;
            packed[at] = sign * real_entry(small, top + i * every, j - left);
        }
    }
}

/* Offsets in reals, but the last two in bytes. The work space starts with a panel, whose columns are -V c, the probes'
 * images, Y, some that a solve spills into, the paired columns if there are any, and V if it is copied. */
typedef struct {
    ptrdiff_t step, probes, updated, paired, copy, triangle, of_basis, of_block, sizes, totals_step;
    size_t running, bytes;
} NAME(Places);

INLINE NAME(Places) NAME(places)(const Projection *job) {
    const ptrdiff_t k = job->source.parts[0].columns, n = job->source.parts[1].columns;
    NAME(Places) at = {job->panel_rows + IN_LINE, job->probes.data ? job->probes.columns : 0, job->update.data ? n : 0};
    at.paired = (at.updated + at.probes + n + WIDTH) * at.step;
    at.copy = at.paired + (job->reading == BY_GROUPS && job->source.parts[1].reals == 2 ? 2 * (n + at.probes) * at.step : 0);
    at.triangle = at.copy + (job->reading == BY_ROWS ? 0 : k) * at.step;
    at.of_basis = at.triangle + round_up(n, WIDTH) * round_up(n, WIDTH);
    at.of_block = at.of_basis + round_up(k, IN_LINE) * round_up(at.updated + at.probes, WIDTH);
    at.sizes = at.of_block + round_up(n, GROUP) * at.probes, at.totals_step = k + n + 2 * WIDTH;
    at.running = round_up((at.sizes + n + at.probes + 2) * sizeof(real), LINE);
    at.bytes = at.running + n * at.totals_step * sizeof(double);
    return at;
}

FUNCTION size_t NAME(project_bytes)(const Projection *job) { return NAME(places)(job).bytes; }

FUNCTION int NAME(project)(const void *projection, const Stripe *stripe) {
    const Projection *const job = projection;
    const enum Reading reading = job->reading;
    const View *const basis = &job->source.parts[0], *const x = &job->source.parts[1];
    const NAME(Places) at = NAME(places)(job);
    const ptrdiff_t stop = stripe->stop, k = basis->columns, n = x->columns, all = k + n, length = job->panel_rows;
    const ptrdiff_t step = at.step, probes = at.probes, updated = at.updated, images = updated + probes, totals_step = at.totals_step;
    const ptrdiff_t running_sum = reading == BY_ROWS ? 2 : RUNNING_SUM; /* by rows, a panel is several sums already */
    const ptrdiff_t every = reading == BY_GROUPS ? x->reals : 1, paired_step = 2 * step - IN_LINE;
    real *const data = memset(stripe->work, 0, at.paired * sizeof(real));
    double *const running = (double *)(stripe->work + at.running), *const sums = stripe->sums;
    if (stripe->is_first) {
        memset(data + at.of_basis, 0, (at.sizes - at.of_basis) * sizeof(real));
        NAME(pack_weights)(reading, &job->update, 0, k, every, -1, data + at.of_basis, 0, images);
        NAME(pack_weights)(reading, &job->probes, 0, k, every, 1, data + at.of_basis, updated, images);
        NAME(pack_weights)(BY_GROUPS, &job->probes, k, n, 1, 1, data + at.of_block, 0, probes);
        const View triangle = rows_of(job->update, k / x->reals, all / x->reals, sizeof(double));
        if (updated) NAME(pack)(&triangle, SOLVE, data + at.triangle);
    }

    const ptrdiff_t of_a_column = images + (sums && !probes) * n + (reading == BY_STRIPS) * COPY_COST;
    const ptrdiff_t operations = k * of_a_column + n * (images + !probes * n + 2 * probes + COPY_COST * (1 + !!job->target.data));
    for (ptrdiff_t first = stripe->start, count = 0; first < stop; first += length, count++) {
        const ptrdiff_t height = MIN(length, stop - first), padded = round_up(height, IN_LINE);
        Ahead ahead;
        ahead.count = ahead.lines = ahead.credit = 0, ahead.line = ahead.run_end = 0;
        want(&ahead, x, first + length, length, sizeof(real));
        if (reading != BY_GROUPS) want(&ahead, basis, first + length, length, sizeof(real));
        if (job->target.data != x->data) want(&ahead, &job->target, first, length, sizeof(real));
        pace(&ahead, operations * length / LANES);

        const NAME(Panel) y = {data + images * step, step, height, n}, combined = {data, step, height, images};
        const NAME(Columns) block = {y.data, step, padded, n, y.data};
        const View rows = rows_of(*basis, first, first + height, sizeof(real));
        NAME(Panel) paired = {data + at.paired, paired_step, 2 * padded, images};
        NAME(Columns) known = {rows.data, k > every ? basis->column_step : 0, every * padded, k / every, rows.data};
        const real *next_rows = known.data + (first + 2 * length > x->rows ? 0 : every * length);
        if (reading == BY_STRIPS || (reading == BY_GROUPS && height != padded)) {
            const View runs = {rows.data, every * height, known.n, 1, known.step, .reals = 1};
            known.data = known.afterwards = next_rows = data + at.copy, known.step = every * step;
            NAME(load)(&(NAME(Panel)){data + at.copy, known.step, every * height, known.n}, &(Source){{every == 2 ? runs : rows}, 1}, 0,
                       every * DEPTH * IN_LINE, &ahead);
        }

        if (probes) known.afterwards = next_rows;
        if (reading == BY_STRIPS) {
            NAME(combine_strips)(&known, data + at.of_basis, &combined, &ahead); /* which spills into Y */
        } else if (images) {
            const NAME(Panel) *const out = every == 2 ? &paired : &combined;
            memset(out->data, 0, images * out->step * sizeof(real));
            if (reading == BY_ROWS) NAME(combine_by_rows)(&rows, data + at.of_basis, out, &ahead);
            else NAME(combine)(&known, data + at.of_basis, out, &ahead);
            if (every == 2) NAME(unpair)(&paired, &combined);
        }
        NAME(load)(&y, &(Source){{*x}, 1}, first, DEPTH * IN_LINE, &ahead);
        /* What is taken off a column has been summed apart from it, as it would swallow many tiny terms. */
        for (ptrdiff_t j = 0; j < updated; j++)
            for (ptrdiff_t e = j * step; e < j * step + round_up(height, LANES); e += LANES)
                OP(store)(y.data + e, OP(load)(y.data + e) + OP(load)(data + e));
        if (updated && sums) NAME(solve)(&y, data + at.triangle, &ahead);
        if (probes) {
            real *const of_probes = data + updated * step;
            NAME(combine)(&block, data + at.of_block, &(NAME(Panel)){of_probes, step, height, probes}, &ahead);
            NAME(add_exact)(&(NAME(Panel)){of_probes, step, height, probes + n}, probes, sums, data + at.sizes, &ahead);
        } else if (sums) {
            if (count % running_sum == 0) memset(running, 0, n * totals_step * sizeof(double));
            known.afterwards = next_rows;
            if (every == 2) paired.n = n, NAME(pair)(&y, &paired);
            if (reading == BY_ROWS) NAME(add_row_products)(&rows, &y, running, totals_step, &ahead);
            else NAME(add_products)(&known, every == 2 ? &paired : &y, running, totals_step, &ahead);
            NAME(add_products)(&block, &y, running + k + WIDTH, totals_step, &ahead);
            for (ptrdiff_t j = 0; j < n && ((count + 1) % running_sum == 0 || first + length >= stop); j++) {
                double *const high = sums + j * all, *const low = high + n * all, *const found = running + j * totals_step;
                for (ptrdiff_t b = 0; b < k; b += every) add_exactly(high + b, low + b, found[b / every], 0);
                for (ptrdiff_t b = k; b < all; b++) add_exactly(high + b, low + b, found[b + WIDTH], 0);
            }
        }
        if (job->target.data) NAME(store)(&y, &job->target, first, &ahead);
    }
    return 1;
}

#undef GROUP
#undef IN_LINE
