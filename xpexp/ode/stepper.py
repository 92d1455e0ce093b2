"""Stepping by hand."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from ..backend import Array, Backend
from ..backend.registry import resolve_backend
from ..errors import BudgetError, ConvergenceError, InputError, InputTypeError, check_count
from ..linalg.convert import is_function, with_args
from ..phi.solver import Solver
from ..typing import ArrayLike, ShiftedSolver
from .arguments import read_control, read_span, read_state, read_tolerance
from .integrator import Integrator
from .output.dense import DenseSolution, Segment
from .schemes import find_scheme
from .step import Scheme
from .systems.general import FunctionSystem, SemilinearSystem, ShapedSystem

_MAX_ADAPTIVE_STEPS = 10**6
#: A fixed step gains no length from a higher order, so it takes the cheaper scheme.
_FIXED_DEFAULT = "exprb43"


class Stepper:
    """Advance y' = fun(t, y) from `t0` towards `t_bound`, one `step` at a time.

    Parameters
    ----------
    fun, y0, method
        As for `solve_ivp`, and so are the options that concern the steps.
    t0, t_bound : float
        The start, and the time that no step passes.

    Attributes
    ----------
    t : float
    y : array
        A copy of the current state.
    status : {"running", "finished", "failed"}
    nfev, njev, nlu, nmatvec, nsteps, nrejected : int
        As in `OdeResult`.

    Raises
    ------
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> stepper = xpexp.Stepper(lambda t, y: -y, 0, [1.0], 1)
    >>> while stepper.status == "running":
    ...     stepper.step()
    >>> stepper.y.round(6)
    array([0.367879])
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: ArrayLike | Array,
        t_bound: float,
        method: str | Scheme | None = None,
        *,
        dt: float | None = None,
        jac: Any = None,
        dfdt: Callable[..., Any] | None = None,
        args: tuple[Any, ...] | None = None,
        rtol: ArrayLike | Array = 1e-6,
        atol: ArrayLike | Array = 1e-9,
        autonomous: bool = False,
        first_step: float | None = None,
        max_step: float = math.inf,
        max_steps: int | None = None,
        max_matvecs: int | None = None,
        phi: str = "auto",
        backend: str | Backend | None = None,
        jac_sparsity: Any = None,
        mass: Any = None,
        linear: Any = None,
        solve: ShiftedSolver | None = None,
    ) -> None:
        if not callable(fun):
            raise InputTypeError(f"fun must be a function fun(t, y), not {type(fun).__name__}")
        span, is_semilinear = read_span(t0, t_bound), linear is not None
        if method is None and dt is not None and not is_semilinear:
            method = _FIXED_DEFAULT
        scheme = find_scheme(method, "semilinear" if is_semilinear else "general")
        control = read_control(span, dt, first_step, max_step, max_steps is None, is_semilinear)
        backend = resolve_backend(backend, y0)
        with backend.working():
            y0, fun = read_state(backend, y0), with_args(fun, args)
            system: ShapedSystem
            if is_semilinear:
                if not (jac is None and dfdt is None and jac_sparsity is None):
                    raise InputError(
                        "with linear=, no derivative of fun is used; leave out jac and dfdt"
                    )
                system = SemilinearSystem(backend, fun, y0, linear, autonomous, mass, solve)
                tolerance = read_tolerance(system, rtol, atol)[0]
            else:
                jac, dfdt = (
                    with_args(jac, args) if is_function(jac) else jac,
                    dfdt and with_args(dfdt, args),
                )
                system = FunctionSystem(
                    backend, fun, y0, jac, dfdt, autonomous, mass, jac_sparsity, solve
                )
                differences = system.differences
                tolerance, differences.typical, differences.accuracy = read_tolerance(
                    system, rtol, atol
                )
            state = system.encode(y0)
        direction, solver = -1.0 if span[1] < span[0] else 1.0, Solver(phi)
        integrator = Integrator(
            system, span[0], state, scheme, control, tolerance, solver, direction
        )
        self._start(integrator, span[1], max_steps, max_matvecs)

    def _start(
        self,
        integrator: Integrator,
        t_bound: float,
        max_steps: int | None,
        max_matvecs: int | None,
    ) -> None:
        self._integrator, self.t_bound, self._stops = integrator, t_bound, [t_bound]
        if max_matvecs is not None:
            integrator.system.work.limit = check_count("max_matvecs", max_matvecs)
        self._max_steps = _MAX_ADAPTIVE_STEPS if integrator.control.estimates else math.inf
        if max_steps is not None:
            self._max_steps = check_count("max_steps", max_steps)
        self.status = "finished" if integrator.t == t_bound else "running"

    def _stop_at(self, times: Iterable[float]) -> None:
        """No step will cross any of these."""
        low, high = sorted((self.t, self.t_bound))
        inside = {t for t in (*times, *self._stops) if low < t < high}
        self._stops = [self.t_bound, *sorted(inside, reverse=self.t < self.t_bound)]

    t = property(lambda self: self._integrator.t)
    nfev = property(lambda self: self._integrator.system.nfev)
    njev = property(lambda self: self._integrator.system.njev)
    nlu = property(lambda self: self._integrator.system.work.factorisations)
    nmatvec = property(lambda self: self._integrator.system.work.matvecs)
    nsteps = property(lambda self: self._integrator.steps)
    nrejected = property(lambda self: self._integrator.rejections)

    @property
    def y(self) -> Any:
        system = self._integrator.system
        with system.backend.working():
            return system.decode(self._integrator.y)

    def step(self) -> str | None:
        """Take one step. If it fails, return the reason and keep the last good state."""
        if self.status != "running":
            raise InputError(f"this stepper has {self.status}; make a new one to go on")
        with self._integrator.system.backend.working():
            return self._advance()

    def _advance(self) -> str | None:
        integrator = self._integrator
        try:
            if integrator.steps >= self._max_steps:
                raise BudgetError(
                    f"the budget of max_steps={self._max_steps} is spent; raise it or loosen rtol"
                )
            if not integrator.system.total_size:
                integrator.jump(self.t_bound, integrator.y)
            else:
                integrator.step(self._stops[-1] if self._stops[1:] else self.t_bound)
        except ConvergenceError as error:
            self.status = "failed"
            advises = self.nsteps > 0 and not isinstance(error, BudgetError)
            return f"At t = {integrator.t:.9g}, {error}{integrator.control.advice * advises}."
        if integrator.t == self.t_bound:
            self.status = "finished"
        elif integrator.t == self._stops[-1]:
            self._stops.pop()
        return None

    def dense_output(self) -> DenseSolution:
        """A function of time that gives the state within the latest step."""
        if self._integrator.latest is None:
            raise InputError("dense output needs a successful step first")
        system = self._integrator.system
        with system.backend.working():
            segment = Segment(self._integrator)
            solution = DenseSolution(system.backend, segment.start, self.y)
            solution._append(segment, segment.end, system.decode)
        return solution
