"""Factors of a five-point matrix, of whose unknowns half are eliminated at once.

Colour the grid like a chessboard. No entry links two red unknowns, so the matrix is
[[D, B], [Bᵀ, C]] with a diagonal D, and only C − BᵀD⁻¹B needs factors. Minimum degree would start
with the same unknowns, but SuperLU spends a quarter of its time on so many tiny columns.
"""

import numpy as np

from ..typing import SparseMatrix
from .factors import Factors, SingularError, sparse_factors
from .ordering import rows_of

#: It pays from this many unknowns on. It is for speed, and moves benchmarks/elements.py.
_LEAST_SIZE = 10_000
_ENTRIES_A_ROW = 5


def red_black_factors(matrix: SparseMatrix) -> Factors | None:
    """For a real, symmetric CSR matrix that has to be definite. None if it is of no such grid."""
    import scipy.sparse

    size = matrix.shape[0]
    is_red = _colours(matrix) if _LEAST_SIZE <= size >= matrix.nnz / _ENTRIES_A_ROW else None
    if is_red is None:
        return None
    red = np.flatnonzero(is_red)
    black = np.flatnonzero(~is_red)
    diagonal = matrix.diagonal()
    pivots = diagonal[red]
    if not (pivots > 0).all():
        raise SingularError
    links = matrix[black][:, red]
    multipliers = (scipy.sparse.diags_array(1 / pivots) @ links.T).tocsr()
    rest = scipy.sparse.diags_array(diagonal[black]) - links @ multipliers
    lu = sparse_factors(rest, definite=True).superlu

    def solve(b: np.ndarray) -> np.ndarray:
        x = np.empty_like(b)
        alone = (b[red].T / pivots).T
        x[black] = of_black = lu.solve(b[black] - links @ alone, trans="T")
        x[red] = alone - multipliers @ of_black
        return x

    return Factors(solve)


def _colours(matrix: SparseMatrix) -> np.ndarray | None:
    """Whether each unknown lies an even number of links from the first, if neighbours differ so."""
    from scipy.sparse.csgraph import breadth_first_order

    order, parents = breadth_first_order(matrix, 0)
    if len(order) < matrix.shape[0]:
        return None
    parents[0] = 0
    is_odd = np.arange(len(parents)) > 0
    while parents.any():  # each pass doubles the length of path that is counted
        is_odd ^= is_odd[parents]
        parents = parents[parents]
    rows = rows_of(matrix)
    differs = (is_odd[rows] != is_odd[matrix.indices]) | (rows == matrix.indices)
    return ~is_odd if differs.all() else None
