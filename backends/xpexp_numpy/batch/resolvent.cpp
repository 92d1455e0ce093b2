// The inverses W = (I − γ h J)⁻¹ of a batch, and series in them: see `xpexp.batch.resolvent`.
// The inverses are held group by group, as packs. A group whose steps are all zero is skipped.
#include "lanes.h"

namespace {
// Gauss and Jordan's elimination in place. Each lane has pivots of its own.
template <class R, class Size> void invert(Pack<R>* a, Pack<R>* pivots, Size n) {
    using P = Pack<R>;
    for (Index k = 0; k < n; ++k) {
        P* row = a + k * n;
        P largest = absolute(row[k]);
        P place = P{} + R(k);
        for (Index i = k + 1; i < n; ++i) {
            P size = absolute(a[i * n + k]);
            place = size > largest ? P{} + R(i) : place;
            largest = size > largest ? size : largest;
        }
        pivots[k] = place;
        for (Index i = k + 1; i < n && any_lane(place >= R(i)); ++i) {
            auto swaps = place == R(i);
            if (!any_lane(swaps)) continue;
            for (Index j = 0; j < n; ++j) {
                P other = a[i * n + j];
                a[i * n + j] = swaps ? row[j] : other;
                row[j] = swaps ? other : row[j];
            }
        }
        P inverse = 1 / row[k];
        row[k] = P{} + 1;
        for (Index j = 0; j < n; ++j) row[j] *= inverse;
        for (Index i = 0; i < n; ++i) {
            P factor = a[i * n + k];
            if (i == k || !any_lane(factor != 0)) continue;
            a[i * n + k] = P{};
            for (Index j = 0; j < n; ++j) a[i * n + j] -= factor * row[j];
        }
    }
    // The rows that were swapped are the inverse's columns.
    for (Index k = n - 1; k >= 0; --k)
        for (Index j = k + 1; j < n && any_lane(pivots[k] >= R(j)); ++j) {
            auto swaps = pivots[k] == R(j);
            if (!any_lane(swaps)) continue;
            for (Index i = 0; i < n; ++i) {
                P other = a[i * n + j];
                a[i * n + j] = swaps ? a[i * n + k] : other;
                a[i * n + k] = swaps ? other : a[i * n + k];
            }
        }
}

template <Index ROWS, class R, class Size>
INLINE void rows_times(const R* rows, const Pack<R>* x, Pack<R>* __restrict out, Size n) {
    Pack<R> totals[ROWS] = {};
    for (Index j = 0; j < n; ++j)
        for (Index i = 0; i < ROWS; ++i)
            totals[i] += load<Pack<R>>(rows + (i * n + j) * LANES<R>) * x[j];
    for (Index i = 0; i < ROWS; ++i) out[i] = totals[i];
}

// Several rows at once, so that each sum need not wait for its own last term.
template <class R, class Size>
INLINE void times(const R* matrix, const Pack<R>* x, Pack<R>* __restrict out, Size n) {
    Index pitch = n * LANES<R>;
    Index i = 0;
    for (; i + 8 <= n; i += 8) rows_times<8>(matrix + i * pitch, x, out + i, n);
    for (; i + 4 <= n; i += 4) rows_times<4>(matrix + i * pitch, x, out + i, n);
    for (; i < n; ++i) rows_times<1>(matrix + i * pitch, x, out + i, n);
}

// total += Σ weights[s] sources[s]
template <class R, class Size>
INLINE void add_sources(Pack<R>* __restrict total, const R* weights, const Pack<R>* sources,
                        Index number, Size n) {
    for (Index s = 0; s < number; ++s)
        if (R weight = weights[s])
            for (Index i = 0; i < n; ++i) total[i] += weight * sources[s * n + i];
}

// A group's entries lie in more rows than the processor can follow, so it is told what comes next.
template <class R> INLINE void prefetch(const R* row, Index first, Index members) {
    __builtin_prefetch(row + least(first + 4 * LANES<R>, members - 1));
}

// The same for one of `count` equal parts of a matrix of packs.
template <class R>
INLINE void prefetch_part(const R* matrix, Index square, Index part, Index count) {
    for (Index i = part * square / count; i < (part + 1) * square / count; i += 2)
        __builtin_prefetch(matrix + i * LANES<R>, 0, 2);
}

// The number of rows up to the last that has a weight.
template <class R> Index rows_in_use(const R* weights, Index rows, Index number) {
    Index entries = rows * number;
    while (entries && weights[entries - 1] == 0) --entries;
    return parts(entries, number);
}
}  // namespace

