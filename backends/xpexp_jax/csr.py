"""JAX's CSR matrix."""

from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCSR

from xpexp.backend import Array, Backend, SparseOperator

_product = jax.jit(lambda matrix, x: matrix @ x)


class CsrMatrix(SparseOperator):
    multiplies_blocks = True

    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._pattern = matrix.indices, matrix.indptr
        self._on_device = [
            backend.asarray(x, np.result_type(*self._pattern)) for x in self._pattern
        ]
        self._bind()

    def _bind(self) -> None:
        arrays: Any = self.values, *self._on_device
        self.native = BCSR(arrays, shape=self.shape)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return _product(self.native, x)

    def apply_block(self, x: Array) -> Array:
        return _product(self.native, x)

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pattern
