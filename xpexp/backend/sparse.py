"""Sparse matrices on a device, and a portable product for libraries that have none."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..typing import Array, DTypeLike, SparseMatrix
from .operator import Box, Operator

if TYPE_CHECKING:
    from .contract import Backend


@dataclass(frozen=True, eq=False)
class DeviceCsr:
    """A CSR matrix in a backend's arrays, with as much of SciPy's interface as the solvers read.

    A library's own sparse matrix passes to them as this, so that it stays on its device.
    """

    backend: Backend
    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]
    format = "csr"

    @property
    def dtype(self) -> np.dtype:
        return self.backend.dtype_of(self.data)

    def tocsr(self, copy: bool = False) -> DeviceCsr:
        if not copy:
            return self
        data, indices, indptr = map(self.backend.copy, (self.data, self.indices, self.indptr))
        return replace(self, data=data, indices=indices, indptr=indptr)

    def on_host(self) -> SparseMatrix:
        import scipy.sparse

        arrays = map(self.backend.to_host, (self.data, self.indices, self.indptr))
        return scipy.sparse.csr_array(tuple(arrays), shape=self.shape, copy=True)


class SparseOperator(Operator):
    """A CSR matrix, square or not, whose values can be replaced on the device.

    Parameters
    ----------
    backend : Backend
    matrix : CSR matrix
    dtype : dtype
        That of the vectors.

    Examples
    --------
    >>> A = xpexp.get_backend().sparse(scipy.sparse.eye_array(2), float)
    >>> A.with_values(np.array([2.0, 3.0])) @ np.ones(2)
    array([2., 3.])
    """

    #: The matrix as the array library's own sparse type, or this object if it has none.
    native: Any
    #: Whether its values may be real where the vectors are complex, and it gains by that.
    takes_real_values = False

    def __init__(self, backend: Backend, matrix: SparseMatrix, dtype: DTypeLike) -> None:
        """`matrix` is in CSR form. Its arrays may be shared, and are never changed."""
        super().__init__(backend, matrix.shape[0], dtype)
        self._shape = matrix.shape
        stays_real = self.takes_real_values and matrix.dtype.kind != "c"
        self.values = backend.asarray(matrix.data, np.finfo(dtype).dtype if stays_real else dtype)
        if backend.team.size == 1:  # ranks must agree on costs, to take the same decisions
            self.entries_per_row = self.values.shape[0] / max(self.size, 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def with_values(self, values: Array) -> Self:
        """The same pattern with other values, given in CSR order."""
        other = copy.copy(self)
        other.values = values
        other._bind()
        return other

    def combination(
        self, weights: Sequence[complex], parts: Sequence[Self], dtype: DTypeLike
    ) -> Self:
        """Σ weights[j] parts[j] with values of `dtype`, for parts that `with_values` made."""
        values = [part.values for part in parts]
        return self.with_values(self.backend.combine(weights, values, dtype))

    def _bind(self) -> None:
        """Rebuild whatever depends on `values`."""
        raise NotImplementedError

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The column indices and the row starts."""
        raise NotImplementedError

    def host_matrix(self) -> SparseMatrix:
        import scipy.sparse

        # A copy, since many of SciPy's methods sort and merge entries in place.
        arrays = self.backend.to_host(self.values), *self._host_pattern()
        return scipy.sparse.csr_array(arrays, shape=self.shape, dtype=self.dtype, copy=True)

    def disc_box(self) -> Box | None:
        if self.backend.costs.transfer:
            return None  # to fetch the entries costs more than an estimate from products
        matrix = self.host_matrix()
        centres = matrix.diagonal()
        radii = abs(matrix).sum(axis=1) - abs(centres)
        return Box(
            left=float((centres.real - radii).min()),
            right=float((centres.real + radii).max()),
            bottom=float((centres.imag - radii).min()),
            top=float((centres.imag + radii).max()),
        )

    def absolute_sums(self) -> tuple[float, float]:
        """The largest sums of magnitudes in a column and in a row: ‖A‖₁ and ‖A‖∞."""
        sizes = abs(self.host_matrix())
        return float(sizes.sum(axis=0).max()), float(sizes.sum(axis=1).max())

    def diagonal(self) -> Array | None:
        if self.values.shape[0] > self.size:
            return None
        matrix = self.host_matrix()
        entries = matrix.diagonal()
        if np.count_nonzero(entries) != matrix.count_nonzero():
            return None
        return self.backend.asarray(entries)


