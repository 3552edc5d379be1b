// out = X factor on the tensor cores, with X kept nowhere. `out` may be the input itself. The factor is column-major, and
// may be in double precision though the input is not. One with no address is the identity.
//
// A block owns every gridDim-th tile of rows, and each of its warps HEIGHT of those. So that memory never rests, a warp
// asks for its next rows while it solves, and stores each block of the product as soon as it has it.

// Nothing is written if there is a `refusal`, and it is not zero. For a narrower `out`, pass the factor as a full one.
KERNEL(tensor_multiply)(Input input, Solves solves, Matrix factor, i64 triangular, Matrix out, const i64 *refusal) {
    if (refusal && *refusal) return;
    constexpr int ROWS = THREADS / 32 * HEIGHT;
    const Small triangle = {(double2 *)dynamic_shared}, right = solves.count ? triangle.after_a_triangle() : triangle;
    if (ANY_INPUT && solves.count == 1) triangle.load_triangle<8>(THREADS, triangle_of(solves, 0, input.columns()));
    const int n = factor.rows, columns = factor.columns, leading = factor.column_step;
    if (sizeof(REAL) == 4 && factor.itemsize == sizeof(Wide))
        right.load_factor(RealView<double>{(const Wide *)factor.address, n, columns, leading}, triangular);
    else right.load_factor(RealView<REAL>{(const Scalar *)factor.address, n, columns, leading}, triangular);
    __syncthreads();

#pragma unroll 1
    for (int tile = blockIdx.x; tile < tiles_in(input.a, ROWS); tile += gridDim.x) {
        const auto top = [=] { return (i64)tile * ROWS + warp_anew() * HEIGHT; };
        Rows rows;
        rows.load<ANY_INPUT>(input, top(), 0);
        if (ANY_INPUT) {
            Prefetch ahead(input.a, top() + gridDim.x * ROWS, 0);
            apply_solves(rows, solves, input.columns(), triangle, THREADS, [&](int) { ahead.block(input.a); });
        }
        const double2 *const own = right.pairs + lane_anew();
        const auto by_full_factor = [&](auto cursor) {
#pragma unroll 1
            for (int j = 0; j * PER_BLOCK < columns; j++) rows.store_product(own + Small::full(0, j), BLOCKS, cursor);
        };
        if (triangular || WIDTH > 168) {  // no GPU has room for a wider full factor
            Cursor<Scalar> cursor(out, top(), 0);
#pragma unroll
            for (int j = 0; j < BLOCKS; j++) rows.store_product(own + Small::triangular(0, j), j + 1, cursor);
        } else if (out.is_narrow()) {
            by_full_factor(Cursor<Number<float>>(out, top(), 0));
        } else {
            by_full_factor(Cursor<Scalar>(out, top(), 0));
        }
    }
}
