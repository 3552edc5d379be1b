#include "machine.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <map>
#include <unordered_map>
#include <utility>

namespace machine {

std::recursive_mutex lock;
long allocations, waits, device_waits, nanoseconds;
int retained[DEVICES];
Model models[DEVICES];
int driver_version = CUDA_VERSION;
size_t memory_bytes = 1ul << 30;

namespace {

struct Allocation {
    size_t bytes;
    int place;
    uint64_t id;
    void *mapping;
    size_t mapped;
};

struct Owned {
    const char *kind;
    int device;
    std::shared_ptr<void> object;
};

// Never destroyed: Python may release things while the process exits.
auto &memory = *new std::map<uintptr_t, Allocation>;
auto &handles = *new std::unordered_map<uintptr_t, Owned>;
auto &streams = *new std::vector<std::weak_ptr<Stream>>;
auto &routines = *new std::map<std::string, void *>;
auto &made = *new std::map<std::string, long>;
auto &breaches = *new std::string;
auto &failed_call = *new std::string;
uint64_t last_id = 16;
long calls, failing_call = -1;

std::pair<const uintptr_t, Allocation> *holder(uintptr_t address) {
    auto after = memory.upper_bound(address);
    if (after == memory.begin()) return nullptr;
    --after;
    return address < after->first + after->second.bytes ? &*after : nullptr;
}

std::shared_ptr<Stream> make_stream(int device, bool blocking, bool legacy) {
    auto stream = std::make_shared<Stream>(device, blocking, legacy);
    streams.erase(std::remove_if(streams.begin(), streams.end(), [](const auto &weak) { return weak.expired(); }), streams.end());
    streams.push_back(stream);
    return stream;
}

}  // namespace

std::vector<int> &context_stack() {
    static thread_local std::vector<int> stack;
    return stack;
}

CUstreamCaptureMode &capture_mode() {
    static thread_local CUstreamCaptureMode mode = CU_STREAM_CAPTURE_MODE_GLOBAL;
    return mode;
}

int current_device() {
    require(!context_stack().empty(), "no context is current");
    require(retained[context_stack().back()] > 0, "the current context has been released");
    return context_stack().back();
}

void poison(void *pointer, size_t bytes) { memset(pointer, 0xff, bytes); }

// The memory ends at an inaccessible page, so a library that runs past it crashes.
void *allocate(size_t bytes, int place, bool poisoned) {
    const size_t page = getpagesize(), padded = (bytes + 255) / 256 * 256, pages = (padded + page - 1) / page * page;
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    char *mapping = (char *)mmap(nullptr, pages + page, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (mapping == MAP_FAILED) return nullptr;
    mprotect(mapping + pages, page, PROT_NONE);
    if (poisoned) poison(mapping, pages);
    memory[(uintptr_t)(mapping + pages - padded)] = {bytes, place, ++last_id, mapping, pages + page};
    allocations++;
    return mapping + pages - padded;
}

void release(void *pointer) {
    const auto found = memory.find((uintptr_t)pointer);
    require(found != memory.end(), "freeing what is not allocated");
    munmap(found->second.mapping, found->second.mapped);
    memory.erase(found);
}

int place_of(const void *pointer) {
    const auto *found = holder((uintptr_t)pointer);
    return found ? found->second.place : DEVICES;
}

Span allocation_at(uintptr_t address, int device) {
    const auto *found = holder(address);
    return found && found->second.place == device ? Span{found->first, found->second.bytes, found->second.id} : Span{};
}

Span span(const void *pointer, size_t bytes, size_t alignment, bool pinned) {
    const uintptr_t start = (uintptr_t)pointer;
    if (!bytes) return {start, 0, 0};
    const auto *found = holder(start);
    require(found, "a host or dangling pointer where device memory is needed");
    require(found->second.place == (pinned ? PINNED : current_device()), "memory of another device or of the host");
    require(start + bytes <= found->first + found->second.bytes, "out of bounds");
    require(start % alignment == 0, "misaligned pointer");
    return {start, bytes, found->second.id};
}

void Stream::run_until(uint64_t position) {
    while (done < position) {
        const auto next = std::move(work.front());
        work.pop_front();
        done++;
        next();
    }
}

void Stream::join(std::shared_ptr<Graph> graph, const std::set<size_t> &nodes) {
    require(graph && !legacy && (!capture || capture == graph), "a dependency would cross the boundary of a capture");
    capture = graph;
    last_nodes.insert(nodes.begin(), nodes.end());
}

void Stream::add_node(std::function<void(CUstream)> run) {
    capture->nodes.push_back({std::move(run), std::exchange(last_nodes, {capture->nodes.size()})});
}

std::shared_ptr<Stream> stream_of(CUstream handle) {
    static auto *legacy = new std::shared_ptr<Stream>[DEVICES];
    static thread_local std::shared_ptr<Stream> per_thread[DEVICES];
    if ((uintptr_t)handle > 2) return std::static_pointer_cast<Stream>(find_handle("stream", (uintptr_t)handle, false));
    auto &stream = (handle == CU_STREAM_PER_THREAD ? per_thread : legacy)[current_device()];
    return stream ? stream : stream = make_stream(current_device(), true, handle != CU_STREAM_PER_THREAD);
}

CUstream new_stream(bool blocking) { return (CUstream)add_handle("stream", make_stream(current_device(), blocking, false)); }

bool is_any_capturing(bool blocking_only) {
    for (const auto &weak : streams)
        if (const auto stream = weak.lock(); stream && stream->capture && (stream->blocking || !blocking_only)) return true;
    return false;
}

void destroy_stream(CUstream handle) {
    const auto stream = stream_of(handle);
    stream->run_until(stream->queued);
    handles.erase((uintptr_t)handle);
}

void enqueue(CUstream handle, std::vector<Span> spans, std::function<void()> work) {
    const auto stream = stream_of(handle);
    require(stream->device == current_device(), "a stream of another device");
    require(!stream->legacy || !is_any_capturing(true), "the legacy stream would depend on a stream that is being captured");
    if (stream->capture) return stream->add_node([=](CUstream launched_on) { enqueue(launched_on, spans, work); });
    // The legacy stream's work waits for all that the blocking streams have been given, and theirs for its.
    std::vector<std::pair<std::shared_ptr<Stream>, uint64_t>> earlier;
    for (const auto &weak : streams) {
        const auto other = weak.lock();
        if (other && other->device == stream->device && other->done < other->queued && other->legacy != stream->legacy &&
            other->blocking && stream->blocking)
            earlier.emplace_back(other, other->queued);
    }
    stream->queued++;
    stream->work.push_back([earlier = std::move(earlier), spans = std::move(spans), work = std::move(work)] {
        for (const auto &[other, position] : earlier) other->run_until(position);
        for (const Span &used : spans) {
            const auto *found = holder(used.start);
            if (used.bytes && (!found || found->second.id != used.allocation))
                return log_breach("memory was freed while work on it was queued");
        }
        work();
    });
}

void run_device(int device) {
    for (size_t i = 0; i < streams.size(); i++)
        if (const auto stream = streams[i].lock(); stream && stream->device == device) stream->run_until(stream->queued);
}

void synchronize(CUstream handle) {
    const auto stream = stream_of(handle);
    require(!stream->capture, "a stream was waited for while it was being captured");
    const AsLibrary on(stream->device);
    enqueue(handle, {}, [] {});
    stream->run_until(stream->queued);
}

void begin_capture(CUstream stream) { stream_of(stream)->capture = std::make_shared<Graph>(Graph{++last_id}); }

// Streams that were drawn into the capture leave it too, and their work must have been joined to the first one's.
Graph *end_capture(CUstream handle) {
    const Stream &origin = *stream_of(handle);
    const auto graph = origin.capture;
    std::set<size_t> joined = origin.last_nodes;
    for (size_t i = graph->nodes.size(); i--;)
        if (joined.count(i)) joined.insert(graph->nodes[i].after.begin(), graph->nodes[i].after.end());
    if (joined.size() < graph->nodes.size()) log_breach("a capture ended with work on a stream that was not joined");
    for (const auto &weak : streams)
        if (const auto stream = weak.lock(); stream && stream->capture == graph) stream->capture = nullptr, stream->last_nodes = {};
    return new Graph(*graph);
}

// Branches run side by side on a GPU. Here they take turns node by node, the latest first.
void replay(const Graph &graph, CUstream stream) {
    std::vector<std::pair<size_t, long>> order;  // each node's depth, and its number negated
    for (const Node &node : graph.nodes) {
        size_t depth = 0;
        for (size_t earlier : node.after) depth = std::max(depth, order[earlier].first + 1);
        order.emplace_back(depth, -(long)order.size());
    }
    std::sort(order.begin(), order.end());
    for (const auto &[depth, negated] : order) graph.nodes[-negated].run(stream);
}

uintptr_t add_handle(const char *kind, std::shared_ptr<void> object) {
    const int device = current_device();
    if (strcmp(kind, "event") && strcmp(kind, "stream")) require_no_capture();
    made[kind]++;
    handles[++last_id] = {kind, device, std::move(object)};
    allocations++;
    return last_id;
}

std::shared_ptr<void> find_handle(const char *kind, uintptr_t handle, bool on_current_device) {
    const auto found = handles.find(handle);
    require(found != handles.end() && !strcmp(found->second.kind, kind), "a destroyed or unknown handle");
    require(!on_current_device || found->second.device == current_device(), "a handle of another device");
    return found->second.object;
}

void remove_handle(const char *kind, uintptr_t handle) {
    find_handle(kind, handle);
    handles.erase(handle);
}

int device_of_handle(uintptr_t handle) { return handles.count(handle) ? handles[handle].device : 0; }

void log_breach(const std::string &what) { breaches += what + "\n"; }

bool should_fail(const char *name) {
    if (calls++ != failing_call) return false;
    failed_call = name;
    return true;
}

void *lapack(char type, const char *name) { return routines.at(type + std::string(name)); }

}  // namespace machine

// ---- The tests' controls

using namespace machine;

namespace {
// Whether its next work would wait for queued work of the legacy stream, or if it is that one, of a blocking stream.
bool is_ordered_with_others(const Stream &stream) {
    for (const auto &weak : streams)
        if (const auto other = weak.lock(); other && other->device == stream.device && other->blocking &&
                                            other->legacy != stream.legacy && !other->work.empty())
            return true;
    return false;
}
}  // namespace

CONTROL(void, bind, (const char *name, void *routine), routines[name] = routine)
CONTROL(void, set_model, (int device, const Model *model), models[device] = *model)
CONTROL(void *, allocate, (size_t bytes, int device, int poisoned),
        return should_fail("pool") ? nullptr : allocate(bytes, device, poisoned))
CONTROL(void, release, (void *pointer), release(pointer))
// As a pool does: what this stream has been given may still use the memory, and nothing else.
CONTROL(void, release_on, (int device, CUstream handle, void *pointer), AsLibrary on(device);
        const auto stream = (uintptr_t)handle <= 2 || handles.count((uintptr_t)handle) ? stream_of(handle) : nullptr;
        if (!stream || (stream->work.empty() && (!stream->blocking || !is_ordered_with_others(*stream))) || is_any_capturing())
            return release(pointer);
        enqueue(handle, {}, [pointer] { release(pointer); }))
CONTROL(long, device, (), return context_stack().empty() ? -1 : context_stack().back())
// As cudaSetDevice does; -1 leaves the thread with none.
CONTROL(void, set_device, (int device), if (!context_stack().empty()) context_stack().pop_back();
        if (device >= 0) context_stack().push_back(device))
CONTROL(void, retain, (int device), retained[device]++)
CONTROL(void, set_driver_version, (int version), driver_version = version ? version : CUDA_VERSION)
CONTROL(void, set_memory, (size_t bytes), memory_bytes = bytes)
CONTROL(long, depth, (), return context_stack().size())
CONTROL(long, calls, (), return calls)
CONTROL(long, allocations, (), return allocations)
CONTROL(long, waits, (), return waits)
CONTROL(long, live, (), return memory.size() + handles.size() + retained[0] + retained[1])
CONTROL(void, fail_after, (long count), failing_call = count < 0 ? -1 : calls + count; failed_call.clear())
CONTROL(const char *, failed_call, (), return failed_call.c_str())
CONTROL(const char *, breaches, (), return breaches.c_str())
CONTROL(void, forget_breaches, (), breaches.clear())
CONTROL(void, run_all, (), for (int device = 0; device < DEVICES; device++) run_device(device))
CONTROL(long, device_waits, (), return device_waits)
CONTROL(long, nanoseconds, (), return nanoseconds)
CONTROL(long, made, (const char *kind), return made[kind])
CONTROL(CUstream, new_stream, (int device, int blocking), AsLibrary on(device); return new_stream(blocking))
CONTROL(void, destroy_stream, (CUstream stream), destroy_stream(stream))
CONTROL(void, begin_capture, (CUstream stream), begin_capture(stream))
CONTROL(Graph *, end_capture, (CUstream stream), return end_capture(stream))
CONTROL(long, nodes, (Graph *graph), return graph->nodes.size())
CONTROL(void, launch, (Graph *graph, int device, CUstream stream), AsLibrary on(device);
        try { replay(*graph, stream); } catch (const Breach &breach) { log_breach(breach.what); })
CONTROL(void, destroy_graph, (Graph *graph), delete graph)
CONTROL(long, pending, (int device, CUstream stream), AsLibrary on(device); return stream_of(stream)->work.size())
CONTROL(void, run_stream, (int device, CUstream stream), AsLibrary on(device);
        try { synchronize(stream); } catch (const Breach &breach) { log_breach(breach.what); })
CONTROL(void, order, (int device, CUstream later, CUstream earlier), AsLibrary on(device);
        const auto stream = stream_of(earlier);
        if (stream->capture) return stream_of(later)->join(stream->capture, stream->last_nodes);
        enqueue(later, {}, [stream, position = stream->queued] { stream->run_until(position); }))
CONTROL(void, copy_later, (int device, CUstream stream, void *to, const void *from, size_t bytes), AsLibrary on(device);
        enqueue(stream, {span(to, bytes, 1), span(from, bytes, 1)}, [=] { memcpy(to, from, bytes); }))
CONTROL(void, write_later, (int device, CUstream stream, void *to, const char *from, size_t bytes), AsLibrary on(device);
        enqueue(stream, {span(to, bytes, 1)}, [to, data = std::string(from, bytes)] { memcpy(to, data.data(), data.size()); }))
