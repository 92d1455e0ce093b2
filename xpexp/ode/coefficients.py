"""The coefficients of A(t) as polynomials, over one piece of the span."""

import functools
import math
from typing import NamedTuple

import numpy as np


class Polynomials(NamedTuple):
    """Coefficient j is Σ_m powers[m, j] x^m with x = (t − origin) / scale, and |x| ≤ 1."""

    #: The time up to which they hold.
    end: float
    origin: float
    scale: float
    powers: np.ndarray
    #: A bound on ‖A(t)‖ over the piece.
    rate: float

    def at(self, t: float) -> np.ndarray:
        x = (t - self.origin) / self.scale
        return x ** np.arange(len(self.powers)) @ self.powers

    def about(self, t: float, h: float) -> np.ndarray:
        """The powers of s, for the time t + s h."""
        shift = (t - self.origin) / self.scale
        stretch = h / self.scale
        if len(self.powers) == 1 or (shift == 0 and stretch == 1):
            return self.powers
        return _substitution(len(self.powers), shift, stretch) @ self.powers


@functools.lru_cache(64)
def _substitution(count: int, shift: float, stretch: float) -> np.ndarray:
    """Column k holds the powers of s in (shift + stretch · s)^k."""
    degrees = np.arange(count)
    gaps = abs(degrees - degrees[:, None])
    return _binomials(count) * (shift**degrees)[gaps] * (stretch**degrees)[:, None]


@functools.cache
def _binomials(count: int) -> np.ndarray:
    return np.array([[math.comb(k, m) for k in range(count)] for m in range(count)], float)
