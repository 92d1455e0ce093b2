"""Many states or observations as the rows of one array, made a batch at a time."""

import numpy as np

from ...backend import Array, Backend
from ..systems.base import System
from ..systems.shaped import ShapedSystem


class Rows:
    """With a `capacity` they are written in place, if the backend's arrays can be changed."""

    def __init__(self, backend: Backend, like: Array, capacity: int | None = None) -> None:
        """`like` has at least one row, of the shape and the dtype of those to come."""
        self._backend = backend
        self._parts = [like[:0, ...]]
        self._whole: Array | None = None
        self.count = 0
        if capacity is not None and is_writable(backend):
            shape = (capacity, *like.shape[1:])
            self._whole = backend.xp.empty(shape, dtype=like.dtype)

    def append(self, rows: Array) -> None:
        """It may keep `rows` itself."""
        stop = self.count + rows.shape[0]
        if self._whole is None:
            self._parts.append(rows)
        else:
            self._whole[self.count : stop, ...] = rows
        self.count = stop

    def array(self) -> Array:
        if self._whole is None:
            return self._backend.xp.concat(self._parts)
        if self.count < self._whole.shape[0]:
            return self._backend.copy(self._whole[: self.count, ...])
        return self._whole


def is_writable(backend: Backend) -> bool:
    """A backend whose arrays may be immutable holds a block as a list."""
    return not isinstance(backend.block(1, 1, np.float32), list)


def decoded(system: System, rows: Array) -> Array:
    """The system's own states as the caller's, each flattened. It may be `rows` itself."""
    if not (isinstance(system, ShapedSystem) and system.is_split):
        return rows
    parts = system.backend.asarray(rows, system.outer_dtype)
    return parts[:, : system.length] + 1j * parts[:, system.length :]


def weighted(backend: Backend, weights: np.ndarray, table: Array) -> Array:
    """Row k is Σ_j weights[k, j] table[j], for real weights on the host."""
    if backend.xp is np and table.flags.c_contiguous:  # type: ignore[attr-defined]
        # Seen as real numbers, a complex table takes a quarter of the operations.
        real = table.view(table.real.dtype)  # type: ignore[attr-defined]
        return (weights.astype(real.dtype, copy=False) @ real).view(table.dtype)
    return backend.asarray(weights, backend.dtype_of(table)) @ table
