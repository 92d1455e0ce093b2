"""Kernels for the small host arrays that every backend's solvers work with."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from .contract import register_kernel
from .registry import get_backend

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])


def host_kernel(portable: _Kernel) -> _Kernel:
    """Use the NumPy backend's kernel "host.<name>", unless that declines by returning None.

    For a small array the time goes on NumPy's calls, and one compiled call saves most of it.
    """
    name = f"host.{portable.__name__}"
    register_kernel(name, portable)
    compiled = functools.cache(lambda: get_backend("numpy").kernel(name))

    @functools.wraps(portable)
    def kernel(*arguments: Any) -> Any:
        result = compiled()(*arguments)
        return portable(*arguments) if result is None else result

    return kernel  # type: ignore[return-value]
