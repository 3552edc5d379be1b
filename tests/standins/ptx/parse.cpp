// From a module's text to one kernel's instructions, with a slot for each register and constant.
#include <algorithm>
#include <climits>
#include <map>

#include "warp.h"

namespace ptx {

bool Statement::has(const char *option) const { return std::find(options.begin(), options.end(), option) != options.end(); }

namespace {

using Words = std::vector<std::string>;
constexpr size_t NOWHERE = std::string::npos;
constexpr const char *BLANKS = " \t\r\n";

Words split(const std::string &text, const std::string &separators) {
    Words words;
    for (size_t start, stop = 0; (start = text.find_first_not_of(separators, stop)) != NOWHERE;)
        words.push_back(text.substr(start, (stop = text.find_first_of(separators, start)) - start));
    return words;
}

// Without comments, and without the directives that end at their line and not at a semicolon.
std::string essentials(const std::string &text) {
    std::string kept;
    for (const std::string &line : split(text, "\n")) {
        const Words first = split(line.substr(0, 20), BLANKS);
        const bool is_dropped = !first.empty() && (first[0] == ".loc" || first[0] == ".file" || first[0] == ".version" ||
                                                   first[0] == ".target" || first[0] == ".address_size");
        if (!is_dropped) kept += line.substr(0, line.find("//")) + " ";
    }
    return kept;
}

size_t closing_brace(const std::string &text, size_t opening) {
    for (size_t at = opening, depth = 0;; at++)
        if ((depth += (text[at] == '{') - (text[at] == '}')) == 0) return at;
}

size_t round_up(size_t value, size_t multiple) { return (value + multiple - 1) / multiple * multiple; }

uint64_t number(const std::string &word) {
    const bool is_real = word.size() > 2 && word[0] == '0' && strchr("dDfF", word[1]);
    return is_real ? std::stoull(word.substr(2), nullptr, 16) : std::stoull(word, nullptr, 0);
}

// `.space [.align N] .type name[count] = {values}`
struct Variable {
    std::string space, name;
    size_t alignment = 0, width = 1, bytes = 0;
    bool is_external = false;
    Words values;

