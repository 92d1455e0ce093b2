"""The kinds of operator that are not a sparse matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.registry import home_of, move, same_place
from ..errors import InputError, InputTypeError
from ..typing import ArrayLike, DTypeLike, HostMatrix


class Diagonal:
    """The operator that multiplies entry by entry.

    Parameters
    ----------
    d : array
        The entries. A solver refuses them unless they broadcast to the shape of its state.

    Examples
    --------
    >>> xpexp.expmv(xpexp.Diagonal([0.0, -1.0]), [1.0, 1.0])
    array([1.        , 0.36787944])
    """

    def __init__(self, d: ArrayLike | Array) -> None:
        self.d = d

    def __repr__(self) -> str:
        return f"Diagonal({self.d!r})"


class DiagonalOperator(Operator):
    entries_per_row = 1.0
    multiplies_blocks = True
    declared_diagonal = True

    def __init__(self, backend: Backend, entries: Array) -> None:
        super().__init__(backend, entries.shape[0], backend.dtype_of(entries))
        self.values = entries

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.values * x

    def apply_block(self, x: Array) -> Array:
        return self.values[:, None] * x

    def diagonal(self) -> Array:
        return self.values

    def host_matrix(self) -> HostMatrix:
        import scipy.sparse

        return scipy.sparse.diags_array(self.backend.to_host(self.values), format="csr")


class DenseOperator(Operator):
    multiplies_blocks = True
    _product: Callable[[Array], Array] | None = None

    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__(backend, matrix.shape[0], backend.dtype_of(matrix))
        self.values = matrix
        self.entries_per_row = self.size / 3  # BLAS is about thrice as fast as a sparse product

    def apply(self, x: Array, out: Array | None = None) -> Array:
        if self._product is None:
            self._product = self.backend.dense_product(self.values)
        return self._product(x)

    def apply_block(self, x: Array) -> Array:
        return self.values @ x

    def diagonal(self) -> Array | None:
        backend = self.backend
        xp = backend.xp
        if self.size > 1 and backend.to_host(self.values[0, 1]):  # which spares most a whole pass
            return None
        entries = xp.linalg.diagonal(self.values)
        others = xp.count_nonzero(self.values) - xp.count_nonzero(entries)
        return None if backend.to_host(others) else entries

    def host_matrix(self) -> HostMatrix:
        return self.backend.to_host(self.values)


class WideOperator(DenseOperator):
    """A small matrix whose products and φ functions are made on the host in long double.

    In a stiff system they cancel, and the rounding that is left breaks its conservation laws.
    """

    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__(backend, matrix)
        self._wide = backend.to_host(matrix).astype(np.promote_types(self.dtype, np.longdouble))

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self.backend.asarray(self._wide.dot(self.backend.to_host(x)).astype(self.dtype))

    def host_matrix(self) -> HostMatrix:
        return self._wide


class Stacked(Operator):
    """I ⊗ A: it takes a block of columns as one vector, so that a product is matrix by matrix."""

    single: Operator

    def __init__(self, single: Operator, columns: int) -> None:
        super().__init__(single.backend, single.size * columns, single.dtype)
        self.single = single
        self._shape = single.size, columns
        self.spectrum = single.spectrum
        self.declared_diagonal = single.declared_diagonal
        self.entries_per_row = single.entries_per_row
        if isinstance(single, DenseOperator):
            self.entries_per_row /= 6  # the matrix is read once for all the columns

    def apply(self, x: Array, out: Array | None = None) -> Array:
        xp = self.backend.xp
        return xp.reshape(self.single.apply_block(xp.reshape(x, self._shape)), (-1,))

    def magnitude(self) -> float | None:
        return self.single.facts.norm

    def diagonal(self) -> Array | None:
        if (entries := self.single.facts.diagonal) is None:
            return None
        xp = self.backend.xp
        return xp.reshape(xp.broadcast_to(entries[:, None], self._shape), (-1,))


class MatrixFree(Operator):
    """The caller's product. It may overwrite its argument, reuse its result, or be real only."""

    def __init__(
        self,
        backend: Backend,
        size: int,
        dtype: DTypeLike,
        matvec: Callable[..., Any],
        real_only: bool,
        shape: tuple[int, ...] = (),
    ) -> None:
        """A plain function sees arrays of `shape`, where that is given."""
        super().__init__(backend, size, dtype)
        self._matvec = matvec
        self._real_only = real_only
        self._shape = shape or (size,)
        #: That of the latest product, as the function returned it.
        self.returned_dtype = self.dtype

    def evaluate(self, x: Array) -> Array:
        """The product, in whatever dtype and memory the caller's function gives it."""
        backend = self.backend
        result = self._matvec(backend.xp.reshape(backend.copy(x), self._shape))
        home = home_of(result)
        if home is not None and not same_place(home, backend):
            raise InputError(
                f"the operator returned a {home.name} array on {home.device} for a {backend.name} "
                f"array on {backend.device}; it must stay on its argument's device"
            )
        result = move(backend, result, "the operator's product")
        if tuple(result.shape) not in (self._shape, (self.size,), (self.size, 1), (1, self.size)):
            raise InputError(
                f"the operator returned shape {tuple(result.shape)} for a vector of length "
                f"{self.size}; it must be square"
            )
        self.returned_dtype = backend.dtype_of(result)
        return backend.xp.reshape(result, (self.size,))

    def apply(self, x: Array, out: Array | None = None) -> Array:
        xp = self.backend.xp
        native = self.backend.native(self.dtype)
        if self._real_only and self.dtype.kind == "c":
            real = xp.astype(self.evaluate(xp.real(x)), native)
            return real + 1j * xp.astype(self.evaluate(xp.imag(x)), native)
        result = self.evaluate(x)
        if self.dtype.kind != "c" and self.returned_dtype.kind == "c":
            raise InputTypeError(
                "the operator returned complex values in a real problem; pass complex vectors"
            )
        return xp.astype(result, native, copy=True)


