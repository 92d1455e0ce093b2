"""Each member's inverse W = (I − γ h J)⁻¹, and series in it. A backend may fuse both.

Vectors have the shape (n, B), with the member last, so that a pass over them runs along long rows.
All are real.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, register_kernel
from .exponential import in_pieces


class Stages(NamedTuple):
    """Each has the shape (outputs, n, B)."""

    #: base + x. An entry that would not be finite is the base's, so that `fun` never sees one.
    states: Array
    #: J x + Σ_s table[o, 0, s] sources[s], which is not finite in that case.
    rates: Array


class Resolvent:
    """`jacobians` has the shape (B, n, n), and `steps` holds each member's h.

    A table of the shape (outputs, 1 + terms, sources) stands for, in each output o,

        x = h W Σ_j (I − W)^j Σ_s table[o, 1 + j, s] sources[s].

    With x = h W q, the definition of W gives J x = (W q − q) / γ, so J itself is not kept.
    A member whose matrix is singular gives values that are not finite, and harms no other.
    """

    def __init__(self, backend: Backend, jacobians: Array, steps: Array, gamma: float) -> None:
        self.backend = backend
        self.steps = steps
        self.gamma = gamma
        self.inverses = self.invert(jacobians)

    def invert(self, jacobians: Array) -> Array:
        backend = self.backend
        identity = backend.asarray(np.eye(jacobians.shape[1]), backend.dtype_of(jacobians))
        matrices = identity - (self.gamma * self.steps)[:, None, None] * jacobians
        inverses = in_pieces(backend, lambda own, _: _inverses(backend, own), matrices, None)
        return backend.asarray(backend.xp.permute_dims(inverses, (1, 2, 0)))

    def changes(self, table: Array, sources: Sequence[Array]) -> Array:
        """x, in the shape (outputs, n, B)."""
        return self.steps * self._series(table, self.backend.xp.stack(sources))[1]

    def stages(self, table: Array, sources: Sequence[Array], base: Array) -> Stages:
        xp = self.backend.xp
        stacked = xp.stack(sources)
        total, image = self._series(table, stacked)
        states = base + self.steps * image
        rates = (image - total) * (1 / self.gamma) + _mixed(xp, table, 0, stacked)
        return Stages(xp.where(xp.isfinite(states), states, base), rates)

    def _series(self, table: Array, stacked: Array) -> tuple[Array, Array]:
        """q and W q, by Horner's rule."""
        xp = self.backend.xp

        def lower(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            total, image, row = state
            total = (total - image) + _mixed(xp, table, row, stacked)
            return total, xp.sum(self.inverses * total[:, None, :, :], axis=2), row - 1

        zeros = xp.zeros_like(_mixed(xp, table, 0, stacked))
        terms = table.shape[1] - 1
        repeat = self.backend.kernel("batch.repeat")
        total, image, _ = repeat(lower, (zeros, zeros, terms), terms, terms)
        return total, image


def _mixed(xp: Any, table: Array, row: int, stacked: Array) -> Array:
    return xp.sum(table[:, row, :][:, :, None, None] * stacked, axis=1)


def _inverses(backend: Backend, matrices: Array) -> Array:
    """Gauss and Jordan's elimination, with each member's pivot row picked out by a mask."""
    xp = backend.xp
    size = matrices.shape[1]
    identity = backend.asarray(np.eye(size), backend.dtype_of(matrices))
    rows = xp.concat([matrices, xp.broadcast_to(identity, matrices.shape)], axis=2)
    places = backend.asarray(np.arange(size))[:, None]
    for k in range(size):
        # The rows before k are done. Column k is the first that is left.
        best = k + xp.argmax(xp.abs(rows[:, k:, 0]), axis=1)
        is_best = places == best[:, None, None]
        pivot_row = xp.sum(xp.where(is_best, rows, xp.zeros_like(rows)), axis=1, keepdims=True)
        rows = xp.where(is_best, rows[:, k : k + 1, :], rows)
        pivot_row = pivot_row[:, :, 1:] / pivot_row[:, :, :1]
        rows = xp.where(places == k, pivot_row, rows[:, :, 1:] - rows[:, :, :1] * pivot_row)
    return rows


register_kernel("batch.resolvent", Resolvent)
