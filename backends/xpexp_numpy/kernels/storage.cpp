// Passes over a matrix by rows, and from that to the other forms of `storage.h`.
#include "storage.h"

#include <algorithm>
#include <array>
#include <cmath>

namespace {
// Rows are sorted by counting. Longer ones than this share the last bin, within which they are few.
constexpr Index BINS = 1024;
// A diagonal's number has to fit a byte.
constexpr Index MOST_DIAGONALS = 64;

template <class Body>
Object with_rows(Call& call, Object indptr, Object indices, Object values, Index width, Body body) {
    return with_type(call.type(values), [&](auto zero) {
        return with_index_type(call.type(indptr), [&](auto index) {
            using Matrix = Rows<decltype(zero), decltype(index)>;
            return body(Matrix::read(call, indptr, indices, values, width));
        });
    });
}

// The diagonals of a square matrix that hold an entry.
struct DiagonalTable {
    // At size + offset: 0 for an empty diagonal, and otherwise its place in `offsets` plus 1.
    std::vector<std::atomic<unsigned char>> numbers;
    npy_int64 offsets[MOST_DIAGONALS];
    std::atomic<Index> count{0};

    // It stops looking once `count` exceeds `limit`, and the table is then of no use.
    template <class V, class I>
    DiagonalTable(const Rows<V, I>& rows, Index limit) : numbers(2 * rows.size) {
        IndexCheck check;
        in_chunks(rows.size, rows.bytes(), [&](Index start, Index length) {
            if (count > limit || !check.passes(rows.are_in_bounds(start, length))) return;
            const I* starts = rows.starts;
            const I* columns = rows.columns;
            auto* by_offset = numbers.data() + rows.size;
            for (Index row = start; row < start + length; ++row)
                for (Index e = starts[row], stop = starts[row + 1]; e < stop; ++e) {
                    auto& is_seen = by_offset[columns[e] - row];
                    if (is_seen.load(std::memory_order_relaxed) || is_seen.exchange(1)) continue;
                    Index k = count++;
                    if (k >= limit) return;
                    offsets[k] = columns[e] - row;
                }
        });
        check.raise_if_failed(BAD_INDICES);
        if (count > limit) return;
        std::sort(offsets, offsets + count);
        for (Index k = 0; k < count; ++k) numbers[rows.size + offsets[k]] = k + 1;
    }
};

template <class V, class I> Object to_diagonals(Call& call, const Rows<V, I>& rows, Index limit) {
    DiagonalTable table(rows, limit);
    Index count = table.count;
    if (count > limit) return Py_None;
    Index size = rows.size;
    Index pitch = size + parts(size, CHUNK);
    Object offsets = call.vector(NPY_INT64, count);
    std::copy_n(table.offsets, count, call.output<npy_int64>(offsets, count));
    Object diagonals = call.matrix(type_of<V>, count, pitch);
    V* all = call.output<V>(diagonals, count * pitch);
    in_chunks(size, rows.bytes(), [&, pitch](Index start, Index length) {
        // Local copies, which the compiler can keep in registers across the atomic loads.
        const I* starts = rows.starts;
        const I* columns = rows.columns;
        const V* values = rows.values;
        auto* by_offset = table.numbers.data() + size;
        V* out = all;
        for (Index k = 0; k < count; ++k)
            std::memset(out + k * pitch + start, 0, length * sizeof(V));
        for (Index row = start; row < start + length; ++row)
            for (Index e = starts[row], stop = starts[row + 1]; e < stop; ++e) {
                Index k = by_offset[columns[e] - row].load(std::memory_order_relaxed) - 1;
                out[k * pitch + row] += values[e];
            }
        for (Index k = 0; k < count; ++k) {
            const V* chunk = out + k * pitch + start;
            bool varies = std::memcmp(chunk, chunk + 1, (length - 1) * sizeof(V));
            out[k * pitch + size + start / CHUNK] = varies ? convert<V>(NAN) : chunk[0];
        }
    });
    return call.own(PyTuple_Pack(2, offsets, diagonals));
}

// The chunk's rows, longest first, and the entries that each of its slices holds.
template <class V, class I>
void sort_chunk(const Rows<V, I>& rows, Index start, Index count, npy_int32* order,
                npy_int64* sizes) {
    int before[BINS + 1] = {};
    auto bin = [&](Index row) { return BINS - 1 - least(rows.length(start + row), BINS - 1); };
    for (Index row = 0; row < count; ++row) ++before[bin(row) + 1];
    for (Index k = 0; k < BINS; ++k) before[k + 1] += before[k];
    for (Index row = 0; row < count; ++row) order[before[bin(row)]++] = row;
    std::fill_n(sizes, parts(count, SLICE), 0);
    for (Index k = 0; k < count; ++k)
        sizes[k / SLICE] = most(sizes[k / SLICE], SLICE * rows.length(start + order[k]));
}

template <class V> bool all_fit_float(const V* values, Index count) {
    int misses = 0;
    for (Index e = 0; e < count; ++e)
        misses |= (float(real(values[e])) != real(values[e])) | (imag(values[e]) != 0);
    return !misses;
}

// Interleaves the sorted rows. Padding is a zero in the row's last column, which is in the cache.
template <class V, class I, class Stored>
void fill_slices(const Rows<V, I>& rows, const npy_int64* starts, const npy_int32* order,
                 npy_int32* columns, Stored* values) {
    in_chunks(rows.size, rows.bytes(), [&](Index start, Index count) {
        for (Index k = start; k < start + parts(count, SLICE) * SLICE; ++k) {
            Index to = starts[k / SLICE] + k % SLICE;
            npy_int32 column = 0;
            if (k < rows.size) {
                Index row = start + order[k];
                for (Index e = rows.starts[row], stop = rows.starts[row + 1]; e < stop; ++e) {
                    column = rows.columns[e];
                    columns[to] = column;
                    values[to] = convert<Stored>(rows.values[e]);
                    to += SLICE;
                }
            }
            for (; to < starts[k / SLICE + 1]; to += SLICE) {
                columns[to] = column;
                values[to] = Stored();
            }
        }
    });
}

template <class V, class I> Object to_slices(Call& call, const Rows<V, I>& rows) {
    Index slices = parts(rows.size, SLICE);
    Object slice_starts = call.vector(NPY_INT64, slices + 1);
    Object row_order = call.vector(NPY_INT32, rows.size);
    npy_int64* starts = call.output<npy_int64>(slice_starts, slices + 1);
    npy_int32* order = call.output<npy_int32>(row_order, rows.size);
    std::atomic<bool> fits_float{true};
    IndexCheck check;
    in_chunks(rows.size, rows.bytes(), [&](Index start, Index count) {
        if (!check.passes(rows.are_in_bounds(start, count))) return;
        sort_chunk(rows, start, count, order + start, starts + 1 + start / SLICE);
        Index first = rows.starts[start];
        if (fits_float && !all_fit_float(rows.values + first, rows.starts[start + count] - first))
            fits_float = false;
    });
    check.raise_if_failed(BAD_INDICES);
    starts[0] = 0;
    for (Index k = 0; k < slices; ++k) starts[k + 1] += starts[k];

    Index entries = starts[slices];
    Object indices = call.vector(NPY_INT32, entries);
    Object values = call.vector(fits_float ? NPY_FLOAT : type_of<V>, entries);
    npy_int32* columns = call.output<npy_int32>(indices, entries);
    if (fits_float) fill_slices(rows, starts, order, columns, call.output<float>(values, entries));
    else fill_slices(rows, starts, order, columns, call.output<V>(values, entries));
    return call.own(Py_BuildValue("OOnOO", slice_starts, row_order, rows.width, indices, values));
}
}  // namespace

