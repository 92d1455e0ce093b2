// A solve with the LU factors of a narrow band: see `_swept` in `xpexp.linalg.bands`.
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
        T known = window[0];
        x[i] = known;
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

KERNEL(band_sweeps, Object lower_factor, Object upper_factor, Object inverse_diagonal,
       Object row_exchanges, Object right_side) {
    Index size = call.size(inverse_diagonal);
    Index below = call.extent(lower_factor, 1) - 1;
    Index above = call.extent(upper_factor, 1) - 1;
    int type = call.type(inverse_diagonal);
    if (least(below, above) < 1 || most(below, above) > WIDEST) return Py_None;
    if (PyArray_NDIM(call.array(right_side)) != 1 || call.type(right_side) != type) return Py_None;
    return in_double(type, [&](auto zero) {
        using T = decltype(zero);
        const T* lower = call.input<T>(lower_factor, size * (below + 1));
        const T* upper = call.input<T>(upper_factor, size * (above + 1));
        const T* inverse = call.input<T>(inverse_diagonal, size);
        const T* b = call.input<T>(right_side, size);
        const npy_int32* no_exchanges = nullptr;
        const npy_int32* exchanges = no_exchanges;
        if (row_exchanges != Py_None) exchanges = call.input<npy_int32>(row_exchanges, size);
        Object result = call.vector(type, size);
        T* x = call.output<T>(result, size);
        sweep_of<1>(below, lower, exchanges, b, x, size);
        sweep_of<-1>(above, upper, no_exchanges, (const T*)x, x, size);
        for (Index i = 0; i < size; ++i) x[i] = x[i] * inverse[i];
        return result;
    });
}
