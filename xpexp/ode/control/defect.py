"""The inspector, which looks inside a step for what its stages did not see.

A scheme replaces N, the part of F that is not linear, by a polynomial p through its stages. Its
solution v(θ) then solves the equation but for the defect d(θ) = N(t + θ h, v(θ)) − p(θ), and by the
variation of constants its error is

    y(t + h) − v(1) ≈ h ∫₀¹ exp((1 − θ) h J) d(θ) dθ.

An embedded estimate knows d at the stages alone. That suffices for a polynomial solver, whose steps
must resolve the solution. An exponential scheme is exact on a linear system, so its steps outgrow
the solution's own time scale, and a pulse or a switch can fall between its stages. The inspector
therefore samples d as densely as a polynomial solver would have had to look:

1. The predictor, exponential Euler at θ = 1/4, 1/2 and 1, tells how fast the solution varies.
2. If a cubic through those points follows the solution, d is sampled along that cubic. If not,
   polynomials are fitted to v piece by piece, and d is sampled at each point that the fit takes.
3. The integral is bounded by h times the mean of ‖d‖. If that would hold the step back, the
   exponential is allowed for, by applying φ₁(h J) to the largest sample.

For a Rosenbrock scheme the cubic is accurate, and a sample costs one evaluation. For a semilinear
one it is not, and a sample costs a φ action too, so there the inspector samples only where the
stages are too few. So it does for either, if F does not depend on t and the estimate shows that
the nonlinear part limits the step: the stages then lie as densely as a polynomial solver's would.
The defect at the end of a Rosenbrock step is always taken, since the next step needs F there.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend import Array, Backend
from ...backend.contract import precision
from ...errors import NonFiniteError
from ..polynomials import POINTS_A_PIECE, fit
from ..schemes.base import Defects, Result, Step
from ..tolerance import Norm, Tolerance, read_ahead

#: The solution is followed in a coarse norm: to this relative accuracy, which is SciPy's default,
#: and to this many times the caller's tolerance, so that the last step's error is no feature. The
#: latter is for speed: benchmarks/stiff.py at its loose tolerance.
_COARSE_RTOL = 1e-3
_COARSER = 4.0
#: A step grows eightfold at most, so no feature of the solution is shorter than this part of it.
_SHORTEST = 1 / 32
#: The third difference of the predictor x(θ) is x(1/4) − (3/4) x(1/2) + (1/8) x(1) = x‴ / 128. For
#: a frequency ω that is (ωh)³ / 128 of the state, or about (2ωh)³ in the coarse norm. So 1.5 times
#: its cube root is three samples a radian, as BDF and Radau take.
_THIRD_DIFFERENCE = (1, -0.75, 0.125)
_SAMPLES_PER_CUBE_ROOT = 1.5
#: A third difference above this fraction of x(1) means ωh > 2.9, where a cubic no longer holds.
#: Below it, a step that grows eightfold cannot put whole periods between the predictor's points.
_CUBIC_LIMIT = 0.08
#: A function of time is sampled at least this often over the span, and any at most this often.
TIME_SAMPLES = 64
_MOST_SAMPLES = 30_000
#: One step may always take this many.
_STEP_SAMPLES = 150
#: The samples' offset. It is irrational, so that no period divides their distances from the stages.
_OFFSET = (math.sqrt(5) - 1) / 2
#: The defect vanishes at the stages, so its integral is about this fraction of its sampled mean.
_WEIGHT = 0.3
#: An error below the first does not shorten the step, and one below the second lets it double.
_HARMLESS = 0.3
_NEGLIGIBLE = 0.003
#: On a device, this many defects are measured in one wait. Each is held until then.
_SAMPLES_A_WAIT = 16
#: Damping is trusted only if it leaves less than this fraction of the increment. A Jacobian that
#: was differenced across a jump is huge, and would otherwise freeze the solution and hide that.
_FROZEN = 0.3
#: A semilinear step is sampled once its stages are this many times too few. That is asked when the
#: step has grown, or after `_ASK_EVERY` steps. Both are for speed: benchmarks/semilinear.py.
_TOO_FEW = 3
_ASK_EVERY = 8
#: An estimate above this shows that the nonlinear part is at work: the step can at most double.
_LIMITING = 0.003


class _Rejected(Exception):
    """A defect is so large that the rest need not be sampled."""


class _Sample(NamedTuple):
    s: float
    rhs: Array | None
    #: None if F refused the state.
    defect: Array | None


class _Outline(NamedTuple):
    """The predictor of a step, its third difference, and the norm in which they are judged."""

    coarse: Tolerance
    norm: Norm
    predictor: Sequence[Array]
    third: Array


class _Samples:
    """The defects that have been found in one step."""

    def __init__(self, step: Step, result: Result, defects: Defects, norm: Norm) -> None:
        self.step = step
        self.result = result
        self.defects = defects
        self.increment = result.y - step.point.y
        self._norm = norm
        self._count = 0
        self._total = 0.0
        self._largest = -1.0
        self._worst = result.y
        self._unmeasured: list[_Sample] = []

    def take(self, s: float, change: Array, rhs: Array | None = None) -> None:
        """Sample at the fraction `s`, where the state has made this `change`, and F is `rhs`."""
        try:
            defect = self.defects.at(s, change, rhs)
        except NonFiniteError:
            defect = None
        if self.step.checks is None:
            self._measure(s, rhs, defect)
            return
        self._unmeasured.append(_Sample(s, rhs, defect))
        if len(self._unmeasured) >= _SAMPLES_A_WAIT:
            self._measure_the_rest()

    def count_stage(self) -> None:
        """A stage stands for a sample. Its defect is zero."""
        self._count += 1

    def _measure_the_rest(self) -> None:
        assert self.step.checks is not None
        samples = self._unmeasured
        self._unmeasured = []
        wanted = [(self._norm, sample.defect) for sample in samples if sample.defect is not None]
        read_ahead(self.step.checks, wanted)
        for sample in samples:
            self._measure(*sample)

    def _measure(self, s: float, rhs: Array | None, defect: Array | None) -> None:
        size = math.nan if defect is None else self._norm(defect)
        if defect is None or not math.isfinite(size):
            # A guess may leave the domain of F where the solution does not. The chord stays inside
            # one that is convex. If it fails too, the controller shortens the step.
            defect = self.defects.at(s, s * self.increment, rhs)
            size = self._norm(defect)
            if not math.isfinite(size):
                raise NonFiniteError
        self._count += 1
        self._total += size
        if size > self._largest:
            self._largest = size
            self._worst = defect

    def error(self, estimate: float) -> float:
        """The integral of the defect. It is only a bound if that is below `estimate`."""
        if self._unmeasured:
            self._measure_the_rest()
        if not self._total:
            return 0.0
        point = self.step.point
        length = abs(self.step.h)
        bound = _WEIGHT * length * self._total / self._count
        is_cheap = bool(self.step.used) and self.step.used[0].damps_cheaply
        if bound <= estimate or bound <= (_NEGLIGIBLE if is_cheap else _HARMLESS):
            return bound
        norm = self._norm
        effect = self.defects.damp(self._worst)
        if self.step.checks is not None:
            read_ahead(self.step.checks, [(norm, x) for x in (effect, self.increment, point.y)])
        damped = norm(effect)
        unfrozen = _FROZEN * norm(self.increment)
        if damped > unfrozen and damped > unfrozen + 100 * precision(point.dtype) * norm(point.y):
            return bound
        # Within a long step each defect is damped over its own piece alone.
        pieces = max(self._count / 8, 1)
        damping = pieces * damped / (length * self._largest)
        return bound * min(damping, 1.0)


@dataclass
class Inspector:
    """Samples the defects of the steps of one run."""

    #: The length of the whole run.
    span: float
    #: Whether the scheme is meant to step over weak, fast waves while its estimate limits the step.
    skips_ripples: bool = False
    time_samples: float = TIME_SAMPLES
    #: The length over which the solution was last seen to be a polynomial, if steps outgrew it.
    _piece: float = math.inf
    #: The length of the last semilinear step whose predictor was looked at.
    _last_asked: float = 0.0
    _coarse: Tolerance | None = None
    #: What `first_norms` has prepared for the present step.
    _outline: _Outline | None = None

    def first_norms(
        self, step: Step, result: Result, tolerance: Tolerance
    ) -> list[tuple[Norm, Array]]:
        """Those that `error` will start with, if their vectors cost nothing to have."""
        defects = result.defects
        self._outline = None
        if defects is None or defects.correction is None or self.skips_ripples:
            return []
        self._outline = outline = self._outlined(step, result, defects, tolerance, 0.0)
        return [(outline.norm, outline.third), (outline.norm, outline.predictor[-1])]

    def _outlined(
        self, step: Step, result: Result, defects: Defects, tolerance: Tolerance, estimate: float
    ) -> _Outline:
        point = step.point
        coarse = self._coarse = self._coarse or tolerance.loosened(_COARSE_RTOL, _COARSER)
        if self.skips_ripples and estimate > _LIMITING:
            ripple = _COARSE_RTOL * point.norm / math.sqrt(coarse.count)
            coarse = dataclasses.replace(coarse, atol=coarse.atol + ripple)
        predictor = defects.predictor()
        third = point.backend.combine(_THIRD_DIFFERENCE, predictor)
        return _Outline(coarse, coarse.about(point.y, result.y), predictor, third)

    def error(
        self, step: Step, result: Result, tolerance: Tolerance, norm: Norm, estimate: float
    ) -> float:
        """The step's error in `norm`. It is only a bound if below the scheme's own `estimate`."""
        defects = result.defects
        if defects is None:
            return 0.0
        system = step.point.system
        length = abs(step.h)
        for_time = 0.0 if system.autonomous else self.time_samples * length / self.span
        has_cubic = defects.correction is not None
        if not has_cubic and for_time <= defects.stage_times and self._piece == math.inf:
            if length <= self._last_asked and step.count % _ASK_EVERY:
                return 0.0
            self._last_asked = length

        samples = _Samples(step, result, defects, norm)
        if has_cubic:
            samples.take(1.0, samples.increment, step.end_point(result).rhs)
        if not (system.is_linear and system.autonomous):
            self._sample_inside(samples, tolerance, estimate, for_time)
        return samples.error(estimate)

    def _sample_inside(
        self, samples: _Samples, tolerance: Tolerance, estimate: float, for_time: float
    ) -> None:
        """`for_time` is the number of samples that F's dependence on t calls for."""
        step = samples.step
        result = samples.result
        defects = samples.defects
        point = step.point
        has_cubic = defects.correction is not None
        outline = self._outline
        self._outline = None
        if outline is None:
            outline = self._outlined(step, result, defects, tolerance, estimate)
            if step.checks is not None:
                vectors = outline.third, outline.predictor[-1]
                read_ahead(step.checks, [(outline.norm, x) for x in vectors])
        coarse, coarse_norm, predictor, difference = outline

        third = coarse_norm(difference)
        for_state = _SAMPLES_PER_CUBE_ROOT * third ** (1 / 3)
        too_few_stages = for_state > _TOO_FEW * defects.stage_times
        cubic_holds = third <= 1 or third <= _CUBIC_LIMIT * coarse_norm(predictor[-1])
        if cubic_holds and abs(step.h) > self._piece:
            # The predictor's points might be whole periods apart. A true state between them tells.
            [state] = step.path(result)([_OFFSET])
            guess = _on_cubic(point.backend, _OFFSET, predictor, defects.correction)
            allowed = max(1, _CUBIC_LIMIT * coarse_norm(predictor[-1]))
            cubic_holds = coarse_norm(state - point.y - guess) <= allowed

        if not cubic_holds:
            estimate_is_idle = estimate < (_LIMITING if self.skips_ripples else _HARMLESS)
            needs_samples = has_cubic or estimate_is_idle or too_few_stages
            if needs_samples or _varies_in_time(step, for_time, defects.stage_times):
                self._follow(samples, coarse, for_time)
            return

        result.smooth = True
        self._piece = math.inf
        count = round(max(for_state, for_time)) - defects.stage_times
        if has_cubic and count < 1 and point.system.autonomous and estimate > _LIMITING:
            samples.count_stage()
            return
        fractions = _fractions(count, step.count)
        if has_cubic:
            for s in fractions:
                samples.take(s, _on_cubic(point.backend, s, predictor, defects.correction))
        elif too_few_stages or for_time > defects.stage_times:
            for s, state in zip(fractions, step.path(result)(fractions), strict=True):
                samples.take(s, state - point.y)

    def _follow(self, samples: _Samples, coarse: Tolerance, for_time: float) -> None:
        """Sample the true solution wherever fitting polynomials to it takes a point."""
        step = samples.step
        start = step.point.y
        path = step.path(samples.result)
        length = abs(step.h)

        def sampled_path(fractions: Sequence[float]) -> list[Array]:
            states = path(fractions)
            for s, state in zip(fractions, states, strict=True):
                samples.take(s, state - start)
            if samples.error(1.0) > 1 / _HARMLESS:
                raise _Rejected
            return states

        most_pieces = max(_MOST_SAMPLES * length / self.span, _STEP_SAMPLES) / POINTS_A_PIECE
        # Start from pieces twice as long as the last that passed.
        parts = min(max(length / (2 * self._piece), for_time / POINTS_A_PIECE, 1), most_pieces)
        pieces = fit(
            sampled_path,
            start,
            samples.result.y,
            coarse,
            parts=math.ceil(parts),
            budget=most_pieces,
            shortest=_SHORTEST / parts,
        )
        try:
            ends = np.array([piece.end for piece in pieces])
        except _Rejected:
            return
        self._piece = length * float(np.diff(ends, prepend=0)[-1])


