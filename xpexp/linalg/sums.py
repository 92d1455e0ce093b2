"""Linear combinations of a few fixed operators, with coefficients that keep changing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, Operator, SparseOperator
from ..typing import SparseMatrix
from .operators import DenseOperator, DiagonalOperator, Stacked


class Combination(NamedTuple):
    """phase · operator."""

    operator: Operator
    phase: complex = 1.0


def with_real_values(term: Operator) -> Combination:
    """i times a real matrix as those two, where a product then reads half as much."""
    backend = term.backend
    xp = backend.xp
    if not (isinstance(term, SparseOperator) and term.takes_real_values):
        return Combination(term)
    if "apply" in vars(term):  # it stands in for the caller's operator, whatever its values are
        return Combination(term)
    if backend.dtype_of(term.values).kind == "c":
        real = xp.real(term.values)
        imaginary = xp.imag(term.values)
        for phase, kept, other in (1.0, real, imaginary), (1j, imaginary, real):
            if not backend.to_host(xp.any(other != 0)):
                return Combination(term.with_values(backend.copy(kept)), phase)
    return Combination(term)


def on_flat_block(operator: Operator, columns: int) -> Operator:
    """A ⊗ I, for a block in C order. It is stored if A is, so that it can be factorised."""
    import scipy.sparse

    if columns == 1:
        return operator
    matrix = operator.host_matrix()
    if matrix is None:
        return _Unstored([Stacked(operator, columns)], [1.0])
    whole = scipy.sparse.kron(matrix, scipy.sparse.eye_array(columns), format="csr")
    return operator.backend.sparse(whole, operator.dtype)


def norm_bound(term: Operator) -> float:
    """√(‖A‖₁ ‖A‖∞), which is at least ‖A‖₂, for a stored A."""
    backend = term.backend
    if isinstance(term, DiagonalOperator):
        return backend.largest(term.values)
    if isinstance(term, DenseOperator):
        sizes = abs(term.values)
        sums = [backend.largest(backend.xp.sum(sizes, axis=axis)) for axis in (0, 1)]
    elif isinstance(term, SparseOperator):
        sums = [*term.absolute_sums()]
    else:
        sizes = abs(term.host_matrix())
        sums = [float(sizes.sum(axis=axis).max()) for axis in (0, 1)]  # type: ignore[attr-defined]
    return math.sqrt(sums[0]) * math.sqrt(sums[1])


class _Unstored(Operator):
    def __init__(self, terms: Sequence[Operator], coefficients: Sequence[complex]) -> None:
        super().__init__(terms[0].backend, terms[0].size, terms[0].dtype)
        self._terms = terms
        self._coefficients = coefficients
        self.entries_per_row = sum(term.entries_per_row for term in terms)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.backend.combine(self._coefficients, [term.apply(x) for term in self._terms])


class Sum:
    """Any operators. A subclass lays stored ones out alike, so that a combination is one matrix."""

    def __init__(self, terms: Sequence[Operator]) -> None:
        self.terms = terms
        self.backend = terms[0].backend
        self.dtype = terms[0].dtype

    def combined(self, coefficients: np.ndarray) -> Combination:
        """Σ coefficients[j] terms[j]."""
        return Combination(_Unstored(self.terms, coefficients.tolist()))


def sum_of(terms: Sequence[Operator]) -> Sum:
    if any(term.values is None for term in terms):
        return Sum(terms)
    if all(isinstance(term, DiagonalOperator) for term in terms):
        return _DiagonalSum(terms)
    if any(isinstance(term, DenseOperator) for term in terms):
        return _DenseSum(terms)
    return _SparseSum(terms)


class _DiagonalSum(Sum):
    def combined(self, coefficients: np.ndarray) -> Combination:
        diagonals = [term.values for term in self.terms]
        entries = self.backend.combine(coefficients.tolist(), diagonals, self.dtype)
        return Combination(DiagonalOperator(self.backend, entries))


class _DenseSum(Sum):
    def __init__(self, terms: Sequence[Operator]) -> None:
        super().__init__(terms)
        self._entries = [*map(_dense_entries, terms)]

    def combined(self, coefficients: np.ndarray) -> Combination:
        entries = self.backend.combine(coefficients.tolist(), self._entries, self.dtype)
        matrix = self.backend.xp.reshape(entries, self.terms[0].shape)
        return Combination(DenseOperator(self.backend, matrix))


class _SparseSum(Sum):
    def __init__(self, terms: Sequence[Operator]) -> None:
        super().__init__(terms)
        pattern, values = _on_one_pattern([term.host_matrix() for term in terms])
        self._template: SparseOperator = self.backend.sparse(pattern, self.dtype)
        #: For each term, 1 or i if it is that times a real matrix and is stored as that matrix.
        #: A Hamiltonian is often real, and then a product reads and multiplies half as much.
        self._phases: list[complex] | None = None
        phases = [1j if each.imag.any() else 1 for each in values]
        reduced = [each / phase for each, phase in zip(values, phases, strict=True)]
        if self._template.takes_real_values and not any(each.imag.any() for each in reduced):
            self._phases = phases
            values = [each.real for each in reduced]
        self._parts = [self._template.with_values(self.backend.asarray(each)) for each in values]

    def combined(self, coefficients: np.ndarray) -> Combination:
        if self._phases is not None:
            coefficients = coefficients * self._phases
            for phase in 1.0, 1j:
                weights = coefficients / phase
                if not weights.imag.any():
                    dtype = np.finfo(self.dtype).dtype
                    real = self._template.combination(weights.real.tolist(), self._parts, dtype)
                    return Combination(real, phase)
        return Combination(
            self._template.combination(coefficients.tolist(), self._parts, self.dtype)
        )


def _dense_entries(term: Operator) -> Array:
    matrix = term.values
    if not isinstance(term, DenseOperator):
        matrix = term.backend.asarray(term.host_matrix().toarray())
    return term.backend.xp.reshape(matrix, (-1,))


def _on_one_pattern(matrices: list[SparseMatrix]) -> tuple[SparseMatrix, list[np.ndarray]]:
    """The union of the patterns of CSR matrices, and each one's values on it."""
    import scipy.sparse

    first = matrices[0]
    if all(
        np.array_equal(m.indptr, first.indptr) and np.array_equal(m.indices, first.indices)
        for m in matrices
    ):
        return first, [m.data for m in matrices]

    def keys(matrix: SparseMatrix) -> np.ndarray:
        rows, columns = matrix.tocoo().coords
        return rows.astype(np.int64) * matrix.shape[1] + columns

    ones = [
        scipy.sparse.csr_array((np.ones(m.nnz), m.indices, m.indptr), m.shape) for m in matrices
    ]
    pattern = sum(ones[1:], ones[0])
    pattern.sum_duplicates()
    union = keys(pattern)
    values = np.zeros((len(matrices), pattern.nnz), first.dtype)
    for row, matrix in zip(values, matrices, strict=True):
        np.add.at(row, np.searchsorted(union, keys(matrix)), matrix.data)
    return pattern, list(values)
