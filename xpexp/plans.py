"""Plans: exp(tA) and its φ functions, set up once for many vectors."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from . import autodiff
from ._lazy import cached_property
from .backend import Array, Backend
from .backend.autodiff import Differentiable
from .backend.contract import is_scipy_sparse
from .backend.registry import backend_names, get_backend, home_of
from .errors import DerivativeError, InputError
from .linalg.convert import is_stored
from .linalg.operators import Diagonal
from .phi.call import PhiCall, read_times
from .phi.evaluation import Evaluation, evaluated
from .phi.method import Fixed
from .phi.methods.chebyshev.series import FixedSeries
from .phi.signs import KeepingSigns
from .phi.solver import Solver
from .phi.split import column, pose, rays
from .phi.workspace import Workspace
from .typing import ArrayLike

#: On a device that queues its work, a first call chooses as if there were to be this many. A fixed
#: series is then one graph from the second on, where a Krylov basis would wait at every call.
_DEVICE_REPEATS = 8


class _Ready(NamedTuple):
    """The fixed form of a plan, and the vectors that it takes."""

    apply: Fixed
    backend: Backend
    kind: tuple[object, ...]
    #: Whether another form might now be faster, in view of the calls so far. It only forecasts.
    is_outgrown: Callable[[], bool]


def _is_registered(backend: Backend) -> bool:
    return backend.name in backend_names() and get_backend(backend.name) is backend


def _kind(v: object) -> tuple[object, ...]:
    return type(v), getattr(v, "shape", None), getattr(v, "dtype", None), getattr(v, "device", None)


class Plan:
    """What `xpexp.plan` returns. Threads may share one, and it can be pickled if its A can."""

    def __init__(self, call: PhiCall) -> None:
        if call.workspace is not None:
            raise InputError("a plan has a workspace of its own; leave workspace= out")
        self._times = read_times(call.t)
        copies = {name: _own(getattr(call, name)) for name in ("A", "t", "mass", "observe")}
        self._call = dataclasses.replace(call, **copies)
        self._start()
        if self.shape is not None and is_stored(call.A):
            self._check()

    def _start(self) -> None:
        self._workspace = Workspace()
        # A function may change behind the plan's back, so each call looks at it anew.
        self._workspace._owns_operator = is_stored(self._call.A) and self._call.solve is None
        self._ready: _Ready | None = None
        self._calls = 0
        self._least_repeats = 1
        self._has_declined = False

    def _check(self) -> None:
        """Raise now for a fault in A or in the options, by a call that has nothing to compute."""
        assert self.shape is not None
        home = home_of(self._call.A.d if isinstance(self._call.A, Diagonal) else self._call.A)
        zero: Any = np.zeros(self.shape[1], self.dtype)
        # The vectors may have more digits than A, and then allow a tighter tolerance.
        rtol = self._call.rtol if np.finfo(self.dtype).bits == 64 else None
        zero = zero if home is None else home.asarray(zero)
        self._evaluate(zero, observe=None, progress=False, rtol=rtol)

    def __getstate__(self) -> dict[str, Any]:
        call = self._call
        if isinstance(call.backend, Backend) and _is_registered(call.backend):
            call = dataclasses.replace(call, backend=call.backend.name)  # a module has no pickle
        return {"_call": call, "_times": self._times}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def __repr__(self) -> str:
        return f"<xpexp plan of shape {self.shape}, for t = {self._times}>"

    @property
    def shape(self) -> tuple[int, int] | None:
        """That of A. It is None for a plain function, which has none."""
        A = self._call.A
        if isinstance(A, Diagonal):
            entries: Any = A.d
            return (entries.shape[0],) * 2 if entries.ndim == 1 else None
        shape = getattr(A, "shape", None)
        return None if shape is None else (shape[0], shape[-1])

    @property
    def dtype(self) -> np.dtype:
        """That of exp(tA). Vectors of a wider dtype give results of theirs."""
        call = self._call
        if not is_stored(call.A) and not hasattr(call.A, "dtype"):
            raise AttributeError("a plan has no dtype unless its A has one")
        entries = [x.d if isinstance(x, Diagonal) else x for x in (call.A, call.mass)]
        dtypes = [_dtype_of(x) for x in entries if hasattr(x, "dtype")]
        floating = [dtype for dtype in dtypes if dtype.kind in "fc"] or [np.dtype(float)]
        return np.result_type(np.complex64 if self._times.dtype.kind == "c" else "f", *floating)

    def __call__(self, *vectors: ArrayLike | Array | None) -> Array:
        """exp(tA) v for one vector, and Σ t^l φ_l(tA) v_l for several."""
        self._calls += 1
        if self._calls.bit_count() == 1:
            self._review()
        ready = self._ready
        if ready is not None and len(vectors) == 1 and _kind(vectors[0]) == ready.kind:
            with ready.backend.working():
                y = ready.apply(ready.backend.asarray(vectors[0]))
            if y is not None:
                return y
        self._has_declined |= ready is not None and len(vectors) == 1
        return self._evaluate(*vectors)

    def _review(self) -> None:
        """Each time that the calls have doubled, since a dearer set-up may repay itself by then."""
        self._workspace._repeats = max(self._calls, self._least_repeats)
        ready = self._ready
        if ready is not None and (self._has_declined or ready.is_outgrown()):
            self._ready = None
        self._has_declined = False

    def _evaluate(self, *vectors: ArrayLike | Array | None, **changes: Any) -> Array:
        call = dataclasses.replace(
            self._call, vectors=vectors, workspace=self._workspace, **changes
        )
        library = autodiff.library_of(call, leading=(call.A, call.mass, vectors))
        if library is not None:
            from .autodiff.phi import evaluate_on

            return evaluate_on(library, call).y
        result, evaluation = evaluated(call)
        if evaluation.backend.queues_work:
            self._least_repeats = _DEVICE_REPEATS
        may_be_fixed = self._workspace._owns_operator and call.max_matvecs is None
        if self._ready is None and may_be_fixed and not call.progress:
            fixed = evaluation.fixed()
            if fixed is not None:
                is_outgrown = _test_of_age(evaluation, fixed, self._workspace)
                self._ready = _Ready(fixed, evaluation.backend, _kind(result.y), is_outgrown)
        return result.y

    def matvec(self, v: ArrayLike | Array) -> Array:
        """exp(tA) v, for a vector or a block of columns."""
        self._check_is_one_matrix()
        return self(v)

    def rmatvec(self, v: ArrayLike | Array) -> Array:
        """exp(tA)ᴴ v."""
        self._check_is_one_matrix()
        return self._adjoint(v)

    __matmul__ = matmat = matvec
    rmatmat = rmatvec

    def _check_is_one_matrix(self) -> None:
        if self._times.ndim or self._call.observe is not None:
            raise InputError("a plan for several times, or with observe=, is no matrix; call it")

    @cached_property
    def _adjoint(self) -> "Plan":
        call = self._call
        if call.mass is not None:
            raise InputError("a plan with mass= has no rmatvec; make a plan of the adjoint system")
        spectrum = call.spectrum
        if spectrum is not None:
            spectrum = dataclasses.replace(spectrum, center=spectrum.center.conjugate())
        t = _conjugate(call.t)
        method = "auto" if call.solve is not None else call.method
        changes: dict[str, Any] = {"t": t, "spectrum": spectrum, "solve": None, "method": method}
        return Plan(dataclasses.replace(call, A=_adjoint_of(call.A), **changes))


def _test_of_age(evaluation: Evaluation, fixed: Fixed, workspace: Workspace) -> Callable[[], bool]:
    """`_Ready.is_outgrown`: the choice of a method has changed, or a series' ellipse may."""
    operands = evaluation.operands
    [ray] = rays(operands.times.reshape(-1))
    with operands.backend.working():
        posed = pose(operands, column(operands, 0), ray)
    assert posed is not None
    # A forecast asks only which vectors there are, and the caller's is not to be held.
    placeholder = operands.backend.zeros(0, operands.dtype)
    problem = dataclasses.replace(posed.problem, vectors=[placeholder], workspace=workspace)
    method = operands.call.method
    review = math.inf
    if isinstance(fixed, KeepingSigns):
        fixed = fixed.fixed
    if isinstance(fixed, FixedSeries) and fixed.calls_to_review > workspace._repeats:
        review = fixed.calls_to_review

    def chosen() -> str | None:
        with problem.backend.working():
            choice = Solver(method).choice(problem)
        return None if choice is None else choice.method.name

    first = chosen()
    return lambda: workspace._repeats >= review or chosen() != first


