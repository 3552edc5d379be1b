/* Solve, Gram and multiply, fused over a column-major panel that stays in the L2 cache.
 *
 * The unit of work is a tile of STRIP rows and LANES columns. While one tile is computed, the lines of a later one
 * are requested a few at a time, so that memory and arithmetic overlap. Small matrices arrive padded to a multiple
 * of LANES and packed as [block][row][WIDTH]. Each row's arithmetic is the same wherever the row falls in a panel.
 */

#define STRIP (DEPTH * LANES)

#ifndef SWEEP_TYPES
#define SWEEP_TYPES
/* Cache lines still to be requested. */
typedef struct {
    const char *lines[2 * DEPTH * 16];
    int count;
} Wanted;

enum Step { COPY, SOLVE, MULTIPLY_TRIANGLE, MULTIPLY_FULL };
#endif

/* A matrix's rows that belong to the current panel; `matrix` is null for none. */
typedef struct {
    const Strided *matrix;
    real *origin;
} NAME(Rows);

typedef struct {
    real *data;
    ptrdiff_t step, rows, n;
} NAME(Panel);

INLINE void NAME(want_tile)(Wanted *wanted, NAME(Rows) rows, ptrdiff_t i, ptrdiff_t j, ptrdiff_t n) {
    if (!rows.matrix) return;
    const ptrdiff_t row_step = rows.matrix->row_step, column_step = rows.matrix->column_step;
    const real *corner = rows.origin + i * row_step + j * column_step + LANES - 1;
    const char **line = wanted->lines + wanted->count;
    if (column_step == 1) {
        for (int r = 0; r < STRIP; r++) line[r] = (const char *)(corner + r * row_step);
        wanted->count += STRIP;
    } else {
        const int columns = MIN(LANES, n - j);
        for (int c = 0; c < columns; c++)
            UNROLL for (int d = 0; d < DEPTH; d++) *line++ = (const char *)(corner + c * column_step + d * LANES);
        wanted->count += columns * DEPTH;
    }
}

INLINE void NAME(load_tile)(NAME(Rows) rows, const NAME(Panel) *panel, ptrdiff_t i, ptrdiff_t j) {
    const ptrdiff_t row_step = rows.matrix->row_step, column_step = rows.matrix->column_step;
    for (ptrdiff_t r = i; r < i + STRIP; r += LANES) {
        const real *corner = rows.origin + r * row_step + j * column_step;
        vector square[LANES];
        if (column_step == 1) {
            NAME(load_square)(square, corner, row_step, panel->rows - r, panel->n - j);
            NAME(transpose)(square);
        } else {
            NAME(load_square)(square, corner, column_step, panel->n - j, panel->rows - r);
        }
        NAME(store_square)(square, panel->data + j * panel->step + r, panel->step, LANES, LANES);
    }
}

INLINE void NAME(store_tile)(const real *tile, ptrdiff_t tile_step, NAME(Rows) rows, const NAME(Panel) *panel,
                             ptrdiff_t i, ptrdiff_t j) {
    const ptrdiff_t row_step = rows.matrix->row_step, column_step = rows.matrix->column_step;
    for (ptrdiff_t r = i; r < i + STRIP; r += LANES) {
        real *corner = rows.origin + r * row_step + j * column_step;
        vector square[LANES];
        NAME(load_square)(square, tile + r - i, tile_step, LANES, LANES);
        if (column_step == 1) {
            NAME(transpose)(square);
            NAME(store_square)(square, corner, row_step, panel->rows - r, panel->n - j);
        } else {
            NAME(store_square)(square, corner, column_step, panel->n - j, panel->rows - r);
        }
    }
}

INLINE void NAME(add_outer)(vector sums[WIDTH][DEPTH], const real *column, const real *row, const int width) {
    vector x[DEPTH];
    UNROLL for (int d = 0; d < DEPTH; d++) x[d] = OP(load)(column + d * LANES);
    UNROLL for (int c = 0; c < width; c++)
        UNROLL for (int d = 0; d < DEPTH; d++) sums[c][d] = OP(fmadd)(x[d], OP(set1)(row[c]), sums[c][d]);
}

