// The steps that no vendor library offers. Built once for each working type: -DREAL=float|double -DPARTS=1|2.
//
// Every argument is eight bytes wide and every index is 64-bit. Blocks have THREADS threads in one dimension.
// A matrix is an address with a row step and a column step, in elements.

#include <cuda_fp16.h>

#define THREADS 256
#define TILE 32
#define PASTE(name, real, parts) name##_##real##parts
#define TYPED(name, real, parts) PASTE(name, real, parts)
#define KERNEL(name) extern "C" __global__ void TYPED(name, REAL, PARTS)

typedef long long i64;
typedef unsigned long long u64;

template <class T> struct alignas(sizeof(T) * PARTS) Number {
    T part[PARTS];
};
typedef Number<REAL> Scalar;
typedef Number<double> Wide;

template <class To, class From> __device__ Number<To> converted(Number<From> x, double factor = 1) {
    Number<To> y;
    for (int p = 0; p < PARTS; p++) y.part[p] = (To)(x.part[p] * factor);
    return y;
}

template <class T> __device__ Number<T> real_number(double x) {
    Number<T> y = {};
    y.part[0] = (T)x;
    return y;
}

template <class T> __device__ Number<T> operator+(Number<T> x, Number<T> y) {
    for (int p = 0; p < PARTS; p++) x.part[p] += y.part[p];
    return x;
}

template <class T> __device__ Number<T> operator*(Number<T> x, Number<T> y) {
#if PARTS == 1
    return {{x.part[0] * y.part[0]}};
#else
    return {{x.part[0] * y.part[0] - x.part[1] * y.part[1], x.part[0] * y.part[1] + x.part[1] * y.part[0]}};
#endif
}

template <class T> __device__ Number<T> conjugate(Number<T> x) {
    for (int p = 1; p < PARTS; p++) x.part[p] = -x.part[p];
    return x;
}

// A maximum that keeps NaN.
__device__ double larger(double a, double b) { return b > a || b != b ? b : a; }

template <class T> __device__ double magnitude(Number<T> x) {
    return larger(fabs((double)x.part[0]), fabs((double)x.part[PARTS - 1]));
}

__device__ double square(Wide x) { return (x * conjugate(x)).part[0]; }

__device__ double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }

// SplitMix64 at position `index`: a draw needs no memory.
__device__ u64 random_bits(u64 key, u64 index) {
    u64 z = key + (index + 1) * 0x9e3779b97f4a7c15ULL;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
}

__device__ double random_sign(u64 key, u64 index) { return random_bits(key, index) >> 63 ? -1.0 : 1.0; }

__device__ i64 thread_index() { return (i64)blockIdx.x * THREADS + threadIdx.x; }

// A matrix in single precision may stand in for one in double, and is converted entry by entry.
__device__ Scalar entry_at(const void *a, i64 itemsize, i64 index) {
    if (sizeof(REAL) == 4 || itemsize == sizeof(Scalar)) return ((const Scalar *)a)[index];
    return converted<REAL>(((const Number<float> *)a)[index]);
}

// One of `lanes` x `columns` threads, numbered so that neighbours touch neighbouring memory.
struct Place {
    i64 lane, column;
    bool used;
    __device__ Place(i64 index, i64 lanes, i64 columns, bool row_major)
        : lane(row_major ? index / columns : index % lanes),
          column(row_major ? index % columns : index / lanes),
          used(index < lanes * columns) {}
};

// Calls write(i, j, a[i, j]) for i < padded_rows, with zeros below `rows`. With lanes == 0 the layouts differ, and
// the entries turn in a shared tile so that both the reads and the writes are coalesced.
template <class Write>
__device__ void for_entries(const void *a, i64 itemsize, i64 row_step, i64 column_step, i64 rows, i64 padded_rows, i64 columns,
                            bool row_major, i64 lanes, Write write) {
    __shared__ Scalar tile[TILE][TILE + 1];
    if (lanes) {
        const Place at(thread_index(), lanes, columns, row_major);
        for (i64 i = at.lane; at.used && i < padded_rows; i += lanes)
            write(i, at.column, i < rows ? entry_at(a, itemsize, i * row_step + at.column * column_step) : Scalar{});
        return;
    }
    const i64 across = (columns + TILE - 1) / TILE;
    const i64 top = blockIdx.x / across * TILE, left = blockIdx.x % across * TILE;
    const int fast = threadIdx.x % TILE;
    for (int slow = threadIdx.x / TILE; slow < TILE; slow += THREADS / TILE) {
        const i64 i = top + (row_major ? slow : fast), j = left + (row_major ? fast : slow);
        tile[slow][fast] = i < rows && j < columns ? entry_at(a, itemsize, i * row_step + j * column_step) : Scalar{};
    }
    __syncthreads();
    for (int slow = threadIdx.x / TILE; slow < TILE; slow += THREADS / TILE) {
        const i64 i = top + (row_major ? fast : slow), j = left + (row_major ? slow : fast);
        if (i < padded_rows && j < columns) write(i, j, tile[fast][slow]);
    }
}

