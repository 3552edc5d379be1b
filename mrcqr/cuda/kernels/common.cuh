// What all kernels share. module.py defines REAL (float or double), PARTS (2 if complex), the most THREADS in a block,
// how many blocks should be RESIDENT on a multiprocessor, and the TAG that tells the builds' names apart.
//
// An argument is eight bytes wide or a struct of such. Blocks and grids have one dimension. Indices into the caller's
// arrays are 64-bit.

#define TILE 32
#define PASTE(name, tag) name##_##tag
#define TAGGED(name, tag) PASTE(name, tag)
#define KERNEL(name) extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) TAGGED(name, TAG)
// The other kernels of a file: nothing calls them, so they cost no time.
#define LEFT_OUT(name) static __device__ void name

typedef long long i64;
typedef unsigned long long u64;

template <class T> struct alignas(sizeof(T) * PARTS) Number {
    T part[PARTS];
};
typedef Number<REAL> Scalar;
typedef Number<double> Wide;

template <class To, class From> __device__ Number<To> converted(Number<From> x, double factor = 1) {
    Number<To> y;
    for (int p = 0; p < PARTS; p++) y.part[p] = (To)(x.part[p] * factor);
    return y;
}

// Never write this with nested braces: in a conditional expression, NVRTC 12.0 to 13.5 leave the imaginary part unset.
template <class T, class From> __device__ Number<T> real_number(From x) {
    Number<T> y = {};
    y.part[0] = (T)x;
    return y;
}

template <class T> __device__ Number<T> operator+(Number<T> x, Number<T> y) {
    for (int p = 0; p < PARTS; p++) x.part[p] += y.part[p];
    return x;
}

template <class T> __device__ Number<T> operator*(Number<T> x, Number<T> y) {
    Number<T> z;
#if PARTS == 1
    z.part[0] = x.part[0] * y.part[0];
#else
    z.part[0] = x.part[0] * y.part[0] - x.part[1] * y.part[1], z.part[1] = x.part[0] * y.part[1] + x.part[1] * y.part[0];
#endif
    return z;
}

template <class T> __device__ Number<T> conjugate(Number<T> x) {
    for (int p = 1; p < PARTS; p++) x.part[p] = -x.part[p];
    return x;
}

template <class T> __device__ Number<T> operator-(Number<T> x) {
    for (int p = 0; p < PARTS; p++) x.part[p] = -x.part[p];
    return x;
}

__device__ float fused(float x, float y, float z) { return __fmaf_rn(x, y, z); }
__device__ double fused(double x, double y, double z) { return __fma_rn(x, y, z); }
__device__ float rounded_product(float x, float y) { return __fmul_rn(x, y); }
__device__ double rounded_product(double x, double y) { return __dmul_rn(x, y); }

// x y + z, and x times a real number. They leave the compiler no choice, so they round alike in every kernel.
template <class T> __device__ Number<T> fused(Number<T> x, Number<T> y, Number<T> z) {
    for (int p = 0; p < PARTS; p++) z.part[p] = fused(x.part[0], y.part[p], z.part[p]);
    for (int p = 1; p < PARTS; p++)
        z.part[0] = fused(-x.part[p], y.part[p], z.part[0]), z.part[p] = fused(x.part[p], y.part[0], z.part[p]);
    return z;
}

template <class T> __device__ Number<T> times(Number<T> x, T factor) {
    for (int p = 0; p < PARTS; p++) x.part[p] = rounded_product(x.part[p], factor);
    return x;
}

__device__ Scalar over(Scalar x, REAL divisor) {
    for (int p = 0; p < PARTS; p++) x.part[p] /= divisor;
    return x;
}

// Kahan's step: move `recent` into `total`, and leave in it what that rounds away.
template <class T> __device__ void carry(T &total, T &recent) {
    const T sum = total + recent;
    recent -= sum - total, total = sum;
}

// A maximum that keeps NaN.
template <class A, class B> __device__ auto larger(A a, B b) { return b > a || b != b ? b : a; }

template <class T> __device__ T magnitude(Number<T> x) {
    return PARTS == 1 ? fabs(x.part[0]) : larger(fabs(x.part[0]), fabs(x.part[PARTS - 1]));
}

template <class T> __device__ T square(Number<T> x) { return (x * conjugate(x)).part[0]; }

__device__ double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }

__device__ Wide phase_of(Scalar x) {
    if (PARTS == 1) return real_number<double>(x.part[0] < 0 ? -1 : 1);
    const double size = magnitude(x);
    if (!(size > 0)) return real_number<double>(1);
    Wide unit;
    for (int p = 0; p < PARTS; p++) unit.part[p] = x.part[p] / size;
    return converted<double>(unit, 1 / sqrt(square(unit)));
}

// Non-negative doubles order as their bits do, with NaN above Inf.
__device__ void raise_to(u64 *maximum, double value) { atomicMax(maximum, (u64)__double_as_longlong(value) << 1 >> 1); }

// SplitMix64 at position `index`: a random number needs no memory.
__device__ u64 random_bits(u64 key, u64 index) {
    u64 z = key + (index + 1) * 0x9e3779b97f4a7c15ULL;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
}

__device__ double random_sign(u64 key, u64 index) { return random_bits(key, index) >> 63 ? -1.0 : 1.0; }

__device__ i64 thread_index() { return (i64)blockIdx.x * THREADS + threadIdx.x; }

