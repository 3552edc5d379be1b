// The sketches that need no FFT.
//
// A thread owns one entry of the result, and a warp neighbouring ones. Blocks share nothing.

// The sketch has `bands` bands of rows. A's rows go in groups of one band's height, each group under its own cyclic
// shift and each row under its own sign. So a thread can gather its bucket: coalesced, and with no atomic sums to
// make the bits vary. Each of `shares` partial sketches takes every shares-th group.
KERNEL(sparse_sign)(Matrix a, u64 key, i64 bands, const Scalar *scales, Scalar *partials, i64 sketch_rows, i64 share_step,
                    i64 shares) {
    const i64 size = sketch_rows * a.columns, share = thread_index() / size;
    if (share >= shares) return;
    const Place at(thread_index() % size, sketch_rows, a.columns, a.row_major);
    const i64 band = ((at.lane + 1) * bands - 1) / sketch_rows;
    const i64 top = band * sketch_rows / bands, height = (band + 1) * sketch_rows / bands - top;
    const double scale = (scales ? scales[at.column].part[0] : 1) / sqrt((double)bands);
    Wide sum = {};
    for (i64 group = share; group * height < a.rows; group += shares) {
        const i64 shift = (random_bits(~key, group * bands + band) >> 32) * height >> 32;
        const i64 shifted = at.lane - top + shift, i = group * height + shifted - (shifted >= height ? height : 0);
        if (i < a.rows) sum = sum + converted<double>(a.get(i, at.column), scale * random_sign(key, i * bands + band));
    }
    partials[share * share_step + at.column * sketch_rows + at.lane] = converted<REAL>(sum);
}

// One row from each of equal ranges of `total_rows`, as methods/sample.py picks them. `a` holds those from
// `first_row` on, and the others are zero.
KERNEL(sample_rows)(Matrix a, u64 key, i64 total_rows, i64 first_row, double weight, const Scalar *scales,
                    Matrix sample) {
    const Place at(thread_index(), sample.rows, a.columns, a.row_major);
    if (!at.used) return;
    const i64 start = at.lane * total_rows / sample.rows, range = (at.lane + 1) * total_rows / sample.rows - start;
    const i64 i = start + random_bits(key, at.lane) % range - first_row;
    const Scalar entry = i >= 0 && i < a.rows ? a.get(i, at.column) : Scalar{};
    sample(at.lane, at.column) = converted<REAL>(entry, weight * (scales ? scales[at.column].part[0] : 1));
}

KERNEL(fill_gaussian)(Scalar *out, i64 size, u64 key, double deviation) {
    const i64 k = thread_index();
    if (k >= size) return;
    const u64 bits = random_bits(key, k);
    const double radius = sqrt(-2 * log(((bits >> 32) + 0.5) / 4294967296.0));
    out[k] = real_number<REAL>(deviation * radius * cos((bits & 0xffffffffULL) * (6.283185307179586 / 4294967296.0)));
}
