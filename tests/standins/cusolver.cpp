// libcusolver.so
#include <cusolverDn.h>

#include <climits>

#include "machine.h"

using namespace machine;

namespace {

struct Handle {
    cudaStream_t stream = nullptr;
};

template <class Body> cusolverStatus_t solver(const char *name, Body body, bool releases = false) {
    return entry(name, CUSOLVER_STATUS_INVALID_VALUE, CUSOLVER_STATUS_INTERNAL_ERROR, body, releases);
}

// Made-up sizes that differ between the routines and are not monotonic, so each call must ask for its own.
int geqrf_size(int m, int n) { return 64 * n + m / 2 + 512 * (m % 3); }
// The real orgqr asks for about m min(n, 128) elements, in 32 bits.
int orgqr_size(int m, int n) { return (unsigned)m * std::min(n, 128) + 70 * n + 768 * (m % 2); }
int potrf_size(int n) { return 100 * n + 1; }

void require_shape(cusolverDnHandle_t handle, int m, int n, int lda) {
    find<Handle>("cusolver", handle);
    require(m >= 0 && n >= 0 && lda >= std::max(m, 1), "bad dimensions");
    require((long long)m * n <= INT_MAX, "too many entries for the 32-bit interface");
}

template <class T>
void submit(cusolverDnHandle_t handle, Span a, Span tau, T *work, int size, int needed, int *info, std::function<void()> run) {
    require(needed >= 0 && size >= needed, "short workspace");
    const std::vector<Span> spans = {a, tau, span(work, sizeof(T) * size, sizeof(T)), span(info, sizeof(int), sizeof(int))};
    for (size_t i = 0; i < spans.size(); i++)
        for (size_t j = 0; j < i; j++) require(!spans[i].overlaps(spans[j]), "arguments overlap");
    enqueue(find<Handle>("cusolver", handle)->stream, spans, [=] {
        run();
        poison(work, sizeof(T) * size);
    });
}

template <class T> void geqrf(char type, cusolverDnHandle_t handle, int m, int n, T *a, int lda, T *tau, T *work, int size, int *info) {
    require_shape(handle, m, n, lda);
    submit(handle, matrix(a, m, n, lda), span(tau, sizeof(T) * std::min(m, n), sizeof(T)), work, size, geqrf_size(m, n), info,
           [=] { ((void (*)(...))lapack(type, "geqrf"))(&m, &n, a, &lda, tau, work, &size, info); });
}

template <class T>
void orgqr(char type, cusolverDnHandle_t handle, int m, int n, int k, T *a, int lda, const T *tau, T *work, int size, int *info) {
    require_shape(handle, m, n, lda);
    require(m >= n && n >= k && k >= 0, "needs m >= n >= k");
    const char *name = type == 'c' || type == 'z' ? "ungqr" : "orgqr";
    submit(handle, matrix(a, m, n, lda), span(tau, sizeof(T) * k, sizeof(T)), work, size, orgqr_size(m, n), info,
           [=] { ((void (*)(...))lapack(type, name))(&m, &n, &k, a, &lda, tau, work, &size, info); });
}

// Like the real one, OpenBLAS's may return NaN with info 0. After a breakdown the factor is undefined; leaving it
// finite is the harder case, as only `info` then tells.
template <class T> void potrf(char type, cusolverDnHandle_t handle, cublasFillMode_t fill, int n, T *a, int lda, T *work, int size, int *info) {
    require_shape(handle, n, n, lda);
    require((unsigned)fill <= 1, "bad fill mode");
    submit(handle, matrix(a, n, n, lda), {}, work, size, potrf_size(n), info,
           [=] { ((void (*)(...))lapack(type, "potrf"))(&"LU"[fill], &n, a, &lda, info); });
}

}  // namespace

