// Passes over a matrix by rows, and from that to the other forms of `storage.h`.
#include "storage.h"

#include <atomic>
#include <cmath>

namespace {
// Rows are sorted by counting. Longer ones than this share the last bin, within which they are few.
constexpr Index BINS = 1024;

template <class V, class I> struct Rows {
    Index size, entries, bytes;
    const I *starts, *places;
    const V* values;

    Rows(Call& call) : size(call.size(call[0]) - 1), entries(call.size(call[2])) {
        starts = call.input<I>(call[0], size + 1), places = call.input<I>(call[1], entries);
        values = call.input<V>(call[2], entries), bytes = entries * (sizeof(V) + sizeof(I));
    }
    Index length(Index row) const { return starts[row + 1] - starts[row]; }
};

template <class Body> PyObject* with_rows(Call& call, Body body) {
    return with_type(call.type(call[2]), [&](auto zero) {
        return with_index_type(call.type(call[0]), [&](auto index) {
            return body(Rows<decltype(zero), decltype(index)>(call), zero);
        });
    });
}

// The chunk's rows, longest first, and the entries that each of its slices holds.
template <class M>
void sort_chunk(const M& rows, Index start, Index count, npy_int32* order, npy_int64* sizes) {
    int before[BINS + 1] = {};
    auto bin = [&](Index row) { return BINS - 1 - least(rows.length(start + row), BINS - 1); };
    for (Index row = 0; row < count; ++row) ++before[bin(row) + 1];
    for (Index k = 0; k < BINS; ++k) before[k + 1] += before[k];
    for (Index row = 0; row < count; ++row) order[before[bin(row)]++] = row;
    for (Index k = 0; k < count; ++k)
        sizes[k / SLICE] =
            most(k % SLICE ? sizes[k / SLICE] : 0, SLICE * rows.length(start + order[k]));
}
}  // namespace

// wide_product(indptr, indices, values, x): a square matrix times x, summed in long double.
KERNEL(wide_product) {
    if (call.type(call[2]) != NPY_DOUBLE || call.type(call[3]) != NPY_DOUBLE) return Py_None;
    return with_index_type(call.type(call[0]), [&](auto index) {
        Rows<double, decltype(index)> rows(call);
        const double* x = call.input<double>(call[3], rows.size);
        PyObject* result = call.vector(NPY_DOUBLE, rows.size);
        double* out = call.output<double>(result, rows.size);
        in_chunks(rows.size, rows.bytes, [&](Index start, Index count) {
            for (Index i = start; i < start + count; ++i) {
                long double total = 0;
                for (Index k = rows.starts[i]; k < rows.starts[i + 1]; ++k)
                    total += (long double)rows.values[k] * x[rows.places[k]];
                out[i] = total;
            }
        });
        return result;
    });
}

