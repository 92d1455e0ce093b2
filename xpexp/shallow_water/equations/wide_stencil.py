"""The sixth-order stencils: their layout, their passes and their portable default.

A packed vector holds the four components of each node side by side, so that a neighbour's are one
load. Other ranks' nodes follow as ghosts, which are zero outside the kernels. A product exchanges
them twice. A backend offers its kernels under the name `KERNEL`.
"""

from typing import NamedTuple

import numpy as np

from ..._renamed import link_methods
from ...backend import Array, Backend, Term, register_kernel
from ...backend.team import Team
from ...typing import DTypeLike
from ..mesh.grid import Grid, chunks
from ..mesh.rings import POINTS, RINGS, Halo, frames, wide_neighbours
from .stencil import Flow, cross, dot
from .weights import ADJOINT_SETS, SETS, point_of, weights_of

KERNEL = "shallow_water.wide_stencil"
ADJOINT_KERNEL = "shallow_water.wide_adjoint_stencil"
#: What the stencil reads at each node: the changes of the mass flux, the energy, the wind and the
#: depth. Eight fill a vector register.
FLUX = 0
ENERGY = 3
WIND = 4
CARRIED = 8
#: The greatest wavenumber that the derivatives return, times √area, which is 2.24 at level 7.
_WAVENUMBER = 2.3


class Frame(NamedTuple):
    """Two tangents and the vertical at each node, as Cartesian components."""

    first: list[Array]
    second: list[Array]
    up: list[Array]


class Rings:
    """One process's part of the grid, on the host. Nodes are named by their places in it."""

    def __init__(self, grid: Grid, team: Team) -> None:
        self.grid = grid
        halo = Halo(grid, RINGS)
        weights = weights_of(grid)
        self.weights = weights.stencil
        self.points = point_of(grid, grid.nodes).astype(np.int32)
        self.slots = np.arange(grid.size)
        self.count = grid.size + len(halo.nodes)
        self.places = (4 * self.slots + np.arange(4)[:, None]).ravel()
        self.exchange = team.exchange(grid.first, halo.nodes)
        parts = chunks(grid.nodes)
        self.others = np.concatenate(
            [halo.place_of(wide_neighbours(grid, nodes)).astype(np.int32) for nodes in parts]
        )
        axes = np.concatenate([frames(grid, nodes) for nodes in parts], axis=2)
        #: The two tangents, shaped (nodes, 6).
        self.tangents = axes[:2].reshape(6, -1).T
        #: The mean of the flux's divergence is the inner product of this with the carried values.
        self.leak = np.zeros((self.count, CARRIED))
        in_frames = weights.leak[self.points]
        self.leak[: grid.size, FLUX : FLUX + 3] = np.einsum("na,acn->nc", in_frames, axes)
        self.wavenumber = _WAVENUMBER / np.sqrt(grid.area)
        self.inverse_area = 1 / grid.area

    def stencil(self, backend: Backend, dtype: DTypeLike) -> "WideStencil":
        return backend.kernel(KERNEL)(backend, self, dtype)

    def adjoint_stencil(self, backend: Backend, dtype: DTypeLike) -> "WideStencil":
        return backend.kernel(ADJOINT_KERNEL)(backend, self, dtype)


