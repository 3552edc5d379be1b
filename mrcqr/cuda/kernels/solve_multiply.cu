// out = X factor, with X kept nowhere; or X itself, if the factor has no address. `out` may be the input itself. The
// factor is column-major, and follows the triangle in shared memory.
//
// A block owns every gridDim-th tile, and a warp 32 of its rows from fetching to storing. A thread owns a row in the
// solve, and its entries of a Strip in the product.

// Nothing is written if there is a `refusal`, and it is not zero.
KERNEL(solve_multiply)(Input input, Solves solves, Staging staging, Matrix factor, i64 triangular, i64 whole, Matrix out,
                       const i64 *refusal) {
    if (refusal && *refusal) return;
    const Factor right = {staging.triangle().block(0, solves.count ? COLUMN_BLOCKS : 0).entries, triangular != 0, whole != 0};
    sweep(input, solves, staging, [&](Tile tile, i64 top) {
        const Tile own = tile.own_rows();
#pragma unroll 1
        for (int column = 0; column * NB < out.columns; column++) {
            Strip strip = {};
            if (factor.address) {
                if (top < (i64)gridDim.x * ROWS || !whole) {
                    __syncthreads();
                    right.fill(column, column + 1, (const Scalar *)factor.address, factor.rows, factor.columns, factor.column_step);
                    __syncthreads();
                }
#pragma unroll 1
                for (int row = 0; row < right.blocks_in(column) && row * NB < factor.rows; row++)
                    strip.add_product(own.from(0, row * NB), right.block(row, column));
            } else {
                strip.load(own.from(0, column * NB));
            }
            strip.store(out, top + 32 * warp_index(), column * NB);
        }
        __syncwarp();
    });
}
