/* Cholesky's factor, inverse and product of n x n matrices in double precision, real or complex.
 *
 * A complex matrix is held as the real one that the sweeps take: entry a + bi is the block [a b; -b a]. Only the even
 * rows are computed, as each odd one follows from the row above. All three steps combine the rows of a triangle.
 */

#define STEP static AT_LEAST
#define TILE_ROWS 4
#define TILE_COLUMNS 12

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Rows[TILE_ROWS][MOST_COLUMNS + TILE_COLUMNS];

/* Row-major. `n` counts reals. Only the upper triangle counts, and a triangle has zeros everywhere else in its rows. */
typedef struct {
    double *data;
    ptrdiff_t n, step, reals;
} Square;

static inline double *row_of(const Square *x, ptrdiff_t i) { return x->data + i * x->step; }

/* The rows have room for a last tile, and are an odd number of cache lines long. */
static inline ptrdiff_t square_step(ptrdiff_t n) { return (round_up(n, 8) + 8) | 8; }

static inline size_t square_bytes(ptrdiff_t n) { return n * square_step(n) * sizeof(double); }

/* So many, one after another. Returns 0 if `memory` is null. */
static int place_squares(Square *squares, int count, ptrdiff_t n, ptrdiff_t reals, char *memory) {
    for (int s = 0; s < count; s++) squares[s] = (Square){memory ? (double *)(memory + s * square_bytes(n)) : NULL, n, square_step(n), reals};
    return memory != NULL;
}

static View as_view(const Square *x) { return (View){x->data, x->n, x->n, x->step, 1, .reals = 1}; }

/* Once row i has its entries from the diagonal on: the zeros around them, and the odd row of a complex matrix. */
STEP void finish_row(const Square *x, ptrdiff_t i) {
    double *restrict const row = row_of(x, i), *restrict const odd = row + x->step;
    memset(row, 0, i * sizeof(double)), memset(row + x->n, 0, (x->step - x->n) * sizeof(double));
    if (x->reals == 1) return;
    row[i + 1] = 0;
    for (ptrdiff_t j = 0; j < x->step; j += 2) odd[j] = -row[j + 1], odd[j + 1] = row[j];
}

/* From a view of doubles or of complex doubles. */
STEP void load_triangle(const View *view, const Square *out) {
    for (ptrdiff_t i = 0; i < out->n; i += out->reals) {
        const double *const from = (const double *)view->data + i / out->reals * view->row_step;
        for (ptrdiff_t j = i; j < out->n; j++) row_of(out, i)[j] = from[column_offset(view, j)];
        finish_row(out, i);
    }
}

/* As a packed row-major array. */
STEP void store_triangle(const Square *x, double *out) {
    for (ptrdiff_t i = 0; i < x->n; i += x->reals, out += x->n) memcpy(out, row_of(x, i), x->n * sizeof(double));
}

/* Weight k of row r lies at first + r * down + k * across. */
typedef struct {
    const double *first;
    ptrdiff_t count, down, across;
} Weights;

/* sums[r] = the sum of weight k times row k of the triangle, for from <= k < to, in the columns from `left` on. */
STEP void combine_rows(Rows sums, Weights weights, const Square *triangle, ptrdiff_t from, ptrdiff_t to, ptrdiff_t left) {
    ptrdiff_t offsets[TILE_ROWS];
    for (int r = 0; r < TILE_ROWS; r++) offsets[r] = MIN(r, weights.count - 1) * weights.down;
    for (ptrdiff_t j = left; j < triangle->n; j += TILE_COLUMNS) {
        Four tile[TILE_ROWS][3] = {0};
        for (ptrdiff_t k = from; k < MIN(to, j + TILE_COLUMNS); k++) {
            const Four *const x = (const Four *)(row_of(triangle, k) + j);
            UNROLL for (int r = 0; r < TILE_ROWS; r++) {
                const double weight = weights.first[offsets[r] + k * weights.across];
                UNROLL for (int v = 0; v < 3; v++) tile[r][v] += weight * x[v];
            }
        }
        UNROLL for (int r = 0; r < TILE_ROWS; r++)
            UNROLL for (int v = 0; v < 3; v++) ((Four *)(sums[r] + j))[v] = tile[r][v];
    }
}

/* The columns of x from `top` on as weights, or its rows. */
static inline Weights columns_from(const Square *x, ptrdiff_t top) {
    return (Weights){x->data + top, MIN(TILE_ROWS, (x->n - top) / x->reals), x->reals, x->step};
}

static inline Weights rows_from(const Square *x, ptrdiff_t top) {
    return (Weights){row_of(x, top), MIN(TILE_ROWS, (x->n - top) / x->reals), x->reals * x->step, 1};
}

STEP inline void add_multiple(double *restrict sum, double weight, const double *restrict row, ptrdiff_t from, ptrdiff_t to) {
    for (ptrdiff_t j = from / 4 * 4; j < to; j += 4) *(Four *)(sum + j) += weight * *(const Four *)(row + j);
}

