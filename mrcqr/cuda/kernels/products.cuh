// A warp's products of blocks in shared memory: on the tensor cores if MMA is 8 or 16, and by FMAs if it is 0.
// All three add in ascending k.

// 8H x 8W entries, of which a lane holds those in rows g + 8h and columns 2t + 8w + {0, 1}.
template <int H, int W> struct Accumulator {
    Scalar sums[H][W][2];

    // Where a lane's entry number e lies.
    __device__ static int row(int lane, int e) { return e / 2 / W * 8 + lane / 4; }
    __device__ static int column(int lane, int e) { return e / 2 % W * 8 + lane % 4 * 2 + e % 2; }

    // Calls visit(row, column, entry, the entry's number within the lane).
    template <class Visit> __device__ void each(Visit visit) {
        const int lane = lane_anew();
#pragma unroll
        for (int e = 0; e < 2 * H * W; e++) visit(row(lane, e), column(lane, e), sums[e / 2 / W][e / 2 % W][e % 2], e);
    }

    // Add left(i, k) right(k, j) for k < DEPTH.
    template <int DEPTH, class Left, class Right> __device__ void add(Left left, Right right) {
        const int lane = lane_anew(), g = lane / 4, t = lane % 4;
#if MMA
#pragma unroll
        for (int k = 0; k < DEPTH; k += 4) {
            double a[H];
#pragma unroll
            for (int h = 0; h < H; h++) a[h] = left(8 * h + g, k + t).part[0];
#pragma unroll
            for (int w = 0; w < W; w++) {
                const double b = right(k + t, 8 * w + g).part[0];
                const auto sum = [&](int h, int i) -> double & { return sums[h][w][i].part[0]; };
                if constexpr (MMA == 16 && H % 2 == 0) {
#pragma unroll
                    for (int h = 0; h < H; h += 2)
                        mma_16x8x4(sum(h, 0), sum(h, 1), sum(h + 1, 0), sum(h + 1, 1), a[h], a[h + 1], b);
                } else {
#pragma unroll
                    for (int h = 0; h < H; h++) mma_8x8x4(sum(h, 0), sum(h, 1), a[h], b);
                }
            }
        }
#else
#pragma unroll 4
        for (int k = 0; k < DEPTH; k++) {
            Scalar a[H];
#pragma unroll
            for (int h = 0; h < H; h++) a[h] = left(8 * h + g, k);
#pragma unroll
            for (int e = 0; e < 2 * W; e++) {
                const Scalar b = right(k, e / 2 * 8 + 2 * t + e % 2);
#pragma unroll
                for (int h = 0; h < H; h++) sums[h][e / 2][e % 2] = fused(a[h], b, sums[h][e / 2][e % 2]);
            }
        }
#endif
    }
};

// NB x NB entries of a small matrix, row-major but for a permutation that spreads them over the banks.
struct Block {
    Scalar *entries;
    __device__ Scalar &operator()(int k, int j) const { return entries[k * NB + (j ^ (k * 4 & (NB - 1)))]; }
};

// A WIDTH x WIDTH matrix in shared memory. A triangular one has no blocks below its diagonal.
struct Factor {
    Scalar *entries;
    bool triangular;
    __device__ int blocks_in(int column) const { return triangular ? column + 1 : COLUMN_BLOCKS; }
    __device__ Block block(int row, int column) const {
        return {entries + ((triangular ? column * (column + 1) / 2 : column * COLUMN_BLOCKS) + row) * NB * NB};
    }
    __device__ Scalar *end() const { return block(0, COLUMN_BLOCKS).entries; }

    // By the whole block of threads, which must then meet at a barrier.
    template <class Entry> __device__ void fill(Entry entry) const {
#pragma unroll 2
        for (int e = threadIdx.x; e < WIDTH * WIDTH; e += THREADS) {
            const int k = e % WIDTH, j = e / WIDTH;
            if (k / NB < blocks_in(j / NB)) block(k / NB, j / NB)(k % NB, j % NB) = entry(k, j);
        }
    }
};

using Strip = Accumulator<4, NB / 8>;  // a warp's 32 rows in one block of columns
