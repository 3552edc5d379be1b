/* The n x n steps of host_steps.py for small real matrices, where a NumPy call costs more than their arithmetic.
 * All are in double precision, row-major and packed. */

#define SMALL_COLUMNS 64
#define MOST_ROUNDS 10
#define STEP static AT_LEAST

typedef double Four __attribute__((vector_size(32)));
typedef double Square[SMALL_COLUMNS * SMALL_COLUMNS];

/* The upper trapezoid of a view of doubles, with zeros below. */
STEP void upper_part(const View *view, double *out) {
    for (ptrdiff_t i = 0; i < view->rows; i++)
        for (ptrdiff_t j = 0; j < view->columns; j++)
            *out++ = j < i ? 0 : ((const double *)view->data)[i * view->row_step + j * view->column_step];
}

/* In place; NaN after a breakdown. What is taken off a row is summed first, so that the row cannot swallow it. */
STEP void small_cholesky(ptrdiff_t n, double *r, double shift) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double taken[SMALL_COLUMNS] = {0}, *const row = r + i * n;
        for (ptrdiff_t k = 0; k < i; k++)
            for (ptrdiff_t j = i; j < n; j++) taken[j] += r[k * n + i] * r[k * n + j];
        const double square = row[i] * (1 + shift) - taken[i];
        if (!(square > 0)) {
            for (ptrdiff_t k = 0; k < n * n; k++) r[k] = NAN;
            return;
        }
        row[i] = sqrt(square);
        for (ptrdiff_t j = i + 1; j < n; j++) row[j] = (row[j] - taken[j]) / row[i];
    }
}

/* Solves W R = I. The ratios of R's columns must be in range. */
STEP void small_inverse(ptrdiff_t n, const double *restrict r, double *restrict w) {
    memset(w, 0, n * n * sizeof(double));
    for (ptrdiff_t i = 0; i < n; i++) w[i * n + i] = 1;
    for (ptrdiff_t k = 0; k < n; k++) {
        for (ptrdiff_t i = 0; i <= k; i++) {
            const double solved = w[i * n + k] /= r[k * n + k];
            for (ptrdiff_t j = k + 1; j < n; j++) w[i * n + j] -= solved * r[k * n + j];
        }
    }
}

STEP void small_product(ptrdiff_t n, const double *restrict left, const double *restrict right, double *restrict out) {
    memset(out, 0, n * n * sizeof(double));
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t k = n - 1; k >= i; k--)
            for (ptrdiff_t j = k; j < n; j++) out[i * n + j] += left[i * n + k] * right[k * n + j];
}

/* The square of the Frobenius norm. */
STEP double sum_of_squares(ptrdiff_t n, const double *x) {
    double sum = 0;
    for (ptrdiff_t k = 0; k < n * n; k++) sum += x[k] * x[k];
    return sum;
}

/* As `pythagoras` in host_projector.py. */
STEP double small_pythagoras(ptrdiff_t k, ptrdiff_t n, double *restrict update, double most_square) {
    Square r, inverse;
    double *const gram = update + k * n, excess = -n;
    memset(r, 0, n * n * sizeof(double));
    for (const double *c = update; c < gram; c += n)
        for (ptrdiff_t i = 0; i < n; i++)
            for (ptrdiff_t j = i; j < n; j++) r[i * n + j] += c[i] * c[j];
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = i; j < n; j++) r[i * n + j] = gram[i * n + j] - r[i * n + j];
    small_cholesky(n, r, 0);
    small_inverse(n, r, inverse);
    for (ptrdiff_t i = 0; i < n; i++) {
        const double square = gram[i * n + i];
        if (!(square >= 1 / most_square && square <= most_square)) return NAN;
        for (ptrdiff_t j = i; j < n; j++) excess += inverse[i * n + j] * square * inverse[i * n + j];
    }
    memcpy(gram, r, n * n * sizeof(double));
    return excess < 0 ? 0 : excess;
}

