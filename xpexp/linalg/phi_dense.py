"""The exponential and the φ functions of a small matrix on the host.

`expm` and `phi_columns` are accurate **in norm**, which suits a projected matrix.

`graded_expm` and `doubling_table` keep slow rates beside fast ones, **entry by entry**. Scaling by
the fastest rate leaves exp(−k t / 2^s) equal to 1 in floating point for a slow rate k, and squaring
never gets it back. They square E − I instead (Higham, Functions of Matrices, section 10.7.4), so a
decay chain comes out right in any order and any units.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .host import ONE_THREAD, host_kernel
from .phi_scalar import phi as phi  # it was released under this module's name

#: The Taylor series has this degree. For a 1-norm up to 1/2 it errs by 2^-17 / 17!, or 2e-20.
TAYLOR_DEGREE = 16
#: An entry of an exponential that is below this has as large an error as one of this size.
UNDERFLOW = float(np.finfo(float).tiny)


def expm(matrix: np.ndarray) -> np.ndarray:
    """exp(matrix), accurate in norm. It is NaN if the matrix is not finite."""
    import scipy.linalg

    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    if len(matrix) > 1:
        # SciPy has a branch for triangular matrices that is wrong where diagonal entries are close.
        matrix = matrix.copy()
        for corner in (0, -1), (-1, 0):
            matrix[corner] = matrix[corner] or 1e-300
    with ONE_THREAD:  # its solve wakes BLAS's threads at any size
        return scipy.linalg.expm(matrix)


def phi_columns(matrix: np.ndarray, order: int) -> np.ndarray:
    """φ_k(matrix) e₁ in column k, up to `order`: the top of exp([[matrix, e₁], [0, shift]])."""
    size = len(matrix)
    bordered = np.eye(size + order, k=1, dtype=matrix.dtype)
    bordered[:size] = 0
    bordered[:size, :size] = matrix
    bordered[0, size : size + 1] = 1
    whole = expm(bordered)
    return np.hstack([whole[:size, :1], whole[:size, size:]])


@host_kernel
def one_norm(matrix: np.ndarray) -> float:
    return float(abs(matrix).sum(axis=0).max())


def halvings_of(norm: float) -> int:
    """How many bring the norm below 1/2."""
    _, exponent = math.frexp(2 * norm)
    return max(exponent, 0)


def _expm_less_identity(matrix: np.ndarray) -> np.ndarray:
    """The Taylor series by Paterson and Stockmeyer's rule, in blocks of four powers."""
    square = matrix @ matrix
    powers = [matrix, square, square @ matrix, square @ square]

    def block(first: int) -> np.ndarray:
        terms = [power / math.factorial(first + j) for j, power in enumerate(powers)]
        return terms[0] + terms[1] + terms[2] + terms[3]

    total = block(TAYLOR_DEGREE - 3)
    for first in range(TAYLOR_DEGREE - 7, 0, -4):
        total = block(first) + powers[3] @ total
    return total


@host_kernel
def graded_expm(matrix: np.ndarray) -> np.ndarray:
    """exp(matrix), accurate entry by entry. It is NaN if the matrix is not finite."""
    norm = one_norm(matrix)
    if not math.isfinite(norm):
        return np.full_like(matrix, np.nan)
    halvings = halvings_of(norm)
    return next(itertools.islice(graded_squares(matrix * 2.0**-halvings), halvings, None))


def graded_squares(matrix: np.ndarray) -> Iterator[np.ndarray]:
    """exp(2^k matrix) for k = 0, 1, ..., if its norm is at most 1/2. Each lasts until the next.

    With E = D + R for a diagonal D, E² = D² + R² + (D R + R D). Each entry d of D is kept both as d
    and as d − 1, and the smaller of the two is the one that is squared.
    """
    rest = _expm_less_identity(matrix)
    on_diagonal = np.s_[:: len(matrix) + 1]
    less_one = rest.flat[on_diagonal]
    diagonal = 1 + less_one
    while True:
        rest.flat[on_diagonal] = diagonal
        yield rest
        rest.flat[on_diagonal] = 0
        product = rest @ rest
        returning = product.diagonal()
        rest *= diagonal[:, None] + diagonal
        rest += product
        less_one = less_one * (diagonal + 1) + returning
        squared = diagonal * diagonal + returning
        slow = abs(less_one) < 0.5
        diagonal = np.where(slow, 1 + less_one, squared)
        less_one = np.where(slow, less_one, squared - 1)


