// Many small matrices in one launch.
//
// A block owns one matrix. In the QR, a warp owns a few columns; loads and stores are spread over
// all threads.

// A matrix with an entry that is not within `limit` raises `flag` to the number of matrices from it to the last.
KERNEL(flag_unusual)(Stack a, double limit, u64 *flag) {
    const Matrix matrix = a[blockIdx.x];
    REAL largest = 0;
    for_each_entry(matrix, [&](int i, int j) { largest = larger(largest, magnitude(matrix.stored(i, j))); });
    if (!(across<32, Larger>(largest) <= limit) && lane_index() == 0) raise_to(flag, gridDim.x - blockIdx.x);
}

// Of [a, b], where b may have no columns. The last matrix has only `last_rows`, and counts as padded with zeros. A
// `slope` says that a is so many triangles, with their rows interleaved. `q` may be `a`, or null.
KERNEL(factor_batched)(Stack a, Stack b, i64 last_rows, i64 slope, i64 leading, Stack q, Stack r) {
    const Matrix to_q = q[blockIdx.x], to_r = r[blockIdx.x];
    Reflectors qr(dynamic_shared, a.first.rows, a.first.columns + b.first.columns, leading);
    qr.slope = slope;
    const int height = blockIdx.x + 1 == gridDim.x ? last_rows : qr.rows;
    const auto load = [&](const Matrix from, int left) {
        const bool is_plain = from.itemsize == sizeof(Scalar) && !from.weights;
        for_each_entry(from, [&](int i, int j) {
            if (i < height && is_plain) copy_async(&qr(i, left + j), &from(i, j));
            else qr(i, left + j) = i < height ? from.get(i, j) : Scalar{};
        });
    };
    load(a[blockIdx.x], 0), load(b[blockIdx.x], a.first.columns);
    await_copies();
    qr.equilibrate();
    qr.reflect();
    for_each_entry(to_r, [&](int i, int j) {
        to_r(i, j) = i <= j ? unless_infinite(converted<REAL>(qr.r(i, j), 1 / qr.scales[j])) : Scalar{};
    });
    if (!q.first.address) return;
    __syncthreads();
    qr.form_q();
    for_each_entry(to_q, [&](int i, int j) { to_q(i, j) = qr.q(i, j); });
}

// Raises `worst` to each R's condition number. A wide R has that of the R of its adjoint. `leading` exceeds R's columns.
KERNEL(worst_condition)(Stack r, i64 leading, u64 *worst) {
    const Matrix from = r[blockIdx.x];
    const int k = from.rows;
    const bool wide = k < from.columns;
    const NormSpace space((Wide *)dynamic_shared, k);
    const Reflectors qr((Wide *)dynamic_shared + NORM_SPACE * k, from.columns, k, leading);
    for_each_entry(from, [&](int i, int j) { (wide ? qr(j, i) : qr(i, j)) = wide ? conjugate(from(i, j)) : from(i, j); });
    qr.equilibrate();
    if (wide) {
        qr.reflect();
        for (int e = threadIdx.x; e < k * k; e += blockDim.x)
            if (const int j = e / k, i = e - j * k; i <= j) qr(i, j) = converted<REAL>(qr.r(i, j));
        __syncthreads();
    }
    const Upper unit = {qr.entries, 1, qr.leading}, inverse = unit.below();
    invert(unit, inverse, k);
    // The columns' sizes, relative to the largest.
    const double largest = over_all<Larger>(k, [&](int j) { return 1 / qr.scales[j]; });
    for (int j = threadIdx.x; j < k; j += blockDim.x) {
        qr.taus[j] = qr.scales[j] * largest;
        space.weights[j] = 1 / qr.taus[j];
    }
    const double norm =
        norm_of([&](int i, int j) { return converted<double>(unit(i, j), space.weights[j]); }, k, k, space);
    const double inverse_norm =
        norm_of([&](int i, int j) { return converted<double>(inverse(i, j), qr.taus[i]); }, k, k, space);
    if (threadIdx.x == 0) raise_to(worst, norm * inverse_norm);
}