// The Jacobians are read where they lie, since a copy would take as long as the inversion.
KERNEL(batch_inverses, Object jacobians, Object steps, double gamma) {
    Index members = call.extent(jacobians, 0);
    Index size = call.extent(jacobians, 1);
    PyArrayObject* array = call.array(jacobians);
    if (PyArray_NDIM(array) != 3 || call.extent(jacobians, 2) != size ||
        !PyArray_ISBEHAVED_RO(array))
        fail(PyExc_ValueError, "a kernel needs an aligned stack of square matrices");
    return with_real_type(call.type(jacobians), [&](auto zero) {
        using R = decltype(zero);
        using P = Pack<R>;
        const R* entries = (const R*)PyArray_DATA(array);
        Index strides[3];
        for (int axis = 0; axis < 3; ++axis)
            strides[axis] = PyArray_STRIDE(array, axis) / Index(sizeof(R));
        const R* h = call.input<R>(steps, members);
        Index square = size * size;
        Index total = parts(members, LANES<R>) * LANES<R> * square;
        Object result = call.vector(type_of<R>, total);
        R* out = call.output<R>(result, total);
        Index products = square * (size + 16);
        with_size(size, [&](auto n) {
            in_groups<R, P>(members, square + size, products, [&](Index first, Index count, P* a) {
                P factor = R(-gamma) * gather(h + first, 1, count);
                if (!any_lane(factor != 0)) return;
                const R* own = entries + first * strides[0];
                for (Index i = 0; i < n; ++i) {
                    for (Index j = 0; j < n; ++j) {
                        const R* entry = own + i * strides[1] + j * strides[2];
                        a[i * n + j] = factor * gather(entry, strides[0], count);
                        if (strides[0] == 1) prefetch(entry - first, first, members);
                    }
                    a[i * (n + 1)] += 1;
                }
                invert<R>(a, a + square, n);
                std::memcpy(out + first * square, a, square * sizeof(P));
            });
        });
        return result;
    });
}

// Returns the values, with the rates after them if there is a `base`.
KERNEL(batch_series, Object inverses, Object steps, double gamma, Object table, Object vectors,
       Object base) {
    Index outputs = call.extent(table, 0);
    Index rows = call.extent(table, 1);
    Index number = call.extent(table, 2);
    if (rows < 1 || number < 1 || call.length(vectors) != number)
        fail(PyExc_ValueError, "a kernel needs a column of weights for each source");
    Index members = call.size(steps);
    Index size = call.extent(call.item(vectors, 0), 0);
    Index block = size * members;
    return with_real_type(call.type(inverses), [&](auto zero) {
        using R = decltype(zero);
        using P = Pack<R>;
        Index square = size * size;
        const R* matrices = call.input<R>(inverses, parts(members, LANES<R>) * LANES<R> * square);
        const R* h = call.input<R>(steps, members);
        const R* weights = call.input<R>(table, outputs * rows * number);
        const R* start = base == Py_None ? nullptr : call.input<R>(base, block);
        std::vector<const R*> given;
        for (Index s = 0; s < number; ++s)
            given.push_back(call.input<R>(call.item(vectors, s), block));
        std::vector<Index> terms;
        for (Index o = 0; o < outputs; ++o)
            terms.push_back(rows_in_use(weights + (o * rows + 1) * number, rows - 1, number));
        Index results = start ? 2 * outputs : outputs;
        Object result = call.matrix(type_of<R>, results, block);
        R* out = call.output<R>(result, results * block);
        Index products = outputs * rows * size * (size + number + 4);
        with_size(size, [&](auto n) {
            auto group = [&](Index first, Index count, P* scratch) {
                P* __restrict sum = scratch;
                P* __restrict image = sum + n;
                P* __restrict sources = image + n;
                P step = gather(h + first, 1, count);
                bool moves = any_lane(R(-gamma) * step != 0);
                for (Index s = 0; s < number; ++s)
                    for (Index i = 0; i < n; ++i) {
                        sources[s * n + i] = gather(given[s] + i * members + first, 1, count);
                        prefetch(given[s] + i * members, first, members);
                    }
                const R* matrix = matrices + first * square;
                const R* next = first + count < members ? matrix + count * square : matrix;
                for (Index o = 0; o < outputs; ++o) {
                    const R* own = weights + o * rows * number;
                    for (Index i = 0; i < n; ++i) sum[i] = image[i] = P{};
                    for (Index row = moves ? terms[o] : 0; row > 0; --row) {
                        for (Index i = 0; i < n; ++i) sum[i] -= image[i];
                        add_sources(sum, own + row * number, sources, number, n);
                        times(matrix, sum, image, n);
                        if (o == 0 && n > 4) prefetch_part(next, square, terms[o] - row, terms[o]);
                    }
                    R* values = out + o * block + first;
                    for (Index i = 0; i < n; ++i) {
                        P value = step * image[i];
                        prefetch(values - first + i * members, first, members);
                        if (start) {
                            prefetch(start + i * members, first, members);
                            prefetch(values - first + outputs * block + i * members, first,
                                     members);
                            P from = gather(start + i * members + first, 1, count);
                            value += from;
                            value = value - value == 0 ? value : from;
                        }
                        scatter(values + i * members, 1, count, value);
                    }
                    if (!start) continue;
                    for (Index i = 0; i < n; ++i) sum[i] = R(1 / gamma) * (image[i] - sum[i]);
                    add_sources(sum, own, sources, number, n);
                    for (Index i = 0; i < n; ++i)
                        scatter(values + outputs * block + i * members, 1, count, sum[i]);
                }
            };
            in_groups<R, P>(members, (number + 2) * size, products, group);
        });
        return result;
    });
}
