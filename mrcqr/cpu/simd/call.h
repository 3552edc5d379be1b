/* Between Python and the kernels: reading a call's arguments, and running a sweep without the GIL. */

/* One call's arguments. After an error every accessor gives zeros, so that only `ready` need be checked. */
typedef struct {
    PyObject *const *arguments;
    Py_buffer buffers[MOST_PARTS + MOST_SOLVES + 12];
    int held;
} Call;

#define BEGIN(expected) \
    if (count != expected) return PyErr_Format(PyExc_TypeError, "%s takes %d arguments", __func__, expected); \
    Call call; \
    call.arguments = arguments, call.held = 0
#define METHOD(name) static PyObject *name(PyObject *module, PyObject *const *arguments, Py_ssize_t count)
#define WITHOUT_GIL(statement) Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS

static int ready(int sound) {
    if (!sound && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the arrays do not fit the kernel");
    return !PyErr_Occurred();
}

static PyObject *end(Call *call, PyObject *result) {
    while (call->held) PyBuffer_Release(&call->buffers[--call->held]);
    return result || PyErr_Occurred() ? result : Py_NewRef(Py_None);
}

static ptrdiff_t number(Call *call, int index) { return PyErr_Occurred() ? 0 : PyLong_AsSsize_t(call->arguments[index]); }

static const Kernels *kernels(Call *call) { return SETS[(size_t)number(call, 0) % (sizeof SETS / sizeof *SETS)]; }

static Py_buffer *buffer(Call *call, PyObject *array) {
    Py_buffer *found = &call->buffers[call->held];
    if (array == Py_None || PyErr_Occurred() || PyObject_GetBuffer(array, found, PyBUF_STRIDES)) return NULL;
    call->held++;
    return found;
}

/* Contiguous memory of at least this size, from its first cache line on if `aligned`. */
static void *memory_of(Call *call, PyObject *array, size_t bytes, int aligned) {
    const Py_buffer *found = buffer(call, array);
    if (!found) return NULL;
    const size_t skipped = aligned ? -(uintptr_t)found->buf % LINE : 0;
    return ready(PyBuffer_IsContiguous(found, 'C') && (size_t)found->len >= skipped + bytes) ? (char *)found->buf + skipped : NULL;
}

static void *memory(Call *call, int index, size_t bytes, int aligned) { return memory_of(call, call->arguments[index], bytes, aligned); }

/* Of reals of this size, or of complex numbers made of them. */
static Stack stack_of(Call *call, PyObject *array, ptrdiff_t size, int axes) {
    const Py_buffer *found = buffer(call, array);
    if (!found || !ready(found->ndim == axes && (found->itemsize == size || found->itemsize == 2 * size))) return (Stack){0};
    const Py_ssize_t *shape = found->shape + axes - 2, *strides = found->strides + axes - 2;
    const int complex = found->itemsize != size, adjacent = shape[1] == 1 || strides[1] == found->itemsize;
    const View view = {found->buf, shape[0], shape[1] << complex, strides[0] / size, adjacent ? 1 : strides[1] / size,
                       complex && !adjacent, 1 + complex};
    return (Stack){view, found->shape[0], found->strides[0] / size};
}

static View view_of(Call *call, PyObject *array, ptrdiff_t size) { return stack_of(call, array, size, 2).view; }

static ptrdiff_t real_size(Call *call) { return number(call, 0) & 1 ? 8 : 4; }

static Source source_of(Call *call, int index) {
    Source source = {.count = PyErr_Occurred() ? 0 : PyTuple_Size(call->arguments[index])};
    if (!ready(source.count >= 1 && source.count <= MOST_PARTS)) return (Source){0};
    for (int p = 0; p < source.count; p++) {
        source.parts[p] = view_of(call, PyTuple_GetItem(call->arguments[index], p), real_size(call));
        source.rows = source.parts[0].rows, source.columns += source.parts[p].columns;
        ready(source.parts[p].rows == source.rows);
    }
    return source;
}

/* The argument after the parts is None, or (scales or None, count, rows, columns, values). */
static Source adjusted_source_of(Call *call, int index) {
    Source source = source_of(call, index);
    Perturbation *const added = &source.perturbation;
    PyObject *scales, *rows, *columns, *values, *const given = call->arguments[index + 1];
    if (given == Py_None || PyErr_Occurred() || !PyArg_ParseTuple(given, "OnOOO", &scales, &added->count, &rows, &columns, &values))
        return source;
    source.scales = memory_of(call, scales, 8 * source.columns, 0);
    added->rows = memory_of(call, rows, 8 * added->count, 0), added->columns = memory_of(call, columns, 8 * added->count, 0);
    added->values = memory_of(call, values, 8 * added->count, 0);
    for (ptrdiff_t k = 0; k < added->count && ready(added->rows && added->columns && added->values); k++)
        ready(added->columns[k] >= 0 && added->columns[k] < source.columns && added->rows[k] >= (k ? added->rows[k - 1] : 0));
    return source;
}

static int has_shape(const View *view, ptrdiff_t rows, ptrdiff_t columns) {
    return !view->data || (view->rows == rows && view->columns == columns);
}

/* Of a small matrix, whose complex rows count twice too. */
static int has_shape_as_reals(const View *view, ptrdiff_t rows, ptrdiff_t columns) {
    return !view->data || (view->rows * view->reals == rows && view->columns == columns);
}

typedef struct {
    PyThreadState *state;
    PyObject *listener;
    ptrdiff_t rows;
} Caller;

/* Runs Python's signal handlers, and so lets Ctrl-C end a sweep. Only the main thread may do this while helpers use its
 * stack: once Python is exiting, it ends any other thread that asks for the GIL. */
static int look_up(void *context, ptrdiff_t rows_done) {
    Caller *const caller = context;
    PyEval_RestoreThread(caller->state);
    if (!PyErr_CheckSignals() && caller->listener != Py_None)
        Py_XDECREF(PyObject_CallFunction(caller->listener, "nn", rows_done, caller->rows));
    const int goes_on = !PyErr_Occurred();
    caller->state = PyEval_SaveThread();
    return goes_on;
}

/* The argument at `index` is a division: (a bytearray for the work, which grows as needed; stripes; workers; a listener
 * for the rows done and the rows in all, or None; whether this is the main thread). Returns 0, perhaps with an error,
 * unless every stripe was done. */
static int run(Call *call, int index, Task task, double *total) {
    Caller caller = {.rows = task.rows};
    PyObject *work;
    Py_ssize_t count, workers;
    int is_main;
    if (!PyArg_ParseTuple(call->arguments[index], "YnnOp", &work, &count, &workers, &caller.listener, &is_main)) return 0;
    count = stripes_for(&task, count), workers = MAX(MIN(MIN(workers, count), MOST_WORKERS), 1);
    const Py_ssize_t bytes = workers * round_up(task.work_bytes, APART) + LINE;
    if (PyByteArray_Size(work) < bytes && (PyByteArray_Resize(work, 0) || PyByteArray_Resize(work, bytes))) return 0;
    char *const start = memory_of(call, work, bytes - LINE, 1);
    if (!start) return 0;
    const Watch watch = {look_up, &caller, !is_main ? INFINITY : caller.listener == Py_None ? 0.1 : 0};
    caller.state = PyEval_SaveThread();
    const enum Outcome outcome = run_in_stripes(&task, count, workers, start, &watch, total);
    PyEval_RestoreThread(caller.state);
    if (outcome == NO_MEMORY) PyErr_NoMemory();
    return outcome == DONE;
}

/* For a sweep that has no reason of its own to end early. */
static void run_all(Call *call, int index, Task task, double *total) {
    if (!run(call, index, task, total) && !PyErr_Occurred())
        PyErr_SetString(PyExc_RuntimeError, "this process was forked in the middle of the call; make the call again");
}
