"""The times at which steps must end."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

#: The caller's functions are evaluated this many units of rounding away from a break, so that a
#: test such as ``10 * t < 3`` falls on the step's side of a break at 3 * 0.1.
BREAK_MARGIN = 4


class Window(NamedTuple):
    earliest: float
    latest: float


class Schedule:
    """No step crosses a stop. A break is a stop at which the equation jumps."""

    def __init__(
        self, start: float, end: float, breaks: Sequence[float] = (), stops: Iterable[float] = ()
    ) -> None:
        """`breaks` are in ascending order."""
        self.end = end
        self._span = Window(*sorted((start, end)))
        self._forwards = end >= start
        self._breaks = breaks
        inside = {t for t in (*breaks, *stops) if self._span.earliest < t < self._span.latest}
        #: The stops that are still ahead, with the nearest last.
        self.ahead = [end, *sorted(inside, reverse=self._forwards)]

    def window(self, t: float) -> Window:
        """The times at which the steps from t to the next break may evaluate the equation.

        A step that starts or ends on a break needs the limit from its own side, whether the caller
        wrote ``t < b`` or ``t <= b``. Nor may rounding take a stage outside the span, where the
        caller's table of data ends.
        """
        search = bisect.bisect_right if self._forwards else bisect.bisect_left
        following = search(self._breaks, t)
        earliest, latest = self._span
        if following > 0:
            before = self._breaks[following - 1]
            earliest = max(earliest, before + BREAK_MARGIN * math.ulp(before))
        if following < len(self._breaks):
            after = self._breaks[following]
            latest = min(latest, after - BREAK_MARGIN * math.ulp(after))
        return Window(earliest, latest)
