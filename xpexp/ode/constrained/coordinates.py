"""y in terms of the state x and the algebraic unknowns z.

With the kept rows of M as [M₁ M₂], the kept unknowns are x − M₁⁻¹M₂ z and the others are z. Then
M y' = F has the kept rows M₁ x' = F₁, in which z' does not appear.
"""

from typing import NamedTuple

import numpy as np

from ...backend.registry import get_backend
from ...linalg.constraints import find_constraints
from ...linalg.mass import Mass
from ...linalg.pencil import as_dense
from ...typing import HostMatrix

#: Up to this many unknowns the matrices are dense. It is for speed: benchmarks/elements.py.
DENSE_SIZE = 150


class _Offset(NamedTuple):
    z: np.ndarray
    #: M₁⁻¹M₂ z.
    offset: np.ndarray


class Coordinates:
    """Everything is on the host."""

    def __init__(self, mass: HostMatrix) -> None:
        self.host = get_backend("numpy")
        found = find_constraints(self.host, mass)
        self.size = mass.shape[0]
        self.dtype = mass.dtype
        self.rows = found.rows
        self.columns = found.columns
        self.kept_rows = found.kept_rows
        self.kept_columns = found.kept_columns
        self.mass = self.stored(found.mass)
        #: W.
        self.null_rows = self.stored(found.null_rows)
        #: M₁, and M₂ unless that is zero.
        self.own_mass = found.mass[self.kept_rows][:, self.kept_columns]
        coupling = found.mass[self.kept_rows][:, self.columns]
        self.coupling = self.stored(coupling) if coupling.nnz else None
        self._inverse = None if self.coupling is None else Mass.of(self.host, self.own_mass)
        #: That of the latest z. A Dirichlet value seldom changes.
        self._latest = _Offset(np.zeros(len(self.columns)), np.zeros(len(self.kept_columns)))

    def stored(self, matrix: HostMatrix) -> HostMatrix:
        import scipy.sparse

        return as_dense(matrix) if self.size <= DENSE_SIZE else scipy.sparse.csr_array(matrix)

    def _offset(self, z: np.ndarray) -> np.ndarray | float:
        if self._inverse is None or self.coupling is None:
            return 0.0
        latest = self._latest
        if not np.array_equal(z, latest.z):
            offset = np.asarray(self._inverse.solve(self.coupling @ z))
            latest = self._latest = _Offset(z.copy(), offset)
        return latest.offset

    def join(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        y = np.empty(self.size, self.dtype)
        y[self.kept_columns] = x - self._offset(z)
        y[self.columns] = z
        return y

    def state_of(self, y: np.ndarray) -> np.ndarray:
        return (y[self.kept_columns] + self._offset(y[self.columns])).astype(self.dtype)
