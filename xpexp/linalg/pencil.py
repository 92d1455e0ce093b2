"""The matrices M − γK on the host: what factorising one costs, and where the eigenvalues lie."""

import functools
import math

import numpy as np

from .._lazy import cached_property
from ..backend.contract import precision
from ..backend.costs import HOST
from ..typing import HostMatrix, SparseMatrix
from .bands import band_factors
from .factors import Factors, dense_factors, sparse_factors
from .graph import row_sizes
from .host import fused_host_kernel
from .ordering import Effort, Layout, rows_of
from .red_black import red_black_factors

#: Entries that differ from their mirror images by this many units of rounding count as equal.
_SYMMETRY_ROUNDING = 8


class Pencil:
    """A = M⁻¹K, for NumPy arrays or SciPy CSR matrices. M is None for the identity."""

    def __init__(
        self, stiffness: HostMatrix, mass: HostMatrix | None = None, earlier: Layout | None = None
    ) -> None:
        self._matrices = [stiffness] if mass is None else [stiffness, mass]
        self.size = stiffness.shape[0]
        self._eps = precision(stiffness.dtype)
        #: The dtype in which `residual` sums, and its precision.
        is_single = self._eps > precision(np.dtype(float))
        self._wide_dtype = np.promote_types(stiffness.dtype, float if is_single else np.longdouble)
        self.residual_eps = precision(self._wide_dtype)
        self._is_sparse = not any(isinstance(matrix, np.ndarray) for matrix in self._matrices)
        if not self._is_sparse:
            self._matrices = [*map(as_dense, self._matrices)]
        #: The layout of this pattern once it has been asked for, and until then the `earlier` one.
        self.latest_layout = earlier

    @cached_property
    def layout(self) -> Layout | None:
        """None if the matrices are dense."""
        if not self._is_sparse:
            return None
        if self.latest_layout is None or not self.latest_layout.fits(self._matrices):
            self.latest_layout = Layout(self._matrices, self.latest_layout)
        return self.latest_layout

    @cached_property
    def _banded(self) -> bool:
        return self.layout is not None and self.layout.banded

    def effort(self) -> Effort:
        if self.layout is not None:
            return self.layout.effort()
        entries = self.size**2
        factor_time = 6 * HOST.call + 20 * entries * HOST.entry + self.size**3 * HOST.flop
        return Effort(factor_time, entries * HOST.entry, entries)

    @cached_property
    def _stored(self) -> list[HostMatrix]:
        """K, and M if there is one, in the form in which they are factorised."""
        if self.layout is None:
            return self._matrices
        if not self._banded:
            return [m.copy() for m in self._matrices]  # SciPy sorts and merges entries in place
        stored = []
        for matrix, indices in zip(self._matrices, self.layout.band_indices, strict=True):
            bands = np.zeros((2 * self.layout.width + 1, self.size), matrix.dtype)
            np.add.at(bands.reshape(-1), indices, matrix.data)
            stored.append(bands)
        return stored

    def _shifted(self, shift: complex) -> HostMatrix:
        stiffness, *mass = self._stored
        if mass:
            return mass[0] - shift * stiffness
        if self._banded:
            matrix = -shift * stiffness
            matrix[len(matrix) // 2] += 1
            return matrix
        if self.layout is None:
            return np.eye(self.size, dtype=stiffness.dtype) - shift * stiffness
        import scipy.sparse

        return scipy.sparse.eye_array(self.size, dtype=stiffness.dtype) - shift * stiffness

    def factorise(self, shift: complex | None, definite: bool = False) -> Factors:
        """The factors of M − shift K, or with None those of K itself."""
        matrix = self._stored[0] if shift is None else self._shifted(shift)
        if self.layout is None:
            return dense_factors(matrix, definite)
        if not self._banded:
            if not (definite and matrix.dtype.kind == "f"):
                return sparse_factors(matrix, definite)
            return red_black_factors(matrix.tocsr()) or _symmetric_factors(matrix)
        factors = band_factors(matrix, definite)
        order = self.layout.order
        place = self.layout.place
        return factors if order is None else Factors(lambda b: factors.solve(b[order])[place])

    def has_definite_mass(self) -> bool:
        return len(self._stored) == 1 or bool((self._diagonal(self._stored[1]).real > 0).all())

    def times_mass(self, x: np.ndarray) -> np.ndarray:
        return self._matrices[1] @ x if len(self._matrices) > 1 else x

    def residual(self, shift: complex, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """M b − (M − shift K) x. In a stiff K the product cancels, so it is summed more widely."""
        stiffness = self._matrices[0]
        fused = fused_host_kernel("wide_product")
        product = None
        if self._is_sparse and fused is not None:
            product = fused(stiffness.indptr, stiffness.indices, stiffness.data, x)
        if product is None:
            product = (self._wide @ x.astype(self._wide_dtype)).astype(x.dtype)
        return self.times_mass(b - x) + shift * product

    def term_sizes(self, x: np.ndarray) -> np.ndarray:
        """|K| |x|, to which the rounding of `residual` is relative."""
        return abs(self._matrices[0].copy()) @ abs(x)

    @cached_property
    def _wide(self) -> HostMatrix:
        stiffness = self._matrices[0].copy()  # SciPy sorts and merges entries in place
        return stiffness.astype(self._wide_dtype)

    def _diagonal(self, matrix: HostMatrix) -> np.ndarray:
        return matrix[len(matrix) // 2] if self._banded else matrix.diagonal()

    def _skew_sums(self, matrix: HostMatrix, phase: complex) -> np.ndarray:
        """Each row's sum of magnitudes in the skew-Hermitian part of phase · matrix."""
        matrix = matrix if phase in (1, -1) else phase * matrix
        if not self._banded:
            return skew_sums(matrix)
        width = len(matrix) // 2
        sums = np.abs(matrix[width].imag)
        for k in range(1, width + 1):
            skew = np.abs(matrix[width - k, k:] - matrix[width + k, :-k].conj())
            skew *= 0.5
            sums[k:] += skew
            sums[:-k] += skew
        return sums

    def frequency(self, phase: complex) -> float:
        """A bound on the imaginary parts of the eigenvalues of phase · A, by Bendixson's theorem.

        It is zero only if the pencil is Hermitian, and infinite if nothing is known.
        """
        stiffness, *mass = self._stored
        skew = self._skew_sums(stiffness, phase)
        rounding = _SYMMETRY_ROUNDING * self._eps
        if not np.count_nonzero(skew > rounding * np.abs(self._diagonal(stiffness))):
            skew = 0 * skew
        if not mass:
            return float(skew.max())
        weights = self._diagonal(mass[0]).real
        if not (self._skew_sums(mass[0], 1) < rounding * weights).all():
            return math.inf
        # A finite-element mass matrix is no smaller than about a quarter of its diagonal (Wathen,
        # IMA J. Numer. Anal. 7, 1987).
        return 4 * float((skew / weights).max())

    def undamped_frequency(self, scale: complex, decay: float) -> float:
        """The same bound for the eigenvalues of scale · A whose real parts exceed −decay.

        Gershgorin's discs give it. It is the useful one for a Markov chain with cycles.
        """
        if len(self._matrices) > 1 or scale.imag or self._matrices[0].dtype.kind == "c":
            return math.inf
        matrix = scale.real * self._matrices[0]
        diagonal = matrix.diagonal()
        sizes = abs(matrix)
        # Each disc has its centre at or above the least diagonal entry, and ends left of `right`.
        right = min(
            (diagonal - abs(diagonal) + np.asarray(sizes.sum(axis=axis)).ravel()).max()
            for axis in (0, 1)
        )
        return math.sqrt(2 * max(right - diagonal.min(), 0) * max(right + decay, 0))

    def balanced_frequency(self) -> float:
        """The same bound for a real A, in the units that make it most nearly symmetric.

        It shows that decay chains and reversible Markov chains have real eigenvalues.
        """
        import scipy.sparse

        if len(self._matrices) > 1 or self._matrices[0].dtype.kind == "c":
            return math.inf
        matrix = scipy.sparse.csr_array(self._matrices[0], dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        matrix = _symmetrised(matrix)
        return float(np.nan_to_num(abs(matrix - matrix.T).sum(axis=1).max() / 2, nan=math.inf))


def _symmetric_factors(matrix: SparseMatrix) -> Factors:
    """The matrix is its own transpose, with which SuperLU solves a fifth faster."""
    lu = sparse_factors(matrix, definite=True).superlu
    return Factors(functools.partial(lu.solve, trans="T"), lu)


def skew_sums(matrix: HostMatrix) -> np.ndarray:
    """Each row's sum of magnitudes in the skew-Hermitian part."""
    adjoint = matrix.conj().T if matrix.dtype.kind == "c" else matrix.T
    return row_sizes(matrix - adjoint) / 2


def as_dense(matrix: HostMatrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _symmetrised(matrix: SparseMatrix) -> SparseMatrix:
    """A matrix with the same eigenvalues, whose entries along a spanning tree pair off in size."""
    import scipy.sparse
    from scipy.sparse import csgraph

    size = matrix.shape[0]
    rows = rows_of(matrix)
    columns = matrix.indices
    # Entries between strongly connected components have no bearing on the eigenvalues.
    count, component = csgraph.connected_components(matrix, connection="strong")
    if count > 1:
        matrix.data[component[rows] != component[columns]] = 0
    both_ways = matrix.multiply(matrix.T).tocsr()
    both_ways.eliminate_zeros()
    roots = np.unique(csgraph.connected_components(both_ways)[1], return_index=True)[1]
    # SciPy 1.14 takes 32-bit indices alone.
    pattern = both_ways.indices.astype(np.int32), both_ways.indptr.astype(np.int32)
    parent = csgraph.dijkstra(
        scipy.sparse.csr_array((abs(both_ways.data), *pattern), shape=matrix.shape),
        indices=roots,
        unweighted=True,
        min_only=True,
        return_predecessors=True,
    )[1]
    child = np.flatnonzero(parent >= 0)
    units = np.zeros(size)  # their logarithms
    if child.size:
        ratios = matrix[child, parent[child]] / matrix[parent[child], child]
        units[child] = np.log(np.abs(ratios)) / 2
    parent[roots] = roots
    for _ in range(size.bit_length()):  # each pass doubles the length of path that is summed
        units = units + units[parent]
        parent = parent[parent]
    matrix.data = np.where(matrix.data, matrix.data * np.exp(units[columns] - units[rows]), 0)
    return matrix