    explicit Variable(const std::string &declaration) {
        const size_t equals = declaration.find('=');
        const Words words = split(declaration.substr(0, equals), " \t[]");
        size_t count = 1;
        for (size_t k = 0; k < words.size(); k++) {
            const std::string &word = words[k];
            if (word == ".align") alignment = number(words[++k]);
            else if (word == ".extern") is_external = true;
            else if (word[0] == '.' && isdigit(word[2])) width = Integer(word.substr(1)).width / 8;
            else if (word[0] == '.' && space.empty() && word != ".visible" && word != ".weak") space = word;
            else if (isdigit(word[0])) count = number(word);
            else if (word[0] != '.') name = word;
        }
        bytes = count * width, alignment = std::max(alignment, width);
        if (equals != NOWHERE) values = split(declaration.substr(equals + 1), " \t{},");
    }
};

Statement statement_of(const std::string &text) {
    Statement s;
    const Words words = split(text, BLANKS);
    for (const std::string &word : words) s.text += (s.text.empty() ? "" : " ") + word;
    const bool is_guarded = words[0][0] == '@';
    if (is_guarded) s.is_guard_negated = words[0][1] == '!', s.guard = words[0].substr(1 + s.is_guard_negated);
    s.options = split(words[is_guarded], ".");
    s.name = s.options[0], s.options.erase(s.options.begin());

    std::string operands;
    for (size_t k = is_guarded + 1; k < words.size(); k++) operands += words[k];
    if (s.name == "call" || operands.empty()) return s;
    if (operands[0] != '[' && s.name != "bra" && s.name != "bar" && s.name != "barrier" && s.name != "cp") {
        const size_t end = operands.find(operands[0] == '{' ? '}' : ',');
        s.outs = split(operands.substr(0, end), "{},|");
        operands.erase(0, end);
    }
    for (const std::string &operand : split(operands, "{},")) {
        const Words parts = split(operand, "[]+");
        s.ins.push_back(parts[0]);
        if (operand[0] == '[') s.offsets.push_back(parts.size() > 1 ? number(parts[1]) : 0);
    }
    return s;
}

Flow flow_of(const Statement &s) {
    if (s.name == "bra") return Flow::BRANCH;
    if (s.name == "ret" || s.name == "exit") return Flow::EXIT;
    if (s.name == "shfl" || s.name == "mma") return Flow::WHOLE_WARP;
    if ((s.name != "bar" && s.name != "barrier") || !s.has("sync") || s.ins.size() != 1) return Flow::NEXT;
    if (s.has("warp")) return s.ins[0] == "-1" ? Flow::WARP_BARRIER : Flow::NEXT;
    return s.ins[0] != "0" ? Flow::NEXT : s.name == "bar" || s.has("aligned") ? Flow::ALIGNED_BLOCK_BARRIER : Flow::BLOCK_BARRIER;
}

// More than any store has, if it is none.
unsigned bytes_stored(const Statement &s) {
    if (s.name == "cp" && s.ins.size() > 2) return number(s.ins[2]);
    return s.name == "st" && !s.has("local") ? Integer(s.options.back()).width / 8 * (s.ins.size() - 1) : UINT_MAX;
}

// One that we do not know fails only if it is reached.
Action action_of(const Statement &s) {
    for (const auto find : {memory_access, collective, arithmetic})
        if (Action action = find(s)) return action;
    return [](Warp &warp, const Instruction &) { warp.fail("an instruction is not implemented", warp.active); };
}

class Parser {
public:
    Parser(const std::string &text, size_t entry, Kernel &kernel) : kernel(kernel) {
        const size_t opening = text.find('{', entry), closing = closing_brace(text, opening);
        read_head(text.substr(entry, opening - entry));
        const std::string body = text.substr(opening + 1, closing - opening - 1);
        read_module(text.substr(0, entry), body);
        read_body(body);
        for (const std::string &name : dynamic_shared) addresses[name] = FIRST_ADDRESS + round_up(kernel.static_shared, 16);
        if (!dynamic_shared.empty()) kernel.static_shared = round_up(kernel.static_shared, 16);
        assemble();
    }

private:
    Kernel &kernel;
    std::vector<Statement> statements;
    std::map<std::string, uint64_t> addresses;  // of variables and parameters, each in its own space
    std::map<std::string, int> labels, slots;
    Words dynamic_shared;
    std::vector<int> free_slots;

    void read_head(const std::string &head) {
        const size_t opening = head.find('('), closing = head.find(')');
        for (const std::string &declaration : split(head.substr(opening + 1, closing - opening - 1), ",")) {
            const Variable parameter(declaration);
            if (parameter.name.empty()) continue;
            const size_t offset = addresses[parameter.name] = round_up(kernel.parameter_bytes, parameter.alignment);
            kernel.parameters.push_back({offset, parameter.bytes});
            kernel.parameter_bytes = offset + parameter.bytes;
        }
        if (const size_t at = head.find(".maxntid"); at != NOWHERE) kernel.most_threads = std::stoi(head.substr(at + 8));
    }

    // Only the variables that this kernel names take room.
    void read_module(const std::string &module, const std::string &body) {
        for (const std::string &piece : split(module, ";")) {
            const size_t start = piece.find_first_not_of(" \t}");
            if (start == NOWHERE || piece[start] != '.' || piece.find('(') < piece.find('=')) continue;
            const Variable variable(piece.substr(start));
            const bool is_of_the_module = variable.space == ".global" || variable.space == ".const" || variable.space == ".shared";
            if (is_of_the_module && body.find(variable.name) != NOWHERE) declare(variable);
        }
    }

    void declare(const Variable &variable) {
        const auto place = [&](size_t &used) {
            const size_t offset = round_up(used, variable.alignment);
            addresses[variable.name] = FIRST_ADDRESS + offset, used = offset + variable.bytes;
        };
        if (variable.space == ".shared" && variable.is_external) dynamic_shared.push_back(variable.name);
        else if (variable.space == ".shared") place(kernel.static_shared);
        else if (variable.space == ".local") place(kernel.local_bytes);
        else if (variable.space == ".global" || variable.space == ".const") {
            char *const table = (char *)kernel.tables.emplace_back(round_up(variable.bytes, 8) / 8).data();
            addresses[variable.name] = (uint64_t)table;
            for (size_t k = 0; k < variable.values.size(); k++) {
                const uint64_t value = number(variable.values[k]);
                memcpy(table + k * variable.width, &value, variable.width);
            }
        }
    }

