// Memory for the library's own long arrays, aligned to cache lines and recycled.
//
// The C library hands a long array's memory back to the system when it is freed, and the page
// faults on the next one cost more than a pass over the vector (benchmarks/headline.py). So such
// an array is a view of a buffer, which joins a list of spares when its last view is gone. Buffers
// come from NumPy's own allocator, and the GIL or a lock guards the list.
#include "pool.h"

namespace {
constexpr Index CACHE_LINE = 64;
// Shorter arrays are left to NumPy, since the C library recycles those well.
constexpr Index LEAST_BYTES = 1 << 15;
// What the spares may add up to while a solver works, and at any other time.
constexpr Index WORKING_BYTES = 1 << 29;
constexpr Index RESTING_BYTES = 1 << 26;
// A spare is freed once this many others have been returned after it.
constexpr Index MOST_AGE = 100;

struct Spare {
    PyArrayObject* buffer;
    Index returned_at;
};

// The oldest comes first. No two were returned at one time, so MOST_AGE bounds their number.
Spare spares[MOST_AGE + 1];
Index spare_count;
Index spare_bytes;
Index returns;
// How many solvers, one within another, this thread is in.
thread_local int solver_depth;

// Held while the list is in use. Nothing that is done under it can start a garbage collection.
struct SparesLock {
#ifdef Py_GIL_DISABLED
    static inline PyMutex mutex = {};
    SparesLock() { PyMutex_Lock(&mutex); }
    ~SparesLock() { PyMutex_Unlock(&mutex); }
#endif
};

PyArrayObject* take_spare(Index k) {
    PyArrayObject* buffer = spares[k].buffer;
    spare_bytes -= PyArray_DIM(buffer, 0);
    --spare_count;
    std::memmove(spares + k, spares + k + 1, (spare_count - k) * sizeof(Spare));
    return buffer;
}

void free_oldest() {
    PyArrayObject* buffer = take_spare(0);
    Py_DECREF(buffer);
}

void trim(Index most_bytes) {
    while (spare_bytes > most_bytes) free_oldest();
    while (spare_count && returns - spares[0].returned_at >= MOST_AGE) free_oldest();
}

// The destructor of the capsule that every view of a buffer refers to.
void return_buffer(Object capsule) {
    auto* buffer = (PyArrayObject*)PyCapsule_GetPointer(capsule, nullptr);
    Index most_bytes = solver_depth ? WORKING_BYTES : RESTING_BYTES;
    if (PyArray_DIM(buffer, 0) > most_bytes) {
        Py_DECREF(buffer);
        return;
    }
    [[maybe_unused]] SparesLock lock;
    spares[spare_count++] = {buffer, ++returns};
    spare_bytes += PyArray_DIM(buffer, 0);
    trim(most_bytes);
}

void trim_locked(Index most_bytes) {
    [[maybe_unused]] SparesLock lock;
    trim(most_bytes);
}

// The latest spare of that size is the likeliest to be in a cache. Null if there is none.
PyArrayObject* find_spare(npy_intp bytes) {
    [[maybe_unused]] SparesLock lock;
    for (Index k = spare_count - 1; k >= 0; --k)
        if (PyArray_DIM(spares[k].buffer, 0) == bytes) return take_spare(k);
    return nullptr;
}

PyArrayObject* get_buffer(npy_intp bytes) {
    if (PyArrayObject* spare = find_spare(bytes)) return spare;
    Object buffer = PyArray_SimpleNew(1, &bytes, NPY_UINT8);
    if (!buffer) {
        PyErr_Clear();
        trim_locked(0);
        buffer = PyArray_SimpleNew(1, &bytes, NPY_UINT8);
    }
    return (PyArrayObject*)buffer;
}

// The size of an array that is to have a buffer, or 0 for one that is left to NumPy.
Index buffered_bytes(PyArray_Descr* dtype, int axes, const npy_intp* shape) {
    if (!PyDataType_ISNUMBER(dtype)) return 0;
    Index bytes = PyDataType_ELSIZE(dtype);
    for (int axis = 0; axis < axes; ++axis) {
        if (shape[axis] <= 0 || shape[axis] > WORKING_BYTES / bytes) return 0;
        bytes *= shape[axis];
    }
    return LEAST_BYTES <= bytes && bytes < WORKING_BYTES ? bytes : 0;
}

Object owned_array(Call& call, PyArray_Descr* dtype, int axes, const npy_intp* shape) {
    Py_INCREF((Object)dtype);
    return call.own(new_array(dtype, axes, shape));
}
}  // namespace

Object new_array(PyArray_Descr* dtype, int axes, const npy_intp* shape) {
    if (!dtype) return nullptr;
    Index bytes = buffered_bytes(dtype, axes, shape);
    if (!bytes) return PyArray_SimpleNewFromDescr(axes, shape, dtype);
    PyArrayObject* buffer = get_buffer(bytes + CACHE_LINE);
    Object capsule = buffer ? PyCapsule_New(buffer, nullptr, return_buffer) : nullptr;
    if (!capsule) {
        Py_XDECREF((Object)buffer);
        Py_DECREF((Object)dtype);
        return nullptr;
    }
    char* start = PyArray_BYTES(buffer);
    start += -uintptr_t(start) % CACHE_LINE;
    Object view = PyArray_NewFromDescr(&PyArray_Type, dtype, axes, shape, nullptr, start,
                                       NPY_ARRAY_CARRAY, nullptr);
    if (!view) Py_DECREF(capsule);
    else if (PyArray_SetBaseObject((PyArrayObject*)view, capsule)) Py_CLEAR(view);
    return view;
}

// As `numpy.empty`.
KERNEL(empty, Object shape, Object dtype) {
    npy_intp lengths[NPY_MAXDIMS];
    int axes = PyArray_IntpFromSequence(shape, lengths, NPY_MAXDIMS);
    if (axes < 0) throw Raised();
    if (axes > NPY_MAXDIMS) fail(PyExc_ValueError, "an array cannot have that many axes");
    return owned_array(call, call.dtype(dtype), axes, lengths);
}

// As `numpy.zeros`, for numbers.
KERNEL(zeros, Object shape, Object dtype) {
    PyArrayObject* result = call.array(empty_kernel(call, shape, dtype));
    if (!PyArray_ISNUMBER(result)) fail(PyExc_TypeError, "a kernel needs an array of numbers");
    std::memset(PyArray_DATA(result), 0, PyArray_NBYTES(result));
    return (Object)result;
}

// As `numpy.array(x, order="C")`.
KERNEL(copy, Object x) {
    PyArrayObject* given = call.array(x);
    Object result =
        owned_array(call, PyArray_DESCR(given), PyArray_NDIM(given), PyArray_DIMS(given));
    if (PyArray_CopyInto(call.array(result), given)) throw Raised();
    return result;
}

KERNEL(enter_solver) {
    ++solver_depth;
    forget_thread_count();
    return Py_None;
}

KERNEL(leave_solver) {
    if (solver_depth) --solver_depth;
    if (!solver_depth) trim_locked(RESTING_BYTES);
    return Py_None;
}

KERNEL(spare_memory) {
    [[maybe_unused]] SparesLock lock;
    return call.own(PyLong_FromSsize_t(spare_bytes));
}
