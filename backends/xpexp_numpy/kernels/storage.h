// The forms of a sparse matrix, each a tuple of arrays.
//
// - By rows: (indptr, indices, values), as SciPy has it.
// - By diagonals: (offsets, diagonals). Stencils on regular grids have few, and they vectorise.
//   After its entries each has a number for each chunk: the value that it keeps throughout that
//   chunk, or NaN if it varies. A sum of such matrices therefore has the right numbers too.
// - By slices: (starts, order, indices, values). The rows of each chunk are sorted by length, and
//   SLICE of them are interleaved and padded with zeros. The loops then have lengths that the
//   processor can predict, so it keeps many scattered loads in flight. This is SELL-C-σ, of
//   Kreutzer, Hager, Wellein, Fehske and Bishop.
#pragma once

#include "pool.h"

constexpr int SLICE = 4;

template <class Body> auto with_index_type(int type, Body body) {
    return type == NPY_INT32 ? body(npy_int32()) : body(npy_int64());
}
