/* What depends on the kind of processor, whatever the width of its vectors. */
#ifndef MRCQR_PROCESSOR_H
#define MRCQR_PROCESSOR_H

#define UNROLL _Pragma("GCC unroll 16")
#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

#if defined(__aarch64__)
#ifndef __clang__
#pragma GCC optimize("no-schedule-insns") /* it would hoist so many loads that the accumulators spill */
#endif
#include <arm_neon.h>

#define AT_LEAST /* the instructions that every kernel may use */
#define IN_REGISTER(x) __asm__("" : "+w"(x))

static int widest_vectors(void) { return 128; }

#elif defined(__x86_64__)
#include <cpuid.h>
#include <immintrin.h>

#define AT_LEAST __attribute__((target("avx2,fma")))
#define WITH_AVX512 __attribute__((target("avx512f,avx2,fma")))
#define IN_REGISTER(x) __asm__("" : "+v"(x))

#if defined(_WIN32) && !defined(__clang__)
/* GCC aligns Windows's stack to 16 bytes only, and yet moves wider vectors to it by aligned instructions. */
#define REPLACE(aligned, unaligned) __asm__(".macro " #aligned " operands:vararg\n" #unaligned " \\operands\n.endm")
REPLACE(vmovaps, vmovups);
REPLACE(vmovapd, vmovupd);
REPLACE(vmovdqa, vmovdqu);
REPLACE(vmovdqa32, vmovdqu32);
REPLACE(vmovdqa64, vmovdqu64);
#endif

/* That the processor has, and whose registers the system saves. __builtin_cpu_supports needs a library that Clang
 * does not link everywhere. */
static int widest_vectors(void) {
    unsigned a, b, c, d, saved;
    const unsigned basic = bit_FMA | bit_AVX | bit_OSXSAVE;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!(b & bit_AVX2) || (saved & 0x6) != 0x6) return 0;
    return b & bit_AVX512F && (saved & 0xe0) == 0xe0 ? 512 : 256;
}

#else
#error "The kernels are for x86-64 and AArch64, by GCC or Clang. Without them mrcqr uses SciPy's BLAS."
#endif
#endif
