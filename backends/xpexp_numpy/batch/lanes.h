// A group of members is worked on at once, with one member in each lane of a register.
#pragma once

#include <memory>
#include <new>

#include "../kernels/pool.h"

// A task takes about this many multiplications of packs, which are some microseconds.
constexpr Index TASK_PRODUCTS = 1 << 15;
// A multiplication of packs takes as long as this many bytes do in a pass over memory.
constexpr Index BYTES_A_PRODUCT = 8;

// `count` values that lie `stride` apart. The lanes beyond them are zero.
template <class R> INLINE Pack<R> gather(const R* from, Index stride, Index count) {
    Pack<R> value = {};
    if (count == LANES<R>) {
        if (stride == 1) return load<Pack<R>>(from);
        for (int lane = 0; lane < LANES<R>; ++lane) value[lane] = from[lane * stride];
        return value;
    }
    for (Index lane = 0; lane < count; ++lane) value[lane] = from[lane * stride];
    return value;
}

template <class R> INLINE void scatter(R* to, Index stride, Index count, Pack<R> value) {
    if (count == LANES<R> && stride == 1) return store(to, value);
    for (Index lane = 0; lane < count; ++lane) to[lane * stride] = value[lane];
}

template <class P> INLINE P absolute(P x) { return x < 0 ? -x : x; }

template <class Mask> INLINE bool any_lane(Mask mask) {
    auto found = mask[0];
    for (size_t lane = 1; lane < sizeof mask / sizeof found; ++lane) found |= mask[lane];
    return found;
}

// Calls `body` with the size, as a constant where it is so small that loops would be the cost.
template <class Body> void with_size(Index size, Body body) {
    if (size == 2) body(std::integral_constant<Index, 2>());
    else if (size == 3) body(std::integral_constant<Index, 3>());
    else if (size == 4) body(std::integral_constant<Index, 4>());
    else body(size);
}

// body(first, count, scratch) for each group of members. A group needs `room` values of type V as
// scratch, and takes about so many `products`.
template <class R, class V, class Body>
void in_groups(Index members, Index room, Index products, Body body) {
    Index groups = parts(members, LANES<R>);
    Index each = parts(TASK_PRODUCTS, products + 1);
    std::atomic<bool> is_out_of_memory{false};
    in_parallel(parts(groups, each), groups * products * BYTES_A_PRODUCT, [&](Index task) {
        std::unique_ptr<V[]> scratch(new (std::nothrow) V[room]);
        if (!scratch) {
            is_out_of_memory = true;
            return;
        }
        for (Index group = task * each; group < least((task + 1) * each, groups); ++group) {
            Index first = group * LANES<R>;
            body(first, least(LANES<R>, members - first), scratch.get());
        }
    });
    if (is_out_of_memory) throw std::bad_alloc();
}
