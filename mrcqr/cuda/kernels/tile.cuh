// 128 rows of a tall matrix in shared memory, WIDTH columns wide, on their way in and out.
//
// A block owns the tile. In a block of four warps, each owns 32 rows from loading to storing, and needs no barrier but
// its own. A thread moves a Fragment at a time.

constexpr int ROWS = 128, WARPS = THREADS / 32;
constexpr int NB = WIDTH < 16 ? WIDTH : 16, COLUMN_BLOCKS = WIDTH / NB;  // columns go in blocks of NB

// Column-major, with the rows of each column permuted so that reading along a row, down a column or in the pattern of
// the tensor cores all use different banks.
struct Tile {
    Scalar *entries;
    __device__ Scalar &operator()(int i, int j) const { return entries[j * ROWS + (i ^ ((j & 3) * 4 + (j >> 2 & 3)))]; }
    // From multiples of 16, which leave the permutation as it is.
    __device__ Tile from(int i, int j) const { return {entries + j * ROWS + i}; }
    __device__ Tile own_rows() const { return from(32 * warp_index(), 0); }
};

// The rows [a, b] diag(scales) + perturbation - minus. The perturbation is as for add_perturbation, in the whole
// matrix, where these rows and columns start at `first_row` and `first_column`. `b` and `minus` may have no columns.
struct Input {
    Matrix a, b, minus;
    const Scalar *scales;
    const i64 *perturbation;
    i64 perturbed_entries, first_row, first_column;
    __device__ int columns() const { return a.columns + b.columns; }
};

// One lane's NB entries in a patch of 32 rows and NB columns, so chosen that the warp's accesses are coalesced.
// The matrix's row `top` and column 0 are the tile's row 0 and column `first`.
struct Fragment {
    int row, column, down, right;
    unsigned in_matrix, in_range;  // bit k: entry k exists; its column is from `first` to `stop`
    i64 offset, step;
    __device__ Fragment(const Matrix &m, i64 top, int first, int stop, int patch) {
        const int lane = lane_anew(), height = m.rows - top < ROWS ? m.rows - top : ROWS;
        down = m.row_major ? 32 / NB : 0, right = !m.row_major;
        row = patch % 4 * 32 + (m.row_major ? lane / NB : lane);
        column = patch / 4 * NB + (m.row_major ? lane % NB : 0);
        offset = (top + row) * m.row_step + (column - first) * m.column_step;
        step = down * m.row_step + right * m.column_step;
        const int rows_left = right ? (row < height) * NB : (height - row + 32 / NB - 1) / (32 / NB);
        in_range = left_of(stop) & ~left_of(first);
        in_matrix = in_range & left_of(first + m.columns) & lowest(rows_left);
    }
    __device__ static unsigned lowest(int count) { return (1u << (count < 0 ? 0 : count > NB ? NB : count)) - 1; }
    __device__ unsigned left_of(int j) const { return lowest(right ? j - column : (column < j) * NB); }
    __device__ Scalar &in(Tile tile, int k) const { return tile(row + k * down, column + k * right); }
};

constexpr int LOADS_AT_ONCE = WARPS > 8 ? 8 : NB;  // loads of one thread; more warps have fewer registers each

// A fragment's entries from `start` on, in the working type. All are asked for before the first is used.
template <class Stored, class Widen>
__device__ void fetch(const Matrix &m, const Fragment &fragment, int start, Scalar *values, Widen widen) {
    const Stored *next = (const Stored *)m.address + fragment.offset + start * fragment.step;
    Stored stored[LOADS_AT_ONCE];
#pragma unroll
    for (int k = 0; k < LOADS_AT_ONCE; k++, next += fragment.step)
        stored[k] = fragment.in_matrix >> start >> k & 1 ? *next : Stored{};
#pragma unroll
    for (int k = 0; k < LOADS_AT_ONCE; k++) values[k] = widen(stored[k]);
}

// Calls put(tile entry, matrix entry) for the tile's columns from `first` to `stop`, with zeros beyond the matrix.
template <bool ANY_TYPE, class Put>
__device__ void read(const Matrix &m, i64 top, int first, int stop, Tile tile, Put put) {
#pragma unroll 1
    for (int patch = warp_index(); patch < 4 * COLUMN_BLOCKS; patch += WARPS) {
        if (patch / 4 * NB >= stop || (patch / 4 + 1) * NB <= first) continue;
        const Fragment fragment(m, top, first, stop, patch);
#pragma unroll 1
        for (int start = 0; start < NB; start += LOADS_AT_ONCE) {
            Scalar values[LOADS_AT_ONCE];
            if (ANY_TYPE && m.is_narrow())
                fetch<Number<float>>(m, fragment, start, values, [](Number<float> x) { return converted<REAL>(x); });
            else if (ANY_TYPE && m.is_half())
                fetch<unsigned short>(m, fragment, start, values,
                    [&](unsigned bits) { return from_half(bits, m.is_bfloat16); });
            else fetch<Scalar>(m, fragment, start, values, [](Scalar x) { return x; });
#pragma unroll
            for (int k = 0; k < LOADS_AT_ONCE; k++)
                if (fragment.in_range >> start >> k & 1) put(fragment.in(tile, start + k), values[k]);
        }
    }
}

// Weights, scales, perturbation and `minus` need a block of four warps.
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
    if (in.perturbed_entries) {
#pragma unroll 1
        for (i64 k = lane_index(); k < in.perturbed_entries; k += 32) {
            const i64 i = in.perturbation[k] - in.first_row - top;
            const i64 j = in.perturbation[in.perturbed_entries + k] - in.first_column;
            if (i >= 0 && i / 32 == warp_index() && top + i < in.a.rows && j >= 0 && j < in.columns())
                tile(i, j).part[0] += (REAL)__longlong_as_double(in.perturbation[2 * in.perturbed_entries + k]);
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
    for (int patch = warp_index(); patch / 4 * NB < out.columns; patch += WARPS) {
        const Fragment fragment(out, top, 0, WIDTH, patch);
        if (out.is_narrow()) {
            Number<float> *const narrow = (Number<float> *)out.address + fragment.offset;
#pragma unroll 1
            for (int k = 0; k < NB; k++)
                if (fragment.in_matrix >> k & 1) narrow[k * fragment.step] = converted<float>(fragment.in(tile, k));
            continue;
        }
        Scalar *next = (Scalar *)out.address + fragment.offset;
#pragma unroll 4
        for (int k = 0; k < NB; k++, next += fragment.step)
            if (fragment.in_matrix >> k & 1) *next = fragment.in(tile, k);
    }
    __syncwarp();
}
