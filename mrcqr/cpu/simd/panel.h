/* A column-major block of rows in the cache, and copying rows of any layout in and out. */

typedef struct {
    real *data;
    ptrdiff_t step, rows, n;
} NAME(Panel);

INLINE void NAME(copy_run)(real *to, const real *from, ptrdiff_t count) {
    ptrdiff_t i = 0;
    for (; i + LANES <= count; i += LANES) OP(storeu)(to + i, OP(loadu)(from + i));
    if (i < count) NAME(store_some)(to + i, count - i, NAME(load_some)(from + i, count - i));
}

/* Between one run of rows of so many reals, and as many columns. The compiler turns this into shuffles. */
INLINE void NAME(deal)(const int inward, const int count, real *restrict run, real *restrict columns, ptrdiff_t step, ptrdiff_t rows) {
    INDEPENDENT for (ptrdiff_t i = 0; i < rows; i++) {
        UNROLL for (int c = 0; c < count; c++) {
            if (inward) columns[c * step + i] = run[count * i + c];
            else run[count * i + c] = columns[c * step + i];
        }
    }
}

#if LANES == 16
/* Between 16 rows of at most 8 reals, two to a vector, and their columns. Seven unzips would make a whole turn. */
INLINE void NAME(turn_short_rows)(const int inward, real *rows, ptrdiff_t row_step, ptrdiff_t n, real *columns, ptrdiff_t step) {
    const unsigned low = (1u << n) - 1, high = low << 8;
    vector x[8], next[8];
    UNROLL for (int i = 0; i < 8; i++) {
        real *const row = rows + 2 * i * row_step;
        if (inward) x[i] = (vector)((NAME(bits))OP(maskz_loadu)(low, row) | (NAME(bits))OP(maskz_loadu)(high, row + row_step - 8));
        else x[i] = i < n ? OP(load)(columns + i * step) : OP(setzero)();
    }
    UNROLL for (int round = 0; round < 4 - inward; round++) {
        UNROLL for (int i = 0; i < 4; i++) next[i] = ALTERNATE(x[2 * i], x[2 * i + 1], 0), next[i + 4] = ALTERNATE(x[2 * i], x[2 * i + 1], 1);
        UNROLL for (int i = 0; i < 8; i++) x[i] = next[i];
    }
    UNROLL for (int i = 0; i < 8; i++) {
        real *const row = rows + 2 * i * row_step;
        if (!inward) OP(mask_storeu)(row, low, x[i]), OP(mask_storeu)(row + row_step - 8, high, x[i]);
        else if (i < n) OP(store)(columns + i * step, x[i]);
    }
}
#endif

