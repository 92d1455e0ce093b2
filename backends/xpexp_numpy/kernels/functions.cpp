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

// A square matrix whose rows are padded with zeros to a length that the compiler knows.
template <class T, int PITCH> struct Padded {
    T rows[PITCH][PITCH] = {};

    // this += left right
    void add_product(const Padded& left, const Padded& right, Index size) {
        for (Index i = 0; i < size; ++i) {
            T total[PITCH];
            std::memcpy(total, rows[i], sizeof total);
            for (Index k = 0; k < size; ++k)
                for (int j = 0; j < PITCH; ++j) total[j] += left.rows[i][k] * right.rows[k][j];
            std::memcpy(rows[i], total, sizeof total);
        }
    }
    void add(double weight, const Padded& other, Index size) {
        for (Index i = 0; i < size; ++i)
            for (int j = 0; j < PITCH; ++j) rows[i][j] += weight * other.rows[i][j];
    }
};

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

// The steps of `graded_squares` in `xpexp.linalg.phi_dense`, which explains them.
template <class T, int PITCH> void graded(const T* matrix, Index halvings, Index size, T* out) {
    using Matrix = Padded<T, PITCH>;
    Matrix powers[4];
    double factor = std::ldexp(1.0, -halvings);
    for (Index i = 0; i < size; ++i) add(powers[0].rows[i], factor, matrix + i * size, size);
    for (int k = 1; k < 4; ++k) powers[k].add_product(powers[k - 1], powers[0], size);
    Matrix rest;
    for (Index first = PHI_TAYLOR_DEGREE - 3; first > 0; first -= 4) {
        Matrix next;
        for (int k = 0; k < 4; ++k) next.add(INVERSE_FACTORIALS[first + k], powers[k], size);
        if (first + 3 < PHI_TAYLOR_DEGREE) next.add_product(powers[3], rest, size);
        rest = next;
    }
    T one = convert<T>(1.0);
    T less_one[PITCH] = {};
    T diagonal[PITCH] = {};
    for (Index i = 0; i < size; ++i) {
        less_one[i] = rest.rows[i][i];
        diagonal[i] = one + less_one[i];
    }
    for (Index left = halvings; left > 0; --left) {
        for (Index i = 0; i < size; ++i) rest.rows[i][i] = T();
        Matrix next;
        next.add_product(rest, rest, size);
        for (Index i = 0; i < size; ++i)
            for (int j = 0; j < PITCH; ++j)
                next.rows[i][j] += rest.rows[i][j] * (diagonal[i] + diagonal[j]);
        rest = next;
        for (Index i = 0; i < size; ++i) {
            less_one[i] = less_one[i] * (diagonal[i] + one) + rest.rows[i][i];
            T squared = diagonal[i] * diagonal[i] + rest.rows[i][i];
            bool is_slow = magnitude(less_one[i]) < 0.5;
            diagonal[i] = is_slow ? one + less_one[i] : squared;
            if (!is_slow) less_one[i] = squared - one;
        }
    }
    for (Index i = 0; i < size; ++i) {
        rest.rows[i][i] = diagonal[i];
        std::memcpy(out + i * size, rest.rows[i], size * sizeof(T));
    }
}
}  // namespace

KERNEL(graded_expm, Object entries) {
    Index size = call.extent(entries, 0);
    if (size > 2 * MOST_ROWS) return Py_None;
    return in_double(call.type(entries), [&](auto zero) {
        using T = decltype(zero);
        const T* matrix = call.input<T>(entries, size * size);
        double norm = 0;
        for (Index j = 0; j < size; ++j) {
            double sum = 0;
            for (Index i = 0; i < size; ++i) sum += magnitude(matrix[i * size + j]);
            if (!std::isfinite(2 * sum)) return Py_None;
            norm = sum > norm ? sum : norm;
        }
        Object result = call.matrix(type_of<T>, size, size);
        T* out = call.output<T>(result, size * size);
        if (size <= 4) graded<T, 4>(matrix, halvings_of(norm), size, out);
        else if (size <= MOST_ROWS) graded<T, MOST_ROWS>(matrix, halvings_of(norm), size, out);
        else graded<T, 2 * MOST_ROWS>(matrix, halvings_of(norm), size, out);
        return result;
    });
}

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
