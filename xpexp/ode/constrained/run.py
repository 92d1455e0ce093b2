"""Pose the equation in x as a call of its own, and give its result in terms of y."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backend import Array, Backend, Operator
from ...backend.registry import move, resolve_backend
from ...errors import ConvergenceError, InputError
from ...linalg.convert import with_args
from ...linalg.graph import is_diagonal
from ...linalg.mass import SingularMass, shifted_solver
from ...linalg.observer import read_observer
from ...phi.call import read_times
from ...typing import ArrayLike, Solve
from ..assemble import assemble, read_state
from ..call import EventFunction, IvpCall
from ..integrator import Integrator
from ..output.dense import DenseSolution, columns
from ..tolerance import Norm, Tolerance, read_tolerance
from .equation import Equation
from .linearisation import Linearisation
from .manifold import Manifold, Point

if TYPE_CHECKING:
    from ..run import OdeResult

_LOST = (
    "the constraints of the singular mass have no solution nearby, or cease to determine the "
    "algebraic unknowns"
)


def run_constrained(
    call: IvpCall, run_from: Callable[[IvpCall, Integrator], OdeResult]
) -> OdeResult:
    backend = resolve_backend(call.backend, call.y0)
    if backend.team.size > 1:
        raise SingularMass
    with backend.working():
        reduced = _Reduced(call, read_state(backend, call.y0))
        inner = reduced.call()
    integrator = assemble(inner)
    integrator.tolerance = reduced.tolerance(integrator)
    result = run_from(inner, integrator)
    with backend.working():
        return reduced.result(result)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Lifted(Tolerance):
    """An error in x also counts by the error that it makes in z, whose tolerance is on the host."""

    manifold: Manifold
    algebraic: Tolerance
    #: x from the integrator's own form of it.
    decode: Callable[[Array], Array]

    def _following(self, state: Array, origin: np.ndarray | float = 0.0) -> np.ndarray:
        change = self.backend.to_host(self.decode(state)) - origin
        return self.manifold.linearisation.following(change)

    def about(self, *states: Array) -> Norm:
        own = super().about(*states)
        accepted = self.manifold.accepted
        if not self.manifold.linearisation.follows_x:
            return own
        ends = [accepted.z + self._following(state, accepted.x) for state in states]
        atol = self.algebraic.atol + self.manifold.rounding(accepted.y)
        other = dataclasses.replace(self.algebraic, atol=atol).about(*ends)
        return lambda error: max(own(error), other(self._following(error)))

    def loosened(self, rtol: float, factor: float = 1.0) -> Tolerance:
        looser: Any = super().loosened(rtol, factor)
        return dataclasses.replace(looser, algebraic=self.algebraic.loosened(rtol, factor))


class _Reduced:
    """The equation in x, whose functions take and give arrays of the caller's backend."""

    def __init__(self, call: IvpCall, y0: Array) -> None:
        self._given = call
        self._backend = backend = resolve_backend(call.backend, call.y0)
        self._equation = equation = Equation(call, backend, y0)
        self._coordinates = equation.coordinates
        tolerance, scales = read_tolerance(equation.system, call.rtol, call.atol)
        self._rtol, self._atol, typical = map(
            self._entries, (tolerance.rtol, tolerance.atol, scales.typical)
        )
        start = backend.to_host(equation.system.encode(y0))
        self._manifold = Manifold(equation, call.span.start, start, self._rtol, self._atol, typical)
        self._first = equation.decode(self._manifold.accepted.y)
        self._observer = None
        if call.observe is not None:
            self._observer = read_observer(
                backend, call.observe, equation.system.shape, start.dtype
            )
        #: What the steps take for the linear part, and the caller's matrix that it comes from.
        self._linearisation = self._manifold.linearisation
        self._operator: Operator | None = equation.constant or equation.linear
        #: The product with the part of F that `linear` stands for in x.
        self._linear_part: Callable[[np.ndarray], np.ndarray] | None = None

    def _entries(self, values: Array | float) -> np.ndarray:
        found = values if isinstance(values, float) else self._backend.to_host(values)
        return np.broadcast_to(found, self._coordinates.size)

    def _given_atol(self) -> np.ndarray:
        """Its zeros have not been raised to just above underflow."""
        backend = self._backend
        given = backend.to_host(move(backend, self._given.atol, "atol"))
        return np.broadcast_to(given, self._equation.system.shape).ravel()

    def call(self) -> IvpCall:
        given = self._given
        coordinates = self._coordinates
        kept = coordinates.kept_columns
        mass = coordinates.own_mass
        is_identity = is_diagonal(mass) and (mass.diagonal() == 1).all()
        changes: dict[str, Any] = {
            "fun": self._fun,
            "y0": self._backend.asarray(self._manifold.accepted.x),
            "mass": None if is_identity else mass,
            "rtol": self._rtol[kept],
            "atol": self._given_atol()[kept],
            "callback": self._after_step,
            "backend": self._backend,
            "vectorized": False,
        }
        changes |= dict.fromkeys(["args", "dfdt", "observe", "linearise", "jac_sparsity", "solve"])
        if given.events is not None:
            changes["events"] = [*map(self._event, given.event_functions)]
        return dataclasses.replace(given, **changes | self._derivatives())

    def _derivatives(self) -> dict[str, Any]:
        equation = self._equation
        coordinates = self._coordinates
        name = "jac"
        if equation.linear is not None:
            name = "linear"
            matrix = equation.entries(equation.linear)
            try:
                self._linearisation = Linearisation(
                    coordinates, coordinates.null_rows @ matrix, matrix
                )
            except SingularMass:  # the constraints are in fun
                block = matrix[coordinates.kept_rows][:, coordinates.kept_columns]
                self._linear_part = block.__matmul__
                return {"linear": block}
            self._linear_part = self._linearisation.product
        elif self._linearisation.jacobian is None:
            if self._given.solve is not None:
                raise InputError("with a singular mass, solve= needs jac or linear=")
            pattern = equation.pattern
            if pattern is None or self._linearisation.follows_x:
                return {}
            return {"jac_sparsity": pattern[coordinates.kept_rows][:, coordinates.kept_columns]}
        is_constant = self._operator is not None
        found = {name: self._linearisation.in_x(self._backend) if is_constant else self._jac}
        if self._given.solve is not None or self._linearisation.matrix is None:
            found["solve"] = self._solve
        return found

    def tolerance(self, integrator: Integrator) -> Tolerance:
        own = integrator.tolerance
        columns = self._coordinates.columns
        host = self._coordinates.host
        algebraic = Tolerance(host, self._rtol[columns], self._atol[columns], len(columns))
        fields = {field.name: getattr(own, field.name) for field in dataclasses.fields(own)}
        fields["negligible"] = 0.0  # an error that is so in x need not be in z
        decode = integrator.system.decode
        return _Lifted(**fields, manifold=self._manifold, algebraic=algebraic, decode=decode)

    def _fun(self, t: float, state: Array) -> Array:
        x = self._backend.to_host(state)
        point = self._manifold.at(t, x)
        if point is None:
            return state * np.nan  # so that a shorter step is tried
        value = point.value[self._coordinates.kept_rows]
        if self._linear_part is not None:
            value = value - self._linear_part(x)
        return self._backend.asarray(value)

    def _jac(self, t: float, state: Array) -> Any:
        point = self._found(self._manifold.at(t, self._backend.to_host(state)))
        if not self._manifold.linearise(point):
            raise ConvergenceError(_LOST)
        self._linearisation = self._manifold.linearisation
        return self._linearisation.in_x(self._backend)

    def _solve(self, shift: complex, _: object) -> Solve:
        """(M₁ − γ ∂F₁/∂x)⁻¹ b is the x of (M − γ ∂F/∂y)⁻¹ r, where r has b and W r = 0."""
        backend = self._backend
        coordinates = self._coordinates
        inverse = self._inverse(shift)

        def solve(b: Array) -> Array:
            r = np.zeros(coordinates.size, coordinates.dtype)
            r[coordinates.kept_rows] = backend.to_host(b)
            r[coordinates.rows] = -(coordinates.null_rows @ r)
            return backend.asarray(coordinates.state_of(np.asarray(inverse(r))))

        return solve

    def _inverse(self, shift: complex) -> Solve:
        backend = self._backend
        given = self._given.solve
        if given is None:
            return self._linearisation.factorised(shift)
        operator = self._operator
        if operator is None:
            source = self._equation.system.source(self._linearisation.jacobian, "jac")
            operator = source.build(self._coordinates.dtype)
        inverse = shifted_solver(operator, given, varies=self._operator is None)(shift)
        return lambda r: backend.to_host(inverse(backend.asarray(r)))

    def _found(self, point: Point | None) -> Point:
        if point is None:
            raise ConvergenceError(_LOST)
        return point

    def _event(self, given: EventFunction) -> EventFunction:
        function = with_args(given, self._given.args)

        def event(t: float, state: Array) -> Any:
            point = self._found(self._manifold.at(t, self._backend.to_host(state)))
            return function(t, self._equation.decode(point.y))

        for name in "terminal", "direction":
            if hasattr(given, name):
                setattr(event, name, getattr(given, name))
        return event

    def _after_step(self, t: float, state: Array) -> Any:
        point = self._found(self._manifold.accept(t, self._backend.to_host(state)))
        callback = self._given.callback
        if callback is not None and callback(t, self._equation.decode(point.y)):
            return True
        return self._manifold.is_stuck

    def states(self, times: np.ndarray, states: Array) -> list[Array]:
        """From x at those times, which is the last axis."""
        xs = self._backend.to_host(states)
        points = (self._manifold.on_path(t, xs[:, k].copy()) for k, t in enumerate(times.tolist()))
        return [self._equation.decode(self._found(point).y) for point in points]

    def result(self, inner: OdeResult) -> OdeResult:
        backend = self._backend
        xp = backend.xp
        manifold = self._manifold
        if manifold.is_stuck or (not inner.success and manifold.has_failed):
            advice = "" if self._given.jac is None else "; or else jac is wrong in their rows"
            message = f"At t = {manifold.accepted.t:.9g}, {_LOST}{advice}."
            inner = dataclasses.replace(inner, status=-1, success=False, message=message)
        states = self.states(inner.t, inner.y)
        y = columns(backend, states, self._first)
        if self._observer is not None:
            rows = xp.stack([xp.reshape(state, (-1,)) for state in [self._first, *states]])
            y = xp.moveaxis(self._observer.of_rows(rows)[1:, ...], 0, -1)
        y_events = inner.y_events
        if inner.t_events is not None and inner.y_events is not None:
            y_events = [
                xp.stack(self.states(times, found.T)) if len(times) else self._none(found)
                for times, found in zip(inner.t_events, inner.y_events, strict=True)
            ]
        sol: Any = inner.sol and ConstrainedSolution(inner.sol, self)
        nfev = self._equation.system.nfev
        return dataclasses.replace(inner, y=y, y_events=y_events, sol=sol, nfev=nfev)

    def _none(self, found: Array) -> Array:
        """The states of an event that never occurred."""
        return found if found.ndim == 1 else self._first[None, ...][:0, ...]

    def dense(self, solution: DenseSolution, t: ArrayLike | Array) -> Array:
        times = read_times(t)
        flat = times.reshape(-1)
        with self._backend.working():
            states = self.states(flat, solution(flat))
            return columns(self._backend, states, self._first) if times.ndim else states[0]


class ConstrainedSolution:
    """``sol(t)``, as for any other run. Each time is put on the constraints, which calls `fun`."""

    def __init__(self, solution: DenseSolution, reduced: _Reduced) -> None:
        self.ts = solution.ts
        self.t_min = solution.t_min
        self.t_max = solution.t_max
        self._at = functools.partial(reduced.dense, solution)

    def __call__(self, t: ArrayLike | Array) -> Array:
        return self._at(t)

    def _moved(self, backend: Backend, move: Callable[[Array], Array]) -> dict[str, Any]:
        """The attributes with which it gives another library's arrays."""
        at = self._at
        return {"_at": lambda t: move(at(t))}
