"""Linear operators whose entries or arguments may be tracked."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import Array, Operator
from ..backend.contract import is_scipy_sparse
from ..backend.registry import home_of
from ..errors import DerivativeError
from ..linalg.convert import OperatorSource, is_function, working_dtype
from ..linalg.operators import MatrixFree
from ..phi import Diagonal
from .functions import Function, rough_like
from .tape import Arguments, Changes, Tape, add_to


def adjoint_of(tape: Tape, matrix: Any, sign: float = 1.0) -> Any:
    """sign · matrixᴴ, for a stored matrix as the engine takes it."""
    engine = tape.engine
    if isinstance(matrix, Diagonal):
        return Diagonal(sign * engine.xp.conj(engine.asarray(matrix.d)))
    if is_scipy_sparse(matrix):
        return scipy.sparse.csr_array(sign * matrix.conj().T)
    if home_of(matrix) is None and not (isinstance(matrix, list | tuple) or np.isscalar(matrix)):
        raise DerivativeError(
            "a gradient needs A(t) to return a matrix or a Diagonal, not a product"
        )
    matrix = engine.asarray(matrix)
    return sign * engine.xp.conj(matrix.T if matrix.ndim == 2 else matrix)


class Linear:
    """An operator on flat vectors. `shape` is that in which a function or a diagonal sees them."""

    slots: list[int]

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape, self.engine, self.name = tape, tape.engine, name

    def given(self) -> Any:
        """As the solver would have been given it, on the engine."""
        raise NotImplementedError

    def settle(self, like: Array, dtype: np.dtype, shape: tuple[int, ...]) -> None:
        """Get ready for derivatives. `like` is a vector that the solver was given."""
        self.dtype, self.shape, self.size = dtype, shape, math.prod(shape)

    def build(self, given: Any) -> Operator:
        return OperatorSource(given, self.engine, self.size, self.name, self.shape).build(
            self.dtype
        )

    @functools.cached_property
    def forward(self) -> Operator:
        return self.build(self.given())

    def adjoint(self, sign: float = 1.0) -> Any:
        """sign · Aᴴ, in a form that the solvers take."""
        raise NotImplementedError

    def pull(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        """The gradient of Re Σ ⟨left[k], A right[k]⟩."""
        raise NotImplementedError

    def pull_states(self, left: Array, right: Array) -> Changes:
        """The same for two states, each a vector in any shape or a block of columns."""
        engine = self.engine
        if not self.slots:
            return {}
        blocks = [engine.xp.reshape(x, (self.size, -1)) for x in (left, right)]
        return self.pull(
            *([engine.asarray(x[:, k], self.dtype) for k in range(x.shape[1])] for x in blocks)
        )

    def push(self, changes: Changes) -> Operator | None:
        """The change in A, which is None if no change touches it."""
        raise NotImplementedError


class Stored(Linear):
    def __init__(self, tape: Tape, A: Any, name: str) -> None:
        super().__init__(tape, name)
        self._is_diagonal, self._pattern = isinstance(A, Diagonal), None
        if tape.owns(A) and tape.library.is_sparse(A) and tape.library.is_tracked(A):
            self._pattern = (entries := tape.library.entries(A))._replace(values=None)
            A = entries.values
        self._values = tape.hold(A.d if self._is_diagonal else A)
        self.slots = [*self._values.gradient(A)]

    def _with(self, values: Any) -> Any:
        if self._pattern is None:
            return Diagonal(values) if self._is_diagonal else values
        _, rows, columns, shape = self._pattern
        return scipy.sparse.csr_array((self.engine.to_host(values), (rows, columns)), shape)

    @functools.cached_property
    def _matrix(self) -> Any:
        return self._with(self._values.value)

    def given(self) -> Any:
        return self._matrix

    def adjoint(self, sign: float = 1.0) -> Any:
        matrix = adjoint_of(self.tape, self._matrix, sign)
        return self.build(matrix) if is_scipy_sparse(matrix) else matrix

    @functools.cached_property
    def _places(self) -> list[Array]:
        assert self._pattern is not None
        return [self.engine.asarray(x) for x in self._pattern[1:3]]

    def pull(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        engine, xp = self.engine, self.engine.xp
        if not self.slots:
            return {}
        if self._pattern is not None:
            rows, columns = self._places
            return self._values.gradient(engine.sampled_products(rows, columns, left, right))
        a, b = xp.stack(left), xp.stack(right)
        if not self._is_diagonal:
            return self._values.gradient(a.T @ xp.conj(b))
        whole, own = (
            xp.reshape(xp.sum(a * xp.conj(b), axis=0), self.shape),
            self._values.native.shape,
        )
        lengths = [1] * (whole.ndim - len(own)) + [*own]
        for axis in (k for k, n in enumerate(lengths) if n == 1):
            whole = xp.sum(whole, axis=axis, keepdims=True)
        return self._values.gradient(whole)

    def push(self, changes: Changes) -> Operator | None:
        change = changes.get(self._values.slot)  # type: ignore[arg-type]
        return None if change is None else self.build(self._with(change))


class Product(Linear):
    """A(v, *args), or an object with a product."""

    def __init__(self, tape: Tape, A: Any, args: Arguments, name: str) -> None:
        super().__init__(tape, name)
        self._is_flat, self.slots = not is_function(A), args.slots
        self._given = tape.inward(A) if self._is_flat else None
        product = A if is_function(A) else A.matvec if hasattr(A, "matvec") else A.__matmul__
        self._function = Function(tape, lambda t, v, *more: product(v, *more), args, name)

    def given(self) -> Any:
        return self._given or functools.partial(self._function, 0.0)

    def settle(self, like: Array, dtype: np.dtype, shape: tuple[int, ...]) -> None:
        super().settle(like, dtype, shape)
        engine, self._seen = self.engine, (self.size,) if self._is_flat else shape
        x = engine.asarray(np.ones(self._seen), working_dtype(engine.dtype_of(like)))
        # A real function is given real vectors alone, as the solver gives it.
        self._is_real = engine.dtype_of(engine.asarray(self._function(0.0, x))).kind != "c"
        self._point = rough_like(engine, engine.asarray(x, None if self._is_real else dtype))
        self._function.check(0.0, self._point)

    def _operator(self, product: Callable[..., Any]) -> Operator:
        return MatrixFree(self.engine, self.size, self.dtype, product, self._is_real, self._seen)

    @functools.cached_property
    def forward(self) -> Operator:
        return self._operator(functools.partial(self._function, 0.0))

    def adjoint(self, sign: float = 1.0) -> Any:
        product = self._function.adjoint(0.0, self._point)
        return self._operator(product if sign == 1 else lambda x: sign * product(x))

    def pull(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        engine, xp, total = self.engine, self.engine.xp, {}  # type: ignore[var-annotated]
        parts = (xp.real, xp.imag) if self._is_real and self.dtype.kind == "c" else (lambda x: x,)
        for pair in zip(left, right, strict=True) if self.slots else ():
            for part in parts:
                a, b = (xp.reshape(engine.asarray(part(x)), self._seen) for x in pair)
                add_to(total, self._function.pull(0.0, b, a))
        return total

    def push(self, changes: Changes) -> Operator | None:
        if not changes.keys() & self.slots:
            return None
        return self._operator(lambda x: self._function.push(0.0, x, changes))


def hold_operator(tape: Tape, A: Any, name: str, args: Any = None) -> Linear:
    multiplies = is_function(A) or hasattr(A, "matvec") or hasattr(A, "__matmul__")
    if isinstance(A, Operator) or (multiplies and home_of(A) is None):
        return Product(tape, A, Arguments(tape, args), name)
    return Stored(tape, A, name)
