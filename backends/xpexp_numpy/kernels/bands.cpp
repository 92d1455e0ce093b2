// The LU factors of a narrow band, and a solve with them: see `xpexp.linalg.bands`.
// The kernels at the end serve `xpexp.phi.step_bands`.
#include "scalars.h"
#include "storage.h"
#include "loops.h"

namespace {
constexpr int WIDEST = 12;

// Eliminates with each entry of `b` in turn, going by STEP. The next WIDTH entries stay in
// registers, so that a row waits for one multiplication and addition.
template <int WIDTH, int STEP, class T>
void sweep(const T* factors, const npy_int32* exchanges, const T* b, T* x, Index size) {
    T window[WIDTH + 1];
    Index first = STEP > 0 ? 0 : size - 1;
    auto entry = [&](Index k) { return k < size ? b[first + STEP * k] : T(); };
    for (int k = 0; k < WIDTH; ++k) window[k] = entry(k);
    for (Index done = 0, i = first; done < size; ++done, i += STEP) {
        window[WIDTH] = entry(done + WIDTH);
        if (exchanges && exchanges[i] != i)
#pragma GCC unroll 12
            for (int k = 1; k <= WIDTH; ++k)
                if (exchanges[i] == i + k) std::swap(window[0], window[k]);
        T known = window[0];
        x[i] = known;
        const T* diagonal = factors + i * (WIDTH + 1) + (STEP > 0 ? 0 : WIDTH);
#pragma GCC unroll 12
        for (int k = 0; k < WIDTH; ++k)
            window[k] = window[k + 1] - diagonal[STEP * (k + 1)] * known;
    }
}

template <int STEP, int WIDTH = WIDEST, class... Rest> void sweep_of(Index width, Rest... rest) {
    if (width == WIDTH) sweep<WIDTH, STEP>(rest...);
    else if constexpr (WIDTH > 1) sweep_of<STEP, WIDTH - 1>(width, rest...);
}

// Gaussian elimination in place. lower[j][k] is the entry (j + k, j), and upper[j][WIDTH − k] the
// entry (j − k, j). It returns false where partial pivoting would exchange rows.
template <int WIDTH, class T> bool eliminate(T* lower, T* upper, T* inverse, Index size) {
    constexpr int PITCH = WIDTH + 1;
    bool is_stable = true;
    for (Index j = 0; j < size; ++j, lower += PITCH, upper += PITCH) {
        double pivot = magnitude(lower[0]);
        is_stable &= 1e-290 < pivot && pivot < 1e290;
        if constexpr (IS_COMPLEX<T>) inverse[j] = reciprocal(lower[0]);
        else inverse[j] = 1 / lower[0];
        for (int k = 1; k <= WIDTH; ++k) {
            is_stable &= magnitude(lower[k]) <= pivot;
            lower[k] = lower[k] * inverse[j];
        }
        for (int right = 1; right <= WIDTH && j + right < size; ++right) {
            T* above = upper + right * PITCH + WIDTH - right;
            T* below = lower + right * PITCH - right;
            for (int k = 1; k <= WIDTH; ++k) (k < right ? above : below)[k] += -(lower[k] * *above);
        }
        for (int k = 0; k < WIDTH; ++k) upper[k] = upper[k] * inverse[j];
        upper[WIDTH] = convert<T>(1.0);
    }
    return is_stable;
}

template <int WIDTH = WIDEST, class... Rest> bool eliminate_of(Index width, Rest... rest) {
    if (width == WIDTH) return eliminate<WIDTH>(rest...);
    if constexpr (WIDTH > 1) return eliminate_of<WIDTH - 1>(width, rest...);
    return false;
}
}  // namespace

