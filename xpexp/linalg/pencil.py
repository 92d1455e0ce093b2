"""The matrices M − γK on the host: what factorising one costs, and where the eigenvalues lie."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .bands import band_factors
from .factors import Factors, dense_factors, sparse_factors
from .host import fused_host_kernel

#: Banded LAPACK beats SuperLU up to about this half-width.
NARROW = 32
#: Up to this half-width the given order is kept, and no better one is sought.
_NARROW_ENOUGH = 4
#: A row with this many times the mean number of entries is eliminated last, and so fills nothing.
_HUB = 20
#: Entries that differ from their mirror images by this many units of rounding count as equal.
_SYMMETRY_ROUNDING = 8


class Effort(NamedTuple):
    """Forecasts for one factorisation."""

    #: Microseconds, to make it and to solve with it once.
    factor_time: float
    solve_time: float
    #: The numbers that it stores.
    entries: float


def _rows_of(matrix: Any) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class Layout:
    """What depends on the pattern alone, and so serves one Jacobian after another."""

    def __init__(self, matrices: list[Any], earlier: "Layout | None") -> None:
        self.size = size = matrices[0].shape[0]
        self._patterns = [(m.indptr.copy(), m.indices.copy()) for m in matrices]
        entries = [(_rows_of(m), m.indices.astype(np.intp)) for m in matrices]
        self.count = sum(len(rows) for rows, _ in entries)

        def renumbered(place: np.ndarray | None) -> tuple[int, list[Any]]:
            moved = entries if place is None else [(place[i], place[j]) for i, j in entries]
            return max(int(np.abs(i - j).max(initial=1)) for i, j in moved), moved

        #: Each unknown's place in the band, or None if that is its own.
        self.place: np.ndarray | None = None if earlier is None else earlier.place
        self.width: int
        self.width, moved = renumbered(self.place)
        self._separator = self.width
        if self.width > max(_NARROW_ENOUGH, earlier.width if earlier and earlier.banded else 0):
            place, self._separator = _reverse_cuthill_mckee(entries, size)
            if (reordered := renumbered(place))[0] < self.width:
                self.place, (self.width, moved) = place, reordered
        self.banded: bool = self.width <= NARROW
        self.order = None if self.place is None else np.argsort(self.place)
        #: Where each entry of each matrix lies in LAPACK's band storage.
        self.slots = [(self.width + i - j) * size + j for i, j in moved] if self.banded else []

    def fits(self, matrices: list[Any]) -> bool:
        return all(
            m.indices.shape == indices.shape
            and not np.count_nonzero(m.indices != indices)
            and not np.count_nonzero(m.indptr != indptr)
            for m, (indptr, indices) in zip(matrices, self._patterns, strict=True)
        )

    def effort(self) -> Effort:
        """Fitted to timings of Laplacians in one, two and three dimensions."""
        size, width = self.size, self.width
        if self.banded:
            solve = size * (0.012 + 0.004 * width)
            return Effort(40 + size * (0.03 * width + 0.001 * width**2), solve, 4 * size * width)
        # The band's width stands in for the largest separator s of a nested dissection. Its dense
        # block costs s² entries and s³ operations, which is what rules out three dimensions.
        s = float(min(self._separator, width))
        entries = self.count + min(8 * size * math.log2(s + 2) + 14 * s * s, 2 * size * s)
        return Effort(300 + 0.06 * entries + 0.003 * s**3, 10 + 0.0017 * entries, entries)


def _reverse_cuthill_mckee(entries: list[Any], size: int) -> tuple[np.ndarray, int]:
    """Each unknown's place in a narrow band, and that band's half-width with hubs set aside."""
    import scipy.sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, columns = (np.concatenate(parts) for parts in zip(*entries, strict=True))
    degree = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    hubs = degree > _HUB * degree.mean()
    if hubs.any():
        ordinary = ~(hubs[rows] | hubs[columns])
        rows, columns = rows[ordinary], columns[ordinary]
    links = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
    place = np.argsort(reverse_cuthill_mckee(links))
    return place, int(np.abs(place[rows] - place[columns]).max(initial=0) + hubs.sum())


class Pencil:
    """A = M⁻¹K, for NumPy arrays or SciPy CSR matrices. M is None for the identity."""

    def __init__(self, stiffness: Any, mass: Any = None, earlier: Layout | None = None) -> None:
        self._matrices = [m for m in (stiffness, mass) if m is not None]
        self.size, self._eps = stiffness.shape[0], float(np.finfo(stiffness.dtype).eps)
        self.layout: Layout | None = None
        if any(isinstance(m, np.ndarray) for m in self._matrices):
            self._matrices = [
                m if isinstance(m, np.ndarray) else m.toarray() for m in self._matrices
            ]
        elif earlier is not None and earlier.fits(self._matrices):
            self.layout = earlier
        else:
            self.layout = Layout(self._matrices, earlier)
        self._banded = self.layout is not None and self.layout.banded

    def effort(self) -> Effort:
        if self.layout is not None:
            return self.layout.effort()
        return Effort(
            30 + self.size**2 / 100 + self.size**3 / 30_000, self.size**2 / 2000, self.size**2
        )

    @functools.cached_property
    def _stored(self) -> list[Any]:
        """K, and M if there is one, in the form in which they are factorised."""
        if self.layout is None:
            return self._matrices
        if not self._banded:
            return [m.copy() for m in self._matrices]  # SciPy sorts and merges entries in place
        stored = []
        for matrix, slots in zip(self._matrices, self.layout.slots, strict=True):
            bands = np.zeros((2 * self.layout.width + 1, self.size), matrix.dtype)
            np.add.at(bands.reshape(-1), slots, matrix.data)
            stored.append(bands)
        return stored

    def factorise(self, shift: complex | None, definite: bool = False) -> Factors:
        """The factors of M − shift K, or with None those of K itself."""
        stiffness, *mass = self._stored
        if shift is None:
            matrix = stiffness
        elif mass:
            matrix = mass[0] - shift * stiffness
        elif self._banded:
            matrix = -shift * stiffness
            matrix[len(matrix) // 2] += 1
        elif self.layout is None:
            matrix = np.eye(self.size, dtype=stiffness.dtype) - shift * stiffness
        else:
            import scipy.sparse

            matrix = scipy.sparse.eye_array(self.size, dtype=stiffness.dtype) - shift * stiffness
        if self.layout is None:
            return dense_factors(matrix, definite)
        if not self._banded:
            return sparse_factors(matrix, definite)
        factors, order, place = band_factors(matrix, definite), self.layout.order, self.layout.place
        return factors if order is None else Factors(lambda b: factors.solve(b[order])[place])

    def has_definite_mass(self) -> bool:
        return len(self._stored) == 1 or bool((self._diagonal(self._stored[1]).real > 0).all())

    def times_mass(self, x: np.ndarray) -> np.ndarray:
        return self._matrices[1] @ x if len(self._matrices) > 1 else x

    def residual(self, shift: complex, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """M b − (M − shift K) x. In a stiff K the product cancels, so it is summed more widely."""
        stiffness, product = self._matrices[0], None
        if self.layout is not None and (fused := fused_host_kernel("wide_product")):
            product = fused(stiffness.indptr, stiffness.indices, stiffness.data, x)
        if product is None:
            product = (self._wide @ x.astype(self._wide.dtype)).astype(x.dtype)
        return self.times_mass(b - x) + shift * product

    @functools.cached_property
    def _wide(self) -> Any:
        stiffness = self._matrices[0]
        wide = np.promote_types(stiffness.dtype, np.float64 if self._eps > 1e-10 else np.longdouble)
        return stiffness.copy().astype(wide)  # SciPy sorts and merges entries in place

    def _diagonal(self, matrix: Any) -> np.ndarray:
        return matrix[len(matrix) // 2] if self._banded else matrix.diagonal()

    def _skew_sums(self, matrix: Any, phase: complex) -> np.ndarray:
        """Each row's sum of magnitudes in the skew-Hermitian part of phase · matrix."""
        matrix = matrix if phase in (1, -1) else phase * matrix
        if not self._banded:
            return np.asarray(abs(matrix - matrix.conj().T).sum(axis=1)).ravel() / 2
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
        diagonal, sizes = matrix.diagonal(), abs(matrix)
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


def _symmetrised(matrix: Any) -> Any:
    """A matrix with the same eigenvalues, whose entries along a spanning tree pair off in size."""
    import scipy.sparse
    from scipy.sparse import csgraph

    size, rows, columns = matrix.shape[0], _rows_of(matrix), matrix.indices
    # Entries between strongly connected components have no bearing on the eigenvalues.
    count, component = csgraph.connected_components(matrix, connection="strong")
    if count > 1:
        matrix.data[component[rows] != component[columns]] = 0
    both_ways = matrix.multiply(matrix.T).tocsr()
    both_ways.eliminate_zeros()
    roots = np.unique(csgraph.connected_components(both_ways)[1], return_index=True)[1]
    parent = csgraph.dijkstra(
        scipy.sparse.csr_array(abs(both_ways)),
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
        units, parent = units + units[parent], parent[parent]
    matrix.data = np.where(matrix.data, matrix.data * np.exp(units[columns] - units[rows]), 0)
    return matrix
