// The accuracy check on triangles and inverses that lie in global memory, packed and column-major.
//
// Six blocks estimate six 2-norms. Blocks 2k and 2k + 1 take a triangle and its inverse, so their product is a condition
// number: of R2 with unit columns, of R with unit columns, and of R. Block 6 finds the ratio of R2's column norms and
// the norm of `sum_error`, and block 7 the smallest and the largest of R's column maxima.

// The norm of a Gram matrix's errors, from those on its band, as base/host_steps.py has it.
__device__ double sum_error_norm(const Scalar *sum_error, const double *norms, int n) {
    const auto error = [=](int j) { return sum_error[2 * j].part[0] / norms[j] / norms[j]; };
    const double worst = over_all<Larger>(n, [=](int j) { return fabs(error(j)); });
    const int place = over_all<Larger>(n, [=](int j) { return fabs(error(j)) == worst ? j : 0.0; });
    const double shared = sqrt(worst * over_all<Larger>(n, [=](int j) { return fabs(error(j)) * (j != place); }));
    const double trace = over_all<Add>(n, [=](int j) { return fmin(fmax(error(j), -shared), shared); });
    const double beside =
        over_all<Add>(n - 1, [=](int j) { return fabs(sum_error[2 * j + 1].part[0] / norms[j] / norms[j + 1]); });
    return larger(fabs(trace), larger(2 * shared, 1.5 * beside));
}

// As norm_of, for at most SIZE columns. Its steps are so short that their latency counts, so each thread keeps its
// entries of a row and of a column in registers.
template <int SIZE, class Entry> __device__ double small_norm_of(Entry entry, int rows, int n, Wide *iterates) {
    constexpr int COUNT = SIZE / GROUP;
    const int k = threadIdx.x / GROUP, lane = threadIdx.x % GROUP;
    Wide in_row[COUNT], in_column[COUNT], *from = iterates, *to = iterates + SIZE;
    const auto other = [=](int c) { return c / 2 * 2 * GROUP + 2 * lane + c % 2; };
    double size = 0;
#pragma unroll
    for (int c = 0; c < COUNT; c++) {
        in_row[c] = entry(k, other(c), k <= other(c) && k < rows && other(c) < n);
        in_column[c] = conjugate(entry(other(c), k, other(c) <= k && other(c) < rows && k < n));
        size = larger(size, magnitude(in_column[c]));
    }
    size = across<GROUP, Larger>(size);
    if (!lane && k < SIZE) to[k].part[0] = size, from[k] = first_iterate(k);
    __syncthreads();
    const double largest = over_all<Larger>(n, [=](int j) { return to[j].part[0]; }), scale = 1 / largest;
    __syncthreads();
    const auto step = [&](const Wide (&entries)[COUNT], const Wide *x, Wide *y) {
        if (k < SIZE) {
            Wide sums[4] = {};
#pragma unroll
            for (int c = 0; c < COUNT; c++) sums[c % 4] = fused(entries[c], x[other(c)], sums[c % 4]);
            const Wide sum = across<GROUP, Add>((sums[0] + sums[1]) + (sums[2] + sums[3]));
            if (!lane) y[k] = sum;
        }
        __syncthreads();
    };
#pragma unroll
    for (int c = 0; c < COUNT; c++) in_row[c] = times(in_row[c], scale), in_column[c] = times(in_column[c], scale);
#pragma unroll 1
    for (int count = 0; count < HALF_STEPS; count += 2) step(in_row, from, to), step(in_column, to, from);
    const auto squares = [=](const Wide *x) { return over_all<Add>(n, [=](int j) { return square(x[j]); }); };
    return largest * sqrt(squares(from) / squares(to));
}

