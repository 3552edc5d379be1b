// The sweep of iterated Cholesky-QR: it solves X by the last pass's factor, and adds up the next pass's Gram matrix.
//
// A block takes one share of one member at a time, and that share's rows a chunk at a time. A chunk passes through the
// block's own panel in global memory, as real columns of doubles, so one build serves every width. The warps split the
// panel by rows to solve it, and by squares of the Gram matrix to add it up.

constexpr int GROUPS = WIDTH / 16, IN_FLIGHT = 16 / PARTS;

// With zeros up to a multiple of HEIGHT rows and of WIDTH real columns. It lies in row-major blocks of 8 x 8, so that a
// warp touches few cache lines whichever way it goes.
struct Panel {
    double *entries;
    int rows, leading;
    __device__ int padded_rows() const { return (rows + HEIGHT - 1) / HEIGHT * HEIGHT; }
    __device__ double *at(int i, int j) const { return entries + (i & ~7) * leading + (j & ~7) * 8 + (i & 7) * 8 + (j & 7); }
    __device__ Wide &operator()(int i, int j) const { return *(Wide *)at(i, j * PARTS); }

    // Calls visit(column, first row, step between rows). A warp covers whole sectors of both the panel and the matrix.
    template <class Visit> __device__ void each_column(bool row_major, Visit visit) const {
        const int shift = row_major ? 3 : 2, lane = lane_anew();
#pragma unroll 1
        for (int j = (warp_anew() << shift) + (lane & (1 << shift) - 1); j < leading / PARTS; j += blockDim.x / 32 << shift)
            visit(j, lane >> shift, 32 >> shift);
        __syncthreads();
    }
};

// The rows from `top` on. If there are `roots`, each column is multiplied by the square of its own.
__device__ void load(const Panel &panel, const Matrix &from, i64 top, const double *roots) {
    panel.each_column(from.row_major, [&](int j, int first, int step) {
        const int rows = j < from.columns ? panel.rows : 0;
        const double root = roots && rows ? roots[j] : 1;
        const auto copy = [&](auto read) {
#pragma unroll 1
            for (int i = first; i < panel.padded_rows(); i += IN_FLIGHT * step) {
                Scalar found[IN_FLIGHT];
                i64 place = (top + i) * from.row_step + j * from.column_step;
#pragma unroll
                for (int k = 0; k < IN_FLIGHT; k++, place += step * from.row_step)
                    found[k] = i + k * step < rows ? read(place) : Scalar{};
#pragma unroll
                for (int k = 0, row = i; k < IN_FLIGHT; k++, row += step)
                    panel(row, j) = times(converted<double>(found[k], root), root);
            }
        };
        const unsigned short *const halves = in_global<unsigned short>((i64)from.address);
        if (from.is_half()) copy([&](i64 place) { return from_half(halves[place], from.is_bfloat16); });
        else copy([&](i64 place) { return in_global<Scalar>((i64)from.address)[place]; });
    });
}

// It depends on the row and the column alone, so a chunk that is loaded again gets the same bits.
__device__ void add_noise(const Panel &panel, i64 top, int n, const double *noise) {
    panel.each_column(true, [&](int j, int first, int step) {
        const double size = j < n ? noise[j] * 0x1p-63 : 0;
#pragma unroll 4
        for (int i = first; size > 0 && i < panel.rows; i += step)
            for (int p = 0; p < PARTS; p++)
                panel(i, j).part[p] += size * (i64)random_bits(0, ((top + i) * n + j) * PARTS + p);
    });
}

// If a pass follows, the panel is rounded too, so that its Gram matrix is that of what was stored.
__device__ void store(const Panel &panel, const Matrix &to, i64 top, bool is_last) {
    panel.each_column(to.row_major, [&](int j, int first, int step) {
        const int rows = j < to.columns ? panel.rows : 0;
#pragma unroll 1
        for (int i = first; i < rows; i += IN_FLIGHT * step) {
            Scalar found[IN_FLIGHT];
#pragma unroll
            for (int k = 0; k < IN_FLIGHT; k++) found[k] = converted<REAL>(panel(i + k * step, j));
            Scalar *entry = &to(top + i, j);
#pragma unroll
            for (int k = 0, row = i; k < IN_FLIGHT; k++, row += step, entry += step * to.row_step) {
                if (row < rows) *entry = found[k];
                if (row < rows && sizeof(REAL) == 4 && !is_last) panel(row, j) = converted<double>(found[k]);
            }
        }
    });
}

