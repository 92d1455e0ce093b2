// φ functions of numbers and of small matrices. Each kernel has the arguments of its portable
// default in `xpexp.phi`, and returns None where that is as fast or the type is not double.
#include <array>
#include <cmath>

#include "pool.h"

namespace {
// Those of `xpexp.phi.dense` and `xpexp.phi.squaring`.
constexpr int SERIES_TERMS = 18, DEGREE = 16;
constexpr double REACH = 0.5;
// BLAS is faster on a larger matrix.
constexpr Index MOST_ROWS = 12, MOST_ORDER = 12;

constexpr auto INVERSE_FACTORIALS = [] {
    std::array<double, SERIES_TERMS + 3 * MOST_ORDER + 1> values = {1};
    for (size_t k = 1; k < values.size(); ++k) values[k] = values[k - 1] / k;
    return values;
}();

template <class Body> PyObject* in_double(int type, Body body) {
    return type == NPY_DOUBLE ? body(0.0) : type == NPY_CDOUBLE ? body(Complex<double>()) : Py_None;
}

double exponential(double z) { return std::exp(z); }
Complex<double> exponential(Complex<double> z) {
    return std::exp(z.re) * Complex<double>{std::cos(z.im), std::sin(z.im)};
}

// It is scaled first, so that no square overflows.
template <class T> T reciprocal(T z) {
    double scale = 1 / (std::abs(real(z)) + std::abs(imag(z)));
    T unit = scale * z;
    return scale / real(unit * conj(unit)) * conj(unit);
}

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
        double radius = std::fmax(1, 0.6 * order);
        // An entry takes as long as a few hundred bytes do in a pass over memory.
        in_chunks(size, 300 * size, [&](Index start, Index count) {
            for (Index i = start; i < start + count; ++i) {
                T z = all[i], value = {};
                if (order && real(z * conj(z)) < radius * radius) {
                    for (Index k = SERIES_TERMS + 3 * order - 1; k >= 0; --k) {
                        value = value * z + convert<T>(INVERSE_FACTORIALS[k]);
                        if (k <= order) out[k * size + i] = value;
                    }
                    continue;
                }
                T inverse = reciprocal(z);
                out[i] = value = exponential(z);
                for (Index k = 1; k <= order; ++k)
                    out[k * size + i] = value =
                        (value - convert<T>(INVERSE_FACTORIALS[k - 1])) * inverse;
            }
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

KERNEL(worst_misses) {
    Index size = call.extent(call[0], 0) - 1, pitch = call.extent(call[0], 1);
    Index count = call.size(call[1]), outputs = call.extent(call[3], 0),
          split = call.integer(call[4]);
    if (pitch < size) fail(PyExc_ValueError, "the Hessenberg matrix has too few columns");
    int type = NPY_DOUBLE;
    for (int k = 0; k < 4; ++k) type = promoted(type, call.type(call[k]));
    return in_double(type, [&](auto zero) {
        using T = decltype(zero);
        const T *columns = call.input<T>(call[0], (size + 1) * pitch),
                *points = call.input<T>(call[1], count);
        const T *exact = call.input<T>(call[2], outputs * count),
                *coordinates = call.input<T>(call[3], outputs * size);
        PyObject* result = call.matrix(NPY_DOUBLE, 2, outputs);
        double* worst = call.output<double>(result, 2 * outputs);
        std::memset(worst, 0, 2 * outputs * sizeof(double));
        std::vector<T> values(size + 1, convert<T>(1.0));
        for (Index i = 0; i < count; ++i) {
            double squares = 1;
            for (Index j = 0; j < size; ++j) {
                T following = points[i] * values[j];
                for (Index k = 0; k <= j; ++k) following += -columns[k * pitch + j] * values[k];
                // What lies below the diagonal is a length.
                values[j + 1] = 1 / real(columns[(j + 1) * pitch + j]) * following;
                squares += real(values[j + 1] * conj(values[j + 1]));
            }
            for (Index s = 0; s < outputs; ++s) {
                T miss = exact[s * count + i];
                for (Index j = 0; j < size; ++j) miss += -coordinates[s * size + j] * values[j];
                double& kept = worst[(i >= split) * outputs + s];
                kept = std::fmax(kept, std::hypot(real(miss), imag(miss)) / std::sqrt(squares));
            }
        }
        return result;
    });
}
