// The accuracy check on triangles and inverses that lie in global memory, packed and column-major.
//
// A block owns one of the six norms, and GROUP neighbouring threads of a warp own a row or a column of its matrix.

// A null triangle counts as the identity, and a null inverse gives NaN. Each of the six blocks has its own `scratch`.
KERNEL(judge)(const Scalar *r2, const Scalar *r2_inverse, const Scalar *r, const Scalar *r_inverse, i64 rows, i64 n,
              const Scalar *sum_error, Wide *scratch, double *record) {
    const int task = blockIdx.x;
    const Scalar *triangle = task < 2 ? r2 : r;
    const Scalar *matrix = task % 2 == 0 ? triangle : task < 2 ? r2_inverse : r_inverse;
    if (!triangle || !matrix) {
        if (threadIdx.x == 0) record[task] = triangle ? not_a_number() : 1;
        if (threadIdx.x == 0 && task == 0) record[6] = 1, record[9] = 0;
        return;
    }
    const auto entries = [=](const Scalar *packed) { return [=](int i, int j) { return packed[j * rows + i]; }; };
    const NormSpace space(scratch + task * NORM_SPACE * n, n);
    give_accuracy(entries(triangle), entries(matrix), rows, n, sum_error, space, record);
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
