// What comes before and after the passes of iterated Cholesky-QR.

constexpr int POWER_STEPS = 4, LEAST_LANES = 8;

// Each column's largest entry, with `scans` blocks for each member. Shared memory holds a double for each thread, and at
// least LEAST_LANES for each column.
KERNEL(iteration_scan)(Gate gate, Iteration work, Stack a) {
    if (gate.is_closed()) return;
    const int n = work.n, scans = work.scans;
    const Matrix from = a[blockIdx.x / scans];
    const int lanes = max(THREADS / n, from.row_major ? 1 : LEAST_LANES);
    double *const found = (double *)dynamic_shared;
#pragma unroll 1
    for (int e = threadIdx.x; e < lanes * n; e += THREADS) {
        const int lane = from.row_major ? e / n : e % lanes, j = from.row_major ? e % n : e / lanes;
        const i64 first = blockIdx.x % scans * lanes + lane, step = scans * lanes;
        REAL largest = 0;
#pragma unroll 1
        for (i64 i = first; from.is_half() && i < from.rows; i += step) largest = larger(largest, magnitude(from.stored(i, j)));
#pragma unroll 1
        for (i64 top = first; !from.is_half() && top < from.rows; top += 8 * step) {
            Scalar some[8];
#pragma unroll
            for (int k = 0; k < 8; k++) some[k] = top + k * step < from.rows ? from(top + k * step, j) : Scalar{};
#pragma unroll
            for (int k = 0; k < 8; k++) largest = larger(largest, magnitude(some[k]));
        }
        found[lane * n + j] = largest;
    }
    __syncthreads();
    for (int j = threadIdx.x; j < n; j += THREADS) {
        double largest = 0;
#pragma unroll 4
        for (int lane = 0; lane < lanes; lane++) largest = larger(largest, found[lane * n + j]);
        work.maxima[blockIdx.x][j] = largest;
    }
}

// An estimate of each member's condition number, by a few steps of the power method on R and on its inverse at once.
//
// A block takes a member, and a thread one entry of both iterates. Shared memory holds 2n Wide and 2n doubles.
KERNEL(iteration_condition)(Gate gate, Iteration work) {
    if (gate.is_closed()) return;
    const int member = blockIdx.x, n = work.n, j = min((int)threadIdx.x, n - 1);
    const bool exists = threadIdx.x < n;
    const PaddedRows<double> r = work.product(member, work.states[member].last);
    Wide *const multiplied = (Wide *)dynamic_shared, *const solved = multiplied + n;
    double *const weights = (double *)(solved + n), *const sizes = weights + n;
    const auto largest_of = [=](double own) {
        __syncthreads();
        if (exists) sizes[j] = own;
        __syncthreads();
        return over_all<Larger>(n, [=](int k) { return sizes[k]; });
    };
    const auto normalize = [=](Wide &x) {
        const double largest = largest_of(magnitude(x));
        x = times(x, 1 / largest);
        largest_of(square(x));
        const double norm = sqrt(over_all<Add>(n, [=](int k) { return sizes[k]; }));
        x = times(x, 1 / norm);
        return largest * norm;
    };

    // What undoes each column's scale, relative to the largest.
    const double largest = work.largest_in(member, j), root = largest == 0 ? 0 : inverse_of_power(root_of_scale(largest));
    const double share = root / largest_of(root), weight = share * share, diagonal = r(j, j).part[0] * weight;
    if (exists) weights[j] = weight;
    Wide x = first_iterate(j), y = x;
    double condition = 0;
#pragma unroll 1
    for (int step = 0; step < POWER_STEPS; step++) {
        if (exists) multiplied[j] = x;
        x = times(x, diagonal);
        const bool is_adjoint = step % 2;  // then the columns are taken from the first on, and otherwise from the last
        const double reciprocal = 1 / diagonal;
#pragma unroll 1
        for (int done = 0; done < n; done += 8) {
            const auto column = [=](int c) { return is_adjoint ? done + c : n - 1 - done - c; };
            const auto is_used = [=](int c) { return is_adjoint ? column(c) < j : column(c) > j; };
            Wide entries[8];
#pragma unroll
            for (int c = 0; c < 8; c++) entries[c] = is_used(c) ? conjugate(r(column(c), j)) : Wide{};
#pragma unroll
            for (int c = 0; c < 8; c++) {
                const int k = column(c);
                if (exists && k == j) solved[j] = y = times(y, reciprocal);
                __syncthreads();
                if (!is_used(c)) continue;
                const Wide entry = times(entries[c], weights[is_adjoint ? j : k]);
                x = fused(entry, multiplied[k], x), y = fused(-entry, solved[k], y);
            }
        }
        condition = normalize(x);
        condition *= normalize(y);
    }
    if (threadIdx.x == 0) work.states[member].condition = condition;
}

// The columns of a wide member's R beyond its square: Q^H times those of A. A thread takes one entry.
KERNEL(iteration_rest)(Gate gate, Iteration work, Stack q, Stack a, Stack r) {
    const int rows = a.first.rows, columns = a.first.columns;
    const i64 member = thread_index() / (rows * columns);
    if (gate.is_closed() || member >= work.members) return;
    const int e = thread_index() % (rows * columns), i = e / columns, j = e % columns;
    const Matrix left = q[member], right = a[member];
    Sum sum = {};
#pragma unroll 4
    for (int k = 0; k < rows; k++) sum.add_product(left(k, i), right.stored(k, j));
    Scalar entry;
    for (int p = 0; p < PARTS; p++) entry.part[p] = rounded(sum.part[p]);
    r[member](i, j) = unless_infinite(entry);
    if (!(magnitude(entry) <= LARGEST)) raise_to(&work.states[member].has_failed, 1);
}

// One warp. The `record` gets the worst condition number, how many members there are from the first failed one on, and
// the most passes. A failure sets any `status` to 1.
KERNEL(iteration_summary)(Gate gate, Iteration work, double *record, int *status) {
    if (gate.is_closed()) return;
    double condition = 0, from_failure = 0, passes = 0;
#pragma unroll 8
    for (int k = threadIdx.x; k < work.members; k += 32) {
        const State state = work.states[k];
        condition = larger(condition, state.condition), passes = larger(passes, state.last + 1.0);
        from_failure = larger(from_failure, state.has_failed ? work.members - k : 0.0);
    }
    condition = across<32, Larger>(condition), from_failure = across<32, Larger>(from_failure);
    passes = across<32, Larger>(passes);
    if (threadIdx.x) return;
    record[0] = condition, record[1] = from_failure, record[2] = passes;
    if (from_failure && status) *status = 1;
}
