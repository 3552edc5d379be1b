// 128 rows of a tall matrix in shared memory, WIDTH columns wide, and how they get there.
//
// Each of a block's first four warps fetches 32 of the rows, and needs no barrier but its own.

constexpr int ROWS = 128, SOLVERS = ROWS / 32;
constexpr int LEADING = ROWS + 4;  // a column, and four rows of four columns, then each use all the banks
constexpr int NB = WIDTH < 16 ? WIDTH : 16, COLUMN_BLOCKS = WIDTH / NB;  // columns go in blocks of NB

// Neighbouring rows of one column: the most that one instruction moves.
constexpr int LENGTH = 16 / sizeof(Scalar);
struct alignas(16) Vector {
    Scalar entries[LENGTH];
};

// Column-major.
struct Tile {
    Scalar *entries;
    __device__ Scalar &operator()(int i, int j) const { return entries[j * LEADING + i]; }
    __device__ Vector &vector(int i, int j) const { return *(Vector *)&(*this)(i, j); }
    __device__ Tile from(int i, int j) const { return {&(*this)(i, j)}; }
    __device__ Tile own_rows() const { return from(32 * warp_anew(), 0); }
};

__device__ bool moves_in_vectors(const Matrix &m, i64 top) {
    const bool is_aligned = ((u64)m.address | m.column_step * sizeof(Scalar)) % sizeof(Vector) == 0;
    return LENGTH > 1 && m.itemsize == sizeof(Scalar) && m.row_step == 1 && is_aligned && height_of(m, top) == 32;
}

// One lane's evenly spaced entries among 32 rows and 8 columns, so chosen that the warp's accesses are coalesced.
struct Fragment {
    i64 offset, step;  // in the matrix
    Scalar *place;     // in the tile
    int spacing, count;
    __device__ Fragment(const Matrix &m, i64 top, int left, Tile own) {
        const int lane = lane_anew(), height = height_of(m, top), columns = m.columns;
        const int i = m.row_major ? lane / 4 % 4 : lane, j = left + (m.row_major ? lane % 4 + lane / 16 * 4 : 0);
        offset = (top + i) * m.row_step + j * m.column_step, step = m.row_major ? 4 * m.row_step : m.column_step;
        place = &own(i, j), spacing = m.row_major ? 4 : LEADING;
        count = m.row_major ? (j < columns) * (height - i + 3) / 4 : (i < height) * (columns - j);
    }

    __device__ void copy(const Matrix &m) const {
        const Scalar *next = (const Scalar *)m.address + offset;
#pragma unroll
        for (int k = 0; k < 8; k++, next += step) copy_async(place + k * spacing, next, k < count);
    }

    // Calls put(tile entry, matrix entry), by way of the registers. All are asked for before the first is used.
    template <class Stored, class Put> __device__ void read(const Matrix &m, Put put) const {
        const Stored *next = (const Stored *)m.address + offset;
        Stored stored[8];
#pragma unroll
        for (int k = 0; k < 8; k++, next += step) stored[k] = k < count ? *next : Stored{};
#pragma unroll
        for (int k = 0; k < 8; k++)
            if (k < count) put(place[k * spacing], stored[k]);
    }
};

// Start on NB columns of a warp's rows. A narrower type must be widened, and so cannot arrive in the background.
__device__ void fetch_columns(const Matrix &m, i64 top, int left, Tile own) {
    if (moves_in_vectors(m, top)) {
        const int lane = lane_anew(), i = lane * LENGTH % 32, j = left + lane * LENGTH / 32;
        const Scalar *next = (const Scalar *)m.address + top + i + j * m.column_step;
#pragma unroll
        for (int k = 0; k < NB; k += LENGTH, next += LENGTH * m.column_step)
            copy_async(&own.vector(i, j + k), (const Vector *)next, j + k < (int)m.columns);
        return;
    }
#pragma unroll 1
    for (int j = left; j < left + NB && j < m.columns; j += 8) {
        const Fragment fragment(m, top, j, own);
        if (m.is_narrow())
            fragment.read<Number<float>>(m, [](Scalar &entry, Number<float> x) { entry = converted<REAL>(x); });
        else if (m.is_half())
            fragment.read<unsigned short>(m, [&](Scalar &entry, unsigned bits) { entry = from_half(bits, m.is_bfloat16); });
        else fragment.copy(m);
    }
}

// The columns from `left` on of a, and those of b. Rows beyond the matrix become zeros.
__device__ void fetch(const Input &in, i64 top, int left, Tile own) {
#pragma unroll 1
    for (int first = 0; first < in.columns(); first += first ? in.b.columns : in.a.columns)
        fetch_columns(first ? in.b : in.a, top, left, own.from(0, first));
    const int lane = lane_anew();
    if (lane < height_of(in.a, top)) return;
#pragma unroll 1
    for (int j = left; j < left + NB; j++) own(lane, j) = Scalar{};
}

// Bring NB columns of a warp's rows as far as the L2 cache: every fourth entry, as a sector holds four doubles.
__device__ void prefetch(const Matrix &m, i64 top, int left) {
    const int lane = lane_anew(), height = height_of(m, top);
#pragma unroll 1
    for (int k = 0; k < NB / 4; k++) {
        const int i = m.row_major ? lane / 4 + 8 * k : lane % 8 * 4, j = left + (m.row_major ? lane % 4 * 4 : lane / 8 + 4 * k);
        if (i < height && j < m.columns)
            prefetch_to_l2((const char *)m.address + ((top + i) * m.row_step + j * m.column_step) * m.itemsize);
    }
}

// Wait for a warp's rows of [a, b], and make the Input of them.
template <bool SUBTRACTS> __device__ void receive(const Input &in, i64 top, Tile own) {
    await_copies();
    __syncwarp();
    const int lane = lane_anew(), n = in.columns();
    if (in.a.weights) {  // which are b's too
        const double weight = top + lane < in.a.rows ? in.a.weights[top + lane] : 0;
#pragma unroll 1
        for (int j = 0; j < n; j++) own(lane, j) = converted<REAL>(own(lane, j), weight);
        __syncwarp();
    }
    if (in.scales) {
#pragma unroll 1
        for (int j = 0; j < n; j++) own(lane, j) = times(own(lane, j), in.scales[j].part[0]);
        __syncwarp();
    }
    if (in.perturbed_entries) {
#pragma unroll 1
        for (i64 k = lane; k < in.perturbed_entries; k += 32) {
            const i64 i = in.perturbation[k] - in.first_row - top;
            const i64 j = in.perturbation[in.perturbed_entries + k] - in.first_column;
            if (i >= 0 && i < height_of(in.a, top) && j >= 0 && j < n)
                own(i, j).part[0] += (REAL)__longlong_as_double(in.perturbation[2 * in.perturbed_entries + k]);
        }
        __syncwarp();
    }
    if (SUBTRACTS && in.minus.columns) {
#pragma unroll 1
        for (int j = 0; j < n; j += 8)
            Fragment(in.minus, top, j, own).read<Scalar>(in.minus, [](Scalar &entry, Scalar x) { entry = entry + -x; });
        __syncwarp();
    }
}