// ---- Passes over the tall matrix

// Non-negative doubles order as their bits do, with NaN above Inf. `maxima` starts at zero.
KERNEL(column_maxima)(const void *a, i64 itemsize, i64 row_step, i64 column_step, i64 rows, i64 columns, i64 row_major, i64 lanes,
                      u64 *maxima) {
    const Place at(thread_index(), lanes, columns, row_major);
    if (!at.used) return;
    double largest = 0;
    for (i64 i = at.lane; i < rows; i += lanes)
        largest = larger(largest, magnitude(entry_at(a, itemsize, i * row_step + at.column * column_step)));
    atomicMax(maxima + at.column, (u64)__double_as_longlong(largest) << 1 >> 1);
}

KERNEL(copy)(const void *a, i64 itemsize, i64 row_step, i64 column_step, i64 rows, i64 columns, i64 row_major, i64 lanes,
             const Scalar *scales, void *out, i64 out_itemsize, i64 out_row_step, i64 out_column_step) {
    for_entries(a, itemsize, row_step, column_step, rows, rows, columns, row_major, lanes, [=](i64 i, i64 j, Scalar x) {
        const i64 at = i * out_row_step + j * out_column_step;
        if (scales) x = x * scales[j];
        if (out_itemsize == sizeof(Scalar)) ((Scalar *)out)[at] = x;
        else ((Number<float> *)out)[at] = converted<float>(x);
    });
}

// `entries` holds the rows, the columns and the bits of the values, `count` of each.
KERNEL(add_nudge)(const i64 *entries, i64 count, i64 first_row, i64 rows, Scalar *x, i64 row_step, i64 column_step) {
    const i64 k = thread_index();
    if (k >= count || entries[k] < first_row || entries[k] >= first_row + rows) return;
    Scalar &entry = x[(entries[k] - first_row) * row_step + entries[count + k] * column_step];
    entry.part[0] += (REAL)__longlong_as_double(entries[2 * count + k]);
}

// ---- The SRTT. `width` is the bytes of one real in the FFT; a complex column goes as two real ones.

// The power of two that brings a column's largest entry just below 2^headroom.
__device__ double fft_scale(const u64 *maxima, i64 j, i64 headroom) {
    if (!maxima) return 1;
    const i64 exponent = headroom - ((i64)(maxima[j] >> 52) - 1022);
    return __longlong_as_double((1023 + (exponent < -1000 ? -1000 : exponent > 1000 ? 1000 : exponent)) << 52);
}

KERNEL(sign_scale_cast)(const void *a, i64 itemsize, i64 row_step, i64 column_step, i64 rows, i64 columns, i64 row_major, i64 lanes,
                        u64 key, const u64 *maxima, i64 headroom, i64 width, void *out, i64 length) {
    for_entries(a, itemsize, row_step, column_step, rows, length, columns, row_major, lanes, [=](i64 i, i64 j, Scalar x) {
        const double factor = random_sign(key, i) * fft_scale(maxima, j, headroom);
        for (int p = 0; p < PARTS; p++) {
            const i64 at = (j * PARTS + p) * length + i;
            const double value = x.part[p] * factor;
            if (width == 2) ((__half *)out)[at] = __float2half((float)value);
            else if (width == 4) ((float *)out)[at] = (float)value;
            else ((double *)out)[at] = value;
        }
    });
}

__device__ double spectrum_entry(const void *spectrum, i64 width, i64 at) {
    if (width == 2) return __half2float(((const __half *)spectrum)[at]);
    return width == 4 ? ((const float *)spectrum)[at] : ((const double *)spectrum)[at];
}

