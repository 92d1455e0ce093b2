"""The equations on the backend's stencil kernels, with no matrix.

States are packed for the kernels, with the depth multiplied by a power of two near √(g/H). That
makes the 2-norm an energy norm, in which the Jacobian is nearly normal, and it loses no bits.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Backend, Operator, Term
from ...typing import DTypeLike
from ..mesh.grid import Grid
from .orders import Order
from .physics import Physics
from .stencil import Flow, Stencil
from .wide_stencil import WideStencil


def rounded_up(bound: float) -> float:
    """A bound on a rate, rounded so that steps can share their series' coefficients."""
    return 1.01 ** math.ceil(math.log(bound, 1.01)) if 0 < bound < math.inf else bound


class Kernels:
    """The stencils in one precision."""

    def __init__(self, backend: Backend, stencil: Stencil | WideStencil) -> None:
        self.backend = backend
        self.dtype = dtype = stencil.dtype
        self.stencil = stencil
        no_sums = backend.block(0, self.stencil.size, dtype)
        #: The step of a recurrence that only adds the product to `previous`.
        self._add = Term(1, 0, 1, no_sums, backend.zeros(0, dtype))
        #: About this, with no gravity, the difference of F is its quadratic part alone.
        self.nothing = Flow(self.zeros(), backend.zeros(self.stencil.size // 4, dtype), 0.0, 0.0)

    def zeros(self) -> Array:
        return self.backend.zeros(self.stencil.size, self.dtype)

    def evaluate(self, flow: Flow, x: Array, nonlinear: bool, plus: Array | None = None) -> Array:
        """J x, or F(flow + x) − F(flow) if `nonlinear`, added to `plus`, which it may reuse."""
        out = self.zeros() if plus is None else plus
        out = self.stencil.sweep(flow, x, out, self._add, nonlinear)
        self.stencil.clear_ghosts(x)
        return out


class _Factors(NamedTuple):
    """For each entry of a packed vector, twice, and for each of the caller's."""

    packing: Array
    is_node: Array
    unpacking: Array


class FusedEquations:
    """F and its Jacobian on packed states, and the way to and from those."""

    def __init__(
        self,
        backend: Backend,
        grid: Grid,
        order: Order,
        physics: Physics,
        orography: np.ndarray,
        depth: float,
    ) -> None:
        self.backend = backend
        self.physics = physics
        self.nodes = grid.size
        self._order = order
        self._layout = order.layout(grid, backend.team)
        self._grid = grid
        self._kernels: dict[tuple[np.dtype, bool], Kernels] = {}
        self.double = self.kernels(np.float64)
        self.depth_scale = 2.0 ** round(math.log2(physics.gravity / depth) / 2)
        self._gravity = physics.gravity / self.depth_scale
        places = self._layout.places
        origins = np.zeros(self.double.stencil.size, np.int64)
        origins[places] = np.arange(places.size)
        scales = np.repeat([1, 1, 1, self.depth_scale], grid.size)
        packed_scales = np.zeros(origins.size)  # so that ghosts and padding are zero
        packed_scales[places] = scales
        self._places = backend.asarray(places)
        self._origins = backend.asarray(origins)
        self._factors = {
            np.dtype(float): _Factors(
                *map(backend.asarray, (packed_scales, np.sign(packed_scales), 1 / scales))
            )
        }
        self._slots = backend.asarray(self._layout.slots)
        smallest = min(backend.team.everyone(float(grid.area.min())))
        self._fastest_damping = physics.viscosity * order.strongest_damping(smallest)

        self._rest = self.flow(self.double, self.double.nothing.state)[0]
        self._mountain_force = None
        if any(backend.team.everyone(bool(orography.any()))):
            still = self._rest if physics.damps_surface else self._rest._replace(viscosity=0.0)
            self._mountain_force = self.double.evaluate(still, self.pack_depth(orography), False)

    def kernels(self, dtype: DTypeLike, adjoint: bool = False) -> Kernels:
        """Those of J, or those of J*, whose sweeps are always linear."""
        key = np.dtype(dtype), adjoint
        if key not in self._kernels:
            backend = self.backend
            if adjoint:
                stencil = self._layout.adjoint_stencil(backend, dtype)
            else:
                stencil = self._layout.stencil(backend, dtype)
            self._kernels.setdefault(key, Kernels(backend, stencil))
        return self._kernels[key]

    @cached_property
    def single(self) -> Kernels:
        return self.kernels(np.float32)

    @cached_property
    def inner_weights(self) -> Array:
        """Those of the inner product in which J* is the adjoint, in the caller's layout."""
        area = self._grid.area / self._grid.spacing**2
        return self.backend.asarray(np.outer([1, 1, 1, self.depth_scale**2], area).ravel())

    def _factors_in(self, dtype: np.dtype) -> _Factors:
        if dtype not in self._factors:
            wide = self._factors[np.dtype(float)]
            self._factors[dtype] = _Factors(*(self._cast(x, dtype) for x in wide))
        return self._factors[dtype]

    def _cast(self, x: Array, dtype: np.dtype) -> Array:
        return x if self.backend.dtype_of(x) == dtype else self.backend.combine([1], [x], dtype)

    def pack(self, y: Array, dtype: DTypeLike = float) -> Array:
        dtype = np.dtype(dtype)
        factors = self._factors_in(dtype).packing
        return self.backend.product_sum([self._cast(y, dtype)], [factors], self._origins)

    def pack_diagonal(self, entries: Array, dtype: np.dtype) -> Array:
        """A diagonal operator is the same in any units."""
        is_node = self._factors_in(dtype).is_node
        return self.backend.product_sum([self._cast(entries, dtype)], [is_node], self._origins)

    def pack_depth(self, values: Array | np.ndarray) -> Array:
        backend = self.backend
        calm = backend.zeros(3 * self.nodes, float)
        return self.pack(backend.xp.concat([calm, backend.asarray(values)]))

    def unpack(self, state: Array) -> Array:
        """In float64."""
        factors = self._factors_in(self.backend.dtype_of(state)).unpacking
        return self._cast(
            self.backend.product_sum([state], [factors], self._places), np.dtype(float)
        )

    def tendency(self, state: Array, plus: Array | None = None) -> Array:
        """F of a packed state: its difference from rest, plus the force of the mountains.

        It is added to `plus`, whose memory may be reused.
        """
        terms = [x for x in (plus, self._mountain_force) if x is not None]
        if self._mountain_force is not None:
            plus = self.backend.combine([1] * len(terms), terms)
        return self.double.evaluate(self._rest, state, True, plus)

    def flow(self, kernels: Kernels, state: Array) -> tuple[Flow, Array]:
        """The flow of a packed state, and each row's fastest frequency."""
        own = self.backend.combine([1], [state], kernels.dtype)
        physics = self.physics
        return kernels.stencil.expand_about(own, physics.rotation, self._gravity, physics.viscosity)

    def bounded_jacobian(self, kernels: Kernels, flow: Flow, frequency: float) -> "Jacobian":
        """Its spectrum has the rates of plane waves, from the longest to the shortest."""
        fastest = rounded_up(math.hypot(frequency, 2 * self.physics.rotation))
        outline = self._order.outline
        jacobian = Jacobian(kernels, flow)
        jacobian.spectrum = 1j * fastest * outline.imag + self._fastest_damping * outline.real
        return jacobian

    # The same on unpacked states

    def rhs(self, y: Array) -> Array:
        return self.unpack(self.tendency(self.pack(y)))

    def jacobian(self, y: Array) -> Operator:
        return _Unpacked(self, Jacobian(self.double, self.flow(self.double, self.pack(y))[0]))

    def vorticity(self, y: Array) -> Array:
        flow, _ = self.double.stencil.expand_about(self.pack(y), 0.0, 0.0, 0.0)
        return self.backend.xp.take(flow.vorticity, self._slots)

    @cached_property
    def _unit_layer(self) -> Flow:
        """At rest, with no gravity."""
        level = self.pack_depth(np.ones(self.nodes))
        return self.double.stencil.expand_about(level, 0.0, 0.0, 0.0)[0]

    def divergence(self, y: Array) -> Array:
        """That of the wind is what a layer of unit depth loses."""
        rates = self.double.evaluate(self._unit_layer, self.pack(y), False)
        return -self.unpack(rates)[3 * self.nodes :]

    def gradient(self, field: Array) -> list[Array]:
        """It is the force that the field exerts as a depth, with a gravity of −1."""
        flow = self.double.nothing._replace(gravity=-1 / self.depth_scale)
        force = self.unpack(self.double.evaluate(flow, self.pack_depth(field), False))
        return [force[k * self.nodes : (k + 1) * self.nodes] for k in range(3)]

    def laplacian(self, field: Array) -> Array:
        """At order 2."""
        stencil = self.double.stencil
        assert isinstance(stencil, Stencil)
        return self.unpack(stencil.laplacian(self.pack_depth(field)))[3 * self.nodes :]


class Jacobian(Operator):
    """On packed vectors."""

    entries_per_row = 20.0

    def __init__(self, kernels: Kernels, flow: Flow) -> None:
        super().__init__(kernels.backend, kernels.stencil.size, kernels.dtype)
        self.kernels = kernels
        self.flow = flow
        self.replayable = kernels.stencil.replayable

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.kernels.evaluate(self.flow, x, False)

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        return self.kernels.stencil.sweep(self.flow, current, previous, term, False)

    def clear_ghosts(self, x: Array) -> Array:
        return self.kernels.stencil.clear_ghosts(x)


class _Unpacked(Operator):
    def __init__(self, equations: FusedEquations, jacobian: Jacobian) -> None:
        super().__init__(equations.backend, 4 * equations.nodes, float)
        self._equations = equations
        self._jacobian = jacobian

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._equations.unpack(self._jacobian.apply(self._equations.pack(x)))
