"""`solve_ivp` and `propagate`: each gathers its arguments into an `IvpCall`, and runs it."""

import math
from collections.abc import Callable
from typing import Any

from .._progress import Progress
from ..backend import Array, Backend
from ..typing import ArrayLike
from .call import DEFAULT_ATOL, DEFAULT_RTOL, IvpCall, check_step_options
from .run import OdeResult, run
from .schemes import Scheme


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Any,
    y0: ArrayLike | Array,
    method: str | Scheme | None = None,
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: tuple[Any, ...] | None = None,
    *,
    dt: float | None = None,
    jac: Any = None,
    rtol: ArrayLike | Array = DEFAULT_RTOL,
    atol: ArrayLike | Array = DEFAULT_ATOL,
    autonomous: bool = False,
    backend: str | Backend | None = None,
    callback: Callable[[float, Array], Any] | None = None,
    progress: Progress = False,
    **options: Any,
) -> OdeResult:
    """Solve y' = fun(t, y) with an exponential integrator.

    The positional arguments, and the fields of the result, are those of SciPy's `solve_ivp`.
    Wrong arguments raise at once. A run that cannot go on returns ``success=False``, a message
    that names the cause, and the solution so far.

    Parameters
    ----------
    y0 : array
        Of any shape. `fun` sees that shape, and a matrix acts on the state flattened in C order.
    method : str or scheme
        Adaptive or fixed: exprb32, exprb42, exprb43, pexprb43, exprb53, exprb54, exprb54c.
        The default is exprb54c, or exprb43 with `dt`.
        Fixed only: exprb2, epi3, epi4, epi5, epi6, rk4.
        With `linear`: etd43 and etd65 (the default); fixed only: etd1, etdrk4, krogstad, hochost4.
    t_eval : sequence, optional
        Times to keep, in the direction of integration. By default every step is kept.
    dt : float, optional
        A fixed step length; the last step is shortened to end on time. By default steps adapt.
    jac : callable or operator, optional
        ``jac(t, y)`` returning any operator that `phiv` takes, or such an operator if it is
        constant. By default, finite differences.
    rtol, atol : float or array
        The local error allowed. With `dt` they bound only the error of the φ functions.
    autonomous : bool
        Says that `fun` does not depend on t, which saves an evaluation a step.
    backend : str or Backend, optional
        Moves `y0` there. By default the computation follows `y0`.
    callback : callable, optional
        ``callback(t, y)`` after each step. Returning True stops the run.
    progress : bool or callable
        True for a bar, or a function that takes the fraction done.
    linear : operator or Diagonal, optional
        L, to solve y' = L y + fun(t, y) with a semilinear scheme, which needs no Jacobian.
    mass : matrix, optional
        A constant, nonsingular M, to solve M y' in place of y'.
    jac_sparsity : matrix, optional
        Where the Jacobian can be nonzero. Without `jac` it is then built by coloured differences.
    solve : callable, optional
        As for `phiv`, with a constant `jac` or with `linear`.
    dfdt : callable, optional
        ∂fun/∂t as ``dfdt(t, y)``. By default, finite differences.
    breaks : sequence of float, optional
        Times at which `fun` jumps or has a kink. A step ends at each, and sees `fun` from its own
        side alone.
    first_step, max_step : float, optional
    max_steps, max_matvecs : int, optional
        Budgets. Adaptive runs stop at a million steps by default.
    phi : str
        The `method` of `phiv`.
    fun, t_span, dense_output, events, vectorized, args
        As in SciPy. With torch or JAX, `y` is differentiable in `y0`, `args` and `linear`.

    Returns
    -------
    OdeResult

    Raises
    ------
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> sol = xpexp.solve_ivp(lambda t, y: -1e6 * (y - np.cos(t)), (0, 1), [0.0])
    >>> sol.y[:, -1].round(4)
    array([0.5403])
    """
    check_step_options("solve_ivp", options)
    call = IvpCall(
        fun=fun,
        t_span=t_span,
        y0=y0,
        method=method,
        t_eval=t_eval,
        dense_output=dense_output,
        events=events,
        vectorized=vectorized,
        args=args,
        dt=dt,
        jac=jac,
        rtol=rtol,
        atol=atol,
        autonomous=autonomous,
        backend=backend,
        callback=callback,
        progress=progress,
        **options,
    )
    return run(call)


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
    call = IvpCall(
        A=A,
        t_span=t_span,
        y0=y0,
        method=method,
        t_eval=t_eval,
        dense_output=dense_output,
        events=events,
        rtol=rtol,
        atol=atol,
        breaks=breaks,
        dt=dt,
        first_step=first_step,
        max_step=max_step,
        max_steps=max_steps,
        max_matvecs=max_matvecs,
        phi=phi,
        backend=backend,
        callback=callback,
        progress=progress,
        args=args,
    )
    return run(call)
