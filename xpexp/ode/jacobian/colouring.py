"""Groups of columns that share no row, and so can be differenced together.

The method is that of Curtis, Powell and Reid, J. Inst. Math. Appl. 13 (1974).
"""

from typing import Any

import numpy as np

from ...backend import Array, Backend
from ...backend.registry import home_of
from ...errors import InputError

#: Diagonals are given up to this many colours each, which spares a search column by column.
_SPARE_COLOURS = 3


class Colouring:
    """`copies` is 2 if the state holds the real and the imaginary parts of the caller's.

    With a `period`, columns that far apart are known to share no row.
    """

    def __init__(
        self, backend: Backend, sparsity: Any, size: int, copies: int, dtype: Any, period: int = 0
    ) -> None:
        import scipy.sparse

        if backend.team.size > 1:
            raise InputError(
                "jac_sparsity works on one process; over MPI leave it out, or give jac"
            )
        home = home_of(sparsity)
        if home is not None and not scipy.sparse.issparse(sparsity):
            is_sparse = home.is_sparse(sparsity)
            sparsity = (
                home.sparse(sparsity, float).host_matrix() if is_sparse else home.to_host(sparsity)
            )
        if np.shape(sparsity) != (size, size):
            raise InputError(f"jac_sparsity must have shape {size, size}, not {np.shape(sparsity)}")
        # A stored zero counts, since a Jacobian at the start often serves as the pattern.
        pattern = scipy.sparse.csr_array(sparsity, copy=True)
        pattern.sum_duplicates()
        pattern = scipy.sparse.csr_array(
            (np.ones(pattern.nnz), pattern.indices, pattern.indptr), (size, size)
        )
        if copies > 1:
            pattern = scipy.sparse.block_array([[pattern] * copies] * copies, format="csr")
        rows, columns = pattern.tocoo().coords
        colours = np.arange(size) % period if period else _colours(pattern, rows, columns)
        self.count = int(colours.max()) + 1
        self.colours = backend.asarray(colours)
        self._entries = backend.asarray(colours[columns] * len(colours) + rows)
        self._columns = backend.asarray(columns.astype(np.int64))
        self._template, self._xp = backend.sparse(pattern, dtype), backend.xp

    def matrix(self, changes: Array, steps: Array) -> Any:
        """The operator, from the change in F for each colour, as rows, and each unknown's step."""
        xp = self._xp
        values = xp.take(xp.reshape(changes, (-1,)), self._entries) / xp.take(steps, self._columns)
        return self._template.with_values(values)


def period_of(offsets: np.ndarray) -> int | None:
    """The least modulus at which the offsets of some diagonals all differ, if it is small."""
    periods = range(max(len(offsets), 1), _SPARE_COLOURS * len(offsets) + 2)
    return next((p for p in periods if len(set((offsets % p).tolist())) == len(offsets)), None)


def _colours(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    size, offsets = pattern.shape[0], columns.astype(np.int64) - rows
    diagonals = np.flatnonzero(np.bincount(offsets + size)) - size
    fewest = np.diff(pattern.indptr).max()  # a row's entries all need different colours
    period = period_of(diagonals) if len(diagonals) <= 1.5 * fewest else None
    if period is not None and period <= 2 * fewest:
        return np.arange(size) % period
    clashes = (pattern.T @ pattern).tocsr()
    starts, others, colours = clashes.indptr.tolist(), clashes.indices, [-1] * size
    for column in range(size):
        taken = {colours[j] for j in others[starts[column] : starts[column + 1]].tolist()}
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return np.array(colours, np.int64)
