/* What the module's functions hand to the kernels, and what all kernels share. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define PASTED(name, bits, type) PASTED_NOW(name, bits, type)
#define PASTED_NOW(name, bits, type) name##_##bits##_##type
#define INLINE static inline __attribute__((always_inline)) TARGET
#define FUNCTION static __attribute__((noinline)) TARGET
#undef MIN
#undef MAX
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define LINE 64        /* bytes in a cache line */
#define RUNNING_SUM 16 /* panels added one after another */
#define DEPTH 3        /* vectors in a strip of rows: DEPTH x WIDTH accumulators fill the registers */
#define COPY_COST 3    /* of a vector, in multiplications */
#define MOST_PARTS 2
#define MOST_SOLVES 8
#define MOST_COLUMNS 1024 /* of reals, in an n x n step */

/* Steps are in reals. A complex column counts as two real ones, side by side. Null `data` stands for none. */
typedef struct {
    void *data;
    ptrdiff_t rows, columns, row_step, column_step;
    int pairs; /* columns 2j and 2j + 1 lie one real apart, and `column_step` leads from pair to pair */
    int reals; /* in an entry */
} View;

typedef struct {
    View view; /* of the first matrix */
    ptrdiff_t count, matrix_step;
} Stack;

/* Entries to add to a matrix, sorted by row. */
typedef struct {
    ptrdiff_t count;
    const int64_t *rows, *columns;
    const double *values;
} Perturbation;

/* Blocks of columns, side by side; times any scales, one for each column; plus the perturbation. */
typedef struct {
    View parts[MOST_PARTS];
    int count;
    ptrdiff_t rows, columns;
    const double *scales;
    Perturbation perturbation;
} Source;

/* The rows of a job that one call of a kernel takes. `is_first` says that `work` holds nothing of this job yet. */
typedef struct {
    ptrdiff_t start, stop;
    char *work;
    int is_first;
    double *sums;
} Stripe;

enum Summation { NO_SUMS, PLAIN, MEASURED, EXACT };

/* X = source solves[0]^-1 solves[1]^-1 ...; then sums += X^T X, and target = X factor or X. The sums are row-major:
 * n x n high parts, n x n low parts, and 2 x n errors on the band. */
typedef struct {
    Source source;
    View solves[MOST_SOLVES], factor, target; /* the small matrices hold doubles */
    int solve_count, triangular;
    enum Summation summation;
    ptrdiff_t neighbour; /* the band's second diagonal lies this far from the first */
    ptrdiff_t split;     /* if not 0, only the columns before it times those after it are summed, exactly */
    double ceiling;      /* if not 0, a stripe whose sums on the diagonal do not stay below it ends the sweep */
    ptrdiff_t panel_rows;
} Sweep;

/* Row i of a segment goes to rows buckets[4i + t] of its sketch, times signs[its offset + 4i + t], for t < 4. The
 * sums, row-major, += the rows of that sketch in the segment's order. */
typedef struct {
    Source source;
    ptrdiff_t segment_rows, sketch_rows;
    const int32_t *buckets, *orders, *offsets;
    const void *signs;
} Sketch;

enum Reading { BY_GROUPS, BY_STRIPS, BY_ROWS }; /* of a basis, as in basis.h */

/* Of the source [V X]: Y = (X - V c) r^-1, where `update` is c over r, or else Y = X; and target = Y. Then sums +=
 * Y^T [V Y] or, exactly, ([V Y] probes)^T Y. They are row-major: the high parts, then the low ones. With no
 * sums, r must be the identity. */
typedef struct {
    Source source;
    View update, probes, target; /* the small matrices hold doubles */
    enum Reading reading;
    ptrdiff_t panel_rows;
} Projection;

/* One instruction set and precision. */
typedef struct {
    ptrdiff_t lanes;
    size_t (*sweep_bytes)(const Sweep *);
    int (*sweep)(const void *sweep, const Stripe *);
    size_t (*sketch_bytes)(const Sketch *);
    int (*sketch)(const void *sketch, const Stripe *);
    size_t (*project_bytes)(const Projection *);
    int (*project)(const void *projection, const Stripe *);
    int (*scan)(const void *source, const Stripe *);
    double (*repeats)(const Source *, const int64_t *sample, ptrdiff_t rows, double *shares);
    size_t (*reflector_bytes)(ptrdiff_t m, ptrdiff_t n);
    void (*reflect)(const Source *, char *work, const View *r);
    void (*form_q)(char *work, ptrdiff_t n, const View *q);
    void (*stack)(const Stack *source, const Stack *q, const Stack *r, char *work);
} Kernels;

static inline ptrdiff_t round_up(ptrdiff_t value, ptrdiff_t unit) { return (value + unit - 1) / unit * unit; }

static inline ptrdiff_t column_offset(const View *view, ptrdiff_t j) {
    return view->pairs ? j / 2 * view->column_step + j % 2 : j * view->column_step;
}

/* Of a small matrix of doubles as reals, in which a complex entry a + bi is the block [a b; -b a]. */
static inline double real_entry(const View *small, ptrdiff_t i, ptrdiff_t j) {
    const ptrdiff_t is_odd = i & (small->reals - 1);
    const double entry = ((const double *)small->data)[(i >> (small->reals - 1)) * small->row_step + column_offset(small, j ^ is_odd)];
    return is_odd && !(j & 1) ? -entry : entry;
}

/* Those from `start` to `stop`, of reals of this size. */
static inline View rows_of(View view, ptrdiff_t start, ptrdiff_t stop, ptrdiff_t size) {
    view.data = (char *)view.data + start * view.row_step * size, view.rows = stop - start;
    return view;
}

/* Keeps NaN. */
static inline double larger(double a, double b) { return b > a || b != b ? b : a; }

/* high + low += term + rest, by Knuth's two-sum. */
static inline void add_exactly(double *high, double *low, double term, double rest) {
    const double sum = *high + term, taken = sum - *high;
    *low += (*high - (sum - taken)) + (term - taken) + rest;
    *high = sum;
}

/* left^H right of two complex columns, from the exact products of their real ones. Those of the left column's imaginary
 * part lie `left_step` further on, those of the right one's `right_step`, and the low parts `low`. */
static inline void round_complex(const double *high, ptrdiff_t left_step, ptrdiff_t right_step, ptrdiff_t low, double *out) {
    double re = high[0], re_low = high[low], im = high[right_step], im_low = high[right_step + low];
    add_exactly(&re, &re_low, high[left_step + right_step], high[left_step + right_step + low]);
    add_exactly(&im, &im_low, -high[left_step], -high[left_step + low]);
    out[0] = re + re_low, out[1] = im + im_low;
}
