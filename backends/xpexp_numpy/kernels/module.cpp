// The module, and the checks on a kernel's arguments.
#define IMPORTS_NUMPY
#include "call.h"

void fail(PyObject* kind, const char* message) {
    PyErr_SetString(kind, message);
    throw Raised();
}

int promoted(int first, int second) {
    auto is_single = [](int type) { return type == NPY_FLOAT || type == NPY_CFLOAT; };
    bool single = is_single(first) && is_single(second);
    if (is_complex(first) || is_complex(second)) return single ? NPY_CFLOAT : NPY_CDOUBLE;
    return single ? NPY_FLOAT : NPY_DOUBLE;
}

Call::~Call() {
    while (held) Py_DECREF(owned[--held]);
    for (PyObject* object : more) Py_DECREF(object);
}

PyObject* Call::own(PyObject* object) {
    if (!object) throw Raised();
    if (held < Index(sizeof owned / sizeof *owned)) owned[held++] = object;
    else more.push_back(object);
    return object;
}

Index Call::length(PyObject* sequence) {
    Index found = PySequence_Size(sequence);
    if (found < 0) throw Raised();
    return found;
}

Index Call::integer(PyObject* object) {
    Index found = PyNumber_AsSsize_t(object, PyExc_OverflowError);
    if (found == -1 && PyErr_Occurred()) throw Raised();
    return found;
}

Complex<double> Call::complex(PyObject* object) {
    if (PyFloat_Check(object)) return {PyFloat_AsDouble(object), 0};
    if (PyComplex_Check(object))
        return {PyComplex_RealAsDouble(object), PyComplex_ImagAsDouble(object)};
    if (!PyLong_Check(object)) return *input<Complex<double>>(object, 1);
    double found = PyLong_AsDouble(object);
    if (found == -1 && PyErr_Occurred()) throw Raised();
    return {found, 0};
}

PyArrayObject* Call::array(PyObject* object) {
    return (PyArrayObject*)(PyArray_Check(object) ? object : own(PyArray_FROM_O(object)));
}

Index Call::extent(PyObject* object, int axis) {
    PyArrayObject* found = array(object);
    if (axis >= PyArray_NDIM(found)) fail(PyExc_ValueError, "a kernel's array has too few axes");
    return PyArray_DIM(found, axis);
}

PyObject* Call::matrix(int type, Index rows, Index columns) {
    npy_intp shape[] = {rows, columns};
    return own(PyArray_SimpleNew(2, shape, type));
}

PyObject* Call::shaped_like(PyObject* other, int type) {
    PyArrayObject* like = array(other);
    return own(PyArray_SimpleNew(PyArray_NDIM(like), PyArray_DIMS(like), type));
}

static void* data_of(PyArrayObject* array, Index size) {
    if (PyArray_SIZE(array) == size) return PyArray_DATA(array);
    PyErr_Format(PyExc_ValueError, "a kernel needs %zd values, not %zd", size, PyArray_SIZE(array));
    throw Raised();
}

const void* Call::readable(PyObject* object, int type, Index size) {
    PyArrayObject* found = array(object);
    if (PyArray_TYPE(found) != type || !PyArray_ISCARRAY_RO(found))
        found =
            array(own(PyArray_FROM_OTF(object, type, NPY_ARRAY_IN_ARRAY | NPY_ARRAY_FORCECAST)));
    return data_of(found, size);
}

void* Call::writable(PyObject* object, int type, Index size) {
    auto* found = (PyArrayObject*)object;
    if (!PyArray_Check(object) || PyArray_TYPE(found) != type || !PyArray_ISCARRAY(found))
        fail(PyExc_TypeError, "a kernel writes only to a contiguous array of its own dtype");
    return data_of(found, size);
}

// Each file adds to these while the library loads. The tables end with an entry that is zero.
static PyMethodDef functions[64];
static struct {
    const char* name;
    long value;
} constants[32];

void export_function(const char* name, PyObject* (*entry)(PyObject*, PyObject* const*, Index)) {
    static int count;
    functions[count++] = {name, (PyCFunction)(void*)entry, METH_FASTCALL, nullptr};
}

void export_constant(const char* name, long value) {
    static int count;
    constants[count++] = {name, value};
}

KERNEL(has_avx2) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return Py_True;
#endif
    return Py_False;
}

extern "C" __attribute__((visibility("default"))) PyObject* PyInit_kernels() {
    import_array();
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "kernels", nullptr, -1, functions};
    PyObject* module = PyModule_Create(&definition);
    for (auto* each = constants; module && each->name; ++each)
        if (PyModule_AddIntConstant(module, each->name, each->value)) Py_CLEAR(module);
    return module;
}
