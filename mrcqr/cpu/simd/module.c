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
#include "small.h"
#include "team.h"

#include "stripes.h"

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
        ready(job.solves[s].data && has_shape(&job.solves[s], n, n));
    }
    job.factor = view_of(&call, arguments[4], 8), job.triangular = number(&call, 5);
    job.target = view_of(&call, arguments[6], real_size(&call)), job.summation = number(&call, 7);
    job.neighbour = number(&call, 9), job.split = number(&call, 10), job.panel_rows = number(&call, 12);
    job.ceiling = PyErr_Occurred() || !job.summation || job.split ? 0 : PyFloat_AsDouble(arguments[11]);
    Task task = {set->sweep, &job, job.source.rows, job.panel_rows, set->sweep_bytes(&job)};
    if (job.summation) task.exact = job.split ? job.split * (n - job.split) : n * n, task.plain = job.split ? 0 : 2 * n;
    double *const sums = memory(&call, 8, 8 * sums_length(&task), 0);
    if (ready(n && (sums || !job.summation) && has_shape(&job.factor, n, n) && has_shape(&job.target, job.source.rows, n) &&
              job.panel_rows > 0 && job.panel_rows % (DEPTH * set->lanes) == 0)) {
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

/* (set, (basis, block), update, probes, target, the rounded sums, panel_rows, division) */
METHOD(project) {
    BEGIN(8);
    const Kernels *set = kernels(&call);
    Projection job = {source_of(&call, 1)};
    const ptrdiff_t columns = job.source.columns, n = job.source.parts[1].columns;
    job.update = view_of(&call, arguments[2], 8), job.probes = view_of(&call, arguments[3], 8);
    job.target = view_of(&call, arguments[4], real_size(&call)), job.panel_rows = number(&call, 6);
    const Task task = {set->project, &job, job.source.rows, job.panel_rows, set->project_bytes(&job),
                       .exact = n * (job.probes.data ? job.probes.columns : columns)};
    double *const out = memory(&call, 5, 8 * task.exact, 0);
    if (ready(out && task.exact && has_shape(&job.update, columns, n) && has_shape(&job.target, job.source.rows, n) &&
              has_shape(&job.probes, columns, job.probes.columns) && job.panel_rows > 0 &&
              job.panel_rows * real_size(&call) % (DEPTH * LINE) == 0)) {
        double *const sums = calloc(2 * task.exact, sizeof(double));
        if (!sums) return end(&call, PyErr_NoMemory());
        run_all(&call, 7, task, sums);
        for (ptrdiff_t k = 0; k < task.exact; k++) out[k] = sums[k] + sums[task.exact + k];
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

/* Returns n, or 0 after an error. */
static ptrdiff_t triangle(Call *call, int index, double *out) {
    const View view = view_of(call, call->arguments[index], 8);
    if (!ready(view.rows == view.columns && view.rows >= 1 && view.rows <= SMALL_COLUMNS)) return 0;
    upper_part(&view, out);
    return view.rows;
}

/* (gram, shift, out) */
METHOD(cholesky) {
    BEGIN(3);
    Square r;
    const double shift = PyFloat_AsDouble(arguments[1]);
    const ptrdiff_t n = triangle(&call, 0, r);
    double *out = memory(&call, 2, 8 * n * n, 0);
    if (ready(out != NULL)) small_cholesky(n, r, shift), memcpy(out, r, 8 * n * n);
    return end(&call, NULL);
}

/* (triangle, out) */
METHOD(invert) {
    BEGIN(2);
    Square r;
    const ptrdiff_t n = triangle(&call, 0, r);
    double *out = memory(&call, 1, 8 * n * n, 0);
    if (ready(out != NULL)) small_inverse(n, r, out);
    return end(&call, NULL);
}

/* (left, right, out) */
METHOD(product) {
    BEGIN(3);
    Square left, right;
    const ptrdiff_t n = triangle(&call, 0, left), other = triangle(&call, 1, right);
    double *out = memory(&call, 2, 8 * n * n, 0);
    if (ready(out && n == other)) small_product(n, left, right, out);
    return end(&call, NULL);
}

/* (update, most_square) -> the excess */
METHOD(pythagoras) {
    BEGIN(2);
    const double most_square = PyFloat_AsDouble(arguments[1]);
    const View shape = view_of(&call, arguments[0], 8);
    const ptrdiff_t n = shape.columns;
    double *update = memory(&call, 0, 8 * shape.rows * n, 0);
    if (!ready(update && n >= 1 && n <= SMALL_COLUMNS && shape.rows >= n)) return end(&call, NULL);
    return end(&call, PyFloat_FromDouble(small_pythagoras(shape.rows - n, n, update, most_square)));
}

/* (r2, r, sum_error) -> six floats */
METHOD(judge) {
    BEGIN(3);
    Square r2, r;
    double v[6];
    const ptrdiff_t n = triangle(&call, 0, r2), other = triangle(&call, 1, r);
    const double *sum_error = memory(&call, 2, 16 * n, 0);
    if (!ready(n == other)) return end(&call, NULL);
    small_accuracy(n, r2, r, sum_error, v);
    return end(&call, Py_BuildValue("dddddd", v[0], v[1], v[2], v[3], v[4], v[5]));
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef methods[] = {
    ENTRY(vector_bits), ENTRY(wake_team), ENTRY(sweep),  ENTRY(sketch),  ENTRY(scan),  ENTRY(project),    ENTRY(reflect), ENTRY(form_q),
    ENTRY(stack),       ENTRY(cholesky),  ENTRY(invert), ENTRY(product), ENTRY(judge), ENTRY(pythagoras), {0},
};

static struct PyModuleDef definition = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "_simd", .m_methods = methods};

PyMODINIT_FUNC PyInit__simd(void) {
    in_forked_children(forget_team);
    return PyModuleDef_Init(&definition);
}
