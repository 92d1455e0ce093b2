"""propagate: linear systems whose operator depends on time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._progress import Progress
from ..backend import Array, Backend
from ..backend.registry import resolve_backend
from ..errors import InputError, check_number
from ..phi.api import default_rtol
from ..phi.arguments import read_times
from ..phi.solver import Solver
from ..typing import ArrayLike
from .arguments import ends_of, read_control, read_span, read_state
from .integrator import Integrator
from .run import OdeResult, run
from .schemes import find_scheme
from .schemes.magnus import CF4
from .step import Scheme
from .stepper import Stepper
from .systems.linear import driven_system
from .tolerance import NormTolerance

#: Where a rough vector would decay by e to this power over the span, going back in time for a
#: part of each step would keep the steps short.
_DISSIPATIVE = 300.0
#: The least rtol, in units of rounding.
_LEAST_RTOL = 50


def propagate(
    A: Any,
    t_span: Any,
    y0: ArrayLike | Array,
    method: str | Scheme | None = None,
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    breaks: ArrayLike = (),
    dt: float | None = None,
    first_step: float | None = None,
    max_step: float = math.inf,
    max_steps: int | None = None,
    max_matvecs: int | None = None,
    phi: str = "auto",
    backend: str | Backend | None = None,
    callback: Callable[[float, Array], Any] | None = None,
    progress: Progress = False,
    args: tuple[Any, ...] | None = None,
) -> OdeResult:
    """Solve y' = A(t) y with a commutator-free Magnus scheme.

    Parameters
    ----------
    A : callable or list
        ``A(t)`` returning any operator that `phiv` takes, or ``[A0, (A1, f1), ...]`` for
        A0 + f1(t) A1 + ..., which is faster. For Schrödinger's equation A is −iH.
    y0 : array, shape (n,) or (n, k)
    method : {"cf4", "cf6"}, optional
        By default cf6, or cf4 if A is stiff and dissipative.
    rtol, atol : float
        The 2-norm error of a step is kept below ``atol + rtol ‖y‖``. `rtol` defaults to 1e-8 in
        double precision and to 1e-5 in single.
    breaks : sequence of float
        Times at which A jumps or has a kink, or a very short pulse lies. No step crosses one.
    args : tuple, optional
        Further arguments of ``A(t, *args)``, or of each coefficient ``f(t, *args)``.
    t_span, t_eval, dense_output, events, dt, first_step, max_step, max_steps, max_matvecs, phi, \
backend, callback, progress
        As for `solve_ivp`.

    Returns
    -------
    OdeResult
        As for `solve_ivp`. `nfev` counts the times at which A or its coefficients were evaluated.

    Raises
    ------
    InputError, InputTypeError
        For a wrong argument. A run that cannot go on returns ``success=False``.

    Examples
    --------
    >>> flip = np.array([[0, -1j], [-1j, 0]])
    >>> sol = xpexp.propagate([(flip, np.sin)], (0, np.pi / 2), [1, 0])
    >>> abs(sol.y[:, -1]).round(4)  # cos 1 and sin 1
    array([0.5403, 0.8415])
    """
    steps = {"dt": dt, "first_step": first_step, "max_step": max_step, "max_steps": max_steps}
    options = {"rtol": rtol, "atol": atol, "breaks": breaks, "max_matvecs": max_matvecs, "phi": phi}
    stepper = driven_stepper(A, t_span, y0, method, **steps, **options, backend=backend, args=args)
    return run(stepper, t_eval, dense_output, events, args, callback, progress)


def driven_stepper(
    A: Any,
    t_span: Any,
    y0: ArrayLike | Array,
    method: str | Scheme | None = None,
    *,
    rtol: Any = None,
    atol: Any = 0.0,
    breaks: Any = (),
    dt: Any = None,
    first_step: Any = None,
    max_step: Any = math.inf,
    max_steps: Any = None,
    max_matvecs: Any = None,
    phi: Any = "auto",
    backend: str | Backend | None = None,
    args: tuple[Any, ...] | None = None,
) -> Stepper:
    t0, tf = span = read_span(*ends_of(t_span))
    if math.isinf(tf):
        raise InputError("t_span must be finite")
    backend = resolve_backend(backend, y0)
    direction = -1.0 if tf < t0 else 1.0
    stops = np.atleast_1d(read_times(breaks))
    if stops.dtype.kind == "c":
        raise InputError("breaks must be real times")
    control = read_control(span, dt, first_step, max_step, gives_up=False, fixed_operator=True)
    with backend.working():
        times = [t0 + s * (tf - t0) for s in (0.0, 0.382, 0.9)]
        y0 = read_state(backend, y0)
        system = driven_system(backend, A, y0, times, args)
        state = system.encode(y0)
        if method is None and system.total_size:
            stiff = max((tf - t0) * system.decay(t) for t in times) > _DISSIPATIVE
            method = CF4 if stiff else None
    limits = np.finfo(system.dtype)
    rtol = (
        default_rtol(system.dtype) if rtol is None else check_number("rtol", rtol, allow_zero=True)
    )
    atol = check_number("atol", atol, allow_zero=True)
    if rtol < (least := _LEAST_RTOL * float(limits.eps)) and not atol:
        raise InputError(
            f"rtol={rtol:g} is out of reach in {system.dtype}; use {least:.0e} or set atol"
        )
    system.span, system.rtol = abs(tf - t0), max(rtol, least)
    system.atol = atol + float(limits.smallest_normal) ** 0.9
    tolerance = NormTolerance(backend, system.rtol, system.atol, system.total_size)
    scheme = find_scheme(method, "linear")
    integrator = Integrator(system, t0, state, scheme, control, tolerance, Solver(phi), direction)
    stepper = Stepper.__new__(Stepper)
    stepper._start(integrator, tf, max_steps, max_matvecs)
    stepper._stop_at(stops.tolist())
    return stepper
