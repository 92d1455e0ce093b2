"""SciPy's CSR matrix, with a threaded product where its size repays one."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from xpexp.backend import Array, Backend, SparseOperator, Term

from . import threads
from .calling import arguments


def _unsigned(indices: np.ndarray) -> np.ndarray:
    # Numba tests each signed index for being negative.
    return np.ascontiguousarray(indices).view(f"u{indices.itemsize}")


class _Compiled(NamedTuple):
    product: Any
    recurrence: Any
    arrays: tuple[np.ndarray, ...]
    banded: bool = False


class CsrMatrix(SparseOperator):
    multiplies_blocks = True
    _compiled: _Compiled | None
    _sum: Callable[[], Any]

    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._indices, self._indptr = matrix.indices, matrix.indptr
        self.takes_real_values = threads.repays(self.size)  # SciPy's own product would convert them
        # SciPy's constructor takes longer than a small product, and a Jacobian is new each step.
        if self.values is matrix.data and isinstance(matrix, scipy.sparse.csr_array):
            self.native, self._compiled = matrix, None
        else:
            self._bind()

    def _bind(self) -> None:
        self._compiled = None
        vars(self).pop("native", None)

    @functools.cached_property
    def native(self) -> Any:  # type: ignore[override]
        return scipy.sparse.csr_array((self.values, self._indices, self._indptr), shape=self.shape)

    def combination(self, weights: Sequence[complex], parts: Sequence[Self], dtype: Any) -> Self:
        """Banded parts are added diagonal by diagonal, and the values wait until they are read."""
        if not (threads.repays(self.size) and parts[0]._kernels().banded):
            return super().combination(weights, parts, dtype)
        combine, first, other = self.backend.combine, parts[0]._kernels(), copy.copy(self)
        other._bind()
        del other.values
        other._sum = lambda: combine(weights, [part.values for part in parts], dtype)
        bands: Any = combine(weights, [part._kernels().arrays[1].ravel() for part in parts], dtype)
        other._compiled = first._replace(arrays=(first.arrays[0], bands.reshape(-1, self.size)))
        return other

    @functools.cached_property
    def values(self) -> Any:  # type: ignore[override]
        return self._sum()

    def _kernels(self) -> _Compiled:
        """Stencils on regular grids have few diagonals, along which a product vectorises."""
        if self._compiled is None:
            from . import sparse_kernels as kernels

            arrays = _unsigned(self._indptr), _unsigned(self._indices), self.values
            self._compiled = _Compiled(kernels.csr_product, kernels.csr_recurrence, arrays)
            if self.shape[0] == self.shape[1]:
                bands = kernels.diagonals_of(*arrays, min(2 * self.values.size // self.size, 32))
                if bands[0].size:
                    self._compiled = _Compiled(
                        kernels.banded_product, kernels.banded_recurrence, bands, True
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
        return self.native.astype(self.dtype, copy=False), None

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        if not threads.repays(self.size):
            return super().recur(current, previous, term)
        compiled = self._kernels()
        compiled.recurrence(*compiled.arrays, current, previous, *arguments(term, self.dtype))
        return previous

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._indices, self._indptr
