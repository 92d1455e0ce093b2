"""A backend whose arrays the library goes on tracking, so that it differentiates the work."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Backend, register_kernel
from ..backend.autodiff import Differentiable
from ..backend.registry import home_of
from ..batch.exponential import flow


class Traced(Backend):
    """The library's own operations, with the portable kernels. Only a count reaches the host."""

    def __init__(self, library: Differentiable) -> None:
        super().__init__(library.xp, library.device, library.name)
        self._library = library

    def native(self, dtype: Any) -> Any:
        return self._library.native(dtype)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        if not isinstance(home_of(x), Differentiable):
            return self._library.asarray(x, dtype)
        return x if dtype is None else self.xp.astype(x, self.native(dtype), copy=False)

    def copy(self, x: Array) -> Array:
        return self._library.copy(x)

    def to_host(self, x: Any) -> np.ndarray:
        """For what has no derivative, such as a mask."""
        return np.array(x.tolist())

    def kernel(self, name: str) -> Callable[..., Any]:
        if name == "batch.count":
            return _count
        if name == "batch.flow":
            return self._library.kernel("batch.compile")(flow, ("backend", "pieces"))
        return self._library.kernel(name)


@functools.cache
def traced(library: Differentiable) -> Traced:
    """One for each library, so that what has been compiled for it is found again."""
    return Traced(library)


def _count(backend: Backend, x: Any) -> int | None:
    try:
        return int(backend.xp.astype(x, backend.xp.int32))
    except (TypeError, RuntimeError):  # what JAX raises under jit or vmap, and torch under vmap
        return None


# It takes a function, and the names of those arguments that are no arrays.
register_kernel("batch.compile", lambda function, constants: function)
