// The Cholesky factors of one matrix's Gram matrix and of its sketch's, each by one block.

// Calls write(i, j) for the entries of a square. A warp takes 4 x 8 of them, so that either layout is read in sectors.
template <class Write> __device__ void for_square(int n, Write write) {
#pragma unroll 1
    for (int i = 4 * warp_index() + lane_index() % 4; i < n; i += 4 * PANEL)
#pragma unroll 4
        for (int j = lane_index() / 4; j < n; j += 8) write(i, j);
}

// R2, with NaN after a breakdown. It and `gram` are packed and column-major. `rows` gets it too, unrounded.
KERNEL(cholesky)(const Scalar *__restrict__ gram, i64 n, Wide *__restrict__ rows, Scalar *__restrict__ r2) {
    const auto entry = [=](int i, int j) { return converted<double>(gram[j * (int)n + i]); };
    const PaddedRows<double> factor(rows, n);
    factor_by_panels(n, entry, 0, [](double) { return not_a_number(); }, factor);
    for_square(n, [=](int i, int j) { r2[j * (int)n + i] = i <= j ? converted<REAL>(factor(i, j)) : Scalar{}; });
}

// A sketch's R, from what sketch_gram has left, which is used up. Twice the precision makes up for the squared condition
// number. A column that depends on those before it gets a diagonal entry of the size of its rounding errors.
KERNEL(sketch_cholesky)(Number<Precise> *__restrict__ gram, const double *__restrict__ scales, i64 n,
                        Scalar *__restrict__ r) {
    constexpr double LEAST = sizeof(REAL) == 4 ? 0x1p-48 : 0x1p-104;
    const PaddedRows<Precise> entry(gram, n);
    factor_by_panels(n, entry, LEAST, [](double squares) { return sqrt(LEAST * squares); }, entry);
    for_square(n, [=](int i, int j) {
        const double unscale = __longlong_as_double((2046LL << 52) - __double_as_longlong(scales[j]));
        Scalar found;
        for (int p = 0; p < PARTS; p++) found.part[p] = i <= j ? rounded(entry(i, j).part[p]) * unscale : 0;
        r[j * (int)n + i] = found;
    });
}
