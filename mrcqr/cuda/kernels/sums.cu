// Sums over rows with no error of their own.
//
// A sum is split into `lanes` shares, each over every lanes-th term. A thread owns one share of one entry, and warps
// and blocks share nothing, but in the kernels that say otherwise.

KERNEL(add_partials)(const Scalar *partials, i64 count, i64 size, Sum *sums, i64 lanes, i64 first) {
    const Place at(thread_index(), lanes, size, true);
    if (!at.used) return;
    Sum sum = first ? Sum{} : sums[at.lane * size + at.column];
    for (i64 k = at.lane; k < count; k += lanes)
        for (int p = 0; p < PARTS; p++) sum.part[p].add(partials[k * size + at.column].part[p]);
    sums[at.lane * size + at.column] = sum;
}

// sums[lane] += left^H right over every lanes-th row, column-major. A thread takes a square of 2 x 2 entries.
KERNEL(add_exact_inner)(Matrix left, Matrix right, i64 upper_only, Sum *sums, i64 lanes, i64 first) {
    const i64 down = (left.columns + 1) / 2;
    const Place at(thread_index(), lanes, down * ((right.columns + 1) / 2), left.row_major);
    const i64 top = at.column % down * 2, leftmost = at.column / down * 2;
    if (!at.used || (upper_only && top > leftmost)) return;
    const int height = top + 1 < left.columns ? 2 : 1, width = leftmost + 1 < right.columns ? 2 : 1;
    Sum *const corner = sums + (at.lane * right.columns + leftmost) * left.columns + top;
    Sum square[2][2] = {};
    for (int c = 0; c < 2; c++)
        for (int r = 0; r < 2; r++)
            if (!first && r < height && c < width) square[c][r] = corner[c * left.columns + r];
    for (i64 i = at.lane; i < left.rows; i += lanes) {
        const Scalar x[2] = {left(i, top), left(i, top + height - 1)};
        const Scalar y[2] = {right(i, leftmost), right(i, leftmost + width - 1)};
        for (int c = 0; c < 2; c++)
            for (int r = 0; r < 2; r++) square[c][r].add_product(x[r], y[c]);
    }
    for (int c = 0; c < 2; c++)
        for (int r = 0; r < 2; r++)
            if (r < height && c < width) corner[c * left.columns + r] = square[c][r];
}

// The band of x^H x: for each column, the real parts of its products with itself and with the next, over every
// lanes-th row. With `maxima`, the columns are first brought near 1. A thread takes a RUN of columns.
template <int RUN> __device__ void add_up_band(const Matrix &x, const u64 *maxima, Pair *shares, i64 lanes) {
    const Place at(thread_index(), lanes, (x.columns + RUN - 1) / RUN, x.row_major);
    if (!at.used) return;
    const int left = at.column * RUN, last = x.columns - 1;
    double scales[RUN];
    for (int c = 0; c < RUN; c++) scales[c] = column_scale(maxima, min(left + c, last), 0);
    Pair diagonal[RUN] = {}, beside[RUN] = {};
#pragma unroll 1
    for (i64 i = at.lane; i < x.rows; i += lanes) {
        Scalar row[RUN + 1];
#pragma unroll
        for (int c = 0; c <= RUN; c++) row[c] = x(i, min(left + c, last));
#pragma unroll
        for (int e = 0; e < RUN * PARTS; e++) {
            const int c = e / PARTS, p = e % PARTS;
            diagonal[c].add_product(row[c].part[p] * scales[c], row[c].part[p] * scales[c]);
            beside[c].add_product(row[c].part[p], row[c + 1].part[p]);
        }
    }
#pragma unroll
    for (int c = 0; c < RUN; c++)
        if (const i64 j = left + c; j <= last)
            shares[2 * j * lanes + at.lane] = diagonal[c], shares[(2 * j + 1) * lanes + at.lane] = beside[c];
}

// In a column-major matrix, the column that follows a run must be read from memory once more.
KERNEL(band_shares)(Matrix x, const u64 *maxima, Pair *shares, i64 lanes) {
    x.row_major ? add_up_band<1>(x, maxima, shares, lanes) : add_up_band<8>(x, maxima, shares, lanes);
}

// A block for each of the band's 2n entries.
KERNEL(add_band)(const Pair *shares, i64 lanes, Pair *band, i64 first) {
    __shared__ Pair totals[THREADS];
    Pair total = {};
    for (i64 lane = threadIdx.x; lane < lanes; lane += THREADS)
        total.add(shares[blockIdx.x * lanes + lane].high, shares[blockIdx.x * lanes + lane].low);
    totals[threadIdx.x] = total;
    __syncthreads();
    if (threadIdx.x) return;
    total = first ? Pair{} : band[blockIdx.x];
    for (int t = 0; t < THREADS && t < lanes; t++) total.add(totals[t].high, totals[t].low);
    band[blockIdx.x] = total;
}

