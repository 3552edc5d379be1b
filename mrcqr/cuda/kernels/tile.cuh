// 128 rows of a tall matrix in shared memory, WIDTH columns wide, on their way in and out.
//
// In a block of four warps, each owns 32 rows from loading to storing, and needs no barrier but its own.

constexpr int ROWS = 128, WARPS = THREADS / 32;
constexpr int SIDE = WIDTH < 16 ? WIDTH : 16, SIDES = WIDTH / SIDE;  // columns go in blocks of SIDE

// Column-major, with the rows of each column permuted so that reading along a row, down a column or in the pattern of
// the tensor cores all use different banks.
struct Tile {
    Scalar *entries;
    __device__ Scalar &operator()(int i, int j) const { return entries[j * ROWS + (i ^ ((j & 3) * 4 + (j >> 2 & 3)))]; }
    // From multiples of 16, which leave the permutation as it is.
    __device__ Tile from(int i, int j) const { return {entries + j * ROWS + i}; }
    __device__ Tile own_rows() const { return from(32 * warp_index(), 0); }
};

// The rows [a, b] diag(scales) + nudge - minus. The nudge is as for add_nudge, in the whole matrix, where these rows
// and columns start at `first_row` and `first_column`. `b` and `minus` may have no columns.
struct Input {
    Matrix a, b, minus;
    const Scalar *scales;
    const i64 *nudge;
    i64 nudges, first_row, first_column;
    __device__ int columns() const { return a.columns + b.columns; }
};

// One lane's SIDE entries in a patch of 32 rows and SIDE columns, so chosen that the warp's accesses are coalesced.
// The matrix's row `top` and column 0 are the tile's row 0 and column `first`.
struct Strand {
    int row, column, down, right;
    unsigned in_matrix, in_range;  // bit k: entry k exists; its column is from `first` to `stop`
    i64 offset, step;
    __device__ Strand(const Matrix &m, i64 top, int first, int stop, int patch) {
        const int lane = lane_anew(), height = m.rows - top < ROWS ? m.rows - top : ROWS;
        down = m.row_major ? 32 / SIDE : 0, right = !m.row_major;
        row = patch % 4 * 32 + (m.row_major ? lane / SIDE : lane);
        column = patch / 4 * SIDE + (m.row_major ? lane % SIDE : 0);
        offset = (top + row) * m.row_step + (column - first) * m.column_step;
        step = down * m.row_step + right * m.column_step;
        const int rows_left = right ? (row < height) * SIDE : (height - row + 32 / SIDE - 1) / (32 / SIDE);
        in_range = left_of(stop) & ~left_of(first);
        in_matrix = in_range & left_of(first + m.columns) & lowest(rows_left);
    }
    __device__ static unsigned lowest(int count) { return (1u << (count < 0 ? 0 : count > SIDE ? SIDE : count)) - 1; }
    __device__ unsigned left_of(int j) const { return lowest(right ? j - column : (column < j) * SIDE); }
    __device__ Scalar &in(Tile tile, int k) const { return tile(row + k * down, column + k * right); }
};

constexpr int IN_FLIGHT = WARPS > 8 ? 8 : SIDE;  // loads of one thread; more warps have fewer registers each

// A strand's entries from `start` on, in the working type. All are asked for before the first is used.
template <class Stored, class Widen>
__device__ void fetch(const Matrix &m, const Strand &strand, int start, Scalar *values, Widen widen) {
    const Stored *next = (const Stored *)m.address + strand.offset + start * strand.step;
    Stored stored[IN_FLIGHT];
#pragma unroll
    for (int k = 0; k < IN_FLIGHT; k++, next += strand.step) stored[k] = strand.in_matrix >> start >> k & 1 ? *next : Stored{};
#pragma unroll
    for (int k = 0; k < IN_FLIGHT; k++) values[k] = widen(stored[k]);
}

