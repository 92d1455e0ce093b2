// Runs assembled PTX, a warp at a time. A warp goes as far as it can before the next one starts, so
// a missing barrier gives a wrong result in one of the two orders.
#include <cfenv>
#include <utility>

#include "operations.h"

// The registers that a launch sets, in the order of `SPECIAL` in assembler.py.
enum { THREAD = 1, BLOCK_SIZE = 4, BLOCK = 7, GRID = 10, LANE = 13 };

// Until it exits or reaches a barrier. Lanes that have parted run earliest first, and so meet
// again.
static void run_warp(Warp& warp, Instruction* program, int& at) {
    while (warp.live) {
        Lanes ready = warp.live & ~warp.waiting, lanes = 0;
        if (!ready) throw Fault{"only some threads of a warp reach a barrier or a shuffle"};
        int others = 1 << 30;
        at = others;
        each(ready, [&](int lane) { at = std::min(at, warp.place[lane]); });
        each(warp.live, [&](int lane) {
            if (warp.place[lane] == at) lanes |= 1u << lane;
            else if (ready >> lane & 1) others = std::min(others, warp.place[lane]);
        });
        warp.waiting &= ~lanes;
        auto park = [&](Lanes some, int place) {
            each(some, [&](int lane) { warp.place[lane] = place; });
        };
        for (bool together = true; together;) {
            Instruction& in = program[at];
            Lanes on = lanes;
            if (in.guard) {
                u64* guard = warp[in.guard];
                Lanes set = 0;
                for (int lane = 0; lane < 32; ++lane) set |= Lanes(guard[lane] & 1) << lane;
                on &= in.negated ? ~set : set;
            }
            int next = at + 1;
            if (on && (in.kind == BARRIER || in.kind == WHOLE_WARP)) {
                Lanes wanted =
                    in.kind == BARRIER ? warp.live : warp[in.operands[5]][__builtin_ctz(on)];
                if (wanted & ~lanes) {
                    warp.waiting |= lanes;
                    break;
                }
                if (in.kind == BARRIER) return park(lanes, next);
            }
            if (!on) {
            } else if (in.kind == UNKNOWN) {
                throw Fault{"an instruction that this device lacks, or a trap"};
            } else if (in.kind == BRANCH && on == lanes) {
                next = in.number;
            } else if (in.kind == BRANCH) {
                park(on, in.number), lanes &= ~on, together = false;
            } else if (in.kind == EXIT) {
                warp.live &= ~on, lanes &= ~on, together = false;
                if (warp.waiting == warp.live) warp.waiting = 0;  // a barrier no longer needs these
            } else if (in.rounding) {
                constexpr int modes[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
                std::fesetround(modes[in.rounding]), in.run(warp, in, on),
                    std::fesetround(FE_TONEAREST);
            } else {
                in.run(warp, in, on);
            }
            at = next, together &= at < others;
        }
        park(lanes, at);
    }
}

// The fields are those of `Kernel.header` in assembler.py.
struct Header {
    int64_t instructions, registers, shared_bytes, local_bytes, constant_bytes;
};

extern "C" {
void* find_operation(const char* name) {
    if (operations.empty()) define_operations();
    return operations.count(name) ? (void*)operations[name] : nullptr;
}

// An array takes the place of any that were in the memory up to `guarded`.
void claim(u64 start, u64 end, u64 guarded, int device) {
    auto first = arrays.lower_bound(start);
    if (first != arrays.begin() && std::prev(first)->second.end > start) --first;
    arrays.erase(first, arrays.lower_bound(guarded));
    if (start < end) arrays[start] = {end, device};
}

void start_trace() { trace = {true}; }

void end_trace(int64_t* figures) {
    figures[0] = 32 * trace.sectors.size();
    figures[1] = trace.threads;
    figures[2] = trace.accesses;
    figures[3] = trace.most_accesses;
    trace = {false};
}

// Null, or what went wrong at the instruction `*at`. `shape` is the grid's and then the block's.
const char* launch(const Header* header, Instruction* program, const u64* initial,
                   const char* constant, const int64_t* shape, int64_t more_shared, int device,
                   int reverse, int* at) {
    static Fault fault;
    const int64_t *grid = shape, *size = shape + 3, threads = size[0] * size[1] * size[2];
    Block block = {device,
                   std::vector<char>(header->shared_bytes + more_shared),
                   {constant, constant + header->constant_bytes},
                   u64(header->local_bytes)};
    for (int k = 0; k < header->instructions; ++k) program[k].cached[0] = program[k].cached[1] = 0;
    std::vector<Warp> warps((threads + 31) / 32, {&block, std::vector<u64>(32 * header->registers),
                                                  std::vector<char>(32 * header->local_bytes)});
    auto set = [](Warp& warp, int first, int lane, int64_t index, const int64_t* extent) {
        for (int axis = 0; axis < 3; index /= extent[axis++])
            warp[first + axis][lane] = index % extent[axis];
    };
    for (int64_t thread = 0; thread < int64_t(32 * warps.size()); ++thread) {
        Warp& warp = warps[thread / 32];
        int lane = thread % 32;
        for (int k = 0; k < header->registers; ++k) warp[k][lane] = initial[k];
        set(warp, THREAD, lane, thread, size), warp[LANE][lane] = lane;
        for (int axis = 0; axis < 3; ++axis)
            warp[BLOCK_SIZE + axis][lane] = size[axis], warp[GRID + axis][lane] = grid[axis];
    }
    try {
        for (int64_t k = 0, blocks = grid[0] * grid[1] * grid[2]; k < blocks; ++k) {
            std::memset(block.shared.data(), 0xff, block.shared.size());
            for (size_t w = 0; w < warps.size(); ++w) {
                Warp& warp = warps[w];
                set(warp, BLOCK, 0, reverse ? blocks - 1 - k : k, grid);
                for (int axis = 0; axis < 3; ++axis)
                    std::fill_n(warp[BLOCK + axis], 32, warp[BLOCK + axis][0]);
                warp.live = low_bits(threads - 32 * w), warp.waiting = 0;
                std::memset(warp.place, 0, sizeof warp.place);
            }
            for (bool alive = true; alive;) {
                alive = false;
                for (size_t w = 0; w < warps.size(); ++w) {
                    Warp& warp = warps[reverse ? warps.size() - 1 - w : w];
                    run_warp(warp, program, *at), alive |= warp.live;
                }
            }
            if (!trace.is_on) continue;
            trace.threads += threads;
            for (Warp& warp : warps)
                for (int64_t& count : warp.accesses) {
                    trace.accesses += count;
                    trace.most_accesses = std::max(trace.most_accesses, std::exchange(count, 0));
                }
        }
    } catch (Fault& found) {
        return (fault = found).what.c_str();
    }
    return nullptr;
}
}