// True substitution, by groups of WIDTH columns. A lane reads back only what it has stored itself.
template <class Triangle> __device__ void solve(const Panel &panel, Triangle triangle) {
    const int lane = lane_anew();
#pragma unroll 1
    for (int top = warp_anew() * HEIGHT; top < panel.rows; top += blockDim.x / 32 * HEIGHT) {
        const auto each_pair = [&](Fragment (&block)[STRIPS], int number, auto visit) {
#pragma unroll
            for (int h = 0; h < 2 * STRIPS; h++)
                visit(block[h / 2] + h % 2 * 2, ((double2 *)panel.at(top + 8 * h, 8 * number))[lane]);
        };
        const auto read = [](double *to, const double2 &from) {
            const double2 found = from;
            to[0] = found.x, to[1] = found.y;
        };
#pragma unroll 1
        for (int first = 0; first < panel.leading / 8; first += BLOCKS) {
            Rows rows;
#pragma unroll
            for (int j = 0; j < BLOCKS; j++) each_pair(rows.x[j], first + j, read);
            double2 *const above = triangle(first / BLOCKS);
#pragma unroll 2
            for (int earlier = 0; WIDTH == 32 && earlier < first; earlier++) {
                Fragment solved[STRIPS];
                each_pair(solved, earlier, read);
#pragma unroll
                for (int j = 0; j < BLOCKS; j++) {
                    const double2 right = above[32 * (BLOCKS * earlier + j) + lane];
#pragma unroll
                    for (int s = 0; s < STRIPS; s++) add_product(rows.x[j][s], solved[s], right);
                }
            }
            rows.solve(Small{above + 32 * BLOCKS * first}, [&](int j) {
                each_pair(rows.x[j], first + j, [](const double *from, double2 &to) { to = {from[0], from[1]}; });
            });
        }
    }
    __syncthreads();
}

// An entry of at most 1, as a multiple of 2^-21 and the rest. A chunk's sums of the leading parts are then exact.
struct Split {
    double2 whole, leading, rest;
    __device__ Split(double2 x) : whole(x) {
        leading = {__dadd_rn(x.x, 0x1.8p31) - 0x1.8p31, __dadd_rn(x.y, 0x1.8p31) - 0x1.8p31};
        rest = {x.x - leading.x, x.y - leading.y};
    }
};

// The products of 16 real columns with 16 others: with their even ones, and with their odd ones.
struct Square {
    Fragment high[2], low[2];

    __device__ void add(const Split &left, const Split &right) {
        const auto add_to = [](Fragment (&sums)[2], double2 x, double2 y) {
            add_terms(sums[0], x.x, x.y, y.x), add_terms(sums[1], x.x, x.y, y.y);
        };
        if (sizeof(REAL) == 4) return add_to(high, left.whole, right.whole);  // double precision has bits to spare
        add_to(high, left.leading, right.leading);
        add_to(low, left.leading, right.rest), add_to(low, left.rest, right.whole);
    }

    // Calls put(i, j, entry) for the lane's entries of X^H X, which count from the square's corner.
    template <class Put> __device__ void each(Put put) const {
        const int g = lane_anew() / 4, t = lane_anew() % 4;
        const auto real = [&](int row, int k, int odd) { return Pair{high[odd][2 * row + k], low[odd][2 * row + k]}; };
#pragma unroll
        for (int e = 0; e < 8 / PARTS / PARTS; e++) {
            const int k = e % 2, row = e / 2 % 2, odd = e / 4;
#if PARTS == 1
            put(2 * g + row, 4 * t + 2 * k + odd, Sum{real(row, k, odd)});
#else
            put(g, 2 * t + k, Sum{Add()(real(0, k, 0), real(1, k, 1)), Add()(real(0, k, 1), negated(real(1, k, 0)))});
#endif
        }
    }
};

__device__ void add_to(double &total, Pair term) { total += term.high; }
__device__ void add_to(Pair &total, Pair term) { total.add(term.high), total.add(term.low); }

__device__ void add_gram(const Panel &panel, const Iteration &work, i64 share, bool is_first) {
    const int side = panel.leading / WIDTH, lane = lane_anew(), n = work.n;
#pragma unroll 1
    for (int number = warp_anew(); number < side * (side + 1) / 2; number += blockDim.x / 32) {
        int top = number, left = 0;
        while (top > left) top -= ++left;
        top *= WIDTH, left *= WIDTH;
        Square squares[GROUPS][GROUPS] = {};
        constexpr int AT_ONCE = sizeof(REAL) == 4 || WIDTH == 16 ? 4 : 2;
#pragma unroll 1
        for (int row = lane % 4; row < panel.padded_rows(); row += 4 * AT_ONCE) {
            const double *const first[] = {panel.at(row, top + lane / 4 * 2), panel.at(row, left + lane / 4 * 2)};
            double2 found[AT_ONCE][2][GROUPS];
#pragma unroll
            for (int e = 0; e < 2 * GROUPS * AT_ONCE; e++) {
                const int k = e / GROUPS / 2, is_right = e / GROUPS % 2, group = e % GROUPS;
                found[k][is_right][group] = *(double2 *)(first[is_right] + k / 2 * 8 * panel.leading + k % 2 * 32 + 128 * group);
            }
#pragma unroll
            for (int e = 0; e < GROUPS * GROUPS * AT_ONCE; e++) {
                const int k = e / GROUPS / GROUPS, i = e / GROUPS % GROUPS, j = e % GROUPS;
                squares[i][j].add(found[k][0][i], found[k][1][j]);
            }
        }
#pragma unroll
        for (int e = 0; e < GROUPS * GROUPS; e++)
            squares[e / GROUPS][e % GROUPS].each([&](int i, int j, Sum sum) {
                i += (top + e / GROUPS * 16) / PARTS, j += (left + e % GROUPS * 16) / PARTS;
                if (i > j || j >= n) return;
                Number<Precise> total = is_first ? Number<Precise>{} : work.sum(share, i, j);
                for (int p = 0; p < PARTS; p++) add_to(total.part[p], sum.part[p]);
                work.sum(share, i, j) = total;
            });
    }
    __syncthreads();
}

