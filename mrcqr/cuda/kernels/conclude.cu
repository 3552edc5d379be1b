// All that follows a Gram matrix, in one launch: R2, its inverse, R = R2 ... solves[0], and the accuracy check.
//
// A block owns one of the accuracy check's six norms, and its own copy of the triangles. In a product, a warp owns a column
// and a thread an entry.

template <class Visit> __device__ void for_square(int n, Visit visit) {
#pragma unroll 1
    for (int j = warp_index(); j < n; j += THREADS / 32)
#pragma unroll 1
        for (int i = lane_index(); i < n; i += 32) visit(i, j);
}

// Each of the accuracy check's six blocks works out for itself what it needs, so none waits for another. All matrices are
// packed and column-major. Shared memory holds a NormSpace and `leading` x n entries, with `leading` > n.
KERNEL(conclude)(const Scalar *gram, i64 n, Solves solves, const Scalar *sum_error, i64 leading, Scalar *r2,
                 Scalar *r2_inverse, Scalar *r, double *record) {
    const int task = blockIdx.x;
    Wide *const space = (Wide *)dynamic_shared;
    Upper triangle = {(Scalar *)(space + NORM_SPACE * n), 1, (int)leading}, spare = triangle.below();
    for_square(n, [&](int i, int j) {
        if (i <= j) spare(i, j) = gram[j * n + i];
    });
    __syncthreads();
    cholesky(spare, triangle, n);

    for (int s = task < 2 ? 0 : solves.count; s--;) {
        const Scalar *const right = solves[s];
        for_square(n, [&](int i, int j) {
            Scalar sum = {};
            for (int k = i; k <= j; k++) sum = fused(triangle(i, k), right[j * solves.leading + k], sum);
            if (i <= j) spare(i, j) = sum;
        });
        __syncthreads();
        const Upper swapped = triangle;
        triangle = spare, spare = swapped;
    }
    if (task % 2) invert(triangle, spare, n);

    const Upper matrix = task % 2 ? spare : triangle;
    if (Scalar *const out = task == 0 ? r2 : task == 1 ? r2_inverse : task == 4 ? r : nullptr)
        for_square(n, [&](int i, int j) { out[j * n + i] = i <= j ? matrix(i, j) : Scalar{}; });
    give_accuracy(triangle, matrix, n, n, sum_error, NormSpace(space, n), record);
}
