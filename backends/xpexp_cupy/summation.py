"""A series of fixed degree as one CUDA graph, with its arguments built in."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from xpexp.backend import Array, Operator, Terms
from xpexp.backend.contract import least_safe_square
from xpexp.backend.summation import Summation, Summed

from .graphs import Node, run_of
from .launch import VECTORS, Launch, by_value, recording

if TYPE_CHECKING:
    from .backend import CupyBackend

#: A longer series would take over a tenth of a second to capture. It is replayed from a table.
_MOST_TERMS = 4096


class _Captured(NamedTuple):
    """A graph, and the memory in which it works."""

    graph: Any
    given: Any
    total: Any
    squares: Any
    #: They hold every other array that it points to.
    launches: list[Launch]


class GraphSummation(Summation):
    """A call is a copy in, the graph, a copy out, and one wait for four numbers."""

    def __init__(self, operator: Operator, first: Array, terms: Terms) -> None:
        super().__init__(operator, first, terms)
        self._backend: CupyBackend = operator.backend  # type: ignore[assignment]
        self._kernels = self._backend.module(VECTORS, operator.dtype)
        self._least_square = least_safe_square(operator.dtype)
        captured = self._capture()
        #: A call takes one, and returns it once the device is done with it. So a graph is never
        #: shared, and any stream may be the next to use it.
        self._idle = [] if captured is None else [captured]
        self._has_graph = captured is not None
        self._backend.synchronize()

    def _capture(self) -> _Captured | None:
        backend = self._backend
        operator = self.operator
        count = len(self.terms.gammas)
        if backend.graphs.refusal or count > _MOST_TERMS:
            return None
        given = backend.empty(operator.size, operator.dtype)
        with recording() as opening:
            rows = backend.multiples(self.first, given)
        run = run_of(operator, rows[1], rows[2], self.terms._replace(sums=rows[:1]))
        if run is None:
            return None
        with recording() as closing:
            last_two = (rows[2], rows[1]) if count % 2 else (rows[1], rows[2])
            vectors = [given, rows[0], *map(operator.clear_ghosts, last_two)]
            squares = backend.local_dots([(x, x) for x in vectors])
        steps = [
            _node(launch, words[1:].tobytes())
            for term in run.table
            for launch, words in zip(run.launches, term, strict=False)
        ]
        graph = backend.graphs.of([*map(_node, opening), *steps, *map(_node, closing)])
        if graph is None:
            return None
        return _Captured(graph, given, rows[0], squares, [*opening, *run.launches, *closing])

    def _take(self) -> _Captured | None:
        try:
            return self._idle.pop()
        except IndexError:  # other threads have them all
            return self._capture() if self._has_graph else None

    def __call__(self, v: Array) -> Summed:
        source: Any = self._kernels.array(v, self.operator.size)
        captured = self._take()
        if captured is None:
            return super().__call__(v)
        cupy = self._backend.cupy
        stream = cupy.cuda.get_current_stream()
        captured.given.data.copy_from_device_async(source.data, source.nbytes, stream)
        captured.graph.launch(stream)
        y = cupy.empty(source.size, source.dtype)
        y.data.copy_from_device_async(captured.total.data, source.nbytes, stream)
        squares = captured.squares.get().real.tolist()
        self._idle.append(captured)
        if not self._least_square < min(squares[:2]) <= sum(squares) < math.inf:
            return super().__call__(v)  # which rescales a vector whose square is out of range
        return Summed(y, *map(math.sqrt, squares))


def _node(launch: Launch, packed: bytes | None = None) -> Node:
    argument = launch.slot() if packed is None else by_value(packed)
    return Node(launch.module.function(launch.kernel), launch.grid, argument)
