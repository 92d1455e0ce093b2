"""Scaling and squaring that keeps slow rates beside fast ones.

Scaling by the fastest rate leaves exp(−k t / 2^s) equal to 1 in floating point for a slow rate k,
and squaring never gets it back. These routines square E − I instead (Higham, Functions of Matrices,
section 10.7.4), so a decay chain comes out right in any order and any units.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .host import host_kernel

#: The Taylor series has this degree, and reaches rounding for a 1-norm up to the bound.
_DEGREE, _REACH = 16, 0.5


def _halvings(norm: float) -> int:
    return max(math.frexp(norm / _REACH)[1], 0)


def graded_expm(matrix: np.ndarray) -> np.ndarray:
    """exp(matrix). Each diagonal entry d is kept as d or as d − 1, whichever is smaller."""
    count = _halvings(norm := float(abs(matrix).sum(axis=0).max()))
    if not math.isfinite(norm):
        return np.full_like(matrix, np.nan)
    size, scaled = len(matrix), matrix * 2.0**-count
    # Paterson and Stockmeyer's evaluation, in blocks of four powers.
    square = scaled @ scaled
    powers = [scaled, square, square @ scaled, square @ square]
    rest = None
    for first in range(_DEGREE - 3, 0, -4):
        block = sum(power / math.factorial(first + j) for j, power in enumerate(powers))
        rest = block if rest is None else block + powers[3] @ rest
    assert isinstance(rest, np.ndarray)
    diagonal = np.s_[:: size + 1]
    less_one = rest.flat[diagonal]
    whole = 1 + less_one
    for _ in range(count):
        rest.flat[diagonal] = 0
        product = rest @ rest
        returning = product.diagonal()
        less_one, decayed = less_one * (whole + 1) + returning, whole * whole + returning
        rest = product + rest * (whole[:, None] + whole)
        slow = abs(less_one) < 0.5
        whole, less_one = (
            np.where(slow, 1 + less_one, decayed),
            np.where(slow, less_one, decayed - 1),
        )
    rest.flat[diagonal] = whole
    return rest


@functools.cache
def _rules(order: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The Taylor coefficients of E − I and of φ_1 to φ_order, and their doubling rule.

    φ_k(2Z) = (φ_k E + Σ_{j≤k} φ_j / (k − j)!) / 2^k (Skaflestad and Wright, Appl. Numer. Math. 59,
    2009). The rule multiplies the functions' products with E − I, followed by the functions.
    """
    rows = range(order + 1)
    taylor = np.array([[1 / math.factorial(j + k) for j in range(degree + 1)] for k in rows])
    taylor[0, 0] = 0
    kept = np.eye(order + 1)
    kept[0, 0] = 2
    for k in rows[1:]:
        kept[k, 1 : k + 1] += [1 / math.factorial(k - j) for j in range(1, k + 1)]
    return taylor, np.hstack([np.eye(order + 1), kept]) / 2.0 ** np.arange(order + 1)[:, None]


@host_kernel
def phi_ladder(
    matrix: np.ndarray, norm: float, factor: float, order: int, rungs: int
) -> list[np.ndarray]:
    """E − I and φ_1 to φ_order, stacked, of factor · matrix and of its first `rungs` halvings.

    `norm` is the matrix's 1-norm. A doubling is two BLAS calls, since for a small matrix the calls
    are the cost.
    """
    size, count = len(matrix), max(_halvings(factor * norm), rungs)
    taylor, doubling = _rules(order, _DEGREE)
    powers = np.zeros(((_DEGREE + 1) * size, size), matrix.dtype)
    powers.ravel()[: size * size : size + 1] = 1
    np.multiply(matrix, factor * 2.0**-count, out=powers[size : 2 * size])
    known = size
    while known < _DEGREE * size:
        highest = powers[known : known + size]
        powers[size : size + known].dot(highest, powers[size + known : size + 2 * known])
        known *= 2
    if matrix.dtype.kind == "c":
        taylor, doubling = taylor.astype(complex), doubling.astype(complex)
    # One buffer holds the products above the functions, and is seen both as matrices and as rows.
    rows = np.empty((2 * order + 2, size * size), matrix.dtype)
    matrices, tall, doubled = rows.reshape(-1, size), (order + 1) * size, rows[order + 1 :]
    products, functions, exponential = (
        matrices[:tall],
        matrices[tall:],
        matrices[tall : tall + size],
    )
    taylor.dot(powers.reshape(_DEGREE + 1, -1), doubled)
    ladder, multiply, double = [], functions.dot, doubling.dot
    for left in range(count, 0, -1):
        if left <= rungs:
            ladder.append(functions.copy())
        multiply(exponential, products)
        doubled[...] = double(rows)
    return [functions, *ladder[::-1]]


@host_kernel
def ladder_action(
    table: np.ndarray, weights: np.ndarray, h: float, vectors: Sequence[np.ndarray]
) -> np.ndarray:
    """Σ_j x_j (weights[0, j] E + h Σ_k weights[k, j] φ_k), for a `table` of `phi_ladder`."""
    size, mixed = table.shape[1], weights.dot(np.array(vectors))
    value = h * mixed[1:].ravel().dot(table[size : mixed.size])
    return value + mixed[0].dot(table[:size]) + mixed[0] if weights[0].any() else value
