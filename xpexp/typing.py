"""Protocols for the arrays, dtypes and operators that xpexp works with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike, DTypeLike

__all__ = [
    "Array",
    "ArrayLike",
    "Block",
    "DTypeLike",
    "HasMatmul",
    "HasMatvec",
    "OperatorLike",
    "ShiftedSolver",
    "Solve",
]


class Array(Protocol):
    """An array of any library that follows the array API standard.

    An operand is a number or an array of the same library, which no static type can say.

    Examples
    --------
    >>> def halved(x: xpexp.backend.Array) -> xpexp.backend.Array:
    ...     return x / 2
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def dtype(self) -> Any: ...
    @property
    def T(self) -> Array: ...
    def __getitem__(self, key: Any, /) -> Any: ...
    def __setitem__(self, key: Any, value: Any, /) -> None: ...
    def __dlpack__(self, /, *, stream: Any = None) -> Any: ...
    def __neg__(self) -> Any: ...
    def __abs__(self) -> Any: ...
    def __add__(self, other: Any, /) -> Any: ...
    def __radd__(self, other: Any, /) -> Any: ...
    def __sub__(self, other: Any, /) -> Any: ...
    def __rsub__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __rmul__(self, other: Any, /) -> Any: ...
    def __truediv__(self, other: Any, /) -> Any: ...
    def __rtruediv__(self, other: Any, /) -> Any: ...
    def __pow__(self, other: Any, /) -> Any: ...
    def __matmul__(self, other: Any, /) -> Any: ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...


#: Vectors of one length that can be read and set by index. Each backend chooses its own type: a
#: list, or a two-dimensional array.
Block: TypeAlias = Any


class HasMatvec(Protocol):
    def matvec(self, x: Any, /) -> Any: ...


class HasMatmul(Protocol):
    def __matmul__(self, x: Any, /) -> Any: ...


#: A square matrix, dense or sparse, or anything that gives its product with a vector.
OperatorLike: TypeAlias = HasMatmul | HasMatvec | Callable[..., Any] | ArrayLike
#: b -> B⁻¹ b, for some matrix B.
Solve: TypeAlias = Callable[[Array], Array]
#: γ -> the `Solve` of M − γA.
ShiftedSolver: TypeAlias = Callable[[complex], Solve]
#: One of SciPy's sparse arrays or matrices, for which SciPy publishes no types.
SparseMatrix: TypeAlias = Any
#: That, or a two-dimensional NumPy array.
HostMatrix: TypeAlias = Any
#: What to keep of each state: its product with a matrix, or a function's value.
Observation: TypeAlias = HasMatmul | Callable[[Any], Any] | ArrayLike
