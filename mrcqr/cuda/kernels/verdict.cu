// The verdict.

#define HALF_STEPS 20

// Six blocks estimate six 2-norms by power iteration. Blocks 2k and 2k + 1 take a triangle and its inverse, so their
// product is a condition number: of R2 with unit columns, of R with unit columns, and of R. Four more numbers
// follow in `record`: R2's stretch, the smallest and largest of R's column maxima, and the norm of `drift`.
// Each block has 4n Wide of `scratch`. A null triangle counts as the identity, and a null inverse gives NaN.
KERNEL(judge)(const Scalar *r2, const Scalar *r2_inverse, const Scalar *r, const Scalar *r_inverse, i64 rows, i64 n,
              const Scalar *drift, Wide *scratch, double *record) {
    const int task = blockIdx.x;
    const bool inverted = task % 2, equilibrated = task < 4;
    const Scalar *triangle = task < 2 ? r2 : r;
    const Scalar *matrix = !inverted ? triangle : task < 2 ? r2_inverse : r_inverse;
    if (!triangle || !matrix) {
        if (threadIdx.x == 0) record[task] = triangle ? not_a_number() : 1;
        if (threadIdx.x == 0 && task == 0) record[6] = 1, record[9] = 0;
        return;
    }
    Wide *from = scratch + task * 4 * n, *to = from + n;
    double *norms = (double *)(to + n), *maxima = (double *)(to + 2 * n);
    const auto height = [=](i64 j) { return j < rows ? j + 1 : rows; };

    for (i64 j = threadIdx.x; j < n; j += THREADS) {
        double size = 0, squares = 0;
        for (i64 i = 0; i < height(j); i++) size = larger(size, magnitude(triangle[j * rows + i]));
        for (i64 i = 0; i < height(j); i++) squares += square(converted<double>(triangle[j * rows + i], 1 / size));
        norms[j] = equilibrated ? size * sqrt(squares) : 1;
        from[j] = real_number<double>(random_sign(0, j) * (1 + (random_bits(1, j) >> 56) / 256.0));
    }
    __syncthreads();
    // The matrix is diag(left) matrix diag(right).
    const auto left = [=](i64 i) { return inverted ? norms[i] : 1.0; };
    const auto right = [=](i64 j) { return inverted ? 1.0 : 1 / norms[j]; };
    for (i64 j = threadIdx.x; j < n; j += THREADS) {
        double size = 0;
        for (i64 i = 0; i < height(j); i++) size = larger(size, magnitude(matrix[j * rows + i]) * left(i));
        maxima[j] = size * right(j);
    }
    __syncthreads();
    // Dividing by the largest entry puts the norm between 1 and 2n, so the iterates need no rescaling.
    double largest = 0;
    for (i64 j = 0; j < n; j++) largest = larger(largest, maxima[j]);

    for (int step = 0; step < HALF_STEPS; step++) {
        const bool adjoint = step % 2;
        for (i64 k = threadIdx.x; k < n; k += THREADS) {
            Wide sum = {};
            if (adjoint) {
                const double scale = right(k) / largest;
                for (i64 i = 0; i < height(k); i++)
                    sum = sum + conjugate(converted<double>(matrix[k * rows + i], left(i) * scale)) * from[i];
            } else if (k < rows) {
                const double scale = left(k) / largest;
                for (i64 j = k; j < n; j++) sum = sum + converted<double>(matrix[j * rows + k], scale * right(j)) * from[j];
            }
            to[k] = sum;
        }
        __syncthreads();
        Wide *const swapped = from;
        from = to, to = swapped;
    }
    if (threadIdx.x) return;
    double after = 0, before = 0, longest = 0, shortest = 1, smallest = largest;
    for (i64 j = 0; j < n; j++) {
        after += square(from[j]), before += square(to[j]);
        longest = larger(longest, norms[j]), shortest = fmin(shortest, norms[j]);
        smallest = -larger(-smallest, -maxima[j]);
    }
    record[task] = largest * sqrt(after / before);
    if (task == 0) {
        double trace = 0, worst = 0, runner_up = 0, beside = 0;
        for (i64 j = 0; drift && j < n; j++) {
            const double error = drift[2 * j].part[0] / norms[j] / norms[j];
            trace += error, runner_up = larger(runner_up, fmin(fabs(error), fabs(worst)));
            if (fabs(error) > fabs(worst)) worst = error;
            if (j + 1 < n) beside += fabs(drift[2 * j + 1].part[0] / norms[j] / norms[j + 1]);
        }
        const double diagonal = sqrt(runner_up * fabs(worst));
        trace += copysign(diagonal, worst) - worst;
        record[6] = longest / shortest, record[9] = larger(fabs(trace), larger(2 * diagonal, 1.5 * beside));
    }
    if (task == 4) record[7] = smallest, record[8] = largest;
}
