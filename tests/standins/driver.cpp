// libcuda.so.1: the devices, contexts, streams, events and memory that mrcqr uses.
#include "driver.h"

#include <cstring>
#include <map>

using namespace machine;

namespace {

struct Event {
    bool timed;
    std::shared_ptr<Stream> stream;
    uint64_t position = 0;
    std::weak_ptr<Graph> captured_in; // if its last record went into a graph, and so stands for no work
    std::set<size_t> nodes;
    bool is_captured = false;
    bool happened() const { return !stream || stream->done >= position; }
};

int checked(CUdevice device) {
    require(device >= 0 && device < DEVICES, "no such device");
    return device;
}

int attribute_of(const Model &model, CUdevice_attribute attribute) {
    switch (attribute) {
        case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: return model.architecture / 10;
        case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: return model.architecture % 10;
        case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT: return model.multiprocessors;
        case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN: return model.shared_per_block;
        case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR: return model.shared_per_multiprocessor;
        case CU_DEVICE_ATTRIBUTE_CLOCK_RATE: return model.kilohertz;
        case CU_DEVICE_ATTRIBUTE_MEMORY_CLOCK_RATE: return model.memory_kilohertz;
        case CU_DEVICE_ATTRIBUTE_GLOBAL_MEMORY_BUS_WIDTH: return model.bus_bits;
        case CU_DEVICE_ATTRIBUTE_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO: return model.single_over_double;
        default: return limit_of(attribute);
    }
}

void record(CUevent handle, CUstream target) {
    const auto event = find<Event>("event", handle);
    const auto stream = stream_of(target);
    event->captured_in = stream->capture, event->is_captured = bool(stream->capture);
    event->nodes = stream->last_nodes;
    if (event->is_captured) return;
    enqueue(target, {}, [] {});
    event->stream = stream, event->position = stream->queued;
}

void wait_for(CUstream target, CUevent handle) {
    const Event event = *find<Event>("event", handle);
    const auto stream = stream_of(target);
    if (event.is_captured) return stream->join(event.captured_in.lock(), event.nodes);
    if (stream->capture) return require(!event.stream, "a dependency would cross the boundary of a capture");
    enqueue(target, {}, [event] { if (event.stream) event.stream->run_until(event.position); });
}

std::shared_ptr<Event> event_for_the_host(CUevent handle) {
    require_no_capture();
    const auto event = find<Event>("event", handle);
    require(!event->is_captured, "an event that was recorded in a capture");
    return event;
}

Stream &being_captured(CUstream stream) {
    require(bool(stream_of(stream)->capture), "an external event needs a stream that is being captured");
    return *stream_of(stream);
}

// CUDA documents no question but about the capture itself as allowed on such a stream, and NVIDIA's CCCL avoids the others.
const Stream &queried(CUstream stream) {
    require(!stream_of(stream)->capture, "a query of a stream that is being captured");
    require(!stream_of(stream)->legacy || !is_any_capturing(true), "a query of the legacy stream, which a capture has made unusable");
    return *stream_of(stream);
}

std::map<std::string, void *> &known_functions() {
    static auto &known = *new std::map<std::string, void *>;
    return known;
}

}  // namespace

Exported::Exported(std::initializer_list<std::pair<const std::string, void *>> functions) { known_functions().insert(functions); }

extern "C" {

CUresult cuInit(unsigned flags) {
    if (const char *visible = getenv("CUDA_VISIBLE_DEVICES"); visible && !*visible) return CUDA_ERROR_NO_DEVICE;
    DRIVER(require(!flags, "flags must be 0"));
}

CUresult cuDriverGetVersion(int *version) {
    *version = driver_version;
    return CUDA_SUCCESS;
}

CUresult cuDeviceGetCount(int *count) { DRIVER(*count = DEVICES); }
CUresult cuDeviceGet(CUdevice *device, int ordinal) { DRIVER(*device = checked(ordinal)); }
CUresult cuDeviceGetName(char *name, int size, CUdevice device) { DRIVER(snprintf(name, size, "Stand-in %d", checked(device))); }

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice device) {
    DRIVER(*value = attribute_of(models[checked(device)], attribute));
}

// ---- Contexts

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) {
    DRIVER(retained[checked(device)]++; *context = context_of(device));
}

