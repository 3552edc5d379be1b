/* The two products with a panel of the basis, for each way of reading it: V times a small matrix, and Y^T V. */

/* By groups: four columns at a time, straight from memory. Each group is asked for during the work on the one before. */

#define GROUP 4
#define IN_LINE (LINE / (int)sizeof(real))

/* `rows` is a multiple of IN_LINE. */
typedef struct {
    const real *data;
    ptrdiff_t step, rows, n;
    const real *afterwards; /* where the group that follows the last one starts */
} NAME(Columns);

/* Beyond the last column, that one is repeated. */
typedef struct {
    const real *now[GROUP], *next[GROUP];
} NAME(Group);

/* The passes over one group share the asking between them. */
INLINE NAME(Group) NAME(group)(const NAME(Columns) *all, ptrdiff_t first, ptrdiff_t pass, ptrdiff_t passes) {
    NAME(Group) group;
    UNROLL for (int g = 0; g < GROUP; g++) {
        group.now[g] = group.next[g] = all->data + MIN(first + g, all->n - 1) * all->step;
        if (pass != g * passes / GROUP) continue;
        if (first + GROUP < all->n) group.next[g] = all->data + MIN(first + GROUP + g, all->n - 1) * all->step;
        else group.next[g] = all->afterwards + MIN(g, all->n - 1) * all->step;
    }
    return group;
}

/* A row of `totals` for each of so many columns from `first` on += its products with the group. */
INLINE void NAME(group_dots)(const int count, NAME(Group) group, ptrdiff_t rows, const real *first, ptrdiff_t step,
                             double *totals, ptrdiff_t totals_step) {
    vector sums[3][WIDTH] = {0};
    for (ptrdiff_t line = 0; line < rows; line += IN_LINE) {
        UNROLL for (int g = 0; g < GROUP; g++) __builtin_prefetch(group.next[g] + line, 0, 2);
        UNROLL for (int within = 0; within < IN_LINE; within += LANES) {
            vector y[3];
            UNROLL for (int c = 0; c < count; c++) y[c] = OP(load)(first + c * step + line + within);
            UNROLL for (int g = 0; g < GROUP; g++) {
                vector x = OP(loadu)(group.now[g] + line + within);
                IN_REGISTER(x);
                UNROLL for (int c = 0; c < count; c++) sums[c][g] = OP(fmadd)(x, y[c], sums[c][g]);
            }
        }
    }
    UNROLL for (int c = 0; c < count; c++) NAME(add_sums)(totals + c * totals_step, sums[c]);
}

/* out += all times `small`, which is packed as [group of rows][column][GROUP]. */
FUNCTION void NAME(combine)(const NAME(Columns) *all, const real *small, const NAME(Panel) *out, Ahead *ahead) {
    for (ptrdiff_t first = 0; out->n && first < all->n; first += GROUP, small += out->n * GROUP) {
        const NAME(Group) group = NAME(group)(all, first, 0, 1);
        const ptrdiff_t count = out->n, step = out->step, rows = all->rows;
        real *const data = out->data;
        request(ahead, count * GROUP * rows / LANES);
        for (ptrdiff_t line = 0; line < rows; line += IN_LINE) {
            vector x[GROUP][IN_LINE / LANES];
            UNROLL for (int g = 0; g < GROUP; g++) {
                __builtin_prefetch(group.next[g] + line, 0, 2);
                UNROLL for (int v = 0; v < IN_LINE / LANES; v++) x[g][v] = OP(loadu)(group.now[g] + line + v * LANES);
            }
            for (ptrdiff_t c = 0; c < count; c++) {
                real *const sums = data + c * step + line;
                vector sum[IN_LINE / LANES];
                UNROLL for (int v = 0; v < IN_LINE / LANES; v++) sum[v] = OP(load)(sums + v * LANES);
                UNROLL for (int g = 0; g < GROUP; g++)
                    UNROLL for (int v = 0; v < IN_LINE / LANES; v++) sum[v] = OP(fmadd)(x[g][v], OP(set1)(small[c * GROUP + g]), sum[v]);
                UNROLL for (int v = 0; v < IN_LINE / LANES; v++) OP(store)(sums + v * LANES, sum[v]);
            }
        }
    }
}

/* totals[j][b] += the block's column j times column b of all. Up to WIDTH further entries of each row are spoiled.
 * If all is the block itself, b <= j is enough. */
