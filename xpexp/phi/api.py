"""The public φ functions."""

import copy
import math
from collections.abc import Callable, Sequence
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
)
from .arguments import Request, rays, read_times
from .ellipse import Ellipse
from .methods.phipm import Phipm, PhipmStats
from .problem import Answer, Problem, Work, Workspace, overflow
from .solver import Solver
from .spectrum import check_hermitian
from .verification import solve_verified

_DEFAULT_BASIS_BYTES = 2**31


@dataclass(frozen=True)
class PhiStats:
    """What a call of `phiv` did."""

    #: Products with A.
    matvecs: int
    substeps: int
    #: The largest estimated 2-norm error over the output times.
    error_estimate: float
    #: The method that gave the result. If there were several, their names joined by "+".
    method: str


@dataclass(frozen=True)
class PhiResult:
    y: Array
    stats: PhiStats


class ToleranceError(InputError, ConvergenceError):
    """The tolerance asked for is finer than the dtype."""


def phiv(
    A: Any,
    vectors: Sequence[Any],
    t: Any = 1.0,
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
    method : {"auto", "krylov", "lanczos", "chebyshev", "direct", "phipm"}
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
        Keeps the Krylov basis's memory from call to call.
    max_basis_bytes : float, optional
        A cap on that memory. The default is 2 GiB or 13 vectors, whichever is more.
    progress : bool or callable
        True for a bar, or a function that takes the fraction done.

    Returns
    -------
    PhiResult
        `y` has the vectors' shape, with a leading axis for a sequence of times.
    """
    if hasattr(vectors, "shape") or not isinstance(vectors, Sequence):
        raise InputTypeError("vectors must be a list [v0, ..., vp]; pass a single vector as [v]")
    if spectrum is not None and not isinstance(spectrum, Ellipse):
        raise InputTypeError(f"spectrum must be an xpexp.Ellipse, not {type(spectrum).__name__}")
    solver = Solver(method, short_recurrence=bool(hermitian) and method == "auto")
    atol = check_number("atol", atol, allow_zero=True)
    work = Work(None if max_matvecs is None else check_count("max_matvecs", max_matvecs, least=0))
    times = read_times(t)
    backend = resolve_backend(backend, A, *vectors)
    unchecked = bool(hermitian) or method == "lanczos"

    def solve(problem: Problem) -> Answer:
        nonlocal unchecked
        if unchecked:
            check_hermitian(problem)
            unchecked = False
        return solve_verified(solver, problem)

    with backend.working(), reporting(progress, "phiv") as report:
        request = Request(backend, A, vectors, times, work)
        if spectrum is not None:
            request.operator = copy.copy(request.operator)
            request.operator.spectrum = spectrum._outline()
        y, error, methods = _evaluate(
            request,
            times,
            solve,
            report,
            atol=atol,
            rtol=_read_rtol(rtol, atol, request.dtype),
            workspace=workspace or Workspace(),
            max_basis=_basis_limit(request, max_basis_bytes),
        )
    used = "+".join(methods) or ("direct" if method == "auto" else method)
    stats = PhiStats(work.matvecs, work.substeps, error, used)
    return PhiResult(y if times.ndim else y[0, ...], stats)


def expmv(A: Any, v: Any, t: Any = 1.0, **options: Any) -> Array:
    """exp(tA) v, for `v` of shape (n,) or (n, k). It takes the options of `phiv`."""
    return phiv(A, [v], t, **options).y


def expmv_to_rounding(A: Any, v: Any, t: Any, backend: Backend) -> Array:
    """exp(tA) v with truncation errors at the level of rounding, whatever that level is."""
    times, solver = read_times(t), Solver()
    with backend.working():
        request = Request(backend, A, [v], times, Work())
        rtol = 4 * float(np.finfo(request.dtype).eps)
        limit = _basis_limit(request, None)
        y, _, _ = _evaluate(request, times, solver.solve, atol=0.0, rtol=rtol, max_basis=limit)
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
        The absolute tolerance on the 2-norm. As in the paper, it bounds the errors that the
        substeps make, not what a growing solution makes of them. `phiv` accounts for both.
    m : int
        The basis size to start with.
    iom : int
        The number of earlier vectors against which each is orthogonalised.

    Returns
    -------
    w : array, shape (n, len(t))
    m : int
        The basis size with which to start a similar call.
    stats : named tuple
        substeps, rejections, krylov_steps and exponentials.
    """
    tol, m, iom = check_number("tol", tol), check_count("m", m), check_count("iom", iom)
    times = np.atleast_1d(read_times(t))
    backend = resolve_backend(backend, A, u)
    totals = np.zeros(4, dtype=int)

    def solve(problem: Problem) -> Answer:
        nonlocal m, totals
        phipm = Phipm(problem, m, iom)
        answer = phipm.solve()
        m, totals = phipm.m, totals + phipm.stats
        if max(answer.errors) > 10 * problem.atol:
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
        w, _, _ = _evaluate(request, times, solve, atol=tol)
    return w.T, m, PhipmStats(*totals.tolist())


def _evaluate(
    request: Request,
    times: np.ndarray,
    solve: Callable[[Problem], Answer],
    report: Callable[[float], object] = lambda fraction: None,
    **options: Any,
) -> tuple[Array, float, list[str]]:
    """Solve for each column and each ray of times, and put the answers in order."""
    backend, xp = request.backend, request.backend.xp
    all_rays = list(rays(np.atleast_1d(times)))
    jobs, done = len(all_rays) * math.prod(request.shape[1:]), 0
    request.work.report = lambda fraction: report((done + fraction) / jobs)
    zero = backend.zeros(request.shape[0], request.dtype)
    columns, error = [], 0.0
    methods: dict[str, None] = {}
    for vectors, sizes in request.columns():
        start = zero if vectors[0] is None else vectors[0]
        outputs = [zero if time else start for time in times.ravel()]
        for ray in all_rays:
            if posed := request.problem(vectors, sizes, ray, **options):
                answer, shift = solve(posed[0]), posed[1]
                for place, which in ray.places:
                    outputs[place] = request.rescale(answer.values[which], shift)
                error, methods[answer.method] = max(error, max(answer.errors) * 2.0**shift), None
            done += 1
        columns.append(xp.stack(outputs) if outputs else None)
    report(1.0)
    if not columns or not times.size:
        return xp.reshape(zero[:0], (times.size, *request.shape)), 0.0, []
    y = xp.stack(columns, axis=-1) if len(request.shape) == 2 else columns[0]
    if not all(backend.team.everyone(bool(backend.to_host(xp.all(xp.isfinite(y)))))):
        raise overflow(request.dtype)
    return y, error, list(methods)


def _read_rtol(rtol: float | None, atol: float, dtype: np.dtype) -> float:
    eps = float(np.finfo(dtype).eps)
    if rtol is None:
        return 1e-8 if eps < 1e-10 else 1e-5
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
        return max(int(min(max(_DEFAULT_BASIS_BYTES / vector, 13), 128)), least)
    count = int(check_number("max_basis_bytes", max_basis_bytes) / vector)
    if count < least:
        raise InputError(
            f"max_basis_bytes must hold {least} vectors here, which is {least * vector:.0f} bytes"
        )
    return min(count, 128)
