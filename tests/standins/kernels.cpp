// The product's kernels, built for the host. A block's threads are fibers that take turns at each barrier.
#undef _FORTIFY_SOURCE  // it forbids jumping between stacks
#include <cuda_fp16.h>
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <map>
#include <tuple>
#include <utility>

#include "machine.h"

#undef __device__
#undef __global__
#undef __shared__
#define __device__
#define __global__
#define __shared__ static

static struct {
    unsigned x;
} blockIdx, threadIdx;

static void __syncthreads();

template <class To, class From> static To bits_as(From value) {
    To result;
    memcpy(&result, &value, sizeof result);
    return result;
}

static double __longlong_as_double(long long bits) { return bits_as<double>(bits); }
static long long __double_as_longlong(double value) { return bits_as<long long>(value); }
static double __dadd_rn(double a, double b) { return a + b; }
static double __dmul_rn(double a, double b) { return a * b; }
static void atomicMax(unsigned long long *target, unsigned long long value) { *target = std::max(*target, value); }

static auto &kernels = *new std::map<std::string, machine::Kernel>;

template <class T> static T next_argument(const uint64_t *&words) {
    T value;
    memcpy(&value, std::exchange(words, words + sizeof(T) / 8), sizeof value);
    return value;
}

// The one struct among the arguments starts with an address.
template <class... Arguments> static bool add(const char *name, void (*kernel)(Arguments...)) {
    static_assert(((sizeof(Arguments) % 8 == 0) && ...), "the launcher passes whole words");
    kernels[name] = {{sizeof(Arguments) / 8 ...},
                     {(std::is_pointer_v<Arguments> || std::is_class_v<Arguments>)...},
                     [kernel](const uint64_t *words) {
                         std::apply(kernel, std::tuple<Arguments...>{next_argument<Arguments>(words)...});
                     }};
    return true;
}

#define TEXT_OF(name) #name
#define TEXT(name) TEXT_OF(name)
#define ADD(name) static const bool added_##name = add(TEXT(TYPED(name, REAL, PARTS)), TYPED(name, REAL, PARTS));

// The build writes "product.cu": the product's source, and an ADD for each of its kernels.
#define REAL float
#define PARTS 1
namespace s {
#include "product.cu"
}
#undef PARTS
#define PARTS 2
namespace c {
#include "product.cu"
}
#undef REAL
#define REAL double
namespace z {
#include "product.cu"
}
#undef PARTS
#define PARTS 1
namespace d {
#include "product.cu"
}

namespace {

struct Fiber {
    jmp_buf resume;
    bool started = false, finished = true;
};

Fiber fibers[1024];
Fiber *running;
jmp_buf scheduler;
const machine::Kernel *current_kernel;
const uint64_t *current_arguments;

__attribute__((noinline)) void yield() {
    if (!_setjmp(running->resume)) _longjmp(scheduler, 1);
}

void fiber_main() {
    for (;;) {
        current_kernel->run_thread(current_arguments);
        running->finished = true;
        yield();
    }
}

// Run a thread up to its next barrier, or to its end.
__attribute__((noinline)) void advance(unsigned thread) {
    threadIdx.x = thread;
    running = &fibers[thread];
    if (!_setjmp(scheduler)) {
        if (running->started) _longjmp(running->resume, 1);
        running->started = true;
        static ucontext_t start;
        getcontext(&start);
        start.uc_stack = {malloc(64 << 10), 0, 64 << 10};
        makecontext(&start, fiber_main, 0);
        setcontext(&start);
    }
    running = nullptr;
}

}  // namespace

static void __syncthreads() {
    if (running) yield();
    else machine::log_breach("only some threads of a block reached a barrier");
}

const machine::Kernel *machine::find_kernel(const std::string &name) { return kernels.count(name) ? &kernels[name] : nullptr; }

// Blocks and threads run backwards, so that nothing can rely on their order.
void machine::run_grid(const Kernel &kernel, unsigned blocks, unsigned threads, const uint64_t *arguments) {
    current_kernel = &kernel, current_arguments = arguments;
    const unsigned last = threads - 1;
    for (blockIdx.x = blocks; blockIdx.x--;) {
        fibers[last].finished = false;
        advance(last);
        if (fibers[last].finished) {  // no barriers, so the others need no fibers
            for (threadIdx.x = last; threadIdx.x--;) kernel.run_thread(arguments);
            continue;
        }
        for (unsigned thread = last; thread--;) fibers[thread].finished = false, advance(thread);
        for (bool waiting = true; waiting;) {
            waiting = false;
            for (unsigned thread = threads; thread--;)
                if (!fibers[thread].finished) advance(thread), waiting = true;
        }
    }
}
