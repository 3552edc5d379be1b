// The small step of iterated Cholesky-QR, with a block for each member: the pass's factor, and whether it is the last.
//
// docs/algorithm.md gives the reasons for these limits. All are for a Gram matrix with a unit diagonal.

constexpr double NEAR_IDENTITY = 0.7, NOISE = 4 * EPS, LEAST_SQUARES = 1.0 / 16, MOST_SQUARES = 36;

struct Times {
    __device__ double operator()(double x, double y) const { return x * y; }
};

// Calls visit(i, j) for i <= j < n.
template <class Visit> __device__ void for_upper(int n, Visit visit) {
#pragma unroll 1
    for (int i = warp_index(); i < n; i += THREADS / 32)
#pragma unroll 1
        for (int j = i + lane_index(); j < n; j += 32) visit(i, j);
}

// A factor's square from `corner` on, as the real matrix that multiplies real columns from the right.
struct RealFactor {
    PaddedRows<double> factor;
    int corner, columns;
    __device__ double operator()(int i, int j) const {
        const bool exists = i / PARTS <= j / PARTS && j < columns * PARTS;
        const double entry = exists ? factor(corner + i / PARTS, corner + j / PARTS).part[(i + j) % PARTS] : 0;
        return i % PARTS > j % PARTS ? -entry : entry;
    }
};

__device__ void lay_out_for_the_sweep(const Iteration &work, int member, int pass) {
    const int n = work.n;
    const RealFactor whole = {work.factor(member), 0, n};
#pragma unroll 1
    for (int group = 0; 32 * group < n * PARTS; group++) {
        double2 *const above = work.triangle(member, pass, group);
#pragma unroll 4
        for (int e = threadIdx.x; e < 512 * group; e += THREADS) {
            const int i = e / 128 * 8 + e % 4 * 2, j = 32 * group + e % 128 / 4;
            above[e] = {-whole(i, j), -whole(i + 1, j)};
        }
        const int corner = 32 * group / PARTS;
        Blocks<4>{above + 512 * group}.load_triangle<2>(THREADS, RealFactor{whole.factor, corner, n - corner});
    }
}

// A member fails if an entry is not within `limit`, if R would overflow, or if the `final` pass is not enough. Its factor
// is then NaN. Shared memory holds two rows for Cholesky, and n + THREADS doubles after them.
KERNEL(iteration_cholesky)(Gate gate, Iteration work, i64 number, i64 final, double shift, double limit) {
    const int member = blockIdx.x, pass = number, n = work.n, shares = work.shares;
    if (gate.is_closed() || (pass && work.states[member].last < pass)) return;
    const PaddedRows<double> gram = work.factor(member);
    double *const reciprocals = (double *)((Wide *)dynamic_shared + 64 * CHUNKS), *const found = reciprocals + n;

    // 1. The Gram matrix. A zero column will be replaced by noise of unit norm.
    for_upper(n, [&](int i, int j) {
        Number<Precise> total = {};
#pragma unroll 8
        for (int k = 0; k < shares; k++)
            for (int p = 0; p < PARTS; p++) total.part[p] = Add()(total.part[p], work.sum((i64)member * shares + k, i, j).part[p]);
        for (int p = 0; p < PARTS; p++) gram(i, j).part[p] = i == j && p ? 0 : rounded(total.part[p]);
    });
    __syncthreads();
    const auto squares = [=](int j) { return gram(j, j).part[0]; };
    const bool has_zero_column = over_all<Larger>(n, [=](int j) { return squares(j) == 0; });
    const bool has_exact_sums = !over_all<Larger>(n, [=](int j) { return squares(j) < LEAST_SQUARES; });
    bool is_unfit = false;
    for (int j = threadIdx.x; j < n; j += THREADS) {
        const double largest = pass ? 0 : work.largest_in(member, j), root = root_of_scale(largest);
        is_unfit |= pass ? !(squares(j) > 0 && squares(j) <= MOST_SQUARES)
                         : !(largest <= limit && sqrt(squares(j)) / root <= 0.999 * LARGEST * root);
        reciprocals[j] = squares(j) == 0 ? 0 : 1 / squares(j);
    }
    __syncthreads();

    // 2. Its distance from the identity, in the Frobenius norm.
    double off_diagonal = is_unfit ? not_a_number() : 0;
    for_upper(n, [&](int i, int j) { off_diagonal += i < j ? square(gram(i, j)) * reciprocals[i] * reciprocals[j] : 0; });
    found[threadIdx.x] = off_diagonal;
    __syncthreads();
    off_diagonal = over_all<Add>(THREADS, [=](int k) { return found[k]; });
    const bool is_near_identity = has_exact_sums && 2 * off_diagonal <= NEAR_IDENTITY * NEAR_IDENTITY;
    const bool has_failed = off_diagonal != off_diagonal || (pass == final && !is_near_identity);

    // 3. Its Cholesky factor. The shift outweighs the rounding errors, so that this cannot break down.
    const double boost = has_failed ? not_a_number() : is_near_identity ? 1 : 1 + shift;
    for (int j = threadIdx.x; j < n; j += THREADS) gram(j, j).part[0] = boost * (squares(j) == 0 ? 1 : squares(j));
    __syncthreads();
    factor_by_panels(n, gram, shift / 4, [=](double diagonal) { return sqrt(shift * diagonal); }, gram);
    lay_out_for_the_sweep(work, member, pass);

    // 4. The smallest eigenvalue is at least the determinant over e, because the others have a sum below n.
    double determinant = has_zero_column ? 0 : 1;
#pragma unroll 1
    for (int j = lane_index(); j < n; j += 32) determinant *= square(gram(j, j)) * reciprocals[j];
    const double least_eigenvalue = across<32, Times>(determinant) / 3;
    const bool is_last = has_failed || is_near_identity || 4 * EPS * least_eigenvalue > shift;
    const bool needs_noise = !is_last && !(least_eigenvalue > 1024 * shift);
    for (int j = threadIdx.x; !pass && j < n; j += THREADS) {
        const double norm = reciprocals[j] == 0 ? 1 : needs_noise * NOISE / sqrt(reciprocals[j]);
        work.noise[member][j] = norm * sqrt(3.0 / PARTS / work.rows);
    }
    if (threadIdx.x == 0) work.states[member].last = pass + !is_last, work.states[member].has_failed = has_failed;
}
