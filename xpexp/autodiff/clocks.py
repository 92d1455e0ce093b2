"""Times that move with the inputs: those that are tracked, and those of events."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._lazy import cached_property
from ..backend import Array
from ..errors import DerivativeError
from .bridge import Changes, Input, Tape, add_to
from .function import Function


class Clock:
    """A time τ, and its derivative."""

    t: float

    def jvp(self, z: Array, changes: Changes) -> float:
        """dτ, where z is the change in the state just before τ."""
        raise NotImplementedError

    def vjp(self, weight: float, total: Changes) -> Array | None:
        """Add the gradient of weight · τ in the inputs to `total`. Returns that in the state."""
        raise NotImplementedError


class TrackedTime(Clock):
    """One entry of a tracked input."""

    def __init__(self, t: float, tape: Tape, held: Input, place: int) -> None:
        self.t = t
        self._engine = tape.engine
        self._held = held
        self._place = place

    def jvp(self, z: Array, changes: Changes) -> float:
        if self._held.index not in changes:
            return 0.0
        return float(self._engine.to_host(changes[self._held.index]).flat[self._place])

    def vjp(self, weight: float, total: Changes) -> None:
        gradient = np.zeros(tuple(self._held.native.shape))
        gradient.flat[self._place] = weight
        add_to(total, self._held.gradient(self._engine.asarray(gradient)))


class Times:
    """An argument that is a time, a sequence or an array of times, any of which may be tracked."""

    def __init__(self, tape: Tape, given: Any) -> None:
        self._tape = tape
        self._is_listed = isinstance(given, list | tuple) and any(map(tape.owns, given))
        self._held = [tape.hold(entry) for entry in (given if self._is_listed else [given])]

    @property
    def value(self) -> Any:
        return [held.native for held in self._held] if self._is_listed else self._held[0].native

    def clocks(self) -> Sequence[Clock]:
        """One for each time that is tracked."""
        found = []
        for held in self._held:
            if held.index is not None:
                times = self._tape.library.to_host(held.native).ravel().tolist()
                found += [TrackedTime(t, self._tape, held, k) for k, t in enumerate(times)]
        return found


class EventTime(Clock):
    """g(τ, y(τ)) = 0, so dτ = −(g_y z + g_p dp) / ġ, with ġ = g_t + g_y y′."""

    #: y′ just before τ, which has to be set before a derivative is asked for.
    slope: Array

    def __init__(self, tape: Tape, g: Function, t: float, y: Array, span: float) -> None:
        self.t = t
        self.y = y
        self._engine = tape.engine
        self._g = g
        self._span = span

    def _number(self, value: Any) -> float:
        return float(self._engine.to_host(self._engine.asarray(value)).real.item())

    @cached_property
    def _rate(self) -> float:
        g = self._g
        g.check_unchanged()
        g.check_in_state(self.t, self.y)
        g.check_in_parameters(self.t, self.y)
        dt = self._span * float(np.finfo(self._engine.dtype_of(self.y)).eps) ** (1 / 3)
        before, after = (self._number(g(self.t + side * dt, self.y)) for side in (-1, 1))
        rate = (after - before) / (2 * dt) + self._number(g.jacobian(self.t, self.y)(self.slope))
        if not abs(rate) > 0:
            raise DerivativeError(
                f"{g.name} only touches zero at t = {self.t:.9g}, so its time has no derivative"
            )
        return rate

    def jvp(self, z: Array, changes: Changes) -> float:
        rate = self._rate
        change = self._number(self._g.jacobian(self.t, self.y)(z))
        of_parameters = self._g.jvp(self.t, self.y, changes)
        if of_parameters is not None:
            change += self._number(of_parameters)
        return -change / rate

    def vjp(self, weight: float, total: Changes) -> Array:
        cotangent = self._engine.asarray(np.array(-weight / self._rate))
        add_to(total, self._g.vjp(self.t, self.y, cotangent))
        return self._g.adjoint(self.t, self.y)(cotangent)
