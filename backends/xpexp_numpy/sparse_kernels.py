"""Threaded products with a sparse matrix: by rows, or by diagonals where it has few."""

from typing import Any

import numpy as np
from numba import prange

from .compiler import helper, kernel, loop, serial_kernel, times
from .vector_kernels import CHUNK, chunks, feed, part_of, step


@loop
def _rows_times(starts: Any, indices: Any, values: Any, x: Any, out: Any) -> None:
    one, two = np.uint64(1), np.uint64(2)
    for row in range(out.size):
        entry, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
        even = odd = out.dtype.type(0)
        # Two running sums hide the latency of each addition.
        while entry + one < stop:
            even += times(values[entry], x[indices[entry]])
            odd += times(values[entry + one], x[indices[entry + one]])
            entry += two
        if entry < stop:
            even += times(values[entry], x[indices[entry]])
        out[row] = even + odd


@kernel
def csr_product(indptr: Any, indices: Any, values: Any, x: Any, out: Any) -> None:
    for chunk in prange(chunks(out.size)):
        _rows_times(indptr[np.int64(chunk) * CHUNK :], indices, values, x, part_of(out, chunk))


@kernel
def csr_recurrence(
    indptr: Any,
    indices: Any,
    values: Any,
    current: Any,
    previous: Any,
    factors: Any,
    sums: Any,
    weights: Any,
) -> None:
    for chunk in prange(chunks(current.size)):
        part = part_of(previous, chunk)
        product = np.empty_like(part)
        _rows_times(indptr[np.int64(chunk) * CHUNK :], indices, values, current, product)
        step(product, part_of(current, chunk), part, factors)
        feed(sums, weights, part, chunk)


@serial_kernel
def diagonals_of(indptr: Any, indices: Any, values: Any, most: int) -> tuple[Any, Any]:
    """The offsets and the entries of a square matrix's diagonals; none if it has over `most`."""
    size = indptr.size - 1
    place, offsets, count = np.zeros(2 * size, np.int8), np.empty(most, np.int64), 0
    for row in range(size):
        for entry in range(indptr[row], indptr[row + 1]):
            offset = np.int64(indices[entry]) - row
            if place[size + offset] == 0:
                if count == most:
                    return offsets[:0], np.zeros((0, size), values.dtype)
                offsets[count] = offset
                count += 1
                place[size + offset] = count
    diagonals = np.zeros((count, size), values.dtype)
    for row in range(size):
        for entry in range(indptr[row], indptr[row + 1]):
            diagonals[place[size + np.int64(indices[entry]) - row] - 1, row] += values[entry]
    return offsets[:count], diagonals


@loop
def _add_products(out: Any, a: Any, x: Any) -> None:
    for i in range(out.size):
        out[i] += times(a[i], x[i])


@loop
def _add_four(out: Any, a: Any, b: Any, c: Any, d: Any, w: Any, x: Any, y: Any, z: Any) -> None:
    for i in range(out.size):
        out[i] += times(a[i], w[i]) + times(b[i], x[i]) + (times(c[i], y[i]) + times(d[i], z[i]))


@helper
def _diagonals_times(offsets: Any, diagonals: Any, x: Any, first: int, out: Any) -> None:
    """Diagonals that cross the whole chunk are taken four at a time, to pass over `out` less."""
    for i in range(out.size):
        out[i] = 0
    last, waiting, a, b, c = first + out.size, 0, 0, 0, 0
    for k in range(offsets.size):
        start, stop = max(first, -offsets[k]), min(last, x.size - offsets[k])
        if start > first or stop < last:
            if start < stop:
                part = out[start - first : stop - first]
                _add_products(part, diagonals[k][start:], x[start + offsets[k] :])
        elif waiting < 3:
            a, b, c, waiting = k, a, b, waiting + 1
        else:
            rows = diagonals[a][first:], diagonals[b][first:], diagonals[c][first:]
            shifted = x[first + offsets[a] :], x[first + offsets[b] :], x[first + offsets[c] :]
            _add_four(out, *rows, diagonals[k][first:], *shifted, x[first + offsets[k] :])
            waiting = 0
    for _ in range(waiting):
        _add_products(out, diagonals[a][first:], x[first + offsets[a] :])
        a, b = b, c


@kernel
def banded_product(offsets: Any, diagonals: Any, x: Any, out: Any) -> None:
    for chunk in prange(chunks(out.size)):
        _diagonals_times(offsets, diagonals, x, int(np.int64(chunk)) * CHUNK, part_of(out, chunk))


@kernel
def banded_recurrence(
    offsets: Any, diagonals: Any, current: Any, previous: Any, factors: Any, sums: Any, weights: Any
) -> None:
    for chunk in prange(chunks(current.size)):
        part = part_of(previous, chunk)
        product = np.empty_like(part)
        _diagonals_times(offsets, diagonals, current, int(np.int64(chunk)) * CHUNK, product)
        step(product, part_of(current, chunk), part, factors)
        feed(sums, weights, part, chunk)


@loop
def _sample(rows: Any, columns: Any, left: Any, right: Any, out: Any) -> None:
    """Four pairs of vectors share each load of an entry's place."""
    whole = len(left) // 4 * 4
    for k in range(0, whole, 4):
        a, b, c, d = left[k], left[k + 1], left[k + 2], left[k + 3]
        w, x, y, z = right[k], right[k + 1], right[k + 2], right[k + 3]
        for e in range(out.size):
            i, j = rows[e], columns[e]
            first = a[i] * w[j].conjugate() + b[i] * x[j].conjugate()
            out[e] += first + (c[i] * y[j].conjugate() + d[i] * z[j].conjugate())
    for k in range(whole, len(left)):
        a, w = left[k], right[k]
        for e in range(out.size):
            out[e] += a[rows[e]] * w[columns[e]].conjugate()


@kernel
def sampled_products(rows: Any, columns: Any, left: Any, right: Any, out: Any) -> None:
    for chunk in prange(chunks(out.size)):
        _sample(part_of(rows, chunk), part_of(columns, chunk), left, right, part_of(out, chunk))
