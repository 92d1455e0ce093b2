"""Norms in which an error of 1 is what the caller allows."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from ..backend import Array, Backend

#: The size of an error vector.
Norm = Callable[[Array], float]


@dataclass(frozen=True)
class Tolerance:
    """The root mean square of error / (atol + rtol |y|), over `count` unknowns."""

    backend: Backend
    rtol: Array | float
    atol: Array | float
    count: int
    #: Whether some `atol` is zero. It has then been raised to just above underflow.
    relative: bool = False

    def _scale(self, *states: Array) -> Array | float:
        if isinstance(self.rtol, float) and self.rtol == 0:
            return self.atol
        size = abs(states[0])
        for state in states[1:]:
            size = self.backend.xp.maximum(size, abs(state))
        return self.rtol * size + self.atol

    def about(self, *states: Array) -> Norm:
        """The norm for errors in a step between these states."""
        scale, norm, root = self._scale(*states), self.backend.norm, math.sqrt(self.count)
        if isinstance(scale, float):
            return lambda error: norm(error) / (scale * root)
        weights = 1 / scale
        return lambda error: norm(error * weights) / root

    def as_norm(self, y: Array) -> float:
        """The 2-norm of an error that is spread evenly and measures 1."""
        scale = self._scale(y)
        if isinstance(scale, float):
            return scale * math.sqrt(self.count)
        return self.count / self.backend.norm(1 / scale)

    def loosened(self, rtol: float, factor: float = 1.0) -> "Tolerance":
        """`factor` times as loose, and with a relative tolerance of at least `rtol`."""
        own = factor * self.rtol
        larger = max(own, rtol) if isinstance(own, float) else self.backend.xp.clip(own, rtol, None)
        return dataclasses.replace(self, rtol=larger, atol=factor * self.atol)


class NormTolerance(Tolerance):
    """‖error‖ / (atol + rtol ‖y‖) in the 2-norm, as for a φ action."""

    def _scale(self, *states: Array) -> float:
        size = self.backend.norm(states[-1])
        return (self.atol + self.rtol * size) / math.sqrt(self.count)
