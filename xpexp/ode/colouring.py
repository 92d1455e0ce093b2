"""Groups of columns that share no row, and so can be differenced together.

The method is that of Curtis, Powell and Reid, J. Inst. Math. Appl. 13 (1974).
"""

from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.registry import home_of
from ..errors import InputError


class Colouring:
    """`copies` is 2 if the state holds the real and the imaginary parts of the caller's."""

    def __init__(self, backend: Backend, sparsity: Any, size: int, copies: int, dtype: Any) -> None:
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
        colours = _colours(pattern, rows, columns)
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


def _colours(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    size, offsets = pattern.shape[0], columns.astype(np.int64) - rows
    band = int(offsets.max(initial=0) - offsets.min(initial=0)) + 1
    if band <= 1.5 * np.diff(pattern.indptr).max():  # a row's entries all need different colours
        return np.arange(size) % band
    clashes = (pattern.T @ pattern).tocsr()
    starts, others, colours = clashes.indptr.tolist(), clashes.indices, [-1] * size
    for column in range(size):
        taken = {colours[j] for j in others[starts[column] : starts[column + 1]].tolist()}
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return np.array(colours, np.int64)