def _adjoint_of(A: Any) -> Any:
    if isinstance(A, Diagonal):
        return Diagonal(_conjugate(A.d))
    home = home_of(A)
    if home is not None and home.is_sparse(A) and not is_scipy_sparse(A):
        # Not every library can transpose its sparse types, and this is done once.
        if isinstance(home, Differentiable) and home.is_tracked(A):
            raise DerivativeError(
                "rmatvec has no derivative in a sparse matrix's entries; plan its adjoint instead"
            )
        return home.host_sparse(A).conj().T
    if is_stored(A):
        return _conjugate(A).T
    if hasattr(A, "rmatvec"):
        return A.rmatvec
    raise InputError("rmatvec needs a matrix, or an A that has an rmatvec of its own")


def _conjugate(x: Any) -> Any:
    with _beside(x):
        return x.conj() if hasattr(x, "conj") else np.conj(x)


@contextlib.contextmanager
def _beside(x: Any) -> Iterator[None]:
    """Work on the device of x, and wait for it, since the plan may be called on another stream."""
    home = home_of(x)
    if home is None or isinstance(home, Differentiable):  # those follow their operands
        yield
        return
    with home.working():
        yield
        home.synchronize()


def _dtype_of(x: Any) -> np.dtype:
    home = home_of(x)
    return np.dtype(x.dtype) if home is None else home.dtype_of(x)


def _own(x: Any) -> Any:
    """A copy of whatever has entries, in the caller's own library. Anything else is kept."""
    if isinstance(x, Diagonal):
        return Diagonal(_own(np.asarray(x.d) if np.isscalar(x.d) else x.d))
    if isinstance(x, list | tuple):
        is_plain = all(isinstance(entry, list | tuple | np.ndarray | Number) for entry in x)
        return np.array(x) if is_plain else [*map(_own, x)]
    if not is_stored(x):
        return x
    if hasattr(x, "clone"):  # PyTorch's, through which a gradient flows
        return x.clone()
    with _beside(x):
        return x.copy() if hasattr(x, "copy") else copy.deepcopy(x)
