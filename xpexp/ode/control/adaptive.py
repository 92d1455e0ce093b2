"""Steps whose length follows the error."""

import math
from dataclasses import dataclass

from ...backend import Array
from ...errors import BudgetError, ConvergenceError, NonFiniteError
from ...phi.methods.direct import TINY_SIZE
from ..schemes.base import Result, Scheme, Step
from ..systems.base import Point
from ..tolerance import Norm, Tolerance
from .base import Controller, Proposal
from .defect import Inspector
from .stalls import Diagnosis

#: The share of the length that the estimate allows, after an accepted step and a rejected one.
SAFETY, RETRY_SAFETY = 0.9, 0.85
#: Gains of the PI controller (Hairer and Wanner II, section IV.2), tuned on benchmarks/odes.py.
ERROR_GAIN, MEMORY_GAIN = 0.8, 0.2
#: Bounds on the change of length. The inspection relies on the upper one.
MIN_FACTOR, MAX_FACTOR, MIN_RETRY_FACTOR = 0.2, 8.0, 0.1
#: The share of the step's tolerance that each φ action may use.
PHI_SHARE = 0.004
#: The share of its size by which the state changes in the first step. Where each length needs its
#: own coefficients, a slow start costs more than a rejection.
_OPENING, _OPENING_WITH_OPERATOR = 0.01, 0.1
#: A step's fixed costs, in products.
OVERHEAD = 30
#: If a step this much longer cost this much more per unit time, growth pauses for some steps.
_LONGER, _COSTLIER, _PAUSE = 1.2, 1.05, 3
#: Where a new length means new coefficients, a change within these factors is not made.
_KEPT_FACTORS = 0.92, 1.2
#: Such a length has this many bits, so that adding it to t is exact and h repeats.
_KEPT_BITS = 10
#: Rounding below this share of an entry is what storing it makes anyway, within a few steps.
_STORAGE = 1e-14