// This share's part of the pass's factor times the product of those before it. A thread takes four entries of a column.
//
// After the member's last pass, the product goes to `r` unscaled, and its adjoint goes below it for the condition number.
__device__ void multiply_factors(const Iteration &work, int member, int share, int pass, const double *roots, Matrix r) {
    const int n = work.n;
    const PaddedRows<double> factor = work.factor(member), before = work.product(member, pass + 1),
                             after = work.product(member, pass);
    const State &state = work.states[member];
    const bool is_last = state.last == pass, has_failed = state.has_failed;
#pragma unroll 1
    for (int e = share * blockDim.x + threadIdx.x; e < (n + 3) / 4 * n; e += (int)work.shares * blockDim.x) {
        const int top = e / n * 4, j = e % n;
        Wide sums[4] = {};
#pragma unroll 4
        for (int k = pass ? top : j; k <= j; k++) {
            const Wide right = pass ? before(k, j) : real_number<double>(1);
#pragma unroll
            for (int h = 0; h < 4; h++) sums[h] = fused(top + h <= k ? factor(top + h, k) : Wide{}, right, sums[h]);
        }
        const double root = roots[j], unscale = root > 0 ? inverse_of_power(root) : 0;
#pragma unroll
        for (int h = 0, i = top; h < 4; h++, i++) {
            if (i <= j) after(i, j) = sums[h];
            if (!is_last || i >= n) continue;
            if (i < j) after(j, i) = conjugate(sums[h]);
            const Scalar entry = converted<REAL>(times(sums[h], unscale), unscale);
            if (r.address) r(i, j) = i > j ? Scalar{} : has_failed ? real_number<REAL>(not_a_number()) : entry;
        }
    }
}

// The sweep before the pass with this `number`, which writes Q if there is no such pass. `q` may be `a`. If it is null, X is kept
// nowhere, and is solved again by every factor so far. Shared memory holds n doubles.
KERNEL(iteration_sweep)(Gate gate, Iteration work, i64 number, Stack a, Stack q, Stack r) {
    if (gate.is_closed()) return;
    const int pass = number, n = work.n, shares = work.shares, leading = (n * PARTS + WIDTH - 1) / WIDTH * WIDTH;
    const bool stores_x = q.first.address;
    double *const roots = (double *)dynamic_shared;  // zero for a zero column
#pragma unroll 1
    for (unsigned job = blockIdx.x; job < (unsigned)(work.members * shares); job += gridDim.x) {
        const int member = job / shares, share = job % shares, last = pass ? work.states[member].last : 0;
        if (last < pass - 1) continue;
        __syncthreads();
        for (int j = threadIdx.x; j < n; j += blockDim.x) {
            const double largest = work.largest_in(member, j);
            roots[j] = largest == 0 ? 0 : root_of_scale(largest);
        }
        __syncthreads();
        if (pass) multiply_factors(work, member, share, pass - 1, roots, r[member]);
        if (last < pass && !stores_x) continue;

        const int solved = stores_x && pass ? pass - 1 : 0;  // by so many factors, in the rows that are loaded
#pragma unroll 1
        for (i64 top = share * CHUNK_ROWS; top < work.rows; top += shares * CHUNK_ROWS) {
            const Panel panel = {work.panels[blockIdx.x], (int)min(work.rows - top, (i64)CHUNK_ROWS), leading};
            load(panel, solved ? q[member] : a[member], top, solved ? nullptr : roots);
            if (pass && !solved) add_noise(panel, top, n, work.noise[member]);
#pragma unroll 1
            for (int k = solved; k < pass; k++) solve(panel, [&](int group) { return work.triangle(member, k, group); });
            if (pass && stores_x) store(panel, q[member], top, last < pass);
            if (pass <= last) add_gram(panel, work, job, top == share * CHUNK_ROWS);
        }
    }
}
