"""A matrix as a directed graph, in which entry (i, j) carries something from state j to state i."""

from collections.abc import Sequence

import numpy as np

from ..typing import HostMatrix, SparseMatrix
from .ordering import rows_of


def tidy(matrix: HostMatrix) -> SparseMatrix:
    """A copy in CSR form, with sorted indices and with no entry that is repeated or zero."""
    import scipy.sparse

    own = scipy.sparse.csr_array(matrix, copy=True)
    own.sum_duplicates()
    own.eliminate_zeros()
    return own


def row_sizes(matrix: HostMatrix) -> np.ndarray:
    """Each row's sum of magnitudes."""
    if isinstance(matrix, np.ndarray):
        return abs(matrix).sum(axis=1)
    return _with_entries(matrix, abs(matrix.data)) @ np.ones(matrix.shape[1])


def scaled(matrix: HostMatrix, rows: np.ndarray, columns: np.ndarray | None = None) -> HostMatrix:
    """diag(rows) · matrix · diag(columns), in the matrix's own form and dtype."""
    if isinstance(matrix, np.ndarray):
        factors = rows[:, None] if columns is None else rows[:, None] * columns
        return (factors * matrix).astype(matrix.dtype)
    factors = np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        factors = factors * columns[matrix.indices]
    return _with_entries(matrix, (factors * matrix.data).astype(matrix.dtype)).copy()


def _with_entries(matrix: SparseMatrix, entries: np.ndarray) -> SparseMatrix:
    """It shares the CSR matrix's indices."""
    import scipy.sparse

    return scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def is_diagonal(matrix: HostMatrix) -> bool:
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return bool(np.count_nonzero(entries) == np.count_nonzero(matrix.diagonal()))


def is_metzler(matrix: HostMatrix) -> bool:
    """Whether a real matrix has no negative entry off its diagonal."""
    if isinstance(matrix, np.ndarray):
        return bool(np.count_nonzero(matrix < 0) == np.count_nonzero(matrix.diagonal() < 0))
    if not matrix.has_canonical_format:
        matrix = tidy(matrix)
    return bool(np.count_nonzero(matrix.data < 0) == np.count_nonzero(matrix.diagonal() < 0))


def reachable(matrix: HostMatrix, is_source: np.ndarray) -> np.ndarray:
    """The states to which a path leads from a source, in increasing order."""
    import scipy.sparse
    from scipy.sparse.csgraph import breadth_first_order

    size = len(is_source)
    if isinstance(matrix, np.ndarray):
        is_reached = is_source.copy()
        latest = is_source
        while latest.any() and not is_reached.all():
            latest = matrix[:, latest].any(axis=1) & ~is_reached
            is_reached |= latest
        return np.flatnonzero(is_reached)
    by_columns = _with_entries(matrix, matrix.data != 0).tocsc()
    by_columns.eliminate_zeros()
    # One more state, which leads to every source, starts a single search.
    targets = np.concatenate([by_columns.indices, np.flatnonzero(is_source)]).astype(np.int32)
    starts = np.append(by_columns.indptr, len(targets)).astype(np.int32)
    links = scipy.sparse.csr_array((np.ones(len(targets)), targets, starts), (size + 1, size + 1))
    return np.sort(breadth_first_order(links, size, return_predecessors=False)[1:])


def within_components(matrices: Sequence[SparseMatrix]) -> list[SparseMatrix]:
    """Tidy matrices without the entries that lie on no cycle. A pencil keeps its eigenvalues."""
    from scipy.sparse.csgraph import connected_components

    links = abs(matrices[0])
    for matrix in matrices[1:]:
        links = links + abs(matrix)
    count, component = connected_components(links, connection="strong")
    if count == 1:
        return list(matrices)
    kept = []
    for matrix in matrices:
        is_inner = component[rows_of(matrix)] == component[matrix.indices]
        kept.append(tidy(_with_entries(matrix, np.where(is_inner, matrix.data, 0))))
    return kept
