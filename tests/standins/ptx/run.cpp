// Running a grid: one block after another, and in a block one warp after another from barrier to barrier.
//
// Blocks and warps go from the last to the first, so that nothing can rely on their usual order.
#include <algorithm>
#include <climits>

#include "warp.h"

namespace ptx {
namespace {

// Lanes that a branch has kept together.
struct Path {
    int position;
    Lanes lanes;
    bool waits = false;  // at the barrier or the collective instruction at its position
};

bool is_block_barrier(Flow flow) { return flow == Flow::BLOCK_BARRIER || flow == Flow::ALIGNED_BLOCK_BARRIER; }

// Of a warp's paths, the one that is earliest in the code always goes first. So they meet again where their branches do.
struct Runner : Warp {
    std::vector<Path> paths;
    Lanes alive;
    const Instruction *present = nullptr;

    void execute(const Instruction &x) {
        tainted = 0;
        for (int k = 0; k < x.in_count; k++) tainted |= unset[x.ins[k]];
        x.action(*this, x);
        for (int k = 0; k < x.out_count; k++) unset[x.outs[k]] = (unset[x.outs[k]] & ~active) | (tainted & active);
    }

    void park(Path path) {
        for (Path &other : paths)
            if (other.position == path.position && other.waits == path.waits) return void(other.lanes |= path.lanes);
        if (path.lanes) paths.push_back(path);
    }

    // Until it ends, must wait, or gets as far as another path.
    void follow(Path path, int other_position) {
        const Instruction *const code = block->kernel.code.data();
        for (auto &[position, lanes, waits] = path; lanes && position < other_position;) {
            const Instruction &x = *(present = &code[position++]);
            active = lanes;
            if (x.guard >= 0) {
                tainted = unset[x.guard], require_set();
                if (!(active &= truths[x.guard] ^ x.guard_flip)) continue;
            }
            if (x.flow == Flow::NEXT || (x.flow == Flow::WHOLE_WARP && active == alive)) {
                execute(x);
            } else if (x.flow == Flow::BRANCH && active == lanes) {
                position = x.target;
            } else if (x.flow == Flow::BRANCH) {
                park({x.target, active}), lanes &= ~active, other_position = std::min(other_position, x.target);
            } else if (x.flow == Flow::EXIT) {
                alive &= ~active, lanes &= ~active;
            } else {
                park({position - 1, active, true}), lanes &= ~active;
            }
        }
        park(path);
    }

    const Instruction &awaited(const Path &path) const { return block->kernel.code[path.position]; }

    void release() {
        for (Path &path : paths) path.position++, path.waits = false;
    }

    // Until every lane has ended or is at a barrier of the block.
    void advance() {
        while (!paths.empty()) {
            if (paths.size() > 1)  // the earliest that can go on comes last
                std::sort(paths.begin(), paths.end(), [](const Path &a, const Path &b) {
                    return std::pair(a.waits, a.position) > std::pair(b.waits, b.position);
                });
            if (const Path earliest = paths.back(); !earliest.waits) {
                paths.pop_back();
                follow(earliest, paths.empty() || paths.back().waits ? INT_MAX : paths.back().position);
                continue;
            }
            const Instruction &x = *(present = &awaited(paths[0]));
            for (const Path &path : paths)
                if (awaited(path).flow != x.flow || (x.flow == Flow::WHOLE_WARP && &awaited(path) != &x))
                    fail("the lanes of a warp wait at different barriers", path.lanes);
            if (is_block_barrier(x.flow)) return;
            if (x.flow == Flow::WHOLE_WARP) active = alive, execute(x);
            else barriers++;
            release();
        }
        if (!copies.empty()) fail("a copy is in flight at the end", 1u << copies[0].lane);
    }

    void set(int slot, uint64_t value, int step = 0) {
        for (int i = 0; i < 32; i++) values[slot].lane[i] = value + step * i;
        truths[slot] = value ? ALL_LANES : 0;
    }

