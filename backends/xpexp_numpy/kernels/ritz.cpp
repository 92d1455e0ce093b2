// The rational method's small problem. Each kernel has the arguments of its portable default in
// `xpexp.phi.methods.rational.estimate`.
#include <complex>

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

// The fields of `Modes`, from eigenvalues and from eigenvectors of unit length as columns.
Object as_modes(Call& call, const std::vector<C>& values, const std::vector<C>& vectors,
                double gamma, double eps) {
    Index size = values.size();
    double largest = 0;
    for (C value : values) largest = greater(largest, magnitude(value));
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

// The eigenvalue of [[a, b], [c, d]] that is nearer to d.
C wilkinson_shift(C a, C b, C c, C d) {
    C half = 0.5 * (a - d);
    C square = half * half + b * c;
    auto root = std::sqrt(std::complex<double>(square.re, square.im));
    C away = {root.real(), root.imag()};
    C sum = real(conj(half) * away) < 0 ? half - away : half + away;
    return magnitude(sum) > 0 ? d - b * c * reciprocal(sum) : d;
}

// One step of the QR algorithm on rows first to last of `t`, whose rotations `q` gathers.
void qr_step(C* t, C* q, Index size, Index first, Index last) {
    auto at = [&](Index i, Index j) -> C& { return t[i * size + j]; };
    C x = at(first, first) - wilkinson_shift(at(last - 1, last - 1), at(last - 1, last),
                                             at(last, last - 1), at(last, last));
    C y = at(first + 1, first);
    for (Index k = first; k < last; ++k) {
        double inverse = 1 / std::sqrt(real(x * conj(x)) + real(y * conj(y)));
        C a = inverse * x;
        C b = inverse * y;
        auto rotate = [](C& u, C& v, C a, C b) {
            C old = u;
            u = a * old + b * v;
            v = conj(a) * v - conj(b) * old;
        };
        for (Index j = most(k - 1, first); j < size; ++j)
            rotate(at(k, j), at(k + 1, j), conj(a), conj(b));
        for (Index i = 0; i <= least(k + 2, last); ++i) rotate(at(i, k), at(i, k + 1), a, b);
        for (Index i = 0; i < size; ++i) rotate(q[i * size + k], q[i * size + k + 1], a, b);
        x = at(k + 1, k);
        if (k + 2 <= last) y = at(k + 2, k);
    }
}

// Brings the Hessenberg matrix `t` to Schur's form. It returns false if that takes too long.
bool triangularise(C* t, C* q, Index size, double eps) {
    auto weight = [&](Index i, Index j) {
        return std::abs(t[i * size + j].re) + std::abs(t[i * size + j].im);
    };
    Index steps_left = 10 * size;
    for (Index last = size - 1; last > 0;) {
        Index first = last;
        while (first > 0 && !(weight(first, first - 1) <=
                              eps * (weight(first, first) + weight(first - 1, first - 1))))
            --first;
        if (first == last) --last;
        else if (steps_left-- == 0) return false;
        else qr_step(t, q, size, first, last);
    }
    return true;
}
}  // namespace

// `diagonalise`, for the first `size` rows and columns of a real matrix. LAPACK takes five times as
// long on so few. It returns None where the iteration fails.
KERNEL(hessenberg_modes, Object hessenberg, Index size, double gamma, double eps) {
    Index pitch = call.extent(hessenberg, 1);
    if (size < 1 || size > pitch) fail(PyExc_ValueError, "the Hessenberg matrix is too small");
    const double* given = call.input_rows<double>(hessenberg, 0, size, pitch);
    std::vector<C> t(size * size);
    std::vector<C> q(size * size);
    for (Index i = 0; i < size; ++i) {
        for (Index j = most(i - 1, 0); j < size; ++j) t[i * size + j].re = given[i * pitch + j];
        q[i * size + i].re = 1;
    }
    if (!triangularise(t.data(), q.data(), size, eps)) return Py_None;

    std::vector<C> values(size);
    std::vector<C> vectors(size * size);
    std::vector<C> x(size);
    for (Index j = 0; j < size; ++j) {
        values[j] = t[j * size + j];
        x[j] = {1, 0};
        for (Index i = j - 1; i >= 0; --i) {
            C sum = {};
            for (Index k = i + 1; k <= j; ++k) sum += t[i * size + k] * x[k];
            x[i] = sum * reciprocal(values[j] - t[i * size + i]);
        }
        double square = 0;
        for (Index k = 0; k <= j; ++k) square += real(x[k] * conj(x[k]));
        if (!std::isfinite(square)) return Py_None;
        double inverse = 1 / std::sqrt(square);
        for (Index i = 0; i < size; ++i)
            for (Index k = 0; k <= j; ++k)
                vectors[i * size + j] += inverse * (q[i * size + k] * x[k]);
        // The φ functions of a real number are cheaper.
        if (std::abs(values[j].im) <= eps * std::abs(values[j].re)) values[j].im = 0;
    }
    return as_modes(call, values, vectors, gamma, eps);
}

KERNEL(ritz_modes, Object real_parts, Object imaginary_parts, Object packed_vectors, double gamma,
       double eps) {
    Index size = call.size(real_parts);
    const C* given = call.input<C>(real_parts, size);
    const double* imaginary = call.input<double>(imaginary_parts, size);
    const C* packed = call.input<C>(packed_vectors, size * size);
    std::vector<C> values(size);
    std::vector<C> vectors(packed, packed + size * size);
    for (Index j = 0; j < size; ++j) {
        values[j] = given[j] + C{0, imaginary[j]};
        if (imaginary[j] > 0 && j + 1 < size)
            for (C* pair = &vectors[j]; pair < vectors.data() + size * size; pair += size) {
                pair[0].im = pair[1].re;
                pair[1] = conj(pair[0]);
            }
    }
    return as_modes(call, values, vectors, gamma, eps);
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