// Row i takes one bin from the i-th of `rows` equal ranges. The Hartley transform is Re - Im, and a bin in the upper
// half is the conjugate of its mirror image.
KERNEL(gather_hartley)(const void *spectrum, i64 width, i64 length, i64 distance, u64 key, i64 real_only,
                       const u64 *maxima, i64 headroom, const Scalar *scales, Scalar *sketch, i64 rows, i64 columns) {
    const Place at(thread_index(), rows, columns, false);
    if (!at.used) return;
    const i64 bins = real_only ? length / 2 + 1 : length;
    const i64 first = at.lane * bins / rows, range = (at.lane + 1) * bins / rows - first;
    const i64 bin = first + (range ? random_bits(~key, at.lane) % range : 0);
    const bool mirrored = bin > length / 2;
    const double scale = (scales ? scales[at.column].part[0] : 1) / fft_scale(maxima, at.column, headroom);
    Wide value;
    for (int p = 0; p < PARTS; p++) {
        const i64 entry = 2 * ((at.column * PARTS + p) * distance + (mirrored ? length - bin : bin));
        const double imaginary = real_only ? 0 : spectrum_entry(spectrum, width, entry + 1);
        value.part[p] = (spectrum_entry(spectrum, width, entry) + (mirrored ? imaginary : -imaginary)) / sqrt((double)rows);
    }
    sketch[at.column * rows + at.lane] = converted<REAL>(value, scale);
}

// ---- Sparse and Gaussian sketches

// The sketch has `bands` bands of rows. A's rows go in groups of one band's height, each group under its own cyclic
// shift and each row under its own sign. So a thread can gather its bucket: coalesced, and with no atomic sums to
// make the bits vary. Each of `shares` partial sketches takes every shares-th group.
KERNEL(sparse_sign)(const void *a, i64 itemsize, i64 row_step, i64 column_step, i64 rows, i64 columns, i64 row_major, u64 key,
                    i64 bands, const Scalar *scales, Scalar *partials, i64 sketch_rows, i64 share_step, i64 shares) {
    const i64 size = sketch_rows * columns, share = thread_index() / size;
    if (share >= shares) return;
    const Place at(thread_index() % size, sketch_rows, columns, row_major);
    const i64 band = ((at.lane + 1) * bands - 1) / sketch_rows;
    const i64 top = band * sketch_rows / bands, height = (band + 1) * sketch_rows / bands - top;
    const double scale = (scales ? scales[at.column].part[0] : 1) / sqrt((double)bands);
    Wide sum = {};
    for (i64 group = share; group * height < rows; group += shares) {
        const i64 shift = (random_bits(~key, group * bands + band) >> 32) * height >> 32;
        const i64 shifted = at.lane - top + shift, i = group * height + shifted - (shifted >= height ? height : 0);
        if (i < rows)
            sum = sum + converted<double>(entry_at(a, itemsize, i * row_step + at.column * column_step), scale * random_sign(key, i * bands + band));
    }
    partials[share * share_step + at.column * sketch_rows + at.lane] = converted<REAL>(sum);
}

// One row from each of `count` equal ranges of `total_rows`, as methods/sample.py picks them. `a` holds those from
// `first_row` on, and the others are zero.
KERNEL(sample_rows)(const void *a, i64 itemsize, i64 row_step, i64 column_step, i64 rows, i64 columns, i64 row_major, u64 key,
                    i64 total_rows, i64 first_row, double weight, const Scalar *scales, Scalar *sample, i64 count) {
    const Place at(thread_index(), count, columns, row_major);
    if (!at.used) return;
    const i64 start = at.lane * total_rows / count, range = (at.lane + 1) * total_rows / count - start;
    const i64 i = start + random_bits(key, at.lane) % range - first_row;
    const Scalar entry = i >= 0 && i < rows ? entry_at(a, itemsize, i * row_step + at.column * column_step) : Scalar{};
    sample[at.column * count + at.lane] = converted<REAL>(entry, weight * (scales ? scales[at.column].part[0] : 1));
}

