// The rational method's small problem. Each kernel has the arguments of its portable default in
// `xpexp.phi.methods.rational.ritz`.
#include "scalars.h"

namespace {
using C = Complex<double>;

// Solves rows x = e₁ by elimination with row exchanges. It returns false at a zero pivot.
bool solve_for_first_unit(std::vector<C> rows, C* x, Index size) {
    x[0] = {1, 0};
    for (Index k = 0; k < size; ++k) {
        auto weight = [&](Index i) {
            return std::abs(rows[i * size + k].re) + std::abs(rows[i * size + k].im);
        };
        Index pivot = k;
        for (Index i = k + 1; i < size; ++i) pivot = weight(i) > weight(pivot) ? i : pivot;
        if (weight(pivot) == 0) return false;
        for (Index j = k; j < size; ++j) std::swap(rows[k * size + j], rows[pivot * size + j]);
        std::swap(x[k], x[pivot]);
        C inverse = rows[k * size + k] = reciprocal(rows[k * size + k]);
        for (Index i = k + 1; i < size; ++i) {
            C ratio = -(rows[i * size + k] * inverse);
            for (Index j = k + 1; j < size; ++j) rows[i * size + j] += ratio * rows[k * size + j];
            x[i] += ratio * x[k];
        }
    }
    for (Index k = size - 1; k >= 0; --k) {
        for (Index j = k + 1; j < size; ++j) x[k] += -(rows[k * size + j] * x[j]);
        x[k] = x[k] * rows[k * size + k];
    }
    return true;
}
}  // namespace

KERNEL(ritz_modes) {
    Index size = call.size(call[0]);
    const C *given = call.input<C>(call[0], size), *packed = call.input<C>(call[2], size * size);
    const double *imaginary = call.input<double>(call[1], size),
                 gamma = call.number<double>(call[3]), eps = call.number<double>(call[4]);
    std::vector<C> values(size), shares(size), vectors(packed, packed + size * size);
    double largest = 0, condition = 0;
    for (Index j = 0; j < size; ++j) {
        values[j] = given[j] + C{0, imaginary[j]};
        largest = greater(largest, magnitude(values[j]));
        if (imaginary[j] > 0 && j + 1 < size)
            for (C* pair = &vectors[j]; pair < vectors.data() + size * size; pair += size)
                pair[0].im = pair[1].re, pair[1] = conj(pair[0]);
    }
    if (!solve_for_first_unit(vectors, shares.data(), size)) condition = INFINITY;
    PyObject *ritz = call.vector(NPY_CDOUBLE, size), *modes = call.matrix(NPY_CDOUBLE, size, size);
    C *rates = call.output<C>(ritz, size), *out = call.output<C>(modes, size * size);
    double floor = size * eps * largest;
    for (Index j = 0; j < size; ++j) {
        condition += magnitude(shares[j]);
        for (Index i = 0; i < size; ++i) out[j * size + i] = vectors[i * size + j] * shares[j];
        C value = magnitude(values[j]) <= floor ? C{floor + 1e-300, 0} : values[j];
        rates[j] = 1 / gamma * (C{1, 0} - reciprocal(value));
    }
    return call.own(Py_BuildValue("OOd", ritz, modes, condition));
}

