// The state of a running kernel.
#pragma once
#include <cstring>

#include "../machine.h"
#include "ptx.h"
#include "races.h"

namespace ptx {

// A value of any type for each lane. Above the type's own bits there may be anything.
struct alignas(64) Register {
    uint64_t lane[32];
};

// Addresses that lie side by side on the host too.
struct Region {
    uint64_t start = 0, bytes = 0;
    char *host = nullptr;
    Shadow *shadow = nullptr;  // if races are looked for in it
    bool holds(uint64_t address, size_t size) const { return address - start < bytes && address - start + size <= bytes; }
};

struct Block {
    const Kernel &kernel;
    const Launch &launch;
    unsigned index = 0, barriers = 0;
    Region shared;
    std::vector<Region> globals;  // those met so far
    Shadow *global_shadow = nullptr;
};

// By cp.async. Its source is read at once, and its target is NaN until the thread waits.
struct Copy {
    int lane;
    uint64_t address;
    unsigned bytes;
    char data[16];
};

struct Warp {
    Block *block;
    unsigned index, barriers;
    Register *values;
    Lanes *truths;  // a predicate's value, for each slot
    Lanes *unset;   // for each slot, the lanes whose value was never set, or was computed from such a one
    char *locals;
    std::vector<Copy> copies;

    // Of the present instruction: the lanes that execute it, and those in which its result counts as unset.
    Lanes active, tainted;

    [[noreturn]] void fail(const std::string &what, Lanes lanes) const {
        throw machine::Breach{what + " in thread " + std::to_string(32 * index + __builtin_ctz(lanes))};
    }

    void require_set() const {
        if (tainted & active) fail("a register is used before it is set", tainted & active);
    }

    template <class Visit> void each_lane(Visit visit) const {
        if (active == ALL_LANES) {
#pragma GCC ivdep
            for (int i = 0; i < 32; i++) visit(i);
        } else {
            for (Lanes left = active; left; left &= left - 1) visit(__builtin_ctz(left));
        }
    }

    void set_truth(int slot, Lanes truth) { truths[slot] = (truths[slot] & ~active) | (truth & active); }
};

template <class T> T from_bits(uint64_t bits) {
    const std::conditional_t<sizeof(T) == 8, uint64_t, std::conditional_t<sizeof(T) == 4, uint32_t, uint16_t>> own = bits;
    T value;
    memcpy(&value, &own, sizeof value);
    return value;
}

template <class T> uint64_t to_bits(T value) {
    std::conditional_t<sizeof(T) == 8, uint64_t, std::conditional_t<sizeof(T) == 4, uint32_t, uint16_t>> bits;
    memcpy(&bits, &value, sizeof value);
    return bits;
}

// A type such as s32. Calling it extends a value of that type to 64 bits.
struct Integer {
    unsigned width;
    uint64_t mask, sign;
    explicit Integer(const std::string &type)
        : width(atoi(type.c_str() + 1)), mask(width >= 64 ? ~0ull : (1ull << width) - 1),
          sign(type[0] == 's' && width ? 1ull << (width - 1) : 0) {}
    uint64_t operator()(uint64_t x) const { return ((x & mask) ^ sign) - sign; }
    int64_t ordered(uint64_t x) const { return (x & mask) ^ sign ^ 1ull << 63; }  // compares as the type does
};

}  // namespace ptx
