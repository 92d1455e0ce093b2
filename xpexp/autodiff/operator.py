"""Linear operators whose entries or arguments may be tracked."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._lazy import cached_property
from ..backend import Array, Backend, Operator, register_kernel
from ..backend.autodiff import Entries
from ..backend.contract import is_scipy_sparse
from ..backend.registry import home_of
from ..errors import DerivativeError
from ..linalg.convert import OperatorSource, is_function, working_dtype
from ..linalg.operators import Diagonal, MatrixFree
from ..typing import OperatorLike
from .bridge import Arguments, Changes, Tape, add_to, has_product
from .function import Function
from .probes import flat, random_like


def adjoint_of(engine: Backend, matrix: Any, sign: float = 1.0) -> Any:
    """sign · matrixᴴ, for a stored matrix as the engine takes it."""
    if isinstance(matrix, Diagonal):
        return Diagonal(sign * engine.xp.conj(engine.asarray(matrix.d)))
    if engine.is_sparse(matrix):
        host = matrix if is_scipy_sparse(matrix) else engine.host_sparse(matrix)
        return scipy.sparse.csr_array(sign * host.conj().T)
    if has_product(matrix) or is_function(matrix):
        raise DerivativeError(
            "a gradient needs A(t) to return a matrix or a Diagonal, not a product"
        )
    matrix = engine.asarray(matrix)
    return sign * engine.xp.conj(matrix.T if matrix.ndim == 2 else matrix)


def times(operator: Operator, y: Array) -> Array:
    """The product with a state that is flattened, or that is a block of columns."""
    backend = operator.backend
    if y.ndim == 2 and y.shape[0] == operator.size and y.shape[1] > 1:
        return operator.apply_block(y)
    product = operator.apply(backend.asarray(backend.xp.reshape(y, (-1,))))
    return backend.xp.reshape(product, y.shape)


def sampled_blocks(
    backend: Backend,
    rows: Array,
    columns: Array,
    left: Sequence[Array],
    right: Sequence[Array],
    width: int,
) -> Array:
    """The entries (rows, columns) of Σ left[k] right[k]ᴴ, for flattened blocks of that width."""
    xp = backend.xp
    total: Any = 0
    for x, y in zip(left, right, strict=True):
        own = xp.take(xp.reshape(x, (-1, width)), rows, axis=0)
        other = xp.take(xp.reshape(y, (-1, width)), columns, axis=0)
        total = total + xp.sum(own * xp.conj(other), axis=1)
    return total


register_kernel("blocks.sampled", sampled_blocks)


class HeldOperator:
    """An operator on flat vectors. `shape` is that in which a function or a diagonal sees them."""

    #: Those of the tracked inputs that it depends on.
    indices: list[int]

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape = tape
        self.engine = tape.engine
        self.name = name

    def given(self) -> Any:
        """As the solver would have been given it, on the engine."""
        raise NotImplementedError

    def remember(self, like: Array, dtype: np.dtype, shape: tuple[int, ...]) -> None:
        """The solver has finished in `dtype`, and `like` is a vector that it was given."""
        self.dtype = dtype
        self.shape = shape
        self.size = math.prod(shape)

    def check(self) -> None:
        """Raise unless it is as it was, and its library can differentiate it."""

    def build(self, given: OperatorLike) -> Operator:
        """From a matrix that is this package's own."""
        source = OperatorSource(given, self.engine, self.size, self.name, self.shape)
        return source.build(self.dtype, borrow=True)

    @cached_property
    def forward(self) -> Operator:
        return self.build(self.given())

    def adjoint(self, sign: float = 1.0) -> Any:
        """sign · Aᴴ, in a form that the solvers take."""
        raise NotImplementedError

    def vjp(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        """The gradient of Re Σ ⟨left[k], A right[k]⟩."""
        raise NotImplementedError

    def vjp_of_states(self, left: Array, right: Array) -> Changes:
        """The same for two states, each a vector in any shape or a block of columns."""
        return self.vjp_of_blocks([left], [right])

    def _columns(self, state: Array) -> list[Array]:
        block = self.engine.xp.reshape(state, (self.size, -1))
        rows = self.engine.asarray(block.T, self.dtype)
        return [self.engine.asarray(rows[k, :]) for k in range(block.shape[1])]

    def vjp_of_blocks(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        """The same for several pairs of states."""
        if not self.indices:
            return {}
        lefts, rights = ([v for x in side for v in self._columns(x)] for side in (left, right))
        return self.vjp(lefts, rights)

    def jvp(self, changes: Changes) -> Operator | None:
        """The change in A, which is None if no change touches it."""
        raise NotImplementedError


class Stored(HeldOperator):
    def __init__(self, tape: Tape, A: Any, name: str) -> None:
        super().__init__(tape, name)
        self._is_diagonal = isinstance(A, Diagonal)
        #: For a sparse matrix that is tracked.
        self._pattern: Entries | None = None
        if self._is_diagonal:
            A = A.d
        elif isinstance(A, Entries) or (tape.is_tracked(A) and tape.library.is_sparse(A)):
            entries = A if isinstance(A, Entries) else tape.library.entries(A)
            self._pattern = entries._replace(values=None)
            A = entries.values
        self._values = tape.hold(A)
        self.indices = [] if self._values.index is None else [self._values.index]

    def _with(self, values: Any) -> Any:
        if self._pattern is None:
            return Diagonal(values) if self._is_diagonal else values
        _, rows, columns, shape = self._pattern
        return scipy.sparse.csr_array((self.engine.to_host(values), (rows, columns)), shape)

    @cached_property
    def _assembled(self) -> Any:
        return self._with(self._values.value)

    def given(self) -> Any:
        return self._with(self._values.value) if self._pattern is None else self._assembled

    def vjp_of_blocks(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        engine = self.engine
        width = math.prod(left[0].shape) // self.size
        if self._pattern is None or width == 1 or not self.indices:
            return super().vjp_of_blocks(left, right)
        blocks = ([flat(engine, engine.asarray(x, self.dtype)) for x in xs] for xs in (left, right))
        sampled = engine.kernel("blocks.sampled")
        return self._values.gradient(sampled(engine, *self._places, *blocks, width))

    def gradient(self, whole: np.ndarray) -> Changes:
        """From the gradient in every entry of a dense matrix."""
        return self._values.gradient(self.engine.asarray(whole))

    @property
    def is_dense(self) -> bool:
        is_sparse = self._pattern is not None or is_scipy_sparse(self.given())
        return not is_sparse and not self._is_diagonal

    def adjoint(self, sign: float = 1.0) -> Any:
        matrix = adjoint_of(self.engine, self.given(), sign)
        return self.build(matrix) if is_scipy_sparse(matrix) else matrix

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        assert self._pattern is not None
        return self.engine.asarray(self._pattern.rows), self.engine.asarray(self._pattern.columns)

    def vjp(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        if not self.indices:
            return {}
        if self._pattern is not None:
            return self._values.gradient(self.engine.sampled_products(*self._places, left, right))
        xp = self.engine.xp
        lefts = xp.stack(left)
        rights = xp.conj(xp.stack(right))
        if not self._is_diagonal:
            return self._values.gradient(lefts.T @ rights)
        # A diagonal that was broadcast gets the sum over its copies.
        gradient = xp.reshape(xp.sum(lefts * rights, axis=0), self.shape)
        own_shape = self._values.native.shape
        for axis, extent in enumerate([1] * (gradient.ndim - len(own_shape)) + [*own_shape]):
            if extent == 1:
                gradient = xp.sum(gradient, axis=axis, keepdims=True)
        return self._values.gradient(gradient)

    def jvp(self, changes: Changes) -> Operator | None:
        index = self._values.index
        return self.build(self._with(changes[index])) if index in changes else None


class Product(HeldOperator):
    """A(v, *args), or an object with a product."""

    def __init__(self, tape: Tape, A: Any, args: Arguments, name: str) -> None:
        super().__init__(tape, name)
        self.indices = args.indices
        self._is_flat = not is_function(A)
        product = A
        if self._is_flat:
            product = A.matvec if hasattr(A, "matvec") else A.__matmul__
        self._function = Function(tape, lambda t, v, *more: product(v, *more), args, name)
        self._given = tape.inward(A) if self._is_flat else functools.partial(self._function, 0.0)

    def given(self) -> Any:
        return self._given

    def remember(self, like: Array, dtype: np.dtype, shape: tuple[int, ...]) -> None:
        super().remember(like, dtype, shape)
        engine = self.engine
        self._seen_shape = (self.size,) if self._is_flat else shape
        ones = engine.asarray(np.ones(self._seen_shape), working_dtype(engine.dtype_of(like)))
        # A real function is given real vectors alone, as the solver gives it.
        self._is_real = engine.dtype_of(engine.asarray(self._function(0.0, ones))).kind != "c"
        self._point = random_like(engine, ones if self._is_real else engine.asarray(ones, dtype))
        self._function.remember([(0.0, self._point)])
        self._is_checked = False

    def check(self) -> None:
        self._function.check_unchanged()
        if not self._is_checked:
            self._function.check_in_state(0.0, self._point)
            self._function.check_in_parameters(0.0, self._point)
            self._is_checked = True

    def _operator(self, product: Callable[..., Any]) -> Operator:
        return MatrixFree(
            self.engine, self.size, self.dtype, product, self._is_real, self._seen_shape
        )

    @cached_property
    def forward(self) -> Operator:
        return self._operator(functools.partial(self._function, 0.0))

    def adjoint(self, sign: float = 1.0) -> Operator:
        product = self._function.adjoint(0.0, self._point)
        return self._operator(product if sign == 1 else lambda x: sign * product(x))

    def vjp(self, left: Sequence[Array], right: Sequence[Array]) -> Changes:
        if not self.indices:
            return {}
        engine = self.engine
        xp = engine.xp
        if self._is_real and self.dtype.kind == "c":
            left = [*map(xp.real, left), *map(xp.imag, left)]
            right = [*map(xp.real, right), *map(xp.imag, right)]
        total: Changes = {}
        for pair in zip(left, right, strict=True):
            cotangent, v = (xp.reshape(engine.asarray(x), self._seen_shape) for x in pair)
            add_to(total, self._function.vjp(0.0, v, cotangent))
        return total

    def jvp(self, changes: Changes) -> Operator | None:
        if not changes.keys() & self.indices:
            return None
        return self._operator(lambda x: self._function.jvp(0.0, x, changes))


def hold_operator(tape: Tape, A: Any, name: str, args: tuple[Any, ...] = ()) -> HeldOperator:
    is_caller_code = is_function(A) and home_of(A) is None
    if isinstance(A, Operator) or is_caller_code or has_product(A):
        return Product(tape, A, Arguments(tape, args), name)
    tape.warn_if_narrowed(name, A)
    return Stored(tape, A, name)
