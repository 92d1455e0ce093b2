// Vector kernels. A reduction has two stages and no atomics, so its bits are reproducible.
// A launch takes up to BATCH separate vectors.

// A real vector may be in the other precision.
struct Vector {
    const void* values;
    length is_double;

    __device__ number operator[](length i) const {
#if IS_COMPLEX
        return ((const number*)values)[i];
#else
        return is_double ? as<real>(((const double*)values)[i])
                         : as<real>(((const float*)values)[i]);
#endif
    }
};

// The first stage of conj(x) · y, into partial[pair][block]. With no y, that of x's largest entry.
struct Dots {
    number* partial;
    length count;
    struct Pair {
        Vector x, y;
        length size;
    } pairs[BATCH];
};
KERNEL(dot_partials, Dots) {
#pragma unroll
    for (int k = 0; k < BATCH; ++k) {
        const Dots::Pair pair = a.pairs[k];
        if (k >= a.count) break;
        number total = {};
#pragma unroll 1
        for (length i = thread_index(); i < pair.size; i += (length)gridDim.x * THREADS)
            total = pair.y.values ? mad(conjugate(pair.x[i]), pair.y[i], total)
                                  : Larger()(pair.x[i], total);
        total = pair.y.values ? join_threads(total, THREADS, Add())
                              : join_threads(total, THREADS, Larger());
        if (threadIdx.x == 0) a.partial[k * gridDim.x + blockIdx.x] = total;
    }
}

// The first stage for row blockIdx.y against the last two rows, into partial[row][0 or 1][block].
struct Gram {
    const number* rows;
    length size;
    number* partial;
};
KERNEL(gram_partials, Gram) {
    const number *row = a.rows + blockIdx.y * a.size, *last_two = a.rows + (gridDim.y - 2) * a.size;
    number first = {}, second = {};
    for (length i = thread_index(); i < a.size; i += (length)gridDim.x * THREADS) {
        number x = conjugate(row[i]);
        first = mad(x, last_two[i], first), second = mad(x, last_two[a.size + i], second);
    }
    first = join_threads(first, THREADS, Add()), second = join_threads(second, THREADS, Add());
    if (threadIdx.x == 0) {
        a.partial[2 * blockIdx.y * gridDim.x + blockIdx.x] = first;
        a.partial[(2 * blockIdx.y + 1) * gridDim.x + blockIdx.x] = second;
    }
}

// The second stage: a block for each total.
struct Partials {
    const number* partial;
    length count;
    number* totals;
};
KERNEL(add_partials, Partials) {
    number total = {};
    for (int i = threadIdx.x; i < a.count; i += THREADS)
        total = Add()(total, a.partial[blockIdx.x * a.count + i]);
    total = join_threads(total, THREADS, Add());
    if (threadIdx.x == 0) a.totals[blockIdx.x] = total;
}

// `Backend.gram_schmidt` in one block, which first adds up the `blocks` parts of each product.
struct Window {
    const number* partial;
    length blocks, width;
    number* old;
    length old_width;
    number *inverse, *record;
    double eps, tiny;
};
KERNEL(gram_schmidt, Window) {
    __shared__ number dots[2 * THREADS + 2], fresh[THREADS];
    const int width = a.width, last = width - 1, pitch = a.old_width, dropped = pitch - last,
              i = threadIdx.x;
    const number minus = make_number(-1);
    for (int k = i / 32; k < 2 * width + 2; k += THREADS / 32) {
        number total = {};
        for (int part = i % 32; part < a.blocks; part += 32)
            total = total + a.partial[k * a.blocks + part];
        total = join_lanes(total, 32, Add());
        if (i % 32 == 0) dots[k] = total;
    }
    for (int k = 0; k < dropped; ++k) {
        if (k < i && i < pitch) {
            number pivot = a.old[k * pitch + k];
            real size = magnitude(pivot);
            number inverse =
                times(times(conjugate(pivot), make_number(1 / size)), make_number(-1 / size));
            number ratio = times(a.old[i * pitch + k], inverse);
            for (int j = k + 1; j < pitch; ++j)
                a.old[i * pitch + j] = mad(ratio, a.old[k * pitch + j], a.old[i * pitch + j]);
        }
        __syncthreads();
    }
    __syncthreads();
    const number* kept = a.old + (dropped + i) * pitch + dropped;
    number total = {};
    for (int j = 0; i < last && j < last; ++j) total = mad(kept[j], dots[2 * j], total);
    fresh[i] = i < last ? times(minus, total) : make_number(1);
    __syncthreads();
    if (i >= width) return;
    number overlap = {}, weight = {};
    for (int j = 0; j < width; ++j) overlap = mad(conjugate(fresh[j]), dots[2 * j], overlap);
    real eps = a.eps, square = magnitude(overlap) + eps * eps * eps * eps;
    if (last) square += eps * real_part(dots[2 * last]);
    number share = times(make_number(1 / square), fresh[i]);
    for (int j = 0; j < width; ++j) {
        number entry = mad(share, conjugate(fresh[j]), i < last && j < last ? kept[j] : number());
        a.inverse[i * width + j] = entry, weight = mad(entry, dots[2 * j + 1], weight);
    }
    real shrink = 1 / sqrt(real_part(dots[2 * width + 1]) + real(a.tiny));
    a.record[i] = times(make_number(-shrink), weight), a.record[width + 2 + i] = dots[2 * i + 1];
    if (i == 0) a.record[width] = make_number(shrink), a.record[width + 1] = dots[2 * last];
}