// The bits of a float16 or a bfloat16. A float16's exponent is moved by a product, which also covers its subnormals.
__device__ Scalar from_half(unsigned bits, bool is_bfloat16) {
    const unsigned moved = bits >> 15 << 31 | (bits & 0x7fff) << 13 | ((bits & 0x7c00) == 0x7c00 ? 0x7f800000 : 0);
    return real_number<REAL>(is_bfloat16 ? __uint_as_float(bits << 16) : __fmul_rn(__uint_as_float(moved), 0x1p112f));
}

// As in strided.py. Steps are in entries. One in single precision may stand in for one in double, and one of a half
// type for a real one in single, where `stored`, `get` and `set` are used. Only `get` applies the rows' weights.
struct Matrix {
    void *address;
    i64 rows, columns, row_step, column_step, itemsize, row_major;
    const double *weights;
    i64 is_bfloat16;
    __device__ bool is_half() const { return sizeof(Scalar) == 4 && itemsize == 2; }
    __device__ bool is_narrow() const { return sizeof(REAL) == 8 && itemsize != sizeof(Scalar); }
    __device__ Number<float> &narrow(i64 i, i64 j) const {
        return ((Number<float> *)address)[i * row_step + j * column_step];
    }
    __device__ Scalar &operator()(i64 i, i64 j) const { return ((Scalar *)address)[i * row_step + j * column_step]; }
    __device__ Scalar stored(i64 i, i64 j) const {
        if (is_half()) return from_half(((const unsigned short *)address)[i * row_step + j * column_step], is_bfloat16);
        return is_narrow() ? converted<REAL>(narrow(i, j)) : (*this)(i, j);
    }
    __device__ Scalar get(i64 i, i64 j) const {
        const Scalar x = stored(i, j);
        return weights ? converted<REAL>(x, weights[i]) : x;
    }
    __device__ void set(i64 i, i64 j, Scalar x) const {
        if (is_narrow()) narrow(i, j) = converted<float>(x);
        else (*this)(i, j) = x;
    }
};

// Up to three column-major upper triangles with real diagonals, in the order in which they divide X.
struct Solves {
    const Scalar *first, *second, *third;
    i64 count, leading;
    __device__ const Scalar *operator[](int k) const { return k == 0 ? first : k == 1 ? second : third; }
};

// One of `lanes` x `columns` threads, numbered so that neighbours touch neighbouring memory.
struct Place {
    i64 lane, column;
    bool used;
    __device__ Place(i64 index, i64 lanes, i64 columns, bool row_major)
        : lane(row_major ? index / columns : index % lanes),
          column(row_major ? index % columns : index / lanes),
          used(index < lanes * columns) {}
};

// Calls write(i, j, a[i, j]) for i < padded_rows, with zeros below a's own. With lanes == 0 the layouts differ, and
// the entries turn in a shared tile so that both the reads and the writes are coalesced.
template <class Write> __device__ void for_entries(const Matrix a, i64 padded_rows, i64 lanes, Write write) {
    __shared__ Scalar tile[TILE][TILE + 1];
    if (lanes) {
        const Place at(thread_index(), lanes, a.columns, a.row_major);
        for (i64 i = at.lane; at.used && i < padded_rows; i += lanes)
            write(i, at.column, i < a.rows ? a.get(i, at.column) : Scalar{});
        return;
    }
    const i64 across = (a.columns + TILE - 1) / TILE;
    const i64 top = blockIdx.x / across * TILE, left = blockIdx.x % across * TILE;
    const int fast = threadIdx.x % TILE;
    for (int slow = threadIdx.x / TILE; slow < TILE; slow += THREADS / TILE) {
        const i64 i = top + (a.row_major ? slow : fast), j = left + (a.row_major ? fast : slow);
        tile[slow][fast] = i < a.rows && j < a.columns ? a.get(i, j) : Scalar{};
    }
    __syncthreads();
    for (int slow = threadIdx.x / TILE; slow < TILE; slow += THREADS / TILE) {
        const i64 i = top + (a.row_major ? fast : slow), j = left + (a.row_major ? slow : fast);
        if (i < padded_rows && j < a.columns) write(i, j, tile[fast][slow]);
    }
}

// The power of two that brings a magnitude with these bits just below 2^headroom.
__device__ double power_of_two(u64 bits, i64 headroom) {
    const i64 exponent = headroom - ((i64)(bits >> 52) - 1022);
    return __longlong_as_double((1023 + (exponent < -1000 ? -1000 : exponent > 1000 ? 1000 : exponent)) << 52);
}

__device__ double column_scale(const u64 *maxima, i64 j, i64 headroom) {
    return maxima ? power_of_two(maxima[j], headroom) : 1;
}

// high + low. The intrinsics keep the compiler from fusing what must round separately.
struct Pair {
    double high, low;
    __device__ void add(double term, double rest = -0.0) {  // adding -0 is no operation, even to the compiler
        const double sum = __dadd_rn(high, term), taken = sum - high;
        low += (high - (sum - taken)) + (term - taken) + rest;
        high = sum;
    }
    __device__ void add_product(double x, double y) {
        if (sizeof(REAL) == 4) high += x * y;  // double precision has bits enough to spare
        else add(__dmul_rn(x, y), fma(x, y, -__dmul_rn(x, y)));
    }
};

struct Sum {
    Pair part[PARTS];
    // Add conjugate(x) y.
    __device__ void add_product(Scalar x, Scalar y) {
        for (int p = 0; p < PARTS; p++) part[0].add_product(x.part[p], y.part[p]);
        for (int p = 1; p < PARTS; p++) {
            part[p].add_product(x.part[0], y.part[p]);
            part[p].add_product(-x.part[p], y.part[0]);
        }
    }
};
