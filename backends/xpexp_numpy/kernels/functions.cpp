// φ functions of numbers and of small matrices. Each kernel has the arguments of its portable
// default in `xpexp.linalg.phi_scalar` or `phi_dense`, and returns None where that is as fast or
// the type is another.
#include "pool.h"
#include "scalars.h"

SHARED_CONSTANT(PHI_SERIES_TERMS, SERIES_TERMS);
SHARED_CONSTANT(PHI_TAYLOR_DEGREE, 16);

template <> inline constexpr int type_of<long double> = NPY_LONGDOUBLE;

namespace {
// BLAS is faster on a larger matrix. The small systems of benchmarks/stiff.py show it.
constexpr Index MOST_ROWS = 12;
// The same, for one pass over the entries.
constexpr Index MOST_COLUMNS = 4 * MOST_ROWS;

// `in_double`, and long double too.
template <class Body> Object in_double_or_wider(int type, Body body) {
    return type == NPY_LONGDOUBLE ? body(0.0L) : in_double(type, body);
}

// out = left right, where `right` is square. `Size` is an Index, or a constant of that type.
template <class T, class Size>
void multiply(const T* left, const T* right, T* __restrict out, Index rows, Size size) {
    for (Index i = 0; i < rows; ++i) {
        if constexpr (std::is_same_v<Size, Index>) {
            for (Index j = 0; j < size; ++j) {
                T total = {};
                for (Index k = 0; k < size; ++k) total += left[i * size + k] * right[k * size + j];
                out[i * size + j] = total;
            }
        } else {
            T row[Size::value] = {};
            for (Index k = 0; k < size; ++k)
#pragma omp simd
                for (Index j = 0; j < Size::value; ++j)
                    row[j] += left[i * size + k] * right[k * size + j];
            std::memcpy(out + i * size, row, sizeof row);
        }
    }
}

// Calls `body` with `size`, as a constant where that lets the compiler fill its registers.
template <class T, Index SIZE = MOST_ROWS, class Body> Object with_size(Index size, Body body) {
    if constexpr (!std::is_same_v<T, double> || SIZE < 2) return body(size);
    else if (size == SIZE) return body(std::integral_constant<Index, SIZE>());
    else return with_size<T, SIZE - 1>(size, body);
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

template <class T, class X>
INLINE void add(T* __restrict out, double weight, const X* x, Index count) {
    for (Index i = 0; i < count; ++i) out[i] += Real<T>(weight) * x[i];
}

// How many bring the norm below 1/2.
Index halvings_of(double norm) {
    int exponent = 0;
    std::frexp(2 * norm, &exponent);
    return most(exponent, 0);
}

// E − I and φ_1 to φ_order of factor · matrix, stacked, by their Taylor series.
template <class T, class Size>
std::vector<T> taylor_functions(const T* matrix, double factor, Index order, Size size) {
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
template <class T, class Size>
void double_functions(const T* functions, T* out, Index order, Size size) {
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

// So many real numbers are taken together, which keeps the vector units busy.
constexpr int GROUP = 32;

// exp(z) = 2^n exp(r), with |r| ≤ ln 2 / 2, to about a unit of rounding. It has no branch.
INLINE double vector_exponential(double z) {
    constexpr double LN2_HIGH = 0x1.62e42feep-1;
    constexpr double LN2_LOW = 0x1.a39ef35793c76p-33;
    // Adding this rounds to a whole number, and leaves that in the low bits.
    constexpr double ROUND = 0x1.8p52;
    bool vanishes = z < -746;
    double x = vanishes ? 0 : z > 710 ? 710 : z;
    double n = (x * (1 / (LN2_HIGH + LN2_LOW)) + ROUND) - ROUND;
    double r = (x - n * LN2_HIGH) - n * LN2_LOW;
    double value = 0;
#pragma GCC unroll 14
    for (int k = 13; k >= 0; --k) value = value * r + INVERSE_FACTORIALS[k];
    auto power_of_two = [](double whole) {
        double biased = whole + (ROUND + 1023);
        npy_uint64 bits = load<npy_uint64>(&biased) << 52;
        return load<double>(&bits);
    };
    // 2^n may be out of range where the result is not.
    double half = (0.5 * n + ROUND) - ROUND;
    return vanishes ? 0 : value * power_of_two(half) * power_of_two(n - half);
}

// `phis` for up to GROUP real numbers. Both formulas run on all of them, if any needs each.
void real_phis(const double* entries, Index count, Index order, double* out, Index pitch) {
    double radius = order > 1 ? 0.6 * order : order;
    double z[GROUP] = {};
    std::memcpy(z, entries, count * sizeof(double));
    Index near = 0;
    for (Index i = 0; i < count; ++i) near += std::abs(z[i]) < radius;
    double table[MOST_ORDER + 1][GROUP];
    if (near < count) {
        double inverse[GROUP];
        for (int i = 0; i < GROUP; ++i) {
            inverse[i] = 1 / z[i];
            table[0][i] = vector_exponential(z[i]);
        }
        for (Index k = 1; k <= order; ++k)
            for (int i = 0; i < GROUP; ++i)
                table[k][i] = (table[k - 1][i] - INVERSE_FACTORIALS[k - 1]) * inverse[i];
    } else {
        std::memset(table, 0, (order + 1) * sizeof *table);
    }
    if (near) {
        double series[GROUP] = {};
        for (Index k = SERIES_TERMS + 3 * order - 1; k > order; --k)
#pragma omp simd
            for (int i = 0; i < GROUP; ++i) series[i] = series[i] * z[i] + INVERSE_FACTORIALS[k];
        for (Index k = order; k >= 0; --k)
#pragma omp simd
            for (int i = 0; i < GROUP; ++i) {
                series[i] = series[i] * z[i] + INVERSE_FACTORIALS[k];
                double far = table[k][i];
                table[k][i] = std::abs(z[i]) < radius ? series[i] : far;
            }
    }
    for (Index k = 0; k <= order; ++k)
        std::memcpy(out + k * pitch, table[k], count * sizeof(double));
}

// The largest sum of magnitudes in a column. It is NaN if any entry is.
template <class T> double largest_column(const T* matrix, Index rows, Index columns) {
    double norm = 0;
    for (Index j = 0; j < columns; ++j) {
        double sum = 0;
        for (Index i = 0; i < rows; ++i)
            sum += magnitude(convert<Wide<T>>(matrix[i * columns + j]));
        norm = greater(norm, sum);
    }
    return norm;
}
}  // namespace

KERNEL(one_norm, Object entries) {
    Index rows = call.extent(entries, 0);
    Index columns = call.extent(entries, 1);
    if (most(rows, columns) > MOST_COLUMNS) return Py_None;
    return in_double_or_wider(call.type(entries), [&](auto zero) {
        const auto* matrix = call.input<decltype(zero)>(entries, rows * columns);
        return call.own(PyFloat_FromDouble(largest_column(matrix, rows, columns)));
    });
}

KERNEL(graded_expm, Object entries) {
    Index size = call.extent(entries, 0);
    if (size > 2 * MOST_ROWS) return Py_None;
    return in_double(call.type(entries), [&](auto zero) {
        using T = decltype(zero);
        const T* matrix = call.input<T>(entries, size * size);
        double norm = largest_column(matrix, size, size);
        if (!std::isfinite(2 * norm)) return Py_None;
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
            Index stop = start + count;
            if constexpr (IS_COMPLEX<T>)
                for (Index i = start; i < stop; ++i) phis(entries[i], order, out + i, size);
            else
                for (Index i = start; i < stop; i += GROUP)
                    real_phis(entries + i, least(GROUP, stop - i), order, out + i, size);
        });
        return table;
    });
}

KERNEL(doubling_table, Object matrix, double norm, double factor, Index order, Index levels) {
    Index rows = call.extent(matrix, 0);
    if (rows > MOST_ROWS || order > MOST_ORDER) return Py_None;
    Index halvings = most(halvings_of(factor * norm), levels);
    return in_double_or_wider(call.type(matrix), [&](auto zero) {
        using T = decltype(zero);
        const T* given = call.input<T>(matrix, rows * rows);
        return with_size<T>(rows, [&](auto size) {
            auto functions = taylor_functions(given, std::ldexp(factor, -halvings), order, size);
            Index entries = functions.size();
            std::vector<T> doubled(entries);
            Object table = call.own(PyList_New(levels + 1));
            for (Index left = halvings;; --left) {
                if (left <= levels) {
                    Object level = call.matrix(type_of<T>, (order + 1) * rows, rows);
                    T* out = call.output<T>(level, entries);
                    std::memcpy(out, functions.data(), entries * sizeof(T));
                    PyList_SetItem(table, left, Py_NewRef(level));
                }
                if (left == 0) return table;
                double_functions(functions.data(), doubled.data(), order, size);
                functions.swap(doubled);
            }
        });
    });
}

static Object action_of(Call& call, Object table, Object weight_table, double h, Object vectors,
                        double s) {
    Index size = call.extent(table, 1);
    Index terms = call.extent(weight_table, 0);
    Index pitch = call.extent(weight_table, 1);
    Index number = least(call.length(vectors), pitch);
    if (size > MOST_COLUMNS || terms > MOST_ORDER + 1) return Py_None;
    if (terms * size > call.extent(table, 0)) fail(PyExc_ValueError, "the table is too short");
    return in_double_or_wider(call.type(table), [&](auto zero) {
        using T = decltype(zero);
        const T* functions = call.input<T>(table, call.size(table));
        const double* weights = call.input<double>(weight_table, terms * pitch);
        // Row k is the vector that φ_k acts on.
        T mixed[(MOST_ORDER + 1) * MOST_COLUMNS];
        std::memset(mixed, 0, terms * size * sizeof(T));
        for (Index j = 0; j < number; ++j) {
            Object vector = call.item(vectors, j);
            if (vector == Py_None) continue;
            if (is_complex(call.type(vector)) && !IS_COMPLEX<T>) return Py_None;
            const auto* x = call.input<Wide<T>>(vector, size);
            double factor = 1;
            for (Index k = 0; k < terms; ++k) {
                if (double weight = weights[k * pitch + j])
                    add(&mixed[k * size], factor * weight, x, size);
                factor *= k ? s : h * s;
            }
        }
        Object result = call.vector(type_of<T>, size);
        T* out = call.output<T>(result, size);
        std::memset(out, 0, size * sizeof(T));
        for (Index row = terms * size - 1; row >= 0; --row)
            for (Index i = 0; i < size; ++i) out[i] += mixed[row] * functions[row * size + i];
        add(out, 1, mixed, size);  // the table holds E − I
        return result;
    });
}

KERNEL(table_action, Object table, Object weights, double h, Object vectors, Object fraction) {
    double s = fraction == Py_None ? 1 : call.number<double>(fraction);
    return action_of(call, table, weights, h, vectors, s);
}

// A list of `table_action` at each of the fractions, whose tables are in a dict. It returns None if
// one is missing or too short.
KERNEL(table_actions, Object tables, Object fractions, Object weights, double h, Object vectors) {
    Index count = call.length(fractions);
    Object values = call.own(PyList_New(count));
    for (Index i = 0; i < count; ++i) {
        Object fraction = call.item(fractions, i);
        Object table = PyDict_GetItem(tables, fraction);
        if (!table || call.extent(table, 0) < call.extent(weights, 0) * call.extent(table, 1))
            return Py_None;
        Object value = action_of(call, table, weights, h, vectors, call.number<double>(fraction));
        if (value == Py_None) return Py_None;
        PyList_SetItem(values, i, Py_NewRef(value));
    }
    return values;
}

// value − base − matrix change, in double precision: see `SmallPoint` in `xpexp.ode.systems.small`.
// It returns None unless `value` is a plain vector like the others.
KERNEL(linear_remainder, Object value, Object base, Object matrix, Object change) {
    Index size = call.size(base);
    if (!PyArray_CheckExact(value) || call.type(value) != NPY_DOUBLE) return Py_None;
    if (PyArray_NDIM(call.array(value)) != 1 || call.size(value) != size) return Py_None;
    const double* at_stage = call.input<double>(value, size);
    const double* at_start = call.input<double>(base, size);
    const double* rows = call.input<double>(matrix, size * size);
    const double* x = call.input<double>(change, size);
    Object result = call.vector(NPY_DOUBLE, size);
    double* out = call.output<double>(result, size);
    for (Index i = 0; i < size; ++i) {
        double product = 0;
        for (Index j = 0; j < size; ++j) product += rows[i * size + j] * x[j];
        out[i] = (at_stage[i] - at_start[i]) - product;
    }
    return result;
}