def _fractions(count: int, steps_taken: int) -> list[float]:
    """Evenly spaced fractions of a step. A single one is near either end by turns."""
    if count <= 1:
        return [_OFFSET**3 if steps_taken % 2 else 1 - _OFFSET**3]
    offset = _OFFSET * (1 - 0.3 / count)  # it differs with the count, so that no place is spared
    return [(i + 1 - offset) / count for i in range(count)]


def _varies_in_time(step: Step, for_time: float, stage_times: int) -> bool:
    """Where the stages are too few for a function of time: whether F changes with t alone.

    That costs evaluations, where following the solution costs a φ action for each as well.
    """
    if 2 * for_time <= _TOO_FEW * stage_times:
        return False
    point = step.point
    count = math.ceil(for_time)
    times = (point.t + (i + _OFFSET) / count * step.h for i in range(count))
    return any(point.backend.norm(point.system.rhs(t, point.y) - point.rhs) for t in times)


def _on_cubic(
    backend: Backend, s: float, predictor: Sequence[Array], correction: Array | None
) -> Array:
    """The change at the fraction s, by Lagrange's cubic through 0 and the predictor.

    The correction to exponential Euler grows as s³.
    """
    weights = [
        64 / 3 * s * (s - 0.5) * (s - 1),
        -16 * s * (s - 0.25) * (s - 1),
        8 / 3 * s * (s - 0.25) * (s - 0.5),
    ]
    if correction is None:
        return backend.combine(weights, predictor)
    return backend.combine([*weights, s**3], [*predictor, correction])
