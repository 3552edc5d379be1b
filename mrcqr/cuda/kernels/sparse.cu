// The sparse sign sketch, with one read of A.
//
// The sketch has `bands` bands of equal height, of which the last may be cut short. A's rows go in groups of that height.
// In each band a group has its own cyclic shift, and a row its own sign. So a thread can gather its bucket: coalesced,
// and with no atomic sums to make the bits vary. It owns the same bucket of every band, in COLUMNS columns. A block
// owns all buckets of its columns if it can, and so finds a group in its L1 cache for each band after the first.

constexpr int MOST_BANDS = 4, COLUMNS = 4 / PARTS;

// Each of `shares` partial sketches takes every shares-th group. `spread` neighbouring threads have neighbouring columns.
KERNEL(sparse_sign)(Matrix a, u64 key, i64 bands, const Scalar *scales, Scalar *partials, i64 sketch_rows, i64 share_step,
                    i64 shares, i64 spread) {
    const int rows = sketch_rows, height = (rows + (int)bands - 1) / (int)bands, lanes = spread,
              per_block = blockDim.x / lanes;
    const int down = (height + per_block - 1) / per_block, share = blockIdx.x / down % (int)shares;
    const int bucket = blockIdx.x % down * per_block + threadIdx.x / lanes;
    const int left = blockIdx.x / down / (int)shares * lanes * COLUMNS + threadIdx.x % lanes;
    if (bucket >= height || left >= a.columns) return;
    const auto column = [=](int c) { return min(left + c * lanes, (int)a.columns - 1); };
    double scale[COLUMNS];
    for (int c = 0; c < COLUMNS; c++) scale[c] = (scales ? scales[column(c)].part[0] : 1) * sqrt((double)height / rows);

    Wide sums[MOST_BANDS][COLUMNS] = {};
    const auto gather = [&](auto entry) {
#pragma unroll 1
        for (i64 group = share; group * height < a.rows; group += shares) {
            const u64 shifts = random_bits(~key, group), signs = random_bits(key, group * height + bucket);
            Scalar found[MOST_BANDS][COLUMNS];
#pragma unroll
            for (int band = 0; band < MOST_BANDS; band++) {
                const int shifted = bucket + ((shifts >> 16 * band & 0xffff) * height >> 16);
                const i64 i = group * height + shifted - (shifted >= height ? height : 0);
                for (int c = 0; c < COLUMNS; c++)
                    found[band][c] = band < bands && i < a.rows ? entry(i, column(c)) : Scalar{};
            }
#pragma unroll
            for (int band = 0; band < MOST_BANDS; band++)
                for (int c = 0; c < COLUMNS; c++)
                    sums[band][c] = sums[band][c] +
                                    converted<double>(found[band][c], signs >> 63 - band & 1 ? -scale[c] : scale[c]);
        }
    };
    if (a.itemsize == sizeof(Scalar) && !a.weights) gather([&](i64 i, int j) { return a(i, j); });
    else gather([&](i64 i, int j) { return a.get(i, j); });
#pragma unroll
    for (int band = 0; band < MOST_BANDS; band++)
        for (int c = 0; c < COLUMNS; c++)
            if (band * height + bucket < rows && left + c * lanes < a.columns)
                partials[share * share_step + (i64)column(c) * rows + band * height + bucket] =
                    converted<REAL>(sums[band][c]);
}
