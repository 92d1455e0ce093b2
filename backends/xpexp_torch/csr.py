"""torch's CSR matrix."""

import warnings
from typing import Any

import numpy as np
import torch

from xpexp.backend import Array, Backend, SparseOperator


class CsrMatrix(SparseOperator):
    multiplies_blocks = True

    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._pattern = matrix.indices, matrix.indptr
        kind = np.result_type(*self._pattern)
        self._columns, self._starts = (backend.asarray(x, kind) for x in self._pattern)
        self._bind()

    def _bind(self) -> None:
        arrays: Any = self._starts, self._columns, self.values
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # that it is in beta
            self.native = torch.sparse_csr_tensor(*arrays, size=self.shape, check_invariants=False)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.native @ x

    def apply_block(self, x: Array) -> Array:
        return self.native @ x

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pattern
