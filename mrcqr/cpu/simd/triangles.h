/* Substitution and multiplication on a panel, in place, by strips of rows.
 *
 * Small matrices are packed as [block of columns][row][WIDTH], with zeros beyond n. A triangle's block ends with
 * its diagonal. Each row's arithmetic is the same wherever the row falls in a panel.
 */

#ifndef STEP_KINDS
#define STEP_KINDS
enum Step { SOLVE, MULTIPLY_TRIANGLE, MULTIPLY_FULL };
#endif

/* For SOLVE, -R lies above the diagonal and 1/R on it. */
FUNCTION void NAME(pack)(const View *small, enum Step kind, real *packed) {
    const ptrdiff_t n = small->columns, padded = round_up(n, WIDTH);
    const int is_plain = small->reals == 1 && small->column_step == 1;
    for (ptrdiff_t j = 0; j < n; j += WIDTH) {
        real *to = packed + j * padded;
        for (ptrdiff_t i = 0; i < (kind == MULTIPLY_FULL ? n : j + WIDTH); i++, to += WIDTH) {
            const double *const row = (const double *)small->data + i * small->row_step + j;
            if (is_plain && i < j && j + WIDTH <= n) {
                UNROLL for (int c = 0; c < WIDTH; c++) to[c] = kind == SOLVE ? -row[c] : row[c];
                continue;
            }
            for (int c = 0; c < WIDTH; c++) {
                const double entry = j + c < n && (i <= j + c || kind == MULTIPLY_FULL) ? real_entry(small, i, j + c) : 0;
                to[c] = kind != SOLVE ? entry : i == j + c && i < n ? 1 / entry : -entry;
            }
        }
    }
}

/* Columns j .. j + width of one strip. */
INLINE void NAME(columns)(const enum Step kind, const int width, const real *strip, ptrdiff_t step, ptrdiff_t j,
                          ptrdiff_t n, const real *block, real *out, ptrdiff_t out_step) {
    vector sums[WIDTH][DEPTH], x[DEPTH];
    UNROLL for (int c = 0; c < width; c++)
        UNROLL for (int d = 0; d < DEPTH; d++)
            sums[c][d] = kind == SOLVE ? OP(load)(strip + (j + c) * step + d * LANES) : OP(setzero)();

    const real *column = strip, *row = block;
    _Pragma("GCC unroll 2") for (ptrdiff_t k = kind == MULTIPLY_FULL ? n : j; k; k--, column += step, row += WIDTH) {
        UNROLL for (int d = 0; d < DEPTH; d++) x[d] = OP(load)(column + d * LANES);
        UNROLL for (int c = 0; c < width; c++)
            UNROLL for (int d = 0; d < DEPTH; d++) sums[c][d] = OP(fmadd)(x[d], OP(set1)(row[c]), sums[c][d]);
    }
    const int diagonal_rows = kind == MULTIPLY_FULL ? 0 : width;
    UNROLL for (int r = 0; r < diagonal_rows; r++) {
        UNROLL for (int d = 0; d < DEPTH; d++) {
            if (kind == SOLVE) x[d] = sums[r][d] *= OP(set1)(row[r * WIDTH + r]);
            else x[d] = OP(load)(column + r * step + d * LANES);
        }
        UNROLL for (int c = r + (kind == SOLVE); c < width; c++)
            UNROLL for (int d = 0; d < DEPTH; d++)
                sums[c][d] = OP(fmadd)(x[d], OP(set1)(row[r * WIDTH + c]), sums[c][d]);
    }
    UNROLL for (int c = 0; c < width; c++)
        UNROLL for (int d = 0; d < DEPTH; d++) OP(store)(out + c * out_step + d * LANES, sums[c][d]);
}

INLINE void NAME(strips)(const enum Step kind, const int width, real *strip, const real *end, ptrdiff_t step,
                         ptrdiff_t j, ptrdiff_t n, const real *small, real *spare, Ahead *ahead) {
    const real *const block = small + j * round_up(n, WIDTH);
    const ptrdiff_t cost = DEPTH * width * (kind == MULTIPLY_FULL ? n : j + width), batch = cost < 64 ? 4 : 1;
    while (strip < end) {
        request(ahead, batch * cost);
        for (const real *const stop = MIN(strip + batch * STRIP, end); strip < stop; strip += STRIP) {
            if (kind == MULTIPLY_FULL) NAME(columns)(kind, width, strip, step, j, n, block, spare + j * STRIP, STRIP);
            else NAME(columns)(kind, width, strip, step, j, n, block, strip + j * step, step);
        }
    }
}

INLINE void NAME(block)(const enum Step kind, real *start, const real *end, ptrdiff_t step, ptrdiff_t j, ptrdiff_t n,
                        const real *small, real *spare, Ahead *ahead) {
    if (n - j > WIDTH / 2) NAME(strips)(kind, WIDTH, start, end, step, j, n, small, spare, ahead);
    else if (n - j > WIDTH / 4) NAME(strips)(kind, WIDTH / 2, start, end, step, j, n, small, spare, ahead);
    else NAME(strips)(kind, WIDTH / 4, start, end, step, j, n, small, spare, ahead);
}

/* A product goes from the last column to the first, so that it overwrites none that it still needs.
 *
 * A few strips go through each block of columns together: the processor overlaps their substitutions, each of which
 * is a chain of dependent steps. They must fit the L1 cache.
 */
INLINE void NAME(step)(const enum Step kind, const NAME(Panel) *panel, const real *small, real *spare, Ahead *ahead) {
    const ptrdiff_t n = panel->n, step = panel->step, last = (n - 1) / WIDTH * WIDTH;
    const ptrdiff_t together = kind == MULTIPLY_FULL ? STRIP : STRIP * MAX(1, 16384 / (STRIP * n * sizeof(real)));
    for (ptrdiff_t first = 0; first < panel->rows; first += together) {
        real *const start = panel->data + first, *const end = panel->data + MIN(first + together, panel->rows);
        if (kind == SOLVE) NAME(block)(kind, start, end, step, 0, n, small, spare, ahead);
        for (ptrdiff_t done = 0; done < last; done += WIDTH)
            NAME(block)(kind, start, end, step, kind == SOLVE ? done + WIDTH : last - done, n, small, spare, ahead);
        if (kind != SOLVE) NAME(block)(kind, start, end, step, 0, n, small, spare, ahead);
        for (ptrdiff_t j = 0; kind == MULTIPLY_FULL && j < n; j++)
            NAME(copy_run)(panel->data + j * step + first, spare + j * STRIP, STRIP);
    }
}

FUNCTION void NAME(solve)(const NAME(Panel) *panel, const real *small, Ahead *ahead) {
    NAME(step)(SOLVE, panel, small, 0, ahead);
}

FUNCTION void NAME(multiply_triangle)(const NAME(Panel) *panel, const real *small, Ahead *ahead) {
    NAME(step)(MULTIPLY_TRIANGLE, panel, small, 0, ahead);
}

FUNCTION void NAME(multiply_full)(const NAME(Panel) *panel, const real *small, real *spare, Ahead *ahead) {
    NAME(step)(MULTIPLY_FULL, panel, small, spare, ahead);
}