// out = the sum of `count` weighted vectors, of which the first may be `out` itself. The last
// weight is multiplied by *factor, if there is one. With `narrow`, a real result is stored as
// float.
struct Combination {
    void* out;
    length narrow, size, count;
    const number* factor;
    struct {
        Scalar weight;
        Vector x;
    } terms[BATCH];
};
KERNEL(combine, Combination) {
    length i = thread_index();
    if (i >= a.size) return;
    number total = {};
#pragma unroll
    for (int k = 0; k < BATCH; ++k) {
        if (k >= a.count) break;
        number weight = a.terms[k].weight.value();
        if (a.factor && k == a.count - 1) weight = times(weight, *a.factor);
        total = mad(weight, a.terms[k].x[i], total);
    }
    if (a.narrow) ((float*)a.out)[i] = as<float>(real_part(total));
    else ((number*)a.out)[i] = total;
}

// out (+)= the sum of `count` products, entry by entry. With `places`, the factors are read there.
struct Products {
    number* out;
    length keep, size, count;
    const length* places;
    const number* pairs[BATCH][2];
};
KERNEL(product_sum, Products) {
    length i = thread_index();
    if (i >= a.size) return;
    length place = a.places ? a.places[i] : i;
    number total = a.keep ? a.out[i] : number();
#pragma unroll
    for (int k = 0; k < BATCH; ++k)
        if (k < a.count) total = mad(a.pairs[k][0][place], a.pairs[k][1][i], total);
    a.out[i] = total;
}

// x = the sum of weights[k] rows[k], plus weights[count] x if `keep`.
struct Rows {
    number* rows;
    const number* weights;
    length count, size;
    number* x;
    length keep;
};
KERNEL(accumulate, Rows) {
    length i = thread_index();
    if (i >= a.size) return;
    number total = a.keep ? times(a.weights[a.count], a.x[i]) : number();
    for (int k = 0; k < a.count; ++k) total = mad(a.weights[k], a.rows[k * a.size + i], total);
    a.x[i] = total;
}

// rows[k] = weights[k] x
KERNEL(multiples, Rows) {
    length i = thread_index();
    if (i >= a.size) return;
    for (int k = 0; k < a.count; ++k) a.rows[k * a.size + i] = times(a.weights[k], a.x[i]);
}

struct Augmented {
    const number *product, *x, *forcing;
    length count, size, whole;
    Scalar rate;
    number* out;
};
KERNEL(augment, Augmented) {
    length i = thread_index();
    number rate = a.rate.value();
    if (i < a.size) {
        number total = a.product[i];
        for (int k = 0; k < a.count; ++k)
            total = mad(times(rate, a.x[a.whole - a.count + k]), a.forcing[k * a.size + i], total);
        a.out[i] = total;
    } else if (i < a.whole) {
        a.out[i] = i == a.size ? number() : times(rate, a.x[i - 1]);
    }
}

struct Recurrence {
    Step step;
    const number* product;
};
KERNEL(recurrence, Recurrence) {
    length i = thread_index();
    if (i < a.step.size) a.step.take(i, a.product[i]);
}
