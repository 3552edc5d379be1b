// The Gram matrix of a sketch, in twice the working precision, with its columns first scaled by powers of two.
//
// A block owns a square of SIDE x SIDE entries on or above the diagonal, and a thread every THREADS-th row of the sketch.

constexpr int SIDE = 4 / PARTS, ENTRIES = SIDE * SIDE * PARTS, LANES = THREADS / ENTRIES;

// They order as the magnitudes do. Single precision needs no scales, as its squares are in range.
__device__ unsigned size_bits(double x) { return __double2hiint(x) & 0x7fffffff; }
__device__ unsigned size_bits(float) { return 0; }

// The sketch is column-major, and `gram` has PaddedRows. Shared memory holds ENTRIES Pairs for each thread.
KERNEL(sketch_gram)(Matrix sketch, Number<Precise> *gram, double *scales) {
    const int n = sketch.columns, rows = sketch.rows;
    int top = blockIdx.x, left = 0;
    while (top > left) top -= ++left;
    top *= SIDE, left *= SIDE;
    const Scalar *columns[2 * SIDE];
    for (int c = 0; c < 2 * SIDE; c++) columns[c] = &sketch(0, min(n - 1, c < SIDE ? top + c : left + c - SIDE));

    unsigned largest[2 * SIDE] = {};
#pragma unroll 4
    for (int i = threadIdx.x; i < rows; i += THREADS)
        for (int c = 0; c < 2 * SIDE; c++)
            for (int p = 0; p < PARTS; p++) largest[c] = max(largest[c], size_bits(columns[c][i].part[p]));
    unsigned *const maxima = (unsigned *)dynamic_shared;
    for (int c = 0; c < 2 * SIDE; c++) {
        for (int mask = 16; mask; mask /= 2) largest[c] = max(largest[c], __shfl_xor_sync(~0u, largest[c], mask));
        if (lane_index() == 0) maxima[warp_index() * 2 * SIDE + c] = largest[c];
    }
    __syncthreads();
    double scale[2 * SIDE];
    for (int c = 0; c < 2 * SIDE; c++) {
        for (int warp = 0; warp < THREADS / 32; warp++) largest[c] = max(largest[c], maxima[warp * 2 * SIDE + c]);
        scale[c] = sizeof(REAL) == 4 ? 1 : power_of_two((u64)largest[c] << 32, 0);
        if (c < SIDE && top == left && top + c < n && threadIdx.x == 0) scales[top + c] = scale[c];
    }
    __syncthreads();

    Sum sums[SIDE][SIDE] = {};
#pragma unroll 1
    for (int i = threadIdx.x; i < rows; i += THREADS) {
        Scalar x[2 * SIDE];
        for (int c = 0; c < 2 * SIDE; c++) x[c] = times(columns[c][i], (REAL)scale[c]);
#pragma unroll
        for (int e = 0; e < SIDE * SIDE; e++) sums[e / SIDE][e % SIDE].add_product(x[e / SIDE], x[SIDE + e % SIDE]);
    }
    Pair *const laid_out = (Pair *)dynamic_shared;
#pragma unroll
    for (int e = 0; e < ENTRIES; e++)
        laid_out[e * THREADS + threadIdx.x] = sums[e / PARTS / SIDE][e / PARTS % SIDE].part[e % PARTS];
    __syncthreads();
    const int e = threadIdx.x / LANES, i = top + e / PARTS / SIDE, j = left + e / PARTS % SIDE;
    Pair total = {};
    for (int k = threadIdx.x % LANES; k < THREADS; k += LANES) total = Add()(total, laid_out[e * THREADS + k]);
    total = across<LANES, Add>(total);
    if (threadIdx.x % LANES == 0 && i <= j && j < n) assign(PaddedRows(gram, n)(i, j).part[e % PARTS], total);
}
