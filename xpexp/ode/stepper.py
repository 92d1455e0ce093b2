"""Stepping by hand, and the checks on the arguments that `solve_ivp` shares."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.registry import move, resolve_backend
from ..errors import (
    BudgetError,
    ConvergenceError,
    InputError,
    InputTypeError,
    check_count,
    check_number,
)
from ..phi.operators import working_dtype
from ..phi.solver import Solver
from .control import AdaptiveSteps, FixedSteps, Tolerance
from .dense_output import DenseSolution, Segment
from .integrator import Integrator
from .schemes import find_scheme
from .system import FunctionSystem, is_function
from .tableau import Tableau

_MAX_ADAPTIVE_STEPS = 10**6


class Stepper:
    """Advance y' = fun(t, y) from `t0` towards `t_bound`, one `step` at a time.

    It takes the options of `solve_ivp` that concern the steps.

    Attributes
    ----------
    t, y
        The current time and a copy of the current state.
    status : {"running", "finished", "failed"}
    nfev, njev, nmatvec, nsteps, nrejected : int
        Calls of `fun`, Jacobians, products with them, and accepted and rejected steps.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Any,
        t_bound: float,
        method: str | Tableau = "exprb43",
        *,
        dt: float | None = None,
        jac: Any = None,
        dfdt: Callable[..., Any] | None = None,
        args: tuple[Any, ...] | None = None,
        rtol: float = 1e-6,
        atol: Any = 1e-9,
        autonomous: bool = False,
        first_step: float | None = None,
        max_step: float = math.inf,
        max_steps: int | None = None,
        max_matvecs: int | None = None,
        phi: str = "auto",
        backend: str | Backend | None = None,
    ) -> None:
        if not callable(fun):
            raise InputTypeError(f"fun must be a function fun(t, y), not {type(fun).__name__}")
        t0, self.t_bound = _read_span(t0, t_bound)
        scheme, solver = find_scheme(method), Solver(phi)
        control = _read_control(t0, abs(self.t_bound - t0), dt, first_step, max_step)
        backend = resolve_backend(backend, y0)
        y0 = _read_state(backend, y0)
        jac = with_args(jac, args) if is_function(jac) else jac
        dfdt = dfdt and with_args(dfdt, args)
        system = FunctionSystem(backend, with_args(fun, args), y0, jac, dfdt, autonomous)
        tolerance = _read_tolerance(system, y0.shape[0], rtol, atol)
        if max_matvecs is not None:
            system.work.limit = check_count("max_matvecs", max_matvecs)
        self._max_steps = _MAX_ADAPTIVE_STEPS if dt is None else math.inf
        if max_steps is not None:
            self._max_steps = check_count("max_steps", max_steps)
        direction = -1.0 if self.t_bound < t0 else 1.0
        self._integrator = Integrator(
            system, t0, system.encode(y0), scheme, control, tolerance, solver, direction
        )
        self.status = "finished" if t0 == self.t_bound else "running"

    t = property(lambda self: self._integrator.t)
    y = property(lambda self: self._integrator.system.decode(self._integrator.y))
    nfev = property(lambda self: self._integrator.system.nfev)
    njev = property(lambda self: self._integrator.system.njev)
    nmatvec = property(lambda self: self._integrator.system.work.matvecs)
    nsteps = property(lambda self: self._integrator.steps)
    nrejected = property(lambda self: self._integrator.rejections)

    def step(self) -> str | None:
        """Take one step. If it fails, return the reason and keep the last good state."""
        if self.status != "running":
            raise InputError(f"this stepper has {self.status}; make a new one to go on")
        integrator = self._integrator
        try:
            if integrator.steps >= self._max_steps:
                raise BudgetError(
                    f"the budget of max_steps={self._max_steps} is spent; raise it or loosen rtol"
                )
            with integrator.system.backend.working():
                integrator.step(self.t_bound)
        except ConvergenceError as error:
            self.status = "failed"
            fixed = isinstance(integrator.control, FixedSteps) and not isinstance(
                error, BudgetError
            )
            advice = ". If the solution has blown up, try a smaller dt" * (
                fixed and self.nsteps > 0
            )
            return f"At t = {integrator.t:.9g}, {error}{advice}."
        if integrator.t == self.t_bound:
            self.status = "finished"
        return None

    def dense_output(self) -> DenseSolution:
        """A function of time that gives the state within the latest step."""
        if self._integrator.latest is None:
            raise InputError("dense output needs a successful step first")
        segment = Segment(self._integrator)
        solution = DenseSolution(self._integrator.system, segment.start, segment.ends[0])
        solution._append(segment, segment.end)
        return solution


