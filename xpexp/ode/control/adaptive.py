"""Steps whose length follows the error.

A step of length h has the estimate e ≈ C h^p, in units of the tolerance, so h e^(−1/p) would just
pass. The three functions below are the rules that refine this (Hairer and Wanner, Solving Ordinary
Differential Equations II, sections IV.2 and IV.8). They are arithmetic alone, and so take arrays as
well as numbers. `AdaptiveSteps` holds what they need from step to step, and bounds their factors.
"""

import math
from dataclasses import dataclass

from ...backend import Array
from ...errors import BudgetError, ConvergenceError, NonFiniteError
from ...phi.checks import Checks
from ...phi.methods.direct import TINY_SIZE
from ..schemes.base import Result, Scheme, Step
from ..systems.base import Point
from ..tolerance import Norm, Tolerance, read_ahead
from .base import Controller, Proposal
from .defect import Inspector
from .stalls import Diagnosis, underflow_error

#: The fraction of the length that the estimate allows, after an accepted step and a rejected one.
SAFETY = 0.9
RETRY_SAFETY = 0.85
#: The gains of the PI controller. For speed: benchmarks/odes.py.
ERROR_GAIN = 0.8
MEMORY_GAIN = 0.2
#: An estimate below this says little of the next one.
LEAST_REMEMBERED = 1e-2
#: Bounds on the change of length. The inspector relies on the upper one.
MIN_FACTOR = 0.2
MAX_FACTOR = 8.0
MIN_RETRY_FACTOR = 0.1
#: The fraction of the step's tolerance that each φ action may use.
PHI_FRACTION = 0.004
#: The state changes by this fraction of its size in the first step. Where each length needs its own
#: coefficients, a slow start costs more than a rejection. For speed: benchmarks/semilinear.py.
_FIRST_CHANGE = 0.01
_FIRST_CHANGE_WITH_OPERATOR = 0.1
#: A loose tolerance allows more: this fraction of the change whose error would just pass. For
#: speed: benchmarks/stiff.py.
_FIRST_SAFETY = 0.5
#: A step's fixed costs, in products. If a step `_LONGER` than the last is `_COSTLIER` per unit
#: time, growth pauses for `_PAUSE` steps. For speed: benchmarks/odes.py.
OVERHEAD = 30
_LONGER = 1.2
_COSTLIER = 1.05
_PAUSE = 3
#: Where a new length means new coefficients, a change within these factors is not made. Such a
#: length has few bits, so that adding it to t is exact and h repeats.
_KEPT_FACTORS = (0.92, 1.2)
_KEPT_BITS = 10
#: Rounding below this fraction of an entry is what storing it makes anyway, within a few steps.
_STORAGE = 1e-14


def pi_factor(error: float, last_error: float, power: int) -> float:
    """The change of length after an accepted step. The last error damps its oscillations."""
    return SAFETY * error ** (-ERROR_GAIN / power) * last_error ** (MEMORY_GAIN / power)


def predictive_factor(error: float, last_error: float, power: int, last_factor: float) -> float:
    """Gustafsson's rule, which extrapolates C and so follows a shrinking step with no rejection."""
    trend = last_factor * (last_error / error) ** (1 / power)
    return SAFETY * error ** (-1 / power) * trend


