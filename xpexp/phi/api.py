"""The public φ functions."""

from collections.abc import Sequence
from typing import Any

from .._progress import Progress
from ..backend import Array, Backend
from ..linalg.operators import Diagonal
from ..typing import ArrayLike, OperatorLike, ShiftedSolver
from .call import PhiCall, PhiResult
from .call import default_rtol as default_rtol
from .ellipse import Ellipse
from .evaluation import evaluate
from .workspace import Workspace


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
    call = PhiCall.read(
        A,
        vectors,
        t,
        rtol=rtol,
        atol=atol,
        method=method,
        hermitian=hermitian,
        max_matvecs=max_matvecs,
        backend=backend,
        spectrum=spectrum,
        workspace=workspace,
        max_basis_bytes=max_basis_bytes,
        progress=progress,
        mass=mass,
        solve=solve,
        args=args,
    )
    return evaluate(call)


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
