"""When the compiled kernels are used, and on how many threads."""

import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

#: Shorter vectors stay with NumPy, which spares a small problem the import of Numba.
COMPILED_SIZE = 16_384
#: The wheels' OpenBLAS never uses more threads than this, whatever is allowed.
_BLAS_MOST = 64

_thread_limit: int | None = None
_forked_after_use = False
#: Numba's plainest thread pool aborts the process if two threads launch at once. A kernel fills
#: the cores anyway, so launches take turns on every pool.
_launching = threading.Lock()
_local = threading.local()


def _after_fork() -> None:
    # GNU OpenMP kills a forked child that uses the threads of its parent.
    global _forked_after_use, _launching
    _launching = threading.Lock()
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


def _variable(name: str) -> int | None:
    first = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list, by depth
    return int(first) if first.isdigit() and int(first) else None


@functools.lru_cache(maxsize=1)
def _thread_pools(numba_is_loaded: bool) -> list[Any]:
    """The search is slow, so it is repeated only when Numba may have brought OpenMP in."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().lib_controllers


def _threadpoolctl_limit(allowed: int) -> int:
    """threadpoolctl cannot see Numba, so follow the pools that it has lowered."""
    for pool in _thread_pools("numba" in sys.modules):
        # A variable that is meant for BLAS alone is no limit on the kernels.
        own = _variable(f"{pool.internal_api.upper()}_NUM_THREADS") or _variable("OMP_NUM_THREADS")
        if (now := pool.num_threads) and now < min(own or allowed, allowed, _BLAS_MOST):
            allowed = now
    return allowed


def count() -> int:
    """The threads that a kernel may use now."""
    asked = _variable("NUMBA_NUM_THREADS") or _variable("OMP_NUM_THREADS") or _thread_limit
    return _threadpoolctl_limit(min(asked or cores(), cores()))


def recount() -> None:
    """Have this thread's next launch look at the limits again."""
    _local.count = None


def launch(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Run a threaded kernel within the limits, and leave Numba's own setting as it was."""
    numba = sys.modules["numba"]
    with _launching:
        if getattr(_local, "count", None) is None:
            _local.numba_count = numba.get_num_threads()
            _local.count = min(count(), _local.numba_count)
        if _local.count == _local.numba_count:
            return kernel(*arguments)
        numba.set_num_threads(_local.count)
        try:
            return kernel(*arguments)
        finally:
            numba.set_num_threads(_local.numba_count)


def share_machine(processes: int) -> None:
    """Take this process's share of the cores, unless NUMBA_NUM_THREADS says otherwise."""
    import threadpoolctl

    global _thread_limit
    machine = os.cpu_count() or 1
    # A launcher that binds ranks has already narrowed the affinity to one rank's share.
    _thread_limit = max(1, min(cores(), machine // processes))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", str(_thread_limit))
    threadpoolctl.threadpool_limits(_thread_limit, user_api="blas")
    recount()
