"""What a run keeps: states at the wanted times, the dense solution, and events."""

import math
from typing import Any

import numpy as np

from ...backend import Array
from ...linalg.observer import Observer, read_observer
from ..call import IvpCall
from ..integrator import Integrator
from ..polynomials import Batch
from .dense import DenseSolution, Segment, columns
from .events import Event, record_events
from .rows import Rows, decoded, weighted

#: States are formed from a polynomial this many entries at a time, or this many states if more.
_FORMED_ENTRIES = 2**17
_FORMED_STATES = 8


class Collector:
    def __init__(self, integrator: Integrator, call: IvpCall) -> None:
        self._integrator = integrator
        self._system = system = integrator.system
        self._backend = backend = system.backend
        t = integrator.t
        self._first = system.decode(integrator.y)
        #: None if every step is kept.
        self._wanted = call.output_times
        #: The wanted times, with the sign that makes them ascend.
        self._ascending = np.empty(0)
        if self._wanted is not None:
            self._ascending = self._wanted if integrator.direction > 0 else -self._wanted
        #: No step that ends before this, with that sign, has an output.
        self._next_wanted = -math.inf
        self._step_times = [t]

        #: That of one output.
        self._shape = tuple(self._first.shape)
        self._observer: Observer | None = None
        first = backend.xp.reshape(self._first, (1, -1))
        if call.observe is not None:
            dtype = backend.dtype_of(first)
            self._observer = read_observer(backend, call.observe, self._shape, dtype)
            first = self._observer.of_rows(first)
            self._shape = tuple(first.shape[1:])
            first = backend.xp.reshape(first, (1, -1))
        self._rows = Rows(backend, first, self._capacity(call))
        if self._wanted is None or t in self._wanted[:1]:
            self._rows.append(first)

        self.solution = DenseSolution(backend, t, self._first) if call.dense_output else None
        self._reports_events = call.events is not None
        self._events = [
            Event(function, call.args, system, t, integrator.y) for function in call.event_functions
        ]

    def _capacity(self, call: IvpCall) -> int | None:
        """None if the run may end early, or a function may return another dtype later."""
        may_stop = call.callback is not None or any(
            getattr(event, "terminal", False) for event in call.event_functions
        )
        has_one_dtype = self._observer is None or self._observer.is_linear
        if self._wanted is None or may_stop or not has_one_dtype:
            return None
        return len(self._wanted)

    def record_step(self) -> bool:
        """Keep the output of the latest step, and say whether an event has ended the run."""
        integrator = self._integrator
        if integrator.latest is None:  # a system with no unknowns jumps to the end
            for _ in self._times_up_to(integrator.t):
                self._keep_current()
            return False

        segment = None
        if self._events or self.solution is not None:
            segment = Segment(integrator)
        elif integrator.direction * integrator.t < self._next_wanted:
            return False
        stop = None
        if segment is not None and self._events:
            stop = record_events(self._events, segment)
        end = integrator.t if stop is None else stop
        if segment is not None and self.solution is not None:
            self.solution._append(segment, end, self._system.decode)

        times = self._times_up_to(end)
        has_end = len(times) > 0 and times[-1] == integrator.t
        inner = times[:-1] if has_end else times
        if len(inner):
            segment = segment or Segment(integrator)
            for batch in segment.batches(inner):
                self._keep(batch)
        if has_end:
            self._keep_current()
        return stop is not None

    def _times_up_to(self, end: float) -> np.ndarray:
        if self._wanted is None:
            self._step_times.append(end)
            return np.array([end])
        count = self._ascending.searchsorted(self._integrator.direction * end, "right")
        self._next_wanted = float(self._ascending[count]) if count < len(self._wanted) else math.inf
        return self._wanted[self._rows.count : count]

    def _keep_current(self) -> None:
        self._keep(Batch(None, self._backend.copy(self._integrator.y)[None, :]))

    def _keep(self, batch: Batch) -> None:
        weights = batch.weights
        table = decoded(self._system, batch.table)
        if weights is None:
            self._rows.append(self._observed(table))
            return
        # Decoding is linear over the reals, and so is a matrix. Neither needs the states formed.
        observer = self._observer
        by_terms = observer is not None and observer.is_linear and len(weights) > table.shape[0]
        if by_terms:
            table = self._observed(table)
        entries = self._system.total_size // self._backend.team.size
        count = len(weights) if by_terms else max(_FORMED_ENTRIES // entries, _FORMED_STATES)
        for first in range(0, len(weights), count):
            rows = weighted(self._backend, weights[first : first + count], table)
            self._rows.append(rows if by_terms else self._observed(rows))

    def _observed(self, states: Array) -> Array:
        if self._observer is None:
            return states
        return self._backend.xp.reshape(self._observer.of_rows(states), (states.shape[0], -1))

    def times(self) -> np.ndarray:
        times = self._step_times if self._wanted is None else self._wanted
        return np.array(times[: self._rows.count])

    def values(self) -> Array:
        """The states, or their observations, with time as the last axis."""
        xp = self._backend.xp
        rows = xp.reshape(self._rows.array(), (self._rows.count, *self._shape))
        return xp.moveaxis(rows, 0, -1)

    def event_times(self) -> list[np.ndarray] | None:
        if not self._reports_events:
            return None
        return [np.array(event.times) for event in self._events]

    def event_states(self) -> list[Array] | None:
        """With time as the first axis, as in SciPy."""
        if not self._reports_events:
            return None
        return [self._states_at(event) for event in self._events]

    def _states_at(self, event: Event) -> Array:
        backend = self._system.backend
        states = [self._system.decode(state) for state in event.states]
        stacked = backend.xp.moveaxis(columns(backend, states, self._first), -1, 0)
        if backend.xp is np and not states:
            return stacked.reshape(0).view(_NoStates)
        return stacked


class _NoStates(np.ndarray):
    """For an event that never occurred. Its shape is (0,), as in SciPy, but ``[:, i]`` works."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and key:
            key = key[0]
        return np.asarray(self)[key]
