"""The equations as the paper writes them: sparse operators and an assembled Jacobian.

∂u/∂t = −η n × u − G (|u|²/2 + g (h + h_s)) − ν L² u,    η = V u + f
∂h/∂t = −D (u h) − ν L² h
"""

import functools

import numpy as np
import scipy.sparse

from ...backend import Array, Backend, Operator, SparseOperator
from ..mesh.grid import Grid
from .operators import Operators
from .physics import Physics
from .stencil import cross, dot


class SparseEquations:
    def __init__(
        self, backend: Backend, grid: Grid, physics: Physics, orography: np.ndarray
    ) -> None:
        self.backend, self.physics, self.size = backend, physics, grid.size
        self._host = host = Operators(grid)
        self._exchange = backend.team.exchange(grid.first, host.halo)
        if self._exchange is not None:
            self._send = backend.asarray(self._exchange.send)
        self._damping = -physics.viscosity * host.L2()
        self._G, self._D, self._V, self._Df = (
            backend.sparse(matrix, float)
            for matrix in (host.G(), host.D(), host.V(), self._damping)
        )
        self._up = [backend.asarray(component) for component in grid.xyz]
        self._coriolis = 2 * physics.rotation * self._up[2]
        self._orography = self.with_halo(backend.asarray(orography), 1)[0]

    def with_halo(self, y: Array, count: int = 4) -> list[Array]:
        """The `count` fields in `y`, each followed by its values on the halo."""
        xp = self.backend.xp
        fields = xp.reshape(y, (count, self.size))
        if self._exchange is not None:
            rows = xp.stack([xp.take(fields[k, :], self._send) for k in range(count)], axis=1)
            fields = xp.concat([fields, self._exchange.swap(rows).T], axis=1)
        return [fields[k, :] for k in range(count)]

    def vorticity(self, y: Array) -> Array:
        return self._V @ self.backend.xp.concat(self.with_halo(y)[:3])

    def rhs(self, y: Array) -> Array:
        xp, n = self.backend.xp, self.size
        *u, h = fields = self.with_halo(y)
        absolute = self._V @ xp.concat(u) + self._coriolis
        turned = cross(self._up, [component[:n] for component in u])
        energy = 0.5 * dot(u, u) + self.physics.gravity * (h + self._orography)
        momentum = -xp.concat([absolute * t for t in turned]) - self._G @ energy
        mass = -(self._D @ xp.concat([component * h for component in u]))
        return xp.concat([momentum, mass]) + xp.concat([self._Df @ field for field in fields])

    def jacobian(self, y: Array) -> Operator:
        matrix = self.matrix(y)
        return matrix if self._exchange is None else _WithHalo(self, matrix)

    def matrix(self, y: Array) -> SparseOperator:
        """The Jacobian, assembled on the device into a pattern that never changes."""
        xp, n, pattern = self.backend.xp, self.size, self._pattern
        fields = self.with_halo(y)
        *u, h = (xp.reshape(xp.take(field, pattern.columns), (n, 7)) for field in fields)
        absolute = (self._V @ xp.concat(fields[:3]) + self._coriolis)[:, None] * pattern.centre
        up = [component[:, None] for component in self._up]
        turned = cross(up, [component[:, :1] for component in u])
        spin = [cross(up, [absolute if k == j else 0.0 for k in range(3)]) for j in range(3)]
        G, D, V = pattern.gradient, pattern.divergence, pattern.curl
        blocks = []
        for k in range(3):
            blocks += [-turned[k] * V[j] - spin[j][k] - G[k] * u[j] for j in range(3)]
            blocks.append(-self.physics.gravity * G[k])
        blocks += [*(-D[j] * h for j in range(3)), -dot(D, u)]
        values = xp.concat([pattern.zero, *(xp.reshape(block, (-1,)) for block in blocks)])
        return pattern.damping.with_values(pattern.damping.values + xp.take(values, pattern.order))

    @functools.cached_property
    def _pattern(self) -> "_Pattern":
        return _Pattern(self.backend, self._host, self._damping)


class _Pattern:
    """Where each weight of the 4 × 4 blocks of stencils goes in the Jacobian's CSR values."""

    def __init__(self, backend: Backend, host: Operators, damping: scipy.sparse.csr_array) -> None:
        n = host.size
        rows = np.broadcast_to(np.arange(n, dtype=np.int32)[:, None], (n, 7))
        used = host.columns != rows
        used[:, 0] = True
        where = rows[used], host.columns[used].astype(np.int32)

        # The real part numbers the weights from 1, and the imaginary part carries the damping.
        def block(k: int, j: int) -> scipy.sparse.csr_array:
            numbers = 1.0 + (4 * k + j) * 7 * n + np.flatnonzero(used)
            stencil = scipy.sparse.csr_array((numbers, where), shape=damping.shape)
            return stencil + 1j * damping if k == j else stencil

        both = scipy.sparse.block_array(
            [[block(k, j) for j in range(4)] for k in range(4)], format="csr"
        )
        both.sort_indices()
        self.order = backend.asarray(both.data.real.astype(np.int64))
        self.damping = backend.sparse(both.imag, float)
        self.zero = backend.zeros(1, float)
        self.centre = backend.asarray(np.eye(1, 7))
        self.columns = backend.asarray(host.columns.ravel())
        self.gradient, self.divergence, self.curl = (
            [backend.asarray(component) for component in weights]
            for weights in (host.gradient, host.divergence, host.curl)
        )


class _WithHalo(Operator):
    def __init__(self, equations: SparseEquations, matrix: SparseOperator) -> None:
        super().__init__(equations.backend, matrix.size, float)
        self._equations, self._matrix = equations, matrix
        self.entries_per_row = 40

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._matrix.apply(self.backend.xp.concat(self._equations.with_halo(x)), out)
