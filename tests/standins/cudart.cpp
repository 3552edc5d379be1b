// libcudart.so: the CUDA runtime over the stand-in driver, as far as the real CuPy, PyTorch and JAX use it.
#include <cuda_runtime_api.h>

#include <cstring>
#include <utility>

#include "driver.h"

using namespace machine;

namespace {

thread_local cudaError_t last_error;

int device() { return context_stack().empty() ? 0 : context_stack().back(); }

// The two APIs number their errors alike.
cudaError_t noted(int status) {
    if (status && status != cudaErrorNotReady) last_error = (cudaError_t)status;
    return (cudaError_t)status;
}

// The runtime makes a context current if there is none. `body` may set the status.
template <class Body> cudaError_t runtime(const char *name, Body body) {
    if (context_stack().empty()) cuCtxSetCurrent(context_of(0));
    int status = 0;
    const int refusal = entry<int>(name, cudaErrorInvalidValue, cudaErrorUnknown, [&] { body(status); });
    return noted(refusal ? refusal : status);
}

int attribute_of(int device, int attribute) {
    int value = 0;
    cuDeviceGetAttribute(&value, (CUdevice_attribute)attribute, device);
    return value;
}

void describe(cudaDeviceProp &found, int device) {
    found = {};
    cuDeviceGetName(found.name, sizeof found.name, device);
    found.major = attribute_of(device, cudaDevAttrComputeCapabilityMajor);
    found.minor = attribute_of(device, cudaDevAttrComputeCapabilityMinor);
    found.warpSize = attribute_of(device, cudaDevAttrWarpSize);
    found.multiProcessorCount = attribute_of(device, cudaDevAttrMultiProcessorCount);
    found.maxThreadsPerBlock = attribute_of(device, cudaDevAttrMaxThreadsPerBlock);
    found.maxThreadsPerMultiProcessor = attribute_of(device, cudaDevAttrMaxThreadsPerMultiProcessor);
    found.sharedMemPerBlock = attribute_of(device, cudaDevAttrMaxSharedMemoryPerBlock);
    for (int axis = 0; axis < 3; axis++) found.maxGridSize[axis] = attribute_of(device, cudaDevAttrMaxGridDimX + axis);
    found.totalGlobalMem = memory_bytes;
}

void describe(cudaPointerAttributes &found, const void *pointer) {
    const int place = place_of(pointer);
    found.type = place == DEVICES ? cudaMemoryTypeUnregistered : place == PINNED ? cudaMemoryTypeHost : cudaMemoryTypeDevice;
    found.device = place == DEVICES ? cudaInvalidDeviceId : place == PINNED ? 0 : place;
    found.devicePointer = found.hostPointer = (void *)pointer;
}

}  // namespace

