// Products with a sparse matrix in any of the forms of `storage.h`. Its values may be real where
// the vectors are complex, and in slices they may be in single precision too.
#include "storage.h"

namespace {
// A diagonal at a distance of size / k, for k up to this, is taken to couple k fields that lie end
// to end in the vector. A nearer one is taken to be a grid's own.
constexpr Index MOST_FIELDS = 12;
// The part of the last cache that a sweep counts on. A smaller problem stays there between terms.
constexpr Index SWEEP_BYTES = 12 << 20;
// The rows that the threads take together in a sweep, which has to repay their meeting.
constexpr Index SLAB = 16 * CHUNK;
// To look for symmetry costs about half a term, and so many terms repay that.
constexpr Index SYMMETRY_TERMS = 8;

// A matrix of any form, for vectors of type T.
template <class T> struct Matrix {
    // out = `count` rows from `start` on, times x. It returns false if they hold a bad index.
    bool (*times)(const Matrix&, const T* x, T* out, Index start, Index count);
    Index rows, width, entries, bytes;
    const void* values;
    // By rows or by slices.
    const void* starts;
    const void* columns;
    const npy_int32* order;
    // By diagonals.
    const npy_int64* offsets;
    Index diagonals;
    Index fields = 1;
    // Whether each diagonal below the main one is read from its mirror image, which is in the cache.
    bool is_symmetric = false;

    Index pitch() const { return rows + parts(rows, CHUNK); }

    // body(start, count) for each chunk of rows, which returns what `times` did.
    // A thread takes the same part of every field, so that it reads what it wrote itself.
    template <class Body> void in_chunks(Body body) const {
        Index chunks_a_field = parts(parts(rows, CHUNK), fields);
        IndexCheck check;
        in_parallel(chunks_a_field * fields, bytes, [&](Index task) {
            Index start = (task % fields * chunks_a_field + task / fields) * CHUNK;
            if (start < rows) check.passes(body(start, least(CHUNK, rows - start)));
        });
        check.raise_if_failed(BAD_INDICES);
    }
};

// A complex number as a pack, so that one instruction multiplies it by a real.
template <class T> using Pair = std::conditional_t<IS_COMPLEX<T>, Pack<Real<T>, 2>, T>;

// Σ value x, kept as Σ Re(value) x and Σ Im(value) x.
template <class T, class V> struct RowSum {
    Pair<T> by_real = {};
    Pair<T> by_imag = {};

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
bool by_rows(const Matrix<T>& matrix, const T* x, T* __restrict out, Index start, Index count) {
    Rows<V, I> rows = {matrix.rows,
                       matrix.width,
                       matrix.entries,
                       (const I*)matrix.starts,
                       (const I*)matrix.columns,
                       (const V*)matrix.values};
    if (!rows.are_in_bounds(start, count)) return false;
    const I* starts = rows.starts + start;
    for (Index row = 0; row < count; ++row) {
        RowSum<T, V> sum;
        for (Index e = starts[row]; e < starts[row + 1]; ++e)
            sum.add(rows.values[e], x + rows.columns[e]);
        out[row] = sum.total();
    }
    return true;
}

// Each row is added up in the order of `by_rows`. The last bits still differ where the compiler
// fuses the products of one and not of the other.
template <class T, class V>
bool by_slices(const Matrix<T>& matrix, const T* x, T* __restrict out, Index start, Index count) {
    const npy_int64* starts = (const npy_int64*)matrix.starts + start / SLICE;
    const npy_int32* columns = (const npy_int32*)matrix.columns;
    const npy_int32* order = matrix.order + start;
    const V* values = (const V*)matrix.values;
    for (Index first = 0; first < count; first += SLICE, ++starts) {
        RowSum<T, V> sums[SLICE];
        for (Index e = starts[0]; e < starts[1]; e += SLICE) {
#pragma GCC unroll 4
            for (int k = 0; k < SLICE; ++k) sums[k].add(values[e + k], x + columns[e + k]);
        }
#pragma GCC unroll 4
        for (int k = 0; k < SLICE; ++k)
            if (first + k < count) out[order[first + k]] = sums[k].total();
    }
    return true;
}

// Adds diagonals to `out` up to four at a time, to pass over it less. `Entries` is a pointer to a
// diagonal's entries, or the one value that they all have.
template <class T, class Entries> struct DiagonalSum {
    T* out;
    Index count;
    int waiting = 0;
    Entries values[4];
    const T* shifted[4];

    template <int N> void flush(int first) {
        T* __restrict sums = out;
        Entries a[N];
        const T* x[N];
        for (int k = 0; k < N; ++k) {
            a[k] = values[first + k];
            x[k] = shifted[first + k];
        }
        for (Index i = 0, stop = count; i < stop; ++i) {
            T total = sums[i];
            for (int k = 0; k < N; ++k)
                if constexpr (std::is_pointer_v<Entries>) total += a[k][i] * x[k][i];
                else total += a[k] * x[k][i];
            sums[i] = total;
        }
    }
    void add(Entries entries, const T* x) {
        values[waiting] = entries;
        shifted[waiting] = x;
        if (++waiting < 4) return;
        flush<4>(0);
        waiting = 0;
    }
    void finish() {
        if (waiting >= 2) flush<2>(0);
        if (waiting % 2) flush<1>(waiting - 1);
    }
};

template <class T, class V>
bool by_diagonals(const Matrix<T>& matrix, const T* x, T* out, Index start, Index count) {
    std::memset(out, 0, count * sizeof(T));
    DiagonalSum<T, const V*> varying{out, count};
    DiagonalSum<T, V> constant{out, count};
    Index pitch = matrix.pitch();
    for (Index k = 0; k < matrix.diagonals; ++k) {
        // The rows first:stop are those of the chunk in which this diagonal is inside the matrix.
        Index offset = matrix.offsets[k];
        Index first = most(start, -offset);
        Index stop = least(start + count, matrix.rows - offset);
        const V* entries = (const V*)matrix.values + k * pitch;
        V common = entries[matrix.rows + start / CHUNK];
        if (first >= stop || (real(common) == 0 && imag(common) == 0)) continue;
        if (matrix.is_symmetric && offset < 0)
            entries = (const V*)matrix.values + (matrix.diagonals - 1 - k) * pitch + offset;
        if (stop - first < count) {
            DiagonalSum<T, const V*> partial{out + first - start, stop - first};
            partial.add(entries + first, x + first + offset);
            partial.finish();
        } else if (real(common) == real(common)) {  // it is NaN where the entries vary
            constant.add(common, x + start + offset);
        } else {
            varying.add(entries + start, x + start + offset);
        }
    }
    constant.finish();
    varying.finish();
    return true;
}

template <class T, class V> Matrix<T> with_values(Call& call, Object values, Index width) {
    Matrix<T> matrix = {};
    matrix.width = width;
    matrix.entries = call.size(values);
    matrix.values = call.input<V>(values, matrix.entries);
    matrix.bytes = matrix.entries * (sizeof(V) + sizeof(T));
    return matrix;
}

template <class T, class V> Matrix<T> read_diagonals(Call& call, Object form, Index width) {
    enum { OFFSETS, VALUES };
    Matrix<T> matrix = with_values<T, V>(call, call.item(form, VALUES), width);
    matrix.times = by_diagonals<T, V>;
    matrix.rows = width;
    matrix.diagonals = matrix.entries / most(width + parts(width, CHUNK), 1);
    matrix.offsets = call.input<npy_int64>(call.item(form, OFFSETS), matrix.diagonals);
    for (Index k = 0; k < matrix.diagonals; ++k) {
        Index offset = matrix.offsets[k];
        if (offset > width / MOST_FIELDS && width % offset == 0)
            matrix.fields = most(matrix.fields, width / offset);
    }
    return matrix;
}

template <class T, class V> Matrix<T> read_rows(Call& call, Object form, Index width) {
    enum { INDPTR, INDICES, VALUES };
    Matrix<T> matrix = with_values<T, V>(call, call.item(form, VALUES), width);
    Object indptr = call.item(form, INDPTR);
    matrix.rows = most(call.size(indptr) - 1, 0);
    with_index_type(call.type(indptr), [&](auto index) {
        using I = decltype(index);
        matrix.times = by_rows<T, V, I>;
        matrix.starts = call.input<I>(indptr, matrix.rows + 1);
        matrix.columns = call.input<I>(call.item(form, INDICES), matrix.entries);
    });
    return matrix;
}

template <class T, class V> Matrix<T> read_slices(Call& call, Object form, Index width) {
    enum { STARTS, ORDER, WIDTH, INDICES, VALUES };
    if (call.integer(call.item(form, WIDTH)) != width)
        fail(PyExc_ValueError, "the vector needs an entry for each column of the matrix");
    Matrix<T> matrix = with_values<T, V>(call, call.item(form, VALUES), width);
    Object order = call.item(form, ORDER);
    matrix.times = by_slices<T, V>;
    matrix.rows = call.size(order);
    matrix.order = call.input<npy_int32>(order, matrix.rows);
    matrix.starts = call.input<npy_int64>(call.item(form, STARTS), parts(matrix.rows, SLICE) + 1);
    matrix.columns = call.input<npy_int32>(call.item(form, INDICES), matrix.entries);
    return matrix;
}

// The forms differ in their lengths, and each ends with its values.
template <class T> Matrix<T> read_matrix(Call& call, Object form, Index width) {
    enum { BY_DIAGONALS = 2, BY_ROWS = 3 };
    Index length = call.length(form);
    int type = call.type(call.item(form, length - 1));
    auto read = [&](auto zero) {
        using V = decltype(zero);
        if (length == BY_DIAGONALS) return read_diagonals<T, V>(call, form, width);
        if (length == BY_ROWS) return read_rows<T, V>(call, form, width);
        if (type == NPY_FLOAT) return read_slices<T, float>(call, form, width);
        return read_slices<T, V>(call, form, width);
    };
    return is_complex(type) ? read(T()) : read(Real<T>());
}

// Whether a matrix by diagonals, whose values take `value_bytes` each, equals its transpose.
template <class T> bool has_mirrored_diagonals(const Matrix<T>& matrix, Index value_bytes) {
    const char* values = (const char*)matrix.values;
    Index last = matrix.diagonals - 1;
    for (Index k = 0; k <= last; ++k)
        if (matrix.offsets[k] != -matrix.offsets[last - k]) return false;
    std::atomic<bool> differs{false};
    in_chunks(matrix.rows, matrix.bytes, [&](Index start, Index count) {
        for (Index k = 0; 2 * k < last && !differs; ++k) {
            Index offset = matrix.offsets[last - k];
            Index length = least(count, matrix.rows - offset - start);
            if (offset < 0 || length <= 0) continue;
            const char* lower = values + (k * matrix.pitch() + start + offset) * value_bytes;
            const char* upper = values + ((last - k) * matrix.pitch() + start) * value_bytes;
            if (std::memcmp(lower, upper, length * value_bytes)) differs = true;
        }
    });
    return !differs;
}

// A run of terms. Every other one feeds the sums for two, which halves the passes over them.
template <class T> struct Run {
    Matrix<T> matrix;
    // Term k reads vectors[k % 2], and overwrites the other.
    T* vectors[2];
    std::vector<Term<T>> terms;

    bool on_chunk(Index k, Index start, Index count) const {
        T product[CHUNK];
        const T* current = vectors[k % 2];
        if (!matrix.times(matrix, current, product, start, count)) return false;
        recur(terms[k], product, current, vectors[1 - k % 2], start, count);
        return true;
    }

    void term_by_term() const {
        for (Index k = 0; k < Index(terms.size()); ++k)
            matrix.in_chunks([&](Index start, Index count) { return on_chunk(k, start, count); });
    }

    // `depth` terms to each pass over memory. Each keeps `lag` rows, the band's reach, behind the
    // one before. What it reads has then been written, and what it overwrites has been read.
    void in_sweeps(Index depth, Index lag) const {
        Index count = terms.size();
        for (Index first = 0; first < count; first += depth) {
            Index taken = least(depth, count - first);
            for (Index front = 0; front < matrix.rows + taken * lag; front += SLAB)
                for (Index j = 0; j < taken; ++j) {
                    Index start = most(front - j * lag, 0);
                    Index stop = least(front - j * lag + SLAB, matrix.rows);
                    if (start >= stop) continue;
                    in_chunks(stop - start, THREADED_BYTES, [&](Index from, Index length) {
                        on_chunk(first + j, start + from, length);
                    });
                }
        }
    }

    // The results are the same to the bit either way.
    void go(Index value_bytes, Index sums) const {
        if (!matrix.diagonals) return term_by_term();
        Index reach = most(-matrix.offsets[0], matrix.offsets[matrix.diagonals - 1]);
        Index lag = parts(most(reach, 1), CHUNK) * CHUNK;
        Index read = matrix.is_symmetric ? (matrix.diagonals + 1) / 2 : matrix.diagonals;
        Index cached_rows = SWEEP_BYTES / (read * value_bytes + (2 + sums) * sizeof(T));
        Index depth = (cached_rows - SLAB) / lag;
        if (matrix.rows <= 2 * cached_rows || depth < 2) return term_by_term();
        in_sweeps(depth, lag);
    }
};
}  // namespace

KERNEL(sparse_product, Object form, Object vector, Object result) {
    return with_type(call.type(result), [&](auto zero) {
        using T = decltype(zero);
        Matrix<T> matrix = read_matrix<T>(call, form, call.size(vector));
        const T* x = call.input<T>(vector, matrix.width);
        T* out = call.output<T>(result, matrix.rows);
        matrix.in_chunks([&](Index start, Index count) {
            return matrix.times(matrix, x, out + start, start, count);
        });
        return result;
    });
}

KERNEL(sparse_recurrence, Object form, Object current_vector, Object previous_vector,
       Object fields) {
    return with_type(call.type(current_vector), [&](auto zero) {
        using T = decltype(zero);
        Matrix<T> matrix = read_matrix<T>(call, form, call.size(current_vector));
        const T* current = call.input<T>(current_vector, matrix.rows);
        T* previous = call.output<T>(previous_vector, matrix.rows);
        Term<T> term = call.term<T>(fields, matrix.rows);
        matrix.in_chunks([&](Index start, Index count) {
            T product[CHUNK];
            if (!matrix.times(matrix, current, product, start, count)) return false;
            recur(term, product, current, previous, start, count);
            return true;
        });
        return previous_vector;
    });
}

// The fields of an `xpexp.backend.Terms` follow the vectors, which are both overwritten.
KERNEL(sparse_recurrences, Object form, Object current, Object previous, Complex<double> alpha,
       Complex<double> beta, Object gammas, Object sums, Object weights, Object firsts) {
    return with_type(call.type(current), [&](auto zero) {
        using T = decltype(zero);
        Run<T> run = {read_matrix<T>(call, form, call.size(current))};
        Index size = run.matrix.rows;
        run.vectors[0] = call.output<T>(current, size);
        run.vectors[1] = call.output<T>(previous, size);
        Index count = call.length(gammas);
        Index outputs = call.extent(weights, 1);
        const T* table = call.input<T>(weights, count * outputs);
        T* rows = call.output_rows<T>(sums, 0, outputs, size);
        for (Index k = 0; k < count; ++k) {
            Term<T> term = {convert<T>(alpha), convert<T>(beta),
                            call.number<T>(call.item(gammas, k))};
            term.size = size;
            bool pays = k % 2;
            Index first = call.integer(call.item(firsts, pays ? k - 1 : k));
            if ((pays || k == count - 1) && 0 <= first && first < outputs) {
                term.count = outputs - first;
                term.sums = rows + first * size;
                term.weights = table + k * outputs + first;
                if (pays) term.owed = term.weights - outputs;
            }
            run.terms.push_back(term);
        }
        bool is_real = !is_complex(call.type(call.item(form, call.length(form) - 1)));
        Index value_bytes = is_real ? sizeof(Real<T>) : sizeof(T);
        if (run.matrix.diagonals && count >= SYMMETRY_TERMS)
            run.matrix.is_symmetric = has_mirrored_diagonals(run.matrix, value_bytes);
        run.go(value_bytes, outputs);
        return Py_None;
    });
}
