// Many linear combinations of a few long vectors: a matrix product, on the kernels' own threads.
// BLAS has threads of its own, which would compete with these between one product with the operator
// and the next.
#include "pool.h"

namespace {
// The reals of each vector that are laid side by side at a time. Where they lie they are a whole
// vector apart, and would evict each other from the cache.
constexpr Index TILE = 256;
// The sums that are held in registers together, two packs of each.
constexpr int GROUP = 6;
// The vectors of a tile. It then fills 64 kB at the most.
constexpr Index DEPTH = 32;

// out[i] (+)= Σ_k weights[k GROUP + i] tile[k], for `width` reals of each of `rows` sums.
template <class R>
void mix_group(const R* weights, const R* tile, Index depth, R* out, Index pitch, Index rows,
               Index width, bool adds) {
    constexpr int STRIDE = 2 * LANES<R>;
    for (Index column = 0; column < width; column += STRIDE) {
        Pack<R> sums[GROUP][2] = {};
        const R* x = tile + column * DEPTH;
        for (Index k = 0; k < depth; ++k, x += STRIDE) {
            Pack<R> left = load<Pack<R>>(x);
            Pack<R> right = load<Pack<R>>(x + LANES<R>);
#pragma GCC unroll 6
            for (int i = 0; i < GROUP; ++i) {
                sums[i][0] += weights[k * GROUP + i] * left;
                sums[i][1] += weights[k * GROUP + i] * right;
            }
        }
        Index count = least(STRIDE, width - column);
#pragma GCC unroll 6
        for (int i = 0; i < GROUP; ++i) {
            if (i >= rows) break;
            R* to = out + i * pitch + column;
            if (count == STRIDE) {
                store(to, adds ? sums[i][0] + load<Pack<R>>(to) : sums[i][0]);
                to += LANES<R>;
                store(to, adds ? sums[i][1] + load<Pack<R>>(to) : sums[i][1]);
                continue;
            }
            R last[STRIDE];
            store(last, sums[i][0]);
            store(last + LANES<R>, sums[i][1]);
            for (Index j = 0; j < count; ++j) to[j] = adds ? to[j] + last[j] : last[j];
        }
    }
}

// One of the real vectors that are summed: a row of the block, or i times it.
template <class R> struct Part {
    const R* row;
    bool is_turned;
};

// Lays `width` reals of a part in the tile, in the order in which `mix_group` reads them.
template <class R> void lay(Part<R> part, Index start, Index width, R* tile) {
    constexpr int STRIDE = 2 * LANES<R>;
    for (Index column = 0; column < width; column += STRIDE) {
        const R* from = part.row + start + column;
        R* to = tile + column * DEPTH;
        R last[STRIDE] = {};
        if (width - column < STRIDE) {
            std::memcpy(last, from, (width - column) * sizeof(R));
            from = last;
        }
        if (!part.is_turned) std::memcpy(to, from, sizeof last);
        else
            for (int j = 0; j < STRIDE; j += 2) {
                to[j] = -from[j + 1];
                to[j + 1] = from[j];
            }
    }
}

// (a + ib) x = a x + b (i x), so complex sums are real ones. A part with no weight is left out.
template <class T>
void mix_rows(const T* weights, Index depth, Index count, const T* block, Index size, T* sums,
              bool adds) {
    using R = Real<T>;
    Index reals = size * sizeof(T) / sizeof(R);
    std::vector<Part<R>> used;
    std::vector<R> factors;
    for (Index k = 0; k < depth; ++k)
        for (bool is_turned : {false, true}) {
            auto factor = [&](Index i) {
                return is_turned ? imag(weights[k * count + i]) : real(weights[k * count + i]);
            };
            bool has_weight = used.empty();
            for (Index i = 0; i < count; ++i) has_weight |= factor(i) != 0;
            if (!has_weight) continue;
            used.push_back({(const R*)(block + k * size), is_turned});
            for (Index i = 0; i < count; ++i) factors.push_back(factor(i));
        }
    Index total = used.size();
    std::vector<R> grouped(parts(count, GROUP) * GROUP * total);
    for (Index k = 0; k < total; ++k)
        for (Index i = 0; i < count; ++i)
            grouped[(i / GROUP * total + k) * GROUP + i % GROUP] = factors[k * count + i];

    in_parallel(parts(reals, TILE), total * count * reals, [&](Index task) {
        alignas(64) R tile[DEPTH * TILE];
        Index start = task * TILE;
        Index width = least(TILE, reals - start);
        for (Index first = 0; first < total; first += DEPTH) {
            Index laid = least(DEPTH, total - first);
            for (Index k = 0; k < laid; ++k)
                lay(used[first + k], start, width, tile + k * 2 * LANES<R>);
            for (Index i = 0; i < count; i += GROUP)
                mix_group(&grouped[i * total + first * GROUP], tile, laid,
                          (R*)sums + i * reals + start, reals, count - i, width, adds || first);
        }
    });
}
}  // namespace

KERNEL(mix, Object weights, Object block, Object sums) {
    Index depth = call.extent(weights, 0);
    Index count = call.extent(weights, 1);
    Index size = call.extent(block, 1);
    if (depth < 1) fail(PyExc_ValueError, "a mix needs at least one vector");
    return with_type(call.type(block), [&](auto zero) {
        using T = decltype(zero);
        bool adds = sums != Py_None;
        Object result = adds ? sums : call.matrix(type_of<T>, count, size);
        mix_rows(call.input<T>(weights, depth * count), depth, count,
                 call.input_rows<T>(block, 0, depth, size), size,
                 call.output<T>(result, count * size), adds);
        return result;
    });
}
