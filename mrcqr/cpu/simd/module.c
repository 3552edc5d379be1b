/* The CPU's inner loops, built once for each instruction set and precision. compiled.py calls them, with arrays of the
 * right types and shapes. The first argument of a kernel's function is its set's index, and a sweep's last is a
 * division, as in call.h. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "processor.h"

#include "jobs.h"
#include "system.h"

#include "ahead.h"
#include "squares.h"
#include "team.h"

#include "accuracy.h"
#include "stripes.h"

#include "iteration.h"

#ifdef __aarch64__
#define BITS 128
#define DOUBLE 0
#include "vectors.h"
#define BITS 128
#define DOUBLE 1
#include "vectors.h"
static const Kernels *const SETS[] = {&kernels_128_f, &kernels_128_d};
#else
#define BITS 256
#define DOUBLE 0
#include "vectors.h"
#define BITS 256
#define DOUBLE 1
#include "vectors.h"
#define BITS 512
#define DOUBLE 0
#include "vectors.h"
#define BITS 512
#define DOUBLE 1
#include "vectors.h"
static const Kernels *const SETS[] = {&kernels_256_f, &kernels_256_d, &kernels_512_f, &kernels_512_d};
#endif

#include "call.h"

METHOD(vector_bits) { return PyLong_FromLong(widest_vectors()); }

/* (workers) */
METHOD(wake_team) {
    BEGIN(1);
    wake_ahead(number(&call, 0));
    return end(&call, NULL);
}

/* (set, parts, adjustments, solves, factor, triangular, target, summation, sums, neighbour, split, ceiling, panel_rows,
 * division). If the ceiling ends it, the first sum is NaN. */
METHOD(sweep) {
    BEGIN(14);
    const Kernels *set = kernels(&call);
    Sweep job = {.source = adjusted_source_of(&call, 1)};
    const ptrdiff_t n = job.source.columns;
    job.solve_count = PyErr_Occurred() ? 0 : PyTuple_Size(arguments[3]);
    for (int s = 0; ready(job.solve_count <= MOST_SOLVES) && s < job.solve_count; s++) {
        job.solves[s] = view_of(&call, PyTuple_GetItem(arguments[3], s), 8);
        ready(job.solves[s].data && has_shape_as_reals(&job.solves[s], n, n));
    }
    job.factor = view_of(&call, arguments[4], 8), job.triangular = number(&call, 5);
    job.target = view_of(&call, arguments[6], real_size(&call)), job.summation = number(&call, 7);
    job.neighbour = number(&call, 9), job.split = number(&call, 10), job.panel_rows = number(&call, 12);
    job.ceiling = PyErr_Occurred() || !job.summation || job.split ? 0 : PyFloat_AsDouble(arguments[11]);
    Task task = {set->sweep, &job, job.source.rows, job.panel_rows, set->sweep_bytes(&job)};
    if (job.summation) task.exact = job.split ? job.split * (n - job.split) : n * n, task.plain = job.split ? 0 : 2 * n;
    if (job.summation && !job.split && job.summation != EXACT) task.order = n;
    double *const sums = memory(&call, 8, 8 * sums_length(&task), 0);
    if (ready(n && (sums || !job.summation) && has_shape_as_reals(&job.factor, n, n) &&
              has_shape(&job.target, job.source.rows, n) && job.panel_rows > 0 && job.panel_rows % (DEPTH * set->lanes) == 0)) {
        if (!job.ceiling) run_all(&call, 13, task, sums);
        else if (!run(&call, 13, task, sums)) sums[0] = NAN;
    }
    return end(&call, NULL);
}

