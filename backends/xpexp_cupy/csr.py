"""CSR matrices on the GPU.

Products use a kernel of this package. cuSPARSE would build descriptors and a workspace for each,
and could not fuse the recurrence.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array, SparseOperator, Term
from xpexp.errors import InputError

from .launch import VECTORS, blocks_for

if TYPE_CHECKING:
    from .backend import CupyBackend


class CsrMatrix(SparseOperator):
    backend: CupyBackend

    def __init__(self, backend: CupyBackend, matrix: Any, dtype: Any) -> None:
        if max(matrix.data.shape[0], *matrix.shape) >= 2**31:
            raise InputError(
                "this sparse matrix needs 64-bit indices, which the GPU product does not take; "
                "pass it as a function v -> A v, or split it over MPI ranks"
            )
        super().__init__(backend, matrix, dtype)
        self._indices = backend.asarray(matrix.indices, np.int32)
        self._indptr = backend.asarray(matrix.indptr, np.int32)
        # About two entries of an average row for each thread.
        average = self.values.size // max(self.size, 1)
        self._lanes = min(2 ** max(average.bit_length() - 2, 0), 32)
        self._bind()

    def _bind(self) -> None:
        self._kernels = kernels = self.backend.module(VECTORS, self.dtype)
        values = kernels.array(self.values, self._indices.size)
        self._arguments = self._indptr, self._indices, values, np.int32(self._lanes)
        self._blocks = blocks_for(self.size * self._lanes)

    @property
    def native(self) -> Any:  # type: ignore[override]
        arrays = self.values, self._indices, self._indptr
        return self.backend.cupy_sparse.csr_matrix(arrays, shape=self.shape)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        kernels = self._kernels
        out = self.backend.cupy.empty(self.size, dtype=self.dtype) if out is None else out
        vectors = kernels.array(x, self.shape[1]), kernels.array(out, self.size)
        kernels.launch("csr_product", self._blocks, *self._arguments, *vectors, np.int64(self.size))
        return out

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        kernels = self._kernels
        vectors = kernels.array(current, self.size), *kernels.step(previous, self.size, term)
        kernels.launch("csr_recurrence", self._blocks, *self._arguments, *vectors)
        return previous

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self.backend.to_host(self._indices), self.backend.to_host(self._indptr)
