// How a kernel is called from Python. Each names its arguments, and reads its arrays through
// `Call`, which checks their types and sizes:
//
//     KERNEL(scaled, Object vector, double factor) {
//         Index size = call.size(vector);
//         const double* x = call.input<double>(vector, size);
//         Object result = call.vector(NPY_DOUBLE, size);
//         double* out = call.output<double>(result, size);
//         for (Index i = 0; i < size; ++i) out[i] = factor * x[i];
//         return result;
//     }
#pragma once

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL xpexp_numpy_api
#ifndef IMPORTS_NUMPY
#define NO_IMPORT_ARRAY
#endif
#include <Python.h>
#include <numpy/arrayobject.h>

#include <stdexcept>
#include <utility>
#include <vector>

#include "numbers.h"

using Object = PyObject*;

// Thrown once a Python exception has been set.
struct Raised {};
[[noreturn]] void fail(Object kind, const char* message);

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
    const T* weights;
    const T* owed;
    // The number of sums, and the length of each.
    Index count, size;
};

// A new reference to an array with arbitrary entries, or null with an exception set. It takes over
// the reference to `dtype`. A long one has recycled memory: see buffers.cpp.
Object new_array(PyArray_Descr* dtype, int axes, const npy_intp* shape);

// It owns every object that it hands out, until the call ends.
class Call {
public:
    Call(const Object* arguments, Index count) : arguments(arguments), count(count) {}
    ~Call();
    // None, past the last argument.
    Object operator[](Index k) const { return k < count ? arguments[k] : Py_None; }

    Object own(Object object);
    Index length(Object sequence);
    Object item(Object sequence, Index k) { return own(PySequence_GetItem(sequence, k)); }
    Index integer(Object object);
    Complex<double> complex(Object object);
    template <class T> T number(Object object) { return convert<T>(complex(object)); }
    PyArray_Descr* dtype(Object object);

    PyArrayObject* array(Object object);
    int type(Object object) { return PyArray_TYPE(array(object)); }
    Index size(Object object) { return PyArray_SIZE(array(object)); }
    Index extent(Object object, int axis);

    // `size` values to read. They are copied if they are strided or of another type.
    template <class T> const T* input(Object object, Index size) {
        return (const T*)readable(object, type_of<T>, size);
    }
    template <class T> T* output(Object object, Index size) {
        return (T*)writable(object, type_of<T>, size);
    }
    // The rows start:stop of a block whose rows are `size` long.
    template <class T> const T* input_rows(Object block, Index start, Index stop, Index size) {
        return input<T>(block, row_count(block, start, stop) * size) + start * size;
    }
    template <class T> T* output_rows(Object block, Index start, Index stop, Index size) {
        return output<T>(block, row_count(block, start, stop) * size) + start * size;
    }
    // An `xpexp.backend.Term`, after whose fields may come the weights that are owed.
    template <class T> Term<T> term(Object fields, Index size) {
        enum { ALPHA, BETA, GAMMA, SUMS, WEIGHTS, FIRST, OWED };
        Term<T> term = {number<T>(item(fields, ALPHA)), number<T>(item(fields, BETA)),
                        number<T>(item(fields, GAMMA))};
        term.size = size;
        Object weights = item(fields, WEIGHTS);
        Index first = integer(item(fields, FIRST));
        Index stop = this->size(weights);
        if (first >= stop) return term;
        term.count = stop - first;
        term.sums = output_rows<T>(item(fields, SUMS), first, stop, size);
        term.weights = input<T>(weights, stop) + first;
        if (length(fields) > OWED) term.owed = input<T>(item(fields, OWED), stop) + first;
        return term;
    }

    // New arrays, with arbitrary entries.
    Object vector(int type, Index size);
    Object matrix(int type, Index rows, Index columns);
    Object shaped_like(Object other, int type);

private:
    const void* readable(Object object, int type, Index size);
    void* writable(Object object, int type, Index size);
    // The number of rows in a block, which has to hold start:stop.
    Index row_count(Object block, Index start, Index stop);

    const Object* arguments;
    Index count;
    // Most calls own so few objects that `more` allocates nothing.
    Object owned[32];
    Index held = 0;
    std::vector<Object> more;
};

// A kernel's parameter is an Object, an Index, a double or a Complex<double>.
template <class Parameter> Parameter read_argument(Call& call, Object given) {
    if constexpr (std::is_same_v<Parameter, Object>) return given;
    else if constexpr (std::is_same_v<Parameter, Index>) return call.integer(given);
    else return call.number<Parameter>(given);
}

template <class... Parameters> constexpr auto positions_of(Object (*)(Call&, Parameters...)) {
    return std::index_sequence_for<Parameters...>();
}

template <class... Parameters, size_t... POSITIONS>
Object invoke(Object (*kernel)(Call&, Parameters...), Call& call,
              std::index_sequence<POSITIONS...>) {
    return kernel(call, read_argument<Parameters>(call, call[POSITIONS])...);
}

// What Python calls.
template <auto kernel> Object entry(Object, const Object* arguments, Index count) {
    try {
        Call call(arguments, count);
        return Py_NewRef(invoke(kernel, call, positions_of(kernel)));
    } catch (Raised) {
        return nullptr;
    } catch (std::bad_alloc&) {
        return PyErr_NoMemory();
    } catch (std::length_error&) {
        return PyErr_Format(PyExc_ValueError, "a kernel was given a negative length");
    }
}

void export_function(const char* name, Object (*entry)(Object, const Object*, Index));
void export_constant(const char* name, long value);

// Defines the module's function `name`, with these parameters. An argument that is left out is
// None. It returns an argument, or an object that `call` owns.
#define KERNEL(name, ...)                                                                 \
    static Object name##_kernel(Call& call, ##__VA_ARGS__);                               \
    static const int name##_exported = (export_function(#name, entry<name##_kernel>), 0); \
    static Object name##_kernel(Call& call, ##__VA_ARGS__)

// A constant that Python holds too, so that a test can compare the two.
#define SHARED_CONSTANT(name, value) \
    constexpr Index name = value;    \
    static const int name##_exported = (export_constant(#name, value), 0)
