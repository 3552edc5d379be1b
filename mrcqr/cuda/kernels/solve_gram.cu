// X^T X for a real X that is kept nowhere.
//
// A block owns every gridDim-th tile of rows, and one share of each sum. Its last SUMMERS warps add up a tile, and where
// there is room its first four solve the next meanwhile. A team of summers has a warp for each block of columns, and
// several teams split a tile's rows. CHAIN rows are added one after another, and the chains by Kahan's method.

constexpr int FIRST_SUMMER = THREADS / 32 - SUMMERS, TEAMS = SUMMERS / COLUMN_BLOCKS, TEAM_ROWS = ROWS / TEAMS;
constexpr int CHAIN = WIDTH <= 64 ? 32 : 128, DEPTH = 16;  // rows in one turn of a loop
constexpr int BAND_LANES = 32 / NB;  // on each column

// The Gram matrix is symmetric, so a warp needs the products of its columns with only half of all: itself and the
// blocks that follow it round a circle. Two blocks that lie opposite each other share their product.
constexpr int H = NB / 8, AROUND = H * ((COLUMN_BLOCKS + 1) / 2), OPPOSITE = 1 - COLUMN_BLOCKS % 2;
constexpr int PER_LANE = 2 * H * (AROUND + OPPOSITE);

// The first row and column of a warp's w-th product of NB x 8 entries.
struct Corner {
    int i, j;
    __device__ Corner(int block, int w) {
        constexpr int HALF = (COLUMN_BLOCKS + 1) / 2;
        i = NB * (w < AROUND ? block : block % HALF);
        j = w < H ? i + 8 * w : w < AROUND ? (i + 8 * w) % WIDTH : i + NB * HALF + 8 * (block / HALF);
    }
};

// W such products, from the FIRST on.
template <int FIRST, int W> struct Products : Accumulator<H, W> {
    REAL totals[H][W][2];

    __device__ void add_rows(Tile rows, int block) {
        const auto column = [&](int g, int k) {
            typename Products::Column found;
#pragma unroll
            for (int h = 0; h < H; h++) found.entries[h] = rows(k, Corner(block, FIRST).i + 8 * h + g);
            return found;
        };
        this->template add<DEPTH>(column, [&](int k, int w, int j) { return rows(k, Corner(block, FIRST + w).j + j); });
    }

    // Calls visit(the entry's number within the lane, its total, what has been added since).
    template <class Visit> __device__ void each(Visit visit) {
#pragma unroll
        for (int e = 0; e < 2 * H * W; e++)
            visit(2 * H * FIRST + e, totals[e / 2 % H][e / 2 / H][e % 2], this->sums[e / 2 % H][e / 2 / H][e % 2].part[0]);
    }
};

// What a thread adds up.
struct Role {
    int thread, team, block, band_column;
    __device__ Role()
        : thread(thread_anew() - 32 * FIRST_SUMMER), team((unsigned)thread / 32 / COLUMN_BLOCKS),
          block((unsigned)thread / 32 % COLUMN_BLOCKS), band_column(NB * block + lane_anew() / BAND_LANES) {}
};

// A summer's sums, in its registers.
struct Sums {
    Products<0, AROUND> around;
    Products<AROUND, 1> opposite;
    ExactSum<REAL> diagonal, beside;

    template <class Visit> __device__ void each(Visit visit) {
        around.each(visit);
        if (OPPOSITE) opposite.each(visit);
    }

    __device__ void add_products(Tile tile) {
        const Role role;
#pragma unroll 1
        for (int start = role.team * TEAM_ROWS; start < (role.team + 1) * TEAM_ROWS; start += CHAIN) {
#pragma unroll 1
            for (int row = start; row < start + CHAIN; row += DEPTH) {
                around.add_rows(tile.from(row, 0), role.block);
                if (OPPOSITE) opposite.add_rows(tile.from(row, 0), role.block);
            }
            each([](int, REAL &total, REAL &recent) { carry(total, recent); });
        }
    }

