/* The products of a panel's columns: ordinary ones, and exact ones to measure or replace them. */

/* gram[a + d][b + c] += column a + d times column b + c, for d < height and d + skip <= c < width. */
INLINE void NAME(dots)(const int height, const int width, const int skip, const NAME(Panel) *panel, ptrdiff_t a,
                       ptrdiff_t b, double *gram) {
    const ptrdiff_t step = panel->step, padded = round_up(panel->n, WIDTH);
    const real *left = panel->data + a * step, *right = panel->data + b * step, *const end = left + panel->rows;
    vector sums[WIDTH][WIDTH];
    UNROLL for (int d = 0; d < height; d++)
        UNROLL for (int c = 0; c < WIDTH; c++) sums[d][c] = OP(setzero)();
    for (; left < end; left += LANES, right += LANES) {
        vector x[WIDTH];
        UNROLL for (int d = 0; d < height; d++) x[d] = OP(load)(left + d * step);
        UNROLL for (int c = MAX(skip, 0); c < width; c++) {
            vector y = skip >= 0 && c - skip < height ? x[c - skip] : OP(load)(right + c * step);
            if (skip < 0) IN_REGISTER(y); /* one load, not one folded into each multiplication */
            UNROLL for (int d = 0; d < height; d++)
                if (c >= d + skip) sums[d][c] = OP(fmadd)(x[d], y, sums[d][c]);
        }
    }
    UNROLL for (int d = 0; d < height; d++) NAME(add_sums)(gram + (a + d) * padded + b, sums[d]);
}

/* One block of columns, down to the diagonal. */
INLINE void NAME(gram_block)(const int width, const NAME(Panel) *panel, ptrdiff_t b, double *gram, Ahead *ahead) {
    const ptrdiff_t cost = width * panel->rows / LANES;
    for (ptrdiff_t a = 0; a < b;) { /* b is a multiple of 4, so threes and twos fill it */
        const int three = b - a > 4 || b - a == 3;
        request(ahead, (2 + three) * cost);
        three ? NAME(dots)(3, width, -WIDTH, panel, a, b, gram) : NAME(dots)(2, width, -WIDTH, panel, a, b, gram);
        a += 2 + three;
    }
    request(ahead, width * cost / 2);
    NAME(dots)(width > 4 ? 3 : width, width, 0, panel, b, b, gram);
    if (width > 4) NAME(dots)(width - 3, width, 3, panel, b + 3, b, gram);
}

/* `gram` is row-major, with n rounded up to WIDTH. Only its upper triangle counts. */
FUNCTION void NAME(add_gram)(const NAME(Panel) *panel, double *gram, Ahead *ahead) {
    for (ptrdiff_t b = 0; b < panel->n; b += WIDTH) {
        if (panel->n - b > WIDTH / 2) NAME(gram_block)(WIDTH, panel, b, gram, ahead);
        else NAME(gram_block)(WIDTH / 2, panel, b, gram, ahead);
    }
}

/* An exact sum starts at an offset that dwarfs it. Its steps are then exact differences, and a second FMA gives
 * what each step lost. */
typedef struct {
    vector sum, lost;
} NAME(Exact);

INLINE NAME(Exact) NAME(start_exact)(real bound) { return (NAME(Exact)){OP(set1)(4 * bound), OP(setzero)()}; }

INLINE void NAME(add_product)(NAME(Exact) *total, vector x, vector y) {
    const vector next = OP(fmadd)(x, y, total->sum);
    total->lost += OP(fmadd)(x, y, total->sum - next);
    total->sum = next;
}

/* The lanes lie on the offset's grid, so they too add up exactly. */
INLINE void NAME(finish_exact)(NAME(Exact) total, real bound, double *high, double *low) {
    add_exactly(high, low, NAME(lane_sum)(total.sum - OP(set1)(4 * bound)), NAME(lane_sum)(total.lost));
}

/* band[0][j] and band[1][j] += column j times itself and times its neighbour; the low parts follow the high ones.
 * `gram` already holds this panel, so its diagonal bounds the sums. */
FUNCTION void NAME(add_band)(const NAME(Panel) *panel, ptrdiff_t neighbour, const double *gram, double *band,
                             Ahead *ahead) {
    const ptrdiff_t n = panel->n, step = panel->step, along = round_up(n, WIDTH) + 1;
    for (ptrdiff_t j = 0; j < n; j += 2) {
        request(ahead, 8 * panel->rows / LANES);
        real bounds[4];
        NAME(Exact) totals[4];
        UNROLL for (int p = 0; p < 4; p++) {
            const ptrdiff_t left = j + p / 2, right = left + p % 2 * neighbour;
            bounds[p] = right < n ? gram[left * along] : 0;
            if (p % 2 && right < n) bounds[p] = __builtin_sqrt(gram[left * along]) * __builtin_sqrt(gram[right * along]);
            totals[p] = NAME(start_exact)(bounds[p]);
        }
        const real *column = panel->data + j * step, *const end = column + panel->rows;
        for (; column < end; column += LANES) {
            UNROLL for (int c = 0; c < 2; c++) {
                const vector x = OP(load)(column + c * step);
                NAME(add_product)(&totals[2 * c], x, x);
                NAME(add_product)(&totals[2 * c + 1], x, OP(load)(column + (c + neighbour) * step));
            }
        }
        UNROLL for (int p = 0; p < 4; p++) {
            double *high = band + p % 2 * n + j + p / 2;
            if (j + p / 2 + p % 2 * neighbour < n) NAME(finish_exact)(totals[p], bounds[p], high, high + 2 * n);
        }
    }
}

INLINE real NAME(largest)(const real *column, ptrdiff_t rows) {
    vector sizes = OP(setzero)();
    for (ptrdiff_t i = 0; i < rows; i += LANES) sizes = OP(max)(sizes, NAME(magnitudes)(OP(load)(column + i)));
    real found = 0;
    UNROLL for (int lane = 0; lane < LANES; lane++) found = MAX(found, sizes[lane]);
    return found;
}

/* Into the high and low parts of `sums`: the upper triangle, or the block that `split` cuts out of it. */
FUNCTION void NAME(add_exact)(const NAME(Panel) *panel, ptrdiff_t split, double *sums, real *sizes, Ahead *ahead) {
    const ptrdiff_t n = panel->n, step = panel->step, width = n - split, height = split ? split : n;
    for (ptrdiff_t j = 0; j < n + 2; j++) sizes[j] = j < n ? NAME(largest)(panel->data + j * step, panel->rows) : 0;
    for (ptrdiff_t a = 0; a < height; a += 2) {
        for (ptrdiff_t b = split ? split : a; b < n; b += 2) {
            request(ahead, 8 * panel->rows / LANES);
            real bounds[4];
            NAME(Exact) totals[4];
            UNROLL for (int p = 0; p < 4; p++)
                totals[p] = NAME(start_exact)(bounds[p] = sizes[a + p / 2] * sizes[b + p % 2] * panel->rows);
            const real *left = panel->data + a * step, *right = panel->data + b * step;
            for (ptrdiff_t i = 0; i < panel->rows; i += LANES)
                UNROLL for (int p = 0; p < 4; p++)
                    NAME(add_product)(&totals[p], OP(load)(left + p / 2 * step + i), OP(load)(right + p % 2 * step + i));
            UNROLL for (int p = 0; p < 4; p++) {
                double *high = sums + (a + p / 2) * width + b + p % 2 - split;
                if (a + p / 2 < height && b + p % 2 < n) NAME(finish_exact)(totals[p], bounds[p], high, high + height * width);
            }
        }
    }
}