/* (set, parts, adjustments, rows of a segment, buckets, signs, orders, offsets, sums, division) */
METHOD(sketch) {
    BEGIN(10);
    const Kernels *set = kernels(&call);
    Sketch job = {adjusted_source_of(&call, 1), number(&call, 3), view_of(&call, arguments[8], 8).rows};
    if (!ready(job.segment_rows > 0)) return end(&call, NULL);
    const ptrdiff_t segments = (job.source.rows + job.segment_rows - 1) / job.segment_rows;
    job.buckets = memory(&call, 4, 16 * job.segment_rows, 0), job.signs = memory(&call, 5, 4 * real_size(&call) * job.segment_rows, 0);
    job.orders = memory(&call, 6, 4 * segments * job.sketch_rows, 0), job.offsets = memory(&call, 7, 4 * segments, 0);
    const Task task = {set->sketch, &job, job.source.rows, job.segment_rows, set->sketch_bytes(&job),
                       .plain = job.sketch_rows * job.source.columns};
    double *const sums = memory(&call, 8, 8 * task.plain, 0);
    if (ready(job.buckets && job.signs && job.orders && job.offsets && sums)) run_all(&call, 9, task, sums);
    return end(&call, NULL);
}

/* (set, parts, the maxima so far as doubles, division) */
METHOD(scan) {
    BEGIN(4);
    const Source source = source_of(&call, 1);
    const Task task = {kernels(&call)->scan, &source, source.rows, LINE, 8 * source.columns, .maxima = source.columns};
    double *const maxima = memory(&call, 2, 8 * source.columns, 0);
    if (ready(maxima != NULL)) run_all(&call, 3, task, maxima);
    return end(&call, NULL);
}

/* (set, (basis, block), update, probes, target, the rounded sums or None, reading, panel_rows, division) */
METHOD(project) {
    BEGIN(9);
    const Kernels *set = kernels(&call);
    Projection job = {source_of(&call, 1)};
    const View *const basis = job.source.parts, *const block = basis + 1;
    const ptrdiff_t columns = job.source.columns, n = block->columns, reals = block->reals;
    job.update = view_of(&call, arguments[2], 8), job.probes = view_of(&call, arguments[3], 8);
    job.target = view_of(&call, arguments[4], real_size(&call)), job.reading = number(&call, 6), job.panel_rows = number(&call, 7);
    const ptrdiff_t width = job.probes.data ? n : columns, height = job.probes.data ? job.probes.columns : n;
    double *const out = ready(height * width > 0) ? memory(&call, 5, 8 * height * width / reals, 0) : NULL;
    const Task task = {set->project, &job, job.source.rows, job.panel_rows, set->project_bytes(&job), .exact = out ? height * width : 0};
    const int has_whole_rows = !basis->pairs && basis->column_step == 1;
    const int has_whole_columns = basis->row_step == reals && (basis->pairs || reals == 1 || basis->columns <= 2);
    const int is_empty = !basis->rows || !basis->columns; /* NumPy then makes up the strides */
    const int is_readable = is_empty || job.reading == BY_STRIPS || (job.reading == BY_ROWS ? has_whole_rows : has_whole_columns);
    if (ready((out || !job.probes.data) && is_readable && basis->reals == reals && has_shape_as_reals(&job.update, columns, n) && has_shape(&job.target, job.source.rows, n) &&
              has_shape_as_reals(&job.probes, columns, height) && height % reals == 0 && width % reals == 0 && job.panel_rows > 0 &&
              job.panel_rows * real_size(&call) % (DEPTH * LINE) == 0)) {
        double *const sums = out ? calloc(2 * task.exact, sizeof(double)) : NULL;
        if (out && !sums) return end(&call, PyErr_NoMemory());
        run_all(&call, 8, task, sums);
        for (ptrdiff_t k = 0; reals == 1 && k < task.exact; k++) out[k] = sums[k] + sums[task.exact + k];
        for (ptrdiff_t i = 0; out && reals == 2 && i < height; i += 2)
            for (ptrdiff_t j = 0; j < width; j += 2) round_complex(sums + i * width + j, 1, width, task.exact, out + i / 2 * width + j);
        free(sums);
    }
    return end(&call, NULL);
}

/* (set, parts, r) -> the reflectors */
METHOD(reflect) {
    BEGIN(3);
    const Kernels *set = kernels(&call);
    const Source source = source_of(&call, 1);
    const View r = view_of(&call, arguments[2], real_size(&call));
    if (!ready(r.data && has_shape(&r, MIN(source.rows, source.columns), source.columns))) return end(&call, NULL);
    PyObject *work = PyByteArray_FromStringAndSize(NULL, set->reflector_bytes(source.rows, source.columns) + LINE);
    if (work) {
        char *start = PyByteArray_AsString(work);
        WITHOUT_GIL(set->reflect(&source, start + -(uintptr_t)start % LINE, &r))
    }
    return end(&call, work);
}

