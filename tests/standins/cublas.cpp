// libcublas.so
#include <cublas_v2.h>

#include <climits>
#include <cmath>
#include <type_traits>

#include "machine.h"

using namespace machine;

namespace {

struct Handle {
    cudaStream_t stream = nullptr;
    Span workspace = {};
};

template <class Body> cublasStatus_t blas(const char *name, Body body, bool releases = false) {
    return entry(name, CUBLAS_STATUS_INVALID_VALUE, CUBLAS_STATUS_ALLOC_FAILED, body, releases);
}

template <class T> T on_host(const T *scalar) {
    require(scalar && place_of(scalar) == DEVICES, "alpha and beta must be host pointers");
    return *scalar;
}

char letter(cublasOperation_t operation) {
    require(operation >= CUBLAS_OP_N && operation <= CUBLAS_OP_C, "bad operation");
    return "NTC"[operation];
}

int narrow(int64_t value) {
    require(value >= 0 && value <= INT_MAX, "size out of range");
    return value;
}

// With no workspace of the user's, cuBLAS allocates.
void submit(cublasHandle_t handle, std::vector<Span> spans, std::function<void()> work) {
    const Handle state = *find<Handle>("cublas", handle);
    if (!state.workspace.bytes) require_no_capture(), allocations++;
    for (const Span &used : spans) require(!used.overlaps(state.workspace), "an operand overlaps the workspace");
    spans.push_back(state.workspace);
    enqueue(state.stream, std::move(spans), [work = std::move(work), space = state.workspace] {
        work();
        if (space.bytes) poison((void *)space.start, 16 << 10);
    });
}

template <class T> constexpr bool is_real = std::is_floating_point_v<T>;

template <class T> T multiply_add(T x, T y, T z) {
    if constexpr (is_real<T>) return std::fma(x, y, z);
    else return {std::fma(-x.y, y.y, std::fma(x.x, y.x, z.x)), std::fma(x.y, y.x, std::fma(x.x, y.y, z.y))};
}

template <class T> T entry_of(const T *x, char operation, long long leading, long long i, long long j) {
    T value = operation == 'N' ? x[j * leading + i] : x[i * leading + j];
    if constexpr (!is_real<T>) value.y = operation == 'C' ? -value.y : value.y;
    return value;
}

// cuBLAS states no order for its sums, and the host's BLAS has one for each processor. Here every entry is a single
// chain of FMAs in ascending k: the least kind order that a GPU is likely to take, and the same on every machine.
template <class T>
void product(char ta, char tb, int m, int n, int k, T alpha, const T *a, int lda, const T *b, int ldb, T beta, T *c, int ldc) {
    constexpr int STRIP = 16;
    bool reads_c;
    if constexpr (is_real<T>) reads_c = beta != 0;
    else reads_c = beta.x != 0 || beta.y != 0;
    std::vector<T> strip((size_t)STRIP * k);
    for (long long top = 0; top < m; top += STRIP) {
        const int height = std::min<long long>(STRIP, m - top);
        for (long long l = 0; l < k; l++)
            for (int i = 0; i < height; i++) strip[l * STRIP + i] = entry_of(a, ta, lda, top + i, l);
        for (long long j = 0; j < n; j++) {
            T sums[STRIP] = {};
            for (long long l = 0; l < k; l++) {
                const T right = entry_of(b, tb, ldb, l, j);
#pragma GCC unroll 16
                for (int i = 0; i < STRIP; i++) sums[i] = multiply_add(strip[l * STRIP + i], right, sums[i]);
            }
            for (T *out = c + j * ldc + top, *sum = sums; sum < sums + height; out++, sum++)
                *out = multiply_add(alpha, *sum, reads_c ? multiply_add(beta, *out, T{}) : T{});
        }
    }
}

template <class T>
void gemm(cublasHandle_t handle, cublasOperation_t op_a, cublasOperation_t op_b, int m, int n, int k,
          const T *alpha_at, const T *a, int lda, long long step_a, const T *b, int ldb, long long step_b,
          const T *beta_at, T *c, int ldc, long long step_c, int count) {
    const char ta = letter(op_a), tb = letter(op_b);
    const T alpha = on_host(alpha_at), beta = on_host(beta_at);
    require(count >= 1 && step_a >= 0 && step_b >= 0, "bad batch");
    require(count == 1 || step_c >= (long long)ldc * (n - 1) + m, "the batch's results overlap");
    const auto batch = [&](const T *x, bool plain, int rows, int columns, int leading, long long step) {
        const Span first = plain ? matrix(x, rows, columns, leading) : matrix(x, columns, rows, leading);
        return span(x, first.bytes ? first.bytes + sizeof(T) * step * (count - 1) : 0, sizeof(T));
    };
    const Span left = batch(a, ta == 'N', m, k, lda, step_a), right = batch(b, tb == 'N', k, n, ldb, step_b);
    const Span out = batch(c, true, m, n, ldc, step_c);
    // Different columns of one row-major array interleave without touching.
    const auto aliases = [&](const T *x, const Span &input, int rows, int leading) {
        const long long gap = ((c - x) % ldc + ldc) % ldc;
        return out.overlaps(input) && !(leading == ldc && gap >= rows && gap + m <= ldc);
    };
    require(!aliases(a, left, ta == 'N' ? m : k, lda) && !aliases(b, right, tb == 'N' ? k : n, ldb), "C aliases an input");
    submit(handle, {left, right, out}, [=] {
        for (long long i = 0; i < count; i++)
            product(ta, tb, m, n, k, alpha, a + i * step_a, lda, b + i * step_b, ldb, beta, c + i * step_c, ldc);
    });
}

// trsm is trmm's call with C = B.
template <class T>
void triangular(char type, const char *name, cublasHandle_t handle, cublasSideMode_t side, cublasFillMode_t fill,
                cublasOperation_t operation, cublasDiagType_t diagonal, int m, int n, const T *alpha_at, const T *a,
                int lda, const T *b, int ldb, T *c, int ldc) {
    require((unsigned)side <= 1 && (unsigned)fill <= 1 && (unsigned)diagonal <= 1, "bad enumerator");
    const char s = "LR"[side], u = "LU"[fill], t = letter(operation), d = "NU"[diagonal];
    const T alpha = on_host(alpha_at);
    const int order = side == CUBLAS_SIDE_LEFT ? m : n;
    const Span triangle = matrix(a, order, order, lda), in = matrix(b, m, n, ldb), out = matrix(c, m, n, ldc);
    require(!out.overlaps(triangle), "the result overlaps the triangle");
    require(b == c ? ldb == ldc : !out.overlaps(in), "C overlaps B without being B");
    submit(handle, {triangle, in, out}, [=] {
        for (long long j = 0; b != c && j < n; j++) std::copy_n(b + j * ldb, m, c + j * ldc);
        ((void (*)(...))lapack(type, name))(&s, &u, &t, &d, &m, &n, &alpha, a, &lda, c, &ldc);
    });
}

}  // namespace