// Whether a CSR matrix's rows lie in order within `indices`, and its columns below `width`.
KERNEL(indices_in_bounds, Object indptr, Object indices, Index width) {
    bool is_narrow = call.type(indptr) == NPY_INT32 && call.type(indices) == NPY_INT32;
    return with_index_type(is_narrow ? NPY_INT32 : NPY_INT64, [&](auto index) {
        using I = decltype(index);
        Rows<float, I> rows = {most(call.size(indptr) - 1, 0), width, call.size(indices)};
        rows.starts = call.input<I>(indptr, rows.size + 1);
        rows.columns = call.input<I>(indices, rows.entries);
        std::atomic<bool> in_bounds{true};
        in_chunks(rows.size, rows.entries * sizeof(I), [&](Index start, Index count) {
            if (!rows.are_in_bounds(start, count)) in_bounds = false;
        });
        return in_bounds ? Py_True : Py_False;
    });
}

// The box round Gershgorin's discs: its least and greatest real part, then imaginary part.
KERNEL(disc_box, Object indptr, Object indices, Object values) {
    return with_rows(call, indptr, indices, values, call.size(indptr) - 1, [&](auto rows) {
        using Box = std::array<double, 4>;
        Box whole = {INFINITY, -INFINITY, INFINITY, -INFINITY};
        auto widen = [](Box& box, Box other) {
            for (int k : {0, 2}) {
                box[k] = std::min(box[k], other[k]);
                box[k + 1] = std::max(box[k + 1], other[k + 1]);
            }
        };
        std::vector<Box> boxes(parts(rows.size, CHUNK), whole);
        IndexCheck check;
        in_chunks(rows.size, rows.bytes(), [&](Index start, Index count) {
            if (!check.passes(rows.are_in_bounds(start, count))) return;
            Box box = whole;
            for (Index row = start; row < start + count; ++row) {
                Complex<double> z = {};
                double r = 0;
                for (Index e = rows.starts[row]; e < rows.starts[row + 1]; ++e) {
                    auto a = convert<Complex<double>>(rows.values[e]);
                    if (rows.columns[e] == row) z += a;
                    else r += a.im == 0 ? std::abs(a.re) : std::sqrt(a.re * a.re + a.im * a.im);
                }
                widen(box, {z.re - r, z.re + r, z.im - r, z.im + r});
            }
            boxes[start / CHUNK] = box;
        });
        check.raise_if_failed(BAD_INDICES);
        for (Box box : boxes) widen(whole, box);
        return call.own(Py_BuildValue("dddd", whole[0], whole[1], whole[2], whole[3]));
    });
}

