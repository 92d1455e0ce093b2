"""SciPy's CSR matrix, with a threaded product where its size repays one."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xpexp.backend import Array, Backend, SparseOperator, Term

from . import threads
from .backend import arguments


def _unsigned(indices: np.ndarray) -> np.ndarray:
    # Numba tests each signed index for being negative.
    return np.ascontiguousarray(indices).view(f"u{indices.itemsize}")


class _Compiled(NamedTuple):
    product: Any
    recurrence: Any
    arrays: tuple[np.ndarray, ...]


class CsrMatrix(SparseOperator):
    multiplies_blocks = True
    _compiled: _Compiled | None

    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._indices, self._indptr = matrix.indices, matrix.indptr
        # SciPy's constructor takes longer than a small product, and a Jacobian is new each step.
        if self.values is matrix.data and isinstance(matrix, scipy.sparse.csr_array):
            self.native, self._compiled = matrix, None
        else:
            self._bind()

    def _bind(self) -> None:
        self.native = scipy.sparse.csr_array(
            (self.values, self._indices, self._indptr), shape=self.shape
        )
        self._compiled = None

    def _kernels(self) -> _Compiled:
        """Stencils on regular grids have few diagonals, along which a product vectorises."""
        if self._compiled is None:
            threads.kernels()
            from . import sparse_kernels as kernels

            arrays = _unsigned(self._indptr), _unsigned(self._indices), self.values
            self._compiled = _Compiled(kernels.csr_product, kernels.csr_recurrence, arrays)
            if self.shape[0] == self.shape[1]:
                bands = kernels.diagonals_of(*arrays, min(2 * self.values.size // self.size, 32))
                if bands[0].size:
                    self._compiled = _Compiled(
                        kernels.banded_product, kernels.banded_recurrence, bands
                    )
        return self._compiled

    def apply(self, x: Array, out: Array | None = None) -> Array:
        if not threads.repays(self.size) or x.dtype != self.dtype:
            return self.native @ x
        out = np.empty(self.size, self.dtype) if out is None else out
        compiled = self._kernels()
        compiled.product(*compiled.arrays, x, out)
        return out

    def apply_block(self, x: Array) -> Array:
        return self.native @ x

    def pencil(self) -> tuple[Any, None]:
        return self.native, None

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        if not threads.repays(self.size):
            return super().recur(current, previous, term)
        compiled = self._kernels()
        compiled.recurrence(*compiled.arrays, current, previous, *arguments(term, self.dtype))
        return previous

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._indices, self._indptr
