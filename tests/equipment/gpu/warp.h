// The state of a warp, and the memory that it may touch.
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <map>
#include <string>
#include <unordered_set>
#include <vector>

using u64 = uint64_t;
using Lanes = uint32_t;
struct Warp;

// The fields up to `cached` are those of `INSTRUCTION` in assembler.py.
struct Instruction {
    void (*run)(Warp&, Instruction&, Lanes);
    int64_t kind, guard, negated, rounding, number, operands[6];
    u64 cached[2];  // the array that it touched last
};
enum Kind { PLAIN, BRANCH, EXIT, BARRIER, WHOLE_WARP, UNKNOWN };

struct Fault {
    std::string what;
};

// The top bits of an address name its space. Global memory has none.
constexpr int SPACE = 60;
enum { GLOBAL, SHARED, LOCAL, CONSTANT };

struct Array {
    u64 end;
    int device;
};
static std::map<u64, Array> arrays;

// The fields of `Traffic` in machine.py, while it is being counted.
static struct {
    bool is_on;
    std::unordered_set<u64> sectors;
    int64_t threads, accesses, most_accesses;
} trace;

struct Block {
    int device;
    std::vector<char> shared, constant;
    u64 local_bytes;
};

struct Warp {
    Block* block;
    std::vector<u64> registers;
    std::vector<char> local;
    // Those that have not exited, and those that wait for the rest of the warp.
    Lanes live, waiting;
    int place[32];
    int64_t accesses[32];

    u64* operator[](int64_t number) { return &registers[32 * number]; }

    char* reach(Instruction& instruction, u64 address, u64 bytes, int lane, bool stores) {
        if (address % bytes) throw Fault{"a misaligned access"};
        if (trace.is_on && address >> SPACE == GLOBAL) {
            trace.sectors.insert(address / 32 * 2 + stores);
            ++accesses[lane];
        }
        if (instruction.cached[0] <= address && address + bytes <= instruction.cached[1])
            return (char*)address;
        u64 space = address >> SPACE, offset = address << 4 >> 4;
        if (space == SHARED && offset + bytes <= block->shared.size())
            return &block->shared[offset];
        if (space == LOCAL && offset + bytes <= block->local_bytes)
            return &local[lane * block->local_bytes + offset];
        if (space == CONSTANT && offset + bytes <= block->constant.size())
            return &block->constant[offset];
        auto after = arrays.upper_bound(address);
        if (after == arrays.begin() || address + bytes > (--after)->second.end)
            throw Fault{"an access out of bounds"};
        if (after->second.device != block->device)
            throw Fault{"an access to another device's memory"};
        instruction.cached[0] = after->first, instruction.cached[1] = after->second.end;
        return (char*)address;
    }
};

template <class Body> inline void each(Lanes lanes, Body body) {
    if (lanes == ~0u)
        for (int lane = 0; lane < 32; ++lane) body(lane);
    else
        for (; lanes; lanes &= lanes - 1) body(__builtin_ctz(lanes));
}
