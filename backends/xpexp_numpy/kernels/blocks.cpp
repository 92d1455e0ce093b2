// Entries of a sum of outer products of blocks, which the gradient in a sparse matrix is made of.
#include <vector>

#include "loops.h"
#include "storage.h"

namespace {
// Blocks that are summed together before the lanes are, which is the dearer step.
constexpr Index TOGETHER = 4;

// Σ x[k][first + i] conj(y[k][second + i]), over `number` blocks and `width` columns.
template <class T>
INLINE T row_products(const T* const* x, const T* const* y, Index number, Index first, Index second,
                      Index width) {
    T total = T();
    Index whole = 0;
    if constexpr (!IS_COMPLEX<T>) {
        constexpr int STRIDE = 2 * LANES<T>;
        whole = width - width % STRIDE;
        Pack<T> sums[2] = {};
        for (Index k = 0; k < number; ++k)
            for (Index i = 0; i < whole; i += STRIDE)
                for (int half = 0; half < 2; ++half)
                    sums[half] += load<Pack<T>>(x[k] + first + i + half * LANES<T>) *
                                  load<Pack<T>>(y[k] + second + i + half * LANES<T>);
        Pack<T> both = sums[0] + sums[1];
        for (int lane = 0; lane < LANES<T>; ++lane) total += both[lane];
    }
    for (Index k = 0; k < number; ++k)
        for (Index i = whole; i < width; ++i) total += x[k][first + i] * conj(y[k][second + i]);
    return total;
}
}  // namespace

KERNEL(sampled_blocks, Object row_indices, Object column_indices, Object left, Object right,
       Index width) {
    Object first = call.item(left, 0);
    auto sample = [&](auto zero, auto index) {
        using T = decltype(zero);
        using I = decltype(index);
        Index entries = call.size(row_indices);
        Index number = call.length(left);
        Index size = call.size(first);
        Index height = width > 0 ? size / width : 0;
        const I* rows = call.input<I>(row_indices, entries);
        const I* columns = call.input<I>(column_indices, entries);
        std::vector<const T*> lefts(number);
        std::vector<const T*> rights(number);
        for (Index k = 0; k < number; ++k) {
            lefts[k] = call.input<T>(call.item(left, k), size);
            rights[k] = call.input<T>(call.item(right, k), size);
        }
        Object result = call.vector(type_of<T>, entries);
        T* out = call.output<T>(result, entries);
        IndexCheck check;
        in_chunks(entries, entries * number * width * sizeof(T), [&](Index start, Index count) {
            bool inside =
                all_below(rows + start, count, height) && all_below(columns + start, count, height);
            if (!check.passes(inside)) return;
            std::memset(out + start, 0, count * sizeof(T));
            for (Index k = 0; k < number; k += TOGETHER)
                for (Index e = start; e < start + count; ++e)
                    out[e] += row_products(&lefts[k], &rights[k], least(TOGETHER, number - k),
                                           rows[e] * width, columns[e] * width, width);
        });
        check.raise_if_failed("a row or a column is out of the blocks' range");
        return result;
    };
    return with_type(call.type(first), [&](auto zero) {
        return with_index_type(call.type(row_indices),
                               [&](auto index) { return sample(zero, index); });
    });
}
