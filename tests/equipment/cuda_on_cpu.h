// Runs CUDA kernels on the CPU, for tests. Each thread that has to wait gets a fiber. A warp runs as
// far as it can before the next one starts, so that a missing barrier gives a wrong result.
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static

static struct { unsigned x, y; } threadIdx, blockIdx, gridDim;

namespace emulator {
enum State { fresh, runnable, at_barrier, done };
constexpr int most_threads = 1024, stack_size = 1 << 15;
static State states[most_threads];
typedef void* Place[5];
static Place scheduler, fibers[most_threads], *fiber_of[most_threads];
static bool started[most_threads];
static char stacks[most_threads][stack_size + 320];  // staggered across the cache's sets
static double mail[2][most_threads];
static int shuffles[most_threads];
static void (*body)();
static void** arguments;

// swapcontext makes a system call at every switch, and AddressSanitizer sweeps the stack at every
// longjmp. The compiler's own jumps do neither, so a context serves only to start a fiber.
#define JUMPS __attribute__((noinline, no_sanitize_address)) static void
JUMPS jump(Place* target) { __builtin_longjmp(*target, 1); }
JUMPS switch_to(Place* target, Place* self) {
    if (!__builtin_setjmp(*self)) jump(target);
}

static void wait(State state) {
    states[threadIdx.x] = state;
    switch_to(&scheduler, fiber_of[threadIdx.x]);
}

// A fiber goes on to the warp's next thread if its own never waited, which saves most switches.
static void work() {
    for (;;) {
        int thread = threadIdx.x;
        body();
        states[thread] = done;
        if (thread % 32 == 31 || states[thread + 1] != fresh) wait(done);
        else fiber_of[++threadIdx.x] = fiber_of[thread];
    }
}

JUMPS start(int thread) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[thread];
    context.uc_stack.ss_size = stack_size;
    makecontext(&context, work, 0);
    started[thread] = true;
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

static void run_warp(int first) {
    for (bool moved = true; moved;) {
        moved = false;
        for (int thread = first; thread < first + 32; ++thread) {
            if (states[thread] == fresh) fiber_of[thread] = &fibers[thread];
            else if (states[thread] != runnable) continue;
            threadIdx.x = thread;
            if (started[fiber_of[thread] - fibers]) switch_to(fiber_of[thread], &scheduler);
            else start(thread);
            moved = true;
        }
    }
}

// False if some threads reach a barrier or a shuffle that others never do.
static bool run_block(int threads, bool reverse) {
    for (int thread = 0; thread < threads; ++thread) states[thread] = fresh, shuffles[thread] = 0;
    for (;;) {
        for (int k = 0; k < threads; k += 32) run_warp(reverse ? threads - 32 - k : k);
        int waiting = 0;
        for (int thread = 0; thread < threads; ++thread) {
            if (shuffles[thread] != shuffles[thread / 32 * 32]) return false;
            if (states[thread] == at_barrier) states[thread] = runnable, ++waiting;
        }
        if (waiting != threads) return waiting == 0;
    }
}

// A parameter's type: whether it is a pointer, NumPy's letter for its kind, and its size.
template <class T> void describe(int*& out) {
    using Value = std::remove_pointer_t<T>;
    *out++ = std::is_pointer_v<T>;
    if constexpr (std::is_void_v<Value>) *out++ = 'V', *out++ = 0;
    else *out++ = std::is_integral_v<Value> ? 'i' : std::is_class_v<Value> ? 'c' : 'f', *out++ = sizeof(Value);
}

template <class T> T argument(int i) {
    T value;
    memcpy(&value, arguments[i], sizeof value);
    return value;
}

template <class... T, size_t... I> void call(void (*kernel)(T...), std::index_sequence<I...>) {
    kernel(argument<T>(I)...);
}
template <class... T> void call(void (*kernel)(T...)) { call(kernel, std::index_sequence_for<T...>()); }
template <class... T> int signature(void (*)(T...), int* out) { return (describe<T>(out), ...), sizeof...(T); }

static bool launch(void (*kernel)(), unsigned x, unsigned y, int threads, int reverse, void** values) {
    body = kernel, arguments = values, gridDim = {x, y};
    for (unsigned block = 0; block < x * y; ++block) {
        unsigned index = reverse ? x * y - 1 - block : block;
        blockIdx = {index % x, index / x};
        if (run_block(threads, reverse)) continue;
        memset(started, 0, sizeof started);  // some fibers are stuck inside the kernel
        return false;
    }
    return true;
}
}  // namespace emulator

static void __syncthreads() { emulator::wait(emulator::at_barrier); }

template <class T> T __shfl_down_sync(unsigned, T value, int lanes) {
    int thread = threadIdx.x, turn = emulator::shuffles[thread]++ % 2;
    emulator::mail[turn][thread] = value;
    emulator::wait(emulator::runnable);
    return thread % 32 + lanes < 32 ? (T)emulator::mail[turn][thread + lanes] : value;
}

#define EXPORT(kernel)                                                                            \
    extern "C" int signature_##kernel(int* out) { return emulator::signature(kernel, out); }      \
    extern "C" int launch_##kernel(unsigned x, unsigned y, int threads, int reverse, void** v) {  \
        return emulator::launch([] { emulator::call(kernel); }, x, y, threads, reverse, v);       \
    }
