// An allocator for NumPy, in force while a solver works. It aligns long arrays to cache lines, and
// keeps a freed one for the next of its size. The C library would hand that memory back to the
// system, and the page faults that follow cost more than a pass over the vector.
#include <stdlib.h>
#include <sys/mman.h>

#include <atomic>

#include "call.h"

namespace {
constexpr size_t LINE = 64, PAGE = 4096, HUGE_PAGE = 2 << 20;
// Smaller and larger arrays are left to NumPy.
constexpr size_t LEAST_BYTES = 1 << 15, MOST_BYTES = 1 << 28;
// A block is given back once this many requests have passed it over.
constexpr unsigned PATIENCE = 100;
// What is kept between two calls of a solver.
constexpr size_t IDLE_BYTES = 1 << 26;

struct Block {
    void* memory;
    size_t bytes;
    unsigned freed_at;
} kept[32];
int kept_count;
unsigned requests;
std::atomic<int> solvers;
std::atomic_flag in_use = ATOMIC_FLAG_INIT;
PyDataMemAllocator* numpys;

// A thread that finds the list in use does without it.
template <class Body> void with_list(Body body) {
    if (in_use.test_and_set()) return;
    body();
    in_use.clear();
}

void* take(int k) {
    void* memory = kept[k].memory;
    std::memmove(kept + k, kept + k + 1, (--kept_count - k) * sizeof *kept);
    return memory;
}

bool is_ours(size_t bytes) { return LEAST_BYTES <= bytes && bytes <= MOST_BYTES; }

void* allocate(void*, size_t bytes) {
    if (!is_ours(bytes)) return numpys->malloc(numpys->ctx, bytes);
    void* memory = nullptr;
    with_list([&] {
        for (int k = kept_count - 1; k >= 0 && !memory; --k)
            if (kept[k].bytes == bytes) memory = take(k);
        for (++requests; kept_count && requests - kept[0].freed_at > PATIENCE;) free(take(0));
    });
    if (memory || posix_memalign(&memory, LINE, bytes)) return memory;
#ifdef MADV_HUGEPAGE
    size_t offset = size_t(memory) % PAGE;
    if (bytes >= HUGE_PAGE) madvise((char*)memory - offset, bytes + offset, MADV_HUGEPAGE);
#endif
    return memory;
}

void* allocate_zeros(void*, size_t count, size_t each) {
    if (!is_ours(count * each)) return numpys->calloc(numpys->ctx, count, each);
    void* memory = allocate(nullptr, count * each);
    return memory ? std::memset(memory, 0, count * each) : nullptr;
}

// NumPy's own allocator rests on the C library's too, so each can free what the other gave.
void* reallocate(void*, void* memory, size_t bytes) { return realloc(memory, bytes); }

void trim() {
    size_t total = 0;
    for (int k = kept_count - 1; k >= 0; --k)
        if ((total += kept[k].bytes) > IDLE_BYTES) total -= kept[k].bytes, free(take(k));
}

void release(void*, void* memory, size_t bytes) {
    if (!is_ours(bytes)) return numpys->free(numpys->ctx, memory, bytes);
    with_list([&] {
        if (!memory) return;
        if (kept_count == sizeof kept / sizeof *kept) free(take(0));
        kept[kept_count++] = {memory, bytes, requests};
        memory = nullptr;
        if (!solvers) trim();
    });
    free(memory);
}

PyDataMem_Handler handler = {"xpexp", 1, {nullptr, allocate, allocate_zeros, reallocate, release}};
}  // namespace

// Whether it has taken the place of NumPy's allocator in this context. The caller's own is left.
KERNEL(start_recycling) {
    static PyObject* capsule = PyCapsule_New(&handler, "mem_handler", nullptr);
    if (call.own(PyDataMem_GetHandler()) != PyDataMem_DefaultHandler) return Py_False;
    void* own = PyCapsule_GetPointer(PyDataMem_DefaultHandler, "mem_handler");
    numpys = &((PyDataMem_Handler*)own)->allocator;
    call.own(PyDataMem_SetHandler(capsule));
    ++solvers;
    return Py_True;
}

KERNEL(stop_recycling) {
    call.own(PyDataMem_SetHandler(nullptr));
    if (!--solvers) with_list(trim);
    return Py_None;
}
