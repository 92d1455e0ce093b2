// A solve with the LU factors of a narrow band: see `_swept` in `xpexp.backend.bands`.
#include "scalars.h"

namespace {
constexpr int WIDEST = 12;

// Eliminates with each entry of `b` in turn, going by STEP. The next WIDTH entries stay in
// registers, so that a row waits for one multiplication and addition.
template <int WIDTH, int STEP, class T>
void sweep(const T* factors, const npy_int32* exchanges, const T* b, T* x, Index size) {
    T window[WIDTH + 1];
    Index first = STEP > 0 ? 0 : size - 1;
    auto entry = [&](Index k) { return k < size ? b[first + STEP * k] : T(); };
    for (int k = 0; k < WIDTH; ++k) window[k] = entry(k);
    for (Index done = 0, i = first; done < size; ++done, i += STEP) {
        window[WIDTH] = entry(done + WIDTH);
        if (exchanges && exchanges[i] != i)
#pragma GCC unroll 12
            for (int k = 1; k <= WIDTH; ++k)
                if (exchanges[i] == i + k) std::swap(window[0], window[k]);
        T known = x[i] = window[0];
        const T* diagonal = factors + i * (WIDTH + 1) + (STEP > 0 ? 0 : WIDTH);
#pragma GCC unroll 12
        for (int k = 0; k < WIDTH; ++k)
            window[k] = window[k + 1] - diagonal[STEP * (k + 1)] * known;
    }
}

template <int STEP, int WIDTH = WIDEST, class... Rest> void sweep_of(Index width, Rest... rest) {
    if (width == WIDTH) sweep<WIDTH, STEP>(rest...);
    else if constexpr (WIDTH > 1) sweep_of<STEP, WIDTH - 1>(width, rest...);
}
}  // namespace

KERNEL(band_sweeps) {
    Index size = call.size(call[2]), below = call.extent(call[0], 1) - 1,
          above = call.extent(call[1], 1) - 1;
    int type = call.type(call[2]);
    if (least(below, above) < 1 || most(below, above) > WIDEST) return Py_None;
    if (PyArray_NDIM(call.array(call[4])) != 1 || call.type(call[4]) != type) return Py_None;
    return in_double(type, [&](auto zero) {
        using T = decltype(zero);
        const T *lower = call.input<T>(call[0], size * (below + 1)),
                *upper = call.input<T>(call[1], size * (above + 1));
        const T *inverse = call.input<T>(call[2], size), *b = call.input<T>(call[4], size);
        const npy_int32 *none = nullptr, *exchanges = call[3] == Py_None
                                                          ? none
                                                          : call.input<npy_int32>(call[3], size);
        PyObject* result = call.vector(type, size);
        T* x = call.output<T>(result, size);
        sweep_of<1>(below, lower, exchanges, b, x, size);
        sweep_of<-1>(above, upper, none, (const T*)x, x, size);
        for (Index i = 0; i < size; ++i) x[i] = x[i] * inverse[i];
        return result;
    });
}
