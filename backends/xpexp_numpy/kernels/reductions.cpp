// Inner products. Each kernel is the operation of that name in `xpexp.backend.Backend`.
#include "loops.h"

namespace {
// conj(x) · y over a chunk. A real y may be in single precision.
//
// A complex vector is read as reals. The lanes of x y then add up to the real part, and those of
// x swap(y), with alternating signs, to the imaginary part.
template <class T, class Y> Wide<T> dot(const T* x, const Y* y, Index count) {
    using R = Real<T>;
    using P = Pack<R>;
    constexpr int STEP = sizeof(P) / sizeof(T);
    constexpr int CHAINS = 4;  // independent sums, which hide an addition's latency
    P straight[CHAINS] = {};
    P crossed[CHAINS] = {};
    Index i = 0;
    for (; i + CHAINS * STEP <= count; i += CHAINS * STEP)
        for (int k = 0; k < CHAINS; ++k) {
            P a = load<P>(x + i + k * STEP);
            P b = __builtin_convertvector(load<Pack<Real<Y>, LANES<R>>>(y + i + k * STEP), P);
            straight[k] += a * b;
            P swapped;
            for (int lane = 0; lane < LANES<R>; ++lane) swapped[lane] = b[lane ^ 1];
            if (IS_COMPLEX<T>) crossed[k] += a * swapped;
        }
    P re = (straight[0] + straight[1]) + (straight[2] + straight[3]);
    P im = (crossed[0] + crossed[1]) + (crossed[2] + crossed[3]);
    Complex<double> lanes = {};
    for (int lane = 0; lane < LANES<R>; ++lane)
        lanes += {re[lane], lane % 2 ? -im[lane] : im[lane]};
    auto total = convert<Wide<T>>(lanes);
    for (; i < count; ++i) total += convert<Wide<T>>(conj(x[i]) * convert<T>(y[i]));
    return total;
}

// out[k] = the sum over the chunks of part(k, start, count), for each k below `number`.
template <class T, class Part>
void reduce(T* out, Index number, Index size, Index bytes, Part part) {
    if (size <= CHUNK) {
        for (Index k = 0; k < number; ++k) out[k] = convert<T>(part(k, 0, size));
        return;
    }
    std::vector<Wide<T>> partial(parts(size, CHUNK) * number);
    in_chunks(size, bytes, [&](Index start, Index count) {
        for (Index k = 0; k < number; ++k)
            partial[start / CHUNK * number + k] = part(k, start, count);
    });
    for (size_t i = number; i < partial.size(); ++i) partial[i % number] += partial[i];
    for (Index k = 0; k < number; ++k) out[k] = convert<T>(partial[k]);
}

// *out = conj(x) · y
template <class T, class Y> void whole_dot(T* out, const T* x, const Y* y, Index size) {
    reduce(out, 1, size, 2 * size * sizeof(T),
           [&](Index, Index start, Index count) { return dot(x + start, y + start, count); });
}

// out[k] = conj(rows[k]) · x
template <class T> void project(T* out, const T* rows, Index number, const T* x, Index size) {
    Index bytes = (number + 1) * size * sizeof(T);
    reduce(out, number, size, bytes, [&](Index k, Index start, Index count) {
        return dot(rows + k * size + start, x + start, count);
    });
}

template <class T> T inverse_of(T x) {
    return 1 / (real(x) * real(x) + imag(x) * imag(x)) * conj(x);
}

// Given G⁻¹, leaves in its trailing block the inverse of G without its first `dropped` rows and
// columns. That is the Schur complement of the leading block of G⁻¹.
template <class T> void drop_leading_rows(T* inverse, Index width, Index dropped) {
    for (Index k = 0; k < dropped; ++k)
        for (Index i = k + 1; i < width; ++i) {
            T ratio = inverse[i * width + k] * inverse_of(inverse[k * width + k]);
            for (Index j = k + 1; j < width; ++j)
                inverse[i * width + j] += -(ratio * inverse[k * width + j]);
        }
}
}  // namespace

