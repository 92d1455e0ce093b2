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
        each.is_single ? add((const Single*)each.values) : add((const T*)each.values);
    }
}

// out (+)= Σ weights[k] rows[k]. Four rows at a time share a pass over `out`.
template <class T>
void add_rows(T* __restrict out, bool keep, const T* rows, const T* weights, Index number,
              Index size, Index count) {
    Index k = 0;
    if (!keep)
        number ? scale<false>(out, weights[k++], rows, count)
               : (void)std::memset(out, 0, count * sizeof(T));
    for (; k + 4 <= number; k += 4) {
        const T *w = rows + k * size, *x = w + size, *y = x + size, *z = y + size;
        T a = weights[k], b = weights[k + 1], c = weights[k + 2], d = weights[k + 3];
        for (Index i = 0; i < count; ++i) out[i] += (a * w[i] + b * x[i]) + (c * y[i] + d * z[i]);
    }
    for (; k < number; ++k) scale<true>(out, weights[k], rows + k * size, count);
}

// Σ left rightᴴ over N of the pairs, for `run` rows that each lie one place along from the last.
// The first has `length` entries, in `columns`. Each diagonal of those has a row in `totals`.
template <int N, class T, class I>
void sample_run(const T* const* pairs, Index row, const I* columns, Index length, Index run,
                T* __restrict totals) {
    for (Index j = 0; j < length; ++j, totals += run) {
        const T *left[N], *right[N];
        for (int k = 0; k < N; ++k)
            left[k] = pairs[2 * k] + row, right[k] = pairs[2 * k + 1] + columns[j];
        for (Index i = 0; i < run; ++i) {
            T total = totals[i];
            for (int k = 0; k < N; ++k) total += left[k][i] * conj(right[k][i]);
            totals[i] = total;
        }
    }
}
}  // namespace

KERNEL(combine) {
    Index number = call.length(call[1]);
    if (call.length(call[0]) != number) fail(PyExc_ValueError, "each vector needs one weight");
    PyObject* first = call.item(call[1], 0);
    int type = call.type(first);
    if (call[2] != Py_None) {
        PyArray_Descr* wanted = nullptr;
        PyArray_DescrConverter(call[2], &wanted);
        type = ((PyArray_Descr*)call.own((PyObject*)wanted))->type_num;
    }
    int wide = promoted(type, type);
    for (Index k = 0; k < number; ++k) wide = promoted(wide, call.type(call.item(call[1], k)));
    Index size = call.size(first);
    bool narrows = type == NPY_FLOAT && wide == NPY_DOUBLE;
    PyObject* result = call.shaped_like(first, narrows ? type : wide);
    with_type(wide, [&](auto zero) {
        using T = decltype(zero);
        std::vector<Operand<T>> operands(number);
        for (Index k = 0; k < number; ++k) {
            PyObject* x = call.item(call[1], k);
            bool single = !IS_COMPLEX<T> && call.type(x) == NPY_FLOAT;
            const void* values =
                single ? (const void*)call.input<float>(x, size) : call.input<T>(x, size);
            operands[k] = {call.number<T>(call.item(call[0], k)), values, single};
        }
        void* out = PyArray_DATA(call.array(result));
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            T total[CHUNK];
            add_up(narrows ? total : (T*)out + start, operands, start, count);
            for (Index i = 0; narrows && i < count; ++i) ((float*)out)[start + i] = real(total[i]);
        });
    });
    return narrows || type == wide ? result : call.own(PyArray_Cast(call.array(result), type));
}

KERNEL(accumulate) {
    return with_type(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        bool keep = call[3] != Py_None;
        Index size = call.extent(call[0], 1), first = call.integer(call[1]);
        Index number = call.size(call[2]) - keep;
        const T* rows = call.rows<T>(call[0], first, first + number, size);
        const T* weights = call.input<T>(call[2], most(number, 0) + keep);
        PyObject* result = keep ? call[3] : call.vector(type_of<T>, size);
        T* out = call.output<T>(result, size);
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            if (keep)
                for (Index i = start; i < start + count; ++i) out[i] = weights[number] * out[i];
            add_rows(out + start, keep, rows + start, weights, number, size, count);
        });
        return result;
    });
}

KERNEL(multiples) {
    return with_type(call.type(call[1]), [&](auto zero) {
        using T = decltype(zero);
        Index number = call.size(call[0]), size = call.size(call[1]);
        const T *weights = call.input<T>(call[0], number), *x = call.input<T>(call[1], size);
        PyObject* block = call.matrix(type_of<T>, number, size);
        T* out = call.output<T>(block, number * size);
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            for (Index k = 0; k < number; ++k)
                scale<false>(out + k * size + start, weights[k], x + start, count);
        });
        return block;
    });
}