KERNEL(in_modes) {
    Index size = call.size(call[0]), order = call.size(call[2]) - 1, outputs = call.length(call[3]);
    if (order < 0 || order > MOST_ORDER) return Py_None;
    const C *ritz = call.input<C>(call[0], size), *modes = call.input<C>(call[1], size * size);
    const double* weights = call.input<double>(call[2], order + 1);
    return in_double(call.integer(call[4]) ? NPY_DOUBLE : NPY_CDOUBLE, [&](auto zero) {
        using T = decltype(zero);
        PyObject *result = call.matrix(type_of<T>, outputs, size),
                 *sizes = call.vector(NPY_DOUBLE, outputs);
        T* out = call.output<T>(result, outputs * size);
        double* largest = call.output<double>(sizes, outputs);
        std::memset(out, 0, outputs * size * sizeof(T));
        for (Index output = 0; output < outputs; ++output, out += size) {
            double s = call.number<double>(call.item(call[3], output));
            auto function = [&](auto z) {
                decltype(z) table[MOST_ORDER + 1], total = {};
                phis(s * z, order, table, 1);
                for (Index k = order; k >= 0; --k) total = s * total + weights[k] * table[k];
                return convert<C>(total);
            };
            largest[output] = 0;
            for (Index j = 0; j < size; ++j) {
                C value = ritz[j].im == 0 ? function(ritz[j].re) : function(ritz[j]);
                largest[output] = greater(largest[output], magnitude(value));
                for (Index i = 0; i < size; ++i) out[i] += convert<T>(value * modes[j * size + i]);
            }
        }
        return call.own(PyTuple_Pack(2, result, sizes));
    });
}

KERNEL(worst_errors) {
    Index size = call.extent(call[2], 1), outputs = call.extent(call[2], 0);
    Index pitch = call.extent(call[0], 1), count = call.size(call[3]),
          split = call.integer(call[5]);
    if (pitch < size || size < 1) fail(PyExc_ValueError, "the Hessenberg matrix is too small");
    int type = promoted(call.type(call[0]), call.type(call[2]));
    return in_double(type, [&](auto zero) {
        return in_double(promoted(type, call.type(call[3])), [&](auto wide_zero) {
            // A real matrix stays real at complex points, which halves the work.
            using H = decltype(zero);
            using T = std::conditional_t<IS_COMPLEX<H>, H, decltype(wide_zero)>;
            const H *columns = call.input<H>(call[0], (size + 1) * pitch),
                    *coordinates = call.input<H>(call[2], outputs * size);
            const T *points = call.input<T>(call[3], count),
                    *exact = call.input<T>(call[4], outputs * count);
            const double *noise = call.input<double>(call[1], pitch),
                         gamma = call.number<double>(call[6]);
            std::vector<T> values((size + 1) * count, convert<T>(1.0)), misses(count);
            std::vector<double> squares(count, 1.0);
            for (Index j = 0; j < size; ++j) {
                T* __restrict following = &values[(j + 1) * count];
                for (Index i = 0; i < count; ++i) following[i] = points[i] * values[j * count + i];
                for (Index k = 0; k <= j; ++k)
                    for (Index i = 0; i < count; ++i)
                        following[i] += -columns[k * pitch + j] * values[k * count + i];
                // What lies below the diagonal is a length.
                double inverse = 1 / real(columns[(j + 1) * pitch + j]);
                for (Index i = 0; i < count; ++i) {
                    following[i] = inverse * following[i];
                    squares[i] += real(following[i] * conj(following[i]));
                }
            }
            PyObject* result = call.matrix(NPY_DOUBLE, 3, outputs);
            double* worst = call.output<double>(result, 3 * outputs);
            double reach = std::fmin(1, magnitude(columns[size * pitch + size - 1]) / gamma);
            for (Index s = 0; s < outputs; ++s, coordinates += size, exact += count) {
                double errors[3] = {reach * magnitude(coordinates[size - 1]), 0, 0};
                misses.assign(exact, exact + count);
                for (Index j = 0; j < size; ++j) {
                    for (Index i = 0; i < count; ++i)
                        misses[i] += -coordinates[j] * values[j * count + i];
                    errors[2] += noise[j] * magnitude(coordinates[j]);
                }
                for (Index i = 0; i < count; ++i) {
                    double miss = magnitude(misses[i]) / std::sqrt(squares[i]);
                    if (miss > errors[i >= split]) errors[i >= split] = miss;
                }
                errors[0] += 0 * errors[2];
                for (Index k = 0; k < 3; ++k) worst[k * outputs + s] = errors[k];
            }
            return result;
        });
    });
}
