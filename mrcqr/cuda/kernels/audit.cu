// The audit of a tree's Q.
//
// relative_residuals gives a thread one column. worst_error is one block, in which a thread owns every THREADS-th entry
// of the iterate. Warps play no part.

// The band holds the squared residuals under the scales of `maxima`; divide them by the squared norms of R's columns.
KERNEL(relative_residuals)(const Pair *band, const Scalar *r, i64 rows, i64 columns, const u64 *maxima, Scalar *out) {
    const i64 j = thread_index();
    if (j >= columns) return;
    double squares = 0;
    for (i64 i = 0; i < rows; i++) squares += square(converted<double>(r[j * rows + i], column_scale(maxima, j, 0)));
    out[j] = real_number<REAL>(band[2 * j].high == 0 ? 0 : band[2 * j].high / squares);
}

#define AUDIT_STEPS 30

// One block: record[0] = |gram - I| by power iteration, and record[1] = the largest residual. `scratch` holds 2k.
KERNEL(worst_error)(const Scalar *gram, i64 k, const Scalar *residuals, i64 n, Wide *scratch, double *record) {
    Wide *from = scratch, *to = scratch + k;
    for (i64 i = threadIdx.x; i < k; i += THREADS) from[i] = real_number<double>(random_sign(0, i) * (1 + i % 7 / 7.0));
    double growth = 0;
    for (int step = 0; step <= AUDIT_STEPS; step++) {
        __syncthreads();
        double squares = 0;
        for (i64 j = 0; j < k; j++) squares += square(from[j]);
        growth = sqrt(squares);
        for (i64 i = threadIdx.x; i < k; i += THREADS) {
            Wide sum = {};
            for (i64 j = 0; j < k; j++) {
                Wide entry = converted<double>(i <= j ? gram[j * k + i] : conjugate(gram[i * k + j]));
                entry.part[0] -= i == j;
                sum = sum + entry * from[j];
            }
            to[i] = converted<double>(sum, growth == 0 ? 0 : 1 / growth);
        }
        Wide *const swapped = from;
        from = to, to = swapped;
    }
    if (threadIdx.x) return;
    double largest = 0;
    for (i64 j = 0; j < n; j++) largest = larger(largest, residuals[j].part[0]);
    record[0] = growth, record[1] = sqrt(largest);
}
