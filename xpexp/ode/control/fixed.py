"""Steps of one length."""

import math
from dataclasses import dataclass

from ...errors import ConvergenceError, NonFiniteError, warn
from ..schemes.base import Result, Scheme, Step
from ..systems.base import Point
from ..tolerance import Tolerance
from .base import Controller, Proposal

#: An end time this close to a whole step, as a fraction of it, is taken to fall on it.
SNAP = 1e-9
#: φ actions that may have erred by this many times the tolerance are reported.
_REPORTED = 10


def extrapolated_error(increment: float, correction: float, order: int) -> float:
    """The local error at any order, from the norms of an increment and of its correction.

    On a time scale τ, the increment is about ‖y‖ h/τ, and the correction to exponential Euler,
    the error at order 2, is ‖y‖ (h/τ)³. Their ratio is (h/τ)², and each order gains h/τ.
    """
    return correction * min(correction / increment, 1) ** (order / 2 - 1)


@dataclass
class FixedSteps(Controller):
    """Their φ tolerance follows the error that they make anyway.

    The φ tolerance is the fraction `share` of `extrapolated_error`, kept between two multiples of
    the caller's tolerance.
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
        steps_left = (end - point.t) / h
        t = self.origin + (self.taken + 1) * h if steps_left > 1 + SNAP else end
        if t == point.t:
            raise ConvergenceError("dt is below the spacing of floating-point times; shift t")
        if steps_left > 1 - SNAP:
            return Proposal(h, t, spacing=h)
        return Proposal(end - point.t, t, spacing=h)

    def phi_tolerance(self, point: Point, tolerance: Tolerance, proposal: Proposal) -> float:
        if self.expected_error is None:
            wanted = self.opening * self.dt * point.rhs_norm
        else:
            wanted = self.share * self.expected_error
        unit = tolerance.as_norm(point.y)
        return min(max(wanted, self.tightest * unit), self.loosest * unit)

    def judge(self, scheme: Scheme, tolerance: Tolerance, step: Step, result: Result) -> bool:
        sizes = step.norms(result.measured or [result.y])
        if not math.isfinite(sum(sizes) + step.point.norm):
            raise NonFiniteError("the state has become NaN or Inf")
        if len(sizes) == 2 and sizes[0] > 0:
            self.expected_error = extrapolated_error(sizes[0], sizes[1], scheme.order)
        missed = step.missed(sizes[0]) if self.warns else 0.0
        if missed:
            self._report(step.point.t, missed / tolerance.as_norm(result.y))
        if step.h == step.spacing:
            self.taken += 1
        else:
            self.origin = step.end
            self.taken = 0
        return True

    def _report(self, t: float, excess: float) -> None:
        """Warn once, if φ actions may have erred by `excess` times the tolerance."""
        if excess > _REPORTED:
            self.warns = False
            warn(
                f"at t = {t:.9g}, rounding or growth within the step may leave its φ actions "
                f"{excess:.0e} times less accurate than rtol and atol ask; shorten dt"
            )
