"""The order in which a sparse matrix's unknowns are eliminated, and what that will cost."""

import functools
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..typing import SparseMatrix

#: Banded LAPACK beats SuperLU up to about this half-width.
NARROW = 32
#: Up to this half-width the given order is kept, and no better one is sought.
_NARROW_ENOUGH = 4
#: With this many unknowns and a front this wide, no order gives a narrow band, and none is sought.
#: They are for speed, and move benchmarks/elements.py.
_LARGE = 10_000
_WIDE = 4 * NARROW
#: A row with this many times the mean number of entries is eliminated last, and so fills nothing.
_HUB = 20


class Effort(NamedTuple):
    """Forecasts for one factorisation."""

    #: Microseconds, to make it and to solve with it once.
    factor_time: float
    solve_time: float
    #: The numbers that it stores.
    entries: float


@functools.cache
def host_memory() -> float:
    """In bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 8e9


class _Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray

    def renumbered(self, place: np.ndarray | None) -> "_Entries":
        return self if place is None else _Entries(place[self.rows], place[self.columns])

    @property
    def half_width(self) -> int:
        return int(np.abs(self.rows - self.columns).max(initial=1))


def rows_of(matrix: SparseMatrix) -> np.ndarray:
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class Layout:
    """What depends on the pattern alone, and so is reused for one Jacobian after another.

    It starts from the order of an `earlier` one, whose pattern is like this one's.
    """

    def __init__(self, matrices: Sequence[SparseMatrix], earlier: "Layout | None") -> None:
        self.size = matrices[0].shape[0]
        self._patterns = [(matrix.indptr.copy(), matrix.indices.copy()) for matrix in matrices]
        given = [_Entries(rows_of(matrix), matrix.indices.astype(np.intp)) for matrix in matrices]
        self.count = sum(len(entries.rows) for entries in given)

        #: Each unknown's place in the band, or None if that is its own.
        self.place: np.ndarray | None = None if earlier is None else earlier.place
        placed = [entries.renumbered(self.place) for entries in given]
        self.width: int = max(entries.half_width for entries in placed)
        self._separator = self.width
        good_enough = _NARROW_ENOUGH
        if earlier is not None and earlier.banded:
            good_enough = max(good_enough, earlier.width)
        is_large = self.size >= _LARGE and self.width > _WIDE and not has_hubs(matrices[0])
        front = front_width(matrices[0]) if is_large else 0.0
        if front > _WIDE:
            self._separator = round(front)
        elif self.width > good_enough:
            place, self._separator = _reverse_cuthill_mckee(given, self.size)
            reordered = [entries.renumbered(place) for entries in given]
            width = max(entries.half_width for entries in reordered)
            if width < self.width:
                self.place = place
                self.width = width
                placed = reordered

        self.banded: bool = self.width <= NARROW
        self.order = None if self.place is None else np.argsort(self.place)
        #: Where each entry of each matrix lies in LAPACK's band storage.
        self.band_indices: list[np.ndarray] = []
        if self.banded:
            self.band_indices = [(self.width + i - j) * self.size + j for i, j in placed]

    def fits(self, matrices: Sequence[SparseMatrix]) -> bool:
        return len(matrices) == len(self._patterns) and all(
            matrix.indices.shape == indices.shape
            and not np.count_nonzero(matrix.indices != indices)
            and not np.count_nonzero(matrix.indptr != indptr)
            for matrix, (indptr, indices) in zip(matrices, self._patterns, strict=True)
        )

    def effort(self) -> Effort:
        """Fitted to timings of Laplacians in one, two and three dimensions, on the host."""
        size = self.size
        width = self.width
        if self.banded:
            factor_time = 40 + size * (0.03 * width + 0.001 * width**2)
            return Effort(factor_time, size * (0.012 + 0.004 * width), 4 * size * width)
        return dissection_effort(size, self.count, float(min(self._separator, width)))


def dissection_effort(size: int, count: int, s: float) -> Effort:
    """For `count` entries, where a band's width s stands in for the largest separator.

    Its dense block costs s² entries and s³ operations, which is what rules out three dimensions.
    """
    entries = count + min(8 * size * math.log2(s + 2) + 14 * s * s, 2 * size * s)
    return Effort(300 + 0.06 * entries + 0.003 * s**3, 10 + 0.0017 * entries, entries)


def has_hubs(matrix: SparseMatrix) -> bool:
    """Whether a CSR or CSC matrix has a row or a column that is far fuller than the others."""
    fullest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices, minlength=1).max())
    return bool(fullest > _HUB * max(matrix.nnz / matrix.shape[0], 1))


def _reverse_cuthill_mckee(patterns: Sequence[_Entries], size: int) -> tuple[np.ndarray, int]:
    """Each unknown's place in a narrow band, and that band's half-width with hubs set aside."""
    import scipy.sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows = np.concatenate([entries.rows for entries in patterns])
    columns = np.concatenate([entries.columns for entries in patterns])
    degree = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    hubs = degree > _HUB * degree.mean()
    if hubs.any():
        ordinary = ~(hubs[rows] | hubs[columns])
        rows = rows[ordinary]
        columns = columns[ordinary]
    links = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
    place = np.argsort(reverse_cuthill_mckee(links))
    return place, int(np.abs(place[rows] - place[columns]).max(initial=0) + hubs.sum())


def front_width(matrix: SparseMatrix) -> float:
    """Roughly the widest front of a search through a mesh, in a fifth of an ordering's time."""
    import scipy.sparse
    from scipy.sparse.csgraph import breadth_first_order

    pattern = np.ones(len(matrix.indices)), matrix.indices.copy(), matrix.indptr.copy()
    links = scipy.sparse.csr_array(pattern, shape=matrix.shape)
    is_inner = np.diff(matrix.indptr) > 1  # a Dirichlet row leads nowhere
    order = breadth_first_order(links, int(is_inner.argmax()), return_predecessors=False)
    far = int(order[is_inner[order]][-1]) if is_inner.any() else 0
    order, parents = breadth_first_order(links, far)
    deepest = 4 * math.isqrt(len(order)) + 1  # anything deeper is a strip or a line
    node = order[-1]
    for depth in range(1, deepest):
        node = parents[node]
        if node < 0:
            return 1.5 * len(order) / depth
    return 1.0
