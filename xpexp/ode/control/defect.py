"""Look inside a step for what its stages did not see.

An exponential scheme is exact on a linear system, so there its estimate is zero and its steps
outgrow the solution's own time scale. A pulse or a switch could then fall between the stages. The
inspector evaluates the defect, F less what the step assumed F to be, at the end of the step and as
densely inside it as a polynomial solver would have had to look. The error is the defect's integral.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backend import Array, Backend
from ...errors import NonFiniteError
from ...phi.problem import precision
from ..jacobian.differences import OUTSIDE_DOMAIN
from ..polynomials import POINTS_A_PIECE, fit
from ..schemes.base import Result, Step
from ..tolerance import Norm, Tolerance

#: The solution is followed to this relative accuracy, which is SciPy's default.
_COARSE_RTOL = 1e-3
#: It is also this many times the caller's tolerance, so that the last step's error is no feature.
_COARSER = 4.0
#: A step grows eightfold at most, so no feature of the solution is shorter than this share of it.
_SHORTEST = 1 / 32
#: In those units the sketch's third difference is about (2ωh)³ for a frequency ω. This many samples
#: for each unit of its cube root make three a radian, as BDF and Radau take.
_SAMPLES_A_UNIT = 1.5
#: A third difference above this share of the sketch means ωh > 2.9, where a cubic no longer holds.
#: Below it, a step that grows eightfold cannot put whole periods between the sketch's points.
_ROUGH = 0.08
#: A function of time is sampled at least this often over the span, and any at most this often.
_LEAST_SAMPLES, _MOST_SAMPLES = 64, 30_000
#: One step may always take this many.
_STEP_SAMPLES = 150
#: The first inner sample. It is irrational, so that no period divides the samples' distances.
_OFFSET = (math.sqrt(5) - 1) / 2
#: The defect vanishes at the stages, so its integral is about this share of its sampled mean.
_WEIGHT = 0.3
#: A bound below this does not hold the step back, so it need not be sharpened by damping.
_HARMLESS = 0.3
#: Damping is trusted only if it leaves less than this share of the increment. A Jacobian that was
#: differenced across a jump is huge, and would otherwise freeze the solution and hide that.
_FROZEN = 0.3
#: A scheme with inexact stages is inspected once it looks this many times too seldom, and is
#: asked about that when its step has grown, or after this many steps.
_TOO_SELDOM, _ASK_EVERY = 3, 8
#: An estimate above this shows that the nonlinear part is at work: the step can at most double.
_LIMITING = 0.003


class _Found(Exception):
    """A defect is so large that the rest need not be sampled."""


class _Samples:
    def __init__(self, step: Step, result: Result, norm: Norm) -> None:
        assert result.defects is not None
        self._step, self._result, self._norm, self._defects = step, result, norm, result.defects
        self.count, self.total, self.largest = 0, 0.0, -1.0
        self.worst: Array = result.y

    def take(self, s: float, change: Array, rhs: Array | None = None) -> None:
        try:
            size = self._norm(defect := self._defects.at(s, change, rhs))
        except OUTSIDE_DOMAIN:
            size = math.nan
        if not math.isfinite(size):
            # A guess may leave the domain of F where the solution does not. The chord stays inside.
            chord = s * (self._result.y - self._step.point.y)
            if not math.isfinite(size := self._norm(defect := self._defects.at(s, chord, rhs))):
                raise NonFiniteError
        self.count, self.total = self.count + 1, self.total + size
        if size > self.largest:
            self.largest, self.worst = size, defect

    def error(self, increment: Array, estimate: float) -> float:
        if not self.count:
            return 0.0
        bound = _WEIGHT * abs(self._step.h) * self.total / self.count
        if bound <= max(estimate, _HARMLESS):
            return bound
        damped = self._norm(self._defects.damp(self.worst))
        point = self._step.point
        if damped > _FROZEN * self._norm(increment) + 100 * precision(point.dtype) * self._norm(
            point.y
        ):
            return bound
        # Within a long step each defect is damped over its own part alone.
        share = damped / (abs(self._step.h) * self.largest) * max(self.count / 8, 1)
        return bound * min(share, 1.0)


@dataclass
class Inspector:
    #: The length of the whole run.
    span: float
    #: Whether the scheme is meant to step over weak, fast waves while its estimate limits the step.
    skips_ripples: bool = False
    #: The length over which the solution was last seen to be a polynomial, if steps outgrew it.
    _piece: float = math.inf
    _asked: float = 0.0
    _coarse: Tolerance | None = None

    def error(
        self, step: Step, result: Result, tolerance: Tolerance, norm: Norm, estimate: float
    ) -> float:
        """In `norm`, and roughly if it is below the scheme's own `estimate`."""
        if (defects := result.defects) is None:
            return 0.0
        point, length, system = step.point, abs(step.h), step.point.system
        for_time = 0.0 if system.autonomous else _LEAST_SAMPLES * length / self.span
        sampled = defects.correction is not None
        if not sampled and for_time <= defects.stage_times and self._piece == math.inf:
            if length <= self._asked and step.count % _ASK_EVERY:
                return 0.0
            self._asked = length
        samples, increment = _Samples(step, result, norm), result.y - point.y
        if sampled:
            samples.take(1.0, increment, step.end_point(result).rhs)
        if system.is_linear and system.autonomous:
            return samples.error(increment, estimate)
        coarse = self._coarse = self._coarse or tolerance.loosened(_COARSE_RTOL, _COARSER)
        if self.skips_ripples and estimate > _LIMITING:
            level = _COARSE_RTOL * point.norm / math.sqrt(coarse.count)
            coarse = dataclasses.replace(coarse, atol=coarse.atol + level)
        coarse_norm, sketch = coarse.about(point.y, result.y), defects.predictor()
        third = coarse_norm(point.backend.combine([1, -0.75, 0.125], sketch))
        wanted_by_state = _SAMPLES_A_UNIT * third ** (1 / 3)
        wanted = max(wanted_by_state, for_time)
        rough = third > 1 and third > _ROUGH * coarse_norm(sketch[-1])
        if not rough and length > self._piece:
            # The sketch's points might be whole periods apart. A true one between them tells.
            [state], guess = (
                step.path(result)([_OFFSET]),
                _guess(point.backend, _OFFSET, sketch, defects.correction),
            )
            rough = coarse_norm(state - point.y - guess) > max(1, _ROUGH * coarse_norm(sketch[-1]))
        if rough:
            idle = estimate < (_LIMITING if self.skips_ripples else _HARMLESS)
            seldom = wanted_by_state > _TOO_SELDOM * defects.stage_times
            if sampled or idle or seldom or _varies_in_time(step, for_time, defects.stage_times):
                self._follow(step, result, coarse, samples, for_time)
            return samples.error(increment, estimate)
        result.smooth, self._piece = True, math.inf
        count = max(round(wanted) - defects.stage_times, 1)
        fractions = [(i + 1 - _OFFSET * (1 - 0.3 / count)) / count for i in range(count)]
        if count == 1:
            fractions = [_OFFSET**3 if step.count % 2 else 1 - _OFFSET**3]
        if sampled:
            for s in fractions:
                samples.take(s, _guess(point.backend, s, sketch, defects.correction))
        elif for_time > defects.stage_times or wanted > _TOO_SELDOM * defects.stage_times:
            for s, state in zip(fractions, step.path(result)(fractions), strict=True):
                samples.take(s, state - point.y)
        return samples.error(increment, estimate)

    def _follow(
        self,
        step: Step,
        result: Result,
        coarse: Tolerance,
        samples: _Samples,
        for_time: float,
    ) -> None:
        """Sample the true solution wherever fitting polynomials to it takes a point."""
        point, path, length = step.point, step.path(result), abs(step.h)
        budget = max(_MOST_SAMPLES * length / self.span, _STEP_SAMPLES) / POINTS_A_PIECE

        def observed(fractions: Sequence[float]) -> list[Array]:
            states = path(fractions)
            for s, state in zip(fractions, states, strict=True):
                samples.take(s, state - point.y)
            if samples.error(result.y - point.y, 1.0) > 1 / _HARMLESS:
                raise _Found
            return states

        parts = min(max(length / self._piece / 2, for_time / POINTS_A_PIECE, 1), budget)
        try:
            pieces = fit(
                observed, point.y, result.y, coarse, math.ceil(parts), budget, _SHORTEST / parts
            )
            ends = np.array([piece.end for piece in pieces])
        except _Found:
            return
        self._piece = length * float(np.diff(ends, prepend=0)[-1])


def _varies_in_time(step: Step, wanted: float, seen: int) -> bool:
    """Where the stages look at too few times: whether F changes with t at a state held fixed.

    That costs evaluations alone, where following the solution costs a φ action for each.
    """
    if 2 * wanted <= _TOO_SELDOM * seen:
        return False
    point, count = step.point, math.ceil(wanted)
    times = (point.t + (i + _OFFSET) / count * step.h for i in range(count))
    return any(point.backend.norm(point.system.rhs(t, point.y) - point.rhs) for t in times)


def _guess(backend: Backend, s: float, sketch: Sequence[Array], correction: Array | None) -> Array:
    """The change at the fraction s, from the cubic through 0 and the sketch."""
    a, b, c = s - 0.25, s - 0.5, s - 1
    weights = [64 / 3 * s * b * c, -16 * s * a * c, 8 / 3 * s * a * b]
    if correction is None:
        return backend.combine(weights, sketch)
    return backend.combine([*weights, s**3], [*sketch, correction])
