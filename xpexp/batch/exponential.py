"""The exponentials of a stack of matrices, each with its own scaling.

This is `graded_expm` of `xpexp.linalg.phi_dense` with masks in place of its branches: a Taylor
series of the halved matrix, and squarings that keep slow rates beside fast ones. It writes to no
array, and its only decision is the length of one loop, so that a library can trace it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backend import Array, Backend, register_kernel
from ..linalg.phi_dense import TAYLOR_DEGREE

_State = TypeVar("_State")
_Product = Callable[[Array, Array], Array]

#: For a norm up to 1/2, a series of this degree errs by 2^-9 / 9!, or 5e-9.
_SINGLE_DEGREE = 8
#: The entries in one piece of a stack. The host works on a dozen arrays of that size in its cache.
#: A device needs many members to be busy, and a bound only on its memory.
_HOST_ENTRIES = 2**15
_DEVICE_ENTRIES = 2**23


def taylor_degree(dtype: np.dtype) -> int:
    return TAYLOR_DEGREE if np.finfo(dtype).bits == 64 else _SINGLE_DEGREE


def most_halvings(dtype: np.dtype) -> int:
    """With more, the factor would be near underflow."""
    return int(np.finfo(dtype).maxexp) - 8


def members_a_piece(backend: Backend, size: int) -> int:
    entries = _HOST_ENTRIES if backend.xp is np else _DEVICE_ENTRIES
    return max(entries // size**2, 1)


def in_pieces(
    backend: Backend, work: Callable[..., Array], matrices: Array, vectors: Array | None
) -> Array:
    """``work(matrices, vectors)`` on so many members at a time as the memory suits."""
    count = matrices.shape[0]
    each = members_a_piece(backend, matrices.shape[1])
    if count <= each:
        return work(matrices, vectors)
    parts = []
    for first in range(0, count, each):
        members = slice(first, min(first + each, count))
        own = None if vectors is None else vectors[members, ...]
        parts.append(work(matrices[members, ...], own))
    return backend.xp.concat(parts)


def flow(backend: Backend, matrices: Array, vectors: Array | None = None, pieces: int = 1) -> Array:
    """exp(M / pieces)^pieces V for each M in (B, n, n) and V in (B, n, k), or exp(M) with no V.

    No axis is empty. A member whose matrix is not finite gives NaN.
    """

    def of_piece(own: Array, starts: Any) -> Array:
        exponents = own if pieces == 1 else own * (1 / pieces)
        exponentials = backend.kernel("batch.exponentials")(backend, exponents)
        if starts is None:
            return exponentials
        for _ in range(pieces):
            starts = products(backend, exponentials, starts)
        return starts

    return in_pieces(backend, of_piece, matrices, vectors)


def products(backend: Backend, left: Array, right: Array) -> Array:
    return backend.kernel("batch.products")(left, right)


def move_axis(xp: Any, x: Array, source: int, destination: int) -> Array:
    """`moveaxis`, for which torch's `vmap` has no rule."""
    order = [axis for axis in range(x.ndim) if axis != source % x.ndim]
    order.insert(destination % x.ndim, source % x.ndim)
    return xp.permute_dims(x, tuple(order))


def size_of(backend: Backend, x: Array) -> Array:
    """|Re x| + |Im x|, which is within √2 of |x| and needs no root."""
    xp = backend.xp
    if backend.dtype_of(x).kind == "c":
        return xp.abs(xp.real(x)) + xp.abs(xp.imag(x))
    return xp.abs(x)


def binary_exponents(backend: Backend, sizes: Array, least: int, most: int) -> Array:
    """⌈log₂ sizes⌉ within bounds. Passing through integers leaves them without a derivative."""
    xp = backend.xp
    exponents = xp.ceil(xp.log2(sizes))
    exponents = xp.where(exponents > least, exponents, xp.full_like(exponents, least))
    exponents = xp.where(exponents < most, exponents, xp.full_like(exponents, most))
    return xp.astype(xp.astype(exponents, xp.int32), sizes.dtype)


class _Graded(NamedTuple):
    """E = rest + diagonal, with the diagonal both as d and as d − 1.

    The members lie along the first axis or the last, and the other has length 1.
    """

    rest: Array
    diagonal: Array
    less_one: Array
    #: The squarings that each member still needs.
    left: Array