class LibraryCsr(SparseOperator):
    """A base for an array library's own product. It takes SciPy's matrix or a `DeviceCsr`."""

    multiplies_blocks = True

    def __init__(self, backend: Backend, matrix: SparseMatrix, dtype: DTypeLike) -> None:
        super().__init__(backend, matrix, dtype)
        columns = backend.asarray(matrix.indices)
        starts = backend.asarray(matrix.indptr)
        kind = np.result_type(backend.dtype_of(columns), backend.dtype_of(starts))
        self._columns = backend.asarray(columns, kind)
        self._starts = backend.asarray(starts, kind)

    def _rows(self) -> Array:
        """That of each entry."""
        backend = self.backend
        entries = self._columns.shape[0]
        numbers = backend.xp.arange(entries, dtype=self._starts.dtype, device=backend.device)
        return backend.xp.searchsorted(self._starts[1:], numbers, side="right")

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self.backend.to_host(self._columns), self.backend.to_host(self._starts)

    def diagonal(self) -> Array | None:
        backend = self.backend
        xp = backend.xp
        if self.values.shape[0] > self.size:
            return None
        if backend.to_host(xp.any((self._rows() != self._columns) & (self.values != 0))):
            return None
        return self.apply(backend.zeros(self.size, self.dtype) + 1)

    def absolute_sums(self) -> tuple[float, float]:
        sizes = abs(self.values)
        columns = self._sums_by(self._columns, sizes, self.shape[1])
        rows = self._sums_by(self._rows(), sizes, self.size)
        return self.backend.largest(columns), self.backend.largest(rows)

    def _sums_by(self, places: Array, values: Array, count: int) -> Array:
        """For each of `count` places, the sum of the values that have it."""
        raise NotImplementedError


class GatherMatrix(SparseOperator):
    """The portable product. Rows of like length are padded into rectangles and gathered."""

    def __init__(self, backend: Backend, matrix: SparseMatrix, dtype: DTypeLike) -> None:
        super().__init__(backend, matrix, dtype)
        self._indices = matrix.indices
        self._indptr = matrix.indptr
        lengths = np.diff(matrix.indptr)
        classes = np.ceil(np.log2(np.maximum(lengths, 1)))
        columns = np.append(matrix.indices, 0).astype(np.int64)
        self._groups = []
        for size_class in np.unique(classes):
            rows = np.flatnonzero(classes == size_class)
            within = np.arange(max(lengths[rows].max(), 1))
            inside = within < lengths[rows, None]
            entries = np.where(inside, matrix.indptr[rows, None] + within, matrix.nnz).ravel()
            self._groups.append(
                (inside.shape, backend.asarray(entries), backend.asarray(columns[entries]))
            )
        self._row_order = backend.asarray(np.argsort(np.argsort(classes, kind="stable")))
        self._bind()

    def _bind(self) -> None:
        xp = self.backend.xp
        padded = xp.concat([self.values, self.backend.zeros(1, self.dtype)])
        self._padded = [xp.take(padded, entries) for _, entries, _ in self._groups]
        self.native = self

    def apply(self, x: Array, out: Array | None = None) -> Array:
        xp = self.backend.xp
        parts = [
            xp.sum(xp.reshape(values * xp.take(x, columns), shape), axis=1)
            for values, (shape, _, columns) in zip(self._padded, self._groups, strict=True)
        ]
        return xp.take(xp.concat(parts), self._row_order)

    def _host_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._indices, self._indptr
