// Complex numbers, and packs of reals that fill a vector register.
#pragma once

#include <cstddef>
#include <cstring>
#include <type_traits>

#define INLINE inline __attribute__((always_inline))

using Index = std::ptrdiff_t;
INLINE Index least(Index a, Index b) { return a < b ? a : b; }
INLINE Index most(Index a, Index b) { return a > b ? a : b; }
// size / each, rounded up.
INLINE Index parts(Index size, Index each) { return (size + each - 1) / each; }

// std::complex checks each product for NaN, which keeps a loop from being vectorised.
template <class R> struct Complex {
    R re, im;

    friend INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
    friend INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
    friend INLINE Complex operator-(Complex a) { return {-a.re, -a.im}; }
    friend INLINE Complex operator*(R a, Complex b) { return {a * b.re, a * b.im}; }
    friend INLINE Complex operator*(Complex a, Complex b) {
        return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
    }
    INLINE void operator+=(Complex other) { *this = *this + other; }
};

template <class R> INLINE R real(R x) { return x; }
template <class R> INLINE R real(Complex<R> x) { return x.re; }
template <class R> INLINE R imag(R) { return 0; }
template <class R> INLINE R imag(Complex<R> x) { return x.im; }
template <class R> INLINE R conj(R x) { return x; }
template <class R> INLINE Complex<R> conj(Complex<R> x) { return {x.re, -x.im}; }

template <class T> using Real = decltype(real(T()));
template <class T> constexpr bool IS_COMPLEX = !std::is_same_v<T, Real<T>>;
template <class T> using Wide = std::conditional_t<IS_COMPLEX<T>, Complex<double>, double>;

// A real type takes the real part.
template <class T, class From> INLINE T convert(From x) {
    if constexpr (IS_COMPLEX<T>) return {Real<T>(real(x)), Real<T>(imag(x))};
    else return T(real(x));
}

template <class R, int COUNT> struct PackOf {
    typedef R type __attribute__((vector_size(COUNT * sizeof(R))));
};
#ifdef __AVX2__
constexpr int REGISTER_BYTES = 32;
#else
constexpr int REGISTER_BYTES = 16;
#endif
template <class R> constexpr int LANES = REGISTER_BYTES / sizeof(R);
template <class R, int COUNT = LANES<R>> using Pack = typename PackOf<R, COUNT>::type;

// P is a pack or a single number. Neither needs to be aligned.
template <class P, class R> INLINE P load(const R* from) {
    P value;
    std::memcpy(&value, from, sizeof value);
    return value;
}
template <class P, class R> INLINE void store(R* to, P value) {
    std::memcpy(to, &value, sizeof value);
}
