// Runs a kernel's tasks on the pool of threads.
#pragma once

#include <atomic>

#include "call.h"

// Vectors are cut into chunks that fit the first cache. Partial sums are added in the chunks'
// order, so that no result depends on the number of threads.
constexpr Index CHUNK = 1024;
// Work on fewer bytes takes no longer than handing it to another thread does.
constexpr Index THREADED_BYTES = 1 << 19;

// Has this thread's next large kernel ask again how many threads it may use.
void forget_thread_count();

void run_on_pool(Index tasks, void (*run)(void*, Index), void* body);

// body(task) for each task. It runs without the GIL, and must not throw.
template <class Body> void in_parallel(Index tasks, Index bytes, Body body) {
    auto run = [](void* body, Index task) { (*(Body*)body)(task); };
    if (bytes >= THREADED_BYTES) run_on_pool(tasks, run, &body);
    else
        for (Index task = 0; task < tasks; ++task) run(&body, task);
}

// body(start, count) for each chunk of `size` entries.
template <class Body> void in_chunks(Index size, Index bytes, Body body) {
    in_parallel(parts(size, CHUNK), bytes,
                [&](Index chunk) { body(chunk * CHUNK, least(CHUNK, size - chunk * CHUNK)); });
}

// A task cannot throw. One that meets a bad index notes it here and leaves its work undone.
class IndexCheck {
public:
    bool passes(bool condition) {
        if (!condition) failed = true;
        return condition;
    }
    void raise_if_failed(const char* message) const {
        if (failed) fail(PyExc_ValueError, message);
    }

private:
    std::atomic<bool> failed{false};
};
