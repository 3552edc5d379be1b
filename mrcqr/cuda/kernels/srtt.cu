// The two ends of the SRTT. `width` is the bytes of one real in the FFT; a complex column goes as two real ones.
//
// sign_scale_cast divides the entries as `copy` does, in entries.cu. In gather_hartley a thread owns one entry of the
// sketch, and warps and blocks share nothing.

KERNEL(sign_scale_cast)(Matrix a, i64 lanes, u64 key, const u64 *maxima, i64 headroom, i64 width, void *out, i64 length) {
    for_entries(a, length, lanes, [=](i64 i, i64 j, Scalar x) {
        const double factor = random_sign(key, i) * column_scale(maxima, j, headroom);
        for (int p = 0; p < PARTS; p++) {
            const i64 at = (j * PARTS + p) * length + i;
            const double value = x.part[p] * factor;
            if (width == 2) ((unsigned short *)out)[at] = to_half((float)value);
            else if (width == 4) ((float *)out)[at] = (float)value;
            else ((double *)out)[at] = value;
        }
    });
}

__device__ double spectrum_entry(const void *spectrum, i64 width, i64 at) {
    if (width == 2) return from_half(((const unsigned short *)spectrum)[at], false).part[0];
    return width == 4 ? ((const float *)spectrum)[at] : ((const double *)spectrum)[at];
}

// Row i takes one bin from the i-th of `rows` equal ranges. The Hartley transform is Re - Im, and a bin in the upper
// half is the conjugate of its mirror image.
KERNEL(gather_hartley)(const void *spectrum, i64 width, i64 length, i64 distance, u64 key, i64 real_only,
                       const u64 *maxima, i64 headroom, const Scalar *scales, Matrix sketch) {
    const i64 rows = sketch.rows;
    const Place at(thread_index(), rows, sketch.columns, false);
    if (!at.used) return;
    const i64 bins = real_only ? length / 2 + 1 : length;
    const i64 first = at.lane * bins / rows, range = (at.lane + 1) * bins / rows - first;
    const i64 bin = first + (range ? random_bits(~key, at.lane) % range : 0);
    const bool mirrored = bin > length / 2;
    const double scale = (scales ? scales[at.column].part[0] : 1) / column_scale(maxima, at.column, headroom);
    Wide value;
    for (int p = 0; p < PARTS; p++) {
        const i64 entry = 2 * ((at.column * PARTS + p) * distance + (mirrored ? length - bin : bin));
        const double imaginary = real_only ? 0 : spectrum_entry(spectrum, width, entry + 1);
        value.part[p] =
            (spectrum_entry(spectrum, width, entry) + (mirrored ? imaginary : -imaginary)) / sqrt((double)rows);
    }
    sketch(at.lane, at.column) = converted<REAL>(value, scale);
}
