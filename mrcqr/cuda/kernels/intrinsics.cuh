// What plain C++ cannot say.

extern __shared__ __align__(16) unsigned char dynamic_shared[];

// The lane's number, read again. Otherwise the compiler works out every address that depends on it before a sweep's
// loop, and runs out of registers to keep them in.
__device__ int lane_anew() {
    unsigned thread;
    asm volatile("mov.u32 %0, %%tid.x;" : "=r"(thread));
    return thread % 32;
}

// A warp's C += A B, rounded as a chain of FMAs in ascending k. With g = lane / 4 and t = lane % 4, a lane holds
// A[g][t], B[t][g], and C[g][2t] and C[g][2t + 1].
__device__ void mma_8x8x4(double &c0, double &c1, double a, double b) {
#if __CUDA_ARCH__ >= 800
    asm volatile("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0, %1}, {%2}, {%3}, {%0, %1};"
                 : "+d"(c0), "+d"(c1) : "d"(a), "d"(b));
#endif
}

// The same with rows g + 8 in c2, c3 and a1. Hopper reaches its full rate only in this shape.
__device__ void mma_16x8x4(double &c0, double &c1, double &c2, double &c3, double a0, double a1, double b) {
#if __CUDA_ARCH__ >= 900
    asm volatile("mma.sync.aligned.m16n8k4.row.col.f64.f64.f64.f64 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
                 : "+d"(c0), "+d"(c1), "+d"(c2), "+d"(c3) : "d"(a0), "d"(a1), "d"(b));
#endif
}
