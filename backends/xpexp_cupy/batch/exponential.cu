// The exponentials of a stack of small matrices, with one thread for each member.
// `xpexp.batch.exponential` has the formulas.

// A member's own array, within memory that has the member last so that a warp reads it together.
struct Own {
    number* first;
    length members;

    __device__ number& operator[](length i) const { return first[i * members]; }
    __device__ Own operator+(length i) const { return {first + i * members, members}; }
};

__device__ inline number scaled(real weight, number x) { return times(make_number(weight), x); }

// |Re x| + |Im x|
__device__ inline real size_of(number x) {
#if IS_COMPLEX
    return fabs(x.re) + fabs(x.im);
#else
    return fabs(x);
#endif
}

// out = left right, where `left` is square.
__device__ inline void multiply(Own left, Own right, Own out, int n, length columns) {
    for (int i = 0; i < n; ++i)
        for (length j = 0; j < columns; ++j) {
            number total = {};
            for (int k = 0; k < n; ++k) total = mad(left[i * n + k], right[k * columns + j], total);
            out[i * columns + j] = total;
        }
}

// Halves the matrix until its norm is at most 1/2, and returns how often. One that would need more
// than `limit` halvings becomes NaN.
__device__ inline int scale_down(Own matrix, int n, int limit) {
    real norm = 0;
    for (int j = 0; j < n; ++j) {
        real column = 0;
        for (int i = 0; i < n; ++i) column += size_of(matrix[i * n + j]);
        if (column > norm || column != column) norm = column;
    }
    int halvings = 0;
    real factor = 1;
    for (; halvings < limit && factor * norm > real(0.5); ++halvings) factor *= real(0.5);
    if (!(factor * norm <= real(0.5))) factor = __int_as_float(0x7fc00000);
    for (int i = 0; i < n * n; ++i) matrix[i] = scaled(factor, matrix[i]);
    return halvings;
}

// E − I by Paterson and Stockmeyer's rule. `powers` holds the matrix, and has room for four.
__device__ inline void taylor(Own powers, Own total, Own product, int n, int degree) {
    int square = n * n;
    for (int p = 1; p < 4; ++p)
        multiply(powers, powers + (p - 1) * square, powers + p * square, n, n);
    double factorial = 1;
    for (int k = 2; k <= degree; ++k) factorial *= k;
    for (int k = degree; k > 0; --k) {
        if (k == degree)
            for (int i = 0; i < square; ++i) product[i] = number();
        else if (k % 4 == 0) multiply(powers + 3 * square, total, product, n, n);
        Own sum = k % 4 == 0 ? product : total;
        number weight = make_number(real(1 / factorial));
        for (int i = 0; i < square; ++i)
            total[i] = mad(weight, powers[(k - 1) % 4 * square + i], sum[i]);
        factorial /= k;
    }
}

// From E − I to the power 2^halvings of E.
__device__ inline void square_up(Own rest, Own product, int n, int halvings) {
    Own diagonal = product + n * n;
    Own less_one = diagonal + n;
    number one = make_number(1);
    for (int i = 0; i < n; ++i) {
        less_one[i] = rest[i * (n + 1)];
        diagonal[i] = less_one[i] + one;
    }
    for (int level = 0; level < halvings; ++level) {
        for (int i = 0; i < n; ++i) rest[i * (n + 1)] = number();
        multiply(rest, rest, product, n, n);
        for (int i = 0; i < n; ++i)
            for (int j = 0; j < n; ++j)
                rest[i * n + j] =
                    mad(rest[i * n + j], diagonal[i] + diagonal[j], product[i * n + j]);
        for (int i = 0; i < n; ++i) {
            number returning = product[i * (n + 1)];
            number small = mad(less_one[i], diagonal[i] + one, returning);
            number squared = mad(diagonal[i], diagonal[i], returning);
            bool is_slow = size_of(small) < real(0.5);
            diagonal[i] = is_slow ? small + one : squared;
            less_one[i] = is_slow ? small : squared + make_number(-1);
        }
    }
    for (int i = 0; i < n; ++i) rest[i * (n + 1)] = diagonal[i];
}

struct Flow {
    const number *matrices, *vectors;
    // For each member, six matrices and two blocks of vectors.
    number *scratch, *out;
    length members, size, columns, pieces, degree, limit;
};

KERNEL(flow, Flow) {
    length member = thread_index();
    if (member >= a.members) return;
    int n = a.size;
    int square = n * n;
    length block = n * a.columns;
    Own exponential = {a.scratch + member, a.members};
    Own product = exponential + square;
    Own powers = product + square;
    real fraction = real(1.0 / a.pieces);
    for (int i = 0; i < square; ++i) powers[i] = scaled(fraction, a.matrices[member * square + i]);
    int halvings = scale_down(powers, n, a.limit);
    taylor(powers, exponential, product, n, a.degree);
    square_up(exponential, product, n, halvings);

    Own value = exponential;
    if (a.vectors) {
        value = powers + 4 * square;
        Own next = value + block;
        for (length i = 0; i < block; ++i) value[i] = a.vectors[member * block + i];
        for (int piece = 0; piece < a.pieces; ++piece) {
            multiply(exponential, value, next, n, a.columns);
            Own last = value;
            value = next;
            next = last;
        }
    }
    for (length i = 0; i < block; ++i) a.out[member * block + i] = value[i];
}
