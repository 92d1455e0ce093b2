"""Name the cause when a run's steps underflow, or stay so short that it would never end.

Short steps alone stop no run, since a stiff problem may need them for a long while. A run that
crawls is stopped only if a cause that will not pass is found, several times running. Every probe of
F lies as near to the solution as the last few steps have moved it, or within a few tolerances.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ...backend import Array
from ...errors import ConvergenceError, NonFiniteError
from ...linalg.probes import probe_vector
from ..domain import DomainError
from ..schemes.base import Result, Step
from ..systems.base import Point
from ..tolerance import Norm, Tolerance, read_ahead

#: Progress is judged over this many steps. A run crawls if the longest of them is not twice that of
#: the window before, and `_HOPELESS` such steps would not reach the end.
_WINDOW = 100
_HOPELESS = 1e5
#: It is stopped once a cause has been found in this many windows running.
_REPEATS = 3
#: A change below this fraction of the tolerance, in a step, holds no step back.
_NEGLIGIBLE = 0.01
#: F is searched for a jump as far as the solution moves in this many steps, either way.
_REACH = 4
#: A second difference that keeps this fraction of its size through the later half of the bisections
#: is a jump. That of a kink falls to 2⁻⁸, and that of a smooth function to 2⁻¹⁶.
_BISECTIONS = 16
_JUMP_FRACTION = 0.05
#: One of up to this many units of rounding is a stair of a smooth function, in floating point.
_ROUNDING_UNITS = 100
#: A norm that has grown by the first factor since the longest step, or by the second since the
#: start, is reported with a failure.
_GROWTH_AS_STEPS_SHRINK = 1e3
_GROWTH_IN_ALL = 1e16
#: The Jacobian is checked at the third step, and less and less often up to this many steps apart.
_MOST_BETWEEN_CHECKS = 40
#: It is checked along this fraction of a step, where a true one leaves a negligible quadratic term.
_PROBE = 1 / 256
#: It is wrong if what it leaves is linear to within the first fraction, and over a whole step would
#: exceed the second fraction of the tolerance.
_LINEAR_WITHIN = 0.1
_HARMFUL = 0.3

_CHATTER = (
    "the right-hand side is discontinuous in y and the solution chatters along the jump; smooth "
    "the switch, stop at it with an event, or set max_steps to go on anyway"
)
_NOISE = (
    "rounding or other noise in the right-hand side exceeds the tolerance unless the steps are "
    "tiny; loosen atol and rtol, or set max_steps to go on anyway"
)
_WRONG_SIGN = (
    "after an unknown fell below atol and changed its sign there, as an error of that size may. "
    "Lower its atol"
)
_ZERO_ATOL = "an unknown is at or near zero, where atol=0 allows it no error; give a positive atol"


class _Seen(NamedTuple):
    """A point of the solution, without its Jacobian."""

    t: float
    y: Array
    rhs: Array
    norm: float


@dataclass
class Diagnosis:
    """Watches the accepted steps of one run."""

    #: The time at which the run ends.
    end: float
    #: Whether to give up on a run that crawls.
    gives_up: bool = True
    #: Why the run should not go on.
    verdict: ConvergenceError | None = None
    #: What the latest attempt that failed within this window raised.
    recent_failure: ConvergenceError | None = None

    # The longest step in this window, in the one before, and in the run.
    _longest = 0.0
    _longest_before = 0.0
    _longest_of_all = 0.0
    # Where that last step started, the first state, and the first norm that was not zero.
    _before_longest: _Seen | None = None
    _first_state: Array | None = None
    _first_norm = 0.0
    _windows_with_cause = 0
    _next_check = 2
    _failed_checks = 0

    def observe(self, step: Step, result: Result, tolerance: Tolerance, norm: Norm) -> None:
        point = step.point
        length = abs(step.h)
        if step.count >= self._next_check and point.system.has_given_jacobian:
            self._check_jacobian(step, result, norm)
        if self._first_state is None:
            self._first_state = point.y
        self._first_norm = self._first_norm or point.norm
        if length > self._longest_of_all:
            self._longest_of_all = length
            self._before_longest = _Seen(point.t, point.y, point.rhs, point.norm)
        self._longest = max(self._longest, length)
        if self.gives_up and step.count % _WINDOW == _WINDOW - 1:
            self._close_window(step, result, tolerance, norm)

    def blow_up(self, point: Point) -> str | None:
        """How the solution has grown, if that is likely to be why the run fails."""
        at_longest = 0.0 if self._before_longest is None else self._before_longest.norm
        if 0 < _GROWTH_IN_ALL * self._first_norm < point.norm:
            before = self._first_norm
        elif 0 < _GROWTH_AS_STEPS_SHRINK * at_longest < point.norm:
            before = at_longest
        else:
            return None
        return f"the solution blows up, from a norm of {before:.1e} to {point.norm:.1e}"

    def _close_window(self, step: Step, result: Result, tolerance: Tolerance, norm: Norm) -> None:
        left = abs(self.end - step.end) if math.isfinite(self.end) else abs(step.end)
        cause = None
        if self._longest < 2 * self._longest_before and left > _HOPELESS * self._longest:
            cause = self._cause_of_crawl(step, result, tolerance, norm)
        self._windows_with_cause = self._windows_with_cause + 1 if cause else 0
        if self._windows_with_cause >= _REPEATS:
            self.verdict = cause
        blow_up = self.blow_up(step.point)
        if blow_up and self.has_grown_from_error(step.point, tolerance):
            self.verdict = ConvergenceError(f"{blow_up}, {_WRONG_SIGN}, or set max_steps")
        self._longest_before = self._longest
        self._longest = 0.0
        self.recent_failure = None

    def has_grown_from_error(self, point: Point, tolerance: Tolerance) -> bool:
        """Whether an unknown fell below atol, changed its sign, and has run away by itself."""
        then = self._before_longest
        first = self._first_state
        if then is None or first is None or point.dtype.kind == "c":
            return False
        backend = point.backend
        was_lost = (abs(first) > tolerance.atol) & (abs(then.y) < tolerance.atol)
        has_run_away = (first * point.y < 0) & (
            abs(point.y) > _GROWTH_AS_STEPS_SHRINK * tolerance.atol
        )
        is_growing = point.y * point.rhs > 0
        found = backend.to_host(backend.xp.any(was_lost & has_run_away & is_growing))
        if not any(backend.team.everyone(bool(found))):
            return False
        try:  # an input that has come on since would explain it
            return backend.norm(point.system.rhs(point.t, then.y) - then.rhs) == 0
        except NonFiniteError:
            return False

    def _cause_of_crawl(
        self, step: Step, result: Result, tolerance: Tolerance, norm: Norm
    ) -> ConvergenceError | None:
        point = step.point
        motion = norm(result.y - point.y) * self._longest / abs(step.h)
        if isinstance(self.recent_failure, NonFiniteError) and motion < _NEGLIGIBLE:
            # The solution is at the edge of F's domain: steps that pass are too short to move it.
            if isinstance(self.recent_failure, DomainError):
                return self.recent_failure
            return ConvergenceError(_why_not_finite(point, self))
        try:
            cause = _roughness(step, result, norm, self._longest, motion)
        except NonFiniteError:
            cause = None
        blow_up = self.blow_up(point)
        if cause is _NOISE and blow_up:
            cause = (
                f"{blow_up}, and rounding in the right-hand side now exceeds the tolerance. If it "
                "should stay bounded, check the equations and their resolution"
            )
        cause = cause or _at_zero(point, tolerance)
        return ConvergenceError(cause) if cause else None

    def _check_jacobian(self, step: Step, result: Result, norm: Norm) -> None:
        """What a true Jacobian leaves of F falls with the square of the distance."""
        point = step.point
        change = _PROBE * (result.y - point.y)
        try:
            far = point.remainder(0, change)
            near = point.remainder(0, 0.5 * change)
            curved = far - 2 * near
            if step.checks is not None:
                read_ahead(step.checks, [(norm, curved), (norm, far)])
            is_linear = norm(curved) < _LINEAR_WITHIN * norm(far)
            is_wrong = is_linear and norm(_effect(step, result, far)) > _HARMFUL * _PROBE
        except NonFiniteError:
            return
        if not is_wrong:
            self._failed_checks = 0
            self._next_check = step.count + min(step.count + 1, _MOST_BETWEEN_CHECKS)
            return
        # A kink at the very start of a step looks the same, but not twice running.
        self._failed_checks += 1
        self._next_check = step.count + 1
        if self._failed_checks == 2:
            point.system.distrust_jacobian(point.t)


def underflow_error(
    point: Point,
    tolerance: Tolerance,
    failure: ConvergenceError | None,
    rejected: bool,
    diagnosis: Diagnosis | None,
) -> ConvergenceError:
    """What to raise when no step is short enough. `failure` is what the last attempt raised."""
    if isinstance(failure, DomainError):
        return failure  # the solution itself has met the caller's exception
    blow_up = diagnosis.blow_up(point) if diagnosis else None
    if diagnosis is not None and diagnosis.has_grown_from_error(point, tolerance):
        cause = f"the solution runs away, {_WRONG_SIGN}"
    elif isinstance(failure, NonFiniteError):
        cause = _why_not_finite(point, diagnosis)
    elif blow_up:
        cause = f"{blow_up}, and may be singular here"
    elif failure is not None:
        cause = str(failure)
    elif rejected:
        cause = "the solution may be singular here, or the tolerance too tight"
    else:
        cause = "it is less than the spacing between numbers, so the solution may be singular here"
    if not blow_up:
        cause = _at_zero(point, tolerance) or cause
    return ConvergenceError(f"the step size underflowed: {cause}")


def _why_not_finite(point: Point, diagnosis: Diagnosis | None) -> str:
    cause = "the right-hand side or its Jacobian is NaN or Inf within every step"
    blow_up = diagnosis.blow_up(point) if diagnosis else None
    return f"{blow_up}, and {cause}" if blow_up else cause


def _at_zero(point: Point, tolerance: Tolerance) -> str | None:
    """Whether an unknown with no atol is a million times smaller than the state."""
    if not tolerance.relative:
        return None
    smallest = 1 / point.backend.largest(1 / (abs(point.y) + tolerance.atol))
    return _ZERO_ATOL if 1e6 * smallest < point.norm or not point.norm else None


def _effect(step: Step, result: Result, defect: Array) -> Array:
    """The error that a constant defect leaves at the end of the step."""
    if result.defects is not None:
        return result.defects.damp(defect)
    return step.used[0].damp(defect) if step.used else step.h * defect


class _Jump(NamedTuple):
    difference: Array
    size: float


def _roughness(step: Step, result: Result, norm: Norm, length: float, motion: float) -> str | None:
    """`_CHATTER` if F has one jump near the solution, and `_NOISE` if it jumps everywhere.

    A step of this `length` moves the state by `motion` tolerances. The search runs along F. In a
    stiff problem h F is far longer than that motion, so it is cut to it, or to a few tolerances.
    """
    point = step.point
    along_tangent = length * norm(point.rhs)
    if not along_tangent:
        return None
    reach = _REACH * length * min(max(motion, _REACH) / along_tangent, 1.0)
    jump = _find_jump(point, -reach, reach, norm)
    if jump is None or length * jump.size <= _NEGLIGIBLE:
        return None
    # A solution that chatters is within a step of its jump, so further out F is smooth.
    further = _find_jump(point, reach / 2, reach, norm)
    is_alone = further is None or further.size < _JUMP_FRACTION**2 * jump.size
    if is_alone and jump.size > _ROUNDING_UNITS * _rounding_in_rhs(point, norm):
        return _CHATTER
    is_harmful = norm(_effect(step, result, jump.difference)) > _NEGLIGIBLE
    return _NOISE if is_harmful else None


def _rounding_in_rhs(point: Point, norm: Norm) -> float:
    """Rounding y changes F by ε/δ of what a relative change δ does."""
    system = point.system
    delta = math.sqrt(system.eps)
    probe = probe_vector(point.backend, point.y.shape[0], system.dtype)
    moved = point.y + delta / point.backend.largest(probe) * probe * point.y
    return system.eps / delta * norm(system.rhs(point.t, moved) - point.rhs)


def _find_jump(point: Point, low: float, high: float, norm: Norm) -> _Jump | None:
    """Bisect F(t, y + s F) for s from `low` to `high`, towards where it changes most."""

    def along(s: float) -> Array:
        return point.system.rhs(point.t, point.y + s * point.rhs)

    left = along(low)
    right = along(high)
    sizes = []
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        value = along(middle)
        second_difference = left - 2 * value + right
        sizes.append(norm(second_difference))
        if norm(value - left) > norm(right - value):
            high = middle
            right = value
        else:
            low = middle
            left = value
    if sizes[-1] > _JUMP_FRACTION * max(sizes[_BISECTIONS // 2 :]):
        return _Jump(second_difference, sizes[-1])
    return None
