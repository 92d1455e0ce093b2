"""SciPy's CSR matrix, with a threaded product where its size repays one."""

from typing import Any

import numpy as np
import scipy.sparse

from xpexp.backend import Array, Backend, SparseOperator, Term

from . import threads
from .backend import arguments


def _unsigned(indices: np.ndarray) -> np.ndarray:
    # Numba tests each signed index for being negative.
    return np.ascontiguousarray(indices).view(f"u{indices.itemsize}")


class CsrMatrix(SparseOperator):
    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._indices, self._indptr = matrix.indices, matrix.indptr
        self._bind()

    def _bind(self) -> None:
        self.native = scipy.sparse.csr_array(
            (self.values, self._indices, self._indptr), shape=self.shape
        )
        self._arrays = _unsigned(self._indptr), _unsigned(self._indices), self.values

    def apply(self, x: Array, out: Array | None = None) -> Array:
        if not threads.repays(self.size) or x.dtype != self.dtype:
            return self.native @ x
        out = np.empty(self.size, self.dtype) if out is None else out
        threads.kernels().csr_product(*self._arrays, x, out)
        return out

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        if not threads.repays(self.size):
            return super().recur(current, previous, term)
        step = arguments(term, self.dtype)
        threads.kernels().csr_recurrence(*self._arrays, current, previous, *step)
        return previous

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._indices, self._indptr
