"""The times at which steps must end."""

import bisect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

_Value = TypeVar("_Value")

#: The caller's functions are evaluated this many units of rounding away from a break, so that a
#: test such as ``3 * t < 1`` falls on the step's side of the break at 1/3.
_BREAK_MARGIN = 4


class Schedule:
    """No step crosses a stop. A break is a stop at which the equation jumps.

    A step that starts or ends on a break needs the limit of F from its own side, whether the caller
    wrote ``t < b`` or ``t <= b``. So the times that the caller's functions see are kept strictly
    between the breaks on either side of the step.
    """

    def __init__(
        self, start: float, end: float, breaks: Sequence[float] = (), stops: Iterable[float] = ()
    ) -> None:
        """`breaks` are in ascending order."""
        self.end = end
        self._forwards = end >= start
        self._breaks = breaks
        #: The stops that are still ahead, with the nearest last.
        self.ahead = [end]
        self.add_stops(start, [*breaks, *stops])
        self._earliest = -math.inf
        self._latest = math.inf
        self._interval = -1
        self.enter(start)

    def add_stops(self, now: float, times: Iterable[float]) -> None:
        low, high = sorted((now, self.end))
        inside = {t for t in (*times, *self.ahead) if low < t < high}
        self.ahead = [self.end, *sorted(inside, reverse=self._forwards)]

    def enter(self, t: float) -> bool:
        """Get ready for the steps from t to the next stop. Return whether F jumps at t."""
        breaks = self._breaks
        search = bisect.bisect_right if self._forwards else bisect.bisect_left
        interval = search(breaks, t)
        if interval == self._interval:
            return False
        self._interval = interval
        self._earliest = -math.inf
        self._latest = math.inf
        if interval > 0:
            before = breaks[interval - 1]
            self._earliest = before + _BREAK_MARGIN * math.ulp(before)
        if interval < len(breaks):
            after = breaks[interval]
            self._latest = after - _BREAK_MARGIN * math.ulp(after)
        return True

    def between_breaks(self, function: Callable[..., _Value]) -> Callable[..., _Value]:
        """`function` of (t, ...), with t kept on the current step's side of each break."""
        if not self._breaks:
            return function

        def one_sided(t: float, *rest: Any) -> _Value:
            return function(min(max(t, self._earliest), self._latest), *rest)

        return one_sided
