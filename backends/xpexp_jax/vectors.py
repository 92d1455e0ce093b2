"""The fused operations as one compiled program each, for a device on which no other backend serves.

JAX compiles a program for each shape. So a Gram–Schmidt window is padded to a few widths.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xpexp.backend import Array, Backend, Block, Term
from xpexp.backend.contract import scalar
from xpexp.backend.gram import gram_schmidt
from xpexp.backend.window import Records, Window

_PORTABLE = Backend(jnp)
#: A padded window has this many rows, times a power of 2.
_NARROWEST = 4

_local_dots = jax.jit(_PORTABLE.local_dots)
_accumulate = jax.jit(lambda rows, weights: _PORTABLE.accumulate(rows, 0, weights))
_multiples = jax.jit(_PORTABLE.multiples)


@functools.partial(jax.jit, static_argnames="dtype")
def _combine(weights: list[Any], vectors: list[Any], dtype: Any) -> Any:
    terms = [weight * x for weight, x in zip(weights, vectors, strict=True)]
    return sum(terms[1:], terms[0]).astype(dtype)


@jax.jit
def _augment(product: Any, x: Any, forcing: list[Any], rate: Any) -> Any:
    tail = rate * x[len(product) :]
    top = product + sum(tail[k - len(forcing)] * row for k, row in enumerate(forcing))
    return jnp.concat([top, jnp.zeros_like(tail[:1]), tail[:-1]])


@jax.jit
def _recurrence(factors: list[Any], vectors: list[Any], sums: list[Any], weights: Any) -> Any:
    """The sums take the last of the weights."""
    following = _combine(factors, vectors, vectors[0].dtype)
    return following, [x + weights[k - len(sums)] * following for k, x in enumerate(sums)]


@functools.partial(jax.jit, static_argnames="width")
def _padded_inverse(inverse: Any, width: int) -> Any:
    padding = jnp.eye(width - len(inverse), dtype=inverse.dtype)
    return jax.scipy.linalg.block_diag(padding, inverse)


@jax.jit
def _orthogonalise(rows: list[Any], inverse: Any) -> Any:
    block = jnp.stack(rows)
    dots = jnp.matmul(block.conj(), block[-2:].T, precision="highest")
    inverse, record = gram_schmidt(jnp, dots.dtype, dots, inverse)
    return jnp.matmul(record[: len(rows)], block, precision="highest"), inverse, record


class PaddedWindow(Window):
    """Rows of zeros come before the real ones. Their part of the Gram matrix is taken to be I."""

    def __init__(self, backend: Backend, capacity: int, dtype: np.dtype) -> None:
        self._backend = backend
        self._dtype = dtype
        self._zeros: Array | None = None

    def restart(self) -> None:
        self._inverse = self._backend.asarray(np.eye(_NARROWEST, dtype=self._dtype))
        self._width = 0
        self._unfetched = []
        self._widths: list[int] = []

    def add(self, rows: Block, new: int, most: int) -> None:
        self._width = width = min(self._width + 1, most)
        padded = min(max(1 << (width - 1).bit_length(), _NARROWEST), most)
        if self._inverse.shape[0] < padded:
            self._inverse = _padded_inverse(self._inverse, width=padded)
        if self._zeros is None:
            self._zeros = self._backend.zeros(rows[new].shape[0], self._dtype)
        window = [*[self._zeros] * (padded - width), *rows[new - width : new + 1]]
        rows[new], self._inverse, record = _orthogonalise(window, self._inverse)
        self._unfetched.append(record)
        self._widths.append(width)

    def fetch(self) -> Records:
        parts = []
        for record, width in zip(jax.device_get(self._unfetched), self._widths, strict=True):
            padded = len(record) // 2 - 1
            parts += [record[padded - width : padded + 2], record[-width:]]
        found = Records(np.concatenate(parts), self._widths)
        self._unfetched = []
        self._widths = []
        return found


class CompiledVectors(Backend):
    def window(self, capacity: int, dtype: np.dtype) -> Window:
        if self.team is not Backend.team:  # ranks add up the inner products between two programs
            return super().window(capacity, dtype)
        return PaddedWindow(self, capacity, dtype)

    def local_dots(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        return _local_dots(list(pairs))

    def combine(
        self, weights: Sequence[complex], vectors: Sequence[Array], dtype: Any = None
    ) -> Array:
        wanted = vectors[0].dtype if dtype is None else self.native(dtype)
        return _combine([*map(scalar, weights)], list(vectors), dtype=wanted)

    def accumulate(
        self, block: Block, start: int, weights: Array, target: Array | None = None
    ) -> Array:
        targets = [] if target is None else [target]
        return _accumulate([*block[start:][: weights.shape[0] - len(targets)], *targets], weights)

    def multiples(self, weights: Array, x: Array) -> Block:
        return _multiples(weights, x)

    def augment(
        self, product: Array, x: Array, forcing: Block, rate: complex, out: Array | None = None
    ) -> Array:
        return _augment(product, x, list(forcing), scalar(rate))

    def recurrence(self, product: Array, current: Array, previous: Array, term: Term) -> Array:
        fed = slice(term.first, term.weights.shape[0])
        factors = [*map(scalar, term[:3])]
        vectors = [product, current, previous]
        following, term.sums[fed] = _recurrence(factors, vectors, term.sums[fed], term.weights)
        return following
