// Finding races by the order that CUDA guarantees, whatever order the threads happened to run in here.
//
// Two accesses to one address by different threads race unless both only read, both are atomic, or a barrier lies between
// them: the block's, or within one warp the warp's. Nothing orders two blocks, and a shuffle orders no memory.
#pragma once
#include <cstdint>
#include <unordered_map>

namespace ptx {

enum Access { READ, WRITE, ATOMIC };

// Who makes an access, and how many barriers of its block and of its warp it has passed.
struct Moment {
    int block, block_barriers, warp, warp_barriers, lane;
};

// What has been done to each address of one kind of memory.
class Shadow {
public:
    // No store is narrower than a cell, which has 2^cell_shift bytes.
    Shadow(bool starts_undefined, unsigned cell_shift) : starts_undefined(starts_undefined), cell_shift(cell_shift) {}
    // What is wrong with this access, or null.
    const char *note(Access access, uint64_t address, unsigned bytes, Moment now);
    void set_in_flight(uint64_t address, unsigned bytes, bool is_in_flight);
    void forget() { pages.clear(), last_page = nullptr; }

private:
    static constexpr int NOBODY = -1, SEVERAL = -2;
    static constexpr unsigned PAGE_CELLS = 256;

    // All the accesses of one kind, as far as a later one could race with them.
    struct History : Moment {
        History() : Moment{NOBODY, 0, 0, 0, 0} {}
        bool precedes(Moment now) const;
        void add(Moment now);
    };
    struct Cell {
        History histories[3];
        bool is_in_flight = false;
    };
    struct Page {
        Cell cells[PAGE_CELLS];
    };
    Cell &cell(uint64_t number);

    const bool starts_undefined;
    const unsigned cell_shift;
    std::unordered_map<uint64_t, Page> pages;
    Page *last_page = nullptr;
    uint64_t last_page_number = 0;
};

}  // namespace ptx
