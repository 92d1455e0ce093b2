"""What `observe=` keeps of a state: its product with a matrix, or the value of a function."""

import math

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.registry import home_of
from ..errors import InputError
from ..typing import Observation
from .convert import is_function, read_array, working_dtype
from .indices import check_indices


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
        return self.backend.xp.stack([self._of(states[k, :]) for k in range(states.shape[0])])

    def _of(self, state: Array) -> Array:
        backend = self.backend
        value = self._function(backend.xp.reshape(backend.copy(state), self.state_shape))  # type: ignore[operator]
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
        if home is not None and home.is_sparse(C):
            matrix = home.host_sparse(C)
            check_indices(matrix, "observe")
            self._dtype = _holding(dtype, matrix.dtype)
            self._sparse = backend.sparse(matrix.copy(), self._dtype)
            entries = self._sparse.values
            given_shape = tuple(matrix.shape)
        else:
            entries = read_array(backend, C, "observe")
            self._dtype = _holding(dtype, backend.dtype_of(entries))
            entries = backend.copy(backend.asarray(entries, self._dtype))
            given_shape = tuple(entries.shape)
        widths = {math.prod(shape), *shape[:1]} if len(shape) == 2 else {math.prod(shape)}
        if len(given_shape) not in (1, 2) or given_shape[-1] not in widths:
            raise InputError(
                f"observe must be a function, or a matrix with {math.prod(shape)} columns for a "
                f"state of shape {shape}, not of shape {given_shape}"
            )
        if not backend.to_host(backend.xp.all(backend.xp.isfinite(entries))):
            raise InputError("observe contains NaN or Inf; its entries must be finite")
        self._width = given_shape[-1]
        if self._sparse is None:
            self._dense = backend.xp.reshape(entries, (-1, self._width))
        columns = shape[1:] if len(shape) == 2 and self._width == shape[0] else ()
        self._value_shape = (*given_shape[:-1], *columns)

    def of_rows(self, states: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        count = states.shape[0]
        blocks = xp.reshape(backend.asarray(states, self._dtype), (count, self._width, -1))
        if self._sparse is not None:
            parts = [self._sparse_product(blocks[k, ...]) for k in range(count)]
            values = xp.stack(parts)
        elif blocks.shape[2] == 1:
            values = blocks[:, :, 0] @ self._dense.T
        else:
            values = self._dense @ blocks
        # Each rank has its own columns of C.
        values = backend.team.sum(xp.reshape(values, (-1,)))
        return xp.reshape(values, (count, *self._value_shape))

    def _sparse_product(self, block: Array) -> Array:
        assert self._sparse is not None
        if block.shape[1] == 1:
            return self._sparse.apply(self.backend.asarray(block[:, 0]))
        return self._sparse.apply_block(block)


def _holding(state: np.dtype, matrix: np.dtype) -> np.dtype:
    """The state sets the precision, and either can make it complex."""
    return working_dtype(state, np.complex64 if matrix.kind == "c" else None)


def read_observer(
    backend: Backend, given: Observation, shape: tuple[int, ...], dtype: np.dtype
) -> Observer:
    if is_function(given):
        return _ByFunction(backend, shape, given)
    return _ByMatrix(backend, shape, dtype, given)
