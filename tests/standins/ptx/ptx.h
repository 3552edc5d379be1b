// An interpreter of PTX, by which the stand-in driver runs what NVRTC made of a kernel.
//
// A warp's 32 lanes execute each instruction together. Every launch is checked for addresses that are out of bounds or
// misaligned, for values that come from a register which was never set, and for barriers that only some threads reach.
// Races are looked for on request. Whatever is found ends the launch with a `machine::Breach`.
#pragma once
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

namespace ptx {

using Lanes = uint32_t;  // a bit for each
constexpr Lanes ALL_LANES = ~0u;
constexpr uint64_t FIRST_ADDRESS = 1024;  // of shared and of local memory, so that null is out of bounds

// One instruction as it is spelled: `@guard name.options out, in, in;`, with vectors and addresses taken apart.
struct Statement {
    std::string text, guard, name;
    bool is_guard_negated = false;
    std::vector<std::string> options, outs, ins;
    std::vector<int64_t> offsets;  // of each address among the `ins`
    bool has(const char *option) const;
};

struct Warp;
struct Instruction;
using Action = std::function<void(Warp &, const Instruction &)>;

enum class Flow { NEXT, BRANCH, EXIT, WHOLE_WARP, WARP_BARRIER, BLOCK_BARRIER, ALIGNED_BLOCK_BARRIER };

// Operands are the numbers of a warp's slots. Constants have slots too.
struct Instruction {
    Flow flow = Flow::NEXT;
    int guard = -1, target = 0;
    Lanes guard_flip = 0;
    int out_count = 0, in_count = 0, outs[4] = {}, ins[8] = {};
    Action action;
    std::string text;
};

struct Parameter {
    size_t offset, bytes;
};

struct Kernel {
    std::string name;
    std::vector<Instruction> code;
    std::vector<Parameter> parameters;
    size_t parameter_bytes = 0, static_shared = 0, local_bytes = 0;
    unsigned most_threads = 1024, narrowest_store = 8;  // in bytes
    int slot_count = 0;
    std::vector<std::pair<int, uint64_t>> constants;
    std::vector<std::pair<int, std::string>> specials;  // such as %tid.x
    std::vector<std::vector<uint64_t>> tables;          // the module's initialised variables
};

struct Launch {
    unsigned blocks, threads, dynamic_shared;
    int device;
    bool finds_races;
    std::string parameters;
};

// Null if the module has no such kernel.
std::shared_ptr<const Kernel> parse(const std::string &module, const std::string &name);
void run(const Kernel &kernel, const Launch &launch);

// Empty for an instruction that is not theirs.
Action arithmetic(const Statement &statement);
Action collective(const Statement &statement);
Action memory_access(const Statement &statement);

}  // namespace ptx
