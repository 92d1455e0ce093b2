// How many threads a kernel may use, which Python says, and the release of the GIL.
#include "pool.h"

#include "threads.h"

namespace {
// It is set once, when the backend is imported.
Object thread_counter;
// What `thread_counter` gave this calling thread, or 0 if it has to be asked.
thread_local int allowed;
}  // namespace

void forget_thread_count() { allowed = 0; }

void run_on_pool(Index tasks, void (*run)(void*, Index), void* body) {
    if (!allowed && thread_counter) {
        Call call(nullptr, 0);
        allowed = call.integer(call.own(PyObject_CallNoArgs(thread_counter)));
    }
    Py_BEGIN_ALLOW_THREADS;
    run_on_threads(allowed, tasks, run, body);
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
