// The instructions in which the lanes of a warp exchange values.
#include <cmath>

#include "warp.h"

namespace ptx {
namespace {

// `source_of(lane, b, segment, last)` is the lane to read, or -1 if that lies beyond `last`. The mask `segment` has the
// bits that the lanes of one segment share.
template <class SourceOf> Action shuffle(SourceOf source_of) {
    return [source_of](Warp &warp, const Instruction &x) {
        const Register given = warp.values[x.ins[0]];
        const Lanes unset = warp.unset[x.ins[0]] | ~warp.active;
        if ((Lanes)warp.values[x.ins[3]].lane[0] != ALL_LANES) warp.fail("a shuffle of part of a warp is not implemented", 1);
        Lanes in_range = 0;
        warp.tainted = warp.unset[x.ins[1]] | warp.unset[x.ins[2]];
        for (int i = 0; i < 32; i++) {
            const int c = warp.values[x.ins[2]].lane[i], segment = c >> 8 & 31, first = i & segment;
            const int wanted = source_of(i, warp.values[x.ins[1]].lane[i] & 31, segment, first | (c & 31 & ~segment));
            const int source = wanted < 0 ? i : wanted;
            warp.values[x.outs[0]].lane[i] = given.lane[source];
            in_range |= Lanes(wanted >= 0) << i, warp.tainted |= (unset >> source & 1) << i;
        }
        if (x.out_count > 1) warp.set_truth(x.outs[1], in_range);
    };
}

// The fragments of PTX ISA 9.7.14.5: lane 4g + t holds A[g][t], A[g + 8][t] and B[t][g], and sums in rows g and g + 8
// and columns 2t and 2t + 1. Each sum is a chain of FMAs in ascending k. `HALVES` counts the rows in eights.
template <int HALVES> void multiply_accumulate(Warp &warp, const Instruction &x) {
    if (warp.active != ALL_LANES) warp.fail("only some lanes take part in an mma", ~warp.active);
    warp.require_set();
    double b[2][4][4];  // B[k][2t + column], by column, k and t
    for (int i = 0; i < 32; i++) b[i / 4 % 2][i % 4][i / 8] = from_bits<double>(warp.values[x.ins[HALVES]].lane[i]);
    double a[HALVES][32], sums[2 * HALVES][32];
    for (int half = 0; half < HALVES; half++) memcpy(a[half], &warp.values[x.ins[half]], sizeof(Register));
    for (int k = 0; k < 2 * HALVES; k++) memcpy(sums[k], &warp.values[x.ins[HALVES + 1 + k]], sizeof(Register));
    for (int which = 0; which < 2 * HALVES; which++) {
        for (int g = 0; g < 8; g++)
            for (int k = 0; k < 4; k++)
                for (int t = 0; t < 4; t++)
                    sums[which][4 * g + t] = std::fma(a[which / 2][4 * g + k], b[which % 2][k][t], sums[which][4 * g + t]);
        memcpy(&warp.values[x.outs[which]], sums[which], sizeof(Register));
    }
}

}  // namespace

Action collective(const Statement &s) {
    if (s.name == "mma" && s.options.back() == "f64" && s.has("m8n8k4")) return multiply_accumulate<1>;
    if (s.name == "mma" && s.options.back() == "f64" && s.has("m16n8k4")) return multiply_accumulate<2>;
    if (s.name != "shfl") return {};
    if (s.has("bfly")) return shuffle([](int i, int b, int, int last) { return (i ^ b) <= last ? i ^ b : -1; });
    if (s.has("down")) return shuffle([](int i, int b, int, int last) { return i + b <= last ? i + b : -1; });
    if (s.has("up")) return shuffle([](int i, int b, int, int last) { return i - b >= last ? i - b : -1; });
    return shuffle([](int i, int b, int segment, int last) {
        const int source = (i & segment) | (b & ~segment);
        return source <= last ? source : -1;
    });
}

}  // namespace ptx
