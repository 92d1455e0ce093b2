// The exponentials of a stack of small matrices. `xpexp.batch.exponential` has the formulas.
#include "../kernels/scalars.h"
#include "lanes.h"

namespace {
// A pack of numbers of type T.
template <class T>
using Lanes = std::conditional_t<IS_COMPLEX<T>, Complex<Pack<Real<T>>>, Pack<Real<T>>>;

template <class T> INLINE Lanes<T> read(const T* from, Index stride, Index count) {
    if constexpr (IS_COMPLEX<T>)
        return {gather(&from->re, 2 * stride, count), gather(&from->im, 2 * stride, count)};
    else return gather(from, stride, count);
}

template <class T> INLINE void write(T* to, Index stride, Index count, Lanes<T> x) {
    if constexpr (IS_COMPLEX<T>) {
        scatter(&to->re, 2 * stride, count, x.re);
        scatter(&to->im, 2 * stride, count, x.im);
    } else scatter(to, stride, count, x);
}

// |Re x| + |Im x|
template <class P> INLINE P size_of(P x) { return absolute(x); }
template <class P> INLINE P size_of(Complex<P> x) { return absolute(x.re) + absolute(x.im); }

template <class Mask, class P> INLINE P choose(Mask mask, P a, P b) { return mask ? a : b; }
template <class Mask, class P> INLINE Complex<P> choose(Mask mask, Complex<P> a, Complex<P> b) {
    return {mask ? a.re : b.re, mask ? a.im : b.im};
}

template <class P> INLINE P plus_real(P x, P real) { return x + real; }
template <class P> INLINE Complex<P> plus_real(Complex<P> x, P real) { return {x.re + real, x.im}; }

// out = left right, where `left` is square.
template <class V, class Size, class Columns>
INLINE void multiply(const V* left, const V* right, V* __restrict out, Size n, Columns columns) {
    constexpr Index WIDTH = 4;
    for (Index i = 0; i < n; ++i) {
        Index j = 0;
        for (; j + WIDTH <= columns; j += WIDTH) {
            V totals[WIDTH] = {};
            for (Index k = 0; k < n; ++k)
                for (Index w = 0; w < WIDTH; ++w)
                    totals[w] += left[i * n + k] * right[k * columns + j + w];
            for (Index w = 0; w < WIDTH; ++w) out[i * columns + j + w] = totals[w];
        }
        for (; j < columns; ++j) {
            V total = {};
            for (Index k = 0; k < n; ++k) total += left[i * n + k] * right[k * columns + j];
            out[i * columns + j] = total;
        }
    }
}

// Halves each matrix until its norm is at most 1/2, and returns how often. One that would need more
// than `limit` halvings becomes NaN.
template <class R, class V, class Size> Pack<R> scale_down(V* matrix, Size n, Index limit) {
    Pack<R> norm = {};
    for (Index j = 0; j < n; ++j) {
        Pack<R> column = {};
        for (Index i = 0; i < n; ++i) column += size_of(matrix[i * n + j]);
        norm = (column > norm) | (column != column) ? column : norm;
    }
    Pack<R> halvings = {};
    Pack<R> factor = halvings + 1;
    for (Index k = 0; k < limit && any_lane(factor * norm > R(0.5)); ++k) {
        auto is_large = factor * norm > R(0.5);
        halvings = is_large ? halvings + 1 : halvings;
        factor = is_large ? R(0.5) * factor : factor;
    }
    factor = factor * norm <= R(0.5) ? factor : factor + R(NAN);
    for (Index i = 0; i < n * n; ++i) matrix[i] = factor * matrix[i];
    return halvings;
}

// E − I by Paterson and Stockmeyer's rule. `powers` holds the matrix, and has room for four.
template <class R, class V, class Size>
void taylor(V* powers, V* __restrict total, V* __restrict product, Size n, Index degree) {
    Index square = n * n;
    for (Index p = 1; p < 4; ++p)
        multiply(powers, powers + (p - 1) * square, powers + p * square, n, n);
    for (Index i = 0; i < square; ++i) product[i] = V{};
    for (Index first = degree - 3; first > 0; first -= 4) {
        if (first < degree - 3) multiply(powers + 3 * square, total, product, n, n);
        Pack<R> weights[4];
        for (Index p = 0; p < 4; ++p) weights[p] = Pack<R>{} + R(INVERSE_FACTORIALS[first + p]);
        for (Index i = 0; i < square; ++i) {
            V sum = product[i];
            for (Index p = 3; p >= 0; --p) sum += weights[p] * powers[p * square + i];
            total[i] = sum;
        }
    }
}

// From E − I to the power 2^halvings of E.
template <class R, class V, class Size>
void square_up(V* __restrict rest, V* __restrict scratch, Size n, Pack<R> halvings) {
    V* product = scratch;
    V* diagonal = product + n * n;
    V* less_one = diagonal + n;
    Pack<R> one = Pack<R>{} + 1;
    for (Index i = 0; i < n; ++i) {
        less_one[i] = rest[i * (n + 1)];
        diagonal[i] = plus_real(less_one[i], one);
        rest[i * (n + 1)] = V{};
    }
    for (R level = 0; any_lane(halvings > level); ++level) {
        auto goes_on = halvings > level;
        multiply(rest, rest, product, n, n);
        for (Index i = 0; i < n; ++i)
            for (Index j = 0; j < n; ++j) {
                V& entry = rest[i * n + j];
                V next = product[i * n + j] + entry * (diagonal[i] + diagonal[j]);
                entry = choose(goes_on, next, entry);
            }
        for (Index i = 0; i < n; ++i) {
            V returning = product[i * (n + 1)];
            V small = less_one[i] * plus_real(diagonal[i], one) + returning;
            V squared = diagonal[i] * diagonal[i] + returning;
            auto is_slow = size_of(small) < R(0.5);
            V next = choose(is_slow, plus_real(small, one), squared);
            less_one[i] = choose(is_slow, small, plus_real(squared, -one));
            diagonal[i] = choose(goes_on, next, diagonal[i]);
            rest[i * (n + 1)] = V{};
        }
    }
    for (Index i = 0; i < n; ++i) rest[i * (n + 1)] = diagonal[i];
}
}  // namespace

