// What is learnt of a CSR matrix before its first product, and its conversion to diagonals. Here
// `number` is the type of its values. The launch code defines MOST_DIAGONALS.

struct Csr {
    length rows, entries;
    const int *starts, *columns;
    const number* values;
};

constexpr int NO_OFFSET = 0x7fffffff;

// The offsets of the entries in THREADS scattered rows, in order, and at [MOST_DIAGONALS] how many
// they are, or -1 if too many. The first and last rows are among them, for a periodic boundary.
struct Sample {
    Csr matrix;
    int* offsets;
};
KERNEL(sample_offsets, Sample) {
    __shared__ int least[1];
    length scattered = length(threadIdx.x * 2654435769u) * a.matrix.rows >> 32;  // by 2³² / φ
    int row = threadIdx.x == THREADS - 1 ? a.matrix.rows - 1 : scattered;
    int start = a.matrix.starts[row];
    int entries = a.matrix.starts[row + 1] - start;
    int stop = start + (entries < MOST_DIAGONALS ? entries : MOST_DIAGONALS);
    int latest = -NO_OFFSET;
    int count = 0;
    for (; count <= MOST_DIAGONALS; ++count) {
        int next = NO_OFFSET;
#pragma unroll 1
        for (int k = start; k < stop; ++k) {
            int offset = a.matrix.columns[k] - row;
            if (latest < offset && offset < next) next = offset;
        }
        next = join_threads(next, THREADS, [](int x, int y) { return x < y ? x : y; });
        if (threadIdx.x == 0) least[0] = next;
        __syncthreads();
        latest = least[0];
        if (latest == NO_OFFSET) break;
        if (threadIdx.x == 0) a.offsets[count] = latest;
    }
    if (threadIdx.x == 0) a.offsets[MOST_DIAGONALS] = count <= MOST_DIAGONALS ? count : -1;
}

// The fields of `Survey` in survey.py. Each is a greatest value, but for the last, which is a sum.
enum { LONGEST, DIAGONALS, RADIUS, LEFT, RIGHT, BOTTOM, TOP, LARGEST, TOTAL, FACTS };

struct Greater {
    __device__ double operator()(double x, double y) const { return x > y || x != x ? x : y; }
};

__device__ inline double modulus(number x) {
    double re = as<double>(real_part(x));
    return IS_COMPLEX ? hypot(re, as<double>(imaginary_part(x))) : fabs(re);
}

// Each block's facts, into partial[fact][block]. Of a row beyond `limit` only the length is seen.
struct Survey {
    Csr matrix;
    length limit;
    const int* offsets;
    double* partial;

    __device__ bool is_listed(int offset, int count) const {
        bool found = false;
#pragma unroll 1
        for (int d = 0; d < count; ++d) found |= offsets[d] == offset;
        return found;
    }
};
KERNEL(survey, Survey) {
    const double infinity = __longlong_as_double(0x7ff0000000000000);
    const length stride = (length)gridDim.x * THREADS;
    const int count = a.offsets ? a.offsets[MOST_DIAGONALS] : -1;
    double facts[FACTS] = {0, double(count), 0, -infinity, -infinity, -infinity, -infinity, 0, 0};
    auto raise = [&](int fact, double value) { facts[fact] = Greater()(facts[fact], value); };
    bool has_strays = count < 0;
    for (length row = thread_index(); row < a.matrix.rows; row += stride) {
        int start = a.matrix.starts[row];
        int stop = a.matrix.starts[row + 1];
        raise(LONGEST, stop - start);
        if (stop - start > a.limit) continue;
        double re = 0, im = 0, radius = 0;
#pragma unroll 1
        for (int k = start; k < stop; ++k) {
            int offset = a.matrix.columns[k] - row;
            number value = a.matrix.values[k];
            if (offset) radius += modulus(value);
            else {
                re += as<double>(real_part(value));
                im += as<double>(imaginary_part(value));
            }
            has_strays = has_strays || !a.is_listed(offset, count);
        }
        raise(RADIUS, radius);
        raise(LEFT, radius - re);
        raise(RIGHT, radius + re);
        raise(BOTTOM, radius - im);
        raise(TOP, radius + im);
    }
    if (has_strays) raise(DIAGONALS, infinity);
#pragma unroll 1
    for (length k = thread_index(); k < a.matrix.entries; k += stride) {
        double size = modulus(a.matrix.values[k]);
        raise(LARGEST, size);
        facts[TOTAL] += size;
    }
#pragma unroll
    for (int fact = 0; fact < FACTS; ++fact) {
        auto join = [&](double x, double y) { return fact == TOTAL ? x + y : Greater()(x, y); };
        double joined = join_threads(facts[fact], THREADS, join);
        if (threadIdx.x == 0) a.partial[fact * gridDim.x + blockIdx.x] = joined;
    }
}

// Some rows' entries on one diagonal: see `ByDiagonals` in sparse.cu.
struct Run {
    unsigned mask;
    number constant;
};

__device__ inline Run shuffle_down(Run run, int lanes) {
    return {shuffle_down(run.mask, lanes), shuffle_down(run.constant, lanes)};
}

// In double precision, where nothing is flushed to zero.
__device__ inline bool are_equal(number x, number y) {
    return as<double>(real_part(x)) == as<double>(real_part(y)) &&
           as<double>(imaginary_part(x)) == as<double>(imaginary_part(y));
}

struct Merge {
    __device__ Run operator()(Run x, Run y) const {
        if (!x.mask) return y;
        number not_a_number = make_number(as<real>(__longlong_as_double(0x7ff8000000000000)));
        bool is_constant = !y.mask || are_equal(x.constant, y.constant);
        return {x.mask | y.mask, is_constant ? x.constant : not_a_number};
    }
};

struct Packing {
    Csr matrix;
    length count;
    const int* offsets;
    unsigned* masks;
    number *constants, *diagonals;
};
KERNEL(pack_diagonals, Packing) {
    length row = thread_index();
    bool exists = row < a.matrix.rows;
    int start = exists ? a.matrix.starts[row] : 0;
    int stop = exists ? a.matrix.starts[row + 1] : 0;
#pragma unroll 1
    for (int d = 0; d < a.count; ++d) {
        Run run = {};
        length column = row + a.offsets[d];
#pragma unroll 1
        for (int k = start; k < stop; ++k)
            if (a.matrix.columns[k] == column)  // repeated entries add up
                run = {1u << threadIdx.x % 32, Add()(a.matrix.values[k], run.constant)};
        if (exists) a.diagonals[d * a.matrix.rows + row] = run.constant;
        run = join_lanes(run, 32, Merge());
        if (exists && threadIdx.x % 32 == 0) {
            a.masks[row / 32 * a.count + d] = run.mask;
            a.constants[row / 32 * a.count + d] = run.constant;
        }
    }
}
