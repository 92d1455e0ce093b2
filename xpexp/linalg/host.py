"""Kernels for the small host arrays that every backend's solvers work with."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from ..backend.registry import get_backend

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])


@functools.cache
def fused_host_kernel(name: str) -> Callable[..., Any] | None:
    """The NumPy backend's kernel "host.<name>", if it has one. That declines by returning None."""
    backend, key = get_backend("numpy"), f"host.{name}"
    return backend.kernel(key) if key in backend.kernels else None


def host_kernel(portable: _Kernel) -> _Kernel:
    """Use the fused kernel of the same name, wherever it serves.

    For a small array the time goes on NumPy's calls, and one compiled call saves most of it.
    """
    name = portable.__name__

    @functools.wraps(portable)
    def kernel(*arguments: Any) -> Any:
        fused = fused_host_kernel(name)
        result = fused and fused(*arguments)
        return portable(*arguments) if result is None else result

    return kernel  # type: ignore[return-value]
