// A warp's share of X^T X on the tensor cores, and of its exact band, over the rows of a tile in shared memory.
//
// The summers form TEAMS, which split a tile's rows. The products are dealt out evenly to the warps of a team; or, where
// their registers would not hold them all, to those of the same team in SPLITS blocks.

constexpr int ROWS = SOLVERS / PANELS * HEIGHT, TEAM_ROWS = ROWS / TEAMS, TEAM_WARPS = SUMMERS / TEAMS;
constexpr int GROUPS = (WIDTH + 15) / 16, LEADING = 16 * GROUPS + 4;  // four rows of four columns then use all the banks

// Row-major. Where there is no triangle, there is room for two tiles to take turns.
constexpr int TILES = ANY_INPUT ? 1 : 2;
__device__ double *tile_row(int row) { return (double *)dynamic_shared + row * LEADING; }

// The product of one group of 16 columns with eight columns of the same or a later group: its even ones, its odd ones,
// or all if it has only eight. So one load of two neighbours serves as a left operand, and as two right ones.
struct Product {
    int group, eight;
    __device__ constexpr Product(int number) : group(0), eight(0) { advance(number); }
    __device__ constexpr void advance(int count) {
        eight += count;
        while (group < GROUPS && eight >= WIDTH / 8) eight -= WIDTH / 8 - 2 * ++group;
    }
    __device__ constexpr bool exists() const { return group < GROUPS; }
    __device__ constexpr bool takes_all() const { return WIDTH % 16 && eight == WIDTH / 8 - 1; }
    __device__ int row(int lane, int e) const { return 16 * group + lane / 4 * 2 + e / 2; }
    __device__ int column(int lane, int e) const {
        const int k = lane % 4 * 2 + e % 2;
        return takes_all() ? 8 * eight + k : eight / 2 * 16 + 2 * k + eight % 2;
    }
};

constexpr int PRODUCTS = GROUPS * (WIDTH / 8 - GROUPS + 1), HANDS = TEAM_WARPS * SPLITS,
              EACH = (PRODUCTS + HANDS - 1) / HANDS;

// What a thread adds up.
struct Role {
    int thread, team, hand, top;  // the last is its team's first row
    __device__ Role(int tile = 0)
        : thread(thread_anew() - 32 * SOLVERS),
          team((unsigned)thread / 32 / TEAM_WARPS),
          hand((unsigned)thread / 32 % TEAM_WARPS + blockIdx.x % SPLITS * TEAM_WARPS),
          top(tile * ROWS + team * TEAM_ROWS) {}
};

// The exact band of the columns from FIRST on, with LANES threads for each.
template <int FIRST, int LANES> struct Band {
    static_assert(FIRST >= WIDTH || TEAM_ROWS % (LANES * CHUNK) == 0, "a thread takes whole Chunks");
    ExactSum<double> diagonal, beside;
    __device__ static int column_of(const Role &role) { return FIRST + (32u * role.hand + role.thread % 32u) / LANES; }

    __device__ void add(const Role &role) {
        if (FIRST >= WIDTH || column_of(role) >= WIDTH) return;
        constexpr int RUN = 4 / LANES;  // neighbouring rows of one lane, so that the lanes use different banks
        const double *column = tile_row(role.top + role.thread % LANES * RUN) + column_of(role);
        const int next = column_of(role) + PARTS < WIDTH ? PARTS : 0;
        Band sums = *this;  // in registers
#pragma unroll 1
        for (int row = 0; row < TEAM_ROWS; row += LANES * CHUNK, column += LANES * CHUNK * LEADING) {
            const auto chunk = [=](int j) {
                return Chunk<double>([=](int k) { return column[(k / RUN * 4 + k % RUN) * LEADING + j]; });
            };
            const Chunk<double> here = chunk(0);
            sums.diagonal.add_products(here, here), sums.beside.add_products(here, chunk(next));
        }
        sums.diagonal.normalize(), sums.beside.normalize();
        *this = sums;
    }

    // Calls put(entry of the band, its sum).
    template <class Put> __device__ void deposit(const Role &role, int n, Put put) const {
        if (FIRST >= WIDTH) return;
        const auto total = [](ExactSum<double> sum) { return across<LANES, Add>(Pair{sum.high, sum.low}); };
        const Pair squares = total(diagonal), products = total(beside);
        if (column_of(role) < n && role.thread % LANES == 0)
            put(2 * column_of(role), squares), put(2 * column_of(role) + 1, products);
    }
};

