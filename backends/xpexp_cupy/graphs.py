"""Replay a run of recurrence steps as one CUDA graph.

The graph's kernels read their arguments from a table on the device. So a graph depends only on
which kernels it holds, and the host's work for a run is one small upload and one launch.
"""

import collections
import threading
from typing import Any

import numpy as np

from xpexp.backend import Array, Operator, Terms

from .launch import THREADS, WORDS, Launch, Step, recording

#: A run is padded to a multiple of this with kernels that return at once, so that graphs are few.
_ROUND = 8
#: Shorter runs are launched one by one.
_SHORTEST = 3
_MOST_GRAPHS = 32


class Graphs:
    def __init__(self, cupy: Any, enabled: bool) -> None:
        self._cupy = cupy
        #: Why they are not used, if they are not.
        self.refusal = "" if enabled else "they are turned off"
        self._kept: collections.OrderedDict[Any, tuple[Any, Any]] = collections.OrderedDict()
        #: Threads may share a stream, and so a table.
        self._lock = threading.Lock()

    def replay(self, operator: Operator, current: Array, previous: Array, terms: Terms) -> bool:
        """Whether the steps have been taken, in the memory of the two vectors."""
        if self.refusal or len(terms.gammas) < _SHORTEST:
            return False
        with recording() as launches:
            operator.recur(current, previous, terms.at(0))
            operator.recur(previous, current, terms.at(0))
        if not launches:
            return False
        table = _table(launches, terms)
        stream = self._cupy.cuda.get_current_stream()
        key = stream.ptr, len(table), *(launch[:3] for launch in launches)
        with self._lock:
            try:
                is_kept = key in self._kept
                graph, slots = (
                    self._kept.pop(key) if is_kept else self._capture(launches, table.shape)
                )
            except MemoryError:
                raise
            except Exception as error:  # whatever a driver without graphs says
                self.refusal = f"capturing one failed ({error})"
                return False
            self._kept[key] = graph, slots
            if len(self._kept) > _MOST_GRAPHS:
                self._kept.popitem(last=False)
            staged = self._cupy.asarray(table)  # through pinned memory, so the host does not wait
            slots.data.copy_from_device_async(staged.data, table.nbytes, stream)
            graph.launch(stream)
        return True

    def _capture(self, launches: list[Launch], shape: tuple[int, ...]) -> tuple[Any, Any]:
        cupy = self._cupy
        slots = cupy.empty(shape, np.int64)
        # Nothing may be compiled or loaded during a capture.
        functions = [launch.module.function(f"{launch.kernel}_replayed") for launch in launches]
        # Entering a stream and leaving it would forget one that the caller has chosen with `use`.
        stream = cupy.cuda.Stream(non_blocking=True)
        stream.begin_capture()
        try:
            for term, k in np.ndindex(shape[:2]):
                functions[k](launches[k].grid, (THREADS,), (slots[term, k],), stream=stream)
        finally:
            graph = stream.end_capture()
        return graph, slots


def _table(launches: list[Launch], terms: Terms) -> np.ndarray:
    """The arguments for each term and each of its kernels, from those of two terms."""
    count = len(terms.gammas)
    weights = terms.weights
    two = np.array([launch.slot()["words"] for launch in launches]).reshape(2, -1, WORDS)
    table = np.tile(two, (-(-count // _ROUND) * _ROUND // 2, 1, 1))
    table[:count, :, -1] = 1
    firsts = np.array(terms.firsts)
    outputs = weights.shape[1]
    for k in (k for k in range(two.shape[1]) if launches[k].takes_step):
        steps = table[:count, k]
        places = np.arange(count) * outputs + firsts
        steps[:, Step.GAMMA] = np.array(terms.gammas, float).view(np.int64)
        steps[:, Step.SUMS] = terms.sums.data.ptr + firsts * terms.sums.strides[0]
        steps[:, Step.WEIGHTS] = weights.data.ptr + places * weights.itemsize  # type: ignore[attr-defined]
        steps[:, Step.COUNT] = outputs - firsts
    return table
