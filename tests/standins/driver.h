// What the files of libcuda.so.1 share.
#pragma once
#include "machine.h"

#define DRIVER(...) return machine::entry(__func__, CUDA_ERROR_INVALID_VALUE, CUDA_ERROR_UNKNOWN, [&] { __VA_ARGS__; })
#define RELEASING(...) return machine::entry(__func__, CUDA_ERROR_INVALID_VALUE, CUDA_ERROR_UNKNOWN, [&] { __VA_ARGS__; }, true)

// Tells cuGetProcAddress of these functions.
struct Exported {
    Exported(std::initializer_list<std::pair<const std::string, void *>> functions);
};
#define KNOWN(name) {#name, (void *)name}

inline CUcontext context_of(int device) { return (CUcontext)(uintptr_t)(0x1000 + device); }

// An attribute that is the same for all models, and that only other libraries ask for.
int limit_of(CUdevice_attribute attribute);

// A kernel of PyTorch's or of XLA's comes as machine code alone, so its launch is only counted.
extern long skipped_kernels;
