// CuPy's compiled modules call CUDA through tables of C pointers. These functions take their
// places, and pass each call on to Python, whose exceptions then reach the caller. All the
// arguments are integers or pointers, so one signature serves for every function.
#include <cstdint>
#include <utility>

extern "C" {
void* PyObject_CallFunction(void*, const char*, ...);
long long PyLong_AsLongLong(void*);
void Py_DecRef(void*);
int Py_IsInitialized();
void* Py_BuildValue(const char*, ...);
}

using Word = long long;
constexpr int MOST = 96;
static struct {
    void* function;
    bool gives_object;
    Word on_error;
} targets[MOST];

template <int N>
Word pass_on(Word a, Word b, Word c, Word d, Word e, Word f, Word g, Word h, Word i, Word j,
             Word k) {
    // What CuPy frees while Python shuts down needs no freeing.
    if (!Py_IsInitialized()) return targets[N].gives_object ? Word(Py_BuildValue("")) : 0;
    void* result =
        PyObject_CallFunction(targets[N].function, "LLLLLLLLLLL", a, b, c, d, e, f, g, h, i, j, k);
    if (targets[N].gives_object) return Word(result);
    if (!result) return targets[N].on_error;
    Word value = PyLong_AsLongLong(result);
    Py_DecRef(result);
    return value;
}

template <int... N> void* entry(int number, std::integer_sequence<int, N...>) {
    void* entries[] = {(void*)pass_on<N>...};
    return entries[number];
}

extern "C" void* bridge(void* function, int gives_object, Word on_error) {
    static int count;
    targets[count] = {function, bool(gives_object), on_error};
    return entry(count++, std::make_integer_sequence<int, MOST>());
}
