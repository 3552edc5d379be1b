// A pass over X = input solves[0]^-1 solves[1]^-1 ..., a tile at a time. Every sweep kernel gets X from here, and so
// gets the same bits.
//
// A block owns every gridDim-th tile, and a warp 32 of its rows. On a diagonal block of NB columns a thread owns a row,
// in registers; the updates between those blocks are the whole warp's.

// True substitution on a warp's own rows. `r` holds the triangle negated, with the reciprocals of its diagonal.
__device__ void substitute_rows(Tile own, Factor r, int n) {
#pragma unroll 1
    for (int column = 0; column * NB < n; column++) {
        const Tile here = own.from(0, column * NB);
        if (COLUMN_BLOCKS > 1 && column) {
            Strip strip;
            strip.each([&](int i, int j, Scalar &sum, int) { sum = here(i, j); });
#pragma unroll 1
            for (int row = 0; row < column; row++) strip.add<NB>(own.from(0, row * NB), r.block(row, column));
            strip.each([&](int i, int j, Scalar &sum, int) { here(i, j) = sum; });
            __syncwarp();
        }
        const Block diagonal = r.block(column, column);
        const int lane = lane_anew();
        Scalar x[NB];  // a row to a thread
#pragma unroll
        for (int j = 0; j < NB; j++) x[j] = here(lane, j);
#pragma unroll
        for (int k = 0; k < NB; k++) {
            x[k] = times(x[k], diagonal(k, k).part[0]);
#pragma unroll
            for (int j = k + 1; j < NB; j++) x[j] = fused(x[k], diagonal(k, j), x[j]);
        }
#pragma unroll
        for (int j = 0; j < NB; j++) here(lane, j) = x[j];
        __syncwarp();
    }
}

// Shared memory holds the tile, then a triangle if there are solves.
__device__ Tile shared_tile() { return {(Scalar *)dynamic_shared}; }
__device__ Factor shared_triangle() { return {(Scalar *)dynamic_shared + ROWS * WIDTH, true}; }

// Calls then(first row) with each of this block's tiles in place. Solves need a block of four warps.
template <bool SUBTRACTS = false, class Then> __device__ void sweep(const Input &in, const Solves &solves, Then then) {
    const int n = in.columns();
    const i64 first = (i64)blockIdx.x * ROWS;
    for (i64 top = first; top < in.a.rows; top += (i64)gridDim.x * ROWS) {
        load<SUBTRACTS>(in, top, shared_tile());
#pragma unroll 1
        for (int k = 0; WARPS == 4 && k < solves.count; k++) {
            if (top == first || solves.count > 1) {  // several solves are rare, and take turns in one place
                __syncthreads();
                shared_triangle().fill([&](int i, int j) {
                    const Scalar entry = i <= j && j < n ? solves[k][j * solves.leading + i] : Scalar{};
                    return i == j && j < n ? real_number<REAL>(REAL(1) / entry.part[0]) : -entry;
                });
                __syncthreads();
            }
            substitute_rows(shared_tile().own_rows(), shared_triangle(), n);
        }
        then(top);
    }
}