KERNEL(augment) {
    return with_type(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.size(call[0]), whole = call.size(call[1]),
              number = call.extent(call[2], 0);
        if (whole - size < most(number, 1)) fail(PyExc_ValueError, "the tail is too short");
        const T *product = call.input<T>(call[0], size), *x = call.input<T>(call[1], whole);
        const T *forcing = call.rows<T>(call[2], 0, number, size), rate = call.number<T>(call[3]);
        PyObject* result = call[4] == Py_None ? call.vector(type_of<T>, whole) : call[4];
        T* out = call.output<T>(result, whole);
        std::vector<T> weights(number);
        for (Index k = 0; k < number; ++k) weights[k] = rate * x[whole - number + k];
        in_chunks(size, (number + 1) * size * sizeof(T), [&](Index start, Index count) {
            if (out != product) std::memcpy(out + start, product + start, count * sizeof(T));
            add_rows(out + start, true, forcing + start, weights.data(), number, size, count);
        });
        for (Index i = size; i < whole; ++i) out[i] = i == size ? T() : rate * x[i - 1];
        return result;
    });
}

KERNEL(recurrence) {
    return with_type(call.type(call[1]), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.size(call[1]);
        const T *product = call.input<T>(call[0], size), *current = call.input<T>(call[1], size);
        T* previous = call.output<T>(call[2], size);
        Term<T> term = call.term<T>(call[3], size);
        in_chunks(size, (3 + term.count) * size * sizeof(T), [&](Index start, Index count) {
            recur(term, product + start, current, previous, start, count);
        });
        return call[2];
    });
}

KERNEL(product_sum) {
    PyObject* first = call.item(call[1], 0);
    return with_type(call.type(first), [&](auto zero) {
        using T = decltype(zero);
        Index number = call.length(call[1]), size = call.size(first), distinct = size;
        const npy_int64* places = nullptr;
        if (call[2] != Py_None)
            places = call.input<npy_int64>(call[2], size),
            distinct = call.size(call.item(call[0], 0));
        std::vector<const T*> pairs(2 * number);
        for (Index k = 0; k < number; ++k) {
            pairs[2 * k] = call.input<T>(call.item(call[0], k), distinct);
            pairs[2 * k + 1] = call.input<T>(call.item(call[1], k), size);
        }
        PyObject* result = call.shaped_like(first, type_of<T>);
        T* whole = call.output<T>(result, size);
        in_chunks(size, (2 * number + 1) * size * sizeof(T), [&](Index start, Index count) {
            T* __restrict out = whole;
            std::memset(out + start, 0, count * sizeof(T));
            for (Index k = 0; k < number; ++k) {
                const T *a = pairs[2 * k], *x = pairs[2 * k + 1];
                if (places)
                    for (Index i = start; i < start + count; ++i) out[i] += a[places[i]] * x[i];
                else
                    for (Index i = start; i < start + count; ++i) out[i] += a[i] * x[i];
            }
        });
        return result;
    });
}

KERNEL(sampled_products) {
    auto sample = [&](auto zero, auto index) {
        using T = decltype(zero);
        using I = decltype(index);
        Index entries = call.size(call[0]), number = call.length(call[2]);
        Index size = call.size(call.item(call[2], 0));
        const I *rows = call.input<I>(call[0], entries), *columns = call.input<I>(call[1], entries);
        std::vector<const T*> pairs(2 * number);
        for (Index k = 0; k < 2 * number; ++k)
            pairs[k] = call.input<T>(call.item(call[2 + k % 2], k / 2), size);
        PyObject* result = call.vector(type_of<T>, entries);
        T* out = call.output<T>(result, entries);
        in_chunks(entries, entries * number * sizeof(T), [&](Index start, Index count) {
            for (Index e = start, stop = start + count; e < stop;) {
                // On a regular grid each row is the last one moved along, so several share a load.
                Index length = 1;
                while (e + length < stop && rows[e + length] == rows[e]) ++length;
                Index end = e + length;
                while (end < stop && rows[end] == rows[end - length] + 1 &&
                       columns[end] == columns[end - length] + 1)
                    ++end;
                Index run = (end - e) / length, k = 0;
                T totals[CHUNK];
                std::memset(totals, 0, run * length * sizeof(T));
                for (; k + 4 <= number; k += 4)
                    sample_run<4>(&pairs[2 * k], rows[e], columns + e, length, run, totals);
                for (; k < number; ++k)
                    sample_run<1>(&pairs[2 * k], rows[e], columns + e, length, run, totals);
                for (Index i = 0; i < run; ++i)
                    for (Index j = 0; j < length; ++j) out[e++] = totals[j * run + i];
            }
        });
        return result;
    };
    return with_type(call.type(call.item(call[2], 0)), [&](auto zero) {
        return with_index_type(call.type(call[0]), [&](auto index) { return sample(zero, index); });
    });
}
