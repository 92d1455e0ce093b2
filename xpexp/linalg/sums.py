"""Linear combinations of a few fixed operators, with coefficients that keep changing."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Array, Operator
from .operators import DenseOperator, DiagonalOperator


class _Unstored(Operator):
    def __init__(self, terms: Sequence[Operator], coefficients: Sequence[complex]) -> None:
        super().__init__(terms[0].backend, terms[0].size, terms[0].dtype)
        self._terms, self._coefficients = terms, coefficients
        self.entries_per_row = sum(term.entries_per_row for term in terms)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.backend.combine(self._coefficients, [term.apply(x) for term in self._terms])


class Sum:
    """Stored terms are laid on one pattern once. A combination is then a single matrix."""

    def __init__(self, terms: Sequence[Operator]) -> None:
        self._terms, self.backend = terms, terms[0].backend
        self._parts: list[Any] = []
        #: For each term, 1 or i if it is that times a real matrix and is stored as that matrix.
        self._phases: list[complex] | None = None
        if any(term.values is None for term in terms):
            return
        if all(isinstance(term, DiagonalOperator) for term in terms):
            self._parts, self._make = [term.values for term in terms], self._diagonal
        elif any(isinstance(term, DenseOperator) for term in terms):
            self._parts, self._make = [_dense_entries(term) for term in terms], self._dense
        else:
            pattern, values = _on_one_pattern([term.host_matrix() for term in terms])
            template = self.backend.sparse(pattern, terms[0].dtype)
            phases = [1j if v.imag.any() else 1 for v in values]
            reduced = [v / phase for v, phase in zip(values, phases, strict=True)]
            # A Hamiltonian is often real, and then a product reads and multiplies half as much.
            if template.takes_real_values and not any(v.imag.any() for v in reduced):
                self._phases, values = phases, [v.real for v in reduced]
            self._parts = [template.with_values(self.backend.asarray(v)) for v in values]
            self._make = lambda weights, dtype: template.combination(weights, self._parts, dtype)

    def _diagonal(self, weights: list[complex], dtype: np.dtype) -> Operator:
        return DiagonalOperator(self.backend, self.backend.combine(weights, self._parts, dtype))

    def _dense(self, weights: list[complex], dtype: np.dtype) -> Operator:
        values, size = self.backend.combine(weights, self._parts, dtype), self._terms[0].size
        return DenseOperator(self.backend, self.backend.xp.reshape(values, (size, size)))

    def combined(self, coefficients: np.ndarray) -> tuple[Operator, complex]:
        """An operator and a phase whose product is Σ coefficients[j] terms[j]."""
        dtype = self._terms[0].dtype
        if not self._parts:
            return _Unstored(self._terms, coefficients.tolist()), 1.0
        if self._phases is not None:
            coefficients = coefficients * self._phases
            for phase in 1.0, 1j:
                if not (real := coefficients / phase).imag.any():
                    return self._make(real.real.tolist(), np.finfo(dtype).dtype), phase
        return self._make(coefficients.tolist(), dtype), 1.0


def _dense_entries(term: Operator) -> Array:
    backend = term.backend
    dense = isinstance(term, DenseOperator)
    return backend.xp.reshape(
        term.values if dense else backend.asarray(term.host_matrix().toarray()), (-1,)
    )


def _on_one_pattern(matrices: list[Any]) -> tuple[Any, list[np.ndarray]]:
    """The union of the patterns of CSR matrices, and each one's values on it."""
    import scipy.sparse

    first = matrices[0]
    if all(
        np.array_equal(m.indptr, first.indptr) and np.array_equal(m.indices, first.indices)
        for m in matrices
    ):
        return first, [m.data for m in matrices]

    def keys(matrix: Any) -> np.ndarray:
        rows, columns = matrix.tocoo().coords
        return rows.astype(np.int64) * matrix.shape[1] + columns

    ones = [
        scipy.sparse.csr_array((np.ones(m.nnz), m.indices, m.indptr), m.shape) for m in matrices
    ]
    pattern = functools.reduce(lambda a, b: a + b, ones)
    pattern.sum_duplicates()
    union, values = keys(pattern), np.zeros((len(matrices), pattern.nnz), first.dtype)
    for row, matrix in zip(values, matrices, strict=True):
        np.add.at(row, np.searchsorted(union, keys(matrix)), matrix.data)
    return pattern, list(values)