// Each column's largest entry goes to `maxima`, and its norm to `norms`.
__device__ void measure_columns(const Scalar *triangle, int rows, int n, double *maxima, double *norms) {
    const int lane = threadIdx.x % GROUP;
#pragma unroll 1
    for (int first = warp_index() * (32 / GROUP); first < n; first += THREADS / GROUP) {
        const int j = first + lane_index() / GROUP, height = j < n ? min(j + 1, rows) : 0;
        const auto each_entry = [&](auto visit) {
#pragma unroll 1
            for (int top = lane; top < height; top += 8 * GROUP) {
                Scalar found[8];
#pragma unroll
                for (int k = 0; k < 8; k++)
                    found[k] = top + k * GROUP < height ? triangle[j * rows + top + k * GROUP] : Scalar{};
#pragma unroll
                for (int k = 0; k < 8; k++) visit(found[k]);
            }
        };
        double size = 0, squares = 0;
        each_entry([&](Scalar x) { size = larger(size, magnitude(x)); });
        size = across<GROUP, Larger>(size);
        const double scale = 1 / size;
        each_entry([&](Scalar x) { squares += square(converted<double>(x, scale)); });
        squares = across<GROUP, Add>(squares);
        if (j < n && !lane) maxima[j] = size, norms[j] = size * sqrt(squares);
    }
    __syncthreads();
}

// A null R2 counts as the identity, and a null inverse gives NaN. Each block has its own `scratch`.
KERNEL(judge)(const Scalar *r2, const Scalar *r2_inverse, const Scalar *r, const Scalar *r_inverse, i64 rows, i64 n,
              const Scalar *sum_error, Wide *scratch, double *record) {
    constexpr int SMALL = 64 / PARTS;
    __shared__ __align__(16) Wide iterates[2 * SMALL];
    const int task = blockIdx.x, leading = rows;
    const bool is_of_r2 = task < 2 || task == 6, inverted = task % 2 && task < 6;
    const Scalar *const triangle = is_of_r2 ? r2 : r, *const matrix = !inverted  ? triangle
                                                                      : is_of_r2 ? r2_inverse
                                                                                 : r_inverse;
    const auto report = [=](int word, double value) {
        if (threadIdx.x == 0) record[word] = value;
    };
    if (!triangle || !matrix) {
        report(task, triangle ? not_a_number() : 1);
        if (task == 6) report(9, 0);
        return;
    }
    const NormSpace space(scratch + task * NORM_SPACE * n, n);
    double *const norms = space.weights;
    measure_columns(triangle, rows, n, space.maxima, norms);
    const auto largest = [=](const double *x) { return over_all<Larger>(n, [=](int j) { return x[j]; }); };
    const auto largest_reciprocal = [=](const double *x) { return over_all<Larger>(n, [=](int j) { return 1 / x[j]; }); };
    if (task == 6 && warp_index() == 0) report(6, largest(norms) * larger(1.0, largest_reciprocal(norms)));
    if (task == 6 && warp_index() == 1) {
        const double norm = sum_error ? sum_error_norm(sum_error, norms, n) : 0;
        if (lane_index() == 0) record[9] = norm;
    }
    if (task == 7 && warp_index() == 0) report(7, 1 / largest_reciprocal(space.maxima)), report(8, largest(space.maxima));
    if (task >= 6) return;

    for (int j = threadIdx.x; j < n; j += THREADS) space.weights[j] = task >= 4 ? 1 : inverted ? norms[j] : 1 / norms[j];
    __syncthreads();
    const auto entry = [=](int i, int j, bool exists = true) {
        return converted<double>(exists ? matrix[j * leading + i] : Scalar{},
                                 exists ? space.weights[inverted ? i : j] : 0);
    };
    if (n <= 32) report(task, small_norm_of<32>(entry, rows, n, iterates));
    else if (n <= SMALL) report(task, small_norm_of<SMALL>(entry, rows, n, iterates));
    else report(task, norm_of(entry, rows, n, space));
}

// As in methods/limits.py.
struct Limits {
    double condition, norm_ratio, smallest, largest, eps, least_sums, cholesky, room;
};

// One thread: record[10] becomes 0 if the accuracy check passes. If not, it becomes 1, and so does any `status`.
KERNEL(decide)(double *record, Limits limits, int *status) {
    if (thread_index()) return;
    const double sums = larger(record[9] / limits.eps, limits.least_sums);
    const bool is_kept = record[0] * record[1] <= limits.condition && record[6] <= limits.norm_ratio &&
                         record[7] >= limits.smallest && record[8] <= limits.largest &&
                         record[1] * record[1] * (sums + limits.cholesky) <= limits.room;
    record[10] = !is_kept;
    if (!is_kept && status) *status = 1;
}

// One thread: `status` becomes 1 unless all these words are within the limit.
KERNEL(bound_words)(const double *words, i64 count, double limit, int *status) {
    for (int k = 0; !thread_index() && k < count; k++)
        if (!(words[k] <= limit)) *status = 1;
}
