"""What a run keeps: states at the wanted times, the dense solution, and events."""

import bisect
from typing import Any

import numpy as np

from ...backend import Array
from ..call import IvpCall
from ..integrator import Integrator
from .dense import DenseSolution, Segment, columns
from .events import Event, record_events


class Collector:
    def __init__(self, integrator: Integrator, call: IvpCall) -> None:
        self._integrator = integrator
        self._system = system = integrator.system
        t = integrator.t
        self._first = system.decode(integrator.y)
        #: None if every step is kept.
        self._wanted = call.output_times
        #: The wanted times, with the sign that makes them ascend.
        self._ascending: list[float] = []
        if self._wanted is not None:
            self._ascending = (integrator.direction * self._wanted).tolist()
        self.times: list[float] = []
        self._states: list[Array] = []
        if self._wanted is None or t in self._wanted[:1]:
            self.times.append(t)
            self._states.append(self._first)
        self.solution = DenseSolution(system.backend, t, self._first) if call.dense_output else None
        self._reports_events = call.events is not None
        self._events = [
            Event(function, call.args, system, t, integrator.y) for function in call.event_functions
        ]

    def record_step(self) -> bool:
        """Keep the output of the latest step, and say whether an event has ended the run."""
        integrator = self._integrator
        if integrator.latest is None:  # a system with no unknowns jumps to the end
            times = self._times_up_to(integrator.t)
            self._keep(times, [integrator.y] * len(times))
            return False

        segment = None
        if self._events or self.solution is not None:
            segment = Segment(integrator)
        stop = None
        if segment is not None and self._events:
            stop = record_events(self._events, segment)
        end = integrator.t if stop is None else stop

        times = self._times_up_to(end)
        if times == [integrator.t]:
            self._keep(times, [integrator.y])
        elif times:
            segment = segment or Segment(integrator)
            self._keep(times, segment.states(times))
        if segment is not None and self.solution is not None:
            self.solution._append(segment, end, self._system.decode)
        return stop is not None

    def _times_up_to(self, end: float) -> list[float]:
        if self._wanted is None:
            return [end]
        count = bisect.bisect_right(self._ascending, self._integrator.direction * end)
        return self._wanted[len(self.times) : count].tolist()

    def _keep(self, times: list[float], states: list[Array]) -> None:
        self.times += times
        self._states += map(self._system.decode, states)

    def states(self) -> Array:
        """With time as the last axis."""
        return columns(self._system.backend, self._states, self._first)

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
