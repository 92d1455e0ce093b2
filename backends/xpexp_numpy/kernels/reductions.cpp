// Inner products. Each kernel is the operation of that name in `xpexp.backend.Backend`.
#include <limits>

#include "loops.h"

namespace {
// conj(x) · y over a chunk. A real y may be in single precision.
template <class T, class Y> Wide<T> dot(const T* x, const Y* y, Index count) {
    using R = Real<T>;
    using P = Pack<R>;
    constexpr int STEP = sizeof(P) / sizeof(T), CHAINS = 4;  // which hide an addition's latency
    P straight[CHAINS] = {}, crossed[CHAINS] = {};
    Index i = 0;
    for (; i + CHAINS * STEP <= count; i += CHAINS * STEP)
        for (int k = 0; k < CHAINS; ++k) {
            P a = load<P>(x + i + k * STEP), swapped;
            P b = __builtin_convertvector(load<Pack<Real<Y>, LANES<R>>>(y + i + k * STEP), P);
            straight[k] += a * b;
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

// out[k] = the sum over the chunks of part(k, start, count).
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

template <class T> T inverse_of(T x) {
    return 1 / (real(x) * real(x) + imag(x) * imag(x)) * conj(x);
}
}  // namespace

KERNEL(local_dots) {
    Index number = call.length(call[0]);
    std::vector<PyObject*> arrays(2 * number);
    int type = NPY_FLOAT;
    for (Index k = 0; k < 2 * number; ++k) {
        arrays[k] = call.item(call.item(call[0], k / 2), k % 2);
        type = promoted(type, call.type(arrays[k]));
    }
    PyObject* result = call.vector(type, number);
    with_type(type, [&](auto zero) {
        using T = decltype(zero);
        T* out = call.output<T>(result, number);
        for (Index k = 0; k < number; ++k) {
            Index size = call.size(arrays[2 * k]);
            auto with = [&](auto* y) {
                const T* x = call.input<T>(arrays[2 * k], size);
                reduce(out + k, 1, size, 2 * size * sizeof(T),
                       [&](Index, Index start, Index count) {
                           return dot(x + start, y + start, count);
                       });
            };
            if constexpr (std::is_same_v<T, double>)
                if (call.type(arrays[2 * k + 1]) == NPY_FLOAT) {
                    with(call.input<float>(arrays[2 * k + 1], size));
                    continue;
                }
            with(call.input<T>(arrays[2 * k + 1], size));
        }
    });
    return result;
}

// The square of the 2-norm, as a Python float.
KERNEL(square) {
    int type = call.type(call[0]);
    return with_type(promoted(type, type), [&](auto zero) {
        using R = Real<decltype(zero)>;
        Index size = call.size(call[0]), reals = size * (sizeof zero / sizeof(R));
        auto* x = (const R*)call.input<decltype(zero)>(call[0], size);
        double total;
        reduce(&total, 1, reals, 2 * reals * sizeof(R),
               [&](Index, Index start, Index count) { return dot(x + start, x + start, count); });
        return call.own(PyFloat_FromDouble(total));
    });
}

// (the greatest magnitude, the sum of the magnitudes) of a real array, as Python floats.
KERNEL(magnitudes) {
    return with_real_type(call.type(call[0]), [&](auto zero) {
        using R = decltype(zero);
        using P = Pack<R>;
        Index size = call.size(call[0]);
        const R* x = call.input<R>(call[0], size);
        std::vector<R> peaks(parts(size, CHUNK) + 1);
        double total, peak = 0;
        reduce(&total, 1, size, size * sizeof(R), [&](Index, Index start, Index count) {
            P sums = {}, tops = {};
            for (Index i = start; i < start + count; i += LANES<R>) {
                P value = {};
                if (i + LANES<R> <= size) value = load<P>(x + i);
                else std::memcpy(&value, x + i, (size - i) * sizeof(R));
                value = value < 0 ? -value : value;
                sums += value, tops = value > tops ? value : tops;
            }
            double sum = 0;
            R& top = peaks[start / CHUNK];
            for (int k = 0; k < LANES<R>; ++k) sum += sums[k], top = tops[k] > top ? tops[k] : top;
            return sum;
        });
        for (R top : peaks) peak = top > peak ? top : peak;
        return call.own(Py_BuildValue("dd", total != total ? total : peak, total));
    });
}

KERNEL(local_gram) {
    return with_type(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.extent(call[0], 1), first = call.integer(call[1]),
              stop = call.integer(call[2]);
        const T *rows = call.rows<T>(call[0], first, stop, size),
                *last = call.rows<T>(call[0], stop - 2, stop, size);
        Index number = 2 * (stop - first);
        PyObject* result = call.matrix(type_of<T>, stop - first, 2);
        auto part = [&](Index k, Index start, Index count) {
            return dot(rows + k / 2 * size + start, last + k % 2 * size + start, count);
        };
        reduce(call.output<T>(result, number), number, size, number * size * sizeof(T), part);
        return result;
    });
}

KERNEL(local_projections) {
    return with_type(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.extent(call[0], 1), number = call.integer(call[1]);
        const T *rows = call.rows<T>(call[0], 0, number, size), *x = call.input<T>(call[2], size);
        PyObject* result = call.vector(type_of<T>, number);
        auto part = [&](Index k, Index start, Index count) {
            return dot(rows + k * size + start, x + start, count);
        };
        reduce(call.output<T>(result, number), number, size, (number + 1) * size * sizeof(T), part);
        return result;
    });
}

