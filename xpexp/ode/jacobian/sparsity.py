"""Where a Jacobian can be nonzero, and which of its columns can be found together.

Columns that share no row get one colour. A single directional derivative along all the unknowns of
a colour then gives all of their entries (Curtis, Powell and Reid, J. Inst. Math. Appl. 13, 1974).
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ...backend import Array, Backend, Operator
from ...backend.banded import banded_like
from ...backend.registry import home_of
from ...errors import InputError
from ...typing import SparseMatrix

#: A SciPy CSR array with a 1 wherever the Jacobian can be nonzero.
Pattern: TypeAlias = SparseMatrix
#: The rows of F that change when one unknown does.
RowsOf: TypeAlias = Callable[[int], np.ndarray]

#: To find diagonals, this many columns inside are probed, and both ends for a periodic boundary.
_INNER_PROBES = 12
#: The stencils of regular grids have no more; a 27-point one has 27.
_MOST_DIAGONALS = 32
#: Its multiples are spread evenly modulo 1, and keep in step with no grid.
_GOLDEN = (5**0.5 - 1) / 2


class Colouring:
    def __init__(self, backend: Backend, pattern: Pattern, dtype: np.dtype) -> None:
        rows, columns = pattern.tocoo().coords
        colours = _periodic_colours(pattern, rows, columns)
        is_far = backend.costs.transfer and colours is not None
        banded = banded_like(backend, pattern) if is_far else None
        if colours is None:
            colours = _greedy_colours(pattern)
        self.count = int(colours.max()) + 1
        self._xp = backend.xp
        if banded is not None:
            self.colours = self._xp.arange(len(colours), device=backend.device) % self.count
            self._columns = banded.pattern.indices
            self._entries = self._xp.take(self.colours, self._columns) * len(colours) + banded.rows
            self._template = backend.sparse(banded.pattern, dtype)
            return
        #: That of each unknown.
        self.colours = backend.asarray(colours)
        self._entries = backend.asarray(colours[columns] * len(colours) + rows)
        self._columns = backend.asarray(columns.astype(np.int64))
        self._template = backend.sparse(pattern, dtype)

    def matrix(self, changes: Array, steps: Array) -> Operator:
        """J[i, j] = changes[colour of j, i] / steps[j], on the pattern."""
        xp = self._xp
        entries = xp.take(xp.reshape(changes, (-1,)), self._entries)
        return self._template.with_values(entries / xp.take(steps, self._columns))


def _periodic_colours(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """Column j gets the colour j mod p, if the offsets of all the diagonals differ modulo p.

    This spares a regular grid the search column by column (benchmarks/odes.py). The entries of a
    row all need different colours, and a period of over twice as many is not used.
    """
    size = pattern.shape[0]
    offsets = np.flatnonzero(np.bincount(columns.astype(np.int64) - rows + size)) - size
    for period in range(max(len(offsets), 1), 2 * longest_row(pattern) + 1):
        if len(np.unique(offsets % period)) == len(offsets):
            return np.arange(size) % period
    return None


def _greedy_colours(pattern: Pattern) -> np.ndarray:
    """Each column in turn gets the first colour that no column sharing a row with it has."""
    clashes = (pattern.T @ pattern).tocsr()
    colours = [-1] * pattern.shape[0]
    for column, (start, end) in enumerate(itertools.pairwise(clashes.indptr.tolist())):
        taken = {colours[other] for other in clashes.indices[start:end].tolist()}
        colours[column] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours, np.int64)


def longest_row(pattern: Pattern) -> int:
    """No colouring has fewer colours."""
    return int(np.diff(pattern.indptr).max())


def as_pattern(matrix: Any) -> Pattern:
    """A stored zero counts, since the Jacobian at the start often stands for the pattern."""
    import scipy.sparse

    stored = scipy.sparse.csr_array(matrix, copy=True)
    stored.check_format(full_check=True)
    stored.sum_duplicates()
    ones = np.ones(stored.nnz)
    return scipy.sparse.csr_array((ones, stored.indices, stored.indptr), stored.shape)


def read_pattern(backend: Backend, sparsity: Any, size: int, parts: int) -> Pattern:
    """The caller's `jac_sparsity`. A complex state that is held as real has two `parts`."""
    import scipy.sparse

    if backend.team.size > 1:
        raise InputError("jac_sparsity works on one process; over MPI leave it out, or give jac")
    home = home_of(sparsity)
    if home is not None and not scipy.sparse.issparse(sparsity):
        if home.is_sparse(sparsity):
            sparsity = home.sparse(sparsity, float).host_matrix()
        else:
            sparsity = home.to_host(sparsity)
    if np.shape(sparsity) != (size, size):
        raise InputError(f"jac_sparsity must have shape {size, size}, not {np.shape(sparsity)}")
    try:
        pattern = as_pattern(sparsity)
    except ValueError as error:
        raise InputError(f"jac_sparsity is not a valid matrix: {error}") from None
    if parts == 1:
        return pattern
    return scipy.sparse.block_array([[pattern] * parts] * parts, format="csr")


def guess_diagonals(rows_of: RowsOf, size: int, offsets: set[int]) -> Pattern | None:
    """The diagonals on which a few columns have entries, or None if there are too many.

    `offsets` holds those that earlier guesses saw, and gains the new ones.
    """
    import scipy.sparse

    # Starting from len(offsets) makes a second guess probe other columns than the first.
    fractions = (len(offsets) + np.arange(1, _INNER_PROBES + 1)) * _GOLDEN % 1
    for column in [*(fractions * size).astype(int).tolist(), 0, size - 1]:
        offsets.update((column - rows_of(column)[: _MOST_DIAGONALS + 1]).tolist())
        if len(offsets) > _MOST_DIAGONALS:
            return None
    found = sorted(offsets | {0})
    ones = [1.0] * len(found)
    return scipy.sparse.diags_array(ones, offsets=found, shape=(size, size), format="csr")


def scan_columns(rows_of: RowsOf, size: int, most_entries: int) -> Pattern | None:
    """The entries of every column, or None as soon as there are too many."""
    import scipy.sparse

    columns = []
    starts = [0]
    for column in range(size):
        columns.append(rows_of(column))
        starts.append(starts[-1] + len(columns[-1]))
        if starts[-1] > most_entries:
            return None
    arrays = np.ones(starts[-1]), np.concatenate(columns), starts
    return scipy.sparse.csc_array(arrays, (size, size)).tocsr()
