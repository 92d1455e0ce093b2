// Loops over one chunk, which several kernels share.
#pragma once

#include <limits>

#include "pool.h"

// Whether 0 <= indices[i] < bound throughout. It has no branch, so that it vectorises: an index
// is out of range exactly where it or last - index has its sign bit set.
template <class I> bool all_below(const I* indices, Index count, Index bound) {
    using Bits = std::make_unsigned_t<I>;
    Bits last = Bits(least(bound - 1, std::numeric_limits<I>::max()));
    Bits signs = 0;
    for (Index i = 0; i < count; ++i) signs |= Bits(indices[i]) | (last - Bits(indices[i]));
    return I(signs) >= 0;
}

// out (+)= a x, where x may be in the other precision.
template <bool ADD, class T, class X> void scale(T* __restrict out, T a, const X* x, Index count) {
    if constexpr (IS_COMPLEX<T>)
        if (a.im == 0) return scale<ADD>(&out->re, a.re, &x->re, 2 * count);
    for (Index i = 0; i < count; ++i)
        out[i] = ADD ? out[i] + a * convert<T>(x[i]) : a * convert<T>(x[i]);
}

// out = a x + b y + c out
template <class T>
void add_three(T* __restrict out, T a, const T* x, T b, const T* y, T c, Index count) {
    if constexpr (IS_COMPLEX<T>)
        if (a.im == 0 && b.im == 0 && c.im == 0)
            return add_three(&out->re, a.re, &x->re, b.re, &y->re, c.re, 2 * count);
    for (Index i = 0; i < count; ++i) out[i] = a * x[i] + b * y[i] + c * out[i];
}

// The term on the entries from `start` on, of which `product` is the operator's part.
template <class T>
void recur(const Term<T>& term, const T* product, const T* current, T* previous, Index start,
           Index count) {
    add_three(previous + start, term.alpha, product, term.beta, current + start, term.gamma, count);
    for (Index k = 0; k < term.count; ++k) {
        T* sum = term.sums + k * term.size + start;
        if (term.owed) scale<true>(sum, term.owed[k], current + start, count);
        scale<true>(sum, term.weights[k], previous + start, count);
    }
}
