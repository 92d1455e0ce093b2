"""The times at which A(t) is looked at, for pulses that a step's own samples would miss."""

import math
from collections.abc import Sequence

import numpy as np

#: Where a look lies in its part of the span. It is irrational, so that no period divides it.
OFFSET = (math.sqrt(5) - 1) / 2
#: Towards a break, each look is this many times nearer than the last, down to 10⁻⁹ of the spacing
#: of the others. A pulse that starts or ends there holds one of them, however short it is.
_CLOSER = 4.0
_CLOSE_LOOKS = 16
#: Nearer than this many units of rounding, a look could fall on the wrong side.
_NEAREST = 16


def close_looks(start: float, end: float, breaks: Sequence[float], count: int) -> np.ndarray:
    """In ascending order, on both sides of each break and after the start.

    There are `count` evenly spaced looks besides.
    """
    low, high = sorted((start, end))
    marks = np.unique([start, *(t for t in breaks if low <= t <= high)])
    distances = (high - low) / count * _CLOSER ** -np.arange(_CLOSE_LOOKS)
    is_resolved = distances > _NEAREST * np.spacing(abs(marks))[:, None]
    before = np.diff(marks, prepend=low)[:, None]
    after = np.diff(marks, append=high)[:, None]
    earlier = (marks[:, None] - distances)[is_resolved & (distances < before)]
    later = (marks[:, None] + distances)[is_resolved & (distances < after)]
    return np.sort(np.concatenate([earlier, later]))


def step_looks(count: int, close: np.ndarray, t: float, end: float, h: float) -> np.ndarray:
    """As ascending fractions of a step: so many evenly spaced, and those of `close` within it."""
    first, stop = close.searchsorted(sorted((t, end)))
    even = (np.arange(count) + OFFSET) / count
    return np.sort(np.concatenate([even, (close[first:stop] - t) / h]))


def shares(fractions: np.ndarray) -> np.ndarray:
    """For ascending points of [0, 1], the length of the part that is nearest to each."""
    edges = np.empty(len(fractions) + 1)
    edges[0] = 0
    edges[1:-1] = (fractions[1:] + fractions[:-1]) / 2
    edges[-1] = 1
    return edges[1:] - edges[:-1]
