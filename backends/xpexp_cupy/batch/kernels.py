"""Stacks and resolvents on the CUDA kernels. Each operation is one launch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array
from xpexp.batch import exponential
from xpexp.batch.resolvent import Resolvent, Stages

from ..launch import blocks_for

if TYPE_CHECKING:
    from ..backend import CupyBackend

#: One thread has too much to do for a larger matrix, which is left to cuBLAS.
_MOST_ROWS = 32


def flow(
    backend: CupyBackend, matrices: Array, vectors: Array | None = None, pieces: int = 1
) -> Array:
    size = matrices.shape[1]
    if size > _MOST_ROWS:
        return exponential.flow(backend, matrices, vectors, pieces)
    dtype = matrices.dtype
    kernels = backend.module("batch/exponential", dtype)
    series = exponential.taylor_degree(dtype), exponential.most_halvings(dtype)

    def of_piece(own: Array, starts: Array | None) -> Array:
        members = own.shape[0]
        columns = size if starts is None else starts.shape[2]
        own = kernels.array(backend.asarray(own), members * size**2)
        if starts is not None:
            starts = kernels.array(backend.asarray(starts), members * size * columns)
        scratch = backend.empty(members * size * (6 * size + 2 * columns), dtype)
        out = backend.empty((members, size, columns), dtype)
        arrays = own, starts, scratch, out
        kernels.launch(
            "flow", blocks_for(members), *arrays, members, size, columns, pieces, *series
        )
        return out

    return exponential.in_pieces(backend, of_piece, matrices, vectors)


class CudaResolvent(Resolvent):
    backend: CupyBackend

    def invert(self, jacobians: Any) -> Array:
        backend = self.backend
        members, size, _ = jacobians.shape
        self._kernels = kernels = backend.module("batch/resolvent", jacobians.dtype)
        matrices = kernels.array(backend.copy(jacobians.transpose(1, 2, 0)), members * size**2)
        arrays = (
            matrices,
            kernels.array(self.steps, members),
            backend.empty((size, members), np.int32),
        )
        kernels.launch("invert", blocks_for(members), *arrays, members, size, float(self.gamma))
        return matrices

    def changes(self, table: Array, sources: Sequence[Array]) -> Array:
        return self._launch(table, sources, None).states

    def stages(self, table: Array, sources: Sequence[Array], base: Array) -> Stages:
        return self._launch(table, sources, base)

    def _launch(self, table: Array, sources: Sequence[Array], base: Array | None) -> Stages:
        backend = self.backend
        size, _, members = self.inverses.shape
        outputs, rows, count = table.shape

        def checked(x: Array, entries: int) -> Array:
            return self._kernels.array(backend.asarray(x), entries)

        inputs = (
            checked(table, outputs * rows * count),
            checked(backend.xp.stack(sources), count * size * members),
            None if base is None else checked(base, size * members),
        )
        found = Stages(*backend.empty((2, outputs, size, members), self.inverses.dtype))
        sizes = members, size, rows, count, float(self.gamma)
        grid = blocks_for(members), outputs
        self._kernels.launch("series", grid, self.inverses, self.steps, *inputs, *found, *sizes)
        return found
