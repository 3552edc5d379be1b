// X^T X for a real X that is kept nowhere.
//
// A block owns every gridDim-th tile of rows, and one share of each sum. The upper triangle is cut into NB x NB squares.
// A warp owns up to three of them; TEAM warps cover them all, and several such teams split a tile's rows. A thread owns
// PER_SQUARE entries of each square, and some rows of one column of the band. CHAIN rows are added one after another,
// and all above that exactly.

constexpr int SQUARES = COLUMN_BLOCKS * (COLUMN_BLOCKS + 1) / 2, MINE = (SQUARES + TEAM - 1) / TEAM;
constexpr int TEAMS = WARPS / TEAM, TEAM_ROWS = ROWS / TEAMS;
constexpr int CHAIN = WIDTH <= 64 ? 32 : 128;
constexpr int BAND_LANES = THREADS / WIDTH;  // on each column

using Square = Accumulator<NB / 8, NB / 8>;
constexpr int PER_SQUARE = NB * NB / 32;  // entries that a lane holds

// The first row and column of a warp's k-th square.
struct Corner {
    int i, j;
    __device__ Corner(int k) {
        int index = warp_index() % TEAM + k * TEAM, column = 0;
#pragma unroll
        for (int c = 1; c <= COLUMN_BLOCKS; c++) column += index >= c * (c + 1) / 2;
        i = (index - column * (column + 1) / 2) * NB, j = column * NB;
    }
};

// `shares` has a Pair for each block in each entry, as finish_gram takes them; the band is summed if `measured`.
KERNEL(solve_gram)(Input input, Solves solves, i64 measured, i64 first, Pair *shares) {
    const Tile tile = shared_tile();
    const int n = input.columns(), team = warp_index() / TEAM;
    const int band_column = threadIdx.x % WIDTH, band_lane = threadIdx.x / WIDTH;
    Pair totals[MINE * PER_SQUARE] = {}, diagonal = {}, beside = {};

    sweep(input, solves, [&](i64) {
        __syncthreads();
#pragma unroll
        for (int k = 0; k < MINE; k++) {
            const Corner corner(k);
#pragma unroll 1
            for (int start = team * TEAM_ROWS; corner.j < n && start < (team + 1) * TEAM_ROWS; start += CHAIN) {
                Square square = {};
#pragma unroll 1
                for (int row = start; row < start + CHAIN; row += 16) {
                    const Tile left = tile.from(row, corner.i);
                    square.add<16>([&](int i, int depth) { return left(depth, i); }, tile.from(row, corner.j));
                }
                square.each([&](int, int, Scalar &sum, int e) { totals[k * PER_SQUARE + e].add_term(sum.part[0]); });
            }
        }
        if (measured && band_column < n && band_lane < BAND_LANES) {
            const int next = band_column + (band_column + 1 < n);
#pragma unroll 2
            for (int i = band_lane; i < ROWS; i += BAND_LANES) {
                const double here = tile(i, band_column).part[0];
                diagonal.add_product(here, here), beside.add_product(here, tile(i, next).part[0]);
            }
        }
        __syncthreads();
    });

    const auto deposit = [&](int entry, Pair total, bool is_first) {
        Pair &share = shares[(i64)entry * gridDim.x + blockIdx.x];
        share = is_first ? total : Add()(share, total);
    };
    Pair *const band = (Pair *)dynamic_shared;
    band[2 * threadIdx.x] = diagonal, band[2 * threadIdx.x + 1] = beside;
#pragma unroll 1
    for (int turn = 0; turn < TEAMS; turn++) {
#pragma unroll 1
        for (int index = 0; team == turn && index < MINE * PER_SQUARE; index++) {
            const Corner corner(index / PER_SQUARE);
            const int i = corner.i + Square::row(lane_anew(), index % PER_SQUARE);
            const int j = corner.j + Square::column(lane_anew(), index % PER_SQUARE);
            if (i <= j && j < n) deposit(j * (j + 1) / 2 + i, totals[0], first && !turn);
            // Registers cannot be indexed, and unrolling this loop would add a quarter to the time to compile.
#pragma unroll
            for (int e = 1; e < MINE * PER_SQUARE; e++) totals[e - 1] = totals[e];
        }
        __syncthreads();
    }
    for (int e = threadIdx.x; measured && e < 2 * n; e += THREADS) {
        Pair total = {};
#pragma unroll 1
        for (int lane = 0; lane < BAND_LANES; lane++) total = Add()(total, band[2 * lane * WIDTH + e]);
        deposit(n * (n + 1) / 2 + e, total, first);
    }
}
