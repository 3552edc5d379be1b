// Iterated Cholesky-QR of each member of a stack: what its kernels share. steps/iteration.py says how they go together.

constexpr int CHUNK_ROWS = 256;  // as in runtime/iteration_layout.py
constexpr double EPS = sizeof(REAL) == 4 ? 0x1p-23 : 0x1p-52;
constexpr double LARGEST = sizeof(REAL) == 4 ? 0x1.fffffep127 : 0x1.fffffffffffffp1023;

// Kernels return at once unless it is open. With no word, it always is.
struct Gate {
    const i64 *word;
    i64 opens_if_set;
    __device__ bool is_closed() const { return word && (*word != 0) != opens_if_set; }
};

struct State {
    i64 last;  // the number of its last pass, or of its next while it needs one
    u64 has_failed;
    double condition;
};

// Arrays of one length, one after another.
template <class T> struct Spaced {
    T *first;
    i64 length;
    __device__ T *operator[](i64 k) const { return first + k * length; }
};

// As in runtime/iteration_layout.py.
struct Iteration {
    i64 members, rows, n, scans, shares, kept;
    State *states;
    Spaced<double> maxima;          // of the columns, for each of a member's `scans`
    Spaced<double> noise;           // the largest entry that is added to each column
    Spaced<Number<Precise>> sums;   // a packed upper triangle for each of a member's `shares`
    Spaced<Wide> factors;           // a member's latest Cholesky factor
    Spaced<Wide> products;          // two for each member, which take turns to hold the product of its factors
    Spaced<double2> triangles;      // the last `kept` factors of each member, as the sweep solves by them
    Spaced<double> panels;          // for each block of the sweep

    __device__ double largest_in(int member, int j) const {
        double largest = 0;
#pragma unroll 8
        for (int k = 0; k < (int)scans; k++) largest = larger(largest, maxima[member * scans + k][j]);
        return largest;
    }
    __device__ Number<Precise> &sum(i64 share, int i, int j) const { return sums[share][i * (2 * (int)n - i - 1) / 2 + j]; }
    __device__ PaddedRows<double> factor(int member) const { return PaddedRows<double>(factors[member], n); }
    __device__ PaddedRows<double> product(int member, int pass) const {
        return PaddedRows<double>(products[2 * (i64)member + pass % 2], n);
    }
    // Columns go by 32 real ones. Each such group has the blocks above its diagonal square, and then that square.
    __device__ double2 *triangle(int member, int pass, int group) const {
        return triangles[member * kept + (kept > 1 ? pass : 0)] + 32 * (8 * group * (group - 1) + 10 * group);
    }
};

// The power of two whose square brings this magnitude between 1/4 and 1. The square itself may be out of range.
__device__ double root_of_scale(double largest) {
    const int exponent = largest > 0 ? (__double2hiint(largest) >> 20 & 0x7ff) - 1022 : 0;
    return __hiloint2double(1023 - (exponent + 1 >> 1) << 20, 0);
}

__device__ double inverse_of_power(double power) { return __hiloint2double((2046 << 20) - __double2hiint(power), 0); }