class _Rules(NamedTuple):
    """Each has a row for E − I and for each of φ_1 to φ_order."""

    #: The functions' coefficients in the powers of Z.
    taylor: np.ndarray
    #: The functions of 2Z, from their products with E − I, followed by the functions themselves.
    doubling: np.ndarray


@functools.cache
def _rules(order: int, dtype: np.dtype) -> _Rules:
    """φ_k(2Z) = (φ_k E + Σ_{j≤k} φ_j / (k − j)!) / 2^k.

    See Skaflestad and Wright, Appl. Numer. Math. 59 (2009).
    """
    orders = range(order + 1)
    powers = range(TAYLOR_DEGREE + 1)
    taylor = np.array([[1 / math.factorial(j + k) for j in powers] for k in orders])
    taylor[0, 0] = 0
    kept = np.eye(order + 1)
    kept[0, 0] = 2
    for k in orders[1:]:
        kept[k, 1 : k + 1] += [1 / math.factorial(k - j) for j in range(1, k + 1)]
    doubling = np.hstack([np.eye(order + 1), kept]) / 2.0 ** np.arange(order + 1)[:, None]
    return _Rules(taylor.astype(dtype), doubling.astype(dtype))


def _powers(matrix: np.ndarray) -> np.ndarray:
    """The powers 0 to TAYLOR_DEGREE, one above another. Each product doubles their number."""
    size = len(matrix)
    powers = np.zeros(((TAYLOR_DEGREE + 1) * size, size), matrix.dtype)
    powers.ravel()[: size * size : size + 1] = 1
    powers[size : 2 * size] = matrix
    known = size
    while known < TAYLOR_DEGREE * size:
        highest = powers[known : known + size]
        powers[size : size + known].dot(highest, powers[size + known : size + 2 * known])
        known *= 2
    return powers


@host_kernel
def doubling_table(
    matrix: np.ndarray, norm: float, factor: float, order: int, levels: int
) -> list[np.ndarray]:
    """E − I and φ_1 to φ_order, stacked, of factor · matrix and of its first `levels` halvings.

    `norm` is the matrix's 1-norm. A doubling is two BLAS calls, since for a small matrix the calls
    are the cost.
    """
    size = len(matrix)
    halvings = max(halvings_of(factor * norm), levels)
    rules = _rules(order, matrix.dtype)
    powers = _powers(matrix * (factor * 2.0**-halvings))
    # One buffer holds the products above the functions, and is seen both as matrices and as rows.
    rows = np.empty((2 * order + 2, size * size), matrix.dtype)
    function_rows = rows[order + 1 :]
    products = rows[: order + 1].reshape(-1, size)
    functions = function_rows.reshape(-1, size)
    less_identity = functions[:size]
    rules.taylor.dot(powers.reshape(TAYLOR_DEGREE + 1, -1), function_rows)
    halved = []
    for left in range(halvings, 0, -1):
        if left <= levels:
            halved.append(functions.copy())
        functions.dot(less_identity, products)
        function_rows[...] = rules.doubling.dot(rows)
    return [functions, *reversed(halved)]


@host_kernel
def table_action(
    table: np.ndarray,
    weights: np.ndarray,
    h: float,
    vectors: Sequence[np.ndarray | None],
    s: float = 1.0,
) -> np.ndarray:
    """Σ_j x_j (weights[0, j] E + h Σ_k s^k weights[k, j] φ_k), for one level of a `doubling_table`.

    A vector that is None, or is left out at the end, is zero.
    """
    size = table.shape[1]
    used = [j for j, x in enumerate(vectors[: weights.shape[1]]) if x is not None]
    if not used:
        return np.zeros(size, table.dtype)
    scaled = s ** np.arange(len(weights))[:, None] * weights[:, used]
    mixed = scaled.dot(np.array([vectors[j] for j in used]))
    value = h * mixed[1:].ravel().dot(table[size : mixed.size])
    if weights[0].any():
        return value + mixed[0].dot(table[:size]) + mixed[0]
    return value
