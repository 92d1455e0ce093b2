// φ functions of numbers and of small matrices. Each kernel has the arguments of its portable
// default in `xpexp.linalg.phi_scalar` or `phi_dense`, and returns None where that is as fast or
// the type is not double.
#include "pool.h"
#include "scalars.h"

SHARED_CONSTANT(PHI_SERIES_TERMS, SERIES_TERMS);
SHARED_CONSTANT(PHI_TAYLOR_DEGREE, 16);

namespace {
// BLAS is faster on a larger matrix. The small systems of benchmarks/stiff.py show it.
constexpr Index MOST_ROWS = 12;

// out = left right, where `right` is square.
template <class T>
void multiply(const T* left, const T* right, T* __restrict out, Index rows, Index size) {
    for (Index i = 0; i < rows; ++i)
        for (Index j = 0; j < size; ++j) {
            T total = {};
            for (Index k = 0; k < size; ++k) total += left[i * size + k] * right[k * size + j];
            out[i * size + j] = total;
        }
}

template <class T> void add(T* __restrict out, double weight, const T* x, Index count) {
    for (Index i = 0; i < count; ++i) out[i] += weight * x[i];
}

// How many bring the norm below 1/2.
Index halvings_of(double norm) {
    int exponent = 0;
    std::frexp(2 * norm, &exponent);
    return most(exponent, 0);
}

// E − I and φ_1 to φ_order of factor · matrix, stacked, by their Taylor series.
template <class T>
std::vector<T> taylor_functions(const T* matrix, double factor, Index order, Index size) {
    Index square = size * size;
    std::vector<T> functions((order + 1) * square);
    std::vector<T> memory(3 * square);
    T* scaled = memory.data();
    T* power = scaled + square;
    T* next = power + square;
    add(scaled, factor, matrix, square);
    for (Index i = 0; i < size; ++i) power[i * (size + 1)] = convert<T>(1.0);
    for (Index j = 0; j <= PHI_TAYLOR_DEGREE; ++j) {
        Index first = j == 0 ? 1 : 0;  // E − I has no constant term
        for (Index k = first; k <= order; ++k)
            add(&functions[k * square], INVERSE_FACTORIALS[j + k], power, square);
        multiply(power, scaled, next, size, size);
        std::swap(power, next);
    }
    return functions;
}

// φ_k(2Z) = (φ_k (E − I) + φ_k + Σ_{j≤k} φ_j / (k − j)!) / 2^k, and E² − I = (E − I)² + 2 (E − I).
template <class T> void double_functions(const T* functions, T* out, Index order, Index size) {
    Index square = size * size;
    multiply(functions, functions, out, (order + 1) * size, size);
    add(out, 2, functions, square);
    for (Index k = 1; k <= order; ++k) {
        T* doubled = out + k * square;
        for (Index j = 1; j < k; ++j)
            add(doubled, INVERSE_FACTORIALS[k - j], functions + j * square, square);
        add(doubled, 2, functions + k * square, square);
        for (Index i = 0; i < square; ++i) doubled[i] = 1.0 / (1 << k) * doubled[i];
    }
}
}  // namespace

KERNEL(phi_table, Object z, Index order) {
    Index size = call.size(z);
    if (order < 0 || order > MOST_ORDER) return Py_None;
    return in_double(call.type(z), [&](auto zero) {
        using T = decltype(zero);
        const T* entries = call.input<T>(z, size);
        Object table = call.matrix(type_of<T>, order + 1, size);
        T* out = call.output<T>(table, (order + 1) * size);
        // An entry takes as long as a few hundred bytes do in a pass over memory.
        in_chunks(size, 300 * size, [&](Index start, Index count) {
            for (Index i = start; i < start + count; ++i) phis(entries[i], order, out + i, size);
        });
        return table;
    });
}

KERNEL(doubling_table, Object matrix, double norm, double factor, Index order, Index levels) {
    Index size = call.extent(matrix, 0);
    if (size > MOST_ROWS || order > MOST_ORDER) return Py_None;
    return in_double(call.type(matrix), [&](auto zero) {
        using T = decltype(zero);
        Index halvings = most(halvings_of(factor * norm), levels);
        std::vector<T> functions = taylor_functions(call.input<T>(matrix, size * size),
                                                    std::ldexp(factor, -halvings), order, size);
        Index entries = functions.size();
        std::vector<T> doubled(entries);
        Object table = call.own(PyList_New(levels + 1));
        for (Index left = halvings;; --left) {
            if (left <= levels) {
                Object level = call.matrix(type_of<T>, (order + 1) * size, size);
                std::memcpy(call.output<T>(level, entries), functions.data(), entries * sizeof(T));
                PyList_SetItem(table, left, Py_NewRef(level));
            }
            if (left == 0) return table;
            double_functions(functions.data(), doubled.data(), order, size);
            functions.swap(doubled);
        }
    });
}

KERNEL(table_action, Object table, Object weight_table, double h, Object vectors) {
    Index size = call.extent(table, 1);
    Index terms = call.extent(weight_table, 0);
    Index number = call.length(vectors);
    if (size > 4 * MOST_ROWS) return Py_None;
    if (terms * size > call.extent(table, 0)) fail(PyExc_ValueError, "the table is too short");
    for (Index j = 0; j < number; ++j)
        if (is_complex(call.type(call.item(vectors, j))) && !is_complex(call.type(table)))
            return Py_None;
    return in_double(call.type(table), [&](auto zero) {
        using T = decltype(zero);
        const T* functions = call.input<T>(table, call.size(table));
        const double* weights = call.input<double>(weight_table, terms * number);
        // Row k is the vector that φ_k acts on.
        std::vector<T> mixed(terms * size);
        for (Index j = 0; j < number; ++j) {
            const T* x = call.input<T>(call.item(vectors, j), size);
            for (Index k = 0; k < terms; ++k)
                if (double weight = weights[k * number + j])
                    add(&mixed[k * size], k ? h * weight : weight, x, size);
        }
        Object result = call.vector(type_of<T>, size);
        T* out = call.output<T>(result, size);
        std::memset(out, 0, size * sizeof(T));
        for (Index row = terms * size - 1; row >= 0; --row)
            for (Index i = 0; i < size; ++i) out[i] += mixed[row] * functions[row * size + i];
        add(out, 1, mixed.data(), size);  // the table holds E − I
        return result;
    });
}
