"""The shallow-water stencils on packed tiles: their passes, and their portable default.

A backend offers its own under the name `KERNEL`. `mesh.tiles` describes the layout.

With the operators of `operators`, the Jacobian about the wind u, the depth h and the absolute
vorticity η takes a change (w, r) to

    −n × (η w + (V w) u) − G (u·w + g r) − ν L² w,        −D (u r + h w) − ν L² r.

The first pass makes L (w, r), and the second does the rest. F is quadratic, so F(y + x) − F(y) is
the Jacobian at y + x/2 times x, and the same passes give it.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._renamed import link_methods
from ...backend import Array, Backend, Term, register_kernel
from ...backend.team import Team
from ...typing import DTypeLike
from ..mesh.grid import Grid
from ..mesh.lattice import DIRECTIONS
from ..mesh.tiles import (  # noqa: F401 (a backend's kernels import the layout from here)
    GEOMETRY,
    INVERSE_AREA,
    MARGIN,
    NORMAL,
    PITCH,
    POSITION,
    WEIGHT,
    WIDTH,
    Tiles,
    build_tiles,
    spread,
)

KERNEL = "shallow_water.stencil"
ADJOINT_KERNEL = "shallow_water.adjoint_stencil"


class Flow(NamedTuple):
    """A state to expand the equations about, with its ghosts filled."""

    state: Array
    #: Absolute vorticity, with one component.
    vorticity: Array
    gravity: float
    viscosity: float
    #: A packed diagonal to add to the Jacobian, for a stencil that `takes_rates`.
    rates: Array | None = None


class Stencil:
    """The kernels for one part of a grid, in one precision.

    A backend overrides `receive`, `diffuse`, `advance`, `diagnose` and `clear_ghosts`.
    An override may fill the ghosts of its input, and writes only the nodes of its output.
    """

    #: See `Operator.replayable`.
    replayable = False
    #: Whether `advance` adds `Flow.rates`. A class that overrides it must say so itself.
    takes_rates = True

    def __init__(self, backend: Backend, tiles: Tiles, dtype: DTypeLike) -> None:
        self.backend = backend
        self.dtype = np.dtype(dtype)
        self.rows = len(tiles.counts)
        self.size = self.rows * 4 * PITCH
        self.geometry = backend.asarray(tiles.geometry.ravel(), dtype)
        self.wavenumber = backend.asarray(tiles.wavenumber.ravel(), dtype)
        self.exchange = tiles.exchange
        if tiles.exchange is not None:
            self._outgoing = backend.asarray(spread(tiles.slots[tiles.exchange.send]).ravel())
            self._incoming = backend.asarray(spread(tiles.remote_ghosts).ravel())
            received = 4 * tiles.remote_sources[:, None] + np.arange(4)
            self._received = backend.asarray(received.ravel())
        self._per_thread = threading.local()
        self.prepare(tiles)

    def __init_subclass__(cls) -> None:
        link_methods(cls, "tidy", "clear_ghosts")
        link_methods(cls, "survey", "diagnose")
        if "advance" in vars(cls):
            cls.takes_rates = vars(cls).get("takes_rates", False)

    @property
    def scratch(self) -> Array:
        """A packed vector for the calling thread alone, since threads may share a model."""
        if not hasattr(self._per_thread, "vector"):
            self._per_thread.vector = self.backend.zeros(self.size, self.dtype)
        return self._per_thread.vector

    def sweep(self, flow: Flow, x: Array, previous: Array, term: Term, nonlinear: bool) -> Array:
        """The recurrence step `term` for J x, or for F(flow + x) − F(flow) if `nonlinear`."""
        x = self._exchanged(x)
        laplacian = None
        if flow.viscosity:
            x, laplacian = self.diffuse(x)
            laplacian = self._exchanged(laplacian)
        return self.advance(flow, x, laplacian, previous, term, nonlinear)

    def expand_about(
        self, state: Array, rotation: float, gravity: float, viscosity: float
    ) -> tuple[Flow, Array]:
        """The flow of `state`, which it takes over, and the fastest frequency in each row."""
        state, vorticity, frequency = self.diagnose(self._exchanged(state), rotation, gravity)
        return Flow(state, vorticity, gravity, viscosity), frequency

    def laplacian(self, x: Array) -> Array:
        """That of each component, in memory that the next pass may reuse."""
        return self.diffuse(self._exchanged(x))[1]

    def _exchanged(self, x: Array) -> Array:
        """`x` with other processes' values in the ghosts that stand for their nodes."""
        if self.exchange is None:
            return x
        xp = self.backend.xp
        rows = self.exchange.swap(xp.reshape(xp.take(x, self._outgoing), (-1, 4)))
        return self.receive(x, xp.take(xp.reshape(rows, (-1,)), self._received))

    # The portable kernels

    def prepare(self, tiles: Tiles) -> None:
        """Put the tables that the kernels need on the device."""
        is_node = np.zeros(self.rows * PITCH, dtype=self.dtype)
        is_node[tiles.slots] = 1
        self._is_node = self.backend.asarray(is_node.reshape(self.rows, PITCH))
        copies = np.arange(self.size)
        copies[spread(tiles.ghosts)] = spread(tiles.sources)
        self._copies = self.backend.asarray(copies)
        merged = np.arange(self.size)
        remote = spread(tiles.remote_ghosts).ravel()
        merged[remote] = self.size + np.arange(remote.size)
        self._merged = self.backend.asarray(merged)

    def receive(self, x: Array, values: Array) -> Array:
        """`x` with `values` in the ghosts that other processes fill."""
        return self.backend.xp.take(self.backend.xp.concat([x, values]), self._merged)

    def clear_ghosts(self, x: Array) -> Array:
        """`x` with zero in its ghosts."""
        return x

    def diffuse(self, x: Array) -> tuple[Array, Array]:
        """`x`, whose ghosts may now be filled, and the Laplacian of its four components."""
        return x, self._pack(self._laplacian(self._unpack(x)))

    def diagnose(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array, Array]:
        """`state`, its absolute vorticity, and each row's greatest k (|u| + √(g h))."""
        xp = self.backend.xp
        fields = self._unpack(state)
        vorticity = self._curl(fields) + 2 * rotation * self._geometry(POSITION + 2) * self._is_node
        speed = xp.sqrt(dot(fields, fields)) + xp.sqrt(gravity * xp.abs(fields[3]))
        frequency = xp.max(speed * xp.reshape(self.wavenumber, (self.rows, PITCH)), axis=1)
        return state, xp.reshape(vorticity, (-1,)), frequency

    def advance(
        self,
        flow: Flow,
        x: Array,
        laplacian: Array | None,
        previous: Array,
        term: Term,
        nonlinear: bool,
    ) -> Array:
        """The second pass of `sweep`. The memory of `previous` may be reused."""
        change = self._unpack(x)
        base = self._unpack(flow.state)
        vorticity = self.backend.xp.reshape(flow.vorticity, (self.rows, PITCH))
        curl = self._curl(change)
        if nonlinear:
            # F is quadratic, so its difference is the Jacobian at the midpoint times the change.
            base = [b + 0.5 * c for b, c in zip(base, change, strict=True)]
            vorticity = vorticity + 0.5 * curl
        energy = dot(base, change) + flow.gravity * change[3]
        flux = [base[k] * change[3] + change[k] * base[3] for k in range(3)]
        outflow = self.backend.zeros(1, self.dtype)
        gradient = [outflow] * 3
        for d in range(6):
            normal = self._normal(d)
            rise = self._at(energy, d) - energy
            gradient = [g + n * rise for g, n in zip(gradient, normal, strict=True)]
            outflow = outflow + dot(normal, [self._at(f, d) + f for f in flux])
        up = [self._geometry(POSITION + k) for k in range(3)]
        half = 0.5 * self._geometry(INVERSE_AREA)
        turn = cross(up, [vorticity * change[k] + curl * base[k] for k in range(3)])
        radial = dot(up, gradient)
        rates = [-turn[k] - half * (gradient[k] - radial * up[k]) for k in range(3)]
        rates.append(-half * outflow)
        return self._finish(flow, change, rates, laplacian, previous, term)

    def _finish(
        self,
        flow: Flow,
        change: list[Array],
        rates: list[Array],
        laplacian: Array | None,
        previous: Array,
        term: Term,
    ) -> Array:
        """Add the damping and the diagonal to the inviscid `rates`, and take the step."""
        if laplacian is not None:
            twice = self._laplacian(self._unpack(laplacian))
            rates = [r - flow.viscosity * t for r, t in zip(rates, twice, strict=True)]
        current = self._pack(change)
        product = self._pack(rates)
        if flow.rates is not None:
            product = product + flow.rates * current
        return self.backend.recurrence(product, current, previous, term)

    def _unpack(self, x: Array) -> list[Array]:
        xp = self.backend.xp
        filled = xp.reshape(xp.take(x, self._copies), (self.rows, 4, PITCH))
        return [filled[:, k, :] for k in range(4)]

    def _pack(self, fields: list[Array]) -> Array:
        xp = self.backend.xp
        return xp.reshape(xp.stack([f * self._is_node for f in fields], axis=1), (-1,))

    def _geometry(self, component: int) -> Array:
        return self.backend.xp.reshape(self.geometry, (self.rows, GEOMETRY, PITCH))[:, component, :]

    def _at(self, field: Array, direction: int) -> Array:
        """At each slot, the value of its neighbour in that direction."""
        rows, slots = DIRECTIONS[direction]
        return self.backend.xp.roll(field, -(rows * PITCH + slots))

    def _normal(self, d: int) -> list[Array]:
        stored = [self._geometry(NORMAL + 3 * (d % 3) + k) for k in range(3)]
        return stored if d < 3 else [-self._at(n, d) for n in stored]

    def _curl(self, u: list[Array]) -> Array:
        up = [self._geometry(POSITION + k) for k in range(3)]
        around = sum(
            dot(cross(up, self._normal(d)), [self._at(c, d) - c for c in u[:3]]) for d in range(6)
        )
        return 0.5 * self._geometry(INVERSE_AREA) * around

    def _laplacian(self, fields: list[Array]) -> list[Array]:
        weights = [self._geometry(WEIGHT + d) for d in range(3)]
        weights += [self._at(weights[d], d + 3) for d in range(3)]
        return [
            self._geometry(INVERSE_AREA)
            * sum(w * (self._at(f, d) - f) for d, w in enumerate(weights))
            for f in fields
        ]


link_methods(Stencil, "tidy", "clear_ghosts")
link_methods(Stencil, "survey", "diagnose")
register_kernel(KERNEL, Stencil)


class Tiling:
    """The layout of order 2."""

    def __init__(self, grid: Grid, team: Team) -> None:
        self.tiles = build_tiles(grid, team)
        self.places = spread(self.tiles.slots).T.ravel()
        self.slots = self.tiles.slots

    def stencil(self, backend: Backend, dtype: DTypeLike) -> Stencil:
        # This calls the named kernel, unless a backend written for release 0.1 overrides it.
        return backend.stencil(self.tiles, dtype)

    def adjoint_stencil(self, backend: Backend, dtype: DTypeLike) -> Stencil:
        return backend.kernel(ADJOINT_KERNEL)(backend, self.tiles, dtype)


def dot(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """The inner product of the first three components, node by node."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
