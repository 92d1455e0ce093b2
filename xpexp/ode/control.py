"""How errors are measured, how long a step is, and how accurate its φ actions must be."""

import math
from dataclasses import dataclass

from ..backend import Array, Backend
from .system import Point


@dataclass(frozen=True)
class Tolerance:
    """The root mean square of error / (atol + rtol |y|), over `count` unknowns."""

    backend: Backend
    rtol: float
    atol: Array | float
    count: int

    def _scale(self, *states: Array) -> Array | float:
        if self.rtol == 0:
            return self.atol
        xp = self.backend.xp
        size = xp.abs(states[0])
        for state in states[1:]:
            size = xp.maximum(size, xp.abs(state))
        return self.atol + self.rtol * size + float(xp.finfo(size.dtype).smallest_normal) ** 0.5

    def measure(self, error: Array, *states: Array) -> float:
        scale = self._scale(*states)
        if isinstance(scale, float):
            return self.backend.norms([error])[0] / (scale * math.sqrt(self.count))
        return self.backend.norms([error / scale])[0] / math.sqrt(self.count)

    def as_norm(self, y: Array) -> float:
        """The 2-norm of an error that is spread evenly and measures 1."""
        scale = self._scale(y)
        if isinstance(scale, float):
            return scale * math.sqrt(self.count)
        return self.count / self.backend.norms([1 / scale])[0]


@dataclass
class FixedSteps:
    """Steps of one length, whose φ tolerance follows the error that they make anyway.

    The correction to exponential Euler is the error of a second-order step, and its ratio to the
    increment is the square of the step over the solution's time scale. That extrapolates to the
    error at any order. The φ tolerance is a share of it, kept between two multiples of `Tolerance`.
    """

    dt: float
    loosest: float
    tightest: float
    share: float = 0.1
    #: For the first step, the φ tolerance relative to ‖hF‖.
    opening: float = 0.0
    origin: float = 0.0
    taken: int = 0
    expected_error: float | None = None

    def phi_tolerance(self, point: Point, h: float, unit: float) -> float:
        wanted = self.opening * abs(h) * point.slope_norm
        if self.expected_error is not None:
            wanted = self.share * self.expected_error
        return min(max(wanted, self.tightest * unit), self.loosest * unit)

    def observe(self, order: int, increment: float, correction: float) -> None:
        if increment > 0:
            self.expected_error = correction * min(correction / increment, 1) ** (order / 2 - 1)


@dataclass
class AdaptiveSteps:
    """A PI controller that stops growing the step once the work per unit time stops falling."""

    #: The length of the next attempt, once known.
    length: float | None
    max_step: float = math.inf
    last_error: float = 0.5
    #: The length of the last accepted step, and its work per unit time.
    last_length: float = 0.0
    last_rate: float = 0.0
    #: Steps to go before growth is tried again.
    hold: int = 0

    #: The share of the step's tolerance that each φ action may use.
    PHI_SHARE = 0.004
    #: A step's fixed costs, in products.
    OVERHEAD = 30

    def accept(self, length: float, error: float, power: int, products: int, retried: bool) -> None:
        """`power` is that of the length in the error estimate."""
        error = max(error, 1e-10)
        factor = 0.9 * error ** (-0.8 / power) * max(self.last_error, 1e-2) ** (0.2 / power)
        rate = (products + self.OVERHEAD) / length
        if length > 1.2 * self.last_length > 0 and rate > 1.05 * self.last_rate:
            self.hold = 3
        most = 1.0 if retried or self.hold else 8.0
        self.length = min(length * min(max(factor, 0.2), most), self.max_step)
        self.last_error, self.last_length, self.last_rate = error, length, rate
        self.hold = max(self.hold - 1, 0)

    def reject(self, length: float, error: float, power: int) -> None:
        self.length = length * (max(0.85 * error ** (-1 / power), 0.1) if error < math.inf else 0.2)

    def first_length(self, point: Point, tolerance: Tolerance, span: float) -> float:
        """A step over which the state changes by about a hundredth of its size."""
        size, speed = (tolerance.measure(x, point.y) for x in (point.y, point.slope))
        length = 0.01 * size / speed if min(size, speed) > 1e-5 else 1e-6 * min(span, 1.0)
        return max(min(length, 0.01 * span, self.max_step), 100 * math.ulp(point.t))
