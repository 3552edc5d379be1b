// out = X factor, with X kept nowhere; or X itself, if the factor has no rows. `out` may be the input itself. The
// factor follows the solves in shared memory.
//
// A block owns every gridDim-th tile, and a warp 32 of its rows from loading to storing. A thread owns a row in the
// solve, and its entries of an Accumulator in the product.

__device__ void multiply_rows(Tile own, Factor right) {
    Strip strips[COLUMN_BLOCKS] = {};
#pragma unroll
    for (int column = 0; column < COLUMN_BLOCKS; column++)
#pragma unroll 1
        for (int row = 0; row < right.blocks_in(column); row++)
            strips[column].add<NB>(own.from(0, row * NB), right.block(row, column));
    __syncwarp();
#pragma unroll
    for (int column = 0; column < COLUMN_BLOCKS; column++)
        strips[column].each([&](int i, int j, Scalar &sum, int) { own.from(0, column * NB)(i, j) = sum; });
    __syncwarp();
}

KERNEL(solve_multiply)(Input input, Solves solves, Matrix factor, i64 triangular, Matrix out) {
    const Factor right = {solves.count ? shared_triangle().end() : shared_triangle().entries, triangular != 0};
    right.fill([&](int i, int j) { return i < factor.rows && j < factor.columns ? factor(i, j) : Scalar{}; });
    __syncthreads();
    sweep(input, solves, [&](i64 top) {
        if (factor.rows) multiply_rows(shared_tile().own_rows(), right);
        store(shared_tile(), top, out);
    });
}