KERNEL(fill_gaussian)(Scalar *out, i64 size, u64 key, double deviation) {
    const i64 k = thread_index();
    if (k >= size) return;
    const u64 bits = random_bits(key, k);
    const double radius = sqrt(-2 * log(((bits >> 32) + 0.5) / 4294967296.0));
    out[k] = real_number<REAL>(deviation * radius * cos((bits & 0xffffffffULL) * (6.283185307179586 / 4294967296.0)));
}

// ---- Sums with no error of their own

// high + low. The intrinsics keep the compiler from fusing what must round separately.
struct Pair {
    double high, low;
    __device__ void add(double term, double rest = 0) {
        const double sum = __dadd_rn(high, term), taken = sum - high;
        low += (high - (sum - taken)) + (term - taken) + rest;
        high = sum;
    }
    __device__ void add_product(double x, double y) {
        if (sizeof(REAL) == 4) high += x * y;  // double precision has bits enough to spare
        else add(__dmul_rn(x, y), fma(x, y, -__dmul_rn(x, y)));
    }
};

struct Sum {
    Pair part[PARTS];
    // Add conjugate(x) y.
    __device__ void add_product(Scalar x, Scalar y) {
        for (int p = 0; p < PARTS; p++) part[0].add_product(x.part[p], y.part[p]);
        for (int p = 1; p < PARTS; p++) part[p].add_product(x.part[0], y.part[p]), part[p].add_product(-x.part[p], y.part[0]);
    }
};

KERNEL(add_partials)(const Scalar *partials, i64 count, i64 size, Sum *sums, i64 lanes, i64 first) {
    const Place at(thread_index(), lanes, size, true);
    if (!at.used) return;
    Sum sum = first ? Sum{} : sums[at.lane * size + at.column];
    for (i64 k = at.lane; k < count; k += lanes)
        for (int p = 0; p < PARTS; p++) sum.part[p].add(partials[k * size + at.column].part[p]);
    sums[at.lane * size + at.column] = sum;
}

// sums[lane] += left^H right over every lanes-th row, column-major. A thread takes a square of 2 x 2 entries.
KERNEL(add_exact_inner)(const Scalar *left, i64 left_row_step, i64 left_column_step, i64 left_columns, const Scalar *right,
                        i64 right_row_step, i64 right_column_step, i64 right_columns, i64 rows, i64 row_major,
                        i64 upper_only, Sum *sums, i64 lanes, i64 first) {
    const i64 down = (left_columns + 1) / 2;
    const Place at(thread_index(), lanes, down * ((right_columns + 1) / 2), row_major);
    const i64 top = at.column % down * 2, side = at.column / down * 2;
    if (!at.used || (upper_only && top > side)) return;
    const int height = top + 1 < left_columns ? 2 : 1, width = side + 1 < right_columns ? 2 : 1;
    Sum *const corner = sums + (at.lane * right_columns + side) * left_columns + top;
    Sum square[2][2] = {};
    for (int c = 0; c < 2; c++)
        for (int r = 0; r < 2; r++)
            if (!first && r < height && c < width) square[c][r] = corner[c * left_columns + r];
    for (i64 i = at.lane; i < rows; i += lanes)
        for (int c = 0; c < 2; c++)
            for (int r = 0; r < 2; r++)
                square[c][r].add_product(left[i * left_row_step + (top + r % height) * left_column_step],
                                         right[i * right_row_step + (side + c % width) * right_column_step]);
    for (int c = 0; c < 2; c++)
        for (int r = 0; r < 2; r++)
            if (r < height && c < width) corner[c * left_columns + r] = square[c][r];
}

