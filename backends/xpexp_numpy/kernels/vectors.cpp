// Linear combinations. Each kernel is the operation of that name in `xpexp.backend.Backend`.
#include "loops.h"
#include "storage.h"

namespace {
template <class T> struct Operand {
    T weight;
    const void* values;
    bool is_single;
};

// Real vectors are read in their own precision, and added in T.
template <class T>
void add_up(T* out, const std::vector<Operand<T>>& operands, Index start, Index count) {
    using Single = std::conditional_t<IS_COMPLEX<T>, T, float>;
    for (auto& each : operands) {
        auto add = [&](auto* x) {
            if (&each == operands.data()) scale<false>(out, each.weight, x + start, count);
            else scale<true>(out, each.weight, x + start, count);
        };
        if (each.is_single) add((const Single*)each.values);
        else add((const T*)each.values);
    }
}

// out = Σ weights[k] rows[k], plus `out` itself with `keep`. Four rows share a pass over `out`.
template <class T>
void add_rows(T* __restrict out, bool keep, const T* rows, const T* weights, Index number,
              Index size, Index count) {
    Index k = 0;
    if (!keep && number) scale<false>(out, weights[k++], rows, count);
    else if (!keep) std::memset(out, 0, count * sizeof(T));
    for (; k + 4 <= number; k += 4) {
        const T* w = rows + k * size;
        const T* x = w + size;
        const T* y = x + size;
        const T* z = y + size;
        T a = weights[k];
        T b = weights[k + 1];
        T c = weights[k + 2];
        T d = weights[k + 3];
        for (Index i = 0; i < count; ++i) out[i] += (a * w[i] + b * x[i]) + (c * y[i] + d * z[i]);
    }
    for (; k < number; ++k) scale<true>(out, weights[k], rows + k * size, count);
}

template <class T> struct VectorPair {
    const T* left;
    const T* right;
};

// Σ left rightᴴ over N of the pairs, for `run` rows that each lie one place along from the last.
// The first has `length` entries, in `columns`. Each diagonal of those has a row in `totals`.
template <int N, class T, class I>
void sample_run(const VectorPair<T>* pairs, Index row, const I* columns, Index length, Index run,
                T* __restrict totals) {
    for (Index j = 0; j < length; ++j, totals += run) {
        const T* left[N];
        const T* right[N];
        for (int k = 0; k < N; ++k) {
            left[k] = pairs[k].left + row;
            right[k] = pairs[k].right + columns[j];
        }
        for (Index i = 0; i < run; ++i) {
            T total = totals[i];
            for (int k = 0; k < N; ++k) total += left[k][i] * conj(right[k][i]);
            totals[i] = total;
        }
    }
}

// out[e] = the entry (rows[e], columns[e]) of Σ left rightᴴ, for at most a chunk of entries.
// On a regular grid each row is the last one moved along, so that several share a load.
template <class T, class I>
void sample_chunk(const std::vector<VectorPair<T>>& pairs, const I* rows, const I* columns,
                  Index count, T* out) {
    Index number = pairs.size();
    for (Index e = 0; e < count;) {
        Index length = 1;
        while (e + length < count && rows[e + length] == rows[e]) ++length;
        Index end = e + length;
        while (end < count && rows[end] == rows[end - length] + 1 &&
               columns[end] == columns[end - length] + 1)
            ++end;
        Index run = (end - e) / length;
        T totals[CHUNK];
        std::memset(totals, 0, run * length * sizeof(T));
        Index k = 0;
        for (; k + 4 <= number; k += 4)
            sample_run<4>(&pairs[k], rows[e], columns + e, length, run, totals);
        for (; k < number; ++k) sample_run<1>(&pairs[k], rows[e], columns + e, length, run, totals);
        for (Index i = 0; i < run; ++i)
            for (Index j = 0; j < length; ++j) out[e++] = totals[j * run + i];
    }
}
}  // namespace

KERNEL(combine, Object weights, Object vectors, Object dtype) {
    Index number = call.length(vectors);
    if (call.length(weights) != number) fail(PyExc_ValueError, "each vector needs one weight");
    Object first = call.item(vectors, 0);
    Index size = call.size(first);
    int type = dtype == Py_None ? call.type(first) : call.dtype(dtype)->type_num;
    // The sum is formed in a type that holds every operand.
    int wide = promoted(type, type);
    for (Index k = 0; k < number; ++k) wide = promoted(wide, call.type(call.item(vectors, k)));
    bool narrows = type == NPY_FLOAT && wide == NPY_DOUBLE;
    Object result = call.shaped_like(first, narrows ? type : wide);
    with_type(wide, [&](auto zero) {
        using T = decltype(zero);
        std::vector<Operand<T>> operands(number);
        for (Index k = 0; k < number; ++k) {
            Object x = call.item(vectors, k);
            bool single = !IS_COMPLEX<T> && call.type(x) == NPY_FLOAT;
            const void* values =
                single ? (const void*)call.input<float>(x, size) : call.input<T>(x, size);
            operands[k] = {call.number<T>(call.item(weights, k)), values, single};
        }
        void* out = PyArray_DATA(call.array(result));
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            T total[CHUNK];
            add_up(narrows ? total : (T*)out + start, operands, start, count);
            if (narrows)
                for (Index i = 0; i < count; ++i) ((float*)out)[start + i] = real(total[i]);
        });
    });
    return narrows || type == wide ? result : call.own(PyArray_Cast(call.array(result), type));
}

