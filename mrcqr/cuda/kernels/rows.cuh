// A warp's rows of a tall matrix, which stay in its registers from loading to storing: STRIPS fragments high, and
// BLOCKS wide. Every tensor sweep gets X from here, and so gets the same bits. A build that IS_TIGHT is short of
// registers, and needs fences.

constexpr int BLOCKS = WIDTH / PANELS / 8, HEIGHT = 16 * STRIPS;
typedef Blocks<BLOCKS> Small;

// Of tiles of so many rows. A sweep counts tiles and not rows, which saves registers.
__device__ int tiles_in(const Matrix &m, unsigned rows) { return ((u64)m.rows + rows - 1) / rows; }

// Where a lane's entries lie in a matrix, one block after another.
template <class Stored> struct Cursor {
    static constexpr int SIZE = sizeof(Stored);
    i64 next, down, right, onward;  // in bytes
    int column, columns, height, zero;
    __device__ Cursor(const Matrix &m, i64 top, int left) : columns(m.columns) {
        // What seems to change with the rows is not worked out before a sweep's loop, and so keeps no register.
        forget(top);
        zero = top >> 63;
        const int lane = lane_anew() + zero;
        const i64 row_step = (m.row_step + zero) * SIZE;
        down = 8 * row_step, right = (m.column_step + zero) * SIZE, onward = PER_BLOCK * right;
        column = left + (lane & 3) * 2 / PARTS, height = height_of(m, top, HEIGHT) - (lane >> 2);
        next = (i64)m.address + (top + (lane >> 2)) * row_step + column * right;
        forget(down), forget(right), forget(onward);
    }

    // Calls visit(strip, first place in its fragment, entry, whether that exists), and goes on to the next block.
    template <class Visit> __device__ void each(Visit visit) {
#pragma unroll
        for (int c = 0; c < 2 / PARTS; c++) {
            i64 address = next + c * right;
#pragma unroll
            for (int h = 0; h < 2 * STRIPS; h++, address += down)
                visit(h / 2, h % 2 * 2 + c, *in_global<Stored>(address),
                      column + c < (8 * h < height ? (unsigned)columns : 0));
        }
        next += onward, column += PER_BLOCK;
        forget(next);
    }

    // For loads that need registers of their own, which the assembler would start all at once. After every few fragments,
    // the next addresses seem to depend on a result.
    __device__ void pause_after(int block, float result, int fragments = 4) {
        if ((block + 1) * STRIPS % fragments == 0) next += __float_as_int(result) & zero;
    }
};

template <class T> __device__ void store_block(Cursor<Number<T>> &out, const Fragment (&block)[STRIPS]) {
    out.each([&](int s, int e, Number<T> &entry, bool exists) {
        Number<T> rounded;
        for (int p = 0; p < PARTS; p++) rounded.part[p] = block[s][e + p];
        if (exists) entry = rounded;
    });
    __syncwarp();  // or the assembler moves all the stores to the end
}

// Brings a warp's next rows as far as the L2 cache, a block at each call, so that the requests do not queue.
struct Prefetch {
    const char *next;
    int columns;
    __device__ Prefetch(const Matrix &a, i64 top, int left) {
        const int lane = lane_anew();  // takes one sector of four doubles
        const int i = a.row_major ? lane / 2 : lane % (4 * PARTS) * 4 / PARTS,
                  j = left + (a.row_major ? lane % 2 * 4 / PARTS : lane / (4 * PARTS));
        next = (const char *)a.address + ((top + i) * a.row_step + j * a.column_step) * a.itemsize;
        columns = top + HEIGHT <= a.rows ? a.columns - j : 0;
    }
    __device__ void block(const Matrix &a) {
#pragma unroll
        for (int s = 0; s < STRIPS; s++) prefetch_to_l2(next + 16 * s * a.row_step * a.itemsize, columns > 0);
        next += PER_BLOCK * a.column_step * a.itemsize, columns -= PER_BLOCK;
        __syncwarp();  // or the assembler moves all the requests to the end
    }
};

struct Rows {
    Fragment x[BLOCKS][STRIPS];

    // Calls visit(entry, its row, its real column), where the last two count from the lane's first.
    template <class Visit> __device__ void each(Visit visit) {
#pragma unroll
        for (int j = 0; j < BLOCKS; j++)
#pragma unroll
            for (int e = 0; e < 4 * STRIPS; e++) visit(x[j][e / 4][e % 4], e / 2 * 8, 8 * j + e % 2);
    }