// It returns None where the length's square may have underflowed or overflowed.
KERNEL(project_out) {
    return with_type(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        Index size = call.extent(call[0], 1), number = call.integer(call[1]);
        T *rows = call.rows<T>(call[0], 0, number + 1, size), *row = rows + number * size;
        const T* x = call.input<T>(call[2], size);
        std::vector<T> overlaps(number);
        Index bytes = (number + 1) * size * sizeof(T);
        reduce(overlaps.data(), number, size, bytes, [&](Index k, Index start, Index count) {
            return dot(rows + k * size + start, x + start, count);
        });
        Wide<T> square;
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
        PyObject* result = call.vector(type_of<Wide<T>>, number);
        auto* out = call.output<Wide<T>>(result, number);
        for (Index k = 0; k < number; ++k) out[k] = convert<Wide<T>>(overlaps[k]);
        return call.own(Py_BuildValue("Od", result, length));
    });
}

KERNEL(gram_schmidt) {
    return with_type(call.type(call[0]), [&](auto zero) {
        using T = decltype(zero);
        using R = Real<T>;
        constexpr R eps = std::numeric_limits<R>::epsilon(), tiny = std::numeric_limits<R>::min();
        Index width = call.extent(call[0], 0) - 1, old = call.extent(call[1], 0), last = width - 1;
        if (width < 1 || old < last) fail(PyExc_ValueError, "the window grows by one row at most");
        const T *dots = call.input<T>(call[0], 2 * width + 2),
                *given = call.input<T>(call[1], old * old);
        std::vector<T> kept(given, given + old * old), fresh(width, convert<T>(1.0));
        Index dropped = old - last;
        for (Index k = 0; k < dropped; ++k)
            for (Index i = k + 1; i < old; ++i) {
                T ratio = kept[i * old + k] * inverse_of(kept[k * old + k]);
                for (Index j = k + 1; j < old; ++j)
                    kept[i * old + j] += -(ratio * kept[k * old + j]);
            }
        auto before = [&](Index i, Index j) { return kept[(dropped + i) * old + dropped + j]; };
        T overlap = dots[2 * last];
        for (Index i = 0; i < last; ++i) {
            fresh[i] = T();
            for (Index j = 0; j < last; ++j) fresh[i] += -(before(i, j) * dots[2 * j]);
            overlap += conj(fresh[i]) * dots[2 * i];
        }
        R square = __builtin_hypot(real(overlap), imag(overlap)) + eps * eps * eps * eps;
        if (last) square += eps * real(dots[2 * last]);
        PyObject* inverse = call.matrix(type_of<T>, width, width);
        T *next = call.output<T>(inverse, width * width),
          *record = call.output<T>(call[2], 2 * width + 2);
        R shrink = 1 / __builtin_sqrt(real(dots[2 * width + 1]) + tiny);
        for (Index i = 0; i < width; ++i) {
            T weight = T(), share = 1 / square * fresh[i];
            for (Index j = 0; j < width; ++j) {
                next[i * width + j] =
                    (i < last && j < last ? before(i, j) : T()) + share * conj(fresh[j]);
                weight += next[i * width + j] * dots[2 * j + 1];
            }
            record[i] = -shrink * weight, record[width + 2 + i] = dots[2 * i + 1];
        }
        record[width] = convert<T>(shrink), record[width + 1] = dots[2 * last];
        return call.own(PyTuple_Pack(2, inverse, call[2]));
    });
}
