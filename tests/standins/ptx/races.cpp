#include "races.h"

namespace ptx {

bool Shadow::History::precedes(Moment now) const {
    if (block != now.block) return block == NOBODY;
    if (block_barriers < now.block_barriers) return true;
    return warp == now.warp && (warp_barriers < now.warp_barriers || lane == now.lane);
}

void Shadow::History::add(Moment now) {
    if (precedes(now)) static_cast<Moment &>(*this) = now;
    else if (block != now.block) block = SEVERAL;
    else if (warp != now.warp) warp = SEVERAL;
    else lane = SEVERAL;
}

Shadow::Cell &Shadow::cell(uint64_t number) {
    if (!last_page || number / PAGE_CELLS != last_page_number) last_page = &pages[last_page_number = number / PAGE_CELLS];
    return last_page->cells[number % PAGE_CELLS];
}

const char *Shadow::note(Access access, uint64_t address, unsigned bytes, Moment now) {
    for (uint64_t number = address >> cell_shift; number << cell_shift < address + bytes; number++) {
        auto &[histories, is_in_flight] = cell(number);
        if (is_in_flight) return "a race with an asynchronous copy that has not been waited for";
        if (starts_undefined && access != WRITE && histories[WRITE].block == NOBODY)
            return "shared memory is read before it is written";
        if (!histories[WRITE].precedes(now)) return "a race with an earlier write";
        if (access != READ && !histories[READ].precedes(now)) return "a race with an earlier read";
        if (access != ATOMIC && !histories[ATOMIC].precedes(now)) return "a race with an earlier atomic update";
        histories[access].add(now);
    }
    return nullptr;
}

void Shadow::set_in_flight(uint64_t address, unsigned bytes, bool is_in_flight) {
    for (uint64_t number = address >> cell_shift; number << cell_shift < address + bytes; number++)
        cell(number).is_in_flight = is_in_flight;
}

}  // namespace ptx