// The first three arguments of `_swept`, transposed, or None if the matrix needs row exchanges.
KERNEL(band_lu, Object bands) {
    Index width = call.extent(bands, 0) / 2;
    Index size = call.extent(bands, 1);
    if (width < 1 || width > WIDEST) return Py_None;
    return in_double(call.type(bands), [&](auto zero) {
        using T = decltype(zero);
        const T* given = call.input<T>(bands, (2 * width + 1) * size);
        Object lower_factor = call.matrix(type_of<T>, size, width + 1);
        Object upper_factor = call.matrix(type_of<T>, size, width + 1);
        Object inverse_diagonal = call.vector(type_of<T>, size);
        T* lower = call.output<T>(lower_factor, size * (width + 1));
        T* upper = call.output<T>(upper_factor, size * (width + 1));
        for (Index k = 0; k <= width; ++k)
            for (Index j = 0; j < size; ++j) {
                lower[j * (width + 1) + k] = j + k < size ? given[(width + k) * size + j] : T();
                upper[j * (width + 1) + k] = j + k >= width ? given[k * size + j] : T();
            }
        if (!eliminate_of(width, lower, upper, call.output<T>(inverse_diagonal, size), size))
            return Py_None;
        return call.own(PyTuple_Pack(3, lower_factor, upper_factor, inverse_diagonal));
    });
}

KERNEL(band_sweeps, Object lower_factor, Object upper_factor, Object inverse_diagonal,
       Object row_exchanges, Object right_side) {
    Index size = call.size(inverse_diagonal);
    Index below = call.extent(lower_factor, 1) - 1;
    Index above = call.extent(upper_factor, 1) - 1;
    int type = call.type(inverse_diagonal);
    if (least(below, above) < 1 || most(below, above) > WIDEST) return Py_None;
    if (PyArray_NDIM(call.array(right_side)) != 1 || call.type(right_side) != type) return Py_None;
    return in_double(type, [&](auto zero) {
        using T = decltype(zero);
        const T* lower = call.input<T>(lower_factor, size * (below + 1));
        const T* upper = call.input<T>(upper_factor, size * (above + 1));
        const T* inverse = call.input<T>(inverse_diagonal, size);
        const T* b = call.input<T>(right_side, size);
        const npy_int32* no_exchanges = nullptr;
        const npy_int32* exchanges = no_exchanges;
        if (row_exchanges != Py_None) exchanges = call.input<npy_int32>(row_exchanges, size);
        Object result = call.vector(type, size);
        T* x = call.output<T>(result, size);
        sweep_of<1>(below, lower, exchanges, b, x, size);
        sweep_of<-1>(above, upper, no_exchanges, (const T*)x, x, size);
        for (Index i = 0; i < size; ++i) x[i] = x[i] * inverse[i];
        return result;
    });
}