/* (set, reflectors, columns of A, q) */
METHOD(form_q) {
    BEGIN(4);
    const Kernels *set = kernels(&call);
    const ptrdiff_t n = number(&call, 2);
    const View q = view_of(&call, arguments[3], real_size(&call));
    char *work = memory(&call, 1, set->reflector_bytes(q.rows, n), 1);
    if (ready(work && q.data && q.columns == MIN(q.rows, n))) {
        WITHOUT_GIL(set->form_q(work, n, &q))
    }
    return end(&call, NULL);
}

/* (set, source, q, r, work) */
METHOD(stack) {
    BEGIN(5);
    const Kernels *set = kernels(&call);
    Stack a[3];
    for (int i = 0; i < 3; i++) a[i] = stack_of(&call, arguments[1 + i], real_size(&call), 3);
    const ptrdiff_t m = a[0].view.rows, n = a[0].view.columns;
    char *work = memory(&call, 4, (m + 3) * n * LINE, 1);
    if (ready(work && has_shape(&a[1].view, m, MIN(m, n)) && a[2].view.data && has_shape(&a[2].view, MIN(m, n), n))) {
        WITHOUT_GIL(set->stack(&a[0], a[1].view.data ? &a[1] : NULL, &a[2], work))
    }
    return end(&call, NULL);
}

/* A tuple in the order of `Limits`. */
static Limits limits_of(Call *call, int index) {
    Limits x = {0};
    if (!PyErr_Occurred())
        PyArg_ParseTuple(call->arguments[index], "dddddddd", &x.condition, &x.norm_ratio, &x.smallest, &x.largest, &x.eps,
                         &x.least_sums, &x.cholesky, &x.room);
    return x;
}

static const int64_t *rows_within(Call *call, int index, ptrdiff_t *count, ptrdiff_t rows) {
    const Py_buffer *const found = buffer(call, call->arguments[index]);
    if (!ready(found && found->itemsize == 8 && PyBuffer_IsContiguous(found, 'C'))) return NULL;
    const int64_t *const numbers = found->buf;
    *count = found->len / 8;
    for (ptrdiff_t k = 0; k < *count; k++)
        if (numbers[k] < 0 || numbers[k] >= rows) return ready(0), NULL;
    return numbers;
}

/* (set, parts, q, keeps_x, r, factors, the sample's rows, panel_rows, stripes, limits with no solve, limits after one,
 * shift, workers) -> the passes made, or 0 */
METHOD(iterate) {
    BEGIN(13);
    Iteration job = {kernels(&call), source_of(&call, 1), view_of(&call, arguments[2], real_size(&call)), number(&call, 3)};
    const ptrdiff_t n = job.source.columns, reals = job.reals = job.source.parts[0].reals;
    if (!ready(n >= 1 && n <= MOST_COLUMNS && n % reals == 0)) return end(&call, NULL);
    job.r = memory(&call, 4, 8 * n * n / reals, 0), job.factors = memory(&call, 5, 8 * MOST_PASSES * n * n / reals, 0);
    job.sample = rows_within(&call, 6, &job.sample_rows, job.source.rows);
    job.panel_rows = number(&call, 7), job.stripes = number(&call, 8);
    job.bare = limits_of(&call, 9), job.preconditioned = limits_of(&call, 10);
    job.shift = PyErr_Occurred() ? 0 : PyFloat_AsDouble(arguments[11]);
    job.workers = MIN(number(&call, 12), MOST_WORKERS);
    if (!ready(job.r && has_shape(&job.q, job.source.rows, n) && (job.q.data || !(job.keeps_x || job.factors)) &&
               job.panel_rows > 0 && job.panel_rows % (DEPTH * job.set->lanes) == 0 && job.stripes > 0 && job.workers > 0))
        return end(&call, NULL);
    int passes;
    WITHOUT_GIL(passes = iterate_to_the_end(&job))
    return end(&call, passes == OUT_OF_MEMORY ? PyErr_NoMemory() : PyLong_FromLong(passes));
}