// by_diagonals(indptr, indices, values, most): a square matrix so, or None if it has over `most`.
KERNEL(by_diagonals) {
    return with_rows(call, [&](auto rows, auto zero) {
        using V = decltype(zero);
        Index size = rows.size, limit = least(call.integer(call[3]), 64);
        // Each offset's diagonal, counted from 1 once they are all known.
        std::vector<std::atomic<unsigned char>> numbers(2 * size);
        std::atomic<Index> count{0};
        npy_int64 offsets[64];
        in_chunks(size, rows.bytes, [&](Index start, Index length) {
            if (count > limit) return;
            auto *starts = rows.starts, *places = rows.places;
            auto* middle = numbers.data() + size;
            for (Index row = start; row < start + length; ++row)
                for (Index e = starts[row], stop = starts[row + 1]; e < stop; ++e) {
                    auto& number = middle[places[e] - row];
                    if (number.load(std::memory_order_relaxed) || number.exchange(1)) continue;
                    if (Index k = count++; k < limit) offsets[k] = places[e] - row;
                    else return;
                }
        });
        if (count > limit) return Py_None;
        Index pitch = size + parts(size, CHUNK), number = count;
        PyObject *listed = call.vector(NPY_INT64, count),
                 *diagonals = call.matrix(type_of<V>, count, pitch);
        npy_int64* sorted = call.output<npy_int64>(listed, count);
        for (Index k = 0; k < count; ++k) {
            Index rank = 0;
            for (Index other = 0; other < count; ++other) rank += offsets[other] < offsets[k];
            sorted[rank] = offsets[k], numbers[size + offsets[k]] = rank + 1;
        }
        V* all = call.output<V>(diagonals, number * pitch);
        in_chunks(size, rows.bytes, [&, pitch](Index start, Index length) {
            auto *starts = rows.starts, *places = rows.places;
            auto* middle = numbers.data() + size;
            const V* values = rows.values;
            V* out = all;
            for (Index k = 0; k < number; ++k)
                std::memset(out + k * pitch + start, 0, length * sizeof(V));
            for (Index row = start; row < start + length; ++row)
                for (Index e = starts[row], stop = starts[row + 1]; e < stop; ++e) {
                    Index k = middle[places[e] - row].load(std::memory_order_relaxed) - 1;
                    out[k * pitch + row] += values[e];
                }
            for (Index k = 0; k < number; ++k) {
                const V* chunk = out + k * pitch + start;
                bool varies = std::memcmp(chunk, chunk + 1, (length - 1) * sizeof(V));
                out[k * pitch + size + start / CHUNK] = varies ? convert<V>(NAN) : chunk[0];
            }
        });
        return call.own(PyTuple_Pack(2, listed, diagonals));
    });
}

// by_slices(indptr, indices, values), for fewer than 2³¹ columns. Values that float32 holds
// exactly, as a graph's often are, are kept so.
KERNEL(by_slices) {
    return with_rows(call, [&](auto rows, auto zero) {
        Index slices = parts(rows.size, SLICE);
        PyObject *starts = call.vector(NPY_INT64, slices + 1),
                 *order = call.vector(NPY_INT32, rows.size);
        npy_int64* first = call.output<npy_int64>(starts, slices + 1);
        npy_int32* sorted = call.output<npy_int32>(order, rows.size);
        std::atomic<bool> exact{true};
        in_chunks(rows.size, rows.bytes, [&](Index start, Index count) {
            sort_chunk(rows, start, count, sorted + start, first + 1 + start / SLICE);
            int misses = !exact;
            for (Index e = rows.starts[start], stop = misses ? 0 : rows.starts[start + count];
                 e < stop; ++e)
                misses += (float(real(rows.values[e])) != real(rows.values[e])) |
                          (imag(rows.values[e]) != 0);
            if (misses) exact = false;
        });
        first[0] = 0;
        for (Index k = 0; k < slices; ++k) first[k + 1] += first[k];
        auto fill = [&](auto padding) {
            using W = decltype(padding);
            PyObject *indices = call.vector(NPY_INT32, first[slices]),
                     *values = call.vector(type_of<W>, first[slices]);
            npy_int32* places = call.output<npy_int32>(indices, first[slices]);
            W* entries = call.output<W>(values, first[slices]);
            in_chunks(rows.size, rows.bytes, [&](Index start, Index count) {
                for (Index k = start; k < start + parts(count, SLICE) * SLICE; ++k) {
                    Index row = k < rows.size ? start + sorted[k] : 0,
                          to = first[k / SLICE] + k % SLICE;
                    Index e = rows.starts[row], stop = k < rows.size ? rows.starts[row + 1] : e,
                          place = 0;
                    for (; e < stop; ++e, to += SLICE)
                        places[to] = place = rows.places[e],
                        entries[to] = convert<W>(rows.values[e]);
                    for (; to < first[k / SLICE + 1]; to += SLICE)
                        places[to] = place, entries[to] = padding;
                }
            });
            return call.own(PyTuple_Pack(4, starts, order, indices, values));
        };
        return exact ? fill(float()) : fill(zero);
    });
}
