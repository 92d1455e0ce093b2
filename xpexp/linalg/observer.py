"""What `observe=` keeps of a state: its product with a matrix, or the value of a function."""

import math
from typing import Any

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.contract import is_scipy_sparse
from ..backend.registry import home_of
from ..errors import InputError
from ..typing import Observation
from .convert import is_function, read_array, working_dtype
from .indices import check_indices
from .qobj import Expectations, expectations_of

#: These cannot change, and so need no copy.
_NUMPY_SCALARS = frozenset({np.float64, np.complex128, np.float32, np.complex64})
#: A sparse matrix with no more places than this is faster as a dense one.
_DENSE_ENTRIES = 4096
#: States of this length take a sparse product each, which costs less than to transpose them.
_LONG = 2048
#: The entries of the products with kets that are held at once.
_HELD_PRODUCTS = 2**16


class Observer:
    """For states of one shape and dtype, each held flat in C order."""

    #: Whether it is linear, so that a sum of states can be observed term by term.
    is_linear = False

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        self.backend = backend
        self.state_shape = shape

    def of_rows(self, states: Array) -> Array:
        """The observations of the rows of `states`, with those as the first axis."""
        raise NotImplementedError


class _ByFunction(Observer):
    def __init__(self, backend: Backend, shape: tuple[int, ...], function: Observation) -> None:
        super().__init__(backend, shape)
        self._function = function
        self._value_shape: tuple[int, ...] | None = None

    def of_rows(self, states: Array) -> Array:
        xp = self.backend.xp
        # The function may overwrite its argument.
        states = xp.reshape(self.backend.copy(states), (states.shape[0], *self.state_shape))
        values = [self._of(states[k, ...]) for k in range(states.shape[0])]
        return np.array(values) if xp is np else xp.stack(values)

    def _of(self, state: Array) -> Array:
        backend = self.backend
        value = self._function(state)  # type: ignore[operator]
        if backend.xp is not np or type(value) not in _NUMPY_SCALARS:
            if isinstance(value, list | tuple) and value and backend.xp is not np:
                value = backend.xp.stack([backend.asarray(entry) for entry in value])
            value = backend.copy(read_array(backend, value, "the result of observe"))
        if self._value_shape not in (None, tuple(value.shape)):
            raise InputError(
                f"observe returned shape {tuple(value.shape)} after {self._value_shape}; it must "
                "return one shape"
            )
        self._value_shape = tuple(value.shape)
        return value


class _ByMatrix(Observer):
    """C acts on the flattened state, or on each column of a block. It may be a single row."""

    is_linear = True

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], dtype: np.dtype, C: Observation
    ) -> None:
        super().__init__(backend, shape)
        home = home_of(C)
        self._sparse: Operator | None = None
        matrix: Any = None
        if home is not None and home.is_sparse(C):
            matrix = C if is_scipy_sparse(C) else home.host_sparse(C)
            given_shape = tuple(matrix.shape)
            if matrix.ndim == 1:
                matrix = matrix.reshape((1, -1)).tocsr()
            check_indices(matrix, "observe")
            if math.prod(given_shape) <= _DENSE_ENTRIES:
                C = matrix.toarray().reshape(given_shape)
                matrix = None
        if matrix is not None:
            self._dtype = holding(dtype, matrix.dtype)
            self._sparse = backend.sparse(matrix.copy(), self._dtype)
            entries = self._sparse.values
        else:
            entries = read_array(backend, C, "observe")
            self._dtype = holding(dtype, backend.dtype_of(entries))
            entries = backend.copy(backend.asarray(entries, self._dtype))
            given_shape = tuple(entries.shape)
        columns = columns_of(given_shape, shape)
        if not backend.to_host(backend.xp.all(backend.xp.isfinite(entries))):
            raise InputError("observe contains NaN or Inf; its entries must be finite")
        self._width = given_shape[-1]
        if self._sparse is None:
            self._dense = backend.xp.reshape(entries, (math.prod(given_shape[:-1]), self._width))
        self._columns = math.prod(columns)
        self._value_shape = (*given_shape[:-1], *columns)

    def of_rows(self, states: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        count = states.shape[0]
        blocks = xp.reshape(
            backend.asarray(states, self._dtype), (count, self._width, self._columns)
        )
        if self._sparse is not None:
            values = self._sparse_product(blocks)
        elif blocks.shape[2] == 1:
            values = blocks[:, :, 0] @ self._dense.T
        else:
            values = self._dense @ blocks
        # Each rank has its own columns of C.
        values = backend.team.sum(xp.reshape(values, (-1,)))
        return xp.reshape(values, (count, *self._value_shape))

    def _sparse_product(self, blocks: Array) -> Array:
        assert self._sparse is not None
        backend = self.backend
        xp = backend.xp
        count, width, columns = blocks.shape
        if columns == 1 and (count == 1 or width >= _LONG):
            states = (backend.asarray(blocks[k, :, 0]) for k in range(count))
            return xp.stack([self._sparse.apply(state) for state in states])
        side_by_side = backend.asarray(xp.reshape(xp.moveaxis(blocks, 0, 1), (width, -1)))
        products = xp.reshape(self._sparse.apply_block(side_by_side), (-1, count, columns))
        return xp.moveaxis(products, 1, 0)


class _ByExpectations(Observer):
    """⟨ψ|O|ψ⟩ of a ket, or tr(Oρ) of a density matrix."""

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], dtype: np.dtype, given: Expectations
    ) -> None:
        super().__init__(backend, shape)
        self._given = given
        self._products = _ByMatrix(backend, shape, dtype, given.matrix)
        self.is_linear = not given.of_ket

    def of_rows(self, states: Array) -> Array:
        xp = self.backend.xp
        count, size = states.shape
        if self.is_linear:
            return xp.reshape(self._products.of_rows(states), (count, *self._given.shape))
        # Each ket's products are as large as all the operators, so few are held at once.
        rows = max(_HELD_PRODUCTS // self._given.matrix.shape[0], 1)
        values = []
        for first in range(0, count, rows):
            kets = states[first : min(first + rows, count), :]
            products = xp.reshape(self._products.of_rows(kets), (kets.shape[0], -1, size))
            values.append(xp.sum(xp.conj(kets)[:, None, :] * products, axis=2))
        return xp.reshape(xp.concat(values), (count, *self._given.shape))


def columns_of(matrix_shape: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """(k,) if a matrix acts on each of a block's k columns, and () if on the flattened state."""
    width = matrix_shape[-1] if len(matrix_shape) in (1, 2) else None
    if len(shape) == 2 and width == shape[0]:
        return shape[1:]
    if width != math.prod(shape):
        raise InputError(
            f"observe must be a function, or a matrix with {math.prod(shape)} columns for a "
            f"state of shape {shape}, not of shape {matrix_shape}"
        )
    return ()


def holding(state: np.dtype, matrix: np.dtype) -> np.dtype:
    """The state sets the precision, and either can make it complex."""
    return working_dtype(state, np.complex64 if matrix.kind == "c" else None)


def read_observer(
    backend: Backend, given: Observation, shape: tuple[int, ...], dtype: np.dtype
) -> Observer:
    if is_function(given):
        return _ByFunction(backend, shape, given)
    expectations = expectations_of(given, shape)
    if expectations is not None:
        return _ByExpectations(backend, shape, dtype, expectations)
    return _ByMatrix(backend, shape, dtype, given)
