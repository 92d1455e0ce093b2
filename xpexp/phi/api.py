"""The public φ functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._progress import Progress, reporting
from ..backend import Array, Backend
from ..backend.registry import move, resolve_backend
from ..errors import (
    ConvergenceError,
    InputError,
    InputTypeError,
    check_count,
    check_number,
    warn,
)
from ..linalg.convert import is_function, with_args
from ..linalg.operators import Diagonal
from ..typing import ArrayLike, OperatorLike, ShiftedSolver
from .arguments import Request, read_times
from .ellipse import Ellipse
from .evaluation import Evaluation
from .methods.phipm import Phipm, PhipmStats
from .problem import MAX_BASIS, Answer, Problem, Work
from .solver import Solver
from .spectrum import check_hermitian
from .verification import SLACK, OutOfReach, solve_verified
from .workspace import Workspace

#: A basis may fill this many bytes by default, or this many vectors if that is more.
_DEFAULT_BASIS_BYTES, _DEFAULT_BASIS = 2**31, 13
#: The error of every φ action is within this many times its tolerance.
PROMISE = 10


def default_rtol(dtype: np.dtype) -> float:
    return 1e-8 if np.finfo(dtype).bits == 64 else 1e-5


@dataclass(frozen=True)
class PhiStats:
    """What a call of `phiv` did.

    Examples
    --------
    >>> xpexp.phiv([[-1.0]], [[1.0]]).stats.method
    'direct'
    """

    #: Products with A, and solves with I − γA.
    matvecs: int
    #: The parts into which the time was cut.
    substeps: int
    #: The largest estimated 2-norm error over the output times.
    error_estimate: float
    #: The method that gave the result. If there were several, their names joined by "+".
    method: str
    #: Factorisations of M − γA, or calls of `solve`.
    factorisations: int = 0


@dataclass(frozen=True)
class PhiResult:
    """What `phiv` returns.

    Examples
    --------
    >>> xpexp.phiv(np.eye(3), [np.ones(3)], t=[1, 2]).y.shape
    (2, 3)
    """

    #: The values, on the backend that computed them.
    y: Array
    #: The work that they took.
    stats: PhiStats


class ToleranceError(InputError, ConvergenceError):
    """The tolerance asked for is finer than the dtype."""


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
) -> PhiResult:
    """y(t) = Σ_l t^l φ_l(tA) vectors[l], where φ_0 = exp and φ_{l+1}(z) = (φ_l(z) − 1/l!) / z.

    At each time the 2-norm error is within ten times ``atol + rtol ‖y‖``, or `ConvergenceError`
    says why not.

    Parameters
    ----------
    A : array, sparse matrix, object with ``matvec`` or ``@``, or callable
        A square operator. Only its product is needed.
    vectors : sequence of arrays or None
        v_0 to v_p, each of shape (n,) or (n, k). None stands for zero.
    t : number or sequence of numbers
        Real or complex, in any order.
    rtol, atol : float
        `rtol` defaults to 1e-8 in double precision and to 1e-5 in single.
    method : {"auto", "krylov", "lanczos", "chebyshev", "rational", "direct", "phipm"}
        Where a short recurrence or a series fails, full Krylov takes over and `stats` says so.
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
    mass : matrix, optional
        A constant, nonsingular M. The result solves M y' = A y + v_1 + t v_2 + ..., y(0) = v_0.
    solve : callable, optional
        ``solve(γ)`` returns the function b -> (M − γA)⁻¹ b, for the rational method.
    args : tuple, optional
        Further arguments of a function A, which is called as ``A(v, *args)``.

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
    if hasattr(vectors, "shape") or not isinstance(vectors, Sequence):
        raise InputTypeError("vectors must be a list [v0, ..., vp]; pass a single vector as [v]")
    if spectrum is not None and not isinstance(spectrum, Ellipse):
        raise InputTypeError(f"spectrum must be an xpexp.Ellipse, not {type(spectrum).__name__}")
    if args is not None and not is_function(A) and args != ():
        raise InputError("args= are for a function A(v, *args); a matrix takes none")
    A, solver = with_args(A, args) if callable(A) and is_function(A) else A, Solver(method)
    atol = check_number("atol", atol, allow_zero=True)
    work = Work(None if max_matvecs is None else check_count("max_matvecs", max_matvecs, least=0))
    times = read_times(t)
    backend = resolve_backend(backend, A, mass, *vectors)
    if unchecked := bool(hermitian) or solver.methods[0].needs_hermitian:
        if mass is not None:
            raise InputError("M⁻¹A is not Hermitian; with mass=, leave out hermitian and lanczos")
        hermitian = True

    def solve_column(problem: Problem) -> Answer:
        nonlocal unchecked
        if unchecked:
            check_hermitian(problem)
            unchecked = False
        return solve_verified(solver, problem)[1]

    with backend.working(), reporting(progress, "phiv") as report:
        request = Request(
            backend,
            A,
            vectors,
            times,
            work,
            mass=mass,
            solve=solve,
            spectrum=spectrum,
            workspace=workspace,
        )
        evaluation = Evaluation(
            request,
            solve_column,
            None if unchecked else solver,
            atol=atol,
            rtol=_read_rtol(rtol, atol, request.dtype),
            max_basis=_basis_limit(request, max_basis_bytes),
            hermitian=bool(hermitian),
        )
        y = evaluation.at(np.atleast_1d(times), report)
    used = "+".join(evaluation.methods) or "direct"
    stats = PhiStats(work.matvecs, work.substeps, evaluation.error, used, work.factorisations)
    return PhiResult(y if times.ndim else y[0, ...], stats)