/* Of `gram` with its diagonal times `on`, and the rest times `off`. Returns 0 unless that is positive definite. What is
 * taken off a row is summed first, so that the row cannot swallow it. */
STEP int cholesky_of(const Square *gram, double on, double off, const Square *r) {
    Rows taken;
    for (ptrdiff_t top = 0; top < r->n; top += TILE_ROWS * r->reals) {
        const Weights weights = columns_from(r, top);
        combine_rows(taken, weights, r, 0, top, top);
        for (ptrdiff_t t = 0, i = top; t < weights.count; t++, i += r->reals) {
            const double *restrict const given = row_of(gram, i);
            double *restrict const row = row_of(r, i);
            for (ptrdiff_t k = top; k < i; k++) add_multiple(taken[t], row_of(r, k)[i], row_of(r, k), i, r->n);
            const double square = on * given[i] - taken[t][i];
            if (!(square > 0)) return 0;
            const double root = row[i] = sqrt(square);
            for (ptrdiff_t j = i + 1; j < r->n; j++) row[j] = (off * given[j] - taken[t][j]) / root;
            finish_row(r, i);
        }
    }
    return 1;
}

/* Solves R W = I, from the last row up. That forms no ratio of two columns' sizes. */
STEP void inverse_of(const Square *r, const Square *w) {
    const ptrdiff_t n = r->n, height = TILE_ROWS * r->reals;
    Rows sums;
    for (ptrdiff_t top = (n - 1) / height * height; top >= 0; top -= height) {
        const Weights weights = rows_from(r, top);
        const ptrdiff_t bottom = MIN(top + height, n);
        combine_rows(sums, weights, w, bottom, n, top);
        for (ptrdiff_t t = weights.count - 1, i = bottom - r->reals; t >= 0; t--, i -= r->reals) {
            const double *restrict const given = row_of(r, i);
            double *restrict const row = row_of(w, i);
            for (ptrdiff_t k = i + r->reals; k < bottom; k++) add_multiple(sums[t], given[k], row_of(w, k), k, n);
            row[i] = 1 / given[i];
            for (ptrdiff_t j = i + 1; j < n; j++) row[j] = -sums[t][j] / given[i];
            finish_row(w, i);
        }
    }
}

/* out = left right, which may be `left`; or the upper triangle of left^H right. */
STEP void product_of(const Square *left, int adjoint, const Square *right, const Square *out) {
    const ptrdiff_t n = left->n, height = TILE_ROWS * left->reals;
    Rows sums;
    for (ptrdiff_t top = 0; top < n; top += height) {
        const Weights weights = adjoint ? columns_from(left, top) : rows_from(left, top);
        combine_rows(sums, weights, right, adjoint ? 0 : top, adjoint ? MIN(top + height, n) : n, top);
        for (ptrdiff_t t = 0, i = top; t < weights.count; t++, i += left->reals)
            memcpy(row_of(out, i) + i, sums[t] + i, (n - i) * sizeof(double)), finish_row(out, i);
    }
}

STEP double sum_of_squares(const double *x, ptrdiff_t from, ptrdiff_t to) {
    Four sums = {0};
    for (ptrdiff_t j = from / 4 * 4; j < to; j += 4) sums += *(const Four *)(x + j) * *(const Four *)(x + j);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* As `_pythagoras` in gram_schmidt.py. `update` is packed, and has k rows above the last n. `work` is two squares. */
STEP double pythagoras_of(ptrdiff_t k, double *update, double most_square, const Square *work) {
    const Square *const gram = work, *const r = work + 1, *const inverse = work;
    const ptrdiff_t n = r->n, reals = r->reals;
    double *const given = update + k * n, squares[MOST_COLUMNS], excess = -n / reals;
    for (ptrdiff_t i = 0; i < n; i += reals) {
        double *restrict const row = memset(row_of(gram, i), 0, n * sizeof(double));
        for (const double *c = update; c < given; c += n) {
            for (ptrdiff_t j = i; j < n; j++) row[j] += c[i] * c[j];
            for (ptrdiff_t j = i; reals == 2 && j < n; j += 2) row[j] += c[i + 1] * c[j + 1], row[j + 1] -= c[i + 1] * c[j];
        }
        for (ptrdiff_t j = i; j < n; j++) row[j] = given[i / reals * n + j] - row[j];
        squares[i] = given[i / reals * n + i];
        if (!(squares[i] >= 1 / most_square && squares[i] <= most_square)) return NAN;
    }
    if (!cholesky_of(gram, 1, 1, r)) return NAN;
    inverse_of(r, inverse);
    for (ptrdiff_t i = 0; i < n; i += reals) excess += squares[i] * sum_of_squares(row_of(inverse, i), i, n);
    store_triangle(r, given);
    return excess < 0 ? 0 : excess;
}
