"""How many threads the compiled kernels may use."""

from __future__ import annotations

import functools
import os
import time
from typing import TYPE_CHECKING

from xpexp._fork import PROCESS_LOCK

from .compiled import kernels
from .quota import cpu_quota

if TYPE_CHECKING:
    from threadpoolctl import LibController

#: The wheels' OpenBLAS never uses more threads than this, whatever is allowed.
_BLAS_MOST = 64
#: The first of these that is set counts. Release 0.1 read the second.
_VARIABLES = "XPEXP_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"

#: This rank's part of the cores, once `share_machine` has been called.
_rank_limit: int | None = None


@functools.lru_cache(maxsize=1)
def _quota_during(period: int) -> float:
    """A container can be resized while it runs, so the files are read again in each period."""
    return cpu_quota()


def _affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cores() -> int:
    """A quota is rounded down, since a thread that spins would use up the part that is over."""
    quota = _quota_during(int(time.monotonic() / 10))
    return max(int(min(_affinity(), quota)), 1)


def _variable(name: str) -> int | None:
    first = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list, by depth
    return int(first) if first.isdigit() and int(first) else None


@functools.cache
def _blas_libraries() -> list[LibController]:
    import threadpoolctl

    with PROCESS_LOCK:  # the search holds a lock of the dynamic loader's
        return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _threadpoolctl_limit(allowed: int) -> int:
    """threadpoolctl cannot see the kernels' pool, so follow the pools that it has lowered."""
    for pool in _blas_libraries():
        # A variable that is meant for BLAS alone is no limit on the kernels.
        own = _variable(f"{pool.internal_api.upper()}_NUM_THREADS") or _variable("OMP_NUM_THREADS")
        now = pool.num_threads
        if now and now < min(own or allowed, allowed, _BLAS_MOST):
            allowed = now
    return allowed


def count() -> int:
    """The threads that a kernel may use now."""
    available = cores()
    asked = next(filter(None, map(_variable, _VARIABLES)), _rank_limit)
    return _threadpoolctl_limit(min(asked or available, available))


def share_machine(processes: int) -> None:
    """Keep the kernels and BLAS to this rank's part of the cores."""
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, for the search to find)

    global _rank_limit
    machine = min(os.cpu_count() or 1, cpu_quota())
    # A launcher that binds ranks has already narrowed the affinity to one rank's part.
    _rank_limit = max(1, min(cores(), int(machine / processes)))
    _blas_libraries.cache_clear()
    for pool in _blas_libraries():
        if pool.num_threads > _rank_limit:
            pool.set_num_threads(_rank_limit)


if kernels is not None:
    kernels.count_threads_with(lambda: count())