// A square matrix times a vector, summed in long double.
KERNEL(wide_product, Object indptr, Object indices, Object values, Object vector) {
    if (call.type(values) != NPY_DOUBLE || call.type(vector) != NPY_DOUBLE) return Py_None;
    return with_index_type(call.type(indptr), [&](auto index) {
        using Matrix = Rows<double, decltype(index)>;
        Matrix rows = Matrix::read(call, indptr, indices, values, call.size(vector));
        const double* x = call.input<double>(vector, rows.size);
        Object result = call.vector(NPY_DOUBLE, rows.size);
        double* out = call.output<double>(result, rows.size);
        IndexCheck check;
        in_chunks(rows.size, rows.bytes(), [&](Index start, Index count) {
            if (!check.passes(rows.are_in_bounds(start, count))) return;
            for (Index i = start; i < start + count; ++i) {
                long double total = 0;
                for (Index e = rows.starts[i]; e < rows.starts[i + 1]; ++e)
                    total += (long double)rows.values[e] * x[rows.columns[e]];
                out[i] = total;
            }
        });
        check.raise_if_failed(BAD_INDICES);
        return result;
    });
}

// A square matrix by diagonals, or None if it has more of them than `limit`.
KERNEL(by_diagonals, Object indptr, Object indices, Object values, Index limit) {
    return with_rows(call, indptr, indices, values, call.size(indptr) - 1, [&](auto rows) {
        return to_diagonals(call, rows, least(limit, MOST_DIAGONALS));
    });
}

// A matrix by slices. Values that float32 holds exactly, as a graph's often are, are kept so.
KERNEL(by_slices, Object indptr, Object indices, Object values, Index width) {
    if (width > NPY_MAX_INT32) fail(PyExc_ValueError, "slices have 32-bit indices");
    return with_rows(call, indptr, indices, values, width,
                     [&](auto rows) { return to_slices(call, rows); });
}