KERNEL(accumulate, Object block, Index first, Object all_weights, Object target) {
    return with_type(call.type(block), [&](auto zero) {
        using T = decltype(zero);
        bool keep = target != Py_None;
        Index size = call.extent(block, 1);
        Index weight_count = call.size(all_weights);
        Index number = keep ? weight_count - 1 : weight_count;
        const T* rows = call.input_rows<T>(block, first, first + number, size);
        const T* weights = call.input<T>(all_weights, weight_count);
        Object result = keep ? target : call.vector(type_of<T>, size);
        T* out = call.output<T>(result, size);
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            if (keep)
                for (Index i = start; i < start + count; ++i) out[i] = weights[number] * out[i];
            add_rows(out + start, keep, rows + start, weights, number, size, count);
        });
        return result;
    });
}

KERNEL(multiples, Object all_weights, Object vector) {
    return with_type(call.type(vector), [&](auto zero) {
        using T = decltype(zero);
        Index number = call.size(all_weights);
        Index size = call.size(vector);
        const T* weights = call.input<T>(all_weights, number);
        const T* x = call.input<T>(vector, size);
        Object block = call.matrix(type_of<T>, number, size);
        T* out = call.output<T>(block, number * size);
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            for (Index k = 0; k < number; ++k)
                scale<false>(out + k * size + start, weights[k], x + start, count);
        });
        return block;
    });
}

KERNEL(augment, Object top_product, Object vector, Object forcing_rows, Complex<double> given_rate,
       Object target) {
    return with_type(call.type(top_product), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.size(top_product);
        Index whole = call.size(vector);
        Index number = call.extent(forcing_rows, 0);
        if (whole - size < most(number, 1)) fail(PyExc_ValueError, "the tail is too short");
        const T* product = call.input<T>(top_product, size);
        const T* x = call.input<T>(vector, whole);
        const T* forcing = call.input_rows<T>(forcing_rows, 0, number, size);
        T rate = convert<T>(given_rate);
        Object result = target == Py_None ? call.vector(type_of<T>, whole) : target;
        T* out = call.output<T>(result, whole);
        std::vector<T> weights(number);
        for (Index k = 0; k < number; ++k) weights[k] = rate * x[whole - number + k];
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            if (out != product) std::memcpy(out + start, product + start, count * sizeof(T));
            add_rows(out + start, true, forcing + start, weights.data(), number, size, count);
        });
        out[size] = T();
        for (Index i = size + 1; i < whole; ++i) out[i] = rate * x[i - 1];
        return result;
    });
}

KERNEL(recurrence, Object product_vector, Object current_vector, Object previous_vector,
       Object fields) {
    return with_type(call.type(current_vector), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.size(current_vector);
        const T* product = call.input<T>(product_vector, size);
        const T* current = call.input<T>(current_vector, size);
        T* previous = call.output<T>(previous_vector, size);
        Term<T> term = call.term<T>(fields, size);
        in_chunks(size, (3 + term.count) * size * sizeof(T), [&](Index start, Index count) {
            recur(term, product + start, current, previous, start, count);
        });
        return previous_vector;
    });
}

KERNEL(product_sum, Object factors, Object vectors, Object all_places) {
    Object first = call.item(vectors, 0);
    return with_type(call.type(first), [&](auto zero) {
        using T = decltype(zero);
        Index number = call.length(vectors);
        Index size = call.size(first);
        bool gathers = all_places != Py_None;
        const npy_int64* places = gathers ? call.input<npy_int64>(all_places, size) : nullptr;
        Index distinct = gathers ? call.size(call.item(factors, 0)) : size;
        std::vector<VectorPair<T>> pairs(number);
        for (Index k = 0; k < number; ++k)
            pairs[k] = {call.input<T>(call.item(factors, k), distinct),
                        call.input<T>(call.item(vectors, k), size)};
        Object result = call.shaped_like(first, type_of<T>);
        T* whole = call.output<T>(result, size);
        IndexCheck check;
        in_chunks(size, (2 * number + 1) * size * sizeof(T), [&](Index start, Index count) {
            if (places && !check.passes(all_below(places + start, count, distinct))) return;
            T* __restrict out = whole;
            std::memset(out + start, 0, count * sizeof(T));
            for (auto [a, x] : pairs) {
                if (places)
                    for (Index i = start; i < start + count; ++i) out[i] += a[places[i]] * x[i];
                else
                    for (Index i = start; i < start + count; ++i) out[i] += a[i] * x[i];
            }
        });
        check.raise_if_failed("a place is out of the factors' range");
        return result;
    });
}

KERNEL(sampled_products, Object row_indices, Object column_indices, Object left, Object right) {
    Object first = call.item(left, 0);
    auto sample = [&](auto zero, auto index) {
        using T = decltype(zero);
        using I = decltype(index);
        Index entries = call.size(row_indices);
        Index number = call.length(left);
        Index size = call.size(first);
        const I* rows = call.input<I>(row_indices, entries);
        const I* columns = call.input<I>(column_indices, entries);
        std::vector<VectorPair<T>> pairs(number);
        for (Index k = 0; k < number; ++k)
            pairs[k] = {call.input<T>(call.item(left, k), size),
                        call.input<T>(call.item(right, k), size)};
        Object result = call.vector(type_of<T>, entries);
        T* out = call.output<T>(result, entries);
        IndexCheck check;
        in_chunks(entries, entries * number * sizeof(T), [&](Index start, Index count) {
            bool inside =
                all_below(rows + start, count, size) && all_below(columns + start, count, size);
            if (check.passes(inside))
                sample_chunk(pairs, rows + start, columns + start, count, out + start);
        });
        check.raise_if_failed("a row or a column is out of the vectors' range");
        return result;
    };
    return with_type(call.type(first), [&](auto zero) {
        return with_index_type(call.type(row_indices),
                               [&](auto index) { return sample(zero, index); });
    });
}
