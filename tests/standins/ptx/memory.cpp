// Loads, stores, atomic updates and asynchronous copies, with their checks.
#include <algorithm>

#include "warp.h"

namespace ptx {
namespace {

enum Space { GENERIC, GLOBAL, SHARED, LOCAL, PARAMETER };

// A generic address has its space in these bits. A global one, which is the host's, has none of them set.
constexpr int SPACE_SHIFT = 60;
constexpr uint64_t window(Space space) { return space > GLOBAL ? (uint64_t)space << SPACE_SHIFT : 0; }

Space space_of(const Statement &s) {
    if (s.has("shared") || s.has("shared::cta")) return SHARED;
    return s.has("global") || s.has("const") ? GLOBAL : s.has("local") ? LOCAL : s.has("param") ? PARAMETER : GENERIC;
}

Region global_region(Block &block, uint64_t address) {
    for (const Region &known : block.globals)
        if (known.holds(address, 1)) return known;
    for (const auto &table : block.kernel.tables)
        if (const Region region{(uint64_t)table.data(), 8 * table.size(), (char *)table.data()}; region.holds(address, 1))
            return block.globals.emplace_back(region);
    const machine::Span found = machine::allocation_at(address, block.launch.device);
    return found.bytes ? block.globals.emplace_back(Region{found.start, found.bytes, (char *)found.start, block.global_shadow})
                       : Region{};
}

// The one that should hold this generic address, for this lane.
Region region_of(Warp &warp, uint64_t address, int lane) {
    Block &block = *warp.block;
    const size_t local_bytes = block.kernel.local_bytes;
    switch (address >> SPACE_SHIFT) {
        case SHARED: return {window(SHARED) + FIRST_ADDRESS, block.shared.bytes, block.shared.host, block.shared.shadow};
        case LOCAL: return {window(LOCAL) + FIRST_ADDRESS, local_bytes, warp.locals + lane * local_bytes};
        case PARAMETER: return {window(PARAMETER), block.launch.parameters.size(), (char *)block.launch.parameters.data()};
        default: return global_region(block, address);
    }
}

void note(Warp &warp, Shadow &shadow, Access access, uint64_t address, unsigned bytes, int lane) {
    const Moment now = {(int)warp.block->index, (int)warp.block->barriers, (int)warp.index, (int)warp.barriers, lane};
    if (const char *race = shadow.note(access, address, bytes, now)) warp.fail(race, 1u << lane);
}

// An operand `[register + offset]`.
struct Address {
    Space space;
    int64_t offset;
    unsigned bytes;
    Access access;

    uint64_t generic(uint64_t base) const { return ((base + offset) & (space == SHARED ? 0xffffffff : ~0ull)) + window(space); }