FUNCTION void NAME(add_products)(const NAME(Columns) *all, const NAME(Panel) *block, double *totals, ptrdiff_t step, Ahead *ahead) {
    const ptrdiff_t passes = (block->n + 2) / 3;
    for (ptrdiff_t first = 0; first < all->n; first += GROUP) {
        for (ptrdiff_t pass = 0, j = 0, count; pass < passes; pass++, j += count) {
            const NAME(Group) group = NAME(group)(all, first, pass, passes);
            const real *const y = block->data + j * block->step;
            count = block->n - j == 4 ? 2 : MIN(block->n - j, 3);
            if (all->data == block->data && j + count <= first) continue;
            request(ahead, count * GROUP * all->rows / LANES);
            if (count == 3) NAME(group_dots)(3, group, all->rows, y, block->step, totals + j * step + first, step);
            else if (count == 2) NAME(group_dots)(2, group, all->rows, y, block->step, totals + j * step + first, step);
            else NAME(group_dots)(1, group, all->rows, y, block->step, totals + j * step + first, step);
        }
    }
}

/* A complex column goes by groups as one real column of twice the length. `paired` has room for two such columns for each
 * complex one of the panel, whose own real columns lie apart. */

/* The panel = V re(c) + i V im(c), from those two. */
FUNCTION void NAME(unpair)(const NAME(Panel) *paired, const NAME(Panel) *panel) {
    for (ptrdiff_t j = 0; j < panel->n; j += 2) {
        const real *restrict const by_re = paired->data + j * paired->step, *restrict const by_im = by_re + paired->step;
        real *restrict const re = panel->data + j * panel->step, *restrict const im = re + panel->step;
        INDEPENDENT for (ptrdiff_t i = 0; i < paired->rows / 2; i++) re[i] = by_re[2 * i] - by_im[2 * i + 1], im[i] = by_re[2 * i + 1] + by_im[2 * i];
    }
}

/* y and -i y, whose real products with v are the parts of v^H y. */
FUNCTION void NAME(pair)(const NAME(Panel) *panel, const NAME(Panel) *paired) {
    for (ptrdiff_t j = 0; j < panel->n; j += 2) {
        real *restrict const y = paired->data + j * paired->step, *restrict const turned = y + paired->step;
        const real *restrict const re = panel->data + j * panel->step, *restrict const im = re + panel->step;
        INDEPENDENT for (ptrdiff_t i = 0; i < paired->rows / 2; i++) y[2 * i] = re[i], y[2 * i + 1] = turned[2 * i] = im[i], turned[2 * i + 1] = -re[i];
    }
}

/* By strips: from a copy in the cache. out = all times `small`, which is packed as [block of columns][row][WIDTH]. */
FUNCTION void NAME(combine_strips)(const NAME(Columns) *all, const real *small, const NAME(Panel) *out, Ahead *ahead) {
    for (ptrdiff_t i = 0; i < out->rows; i += STRIP) {
        for (ptrdiff_t j = 0; j < out->n; j += WIDTH) {
            const real *const block = small + j * all->n;
            real *const to = out->data + j * out->step + i;
            request(ahead, DEPTH * WIDTH * all->n);
            if (out->n - j > WIDTH / 2) NAME(columns)(MULTIPLY_FULL, WIDTH, all->data + i, all->step, 0, all->n, block, to, out->step);
            else NAME(columns)(MULTIPLY_FULL, WIDTH / 2, all->data + i, all->step, 0, all->n, block, to, out->step);
        }
    }
}

/* By rows: a row-major basis where it lies, with the vectors along its rows. */

#define CHAIN 48 /* rows that are added one after another */

/* So many columns of `out`, in WIDTH rows. Beyond the last row, that one is repeated. */
INLINE void NAME(combine_along)(const int count, const View *basis, ptrdiff_t top, const real *small, real *out, ptrdiff_t step) {
    const ptrdiff_t k = basis->columns, padded = round_up(k, LANES);
    const real *rows[WIDTH];
    UNROLL for (int r = 0; r < WIDTH; r++) rows[r] = (const real *)basis->data + MIN(top + r, basis->rows - 1) * basis->row_step;
    vector sums[3][WIDTH] = {0};
    for (ptrdiff_t b = 0; b < k; b += LANES) {
        vector weights[3];
        UNROLL for (int c = 0; c < count; c++) weights[c] = OP(loadu)(small + c * padded + b);
        if (b + LANES > k) {
            UNROLL for (int r = 0; r < WIDTH; r++)
                UNROLL for (int c = 0; c < count; c++) sums[c][r] = OP(fmadd)(NAME(load_few)(rows[r] + b, k - b), weights[c], sums[c][r]);
            break;
        }
        UNROLL for (int r = 0; r < WIDTH; r++) {
            vector x = OP(loadu)(rows[r] + b);
            IN_REGISTER(x);
            UNROLL for (int c = 0; c < count; c++) sums[c][r] = OP(fmadd)(x, weights[c], sums[c][r]);
        }
    }
    UNROLL for (int c = 0; c < count; c++) NAME(lane_sums)(sums[c]), memcpy(out + c * step + top, sums[c], WIDTH * sizeof(real));
}

