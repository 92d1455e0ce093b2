"""From a call to its `Integrator`: the system, the tolerance, the scheme and the controller."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.registry import resolve_backend
from ..errors import InputError, check_number
from ..linalg.convert import is_function, read_array, with_args, working_dtype
from ..linalg.operators import MatrixFree
from ..linalg.probes import check_linear
from ..phi.call import default_rtol
from ..phi.solver import Solver
from ..phi.step_solver import StepSolver
from .call import IvpCall
from .control import AdaptiveSteps, Controller, FixedSteps
from .control.defect import Inspector
from .control.stalls import Diagnosis
from .integrator import Integrator
from .looks import close_looks
from .piecewise.choice import Chooser, takes_series
from .schedule import Schedule
from .schemes import Scheme, find_scheme
from .schemes.magnus import CF4
from .systems.driven import DISSIPATIVE, DrivenSystem
from .systems.general import GeneralSystem
from .systems.linear import driven_system
from .systems.semilinear import SemilinearSystem
from .systems.shaped import ShapedSystem
from .tolerance import NormTolerance, Tolerance, read_tolerance

#: With fixed steps, the φ tolerance stays between these fractions of the caller's.
_LOOSEST_PHI = 1e-2
_TIGHTEST_PHI = 1e-6
#: A fixed step gains no length from a higher order, so it takes the cheaper scheme.
_FIXED_DEFAULT = "exprb43"
_DEFAULT_STEP_BUDGET = 10**6
#: The least rtol of `propagate`, in units of rounding.
_LEAST_NORM_RTOL = 50


class _Equation(NamedTuple):
    """What each form of equation settles for itself."""

    system: ShapedSystem
    tolerance: Tolerance
    scheme: Scheme
    #: One that takes the place of the usual controller.
    control: Controller | None = None
    #: Times at which steps must end, beside the call's.
    stops: Sequence[float] = ()


def assemble(call: IvpCall) -> Integrator:
    form = call.form
    control = _controller(call)
    backend = resolve_backend(call.backend, call.y0)
    with backend.working():
        y0 = read_state(backend, call.y0)
        if form == "general":
            equation = _general(call, backend, y0)
        elif form == "semilinear":
            equation = _semilinear(call, backend, y0)
        else:
            equation = _linear(call, backend, y0)
        state = equation.system.encode(y0)
    control = equation.control or control
    schedule = Schedule(*call.span, breaks=call.break_times, stops=[*call.stops, *equation.stops])
    equation.system.work.limit = call.product_budget
    max_steps = call.step_budget
    if max_steps is None and control.estimates:
        max_steps = _DEFAULT_STEP_BUDGET
    return Integrator(
        equation.system,
        call.span.start,
        state,
        equation.scheme,
        control,
        equation.tolerance,
        Solver(call.phi) if form == "linear" else StepSolver(call.phi),
        call.span.direction,
        schedule=schedule,
        max_steps=max_steps,
    )


def read_state(backend: Backend, y0: Any) -> Array:
    y0 = read_array(backend, y0, "y0")
    if y0.ndim == 0:
        raise InputError("y0 must be an array, not a number; pass one unknown as [y0]")
    floating = backend.asarray(y0, working_dtype(backend.dtype_of(y0)))
    if not math.isfinite(backend.largest(floating)):
        raise InputError("y0 contains NaN or Inf; its entries must be finite")
    return y0


def _controller(call: IvpCall) -> Controller:
    lengths = call.step_lengths
    if lengths.fixed is not None:
        return FixedSteps(
            lengths.fixed, _LOOSEST_PHI, _TIGHTEST_PHI, origin=call.span.start, warns=True
        )
    # The φ coefficients of a fixed operator are reused for as long as the step keeps its length.
    has_fixed_operator = call.form != "general"
    gives_up = call.max_steps is None and call.form != "linear"
    return AdaptiveSteps(
        lengths.first,
        lengths.longest,
        inspector=Inspector(call.span.length, has_fixed_operator, call.time_samples),
        diagnosis=Diagnosis(call.span.end, gives_up),
        predicts=True,
        keeps_length=has_fixed_operator,
    )


def _general(call: IvpCall, backend: Backend, y0: Array) -> _Equation:
    method = call.method
    if method is None and call.dt is not None:
        method = _FIXED_DEFAULT
    scheme = find_scheme(method, "general")

    system = GeneralSystem(
        backend,
        _fun_of_state(call),
        y0,
        is_holomorphic=call.jac is not None,
        autonomous=call.autonomous,
        dfdt=None if call.dfdt is None else with_args(call.dfdt, call.args),
        mass=call.mass,
    )
    tolerance, scales = read_tolerance(system, call.rtol, call.atol)
    jac: Any = call.jac
    if is_function(jac):
        jac = with_args(jac, call.args)
    if call.vectorized and call.fun is not None:
        system.fun_of_columns = with_args(call.fun, call.args)
    is_checked = call.dt is None
    system.choose_jacobian(scales, jac, call.jac_sparsity, call.linearise, call.solve, is_checked)
    return _Equation(system, tolerance, scheme)


def _semilinear(call: IvpCall, backend: Backend, y0: Array) -> _Equation:
    assert call.linear is not None
    scheme = find_scheme(call.method, "semilinear")
    system = SemilinearSystem(
        backend,
        _fun_of_state(call),
        y0,
        call.linear,
        autonomous=call.autonomous,
        mass=call.mass,
        solve=call.solve,
    )
    tolerance, scales = read_tolerance(system, call.rtol, call.atol)
    _check_linear(call, system, system.given_linear, "linear", y0, scales.least_rtol)
    return _Equation(system, tolerance, scheme)


class NormTolerances(NamedTuple):
    rtol: float
    atol: float


def read_norm_tolerances(call: IvpCall, dtype: np.dtype) -> NormTolerances:
    """Those of `propagate`."""
    rtol = default_rtol(dtype)
    if call.rtol is not None:
        rtol = check_number("rtol", call.rtol, allow_zero=True)
    atol = check_number("atol", call.atol, allow_zero=True)
    least = _LEAST_NORM_RTOL * float(np.finfo(dtype).eps)
    if rtol < least and not atol:
        raise InputError(f"rtol={rtol:g} is out of reach in {dtype}; use {least:.0e} or set atol")
    return NormTolerances(max(rtol, least), atol)


def _linear(call: IvpCall, backend: Backend, y0: Array) -> _Equation:
    start, end = call.span
    times = [start + fraction * (end - start) for fraction in (0.0, 0.382, 0.9)]
    system = driven_system(backend, call.A, y0, times, call.args)
    system.span = call.span.length
    system.rtol, atol = read_norm_tolerances(call, system.dtype)
    system.atol = atol + system.least_size
    for name, operator in system.operators(times):
        _check_linear(call, system, operator, name, y0, system.rtol)
    if not call.scans:
        system.scan = 1
    elif system.calls_functions:
        system.close_looks = close_looks(start, end, call.break_times, system.scan)
    tolerance = NormTolerance(backend, system.rtol, system.atol, system.total_size)

    method = call.method
    if method is None and system.total_size:
        is_free = call.dt is None and call.phi == "auto"
        if is_free and takes_series(system):
            return _chosen(call, system, tolerance, system.jumps)
        if max((end - start) * system.decay(t) for t in times) > DISSIPATIVE:
            if is_free:
                return _chosen(call, system, tolerance, system.knots)
            method = CF4
    return _Equation(system, tolerance, find_scheme(method, "linear"), stops=system.knots.tolist())


def _chosen(
    call: IvpCall, system: DrivenSystem[Any], tolerance: Tolerance, stops: np.ndarray
) -> _Equation:
    """With each step by the scheme that is cheapest there."""
    system.has_bare_points = True
    lengths = call.step_lengths
    is_watched = call.events is not None or call.callback is not None or bool(call.progress)
    chooser = Chooser(system, *call.span, lengths.first, lengths.longest, is_watched)
    return _Equation(system, tolerance, chooser.scheme, chooser, stops.tolist())


def _check_linear(
    call: IvpCall, system: ShapedSystem, operator: Operator, name: str, y0: Array, rtol: float
) -> None:
    if isinstance(operator, MatrixFree):
        largest = system.backend.largest(system.encode(y0))
        span = call.span.length
        check_linear(operator, name, largest=largest, span=span, rtol=rtol, spend=system.work.spend)
        system.linear_functions += ((name, operator),)


def _fun_of_state(call: IvpCall) -> Callable[..., Any]:
    """`fun` as a function of t and one state alone."""
    fun = call.fun
    assert fun is not None
    if call.vectorized:
        fun = functools.partial(on_one_column, fun)
    return with_args(fun, call.args)


def on_one_column(fun: Callable[..., Any], t: float, y: Array, *args: Any) -> Any:
    """Call a vectorized `fun`, which takes states as columns, on one state."""
    result = fun(t, y[..., None], *args)
    if not hasattr(result, "shape"):
        result = np.asarray(result)
    return result[..., 0]
