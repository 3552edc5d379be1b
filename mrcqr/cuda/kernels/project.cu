// A step of block Gram-Schmidt on a thin block, with one read of the basis: Y = (X - V c) r^-1, and then its products.
//
// A block owns every gridDim-th tile of 32 rows, and fetches the next while it works on this one. For the update a
// thread owns a row, and the warps split V's columns; the first warp finishes it. For the products a thread owns a column.

constexpr int PROBES = 4, PITCH = 33, UPDATERS = THREADS / 32;  // an odd pitch spreads rows and columns over the banks

__device__ void fetch_rows(const Matrix &m, i64 top, Scalar *tile) {
    const int columns = m.columns, lane = lane_index();
    const auto fetch = [&](int i, int j) {
        copy_async(tile + j * PITCH + i, &m(top + i, j), top + i < m.rows);
        if (top + i >= m.rows) tile[j * PITCH + i] = Scalar{};
    };
    if (m.row_major)
        for (int i = warp_index(); i < 32; i += UPDATERS)
            for (int j = lane; j < columns; j += 32) fetch(i, j);
    else
        for (int j = warp_index(); j < columns; j += UPDATERS) fetch(lane, j);
}

// For a block of up to N columns. A row of the small arrays has those, and then the probes'.
template <int N> __device__ void project_rows(const ProjectionJob &job) {
    constexpr int ROW = N + PROBES;
    const int k = job.basis.columns, n = job.x.columns, all = k + n, lane = lane_index(), thread = threadIdx.x;
    Scalar *const small = (Scalar *)dynamic_shared, *const rows = small + (k + N) * ROW, *const partials = rows + 32 * ROW;
    const auto tile_of = [=](int turn) { return partials + UPDATERS * 32 * ROW + turn % 2 * all * PITCH; };
    const auto fetch = [&](i64 top, Scalar *tile) {
        if (top < job.x.rows) fetch_rows(job.basis, top, tile), fetch_rows(job.x, top, tile + k * PITCH);
    };
    const i64 stride = (i64)gridDim.x * 32;
    fetch((i64)blockIdx.x * 32, tile_of(0));
    for (int e = thread; e < (k + N) * ROW; e += THREADS) {
        const int j = e / ROW, c = e % ROW;
        const Scalar *const from = c < N ? (c < n ? job.update : nullptr) : job.probes;
        const Scalar entry = from && j < all ? from[(c < N ? c : c - N) * all + j] : Scalar{};
        small[e] = c >= N ? entry : j != k + c ? -entry : real_number<REAL>(from ? 1 / entry.part[0] : 1);
    }

    Scalar totals[N] = {}, recent[N] = {};
    Sum exact = {};
    int turn = 0;
    for (i64 top = (i64)blockIdx.x * 32; top < job.x.rows; top += stride, turn++) {
        Scalar *const tile = tile_of(turn);
        await_copies();
        __syncthreads();
        fetch(top + stride, tile_of(turn + 1));
        Scalar row[ROW] = {};
        if (job.update) {
#pragma unroll 1
            for (int j = warp_index(); j < k; j += UPDATERS)
#pragma unroll
                for (int c = 0; c < ROW; c++) row[c] = fused(tile[j * PITCH + lane], small[j * ROW + c], row[c]);
#pragma unroll
            for (int c = 0; c < ROW; c++) partials[c * THREADS + thread] = row[c];
            __syncthreads();
        }
        if (thread < 32) {
#pragma unroll 1
            for (int other = 32; job.update && other < THREADS; other += 32)
#pragma unroll
                for (int c = 0; c < ROW; c++) row[c] = row[c] + partials[c * THREADS + other + lane];
#pragma unroll
            for (int c = 0; c < N; c++) {
                if (c >= n) break;
                Scalar &entry = tile[(k + c) * PITCH + lane];
                entry = row[c] = times(row[c] + entry, small[(k + c) * ROW + c].part[0]);
                if (job.y.address && top + lane < job.y.rows) job.y(top + lane, c) = row[c];
#pragma unroll
                for (int later = c + 1; later < ROW; later++) row[later] = fused(row[c], small[(k + c) * ROW + later], row[later]);
            }
#pragma unroll
            for (int c = 0; c < ROW; c++) rows[lane * ROW + c] = row[c];
        }
        __syncthreads();
        if (job.probes && thread < n * PROBES) {
#pragma unroll 4
            for (int i = 0; i < 32; i++) exact.add_product(rows[i * ROW + thread % n], rows[i * ROW + N + thread / n]);
        } else if (!job.probes && thread < all) {
#pragma unroll 2
            for (int i = 0; i < 32; i++)
#pragma unroll
                for (int c = 0; c < N; c++) recent[c] = fused(conjugate(tile[thread * PITCH + i]), rows[i * ROW + c], recent[c]);
#pragma unroll
            for (int e = 0; e < N * PARTS; e++) carry(totals[e / PARTS].part[e % PARTS], recent[e / PARTS].part[e % PARTS]);
        }
    }
    if (job.probes && thread < n * PROBES) job.shares[blockIdx.x * n * PROBES + thread] = exact;
#pragma unroll
    for (int c = 0; c < N; c++)
        for (int p = 0; !job.probes && thread < all && c < n && p < PARTS; p++)
            job.shares[((i64)blockIdx.x * n + c) * all + thread].part[p] = {totals[c].part[p], recent[c].part[p]};
}

// The basis and the block have no more columns than a block has threads.
KERNEL(project)(ProjectionJob job) { job.x.columns <= 2 ? project_rows<2>(job) : project_rows<8>(job); }
