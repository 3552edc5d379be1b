// What plain C++ cannot say.

extern __shared__ __align__(16) unsigned char dynamic_shared[];

// The thread's number, read again. Otherwise the compiler works out every address that depends on it before a sweep's
// loop, and runs out of registers to keep them in.
__device__ unsigned thread_anew() {
    unsigned thread;
    asm volatile("mov.u32 %0, %%tid.x;" : "=r"(thread));
    return thread;
}

// As __syncthreads, but warps may reach it at different places in the code.
__device__ void block_barrier() { asm volatile("barrier.sync 0;" ::: "memory"); }

// A warp's C += A B, rounded as a chain of FMAs in ascending k. With g = lane / 4 and t = lane % 4, a lane holds
// A[g][t], B[t][g], and C[g][2t] and C[g][2t + 1].
__device__ void mma_8x8x4(double &c0, double &c1, double a, double b) {
#if __CUDA_ARCH__ >= 800
    asm volatile("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0, %1}, {%2}, {%3}, {%0, %1};"
                 : "+d"(c0), "+d"(c1) : "d"(a), "d"(b));
#else
    for (int k = 0, t = threadIdx.x % 4; k < 4; k++) {
        const double left = __shfl_sync(~0u, a, k, 4);
        c0 = fused(left, __shfl_sync(~0u, b, 8 * t + k), c0), c1 = fused(left, __shfl_sync(~0u, b, 8 * t + 4 + k), c1);
    }
#endif
}

// The same with rows g + 8 in c2, c3 and a1. Hopper reaches its full rate only in this shape.
__device__ void mma_16x8x4(double &c0, double &c1, double &c2, double &c3, double a0, double a1, double b) {
#if __CUDA_ARCH__ >= 900
    asm volatile("mma.sync.aligned.m16n8k4.row.col.f64.f64.f64.f64 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
                 : "+d"(c0), "+d"(c1), "+d"(c2), "+d"(c3) : "d"(a0), "d"(a1), "d"(b));
#endif
}

// From global to shared memory, past the registers. It has landed only once this thread has called `await_copies`.
// Under an `if`, the compiler would work out each address from scratch.
template <class T> __device__ void copy_async(T *to, const T *from, bool wanted = true) {
#if __CUDA_ARCH__ >= 800
#define COPY(cache) \
    asm volatile("{ .reg .pred wanted; setp.ne.b32 wanted, %3, 0; @wanted cp.async." cache ".shared.global [%0], [%1], %2; }" \
                 ::"r"((unsigned)__cvta_generic_to_shared(to)), "l"(from), "n"(sizeof(T)), "r"((int)wanted) : "memory")
    if constexpr (sizeof(T) == 16) COPY("cg");  // only these can bypass L1
    else COPY("ca");
#else
    if (wanted) *to = *from;
#endif
}

__device__ void await_copies() {
#if __CUDA_ARCH__ >= 800
    asm volatile("cp.async.wait_all;" ::: "memory");
#endif
}

__device__ void prefetch_to_l2(const void *address, bool wanted = true) {
    asm volatile("{ .reg .pred wanted; setp.ne.b32 wanted, %1, 0; @wanted prefetch.global.L2 [%0]; }" ::"l"(address),
                 "r"((int)wanted));
}

// Straight into these registers, so that many loads can be in flight with none to spare.
__device__ void load_if(bool wanted, REAL *to, const Scalar *from) {
#define LOAD(type, outputs, ...) \
    asm volatile("{ .reg .pred wanted; setp.ne.b32 wanted, %3, 0; @wanted ld.global." type " " outputs ", [%2]; }" \
                 : __VA_ARGS__ : "l"(from), "r"((int)wanted))
    REAL unused = 0, &second = PARTS == 2 ? to[PARTS - 1] : unused;
    if constexpr (sizeof(Scalar) == 16) LOAD("v2.f64", "{%0, %1}", "+d"(*(double *)to), "+d"(*(double *)&second));
    else if constexpr (PARTS == 2) LOAD("v2.f32", "{%0, %1}", "+f"(*(float *)to), "+f"(*(float *)&second));
    else if constexpr (sizeof(REAL) == 8) LOAD("f64", "%0", "+d"(*(double *)to), "+d"(*(double *)&second));
    else LOAD("f32", "%0", "+f"(*(float *)to), "+f"(*(float *)&second));
}

__device__ double rough_reciprocal_root(double x) {
    asm("rsqrt.approx.ftz.f64 %0, %0;" : "+d"(x));
    return x;
}

// With no branch round it.
__device__ void add_if(bool wanted, double &sum, double term) {
    asm volatile("{ .reg .pred wanted; setp.ne.b32 wanted, %2, 0; @wanted add.rn.f64 %0, %0, %1; }"
                 : "+d"(sum)
                 : "d"(term), "r"((int)wanted));
}

// A branch that is never taken, and that the assembler moves nothing across. Left to itself it starts more
// loads than it has registers for. Each fence on one path needs a number of its own, or it is seen to be idle.
__device__ void fence(int number) {
    asm volatile("{ .reg .pred never; setp.eq.s32 never, %0, %1; @never exit; }" ::"r"(blockDim.x), "r"(2 * number + 1)
                 : "memory");
}

template <class T> __device__ T *in_global(i64 address) { return (T *)__cvta_global_to_generic(address); }

// The compiler forgets what it knew of the value. So it cannot work out all its multiples before a loop, which would take
// a register for each.
__device__ void forget(i64 &value) { asm volatile("" : "+l"(value)); }
