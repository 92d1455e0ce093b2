// The pool of threads. Each has a range of the tasks, the same in every kernel, so that its data
// stays in its own cache. One that has finished takes tasks from the ends of the others' ranges,
// and so nobody waits for a thread that is asleep or has lost its core.
#include "threads.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <mutex>
#include <thread>

#include "numbers.h"

#ifndef _WIN32
#include <pthread.h>
#include <signal.h>
#endif

namespace {
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr int MOST_THREADS = 256;
// A thread stays awake this long, which bridges the Python between two kernels. After the first
// part of that time it offers its core to any other that wants one.
constexpr Clock::duration AWAKE = 4ms;
constexpr Clock::duration SPINNING = 20us;
// A thread claims this fraction of what is left, so that claims are few and the last are small.
constexpr Index CLAIM_DIVISOR = 4;

// The tasks first:stop. Both fit one word, so that they change together.
struct alignas(8) Range {
    uint32_t first, stop;
};

struct alignas(64) Queue {
    std::atomic<Range> left{Range{0, 0}};
};

struct Pool {
    Queue queues[MOST_THREADS];
    alignas(64) std::atomic<Index> unfinished{0};
    // It counts the jobs, and a change in it calls the threads to work.
    alignas(64) std::atomic<unsigned> round{0};
    std::atomic<int> threads{1};
    std::atomic<int> sleepers{0};
    void (*run)(void*, Index);
    void* body;
    std::atomic<bool> busy{false};
    // The threads so far, of which the first is whichever calls.
    int started = 1;
    std::mutex mutex;
    std::condition_variable wake;
};

// It is never freed, since its threads outlive the interpreter.
Pool* pool = new Pool;

#ifdef _WIN32
struct BlockedSignals {};
#else
// The child of a fork has none of the threads.
const int renews_after_fork = pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });

// Signals are for Python's own threads. A new thread takes over the mask of the one that starts it.
class BlockedSignals {
public:
    BlockedSignals() {
        sigset_t all;
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &before);
    }
    ~BlockedSignals() { pthread_sigmask(SIG_SETMASK, &before, nullptr); }

private:
    sigset_t before;
};
#endif

void relax(Clock::time_point since) {
    if (Clock::now() - since > SPINNING) std::this_thread::yield();
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
}

// Some tasks from the front of a thread's own queue, or the back of another's. None if it is empty.
Range claim(Queue& queue, bool is_own) {
    Range seen = queue.left;
    while (seen.first < seen.stop) {
        uint32_t count = most((seen.stop - seen.first) / CLAIM_DIVISOR, 1);
        uint32_t cut = is_own ? seen.first + count : seen.stop - count;
        Range front = {seen.first, cut};
        Range back = {cut, seen.stop};
        if (queue.left.compare_exchange_weak(seen, is_own ? back : front))
            return is_own ? front : back;
    }
    return seen;
}

// The job cannot end while a claim is unfinished, so `run` and `body` are read only after one.
void work(int self) {
    int threads = pool->threads;
    for (int k = 0; k < threads; ++k) {
        Queue& queue = pool->queues[(self + k) % threads];
        while (true) {
            Range tasks = claim(queue, k == 0);
            if (tasks.first == tasks.stop) break;
            for (Index task = tasks.first; task < tasks.stop; ++task) pool->run(pool->body, task);
            pool->unfinished -= tasks.stop - tasks.first;
        }
    }
}

void wait_for_next_round(unsigned seen, Clock::duration awake) {
    Clock::time_point since = Clock::now();
    while (pool->round == seen && Clock::now() - since < awake) relax(since);
    if (pool->round != seen) return;
    std::unique_lock lock(pool->mutex);
    ++pool->sleepers;
    pool->wake.wait(lock, [seen] { return pool->round != seen; });
    --pool->sleepers;
}

void run_worker(int self) {
    while (true) {
        unsigned seen = pool->round;
        bool is_wanted = self < pool->threads;
        if (is_wanted) work(self);
        wait_for_next_round(seen, is_wanted ? AWAKE : 0ms);
    }
}

void start_threads(int threads) {
    [[maybe_unused]] BlockedSignals blocked;
    for (; pool->started < threads; ++pool->started) {
        try {
            std::thread(run_worker, pool->started).detach();
        } catch (const std::exception&) {
            // The others do the tasks of a thread that cannot be started.
        }
    }
}

void run_job(Index tasks, int threads) {
    if (pool->started < threads) start_threads(threads);
    pool->unfinished = tasks;
    pool->threads = threads;
    for (int k = 0; k < threads; ++k)
        pool->queues[k].left =
            Range{uint32_t(tasks * k / threads), uint32_t(tasks * (k + 1) / threads)};
    ++pool->round;
    if (pool->sleepers) {
        std::lock_guard lock(pool->mutex);
        pool->wake.notify_all();
    }
    work(0);
    Clock::time_point since = Clock::now();
    while (pool->unfinished) relax(since);
}
}  // namespace

void run_on_threads(int threads, Index tasks, void (*run)(void*, Index), void* body) {
    threads = int(least(least(threads, tasks), MOST_THREADS));
    if (threads < 2 || pool->busy.exchange(true)) {
        for (Index task = 0; task < tasks; ++task) run(body, task);
        return;
    }
    pool->run = run;
    pool->body = body;
    run_job(tasks, threads);
    pool->busy = false;
}
