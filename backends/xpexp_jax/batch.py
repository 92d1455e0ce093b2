"""What the portable stack routines need in order to be traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from xpexp.backend import Array

_State = TypeVar("_State")

#: Up to this many rows, a product of stacks is a sum of multiples, which XLA fuses. It is for
#: speed, and moves benchmarks/traced.py.
MOST_FUSED = 6


@functools.cache
def compiled(function: Callable[..., Any], constants: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=constants)


def products(left: Array, right: Array) -> Array:
    """By default a GPU or a TPU would round the factors to fewer bits."""
    if left.shape[-1] <= MOST_FUSED and min(left.ndim, right.ndim) > 2:
        return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2)
    return jax.numpy.matmul(left, right, precision="highest")


def repeat(step: Callable[[_State], _State], state: _State, needed: Array, most: int) -> _State:
    """A loop of fixed length, which reverse mode needs, whose last turns do nothing."""

    def turn(state: _State, k: Array) -> tuple[_State, None]:
        return jax.lax.cond(k < needed, jax.checkpoint(step), lambda same: same, state), None

    return jax.lax.scan(turn, state, jax.numpy.arange(most))[0]