    // Where each active lane's bytes lie on the host.
    void locate(Warp &warp, int slot, char **places) const {
        warp.require_set();
        const uint64_t *const bases = warp.values[slot].lane;
        const int first = __builtin_ctz(warp.active);
        const Region region = region_of(warp, generic(bases[first]), first);
        if (!region.shadow && region.start >> SPACE_SHIFT != LOCAL) {  // nearly always, all lanes are in one region
            const Address own = *this;
            uint64_t flaws = 0;  // in the top bit, or in those below the alignment
            warp.each_lane([&](int i) {
                const uint64_t address = own.generic(bases[i]), within = address - region.start;
                flaws |= (address & (own.bytes - 1)) | (within | (region.bytes - own.bytes - within)) >> 63;
                places[i] = (char *)((uint64_t)region.host + within);
            });
            if (!flaws) return;
        }
        for (Lanes left = warp.active; left; left &= left - 1) {
            const int i = __builtin_ctz(left);
            const uint64_t address = generic(bases[i]);
            const Region own = region_of(warp, address, i);
            if (!own.holds(address, bytes)) warp.fail("an address is out of bounds", 1u << i);
            if (address % bytes) warp.fail("an address is misaligned", 1u << i);
            if (own.shadow) note(warp, *own.shadow, access, address, bytes, i);
            places[i] = own.host + (address - own.start);
        }
    }
};

template <class Word> Action load(Address from) {
    return [from](Warp &warp, const Instruction &x) {
        char *places[32];
        from.locate(warp, x.ins[0], places);
        for (int k = 0; k < x.out_count; k++) {
            uint64_t *const out = warp.values[x.outs[k]].lane;
            warp.each_lane([&](int i) { out[i] = ((const Word *)places[i])[k]; });
        }
    };
}

// Of a parameter by its name, which is the same for all lanes.
template <class Word> Action broadcast(int64_t offset) {
    return [offset](Warp &warp, const Instruction &x) {
        const Word *const words = (const Word *)&warp.block->launch.parameters.at(warp.values[x.ins[0]].lane[0] + offset);
        for (int k = 0; k < x.out_count; k++) {
            uint64_t *const out = warp.values[x.outs[k]].lane;
            warp.each_lane([out, word = words[k]](int i) { out[i] = word; });
        }
    };
}

template <class Word> Action store(Address to) {
    return [to](Warp &warp, const Instruction &x) {
        char *places[32];
        to.locate(warp, x.ins[0], places);
        for (int k = 0; k < x.in_count - 1; k++) {
            const uint64_t *const in = warp.values[x.ins[1 + k]].lane;
            warp.each_lane([&](int i) { ((Word *)places[i])[k] = in[i]; });
        }
    };
}

template <class Word> Action transfer(const Statement &s) {
    const bool loads = s.name == "ld";
    const size_t count = loads ? s.outs.size() : s.ins.size() - 1;
    const Address address = {space_of(s), s.offsets[0], unsigned(count * sizeof(Word)), loads ? READ : WRITE};
    if (address.space == PARAMETER && s.ins[0][0] != '%') return broadcast<Word>(address.offset);
    return loads ? load<Word>(address) : store<Word>(address);
}

Action atomic_maximum(Address at) {
    return [at](Warp &warp, const Instruction &x) {
        char *places[32];
        at.locate(warp, x.ins[0], places);
        for (Lanes left = warp.active; left; left &= left - 1) {
            const int i = __builtin_ctz(left);
            uint64_t &target = *(uint64_t *)places[i];
            const uint64_t before = target;
            target = std::max(before, warp.values[x.ins[1]].lane[i]);
            if (x.out_count) warp.values[x.outs[0]].lane[i] = before;
        }
    };
}

Action start_copy(Address to, Address from) {
    return [to, from](Warp &warp, const Instruction &x) {
        char *targets[32], *sources[32];
        to.locate(warp, x.ins[0], targets), from.locate(warp, x.ins[1], sources);
        for (Lanes left = warp.active; left; left &= left - 1) {
            const int i = __builtin_ctz(left);
            Copy &copy = warp.copies.emplace_back(Copy{i, to.generic(warp.values[x.ins[0]].lane[i]), to.bytes});
            memcpy(copy.data, sources[i], to.bytes);
            machine::poison(targets[i], to.bytes);
            if (Shadow *shadow = warp.block->shared.shadow) shadow->set_in_flight(copy.address, to.bytes, true);
        }
    };
}

void await_copies(Warp &warp, const Instruction &) {
    const Region shared = region_of(warp, window(SHARED), 0);
    const auto lands = [&](const Copy &copy) {
        if (!(warp.active >> copy.lane & 1)) return false;
        memcpy(shared.host + (copy.address - shared.start), copy.data, copy.bytes);
        if (shared.shadow) {
            shared.shadow->set_in_flight(copy.address, copy.bytes, false);
            note(warp, *shared.shadow, WRITE, copy.address, copy.bytes, copy.lane);
        }
        return true;
    };
    warp.copies.erase(std::remove_if(warp.copies.begin(), warp.copies.end(), lands), warp.copies.end());
}

Action convert_address(uint64_t change) {
    return [change](Warp &warp, const Instruction &x) {
        warp.each_lane([&](int i) { warp.values[x.outs[0]].lane[i] = warp.values[x.ins[0]].lane[i] + change; });
    };
}

}  // namespace

Action memory_access(const Statement &s) {
    if (s.name == "prefetch") return [](Warp &, const Instruction &) {};
    if (s.name == "cvta") return convert_address(s.has("to") ? -window(space_of(s)) : window(space_of(s)));
    if (s.name == "cp" && s.has("wait_all")) return await_copies;
    if (s.name == "cp" && s.ins.size() == 3 && s.offsets.size() == 2) {
        const unsigned bytes = std::stoi(s.ins[2]);
        return start_copy({SHARED, s.offsets[0], bytes, WRITE}, {GLOBAL, s.offsets[1], bytes, READ});
    }
    if ((s.name == "atom" || s.name == "red") && s.has("max") && s.has("u64"))
        return atomic_maximum({space_of(s), s.offsets[0], 8, ATOMIC});
    if (s.name != "ld" && !(s.name == "st" && !s.has("param"))) return {};  // a store to a parameter starts a call
    const Integer type(s.options.back());
    switch (type.width) {
        case 8: return type.sign ? transfer<int8_t>(s) : transfer<uint8_t>(s);
        case 16: return type.sign ? transfer<int16_t>(s) : transfer<uint16_t>(s);
        case 32: return type.sign ? transfer<int32_t>(s) : transfer<uint32_t>(s);
        case 64: return transfer<uint64_t>(s);
        default: return {};
    }
}

}  // namespace ptx
