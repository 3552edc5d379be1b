// The one conversion that we need of cuda_fp16.h: the bits of the nearest float16.

__device__ unsigned short to_half(float x) {
    unsigned short bits;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(x));
    return bits;
}
