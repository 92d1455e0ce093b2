"""The public solvers. Each reads its arguments into a call, once, and has that evaluated."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from . import autodiff
from ._progress import Progress
from .autodiff.trees import is_nested
from .backend import Array, Backend
from .backend.autodiff import is_read_by_dynamo
from .batch.stacks import evaluate_stack, exponentials, is_stack
from .errors import InputError
from .linalg.layout import flat_action
from .linalg.operators import Diagonal
from .linalg.qobj import is_qobj
from .ode.call import DEFAULT_ATOL, DEFAULT_RTOL, IvpCall, check_step_options
from .ode.quantum import run_plainly
from .ode.run import OdeResult, run
from .ode.schemes import Scheme
from .phi import Ellipse, Workspace
from .phi.call import PhiCall, PhiResult
from .phi.evaluation import evaluate
from .phi.tiny import tiny_action
from .plans import Plan
from .typing import ArrayLike, Observation, OperatorLike, ShiftedSolver


def phiv(
    A: OperatorLike | Diagonal,
    vectors: Sequence[ArrayLike | Array | None],
    t: ArrayLike | Array = 1.0,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    method: str = "auto",
    hermitian: bool | None = None,
    max_matvecs: int | None = None,
    backend: str | Backend | None = None,
    spectrum: Ellipse | None = None,
    workspace: Workspace | None = None,
    max_basis_bytes: float | None = None,
    progress: Progress = False,
    mass: OperatorLike | Diagonal | None = None,
    solve: ShiftedSolver | None = None,
    args: tuple[Any, ...] | None = None,
    observe: Observation | None = None,
    columns: bool | None = None,
) -> PhiResult:
    """y(t) = Σ_l t^l φ_l(tA) vectors[l], where φ_0 = exp and φ_{l+1}(z) = (φ_l(z) − 1/l!) / z.

    At each time the 2-norm error is within ten times ``atol + rtol ‖y‖``, or `ConvergenceError`
    says why not.

    Parameters
    ----------
    A : array, sparse matrix, object with ``matvec`` or ``@``, or callable
        A square operator. Only its product is needed. Or a stack of shape (..., n, n), whose
        vectors have the shape (..., n); the leading axes broadcast.
    vectors : sequence of arrays or None
        v_0 to v_p, each of shape (n,) or (n, k). None stands for zero.
    t : number or sequence of numbers
        Real or complex, in any order.
    rtol, atol : float
        `rtol` defaults to 1e-8 in double precision and to 1e-5 in single.
    method : {"auto", "krylov", "lanczos", "chebyshev", "rational", "direct", "phipm"}
        Or "resolvent" or "cosine". Where a short recurrence or a series fails, full Krylov takes
        over and `stats` says so.
    hermitian : bool, optional
        True says that A is Hermitian or skew-Hermitian, which is checked. By default it is found.
    max_matvecs : int, optional
        A budget of products. Without one, a job forecast to need over 10⁷ is refused.
    backend : str or Backend, optional
        Moves the inputs there. By default the computation follows the inputs.
    spectrum : Ellipse, optional
        A region that holds the eigenvalues of A, which spares Chebyshev its estimate.
    workspace : Workspace, optional
        Keeps the basis's memory, and the operator's set-up, from call to call.
    max_basis_bytes : float, optional
        A cap on that memory. The default is 2 GiB or 13 vectors, whichever is more.
    progress : bool or callable
        True for a bar, or a function that takes the fraction done.
    mass : matrix or operator, optional
        A constant M. The result solves M y' = A y + v_1 + t v_2 + ..., y(0) = v_0. A stored M may
        be singular, for a system of index 1 or for Stokes flow; v_0 must then meet the constraints.
    solve : callable, optional
        ``solve(γ)`` returns the function b -> (M − γA)⁻¹ b, for the rational method.
    args : tuple, optional
        Further arguments of a function A, which is called as ``A(v, *args)``.
    observe : matrix or callable, optional
        C y or ``observe(y)`` takes the place of each y, and no states are kept. The tolerance is
        that of y.
    columns : bool, optional
        False says that each vector is one state, of any shape. A function A then sees that shape,
        and a matrix acts on the state flattened in C order. By default a matrix is k vectors.

    Returns
    -------
    PhiResult
        `y` has the vectors' shape, with a leading axis for a sequence of times. With torch or
        JAX it is differentiable in the vectors, `t`, the entries of A and `args`.

    Raises
    ------
    ConvergenceError
        If the tolerance or the budget cannot be met.
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> xpexp.phiv([[-1.0]], [[0.0], [1.0]], t=2).y  # y' = 1 − y from 0
    array([0.86466472])
    """
    options: dict[str, Any] = {
        "rtol": rtol,
        "atol": atol,
        "method": method,
        "hermitian": hermitian,
        "max_matvecs": max_matvecs,
        "backend": backend,
        "spectrum": spectrum,
        "workspace": workspace,
        "max_basis_bytes": max_basis_bytes,
        "progress": progress,
        "mass": mass,
        "solve": solve,
        "args": args,
    }
    if is_read_by_dynamo():
        from .autodiff.traced import dynamo

        operands = {"A": A, "vectors": vectors, "t": t, "observe": observe, "columns": columns}
        return dynamo.phiv(phiv, operands | options)
    flat = flat_action(A, vectors, columns)
    call = PhiCall.read(flat.A, flat.vectors, t, observe=flat.observation(observe), **options)
    result = _evaluate(call)
    return flat.restored(result) if observe is None else result


def _evaluate(call: PhiCall) -> PhiResult:
    library = autodiff.library_of(call, leading=(call.A, call.mass, call.vectors))
    if is_stack(call.A):
        if library is None:
            return evaluate_stack(call)
        from .autodiff.stacks import evaluate_stack_on

        return evaluate_stack_on(library, call)
    library = library or autodiff.library_in_closures(call)
    if library is None:
        return evaluate(call)
    from .autodiff.phi import evaluate_on

    return evaluate_on(library, call)


def expmv(
    A: OperatorLike | Diagonal, v: ArrayLike | Array, t: ArrayLike | Array = 1.0, **options: Any
) -> Array:
    """exp(tA) v.

    Parameters
    ----------
    v : array, shape (n,) or (n, k), or (..., n) for a stack of matrices
    A, t, **options
        As for `phiv`.

    Returns
    -------
    array
        Of the shape of `v`, with a leading axis for a sequence of times.

    Raises
    ------
    ConvergenceError
        If the result would miss its tolerance.

    Examples
    --------
    >>> xpexp.expmv([[0.0, -1], [1, 0]], [1.0, 0], t=np.pi / 3)
    array([0.5      , 0.8660254])
    """
    y = None if is_read_by_dynamo() else tiny_action(A, v, t, options)
    return phiv(A, [v], t, **options).y if y is None else y


def plan(A: OperatorLike | Diagonal, t: ArrayLike | Array = 1.0, **options: Any) -> Plan:
    """exp(tA) as an operator, for many calls with one A and one t.

    It reads its arguments, bounds the spectrum, chooses a method and finds coefficients or factors
    once. Every call still keeps the tolerance of `phiv`, on any vector.

    Parameters
    ----------
    A, t, **options
        As for `phiv`, but for stacks, QuTiP's objects and `columns`. The plan keeps its own
        copy of a stored A.

    Returns
    -------
    callable
        ``step(v)`` is exp(tA) v, and ``step(v0, v1, ...)`` the sum of `phiv`. It has `shape`,
        `dtype`, `matvec`, `rmatvec` and ``@``, so SciPy's iterative solvers take it.

    Raises
    ------
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> step = xpexp.plan([[0.0, -1], [1, 0]], np.pi / 6)
    >>> step(step([1.0, 0]))
    array([0.5      , 0.8660254])
    """
    if is_qobj(A) or is_stack(A) or "columns" in options:
        raise InputError(
            "a plan takes one matrix or function, on vectors or blocks of columns; for a Qobj, a "
            "stack or columns=, call expmv, or flatten the states yourself"
        )
    return Plan(PhiCall.read(A, [], t, **options))


def expm(A: ArrayLike | Array, *, backend: str | Backend | None = None) -> Array:
    """The exponential of a dense matrix, or of each in a stack, to rounding.

    Parameters
    ----------
    A : array, shape (..., n, n)
        Real or complex. Single precision stays single.
    backend : str or Backend, optional
        Moves A there. By default the computation follows A.

    Returns
    -------
    array
        Of the shape of A. With torch or JAX it is differentiable, and works under jit and vmap,
        where it gives NaN in place of an error.

    Raises
    ------
    ConvergenceError
        If a result overflows.
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> rates = np.array([[-1.0, 1], [2, -2]])
    >>> lengths = np.array([0.1, 10])
    >>> xpexp.expm(lengths[:, None, None] * rates)[:, 0].round(4)
    array([[0.9136, 0.0864],
           [0.6667, 0.3333]])
    """
    if is_read_by_dynamo():
        from .autodiff.traced import dynamo

        return dynamo.expm(expm, A, backend)
    library = autodiff.library_of(PhiCall(A, (), backend=backend), leading=(A,))
    if library is None:
        return exponentials(A, backend)
    from .autodiff.stacks import exponentials_on

    return exponentials_on(library, A)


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
    observe: Observation | None = None,
    batch: bool = False,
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
    observe : matrix or callable, optional
        C, to keep C y in place of each state y, or a function of the state whose values to keep.
    batch : bool
        True makes the first axis of `y0` the member of an ensemble, each with its own steps and
        `status`. `fun` and `observe` get the whole batch, t has the shape (B,), and `jac` returns
        (B, n, n). Without `t_eval`, the start and the end are kept.
    linear : operator or Diagonal, optional
        L, to solve y' = L y + fun(t, y) with a semilinear scheme, which needs no Jacobian.
    mass : matrix or operator, optional
        A constant M, to solve M y' in place of y'. A stored M may be singular, for index 1.
    jac_sparsity : matrix, optional
        Where the Jacobian can be nonzero. Without `jac` it is then built by coloured differences.
    solve : callable, optional
        ``solve(γ, J)`` returns b -> (M − γJ)⁻¹ b. With a constant `jac` or with `linear`,
        ``solve(γ)`` serves.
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
        As in SciPy. With torch or JAX, `y` is differentiable in `y0`, `args`, `linear` and
        the times, and so are the events' times and states.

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
        observe=observe,
        **options,
    )
    return _solve(call, batch)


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
    observe: Observation | None = None,
    batch: bool = False,
) -> OdeResult:
    """Solve y' = A(t) y for a driven linear system.

    Parameters
    ----------
    A : callable or list
        ``A(t)`` returning any operator that `phiv` takes, or ``[A0, (A1, f1), ...]`` for
        A0 + f1(t) A1 + ..., which is faster. A coefficient is a function, a number or a
        `Sampled`. QuTiP's `Qobj` and `QobjEvo` serve too. For Schrödinger's equation A is −iH.
    y0 : array, shape (n,) or (n, k)
        With a superoperator of QuTiP's, a density matrix.
    method : {"cf4", "cf6"}, optional
        By default each step is taken by the cheapest of a Taylor series and exponential schemes.
    rtol, atol : float
        The 2-norm error of a step is kept below ``atol + rtol ‖y‖``. `rtol` defaults to 1e-8 in
        double precision and to 1e-5 in single.
    breaks : sequence of float
        Times at which A jumps or has a kink, or a very short pulse lies. No step crosses one.
    args : tuple, optional
        Further arguments of ``A(t, *args)``, or of each coefficient ``f(t, *args)``.
    batch : bool
        True for a sweep: `y0` has the shape (B, n) or (B, n, k), each matrix (n, n) or (B, n, n),
        and a coefficient gives a number or B of them. `status` has an entry for each member.
    t_span, t_eval, dense_output, events, dt, first_step, max_step, max_steps, max_matvecs, phi, \
backend, callback, progress, observe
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
        observe=observe,
    )
    return _solve(call, batch)


def _solve(call: IvpCall, batch: bool) -> OdeResult:
    if is_read_by_dynamo():
        from .autodiff.traced import dynamo

        return dynamo.solve(_solve, call, batch)
    if call.A is None and is_nested(call.y0):
        from .autodiff.nested import run_nested

        return run_nested(_solve, call, batch)
    return _run(call, batch=True) if batch else run_plainly(_run, call)


def _run(call: IvpCall, batch: bool = False) -> OdeResult:
    library = autodiff.library_of(call, leading=(call.A, call.mass, call.y0))
    library = library or autodiff.library_in_closures(call, batch)
    if library is not None:
        from .autodiff.runs import run_tracked

        return run_tracked(library, call, batch)
    if batch:
        from .autodiff.batches import run_batch

        return run_batch(None, call)
    return run(call)