/* Two squares, of which the first hold the call's first arguments. Returns 0 after an error. */
static int triangles(Call *call, int given, Square work[2]) {
    work[0].data = NULL;
    for (int s = 0; s < given; s++) {
        const View view = view_of(call, call->arguments[s], 8);
        if (!ready(view.columns >= 1 && view.columns <= MOST_COLUMNS && view.columns == view.rows * view.reals)) return 0;
        if (!s && !place_squares(work, 2, view.columns, view.reals, malloc(2 * square_bytes(view.columns)))) return PyErr_NoMemory(), 0;
        if (!ready(view.columns == work->n && view.reals == work->reals)) return 0;
        load_triangle(&view, work + s);
    }
    return 1;
}

/* The end of a small step, whose result goes to its last argument. */
static PyObject *end_with(Call *call, int index, Square work[2], const Square *result) {
    double *const out = PyErr_Occurred() ? NULL : memory(call, index, 8 * work->n * work->n / work->reals, 0);
    if (ready(out != NULL) && result) store_triangle(result, out);
    for (ptrdiff_t k = 0; out && !result && k < work->n * work->n / work->reals; k++) out[k] = NAN;
    free(work->data);
    return end(call, NULL);
}

/* (gram, shift, out). NaN after a breakdown. */
METHOD(cholesky) {
    BEGIN(3);
    Square work[2];
    const double shift = PyFloat_AsDouble(arguments[1]);
    return end_with(&call, 2, work, triangles(&call, 1, work) && cholesky_of(work, 1 + shift, 1, work + 1) ? work + 1 : NULL);
}

/* (triangle, out) */
METHOD(invert) {
    BEGIN(2);
    Square work[2];
    if (triangles(&call, 1, work)) inverse_of(work, work + 1);
    return end_with(&call, 1, work, work + 1);
}

/* (left, right, out) */
METHOD(product) {
    BEGIN(3);
    Square work[2];
    if (triangles(&call, 2, work)) product_of(work, 0, work + 1, work);
    return end_with(&call, 2, work, work);
}

/* (update, most_square) -> the excess */
METHOD(pythagoras) {
    BEGIN(2);
    const double most_square = PyFloat_AsDouble(arguments[1]);
    const View shape = view_of(&call, arguments[0], 8);
    const ptrdiff_t n = shape.columns;
    double *update = memory(&call, 0, 8 * shape.rows * n, 0);
    if (!ready(update && n >= 1 && n <= MOST_COLUMNS && shape.rows * shape.reals >= n)) return end(&call, NULL);
    Square work[2];
    if (!place_squares(work, 2, n, shape.reals, malloc(2 * square_bytes(n)))) return end(&call, PyErr_NoMemory());
    const double excess = pythagoras_of(shape.rows - n / shape.reals, update, most_square, work);
    free(work->data);
    return end(&call, PyFloat_FromDouble(excess));
}

/* (r2, r, sum_error, limits) -> six floats */
METHOD(judge) {
    BEGIN(4);
    Square work[2];
    double v[6];
    const Limits limits = limits_of(&call, 3);
    const double *const sum_error = triangles(&call, 2, work) ? memory(&call, 2, 16 * work->n / work->reals, 0) : NULL;
    if (!PyErr_Occurred()) measure(work, sum_error, &limits, v);
    free(work->data);
    return end(&call, PyErr_Occurred() ? NULL : Py_BuildValue("dddddd", v[0], v[1], v[2], v[3], v[4], v[5]));
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef methods[] = {
    ENTRY(vector_bits), ENTRY(wake_team), ENTRY(sweep),   ENTRY(sketch), ENTRY(scan),  ENTRY(project),
    ENTRY(iterate),     ENTRY(reflect),   ENTRY(form_q),  ENTRY(stack),  ENTRY(judge), ENTRY(cholesky),
    ENTRY(invert),      ENTRY(product),   ENTRY(pythagoras), {0},
};

static struct PyModuleDef definition = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "_simd", .m_methods = methods};

PyMODINIT_FUNC PyInit__simd(void) {
    in_forked_children(forget_team);
    return PyModuleDef_Init(&definition);
}
