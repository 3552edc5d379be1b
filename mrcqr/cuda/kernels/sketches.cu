// A sample of rows, and a Gaussian matrix.
//
// A thread owns one entry of the result, and a warp neighbouring ones. Blocks share nothing.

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
