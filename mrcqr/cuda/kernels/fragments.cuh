// The operands of the FP64 tensor cores, for every type: single precision is widened, and a complex column is two
// real ones. A complex triangle with a real diagonal is then a real triangle of twice the size, at no further cost.
//
// Lane 4g + t holds columns 2t and 2t + 1 of a fragment of 16 x 8 entries: first in row g, and then in row g + 8. A
// product's terms may come in any order, so a fragment that one product has made is an operand of the next as it is.

typedef double Fragment[4];
constexpr int PER_BLOCK = 8 / PARTS;  // columns of the caller's type in a block of eight real ones

// Adds four terms to each sum. A lane has the t-th term's left factors in its two rows, and its right one in column g.
__device__ void add_terms(Fragment &sums, double upper, double lower, double right) {
#if MMA == 16
    mma_16x8x4(sums[0], sums[1], sums[2], sums[3], upper, lower, right);
#else
    mma_8x8x4(sums[0], sums[1], upper, right), mma_8x8x4(sums[2], sums[3], lower, right);
#endif
}

// `right` is the lane's own two entries of a column-major block of 8 x 8.
__device__ void add_product(Fragment &sums, const Fragment &left, double2 right) {
    add_terms(sums, left[0], left[2], right.x), add_terms(sums, left[1], left[3], right.y);
}

// A small column-major matrix in global memory, as the real one that multiplies our real columns from the right.
// With no entries it is the identity.
template <class T> struct RealView {
    const Number<T> *entries;
    int rows, columns, leading;
    __device__ double operator()(int i, int j) const {
        const bool exists = i < rows * PARTS && j < columns * PARTS;
        const T entry =
            exists && entries ? entries[j / PARTS * leading + i / PARTS].part[(i + j) % PARTS] : exists && i == j;
        return i % PARTS > j % PARTS ? -entry : entry;
    }
};

// Such a matrix in shared memory, as column-major blocks of 8 x 8. A triangular one has none below its diagonal.
template <int SIDE> struct Blocks {
    double2 *pairs;
    __device__ static constexpr int triangular(int row, int column) { return 32 * (column * (column + 1) / 2 + row); }
    __device__ static constexpr int full(int row, int column) { return 32 * (column * SIDE + row); }
    __device__ Blocks after_a_triangle() const { return {pairs + triangular(0, SIDE)}; }

    // So many threads share the work. A thread asks for AT_ONCE entries before it uses the first.
    template <int AT_ONCE, class Entry, class Wanted, class Place>
    __device__ void fill(int threads, Entry entry, Wanted is_wanted, Place place) const {
        constexpr unsigned SIZE = 8 * SIDE;
#pragma unroll 1
        for (unsigned first = thread_anew(); first < SIZE * SIZE; first += AT_ONCE * threads) {
            double found[AT_ONCE];
#pragma unroll
            for (unsigned k = 0, e = first; k < AT_ONCE; k++, e += threads)
                found[k] = entry(is_wanted(e % SIZE / 8, e / SIZE / 8) ? e % SIZE : SIZE, e / SIZE);
#pragma unroll
            for (unsigned k = 0, e = first; k < AT_ONCE; k++, e += threads)
                if (const unsigned i = e % SIZE, j = e / SIZE; j < SIZE && is_wanted(i / 8, j / 8))
                    ((double *)(pairs + place(i / 8, j / 8)))[j % 8 * 8 + i % 8] = found[k];
        }
    }

    template <class T> __device__ void load_factor(RealView<T> factor, bool is_triangular) const {
        fill<8>(THREADS, factor, [=](int row, int column) { return !is_triangular || row <= column; },
                [=](int row, int column) { return is_triangular ? triangular(row, column) : full(row, column); });
    }

    // Negated, for Rows::solve. In a diagonal block each column is divided by its diagonal entry, whose place the
    // reciprocal takes. Ratios within a column cannot overflow, as those between columns could.
    template <int AT_ONCE, class View = RealView<REAL>> __device__ void load_triangle(int threads, View r) const {
        fill<AT_ONCE>(
            threads, [=](int i, int j) { return -r(i, j); }, [](int row, int column) { return row < column; },
            triangular);
#pragma unroll 1
        for (int e = thread_anew(); e < 64 * SIDE; e += threads) {
            const int j = e / 8, i = j / 8 * 8 + e % 8, t = j % 8 / 2, round = e % 8 / 2;
            const double above = r(i, j), reciprocal = j < r.columns * PARTS ? 1 / r(j, j) : 0;
            const int slot = round == t ? 3 : round == 3 ? t : round;  // a lane's own two rows come last
            double *const pair = (double *)(pairs + triangular(j / 8, j / 8) + 16 * (j % 2) + 4 * slot + t);
            pair[i % 2] = i == j ? reciprocal : i < j ? -above * reciprocal : 0;
        }
    }
};