/* A bound on |x|^2 from x^T x squared again and again. It is too high by a factor of n^(2^-rounds) at most. */
STEP double norm_squared(ptrdiff_t n, const double *x, int rounds) {
    const ptrdiff_t blocks = (n + 3) / 4;
    Four powers[2][SMALL_COLUMNS][SMALL_COLUMNS / 4];
    for (ptrdiff_t i = 0; i < 4 * blocks; i++)
        for (ptrdiff_t j = 0; j < 4 * blocks; j++) powers[0][i][j / 4][j % 4] = i < n && j < n ? x[i * n + j] : 0;
    double norms[MOST_ROUNDS], scale = 1;
    for (int round = 0; round < rounds; round++) {
        Four squares = {0};
        for (ptrdiff_t i = 0; i < blocks; i++) {
            for (ptrdiff_t j = 0; j < blocks; j++) {
                Four sums[4] = {0};
                for (ptrdiff_t k = 0; k < n; k++)
                    UNROLL for (int c = 0; c < 4; c++) sums[c] += powers[round % 2][k][i][c] * powers[round % 2][k][j];
                UNROLL for (int c = 0; c < 4; c++) {
                    powers[1 - round % 2][4 * i + c][j] = sums[c] *= scale;
                    squares += sums[c] * sums[c];
                }
            }
        }
        scale = 1 / (squares[0] + squares[1] + squares[2] + squares[3]);
        norms[round] = sqrt(1 / scale);
    }
    double bound = 1;
    while (rounds--) bound = norms[rounds] * sqrt(bound);
    return bound;
}

STEP double column_maximum(ptrdiff_t n, const double *r, ptrdiff_t j) {
    double size = 0;
    for (ptrdiff_t i = 0; i <= j; i++) size = larger(size, fabs(r[i * n + j]));
    return size;
}

/* As `sum_error_norm` in host_steps.py. */
STEP double small_sum_error_norm(ptrdiff_t n, const double *sum_error, const double *norms) {
    double trace = 0, worst = 0, runner_up = 0, beside = 0;
    for (ptrdiff_t j = 0; j < n; j++) {
        const double error = sum_error[j] / norms[j] / norms[j];
        trace += error, runner_up = larger(runner_up, fmin(fabs(error), fabs(worst)));
        if (fabs(error) > fabs(worst)) worst = error;
        if (j + 1 < n) beside += fabs(sum_error[n + j] / norms[j] / norms[j + 1]);
    }
    const double shared = sqrt(runner_up * fabs(worst));
    return larger(fabs(trace + copysign(shared, worst) - worst), larger(2 * shared, 1.5 * beside));
}

/* The six numbers of an `Accuracy`. Overwrites r2; `sum_error` may be null. */
STEP void small_accuracy(ptrdiff_t n, double *r2, const double *r, const double *sum_error, double *accuracy) {
    double norms[SMALL_COLUMNS], longest = 0, shortest = 1, largest = 0, smallest = INFINITY;
    for (ptrdiff_t j = 0; j < n; j++) {
        const double size = column_maximum(n, r2, j), of_r = column_maximum(n, r, j);
        double squares = 0;
        for (ptrdiff_t i = 0; i <= j; i++) r2[i * n + j] /= size, squares += r2[i * n + j] * r2[i * n + j];
        const double length = sqrt(squares);
        for (ptrdiff_t i = 0; i <= j; i++) r2[i * n + j] /= length;
        norms[j] = size * length;
        longest = larger(longest, norms[j]), shortest = fmin(shortest, norms[j]);
        largest = larger(largest, of_r), smallest = -larger(-smallest, -of_r);
    }
    Square inverse;
    small_inverse(n, r2, inverse);
    double amplification = sum_of_squares(n, inverse), condition = sqrt(amplification);
    for (int rounds = 4; amplification < 1e6 && rounds <= MOST_ROUNDS; rounds += 6) {
        amplification = norm_squared(n, inverse, rounds), condition = sqrt(amplification * norm_squared(n, r2, rounds));
        if (condition < 2.5 || condition > 12) break; /* far from every limit */
    }
    const double found[6] = {condition, amplification, sum_error ? small_sum_error_norm(n, sum_error, norms) : 0,
                             longest / shortest, smallest, largest};
    memcpy(accuracy, found, sizeof found);
}

#undef STEP
