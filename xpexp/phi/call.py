"""One call of `phiv`: its options, checked once, and what it returns."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._progress import Progress
from ..backend import Array, Backend
from ..backend.registry import home_of
from ..errors import (
    ConvergenceError,
    InputError,
    InputTypeError,
    check_choice,
    check_count,
    check_number,
)
from ..linalg.convert import is_function, read_args, warn_of_unit
from ..linalg.operators import Diagonal
from ..typing import ArrayLike, Observation, OperatorLike, ShiftedSolver
from . import methods  # noqa: F401 (registers them)
from .method import METHODS
from .methods.chebyshev.ellipse import Ellipse
from .workspace import Workspace

#: The error of every φ action is within this many times its tolerance.
PROMISE = 10


@functools.cache
def default_rtol(dtype: np.dtype) -> float:
    return 1e-8 if np.finfo(dtype).bits == 64 else 1e-5


class ToleranceError(InputError, ConvergenceError):
    """The tolerance asked for is finer than the dtype."""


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


@dataclass(frozen=True)
class PhiCall:
    """The arguments of `phiv`, whose docstring says what each means.

    The options have been checked. The operands (`A`, `vectors`, `t`, `args` and `mass`) are still
    the caller's own objects, so that differentiation can see which of them are tracked, and put
    plain arrays in their place. `Operands` then checks and converts those.
    """

    A: OperatorLike | Diagonal
    vectors: tuple[ArrayLike | Array | None, ...]
    t: ArrayLike | Array = 1.0
    args: tuple[Any, ...] = ()
    mass: OperatorLike | Diagonal | None = None
    rtol: float | None = None
    atol: float = 0.0
    method: str = "auto"
    hermitian: bool = False
    max_matvecs: int | None = None
    backend: str | Backend | None = None
    spectrum: Ellipse | None = None
    workspace: Workspace | None = None
    max_basis_bytes: float | None = None
    progress: Progress = False
    solve: ShiftedSolver | None = None
    observe: Observation | None = None
    #: False where the library itself calls, with an operator that it knows.
    checks_linearity: bool = True

    @classmethod
    def read(
        cls,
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
    ) -> Self:
        if hasattr(vectors, "shape") or not isinstance(vectors, Sequence):
            raise InputTypeError(
                "vectors must be a list [v0, ..., vp]; pass a single vector as [v]"
            )
        if spectrum is not None and not isinstance(spectrum, Ellipse):
            raise InputTypeError(
                f"spectrum must be an xpexp.Ellipse, not {type(spectrum).__name__}"
            )
        if workspace is not None and not isinstance(workspace, Workspace):
            raise InputTypeError(f"workspace must be an xpexp.Workspace, not {workspace!r}")
        args = read_args(args)
        if args and not is_function(A):
            raise InputError("args= are for a function A(v, *args); a matrix takes none")
        if method != "auto":
            check_choice("φ method", method, ["auto", *METHODS])
            hermitian = hermitian or METHODS[method].needs_hermitian
        if hermitian and mass is not None:
            raise InputError("M⁻¹A is not Hermitian; with mass=, leave out hermitian and lanczos")
        if rtol is not None:
            rtol = check_number("rtol", rtol, allow_zero=True)
        if max_matvecs is not None:
            max_matvecs = check_count("max_matvecs", max_matvecs, least=0)
        if max_basis_bytes is not None:
            max_basis_bytes = check_number("max_basis_bytes", max_basis_bytes)
        return cls(
            A=A,
            vectors=tuple(vectors),
            t=t,
            args=args,
            mass=mass,
            rtol=rtol,
            atol=check_number("atol", atol, allow_zero=True),
            method=method,
            hermitian=bool(hermitian),
            max_matvecs=max_matvecs,
            backend=backend,
            spectrum=spectrum,
            workspace=workspace,
            max_basis_bytes=max_basis_bytes,
            progress=progress,
            solve=solve,
            observe=observe,
        )

    def rtol_in(self, dtype: np.dtype) -> float:
        """The relative tolerance, once the dtype of the computation is known."""
        if self.rtol is None:
            return default_rtol(dtype)
        eps = float(np.finfo(dtype).eps)
        if self.rtol < eps and self.atol == 0:
            raise ToleranceError(
                f"rtol={self.rtol:g} is out of reach in {dtype}, whose precision is {eps:.1e}; "
                "loosen it, or set atol"
            )
        return self.rtol


def read_times(t: ArrayLike | Array, name: str = "t") -> np.ndarray:
    """A new array of no or one dimension, on the host, in double precision."""
    if isinstance(t, float) and math.isfinite(t):
        return np.array(t)
    if isinstance(t, list | tuple) and not all(map(np.isscalar, t)):
        t = [_on_host(entry) for entry in t]
    times = np.asarray(_on_host(t))
    if times.dtype.kind not in "iufc":
        raise InputTypeError(f"{name} must be a number or a sequence of numbers, not {t!r}")
    if times.ndim > 1:
        raise InputError(f"{name} must be a number or one-dimensional, not of shape {times.shape}")
    if not np.isfinite(times).all():
        raise InputError(f"{name} contains NaN or Inf; times must be finite")
    return times.astype(complex if times.dtype.kind == "c" else float)


def _on_host(t: Any) -> Any:
    warn_of_unit(t, "t")
    if np.ma.is_masked(t):
        raise InputError("t has masked entries; leave them out")
    if isinstance(t, np.ndarray):
        return np.asarray(t)
    home = home_of(t)
    return t if home is None else home.to_host(t)