/* Between the view's rows from `first` on, and the columns that start at `inside`. */
INLINE void NAME(exchange)(const int inward, const View *view, ptrdiff_t first, real *inside, ptrdiff_t step,
                           ptrdiff_t rows, Ahead *ahead) {
    View forwards = *view;
    if (!view->pairs && view->column_step == -1) { /* rows that lie backwards, as those of an RQ factorization do */
        forwards.data = (real *)view->data - (view->columns - 1), forwards.column_step = 1;
        view = &forwards, inside += (view->columns - 1) * step, step = -step;
    }
    const ptrdiff_t row_step = view->row_step, n = view->columns;
    real *const outside = (real *)view->data + first * row_step;
    /* A complex column that is one run in memory, or very short rows that adjoin. */
    const int adjoin = view->pairs ? row_step == 2 : view->column_step == 1 && row_step == n;
    if (adjoin && (row_step == 2 || row_step == 3 || (row_step == 4 && LANES > 4))) {
        for (ptrdiff_t j = 0; j < n; j += row_step) {
            request(ahead, row_step * COPY_COST * rows / LANES);
            if (row_step == 2) NAME(deal)(inward, 2, outside + column_offset(view, j), inside + j * step, step, rows);
            else if (row_step == 3) NAME(deal)(inward, 3, outside, inside, step, rows);
            else NAME(deal)(inward, 4, outside, inside, step, rows);
        }
        return;
    }
    const int by_squares = !view->pairs && view->column_step == 1;
    /* A last square overlaps its neighbour, unless so few columns are left that they go faster one by one. */
    const ptrdiff_t square_columns = n > LANES && 4 * (n % LANES) > LANES ? n : n / LANES * LANES;
    const ptrdiff_t square_rows = by_squares ? rows / LANES * LANES : 0;
    for (ptrdiff_t i = 0; i < square_rows && square_columns; i += LANES) {
        request(ahead, COPY_COST * square_columns);
        for (ptrdiff_t next = 0; next < square_columns; next += LANES) {
            const ptrdiff_t j = MIN(next, square_columns - LANES);
            if (inward) NAME(turn_square)(inside + j * step + i, step, outside + i * row_step + j, row_step);
            else NAME(turn_square)(outside + i * row_step + j, row_step, inside + j * step + i, step);
        }
    }
    ptrdiff_t short_rows = 0;
#if LANES == 16
    for (; by_squares && n > 2 && n <= 8 && short_rows < square_rows; short_rows += LANES)
        request(ahead, COPY_COST * n), NAME(turn_short_rows)(inward, outside + short_rows * row_step, row_step, n, inside + short_rows, step);
#endif
    /* Short rows that adjoin make squares too, which reach into the next row. On the way out, that one is written later. */
    if (by_squares && row_step == n && n < LANES && 3 * n > LANES + 2) {
        vector square[LANES] = {0};
        for (; (short_rows + LANES - 1) * n + LANES <= rows * n; short_rows += LANES) {
            request(ahead, COPY_COST * n);
            if (inward) NAME(turn_square)((real *)square, LANES, outside + short_rows * n, n);
            for (ptrdiff_t j = 0; j < n; j++) {
                if (inward) OP(store)(inside + j * step + short_rows, square[j]);
                else square[j] = OP(load)(inside + j * step + short_rows);
            }
            if (!inward) NAME(turn_square)(outside + short_rows * n, n, (real *)square, LANES);
        }
    }
    for (ptrdiff_t j = square_rows == rows ? square_columns : 0; j < n; j++) {
        real *const there = outside + column_offset(view, j), *const here = inside + j * step;
        if (j >= square_columns || !by_squares) request(ahead, COPY_COST * (rows - short_rows) / LANES);
        if (row_step == 1) {
            inward ? NAME(copy_run)(here, there, rows) : NAME(copy_run)(there, here, rows);
            continue;
        }
        ptrdiff_t i = j < square_columns ? square_rows : short_rows;
        for (; inward && i + LANES <= rows; i += LANES) { /* whole vectors, which a load can be forwarded from */
            vector gathered;
            UNROLL for (int lane = 0; lane < LANES; lane++) gathered[lane] = there[(i + lane) * row_step];
            OP(store)(here + i, gathered);
        }
        _Pragma("GCC unroll 4") for (; i < rows; i++) {
            if (inward) here[i] = there[i * row_step];
            else there[i * row_step] = here[i];
        }
    }
}

FUNCTION void NAME(scale_and_perturb)(const NAME(Panel) *panel, const Source *source, ptrdiff_t first) {
    for (ptrdiff_t j = 0; source->scales && j < panel->n; j++) {
        real *const column = panel->data + j * panel->step;
        const real scale = source->scales[j];
        for (ptrdiff_t i = 0; i < panel->rows; i += LANES) OP(store)(column + i, OP(load)(column + i) * scale);
    }
    const Perturbation *const added = &source->perturbation;
    ptrdiff_t k = 0;
    for (ptrdiff_t end = added->count; k < end;) {
        if (added->rows[(k + end) / 2] < first) k = (k + end) / 2 + 1;
        else end = (k + end) / 2;
    }
    for (; k < added->count && added->rows[k] < first + panel->rows; k++)
        panel->data[added->columns[k] * panel->step + added->rows[k] - first] += added->values[k];
}

/* Zeros follow, up to a multiple of `unit` rows. */
FUNCTION void NAME(load)(const NAME(Panel) *panel, const Source *source, ptrdiff_t first, ptrdiff_t unit, Ahead *ahead) {
    real *inside = panel->data;
    for (int p = 0; p < source->count; inside += source->parts[p++].columns * panel->step)
        NAME(exchange)(1, &source->parts[p], first, inside, panel->step, panel->rows, ahead);
    const ptrdiff_t padding = round_up(panel->rows, unit) - panel->rows;
    for (ptrdiff_t j = 0; padding && j < panel->n; j++)
        memset(panel->data + j * panel->step + panel->rows, 0, padding * sizeof(real));
    if (source->scales || source->perturbation.count) NAME(scale_and_perturb)(panel, source, first);
}

FUNCTION void NAME(store)(const NAME(Panel) *panel, const View *target, ptrdiff_t first, Ahead *ahead) {
    NAME(exchange)(0, target, first, panel->data, panel->step, panel->rows, ahead);
}