@dataclass
class AdaptiveSteps(Controller):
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
    #: For a caller's function, which may hold anything. A model's smooth equations need neither.
    inspector: Inspector | None = None
    diagnosis: Diagnosis | None = None
    predicts: bool = False
    keeps_length: bool = False
    phi_share: float = PHI_SHARE

    estimates = True
    #: Why the last attempt was rejected, and the products made before this one.
    _cause = ""
    _spent = 0

    def __post_init__(self) -> None:
        self.inspects = self.inspector is not None

    @property
    def known_length(self) -> float | None:
        return self.length

    def next_length(self, point: Point, tolerance: Tolerance, span: float) -> float:
        """At first, a step over which the state changes by a small share of its size.

        This is the first guess of Hairer, Nørsett and Wanner I, section II.4.
        """
        if self.length is None:
            size, speed = map(tolerance.about(point.y), (point.y, point.rhs))
            share = _OPENING_WITH_OPERATOR if self.keeps_length else _OPENING
            length = share * size / speed if min(size, speed) > 1e-5 else 1e-6 * min(span, 1.0)
            if tolerance.relative:  # an entry at zero then has no time scale
                length = max(length, 1e-9 * min(span, 1.0))
            self.length = max(min(length, 0.01 * span, self.max_step), 100 * math.ulp(point.t))
        return self.length

    def propose(self, point: Point, tolerance: Tolerance, end: float) -> Proposal:
        if self.diagnosis is not None:
            self.diagnosis.check()
        span = abs(end - point.t)
        length = self.next_length(point, tolerance, span)
        if length < min(10 * math.ulp(point.t), span) or length < 1e-290:
            cause = self.diagnosis and self.diagnosis.of_underflow(point, tolerance)
            cause = cause or self._cause or "it is less than the spacing between numbers"
            raise ConvergenceError(f"the step size underflowed: {cause}")
        t = end if length >= span else point.t + math.copysign(length, end - point.t)
        if abs(t - point.t) > self.max_step:  # by rounding
            t = math.nextafter(t, point.t) if t != end else t
        self._spent = point.system.work.matvecs
        return Proposal(t - point.t, t)

    def phi_tolerance(self, point: Point, tolerance: Tolerance, proposal: Proposal) -> float:
        return self.phi_share * tolerance.as_norm(point.y)

    def judge(self, scheme: Scheme, tolerance: Tolerance, step: Step, result: Result) -> bool:
        point, power, length = step.point, scheme.error_power or 1, abs(step.h)
        norm = tolerance.about(point.y, result.y)
        sizes = [*map(norm, result.errors), point.backend.norm(result.y)]
        if not math.isfinite(sum(sizes)):
            raise NonFiniteError
        error, cause = (
            max(sizes[:-1]),
            "the solution may be singular here, or the tolerance too tight",
        )
        if result.rounding is not None:
            error = max(error, _rounding(point, result.rounding, tolerance, norm))
        if self.inspector is not None and error <= 1:
            error = max(error, self.inspector.error(step, result, tolerance, norm, error))
            if missed := step.missed(sizes[-1]):
                error = max(error, missed / tolerance.as_norm(result.y))
        if not error <= 1:
            self._cause = cause
            self.reject(min(length, self.length or length), error, power)
            return False
        proposed, retried = self.length or length, bool(self._cause)
        self.accept(length, error, power, point.system.work.matvecs - self._spent, retried)
        if length < 0.999 * proposed and not retried:  # an end time cut it short
            self.length = max(proposed, self.length or 0.0)
        self._cause = ""
        if self.diagnosis is not None:
            self.diagnosis.observe(step, result, tolerance, norm)
        return True

    def fail(self, step: Step, error: ConvergenceError) -> None:
        if isinstance(error, BudgetError) and step.point.system.work.limit is not None:
            raise error
        self._cause = str(error)
        if isinstance(error, NonFiniteError):
            self._cause = "the right-hand side or its Jacobian is NaN or Inf within every step"
        self.reject(min(abs(step.h), self.length or math.inf), math.inf, 1)

    def accept(self, length: float, error: float, power: int, products: int, retried: bool) -> None:
        """`power` is that of the length in the error estimate."""
        error, memory = max(error, 1e-10), max(self.last_error, 1e-2)
        factor = SAFETY * error ** (-ERROR_GAIN / power) * memory ** (MEMORY_GAIN / power)
        if self.predicts and self.last_length and error > 1e-2:
            # Gustafsson's rule follows a shrinking step without rejections (the same book, IV.8).
            trend = length / self.last_length * (memory / error) ** (1 / power)
            factor = min(factor, SAFETY * error ** (-1 / power) * trend)
        rate = (products + OVERHEAD) / length
        if length > _LONGER * self.last_length > 0 and rate > _COSTLIER * self.last_rate:
            self.hold = _PAUSE
        factor = min(max(factor, MIN_FACTOR), 1.0 if retried or self.hold else MAX_FACTOR)
        if self.keeps_length and _KEPT_FACTORS[0] < factor < _KEPT_FACTORS[1]:
            factor = 1.0
        self._set(min(length * factor, self.max_step))
        self.last_error, self.last_length, self.last_rate = error, length, rate
        self.hold = max(self.hold - 1, 0)

    def reject(self, length: float, error: float, power: int) -> None:
        factor = RETRY_SAFETY * error ** (-1 / power)
        self._set(length * (max(factor, MIN_RETRY_FACTOR) if error < math.inf else MIN_FACTOR))

    def _set(self, length: float) -> None:
        if self.keeps_length:
            mantissa, exponent = math.frexp(length)
            length = math.ldexp(math.floor(mantissa * 2**_KEPT_BITS + 1e-6), exponent - _KEPT_BITS)
        self.length = length


def _rounding(point: Point, rounding: Array, tolerance: Tolerance, norm: Norm) -> float:
    """Rounding that breaks a conservation law stays when the solution decays, and rtol with it."""
    system = point.system
    if not system.wide and system.total_size <= TINY_SIZE:
        lasting = system.backend.norm(rounding / (tolerance.atol + _STORAGE * abs(point.y)))
        if lasting <= 1:
            return 0.0
        system.widen()
    return norm(rounding)
