/* Vector primitives for one BITS and DOUBLE, then the kernels over them. Included once for each pair. */

#if DOUBLE
#define real double
#define integer int64_t
#define LANES (BITS / 64)
#else
#define real float
#define integer int32_t
#define LANES (BITS / 32)
#endif

#if BITS == 512
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define WIDTH 8
#else
#define TARGET __attribute__((target("avx2,fma")))
#define WIDTH 4
#endif

#if BITS == 512 && DOUBLE
#define NAME(name) name##_512_d
#define OP(name) _mm512_##name##_pd
#define vector __m512d
#elif BITS == 512
#define NAME(name) name##_512_f
#define OP(name) _mm512_##name##_ps
#define vector __m512
#elif DOUBLE
#define NAME(name) name##_256_d
#define OP(name) _mm256_##name##_pd
#define vector __m256d
#else
#define NAME(name) name##_256_f
#define OP(name) _mm256_##name##_ps
#define vector __m256
#endif

#if LANES == 4
#define EVERY_OTHER(i) i, i + 2, i + 4, i + 6
#elif LANES == 8
#define EVERY_OTHER(i) i, i + 2, i + 4, i + 6, i + 8, i + 10, i + 12, i + 14
#else
#define EVERY_OTHER(i) \
    i, i + 2, i + 4, i + 6, i + 8, i + 10, i + 12, i + 14, i + 16, i + 18, i + 20, i + 22, i + 24, i + 26, i + 28, i + 30
#endif

typedef integer NAME(bits) __attribute__((vector_size(BITS / 8)));

/* Lanes i, i + 2, ... of a followed by b. */
#ifdef __clang__
#define ALTERNATE(a, b, i) __builtin_shufflevector(a, b, EVERY_OTHER(i))
#else
#define ALTERNATE(a, b, i) __builtin_shuffle(a, b, (NAME(bits)){EVERY_OTHER(i)})
#endif

#if BITS == 256
INLINE __m256i NAME(first_lanes)(ptrdiff_t count) {
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(count * (8 / LANES)), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
#endif

/* The first `count` lanes, with zeros after them. No other memory is touched. */
INLINE vector NAME(load_some)(const real *from, ptrdiff_t count) {
    if (count >= LANES) return OP(loadu)(from);
    if (count <= 0) return OP(setzero)();
#if BITS == 512
    return OP(maskz_loadu)((1u << count) - 1, from);
#else
    return OP(maskload)(from, NAME(first_lanes)(count));
#endif
}

INLINE void NAME(store_some)(real *to, ptrdiff_t count, vector value) {
    if (count >= LANES) OP(storeu)(to, value);
#if BITS == 512
    else if (count > 0) OP(mask_storeu)(to, (1u << count) - 1, value);
#else
    else if (count > 0) OP(maskstore)(to, NAME(first_lanes)(count), value);
#endif
}

INLINE void NAME(transpose)(vector square[LANES]) {
    UNROLL for (int round = 0; round < __builtin_ctz(LANES); round++) {
        vector next[LANES];
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            next[i] = ALTERNATE(square[2 * i], square[2 * i + 1], 0);
            next[i + LANES / 2] = ALTERNATE(square[2 * i], square[2 * i + 1], 1);
        }
        UNROLL for (int i = 0; i < LANES; i++) square[i] = next[i];
    }
}

/* Read a LANES x LANES square whose vectors lie `step` apart; beyond `count` vectors of `length` lanes it is zero. */
INLINE void NAME(load_square)(vector square[LANES], const real *from, ptrdiff_t step, ptrdiff_t count, ptrdiff_t length) {
    if (count >= LANES && length >= LANES) {
        UNROLL for (int i = 0; i < LANES; i++) square[i] = OP(loadu)(from + i * step);
    } else {
        UNROLL for (int i = 0; i < LANES; i++) square[i] = NAME(load_some)(from + i * step, i < count ? length : 0);
    }
}

INLINE void NAME(store_square)(const vector square[LANES], real *to, ptrdiff_t step, ptrdiff_t count, ptrdiff_t length) {
    if (count >= LANES && length >= LANES) {
        UNROLL for (int i = 0; i < LANES; i++) OP(storeu)(to + i * step, square[i]);
    } else {
        UNROLL for (int i = 0; i < LANES; i++) NAME(store_some)(to + i * step, i < count ? length : 0, square[i]);
    }
}

INLINE real NAME(lane_sum)(vector x) {
    UNROLL for (int round = 0; round < __builtin_ctz(LANES); round++) x = ALTERNATE(x, x, 0) + ALTERNATE(x, x, 1);
    return x[0];
}

/* totals[i] += the sum of the lanes of parts[i]. */
INLINE void NAME(add_sums)(double *totals, vector parts[WIDTH]) {
    UNROLL for (int round = 0; round < __builtin_ctz(LANES); round++) {
        const int count = WIDTH >> round, pairs = (count + 1) / 2;
        UNROLL for (int i = 0; i < pairs; i++) {
            vector a = parts[2 * i], b = parts[count > 1 ? 2 * i + 1 : 0];
            parts[i] = ALTERNATE(a, b, 0) + ALTERNATE(a, b, 1);
        }
    }
#if DOUBLE
    OP(storeu)(totals, OP(loadu)(totals) + parts[0]);
#elif BITS == 512
    _mm512_storeu_pd(totals, _mm512_loadu_pd(totals) + _mm512_cvtps_pd(_mm512_castps512_ps256(parts[0])));
#else
    _mm256_storeu_pd(totals, _mm256_loadu_pd(totals) + _mm256_cvtps_pd(_mm256_castps256_ps128(parts[0])));
#endif
}

#include "sketch.h"
#include "stack.h"
#include "sweep.h"

#undef ALTERNATE
#undef BITS
#undef DOUBLE
#undef EVERY_OTHER
#undef LANES
#undef NAME
#undef OP
#undef TARGET
#undef WIDTH
#undef integer
#undef real
#undef vector
