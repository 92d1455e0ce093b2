"""The boundary that the caller's operators and arrays cross: it checks them, and takes copies."""

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.registry import home_of, move, narrowed
from ..backend.sparse import DeviceCsr
from ..errors import InputError, InputTypeError, warn
from ..typing import DTypeLike
from .indices import check_indices
from .operators import DenseOperator, Diagonal, DiagonalOperator, MatrixFree
from .qobj import array_of, is_qobj, is_qobj_evo, matrix_of

_Function = TypeVar("_Function")
#: The arrays in which each sparse format holds its entries.
_SPARSE_PARTS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "bsr": ("data", "indices", "indptr"),
    "coo": ("data", "row", "col"),
    "dia": ("data", "offsets"),
}
_PLAIN_TYPES = frozenset({np.ndarray, float, int, complex, list, tuple, np.float64})


def working_dtype(*dtypes: DTypeLike | None) -> np.dtype:
    """Single precision if every floating input is, else double. Integers follow the floats."""
    given = [np.dtype(dtype) for dtype in dtypes if dtype is not None]
    floating = [dtype for dtype in given if dtype.kind in "fc"]
    if not floating:
        return np.dtype(float)
    return narrowed(np.result_type(np.float32, *floating))


def warn_of_unit(x: object, name: str) -> None:
    """Warn if `x` is a quantity of astropy, pint or unyt, since only its number will be used."""
    if type(x) in _PLAIN_TYPES or not hasattr(x, "__array__"):
        return
    if hasattr(x, "dims"):  # xarray wraps the quantity
        x = getattr(x, "data", x)
    unit = getattr(x, "unit", None) or getattr(x, "units", None)
    if unit is not None and str(unit) not in ("", "dimensionless"):
        warn(
            f"{name} has the unit {unit}, which is ignored; convert all the inputs to one system "
            "of units, and pass plain numbers"
        )


def read_array(backend: Backend, x: object, name: str) -> Array:
    """The numbers in `x` as an array of `backend`. It may share the memory of `x`."""
    if type(x) is not np.ndarray:
        x = array_of(x) if is_qobj(x) else x
        warn_of_unit(x, name)
    return move(backend, x, name)


def read_args(args: Iterable[object] | None) -> tuple[Any, ...]:
    if args is None:
        return ()
    if not np.iterable(args):
        raise InputTypeError(f"args must be a tuple, such as args=({args!r},)")
    return tuple(args)


def with_args(function: _Function, args: Iterable[object] | None) -> _Function:
    """`function` with `args` after its own arguments."""
    further = read_args(args)
    if not further:
        return function
    return lambda *leading: function(*leading, *further)  # type: ignore[operator, return-value]


def is_function(A: object) -> bool:
    """Whether A is a plain function, and not a matrix or an operator that can also be called."""
    return callable(A) and not hasattr(A, "shape") and not hasattr(A, "matvec")


def is_stored(A: object) -> bool:
    """Whether A has entries, so that a product runs none of the caller's code."""
    if isinstance(A, Operator):
        return False
    return isinstance(A, Diagonal) or home_of(A) is not None or _is_dense(A)


class Evidence(NamedTuple):
    """What shows whether an operator is still the one that an earlier call had."""

    label: object
    arrays: Sequence[Array]


