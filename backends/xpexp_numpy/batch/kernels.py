"""Stacks and resolvents on the compiled kernels, which hold one member in each lane."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xpexp.backend import Array, Backend
from xpexp.batch import exponential
from xpexp.batch.resolvent import Resolvent, Stages

from ..compiled import kernels

#: BLAS is faster on larger matrices, one at a time.
_MOST_ROWS = 48


def flow(backend: Backend, matrices: Array, vectors: Array | None = None, pieces: int = 1) -> Array:
    if matrices.shape[1] > _MOST_ROWS:
        return exponential.flow(backend, matrices, vectors, pieces)
    degree = exponential.taylor_degree(matrices.dtype)
    limit = exponential.most_halvings(matrices.dtype)
    return kernels.stack_flow(matrices, vectors, pieces, degree, limit)


class CompiledResolvent(Resolvent):
    def invert(self, jacobians: Any) -> Array:
        aligned = jacobians if jacobians.flags.aligned else np.array(jacobians)
        return kernels.batch_inverses(aligned, self.steps, self.gamma)

    def changes(self, table: Array, sources: Sequence[Array]) -> Array:
        found = kernels.batch_series(self.inverses, self.steps, self.gamma, table, sources)
        return found.reshape(-1, *sources[0].shape)

    def stages(self, table: Array, sources: Sequence[Array], base: Array) -> Stages:
        found = kernels.batch_series(self.inverses, self.steps, self.gamma, table, sources, base)
        both = found.reshape(2, -1, *base.shape)
        return Stages(both[0], both[1])