/* Columns j .. j + width of one strip. For SOLVE, `block` holds -R above the diagonal and 1/R on it. */
INLINE void NAME(columns)(const enum Step kind, const int width, const real *strip, ptrdiff_t step, ptrdiff_t j,
                          ptrdiff_t n, const real *block, real *out, ptrdiff_t out_step, Wanted *wanted) {
    vector sums[WIDTH][DEPTH];
    UNROLL for (int c = 0; c < width; c++)
        UNROLL for (int d = 0; d < DEPTH; d++)
            sums[c][d] = kind == SOLVE ? OP(load)(strip + (j + c) * step + d * LANES) : OP(setzero)();

    const ptrdiff_t full_rows = kind == MULTIPLY_FULL ? n : j;
    ptrdiff_t k = 0;
    int pending = wanted->count;
    for (; k < full_rows && pending; k++) {
        __builtin_prefetch(wanted->lines[--pending], 0, 2);
        NAME(add_outer)(sums, strip + k * step, block + k * WIDTH, width);
    }
    wanted->count = pending;
    for (; k < full_rows; k++) NAME(add_outer)(sums, strip + k * step, block + k * WIDTH, width);

    const real *diagonal = block + j * WIDTH;
    const int diagonal_rows = kind == MULTIPLY_FULL ? 0 : width;
    UNROLL for (int r = 0; r < diagonal_rows; r++) {
        vector x[DEPTH];
        UNROLL for (int d = 0; d < DEPTH; d++) {
            if (kind == SOLVE) x[d] = sums[r][d] *= OP(set1)(diagonal[r * WIDTH + r]);
            else x[d] = OP(load)(strip + (j + r) * step + d * LANES);
        }
        UNROLL for (int c = r + (kind == SOLVE); c < width; c++)
            UNROLL for (int d = 0; d < DEPTH; d++)
                sums[c][d] = OP(fmadd)(x[d], OP(set1)(diagonal[r * WIDTH + c]), sums[c][d]);
    }
    UNROLL for (int c = 0; c < width; c++)
        UNROLL for (int d = 0; d < DEPTH; d++) OP(store)(out + c * out_step + d * LANES, sums[c][d]);
}

/* One step over the panel, filling it from `source` and writing the result to `target` on the way. */
INLINE void NAME(step)(const enum Step kind, const NAME(Panel) *panel, const real *small, NAME(Rows) source,
                       NAME(Rows) target) {
    const ptrdiff_t n = panel->n, step = panel->step;
    const ptrdiff_t strips = (panel->rows + STRIP - 1) / STRIP, groups = (n + LANES - 1) / LANES;
    const Strided *outside = source.matrix ? source.matrix : target.matrix;
    /* Tiles go in the order in which the matrix lies in memory. */
    const int by_rows = outside && outside->column_step == 1;
    const ptrdiff_t inner_count = by_rows ? groups : strips, outer_count = by_rows ? strips : groups;
    const int in_place = source.matrix && target.matrix && source.origin == target.origin;
    vector product[LANES * DEPTH] = {0};
    Wanted wanted;
    wanted.count = 0;
    for (ptrdiff_t outer = 0; outer < outer_count; outer++) {
        for (ptrdiff_t inner = 0; inner < inner_count; inner++) {
            const ptrdiff_t i = (by_rows ? outer : inner) * STRIP, j = (by_rows ? inner : outer) * LANES;
            ptrdiff_t later_i = i + 2 * STRIP, later_j = j;
            if (!by_rows && inner + 2 >= strips) {
                if (j + LANES < n) later_i -= strips * STRIP, later_j += LANES;
                else later_j = 0;
            }
            NAME(want_tile)(&wanted, source, later_i, later_j, n);
            if (!in_place) NAME(want_tile)(&wanted, target, later_i, later_j, n);

            if (source.matrix) NAME(load_tile)(source, panel, i, j);
            real *strip = panel->data + i;
            const int stays = kind == COPY || kind == SOLVE;
            real *tile = stays ? strip + j * step : (real *)product;
            const ptrdiff_t tile_step = stays ? step : STRIP;
            for (ptrdiff_t c = j; kind != COPY && c < MIN(j + LANES, n); c += WIDTH) {
                const real *block = small + c * groups * LANES;
                real *out = tile + (c - j) * tile_step;
                if (n - c <= WIDTH / 2) NAME(columns)(kind, WIDTH / 2, strip, step, c, n, block, out, tile_step, &wanted);
                else NAME(columns)(kind, WIDTH, strip, step, c, n, block, out, tile_step, &wanted);
            }
            while (wanted.count) __builtin_prefetch(wanted.lines[--wanted.count], 0, 2);
            if (target.matrix) NAME(store_tile)(tile, tile_step, target, panel, i, j);
        }
    }
}

