// A warp's products of blocks in shared memory, by FMAs in ascending k.

// H x W squares of 8 x 8 entries. Of each, lane 4g + t holds those in row g and columns 2t and 2t + 1.
template <int H, int W> struct Accumulator {
    Scalar sums[H][W][2];

    struct Column {
        Scalar entries[H];
    };

    // Add a product of inner length DEPTH. left(g, k) gives the Column with row g of each square, and right(k, w, j)
    // the entry in column j of square w.
    template <int DEPTH, class Left, class Right> __device__ void add(Left left, Right right) {
        const int lane = lane_anew(), g = lane / 4, t = lane % 4;
        constexpr int AT_ONCE = W * sizeof(Scalar) > 32 ? 1 : 4;  // as far as the registers allow
#pragma unroll AT_ONCE
        for (int k = 0; k < DEPTH; k++) {
            const Column a = left(g, k);
#pragma unroll
            for (int e = 0; e < 2 * W; e++) {
                const Scalar b = right(k, e / 2, 2 * t + e % 2);
#pragma unroll
                for (int h = 0; h < H; h++) sums[h][e / 2][e % 2] = fused(a.entries[h], b, sums[h][e / 2][e % 2]);
            }
        }
    }
};

// NB x NB entries of a small matrix. A row has its columns in a Strip's order, and permuted over the banks.
struct Block {
    Scalar *entries;
    __device__ Scalar &at(int k, int place) const { return entries[k * NB + (place ^ (k * 4 & (NB - 1)))]; }
    __device__ Scalar &operator()(int k, int j) const { return at(k, j / 8 * 8 + j % 4 * 2 + j / 4 % 2); }
};

// A WIDTH x WIDTH matrix in shared memory: whole, or one column of blocks at a time. A triangular one has no blocks
// below its diagonal.
struct Factor {
    Scalar *entries;
    bool triangular, whole;
    __device__ int blocks_in(int column) const { return triangular ? column + 1 : COLUMN_BLOCKS; }
    __device__ Block block(int row, int column) const {
        const int before = !whole ? 0 : triangular ? column * (column + 1) / 2 : column * COLUMN_BLOCKS;
        return {entries + (before + row) * NB * NB};
    }

    // The block's threads call visit(i, j, entry) between them, for these columns of blocks.
    template <class Visit> __device__ void each(int first, int stop, Visit visit) const {
#pragma unroll 1
        for (unsigned e = thread_anew(); e < NB * NB; e += THREADS)
#pragma unroll 1
            for (int column = first; column < stop; column++) {
                Scalar *entry = &block(0, column)(e % NB, e / NB);
#pragma unroll 2
                for (int row = 0; row < blocks_in(column); row++, entry += NB * NB)
                    visit(row * NB + e % NB, column * NB + e / NB, *entry);
            }
    }

    // With zeros beyond the matrix. Each thread's own entries are in place afterwards.
    __device__ void fill(int first, int stop, const Scalar *matrix, int rows, int columns, int leading) const {
        each(first, stop, [&](int i, int j, Scalar &entry) {
            const bool exists = i < rows && j < columns;
            copy_async(&entry, matrix + j * leading + i, exists);
            if (!exists) entry = Scalar{};
        });
        await_copies();
    }
};

// A warp's 32 rows in one block of columns. A lane holds whole Vectors of them, in every fourth column.
struct Strip : Accumulator<4, NB / 8> {
    __device__ static int row(int g, int h) { return h / LENGTH * 8 * LENGTH + g * LENGTH + h % LENGTH; }

    // Calls visit(first row, column, vector).
    template <class Visit> __device__ void each(Visit visit) {
        const int lane = lane_anew();
#pragma unroll
        for (int e = 0; e < NB / 4; e++)
#pragma unroll
            for (int h = 0; h < 4; h += LENGTH) {
                Vector vector;
#pragma unroll
                for (int k = 0; k < LENGTH; k++) vector.entries[k] = sums[h + k][e / 2][e % 2];
                visit(row(lane / 4, h), 4 * e + lane % 4, vector);
#pragma unroll
                for (int k = 0; k < LENGTH; k++) sums[h + k][e / 2][e % 2] = vector.entries[k];
            }
    }

    __device__ void load(Tile from) {
        each([&](int i, int j, Vector &vector) { vector = from.vector(i, j); });
    }

    __device__ void add_product(Tile left, Block right) {
        const auto column = [&](int g, int k) {
            Column found;
#pragma unroll
            for (int h = 0; h < 4; h += LENGTH) {
                const Vector vector = left.vector(row(g, h), k);
#pragma unroll
                for (int e = 0; e < LENGTH; e++) found.entries[h + e] = vector.entries[e];
            }
            return found;
        };
        // The widest sums leave registers for the operands of only half a block.
        constexpr int DEPTH = WIDTH > 96 && THREADS > ROWS ? NB / 2 : NB;
#pragma unroll 1
        for (int first = 0; first < NB; first += DEPTH)
            add<DEPTH>([&](int g, int k) { return column(g, first + k); },
                       [&](int k, int w, int j) { return right.at(first + k, 8 * w + j); });
    }

    // Straight from the registers. Nothing waits for a store, so it overlaps whatever follows.
    __device__ void store(const Matrix &out, i64 top, int left) {
        const int height = height_of(out, top), width = out.columns - left;
        const i64 corner = top * out.row_step + left * out.column_step;
        const auto one_by_one = [&](auto write) {
            each([&](int i, int j, Vector &vector) {
#pragma unroll
                for (int k = 0; k < LENGTH; k++)
                    if (i + k < height && j < width) write(corner + (i + k) * out.row_step + j * out.column_step, vector.entries[k]);
            });
        };
        if (moves_in_vectors(out, top))
            each([&](int i, int j, Vector &vector) {
                if (j < width) *(Vector *)((Scalar *)out.address + corner + i + j * out.column_step) = vector;
            });
        else if (out.is_narrow())
            one_by_one([&](i64 at, Scalar x) { ((Number<float> *)out.address)[at] = converted<float>(x); });
        else one_by_one([&](i64 at, Scalar x) { ((Scalar *)out.address)[at] = x; });
    }
};
