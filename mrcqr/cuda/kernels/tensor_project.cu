// As project.cu, on the tensor cores, for real doubles and blocks of up to WIDTH columns.
//
// A block owns every gridDim-th tile, and fetches the next while it works on this one. A tile has more rows the
// narrower it is. For the update a warp owns 16 rows. For the products it owns 16 columns, or two such groups, and if
// there are few groups then only a part of the rows.

constexpr int WARPS = THREADS / 32, MOST_PROBES = 8, SMALL_LEADING = WIDTH + MOST_PROBES + 4;

// Column-major. Four rows of four columns use all the banks.
struct Tile {
    double *entries;
    int rows;
    __device__ double &operator()(int i, int j) const { return entries[j * (rows + 4) + i]; }
    __device__ Tile from_column(int j) const { return {&(*this)(0, j), rows}; }

    // By the last so many warps.
    __device__ void fetch(const Matrix &m, i64 top, int warps) const {
        const int lane = lane_index(), warp = warp_index() - (WARPS - warps), columns = m.columns;
        const int left = m.row_major ? lane % 8 : warp, down = m.row_major ? 4 * warps : 32,
                  right = m.row_major ? 8 : warps;
#pragma unroll 1
        for (int i = m.row_major ? 4 * warp + lane / 8 : lane; warp >= 0 && i < rows; i += down) {
            const double *next = (const double *)&m(top + i, left);
            if (top + i < m.rows) {
#pragma unroll 4
                for (int j = left; j < columns; j += right, next += right * m.column_step)
                    copy_async(&(*this)(i, j), next);
            } else {
#pragma unroll 1
                for (int j = left; j < columns; j += right) (*this)(i, j) = 0;
            }
        }
    }
};

// The small matrices in shared memory. The images of the probes follow them, and then two tiles.
struct Operands {
    Small r, last_probes;  // the probes' rows for the block, as one column of blocks
    double *rows;          // for each column of the basis, -c and then the probes

    __device__ Operands()
        : r{(double2 *)dynamic_shared},
          last_probes(r.after_a_triangle()),
          rows((double *)(last_probes.pairs + 32 * BLOCKS)) {}
    __device__ double *end(int k) const { return rows + (k + 3) / 4 * 4 * SMALL_LEADING; }

    __device__ void load(const ProjectionJob &job, int k, int n, int probes) const {
        const RealView<double> c = {job.update, k, n, k + n}, p = {job.probes, k, probes, k + n},
                               last = {job.probes + k, n, probes, k + n};
        r.load_triangle<1>(THREADS, {job.update + k, n, n, k + n});
        const int padded = (k + 3) / 4 * 4;
#pragma unroll 2
        for (int e = threadIdx.x; e < padded * (WIDTH + MOST_PROBES); e += THREADS) {
            const int i = e % padded, j = e / padded;
            rows[i * SMALL_LEADING + j] = j < WIDTH ? -c(i, j) : p(i, j - WIDTH);
        }
        for (int e = threadIdx.x; e < 64 * BLOCKS; e += THREADS)
            ((double *)last_probes.pairs)[e] = last(e / 64 * 8 + e % 8, e / 8 % 8);
    }
};

// Y = (X - V c) r^-1 in 16 rows of a tile, where it replaces X. With probes, `images` gets those rows of [V Y] P.
__device__ void update_rows(const ProjectionJob &job, Operands small, Tile tile, Tile images, i64 top, int first_row) {
    const int k = job.basis.columns, n = job.x.columns, lane = lane_index(), g = lane / 4, t = lane % 4,
              row = first_row + g;
    Rows y;
    Fragment image = {};
    y.each([&](double &entry, int i, int j) { entry = 2 * t + j < n ? tile(row + i, k + 2 * t + j) : 0; });
#pragma unroll 4
    for (int term = t; term - t < k; term += 4) {
        const double upper = term < k ? tile(row, term) : 0, lower = term < k ? tile(row + 8, term) : 0;
        const double *const right = small.rows + term * SMALL_LEADING + g;
#pragma unroll
        for (int j = 0; j < BLOCKS; j++) add_terms(y.x[j][0], upper, lower, right[8 * j]);
        if (job.probes) add_terms(image, upper, lower, right[WIDTH]);
    }
    Cursor<Scalar> out(job.y, top + first_row, 0);
    y.solve(small.r, [&](int j) { store_block(out, y.x[j]); });
    y.each([&](double &entry, int i, int j) {
        if (2 * t + j < n) tile(row + i, k + 2 * t + j) = entry;
    });
    if (!job.probes) return;
#pragma unroll
    for (int j = 0; j < BLOCKS; j++) add_product(image, y.x[j][0], small.last_probes.pairs[32 * j + lane]);
#pragma unroll
    for (int e = 0; e < 4; e++) images(row + e / 2 * 8, 2 * t + e % 2) = image[e];
}

