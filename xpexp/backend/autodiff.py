"""What a backend adds if its library differentiates. The rules are in `xpexp.autodiff`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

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
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]


class Differentiable(Backend):
    """A backend whose arrays may be tracked for a derivative."""

    #: The backend that does the arithmetic. On the CPU that is NumPy's, with its fused kernels.
    engine: Backend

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


def hidden_parameter() -> DerivativeError:
    return DerivativeError(
        "an array that is tracked for a derivative has reached a place where xpexp cannot follow "
        "it, as from a closure or a module's weights. Pass it in args= to expmv, phiv, solve_ivp "
        "or propagate, or detach it if no derivative is wanted"
    )


def second_derivative() -> DerivativeError:
    return DerivativeError(
        "xpexp gives first derivatives only; for a second, take differences of gradients"
    )
