// Upper triangles with real diagonals, in one block's shared memory.
//
// GROUP neighbouring threads of a warp own a row of an inverse.

struct Upper {
    Scalar *origin;
    int down, right;
    __device__ Scalar &operator()(int i, int j) const { return origin[i * down + j * right]; }
    // A column-major square with one spare row has room for a second triangle, transposed, below its own.
    __device__ Upper below() const { return {origin + 1, right, down}; }
};

// Solves W R = I, which keeps (X W) R close to X. A group takes a row, and each of its lanes every GROUP-th entry, so
// nothing is read that another thread wrote. Rows are divided by R's diagonal last: the ratios of columns may overflow.
__device__ void invert(Upper r, Upper w, int n) {
    const int lane = threadIdx.x % GROUP;
    for (int first = warp_index() * (32 / GROUP); first < n; first += blockDim.x / GROUP) {
        const int i = first + lane_index() / GROUP;
        if (i < n && lane == 0) w(i, i) = real_number<REAL>(1);
        for (int j = first + 1; j < n; j++) {
            Scalar sum = {};
            for (int k = i + lane; k < j; k += GROUP) sum = fused(w(i, k), r(k, j), sum);
            sum = across<GROUP, Add>(sum);
            if (j > i && (j - i) % GROUP == lane) w(i, j) = over(-sum, r(j, j).part[0]);
        }
#pragma unroll 1
        for (int j = i + lane; j < n; j += GROUP) w(i, j) = over(w(i, j), r(i, i).part[0]);
    }
    __syncthreads();
}
