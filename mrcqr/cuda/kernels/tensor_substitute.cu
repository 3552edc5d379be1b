// out = X on the tensor cores, for a single solve. `out` may be the input itself.
//
// A block owns every gridDim-th tile of rows, and each of its warps HEIGHT of those. So that memory never rests, a warp
// stores each block of columns as soon as it is solved.

KERNEL(tensor_substitute)(Input input, Solves solves, Matrix out) {
    constexpr int ROWS = THREADS / 32 * HEIGHT;
    const Small triangle = {(double2 *)dynamic_shared};
    triangle.load_triangle<8>(THREADS, triangle_of(solves, 0, input.columns()));
    __syncthreads();
#pragma unroll 1
    for (int tile = blockIdx.x; tile < tiles_in(input.a, ROWS); tile += gridDim.x) {
        const auto top = [=] { return (i64)tile * ROWS + warp_anew() * HEIGHT; };
        Rows rows;
        rows.load<false>(input, top(), 0);
        Cursor<Scalar> cursor(out, top(), 0);
        rows.solve(triangle, [&](int j) { store_block(cursor, rows.x[j]); });
    }
}
