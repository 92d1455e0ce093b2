"""SciPy's CSR matrix, with the compiled product."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from xpexp._lazy import cached_property
from xpexp.backend import Array, Backend, SparseOperator, Term, Terms
from xpexp.backend.operator import Box

from .compiled import kernels

#: A matrix is kept by diagonals if they are this few, at least half full, and this long.
_MOST_DIAGONALS = 32
_LEAST_DIAGONAL = 256
#: Any other is cut into slices after this many products, which is about what that costs.
_SLICED_AFTER = 2


class CsrMatrix(SparseOperator):
    multiplies_blocks = True
    takes_real_values = kernels is not None  # SciPy's own product would convert them
    replayable = kernels is not None
    recurs_in_one_call = kernels is not None
    _sum: Callable[[], Any]
    _products = 0

    def __init__(self, backend: Backend, matrix: Any, dtype: Any) -> None:
        super().__init__(backend, matrix, dtype)
        self._indices = matrix.indices
        self._indptr = matrix.indptr
        # SciPy's constructor takes longer than a small product, and a Jacobian is new each step.
        if self.values is matrix.data and isinstance(matrix, scipy.sparse.csr_array):
            self.native = matrix

    def _bind(self) -> None:
        for name in "native", "_arrays", "_products":
            vars(self).pop(name, None)

    @cached_property
    def native(self) -> Any:  # type: ignore[override]
        return scipy.sparse.csr_array((self.values, self._indices, self._indptr), shape=self.shape)

    @cached_property
    def values(self) -> Any:  # type: ignore[override]
        return self._sum()

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The matrix in one of the forms of kernels/storage.h."""
        arrays = self._indptr, self._indices, self.values
        if not self.shape[0] == self.shape[1] >= _LEAST_DIAGONAL:
            return arrays
        most = min(2 * self.values.size // self.size, _MOST_DIAGONALS)
        return kernels.by_diagonals(*arrays, most) or arrays

    def _in_use(self, products: int = 1) -> tuple[np.ndarray, ...]:
        self._products += products
        arrays = self._arrays
        if len(arrays) == 3 and self._products > _SLICED_AFTER and max(self.shape) < 2**31:
            self._arrays = arrays = kernels.by_slices(*arrays, self.shape[1])
        return arrays

    def disc_box(self) -> Box | None:
        if kernels is None:
            return super().disc_box()
        return Box(*kernels.disc_box(self._indptr, self._indices, self.values))

    def combination(self, weights: Sequence[complex], parts: Sequence[Self], dtype: Any) -> Self:
        """The parts are added in the product's own form, and `values` waits until it is read."""
        if kernels is None or max(self.shape) >= 2**31:
            return super().combination(weights, parts, dtype)
        forms = [part._in_use(_SLICED_AFTER + 1) for part in parts]
        combine = self.backend.combine
        other = copy.copy(self)
        other._bind()
        del other.values
        other._sum = lambda: combine(weights, [part.values for part in parts], dtype)
        entries: Any = combine(weights, [form[-1] for form in forms], dtype)
        other._arrays = *forms[0][:-1], entries
        return other

    def apply(self, x: Array, out: Array | None = None) -> Array:
        if kernels is None or x.dtype != self.dtype or x.shape != self.shape[1:]:
            return self.native @ x
        if out is None:
            out = kernels.empty(self.size, self.dtype)
        return kernels.sparse_product(self._in_use(), x, out)

    def apply_block(self, x: Array) -> Array:
        return self.native @ x

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        if kernels is None:
            return super().recur(current, previous, term)
        return kernels.sparse_recurrence(self._in_use(), current, previous, term)

    def recur_through(self, current: Array, previous: Array, terms: Terms) -> tuple[Array, Array]:
        """The kernel reads a symmetric matrix by halves, and takes several terms to a sweep."""
        count = len(terms.gammas)
        kernels.sparse_recurrences(self._in_use(count), current, previous, *terms)
        return (previous, current) if count % 2 else (current, previous)

    def pencil(self) -> tuple[Any, None]:
        return self.native.astype(self.dtype, copy=False), None

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._indices, self._indptr
