"""Steps of one length."""

import math
from dataclasses import dataclass

from ...errors import ConvergenceError, NonFiniteError, warn
from ..schemes.base import Result, Scheme, Step
from ..systems.base import Point
from ..tolerance import Tolerance
from .base import Controller, Proposal

#: An end time this close to a whole step, as a share of it, is taken to fall on it.
SNAP = 1e-9
#: φ actions that may have erred by this many times the tolerance are reported.
_REPORTED = 10


@dataclass
class FixedSteps(Controller):
    """Their φ tolerance follows the error that they make anyway.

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
    #: Times are counted from here, so that rounding does not add up.
    origin: float = 0.0
    taken: int = 0
    expected_error: float | None = None
    #: Whether the tolerance is the caller's own, so that missing it calls for a warning.
    warns: bool = False

    advice = ". If the solution has blown up, try a smaller dt"

    @property
    def known_length(self) -> float:
        return self.dt

    def next_length(self, point: Point, tolerance: Tolerance, span: float) -> float:
        return self.dt

    def propose(self, point: Point, tolerance: Tolerance, end: float) -> Proposal:
        h = math.copysign(self.dt, end - point.t)
        fraction = (end - point.t) / h
        t = self.origin + (self.taken + 1) * h if fraction > 1 + SNAP else end
        if t == point.t:
            raise ConvergenceError("dt is below the spacing of floating-point times; shift t")
        return Proposal(h if fraction > 1 - SNAP else end - point.t, t, h)

    def phi_tolerance(self, point: Point, tolerance: Tolerance, proposal: Proposal) -> float:
        unit, wanted = tolerance.as_norm(point.y), self.opening * self.dt * point.rhs_norm
        if self.expected_error is not None:
            wanted = self.share * self.expected_error
        return min(max(wanted, self.tightest * unit), self.loosest * unit)

    def judge(self, scheme: Scheme, tolerance: Tolerance, step: Step, result: Result) -> bool:
        sizes = step.norms(result.measured or [result.y])
        if not math.isfinite(sum(sizes) + step.point.norm):
            raise NonFiniteError("the state has become NaN or Inf")
        if len(sizes) == 2 and sizes[0] > 0:
            increment, correction = sizes
            self.expected_error = correction * min(correction / increment, 1) ** (
                scheme.order / 2 - 1
            )
        missed = self.warns and step.missed(sizes[0])
        if missed and (excess := missed / tolerance.as_norm(result.y)) > _REPORTED:
            self.warns = False
            warn(
                f"at t = {step.point.t:.9g}, rounding or growth within the step may leave its φ "
                f"actions {excess:.0e} times less accurate than rtol and atol ask; shorten dt"
            )
        whole = step.h == step.spacing
        self.origin, self.taken = (self.origin, self.taken + 1) if whole else (step.end, 0)
        return True
