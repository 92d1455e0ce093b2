"""Find u'' = L u within a first-order system M y' = A y.

Half of the unknowns are positions u and the others velocities w, in any order, with

    M₁ u' = M₁ diag(d) w,    M₂ w' = C u,

so that L = diag(d) M₂⁻¹C. The units of the velocities, d, are usually 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backend import Backend, Operator
from ..backend.contract import precision
from ..typing import HostMatrix, SparseMatrix
from .graph import is_diagonal, row_sizes, scaled, tidy
from .mass import Mass, SingularMass, WithMass

#: Unknowns, as a slice where they lie together.
Places = slice | np.ndarray


class SecondOrder(NamedTuple):
    positions: Places
    #: That of each position, in the same order.
    velocities: Places
    #: d.
    units: np.ndarray
    #: L.
    operator: Operator
    #: No less than the largest ω², if L is stored. Otherwise it is about that.
    highest: float


def find_second_order(
    backend: Backend, stiffness: HostMatrix, mass: HostMatrix | None
) -> SecondOrder | None:
    size = stiffness.shape[0]
    if size % 2 or _has_corner(stiffness):
        return None
    if np.count_nonzero(stiffness.diagonal()):
        return None
    stiffness = tidy(stiffness)
    mass = None if mass is None else tidy(mass)
    for positions, velocities in _pairings(stiffness):
        found = _with_pairing(backend, stiffness, mass, positions, velocities)
        if found is not None:
            return found
    return None


def _has_corner(matrix: HostMatrix) -> bool:
    """Whether the first entry is not zero, which spares most matrices a whole pass."""
    if isinstance(matrix, np.ndarray):
        return bool(matrix[0, 0])
    row = slice(matrix.indptr[0], matrix.indptr[1])
    return bool(matrix.data[row][matrix.indices[row] == 0].sum())


def _pairings(stiffness: SparseMatrix) -> Iterator[tuple[Places, Places]]:
    """The two halves either way round, and the rows of one entry with the columns of those."""
    size = stiffness.shape[0]
    first = slice(0, size // 2)
    second = slice(size // 2, size)
    split = stiffness.indptr[size // 2]
    indices = stiffness.indices
    if (indices[:split] >= size // 2).all() and (indices[split:] < size // 2).all():
        yield first, second
        yield second, first
    positions = np.flatnonzero(np.diff(stiffness.indptr) == 1)
    velocities = indices[stiffness.indptr[positions]].astype(np.int64)
    if len(positions) == size // 2 and len(np.union1d(positions, velocities)) == size:
        yield positions, velocities


def _block(matrix: SparseMatrix, rows: Places, columns: Places) -> SparseMatrix:
    return matrix[rows, columns] if isinstance(rows, slice) else matrix[rows][:, columns]


def _with_pairing(
    backend: Backend,
    stiffness: SparseMatrix,
    mass: SparseMatrix | None,
    positions: Places,
    velocities: Places,
) -> SecondOrder | None:
    coupling = _block(stiffness, positions, velocities)
    units = coupling.diagonal()
    if not units.all():
        return None
    force = _block(stiffness, velocities, positions)
    if coupling.nnz + force.nnz < stiffness.nnz:
        return None
    if mass is None:
        if not is_diagonal(coupling):
            return None
        return _stored(backend, positions, velocities, units, scaled(force, units))

    first = _block(mass, positions, positions)
    second = _block(mass, velocities, velocities)
    if first.nnz + second.nnz < mass.nnz or not first.diagonal().all():
        return None
    units = units / first.diagonal()
    mismatch = row_sizes(coupling - scaled(first, np.ones(len(units)), units))
    if (mismatch > 4 * precision(mass.dtype) * row_sizes(coupling)).any():
        return None
    if is_diagonal(second):
        matrix = scaled(force, units / second.diagonal())
        return _stored(backend, positions, velocities, units, matrix)
    # L = (M₂ diag(d₀ / d))⁻¹ d₀ C, which keeps M₂ symmetric where the units are all the same.
    try:
        inertia = Mass.of(backend, scaled(second, np.ones(len(units)), units[0] / units))
    except SingularMass:
        return None
    operator = WithMass(backend.sparse(units[0] * force, stiffness.dtype), inertia)
    return SecondOrder(positions, velocities, units, operator, operator.facts.norm or 0.0)


def _stored(
    backend: Backend, positions: Places, velocities: Places, units: np.ndarray, matrix: SparseMatrix
) -> SecondOrder:
    highest = float(row_sizes(matrix).max())
    return SecondOrder(positions, velocities, units, backend.sparse(matrix, matrix.dtype), highest)