KERNEL(local_dots, Object pairs) {
    Index number = call.length(pairs);
    std::vector<std::pair<Object, Object>> arrays(number);
    int type = NPY_FLOAT;
    for (Index k = 0; k < number; ++k) {
        Object pair = call.item(pairs, k);
        arrays[k] = {call.item(pair, 0), call.item(pair, 1)};
        type = promoted(type, promoted(call.type(arrays[k].first), call.type(arrays[k].second)));
    }
    Object result = call.vector(type, number);
    with_type(type, [&](auto zero) {
        using T = decltype(zero);
        using Single = std::conditional_t<IS_COMPLEX<T>, T, float>;
        T* out = call.output<T>(result, number);
        for (auto [left, right] : arrays) {
            Index size = call.size(left);
            const T* x = call.input<T>(left, size);
            if (call.type(right) == NPY_FLOAT)
                whole_dot(out, x, call.input<Single>(right, size), size);
            else whole_dot(out, x, call.input<T>(right, size), size);
            ++out;
        }
    });
    return result;
}

// The square of the 2-norm, as a Python float.
KERNEL(square, Object vector) {
    int type = call.type(vector);
    return with_type(promoted(type, type), [&](auto zero) {
        using T = decltype(zero);
        using R = Real<T>;
        Index size = call.size(vector);
        Index reals = size * (sizeof(T) / sizeof(R));
        auto* x = (const R*)call.input<T>(vector, size);
        double total;
        reduce(&total, 1, reals, 2 * reals * sizeof(R),
               [&](Index, Index start, Index count) { return dot(x + start, x + start, count); });
        return call.own(PyFloat_FromDouble(total));
    });
}

// (the greatest magnitude, the sum of the magnitudes) of a real array, as Python floats.
KERNEL(magnitudes, Object vector) {
    return with_real_type(call.type(vector), [&](auto zero) {
        using R = decltype(zero);
        using P = Pack<R>;
        Index size = call.size(vector);
        const R* x = call.input<R>(vector, size);
        std::vector<R> peaks(parts(size, CHUNK) + 1);
        double total;
        reduce(&total, 1, size, size * sizeof(R), [&](Index, Index start, Index count) {
            P sums = {};
            P tops = {};
            for (Index i = start; i < start + count; i += LANES<R>) {
                P value = {};
                if (i + LANES<R> <= size) value = load<P>(x + i);
                else std::memcpy(&value, x + i, (size - i) * sizeof(R));
                value = value < 0 ? -value : value;
                sums += value;
                tops = value > tops ? value : tops;
            }
            double sum = 0;
            R& top = peaks[start / CHUNK];
            for (int k = 0; k < LANES<R>; ++k) {
                sum += sums[k];
                top = tops[k] > top ? tops[k] : top;
            }
            return sum;
        });
        double peak = 0;
        for (R top : peaks) peak = top > peak ? top : peak;
        if (total != total) peak = total;  // the comparisons pass over a NaN, and the sum does not
        return call.own(Py_BuildValue("dd", peak, total));
    });
}

KERNEL(local_gram, Object block, Index first, Index stop) {
    return with_type(call.type(block), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.extent(block, 1);
        const T* rows = call.input_rows<T>(block, first, stop, size);
        const T* last_two = call.input_rows<T>(block, stop - 2, stop, size);
        Index number = 2 * (stop - first);
        Object result = call.matrix(type_of<T>, stop - first, 2);
        auto part = [&](Index k, Index start, Index count) {
            return dot(rows + k / 2 * size + start, last_two + k % 2 * size + start, count);
        };
        reduce(call.output<T>(result, number), number, size, number * size * sizeof(T), part);
        return result;
    });
}

KERNEL(local_projections, Object block, Index number, Object vector) {
    return with_type(call.type(block), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.extent(block, 1);
        const T* rows = call.input_rows<T>(block, 0, number, size);
        const T* x = call.input<T>(vector, size);
        Object result = call.vector(type_of<T>, number);
        project(call.output<T>(result, number), rows, number, x, size);
        return result;
    });
}