/* gram[a][b .. b + width] += the dot products of columns a .. a + DEPTH with those columns, lane by lane. */
INLINE void NAME(dots)(const int width, const NAME(Panel) *panel, ptrdiff_t a, ptrdiff_t b, double *gram,
                       ptrdiff_t gram_step) {
    const ptrdiff_t step = panel->step;
    const real *left = panel->data + a * step, *right = panel->data + b * step;
    vector sums[DEPTH][WIDTH];
    UNROLL for (int d = 0; d < DEPTH; d++)
        UNROLL for (int c = 0; c < WIDTH; c++) sums[d][c] = OP(setzero)();
    for (ptrdiff_t i = 0; i < panel->rows; i += LANES) {
        vector x[DEPTH];
        UNROLL for (int d = 0; d < DEPTH; d++) x[d] = OP(load)(left + d * step + i);
        UNROLL for (int c = 0; c < width; c++) {
            vector y = OP(load)(right + c * step + i);
            __asm__("" : "+v"(y)); /* one load, not one folded into each multiplication */
            UNROLL for (int d = 0; d < DEPTH; d++) sums[d][c] = OP(fmadd)(x[d], y, sums[d][c]);
        }
    }
    UNROLL for (int d = 0; d < DEPTH; d++) NAME(add_sums)(gram + (a + d) * gram_step + b, sums[d]);
}

static __attribute__((noinline)) TARGET void NAME(add_gram)(const NAME(Panel) *panel, double *gram) {
    const ptrdiff_t n = panel->n, padded = (n + LANES - 1) / LANES * LANES;
    for (ptrdiff_t b = 0; b < n; b += WIDTH) {
        for (ptrdiff_t a = 0; a < MIN(b + WIDTH, n); a += DEPTH) {
            if (n - b <= WIDTH / 2) NAME(dots)(WIDTH / 2, panel, a, b, gram, padded);
            else NAME(dots)(WIDTH, panel, a, b, gram, padded);
        }
    }
}

/* band[0][j] and band[1][j] += the dot products of column j with itself and with the next, exactly.
 *
 * Each sum starts at an offset that dwarfs it. Its steps are then exact differences, and a second FMA gives what each
 * step lost. `gram` already holds this panel, so its diagonal bounds the sums. The low parts follow the high ones.
 */
