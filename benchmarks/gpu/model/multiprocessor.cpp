// The loop of multiprocessor.py, which says what is simulated. All times are in cycles.
#include <algorithm>
#include <queue>
#include <tuple>
#include <vector>

namespace {

constexpr int SCHEDULERS = 4, UNITS = 5 * SCHEDULERS, FLOATING_UNITS = 2 * SCHEDULERS;
enum Kind { PLAIN, ACCESS, PREFETCH, COPY, COMMIT, AWAIT, BRANCH, BARRIER };

// An instruction with one warp's use of memory. These three structs are as in multiprocessor.py.
struct Step {
    double kind, unit, is_own, held, latency, stall, signals_result, signals_read, awaits, groups_left;
    double wavefronts, from_l2, read, written;
};

struct Costs {
    double read, write, backlog, l1_latency, l2_latency, memory_latency, l2_bytes_per_cycle, branch, block_start, barrier;
};

struct Cycles {
    double total, memory, arithmetic, shared;
};

struct Warp {
    const int *next, *stop;
    int block, scheduler;
    double boards[8] = {};              // when each scoreboard is clear
    double copied = 0, prefetched = 0;  // when its asynchronous copies and its prefetches have landed
    std::vector<double> groups;         // and each committed group of copies
};

// When each level is free.
struct Memory {
    double l1 = 0, l2 = 0, main = 0;

    // Returns when the data arrives.
    double access(const Step &step, double now, const Costs &costs, Cycles &busy) {
        const double wavefronts = std::max(step.wavefronts, 1.0);
        l1 = std::max(l1, now) + wavefronts, busy.shared += wavefronts;
        double arrives = l1 + costs.l1_latency - 1;
        if (step.from_l2) l2 = std::max(l2, l1) + step.from_l2 / costs.l2_bytes_per_cycle, arrives = l2 + costs.l2_latency;
        if (const double cost = step.read * costs.read + step.written * costs.write) {
            const double begins = std::max(main, l1);
            main = begins + cost, busy.memory += cost;
            arrives = std::max({arrives, main, begins + costs.memory_latency});
        }
        return arrives;
    }
};

}  // namespace

// Warp k runs the steps that `traces` numbers from starts[k] to starts[k + 1].
extern "C" void simulate(const Step *steps, const int *traces, const long *starts, int warps_per_block, int blocks,
                         int resident, const Costs &costs, Cycles &busy) {
    double free_at[UNITS] = {}, used[UNITS] = {}, schedulers[SCHEDULERS] = {}, end = 0;
    Memory memory;
    std::vector<Warp> warps(resident * warps_per_block);
    std::vector<int> running(resident);
    std::vector<std::vector<int>> at_barrier(resident);
    using Waiting = std::tuple<double, double, long, int>;  // by when it can issue, and then by how long it has waited
    std::priority_queue<Waiting, std::vector<Waiting>, std::greater<Waiting>> queue;
    long serial = 0;
    int started = 0;

    const auto wake = [&](int index, double time) {
        const int awaits = steps[*warps[index].next].awaits;
        for (int board = 0; board < 6; board++)
            if (awaits >> board & 1) time = std::max(time, warps[index].boards[board]);
        queue.push({time, time, ++serial, index});
    };
    const auto start = [&](int block, double time) {
        started++, running[block] = warps_per_block;
        for (int k = 0; k < warps_per_block; k++) {
            const int index = block * warps_per_block + k;
            warps[index] = {traces + starts[k], traces + starts[k + 1], block, index % SCHEDULERS};
            wake(index, time);
        }
    };

    for (int block = 0; block < std::min(blocks, resident); block++) start(block, 0);
    while (!queue.empty()) {
        const auto [now, since, number, index] = queue.top();
        queue.pop();
        Warp &warp = warps[index];
        const Step &step = steps[*warp.next];
        const int unit = step.unit + warp.scheduler * step.is_own, kind = step.kind, block = warp.block;
        const double has_room = step.from_l2 || step.read ? std::max(memory.main, memory.l2) - costs.backlog : 0;
        if (const double can_issue = std::max({schedulers[warp.scheduler], free_at[unit], has_room}); can_issue > now) {
            queue.push({can_issue, since, number, index});
            continue;
        }
        schedulers[warp.scheduler] = now + 1, free_at[unit] = now + step.held, used[unit] += step.held;

        double resumes = now + std::max(step.stall, 1.0), has_read = now + 4, arrives = now + step.latency;
        if (kind == ACCESS || kind == PREFETCH || kind == COPY) {
            arrives = memory.access(step, now, costs, busy), has_read = memory.l1;
            if (kind == PREFETCH) warp.prefetched = arrives;
            if (kind == COPY) warp.copied = std::max({warp.copied, arrives, warp.prefetched});
        } else if (kind == COMMIT) {
            warp.groups.push_back(warp.copied), arrives = warp.copied;
        } else if (kind == AWAIT && warp.groups.size() > step.groups_left) {
            resumes = std::max(resumes, warp.groups.end()[-1 - (int)step.groups_left]);
        } else if (kind == BRANCH) {
            resumes = std::max(resumes, now + costs.branch);
        }
        double &result = warp.boards[(int)step.signals_result], &operands = warp.boards[(int)step.signals_read];
        result = std::max(result, arrives), operands = std::max(operands, has_read);

        if (++warp.next == warp.stop) {
            end = std::max(end, resumes);
            if (!--running[block] && started < blocks) start(block, resumes + costs.block_start);
        } else if (kind == BARRIER) {
            at_barrier[block].push_back(index);
        } else {
            wake(index, resumes);
        }
        if (!at_barrier[block].empty() && (int)at_barrier[block].size() == running[block]) {
            for (const int other : at_barrier[block]) wake(other, std::max(now, memory.l1) + costs.barrier);
            at_barrier[block].clear();
        }
    }
    busy.total = std::max({end, memory.main, memory.l2});
    busy.arithmetic = *std::max_element(used, used + FLOATING_UNITS);
}
