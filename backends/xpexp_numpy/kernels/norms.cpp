// The norm of a time step's errors: see `scaled_norm` in `xpexp.ode.tolerance`.
#include "pool.h"
#include "scalars.h"

namespace {
// Ratios whose squares overflow are multiplied by this first.
constexpr double SHRINK = 0x1p-600;

// A number that stands for all the entries, or an array of them.
template <class R> struct Entries {
    double common = 0;
    const R* each = nullptr;

    Entries(Call& call, Object given, Index size) {
        if (PyFloat_Check(given)) common = PyFloat_AsDouble(given);
        else each = call.input<R>(given, size);
    }
};

template <class T> struct Ratios {
    Entries<Real<T>> rtol, atol;
    std::vector<const T*> states;
    // Null for a vector of ones.
    const T* x;

    // Σ (factor |x| / (atol + rtol max |state|))², over one chunk.
    double squares(Index start, Index count, double factor) const {
        double scales[CHUNK];
        std::memset(scales, 0, count * sizeof(double));
        for (const T* state : states)
            for (Index i = 0; i < count; ++i)
                scales[i] = greater(scales[i], magnitude(convert<Wide<T>>(state[start + i])));
        for (Index i = 0; i < count; ++i) {
            scales[i] *= rtol.each ? rtol.each[start + i] : rtol.common;
            scales[i] += atol.each ? atol.each[start + i] : atol.common;
        }
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (Index i = 0; i < count; ++i) {
            double size = x ? magnitude(convert<Wide<T>>(x[start + i])) : 1;
            double ratio = size / scales[i] * factor;
            total += ratio * ratio;
        }
        return total;
    }

    double norm(Index size, double factor) const {
        if (size <= CHUNK) return std::sqrt(squares(0, size, factor)) / factor;
        std::vector<double> partial(parts(size, CHUNK));
        in_chunks(size, (states.size() + 1) * size * sizeof(T), [&](Index start, Index count) {
            partial[start / CHUNK] = squares(start, count, factor);
        });
        double total = 0;
        for (double each : partial) total += each;
        return std::sqrt(total) / factor;
    }
};
}  // namespace

KERNEL(scaled_norm, Object rtol, Object atol, Object states, Object vector) {
    Object first = call.item(states, 0);
    Index size = call.size(first);
    int type = call.type(first);
    if (vector != Py_None) type = promoted(type, call.type(vector));
    return with_type(type, [&](auto zero) {
        using T = decltype(zero);
        Ratios<T> ratios = {{call, rtol, size}, {call, atol, size}};
        for (Index k = 0, count = call.length(states); k < count; ++k)
            ratios.states.push_back(call.input<T>(call.item(states, k), size));
        ratios.x = vector == Py_None ? nullptr : call.input<T>(vector, size);
        double norm = ratios.norm(size, 1);
        if (std::isinf(norm)) norm = ratios.norm(size, SHRINK);
        return call.own(PyFloat_FromDouble(norm / std::sqrt(size)));
    });
}