CUresult cuDevicePrimaryCtxRelease(CUdevice device) {
    RELEASING(require(retained[checked(device)] > 0, "released more often than retained"); retained[device]--);
}

CUresult cuCtxPushCurrent(CUcontext context) {
    DRIVER(const int device = checked((uintptr_t)context - 0x1000); require(retained[device] > 0, "a released context");
           context_stack().push_back(device));
}

CUresult cuCtxPopCurrent(CUcontext *context) {
    RELEASING(const int device = current_device(); if (context) *context = context_of(device); context_stack().pop_back());
}

// Replaces the top of the stack; null pops it.
CUresult cuCtxSetCurrent(CUcontext context) {
    RELEASING(const int device = context ? checked((uintptr_t)context - 0x1000) : -1;
              require(!context || retained[device] > 0, "a released context");
              if (!context_stack().empty()) context_stack().pop_back();
              if (context) context_stack().push_back(device));
}

CUresult cuCtxGetCurrent(CUcontext *context) {
    DRIVER(*context = context_stack().empty() ? nullptr : context_of(context_stack().back()));
}

CUresult cuCtxGetDevice(CUdevice *device) { DRIVER(*device = current_device()); }
CUresult cuCtxSynchronize() { DRIVER(require_no_capture(); waits++, device_waits++; run_device(current_device())); }

// ---- Streams and events

CUresult cuStreamGetCtx(CUstream stream, CUcontext *context) { DRIVER(*context = context_of(queried(stream).device)); }

CUresult cuStreamGetFlags(CUstream stream, unsigned *flags) {
    DRIVER(*flags = queried(stream).blocking ? CU_STREAM_DEFAULT : CU_STREAM_NON_BLOCKING);
}

CUresult cuStreamCreate(CUstream *stream, unsigned flags) { DRIVER(*stream = new_stream(!(flags & CU_STREAM_NON_BLOCKING))); }
CUresult cuStreamDestroy(CUstream stream) { RELEASING(destroy_stream(stream)); }
CUresult cuStreamSynchronize(CUstream stream) { DRIVER(require_no_capture(); waits++; synchronize(stream)); }

CUresult cuStreamIsCapturing(CUstream stream, CUstreamCaptureStatus *status) {
    bool implicit = false;
    const CUresult result = entry(__func__, CUDA_ERROR_INVALID_VALUE, CUDA_ERROR_UNKNOWN, [&] {
        implicit = stream_of(stream)->legacy && is_any_capturing(true);
        *status = stream_of(stream)->capture ? CU_STREAM_CAPTURE_STATUS_ACTIVE : CU_STREAM_CAPTURE_STATUS_NONE;
    });
    return implicit ? CUDA_ERROR_STREAM_CAPTURE_IMPLICIT : result;
}

// CUDA 13 added the argument for the edges.
static CUresult capture_info(CUstream stream, CUstreamCaptureStatus *status, cuuint64_t *id, CUgraph *graph,
                             const CUgraphNode **nodes, size_t *count) {
    return entry("cuStreamGetCaptureInfo", CUDA_ERROR_INVALID_VALUE, CUDA_ERROR_UNKNOWN, [&] {
        const auto capture = stream_of(stream)->capture;
        *status = capture ? CU_STREAM_CAPTURE_STATUS_ACTIVE : CU_STREAM_CAPTURE_STATUS_NONE;
        *id = capture ? capture->id : 0, *graph = nullptr, *nodes = nullptr, *count = 0;
    });
}

