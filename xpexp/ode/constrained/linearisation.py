"""How z follows x along the constraints g = W F = 0, and the Jacobian of the equation in x."""

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Backend, Operator
from ...linalg.factors import SingularError
from ...linalg.graph import is_diagonal, scaled
from ...linalg.mass import Mass
from ...linalg.pencil import Pencil, as_dense
from ...typing import HostMatrix, Solve
from .coordinates import DENSE_SIZE, Coordinates

#: The Jacobian in x is formed unless it would have this many times the entries of that in y.
_MOST_FILL = 20


def _count(matrix: HostMatrix) -> int:
    return int(np.count_nonzero(matrix if isinstance(matrix, np.ndarray) else matrix.data))


class Linearisation:
    """At one point, where `slopes` is ∂g/∂y. It raises `SingularMass` unless the index is 1.

    `jacobian` is ∂F/∂y, if that is known.
    """

    def __init__(
        self, coordinates: Coordinates, slopes: HostMatrix, jacobian: HostMatrix | None = None
    ) -> None:
        import scipy.sparse

        self.coordinates = coordinates
        self.jacobian = jacobian
        self._sizes = abs(slopes)
        self._in_x = slopes[:, coordinates.kept_columns]
        self._in_z = slopes[:, coordinates.columns]
        #: Whether z depends on x, as a Dirichlet value does not.
        self.follows_x = _count(self._in_x) > 0
        self._is_bordered = self.follows_x and coordinates.coupling is not None
        matrix = self._in_z
        if self._is_bordered:
            blocks = [[coordinates.own_mass, coordinates.coupling], [self._in_x, self._in_z]]
            blocks = [[*map(scipy.sparse.csr_array, row)] for row in blocks]
            matrix = coordinates.stored(scipy.sparse.block_array(blocks))
        self._inverse = Mass.of(coordinates.host, matrix)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """The change in z that takes this residual from the constraints, with x held."""
        if not self._is_bordered:
            return -self._inverse.solve(residual)
        zeros = np.zeros(len(self.coordinates.kept_rows), residual.dtype)
        return -self._inverse.solve(np.concatenate([zeros, residual]))[len(zeros) :]

    def following(self, change: np.ndarray) -> np.ndarray:
        """The change in z that goes with this change in x."""
        if not self.follows_x:
            return np.zeros(len(self.coordinates.columns), change.dtype)
        return self.correction(self._in_x @ change)

    def terms(self, y: np.ndarray) -> np.ndarray:
        """For each z, the size of the terms that make it, to which its rounding is relative."""
        return abs(self.correction((self._sizes @ abs(y)).astype(y.dtype)))

    def product(self, change: np.ndarray) -> np.ndarray:
        """With the Jacobian of the kept rows of F in x."""
        assert self.jacobian is not None
        coordinates = self.coordinates
        moved = coordinates.join(change, self.following(change))
        return (self.jacobian @ moved)[coordinates.kept_rows]

    @cached_property
    def matrix(self) -> HostMatrix | None:
        """That Jacobian, a Schur complement, unless it is both large and full."""
        assert self.jacobian is not None
        coordinates = self.coordinates
        rows = self.jacobian[coordinates.kept_rows]
        in_x = rows[:, coordinates.kept_columns]
        if not self.follows_x:
            return in_x
        in_z = rows[:, coordinates.columns]
        if coordinates.size <= DENSE_SIZE:
            if not self._is_bordered:
                return in_x - in_z @ np.linalg.solve(self._in_z, self._in_x)
            return np.transpose([*map(self.product, np.eye(len(in_x), dtype=in_x.dtype))])
        if self._is_bordered or not is_diagonal(self._in_z):
            return None
        fill = np.diff(in_z.tocsc().indptr).astype(float) @ np.diff(self._in_x.indptr)
        if fill > _MOST_FILL * self.jacobian.nnz:
            return None
        return (in_x - in_z @ scaled(self._in_x, 1 / self._in_z.diagonal())).tocsr()

    def in_x(self, backend: Backend) -> HostMatrix | Operator:
        return _Product(backend, self) if self.matrix is None else self.matrix

    def factorised(self, shift: complex) -> Solve:
        """The solve with M − γ ∂F/∂y, on the host."""
        mass = self.coordinates.mass
        jacobian = as_dense(self.jacobian) if isinstance(mass, np.ndarray) else self.jacobian
        try:
            return Pencil(jacobian, mass).factorise(shift).solve
        except SingularError:
            return lambda b: np.full_like(b, np.nan)  # so that a shorter step is tried


class _Product(Operator):
    def __init__(self, backend: Backend, linearisation: Linearisation) -> None:
        coordinates = linearisation.coordinates
        super().__init__(backend, len(coordinates.kept_rows), coordinates.dtype)
        self._linearisation = linearisation

    def apply(self, x: Array, out: Array | None = None) -> Array:
        backend = self.backend
        return backend.asarray(self._linearisation.product(backend.to_host(x)), self.dtype)
