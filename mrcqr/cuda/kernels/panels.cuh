// Cholesky factors of CHUNKS chunks of 32 columns, the last of which may be short by one block.
//
// The rows go in panels, with one for each warp, and a lane keeps every 32nd entry of its row in registers. A panel is
// first updated by all the rows above it. Then its warps take turns to finish their rows and to hand them on.

constexpr int PANEL = THREADS / 32;

__device__ double from_lane(double x, int lane) { return __shfl_sync(~0u, x, lane); }
__device__ Pair from_lane(Pair x, int lane) { return {from_lane(x.high, lane), from_lane(x.low, lane)}; }

// The factor goes to `rows`, which `gram` may read. If a pivot is no more than `least` times its entry of the Gram
// matrix, root_instead(that entry) goes on the diagonal, and zeros beside it. Shared memory holds two rows.
//
// This takes the panels from `top` on, of which the first has COUNT chunks of 32 columns.
template <int COUNT = CHUNKS, class T, class Gram, class Root>
__device__ void factor_by_panels(int n, Gram gram, double least, Root root_instead, PaddedRows<T> rows, int top = 0) {
    const int own = __shfl_sync(~0u, warp_index(), 0), lane = lane_index();  // the compiler then knows it to be uniform
    const auto handed = [](int turn) { return (Number<T> *)dynamic_shared + turn % 2 * 32 * CHUNKS; };
#pragma unroll 1
    for (; n - top > 32 * (COUNT - 1); top += PANEL) {
        const int i = top + own, width = n - top, turns = min(PANEL, width);
        Number<T> given[COUNT], row[COUNT] = {};
#pragma unroll
        for (int c = 0; c < COUNT; c++)
            given[c] = 32 * c + lane >= own && 32 * c + lane < width ? gram(i, top + 32 * c + lane) : Number<T>{};
        // A double's updates are summed apart, which keeps the diagonal's error from growing with n.
        if constexpr (sizeof(T) > 8)
            for (int c = 0; c < COUNT; c++) row[c] = given[c];
        const auto update = [&](const Number<T> *earlier) {
            const Number<T> factor = earlier[own];
#pragma unroll
            for (int c = 0; c < COUNT; c++) subtract_product(row[c], factor, earlier[32 * c + lane]);
        };
        constexpr int SIZE = COUNT * sizeof(Number<T>), AT_ONCE = SIZE <= 16 ? 8 : SIZE <= 32 ? 4 : SIZE <= 64 ? 2 : 1;
#pragma unroll AT_ONCE
        for (int k = 0; k < (i < n ? top : 0); k++) update(&rows(k, top));
        const double diagonal = from_lane(rounded(given[0].part[0]), own), smallest = least * diagonal;

#pragma unroll 1
        for (int turn = 0; turn < min(own, turns); turn++) block_barrier(), update(handed(turn));
        if (i < n) {
#pragma unroll
            for (int e = 0; e < COUNT * PARTS; e++) {
                T &part = row[e / PARTS].part[e % PARTS];
                if constexpr (sizeof(T) > 8) part = normalized(part);
                else part += given[e / PARTS].part[e % PARTS];
            }
            const T pivot = from_lane(row[0].part[0], own), guess = reciprocal_root(pivot);
            const bool is_sound = rounded(pivot) > smallest;
            const T scale = is_sound ? guess : T{};
#pragma unroll
            for (int c = 0; c < COUNT; c++) {
                for (int p = 0; p < PARTS; p++) row[c].part[p] = product_of(row[c].part[p], scale);
                handed(own)[32 * c + lane] = row[c];
            }
            block_barrier();
#pragma unroll 1
            for (int turn = own + 1; turn < turns; turn++) block_barrier();  // first, as the other warps would wait
            const double root = is_sound ? sqrt(rounded(pivot)) : root_instead(diagonal);
            if (lane == own) row[0] = {}, assign(row[0].part[0], Pair{root, 0});
#pragma unroll
            for (int c = 0; c < COUNT; c++) rows(i, top + 32 * c + lane) = row[c];
        }
        block_barrier();
    }
    if constexpr (COUNT > 1) factor_by_panels<COUNT - 1>(n, gram, least, root_instead, rows, top);
}
