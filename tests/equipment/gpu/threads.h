// CUDA's model of execution on the host's own threads, one for each of a launch's, all at once.
// ThreadSanitizer then sees a race wherever no __syncthreads lies between two accesses.
#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <string>
#include <thread>
#include <vector>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __CUDA_ARCH__ 800

using std::fabs, std::hypot, std::isfinite, std::sqrt;
using Word = long long;

struct float2 {
    float x, y;
};
struct float4 {
    float x, y, z, w;
};
struct double2 {
    double x, y;
};
struct Place {
    unsigned x, y;
};

constexpr auto relaxed = std::memory_order_relaxed;

// Threads meet here without the sanitizer's knowledge, so it orders none of their accesses.
struct Meeting {
    std::atomic<unsigned> arrivals{0}, held{0};

    void attend(unsigned members) {
        unsigned ticket = arrivals.fetch_add(1, relaxed);
        unsigned number = ticket / members;
        if (ticket % members == members - 1) {
            held.store(number + 1, relaxed);
            syscall(SYS_futex, &held, FUTEX_WAKE_PRIVATE, members, nullptr, nullptr, 0);
        }
        while (held.load(relaxed) == number)
            syscall(SYS_futex, &held, FUTEX_WAIT_PRIVATE, number, nullptr, nullptr, 0);
    }
};

// A shuffle orders no memory.
struct WarpState {
    Meeting meeting;
    std::atomic<Word> values[2][32];
};
struct BlockState {
    pthread_barrier_t barrier;
    WarpState warps[8];
    alignas(16) char shared[4][1 << 14];
};

thread_local Place threadIdx, blockIdx, gridDim;
thread_local BlockState* own_block;
thread_local unsigned shuffles;

template <class To, class From> To bits_as(From x) {
    To to = {};
    std::memcpy(&to, &x, sizeof x < sizeof to ? sizeof x : sizeof to);
    return to;
}
inline int __float_as_int(float x) { return bits_as<int>(x); }
inline float __int_as_float(int x) { return bits_as<float>(x); }
inline Word __double_as_longlong(double x) { return bits_as<Word>(x); }
inline double __longlong_as_double(Word x) { return bits_as<double>(x); }
template <class T> T __ldg(const T* at) { return *at; }
inline void __syncthreads() { pthread_barrier_wait(&own_block->barrier); }

template <class T> T __shfl_down_sync(unsigned, T value, int distance) {
    WarpState& warp = own_block->warps[threadIdx.x / 32];
    unsigned lane = threadIdx.x % 32;
    auto& values = warp.values[++shuffles % 2];
    values[lane].store(bits_as<Word>(value), relaxed);
    warp.meeting.attend(32);
    return lane + distance < 32 ? bits_as<T>(values[lane + distance].load(relaxed)) : value;
}

// The text that follows this file defines it.
extern std::map<std::string, void (*)(const Word*)> kernels;

// The arguments are a kernel, its grid's two extents, and the three sizes that `threads.py` gives.
// The input is the words, the places of those that point into the memory, and the memory.
int main(int, char** argv) {
    auto kernel = kernels.at(argv[1]);
    Place grid = {unsigned(atoi(argv[2])), unsigned(atoi(argv[3]))};
    std::vector<Word> words(atol(argv[4])), pointers(atol(argv[5]));
    size_t bytes = atol(argv[6]);
    char* memory = (char*)aligned_alloc(512, bytes);
    fread(words.data(), 8, words.size(), stdin);
    fread(pointers.data(), 8, pointers.size(), stdin);
    fread(memory, 1, bytes, stdin);
    for (Word place : pointers) words[place] += Word(memory);

    std::vector<BlockState> blocks(grid.x * grid.y);
    std::vector<std::thread> threads;
    Meeting all_exist;
    for (BlockState& block : blocks) pthread_barrier_init(&block.barrier, nullptr, 256);
    for (unsigned block = 0; block < blocks.size(); ++block)
        for (unsigned thread = 0; thread < 256; ++thread)
            threads.emplace_back([&, block, thread] {
                threadIdx = {thread, 0};
                blockIdx = {block % grid.x, block / grid.x};
                gridDim = grid;
                own_block = &blocks[block];
                // The sanitizer forgets a thread that has ended, once another takes its place.
                all_exist.attend(256 * blocks.size());
                kernel(words.data());
            });
    for (std::thread& thread : threads) thread.join();
    fwrite(memory, 1, bytes, stdout);
}
