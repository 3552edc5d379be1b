// Sums of products with no error to speak of, at four operations a term, in the working precision alone.

__device__ float leading_word(float x) { return fabsf(x); }
__device__ float leading_word(double x) { return fabsf(__int_as_float(__double2hiint(x))); }

// A few entries of one column, and the size of the largest to within a few parts in a million.
struct Chunk {
    static constexpr int COUNT = 8;
    REAL entries[COUNT], size;

    // Whole Vectors, `spacing` rows apart.
    __device__ Chunk(Tile from, int spacing) {
        float largest = 0;  // leading words order as floats do, which spares the double-precision unit
#pragma unroll
        for (int k = 0; k < COUNT; k += LENGTH) {
            const Vector vector = from.vector(k / LENGTH * spacing, 0);
#pragma unroll
            for (int e = 0; e < LENGTH; e++)
                entries[k + e] = vector.entries[e].part[0], largest = fmaxf(largest, leading_word(entries[k + e]));
        }
        size = sizeof(REAL) == 4 ? largest : __hiloint2double(__float_as_int(largest), 0);
    }
};

// high + low.
struct ExactSum {
    REAL high, low;

    // The running sum starts at a bias so large that it never halves or doubles. So the difference of two of its values
    // is exact (Sterbenz), and an FMA finds what each step has rounded away.
    __device__ void add_products(const Chunk &x, const Chunk &y) {
        const REAL bias = times(real_number<REAL>(x.size * y.size), 4 * Chunk::COUNT).part[0];
        REAL sum = bias, lost = low;
#pragma unroll
        for (int k = 0; k < Chunk::COUNT; k++) {
            const REAL before = sum;
            sum = fused(x.entries[k], y.entries[k], sum);
            lost += fused(x.entries[k], y.entries[k], before - sum);
        }
        const REAL term = sum - bias, total = high + term, taken = total - high;
        low = lost + ((high - (total - taken)) + (term - taken));
        high = total;
    }

    // Keeps `low` small, or over millions of terms its own rounding would count.
    __device__ void normalize() { carry(high, low); }
};