def scaled_and_squared(
    backend: Backend, matrices: Array, in_lanes: _Product | None = None
) -> Array:
    """exp(M) for each M in (B, n, n).

    `in_lanes` is a product of stacks (1, n, n, B), whose members are the last axis. A compiler can
    turn that into vector instructions, which beat a library's product of very small matrices.
    """
    xp = backend.xp
    dtype = backend.dtype_of(matrices)
    matrices = xp.moveaxis(matrices, 0, -1)[None, ...] if in_lanes else matrices[..., None]
    times = in_lanes or functools.partial(_by_library, backend)

    norms = xp.max(xp.sum(size_of(backend, matrices), axis=1), axis=1, keepdims=True)
    limit = most_halvings(dtype)
    is_in_reach = 2 * norms <= 2.0**limit
    norms = xp.where(is_in_reach, norms, xp.zeros_like(norms))
    halvings = binary_exponents(backend, 2 * norms, 0, limit)
    factors = xp.where(is_in_reach, 2.0**-halvings, xp.full_like(norms, math.nan))
    less_identity = _taylor(times, matrices * factors[:, None, ...], taylor_degree(dtype))

    is_diagonal = backend.asarray(np.eye(matrices.shape[1], dtype=bool)[..., None])
    less_one = _diagonal(xp, less_identity)
    rest = xp.where(is_diagonal, xp.zeros_like(less_identity), less_identity)
    graded = backend.kernel("batch.loop")(
        backend,
        lambda state: _squared(backend, times, state, is_diagonal),
        _Graded(rest, 1 + less_one, less_one, halvings),
        xp.astype(xp.max(halvings), xp.int32),
    )
    whole = xp.where(is_diagonal, graded.diagonal[:, None, ...], graded.rest)
    return xp.moveaxis(whole[0, ...], -1, 0) if in_lanes else whole[..., 0]


def _by_library(backend: Backend, left: Array, right: Array) -> Array:
    return products(backend, left[..., 0], right[..., 0])[..., None]


def _diagonal(xp: Any, matrices: Array) -> Array:
    first, size, _, last = matrices.shape
    return xp.reshape(matrices, (first, size * size, last))[:, :: size + 1, :]


def _taylor(times: _Product, matrices: Array, degree: int) -> Array:
    """E − I by Paterson and Stockmeyer's rule, in blocks of four powers."""
    powers = [matrices]
    for _ in range(3):
        powers.append(times(matrices, powers[-1]))
    total: Any = None
    for first in range(degree - 3, 0, -4):
        total = 0 if total is None else times(powers[3], total)
        for j in 3, 2, 1, 0:
            total = total + powers[j] * (1 / math.factorial(first + j))
    return total


def _squared(backend: Backend, times: _Product, state: _Graded, is_diagonal: Array) -> _Graded:
    """With E = D + R, E² = D² + R² + (D R + R D). The smaller of d and d − 1 is squared."""
    xp = backend.xp
    goes_on = state.left > 0
    diagonal = state.diagonal
    product = times(state.rest, state.rest)
    returning = _diagonal(xp, product)
    rest = product + state.rest * (diagonal[:, :, None, :] + diagonal[:, None, :, :])
    small = state.less_one * (diagonal + 1) + returning
    squared = diagonal * diagonal + returning
    is_slow = size_of(backend, small) < 0.5
    return _Graded(
        xp.where(goes_on[:, None, ...] & xp.logical_not(is_diagonal), rest, state.rest),
        xp.where(goes_on, xp.where(is_slow, 1 + small, squared), diagonal),
        xp.where(is_slow, small, squared - 1),
        state.left - 1,
    )


def _loop(
    backend: Backend, step: Callable[[_State], _State], state: _State, count: Array
) -> _State:
    for _ in range(int(backend.to_host(count))):
        state = step(state)
    return state


def _count(backend: Backend, x: Array) -> int | None:
    """A whole number on the host. A backend that traces gives None where it has no values."""
    return int(backend.to_host(x))


def _repeat(step: Callable[[_State], _State], state: _State, needed: object, most: int) -> _State:
    """`step` is taken at least `needed` times, which the host may not know, and at most `most`."""
    for _ in range(most):
        state = step(state)
    return state


register_kernel("batch.flow", flow)
register_kernel("batch.products", lambda left, right: left @ right)
register_kernel("batch.exponentials", scaled_and_squared)
register_kernel("batch.loop", _loop)
register_kernel("batch.count", _count)
register_kernel("batch.repeat", _repeat)