KERNEL(stack_flow, Object matrices, Object vectors, Index pieces, Index degree, Index limit) {
    Index members = call.extent(matrices, 0);
    Index size = call.extent(matrices, 1);
    if (degree < 4 || degree % 4 || degree >= Index(INVERSE_FACTORIALS.size()) || pieces < 1)
        fail(PyExc_ValueError, "the degree must be a small multiple of 4, with at least one piece");
    bool has_vectors = vectors != Py_None;
    Index columns = has_vectors ? call.extent(vectors, 2) : size;
    Index square = size * size;
    Index block = size * columns;
    return with_type(call.type(matrices), [&](auto zero) {
        using T = decltype(zero);
        using R = Real<T>;
        using V = Lanes<T>;
        const T* given = call.input<T>(matrices, members * square);
        const T* starts = has_vectors ? call.input<T>(vectors, members * block) : nullptr;
        Object result = call.shaped_like(has_vectors ? vectors : matrices, type_of<T>);
        T* out = call.output<T>(result, members * block);
        Index room = 6 * square + 2 * block;
        Index products = 16 * square * (size + 4) + pieces * size * block;
        with_size(size, [&](auto n) {
            in_groups<R, V>(members, room, products, [&](Index first, Index count, V* scratch) {
                V* flow = scratch;
                V* product = flow + square;
                V* powers = product + square;
                Pack<R> fraction = Pack<R>{} + R(1.0 / pieces);
                for (Index i = 0; i < square; ++i)
                    powers[i] = fraction * read(given + first * square + i, square, count);
                Pack<R> halvings = scale_down<R>(powers, n, limit);
                taylor<R>(powers, flow, product, n, degree);
                square_up<R>(flow, product, n, halvings);

                V* value = flow;
                if (has_vectors) {
                    value = powers + 4 * square;
                    V* next = value + block;
                    for (Index i = 0; i < block; ++i)
                        value[i] = read(starts + first * block + i, block, count);
                    for (Index piece = 0; piece < pieces; ++piece) {
                        multiply(flow, value, next, n, columns);
                        std::swap(value, next);
                    }
                }
                for (Index i = 0; i < block; ++i)
                    write(out + first * block + i, block, count, value[i]);
            });
        });
        return result;
    });
}
