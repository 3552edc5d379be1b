// Upper triangles with real diagonals, for one block.
//
// GROUP neighbouring threads of a warp own an entry in a Cholesky factor's current row, or a row of an inverse.

struct Upper {
    Scalar *origin;
    int down, right;
    __device__ Scalar &operator()(int i, int j) const { return origin[i * down + j * right]; }
    // A column-major square with one spare row has room for a second triangle, transposed, below its own.
    __device__ Upper below() const { return {origin + 1, right, down}; }
};

// A row of R2 at a time. Summing the small terms first keeps the diagonal's error from growing with n.
// NaN after a breakdown.
__device__ void cholesky(Upper gram, Upper r2, int n) {
    const int lane = threadIdx.x % GROUP;
    for (int i = 0; i < n; i++) {
        for (int first = i + warp_index() * (32 / GROUP); first < n; first += THREADS / GROUP) {
            const int j = first + lane_index() / GROUP;
            Scalar sum = {}, squares = {};
            for (int k = lane; k < i; k += GROUP) {
                const Scalar above = conjugate(r2(k, i));
                squares = fused(above, r2(k, i), squares), sum = fused(above, r2(k, j < n ? j : i), sum);
            }
            const REAL pivot = gram(i, i).part[0] - across<GROUP, Add>(squares.part[0]);
            const REAL root = sqrt(pivot > 0 ? pivot : (REAL)not_a_number());
            sum = across<GROUP, Add>(sum);
            if (j < n && lane == 0) r2(i, j) = j == i ? real_number<REAL>(root) : over(gram(i, j) + -sum, root);
        }
        __syncthreads();
    }
}

// Solves W R = I, which keeps (X W) R close to X. A group takes a row, and each of its lanes every GROUP-th entry, so
// nothing but the diagonal is read that another thread wrote. Rows are scaled by it last: the ratios of columns may
// overflow.
__device__ void invert(Upper r, Upper w, int n) {
    for (int j = threadIdx.x; j < n; j += blockDim.x) w(j, j) = real_number<REAL>(1 / r(j, j).part[0]);
    __syncthreads();
    const int lane = threadIdx.x % GROUP;
    for (int first = warp_index() * (32 / GROUP); first < n; first += blockDim.x / GROUP) {
        const int i = first + lane_index() / GROUP;
        for (int j = first + 1; j < n; j++) {
            const REAL reciprocal = w(j, j).part[0];
            Scalar sum = j > i && lane == 0 ? r(i, j) : Scalar{};
            for (int k = i + 1 + lane; k < j; k += GROUP) sum = fused(w(i, k), r(k, j), sum);
            sum = across<GROUP, Add>(sum);
            if (j > i && (j - i - 1) % GROUP == lane) w(i, j) = times(sum, -reciprocal);
        }
#pragma unroll 1
        for (int j = i + 1 + lane; j < n; j += GROUP) w(i, j) = times(w(i, j), w(i, i).part[0]);
    }
    __syncthreads();
}
