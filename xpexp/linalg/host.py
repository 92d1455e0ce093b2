"""Work on the small host arrays of every backend: compiled kernels, and BLAS on one thread."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .._fork import PROCESS_LOCK, after_fork
from ..backend.registry import get_backend

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: For matrices between these sizes BLAS wakes threads that then compete with the kernels'.
#: It is for speed alone, and moves the Krylov jobs of benchmarks/expmv.py.
_THREADED_SIZES = 24, 400


@functools.cache
def fused_host_kernel(name: str) -> Callable[..., Any] | None:
    """The NumPy backend's kernel "host.<name>", if it has one. That declines by returning None."""
    backend = get_backend("numpy")
    key = f"host.{name}"
    return backend.kernel(key) if key in backend.kernels else None


def host_kernel(portable: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Use the fused kernel of the same name, wherever it applies.

    For a small array the time goes on NumPy's calls, and one compiled call saves most of it.
    """
    name = portable.__name__

    @functools.wraps(portable)
    def kernel(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        fused = fused_host_kernel(name)
        result = None if fused is None or options else fused(*arguments)
        return portable(*arguments, **options) if result is None else result

    return kernel


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, for the search to find)
    import threadpoolctl

    with PROCESS_LOCK:  # the search holds a lock of the dynamic loader's
        return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _OneThread:
    """A context in which BLAS has one thread.

    The limit is the whole process's, and threadpoolctl lets only the thread that has set it lift
    it. So one thread owns it at a time, and any other goes on with whatever is in force.
    """

    def __init__(self) -> None:
        self._owner: int | None = None
        self._depth = 0
        self._limit = contextlib.ExitStack()
        after_fork(self._forget_other_thread)

    def __enter__(self) -> None:
        libraries = _blas_libraries()
        with PROCESS_LOCK:
            if self._owner is None:
                self._limit.enter_context(libraries.limit(limits=1))
                self._owner = threading.get_ident()
            if self._owner == threading.get_ident():
                self._depth += 1

    def __exit__(self, *exception: object) -> None:
        with PROCESS_LOCK:
            if self._owner == threading.get_ident():
                self._depth -= 1
                if not self._depth:
                    self._release()

    def _release(self) -> None:
        self._owner = None
        self._depth = 0
        self._limit.close()

    def _forget_other_thread(self) -> None:
        if self._owner not in (None, threading.get_ident()):
            self._release()


ONE_THREAD = _OneThread()
_NO_LIMIT = contextlib.nullcontext()


def one_thread(size: int) -> contextlib.AbstractContextManager[None]:
    """The context for work on a dense matrix of `size` rows."""
    smallest, largest = _THREADED_SIZES
    return ONE_THREAD if smallest < size < largest else _NO_LIMIT