    // Grids and blocks have one dimension.
    void set_special(int slot, const std::string &name) {
        if (name == "%tid.x") set(slot, 32 * index, 1);
        else if (name == "%laneid") set(slot, 0, 1);
        else if (name == "%ctaid.x") set(slot, block->index);
        else if (name == "%ntid.x") set(slot, block->launch.threads);
        else if (name == "%nctaid.x") set(slot, block->launch.blocks);
        else set(slot, name[1] == 'n');
    }

    void start(const std::vector<Lanes> &unset_at_first) {
        const unsigned count = std::min(block->launch.threads - 32 * index, 32u);
        alive = ALL_LANES >> (32 - count), paths.assign(1, {0, alive}), barriers = 0;
        std::copy(unset_at_first.begin(), unset_at_first.end(), unset);
        for (const auto &[slot, name] : block->kernel.specials) set_special(slot, name);
        machine::poison(locals, 32 * block->kernel.local_bytes);
    }
};

void run_block(Block &block, std::vector<Runner> &warps) {
    for (bool any_waits = true; any_waits; block.barriers++) {
        any_waits = false;
        const Instruction *aligned_barrier = nullptr;
        for (auto warp = warps.rbegin(); warp != warps.rend(); ++warp) try {
            warp->advance();
            for (const Path &path : warp->paths) {
                const Instruction &barrier = warp->awaited(path);
                if (barrier.flow == Flow::ALIGNED_BLOCK_BARRIER && aligned_barrier && aligned_barrier != &barrier)
                    warp->fail("the threads of a block wait at different aligned barriers", path.lanes);
                if (barrier.flow == Flow::ALIGNED_BLOCK_BARRIER) aligned_barrier = &barrier;
                any_waits = true;
            }
            warp->release();
        } catch (machine::Breach &breach) {
            breach.what += " of block " + std::to_string(block.index) + ", at `" + warp->present->text + "`";
            throw;
        }
    }
}

}  // namespace

void run(const Kernel &kernel, const Launch &launch) {
    const size_t warp_count = (launch.threads + 31) / 32, slots = kernel.slot_count + 1;
    static auto &values = *new std::vector<Register>;  // too large to be made anew for each launch
    values.resize(std::max(values.size(), warp_count * slots));
    std::vector<Lanes> truths(warp_count * slots), unset(warp_count * slots), unset_at_first(slots, ALL_LANES);
    std::vector<char> shared(kernel.static_shared + launch.dynamic_shared), locals(32 * warp_count * kernel.local_bytes);
    const unsigned cell_shift = __builtin_ctz(kernel.narrowest_store);
    Shadow shared_shadow(true, cell_shift), global_shadow(false, cell_shift);

    Block block{kernel, launch};
    block.shared = {FIRST_ADDRESS, shared.size(), shared.data(), launch.finds_races ? &shared_shadow : nullptr};
    block.global_shadow = launch.finds_races ? &global_shadow : nullptr;
    std::vector<Runner> warps(warp_count);
    for (unsigned k = 0; k < warp_count; k++) {
        Runner &warp = warps[k];
        warp.block = &block, warp.index = k, warp.locals = locals.data() + 32 * k * kernel.local_bytes;
        warp.values = &values[k * slots], warp.truths = &truths[k * slots], warp.unset = &unset[k * slots];
        for (const auto &[slot, value] : kernel.constants) warp.set(slot, value), unset_at_first[slot] = 0;
    }
    for (const auto &[slot, name] : kernel.specials) unset_at_first[slot] = 0;

    for (block.index = launch.blocks; block.index--;) {
        block.barriers = 0;
        machine::poison(shared.data(), shared.size());
        shared_shadow.forget();
        for (Runner &warp : warps) warp.start(unset_at_first);
        run_block(block, warps);
    }
}

}  // namespace ptx
