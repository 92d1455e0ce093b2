"""Measure what `Backend.costs` assumes. Many operations are queued for each wait."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Backend
from ..backend.costs import Costs

_TRIALS = 3


def seconds_each(backend: Backend, run: Callable[[], object], repeats: int) -> float:
    """The least of a few trials, after a run that compiles."""
    least = math.inf
    with backend.working():
        run()
        for _ in range(_TRIALS):
            backend.synchronize()
            start = time.perf_counter()
            for _ in range(repeats):
                run()
            backend.synchronize()
            least = min(least, time.perf_counter() - start)
    return least / repeats


def measured_costs(backend: Backend, level: int) -> Costs:
    """At level 6, a vector has 64 MB and a dense matrix 1,024 rows."""
    size = 2 ** (2 * level + 11)
    rows = 2 ** (level + 4)
    short = backend.asarray(np.ones(8))
    host = np.ones(size)
    long = backend.asarray(host)
    matrix: Any = backend.asarray(np.ones((rows, rows)))

    def microseconds(run: Callable[[], object], repeats: int) -> float:
        return 1e6 * seconds_each(backend, run, repeats)

    def call_and_wait() -> np.ndarray:
        return backend.to_host(backend.combine([2], [short]))

    call = microseconds(lambda: backend.combine([2], [short]), 2**level + 1)
    return Costs(
        call=call,
        wait=max(microseconds(call_and_wait, 2**level + 1) - call, 0.0),
        entry=microseconds(lambda: backend.combine([2], [long]), level + 1) / (2 * size),
        flop=microseconds(lambda: matrix @ matrix, 1) / (2 * rows**3),
        transfer=microseconds(lambda: backend.to_host(backend.asarray(host)), 1)
        / (2 * host.nbytes),
    )
