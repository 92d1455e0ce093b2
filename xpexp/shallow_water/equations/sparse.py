"""The equations as the paper writes them: sparse operators and an assembled Jacobian.

∂u/∂t = −η n × u − G (|u|²/2 + g (h + h_s)) − ν L² u,    η = V u + f
∂h/∂t = −D (u h) − ν L² (h + h_s)

The paper damps h alone. Order 6 has its own damping, and takes the mean off ∂h/∂t. That term of the
Jacobian is dense, so it is in the operator and not in the matrix.
"""

import numpy as np
import scipy.sparse

from ..._lazy import cached_property
from ...backend import Array, Backend, Operator, SparseOperator
from ..mesh.grid import Grid
from .operators import OPERATORS, Operators
from .orders import Order
from .physics import Physics
from .stencil import cross, dot


class SparseEquations:
    def __init__(
        self, backend: Backend, grid: Grid, order: Order, physics: Physics, orography: np.ndarray
    ) -> None:
        self.backend = backend
        self.physics = physics
        self.size = grid.size
        self._host = host = OPERATORS[order.number](grid)
        self._exchange = backend.team.exchange(grid.first, host.halo)
        if self._exchange is not None:
            self._send = backend.asarray(self._exchange.send)
        self._damping = -physics.viscosity * host.damping()
        self._G, self._D, self._V, self._Df = (
            backend.sparse(matrix, float)
            for matrix in (host.G(), host.D(), host.V(), self._damping)
        )
        self._L = backend.sparse(host.L(), float) if order.number == 2 else None
        self._up = [backend.asarray(component) for component in grid.xyz]
        self._coriolis = 2 * physics.rotation * self._up[2]
        self._orography = self.with_halo(backend.asarray(orography), 1)[0]
        self._mean = None if host.mean is None else backend.asarray(host.mean)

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

    def divergence(self, y: Array) -> Array:
        return self._less_mean(self._D @ self.backend.xp.concat(self.with_halo(y)[:3]))

    def gradient(self, field: Array) -> list[Array]:
        cartesian = self._G @ self.with_halo(field, 1)[0]
        return [cartesian[k * self.size : (k + 1) * self.size] for k in range(3)]

    def laplacian(self, field: Array) -> Array:
        """At order 2."""
        assert self._L is not None
        return self._L @ self.with_halo(field, 1)[0]

    def _less_mean(self, values: Array) -> Array:
        if self._mean is None:
            return values
        return values - self.backend.team.sum(self.backend.local_dots([(self._mean, values)]))

    def conserving(self, rates: Array) -> Array:
        if self._mean is None:
            return rates
        wind = 3 * self.size
        return self.backend.xp.concat([rates[:wind], self._less_mean(rates[wind:])])

    def rhs(self, y: Array) -> Array:
        xp = self.backend.xp
        n = self.size
        *u, h = fields = self.with_halo(y)
        absolute = self._V @ xp.concat(u) + self._coriolis
        turned = cross(self._up, [component[:n] for component in u])
        energy = 0.5 * dot(u, u) + self.physics.gravity * (h + self._orography)
        momentum = -xp.concat([absolute * t for t in turned]) - self._G @ energy
        mass = -(self._D @ xp.concat([component * h for component in u]))
        if self.physics.damps_surface:
            fields[3] = h + self._orography
        damping = xp.concat([self._Df @ field for field in fields])
        return self.conserving(xp.concat([momentum, mass]) + damping)

    def jacobian(self, y: Array) -> Operator:
        matrix = self.matrix(y)
        return matrix if self._exchange is None and self._mean is None else _Whole(self, matrix)

    def matrix(self, y: Array) -> SparseOperator:
        """The Jacobian, assembled on the device into a pattern that never changes."""
        xp = self.backend.xp
        n = self.size
        pattern = self._pattern
        fields = self.with_halo(y)
        *u, h = (xp.reshape(xp.take(field, pattern.columns), (n, -1)) for field in fields)
        absolute = (self._V @ xp.concat(fields[:3]) + self._coriolis)[:, None] * pattern.centre
        up = [component[:, None] for component in self._up]
        turned = cross(up, [component[:, :1] for component in u])
        zero = xp.zeros_like(absolute)
        spin = [cross(up, [absolute if k == j else zero for k in range(3)]) for j in range(3)]
        G = pattern.gradient
        D = pattern.divergence
        V = pattern.curl
        blocks = []
        for k in range(3):
            blocks += [-turned[k] * V[j] - spin[j][k] - G[k] * u[j] for j in range(3)]
            blocks.append(-self.physics.gravity * G[k])
        blocks += [*(-D[j] * h for j in range(3)), -dot(D, u)]
        values = xp.concat([pattern.zero, *(xp.reshape(block, (-1,)) for block in blocks)])
        return pattern.damping.with_values(pattern.damping.values + xp.take(values, pattern.order))

    @cached_property
    def _pattern(self) -> "_Pattern":
        return _Pattern(self.backend, self._host, self._damping)


class _Pattern:
    """Where each weight of the 4 × 4 blocks of stencils goes in the Jacobian's CSR values."""

    def __init__(self, backend: Backend, host: Operators, damping: scipy.sparse.csr_array) -> None:
        n, points = host.columns.shape
        rows = np.broadcast_to(np.arange(n, dtype=np.int32)[:, None], (n, points))
        used = host.columns != rows
        used[:, 0] = True
        where = rows[used], host.columns[used].astype(np.int32)

        # The real part numbers the weights from 1, and the imaginary part carries the damping.
        def block(k: int, j: int) -> scipy.sparse.csr_array:
            numbers = 1.0 + (4 * k + j) * points * n + np.flatnonzero(used)
            stencil = scipy.sparse.csr_array((numbers, where), shape=damping.shape)
            return stencil + 1j * damping if k == j else stencil

        both = scipy.sparse.block_array(
            [[block(k, j) for j in range(4)] for k in range(4)], format="csr"
        )
        both.sort_indices()
        self.order = backend.asarray(both.data.real.astype(np.int64))
        self.damping = backend.sparse(both.imag, float)
        self.zero = backend.zeros(1, float)
        self.centre = backend.asarray(np.eye(1, points))
        self.columns = backend.asarray(host.columns.ravel())
        self.gradient, self.divergence, self.curl = (
            [backend.asarray(component) for component in weights]
            for weights in (host.gradient, host.divergence, host.curl)
        )


class _Whole(Operator):
    """The matrix, with the halo that it needs and the mean that it leaves out."""

    def __init__(self, equations: SparseEquations, matrix: SparseOperator) -> None:
        super().__init__(equations.backend, matrix.size, float)
        self._equations = equations
        self._matrix = matrix
        self.entries_per_row = 40

    def apply(self, x: Array, out: Array | None = None) -> Array:
        whole = self.backend.xp.concat(self._equations.with_halo(x))
        return self._equations.conserving(self._matrix.apply(whole, out))