// The second is for the columns that are left when each thread has one.
struct Bands {
    Band<0, HANDS * 8 >= WIDTH && TEAM_ROWS >= 32 ? 4 : HANDS * 16 >= WIDTH ? 2 : 1> first;
    Band<32 * HANDS, 4> rest;
    static_assert(40 * HANDS >= WIDTH, "each column needs a thread");
};

// If there are such columns, the products leave no registers for the Bands, which then follow the tile.
constexpr int SHARED_BANDS = 32 * HANDS < WIDTH ? 32 * SUMMERS : 0;
__device__ Bands *shared_bands() { return (Bands *)tile_row(TILES * ROWS); }

// The sums since the last carry are in registers. Their totals are in global memory, where each thread has its own.
struct Sums {
    Fragment recent[EACH];
    Bands own_bands;

    __device__ Bands &bands() { return SHARED_BANDS ? shared_bands()[Role().thread] : own_bands; }
    __device__ static double *totals_in(double *all) {
        return all + (i64)blockIdx.x * 4 * EACH * 32 * SUMMERS + Role().thread;
    }
    __device__ static double &total(double *totals, int k, int e) { return totals[(4 * k + e) * 32 * SUMMERS]; }

    template <int FIRST, int K = 0> __device__ void add_row_terms(const double *row, int g) {
        constexpr Product product(FIRST + K);
        if constexpr (K < EACH && product.exists()) {
            const double2 left = ((const double2 *)row)[8 * product.group + g];
            const double2 right = ((const double2 *)row)[8 * (product.eight / 2) + g];
            add_terms(recent[K], left.x, left.y,
                      product.takes_all() ? row[8 * product.eight + g]
                      : product.eight % 2 ? right.y
                                          : right.x);
            add_row_terms<FIRST, K + 1>(row, g);
        }
    }

    // Each hand has code of its own, in which the compiler sees which operands its products share.
    template <int HAND = 0> __device__ void add_products(const Role &role) {
        if (role.hand == HAND) {
            const int lane = lane_anew();
            const double *row = tile_row(role.top + lane % 4);
#pragma unroll (EACH < 8 && RESIDENT == 1 || EACH < 5 ? 4 : EACH < 11 ? 2 : 1)
            for (int k = 0; k < TEAM_ROWS; k += 4) add_row_terms<HAND * EACH>(row + k * LEADING, lane / 4);
        } else if constexpr (HAND + 1 < HANDS) {
            add_products<HAND + 1>(role);
        }
    }

    __device__ void carry_to(double *totals) {
#pragma unroll
        for (int e = 0; e < 4 * EACH; e++) {
            carry(total(totals, e / 4, e % 4), recent[e / 4][e % 4]);
            if (e % 16 == 15) __syncwarp();  // limits the loads in flight
        }
    }

    // Into the shares of finish_gram, for n real columns.
    __device__ void deposit(double *totals, int n, bool measured, bool first, Pair *shares) {
        const Role role;
        const int lane = lane_anew(), count = gridDim.x / SPLITS * TEAMS;
        const auto add_to = [&](int entry, Pair sum) {
            Pair &share = shares[(i64)entry * count + blockIdx.x / SPLITS * TEAMS + role.team];
            if (!first) sum.add(share.high, share.low);
            share = sum;
        };
        Product product(role.hand * EACH);
#pragma unroll 2
        for (int k = 0; k < EACH; k++) {
            double sums[4];
#pragma unroll
            for (int e = 0; e < 4; e++) sums[e] = total(totals, k, e);
#pragma unroll
            for (int e = 0; e < 4; e++)
                if (const int i = product.row(lane, e), j = product.column(lane, e); product.exists() && i <= j && j < n)
                    add_to(j * (j + 1) / 2 + i, {sums[e], 0});
            product.advance(1);
        }
        const auto put = [&](int entry, Pair sum) { add_to(n * (n + 1) / 2 + entry, sum); };
        if (measured) bands().first.deposit(role, n, put), bands().rest.deposit(role, n, put);
    }
};
