// Sums of products with no error to speak of, at four operations a term, in the working precision alone.

__device__ float leading_word(float x) { return fabsf(x); }
__device__ float leading_word(double x) { return fabsf(__int_as_float(__double2hiint(x))); }

constexpr int CHUNK = WIDTH > 128 ? 4 : 8;  // the widest sums leave few registers

// A few entries of one column, and the size of the largest to within a few parts in a million.
template <class T> struct Chunk {
    T entries[CHUNK], size;

    template <class Entry> __device__ Chunk(Entry entry) {
        float largest = 0;  // leading words order as floats do, which spares the double-precision unit
#pragma unroll
        for (int k = 0; k < CHUNK; k++) entries[k] = entry(k), largest = fmaxf(largest, leading_word(entries[k]));
        size = sizeof(T) == 4 ? largest : __hiloint2double(__float_as_int(largest), 0);
    }
};

// high + low.
template <class T> struct ExactSum {
    T high, low;

    // The running sum starts at a bias so large that it never halves or doubles. So the difference of two of its values
    // is exact (Sterbenz), and an FMA finds what each step has rounded away.
    __device__ void add_products(const Chunk<T> &x, const Chunk<T> &y) {
        const T bias = rounded_product(x.size * y.size, T(4 * CHUNK));
        T sum = bias, lost = low;
#pragma unroll
        for (int k = 0; k < CHUNK; k++) {
            const T before = sum;
            sum = fused(x.entries[k], y.entries[k], sum);
            lost += fused(x.entries[k], y.entries[k], before - sum);
        }
        const T term = sum - bias, total = high + term, taken = total - high;
        low = lost + ((high - (total - taken)) + (term - taken));
        high = total;
    }

    // Keeps `low` small, or over millions of terms its own rounding would count.
    __device__ void normalize() { carry(high, low); }
};
