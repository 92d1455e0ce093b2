// The forms of a sparse matrix, each a tuple of arrays.
//
// - By rows: (indptr, indices, values), as SciPy has it.
// - By diagonals: (offsets, diagonals). Stencils on regular grids have few, and they vectorise.
//   After its entries each has a number for each chunk: the value that it keeps throughout that
//   chunk, or NaN if it varies. A sum of such matrices therefore has the right numbers too.
// - By slices: (starts, order, width, indices, values). The rows of each chunk are sorted by
//   length, and SLICE of them are interleaved and padded with zeros. The loops then have lengths
//   that the processor can predict, so it keeps many scattered loads in flight. This is SELL-C-σ,
//   of Kreutzer, Hager, Wellein, Fehske and Bishop.
//
// Only the first comes from outside. Its indices are checked chunk by chunk, each time they are
// read.
#pragma once

#include "loops.h"

constexpr int SLICE = 4;

template <class Body> auto with_index_type(int type, Body body) {
    return type == NPY_INT32 ? body(npy_int32()) : body(npy_int64());
}

constexpr const char* BAD_INDICES =
    "the sparse matrix has an index out of range; check it with A.check_format()";

// A matrix by rows, with values of type V and indices of type I.
template <class V, class I> struct Rows {
    Index size, width, entries;
    const I* starts;
    const I* columns;
    const V* values;

    static Rows read(Call& call, Object indptr, Object indices, Object values, Index width) {
        Index size = most(call.size(indptr) - 1, 0);
        Index entries = call.size(values);
        return {size,
                width,
                entries,
                call.input<I>(indptr, size + 1),
                call.input<I>(indices, entries),
                call.input<V>(values, entries)};
    }

    Index bytes() const { return entries * (sizeof(V) + sizeof(I)); }
    Index length(Index row) const { return starts[row + 1] - starts[row]; }

    // Whether `count` rows from `start` on lie within the arrays, and their columns within `width`.
    bool are_in_bounds(Index start, Index count) const {
        int descents = 0;
        for (Index row = start; row < start + count; ++row)
            descents |= starts[row + 1] < starts[row];
        Index first = starts[start];
        Index stop = starts[start + count];
        if (descents || first < 0 || stop > entries) return false;
        return all_below(columns + first, stop - first, width);
    }
};