// The band of x^H x: for each column, the real parts of its products with itself and with the next, over every
// lanes-th row. With `maxima`, the columns are first brought near 1.
KERNEL(band_shares)(const Scalar *x, i64 row_step, i64 column_step, i64 rows, i64 columns, i64 row_major,
                    const u64 *maxima, Pair *shares, i64 lanes) {
    const Place at(thread_index(), lanes, columns, row_major);
    if (!at.used) return;
    const double scale = fft_scale(maxima, at.column, 0);
    const i64 next = at.column + 1 < columns ? column_step : 0;
    Pair diagonal = {}, beside = {};
    for (i64 i = at.lane; i < rows; i += lanes) {
        const Scalar *entry = x + i * row_step + at.column * column_step, here = entry[0], there = entry[next];
        for (int p = 0; p < PARTS; p++) {
            diagonal.add_product(here.part[p] * scale, here.part[p] * scale);
            beside.add_product(here.part[p], there.part[p]);
        }
    }
    shares[2 * at.column * lanes + at.lane] = diagonal, shares[(2 * at.column + 1) * lanes + at.lane] = beside;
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

// `out` is column-major. A Gram matrix keeps only its upper triangle, and a real diagonal. With an exact `band`, that
// diagonal is the exact one, and the 2 x n `drift` gets the errors of the sums.
KERNEL(finish_sums)(const Sum *sums, i64 lanes, i64 rows, i64 columns, i64 row_major, i64 gram, const Pair *band,
                    Scalar *drift, Scalar *out) {
    const i64 k = thread_index();
    const Place at(k, rows, columns, row_major);
    if (!at.used) return;
    const i64 i = at.lane, j = at.column;
    Sum sum = {};
    for (i64 lane = 0; lane < lanes && (!gram || i <= j); lane++)
        for (int p = 0; p < (gram && i == j ? 1 : PARTS); p++)
            sum.part[p].add(sums[lane * rows * columns + k].part[p].high, sums[lane * rows * columns + k].part[p].low);
    if (band && (j == i || j == i + 1)) {
        const Pair exact = band[i + j];
        drift[i + j] = real_number<REAL>((exact.high - sum.part[0].high) + (exact.low - sum.part[0].low));
        if (j == i) sum.part[0] = exact;
        if (i == rows - 1) drift[2 * i + 1] = Scalar{};
    }
    for (int p = 0; p < PARTS; p++) out[j * rows + i].part[p] = (REAL)(sum.part[p].high + sum.part[p].low);
}

// ---- The audit of a tree's Q

// The band holds the squared residuals under the scales of `maxima`; divide them by the squared norms of R's columns.
KERNEL(relative_residuals)(const Pair *band, const Scalar *r, i64 rows, i64 columns, const u64 *maxima, Scalar *out) {
    const i64 j = thread_index();
    if (j >= columns) return;
    double squares = 0;
    for (i64 i = 0; i < rows; i++) squares += square(converted<double>(r[j * rows + i], fft_scale(maxima, j, 0)));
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

// ---- Triangles, all column-major

__device__ Wide phase_of(Scalar x) {
    const double size = magnitude(x);
    if (!(size > 0)) return real_number<double>(1);
    Wide unit;
    for (int p = 0; p < PARTS; p++) unit.part[p] = x.part[p] / size;
    return converted<double>(unit, 1 / sqrt(square(unit)));
}

// out = the upper triangle of `a`, its diagonal real and multiplied by `boost`. With `phases`, rows are turned to a
// non-negative diagonal, and the turns are stored for Q's columns. A non-zero `info` makes every entry NaN.
KERNEL(copy_triangle)(const Scalar *a, i64 leading, i64 rows, i64 columns, double boost, Scalar *phases,
                      const int *info, Scalar *out, i64 row_step, i64 column_step) {
    const Place at(thread_index(), rows, columns, false);
    if (!at.used) return;
    const i64 i = at.lane, j = at.column;
    Wide x = {};
    if (i <= j) {
        x = converted<double>(a[j * leading + i]);
        if (phases) {
            const Wide phase = phase_of(a[i * leading + i]);
            x = x * conjugate(phase);
            if (i == j) phases[i] = converted<REAL>(phase);
        }
        if (i == j) x = real_number<double>(x.part[0] * boost);
        if (info && *info) x = real_number<double>(not_a_number());
    }
    out[i * row_step + j * column_step] = converted<REAL>(x);
}

// `count` identity matrices, `step` elements apart.
KERNEL(identities)(Scalar *out, i64 n, i64 count, i64 step) {
    const Place at(thread_index(), n * n, count, false);
    if (at.used) out[at.column * step + at.lane] = real_number<REAL>(at.lane % (n + 1) == 0);
}

// ---- The verdict

#define HALF_STEPS 20

// Six blocks estimate six 2-norms by power iteration. Blocks 2k and 2k + 1 take a triangle and its inverse, so their
// product is a condition number: of R2 with unit columns, of R with unit columns, and of R. Four more numbers
// follow in `record`: R2's largest column norm, the smallest and largest of R's column maxima, and the norm of `drift`.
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
