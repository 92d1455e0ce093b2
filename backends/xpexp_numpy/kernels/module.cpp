// The module, and the checks on a kernel's arguments.
#define IMPORTS_NUMPY
#include "call.h"

void fail(Object kind, const char* message) {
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
    // Python ends a daemon thread by unwinding its stack, and that thread does not hold the GIL.
    if (!Py_IsInitialized()) return;
    while (held) Py_DECREF(owned[--held]);
    for (Object object : more) Py_DECREF(object);
}

Object Call::own(Object object) {
    if (!object) throw Raised();
    if (held < Index(sizeof owned / sizeof *owned)) owned[held++] = object;
    else more.push_back(object);
    return object;
}

Index Call::length(Object sequence) {
    Index found = PySequence_Size(sequence);
    if (found < 0) throw Raised();
    return found;
}

Index Call::integer(Object object) {
    Index found = PyNumber_AsSsize_t(object, PyExc_OverflowError);
    if (found == -1 && PyErr_Occurred()) throw Raised();
    return found;
}

Complex<double> Call::complex(Object object) {
    if (PyFloat_Check(object)) return {PyFloat_AsDouble(object), 0};
    if (PyComplex_Check(object))
        return {PyComplex_RealAsDouble(object), PyComplex_ImagAsDouble(object)};
    if (!PyLong_Check(object)) return *input<Complex<double>>(object, 1);
    double found = PyLong_AsDouble(object);
    if (found == -1 && PyErr_Occurred()) throw Raised();
    return {found, 0};
}

PyArray_Descr* Call::dtype(Object object) {
    PyArray_Descr* found = nullptr;
    PyArray_DescrConverter(object, &found);
    return (PyArray_Descr*)own((Object)found);
}

PyArrayObject* Call::array(Object object) {
    return (PyArrayObject*)(PyArray_Check(object) ? object : own(PyArray_FROM_O(object)));
}

Index Call::extent(Object object, int axis) {
    PyArrayObject* found = array(object);
    if (axis >= PyArray_NDIM(found)) fail(PyExc_ValueError, "a kernel's array has too few axes");
    return PyArray_DIM(found, axis);
}

Index Call::row_count(Object block, Index start, Index stop) {
    Index rows = extent(block, 0);
    if (start < 0 || stop < start || stop > rows)
        fail(PyExc_IndexError, "the block has too few rows");
    return rows;
}

Object Call::vector(int type, Index size) {
    npy_intp shape[] = {size};
    return own(new_array(PyArray_DescrFromType(type), 1, shape));
}

Object Call::matrix(int type, Index rows, Index columns) {
    npy_intp shape[] = {rows, columns};
    return own(new_array(PyArray_DescrFromType(type), 2, shape));
}

Object Call::shaped_like(Object other, int type) {
    PyArrayObject* like = array(other);
    return own(new_array(PyArray_DescrFromType(type), PyArray_NDIM(like), PyArray_DIMS(like)));
}

static void* data_of(PyArrayObject* array, Index size) {
    if (PyArray_SIZE(array) == size) return PyArray_DATA(array);
    PyErr_Format(PyExc_ValueError, "a kernel needs %zd values, not %zd", size, PyArray_SIZE(array));
    throw Raised();
}

const void* Call::readable(Object object, int type, Index size) {
    PyArrayObject* found = array(object);
    if (PyArray_TYPE(found) != type || !PyArray_ISCARRAY_RO(found)) {
        Object converted = shaped_like((Object)found, type);
        if (PyArray_CopyInto(array(converted), found)) throw Raised();
        found = array(converted);
    }
    return data_of(found, size);
}

void* Call::writable(Object object, int type, Index size) {
    auto* found = (PyArrayObject*)object;
    if (!PyArray_Check(object) || PyArray_TYPE(found) != type || !PyArray_ISCARRAY(found))
        fail(PyExc_TypeError, "a kernel writes only to a contiguous array of its own dtype");
    return data_of(found, size);
}

// Each file adds to these lists while the library loads, in an order that C++ leaves open.
static std::vector<PyMethodDef>& functions() {
    static auto* all = new std::vector<PyMethodDef>;  // Python points into it to the very end
    return *all;
}

static std::vector<std::pair<const char*, long>>& constants() {
    static std::vector<std::pair<const char*, long>> all;
    return all;
}

void export_function(const char* name, Object (*entry)(Object, const Object*, Index)) {
    functions().push_back({name, (PyCFunction)(void*)entry, METH_FASTCALL, nullptr});
}

void export_constant(const char* name, long value) { constants().emplace_back(name, value); }

KERNEL(has_avx2) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return Py_True;
#endif
    return Py_False;
}

// The build gives MODULE_NAME, which differs for each instruction set.
#define QUOTED(name) #name
#define TEXT_OF(name) QUOTED(name)
#define JOINED(first, second) first##second
#define INITIALISER_OF(name) JOINED(PyInit_, name)

PyMODINIT_FUNC INITIALISER_OF(MODULE_NAME)() {
    import_array();
    if (functions().back().ml_name) functions().push_back({});  // an empty entry ends the list
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, TEXT_OF(MODULE_NAME), nullptr, -1,
                                     functions().data()};
    Object module = PyModule_Create(&definition);
    for (auto [name, value] : constants())
        if (module && PyModule_AddIntConstant(module, name, value)) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    if (module && PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED)) Py_CLEAR(module);
#endif
    return module;
}
