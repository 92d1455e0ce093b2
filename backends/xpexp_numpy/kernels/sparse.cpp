// Products with a sparse matrix in any of the forms of `storage.h`. Its values may be real where
// the vectors are complex, and in slices they may be in single precision too.
#include "loops.h"
#include "storage.h"

namespace {
// A nearer diagonal is taken to be a grid's own.
constexpr Index MOST_FIELDS = 12;

template <class T> struct Matrix {
    // out = the rows from `start` on, times x.
    void (*times)(const Matrix&, const T* x, T* out, Index start, Index count);
    const void *starts, *places, *values;
    Index rows, columns, diagonals, bytes;
    const npy_int32* order;
    // The fields that lie end to end in a vector, as far as the matrix shows.
    Index fields = 1;

    // A thread takes the same part of every field, so that it reads what it wrote itself.
    template <class Body> void in_chunks(Body body) const {
        Index each = parts(parts(rows, CHUNK), fields);
        in_parallel(each * fields, bytes, [&](Index task) {
            Index start = (task % fields * each + task / fields) * CHUNK;
            if (start < rows) body(start, least(CHUNK, rows - start));
        });
    }
};

// A complex number as a pack, so that one instruction multiplies it by a real.
template <class T> using Pair = std::conditional_t<IS_COMPLEX<T>, Pack<Real<T>, 2>, T>;

template <class T, class V> struct RowSum {
    Pair<T> by_real = {}, by_imag = {};

    INLINE void add(V value, const T* x) {
        by_real += Real<T>(real(value)) * load<Pair<T>>(x);
        if (IS_COMPLEX<V>) by_imag += Real<T>(imag(value)) * load<Pair<T>>(x);
    }
    INLINE T total() const {
        if constexpr (IS_COMPLEX<T>) return {by_real[0] - by_imag[1], by_real[1] + by_imag[0]};
        else return by_real;
    }
};

template <class T, class V, class I>
void by_rows(const Matrix<T>& matrix, const T* x, T* __restrict out, Index start, Index count) {
    const I *starts = (const I*)matrix.starts + start, *places = (const I*)matrix.places;
    const V* values = (const V*)matrix.values;
    for (Index row = 0; row < count; ++row) {
        RowSum<T, V> sum;
        for (Index e = starts[row]; e < starts[row + 1]; ++e) sum.add(values[e], x + places[e]);
        out[row] = sum.total();
    }
}

// Each row is added up in the order of `by_rows`, so the two give the same bits.
template <class T, class V>
void by_slices(const Matrix<T>& matrix, const T* x, T* __restrict out, Index start, Index count) {
    const npy_int64* starts = (const npy_int64*)matrix.starts + start / SLICE;
    const npy_int32 *places = (const npy_int32*)matrix.places, *order = matrix.order + start;
    const V* values = (const V*)matrix.values;
    for (Index first = 0; first < count; first += SLICE, ++starts) {
        RowSum<T, V> sums[SLICE];
        for (Index e = starts[0]; e < starts[1]; e += SLICE) {
#pragma GCC unroll 4
            for (int k = 0; k < SLICE; ++k) sums[k].add(values[e + k], x + places[e + k]);
        }
#pragma GCC unroll 4
        for (int k = 0; k < SLICE; ++k)
            if (first + k < count) out[order[first + k]] = sums[k].total();
    }
}

// Adds diagonals to `out` up to four at a time, to pass over it less. `Entries` is a pointer to a
// diagonal's entries, or the one value that they all have.
template <class T, class Entries> struct Diagonals {
    T* out;
    Index count;
    int waiting = 0;
    Entries values[4];
    const T* shifted[4];

    template <int N> void flush(int first) {
        T* __restrict sums = out;
        Entries a[N];
        const T* x[N];
        for (int k = 0; k < N; ++k) a[k] = values[first + k], x[k] = shifted[first + k];
        for (Index i = 0, stop = count; i < stop; ++i) {
            T total = sums[i];
            for (int k = 0; k < N; ++k)
                if constexpr (std::is_pointer_v<Entries>) total += a[k][i] * x[k][i];
                else total += a[k] * x[k][i];
            sums[i] = total;
        }
    }
    void add(Entries entries, const T* x) {
        values[waiting] = entries, shifted[waiting] = x;
        if (++waiting == 4) flush<4>(0), waiting = 0;
    }
    ~Diagonals() {
        if (waiting & 2) flush<2>(0);
        if (waiting & 1) flush<1>(waiting & 2);
    }
};

template <class T, class V>
void by_diagonals(const Matrix<T>& matrix, const T* x, T* out, Index start, Index count) {
    std::memset(out, 0, count * sizeof(T));
    Diagonals<T, const V*> varying{out, count};
    Diagonals<T, V> constant{out, count};
    Index pitch = matrix.rows + parts(matrix.rows, CHUNK);
    for (Index k = 0; k < matrix.diagonals; ++k) {
        Index offset = ((const npy_int64*)matrix.places)[k];
        Index first = most(start, -offset), stop = least(start + count, matrix.rows - offset);
        const V* entries = (const V*)matrix.values + k * pitch;
        V kept = entries[matrix.rows + start / CHUNK];
        if (first >= stop || (real(kept) == 0 && imag(kept) == 0)) continue;
        if (stop - first < count)
            Diagonals<T, const V*>{out + first - start, stop - first}.add(entries + first,
                                                                          x + first + offset);
        else if (real(kept) == real(kept)) constant.add(kept, x + start + offset);
        else varying.add(entries + start, x + start + offset);
    }
}

template <class T> Matrix<T> read_matrix(Call& call, PyObject* given, Index columns) {
    Index last = call.length(given) - 1;
    PyObject *first = call.item(given, 0), *values = call.item(given, last);
    auto read = [&](auto zero) {
        using V = decltype(zero);
        Index entries = call.size(values);
        Matrix<T> matrix = {by_diagonals<T, V>, nullptr, nullptr, call.input<V>(values, entries)};
        matrix.rows = matrix.columns = columns, matrix.bytes = entries * (sizeof(V) + sizeof(T));
        if (last == 1) {
            matrix.diagonals = entries / most(columns + parts(columns, CHUNK), 1);
            const npy_int64* offsets = call.input<npy_int64>(first, matrix.diagonals);
            for (Index k = 0; k < matrix.diagonals; ++k)
                if (offsets[k] > columns / MOST_FIELDS && columns % offsets[k] == 0)
                    matrix.fields = most(matrix.fields, columns / offsets[k]);
            matrix.places = offsets;
            return matrix;
        }
        return with_index_type(call.type(first), [&](auto index) {
            using I = decltype(index);
            matrix.times = by_rows<T, V, I>, matrix.rows = call.size(first) - 1;
            matrix.starts = call.input<I>(first, matrix.rows + 1);
            matrix.places = call.input<I>(call.item(given, 1), entries);
            return matrix;
        });
    };
    auto read_slices = [&](auto zero) {
        using V = decltype(zero);
        Index entries = call.size(values), rows = call.size(call.item(given, 1));
        return Matrix<T>{by_slices<T, V>,
                         call.input<npy_int64>(first, parts(rows, SLICE) + 1),
                         call.input<npy_int32>(call.item(given, 2), entries),
                         call.input<V>(values, entries),
                         rows,
                         columns,
                         0,
                         entries * Index(sizeof(V) + sizeof(T)),
                         call.input<npy_int32>(call.item(given, 1), rows)};
    };
    int type = call.type(values);
    if (last < 3) return is_complex(type) ? read(T()) : read(Real<T>());
    if (type == NPY_FLOAT) return read_slices(float());
    return is_complex(type) ? read_slices(T()) : read_slices(Real<T>());
}
}  // namespace

// sparse_product(matrix, x, out)
KERNEL(sparse_product) {
    return with_type(call.type(call[2]), [&](auto zero) {
        using T = decltype(zero);
        Matrix<T> matrix = read_matrix<T>(call, call[0], call.size(call[1]));
        const T* x = call.input<T>(call[1], matrix.columns);
        T* out = call.output<T>(call[2], matrix.rows);
        matrix.in_chunks(
            [&](Index start, Index count) { matrix.times(matrix, x, out + start, start, count); });
        return call[2];
    });
}

// sparse_recurrence(matrix, current, previous, term)
KERNEL(sparse_recurrence) {
    return with_type(call.type(call[1]), [&](auto zero) {
        using T = decltype(zero);
        Matrix<T> matrix = read_matrix<T>(call, call[0], call.size(call[1]));
        const T* current = call.input<T>(call[1], matrix.rows);
        T* previous = call.output<T>(call[2], matrix.rows);
        Term<T> term = call.term<T>(call[3], matrix.rows);
        matrix.in_chunks([&](Index start, Index count) {
            T product[CHUNK];
            matrix.times(matrix, current, product, start, count);
            recur(term, product, current, previous, start, count);
        });
        return call[2];
    });
}
