// The instructions that each lane computes by itself, as chapter 9.7 of NVIDIA's PTX ISA defines them.
#include <cuda_fp16.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>

#include "warp.h"

namespace ptx {
namespace {

using u64 = uint64_t;
using s64 = int64_t;

// `compute` takes the bits of up to four operands, and returns those of the result.
template <class Compute> Action lanewise(Compute compute) {
    return [compute](Warp &warp, const Instruction &x) {
        u64 *const out = warp.values[x.outs[0]].lane;
        const u64 *const a = warp.values[x.ins[0]].lane, *const b = warp.values[x.ins[1]].lane;
        const u64 *const c = warp.values[x.ins[2]].lane, *const d = warp.values[x.ins[3]].lane;
        const Compute own = compute;  // which no store to `out` can change
        warp.each_lane([&](int i) { out[i] = own(a[i], b[i], c[i], d[i]); });
    };
}

#define BITS(...) lanewise([=](u64 a, u64 b, u64 c, u64 d) -> u64 { return __VA_ARGS__; })
#define REALS(...) \
    lanewise([=](u64 a_bits, u64 b_bits, u64 c_bits, u64) { \
        [[maybe_unused]] const T a = from_bits<T>(a_bits), b = from_bits<T>(b_bits), c = from_bits<T>(c_bits); \
        return to_bits<T>(__VA_ARGS__); \
    })

// `read` turns a register's bits into something that compares as its type does.
template <class Read> Action comparison(const Statement &s, Read read) {
    enum { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8 };
    static const std::map<std::string, int> outcomes = {
        {"eq", EQUAL}, {"ne", LESS | GREATER}, {"lt", LESS}, {"le", LESS | EQUAL}, {"gt", GREATER}, {"ge", GREATER | EQUAL},
        {"lo", LESS}, {"ls", LESS | EQUAL}, {"hi", GREATER}, {"hs", GREATER | EQUAL}, {"nu", LESS | EQUAL | GREATER},
        {"na", UNORDERED},
    };
    if (s.outs.size() != 1 || s.ins.size() != 2) return {};
    const std::string &how = s.options[0];
    const int wanted = outcomes.at(how.substr(0, 2)) | (how.size() == 3 && how[2] == 'u' ? UNORDERED : 0);
    return [=](Warp &warp, const Instruction &x) {
        const u64 *const a = warp.values[x.ins[0]].lane, *const b = warp.values[x.ins[1]].lane, accepted = wanted;
        const Read own = read;
        u64 truth = 0;
        for (u64 i = 0; i < 32; i++) {
            const auto left = own(a[i]), right = own(b[i]);
            const u64 outcome = left < right ? LESS : left == right ? EQUAL : left > right ? GREATER : UNORDERED;
            truth |= u64((outcome & accepted) != 0) << i;
        }
        warp.set_truth(x.outs[0], truth);
    };
}

template <class T> Action of_reals(const Statement &s) {
    const std::string &name = s.name;
    if (s.has("rz") || s.has("rm") || s.has("rp") || s.has("sat") || s.has("NaN")) return {};
    if (name == "setp") return comparison(s, [](u64 bits) { return from_bits<T>(bits); });
    if (name == "add") return REALS(a + b);
    if (name == "sub") return REALS(a - b);
    if (name == "mul") return REALS(a * b);
    if (name == "div") return REALS(a / b);
    if (name == "fma") return REALS(std::fma(a, b, c));
    if (name == "neg") return REALS(-a);
    if (name == "abs") return REALS(std::fabs(a));
    if (name == "sqrt") return REALS(std::sqrt(a));
    if (name == "copysign") return REALS(std::copysign(b, a));
    if (name == "min") return REALS(a != a || b < a ? b : a);
    if (name == "max") return REALS(a != a || b > a ? b : a);
    if (name == "rcp" && s.has("approx") && sizeof(T) == 8)  // it sees, and gives, only the upper 32 bits
        return BITS(to_bits(1 / from_bits<double>(a >> 32 << 32)) >> 32 << 32);
    if (name == "rsqrt" && s.has("ftz") && sizeof(T) == 8)  // likewise
        return BITS(to_bits(1 / std::sqrt(from_bits<double>(a >> 32 << 32))) >> 32 << 32);
    if (name == "rcp") return REALS(1 / a);
    return {};
}

u64 low_bits(u64 count) { return count >= 64 ? ~0ull : (1ull << count) - 1; }

u64 high_product(Integer type, u64 a, u64 b) {
    if (type.width < 64) return type(a) * type(b) >> type.width;
    return type.sign ? (__int128)(s64)a * (s64)b >> 64 : (unsigned __int128)a * b >> 64;
}

// Division by zero gives an unspecified value, and no trap.
u64 quotient(Integer type, u64 a, u64 b) {
    a = type(a), b = type(b);
    if (!b) return ~0ull;
    if (!((a | b) >> 32)) return (uint32_t)a / (uint32_t)b;
    return !type.sign ? a / b : b == ~0ull ? -a : (s64)a / (s64)b;
}

u64 extracted(Integer type, u64 a, u64 position, u64 length) {
    const u64 field = (type.sign ? (s64)type(a) >> std::min<u64>(position, 63) : position < 64 ? type(a) >> position : 0);
    const u64 sign = type.sign && length && length < 64 ? 1ull << (length - 1) : 0;
    return ((field & low_bits(length)) ^ sign) - sign;
}

u64 permuted(u64 bytes, u64 selectors) {
    u64 result = 0;
    for (int i = 0; i < 4; i++) {
        const u64 selector = selectors >> 4 * i & 15, byte = bytes >> 8 * (selector & 7) & 255;
        result |= (selector & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
    }
    return result;
}

Action of_integers(const Statement &s, const Integer type) {
    const std::string &name = s.name;
    if (s.has("cc") || s.has("sat")) return {};
    if (name == "setp") return comparison(s, [type](u64 bits) { return type.ordered(bits); });
    if (name == "add") return BITS(a + b);
    if (name == "sub") return BITS(a - b);
    if (name == "mul" && s.has("lo")) return BITS(a * b);
    if (name == "mul" && s.has("wide")) return BITS(type(a) * type(b));
    if (name == "mul" && s.has("hi")) return BITS(high_product(type, a, b));
    if (name == "mad" && s.has("lo")) return BITS(a * b + c);
    if (name == "mad" && s.has("wide")) return BITS(type(a) * type(b) + c);
    if (name == "div") return BITS(quotient(type, a, b));
    if (name == "rem") return BITS(a - b * quotient(type, a, b));
    if (name == "neg") return BITS(-a);
    if (name == "abs") return BITS(a & type.sign ? -a : a);
    if (name == "min") return BITS(type.ordered(a) < type.ordered(b) ? a : b);
    if (name == "max") return BITS(type.ordered(a) > type.ordered(b) ? a : b);
    if (name == "and") return BITS(a & b);
    if (name == "or") return BITS(a | b);
    if (name == "xor") return BITS(a ^ b);
    if (name == "not") return BITS(~a);
    if (name == "shl") return BITS((b & 0xffffffff) < 64 ? a << (b & 63) : 0);
    if (name == "shr" && type.sign) return BITS((s64)type(a) >> std::min<u64>(b & 0xffffffff, 63));
    if (name == "shr") return BITS((b & 0xffffffff) < 64 ? type(a) >> (b & 63) : 0);
    if (name == "shf" && s.has("wrap") && s.has("l")) return BITS((b << 32 | type(a)) << (c & 31) >> 32);
    if (name == "shf" && s.has("wrap")) return BITS((b << 32 | type(a)) >> (c & 31));
    if (name == "bfi") return BITS((c & 255) < 64 ? b ^ ((b ^ a << (c & 63)) & low_bits(d & 255) << (c & 63)) : b);
    if (name == "bfe") return BITS(extracted(type, a, b & 255, c & 255));
    if (name == "prmt" && s.options.size() == 1) return BITS(permuted(b << 32 | type(a), c));
    if (name == "clz") return BITS(type(a) ? __builtin_clzll(type(a)) - (64 - type.width) : type.width);
    if (name == "popc") return BITS(__builtin_popcountll(type(a)));
    return {};
}

// An operand that is unset does no harm where the other decides.
Action of_predicates(const std::string &name) {
    const auto logic = [](auto compute) -> Action {
        return [compute](Warp &warp, const Instruction &x) {
            const Lanes a = warp.truths[x.ins[0]], b = warp.truths[x.ins[1]];
            const Lanes unset_a = warp.unset[x.ins[0]], unset_b = x.in_count > 1 ? warp.unset[x.ins[1]] : 0;
            const Lanes truth = compute(a, b);
            warp.tainted = (truth ^ compute(a ^ unset_a, b)) | (truth ^ compute(a, b ^ unset_b)) | (unset_a & unset_b);
            warp.set_truth(x.outs[0], truth);
        };
    };
    if (name == "and") return logic([](Lanes a, Lanes b) { return a & b; });
    if (name == "or") return logic([](Lanes a, Lanes b) { return a | b; });
    if (name == "xor") return logic([](Lanes a, Lanes b) { return a ^ b; });
    if (name == "not") return logic([](Lanes a, Lanes) { return ~a; });
    if (name == "mov") return logic([](Lanes a, Lanes) { return a; });
    return {};
}

void select(Warp &warp, const Instruction &x) {
    u64 *const out = warp.values[x.outs[0]].lane;
    const u64 *const a = warp.values[x.ins[0]].lane, *const b = warp.values[x.ins[1]].lane, truth = warp.truths[x.ins[2]];
    warp.tainted = warp.unset[x.ins[2]] | (truth & warp.unset[x.ins[0]]) | (~truth & warp.unset[x.ins[1]]);
    warp.each_lane([&](u64 i) { out[i] = b[i] ^ ((a[i] ^ b[i]) & -(truth >> i & 1)); });
}

// Also packs two halves into a register, or unpacks one.
Action move(const Statement &s, const Integer type) {
    const unsigned half = type.width / 2;
    if (s.outs.size() == 1 && s.ins.size() == 1) return BITS(a);
    if (s.ins.size() == 2) return BITS((a & low_bits(half)) | b << half);
    if (s.outs.size() != 2) return {};
    return [half](Warp &warp, const Instruction &x) {
        warp.each_lane([&](int i) {
            const u64 whole = warp.values[x.ins[0]].lane[i];
            warp.values[x.outs[0]].lane[i] = whole, warp.values[x.outs[1]].lane[i] = whole >> half;
        });
    };
}

// NaN gives zero, and what is out of range the nearest integer of the type.
u64 saturated(Integer type, double x) {
    const double most = std::ldexp(1, type.width - bool(type.sign)), least = type.sign ? -most : 0;
    return x != x ? 0 : x >= most ? type.mask ^ type.sign : x <= least ? type(type.sign) : x < 0 ? (u64)(s64)x : (u64)x;
}

// `read` gives the source as a double, which holds every narrower real exactly.
template <class Read> Action from_real(const Statement &s, const std::string &to, Read read) {
    double (*const round)(double) = s.has("rni")   ? nearbyint
                                    : s.has("rzi") ? trunc
                                    : s.has("rmi") ? floor
                                    : s.has("rpi") ? (double (*)(double))ceil
                                                   : nullptr;
    const Integer type(to);
    if (to[0] != 'f') return round ? BITS(saturated(type, round(read(a)))) : Action();
    if (round && to == "f64") return BITS(to_bits(round(read(a))));
    if (round && to == "f32") return BITS(to_bits((float)round(read(a))));
    if (to == "f64") return BITS(to_bits(read(a)));
    if (to == "f32") return BITS(to_bits((float)read(a)));
    return to == "f16" && !round ? BITS(__half_raw(__double2half(read(a))).x) : Action();
}

template <class T> Action from_integer(const Integer type) {
    return type.sign ? BITS(to_bits((T)(s64)type(a))) : BITS(to_bits((T)type(a)));
}

Action conversion(const Statement &s) {
    const std::string &to = s.options.end()[-2], &from = s.options.back();
    if (s.has("rz") || s.has("rm") || s.has("rp") || s.has("sat") || to == "bf16" || from == "bf16") return {};
    if (from == "f64") return from_real(s, to, [](u64 bits) { return from_bits<double>(bits); });
    if (from == "f32") return from_real(s, to, [](u64 bits) -> double { return from_bits<float>(bits); });
    if (from == "f16") return from_real(s, to, [](u64 bits) -> double { return __half2float(__half_raw{(uint16_t)bits}); });
    const Integer source(from), target(to);
    if (to == "f64") return from_integer<double>(source);
    if (to == "f32") return from_integer<float>(source);
    return to[0] == 'f' ? Action() : BITS(target(source(a)));
}

}  // namespace

// `.ftz` is passed over. Only CuPy's kernels have it, and none is run on subnormal numbers.
Action arithmetic(const Statement &s) {
    if (s.options.empty() || s.outs.empty()) return {};
    const std::string &type = s.options.back();
    if (type == "pred") return of_predicates(s.name);
    if (s.name == "selp") return select;
    if (s.name == "mov") return move(s, Integer(type));
    if (s.name == "cvt") return conversion(s);
    if (type == "f64") return of_reals<double>(s);
    if (type == "f32") return of_reals<float>(s);
    return strchr("bus", type[0]) && isdigit(type[1]) ? of_integers(s, Integer(type)) : Action();
}

}  // namespace ptx
