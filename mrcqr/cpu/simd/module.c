/* The CPU's inner loops for x86-64, built once for each instruction set and precision. compiled.py calls them. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <immintrin.h>
#include <stddef.h>
#include <stdint.h>

/* A matrix with one unit step. Steps are in elements. */
typedef struct {
    void *data;
    ptrdiff_t row_step, column_step;
} Strided;

typedef struct {
    void *data;
    ptrdiff_t member_step, row_step, column_step;
} Stack;

#define UNROLL _Pragma("GCC unroll 16")
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EXPORT __attribute__((visibility("default")))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define LINE 64 /* bytes in a cache line */
#define RUNNING_SUM 16 /* panels added one after another: equal terms all round the same way */
#define DEPTH 3 /* vectors in a strip of rows: DEPTH x WIDTH accumulators fill the registers */

/* high + low += term + rest, by Knuth's two-sum. */
static inline void add_exactly(double *high, double *low, double term, double rest) {
    const double sum = *high + term, taken = sum - *high;
    *low += (*high - (sum - taken)) + (term - taken) + rest;
    *high = sum;
}

#define BITS 512
#define DOUBLE 1
#include "vectors.h"
#define BITS 512
#define DOUBLE 0
#include "vectors.h"
#define BITS 256
#define DOUBLE 1
#include "vectors.h"
#define BITS 256
#define DOUBLE 0
#include "vectors.h"

EXPORT int vector_bits(void) {
    if (__builtin_cpu_supports("avx512f")) return 512;
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? 256 : 0;
}

static struct PyModuleDef module = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "_simd"};

PyMODINIT_FUNC PyInit__simd(void) { return PyModuleDef_Init(&module); }
