// The pretend machine beneath the four stand-in libraries: two devices whose memory is the host's, and streams whose
// work stays queued until something waits for it. Every breach of a vendor contract is refused and logged.
#pragma once
#include <cuda.h>

#include <chrono>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

namespace machine {

constexpr int DEVICES = 2;
constexpr int PINNED = -1;

struct Breach {
    std::string what;
};

inline void require(bool holds, const char *what) {
    if (!holds) throw Breach{what};
}

// The context that is current on this thread; none is a breach.
int current_device();
std::vector<int> &context_stack();
extern int retained[DEVICES];

// The attributes of a device.
struct Model {
    long architecture, multiprocessors, shared_per_block, shared_per_multiprocessor, kilohertz, memory_kilohertz, bus_bits,
        single_over_double;
};
extern Model models[DEVICES];
extern int driver_version;
extern size_t memory_bytes;  // that a device says it has

// ---- Memory

struct Span {
    uintptr_t start;
    size_t bytes;
    uint64_t allocation;
    bool overlaps(const Span &other) const {
        return bytes && other.bytes && start < other.start + other.bytes && other.start < start + bytes;
    }
};

void *allocate(size_t bytes, int place, bool poisoned = true);
void release(void *pointer);
// The device of the allocation that holds this address, PINNED, or DEVICES for other host memory.
int place_of(const void *pointer);
// These bytes must lie in one live allocation on the current device (or in pinned memory).
Span span(const void *pointer, size_t bytes, size_t alignment, bool pinned = false);
// The whole live allocation on this device that holds the address; empty if there is none.
Span allocation_at(uintptr_t address, int device);
// Fill with a pattern that is NaN in every floating-point type.
void poison(void *pointer, size_t bytes);

template <class T> Span matrix(const T *a, int64_t rows, int64_t columns, int64_t leading) {
    require(rows >= 0 && columns >= 0, "negative dimension");
    require(leading >= (rows > 1 ? rows : 1), "leading dimension too small");
    return span(a, rows && columns ? sizeof(T) * ((columns - 1) * leading + rows) : 0, sizeof(T));
}

// ---- Streams

// A captured operation, which each replay gives the stream that it is launched on, and the nodes that it waits for.
struct Node {
    std::function<void(CUstream)> run;
    std::set<size_t> after;
};

struct Graph {
    uint64_t id;
    std::vector<Node> nodes;
};

struct Stream {
    int device;
    bool blocking, legacy;
    std::shared_ptr<Graph> capture;
    std::set<size_t> last_nodes;  // that the next one captured here waits for
    uint64_t queued = 0, done = 0;
    std::deque<std::function<void()>> work;
    Stream(int device, bool blocking, bool legacy) : device(device), blocking(blocking), legacy(legacy) {}
    void run_until(uint64_t position);
    // Wait for these nodes. A stream that was not being captured is from now on.
    void join(std::shared_ptr<Graph> graph, const std::set<size_t> &nodes);
    void add_node(std::function<void(CUstream)> run);
};

std::shared_ptr<Stream> stream_of(CUstream handle);
CUstream new_stream(bool blocking);
void destroy_stream(CUstream handle);
bool is_any_capturing(bool blocking_only = false);
// For the calls that a capture in the global mode forbids: allocations, and waiting for or asking about the device.
// A thread may exempt itself.
CUstreamCaptureMode &capture_mode();
inline void require_no_capture() {
    require(capture_mode() == CU_STREAM_CAPTURE_MODE_RELAXED || !is_any_capturing(), "not permitted while a stream is being captured");
}
// The spans must still be allocated when the work runs.
void enqueue(CUstream stream, std::vector<Span> spans, std::function<void()> work);
void run_device(int device);
// As the host's wait for a stream.
void synchronize(CUstream stream);
void begin_capture(CUstream stream);
Graph *end_capture(CUstream stream);
void replay(const Graph &graph, CUstream stream);

// ---- Handles, counters and injected failures

// Handles are numbers that are never reused, so a destroyed one is always recognised.
uintptr_t add_handle(const char *kind, std::shared_ptr<void> object);
std::shared_ptr<void> find_handle(const char *kind, uintptr_t handle, bool on_current_device = true);
void remove_handle(const char *kind, uintptr_t handle);
int device_of_handle(uintptr_t handle);

template <class T, class Handle> std::shared_ptr<T> find(const char *kind, Handle handle) {
    return std::static_pointer_cast<T>(find_handle(kind, (uintptr_t)handle));
}

extern std::recursive_mutex lock;
extern long allocations, waits, device_waits, nanoseconds;

struct Stopwatch {
    const std::chrono::steady_clock::time_point start = std::chrono::steady_clock::now();
    ~Stopwatch() { nanoseconds += std::chrono::nanoseconds(std::chrono::steady_clock::now() - start).count(); }
};

void log_breach(const std::string &what);
bool should_fail(const char *name);
void *lapack(char type, const char *name);  // SciPy's routine

// The body of every entry point. A call that releases something does so even when it is told to fail.
template <class Status, class Body>
Status entry(const char *name, Status refused, Status injected, Body body, bool releases = false) {
    const std::lock_guard<std::recursive_mutex> guard(lock);
    const Stopwatch stopwatch;
    const bool fails = should_fail(name);
    try {
        if (!fails || releases) body();
    } catch (const Breach &breach) {
        log_breach(std::string(name) + ": " + breach.what);
        return refused;
    }
    return fails ? injected : Status(0);
}

// Acts on a device as another library would, with no trace in the calling thread's context.
struct AsLibrary {
    explicit AsLibrary(int device) { retained[device]++, context_stack().push_back(device); }
    ~AsLibrary() { retained[context_stack().back()]--, context_stack().pop_back(); }
};

}  // namespace machine

// A function by which the tests control the machine.
#define CONTROL(type, name, parameters, ...) \
    extern "C" type standin_##name parameters { \
        const std::lock_guard<std::recursive_mutex> guard(machine::lock); \
        __VA_ARGS__; \
    }
