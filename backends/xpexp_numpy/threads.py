"""When the compiled kernels are used, and on how many threads."""

import functools
import os
import sys
from types import ModuleType

#: Shorter vectors stay with NumPy, which spares a small problem the import of Numba.
COMPILED_SIZE = 16_384

_thread_limit: int | None = None
_forked_after_use = False


def _after_fork() -> None:
    # GNU OpenMP kills a forked child that uses the threads of its parent.
    global _forked_after_use
    _forked_after_use = _forked_after_use or "numba.np.ufunc.omppool" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def usable() -> bool:
    return not _forked_after_use


def repays(size: int) -> bool:
    return size >= COMPILED_SIZE and not _forked_after_use


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def count() -> int:
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return int(asked) if asked.isdigit() else _thread_limit or cores()


def share_machine(processes: int) -> None:
    """Take this process's share of the cores, unless NUMBA_NUM_THREADS says otherwise."""
    import threadpoolctl

    global _thread_limit
    machine = os.cpu_count() or 1
    # A launcher that binds ranks has already narrowed the affinity to one rank's share.
    _thread_limit = max(1, min(cores(), machine // processes))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", str(_thread_limit))
    threadpoolctl.threadpool_limits(_thread_limit, user_api="blas")
    kernels.cache_clear()


@functools.cache
def kernels() -> ModuleType:
    """The vector kernels. Loading them starts Numba's threads."""
    import numba

    from . import vector_kernels

    if _thread_limit is not None:
        numba.set_num_threads(min(count(), numba.config.NUMBA_NUM_THREADS))
    return vector_kernels
