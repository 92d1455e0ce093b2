"""Times at which a function of the state crosses zero."""

import math
from collections.abc import Callable
from typing import Any

from ..backend import Array
from ..errors import InputError, InputTypeError
from .dense_output import Segment
from .stepper import with_args
from .system import System


class Event:
    """A function g(t, y), with SciPy's optional attributes `terminal` and `direction`."""

    def __init__(self, function: Any, args: Any, system: System, t: float, state: Array) -> None:
        if not callable(function):
            raise InputTypeError(f"each event must be a function g(t, y), not {function!r}")
        terminal = getattr(function, "terminal", None) or 0
        if terminal < 0 or terminal % 1:
            raise InputError("an event's terminal must be a boolean or a positive integer")
        self.limit = terminal or math.inf
        self._direction = getattr(function, "direction", 0)
        self._function: Callable[..., Any] = with_args(function, args)
        self._system = system
        self._last = self._value(t, state)
        self.times: list[float] = []
        self.states: list[Array] = []

    def _value(self, t: float, state: Array) -> float:
        value = self._function(t, self._system.decode(state))
        value = float(value.item() if hasattr(value, "item") else value)
        if math.isnan(value):
            raise InputError(f"an event function returned NaN at t = {t}")
        return value

    def crossing(self, t: float, state: Array, segment: Callable[[], Segment]) -> float | None:
        """The time of a crossing within the step that has just ended at (t, state)."""
        before, after = self._last, self._value(t, state)
        self._last = after
        rising, falling = before <= 0 <= after, before >= 0 >= after
        if not ((rising and self._direction >= 0) or (falling and self._direction <= 0)):
            return None
        from scipy.optimize import brentq

        step = segment()
        width = 4 * math.ulp(max(abs(step.start), abs(step.end)))
        root = brentq(
            lambda s: self._value(s, step.states([s])[0]), step.start, t, xtol=width, disp=False
        )
        # A zero that falls on the end of one step is also the start of the next.
        return None if self.times and root == self.times[-1] else root


def record_events(
    events: list[Event], t: float, state: Array, direction: float, segment: Callable[[], Segment]
) -> float | None:
    """Record the step's crossings in order, and return the time of one that ends the run."""
    found = [(event.crossing(t, state, segment), event) for event in events]
    crossings = [(root, event) for root, event in found if root is not None]
    for root, event in sorted(crossings, key=lambda pair: direction * pair[0]):
        event.times.append(root)
        event.states.append(segment().states([root])[0])
        if len(event.times) >= event.limit:
            return root
    return None