extern "C" {

cusolverStatus_t cusolverDnCreate(cusolverDnHandle_t *handle) {
    return solver(__func__, [&] { *handle = (cusolverDnHandle_t)add_handle("cusolver", std::make_shared<Handle>()); });
}

cusolverStatus_t cusolverDnDestroy(cusolverDnHandle_t handle) {
    return solver(__func__, [&] { remove_handle("cusolver", (uintptr_t)handle); }, true);
}

cusolverStatus_t cusolverDnSetStream(cusolverDnHandle_t handle, cudaStream_t stream) {
    return solver(__func__, [&] { stream_of(stream), find<Handle>("cusolver", handle)->stream = stream; });
}

// These three are for the real CuPy's inverse of a matrix of doubles.
cusolverStatus_t cusolverDnDgetrf_bufferSize(cusolverDnHandle_t handle, int m, int n, double *, int lda, int *size) {
    return solver(__func__, [&] { require_shape(handle, m, n, lda), *size = 1; });
}

cusolverStatus_t cusolverDnDgetrf(cusolverDnHandle_t handle, int m, int n, double *a, int lda, double *work, int *pivots, int *info) {
    return solver(__func__, [&] {
        submit(handle, matrix(a, m, n, lda), span(pivots, sizeof(int) * std::min(m, n), sizeof(int)), work, 1, 1, info,
               [=] { ((void (*)(...))lapack('d', "getrf"))(&m, &n, a, &lda, pivots, info); });
    });
}

cusolverStatus_t cusolverDnDgetrs(cusolverDnHandle_t handle, cublasOperation_t operation, int n, int count, const double *a, int lda,
                                  const int *pivots, double *b, int ldb, int *info) {
    return solver(__func__, [&] {
        enqueue(find<Handle>("cusolver", handle)->stream, {matrix(a, n, n, lda), matrix(b, n, count, ldb)},
                [=] { ((void (*)(...))lapack('d', "getrs"))(&"NTC"[operation], &n, &count, a, &lda, pivots, b, &ldb, info); });
    });
}

// The query for geqrf does not look at the leading dimension, for which CuPy passes n.
#define ROUTINES(X, ORGQR, type, T) \
    cusolverStatus_t cusolverDn##X##geqrf_bufferSize(cusolverDnHandle_t h, int m, int n, T *, int, int *size) { \
        return solver(__func__, [&] { require_shape(h, m, n, std::max(m, 1)), *size = geqrf_size(m, n); }); \
    } \
    cusolverStatus_t cusolverDn##X##geqrf(cusolverDnHandle_t h, int m, int n, T *a, int lda, T *tau, T *work, int size, \
                                          int *info) { \
        return solver(__func__, [&] { geqrf(type, h, m, n, a, lda, tau, work, size, info); }); \
    } \
    cusolverStatus_t cusolverDn##X##ORGQR##_bufferSize(cusolverDnHandle_t h, int m, int n, int, const T *, int lda, \
                                                       const T *, int *size) { \
        return solver(__func__, [&] { require_shape(h, m, n, lda), *size = orgqr_size(m, n); }); \
    } \
    cusolverStatus_t cusolverDn##X##ORGQR(cusolverDnHandle_t h, int m, int n, int k, T *a, int lda, const T *tau, T *work, \
                                          int size, int *info) { \
        return solver(__func__, [&] { orgqr(type, h, m, n, k, a, lda, tau, work, size, info); }); \
    } \
    cusolverStatus_t cusolverDn##X##potrf_bufferSize(cusolverDnHandle_t h, cublasFillMode_t, int n, T *, int lda, int *size) { \
        return solver(__func__, [&] { require_shape(h, n, n, lda), *size = potrf_size(n); }); \
    } \
    cusolverStatus_t cusolverDn##X##potrf(cusolverDnHandle_t h, cublasFillMode_t fill, int n, T *a, int lda, T *work, \
                                          int size, int *info) { \
        return solver(__func__, [&] { potrf(type, h, fill, n, a, lda, work, size, info); }); \
    }

ROUTINES(S, orgqr, 's', float)
ROUTINES(D, orgqr, 'd', double)
ROUTINES(C, ungqr, 'c', cuComplex)
ROUTINES(Z, ungqr, 'z', cuDoubleComplex)

}  // extern "C"
