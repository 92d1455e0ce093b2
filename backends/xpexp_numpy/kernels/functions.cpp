// φ functions of numbers and of small matrices. Each kernel has the arguments of its portable
// default in `xpexp.phi`, and returns None where that is as fast or the type is not double.
#include "pool.h"
#include "scalars.h"

namespace {
// Those of `xpexp.phi.squaring`.
constexpr int DEGREE = 16;
constexpr double REACH = 0.5;
// BLAS is faster on a larger matrix.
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
}  // namespace

KERNEL(phi_table) {
    Index size = call.size(call[0]), order = call.integer(call[1]);
    if (order > MOST_ORDER) return Py_None;
    return in_double(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        const T* all = call.input<T>(call[0], size);
        PyObject* table = call.matrix(type_of<T>, order + 1, size);
        T* out = call.output<T>(table, (order + 1) * size);
        // An entry takes as long as a few hundred bytes do in a pass over memory.
        in_chunks(size, 300 * size, [&](Index start, Index count) {
            for (Index i = start; i < start + count; ++i) phis(all[i], order, out + i, size);
        });
        return table;
    });
}

KERNEL(phi_ladder) {
    Index size = call.extent(call[0], 0), order = call.integer(call[3]),
          rungs = call.integer(call[4]);
    if (size > MOST_ROWS || order > MOST_ORDER) return Py_None;
    return in_double(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        Index square = size * size, whole = (order + 1) * square;
        double factor = call.number<double>(call[2]);
        int exponent = 0;
        std::frexp(factor * call.number<double>(call[1]) / REACH, &exponent);
        Index count = most(exponent, rungs);
        const T* matrix = call.input<T>(call[0], square);
        std::vector<T> memory(3 * square + 2 * whole);
        T *scaled = memory.data(), *power = scaled + square, *next = power + square;
        T *functions = next + square, *products = functions + whole;
        add(scaled, std::ldexp(factor, -count), matrix, square);
        for (Index i = 0; i < size; ++i) power[i * (size + 1)] = convert<T>(1.0);
        for (Index j = 0; j <= DEGREE; ++j) {
            for (Index k = j == 0; k <= order; ++k)
                add(functions + k * square, INVERSE_FACTORIALS[j + k], power, square);
            multiply(power, scaled, next, size, size);
            std::swap(power, next);
        }
        PyObject* ladder = call.own(PyList_New(rungs + 1));
        for (Index left = count;; --left) {
            if (left <= rungs) {
                PyObject* rung = call.matrix(type_of<T>, (order + 1) * size, size);
                std::memcpy(call.output<T>(rung, whole), functions, whole * sizeof(T));
                PyList_SetItem(ladder, left, Py_NewRef(rung));
            }
            if (!left) return ladder;
            multiply(functions, functions, products, (order + 1) * size, size);
            add(products, 2, functions, square);
            for (Index k = 1; k <= order; ++k) {
                T* doubled = products + k * square;
                for (Index j = 1; j <= k; ++j)
                    add(doubled, INVERSE_FACTORIALS[k - j] + (j == k), functions + j * square,
                        square);
                for (Index i = 0; i < square; ++i) doubled[i] = 1.0 / (1 << k) * doubled[i];
            }
            std::swap(functions, products);
        }
    });
}

KERNEL(ladder_action) {
    Index size = call.extent(call[0], 1), terms = call.extent(call[1], 0),
          number = call.length(call[3]);
    if (size > 4 * MOST_ROWS) return Py_None;
    if (terms * size > call.extent(call[0], 0)) fail(PyExc_ValueError, "the table is too short");
    for (Index j = 0; j < number; ++j)
        if (is_complex(call.type(call.item(call[3], j))) && !is_complex(call.type(call[0])))
            return Py_None;
    return in_double(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        const T* table = call.input<T>(call[0], call.size(call[0]));
        const double *weights = call.input<double>(call[1], terms * number),
                     h = call.number<double>(call[2]);
        std::vector<T> mixed(terms * size);
        for (Index j = 0; j < number; ++j) {
            const T* x = call.input<T>(call.item(call[3], j), size);
            for (Index k = 0; k < terms; ++k)
                if (double weight = weights[k * number + j])
                    add(&mixed[k * size], k ? h * weight : weight, x, size);
        }
        PyObject* result = call.vector(type_of<T>, size);
        T* out = call.output<T>(result, size);
        std::memset(out, 0, size * sizeof(T));
        for (Index row = terms * size - 1; row >= 0; --row)
            for (Index i = 0; i < size; ++i) out[i] += mixed[row] * table[row * size + i];
        add(out, 1, mixed.data(), size);
        return result;
    });
}