class WideStencil:
    """The kernels for one part of a grid, in one precision. They are used as `Stencil`'s are.

    A backend overrides `carry`, `differentiate`, `advance` and `diagnose`. If its arrays can be
    changed in place, it sets `in_place`.
    """

    in_place = False
    #: See `Operator.replayable`.
    replayable = False
    #: Whether `differentiate` adds `Flow.rates`. A class that overrides it must say so itself.
    takes_rates = True

    def __init__(self, backend: Backend, rings: Rings, dtype: DTypeLike) -> None:
        self.backend = backend
        self.dtype = np.dtype(dtype)
        self.exchange = rings.exchange
        self.nodes = len(rings.slots)
        self.size = 4 * rings.count
        self.points = backend.asarray(rings.points)
        self.tangents = backend.asarray(rings.tangents.ravel(), dtype)
        self.wavenumber = backend.asarray(rings.wavenumber, dtype)
        self.inverse_area = backend.asarray(rings.inverse_area, dtype)
        self._leak = backend.asarray(rings.leak.ravel(), dtype)
        if rings.exchange is not None:
            self._outgoing = backend.asarray(rings.exchange.send)
        self.prepare(rings)

    def __init_subclass__(cls) -> None:
        link_methods(cls, "survey", "diagnose")
        if "differentiate" in vars(cls):
            cls.takes_rates = vars(cls).get("takes_rates", False)

    def sweep(self, flow: Flow, x: Array, previous: Array, term: Term, nonlinear: bool) -> Array:
        """The recurrence step `term` for J x, or for F(flow + x) − F(flow) if `nonlinear`."""
        backend = self.backend
        midway = 0.5 if nonlinear else 0.0
        x = self._exchanged(x)
        carried = self.carry(flow, x, midway)
        # The operators are not in flux form, so the mean loss of depth is given back.
        mean = backend.team.sum(backend.local_dots([(self._leak, carried)]))
        loss, filtered = self.differentiate(flow, x, carried, mean, midway)
        return self.advance(loss, self._exchanged(filtered), flow.viscosity, x, previous, term)

    def expand_about(
        self, state: Array, rotation: float, gravity: float, viscosity: float
    ) -> tuple[Flow, Array]:
        """The flow of `state`, which it takes over, and the fastest frequency at each node."""
        state = self._exchanged(state)
        vorticity, frequency = self.diagnose(state, rotation, gravity)
        return Flow(state, vorticity, gravity, viscosity), frequency

    def _exchanged(self, x: Array) -> Array:
        if self.exchange is None:
            return x
        xp = self.backend.xp
        rows = self.exchange.swap(xp.take(xp.reshape(x, (-1, 4)), self._outgoing, axis=0))
        return self.receive(x, xp.reshape(rows, (-1,)))

    # The portable kernels

    def prepare(self, rings: Rings) -> None:
        """Put the tables of neighbours and of weights on the device."""
        self.others = self.backend.asarray(rings.others)
        self.weights = self.backend.asarray(rings.weights, self.dtype)

    def receive(self, x: Array, values: Array) -> Array:
        """`x` with `values` in its ghosts."""
        if not self.in_place:
            return self.backend.xp.concat([x[: 4 * self.nodes], values])
        x[4 * self.nodes :] = values
        return x

    def clear_ghosts(self, x: Array) -> Array:
        if self.in_place and self.exchange is not None:
            x[4 * self.nodes :] = 0
        return x

    def carry(self, flow: Flow, x: Array, midway: float) -> Array:
        """The `CARRIED` values of every node. With `midway` 1/2 they give the difference of F."""
        xp = self.backend.xp
        change = self._columns(x, 4)
        base = self._columns(flow.state + midway * x, 4)
        flux = [base[k] * change[3] + change[k] * base[3] for k in range(3)]
        energy = dot(base, change) + flow.gravity * change[3]
        return xp.reshape(xp.stack([*flux, energy, *change], axis=1), (-1,))

    def diagnose(self, state: Array, rotation: float, gravity: float) -> tuple[Array, Array]:
        """The absolute vorticity, and k (|u| + √(g h)) for the greatest wavenumber k."""
        xp = self.backend.xp
        fields = self._columns(state[: 4 * self.nodes], 4)
        first, second, up = self._frame()
        along, across, _ = self._sums(state, 4)
        vorticity = dot(second, along) - dot(first, across) + 2 * rotation * up[2]
        speed = xp.sqrt(dot(fields, fields)) + xp.sqrt(gravity * xp.abs(fields[3]))
        return self._padded(vorticity, self.size // 4), speed * self.wavenumber

    def differentiate(
        self, flow: Flow, x: Array, carried: Array, mean: Array, midway: float
    ) -> tuple[Array, Array]:
        """The undamped rates, negated, and the filter of `x`. Both are packed vectors."""
        xp = self.backend.xp
        own = 4 * self.nodes
        change = self._columns(x[:own], 4)
        base = self._columns(flow.state[:own], 4)
        first, second, up = self._frame()
        along, across, filtered = self._sums(carried, CARRIED)
        curl = dot(second, along[WIND:]) - dot(first, across[WIND:])
        absolute = flow.vorticity[: self.nodes] + 2 * midway * curl
        turn = cross(up, [absolute * change[k] + curl * base[k] for k in range(3)])
        loss = [turn[k] + along[ENERGY] * first[k] + across[ENERGY] * second[k] for k in range(3)]
        loss.append(dot(first, along) + dot(second, across) - mean)
        packed = self._packed(xp.stack(loss, axis=1))
        if flow.rates is not None:
            packed = packed - flow.rates * x
        return packed, self._packed(xp.stack(filtered[WIND:], axis=1))

    def advance(
        self, loss: Array, filtered: Array, viscosity: float, x: Array, previous: Array, term: Term
    ) -> Array:
        """Add the damping and take the step. The memory of `previous` may be reused."""
        rates = self._spread(filtered, viscosity) - loss
        current = self._padded(x[: 4 * self.nodes], self.size)
        return self.backend.recurrence(rates, current, previous, term)

    def _spread(self, x: Array, viscosity: float) -> Array:
        """ν times the seven-point Laplacian of a packed vector."""
        xp = self.backend.xp
        rows = xp.reshape(x, (-1, 4))
        own = rows[: self.nodes, :]
        spread = sum(xp.take(rows, self.others[:, k], axis=0) - own for k in range(6))
        return self._packed(viscosity * self.inverse_area[:, None] * spread)

    def _packed(self, rows: Array) -> Array:
        return self._padded(self.backend.xp.reshape(rows, (-1,)), self.size)

    def _padded(self, values: Array, size: int) -> Array:
        return self.backend.xp.concat(
            [values, self.backend.zeros(size - values.shape[0], self.dtype)]
        )

    def _columns(self, values: Array, width: int) -> list[Array]:
        rows = self.backend.xp.reshape(values, (-1, width))
        return [rows[:, k] for k in range(width)]

    def _frame(self) -> Frame:
        both = self._columns(self.tangents, 6)
        return Frame(both[:3], both[3:], cross(both[:3], both[3:]))

    def _sums(self, values: Array, width: int) -> list[list[Array]]:
        """Σ weight (neighbour − node), for each set of weights and each component."""
        xp = self.backend.xp
        rows = xp.reshape(values, (-1, width))
        total = self.backend.zeros(1, self.dtype)
        for k in range(POINTS):
            change = xp.take(rows, self.others[:, k], axis=0) - rows[: self.nodes, :]
            factors = xp.take(self.weights[:, k, :], self.points, axis=0)
            total = total + factors[:, :, None] * change[:, None, :]
        return [[total[:, i, c] for c in range(width)] for i in range(SETS)]


link_methods(WideStencil, "survey", "diagnose")
register_kernel(KERNEL, WideStencil)
#: The constants that a backend's kernels are compiled with.
LAYOUT = {
    "POINTS": POINTS,
    "SETS": SETS,
    "ADJOINT_SETS": ADJOINT_SETS,
    "CARRIED": CARRIED,
    "FLUX": FLUX,
    "ENERGY": ENERGY,
    "WIND": WIND,
}
