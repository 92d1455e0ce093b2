"""Turn whatever the caller passes as A into an `Operator`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.registry import home_of, move, same_place
from ..errors import InputError, InputTypeError


class DenseOperator(Operator):
    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__(backend, matrix.shape[0], backend.dtype_of(matrix))
        self.values = matrix
        self.entries_per_row = self.size / 3  # BLAS is about thrice as fast as a sparse product

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.values @ x

    def diagonal(self) -> Array | None:
        xp = self.backend.xp
        entries = xp.linalg.diagonal(self.values)
        others = xp.count_nonzero(self.values) - xp.count_nonzero(entries)
        return None if self.backend.to_host(others) else entries

    def host_matrix(self) -> Any:
        return self.backend.to_host(self.values)


class MatrixFree(Operator):
    """The caller's product. It may overwrite its argument, reuse its result, or be real only."""

    def __init__(
        self, backend: Backend, size: int, dtype: Any, matvec: Callable[..., Any], real_only: bool
    ) -> None:
        super().__init__(backend, size, dtype)
        self._matvec, self._real_only = matvec, real_only

    def evaluate(self, x: Array) -> Array:
        """The product, in whatever dtype and memory the caller's function gives it."""
        backend = self.backend
        result = self._matvec(backend.copy(x))
        home = home_of(result)
        if home is not None and not same_place(home, backend):
            raise InputError(
                f"the operator returned a {home.name} array on {home.device} for a {backend.name} "
                f"array on {backend.device}; it must stay on its argument's device"
            )
        result = move(backend, result, "the operator's product")
        if tuple(result.shape) not in ((self.size,), (self.size, 1), (1, self.size)):
            raise InputError(
                f"the operator returned shape {tuple(result.shape)} for a vector of length "
                f"{self.size}; it must be square"
            )
        return backend.xp.reshape(result, (self.size,))

    def apply(self, x: Array, out: Array | None = None) -> Array:
        backend, xp = self.backend, self.backend.xp
        native = backend.native(self.dtype)
        if self._real_only and self.dtype.kind == "c":
            real = xp.astype(self.evaluate(xp.real(x)), native)
            return real + 1j * xp.astype(self.evaluate(xp.imag(x)), native)
        result = self.evaluate(x)
        if self.dtype.kind != "c" and backend.dtype_of(result).kind == "c":
            raise InputTypeError(
                "the operator returned complex values in a real problem; pass complex vectors"
            )
        return xp.astype(result, native, copy=True)


class Scaled(Operator):
    """factor · A, for an A whose products are too large or too small to square."""

    def __init__(self, operator: Operator, factor: float) -> None:
        super().__init__(operator.backend, operator.size, operator.dtype)
        self._operator, self._root = operator, factor**0.5
        self.entries_per_row = operator.entries_per_row
        self.spectrum = None if operator.spectrum is None else factor * operator.spectrum

    @property
    def values(self) -> Array:
        entries = self._operator.values
        return None if entries is None else self._root * (self._root * entries)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._root * self._operator.apply(self._root * x)

    def diagonal(self) -> Array | None:
        entries = self._operator.diagonal()
        return None if entries is None else self._root * (self._root * entries)

    def host_matrix(self) -> Any:
        matrix = self._operator.host_matrix()
        return None if matrix is None else self._root * (self._root * matrix)


def moderate(operator: Operator, scale: complex) -> tuple[Operator, complex]:
    """The same product scale · A, with a scale near enough to 1 for the dtype."""
    limit = float(np.finfo(operator.dtype).max) ** 0.15
    if 1 / limit < abs(scale) < limit:
        return operator, scale
    return Scaled(operator, abs(scale)), scale / abs(scale)


def working_dtype(*dtypes: Any) -> np.dtype:
    """Single precision if every floating input is, else double. Integers follow the floats."""
    floating = [np.dtype(d) for d in dtypes if d is not None and np.dtype(d).kind in "fc"]
    dtype: np.dtype = np.result_type(np.float32, *floating) if floating else np.dtype(float)
    if np.finfo(dtype).bits > 64:
        raise InputTypeError(f"{dtype} is not supported; convert to double precision")
    return dtype


class OperatorSource:
    """The caller's A, examined but not yet converted to the dtype of the computation."""

    def __init__(self, A: Any, backend: Backend, size: int, name: str = "A") -> None:
        self.backend, self.size, self.name = backend, size, name
        home = home_of(A)
        self._matvec: Callable[..., Any] | None = None
        self._is_sparse = home is not None and home.is_sparse(A)
        if self._is_sparse:
            assert home is not None
            self._matrix = A if backend.is_sparse(A) else home.sparse(A, A.dtype).host_matrix()
        elif isinstance(A, Operator):
            self._matrix, self._matvec = A, A.apply
        elif home is not None or isinstance(A, list | tuple):
            self._matrix = A = move(backend, A, name)
        else:
            self._matrix, self._matvec = None, _product_of(A, name)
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

    @property
    def is_function(self) -> bool:
        return self._matrix is None

    def probe(self, x: Array) -> None:
        """Learn from one product whether a function is complex."""
        assert self._matvec is not None
        probe = MatrixFree(self.backend, self.size, float, self._matvec, real_only=False)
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
            return MatrixFree(backend, self.size, dtype, self._matvec, real_only)
        operator: Any
        if self._is_sparse:
            operator = backend.sparse(matrix, dtype)
        else:
            operator = DenseOperator(backend, backend.asarray(matrix, dtype))
        xp = backend.xp
        if check_finite and not backend.to_host(xp.all(xp.isfinite(operator.values))):
            raise InputError(f"{self.name} contains NaN or Inf; its entries must be finite")
        return operator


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