def expmv(
    A: OperatorLike | Diagonal, v: ArrayLike | Array, t: ArrayLike | Array = 1.0, **options: Any
) -> Array:
    """exp(tA) v.

    Parameters
    ----------
    v : array, shape (n,) or (n, k)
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
    return phiv(A, [v], t, **options).y


def expmv_to_rounding(A: Any, v: Any, t: Any, backend: Backend) -> Array:
    """exp(tA) v as accurately as rounding allows. It warns if that misses `phiv`'s default."""
    times, solver, worst = read_times(t), Solver(), 0.0

    def solve_column(problem: Problem) -> Answer:
        nonlocal worst
        try:
            return solve_verified(solver, problem, accepted)[1]
        except OutOfReach as miss:
            worst = max(worst, miss.relative)
            return miss.answer

    with backend.working():
        request = Request(backend, A, [v], times, Work())
        accepted, rtol = default_rtol(request.dtype), 4 * float(np.finfo(request.dtype).eps)
        options = {"atol": 0.0, "rtol": rtol, "max_basis": _basis_limit(request, None)}
        y = Evaluation(request, solve_column, solver, accepted, **options).at(np.atleast_1d(times))
    if worst:
        warn(
            f"rounding leaves a relative error of about {worst:.0e}, because the result is far "
            "smaller than B, or A is very stiff or ill-conditioned"
        )
    return y if times.ndim else y[0, ...]


def phipm_simul_iom2(
    t: Any,
    A: Any,
    u: Any,
    tol: float = 1e-4,
    m: int = 1,
    iom: int = 2,
    backend: str | Backend | None = None,
) -> tuple[Array, int, PhipmStats]:
    """w[:, i] = Σ_l t_i^l φ_l(t_i A) u[:, l], by Algorithm 1 of Luan, Pudykiewicz and Reynolds.

    Parameters
    ----------
    t : number or sequence of numbers
        The output times, in any order and of either sign.
    A : operator
        Any form that `phiv` takes.
    u : array, shape (n, p + 1)
    tol : float
        The absolute tolerance on the 2-norm. The paper's estimate leaves out how a growing or
        non-normal operator amplifies errors, so there `phiv` checks the result and corrects it.
    m : int
        The basis size to start with.
    iom : int
        The number of earlier vectors against which each is orthogonalised.
    backend : str or Backend, optional
        As for `phiv`.

    Returns
    -------
    w : array, shape (n, len(t))
    m : int
        The basis size with which to start a similar call.
    stats : named tuple
        substeps, rejections, krylov_steps and exponentials.

    Raises
    ------
    ConvergenceError
        If rounding keeps the result from `tol`.

    Examples
    --------
    >>> w, m, stats = xpexp.phipm_simul_iom2([1, 2], [[-1.0]], [[0.0, 1.0]])
    >>> w
    array([[0.63212056, 0.86466472]])
    """
    tol, m, iom = check_number("tol", tol), check_count("m", m), check_count("iom", iom)
    times = np.atleast_1d(read_times(t))
    backend = resolve_backend(backend, A, u)
    totals = np.zeros(4, dtype=int)

    def solve(problem: Problem) -> Answer:
        nonlocal m, totals
        phipm = Phipm(problem, m, iom)
        phipm.amplified = 0.0
        answer = phipm.solve()
        m, totals = phipm.m, totals + phipm.stats
        if not phipm.amplified <= SLACK * problem.atol:
            answer = _checked(problem, answer)
        if max(answer.errors) > PROMISE * problem.atol:
            raise ConvergenceError(
                f"tol={tol:g} is out of reach: rounding leaves an error about "
                f"{max(answer.errors) / problem.atol:.0e} times that; loosen it, or use xpexp.phiv"
            )
        return answer

    with backend.working():
        u = move(backend, u, "u")
        if u.ndim not in (1, 2):
            raise InputError(f"u must have shape (n, p + 1), not {tuple(u.shape)}")
        vectors = [u] if u.ndim == 1 else [u[:, j] for j in range(u.shape[1])]
        request = Request(backend, A, vectors, times, Work())
        w = Evaluation(request, solve, atol=tol).at(times)
    return w.T, m, PhipmStats(*totals.tolist())


def _checked(problem: Problem, answer: Answer) -> Answer:
    """`answer` if a verified one agrees with it, and otherwise that one."""
    try:
        other = solve_verified(Solver(), problem)[1]
    except OutOfReach as miss:
        warn(f"tol may be missed, since {miss}")
        return answer
    pairs = zip(answer.values, other.values, strict=True)
    gaps = problem.backend.norms([a - b for a, b in pairs])
    return answer if max(gaps) <= SLACK * problem.atol else other


def _read_rtol(rtol: float | None, atol: float, dtype: np.dtype) -> float:
    eps = float(np.finfo(dtype).eps)
    if rtol is None:
        return default_rtol(dtype)
    rtol = check_number("rtol", rtol, allow_zero=True)
    if rtol < eps and atol == 0:
        raise ToleranceError(
            f"rtol={rtol:g} is out of reach in {dtype}, whose precision is {eps:.1e}; "
            "loosen it, or set atol"
        )
    return rtol


def _basis_limit(request: Request, max_basis_bytes: float | None) -> int:
    share = request.total_size / request.backend.team.size
    vector = max(share, 1) * request.dtype.itemsize
    least = len(request.vectors) + 5
    if max_basis_bytes is None:
        return max(int(min(max(_DEFAULT_BASIS_BYTES / vector, _DEFAULT_BASIS), MAX_BASIS)), least)
    count = int(check_number("max_basis_bytes", max_basis_bytes) / vector)
    if count < least:
        raise InputError(
            f"max_basis_bytes must hold {least} vectors here, which is {least * vector:.0f} bytes"
        )
    return min(count, MAX_BASIS)
