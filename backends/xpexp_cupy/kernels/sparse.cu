// Products with a sparse matrix, stored by rows or by diagonals. They act on a block of `width`
// columns in C order, and a vector is a block of one. There are no atomics, so the bits repeat.

// A matrix's values, which may be real where the vectors are complex.
struct Values {
    const void* entries;
    length is_real;

    __device__ number operator[](length k) const {
        if (IS_COMPLEX && is_real) return make_number(read((const real*)entries + k));
        return read((const number*)entries + k);
    }
    // total + value x
    __device__ number add_product(number value, number x, number total) const {
        if (!IS_COMPLEX || !is_real) return mad(value, x, total);
        real factor = real_part(value);
        return make_number(mad(factor, real_part(x), real_part(total)),
                           mad(factor, imaginary_part(x), imaginary_part(total)));
    }
};

__device__ inline length row_of(length place, length width) {
    return width == 1 ? place : place / width;
}

// 2^shift neighbouring threads share a row, so that they read neighbouring entries. A row of more
// than `limit` entries has been summed by `sum_pieces` already, into `totals`.
struct ByRows {
    length rows, width;
    const int *starts, *columns;
    Values values;
    length shift, limit;
    number* totals;

    // A share of the product of some entries with one column of the block, which starts at x.
    __device__ number sum(const number* x, unsigned first, unsigned stop, int stride) const {
        number total = {};
#pragma unroll 2
        for (unsigned k = first; k < stop; k += stride)
            total = values.add_product(values[k], read(x + read(columns + k) * width), total);
        return total;
    }

    // body(place in the block, the product there), on one thread for each place.
    template <class Body> __device__ void times(const number* x, Body body) const {
        length place = thread_index() >> shift;
        length row = row_of(place, width);
        int lanes = 1 << shift;
        unsigned lane = threadIdx.x & (lanes - 1);
        number total = {};
        if (row < rows) {
            int start = read(starts + row);
            int stop = read(starts + row + 1);
            if (stop - start <= limit)
                total = sum(x + (place - row * width), start + lane, stop, lanes);
            else if (lane == 0) total = totals[place];
        }
        total = join_lanes(total, lanes, Add());
        if (row < rows && lane == 0) body(place, total);
    }
};

// A warp sums each piece of a long row, for each column. A piece is a range of the matrix's entries
// or, with no x, of the sums of earlier pieces. Its own sum goes to row `target` of the totals.
struct Pieces {
    struct Piece {
        length start, stop, target;
    } const* pieces;
    length count;
    const number* x;
    ByRows matrix;
};
KERNEL(sum_pieces, Pieces) {
    length width = a.matrix.width;
    length warp = thread_index() / 32;
    length index = row_of(warp, width);
    if (index >= a.count) return;
    length column = warp - index * width;
    int lane = threadIdx.x % 32;
    const Pieces::Piece piece = a.pieces[index];
    number total = {};
    if (a.x) total = a.matrix.sum(a.x + column, piece.start + lane, piece.stop, 32);
    else
#pragma unroll 1
        for (length k = piece.start + lane; k < piece.stop; k += 32)
            total = Add()(total, a.matrix.totals[k * width + column]);
    total = join_lanes(total, 32, Add());
    if (lane == 0) a.matrix.totals[piece.target * width + column] = total;
}

// For each run of 32 rows and each diagonal, a mask says which rows have an entry. If those all
// have one value, it is the run's constant and the diagonal is not read. Otherwise that is NaN.
struct ByDiagonals {
    length rows, width, count;
    const int* offsets;
    const unsigned* masks;
    Values constants, diagonals;

    template <class Body> __device__ void times(const number* x, Body body) const {
        length place = thread_index();
        if (place >= rows * width) return;
        unsigned row = row_of(place, width);
        x += place - row * width;
        unsigned run = row / 32 * unsigned(count);
        unsigned bit = 1u << row % 32;
        number total = {};
#pragma unroll 1
        for (unsigned d = 0; d < unsigned(count); ++d) {
            number value = constants[run + d];
            int column = int(row) + read(offsets + d);
            if (!(read(masks + (run + d)) & bit)) continue;
            if (real_part(value) != real_part(value)) value = diagonals[d * rows + row];
            total = constants.add_product(value, read(x + length(column) * int(width)), total);
        }
        body(place, total);
    }
};

template <class Matrix> struct Product {
    const number* x;
    number* out;
    Matrix matrix;

    __device__ void run() const {
        matrix.times(x, [&](length place, number product) { out[place] = product; });
    }
};
template <class Matrix> struct Recurrence {
    Step step;
    Matrix matrix;

    __device__ void run() const {
        matrix.times(step.current, [&](length at, number product) { step.take(at, product); });
    }
};

constexpr int FEW = IS_COMPLEX ? 40 : 32;

KERNEL(csr_product, Product<ByRows>) { a.run(); }
BOUNDED_KERNEL(csr_recurrence, Recurrence<ByRows>, FEW, FEW) { a.run(); }
KERNEL(diagonals_product, Product<ByDiagonals>) { a.run(); }
BOUNDED_KERNEL(diagonals_recurrence, Recurrence<ByDiagonals>, FEW, 40) { a.run(); }
