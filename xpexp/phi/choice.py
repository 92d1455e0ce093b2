"""Which method is to solve a problem: the one with the least forecast time.

The choice is a pure function of the problem, its operator's facts and its backend's costs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .method import Method
from .problem import Problem

#: A forecast below this many microseconds is not worth the time that the other forecasts take.
NEGLIGIBLE_TIME = 50.0
#: Once an answer has missed its tolerance, another method is tried if it is forecast to take at
#: most this many times as long, or at most this many microseconds.
RETRY_FACTOR = 10.0
RETRY_TIME = 3e5


class Choice(NamedTuple):
    method: Method
    #: Its forecast, in microseconds. It is zero for a method that was asked for by name.
    time: float = 0.0
    #: The forecast of the next best method, after which this one should give up.
    time_limit: float = math.inf


def choose(methods: Sequence[Method], problem: Problem) -> Choice | None:
    """The fastest of the methods, or None if none applies. Of equals, the first is taken."""
    best: Method | None = None
    best_time = math.inf
    second_time = math.inf
    for method in methods:
        if best is not None and method.least_time(problem) > best_time:
            continue
        time = method.forecast(problem)
        if time is None:
            continue
        if time < NEGLIGIBLE_TIME:
            return Choice(method, time, best_time)
        if best is None or time < best_time:
            best = method
            second_time = best_time
            best_time = time
        else:
            second_time = min(second_time, time)
    if best is None:
        return None
    return Choice(best, best_time, second_time)


def retry_limit(missed: Choice) -> float:
    """The longest forecast that is worth waiting for, once that choice has missed the tolerance."""
    return max(RETRY_FACTOR * missed.time, RETRY_TIME)
