"""Time a few jobs on each backend, and check that the backends agree."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import shallow_water as sw
from ..api import expmv, solve_ivp
from ..backend import Array, Backend

#: A job is repeated for about this many seconds, or this many times, and the shortest run counts.
_BUDGET = 2.0
_MOST_RUNS = 50
#: A job that measures bandwidth is queued this many times for each wait.
_QUEUED = 8


class Job(NamedTuple):
    name: str
    run: Callable[[], Array]
    #: The relative difference that two right answers may have.
    tolerance: float
    #: The bytes that it cannot avoid moving, where they are known.
    traffic: int = 0


class Timing(NamedTuple):
    seconds: float
    result: np.ndarray
    job: Job


def _bandwidth_jobs(backend: Backend, level: int) -> Iterator[Job]:
    """At level 6 each moves over 230 MB, which no cache holds.

    The matrix has five diagonals that vary, so a product moves at least seven numbers a row.
    """
    side = 2 ** (level + 5)
    size = side**2
    entries = 1 + np.cos(np.arange(size, dtype=float)) / 2
    offsets = [-side, -1, 0, 1, side]
    bands = scipy.sparse.dia_array(([entries] * 5, offsets), shape=(size, size))
    A = backend.sparse(bands.tocsr(), float)
    v = backend.asarray(entries)
    long = backend.xp.concat([v] * 4)
    yield Job("copy", lambda: backend.combine([1], [long])[:1], 0.0, 8 * entries.nbytes)
    yield Job("product", lambda: A.apply(v), 1e-14, 7 * entries.nbytes)


def _jobs(backend: Backend, level: int) -> Iterator[Job]:
    """At level 6, the matrix is that of 512² points, and the batch has 4,096 members."""
    yield from _bandwidth_jobs(backend, level)
    side = 2 ** (level + 3)
    line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(side, side))
    A = backend.sparse(scipy.sparse.kronsum(line, line, format="csr"), float)
    v = backend.asarray(1 + np.cos(np.arange(side**2) ** 2.0) / 2)
    yield Job("φ action", lambda: expmv(A, v, 50), 2e-7)

    def reaction() -> Array:
        options: dict[str, Any] = {"linear": A, "t_eval": [5], "autonomous": True, "rtol": 1e-4}
        return solve_ivp(lambda t, y: y * (1 - y) / 9, (0, 5), v, **options).y

    yield Job("solve_ivp", reaction, 1e-3)
    members = 4**level
    mu = np.geomspace(10, 1000, members)
    stiffness = backend.asarray(mu)
    start = backend.asarray(np.column_stack([np.full(members, 2.0), -2 / (3 * mu)]))

    def oscillators(t: Array, y: Array) -> Array:
        """Van der Pol's, each with its own stiffness."""
        x = y[:, 0]
        speed = y[:, 1]
        return backend.xp.stack([speed, stiffness * (1 - x * x) * speed - x], axis=1)

    def ensemble() -> Array:
        options: dict[str, Any] = {"autonomous": True, "first_step": 0.2, "rtol": 1e-3}
        return solve_ivp(oscillators, (0, 2), start, batch=True, **options).y

    yield Job("batch", ensemble, 1e-3)
    model = sw.Model.from_case("rossby_haurwitz", level, backend)
    yield Job("shallow water, a day", lambda: sw.simulate(model, 1).y, 1e-5)


def time_jobs(backend: Backend, level: int) -> Iterator[Timing]:
    """The first run compiles, and is not counted."""
    for job in _jobs(backend, level):
        result = backend.to_host(job.run())
        times: list[float] = []
        queued = _QUEUED if job.traffic else 1
        while queued * sum(times) < _BUDGET and len(times) < _MOST_RUNS:
            with backend.working():
                start = time.perf_counter()
                for _ in range(queued):
                    job.run()
                backend.synchronize()
                times.append((time.perf_counter() - start) / queued)
        yield Timing(min(times), result, job)
