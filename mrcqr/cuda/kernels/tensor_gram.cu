// X^T X on the tensor cores, of X's real columns, with X kept nowhere.
//
// SPLITS neighbouring blocks own the same tiles of rows. A block's first SOLVERS warps load and solve a tile in their
// registers, while its other warps add up the one before it. Rows that are too wide for a warp come in two PANELS, and
// cannot be solved. CHAIN rows are added one after another, and the chains by Kahan's method.

__device__ void put_in_tile(const Rows &rows, int top, int left) {
    const int lane = lane_anew(), g = lane / 4;
    const int row = top + (g & 4 | g << 1 & 2 | g >> 1 & 1);  // in this order the rows use different banks
    double2 *const own = (double2 *)(tile_row(row) + left) + lane % 4;
#pragma unroll
    for (int j = 0; j < BLOCKS; j++)
#pragma unroll
        for (int h = 0; h < 2 * STRIPS; h++)
            own[4 * (h * LEADING + j)] = {rows.x[j][h / 2][h % 2 * 2], rows.x[j][h / 2][h % 2 * 2 + 1]};
    if (WIDTH % 16)  // the last group is read whole
        for (int h = 0; h < 2 * STRIPS; h++) own[4 * (h * LEADING + BLOCKS)] = {};
}

// `shares` are as finish_gram takes them, with one for each team of each SPLITS blocks. The band is summed if `measured`.
KERNEL(tensor_gram)(Input input, Solves solves, i64 measured, i64 first, double *totals, Pair *shares) {
    const Small triangle = {(double2 *)(shared_bands() + SHARED_BANDS)};
    if (ANY_INPUT && solves.count == 1) triangle.load_triangle<8>(THREADS, triangle_of(solves, 0, input.columns()));
    __syncthreads();
    const int start = blockIdx.x / SPLITS, stride = gridDim.x / SPLITS;

    // Each kind of warp has code of its own, so that neither holds the other's registers.
    if (warp_index() < SOLVERS) {
        const auto own_top = [] { return warp_anew() / PANELS * HEIGHT; };
        const auto own_left = [] { return warp_anew() % PANELS * 8 * BLOCKS; };
#pragma unroll 1
        for (int tile = start, turn = 0; (i64)tile * ROWS < input.a.rows; tile += stride, turn ^= 1) {
            Rows rows;
            rows.load<ANY_INPUT>(input, (i64)tile * ROWS + own_top(), own_left() / PARTS);
            Prefetch ahead(input.a, (i64)(tile + stride) * ROWS + own_top(), own_left() / PARTS);
            if (ANY_INPUT)
                apply_solves(rows, solves, input.columns(), triangle, 32 * SOLVERS, [&](int) { ahead.block(input.a); });
#pragma unroll 1
            for (int j = 0; !solves.count && j < BLOCKS / 2; j++) ahead.block(input.a);
            if (TILES == 1) block_barrier();
            put_in_tile(rows, turn % TILES * ROWS + own_top(), own_left());
            block_barrier();
        }
        return;
    }
    Sums sums = {};
    sums.bands() = {};
#pragma unroll 1
    for (int k = 0; k < 4 * EACH; k++) Sums::total(Sums::totals_in(totals), 0, k) = 0;
#pragma unroll 1
    for (int left = (tiles_in(input.a, ROWS) - start + stride - 1) / stride, turn = 0; left--; turn ^= 1) {
        // The solvers pass two barriers for each of several triangles, and one or two for the tile.
#pragma unroll 1
        for (int k = solves.count > 1 ? 2 * (int)solves.count : 0; k > TILES - 3; k--) block_barrier();
        sums.add_products(Role(turn % TILES));
        if (measured) sums.bands().first.add(Role(turn % TILES)), sums.bands().rest.add(Role(turn % TILES));
        if (left % (CHAIN / TEAM_ROWS) == 0) sums.carry_to(Sums::totals_in(totals));
    }
    sums.deposit(Sums::totals_in(totals), input.columns() * PARTS, measured, first, shares);
}