/* out = basis times `small`, which is packed as [column][row, up to whole vectors]. `out` holds zeros. */
FUNCTION void NAME(combine_by_rows)(const View *basis, const real *small, const NAME(Panel) *out, Ahead *ahead) {
    const ptrdiff_t padded = round_up(basis->columns, LANES), step = out->step;
    for (ptrdiff_t top = 0; top < basis->rows; top += WIDTH) {
        request(ahead, WIDTH * out->n * padded / LANES);
        for (ptrdiff_t j = 0, count; j < out->n; j += count) {
            count = out->n - j == 4 ? 2 : MIN(out->n - j, 3);
            if (count == 3) NAME(combine_along)(3, basis, top, small + j * padded, out->data + j * step, step);
            else if (count == 2) NAME(combine_along)(2, basis, top, small + j * padded, out->data + j * step, step);
            else NAME(combine_along)(1, basis, top, small + j * padded, out->data + j * step, step);
        }
    }
    for (ptrdiff_t j = 0; basis->rows % WIDTH && j < out->n; j++) memset(out->data + j * step + basis->rows, 0, WIDTH * sizeof(real));
}

/* For so many columns of the block, and so many vectors of each row. The last vector has `lanes` entries. */
INLINE void NAME(dots_along)(const int count, const int vectors, const real *row, ptrdiff_t row_step, ptrdiff_t rows, ptrdiff_t lanes,
                             const real *y, ptrdiff_t step, double *totals, ptrdiff_t totals_step) {
    vector sums[2][8] = {0};
    for (ptrdiff_t i = 0; i < rows; i++, row += row_step) {
        UNROLL for (int v = 0; v < vectors; v++) {
            vector x = vectors == 1 ? NAME(load_some)(row, lanes) : OP(loadu)(row + v * LANES);
            if (count > 1) IN_REGISTER(x);
            UNROLL for (int c = 0; c < count; c++) sums[c][v] = OP(fmadd)(x, OP(set1)(y[c * step + i]), sums[c][v]);
        }
    }
    UNROLL for (int c = 0; c < count; c++) {
        real found[8 * LANES];
        UNROLL for (int v = 0; v < vectors; v++) OP(storeu)(found + v * LANES, sums[c][v]);
        for (ptrdiff_t b = 0; b < (vectors == 1 ? lanes : vectors * LANES); b++) totals[c * totals_step + b] += found[b];
    }
}

INLINE void NAME(dots_across)(const int count, const real *row, ptrdiff_t row_step, ptrdiff_t rows, ptrdiff_t k, const real *y,
                              ptrdiff_t step, double *totals, ptrdiff_t totals_step) {
    for (ptrdiff_t b = 0, vectors; b < k; b += vectors * LANES) {
        const ptrdiff_t left = (k - b) / LANES;
        vectors = left >= 5 && left != 6 ? 5 : left >= 3 ? 3 + (left == 4) : MAX(left, 1);
#define ALONG(vectors) NAME(dots_along)(count, vectors, row + b, row_step, rows, MIN(k - b, LANES), y, step, totals + b, totals_step)
        vectors == 5 ? ALONG(5) : vectors == 4 ? ALONG(4) : vectors == 3 ? ALONG(3) : vectors == 2 ? ALONG(2) : ALONG(1);
#undef ALONG
    }
}

/* totals[j][b] += the block's column j times the basis's column b. */
FUNCTION void NAME(add_row_products)(const View *basis, const NAME(Panel) *block, double *totals, ptrdiff_t step, Ahead *ahead) {
    const ptrdiff_t k = basis->columns;
    for (ptrdiff_t top = 0; top < basis->rows; top += CHAIN) {
        const real *const row = (const real *)basis->data + top * basis->row_step;
        const ptrdiff_t rows = MIN(CHAIN, basis->rows - top);
        for (ptrdiff_t j = 0; j < block->n; j += 2) {
            const real *const y = block->data + j * block->step + top;
            request(ahead, MIN(block->n - j, 2) * rows * k / LANES);
            if (block->n - j > 1) NAME(dots_across)(2, row, basis->row_step, rows, k, y, block->step, totals + j * step, step);
            else NAME(dots_across)(1, row, basis->row_step, rows, k, y, block->step, totals + j * step, step);
        }
    }
}

#undef CHAIN
