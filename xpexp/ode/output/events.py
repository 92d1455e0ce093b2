"""Times at which a function of the state crosses zero."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...backend import Array
from ...errors import InputError
from ...linalg.convert import with_args
from ..polynomials import Piece
from ..systems.base import System
from .dense import Segment

#: An event is evaluated at these fractions of each piece of a step, and of a smooth step. A piece
#: holds at most about one period of the solution.
_FINE = np.linspace(0, 1, 17)[1:]
_COARSE = np.linspace(0, 1, 7)[1:]
#: Where three values turn towards zero, the turn is sought if it comes within this many times
#: their curvature.
_NEAR = 2.0


class Event:
    """A function g(t, y), with SciPy's optional attributes `terminal` and `direction`."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...] | None,
        system: System,
        t: float,
        state: Array,
    ) -> None:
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

    def crossings(
        self, times: list[float], states: list[Array], state_at: Callable[[float], Array]
    ) -> Iterator[float]:
        """The zeros after ``times[0]``, given the states at the later times."""
        from scipy.optimize import brentq

        values = [self._last, *map(self._value, times[1:], states)]
        self._last = values[-1]
        known = dict(zip(times, values, strict=True))

        def g(t: float) -> float:
            return known[t] if t in known else self._value(t, state_at(t))

        known.update(_turns_near_zero(times, values, g))
        ordered = sorted(known.items(), reverse=times[-1] < times[0])
        for (start, before), (end, after) in itertools.pairwise(ordered):
            rises = before <= 0 <= after and self._direction >= 0
            falls = before >= 0 >= after and self._direction <= 0
            if before == after and start != times[0]:
                continue  # if it stays at zero, that counts once a step as in SciPy
            if rises or falls:
                width = 4 * math.ulp(max(abs(start), abs(end)))
                yield brentq(g, start, end, xtol=width, disp=False)


def _turns_near_zero(
    times: list[float], values: list[float], g: Callable[[float], float]
) -> list[tuple[float, float]]:
    """(t, g) where the samples turn back close to zero. A graze crosses twice between two."""
    turns = []
    for i, value in enumerate(values):
        around = slice(max(i - 1, 0), i + 2)
        if not all(other * value > 0 and abs(other) >= abs(value) for other in values[around]):
            continue
        first = min(around.start, len(values) - 3)
        a, b, c = values[first : first + 3]
        sign = math.copysign(1, value)
        # A parabola passes its nearest sample by at most an eighth of its second difference.
        if abs(value) < _NEAR * sign * (a - 2 * b + c) / 8:
            turns.append(_extremum(g, times[around][0], times[around][-1], sign))
    return turns


def _extremum(
    g: Callable[[float], float], start: float, end: float, sign: float
) -> tuple[float, float]:
    """(t, g) at the least of sign · g."""
    from scipy.optimize import minimize_scalar

    width = end - start
    found = minimize_scalar(lambda x: sign * g(start + x * width), bounds=(0, 1), method="bounded")
    return start + found.x * width, sign * found.fun


def record_events(events: list[Event], segment: Segment) -> float | None:
    """Record the step's crossings in order, and return the time of one that ends the run."""
    for piece in segment.pieces:
        if (stop := _record_piece(events, segment, piece)) is not None:
            return stop
    return None


def _record_piece(events: list[Event], segment: Segment, piece: Piece) -> float | None:
    start = segment.time(piece.start)
    end = segment.time(piece.end)
    if start == end:
        return None

    def state_at(t: float) -> Array:
        return piece.at(segment.backend, np.array([(t - start) / (end - start)]))[0]

    fractions = _COARSE if segment.smooth else _FINE
    times = [start, *(start + (end - start) * fractions[:-1]).tolist(), end]
    states = piece.at(segment.backend, fractions)
    found = [(root, e) for e in events for root in e.crossings(times, states, state_at)]
    for root, event in sorted(found, key=lambda pair: abs(pair[0] - start)):
        # A zero that falls on a sample ends one interval and starts the next.
        if event.times and root == event.times[-1]:
            continue
        event.times.append(root)
        event.states.append(state_at(root))
        if len(event.times) >= event.limit:
            return root
    return None
