"""The model as a system for the schemes to advance."""

import math
from collections.abc import Sequence

import numpy as np

from .._lazy import cached_property
from ..backend import Array, Block, Operator, Term
from ..errors import NonFiniteError
from ..ode.systems.base import Point, System
from .equations.fused import Jacobian, Kernels
from .equations.stencil import Flow
from .model import Model

#: A state whose norm has grown by this factor, beyond what its energy allows, has blown up.
GROWTH = 3


class ModelSystem(System):
    """On the caller's layout, with the model's own Jacobian. `precision` is that of products."""

    def __init__(self, model: Model, precision: str) -> None:
        super().__init__(model.backend, 4 * model.grid.lattice.size, np.dtype(float))
        self.model = model
        self.precision = precision
        self.single_steps = 0
        self._start_norm = 0.0

    def start_from(self, state: Array) -> None:
        # The depth's energy can all turn into wind, which in a thin layer is the larger number.
        wind = self.model._discrete.wave_speed * math.sqrt(self.model.grid.lattice.size)
        self._start_norm = max(self._start_norm, math.hypot(self.backend.norm(state), wind))

    def largest_norm(self, t: float) -> float:
        return GROWTH * self._start_norm

    def rhs(self, t: float, state: Array) -> Array:
        self.nfev += 1
        return self.model._discrete.equations.rhs(state)

    def jacobian(self, point: Point) -> Operator:
        return self.model._discrete.equations.jacobian(point.y)

    def point(self, t: float, state: Array) -> Point:
        point = self._point(t, state)
        # Energy bounds the norm. Stopping here spares the solver an ever faster flow.
        if point.norm > self.largest_norm(t):
            raise NonFiniteError("the state has grown without bound")
        return point

    def _point(self, t: float, state: Array) -> Point:
        return Point(self, t, state)


class PackedSystem(ModelSystem):
    """On the kernels' layout. The state is float64."""

    def __init__(self, model: Model, precision: str) -> None:
        super().__init__(model, precision)
        self.equations = model._discrete.fused
        #: Those of the latest step.
        self.kernels: Kernels | None = None

    @cached_property
    def level_and_weights(self) -> tuple[Array, Array]:
        """A uniform rise of the depth, and the weights that measure a mean rise in those units."""
        area = self.model.grid.area
        pack = self.equations.pack_depth
        total = 4 * np.pi * self.model.grid.radius**2 * self.equations.depth_scale**2
        return self.backend.asarray(pack(np.ones_like(area)), np.float32), pack(area / total)

    def encode(self, y: Array) -> Array:
        return self.equations.pack(y)

    def decode(self, state: Array) -> Array:
        return self.equations.unpack(state)

    def rhs(self, t: float, state: Array) -> Array:
        self.nfev += 1
        return self.equations.tendency(state)

    def _point(self, t: float, state: Array) -> Point:
        return PackedPoint(self, t, state)


class PackedPoint(Point):
    system: PackedSystem
    _kernels: Kernels | None = None
    _flow: Flow

    def _measure(self) -> list[float]:
        """The precision seldom changes, so the flow is made at once, and one wait is enough."""
        if self.system.kernels is None:
            return super()._measure()
        return self._expand(self.system.kernels, [self.rhs, self.y])

    def _expand(self, kernels: Kernels, vectors: list[Array]) -> list[float]:
        self._kernels = kernels
        self._flow, frequencies = self.system.equations.flow(kernels, self.y)
        norms, self._frequency = self.backend.norms_and_largest(vectors, frequencies)
        return norms

    def prepare(self, h: float, tolerance: float) -> None:
        system = self.system
        equations = self.system.equations
        rounding = system.model._discrete.order.single_rounding
        allowed = tolerance >= rounding * abs(h) * self.rhs_norm
        single = system.precision == "single" or (system.precision == "auto" and allowed)
        if single:
            kernels = equations.single
            system.single_steps += 1
        else:
            kernels = equations.double
        system.kernels = kernels
        if kernels is not self._kernels:
            self._expand(kernels, [self.rhs])
            self.forget_jacobian()
        self.dtype = kernels.dtype

    def linearise(self) -> Operator:
        return self.unforced_jacobian()

    def unforced_jacobian(self) -> Jacobian:
        assert self._kernels is not None
        return self.system.equations.bounded_jacobian(self._kernels, self._flow, self._frequency)

    def remainder(
        self,
        dt: float,
        change: Array,
        rhs: Array | None = None,
        less: Sequence[tuple[float, Array]] = (),
    ) -> Array:
        """F is quadratic, so this is one pass over the change, with no cancellation."""
        assert self._kernels is not None and not less
        self.system.nfev += 1
        return self._kernels.evaluate(
            self._kernels.nothing, change, True, self.remainder_base(dt, change)
        )

    def remainder_base(self, dt: float, change: Array) -> Array | None:
        """A new array of what the quadratic part is added to, if there is anything."""
        return None

    def explicit_stage(
        self, dt: float, change: Array, factor: float, total: Block, weight: float
    ) -> Array:
        assert self._kernels is not None
        self.system.nfev += 1
        rhs = self.stage_base(dt, change)
        term = Term(factor, 0, factor, total, self.backend.asarray(np.array([weight], self.dtype)))
        stage = self._kernels.stencil.sweep(self._flow, change, rhs, term, nonlinear=True)
        self._kernels.stencil.clear_ghosts(change)
        return stage

    def stage_base(self, dt: float, change: Array) -> Array:
        """A new array of what the kernels' difference of F is added to."""
        return self.backend.combine([1], [self.rhs], self.dtype)

    def moved(self, increments: Sequence[Array]) -> Array:
        if self.dtype != np.float32:
            return super().moved(increments)
        # The exact increment carries no mass, so what it has is rounding.
        level, weights = self.system.level_and_weights
        return self.backend.add_deflated(self.y, increments, weights, level)