// A warp's share of [V Y]^T Y.
struct Products {
    Fragment totals[2][BLOCKS] = {}, recent[2][BLOCKS] = {};
    int parts, part, left;

    __device__ Products(int all)
        : parts(all <= 16 ? 8 : all <= 32 ? 4 : all <= 64 ? 2 : 1),
          part(warp_index() % parts),
          left(warp_index() / parts * 16) {}

    __device__ void add(Tile tile, int k, int all) {
        const int g = lane_index() / 4, t = lane_index() % 4, height = tile.rows / parts;
        const auto column = [&](int j) { return &tile(part * height + t, min(j + g, all - 1)); };
#pragma unroll
        for (int group = 0; group < 2; group++) {
            const int first = left + 16 * WARPS * group;
            if (first >= all) break;
            const double *const upper = column(first), *const lower = column(first + 8);
#pragma unroll 4
            for (int i = 0; i < height; i += 4)
#pragma unroll
                for (int j = 0; j < BLOCKS; j++) add_terms(recent[group][j], upper[i], lower[i], column(k + 8 * j)[i]);
#pragma unroll
            for (int e = 0; e < 4 * BLOCKS; e++) carry(totals[group][e / 4][e % 4], recent[group][e / 4][e % 4]);
        }
    }

    __device__ void lay_out(Pair *sums, int all, int n) const {
#pragma unroll
        for (int index = 0; index < 8 * BLOCKS; index++) {
            const int group = index / 4 / BLOCKS, block = index / 4 % BLOCKS, e = index % 4;
            const int i = left + 16 * WARPS * group + lane_index() / 4 + e / 2 * 8,
                      j = 8 * block + lane_index() % 4 * 2 + e % 2;
            if (i < all && j < n) sums[(part * n + j) * all + i] = {totals[group][block][e], recent[group][block][e]};
        }
    }
};

// The basis and the block have no more columns than a block has threads. `tile_rows` is a multiple of 32.
KERNEL(tensor_project)(ProjectionJob job, i64 tile_rows, i64 probe_count) {
    const int k = job.basis.columns, n = job.x.columns, all = k + n, rows = tile_rows,
              probes = job.probes ? probe_count : 0;
    const Operands small;
    const Tile images = {small.end(k), rows};
    const auto tile_of = [=](int turn) { return images.from_column(MOST_PROBES + turn % 2 * all); };
    const auto fetch = [&](i64 top, Tile tile) {
        // If half of the warps have no rows to update, only they fetch.
        const int warps = job.update && rows <= 8 * WARPS ? WARPS / 2 : WARPS;
        if (top < job.x.rows) tile.fetch(job.basis, top, warps), tile.from_column(k).fetch(job.x, top, warps);
    };
    const i64 stride = (i64)gridDim.x * rows;
    fetch((i64)blockIdx.x * rows, tile_of(0));
    if (job.update) small.load(job, k, n, probes);

    Products products(all);
    const int entries = probes ? n * probes : all * n, parts = probes ? THREADS / entries : products.parts;
    const int entry = threadIdx.x / parts, part = threadIdx.x % parts;  // of the audit
    Pair exact = {};
    int turn = 0;
#pragma unroll 1
    for (i64 top = (i64)blockIdx.x * rows; top < job.x.rows; top += stride, turn++) {
        const Tile tile = tile_of(turn);
        await_copies();
        __syncthreads();
        fetch(top + stride, tile_of(turn + 1));
        if (job.update) {
#pragma unroll 1
            for (int row = 16 * warp_index(); row < rows; row += 16 * WARPS)
                update_rows(job, small, tile, images, top, row);
            __syncthreads();
        }
        if (!probes) products.add(tile, k, all);
#pragma unroll 2
        for (int i = part; probes && entry < entries && i < rows; i += parts)
            exact.add_product(tile(i, k + entry % n), images(i, entry / n));
    }

    __syncthreads();
    Pair *const sums = (Pair *)dynamic_shared;
    if (!probes) products.lay_out(sums, all, n);
    else if (entry < entries) sums[part * entries + entry] = exact;
    __syncthreads();
#pragma unroll 1
    for (int e = threadIdx.x; e < entries; e += THREADS) {
        Pair total = {};
#pragma unroll 4
        for (int other = 0; other < parts; other++) total = Add()(total, sums[other * entries + e]);
        job.shares[(i64)blockIdx.x * entries + e].part[0] = total;
    }
}
