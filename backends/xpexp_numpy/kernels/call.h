// How a kernel is called from Python. Each reads its arguments through `Call`, which checks them.
#pragma once

#define Py_LIMITED_API 0x030b0000
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL xpexp_numpy_api
#ifndef IMPORTS_NUMPY
#define NO_IMPORT_ARRAY
#endif
#include <Python.h>
#include <numpy/arrayobject.h>

#include <vector>

#include "numbers.h"

// Thrown once a Python exception has been set.
struct Raised {};
[[noreturn]] void fail(PyObject* kind, const char* message);

template <class T> constexpr int type_of = NPY_NOTYPE;
template <> inline constexpr int type_of<float> = NPY_FLOAT;
template <> inline constexpr int type_of<double> = NPY_DOUBLE;
template <> inline constexpr int type_of<Complex<float>> = NPY_CFLOAT;
template <> inline constexpr int type_of<Complex<double>> = NPY_CDOUBLE;
template <> inline constexpr int type_of<npy_int32> = NPY_INT32;
template <> inline constexpr int type_of<npy_int64> = NPY_INT64;

inline bool is_complex(int type) { return type == NPY_CFLOAT || type == NPY_CDOUBLE; }
// The floating type that holds both.
int promoted(int first, int second);

// Calls `body` with a zero of the type that NumPy numbers so.
template <class Body> auto with_real_type(int type, Body body) {
    if (type == NPY_FLOAT) return body(float());
    if (type != NPY_DOUBLE) fail(PyExc_TypeError, "a kernel needs a floating-point array");
    return body(double());
}
template <class Body> auto with_type(int type, Body body) {
    if (type == NPY_CFLOAT) return body(Complex<float>());
    if (type == NPY_CDOUBLE) return body(Complex<double>());
    return with_real_type(type, body);
}

// next = alpha A current + beta current + gamma previous, and sums[k] += weights[k] next.
// If the step before has left the sums alone, they also get owed[k] current.
template <class T> struct Term {
    T alpha, beta, gamma;
    T* sums;
    const T *weights, *owed;
    Index count, size;
};

// It owns every object that it hands out, until the call ends.
class Call {
public:
    Call(PyObject* const* arguments, Index count) : arguments(arguments), count(count) {}
    ~Call();
    // None, past the last argument.
    PyObject* operator[](Index k) const { return k < count ? arguments[k] : Py_None; }

    PyObject* own(PyObject* object);
    Index length(PyObject* sequence);
    PyObject* item(PyObject* sequence, Index k) { return own(PySequence_GetItem(sequence, k)); }
    Index integer(PyObject* object);
    Complex<double> complex(PyObject* object);
    template <class T> T number(PyObject* object) { return convert<T>(complex(object)); }

    PyArrayObject* array(PyObject* object);
    int type(PyObject* object) { return PyArray_TYPE(array(object)); }
    Index size(PyObject* object) { return PyArray_SIZE(array(object)); }
    Index extent(PyObject* object, int axis);

    // `size` values to read. They are copied if they are strided or of another type.
    template <class T> const T* input(PyObject* object, Index size) {
        return (const T*)readable(object, type_of<T>, size);
    }
    template <class T> T* output(PyObject* object, Index size) {
        return (T*)writable(object, type_of<T>, size);
    }
    // The rows start:stop of a block whose rows are `size` long.
    template <class T> T* rows(PyObject* block, Index start, Index stop, Index size) {
        Index all = extent(block, 0);
        if (start < 0 || stop > all) fail(PyExc_IndexError, "the block has too few rows");
        return output<T>(block, all * size) + start * size;
    }
    template <class T> Term<T> term(PyObject* term, Index size) {
        PyObject* weights = item(term, 4);
        Index first = integer(item(term, 5)), all = this->size(weights);
        return {number<T>(item(term, 0)),
                number<T>(item(term, 1)),
                number<T>(item(term, 2)),
                all > first ? rows<T>(item(term, 3), first, all, size) : nullptr,
                input<T>(weights, all) + first,
                length(term) > 6 ? input<T>(item(term, 6), all) + first : nullptr,
                all - first,
                size};
    }

    PyObject* vector(int type, Index size) { return own(PyArray_SimpleNew(1, &size, type)); }
    PyObject* matrix(int type, Index rows, Index columns);
    PyObject* shaped_like(PyObject* other, int type);

private:
    const void* readable(PyObject* object, int type, Index size);
    void* writable(PyObject* object, int type, Index size);

    PyObject* const* arguments;
    Index count, held = 0;
    PyObject* owned[32];
    std::vector<PyObject*> more;
};

void export_function(const char* name, PyObject* (*entry)(PyObject*, PyObject* const*, Index));
void export_constant(const char* name, long value);

template <PyObject* (*kernel)(Call&)>
PyObject* entry(PyObject*, PyObject* const* arguments, Index count) {
    try {
        Call call(arguments, count);
        return Py_NewRef(kernel(call));
    } catch (Raised) {
        return nullptr;
    } catch (std::bad_alloc&) {
        return PyErr_NoMemory();
    }
}

// Defines the module's function `name`. It returns an argument, or an object that `call` owns.
#define KERNEL(name)                                                                      \
    static PyObject* name##_kernel(Call&);                                                \
    static const int name##_exported = (export_function(#name, entry<name##_kernel>), 0); \
    static PyObject* name##_kernel(Call& call)

// A constant that Python holds too, so that a test can compare the two.
#define SHARED_CONSTANT(name, value) \
    constexpr Index name = value;    \
    static const int name##_exported = (export_constant(#name, value), 0)
