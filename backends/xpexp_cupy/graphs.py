"""Replay a run of recurrence steps as one CUDA graph.

The graph's kernels read their arguments from a table on the device. So a graph depends only on
which kernels it holds, and the host's work for a run is one small upload and one launch.
"""

import collections
import threading
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from xpexp.backend import Array, Operator, Term, Terms

from .launch import THREADS, Launch, PairedTerm, Step, recording

#: A run is padded to a multiple of this with kernels that return at once, so that graphs are few.
_ROUND = 8
#: Shorter runs are launched one by one.
_SHORTEST = 3
_MOST_GRAPHS = 32


def paired(terms: Terms) -> Iterator[Term | PairedTerm]:
    """Every other step feeds the sums for two, which halves the passes over them."""
    count = len(terms.gammas)
    for k in range(count):
        term = terms.at(k)
        if k % 2:
            yield PairedTerm(*term[:-1], terms.firsts[k - 1], terms.weights[k - 1, :])
        elif k == count - 1:
            yield term
        else:
            yield term._replace(first=len(terms.sums))


class Run(NamedTuple):
    """The launches of the `paired` terms, without the Python for each."""

    #: Those of the first two terms. They hold the arrays that the table points to.
    launches: list[Launch]
    #: For each term and each of its kernels: 1, and then the words of its arguments.
    table: np.ndarray


def run_of(operator: Operator, current: Array, previous: Array, terms: Terms) -> Run | None:
    """None unless every term launches the same kernels. It starts nothing."""
    with recording() as launches:
        operator.recur(current, previous, terms.at(0))
        operator.recur(previous, current, terms.at(0))
    half = len(launches) // 2
    shapes = [launch[:3] for launch in launches]
    if not half or shapes[:half] != shapes[half:]:
        return None
    length = max(len(launch.words.packed) for launch in launches)
    joined = b"".join(launch.words.packed.ljust(length, b"\0") for launch in launches)
    two = np.frombuffer(joined, np.int64).reshape(2, half, -1)
    count = len(terms.gammas)
    table = np.ones((count, half, 1 + two.shape[2]), np.int64)
    table[:, :, 1:] = two[np.arange(count) % 2]
    for k in range(half):
        if launches[k].takes_step:
            _fill_steps(table[:, k, 1:], terms)
    return Run(launches, table)


def _fill_steps(steps: np.ndarray, terms: Terms) -> None:
    weights: Any = terms.weights
    count, outputs = weights.shape
    firsts = np.array(terms.firsts)
    firsts[1::2] = firsts[:-1:2]
    firsts[:-1:2] = outputs
    addresses = weights.data.ptr + (np.arange(count) * outputs + firsts) * weights.itemsize
    steps[:, Step.GAMMA] = np.array(terms.gammas, float).view(np.int64)
    steps[:, Step.SUMS] = terms.sums.data.ptr + firsts * terms.sums.strides[0]
    steps[:, Step.WEIGHTS] = addresses
    steps[:, Step.COUNT] = outputs - firsts
    steps[1::2, Step.OWED] = addresses[1::2] - outputs * weights.itemsize


class Node(NamedTuple):
    """A kernel in a graph."""

    function: Any
    grid: tuple[int, ...]
    argument: Any


class _Replayed(NamedTuple):
    graph: Any
    slots: Any


class _Kept(threading.local):
    """A table is filled and read on one stream, so its graph serves that stream alone.

    It serves one thread too, since a per-thread default stream has the same handle in them all.
    """

    def __init__(self) -> None:
        self.graphs: collections.OrderedDict[Any, _Replayed] = collections.OrderedDict()


class Graphs:
    def __init__(self, cupy: Any, enabled: bool) -> None:
        self._cupy = cupy
        #: Why they are not used, if they are not.
        self.refusal = "" if enabled else "they are turned off"
        self._kept = _Kept()

    def replay(self, operator: Operator, current: Array, previous: Array, terms: Terms) -> bool:
        """Whether the steps have been taken, in the memory of the two vectors."""
        if self.refusal or len(terms.gammas) < _SHORTEST:
            return False
        run = run_of(operator, current, previous, terms)
        if run is None:
            return False
        idle = np.zeros((-len(run.table) % _ROUND, *run.table.shape[1:]), np.int64)
        table = np.concatenate([run.table, idle])
        stream = self._cupy.cuda.get_current_stream()
        key = stream.ptr, table.shape, *(launch[:3] for launch in run.launches)
        kept = self._kept.graphs
        replayed = kept.pop(key, None) or self._with_table(run.launches, table.shape)
        if replayed is None:
            return False
        kept[key] = replayed
        if len(kept) > _MOST_GRAPHS:
            kept.popitem(last=False)
        staged = self._cupy.asarray(table)  # through pinned memory, so the host does not wait
        replayed.slots.data.copy_from_device_async(staged.data, table.nbytes, stream)
        replayed.graph.launch(stream)
        return True

    def _with_table(self, launches: list[Launch], shape: tuple[int, ...]) -> _Replayed | None:
        slots = self._cupy.empty(shape, np.int64)
        functions = [launch.module.function(f"{launch.kernel}_replayed") for launch in launches]
        places = np.ndindex(shape[:2])
        graph = self.of([Node(functions[k], launches[k].grid, slots[i, k]) for i, k in places])
        return None if graph is None else _Replayed(graph, slots)

    def of(self, nodes: list[Node]) -> Any:
        """The graph that runs them in turn, or None if the driver makes none."""
        try:
            return self._capture(nodes)
        except MemoryError:
            raise
        except Exception as error:  # whatever a driver without graphs says
            self.refusal = f"capturing one failed ({error})"
            return None

    def _capture(self, nodes: Iterable[Node]) -> Any:
        """Nothing may be compiled, loaded or allocated during it."""
        # Entering a stream and leaving it would forget one that the caller has chosen with `use`.
        stream = self._cupy.cuda.Stream(non_blocking=True)
        stream.begin_capture()
        try:
            for function, grid, argument in nodes:
                function(grid, (THREADS,), (argument,), stream=stream)
        finally:
            graph = stream.end_capture()
        return graph
