"""How many threads the compiled kernels may use."""

import functools
import os
from typing import Any

from .compiled import kernels

#: The wheels' OpenBLAS never uses more threads than this, whatever is allowed.
_BLAS_MOST = 64
#: The first of these that is set counts. Release 0.1 read the second.
_VARIABLES = "XPEXP_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"

_thread_limit: int | None = None


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _variable(name: str) -> int | None:
    first = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list, by depth
    return int(first) if first.isdigit() and int(first) else None


@functools.cache
def _thread_pools() -> list[Any]:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _threadpoolctl_limit(allowed: int) -> int:
    """threadpoolctl cannot see the kernels' pool, so follow the pools that it has lowered."""
    for pool in _thread_pools():
        # A variable that is meant for BLAS alone is no limit on the kernels.
        own = _variable(f"{pool.internal_api.upper()}_NUM_THREADS") or _variable("OMP_NUM_THREADS")
        if (now := pool.num_threads) and now < min(own or allowed, allowed, _BLAS_MOST):
            allowed = now
    return allowed


def count() -> int:
    """The threads that a kernel may use now."""
    asked = next(filter(None, map(_variable, _VARIABLES)), _thread_limit)
    return _threadpoolctl_limit(min(asked or cores(), cores()))


def recount() -> None:
    """Have this thread's next large kernel look at the limits again."""
    if kernels is not None:
        kernels.count_threads_with(count)


def share_machine(processes: int) -> None:
    """Take this process's share of the cores, unless a variable says otherwise."""
    import threadpoolctl

    global _thread_limit
    machine = os.cpu_count() or 1
    # A launcher that binds ranks has already narrowed the affinity to one rank's share.
    _thread_limit = max(1, min(cores(), machine // processes))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", str(_thread_limit))
    threadpoolctl.threadpool_limits(_thread_limit, user_api="blas")
    recount()


recount()