#define RUNTIME(name, parameters, ...) \
    extern "C" cudaError_t name parameters { return runtime(#name, [&](int &status) { __VA_ARGS__; }); }
// These need no context.
#define ANSWER(name, parameters, ...) \
    extern "C" cudaError_t name parameters { \
        __VA_ARGS__; \
        return cudaSuccess; \
    }

// ---- Devices and errors

ANSWER(cudaGetDeviceCount, (int *count), *count = DEVICES)
ANSWER(cudaGetDevice, (int *index), *index = device())
ANSWER(cudaSetDevice, (int index), cuCtxSetCurrent(context_of(index)))
ANSWER(cudaRuntimeGetVersion, (int *version), *version = CUDART_VERSION / 1000 * 1000)
ANSWER(cudaDriverGetVersion, (int *version), *version = driver_version)
ANSWER(cudaGetDeviceProperties, (cudaDeviceProp *found, int index), describe(*found, index))
ANSWER(cudaDeviceGetAttribute, (int *value, cudaDeviceAttr attribute, int index), *value = attribute_of(index, attribute))
ANSWER(cudaDeviceGetStreamPriorityRange, (int *least, int *greatest), cuCtxGetStreamPriorityRange(least, greatest))
ANSWER(cudaDeviceCanAccessPeer, (int *can, int, int), *can = 0)
RUNTIME(cudaDeviceSynchronize, (), status = cuCtxSynchronize())
#if CUDART_VERSION >= 12050
ANSWER(cudaGetDriverEntryPointByVersion,
       (const char *name, void **function, unsigned version, unsigned long long, cudaDriverEntryPointQueryResult *found),
       cuGetProcAddress(name, function, version, 0, (CUdriverProcAddressQueryResult *)found))
#endif

extern "C" cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }
extern "C" cudaError_t cudaPeekAtLastError() { return last_error; }
extern "C" const char *cudaGetErrorString(cudaError_t) { return "from the stand-in"; }
extern "C" const char *cudaGetErrorName(cudaError_t) { return "cudaErrorOfAStandIn"; }

// For a function of another library that has no stand-in.
extern "C" int not_implemented(const char *name) {
    const std::lock_guard<std::recursive_mutex> guard(lock);
    log_breach(std::string(name) + " has no stand-in");
    return noted(cudaErrorNotSupported);
}

// ---- Memory

ANSWER(cudaMemGetInfo, (size_t *free, size_t *total), cuMemGetInfo(free, total))
RUNTIME(cudaPointerGetAttributes, (cudaPointerAttributes *found, const void *pointer), describe(*found, pointer))
RUNTIME(cudaMalloc, (void **pointer, size_t bytes), *pointer = nullptr; if (bytes) status = cuMemAlloc((CUdeviceptr *)pointer, bytes))
RUNTIME(cudaFree, (void *pointer), if (pointer) status = cuMemFree((CUdeviceptr)pointer))
RUNTIME(cudaMallocAsync, (void **pointer, size_t bytes, cudaStream_t), *pointer = allocate(bytes, device()))
RUNTIME(cudaFreeAsync, (void *pointer, cudaStream_t stream), enqueue(stream, {}, [pointer] { release(pointer); }))
RUNTIME(cudaHostAlloc, (void **pointer, size_t bytes, unsigned flags), status = cuMemHostAlloc(pointer, bytes, flags))
RUNTIME(cudaFreeHost, (void *pointer), run_device(device()); status = cuMemFreeHost(pointer))
RUNTIME(cudaMemsetAsync, (void *to, int value, size_t bytes, cudaStream_t stream), status = cuMemsetD8Async((CUdeviceptr)to, value, bytes, stream))
RUNTIME(cudaMemcpyAsync, (void *to, const void *from, size_t bytes, cudaMemcpyKind, cudaStream_t stream),
        status = cuMemcpyAsync((CUdeviceptr)to, (CUdeviceptr)from, bytes, stream))
RUNTIME(cudaMemcpy, (void *to, const void *from, size_t bytes, cudaMemcpyKind kind),
        status = cudaMemcpyAsync(to, from, bytes, kind, nullptr); synchronize(nullptr))

// ---- Streams and events. The runtime takes an event of any device.

// PyTorch takes an odd handle for one of its own.
RUNTIME(cudaStreamCreateWithFlags, (cudaStream_t *stream, unsigned flags),
        while (!(status = cuStreamCreate(stream, flags)) && (uintptr_t)*stream % 2) destroy_stream(*stream))
RUNTIME(cudaStreamCreate, (cudaStream_t *stream), status = cudaStreamCreateWithFlags(stream, 0))
RUNTIME(cudaStreamCreateWithPriority, (cudaStream_t *stream, unsigned flags, int), status = cudaStreamCreateWithFlags(stream, flags))
RUNTIME(cudaStreamDestroy, (cudaStream_t stream), status = cuStreamDestroy(stream))
RUNTIME(cudaStreamSynchronize, (cudaStream_t stream), status = cuStreamSynchronize(stream))
RUNTIME(cudaStreamQuery, (cudaStream_t stream), status = stream_of(stream)->work.empty() ? cudaSuccess : cudaErrorNotReady)
RUNTIME(cudaStreamWaitEvent, (cudaStream_t stream, cudaEvent_t event, unsigned flags), status = cuStreamWaitEvent(stream, event, flags))
RUNTIME(cudaEventCreateWithFlags, (cudaEvent_t *event, unsigned flags), status = cuEventCreate(event, flags))
RUNTIME(cudaEventRecord, (cudaEvent_t event, cudaStream_t stream), status = cuEventRecord(event, stream))
RUNTIME(cudaEventRecordWithFlags, (cudaEvent_t event, cudaStream_t stream, unsigned flags), status = cuEventRecordWithFlags(event, stream, flags))
RUNTIME(cudaEventDestroy, (cudaEvent_t event), AsLibrary on(device_of_handle((uintptr_t)event)); status = cuEventDestroy(event))
RUNTIME(cudaEventQuery, (cudaEvent_t event), AsLibrary on(device_of_handle((uintptr_t)event)); status = cuEventQuery(event))
RUNTIME(cudaEventSynchronize, (cudaEvent_t event), AsLibrary on(device_of_handle((uintptr_t)event)); status = cuEventSynchronize(event))

// ---- Graphs. One is its own executable form, and is never freed.

ANSWER(cudaThreadExchangeStreamCaptureMode, (cudaStreamCaptureMode *mode), cuThreadExchangeStreamCaptureMode((CUstreamCaptureMode *)mode))
RUNTIME(cudaStreamBeginCapture, (cudaStream_t stream, cudaStreamCaptureMode), begin_capture(stream))
RUNTIME(cudaStreamEndCapture, (cudaStream_t stream, cudaGraph_t *graph), *graph = (cudaGraph_t)end_capture(stream))
RUNTIME(cudaStreamIsCapturing, (cudaStream_t stream, cudaStreamCaptureStatus *state), status = cuStreamIsCapturing(stream, (CUstreamCaptureStatus *)state))
#if CUDART_VERSION >= 13000
RUNTIME(cudaStreamGetCaptureInfo,
        (cudaStream_t stream, cudaStreamCaptureStatus *state, unsigned long long *id, cudaGraph_t *graph, const cudaGraphNode_t **,
         const cudaGraphEdgeData **, size_t *count),
        const auto capture = stream_of(stream)->capture; *state = capture ? cudaStreamCaptureStatusActive : cudaStreamCaptureStatusNone;
        if (id) *id = capture ? capture->id : 0;
        if (graph) *graph = (cudaGraph_t)capture.get();
        if (count) *count = 0)
#endif
ANSWER(cudaGraphGetNodes, (cudaGraph_t graph, cudaGraphNode_t *, size_t *count), *count = ((Graph *)graph)->nodes.size())
ANSWER(cudaGraphInstantiate, (cudaGraphExec_t *executable, cudaGraph_t graph, unsigned long long), *executable = (cudaGraphExec_t)graph)
ANSWER(cudaGraphInstantiateWithFlags, (cudaGraphExec_t *executable, cudaGraph_t graph, unsigned long long), *executable = (cudaGraphExec_t)graph)
ANSWER(cudaGraphDestroy, (cudaGraph_t))
ANSWER(cudaGraphExecDestroy, (cudaGraphExec_t))
RUNTIME(cudaGraphLaunch, (cudaGraphExec_t executable, cudaStream_t stream), replay(*(Graph *)executable, stream))

// ---- The kernels that nvcc has compiled into a library

ANSWER(cudaLaunchKernel, (const void *, dim3, dim3, void **, size_t, cudaStream_t), skipped_kernels++)
ANSWER(__cudaLaunchKernel, (void *, dim3, dim3, void **, size_t, cudaStream_t), skipped_kernels++)
ANSWER(__cudaGetKernel, (void **kernel, const void *function), *kernel = (void *)function)
ANSWER(__cudaPushCallConfiguration, (dim3, dim3, size_t, void *))
ANSWER(__cudaPopCallConfiguration, (dim3 *, dim3 *, size_t *, void *))

extern "C" {
void **__cudaRegisterFatBinary(void *) {
    static void *handle;
    return &handle;
}
void __cudaRegisterFatBinaryEnd() {}
void __cudaUnregisterFatBinary() {}
void __cudaRegisterFunction() {}
void __cudaRegisterVar() {}
void __cudaInitModule() {}
}