class Scaled(Operator):
    """factor · A, for an A whose products are too large or too small to square."""

    def __init__(self, operator: Operator, factor: float) -> None:
        super().__init__(operator.backend, operator.size, operator.dtype)
        self._operator = operator
        #: The factor is applied in two halves, each of which the dtype can hold.
        self._root = factor**0.5
        self.entries_per_row = operator.entries_per_row
        self.declared_diagonal = operator.declared_diagonal
        self.spectrum = None if operator.spectrum is None else factor * operator.spectrum
        if (resolvent := operator.resolvent) is not None:
            self.resolvent = lambda shift: resolvent(factor * shift)
        self.times_mass = operator.times_mass

    def magnitude(self) -> float | None:
        magnitude = self._operator.magnitude()
        return None if magnitude is None else self._root * (self._root * magnitude)

    def pencil(self) -> tuple[HostMatrix, HostMatrix] | None:
        if (pencil := self._operator.pencil()) is None:
            return None
        return self._root * (self._root * pencil[0]), pencil[1]

    def apply(self, x: Array, out: Array | None = None) -> Array:
        return self._root * self._operator.apply(self._root * x)

    def diagonal(self) -> Array | None:
        entries = self._operator.diagonal()
        return None if entries is None else self._root * (self._root * entries)

    def host_matrix(self) -> HostMatrix:
        matrix = self._operator.host_matrix()
        return None if matrix is None else self._root * (self._root * matrix)


@functools.cache
def _scale_limit(dtype: np.dtype) -> float:
    """Squares of products with two such factors are still far from overflow."""
    return float(np.finfo(dtype).max) ** 0.15


def rescaled(operator: Operator, scale: complex) -> tuple[Operator, complex]:
    """The same product scale · A, with a scale near enough to 1 for the dtype."""
    limit = _scale_limit(operator.dtype)
    if 1 / limit < abs(scale) < limit:
        return operator, scale
    return Scaled(operator, abs(scale)), scale / abs(scale)
