/* Requesting the next panel's cache lines a few at a time, all through the arithmetic on this one. */

typedef struct {
    const char *start;
    ptrdiff_t run_bytes, stride, runs;
} Region;

typedef struct {
    Region regions[MOST_PARTS + 1];
    int count;
    const char *line, *run_end;
    ptrdiff_t lines, rate, credit; /* the last two are in 65536ths of a line */
} Ahead;

static inline void want(Ahead *ahead, const View *view, ptrdiff_t first, ptrdiff_t rows, ptrdiff_t size) {
    rows = MIN(rows, view->rows - first);
    if (!view->data || rows <= 0) return;
    const char *start = (const char *)view->data + first * view->row_step * size;
    Region region;
    if (!view->pairs && view->column_step == 1 && view->row_step >= view->columns) {
        region = view->row_step - view->columns < LINE / size
                     ? (Region){start, rows * view->row_step * size, 0, 1}
                     : (Region){start, view->columns * size, view->row_step * size, rows};
    } else if (view->row_step == 1 + view->pairs) {
        region = (Region){start, rows * view->row_step * size, view->column_step * size, view->columns >> view->pairs};
    } else {
        return;
    }
    ahead->regions[ahead->count++] = region;
    ahead->lines += (region.run_bytes / LINE + 1) * region.runs;
}

/* Spread what is wanted over this many vector operations. */
static inline void pace(Ahead *ahead, ptrdiff_t operations) { ahead->rate = (ahead->lines << 16) / (operations + 1); }

static inline __attribute__((always_inline)) void request(Ahead *ahead, ptrdiff_t operations) {
    ptrdiff_t credit = ahead->credit + operations * ahead->rate;
    const char *line = ahead->line;
    for (; credit >= 1 << 16; credit -= 1 << 16, line += LINE) {
        if (__builtin_expect(line >= ahead->run_end, 0)) {
            if (!ahead->count) {
                ahead->rate = credit = 0;
                break;
            }
            Region *region = &ahead->regions[ahead->count - 1];
            line = (const char *)((uintptr_t)region->start & -LINE), ahead->run_end = region->start + region->run_bytes;
            region->start += region->stride;
            ahead->count -= !--region->runs;
        }
        __builtin_prefetch(line, 0, 2);
    }
    ahead->line = line, ahead->credit = credit;
}