// Calls put(tile entry, matrix entry) for the tile's columns from `first` to `stop`, with zeros beyond the matrix.
template <bool ANY_TYPE, class Put> __device__ void read(const Matrix &m, i64 top, int first, int stop, Tile tile, Put put) {
#pragma unroll 1
    for (int patch = warp_index(); patch < 4 * SIDES; patch += WARPS) {
        if (patch / 4 * SIDE >= stop || (patch / 4 + 1) * SIDE <= first) continue;
        const Strand strand(m, top, first, stop, patch);
#pragma unroll 1
        for (int start = 0; start < SIDE; start += IN_FLIGHT) {
            Scalar values[IN_FLIGHT];
            if (ANY_TYPE && m.is_narrow())
                fetch<Number<float>>(m, strand, start, values, [](Number<float> x) { return converted<REAL>(x); });
            else if (ANY_TYPE && m.is_half())
                fetch<unsigned short>(m, strand, start, values, [&](unsigned bits) { return from_half(bits, m.is_bfloat16); });
            else fetch<Scalar>(m, strand, start, values, [](Scalar x) { return x; });
#pragma unroll
            for (int k = 0; k < IN_FLIGHT; k++)
                if (strand.in_range >> start >> k & 1) put(strand.in(tile, start + k), values[k]);
        }
    }
}

// Weights, scales, nudge and `minus` need a block of four warps.
template <bool SUBTRACTS> __device__ void load(const Input &in, i64 top, Tile tile) {
#pragma unroll 1
    for (int first = 0; first < in.columns(); first += first ? in.b.columns : in.a.columns) {
        const Matrix part = first ? in.b : in.a;
        const int stop = first + part.columns < in.columns() ? part.columns : WIDTH;
        read<true>(part, top, first, stop, tile, [](Scalar &entry, Scalar value) { entry = value; });
    }
    __syncwarp();
    if (WARPS != 4) return;
    if (in.a.weights) {  // which are b's too
        const double weight = top + threadIdx.x < in.a.rows ? in.a.weights[top + threadIdx.x] : 0;
#pragma unroll 1
        for (int j = 0; j < in.columns(); j++) tile(threadIdx.x, j) = converted<REAL>(tile(threadIdx.x, j), weight);
        __syncwarp();
    }
    if (in.scales) {
        const Tile own = tile.own_rows();
#pragma unroll 1
        for (int j = 0; j < in.columns(); j++) own(lane_index(), j) = times(own(lane_index(), j), in.scales[j].part[0]);
        __syncwarp();
    }
    if (in.nudges) {
#pragma unroll 1
        for (i64 k = lane_index(); k < in.nudges; k += 32) {
            const i64 i = in.nudge[k] - in.first_row - top, j = in.nudge[in.nudges + k] - in.first_column;
            if (i >= 0 && i / 32 == warp_index() && top + i < in.a.rows && j >= 0 && j < in.columns())
                tile(i, j).part[0] += (REAL)__longlong_as_double(in.nudge[2 * in.nudges + k]);
        }
        __syncwarp();
    }
    if (SUBTRACTS && in.minus.columns) {
        read<false>(in.minus, top, 0, WIDTH, tile, [](Scalar &entry, Scalar value) { entry = entry + -value; });
        __syncwarp();
    }
}

__device__ void store(Tile tile, i64 top, const Matrix &out) {
#pragma unroll 1
    for (int patch = warp_index(); patch / 4 * SIDE < out.columns; patch += WARPS) {
        const Strand strand(out, top, 0, WIDTH, patch);
        if (out.is_narrow()) {
            Number<float> *const narrow = (Number<float> *)out.address + strand.offset;
#pragma unroll 1
            for (int k = 0; k < SIDE; k++)
                if (strand.in_matrix >> k & 1) narrow[k * strand.step] = converted<float>(strand.in(tile, k));
            continue;
        }
        Scalar *next = (Scalar *)out.address + strand.offset;
#pragma unroll 4
        for (int k = 0; k < SIDE; k++, next += strand.step)
            if (strand.in_matrix >> k & 1) *next = strand.in(tile, k);
    }
    __syncwarp();
}
