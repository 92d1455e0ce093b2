"""The constraints that a singular mass matrix puts on M y' = F: wᵀF = 0 wherever wᵀM = 0."""

from typing import NamedTuple

import numpy as np

from ..backend import Backend
from ..backend.contract import precision
from ..errors import InputError
from ..typing import HostMatrix, SparseMatrix
from .graph import row_sizes, tidy
from .mass import Mass, SingularMass

#: A singular block with no zero row is analysed as a dense matrix, up to this many unknowns.
_LARGEST_BLOCK = 3000
#: With its rows and columns scaled, a block's pivots below this many units of rounding are zero.
_RANK_ROUNDING = 1000


class Constraints(NamedTuple):
    """M[kept_rows, kept_columns] is not singular, and has the rank of M."""

    #: M, tidy.
    mass: SparseMatrix
    rows: np.ndarray
    columns: np.ndarray
    kept_rows: np.ndarray
    kept_columns: np.ndarray
    #: A wᵀ for each of `rows`. It has a 1 in that row, and its other entries in the kept rows.
    null_rows: SparseMatrix


def find_constraints(backend: Backend, matrix: HostMatrix) -> Constraints:
    import scipy.sparse

    mass = tidy(matrix)
    if not mass.nnz:
        raise InputError("mass is singular: it is zero, so that there is no differential equation")
    rows = np.flatnonzero(np.diff(mass.indptr) == 0)
    columns = np.flatnonzero(row_sizes(mass.T.tocsr()) == 0)
    if len(columns) != len(rows):
        columns = rows  # as where Dirichlet rows have been cleared, but not their columns
    identity = scipy.sparse.eye_array(mass.shape[0], dtype=mass.dtype, format="csr")
    found = _constraints(mass, rows, columns, identity[rows])
    if len(rows) and is_regular(backend, mass[found.kept_rows][:, found.kept_columns]):
        return found
    return _by_blocks(backend, mass)


def is_regular(backend: Backend, matrix: SparseMatrix) -> bool:
    try:
        Mass.of(backend, matrix)
    except SingularMass:
        return False
    return True


def _constraints(
    mass: SparseMatrix, rows: np.ndarray, columns: np.ndarray, null_rows: SparseMatrix
) -> Constraints:
    every = np.arange(mass.shape[0])
    kept_rows = np.delete(every, rows)
    return Constraints(mass, rows, columns, kept_rows, np.delete(every, columns), null_rows)


def _by_blocks(backend: Backend, mass: SparseMatrix) -> Constraints:
    """For each group of unknowns that M links, such as the nodes that capacitors join."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(abs(mass), directed=False)
    sizes = np.bincount(component)
    is_regular_alone = (sizes[component] == 1) & (mass.diagonal() != 0)
    members = np.argsort(component, kind="stable")
    members = members[~is_regular_alone[members]]
    rows: list[int] = []
    columns: list[int] = []
    null_blocks = []
    for group in np.split(members, np.flatnonzero(np.diff(component[members])) + 1):
        block = mass[group][:, group]
        if len(group) > _LARGEST_BLOCK:
            if not is_regular(backend, block):
                raise InputError(
                    f"mass is singular within a block of {len(group)} unknowns; combine the "
                    "equations so that each constraint has a row of zeros in mass"
                )
            null_blocks.append(scipy.sparse.csr_array((0, len(group)), dtype=mass.dtype))
            continue
        found = _dependent(block.toarray())
        rows += group[found.rows].tolist()
        columns += group[found.columns].tolist()
        null_blocks.append(scipy.sparse.csr_array(found.null_rows))
    if not rows:
        raise InputError(
            "mass is too nearly singular to invert; make it exactly singular, with a row of zeros "
            "for each constraint"
        )
    placing = scipy.sparse.eye_array(mass.shape[0], dtype=mass.dtype, format="csr")[members]
    null_rows = scipy.sparse.block_diag(null_blocks, format="csr") @ placing
    return _constraints(mass, np.array(rows), np.array(columns), null_rows)


class _Dependent(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    null_rows: np.ndarray


def _dependent(block: np.ndarray) -> _Dependent:
    """The rows and the columns that depend on the others, by QR factors with pivoting."""
    import scipy.linalg

    even = block
    for axis in 1, 0:
        largest = abs(even).max(axis=axis, keepdims=True)
        even = even / np.where(largest > 0, largest, 1)
    triangle, columns = scipy.linalg.qr(even, mode="r", pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > _RANK_ROUNDING * precision(block.dtype))
    null_rows = np.eye(len(block), dtype=block.dtype)
    if not rank:
        return _Dependent(np.arange(len(block)), columns, null_rows)
    _, rows = scipy.linalg.qr(even[:, columns[:rank]].T, mode="r", pivoting=True)
    independent = block[:, columns[:rank]]
    null_rows = null_rows[rows[rank:]]
    weights = np.linalg.solve(independent[rows[:rank]].T, independent[rows[rank:]].T)
    null_rows[:, rows[:rank]] = -weights.T
    return _Dependent(rows[rank:], columns[rank:], null_rows)


def inconsistent(name: str, row: int, distance: float, allowed: float) -> InputError:
    return InputError(
        f"the initial value is inconsistent with the constraints of the singular mass: {name} "
        f"lies {distance:.2g} from them where the tolerance allows {allowed:.2g}, and most of all "
        f"breaks that of row {row}. Start from a state that meets them, such as one that has the "
        "Dirichlet values in place"
    )


def index_too_high(served: str) -> InputError:
    return InputError(
        "mass is singular, and its constraints do not determine the algebraic unknowns, so the "
        f"system has an index above 1 or no unique solution; {served}. Differentiate the "
        "constraints, or eliminate them"
    )
