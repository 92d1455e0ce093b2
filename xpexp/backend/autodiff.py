"""What a backend adds if its library differentiates. The rules are in `xpexp.autodiff`."""

import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from .._lazy import cached_property
from ..errors import DerivativeError
from ..typing import Array
from .contract import Backend

#: An array of the library that differentiates, which may be tracked. It has no type in common with
#: the other libraries'.
Tensor: TypeAlias = Any
#: f(t, moving, fixed) is an array. `moving` and `fixed` are tuples of arrays, and t is a number.
Pure = Callable[[float, tuple[Any, ...], tuple[Any, ...]], Any]


class Rule(Protocol):
    """The derivative of one call. `vjp` is the conjugate transpose of `jvp`."""

    value: Tensor

    def jvp(self, tangents: Sequence[Tensor | None]) -> Tensor:
        """The change in the value. A tangent that is None is zero."""

    def vjp(self, cotangent: Tensor) -> list[Tensor]:
        """A gradient for each input."""


class Entries(NamedTuple):
    """A sparse matrix. The library tracks `values` if it tracks the matrix."""

    values: Tensor
    #: NumPy's arrays from `Differentiable.entries`, and the library's from `Tracing.entries`.
    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]


class Layout(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Program(Protocol):
    """A function of NumPy's arrays, which a library takes as one operation.

    Each `vmap` gives every array one more leading axis, of length 1 where it does not vary. Of the
    operands, those whose places are in `moving` have tangents. A miss gives NaN.
    """

    def result(self, shapes: Sequence[tuple[int, ...]]) -> Layout:
        """That of the value, for operands of these shapes. Their tangents' shapes may follow."""

    def value(self, operands: Sequence[np.ndarray]) -> np.ndarray: ...

    def jvp(
        self, operands: Sequence[np.ndarray], moving: Sequence[int], tangents: Sequence[np.ndarray]
    ) -> np.ndarray: ...

    def vjp(
        self,
        operands: Sequence[np.ndarray],
        moving: Sequence[int],
        cotangent: np.ndarray,
        shapes: Sequence[tuple[int, ...]],
    ) -> list[np.ndarray]:
        """The conjugate transpose of `jvp`, for tangents of those shapes."""


class Lifted(NamedTuple):
    """A function, with the tracked arrays of its closure as an argument."""

    arrays: list[Tensor]
    #: ``call(values, *arguments)``, with `values` in the places of `arrays`.
    call: Callable[..., Any]


class Tracing:
    """What a library supplies so that a fixed plan can run inside its transforms."""

    #: Whether a plan runs as it is met, with nothing compiled, where no transform is in force.
    runs_eagerly = False

    def __init__(self, library: "Differentiable") -> None:
        self.library = library

    def is_staged(self, arrays: Sequence[Tensor]) -> bool:
        """Whether a `Rule` cannot serve: under jit or vmap, or within a second derivative."""
        raise NotImplementedError

    def may_track(self) -> bool:
        """Whether a derivative may be being taken, of something that no input shows."""
        raise NotImplementedError

    def has_values(self, x: Tensor) -> bool:
        raise NotImplementedError

    def constant(self, x: np.ndarray) -> Tensor:
        """A copy as the library's array."""
        raise NotImplementedError

    def detached(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def tracked(self, x: Tensor) -> Tensor:
        """Its values in an array that is tracked, for `is_smooth`."""
        return x

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        """``left @ right``, with all the digits of their dtype on any device."""
        raise NotImplementedError

    def weighted_sum(self, weights: Tensor, terms: Sequence[Tensor]) -> Tensor:
        """Σ weights[j] terms[j]."""
        parts = [weights[j] * term for j, term in enumerate(terms)]
        return sum(parts[1:], parts[0])

    def exponentials(self, matrices: Tensor, portable: Callable[..., Tensor]) -> Tensor:
        """Those of a stack (B, n, n), with derivatives of any order.

        ``portable(matrices, in_lanes)`` gives them by `loop`. It is `scaled_and_squared` of
        `xpexp.batch.exponential`.
        """
        raise NotImplementedError

    def loop(self, step: Callable[[Any], Any], state: Any, count: Tensor) -> Any:
        """`step`, so many times. It need not have a derivative in reverse mode."""
        raise NotImplementedError

    def scan(
        self, step: Callable[[Any, Any], tuple[Any, Tensor]], state: Any, rows: Sequence[Any]
    ) -> tuple[Any, Tensor]:
        """``state, value = step(state, row)`` along the first axis of `rows`. It stacks the values.

        Rows may be NumPy's arrays, or None.
        """
        raise NotImplementedError

    def checkpointed(self, f: Callable[..., Any], calls_back: bool) -> Callable[..., Any]:
        """`f`, which a backward pass runs again. It `calls_back` if it runs the caller's code."""
        raise NotImplementedError

    def unless(self, is_needless: Tensor, check: Callable[[], Tensor], passed: Tensor) -> Tensor:
        """``check()``, or `passed` where that can save the work."""
        raise NotImplementedError

    def timed(self, f: Callable[..., Any], dtype: np.dtype) -> Callable[..., Any]:
        """`f`, whose first argument is a time from a row of `scan` or of `each`."""
        return f

    def each(self, f: Callable[[Any], Tensor], rows: Any) -> Tensor:
        """`f` along the first axis of an array, which may be NumPy's."""
        raise NotImplementedError

    def entries(self, matrix: Any) -> Entries:
        """Those of a sparse matrix of the library's own, whose pattern may be traced too."""
        raise NotImplementedError

    def dense(self, entries: Entries) -> Tensor:
        raise NotImplementedError

    def opaque(self, program: Program, operands: Sequence[Tensor]) -> Tensor:
        """The program's value, with first derivatives in both modes."""
        raise NotImplementedError

    def lifted(self, f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> Lifted:
        """What `f` takes from its closure when it is called with each example as its arguments."""
        raise NotImplementedError

    def refuse_switches(self, f: Callable[..., Any], t: np.ndarray, *state: Tensor) -> None:
        """Raise if ``f(t, *state)`` jumps at a time that a differentiated parameter moves."""
        raise NotImplementedError

    def is_smooth(self, f: Callable[..., Any], examples: Sequence[tuple[Any, ...]]) -> bool:
        """Whether `f` is seen to use what is tracked in differentiable operations alone."""
        return False


class Differentiable(Backend):
    """A backend whose arrays may be tracked for a derivative."""

    #: The backend that does the arithmetic. On the CPU that is NumPy's, with its fused kernels.
    engine: Backend

    @cached_property
    def tracing(self) -> Tracing:
        """It is in the module `tracing` of the backend's package, and is loaded on first use."""
        return importlib.import_module(f"xpexp_{self.name}.tracing").LibraryTracing(self)

    def is_tracked(self, x: Any) -> bool:
        raise NotImplementedError

    def held_dtype(self, dtype: np.dtype) -> np.dtype:
        """What the library makes of an array of this dtype, which may be narrower."""
        return dtype

    def flatten(self, tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        """The leaves of nested containers, and the function that puts others in their places."""
        raise NotImplementedError

    def entries(self, matrix: Any) -> Entries:
        """Those of a sparse matrix of the library's own."""
        raise NotImplementedError

    def stack(self, entries: Sequence[Any]) -> Any:
        """Numbers and arrays as one array, which is tracked if any of them is."""
        raise NotImplementedError

    def inward(self, x: Any) -> Array:
        """An array of the library or of NumPy as the engine's. It refuses one that is tracked."""
        return self.to_host(x) if self.engine is not self else self.asarray(x)

    def outward(self, x: Array) -> Tensor:
        """An array of the engine as the library's. It may share memory with `x`."""
        return self.asarray(x)

    def attach(self, solve: Callable[[Sequence[Tensor]], Rule], inputs: Sequence[Tensor]) -> Tensor:
        """The value of ``solve(inputs, untracked)``, with its rule made known to the library."""
        raise NotImplementedError

    def prepare(self, f: Pure) -> Pure:
        """`f`, as fast as the library makes it. `moving` and its result are on the engine."""
        raise NotImplementedError

    def derivative(self, f: Pure, adjoint: bool) -> Callable[..., Callable[..., Any]]:
        """(t, moving, fixed) -> the derivative of f in `moving` there, on the engine's arrays.

        That maps a tuple of tangents to an array or, with `adjoint`, an array to a tuple.
        """
        raise NotImplementedError


def is_read_by_dynamo() -> bool:
    """Whether `torch.compile` is reading this code, or would read the functions that it calls."""
    if "torch._dynamo" not in sys.modules:
        return False
    torch = sys.modules["torch"]
    if torch.compiler.is_dynamo_compiling():
        return True
    return torch._C._dynamo.eval_frame.get_eval_frame_callback() is not None


class HiddenParameter(DerivativeError):
    """A tracked array has turned up that is none of the call's inputs."""


def hidden_parameter() -> DerivativeError:
    return HiddenParameter(
        "an array that is tracked for a derivative, or traced, has reached a place where xpexp "
        "cannot follow it, such as the closure of a function that cannot be traced. Pass it in "
        "args= to expmv, phiv, solve_ivp or propagate, or detach it if no derivative is wanted"
    )


def untraceable(obstacle: str = "its steps depend on the values") -> DerivativeError:
    return DerivativeError(
        f"this call cannot run under jit, vmap, scan or a second derivative, since {obstacle}. "
        "These can: expm; expmv and phiv on a stored matrix; solve_ivp with linear=Diagonal(d) and "
        "dt; propagate with dt, or with Sampled coefficients of order 0. Any call has first "
        "derivatives outside those transforms"
    )


def moving_switch() -> DerivativeError:
    return DerivativeError(
        "the function compares or rounds something that depends on t and on a parameter, and "
        "traced steps have no derivative in the time of a switch. Smooth the switch. If the "
        "function is continuous there, use maximum or clip, or detach what is compared. Outside "
        "jit and vmap, the time can be declared in breaks="
    )


def second_derivative() -> DerivativeError:
    return DerivativeError(
        "this call has first derivatives only. A second is given by expm, by solve_ivp with "
        "linear=Diagonal(d) and dt, and by propagate with dt; or take differences of gradients"
    )


def is_inside_jax_trace() -> bool:
    """It neither imports JAX nor starts its devices, as making the backend would."""
    if "jax" not in sys.modules:
        return False
    core = sys.modules.get("jax.extend.core") or importlib.import_module("jax.extend.core")
    return type(core.find_top_trace(())).__name__ != "EvalTrace"
