"""Each member's step length and fate, by the rules of `xpexp.ode.control.adaptive`."""

import math
from typing import Any

import numpy as np

from ..backend import Array
from ..backend.contract import precision
from ..ode.call import IvpCall
from ..ode.control import adaptive
from .equation import Equation
from .result import DEFAULT_STEP_BUDGET, Cause, Fates
from .rosenbrock import Point

#: The state changes by this fraction of its size in the first step.
_FIRST_CHANGE = 0.01
#: If a step of this fraction of the span still meets NaN, the solution itself has met it.
_HOPELESS = 1e-30
#: Without `max_steps`, a member is given up if so many attempts forecast more than the budget.
_STALL_ATTEMPTS = 5000


class Control:
    """Everything stays on the device, with an entry for each member."""

    def __init__(
        self, equation: Equation, call: IvpCall, start: Point, power: int, longest: float
    ) -> None:
        self._backend = backend = equation.backend
        self._xp = xp = backend.xp
        self._span = call.span
        self._power = power
        self._budget = call.step_budget or DEFAULT_STEP_BUDGET
        self._gives_up = call.step_budget is None
        self._rounding = 10 * precision(backend.dtype_of(start.t))
        self._zeros = xp.zeros_like(start.t)
        self._longest = self._zeros + longest
        first = call.step_lengths.first
        length = self._first_length(equation, start) if first is None else self._zeros + first
        self._length = xp.minimum(length, self._longest)
        self._last_error = self._zeros + 0.5
        #: Infinite until a step has been accepted.
        self._last_length = self._zeros + math.inf
        self._is_retrying = self._zeros != 0
        self._causes = xp.zeros_like(start.t, dtype=xp.int32)
        self._steps = self._causes
        self._attempts = self._causes
        self._rounds = 0
        #: The times and the attempts when the progress was last looked at.
        self._looked_at = start.t
        self._attempts_then = self._attempts

    def _first_length(self, equation: Equation, start: Point) -> Array:
        """The guess of `AdaptiveSteps`. Where F is not finite it is zero, which ends a member."""
        xp = self._xp
        span = self._span.length
        weights = 1 / (equation.rtol * xp.abs(start.y) + equation.atol)
        size = xp.astype(equation.norm(start.y * weights), start.t.dtype)
        speed = xp.astype(equation.norm(start.rhs * weights), start.t.dtype)
        has_scale = (xp.minimum(size, speed) > 1e-5) & xp.isfinite(speed)
        length = xp.where(
            has_scale, _FIRST_CHANGE * size / speed, self._zeros + 1e-6 * min(span, 1)
        )
        least = 100 * math.ulp(self._span.start)
        if equation.is_relative:  # an entry at zero then has no time scale
            least = max(least, 1e-9 * min(span, 1))
        length = self._bounded(length, least, max(0.01 * span, least))
        return xp.where(xp.all(xp.isfinite(start.rhs), axis=0), length, self._zeros)

    def _bounded(self, x: Array, least: float, most: float) -> Array:
        return self._xp.minimum(self._xp.maximum(x, self._zeros + least), self._zeros + most)

    @property
    def is_alive(self) -> Array:
        return self._causes == 0

    def distances(self, t: Array, stop: float) -> Array:
        """How far each member has to go. One that has failed goes nowhere."""
        return self._xp.where(self.is_alive, self._xp.abs(stop - t), self._zeros)

    def propose(self, t: Array, stop: float, distances: Array) -> Array:
        """The times at which the next attempts end."""
        xp = self._xp
        ends = t + self._span.direction * self._length
        ends = xp.where(self._length >= distances, self._zeros + stop, ends)
        return xp.where(distances > 0, ends, t)

    def judge(self, t: Array, ends: Array, distances: Array, error: Any) -> Array:
        """Which attempts are accepted. It also sets the next lengths, and ends hopeless members."""
        xp = self._xp
        power = self._power
        is_active = distances > 0
        length = xp.abs(ends - t)
        is_finite = xp.isfinite(error)
        error = xp.maximum(xp.astype(error, t.dtype, copy=False), self._zeros + 1e-10)
        passes: Any = error <= 1
        is_accepted = is_active & passes

        last_error: Any = self._last_error
        factor: Any = adaptive.pi_factor(error, last_error, power)
        trend = length / self._last_length
        predicted = adaptive.predictive_factor(error, last_error, power, trend)
        predicts = (trend > 0) & (error > adaptive.LEAST_REMEMBERED)
        factor = xp.where(predicts, xp.minimum(factor, predicted), factor)
        factor = self._bounded(factor, adaptive.MIN_FACTOR, adaptive.MAX_FACTOR)
        factor = xp.where(self._is_retrying & (factor > 1), self._zeros + 1, factor)
        grown = xp.minimum(length * factor, self._longest)
        was_cut_short = (length < 0.999 * self._length) & ~self._is_retrying
        grown = xp.where(was_cut_short, xp.maximum(grown, self._length), grown)

        factor = adaptive.retry_factor(error, power)
        factor = self._bounded(factor, adaptive.MIN_RETRY_FACTOR, 1)
        factor = xp.where(is_finite, factor, self._zeros + adaptive.MIN_FACTOR)
        shrunk = xp.minimum(length, self._length) * factor

        self._length = xp.where(is_active, xp.where(passes, grown, shrunk), self._length)
        remembered = xp.maximum(error, self._zeros + adaptive.LEAST_REMEMBERED)
        self._last_error = xp.where(is_accepted, remembered, last_error)
        self._last_length = xp.where(is_accepted, length, self._last_length)
        self._is_retrying = is_active & ~passes
        self._steps = self._steps + xp.astype(is_accepted, xp.int32)
        self._attempts = self._attempts + xp.astype(is_active, xp.int32)
        self._end_the_hopeless(xp.where(is_accepted, ends, t), is_active, is_finite)
        return is_accepted

    def _end_the_hopeless(self, t: Array, is_active: Any, is_finite: Any) -> None:
        xp = self._xp
        self._rounds += 1
        goes_on = is_active & (t != self._span.end)
        least = self._rounding * xp.abs(t) + 1e-290
        is_vain = self._length < least + _HOPELESS * self._span.length
        self._end(goes_on & is_vain & ~is_finite, Cause.NOT_FINITE)
        self._end(goes_on & (self._length < least), Cause.UNDERFLOW)
        if self._rounds >= self._budget:
            self._end(goes_on & (self._steps >= self._budget), Cause.BUDGET)
        if self._gives_up and self._rounds % _STALL_ATTEMPTS == 0:
            tried = xp.astype(self._attempts - self._attempts_then, t.dtype)
            reach = xp.abs(t - self._looked_at) * self._budget / tried
            is_slow = (2 * tried > _STALL_ATTEMPTS) & (reach < xp.abs(self._span.end - t))
            self._end(goes_on & is_slow, Cause.STALL)
            self._looked_at = t
            self._attempts_then = self._attempts

    def _end(self, fails: Any, cause: Cause) -> None:
        xp = self._xp
        self._causes = self._causes + int(cause) * xp.astype(fails & self.is_alive, xp.int32)

    def fates(self, t: Array) -> Fates:
        xp = self._xp
        counts = xp.stack([self._causes, self._steps, self._attempts - self._steps])
        causes, steps, rejections = self._backend.to_host(counts).astype(int)
        return Fates(causes, np.array(self._backend.to_host(t), float), steps, rejections)
