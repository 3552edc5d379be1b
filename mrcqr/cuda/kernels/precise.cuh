// Numbers with twice the working precision: double for single, and a Pair of doubles for double.

template <bool IS_PAIR> struct Twice { typedef double Type; };
template <> struct Twice<true> { typedef Pair Type; };
typedef Twice<sizeof(REAL) == 8>::Type Precise;

__device__ double rounded(double x) { return x; }
__device__ double rounded(Pair x) { return x.high + x.low; }
__device__ void assign(double &to, Pair x) { to = rounded(x); }
__device__ void assign(Pair &to, Pair x) { to = x; }
__device__ double negated(double x) { return -x; }
__device__ Pair negated(Pair x) { return {-x.high, -x.low}; }

// The parts of a Pair that has been added to may overlap.
__device__ Pair normalized(Pair x) {
    Pair apart = {x.high, 0};
    apart.add(x.low);
    return apart;
}

__device__ double product_of(double x, double y) { return x * y; }
__device__ Pair product_of(Pair x, Pair y) {
    const double high = __dmul_rn(x.high, y.high);
    return {high, fma(x.high, y.low, fma(x.low, y.high, fma(x.high, y.high, -high)))};
}

__device__ void add_product(double &sum, double x, double y) { sum = fma(x, y, sum); }
__device__ void add_product(Pair &sum, Pair x, Pair y) {
    const Pair product = product_of(x, y);
    sum.add(product.high, product.low);
}

// sum -= conjugate(x) y.
template <class T> __device__ void subtract_product(Number<T> &sum, Number<T> x, Number<T> y) {
    for (int p = 0; p < PARTS; p++) add_product(sum.part[p], negated(x.part[0]), y.part[p]);
    for (int p = 1; p < PARTS; p++)
        add_product(sum.part[0], negated(x.part[p]), y.part[p]), add_product(sum.part[p], x.part[p], y.part[0]);
}

// As rsqrt, from a guess of 20 bits, but without its branch for extreme numbers. Those give NaN.
__device__ double reciprocal_root(double x) {
    const double guess = rough_reciprocal_root(x), error = fma(-x * guess, guess, 1);
    return fma(guess * error, fma(0.375, error, 0.5), guess);
}
__device__ Pair reciprocal_root(Pair x) {  // by a step of Newton's method
    const double guess = reciprocal_root(x.high), root = __dmul_rn(x.high, guess);
    const double rest = fma(x.low, guess, fma(x.high, guess, -root));
    return {guess, 0.5 * guess * fma(-rest, guess, fma(-root, guess, 1))};
}

// A row-major square. A warp may run past the end of a row by up to 31 entries, which mean nothing.
template <class T> struct PaddedRows {
    Number<T> *entries;
    int leading;
    __device__ PaddedRows(Number<T> *entries, int n) : entries(entries), leading((n + 15) / 16 * 16 + 16) {}
    __device__ Number<T> &operator()(int i, int j) const { return entries[i * leading + j]; }
};
