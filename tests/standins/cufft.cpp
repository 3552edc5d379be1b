// libcufft.so: batched one-dimensional real-to-complex transforms, rounded to their type after every stage.
#include <cuda_fp16.h>
#include <cufftXt.h>

#include <cmath>
#include <complex>
#include <cstring>

#include "machine.h"

using namespace machine;

namespace {

using Complex = std::complex<double>;

struct Plan {
    bool allocates = true;
    long long length = 0, batch = 0, in_distance = 0, out_distance = 0;
    size_t width = 0, work_bytes = 0;
    Span work = {};
    cudaStream_t stream = nullptr;
};

template <class Body> cufftResult fft(const char *name, Body body, bool releases = false) {
    return entry(name, CUFFT_INVALID_VALUE, CUFFT_ALLOC_FAILED, body, releases);
}

// Adding and taking away a large number rounds to its spacing.
inline double to_half(double x) {
    if (!(fabs(x) < 65520)) return x * INFINITY;
    uint64_t bits;
    memcpy(&bits, &x, 8);
    bits &= 0x7ffULL << 52;
    double power;
    memcpy(&power, &bits, 8);
    const double large = std::max(power, 0x1p-14) * 0x1.8p42;
    return (x + large) - large;
}

template <class T> inline Complex rounded(Complex x) {
    if constexpr (std::is_same_v<T, __half>) return {to_half(x.real()), to_half(x.imag())};
    else return {(T)x.real(), (T)x.imag()};
}

// Stockham's algorithm, one stage for each prime factor.
template <class T> void transform(const Plan &plan, const T *input, T *output) {
    const long long length = plan.length;
    std::vector<Complex> roots(length), x(length), y(length);
    for (long long k = 0; k < length; k++) roots[k] = std::polar(1.0, -2 * M_PI * k / length);
    for (long long column = 0; column < plan.batch; column++) {
        for (long long i = 0; i < length; i++) x[i] = (double)input[column * plan.in_distance + i];
        for (long long rest = length, stride = 1, radix = 2; rest > 1; rest /= radix, stride *= radix, x.swap(y)) {
            while (rest % radix) radix++;
            const long long part = rest / radix;
            for (long long p = 0; p < part; p++) {
                for (long long k = 0; k < radix; k++) {
                    const Complex twiddle = roots[p * k * stride], *from = &x[stride * p];
                    Complex *to = &y[stride * (radix * p + k)];
                    for (long long q = 0; q < stride; q++) {
                        Complex sum = from[q];
                        if (radix == 2) sum += k ? -from[q + stride * part] : from[q + stride * part];
                        for (long long j = 1; radix > 2 && j < radix; j++)
                            sum += from[q + stride * part * j] * roots[j * k % radix * stride * part];
                        to[q] = rounded<T>(sum * twiddle);
                    }
                }
            }
        }
        for (long long k = 0; k <= length / 2; k++) {
            T *entry = output + 2 * (column * plan.out_distance + k);
            entry[0] = (T)x[k].real(), entry[1] = (T)x[k].imag();
        }
    }
}

size_t width_of(cudaDataType input, cudaDataType output, cudaDataType execution) {
    const size_t width = input == CUDA_R_16F && output == CUDA_C_16F   ? 2
                         : input == CUDA_R_32F && output == CUDA_C_32F ? 4
                         : input == CUDA_R_64F && output == CUDA_C_64F ? 8
                                                                       : 0;
    require(width && execution == output, "not the types of a real-to-complex transform");
    return width;
}

}  // namespace

extern "C" {

cufftResult cufftCreate(cufftHandle *plan) {
    return fft(__func__, [&] { *plan = add_handle("cufft", std::make_shared<Plan>()); });
}

cufftResult cufftDestroy(cufftHandle plan) { return fft(__func__, [&] { remove_handle("cufft", plan); }, true); }

cufftResult cufftSetAutoAllocation(cufftHandle handle, int allocates) {
    return fft(__func__, [&] {
        const auto plan = find<Plan>("cufft", handle);
        require(!plan->length, "too late: the plan is made");
        plan->allocates = allocates;
    });
}

cufftResult cufftXtMakePlanMany(cufftHandle handle, int rank, long long *n, long long *in_embed, long long in_stride,
                                long long in_distance, cudaDataType input, long long *out_embed, long long out_stride,
                                long long out_distance, cudaDataType output, long long batch, size_t *work_bytes,
                                cudaDataType execution) {
    return fft(__func__, [&] {
        Plan &plan = *find<Plan>("cufft", handle);
        require(!plan.length, "the plan is made already");
        require(!plan.allocates, "the work area must be the caller's");
        require(rank == 1 && n[0] > 1 && batch >= 1 && in_stride == 1 && out_stride == 1, "layout not implemented");
        require(in_embed && out_embed, "without embeds the distances may be ignored");
        require(in_embed[0] >= n[0] && in_distance >= n[0], "input columns overlap");
        require(out_embed[0] > n[0] / 2 && out_distance > n[0] / 2, "output columns overlap");
        require(in_distance % 2 == 0 && out_distance % 2 == 0, "odd distance");
        const size_t width = width_of(input, output, execution);
        require(width > 2 || !(n[0] & (n[0] - 1)), "a half transform needs a power of two");
        require(width > 2 || n[0] * batch <= 4000000000LL, "too many elements for a half transform");
        plan.length = n[0], plan.batch = batch, plan.in_distance = in_distance, plan.out_distance = out_distance;
        plan.width = width;
        *work_bytes = plan.work_bytes = width * n[0] * batch;
    });
}

cufftResult cufftSetWorkArea(cufftHandle handle, void *work) {
    return fft(__func__, [&] {
        const auto plan = find<Plan>("cufft", handle);
        require(plan->length, "the plan is not made");
        plan->work = span(work, plan->work_bytes, 256);
    });
}

cufftResult cufftSetStream(cufftHandle handle, cudaStream_t stream) {
    return fft(__func__, [&] { stream_of(stream), find<Plan>("cufft", handle)->stream = stream; });
}

cufftResult cufftXtExec(cufftHandle handle, void *input, void *output, int direction) {
    return fft(__func__, [&] {
        const auto owner = find<Plan>("cufft", handle);
        const Plan plan = *owner;
        require(plan.work.bytes, "no work area");
        require(direction == CUFFT_FORWARD, "a real-to-complex transform goes forward");
        const Span in = span(input, plan.width * plan.in_distance * plan.batch, 2 * plan.width);
        const Span out = span(output, 2 * plan.width * plan.out_distance * plan.batch, 2 * plan.width);
        require(!in.overlaps(out) && !in.overlaps(plan.work) && !out.overlaps(plan.work), "buffers overlap");
        enqueue(plan.stream, {in, out, plan.work}, [=, weak = std::weak_ptr<Plan>(owner)] {
            if (weak.expired()) return log_breach("an FFT plan was destroyed while its work was queued");
            poison(output, out.bytes);
            if (plan.width == 2) transform(plan, (__half *)input, (__half *)output);
            if (plan.width == 4) transform(plan, (float *)input, (float *)output);
            if (plan.width == 8) transform(plan, (double *)input, (double *)output);
            poison(input, in.bytes);  // nothing says that it survives
            poison((void *)plan.work.start, plan.work.bytes);
        });
    });
}

}  // extern "C"
