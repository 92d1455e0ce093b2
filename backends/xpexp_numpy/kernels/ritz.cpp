// The rational method's small problem. Each kernel has the arguments of its portable default in
// `xpexp.phi.methods.rational.estimate`.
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

// values[j * count + i] = q_j(points[i]), by the recurrence that the Hessenberg matrix holds.
template <class H, class T>
std::vector<T> basis_polynomials(const H* hessenberg, Index pitch, Index size, const T* points,
                                 Index count) {
    std::vector<T> values((size + 1) * count, convert<T>(1.0));
    for (Index j = 0; j < size; ++j) {
        T* __restrict following = &values[(j + 1) * count];
        for (Index i = 0; i < count; ++i) following[i] = points[i] * values[j * count + i];
        for (Index k = 0; k <= j; ++k)
            for (Index i = 0; i < count; ++i)
                following[i] += -hessenberg[k * pitch + j] * values[k * count + i];
        // What lies below the diagonal is a length.
        double inverse = 1 / real(hessenberg[(j + 1) * pitch + j]);
        for (Index i = 0; i < count; ++i) following[i] = inverse * following[i];
    }
    return values;
}
}  // namespace

KERNEL(ritz_modes, Object real_parts, Object imaginary_parts, Object packed_vectors, double gamma,
       double eps) {
    Index size = call.size(real_parts);
    const C* given = call.input<C>(real_parts, size);
    const double* imaginary = call.input<double>(imaginary_parts, size);
    const C* packed = call.input<C>(packed_vectors, size * size);
    std::vector<C> values(size);
    std::vector<C> vectors(packed, packed + size * size);
    double largest = 0;
    for (Index j = 0; j < size; ++j) {
        values[j] = given[j] + C{0, imaginary[j]};
        largest = greater(largest, magnitude(values[j]));
        if (imaginary[j] > 0 && j + 1 < size)
            for (C* pair = &vectors[j]; pair < vectors.data() + size * size; pair += size) {
                pair[0].im = pair[1].re;
                pair[1] = conj(pair[0]);
            }
    }
    std::vector<C> parts(size);
    double condition = solve_for_first_unit(vectors, parts.data(), size) ? 0 : INFINITY;
    Object ritz_values = call.vector(NPY_CDOUBLE, size);
    Object mode_rows = call.matrix(NPY_CDOUBLE, size, size);
    C* rates = call.output<C>(ritz_values, size);
    C* modes = call.output<C>(mode_rows, size * size);
    double floor = size * eps * largest;
    for (Index j = 0; j < size; ++j) {
        condition += magnitude(parts[j]);
        for (Index i = 0; i < size; ++i) modes[j * size + i] = vectors[i * size + j] * parts[j];
        C value = magnitude(values[j]) <= floor ? C{floor + 1e-300, 0} : values[j];
        rates[j] = 1 / gamma * (C{1, 0} - reciprocal(value));
    }
    return call.own(Py_BuildValue("OOd", ritz_values, mode_rows, condition));
}

KERNEL(in_modes, Object ritz_values, Object mode_rows, Object phi_weights, Object fractions,
       Index is_real) {
    Index size = call.size(ritz_values);
    Index order = call.size(phi_weights) - 1;
    Index outputs = call.length(fractions);
    if (order < 0 || order > MOST_ORDER) return Py_None;
    const C* ritz = call.input<C>(ritz_values, size);
    const C* modes = call.input<C>(mode_rows, size * size);
    const double* weights = call.input<double>(phi_weights, order + 1);
    return in_double(is_real ? NPY_DOUBLE : NPY_CDOUBLE, [&](auto zero) {
        using T = decltype(zero);
        Object result = call.matrix(type_of<T>, outputs, size);
        Object sizes = call.vector(NPY_DOUBLE, outputs);
        T* out = call.output<T>(result, outputs * size);
        double* largest = call.output<double>(sizes, outputs);
        std::memset(out, 0, outputs * size * sizeof(T));
        for (Index output = 0; output < outputs; ++output, out += size) {
            double s = call.number<double>(call.item(fractions, output));
            auto function = [&](auto z) {
                decltype(z) table[MOST_ORDER + 1];
                decltype(z) total = {};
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

KERNEL(worst_errors, Object hessenberg_matrix, Object solve_errors, Object coordinate_rows,
       Object test_points, Object exact_values, Index real_points, double gamma) {
    enum { REAL_AXIS, IMAGINARY_AXIS, ROUNDING, KINDS };
    Index outputs = call.extent(coordinate_rows, 0);
    Index size = call.extent(coordinate_rows, 1);
    Index pitch = call.extent(hessenberg_matrix, 1);
    Index count = call.size(test_points);
    if (pitch < size || size < 1) fail(PyExc_ValueError, "the Hessenberg matrix is too small");
    int type = promoted(call.type(hessenberg_matrix), call.type(coordinate_rows));
    return in_double(type, [&](auto zero) {
        return in_double(promoted(type, call.type(test_points)), [&](auto wide_zero) {
            // A real matrix stays real at complex points, which halves the work.
            using H = decltype(zero);
            using T = std::conditional_t<IS_COMPLEX<H>, H, decltype(wide_zero)>;
            const H* hessenberg = call.input<H>(hessenberg_matrix, (size + 1) * pitch);
            const H* coordinates = call.input<H>(coordinate_rows, outputs * size);
            const T* points = call.input<T>(test_points, count);
            const T* exact = call.input<T>(exact_values, outputs * count);
            const double* noise = call.input<double>(solve_errors, pitch);
            std::vector<T> values = basis_polynomials(hessenberg, pitch, size, points, count);
            std::vector<double> squares(count);
            for (Index j = 0; j <= size; ++j)
                for (Index i = 0; i < count; ++i)
                    squares[i] += real(values[j * count + i] * conj(values[j * count + i]));

            Object result = call.matrix(NPY_DOUBLE, KINDS, outputs);
            double* worst = call.output<double>(result, KINDS * outputs);
            double residual = std::fmin(1, magnitude(hessenberg[size * pitch + size - 1]) / gamma);
            std::vector<T> misses(count);
            for (Index s = 0; s < outputs; ++s, coordinates += size, exact += count) {
                double errors[KINDS] = {residual * magnitude(coordinates[size - 1])};
                misses.assign(exact, exact + count);
                for (Index j = 0; j < size; ++j) {
                    for (Index i = 0; i < count; ++i)
                        misses[i] += -coordinates[j] * values[j * count + i];
                    errors[ROUNDING] += noise[j] * magnitude(coordinates[j]);
                }
                for (Index i = 0; i < count; ++i) {
                    double miss = magnitude(misses[i]) / std::sqrt(squares[i]);
                    double& error = errors[i < real_points ? REAL_AXIS : IMAGINARY_AXIS];
                    if (miss > error) error = miss;
                }
                if (!std::isfinite(errors[ROUNDING])) errors[REAL_AXIS] = NAN;
                for (Index k = 0; k < KINDS; ++k) worst[k * outputs + s] = errors[k];
            }
            return result;
        });
    });
}