    // The input's rows from `top` on and columns from `left` on, with zeros beyond them. It has no `minus`. Unless
    // it may be ANY input, it is only `a`, as that is stored: the rest takes registers that the widest rows cannot spare.
    template <bool ANY> __device__ void load(const Input &in, i64 top, int left) {
        REAL given[BLOCKS][STRIPS][4] = {};
        const auto read = [&](auto cursor, auto put) {
#pragma unroll
            for (int j = 0; j < BLOCKS; j++) {
                cursor.each([&](int s, int e, const auto &entry, bool exists) { put(&given[j][s][e], entry, exists); });
                if (cursor.SIZE < sizeof(Scalar)) cursor.pause_after(j, given[j][0][0]);
            }
        };
#pragma unroll 1
        for (int first = 0; first < (ANY ? in.columns() : 1); first += !ANY ? 1 : first ? in.b.columns : in.a.columns) {
            const Matrix &m = first ? in.b : in.a;
            if (ANY && m.is_narrow())
                read(Cursor<Number<float>>(m, top, left - first), [](REAL *to, const Number<float> &entry, bool exists) {
                    for (int p = 0; p < PARTS; p++) to[p] += exists ? entry.part[p] : 0;
                });
            else if (ANY && m.is_half())
                read(Cursor<unsigned short>(m, top, left - first),
                     [&](REAL *to, const unsigned short &bits, bool exists) {
                         const unsigned found = *(exists ? &bits : (const unsigned short *)m.address);  // with no branch
                         *to += from_half(found & -exists, m.is_bfloat16).part[0];
                     });
            else
                read(Cursor<Scalar>(m, top, left - first),
                     [](REAL *to, const Scalar &entry, bool exists) { load_if(exists, to, &entry); });
        }
        each([&](double &entry, int i, int j) { entry = given[j / 8][i / 16][i / 8 % 2 * 2 + j % 2]; });
        if (ANY && in.a.weights) weigh(in.a, top);  // which are b's too
        if (ANY && in.scales) scale(in, top, left);
        if (ANY && in.perturbed_entries) perturb(in, top, left);
    }

    __device__ void weigh(const Matrix &a, i64 top) {
        const i64 row = top + lane_anew() / 4;
        double weights[2 * STRIPS];
#pragma unroll
        for (int h = 0; h < 2 * STRIPS; h++) weights[h] = row + 8 * h < a.rows ? a.weights[row + 8 * h] : 0;
        each([&](double &entry, int i, int) { entry = __dmul_rn(entry, weights[i / 8]); });
    }

    __device__ void scale(const Input &in, i64 top, int left) {
        Cursor<Scalar> cursor({(void *)in.scales, in.a.rows, in.columns(), 0, 1}, top, left);
#pragma unroll
        for (int j = 0; j < BLOCKS; j++) {
            cursor.each([&](int s, int e, const Scalar &entry, bool exists) {
                const double scale = (exists ? &entry : in.scales)->part[0];
                for (int p = 0; p < PARTS; p++) x[j][s][e + p] = __dmul_rn(x[j][s][e + p], scale);
            });
            cursor.pause_after(j, x[j][0][0], 2);
        }
    }

    __device__ void perturb(const Input &in, i64 top, int left) {
        const int lane = lane_anew(), count = in.perturbed_entries;
        int k = 0;  // the entries are sorted by their rows
#pragma unroll 1
        for (int stop = count; k < stop;)
            if (const int middle = (k + stop) / 2; in.perturbation[middle] - in.first_row < top) k = middle + 1;
            else stop = middle;
#pragma unroll 1
        for (; k < count && in.perturbation[k] - in.first_row - top < height_of(in.a, top, HEIGHT); k++) {
            const int row = in.perturbation[k] - in.first_row - top - lane / 4,
                      column = in.perturbation[count + k] - in.first_column;
            const int place =
                column < in.columns() && row >= 0 ? ((column - left) * PARTS - lane % 4 * 2) * HEIGHT + row : -1;
            const double value = __longlong_as_double(in.perturbation[2 * count + k]);
            each([&](double &entry, int i, int j) {
                if (j % PARTS == 0) add_if(place == j * HEIGHT + i, entry, value);
            });
        }
    }

