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
    from threadpoolctl import LibController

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
def _blas_libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, for the search to find)
    import threadpoolctl

    with PROCESS_LOCK:  # the search holds a lock of the dynamic loader's
        return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """A context in which BLAS has one thread.

    The limit is the whole process's, so the first caller in sets it and the last one out lifts it.
    """

    def __init__(self) -> None:
        #: The identity of each thread that is within, once for each time that it entered.
        self._holders: list[int] = []
        self._lowered: list[tuple[LibController, int]] = []
        after_fork(self._forget_other_threads)

    def held(self) -> _OneThread:
        return self

    def __enter__(self) -> None:
        libraries = _blas_libraries()
        with PROCESS_LOCK:
            if not self._holders:
                for library in libraries:
                    threads = library.get_num_threads()
                    if threads and threads > 1:
                        self._lowered.append((library, threads))
                        library.set_num_threads(1)
            self._holders.append(threading.get_ident())

    def __exit__(self, *exception: object) -> None:
        with PROCESS_LOCK:
            self._holders.remove(threading.get_ident())
            self._lift_if_unused()

    def _lift_if_unused(self) -> None:
        while self._lowered and not self._holders:
            library, threads = self._lowered.pop()
            library.set_num_threads(threads)

    def _forget_other_threads(self) -> None:
        self._holders = [holder for holder in self._holders if holder == threading.get_ident()]
        self._lift_if_unused()


ONE_THREAD = _OneThread()
_NO_LIMIT = contextlib.nullcontext()


def one_thread(size: int) -> contextlib.AbstractContextManager[None]:
    """The context for work on a dense matrix of `size` rows."""
    smallest, largest = _THREADED_SIZES
    return ONE_THREAD if smallest < size < largest else _NO_LIMIT
