// libcuda.so.1: what the real CuPy, PyTorch and XLA ask of the driver, and mrcqr does not.
#include <algorithm>
#include <cstring>

#include "driver.h"

using namespace machine;

int limit_of(CUdevice_attribute attribute) {
    switch (attribute) {
        case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK:
        case CU_DEVICE_ATTRIBUTE_MAX_BLOCK_DIM_X:
        case CU_DEVICE_ATTRIBUTE_MAX_BLOCK_DIM_Y: return 1024;
        case CU_DEVICE_ATTRIBUTE_MAX_BLOCK_DIM_Z: return 64;
        case CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_X: return INT32_MAX;
        case CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_Y:
        case CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_Z: return 65535;
        case CU_DEVICE_ATTRIBUTE_MAX_REGISTERS_PER_BLOCK:
        case CU_DEVICE_ATTRIBUTE_MAX_REGISTERS_PER_MULTIPROCESSOR: return 65536;
        case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK: return 48 << 10;
        case CU_DEVICE_ATTRIBUTE_L2_CACHE_SIZE: return 4 << 20;
        case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_MULTIPROCESSOR: return 2048;
        case CU_DEVICE_ATTRIBUTE_WARP_SIZE:
        case CU_DEVICE_ATTRIBUTE_MAX_BLOCKS_PER_MULTIPROCESSOR: return 32;
        case CU_DEVICE_ATTRIBUTE_UNIFIED_ADDRESSING:
        case CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED:
        case CU_DEVICE_ATTRIBUTE_VIRTUAL_MEMORY_MANAGEMENT_SUPPORTED: return 1;
        default: return 0;
    }
}

// These only answer, or change nothing that the machine has.
#define ANSWER(name, parameters, ...) \
    CUresult name parameters { \
        __VA_ARGS__; \
        return CUDA_SUCCESS; \
    }

extern "C" {

ANSWER(cuDevicePrimaryCtxGetState, (CUdevice, unsigned *flags, int *is_active), *flags = 0, *is_active = 1)
ANSWER(cuDevicePrimaryCtxSetFlags, (CUdevice, unsigned))
ANSWER(cuGetErrorName, (CUresult, const char **text), *text = "CUDA_ERROR_OF_A_STAND_IN")
ANSWER(cuGetErrorString, (CUresult, const char **text), *text = "from the stand-in")
ANSWER(cuDeviceTotalMem, (size_t *bytes, CUdevice), *bytes = memory_bytes)
ANSWER(cuMemGetInfo, (size_t *free, size_t *total), *free = *total = memory_bytes)
ANSWER(cuDeviceGetPCIBusId, (char *text, int size, CUdevice device), snprintf(text, size, "0000:0%d:00.0", device))
ANSWER(cuDeviceGetUuid, (CUuuid *uuid, CUdevice device), memset(uuid, device, sizeof *uuid))
ANSWER(cuDeviceCanAccessPeer, (int *can, CUdevice, CUdevice), *can = 0)
ANSWER(cuCtxGetStreamPriorityRange, (int *least, int *greatest), *least = 0, *greatest = -5)
ANSWER(cuFuncGetAttribute, (int *value, CUfunction_attribute, CUfunction), *value = 0)
ANSWER(cuFuncSetCacheConfig, (CUfunction, CUfunc_cache))
ANSWER(cuLaunchKernelEx, (const CUlaunchConfig *, CUfunction, void **, void **), skipped_kernels++)
ANSWER(cuMemHostRegister, (void *, size_t, unsigned))
ANSWER(cuMemHostUnregister, (void *))
#if CUDA_VERSION >= 12090
ANSWER(cuLogsRegisterCallback, (CUlogsCallback, void *, CUlogsCallbackHandle *))
ANSWER(cuLogsUnregisterCallback, (CUlogsCallbackHandle))
static const Exported logs = {KNOWN(cuLogsRegisterCallback), KNOWN(cuLogsUnregisterCallback)};
#endif

// XLA maps its memory by hand. Here a reservation is the allocation.
CUresult cuMemAddressReserve(CUdeviceptr *pointer, size_t bytes, size_t, CUdeviceptr, unsigned long long) {
    return cuMemAlloc(pointer, bytes);
}
ANSWER(cuMemGetAllocationGranularity, (size_t *bytes, const CUmemAllocationProp *, CUmemAllocationGranularity_flags), *bytes = 2 << 20)
ANSWER(cuMemCreate, (CUmemGenericAllocationHandle *handle, size_t, const CUmemAllocationProp *, unsigned long long),
       static int last; *handle = ++last)
ANSWER(cuMemMap, (CUdeviceptr, size_t, size_t, CUmemGenericAllocationHandle, unsigned long long))
ANSWER(cuMemSetAccess, (CUdeviceptr, size_t, const CUmemAccessDesc *, size_t))
ANSWER(cuMemUnmap, (CUdeviceptr, size_t))
ANSWER(cuMemRelease, (CUmemGenericAllocationHandle))
ANSWER(cuMemAddressFree, (CUdeviceptr, size_t))

CUresult cuStreamCreateWithPriority(CUstream *stream, unsigned flags, int) { return cuStreamCreate(stream, flags); }

// Nothing runs until it is waited for. So whoever polls, or waits for a call on the host, makes the stream run.
CUresult cuStreamQuery(CUstream stream) { DRIVER(synchronize(stream)); }

CUresult cuLaunchHostFunc(CUstream stream, CUhostFn function, void *data) {
    const CUresult status = cuStreamQuery(stream);
    function(data);
    return status;
}

CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t bytes, CUstream stream) {
    DRIVER(enqueue(stream, {span((void *)to, bytes, 1), span((void *)from, bytes, 1)}, [=] { memcpy((void *)to, (void *)from, bytes); }));
}

