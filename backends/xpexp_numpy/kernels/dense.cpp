// Products with a dense symmetric matrix, and the passes over a matrix that its set-up takes.
#include "loops.h"

namespace {
// Rows that share each load of x and of the sums.
constexpr int ROWS = 4;
// The triangle is cut into this many parts, whatever the number of threads, each with its own sums.
constexpr Index PARTS = 8;
// The side of a square that is compared with its mirror image while both are in the first cache.
constexpr Index SQUARE = 32;

// Adds what the N rows from `first` on, left of the diagonal and on it, give to `sums`.
template <int N, class R>
void add_rows(const R* matrix, Index size, Index first, const R* x, R* __restrict sums) {
    const R* rows = matrix + first * size;
    Pack<R> across[N] = {};
    R weights[N];
    for (int k = 0; k < N; ++k) weights[k] = x[first + k];
    Index j = 0;
    for (; j + LANES<R> <= first; j += LANES<R>) {
        Pack<R> down = load<Pack<R>>(sums + j);
        Pack<R> entries_of_x = load<Pack<R>>(x + j);
#pragma GCC unroll 4
        for (int k = 0; k < N; ++k) {
            Pack<R> entries = load<Pack<R>>(rows + k * size + j);
            across[k] += entries * entries_of_x;
            down += weights[k] * entries;
        }
        store(sums + j, down);
    }
    for (int k = 0; k < N; ++k) {
        const R* row = rows + k * size;
        R total = row[first + k] * weights[k];
        for (int lane = 0; lane < LANES<R>; ++lane) total += across[k][lane];
        for (Index i = j; i < first + k; ++i) {
            total += row[i] * x[i];
            sums[i] += row[i] * weights[k];
        }
        sums[first + k] += total;
    }
}
}  // namespace

// It reads the lower triangle alone, which halves the traffic.
KERNEL(symmetric_product, Object entries, Object vector) {
    Index size = call.extent(entries, 0);
    return with_real_type(call.type(entries), [&](auto zero) {
        using R = decltype(zero);
        const R* matrix = call.input<R>(entries, size * size);
        const R* x = call.input<R>(vector, size);
        std::vector<R> sums(PARTS * size);
        in_parallel(PARTS, size * size * sizeof(R) / 2, [&](Index part) {
            // Parts of equal area.
            auto edge = [&](Index k) { return Index(size * __builtin_sqrt(double(k) / PARTS)); };
            Index row = edge(part);
            Index stop = edge(part + 1);
            R* own = &sums[part * size];
            for (; row + ROWS <= stop; row += ROWS) add_rows<ROWS>(matrix, size, row, x, own);
            for (; row < stop; ++row) add_rows<1>(matrix, size, row, x, own);
        });
        Object result = call.vector(type_of<R>, size);
        R* out = call.output<R>(result, size);
        scale<false>(out, R(1), sums.data(), size);
        for (Index part = 1; part < PARTS; ++part) scale<true>(out, R(1), &sums[part * size], size);
        return result;
    });
}

KERNEL(is_symmetric, Object entries) {
    Index size = call.extent(entries, 0);
    return with_real_type(call.type(entries), [&](auto zero) {
        using R = decltype(zero);
        const R* matrix = call.input<R>(entries, size * size);
        std::atomic<bool> differs{false};
        in_parallel(parts(size, SQUARE), size * size * sizeof(R), [&](Index task) {
            Index top = task * SQUARE;
            for (Index left = 0; left <= top && !differs; left += SQUARE) {
                int misses = 0;
                for (Index i = top; i < least(top + SQUARE, size); ++i)
                    for (Index j = left; j < least(left + SQUARE, size); ++j)
                        misses |= matrix[i * size + j] != matrix[j * size + i];
                if (misses) differs = true;
            }
        });
        return differs ? Py_False : Py_True;
    });
}
