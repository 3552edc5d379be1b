/* Vector primitives for one BITS and DOUBLE, then the kernels over them. Included once for each pair.
 *
 * x86.h or neon.h gives `vector`, WIDTH, OP(name) under Intel's names, and:
 *   load_few, store_few  the first lanes, fewer than all, touching no other memory
 *   add_first            totals[i] += lane i of some vectors, for i < WIDTH
 * The two differ in what OP(max) makes of NaN, so nothing may rest on that.
 */

#if DOUBLE
#define real double
#define integer int64_t
#define LANES (BITS / 64)
#define MAGNITUDE __builtin_fabs
#else
#define real float
#define integer int32_t
#define LANES (BITS / 32)
#define MAGNITUDE __builtin_fabsf
#endif

#if DOUBLE
#define NAME(name) PASTED(name, BITS, d)
#else
#define NAME(name) PASTED(name, BITS, f)
#endif

#if BITS == 128
#include "neon.h"
#else
#include "x86.h"
#endif

#if LANES == 2
#define EVERY_OTHER(i) i, i + 2
#elif LANES == 4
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

/* The first `count` lanes, with zeros after them. No other memory is touched. */
INLINE vector NAME(load_some)(const real *from, ptrdiff_t count) {
    return count >= LANES ? OP(loadu)(from) : count > 0 ? NAME(load_few)(from, count) : OP(setzero)();
}

INLINE void NAME(store_some)(real *to, ptrdiff_t count, vector value) {
    if (count >= LANES) OP(storeu)(to, value);
    else if (count > 0) NAME(store_few)(to, count, value);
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

#ifndef OWN_TURN_SQUARE
/* Copy a LANES x LANES square, transposed. */
INLINE void NAME(turn_square)(real *to, ptrdiff_t to_step, const real *from, ptrdiff_t from_step) {
    vector square[LANES];
    NAME(load_square)(square, from, from_step, LANES, LANES);
    NAME(transpose)(square);
    UNROLL for (int i = 0; i < LANES; i++) OP(storeu)(to + i * to_step, square[i]);
}
#endif

INLINE vector NAME(masked)(vector x, NAME(bits) mask) { return (vector)((NAME(bits))x & mask); }

INLINE vector NAME(magnitudes)(vector x) { return NAME(masked)(x, ~(NAME(bits))OP(set1)(-0.0)); }

#ifndef OWN_LANE_SUMS
INLINE real NAME(lane_sum)(vector x) {
    UNROLL for (int round = 0; round < __builtin_ctz(LANES); round++) x = ALTERNATE(x, x, 0) + ALTERNATE(x, x, 1);
    return x[0];
}

/* In place: lane i of the first vectors becomes the sum of the lanes of parts[i]. */
INLINE void NAME(lane_sums)(vector parts[WIDTH]) {
    UNROLL for (int round = 0; round < __builtin_ctz(LANES); round++) {
        const int count = WIDTH >> round, pairs = (count + 1) / 2;
        UNROLL for (int i = 0; i < pairs; i++) {
            vector a = parts[2 * i], b = parts[count > 1 ? 2 * i + 1 : 0];
            parts[i] = ALTERNATE(a, b, 0) + ALTERNATE(a, b, 1);
        }
    }
}
#endif

/* totals[i] += the sum of the lanes of parts[i]. */
INLINE void NAME(add_sums)(double *totals, vector parts[WIDTH]) { NAME(lane_sums)(parts), NAME(add_first)(totals, parts); }

#define STRIP (DEPTH * LANES)
#include "panel.h"

#include "gram.h"
#include "householder.h"
#include "scan.h"
#include "sketch.h"
#include "stack.h"
#include "triangles.h"

#include "basis.h"
#include "sweep.h"

#include "project.h"

static const Kernels NAME(kernels) = {
    LANES,         NAME(sweep_bytes), NAME(sweep),   NAME(sketch_bytes),    NAME(sketch),  NAME(project_bytes),
    NAME(project), NAME(scan),        NAME(repeats), NAME(reflector_bytes), NAME(reflect), NAME(form_q),
    NAME(stack),
};

#undef OWN_LANE_SUMS
#undef OWN_TURN_SQUARE
#undef STRIP
#undef ALTERNATE
#undef BITS
#undef DOUBLE
#undef EVERY_OTHER
#undef LANES
#undef MAGNITUDE
#undef NAME
#undef OP
#undef TARGET
#undef WIDTH
#undef integer
#undef real
#undef vector
