// Vector and CSR kernels. A reduction has two stages and no atomics, so its bits are reproducible.

// Lane 0 of each group of `lanes` gets the group's sum. All 32 lanes of the warp must call it.
__device__ inline number sum_lanes(number value, int lanes) {
    for (int step = lanes / 2; step > 0; step /= 2) value = value + shuffle_down(value, step);
    return value;
}

// Thread 0 gets the block's sum. Every thread must call it.
__device__ inline number sum_block(number value) {
    __shared__ number warps[THREADS / 32];
    value = sum_lanes(value, 32);
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = value;
    __syncthreads();
    number total = {};
    if (threadIdx.x == 0)
        for (int warp = 0; warp < THREADS / 32; ++warp) total = total + warps[warp];
    __syncthreads();  // before a second call overwrites `warps`
    return total;
}

// The first stage of conj(x) . y, into partial[slot][block].
extern "C" __global__ void dot_partials(const number* x, const number* y, length size,
                                        number* partial, int slot) {
    number total = {};
    for (length i = thread_index(); i < size; i += (length)gridDim.x * THREADS)
        total = total + conjugate(x[i]) * y[i];
    total = sum_block(total);
    if (threadIdx.x == 0) partial[slot * gridDim.x + blockIdx.x] = total;
}

// The first stage for row blockIdx.y against the last two rows, into partial[row][0 or 1][block].
extern "C" __global__ void gram_partials(const number* rows, length size, number* partial) {
    const number* row = rows + blockIdx.y * size;
    const number* last_two = rows + (gridDim.y - 2) * size;
    number first = {}, second = {};
    for (length i = thread_index(); i < size; i += (length)gridDim.x * THREADS) {
        number x = conjugate(row[i]);
        first = first + x * last_two[i];
        second = second + x * last_two[size + i];
    }
    first = sum_block(first);
    second = sum_block(second);
    if (threadIdx.x == 0) {
        partial[2 * blockIdx.y * gridDim.x + blockIdx.x] = first;
        partial[(2 * blockIdx.y + 1) * gridDim.x + blockIdx.x] = second;
    }
}

// The second stage: a block for each total.
extern "C" __global__ void add_partials(const number* partial, int count, number* totals) {
    number total = {};
    for (int i = threadIdx.x; i < count; i += THREADS)
        total = total + partial[blockIdx.x * count + i];
    total = sum_block(total);
    if (threadIdx.x == 0) totals[blockIdx.x] = total;
}

// A real vector may be in the other precision, which `is_double` says.
__device__ inline number load(const void* x, int is_double, length i) {
#if IS_COMPLEX
    return ((const number*)x)[i];
#else
    return is_double ? (real)((const double*)x)[i] : (real)((const float*)x)[i];
#endif
}

// out = a x + b y + c z over the first `count` of them. Bit k of `doubles` describes vector k.
// `out` may be `x`. With `narrow`, a real result is stored as float.
extern "C" __global__ void combine(void* out, int narrow, length size, int count, int doubles,
                                   number a, const void* x, number b, const void* y, number c,
                                   const void* z) {
    length i = thread_index();
    if (i >= size) return;
    number total = a * load(x, doubles & 1, i);
    if (count > 1) total = total + b * load(y, doubles & 2, i);
    if (count > 2) total = total + c * load(z, doubles & 4, i);
#if !IS_COMPLEX
    if (narrow) {
        ((float*)out)[i] = (float)total;
        return;
    }
#endif
    ((number*)out)[i] = total;
}

// out = sum of weights[k] rows[k], plus weights[count] out if `keep`.
extern "C" __global__ void accumulate(const number* rows, const number* weights, int count,
                                      int keep, length size, number* out) {
    length i = thread_index();
    if (i >= size) return;
    number total = {};
    if (keep) total = weights[count] * out[i];
    for (int k = 0; k < count; ++k) total = total + weights[k] * rows[k * size + i];
    out[i] = total;
}

extern "C" __global__ void recurrence(const number* product, const number* current,
                                      number* previous, length size, number alpha, number beta,
                                      number gamma, number* sums, const number* weights, int count) {
    length i = thread_index();
    if (i >= size) return;
    number next = alpha * product[i] + beta * current[i] + gamma * previous[i];
    previous[i] = next;
    feed(sums, weights, count, size, i, next);
}

// `lanes` neighbouring threads share a row, so that they read neighbouring entries.
__device__ inline number row_times(const int* starts, const int* columns, const number* values,
                                   int lanes, const number* x, length size) {
    length row = thread_index() / lanes;
    number total = {};
    if (row < size)
        for (length k = (length)starts[row] + threadIdx.x % lanes; k < starts[row + 1]; k += lanes)
            total = total + values[k] * x[columns[k]];
    return sum_lanes(total, lanes);
}

extern "C" __global__ void csr_product(const int* starts, const int* columns, const number* values,
                                       int lanes, const number* x, number* out, length size) {
    number product = row_times(starts, columns, values, lanes, x, size);
    length row = thread_index() / lanes;
    if (row < size && threadIdx.x % lanes == 0) out[row] = product;
}

extern "C" __global__ void csr_recurrence(const int* starts, const int* columns,
                                          const number* values, int lanes, const number* current,
                                          number* previous, length size, number alpha, number beta,
                                          number gamma, number* sums, const number* weights,
                                          int count) {
    number product = row_times(starts, columns, values, lanes, current, size);
    length row = thread_index() / lanes;
    if (row >= size || threadIdx.x % lanes != 0) return;
    number next = alpha * product + beta * current[row] + gamma * previous[row];
    previous[row] = next;
    feed(sums, weights, count, size, row, next);
}
