// A pass over X = input solves[0]^-1 solves[1]^-1 ..., a tile at a time. Every tile sweep gets X from here, and so
// gets the same bits.
//
// A block owns every gridDim-th tile, and each of its first four warps 32 rows of that. On a diagonal block of NB
// columns a thread owns a row, in registers; the updates between those blocks are the whole warp's.

// Shared memory holds so many tiles, which take turns, and then a triangle if there are solves.
struct Staging {
    i64 tiles, fetches_ahead;
    __device__ Tile tile(int index) const { return {(Scalar *)dynamic_shared + index * LEADING * WIDTH}; }
    __device__ Factor triangle() const { return {tile(tiles).entries, true, true}; }
};

// Negated, and with the reciprocals of its diagonal.
__device__ void load_triangle(Factor r, const Scalar *triangle, int n, int leading) {
    block_barrier();
    r.fill(0, COLUMN_BLOCKS, triangle, n, n, leading);
    r.each(0, COLUMN_BLOCKS, [&](int i, int j, Scalar &entry) {
        entry = i == j && j < n ? real_number<REAL>(REAL(1) / entry.part[0]) : -entry;
    });
    block_barrier();
}

// True substitution on a warp's own rows, for one block of columns after all those before it.
__device__ void substitute_block(Tile own, Factor r, int column) {
    const Tile here = own.from(0, column * NB);
    if (COLUMN_BLOCKS > 1 && column) {
        Strip strip;
        strip.load(here);
#pragma unroll 1
        for (int row = 0; row < column; row++) strip.add_product(own.from(0, row * NB), r.block(row, column));
        strip.each([&](int i, int j, Vector &vector) { here.vector(i, j) = vector; });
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

// All threads call then(tile, first row) for each of this block's tiles, each warp once its own rows are solved.
//
// A turn solves the tile that the last one fetched, and meanwhile fetches the next, a block of columns at a time so
// that the copies do not queue. Where there is no room for that, a turn does only one of the two, and the widest
// builds meanwhile bring the next tile to the L2 cache.
// Without SOLVES, this is the part of a warp that has no rows of its own.
template <bool SUBTRACTS = false, bool SOLVES = true, class Then>
__device__ void sweep(const Input &in, const Solves &solves, Staging staging, Then then) {
    const int n = in.columns(), count = solves.count;
    const bool is_solver = SOLVES && (THREADS == ROWS || threadIdx.x < ROWS);
#pragma unroll 1
    for (int e = 0; is_solver && e < staging.tiles * (WIDTH - n); e++)
        staging.tile(e % (int)staging.tiles)(threadIdx.x, n + e / (int)staging.tiles) = Scalar{};

    const i64 first = (i64)blockIdx.x * ROWS, stride = (i64)gridDim.x * ROWS;
    i64 next = first;
    int index = 0;  // of the tile that was fetched last
    for (bool works = false; works || next < in.a.rows;) {
        const bool fetches = next < in.a.rows && (staging.fetches_ahead || !works);
        const i64 top = next - stride;
        const Tile tile = staging.tile(index);
        if (fetches) index = index + 1 == staging.tiles ? 0 : index + 1;
#pragma unroll 1
        for (int k = 0; k == 0 || (works && k < count); k++) {
            const bool solving = works && count;
            // Several solves are rare, and take turns in one place.
            if (solving && (top == first || count > 1)) load_triangle(staging.triangle(), solves[k], n, solves.leading);
            if (!is_solver) continue;
            if (works && k == 0) receive<SUBTRACTS>(in, top + 32 * warp_anew(), tile.own_rows());
#pragma unroll 1
            for (int column = 0; column * NB < n; column++) {
                if (fetches && k == 0) fetch(in, next + 32 * warp_anew(), column * NB, staging.tile(index).own_rows());
                if (WIDTH * sizeof(Scalar) > 512 && !fetches && k == 0) prefetch(in.a, next + 32 * warp_anew(), column * NB);
                if (solving) substitute_block(tile.own_rows(), staging.triangle(), column);
            }
        }
        if (works) then(tile, top);
        works = fetches;
        if (fetches) next += stride;
    }
}
