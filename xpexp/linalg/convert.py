"""Turn whatever the caller passes as A into an `Operator`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.registry import home_of, move, narrowed
from ..errors import InputError, InputTypeError
from .operators import DenseOperator, Diagonal, DiagonalOperator, MatrixFree

_SPARSE_PARTS = {
    **dict.fromkeys(("csr", "csc", "bsr"), ("data", "indices", "indptr")),
    "coo": ("data", "row", "col"),
    "dia": ("data", "offsets"),
}


def working_dtype(*dtypes: Any) -> np.dtype:
    """Single precision if every floating input is, else double. Integers follow the floats."""
    floating = [np.dtype(d) for d in dtypes if d is not None and np.dtype(d).kind in "fc"]
    dtype: np.dtype = np.result_type(np.float32, *floating) if floating else np.dtype(float)
    return narrowed(dtype)


class OperatorSource:
    """The caller's A, examined but not yet converted to the dtype of the computation."""

    def __init__(
        self, A: Any, backend: Backend, size: int, name: str = "A", shape: tuple[int, ...] = ()
    ) -> None:
        """`shape` is that of the state, if it is not a vector."""
        self.backend, self.size, self.name, self._given = backend, size, name, A
        self._state_shape = shape if len(shape) > 1 else (size,)
        home = home_of(A)
        self._matvec: Callable[..., Any] | None = None
        self._matrix: Any
        self._is_sparse = home is not None and home.is_sparse(A)
        self.is_diagonal = isinstance(A, Diagonal)
        if self.is_diagonal:
            self._matrix = self._broadcast(move(backend, A.d, f"the diagonal of {name}"))
            self.dtype: np.dtype | None = backend.dtype_of(self._matrix)
            return
        if self._is_sparse:
            assert home is not None
            # SciPy's interface, which CuPy shares, is the one that the solvers read.
            usable = backend.is_sparse(A) and hasattr(A, "tocsr")
            self._matrix = A = A if usable else home.host_sparse(A)
        elif isinstance(A, Operator):
            self._matrix, self._matvec = A, A.apply
        elif home is not None or isinstance(A, list | tuple):
            self._matrix = A = move(backend, A, name)
        else:
            self._matrix, self._matvec = None, _product_of(A, name)
        if self._matvec is not A:  # only a plain function takes the state's own shape
            self._state_shape = (size,)
        shape = tuple(getattr(A, "shape", (size, size)))
        # Over several ranks a function's declared shape may be the global one.
        if backend.team.size == 1 or self._matvec is None:
            if len(shape) != 2 or shape[0] != shape[1]:
                raise InputError(
                    f"{name} must be a square matrix or operator, not of shape {shape}"
                )
            if shape[0] != size:
                raise InputError(f"{name} has shape {shape} but the vectors have length {size}")
        is_dense = self._matvec is None and not self._is_sparse
        declared = backend.dtype_of(A) if is_dense else getattr(A, "dtype", None)
        #: None if only a product can tell.
        self.dtype = declared if isinstance(declared, np.dtype) else None

    def _broadcast(self, entries: Array) -> Array:
        xp, shape = self.backend.xp, self._state_shape
        try:
            return xp.reshape(xp.broadcast_to(entries, shape), (-1,))
        except (ValueError, RuntimeError):
            raise InputError(
                f"the diagonal of {self.name} has shape {tuple(entries.shape)}, which does not "
                f"broadcast to the state's, {shape}"
            ) from None

    def evidence(self) -> tuple[Any, list[tuple[Backend, Array]]] | None:
        """A label and the arrays that define a stored matrix, to tell whether it has changed."""
        matrix = self._matrix
        if self._matvec is not None:
            return None
        if not self._is_sparse:
            return self.is_diagonal, [(self.backend, matrix)]
        if matrix.format not in _SPARSE_PARTS:
            matrix = self._matrix = matrix.tocsr()
        parts = [getattr(matrix, name) for name in _SPARSE_PARTS[matrix.format]]
        return matrix.format, [(home_of(part) or self.backend, part) for part in parts]

    def detach(self) -> None:
        """Take a copy of the entries, so that the operator can outlive a change to the caller's."""
        if self._matvec is None:
            self._matrix = (
                self._matrix.copy() if self._is_sparse else self.backend.copy(self._matrix)
            )

    @property
    def identity(self) -> Any:
        """Equal for one function. A bound method is a new object at each access."""
        return self._given if inspect.ismethod(self._given) else id(self._given)

    @property
    def is_function(self) -> bool:
        return self._matrix is None

    def probe(self, x: Array) -> None:
        """Learn from one product whether a function is complex."""
        assert self._matvec is not None
        probe = MatrixFree(self.backend, self.size, float, self._matvec, False, self._state_shape)
        is_complex = self.backend.dtype_of(probe.evaluate(x)).kind == "c"
        self.dtype = np.dtype(np.complex64 if any(self.backend.team.everyone(is_complex)) else bool)

    def build(self, dtype: np.dtype, check_finite: bool = True) -> Operator:
        backend, matrix = self.backend, self._matrix
        if self.dtype is not None and self.dtype.kind == "c" and dtype.kind != "c":
            raise InputTypeError(f"{self.name} is complex but the state is real; make both complex")
        if self._matvec is not None:
            if isinstance(matrix, Operator) and matrix.dtype == dtype:
                return matrix
            real_only = self.dtype is not None and self.dtype.kind != "c"
            return MatrixFree(backend, self.size, dtype, self._matvec, real_only, self._state_shape)
        operator: Any
        if self.is_diagonal:
            operator = DiagonalOperator(backend, backend.asarray(matrix, dtype))
        elif self._is_sparse:
            operator = backend.sparse(matrix, dtype)
        else:
            operator = DenseOperator(backend, backend.asarray(matrix, dtype))
        xp = backend.xp
        if check_finite and not backend.to_host(xp.all(xp.isfinite(operator.values))):
            raise InputError(f"{self.name} contains NaN or Inf; its entries must be finite")
        return operator


def is_function(A: Any) -> bool:
    return callable(A) and not hasattr(A, "shape") and not hasattr(A, "matvec")


def with_args(function: Callable[..., Any], args: Any) -> Callable[..., Any]:
    if args is None:
        return function
    if not np.iterable(args):
        raise InputTypeError(f"args must be a tuple, such as args=({args!r},)")
    args = tuple(args)
    return lambda *leading: function(*leading, *args)


def _product_of(A: Any, name: str) -> Callable[..., Any]:
    if hasattr(A, "matvec"):
        return A.matvec
    if hasattr(A, "__matmul__") and not isinstance(A, np.generic):
        return lambda x: A @ x
    if callable(A):
        return A
    raise InputTypeError(
        f"{name} must be an array, a sparse matrix, an object with matvec or @, or a function "
        f"v -> A v, not {type(A).__name__}"
    )
