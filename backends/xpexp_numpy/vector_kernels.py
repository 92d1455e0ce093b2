"""Threaded vector kernels.

Work is cut into chunks of a fixed size that fit the cache. Partial sums are added in chunk order,
so a result does not depend on the number of threads.
"""

from typing import Any

import numpy as np
from numba import prange

from .compiler import helper, kernel, loop, summing_loop

CHUNK = 1024


@helper
def chunks(size: int) -> int:
    return (size + CHUNK - 1) // CHUNK


@helper
def part_of(x: Any, chunk: Any) -> Any:
    start = np.int64(chunk) * CHUNK
    return x[start : start + CHUNK]


@summing_loop
def _dot(x: Any, y: Any) -> Any:
    total = x.dtype.type(0) * y.dtype.type(0)
    for i in range(x.size):
        total += x[i].conjugate() * y[i]
    return total


@loop
def _add(out: Any, weight: Any, x: Any) -> None:
    for i in range(out.size):
        out[i] += weight * x[i]


@loop
def _scale(out: Any, weight: Any, x: Any) -> None:
    for i in range(out.size):
        out[i] = weight * x[i]


@loop
def _rescale(out: Any, weight: Any) -> None:
    for i in range(out.size):
        out[i] *= weight


@kernel
def dot(x: Any, y: Any) -> Any:
    partial = np.full(chunks(x.size), x.dtype.type(0) * y.dtype.type(0))
    for chunk in prange(partial.size):
        partial[chunk] = _dot(part_of(x, chunk), part_of(y, chunk))
    total = 0.0 * partial[0]
    for value in partial:
        total += value
    return total


@kernel
def gram(rows: Any) -> Any:
    count, size = rows.shape
    partial = np.empty((chunks(size), count, 2), rows.dtype)
    for chunk in prange(len(partial)):
        for i in range(count):
            for j in range(2):
                other = rows[count - 2 + j]
                partial[chunk, i, j] = _dot(part_of(rows[i], chunk), part_of(other, chunk))
    totals = np.zeros((count, 2), rows.dtype)
    for done in range(len(partial)):
        for i in range(count):
            totals[i, 0] += partial[done, i, 0]
            totals[i, 1] += partial[done, i, 1]
    return totals


@kernel
def projections(rows: Any, x: Any) -> Any:
    partial = np.empty((chunks(x.size), len(rows)), rows.dtype)
    for chunk in prange(len(partial)):
        for i in range(len(rows)):
            partial[chunk, i] = _dot(part_of(rows[i], chunk), part_of(x, chunk))
    totals = np.zeros(len(rows), rows.dtype)
    for done in range(len(partial)):
        for i in range(len(rows)):
            totals[i] += partial[done, i]
    return totals


@loop
def _add_product(out: Any, a: Any, x: Any, places: Any, start: int) -> None:
    if places is None:
        a = a[start:]
        for i in range(out.size):
            out[i] += a[i] * x[i]
    else:
        places = places[start:]
        for i in range(out.size):
            out[i] += a[np.uint64(places[i])] * x[i]


@loop
def _products(
    part: Any, factors: Any, vectors: Any, count: int, keep: bool, places: Any, start: int
) -> None:
    if not keep:
        for i in range(part.size):
            part[i] = 0
    for k in range(count):
        _add_product(part, factors[k], vectors[k][start:], places, start)


@kernel
def products(out: Any, factors: Any, vectors: Any, count: int, keep: bool, places: Any) -> None:
    """The tuples have one length, whatever `count` is in use, so that one compilation serves."""
    for chunk in prange(chunks(out.size)):
        start = np.int64(chunk) * CHUNK
        _products(part_of(out, chunk), factors, vectors, count, keep, places, start)


@kernel
def scale(out: Any, a: Any, x: Any) -> None:
    for i in prange(out.size):
        out[i] = a * x[i]


@kernel
def add_one(out: Any, a: Any, x: Any) -> None:
    for i in prange(out.size):
        out[i] += a * x[i]


@kernel
def add_two(out: Any, a: Any, x: Any, b: Any, y: Any) -> None:
    for i in prange(out.size):
        out[i] = a * x[i] + b * y[i]


@kernel
def accumulate(rows: Any, weights: Any, out: Any) -> None:
    keep = weights.size > len(rows)
    for chunk in prange(chunks(out.size)):
        part = part_of(out, chunk)
        if keep:
            _rescale(part, weights[-1])
        else:
            _scale(part, weights[0], part_of(rows[0], chunk))
        for i in range(0 if keep else 1, len(rows)):
            _add(part, weights[i], part_of(rows[i], chunk))


@helper
def feed(sums: Any, weights: Any, part: Any, chunk: Any) -> None:
    for i in range(weights.size):
        _add(part_of(sums[i], chunk), weights[i], part)


@loop
def step(product: Any, current: Any, previous: Any, factors: Any) -> None:
    alpha, beta, gamma = factors[0], factors[1], factors[2]
    for i in range(previous.size):
        previous[i] = alpha * product[i] + beta * current[i] + gamma * previous[i]


@kernel
def recurrence(
    product: Any, current: Any, previous: Any, factors: Any, sums: Any, weights: Any
) -> None:
    for chunk in prange(chunks(current.size)):
        part = part_of(previous, chunk)
        step(part_of(product, chunk), part_of(current, chunk), part, factors)
        feed(sums, weights, part, chunk)