class OperatorSource:
    """The caller's A, examined but not yet converted to the dtype of the computation.

    This is the only place that tells a matrix from a function.
    """

    def __init__(
        self, A: Any, backend: Backend, size: int, name: str = "A", shape: tuple[int, ...] = ()
    ) -> None:
        """`shape` is that of the state, if it is not a vector."""
        self.backend = backend
        self.size = size
        self.name = name
        self._given = A
        self._state_shape = shape if len(shape) > 1 else (size,)
        #: The entries, or an `Operator`. None for a function.
        self._matrix: Any = None
        self._product: Callable[[Array], object] | None = None
        #: None if only a product can tell.
        self.dtype: np.dtype | None = None
        home = home_of(A)
        if home is None and (is_qobj(A) or is_qobj_evo(A)):
            A = _from_qutip(A, name, shape)
            home = home_of(A)
        self._is_sparse = home is not None and home.is_sparse(A)
        self.is_diagonal = isinstance(A, Diagonal)
        if self.is_diagonal:
            self._read_diagonal(A.d)
        elif home is not None and self._is_sparse:
            self._read_sparse(A, home)
        elif isinstance(A, Operator):
            self._matrix = A
            self._read_product(A, A.apply)
        elif home is not None or _is_dense(A):
            self._matrix = read_array(backend, A, name)
            self._check_shape(self._matrix.shape)
            self.dtype = backend.dtype_of(self._matrix)
        else:
            self._read_product(A, _product_of(A, name))

    def _read_diagonal(self, given: object) -> None:
        xp = self.backend.xp
        entries = read_array(self.backend, given, f"the diagonal of {self.name}")
        try:
            self._matrix = xp.reshape(xp.broadcast_to(entries, self._state_shape), (-1,))
        except (ValueError, RuntimeError):
            raise InputError(
                f"the diagonal of {self.name} has shape {tuple(entries.shape)}, which does not "
                f"broadcast to the state's, {self._state_shape}"
            ) from None
        self.dtype = self.backend.dtype_of(self._matrix)

    def _read_sparse(self, A: Any, home: Backend) -> None:
        # SciPy's interface, which CuPy shares, is the one that the solvers read.
        if not hasattr(A, "tocsr"):
            A = home.host_sparse(A)
        self._check_shape(A.shape)
        check_indices(A, self.name)
        self._matrix = A if self.backend.is_sparse(A) else home.host_sparse(A)
        self.dtype = np.dtype(A.dtype)

    def _read_product(self, A: object, product: Callable[[Array], object]) -> None:
        self._product = product
        if product is not A:  # only a plain function takes the state's own shape
            self._state_shape = (self.size,)
        # Over several ranks, the declared shape may be the global one.
        if hasattr(A, "shape") and self.backend.team.size == 1:
            self._check_shape(A.shape)
        declared = getattr(A, "dtype", None)
        if isinstance(declared, np.dtype):
            self.dtype = declared

    def _check_shape(self, shape: Sequence[int]) -> None:
        shape = tuple(shape)
        if len(shape) != 2 or shape[0] != shape[1]:
            hint = "; for a diagonal d, pass xpexp.Diagonal(d)" if len(shape) == 1 else ""
            raise InputError(
                f"{self.name} must be a square matrix or operator, not of shape {shape}{hint}"
            )
        if shape[0] != self.size:
            raise InputError(
                f"{self.name} has shape {shape} but the vectors have length {self.size}"
            )

    @property
    def is_stored(self) -> bool:
        """Whether it has entries, so that a product runs none of the caller's code."""
        return self._product is None

    @property
    def is_function(self) -> bool:
        return self._matrix is None

    @property
    def identity(self) -> object:
        """Equal for one function. A bound method is a new object at each access."""
        return self._given if inspect.ismethod(self._given) else id(self._given)

    def evidence(self) -> Evidence:
        """The arrays that define a stored matrix."""
        if not self._is_sparse:
            return Evidence(self.is_diagonal, [self._matrix])
        if self._matrix.format not in _SPARSE_PARTS:
            self._matrix = self._matrix.tocsr()
        parts = _SPARSE_PARTS[self._matrix.format]
        return Evidence(self._matrix.format, [getattr(self._matrix, part) for part in parts])

    def probe(self, x: Array) -> None:
        """Learn from one product whether a function is complex."""
        assert self._product is not None
        operator = MatrixFree(
            self.backend, self.size, float, self._product, False, self._state_shape
        )
        operator.evaluate(x)
        is_complex = any(self.backend.team.everyone(operator.returned_dtype.kind == "c"))
        # The narrowest dtype of each kind, so that the vectors set the precision.
        self.dtype = np.dtype(np.complex64 if is_complex else bool)

    def build(
        self, dtype: np.dtype, check_finite: bool = True, *, borrow: bool = False
    ) -> Operator:
        """The operator, with its own copy of any entries.

        With `borrow` it may read the caller's instead. That is for an operator that is dropped
        before any of the caller's code runs again.
        """
        if self.dtype is not None and self.dtype.kind == "c" and dtype.kind != "c":
            raise InputTypeError(f"{self.name} is complex but the state is real; make both complex")
        if self._product is not None:
            return self._from_product(self._product, dtype)
        backend = self.backend
        operator: Operator
        if self._is_sparse:
            operator = backend.sparse(self._csr(borrow), dtype)
        else:
            entries = backend.asarray(self._matrix, dtype)
            if not borrow:
                entries = backend.copy(entries)
            kind = DiagonalOperator if self.is_diagonal else DenseOperator
            operator = kind(backend, entries)
        xp = backend.xp
        if check_finite and not backend.to_host(xp.all(xp.isfinite(operator.values))):
            raise InputError(f"{self.name} contains NaN or Inf; its entries must be finite")
        return operator

    def _csr(self, borrow: bool) -> Any:
        matrix = self._matrix
        if matrix.format != "csr":
            return matrix.tocsr(copy=True)
        if borrow:
            return matrix
        if isinstance(matrix, DeviceCsr):
            return matrix.tocsr(copy=True)
        # The matrix's own `copy` checks its format again, which takes longer than a small product.
        own = copy.copy(matrix)
        own.data = matrix.data.copy()
        own.indices = matrix.indices.copy()
        own.indptr = matrix.indptr.copy()
        for stale in ("_has_sorted_indices", "_has_canonical_format"):
            vars(own).pop(stale, None)
        return own

    def _from_product(self, product: Callable[[Array], object], dtype: np.dtype) -> Operator:
        given = self._matrix
        if isinstance(given, Operator) and given.dtype == dtype:
            return _with_own_facts(given)
        real_only = self.dtype is not None and self.dtype.kind != "c"
        return MatrixFree(self.backend, self.size, dtype, product, real_only, self._state_shape)


def _from_qutip(A: Any, name: str, shape: tuple[int, ...]) -> Any:
    if is_qobj_evo(A):
        raise InputTypeError(
            f"{name} is a QobjEvo, which depends on time; pass it to propagate as A or as one of "
            "its terms, or pass its value at one time"
        )
    if A.issuper and len(shape) > 1:
        raise InputError(
            f"{name} is a superoperator, which acts on stacked columns; pass the state as "
            "qutip.operator_to_vector(rho), or use propagate or expmv"
        )
    return matrix_of(A)


def _with_own_facts(operator: Operator) -> Operator:
    """A stand-in whose products are those of the caller's operator, which may change later."""
    other = copy.copy(operator)
    for method in ("apply", "apply_block", "recur"):
        setattr(other, method, getattr(operator, method))
    return other


def _is_dense(A: object) -> bool:
    """Nested lists, and containers of an array: those of xarray, pandas, HDF5 or a unit library."""
    if isinstance(A, list | tuple):
        return True
    if not hasattr(A, "__array__") or hasattr(A, "matvec") or isinstance(A, np.generic):
        return False
    # Any other object with a product may be far too large to write out.
    is_container = hasattr(A, "to_numpy") or hasattr(A, "units")
    return is_container or not (hasattr(A, "__matmul__") or callable(A))


def _product_of(A: Any, name: str) -> Callable[[Array], object]:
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