// For an entry (i, j) on the band of an n x n Gram matrix: note the error of its sum, and mend it on the diagonal.
__device__ void compare(Pair &sum, Pair exact, i64 i, i64 j, i64 n, Scalar *sum_error) {
    sum_error[i + j] = real_number<REAL>((exact.high - sum.high) + (exact.low - sum.low));
    if (j == i) sum = exact;
    if (i == n - 1) sum_error[2 * i + 1] = Scalar{};
}

// `out` is column-major. A Gram matrix keeps only its upper triangle, and a real diagonal. With an exact `band`, that
// diagonal is the exact one, and the 2 x n `sum_error` gets the errors of the sums.
KERNEL(finish_sums)(const Sum *sums, i64 lanes, i64 rows, i64 columns, i64 row_major, i64 gram, const Pair *band,
                    Scalar *sum_error, Scalar *out) {
    const i64 k = thread_index();
    const Place at(k, rows, columns, row_major);
    if (!at.used) return;
    const i64 i = at.lane, j = at.column;
    Sum sum = {};
    for (i64 lane = 0; lane < lanes && (!gram || i <= j); lane++)
        for (int p = 0; p < (gram && i == j ? 1 : PARTS); p++)
            sum.part[p].add(sums[lane * rows * columns + k].part[p].high, sums[lane * rows * columns + k].part[p].low);
    if (band && (j == i || j == i + 1)) compare(sum.part[0], band[i + j], i, j, rows, sum_error);
    for (int p = 0; p < PARTS; p++) out[j * rows + i].part[p] = (REAL)(sum.part[p].high + sum.part[p].low);
}

// The same for a sweep's Gram matrix of real columns, with a warp for each entry. `shares` has `count` neighbouring Pairs
// for each entry of the packed upper triangle, and then, if there is a `sum_error` to fill, for each of the band.
KERNEL(finish_gram)(const Pair *shares, i64 count, i64 n, Scalar *sum_error, Scalar *out) {
    const int entry = thread_index() / 32, i = entry % (int)n, j = entry / (int)n, reals = n * PARTS;
    if (j >= n) return;
    // Of the real sum with this index, and for a complex entry that with the other index, times a sign.
    const auto total = [=](int index, int other, double sign) {
        Pair sum = {};
#pragma unroll 4
        for (int k = lane_index(); k < count; k += 32) {
            sum = Add()(sum, shares[index * count + k]);
            if (PARTS == 2) sum.add(sign * shares[other * count + k].high, sign * shares[other * count + k].low);
        }
        return across<32, Add>(sum);
    };
    const auto packed = [=](int p, int q) { return (PARTS * j + q) * (PARTS * j + q + 1) / 2 + PARTS * i + p; };
    Sum sum = {};
    if (i <= j) sum.part[0] = total(packed(0, 0), packed(1, 1), 1);
    if (i < j && PARTS == 2) sum.part[PARTS - 1] = total(packed(0, 1), packed(1, 0), -1);
    const bool on_band = sum_error && (j == i || j == i + 1);
    const int band = reals * (reals + 1) / 2 + 2 * PARTS * i + j - i;
    const Pair exact = on_band ? total(band, band + 2, 1) : Pair{};
    if (lane_index()) return;
    if (on_band) compare(sum.part[0], exact, i, j, n, sum_error);
    for (int p = 0; p < PARTS; p++) out[entry].part[p] = (REAL)(sum.part[p].high + sum.part[p].low);
}

// As HostSteps.charge_repeats, with a warp for each column but the last. `gram` is packed and column-major.
KERNEL(charge_repeats)(Matrix sample, const Scalar *gram, Scalar *sum_error) {
    constexpr double EPS = sizeof(REAL) == 4 ? 0x1p-23 : 0x1p-52, SAME_SIZE = 64 * EPS;
    const i64 j = thread_index() / 32, n = sample.columns, pairs = sample.rows - 1;
    if (j >= n - 1) return;
    const double repeats = over_all<Add>(pairs, [=](int i) {
        const double size = magnitude(sample(i + 1, j));
        return fabs(size - magnitude(sample(i, j))) < size * SAME_SIZE ? 1.0 : 0.0;
    });
    if (lane_index() || !repeats) return;
    const double norms = sqrt((double)gram[j * (n + 1)].part[0]) * sqrt((double)gram[(j + 1) * (n + 1)].part[0]);
    sum_error[2 * j + 1] = real_number<REAL>(magnitude(sum_error[2 * j + 1]) + repeats / pairs * EPS * norms);
}
