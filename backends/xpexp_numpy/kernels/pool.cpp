// The pool of threads. Each has a range of the tasks, the same in every kernel, so that its data
// stays in its own cache. One that has finished takes tasks from the ends of the others' ranges,
// and so nobody waits for a thread that is asleep or has lost its core.
#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>

#include <cstdint>

namespace {
constexpr int MOST_THREADS = 256;
// A thread stays awake this long, which bridges the Python between two kernels. After the first
// part of that time it offers its core to any other that wants one.
constexpr long AWAKE_NANOSECONDS = 4'000'000;
constexpr long SPIN_NANOSECONDS = 20'000;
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
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t wake = PTHREAD_COND_INITIALIZER;
};

// It is never freed, since its threads outlive the interpreter. A forked child gets a new one.
Pool* pool = new Pool;
const int renews_after_fork = pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });

Object thread_counter;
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

void wait_for_next_round(unsigned seen, long awake_nanoseconds) {
    long since = now();
    while (pool->round == seen && now() - since < awake_nanoseconds) relax(since);
    if (pool->round != seen) return;
    pthread_mutex_lock(&pool->mutex);
    ++pool->sleepers;
    while (pool->round == seen) pthread_cond_wait(&pool->wake, &pool->mutex);
    --pool->sleepers;
    pthread_mutex_unlock(&pool->mutex);
}

void* run_worker(void* number) {
    int self = int(intptr_t(number));
    while (true) {
        unsigned seen = pool->round;
        bool is_wanted = self < pool->threads;
        if (is_wanted) work(self);
        wait_for_next_round(seen, is_wanted ? AWAKE_NANOSECONDS : 0);
    }
}

// The others do the tasks of a thread that cannot be started.
void start_threads(int threads) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);  // signals are for Python's own threads
    for (pthread_t thread; pool->started < threads; ++pool->started)
        if (!pthread_create(&thread, nullptr, run_worker, (void*)intptr_t(pool->started)))
            pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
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
        pthread_mutex_lock(&pool->mutex);
        pthread_cond_broadcast(&pool->wake);
        pthread_mutex_unlock(&pool->mutex);
    }
    work(0);
    long since = now();
    while (pool->unfinished) relax(since);
}
}  // namespace

void forget_thread_count() { allowed = 0; }

void run_on_pool(Index tasks, void (*run)(void*, Index), void* body) {
    if (!allowed && thread_counter) {
        Call call(nullptr, 0);
        allowed = call.integer(call.own(PyObject_CallNoArgs(thread_counter)));
    }
    int threads = least(least(allowed, tasks), MOST_THREADS);
    Py_BEGIN_ALLOW_THREADS;
    // While another Python thread has the pool, this one works alone.
    if (threads > 1 && !pool->busy.exchange(true)) {
        pool->run = run;
        pool->body = body;
        run_job(tasks, threads);
        pool->busy = false;
    } else {
        for (Index task = 0; task < tasks; ++task) run(body, task);
    }
    Py_END_ALLOW_THREADS;
}

// A solver's first large kernel will call `function` for the number of threads that it may use.
KERNEL(count_threads_with, Object function) {
    Object before = thread_counter;
    thread_counter = Py_NewRef(function);
    Py_XDECREF(before);
    forget_thread_count();
    return Py_None;
}