// I − shift A in band storage, for a real CSR matrix whose unknowns go to `places`. With it come
// the largest row sum of A's skew part, and `Operator.magnitude`. None if an entry is outside the
// band.
KERNEL(shifted_bands, Object row_starts, Object column_indices, Object entries, Object places,
       Index width, double shift) {
    constexpr double SYMMETRY_ROUNDING = 8 * 0x1p-52;
    Index size = call.size(row_starts) - 1;
    Index count = least(call.size(column_indices), call.size(entries));
    if (size < 1 || width < 1 || call.type(entries) != NPY_DOUBLE) return Py_None;
    const double* values = call.input<double>(entries, call.size(entries));
    const npy_int64* place = places == Py_None ? nullptr : call.input<npy_int64>(places, size);
    if (place && !all_below(place, size, size)) fail(PyExc_ValueError, "a place is out of range");
    Object result = call.matrix(NPY_DOUBLE, 2 * width + 1, size);
    double* bands = call.output<double>(result, (2 * width + 1) * size);
    std::memset(bands, 0, (2 * width + 1) * size * sizeof(double));

    bool fits = with_index_type(call.type(row_starts), [&](auto index) {
        using I = decltype(index);
        const I* starts = call.input<I>(row_starts, size + 1);
        const I* columns = call.input<I>(column_indices, call.size(column_indices));
        if (!all_below(starts, size + 1, count + 1) || !all_below(columns, starts[size], size))
            return false;
        for (Index row = 0; row < size; ++row)
            for (Index e = starts[row]; e < least(starts[row + 1], starts[size]); ++e) {
                Index i = place ? place[row] : row;
                Index j = place ? place[columns[e]] : columns[e];
                if (std::abs(i - j) > width) return false;
                bands[(width + i - j) * size + j] += values[e];
            }
        return true;
    });
    if (!fits) return Py_None;

    double* diagonal = bands + width * size;
    std::vector<double> sums(size);
    for (Index k = 1; k <= width; ++k)
        for (Index j = k; j < size; ++j) {
            double skew = std::abs(diagonal[j - k * size] - diagonal[j - k + k * size]) / 2;
            sums[j] += skew;
            sums[j - k] += skew;
        }
    double skew = 0;
    for (Index j = 0; j < size; ++j)
        if (sums[j] > SYMMETRY_ROUNDING * std::abs(diagonal[j]) && sums[j] > skew) skew = sums[j];
    double largest = 0;
    double total = 0;
#pragma omp simd reduction(+ : total) reduction(max : largest)
    for (Index e = 0; e < (2 * width + 1) * size; ++e) {
        largest = std::abs(bands[e]) > largest ? std::abs(bands[e]) : largest;
        total += std::abs(bands[e]);
        bands[e] *= -shift;
    }
    for (Index j = 0; j < size; ++j) diagonal[j] += 1;
    return call.own(Py_BuildValue("Odd", result, skew, largest + total / size));
}

// Rows start + 1 to stop of a real Arnoldi basis of the map `product`, and their columns of the
// Hessenberg matrix, by Gram–Schmidt done twice. It returns the number of columns that then exist.
// The last has zero below its diagonal if nothing was left of its product, and NaN if that was.
KERNEL(arnoldi_vectors, Object product, Object block, Object hessenberg, Index start, Index stop) {
    Index size = call.extent(block, 1);
    Index pitch = call.extent(hessenberg, 1);
    if (start < 0 || stop > pitch) fail(PyExc_IndexError, "the Hessenberg matrix is too small");
    double* rows = call.output_rows<double>(block, 0, stop + 1, size);
    double* matrix = call.output_rows<double>(hessenberg, 0, stop + 1, pitch);
    auto dot = [&](const double* x, const double* y) {
        double totals[16] = {};
        Index i = 0;
        for (; i + 16 <= size; i += 16)
#pragma omp simd
            for (int k = 0; k < 16; ++k) totals[k] += x[i + k] * y[i + k];
        double total = 0;
        for (; i < size; ++i) total += x[i] * y[i];
        for (double part : totals) total += part;
        return total;
    };
    for (Index j = start; j < stop; ++j) {
        Object image = PyObject_CallFunctionObjArgs(product, call.item(block, j), nullptr);
        double* row = rows + (j + 1) * size;
        std::memcpy(row, call.input<double>(call.own(image), size), size * sizeof(double));
        for (Index k = 0; k <= j; ++k) matrix[k * pitch + j] = 0;
        for (int pass = 0; pass < 2; ++pass)
            for (Index k = 0; k <= j; ++k) {
                double overlap = dot(rows + k * size, row);
                scale<true>(row, -overlap, rows + k * size, size);
                matrix[k * pitch + j] += overlap;
            }
        double length = std::sqrt(dot(row, row));
        double square = length * length;
        for (Index k = 0; k <= j; ++k) square += matrix[k * pitch + j] * matrix[k * pitch + j];
        bool is_new = length > 0x1p-52 * std::sqrt(square);
        matrix[(j + 1) * pitch + j] = is_new ? length : 0 * square;
        if (!is_new) return call.own(PyLong_FromSsize_t(j + 1));
        for (Index i = 0; i < size; ++i) row[i] *= 1 / length;
    }
    return call.own(PyLong_FromSsize_t(most(start, stop)));
}