    void read_body(const std::string &body) {
        for (std::string piece : split(body, ";")) {
            for (;;) {  // past scopes and labels
                piece.erase(0, piece.find_first_not_of(" \t{}"));
                const size_t colon = piece.find(':');
                if (colon == NOWHERE || colon > piece.find_first_of(" \t.")) break;
                labels[piece.substr(0, colon)] = statements.size();
                piece.erase(0, colon + 1);
            }
            if (piece.empty() || !piece.find(".reg") || !piece.find(".pragma")) continue;
            if (piece[0] == '.') declare(Variable(piece));
            else statements.push_back(statement_of(piece));
        }
        statements.push_back(statement_of("ret"));
    }

    // A register that is set and then used within one straight run of code can pass its slot on, which keeps a warp in the
    // host's cache. This gives the last use of each such register.
    std::map<std::string, size_t> short_lives() const {
        std::vector<bool> starts_run(statements.size() + 1);
        for (const auto &[name, position] : labels) starts_run[position] = true;
        struct Life { size_t run, last_use; bool is_short; };
        std::map<std::string, Life> lives;
        size_t run = 0;
        for (size_t k = 0; k < statements.size(); k++) {
            const Statement &s = statements[k];
            run += starts_run[k];
            const auto touch = [&](const std::string &name, bool is_set_whole) {
                Life &life = lives.try_emplace(name, Life{run, k, is_set_whole}).first->second;
                life.is_short &= life.run == run, life.last_use = k;
            };
            touch(s.guard, false);
            for (const std::string &name : s.ins) touch(name, false);
            for (const std::string &name : s.outs) touch(name, s.guard.empty());
        }
        std::map<std::string, size_t> found;
        for (const auto &[name, life] : lives)
            if (life.is_short) found[name] = life.last_use;
        return found;
    }

    int slot_of(const std::string &name, bool may_reuse) {
        if (const auto known = slots.find(name); known != slots.end()) return known->second;
        if (may_reuse && !free_slots.empty()) {
            const int slot = slots[name] = free_slots.back();
            free_slots.pop_back();
            return slot;
        }
        const int slot = slots[name] = kernel.slot_count++;
        if (addresses.count(name)) kernel.constants.emplace_back(slot, addresses[name]);
        else if (isdigit(name[0]) || name[0] == '-') kernel.constants.emplace_back(slot, number(name));
        else if (name.find('.') != NOWHERE || name == "%laneid") kernel.specials.emplace_back(slot, name);
        return slot;
    }

    void assemble() {
        const std::map<std::string, size_t> last_uses = short_lives();
        for (size_t k = 0; k < statements.size(); k++) {
            const Statement &s = statements[k];
            Instruction &x = kernel.code.emplace_back();
            x.text = s.text, x.flow = flow_of(s), x.action = action_of(s);
            kernel.narrowest_store = std::min(kernel.narrowest_store, bytes_stored(s));
            if (!s.guard.empty()) x.guard = slot_of(s.guard, false), x.guard_flip = s.is_guard_negated ? ALL_LANES : 0;
            machine::require(s.ins.size() <= std::size(x.ins) && s.outs.size() <= std::size(x.outs), "too many operands");
            if (x.flow == Flow::BRANCH) x.target = labels.at(s.ins[0]);
            else for (const std::string &name : s.ins) x.ins[x.in_count++] = slot_of(name, false);
            for (const std::string &name : s.outs) x.outs[x.out_count++] = slot_of(name, last_uses.count(name));
            for (const Words &names : {s.ins, s.outs, Words{s.guard}})
                for (const std::string &name : names)
                    if (const auto last = last_uses.find(name); last != last_uses.end() && last->second == k && slots.count(name))
                        free_slots.push_back(slots.extract(name).mapped());
        }
    }
};

}  // namespace

std::shared_ptr<const Kernel> parse(const std::string &module, const std::string &name) {
    const std::string text = essentials(module);
    const size_t entry = text.find(".entry " + name + "(");
    if (entry == NOWHERE) return nullptr;
    const auto kernel = std::make_shared<Kernel>();
    kernel->name = name;
    Parser(text, entry, *kernel);
    return kernel;
}

}  // namespace ptx