def retry_factor(error: float, power: int) -> float:
    """The change of length after a rejected step."""
    return RETRY_SAFETY * error ** (-1 / power)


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
    #: Whether `predictive_factor` applies.
    predicts: bool = False
    #: Whether a length is worth keeping, for the sake of its φ coefficients.
    keeps_length: bool = False
    phi_share: float = PHI_FRACTION

    estimates = True

    def __post_init__(self) -> None:
        self.inspects = self.inspector is not None
        #: Whether an attempt from this point has been rejected.
        self._retrying = False
        #: What the latest attempt that was not accepted raised, if anything.
        self._failure: ConvergenceError | None = None
        self._products_before = 0
        self._reaches_end = False

    @property
    def known_length(self) -> float | None:
        return self.length

    def next_length(self, point: Point, tolerance: Tolerance, span: float) -> float:
        if self.length is None:
            self.length = self._first_length(point, tolerance, span)
        return self.length

    def _first_length(self, point: Point, tolerance: Tolerance, span: float) -> float:
        """The first guess of Hairer, Nørsett and Wanner I, section II.4, with its constants."""
        norm = tolerance.about(point.y)
        size = norm(point.y)
        speed = norm(point.rhs)
        change = _FIRST_CHANGE_WITH_OPERATOR if self.keeps_length else _FIRST_CHANGE
        if self.predicts and not self.keeps_length:
            # The error of a step of order 5 is about change⁵ of the state, which is `size`.
            change = max(change, _FIRST_SAFETY * max(size, 1) ** -0.2)
        length = change * size / speed if min(size, speed) > 1e-5 else 1e-6 * min(span, 1.0)
        if tolerance.relative:  # an entry at zero then has no time scale
            length = max(length, 1e-9 * min(span, 1.0))
        return max(min(length, 0.01 * span, self.max_step), 100 * math.ulp(point.t))

    def propose(self, point: Point, tolerance: Tolerance, end: float) -> Proposal:
        if self.diagnosis is not None and self.diagnosis.verdict is not None:
            raise self.diagnosis.verdict
        span = abs(end - point.t)
        length = self.length or self.next_length(point, tolerance, span)
        if length < min(10 * math.ulp(point.t), span) or length < 1e-290:
            raise underflow_error(point, tolerance, self._failure, self._retrying, self.diagnosis)
        self._reaches_end = length >= span
        t = end if self._reaches_end else point.t + math.copysign(length, end - point.t)
        if abs(t - point.t) > self.max_step and t != end:  # by rounding
            t = math.nextafter(t, point.t)
        self._products_before = point.system.work.matvecs
        return Proposal(t - point.t, t)

    def phi_tolerance(self, point: Point, tolerance: Tolerance, proposal: Proposal) -> float:
        if point.tolerance_norm is None:
            point.tolerance_norm = tolerance.as_norm(point.y)
        return self.phi_share * point.tolerance_norm

    def judge(self, scheme: Scheme, tolerance: Tolerance, step: Step, result: Result) -> bool:
        point = step.point
        norm = tolerance.about(point.y, result.y)
        checks = step.checks
        if checks is None:
            size = point.backend.norm(result.y)
            tolerance_norm = None
        else:
            size, tolerance_norm = self._read_ahead(checks, step, result, tolerance, norm)
        estimates = [*map(norm, result.errors)]
        if not math.isfinite(sum(estimates) + size):
            raise NonFiniteError
        error = max(estimates)
        if result.rounding is not None:
            error = max(error, _rounding_error(point, result.rounding, tolerance, norm))
        if self.inspector is not None and error <= 1:
            error = max(error, self.inspector.error(step, result, tolerance, norm, error))
        if checks is not None:
            checks.close()
        if self.inspector is not None and error <= 1:
            missed = step.missed(size)
            if missed:
                error = max(error, missed / tolerance.as_norm(result.y))

        power = scheme.error_power or 1
        length = abs(step.h)
        proposed = self.length or length
        if not error <= 1:
            self._failure = None
            self.reject(min(length, proposed), error, power)
            return False
        if self.inspects and result.end is None and not self._reaches_end:
            # The next step needs F there. If it cannot be had, this step can still be shortened.
            step.end_point(result)
        if result.end is not None:
            result.end.tolerance_norm = tolerance_norm

        products = point.system.work.matvecs - self._products_before
        self.accept(length, error, power, products, self._retrying)
        if not self._retrying:
            self._failure = None
            if length < 0.999 * proposed:  # an end time cut it short
                self.length = max(proposed, self.length or 0.0)
        self._retrying = False
        if self.diagnosis is not None:
            self.diagnosis.observe(step, result, tolerance, norm)
        return True

    def _read_ahead(
        self, checks: Checks, step: Step, result: Result, tolerance: Tolerance, norm: Norm
    ) -> tuple[float, float | None]:
        """In one wait: the norms that judge the step, then ‖y‖ and `Tolerance.as_norm` after it."""
        wanted = [(norm, error) for error in result.errors]
        if self.inspector is not None:
            wanted += self.inspector.first_norms(step, result, tolerance)
        weights = tolerance.weights(result.y)
        if weights is None:
            return read_ahead(checks, wanted, [result.y])[0], None
        size, weight = read_ahead(checks, wanted, [result.y, weights])
        return size, tolerance.count / weight if weight else None

    def fail(self, step: Step, error: ConvergenceError) -> None:
        """A stage or a probe is not the solution, so what fails there calls for a shorter step."""
        if isinstance(error, BudgetError) and step.point.system.work.limit is not None:
            raise error
        self._failure = error
        if self.diagnosis is not None:
            self.diagnosis.recent_failure = error
        self.reject(min(abs(step.h), self.length or math.inf), math.inf, 1)

    def accept(self, length: float, error: float, power: int, products: int, retried: bool) -> None:
        """`power` is that of the length in the error estimate."""
        error = max(error, 1e-10)  # an exact step has none
        remembered = max(self.last_error, LEAST_REMEMBERED)
        factor = pi_factor(error, remembered, power)
        if self.predicts and self.last_length and error > LEAST_REMEMBERED:
            last_factor = length / self.last_length
            factor = min(factor, predictive_factor(error, remembered, power, last_factor))

        rate = (products + OVERHEAD) / length
        if length > _LONGER * self.last_length > 0 and rate > _COSTLIER * self.last_rate:
            self.hold = _PAUSE
        largest = 1.0 if retried or self.hold else MAX_FACTOR
        factor = min(max(factor, MIN_FACTOR), largest)
        if self.keeps_length and _KEPT_FACTORS[0] < factor < _KEPT_FACTORS[1]:
            factor = 1.0

        self.length = min(length * factor, self.max_step)
        if self.keeps_length:
            self.length = _with_few_bits(self.length)
        self.last_error = error
        self.last_length = length
        self.last_rate = rate
        self.hold = max(self.hold - 1, 0)

    def reject(self, length: float, error: float, power: int) -> None:
        """`error` is infinite if the attempt gave none."""
        factor = MIN_FACTOR
        if error < math.inf:
            factor = max(retry_factor(error, power), MIN_RETRY_FACTOR)
        self.length = length * factor
        if self.keeps_length:
            self.length = _with_few_bits(self.length)
        self._retrying = True


def _with_few_bits(length: float) -> float:
    """Rounded down, unless it falls short of such a number by rounding alone."""
    mantissa, exponent = math.frexp(length)
    return math.ldexp(math.floor(mantissa * 2**_KEPT_BITS + 1e-6), exponent - _KEPT_BITS)


def _rounding_error(point: Point, rounding: Array, tolerance: Tolerance, norm: Norm) -> float:
    """Rounding that breaks a conservation law stays when the solution decays, and rtol with it.

    So it is first held against atol alone. Once it exceeds that, a small system's products are made
    in extended precision.
    """
    system = point.system
    if not system.extended_precision and system.total_size <= TINY_SIZE:
        lasting = tolerance.with_rtol(_STORAGE).about(point.y)(rounding)
        if lasting * math.sqrt(tolerance.count) <= 1:
            return 0.0
        system.extend_precision()
    return norm(rounding)
