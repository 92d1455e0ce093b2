// Functions of one number in double precision, for the kernels on small host arrays.
#pragma once

#include <array>
#include <cmath>

#include "call.h"

// That of `xpexp.linalg.phi_scalar`.
constexpr int SERIES_TERMS = 18;
constexpr Index MOST_ORDER = 12;

inline constexpr auto INVERSE_FACTORIALS = [] {
    std::array<double, SERIES_TERMS + 3 * MOST_ORDER + 1> values = {1};
    for (size_t k = 1; k < values.size(); ++k) values[k] = values[k - 1] / k;
    return values;
}();

// Calls `body` with a zero of a type in double precision. For any other type it returns None.
template <class Body> Object in_double(int type, Body body) {
    if (type == NPY_DOUBLE) return body(0.0);
    if (type == NPY_CDOUBLE) return body(Complex<double>());
    return Py_None;
}

INLINE double magnitude(double z) { return std::abs(z); }
INLINE double magnitude(Complex<double> z) {
    double square = z.re * z.re + z.im * z.im;
    return 1e-290 < square && square < 1e290 ? std::sqrt(square) : std::hypot(z.re, z.im);
}

// Unlike std::fmax, it keeps a NaN.
INLINE double greater(double kept, double other) {
    return other > kept || other != other ? other : kept;
}

INLINE double exponential(double z) { return std::exp(z); }
INLINE Complex<double> exponential(Complex<double> z) {
    return std::exp(z.re) * Complex<double>{std::cos(z.im), std::sin(z.im)};
}

// It is scaled first, so that no square overflows.
template <class T> T reciprocal(T z) {
    double scale = 1 / (std::abs(real(z)) + std::abs(imag(z)));
    T unit = scale * z;
    return scale / real(unit * conj(unit)) * conj(unit);
}

// out[k * pitch] = φ_k(z), for k up to `order`.
template <class T> INLINE void phis(T z, Index order, T* out, Index pitch) {
    double radius = order > 1 ? 0.6 * order : 1;
    T value = {};
    if (order && real(z * conj(z)) < radius * radius) {
        for (Index k = SERIES_TERMS + 3 * order - 1; k >= 0; --k) {
            value = value * z + convert<T>(INVERSE_FACTORIALS[k]);
            if (k <= order) out[k * pitch] = value;
        }
        return;
    }
    T inverse = reciprocal(z);
    out[0] = value = exponential(z);
    for (Index k = 1; k <= order; ++k)
        out[k * pitch] = value = (value - convert<T>(INVERSE_FACTORIALS[k - 1])) * inverse;
}