extern "C" {

cublasStatus_t cublasCreate(cublasHandle_t *handle) {
    return blas(__func__, [&] { *handle = (cublasHandle_t)add_handle("cublas", std::make_shared<Handle>()); });
}

cublasStatus_t cublasGetProperty(libraryPropertyType type, int *value) {
    return blas(__func__, [&] { require(type == MAJOR_VERSION, "property not implemented"), *value = CUBLAS_VER_MAJOR; });
}

// The real one synchronises the device. This one does not, so that we cannot come to rely on that.
cublasStatus_t cublasDestroy(cublasHandle_t handle) {
    return blas(__func__, [&] { remove_handle("cublas", (uintptr_t)handle), waits++, device_waits++; }, true);
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
    return blas(__func__, [&] { stream_of(stream), *find<Handle>("cublas", handle) = {stream, {}}; });
}

cublasStatus_t cublasSetWorkspace(cublasHandle_t handle, void *workspace, size_t bytes) {
    return blas(__func__, [&] {
        require(bytes >= 16 << 10, "a workspace below 16 KiB may fail");
        find<Handle>("cublas", handle)->workspace = span(workspace, bytes, 256);
    });
}

// The real CuPy's product of doubles.
cublasStatus_t cublasGemmEx(cublasHandle_t handle, cublasOperation_t ta, cublasOperation_t tb, int m, int n, int k, const void *alpha,
                            const void *a, cudaDataType a_type, int lda, const void *b, cudaDataType b_type, int ldb, const void *beta,
                            void *c, cudaDataType c_type, int ldc, cublasComputeType_t compute, cublasGemmAlgo_t) {
    return blas(__func__, [&] {
        require(a_type == CUDA_R_64F && b_type == a_type && c_type == a_type && compute == CUBLAS_COMPUTE_64F, "type not implemented");
        gemm(handle, ta, tb, m, n, k, (const double *)alpha, (const double *)a, lda, 0, (const double *)b, ldb, 0,
             (const double *)beta, (double *)c, ldc, 0, 1);
    });
}

// The real PyTorch's products of floats.
cublasStatus_t cublasSetMathMode(cublasHandle_t handle, cublasMath_t mode) {
    return blas(__func__, [&] { find<Handle>("cublas", handle), require(mode == CUBLAS_DEFAULT_MATH, "mode not implemented"); });
}

cublasStatus_t cublasSgemmStridedBatched(cublasHandle_t handle, cublasOperation_t ta, cublasOperation_t tb, int m, int n, int k,
                                         const float *alpha, const float *a, int lda, long long step_a, const float *b, int ldb,
                                         long long step_b, const float *beta, float *c, int ldc, long long step_c, int count) {
    return blas(__func__, [&] { gemm(handle, ta, tb, m, n, k, alpha, a, lda, step_a, b, ldb, step_b, beta, c, ldc, step_c, count); });
}

const char *cublasGetStatusName(cublasStatus_t status) {
    return status == CUBLAS_STATUS_ALLOC_FAILED ? "CUBLAS_STATUS_ALLOC_FAILED" : "CUBLAS_STATUS_INVALID_VALUE";
}

const char *cublasGetStatusString(cublasStatus_t) { return "from the stand-in"; }

#define ROUTINES(X, type, T) \
    cublasStatus_t cublas##X##gemm_v2_64(cublasHandle_t h, cublasOperation_t ta, cublasOperation_t tb, int64_t m, int64_t n, \
                                         int64_t k, const T *alpha, const T *a, int64_t lda, const T *b, int64_t ldb, \
                                         const T *beta, T *c, int64_t ldc) { \
        return blas(__func__, [&] { \
            gemm(h, ta, tb, narrow(m), narrow(n), narrow(k), alpha, a, narrow(lda), 0, b, narrow(ldb), 0, beta, c, \
                 narrow(ldc), 0, 1); \
        }); \
    } \
    cublasStatus_t cublas##X##gemmStridedBatched_64( \
        cublasHandle_t h, cublasOperation_t ta, cublasOperation_t tb, int64_t m, int64_t n, int64_t k, const T *alpha, \
        const T *a, int64_t lda, long long step_a, const T *b, int64_t ldb, long long step_b, const T *beta, T *c, \
        int64_t ldc, long long step_c, int64_t count) { \
        return blas(__func__, [&] { \
            gemm(h, ta, tb, narrow(m), narrow(n), narrow(k), alpha, a, narrow(lda), step_a, b, narrow(ldb), step_b, \
                 beta, c, narrow(ldc), step_c, narrow(count)); \
        }); \
    } \
    cublasStatus_t cublas##X##trsm_v2_64(cublasHandle_t h, cublasSideMode_t side, cublasFillMode_t fill, \
                                         cublasOperation_t op, cublasDiagType_t diagonal, int64_t m, int64_t n, \
                                         const T *alpha, const T *a, int64_t lda, T *b, int64_t ldb) { \
        return blas(__func__, [&] { \
            triangular(type, "trsm", h, side, fill, op, diagonal, narrow(m), narrow(n), alpha, a, narrow(lda), b, \
                       narrow(ldb), b, narrow(ldb)); \
        }); \
    } \
    cublasStatus_t cublas##X##trmm_v2_64(cublasHandle_t h, cublasSideMode_t side, cublasFillMode_t fill, \
                                         cublasOperation_t op, cublasDiagType_t diagonal, int64_t m, int64_t n, \
                                         const T *alpha, const T *a, int64_t lda, const T *b, int64_t ldb, T *c, int64_t ldc) { \
        return blas(__func__, [&] { \
            triangular(type, "trmm", h, side, fill, op, diagonal, narrow(m), narrow(n), alpha, a, narrow(lda), b, \
                       narrow(ldb), c, narrow(ldc)); \
        }); \
    }

ROUTINES(S, 's', float)
ROUTINES(D, 'd', double)
ROUTINES(C, 'c', cuComplex)
ROUTINES(Z, 'z', cuDoubleComplex)

}  // extern "C"
