// The pool of threads. Each has a share of the tasks, the same in every kernel, so that its data
// stays in its own cache. One that has finished takes tasks from the others, and so nobody waits
// for a thread that is asleep or has lost its core.
#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>

#include <atomic>

namespace {
constexpr int MOST_THREADS = 256;
// A thread stays awake this long, which bridges the Python between two kernels. After the first
// part of that time it offers its core to any other that wants one.
constexpr long AWAKE_NANOSECONDS = 4'000'000, SPIN_NANOSECONDS = 20'000;
// A thread claims this share of what it has left, so that claims are few and the last are small.
constexpr Index CLAIM_DIVISOR = 4;

struct alignas(64) Share {
    // The first task that is left, in the upper half, and the end of the share.
    std::atomic<uint64_t> left{0};
};

struct Pool {
    Share shares[MOST_THREADS];
    alignas(64) std::atomic<Index> unfinished{0};
    alignas(64) std::atomic<unsigned> round{0};
    std::atomic<int> threads{1}, sleepers{0};
    void (*run)(void*, Index);
    void* body;
    std::atomic<bool> busy{false};
    int started = 1;
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t wake = PTHREAD_COND_INITIALIZER;
};

// It is never freed, since its threads outlive the interpreter. A forked child gets a new one.
Pool* pool = (pthread_atfork(nullptr, nullptr, [] { pool = new Pool; }), new Pool);
PyObject* thread_counter;
// What `thread_counter` gave this calling thread, or 0 if it has to be asked.
thread_local int allowed;

long now() {
    timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1'000'000'000 + time.tv_nsec;
}

void relax(long since) {
    if (now() - since > SPIN_NANOSECONDS) sched_yield();
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
}

// The job cannot end while a claim is unfinished, so `run` and `body` are read only after one.
void work(int self) {
    int threads = pool->threads;
    for (int k = 0; k < threads; ++k) {
        auto& left = pool->shares[(self + k) % threads].left;
        for (uint64_t seen = left; uint32_t(seen >> 32) < uint32_t(seen);) {
            uint64_t first = seen >> 32, stop = uint32_t(seen);
            uint64_t count = most((stop - first) / CLAIM_DIVISOR, 1);
            if (!left.compare_exchange_weak(seen, k ? seen - count : seen + (count << 32)))
                continue;
            for (uint64_t i = 0; i < count; ++i)
                pool->run(pool->body, (k ? stop - count : first) + i);
            pool->unfinished -= count;
            seen = left;
        }
    }
}

void* serve(void* number) {
    int self = int(intptr_t(number));
    for (unsigned seen = pool->round - 1;;) {
        long since = now(), patience = self < pool->threads ? AWAKE_NANOSECONDS : 0;
        while (pool->round == seen && now() - since < patience) relax(since);
        if (pool->round == seen) {
            pthread_mutex_lock(&pool->mutex);
            for (++pool->sleepers; pool->round == seen;)
                pthread_cond_wait(&pool->wake, &pool->mutex);
            --pool->sleepers;
            pthread_mutex_unlock(&pool->mutex);
        }
        seen = pool->round;
        if (self < pool->threads) work(self);
    }
}

// The others do the share of a thread that cannot be started.
void start_threads(int threads) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);  // signals are for Python's own threads
    for (pthread_t thread; pool->started < threads; ++pool->started)
        if (!pthread_create(&thread, nullptr, serve, (void*)intptr_t(pool->started)))
            pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

void share_out(Index tasks, int threads) {
    if (pool->started < threads) start_threads(threads);
    pool->unfinished = tasks, pool->threads = threads;
    for (int k = 0; k < threads; ++k)
        pool->shares[k].left = uint64_t(tasks * k / threads) << 32 | tasks * (k + 1) / threads;
    ++pool->round;
    if (pool->sleepers) {
        pthread_mutex_lock(&pool->mutex);
        pthread_cond_broadcast(&pool->wake);
        pthread_mutex_unlock(&pool->mutex);
    }
    work(0);
    for (long since = now(); pool->unfinished;) relax(since);
}
}  // namespace

void run_on_pool(Index tasks, void (*run)(void*, Index), void* body) {
    if (!allowed) {
        Call call(nullptr, 0);
        allowed = thread_counter ? call.integer(call.own(PyObject_CallNoArgs(thread_counter))) : 1;
    }
    int threads = least(least(allowed, tasks), MOST_THREADS);
    Py_BEGIN_ALLOW_THREADS;
    // While another Python thread has the pool, this one works alone.
    if (threads > 1 && !pool->busy.exchange(true)) {
        pool->run = run, pool->body = body;
        share_out(tasks, threads);
        pool->busy = false;
    } else {
        for (Index task = 0; task < tasks; ++task) run(body, task);
    }
    Py_END_ALLOW_THREADS;
}

// count_threads_with(function): this thread's next large kernel asks it how many it may use.
KERNEL(count_threads_with) {
    PyObject* before = thread_counter;
    thread_counter = Py_NewRef(call[0]), allowed = 0;
    Py_XDECREF(before);
    return Py_None;
}
