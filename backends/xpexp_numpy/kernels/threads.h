// The pool of threads, which knows nothing of Python.
#pragma once

#include <cstddef>

// run(body, task) for each task, on up to so many threads, of which the caller's is one. It must
// not throw. While another thread has the pool, the caller works alone.
void run_on_threads(int threads, std::ptrdiff_t tasks, void (*run)(void*, std::ptrdiff_t),
                    void* body);