#if CUDA_VERSION >= 13000
CUresult cuStreamGetCaptureInfo(CUstream stream, CUstreamCaptureStatus *status, cuuint64_t *id, CUgraph *graph,
                                const CUgraphNode **nodes, const CUgraphEdgeData **edges, size_t *count) {
    *edges = nullptr;
#else
CUresult cuStreamGetCaptureInfo(CUstream stream, CUstreamCaptureStatus *status, cuuint64_t *id, CUgraph *graph,
                                const CUgraphNode **nodes, size_t *count) {
#endif
    return capture_info(stream, status, id, graph, nodes, count);
}

CUresult cuThreadExchangeStreamCaptureMode(CUstreamCaptureMode *mode) {
    std::swap(*mode, capture_mode());  // only a variable of the thread, so it cannot fail
    return CUDA_SUCCESS;
}

CUresult cuEventCreate(CUevent *event, unsigned flags) {
    DRIVER(*event = (CUevent)add_handle("event", std::make_shared<Event>(Event{!(flags & CU_EVENT_DISABLE_TIMING)})));
}

CUresult cuEventDestroy(CUevent event) { RELEASING(remove_handle("event", (uintptr_t)event)); }

CUresult cuEventRecord(CUevent event, CUstream stream) { DRIVER(record(event, stream)); }

// An external event becomes a node, which acts at each launch.
CUresult cuEventRecordWithFlags(CUevent event, CUstream stream, unsigned flags) {
    DRIVER(find<Event>("event", event); if (flags != CU_EVENT_RECORD_EXTERNAL) record(event, stream);
           else being_captured(stream).add_node([event](CUstream launched_on) { record(event, launched_on); }));
}

CUresult cuStreamWaitEvent(CUstream stream, CUevent event, unsigned flags) {
    DRIVER(find<Event>("event", event); if (flags != CU_EVENT_WAIT_EXTERNAL) wait_for(stream, event);
           else being_captured(stream).add_node([event](CUstream launched_on) { wait_for(launched_on, event); }));
}

CUresult cuEventSynchronize(CUevent handle) {
    DRIVER(const auto event = event_for_the_host(handle); waits++; if (event->stream) event->stream->run_until(event->position));
}

CUresult cuEventQuery(CUevent handle) {
    bool happened = false;
    const CUresult status =
        entry(__func__, CUDA_ERROR_INVALID_VALUE, CUDA_ERROR_UNKNOWN, [&] { happened = event_for_the_host(handle)->happened(); });
    return status || happened ? status : CUDA_ERROR_NOT_READY;
}

// There is no clock: one queued operation counts as a microsecond.
CUresult cuEventElapsedTime(float *milliseconds, CUevent first, CUevent second) {
    DRIVER(const auto start = find<Event>("event", first), stop = find<Event>("event", second);
           require(start->timed && stop->timed, "an event made without timing");
           require(start->stream && stop->stream && start->happened() && stop->happened(), "an event that has not happened");
           *milliseconds = 1e-3f * (stop->position - start->position));
}

// ---- Memory

CUresult cuMemAlloc(CUdeviceptr *pointer, size_t bytes) {
    DRIVER(require_no_capture(); require(bytes, "no bytes"); *pointer = (CUdeviceptr)allocate(bytes, current_device()));
}

CUresult cuMemFree(CUdeviceptr pointer) {
    RELEASING(require_no_capture(); device_waits++; run_device(current_device()); release((void *)pointer));
}

CUresult cuMemHostAlloc(void **pointer, size_t bytes, unsigned) { DRIVER(current_device(); require_no_capture(); *pointer = allocate(bytes, PINNED)); }

CUresult cuMemFreeHost(void *pointer) {
    RELEASING(current_device(); require_no_capture(); device_waits++; require(place_of(pointer) == PINNED, "not pinned memory"); release(pointer));
}

CUresult cuPointerGetAttribute(void *value, CUpointer_attribute attribute, CUdeviceptr pointer) {
    int place = 0;
    const CUresult status = entry(__func__, CUDA_ERROR_INVALID_VALUE, CUDA_ERROR_UNKNOWN, [&] {
        place = place_of((void *)pointer);
        if (attribute == CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL) *(int *)value = place;
        else if (attribute == CU_POINTER_ATTRIBUTE_CONTEXT) *(CUcontext *)value = context_of(place);
        else if (attribute == CU_POINTER_ATTRIBUTE_MEMORY_TYPE) *(int *)value = place == PINNED ? CU_MEMORYTYPE_HOST : CU_MEMORYTYPE_DEVICE;
        else place = DEVICES;  // as for an attribute that the memory does not have
    });
    return place == DEVICES ? CUDA_ERROR_INVALID_VALUE : status;
}

CUresult cuMemsetD8Async(CUdeviceptr to, unsigned char value, size_t bytes, CUstream stream) {
    DRIVER(enqueue(stream, {span((void *)to, bytes, 1)}, [=] { memset((void *)to, value, bytes); }));
}

// Copies from pageable memory may block the host, so they count as waits. Pinned memory is read when the stream gets there.
static void to_device(void *to, const void *from, size_t bytes, CUstream stream) {
    if (place_of(from) == PINNED) return enqueue(stream, {span(to, bytes, 1), span(from, bytes, 1, true)}, [=] { memcpy(to, from, bytes); });
    require(place_of(from) == DEVICES, "the source must be host memory");
    require(!stream_of(stream)->capture, "pageable memory cannot be captured");
    waits++;
    enqueue(stream, {span(to, bytes, 1)}, [to, staged = std::string((const char *)from, bytes)] { memcpy(to, staged.data(), staged.size()); });
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void *from, size_t bytes, CUstream stream) { DRIVER(to_device((void *)to, from, bytes, stream)); }

CUresult cuMemcpyDtoHAsync(void *to, CUdeviceptr from, size_t bytes, CUstream stream) {
    DRIVER(const bool pageable = place_of(to) == DEVICES;
           require(!pageable || !stream_of(stream)->capture, "pageable memory cannot be captured");
           enqueue(stream, {span((void *)from, bytes, 1), span(to, pageable ? 0 : bytes, 1, true)},
                   [=] { memcpy(to, (void *)from, bytes); });
           if (pageable) poison(to, bytes));
}

// ---- Finding the above

CUresult cuGetExportTable(const void **, const CUuuid *) { return CUDA_ERROR_NOT_SUPPORTED; }  // NVRTC asks

static CUresult not_implemented() {
    log_breach("a driver function that has no stand-in was called");
    return CUDA_ERROR_NOT_SUPPORTED;
}

CUresult cuGetProcAddress(const char *name, void **function, int version, cuuint64_t, CUdriverProcAddressQueryResult *found) {
    // These later versions take other arguments.
    const std::string key = name;
    const bool changed = (key == "cuStreamGetCtx" && version >= 12050) ||
                         (key == "cuStreamGetCaptureInfo" && (version >= 12030) != (CUDA_VERSION >= 13000)) ||
                         ((key == "cuCtxGetDevice" || key == "cuCtxSynchronize") && version >= 13000);
    *function = known_functions().count(key) && !changed ? known_functions().at(key) : (void *)not_implemented;
    if (found) *found = CU_GET_PROC_ADDRESS_SUCCESS;
    return CUDA_SUCCESS;
}

}  // extern "C"

