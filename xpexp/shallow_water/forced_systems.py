"""The model's systems with a caller's forcing added. `forcing` finds its derivatives."""

from collections.abc import Sequence

import numpy as np

from ..backend import Array, Operator
from ..ode.systems.base import Point
from .equations.fused import FusedEquations, Jacobian, rounded_up
from .forcing import Derivative, DiagonalRates, Expansion, Forcing, Sum
from .model import Model
from .systems import GROWTH, ModelSystem, PackedPoint, PackedSystem


class ForcedSystem(ModelSystem):
    autonomous = False
    #: That of the latest call of `rhs`.
    expansion: Expansion

    def __init__(self, model: Model, precision: str) -> None:
        assert model.forcing is not None
        self.forcing = Forcing(model.forcing, model._discrete)
        super().__init__(model, precision)

    def rhs(self, t: float, state: Array) -> Array:
        self.expansion = Expansion(self.forcing, t, state)
        return self.backend.combine([1, 1], [super().rhs(t, state), self.expansion.value])

    def jacobian(self, point: Point) -> Operator:
        assert isinstance(point, ForcedPoint)
        derivative = point.expansion.jacobian
        unforced = super().jacobian(point)
        return unforced if derivative is None else Sum(unforced, derivative)

    def time_derivative(self, point: Point, h: float) -> Array | None:
        assert isinstance(point, ForcedPoint)
        return point.expansion.time_derivative(h)

    def largest_norm(self, t: float) -> float:
        """The forcing may have pushed the state as hard as it ever has, all the time."""
        speed_of_depth = self.model._discrete.wave_speed / self.model._discrete.scales.depth
        return super().largest_norm(t) + GROWTH * t * self.forcing.strongest * max(
            speed_of_depth, 1
        )

    def _point(self, t: float, state: Array) -> Point:
        return ForcedPoint(self, t, state)


class ForcedPackedSystem(ForcedSystem, PackedSystem):
    def rhs(self, t: float, state: Array) -> Array:
        self.nfev += 1
        self.expansion = Expansion(self.forcing, t, self.decode(state))
        return self.equations.tendency(state, self.encode(self.expansion.value))

    def time_derivative(self, point: Point, h: float) -> Array | None:
        assert isinstance(point, ForcedPoint)
        found = point.expansion.time_derivative(h)
        return None if found is None else self.equations.pack(found, point.dtype)

    def _point(self, t: float, state: Array) -> Point:
        return ForcedPackedPoint(self, t, state)


class ForcedPoint(Point):
    def __init__(self, system: ForcedSystem, t: float, y: Array) -> None:
        super().__init__(system, t, y)
        self.expansion = system.expansion


class ForcedPackedPoint(ForcedPoint, PackedPoint):
    """The kernels keep the quadratic part, and the forcing's own terms are added to theirs."""

    def linearise(self) -> Operator:
        return with_forcing(
            self.system.equations, self.unforced_jacobian(), self.expansion.jacobian
        )

    def remainder(
        self,
        dt: float,
        change: Array,
        rhs: Array | None = None,
        less: Sequence[tuple[float, Array]] = (),
    ) -> Array:
        """An inspector's samples may be in float64, and have terms to take off."""
        backend = self.backend
        if backend.dtype_of(change) != self.dtype:
            change = backend.combine([1], [change], self.dtype)
        found = super().remainder(dt, change)
        if not less:
            return found
        return backend.combine([1, *(-w for w, _ in less)], [found, *(x for _, x in less)])

    def remainder_base(self, dt: float, change: Array) -> Array:
        equations = self.system.equations
        return equations.pack(self.expansion.remainder(dt, equations.unpack(change)), self.dtype)

    def stage_base(self, dt: float, change: Array) -> Array:
        system = self.system
        forced = system.encode(self.expansion.difference(dt, system.decode(change)))
        return self.backend.combine([1, 1], [self.rhs, forced], self.dtype)

    def moved(self, increments: Sequence[Array]) -> Array:
        if self.expansion.changes_mass:
            return Point.moved(self, increments)
        return super().moved(increments)


def with_forcing(
    equations: FusedEquations, jacobian: Jacobian, derivative: Derivative | None
) -> Operator:
    """The Jacobian on packed vectors plus ∂f/∂y, which is in the caller's layout."""
    if derivative is None:
        return jacobian
    kernels = jacobian.kernels
    total: Operator
    if isinstance(derivative, DiagonalRates) and kernels.stencil.takes_rates:
        rates = equations.pack_diagonal(derivative.rates, kernels.dtype)
        total = Jacobian(kernels, jacobian.flow._replace(rates=rates))
    else:
        total = Sum(jacobian, _Packed(equations, derivative))
    assert jacobian.spectrum is not None
    lowest, highest = derivative.rate_range
    shifts = -rounded_up(max(-lowest, 0)), rounded_up(max(highest, 0))
    total.spectrum = np.add.outer(shifts, jacobian.spectrum).ravel()
    return total


class _Packed(Operator):
    def __init__(self, equations: FusedEquations, operator: Operator) -> None:
        super().__init__(equations.backend, equations.double.stencil.size, float)
        self._equations = equations
        self._operator = operator

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._equations.pack(self._operator.apply(self._equations.unpack(x)))