    // One of the three rounds of a diagonal block: a lane of each row hands its two solved entries to the later lanes.
    // Each lane first solves its second entry by its first, in case it is the one.
    __device__ void hand_on(Fragment (&block)[STRIPS], const double2 *coefficients, double own, int t, int round) {
        const bool is_later = round == 0 || t > round;  // the others' are zero, and fewer lanes load faster
        const double2 to_first = is_later ? coefficients[4 * round] : double2{};
        const double2 to_second = is_later ? coefficients[4 * round + 16] : double2{};
#pragma unroll
        for (int h = 0; h < 2 * STRIPS; h++) {
            double &first = block[h / 2][h % 2 * 2], &second = block[h / 2][h % 2 * 2 + 1];
            const double u = __shfl_sync(~0u, first, round, 4);
            const double v = __shfl_sync(~0u, PARTS == 1 ? fused(first, own, second) : second, round, 4);
            first = fused(v, to_first.y, fused(u, to_first.x, first));
            second = fused(v, to_second.y, fused(u, to_second.x, second));
        }
    }

    // True substitution, by blocks of columns. solved(j) is called as each is done.
    //
    // A block updates the next one at once. It updates the rest during that one's rounds, whose latency this hides,
    // unless so many are left that there are no registers for both. This goes from block J on by recursion, as some
    // compilers refuse to unroll so long a loop.
    template <int J = 0, class Solved> __device__ void solve(Small triangle, Solved solved, int lane = lane_anew()) {
        const auto defers = [](int j) { return j >= 0 && BLOCKS - j < 22; };
        const auto update = [&](int earlier, int later) {
            const double2 right = triangle.pairs[Small::triangular(earlier, later) + lane];
#pragma unroll
            for (int s = 0; s < STRIPS; s++) add_product(x[later][s], x[earlier][s], right);
        };
        const double2 *const coefficients = triangle.pairs + Small::triangular(J, J) + lane % 4;
        const double reciprocal = coefficients[12].x;
        const double2 own = coefficients[28];  // above the second column's diagonal, and on it
#pragma unroll
        for (int e = 0; e < 4 * STRIPS; e++)
            x[J][e / 4][e % 4] = __dmul_rn(x[J][e / 4][e % 4], e % 2 ? own.y : reciprocal);
#pragma unroll
        for (int round = 0; round < 3; round++) {
            hand_on(x[J], coefficients, own.x, lane % 4, round);
#pragma unroll
            for (int later = J + 1 + round; defers(J - 1) && later < BLOCKS; later += 3) update(J - 1, later);
            if (IS_TIGHT && (BLOCKS - J > 16 || round == 2)) fence(BLOCKS * (round + 64) + J);
        }
#pragma unroll
        for (int e = 0; PARTS == 1 && e < 4 * STRIPS; e += 2)
            x[J][e / 4][e % 4 + 1] = fused(x[J][e / 4][e % 4], own.x, x[J][e / 4][e % 4 + 1]);
        solved(J);
#pragma unroll
        for (int later = J + 1; later < BLOCKS; later++) {
            if (later == J + 1 || !defers(J)) update(J, later);
            if (!defers(J) && later % 3 == 0) fence(BLOCKS * (J + 32) + later);
        }
        if constexpr (J + 1 < BLOCKS) solve<J + 1>(triangle, solved, lane);
    }

    // Stores the next block of columns of the product with a small matrix, of which this column has so many blocks.
    template <class Out> __device__ void store_product(const double2 *column, int count, Out &out) const {
        Fragment sums[STRIPS] = {};
#pragma unroll
        for (int j = 0; j < count; j++) {
#pragma unroll
            for (int s = 0; s < STRIPS; s++) add_product(sums[s], x[j][s], column[32 * j]);
            if (IS_TIGHT && j % (BLOCKS > 23 ? 2 : 4) == 1) fence(BLOCKS * (count + 1) + j);
        }
        store_block(out, sums);
        if (IS_TIGHT) fence(count);
    }
};

__device__ RealView<REAL> triangle_of(const Solves &solves, int k, int n) {
    return {solves[k], n, n, (int)solves.leading};
}

// Applies all the solves. A single triangle has been loaded already. Several are rare, and take turns in one place,
// where the first `threads` load them; any others must then pass two barriers for each.
template <class Solved>
__device__ void apply_solves(Rows &rows, const Solves &solves, int n, Small triangle, int threads, Solved solved) {
#pragma unroll 1
    for (int k = 0; k < (int)solves.count; k++) {
        if (solves.count > 1) {
            block_barrier();
            triangle.load_triangle<1>(threads, triangle_of(solves, k, n));
            block_barrier();
        }
        rows.solve(triangle, solved);
    }
}