static const Exported exported = {
    KNOWN(cuInit), KNOWN(cuDriverGetVersion), KNOWN(cuDeviceGetCount), KNOWN(cuDeviceGet), KNOWN(cuDeviceGetName),
    KNOWN(cuDeviceGetAttribute), KNOWN(cuDevicePrimaryCtxRetain), KNOWN(cuDevicePrimaryCtxRelease), KNOWN(cuCtxPushCurrent),
    KNOWN(cuCtxPopCurrent), KNOWN(cuCtxGetCurrent), KNOWN(cuCtxSetCurrent), KNOWN(cuCtxGetDevice), KNOWN(cuCtxSynchronize),
    KNOWN(cuStreamCreate), KNOWN(cuStreamDestroy), KNOWN(cuStreamSynchronize), KNOWN(cuStreamGetCtx), KNOWN(cuStreamGetFlags),
    KNOWN(cuStreamIsCapturing), KNOWN(cuStreamGetCaptureInfo), KNOWN(cuThreadExchangeStreamCaptureMode), KNOWN(cuStreamWaitEvent),
    KNOWN(cuEventCreate), KNOWN(cuEventDestroy), KNOWN(cuEventRecord), KNOWN(cuEventRecordWithFlags), KNOWN(cuEventSynchronize),
    KNOWN(cuEventQuery), KNOWN(cuEventElapsedTime), KNOWN(cuMemAlloc), KNOWN(cuMemFree), KNOWN(cuMemHostAlloc), KNOWN(cuMemFreeHost),
    KNOWN(cuPointerGetAttribute), KNOWN(cuMemsetD8Async), KNOWN(cuMemcpyHtoDAsync), KNOWN(cuMemcpyDtoHAsync),
    KNOWN(cuGetExportTable), KNOWN(cuGetProcAddress),
};