CUresult cuMemcpyAsync(CUdeviceptr to, CUdeviceptr from, size_t bytes, CUstream stream) {
    const std::lock_guard<std::recursive_mutex> guard(lock);
    const auto is_on_host = [](CUdeviceptr pointer) { return place_of((void *)pointer) == DEVICES || place_of((void *)pointer) == PINNED; };
    if (is_on_host(from)) return cuMemcpyHtoDAsync(to, (void *)from, bytes, stream);
    return is_on_host(to) ? cuMemcpyDtoHAsync((void *)to, from, bytes, stream) : cuMemcpyDtoDAsync(to, from, bytes, stream);
}

CUresult cuMemsetD32Async(CUdeviceptr to, unsigned value, size_t count, CUstream stream) {
    DRIVER(enqueue(stream, {span((void *)to, 4 * count, 4)}, [=] { std::fill_n((unsigned *)to, count, value); }));
}

}  // extern "C"

static const Exported exported = {
    KNOWN(cuDevicePrimaryCtxGetState), KNOWN(cuDevicePrimaryCtxSetFlags), KNOWN(cuGetErrorName), KNOWN(cuGetErrorString),
    KNOWN(cuDeviceTotalMem), KNOWN(cuMemGetInfo), KNOWN(cuDeviceGetPCIBusId), KNOWN(cuDeviceGetUuid), KNOWN(cuDeviceCanAccessPeer),
    KNOWN(cuCtxGetStreamPriorityRange), KNOWN(cuFuncGetAttribute), KNOWN(cuFuncSetCacheConfig), KNOWN(cuLaunchKernelEx),
    KNOWN(cuMemHostRegister), KNOWN(cuMemHostUnregister), KNOWN(cuMemAddressReserve), KNOWN(cuMemGetAllocationGranularity),
    KNOWN(cuMemCreate), KNOWN(cuMemMap), KNOWN(cuMemSetAccess), KNOWN(cuMemUnmap), KNOWN(cuMemRelease), KNOWN(cuMemAddressFree),
    KNOWN(cuStreamCreateWithPriority), KNOWN(cuStreamQuery), KNOWN(cuLaunchHostFunc), KNOWN(cuMemcpyDtoDAsync),
    KNOWN(cuMemcpyAsync), KNOWN(cuMemsetD32Async),
};
