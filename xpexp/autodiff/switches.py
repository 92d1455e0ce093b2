"""Jumps of F along the solution, and whether their times move with the inputs.

Where F jumps from F⁻ to F⁺ at a time τ, the tangent jumps by (F⁻ − F⁺) dτ (Galán, Feehery and
Barton, Appl. Numer. Math. 31, 1999). No library's derivative of F holds that term. So each step is
searched for a jump. One at a tracked break or at an event gets the term, one at a fixed time needs
none, and any other is refused.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..backend import Array
from ..backend.contract import precision
from ..errors import DerivativeError
from ..ode.output.dense import DenseSolution
from ..ode.schedule import BREAK_MARGIN
from .clocks import Clock, TrackedTime
from .probes import beside, if_defined, length, random_like
from .replay import Replay

#: Halving an interval divides a second difference by 4 where F is smooth, and leaves that of a
#: jump as it is. The search goes on while it keeps this fraction, for so many halvings.
_KEPT_FRACTION = 0.4
_HALVINGS = 24
#: A jump stands out by this factor from what lies beside it, and from the rounding in F.
_CONTRAST = 100
#: A jump lies at a declared time if to move it there changes the state by so many tolerances, and
#: it is within this fraction of the span.
_MATCH_TOLERANCES = 30
_MATCH_FRACTION = 1e-2


class Jump(NamedTuple):
    """The times on either side, in the direction of integration, and F at each."""

    t_before: float
    t_after: float
    y: Array
    before: Array
    after: Array
    #: What F changes by in each entry over as short a time beside the jump.
    drift: Array


class _Movement(NamedTuple):
    """How much of a jump is gone from its time once the state and the parameters are moved."""

    some: bool
    whole: bool


class Switch(NamedTuple):
    clock: Clock
    #: F⁻ and F⁺.
    before: Array
    after: Array


class SwitchSearch:
    """In one stretch of the solution. `clocks` are the times at which a switch is declared."""

    def __init__(self, replay: Replay, path: DenseSolution, clocks: Sequence[Clock]) -> None:
        self._replay = replay
        self._dynamics = replay.dynamics
        self._engine = replay.dynamics.engine
        self._path = path
        self._clocks = clocks

    def switches(self, times: list[float]) -> list[Switch]:
        """In the steps between these times. It raises for one that moves and is not declared."""
        found = []
        for jump in self._jumps(times):
            clocks = [clock for clock in self._clocks if self._is_at(clock, jump)]
            clocks.sort(key=lambda clock: abs(clock.t - jump.t_after))
            if clocks:
                self._check_declared(jump, clocks)
                found.append(Switch(clocks[0], jump.before, jump.after))
            elif self._matters(jump) and self._movement(jump).some:
                raise DerivativeError(
                    f"the right-hand side jumps at t = {jump.t_after:.9g}, at a switch that "
                    "depends on the state or on a tracked argument, so the derivative needs a term "
                    "for its time. Declare the switch: pass the tracked time itself in breaks=, or "
                    "give an event that is zero there. Or make it smooth"
                )
        return found

    def _check_declared(self, jump: Jump, clocks: Sequence[Clock]) -> None:
        """The whole jump is put down to one clock, so it has to be one switch that moves."""
        if not self._matters(jump):
            return
        movement = self._movement(jump)
        should_move = movement.some or any(isinstance(clock, TrackedTime) for clock in clocks)
        if should_move and (len(clocks) > 1 or not movement.whole):
            raise DerivativeError(
                f"the jump of the right-hand side at t = {jump.t_after:.9g} cannot be put down to "
                "one declared time: several switches coincide there, or it does not move with the "
                "tracked break. Set the times a little apart, declare each once, and pass a "
                "tracked time to fun in args="
            )

    def _rhs(self, t: float) -> Array:
        return self._dynamics.rhs(t, self._path(t))

    def _jumps(self, times: list[float]) -> Iterator[Jump]:
        breaks = set(self._replay.call.break_times)
        direction = self._replay.call.span.direction

        def beyond(t: float, side: float) -> float:
            return t + side * direction * BREAK_MARGIN * math.ulp(t) if t in breaks else t

        for start, end in itertools.pairwise(times):
            if start in breaks and start != self._replay.start:
                y = self._path(start)
                sides = beyond(start, -1), beyond(start, 1)
                before, after = (self._dynamics.rhs(t, y) for t in sides)
                yield Jump(*sides, y, before, after, drift=0 * before)
            jump = self._bisect(beyond(start, 1), beyond(end, -1))
            if jump is not None:
                yield jump

    def _bend(self, values: Sequence[Array], y: Array) -> float:
        """In tolerances, so that a large unknown does not hide a small one's jump."""
        return self._replay.tolerances(values[0] - 2 * values[1] + values[2], y)

    def _bisect(self, start: float, end: float) -> Jump | None:
        """Follow the largest second difference of F along the solution."""
        times = [start, (start + end) / 2, end]
        values = [*map(self._rhs, times)]
        sizes = abs(self._path(start)) + abs(self._path(end))
        bend = self._bend(values, sizes)
        for _ in range(_HALVINGS):
            if abs(times[2] - times[0]) < 16 * math.ulp(times[1]):
                break
            quarters = (times[0] + times[1]) / 2, (times[1] + times[2]) / 2
            times = [times[0], quarters[0], times[1], quarters[1], times[2]]
            values = [values[0], self._rhs(times[1]), values[1], self._rhs(times[3]), values[2]]
            bends = [self._bend(values[k : k + 3], sizes) for k in range(3)]
            k = bends.index(max(bends))
            if not bends[k] > _KEPT_FRACTION * bend:
                return None
            bend = bends[k]
            times = times[k : k + 3]
            values = values[k : k + 3]
        # Noise jumps everywhere, and a switch in just one of the two halves.
        differences = [b - a for a, b in itertools.pairwise(values)]
        changes = [self._replay.tolerances(difference, sizes) for difference in differences]
        k = changes.index(max(changes))
        if not changes[k] > _CONTRAST * changes[1 - k]:
            return None
        y = self._path(times[k])
        jump = Jump(times[k], times[k + 1], y, values[k], values[k + 1], differences[1 - k])
        return jump if self._matters(jump) else None

    def _matters(self, jump: Jump) -> bool:
        """Whether it exceeds the rounding in F, and could move the solution by its tolerance."""
        engine = self._engine
        difference = jump.after - jump.before
        if not self._replay.tolerances(self._replay.span * difference, jump.y) > 1:
            return False
        # Rounding y changes F by ε/δ of what a relative change δ does.
        eps = precision(engine.dtype_of(jump.y))
        delta = eps ** (1 / 3)
        moved = jump.y + delta * abs(jump.y) * random_like(engine, jump.y)
        other = if_defined(engine, self._dynamics.rhs, jump.t_before, moved)
        rounding = eps * length(engine, jump.before)
        if other is not None:
            rounding += eps / delta * length(engine, other - engine.xp.reshape(jump.before, (-1,)))
        return not length(engine, difference) <= _CONTRAST * rounding

    def _is_at(self, clock: Clock, jump: Jump) -> bool:
        distance = max(abs(clock.t - jump.t_after) - abs(jump.t_after - jump.t_before), 0.0)
        change = self._replay.tolerances(distance * (jump.after - jump.before), jump.y)
        return distance <= _MATCH_FRACTION * self._replay.span and change <= _MATCH_TOLERANCES

    def _movement(self, jump: Jump) -> _Movement:
        """At a fixed time, F jumps in the same entries whatever the state and the parameters."""
        engine = self._engine
        xp = engine.xp
        y = beside(engine, jump.y)
        before = if_defined(engine, self._dynamics.rhs, jump.t_before, y, True)
        after = if_defined(engine, self._dynamics.rhs, jump.t_after, y, True)
        if before is None or after is None:
            before = xp.reshape(self._dynamics.rhs(jump.t_before, jump.y), (-1,))
            after = xp.reshape(self._dynamics.rhs(jump.t_after, jump.y), (-1,))
        sizes = xp.reshape(abs(jump.after - jump.before), (-1,))
        is_large = sizes > xp.max(sizes) / _CONTRAST
        # A smaller entry counts if it stands out from its own drift and rounding.
        rounding = precision(engine.dtype_of(jump.y)) ** 0.5 * abs(jump.before)
        stands_out = sizes > _CONTRAST * xp.reshape(abs(jump.drift) + rounding, (-1,))
        is_gone = abs(after - before) < sizes / _CONTRAST
        some = engine.to_host(xp.any((is_large | stands_out) & is_gone))
        stays = engine.to_host(xp.any(is_large & stands_out & ~is_gone))
        return _Movement(bool(some), bool(some and not stays))
