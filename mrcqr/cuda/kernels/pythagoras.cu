// The small steps of block Gram-Schmidt, as base/host_projector.py has them. Each is one block, on global memory.
//
// A warp owns an entry of a sum over the basis's columns, and otherwise a thread owns an entry.

// From c = V^H X and X^H X, the `update`: c over the Cholesky factor of X^H X - c^H c; or zeros over I, if that cannot
// be trusted. `after` is the c over r of all steps so far, from those `before` if there were any. All three are packed
// and column-major, and `scratch` holds 2 n^2. record[0] gets the excess, and record[2] the first step's too.
KERNEL(pythagoras)(Matrix c, Matrix gram, double most_excess, double most_square, const Scalar *before, Scalar *update,
                   Scalar *after, Scalar *scratch, double *record) {
    const int k = c.rows, n = gram.columns, all = k + n;
    const Upper left = {scratch, 1, n}, r = {scratch + n * n, 1, n};
    for (int e = warp_index(); e < n * n; e += THREADS / 32) {
        const int i = e % n, j = e / n;
        if (i > j) continue;
        Scalar sum = {};
        for (int l = lane_index(); l < k; l += 32) sum = fused(conjugate(c(l, i)), c(l, j), sum);
        sum = across<32, Add>(sum);
        if (lane_index() == 0) left(i, j) = gram(i, j) + -sum;
    }
    __syncthreads();
    cholesky(left, r, n);
    const Upper inverse = left;
    invert(r, inverse, n);
    const double excess = over_all<Add>(n * n, [&](int e) {
        const double squares = gram(e % n, e % n).part[0];
        const bool in_range = squares <= most_square && squares * most_square >= 1;
        return e % n > e / n ? 0 : in_range ? square(converted<double>(inverse(e % n, e / n), sqrt(squares))) : not_a_number();
    }) - n;
    const bool is_trusted = excess <= most_excess;
    for (int e = threadIdx.x; e < all * n; e += THREADS) {
        const int i = e % all, j = e / all;
        update[e] = !is_trusted || i > k + j ? real_number<REAL>(i == k + j) : i < k ? c(i, j) : r(i - k, j);
    }
    __syncthreads();
    for (int e = threadIdx.x; e < all * n; e += THREADS) {
        const int i = e % all, j = e / all;
        Scalar sum = {};
        for (int l = 0; before && l <= j; l++) sum = fused(update[l * all + i], before[j * all + k + l], sum);
        after[e] = !before ? update[e] : i < k ? sum + before[e] : sum;
    }
    if (threadIdx.x) return;
    record[0] = is_trusted ? larger(excess, 0.0) : not_a_number();
    if (!before) record[2] = record[0];
}

// record[1] = the root mean square, over the probes, of the norm of `found` less the probes' last rows.
KERNEL(audit_loss)(Matrix found, Matrix last_rows, double *record) {
    const int n = found.rows, count = found.columns;
    const double squares = over_all<Add>(n * count, [&](int e) {
        return square(converted<double>(found(e % n, e / n) + -last_rows(e % n, e / n)));
    });
    if (threadIdx.x == 0) record[1] = sqrt(squares / count);
}