// It returns None where the length's square may have underflowed or overflowed.
KERNEL(project_out, Object block, Index number, Object vector) {
    return with_type(call.type(block), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.extent(block, 1);
        const T* rows = call.input_rows<T>(block, 0, number, size);
        T* row = call.output_rows<T>(block, number, number + 1, size);
        const T* x = call.input<T>(vector, size);
        std::vector<T> overlaps(number);
        project(overlaps.data(), rows, number, x, size);
        Wide<T> square;
        Index bytes = (number + 1) * size * sizeof(T);
        reduce(&square, 1, size, bytes, [&](Index, Index start, Index count) {
            scale<false>(row + start, convert<T>(1.0), x + start, count);
            for (Index k = 0; k < number; ++k)
                scale<true>(row + start, -overlaps[k], rows + k * size + start, count);
            return dot(row + start, row + start, count);
        });
        if (!(1e-28 < real(square) && real(square) < 1e37)) return Py_None;
        double length = __builtin_sqrt(real(square));
        in_chunks(size, size * sizeof(T), [&](Index start, Index count) {
            for (Index i = start; i < start + count; ++i) row[i] = Real<T>(1 / length) * row[i];
        });
        Object result = call.vector(type_of<Wide<T>>, number);
        auto* out = call.output<Wide<T>>(result, number);
        for (Index k = 0; k < number; ++k) out[k] = convert<Wide<T>>(overlaps[k]);
        return call.own(Py_BuildValue("Od", result, length));
    });
}

// Let K be the inverse Gram matrix of the rows that stay in the window, and g their inner products
// with its last row. The part of that row which is new has the coordinates c = (-K g, 1), and the
// squared length s = cᴴ (g, g_last). The window's inverse is then K, bordered by zeros, + c cᴴ / s.
KERNEL(gram_schmidt, Object inner_products, Object old_inverse, Object out) {
    return with_type(call.type(inner_products), [&](auto zero) {
        using T = decltype(zero);
        using R = Real<T>;
        constexpr R eps = std::numeric_limits<R>::epsilon();
        constexpr R tiny = std::numeric_limits<R>::min();
        Index width = call.extent(inner_products, 0) - 1;
        Index old_width = call.extent(old_inverse, 0);
        Index last = width - 1;
        Index dropped = old_width - last;
        if (width < 1 || dropped < 0) fail(PyExc_ValueError, "the window grows by one row at most");
        const T* dots = call.input<T>(inner_products, 2 * width + 2);
        auto with_last_row = [&](Index i) { return dots[2 * i]; };
        auto with_vector = [&](Index i) { return dots[2 * i + 1]; };

        const T* given = call.input<T>(old_inverse, old_width * old_width);
        std::vector<T> old(given, given + old_width * old_width);
        drop_leading_rows(old.data(), old_width, dropped);
        auto kept = [&](Index i, Index j) { return old[(dropped + i) * old_width + dropped + j]; };

        std::vector<T> new_part(width, convert<T>(1.0));
        T overlap = with_last_row(last);
        for (Index i = 0; i < last; ++i) {
            new_part[i] = T();
            for (Index j = 0; j < last; ++j) new_part[i] += -(kept(i, j) * with_last_row(j));
            overlap += conj(new_part[i]) * with_last_row(i);
        }
        R square = __builtin_hypot(real(overlap), imag(overlap)) + eps * eps * eps * eps;
        if (last) square += eps * real(with_last_row(last));

        Object result = call.matrix(type_of<T>, width, width);
        T* inverse = call.output<T>(result, width * width);
        T* record = call.output<T>(out, 2 * width + 2);
        R inverse_length = 1 / __builtin_sqrt(real(with_vector(width)) + tiny);
        for (Index i = 0; i < width; ++i) {
            T weight = T();
            T scaled = 1 / square * new_part[i];
            for (Index j = 0; j < width; ++j) {
                T bordered = i < last && j < last ? kept(i, j) : T();
                inverse[i * width + j] = bordered + scaled * conj(new_part[j]);
                weight += inverse[i * width + j] * with_vector(j);
            }
            record[i] = -inverse_length * weight;
            record[width + 2 + i] = with_vector(i);
        }
        record[width] = convert<T>(inverse_length);
        record[width + 1] = with_last_row(last);
        return call.own(PyTuple_Pack(2, result, out));
    });
}