def with_args(function: Callable[..., Any], args: Any) -> Callable[..., Any]:
    if args is None:
        return function
    if not isinstance(args, tuple | list):
        raise InputTypeError(f"args must be a tuple, such as args=({args!r},)")
    return lambda t, y: function(t, y, *args)


def _read_span(t0: Any, t_bound: Any) -> tuple[float, float]:
    try:
        span = float(t0), float(t_bound)
    except (TypeError, ValueError):
        raise InputTypeError(f"times must be real numbers, not {t0!r} and {t_bound!r}") from None
    if not math.isfinite(span[0]) or math.isnan(span[1]):
        raise InputError(f"the time span must be finite, not {span}")
    return span


def _read_state(backend: Backend, y0: Any) -> Array:
    y0 = move(backend, y0, "y0")
    if y0.ndim != 1 or not sum(backend.team.everyone(y0.shape[0])):
        raise InputError(
            f"y0 must be one-dimensional and not empty, not of shape {tuple(y0.shape)}"
        )
    if not math.isfinite(backend.largest(backend.asarray(y0, working_dtype(backend.dtype_of(y0))))):
        raise InputError("y0 contains NaN or Inf; its entries must be finite")
    return y0


def _read_control(
    t0: float, span: float, dt: float | None, first_step: float | None, max_step: float
) -> FixedSteps | AdaptiveSteps:
    max_step = math.inf if max_step == math.inf else check_number("max_step", max_step)
    if dt is not None:
        if first_step is not None or check_number("dt", dt) > max_step:
            raise InputError("dt fixes the step, so first_step and a smaller max_step do not apply")
        return FixedSteps(float(dt), loosest=1e-2, tightest=1e-6, origin=t0)
    if first_step is None:
        return AdaptiveSteps(None, max_step)
    if check_number("first_step", first_step) > span > 0:
        raise InputError(f"first_step={first_step} is longer than the time span, {span}")
    return AdaptiveSteps(min(float(first_step), max_step), max_step)


def _read_tolerance(system: FunctionSystem, size: int, rtol: float, atol: Any) -> Tolerance:
    backend, limits = system.backend, np.finfo(system.dtype)
    rtol = check_number("rtol", rtol, allow_zero=True)
    given = backend.to_host(move(backend, atol, "atol"))
    if given.shape not in ((), (size,)):
        raise InputError(f"atol must be a number or have shape ({size},), not {given.shape}")
    if given.dtype.kind == "c" or not np.all(np.isfinite(given) & (given >= 0)):
        raise InputError("atol must be real, finite and not negative")
    if rtol == 0 and not given.all():
        raise InputError("rtol and atol cannot both be zero")
    if rtol < (least := 8 * float(limits.eps)):
        if rtol:
            warnings.warn(f"rtol is too small for {system.dtype}; using {least:.1e}", stacklevel=4)
        rtol = least

    def on_device(values: np.ndarray) -> Array | float:
        return (
            system.spread(backend.asarray(values, limits.dtype)) if values.ndim else float(values)
        )

    # Below atol / rtol an entry is judged in absolute terms, so that is its natural size.
    system.typical = on_device(np.where(given > 0, given / max(rtol, 1e-6), 1e-6))
    system.accuracy = rtol
    return Tolerance(backend, rtol, on_device(given), system.total_size)