static __attribute__((noinline)) TARGET void NAME(add_band)(const NAME(Panel) *panel, const double *gram, double *band) {
    const ptrdiff_t n = panel->n, step = panel->step, padded = (n + LANES - 1) / LANES * LANES;
    for (ptrdiff_t j = 0; j < n; j += 2) {
        const real *column = panel->data + j * step;
        double squares[3];
        UNROLL for (int c = 0; c < 3; c++) squares[c] = j + c < n ? gram[(j + c) * (padded + 1)] : 0;
        vector offsets[4], sums[4], lost[4];
        UNROLL for (int p = 0; p < 4; p++) {
            const double bound = p % 2 ? __builtin_sqrt(squares[p / 2]) * __builtin_sqrt(squares[p / 2 + 1]) : squares[p / 2];
            sums[p] = offsets[p] = OP(set1)(4 * bound), lost[p] = OP(setzero)();
        }
        for (ptrdiff_t i = 0; i < panel->rows; i += LANES) {
            vector x[3];
            UNROLL for (int c = 0; c < 3; c++) x[c] = OP(load)(column + c * step + i);
            UNROLL for (int p = 0; p < 4; p++) {
                const vector next = OP(fmadd)(x[p / 2], x[(p + 1) / 2], sums[p]);
                lost[p] += OP(fmadd)(x[p / 2], x[(p + 1) / 2], sums[p] - next);
                sums[p] = next;
            }
        }
        UNROLL for (int p = 0; p < 4; p++) {
            if (j + (p + 1) / 2 >= n) break;
            double *high = band + p % 2 * n + j + p / 2;
            add_exactly(high, high + 2 * n, NAME(lane_sum)(sums[p] - offsets[p]), NAME(lane_sum)(lost[p]));
        }
    }
}

#define STEP_FUNCTION(name, kind) \
    static __attribute__((noinline)) TARGET void NAME(name)(const NAME(Panel) *panel, const real *small, \
                                                            NAME(Rows) source, NAME(Rows) target) { \
        NAME(step)(kind, panel, small, source, target); \
    }
STEP_FUNCTION(copy, COPY)
STEP_FUNCTION(solve, SOLVE)
STEP_FUNCTION(multiply_triangle, MULTIPLY_TRIANGLE)
STEP_FUNCTION(multiply_full, MULTIPLY_FULL)
#undef STEP_FUNCTION

/* X = source solves[0]^-1 solves[1]^-1 ...; then gram += X^T X, and target = X factor or X. Null pointers skip.
 *
 * With n padded to a multiple of LANES: `work` holds n + DEPTH columns of panel_rows + LINE bytes and starts on a
 * cache line, `gram` holds a row-major (n + DEPTH) x n sum for every RUNNING_SUM panels, and panel_rows is a
 * multiple of STRIP.
 */
EXPORT TARGET void NAME(sweep)(ptrdiff_t rows, ptrdiff_t n, const Strided *source, const real *solves,
                               ptrdiff_t solve_count, const real *factor, ptrdiff_t triangular, const Strided *target,
                               double *gram, double *band, real *work, ptrdiff_t panel_rows) {
    const ptrdiff_t padded = (n + LANES - 1) / LANES * LANES;
    const NAME(Rows) none = {0};
    for (ptrdiff_t first = 0; first < rows; first += panel_rows) {
        const NAME(Panel) panel = {work, panel_rows + LINE / sizeof(real), MIN(panel_rows, rows - first), n};
        NAME(Rows) from = {source, (real *)source->data + first * source->row_step};
        const NAME(Rows) to = {target, target ? (real *)target->data + first * target->row_step : 0};
        for (ptrdiff_t s = 0; s < solve_count; s++, from = none)
            NAME(solve)(&panel, solves + s * padded * padded, from, !factor && s + 1 == solve_count ? to : none);
        if (from.matrix && !(factor && triangular)) {
            NAME(copy)(&panel, 0, from, factor ? none : to);
            from = none;
        }
        if (factor) (triangular ? NAME(multiply_triangle) : NAME(multiply_full))(&panel, factor, from, to);
        if (!gram) continue;
        double *running = gram + first / panel_rows / RUNNING_SUM * (padded + DEPTH) * padded;
        NAME(add_gram)(&panel, running);
        if (band) NAME(add_band)(&panel, running, band);
    }
}

#undef STRIP
