"""CSR matrices on the GPU.

Products use a kernel of this package. cuSPARSE would build descriptors and a workspace for each,
and could not fuse the recurrence.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xpexp.backend import Array, SparseOperator, Term
from xpexp.errors import InputError

from .launch import VECTORS, Words, blocks_for

if TYPE_CHECKING:
    from .backend import CupyBackend


class CsrMatrix(SparseOperator):
    backend: CupyBackend
    replayable = True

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
        self._shift = min(max(average.bit_length() - 2, 0), 5)
        self._bind()

    def _bind(self) -> None:
        self._kernels = kernels = self.backend.module(VECTORS, self.dtype)
        values = kernels.array(self.values, self._indices.size)
        self._matrix = Words(self._indptr, self._indices, values, self.size, self._shift)
        self._blocks = blocks_for(self.size << self._shift)

    @property
    def native(self) -> Any:  # type: ignore[override]
        arrays = self.values, self._indices, self._indptr
        with self.backend.working():
            return self.backend.cupy_sparse.csr_matrix(arrays, shape=self.shape)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        kernels = self._kernels
        out = self.backend.empty(self.size, self.dtype) if out is None else out
        vectors = kernels.array(x, self.shape[1]), kernels.array(out, self.size)
        kernels.launch("csr_product", self._blocks, *vectors, self._matrix)
        return out

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        step = self._kernels.step(current, previous, self.size, term)
        self._kernels.launch("csr_recurrence", self._blocks, step, self._matrix)
        return previous

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self.backend.to_host(self._indices), self.backend.to_host(self._indptr)