    __device__ void add_band(Tile tile, int n) {
        const Role role;
        const Tile mine = tile.from(role.team * TEAM_ROWS + lane_anew() % BAND_LANES * LENGTH, role.band_column);
#pragma unroll 1
        for (int row = 0; row < TEAM_ROWS; row += BAND_LANES * CHUNK) {
            const auto chunk = [&](int j) {
                Vector vectors[CHUNK / LENGTH];
#pragma unroll
                for (int k = 0; k < CHUNK / LENGTH; k++) vectors[k] = mine.vector(row + k * BAND_LANES * LENGTH, j);
                return Chunk<REAL>([&](int k) { return vectors[k / LENGTH].entries[k % LENGTH].part[0]; });
            };
            const Chunk<REAL> here = chunk(0);
            diagonal.add_products(here, here);
            beside.add_products(here, chunk(role.band_column + 1 < n));
        }
        diagonal.normalize(), beside.normalize();
    }
};

// Registers cannot be indexed, so the sums leave by way of shared memory, where the teams' meet.
__device__ REAL &laid_out(int e, int part, int thread) {
    return ((REAL *)dynamic_shared)[(2 * e + part) * 32 * SUMMERS + thread];
}

// The block's threads take the first team's sums between them.
__device__ void deposit(int n, bool measured, bool first, Pair *shares) {
    constexpr int TEAM_THREADS = 32 * COLUMN_BLOCKS;
#pragma unroll 1
    for (int index = threadIdx.x; index < (PER_LANE + 2 * measured) * TEAM_THREADS; index += THREADS) {
        const int e = index / TEAM_THREADS, thread = index % TEAM_THREADS, lane = thread % 32;
        const Corner corner(thread / 32, e / 2 / H);
        const int i = corner.i + e / 2 % H * 8 + lane / 4, j = corner.j + lane % 4 * 2 + e % 2;
        const bool on_band = e >= PER_LANE, is_mirrored = e < 2 * H * H && i > j;
        const int row = i < j ? i : j, column = on_band ? thread / BAND_LANES : i < j ? j : i;
        if (column >= n || is_mirrored || (on_band && lane % BAND_LANES)) continue;
        const int entry = on_band ? n * (n + 1) / 2 + 2 * column + e - PER_LANE : column * (column + 1) / 2 + row;
        Pair &share = shares[(i64)entry * gridDim.x + blockIdx.x], total = first ? Pair{} : share;
#pragma unroll 1
        for (int k = 0; k < TEAMS * (on_band ? BAND_LANES : 1); k++) {
            const int other = thread + k % TEAMS * TEAM_THREADS + k / TEAMS;
            total.add(laid_out(e, 0, other), laid_out(e, 1, other));
        }
        share = total;
    }
}

// `shares` has a Pair for each block in each entry, as finish_gram takes them; the band is summed if `measured`.
KERNEL(solve_gram)(Input input, Solves solves, Staging staging, i64 measured, i64 first, Pair *shares) {
    const bool is_reused_at_once = staging.tiles == 1 + staging.fetches_ahead;
    // Each kind of warp has code of its own, so that neither holds the other's registers.
    if (FIRST_SUMMER && warp_index() < FIRST_SUMMER) {
        sweep(input, solves, staging, [&](Tile, i64) {
            block_barrier();
            if (is_reused_at_once) block_barrier();
        });
        block_barrier();
    } else {
        Sums sums = {};
        sweep<false, FIRST_SUMMER == 0>(input, solves, staging, [&](Tile tile, i64) {
            block_barrier();
            sums.add_products(tile);
            if (measured) sums.add_band(tile, input.columns());
            if (is_reused_at_once) block_barrier();
        });
        block_barrier();
        const int thread = Role().thread;
        const auto lay_out = [&](int e, REAL high, REAL low) { laid_out(e, 0, thread) = high, laid_out(e, 1, thread) = low; };
        sums.each(lay_out);
        lay_out(PER_LANE, sums.diagonal.high, sums.diagonal.low), lay_out(PER_LANE + 1, sums.beside.high, sums.beside.low);
    }
    block_barrier();
    deposit(input.columns(), measured, first, shares);
}
