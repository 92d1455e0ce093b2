// Vectors in space. P is a number, or a pack that holds one for each of several nodes.
#pragma once

#include "../kernels/loops.h"

// The fields of `xpexp.shallow_water.equations.stencil.Flow`.
enum { FLOW_STATE, FLOW_VORTICITY, FLOW_GRAVITY, FLOW_VISCOSITY, FLOW_RATES };

// The flow's diagonal, or null if it has none.
template <class R> const R* rates_of(Call& call, Object flow, Index size) {
    Object rates = call.item(flow, FLOW_RATES);
    return rates == Py_None ? nullptr : call.input<R>(rates, size);
}

template <class P> struct Triple {
    P x, y, z;

    friend INLINE Triple operator+(Triple a, Triple b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
    friend INLINE Triple operator-(Triple a, Triple b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
    friend INLINE Triple operator-(Triple a) { return {-a.x, -a.y, -a.z}; }
    template <class S> friend INLINE Triple operator*(S s, Triple a) {
        return {s * a.x, s * a.y, s * a.z};
    }
};

// These add to `total` term by term, so that each product is one fused multiply-add.
template <class P> INLINE P dot(Triple<P> a, Triple<P> b, P total = P()) {
    return total + a.x * b.x + a.y * b.y + a.z * b.z;
}
template <class P> INLINE Triple<P> cross(Triple<P> a, Triple<P> b, Triple<P> total = Triple<P>()) {
    return {total.x + a.y * b.z - a.z * b.y, total.y + a.z * b.x - a.x * b.z,
            total.z + a.x * b.y - a.y * b.x};
}

// The three values from `at` on, `stride` apart.
template <class P, class R> INLINE Triple<P> triple(const R* at, Index stride) {
    return {load<P>(at), load<P>(at + stride), load<P>(at + 2 * stride)};
}

template <class P, class R> INLINE void put(R* at, Index stride, Triple<P> values) {
    store(at, values.x);
    store(at + stride, values.y);
    store(at + 2 * stride, values.z);
}

// The linearised mass flux and energy at a node. With `midway` 1/2 they give the difference of F.
template <class P> struct Carried {
    Triple<P> flux;
    P energy;

    template <class R>
    INLINE Carried(const R* state, const R* x, Index stride, R gravity, R midway) {
        Triple<P> wind = triple<P>(x, stride), velocity = triple<P>(state, stride) + midway * wind;
        P rise = load<P>(x + 3 * stride), depth = load<P>(state + 3 * stride) + midway * rise;
        flux = rise * velocity + depth * wind, energy = dot(velocity, wind, gravity * rise);
    }
};

// |u| + √(g h)
template <class R> INLINE R wave_speed(const R* state, Index stride, R gravity) {
    Triple<R> wind = triple<R>(state, stride);
    R depth = state[3 * stride],
      squares[] = {dot(wind, wind), gravity * (depth < 0 ? -depth : depth)};
    if constexpr (sizeof(R) == 4) return __builtin_sqrtf(squares[0]) + __builtin_sqrtf(squares[1]);
    else return __builtin_sqrt(squares[0]) + __builtin_sqrt(squares[1]);
}
