"""Name the cause when a run crawls: a jump in F, a zero tolerance, or a wrong Jacobian."""

import math
from dataclasses import dataclass

from ...errors import ConvergenceError
from ..jacobian.differences import OUTSIDE_DOMAIN
from ..schemes.base import Result, Step
from ..systems.base import Point
from ..tolerance import Norm, Tolerance

#: Progress is judged over this many steps. A run crawls if its longest step among them has not
#: doubled and would need this many more. One cause must be found this many times running.
_WINDOW, _HOPELESS, _REPEATS = 100, 1e5, 3
#: A change in F that keeps this share of its size through this many bisections is a jump.
_JUMP_SHARE, _BISECTIONS = 0.05, 16
#: The Jacobian is checked after this many steps, and less and less often up to this many.
_FIRST_CHECK, _MOST_BETWEEN_CHECKS = 2, 40
#: It is checked along this share of a step, where a true one leaves a negligible quadratic term.
_PROBE = 1 / 256
#: It is wrong if what it leaves is linear within this share, and is this share of the tolerance.
_LINEAR_WITHIN, _HARMFUL = 0.1, 0.3

_CHATTER = (
    "the right-hand side is discontinuous in y and the solution chatters along the jump; smooth "
    "the switch, stop at it with an event, or set max_steps to go on anyway"
)
_ZERO_ATOL = "an unknown is at or near zero, where atol=0 allows it no error; give a positive atol"


@dataclass
class Diagnosis:
    #: The time at which the run ends.
    end: float
    #: Whether to give up on a run that crawls.
    gives_up: bool = True
    #: Why the run should not go on.
    verdict: str | None = None

    _longest = _earlier_longest = 0.0
    _found = _suspicions = 0
    _next_check = _FIRST_CHECK

    def observe(self, step: Step, result: Result, tolerance: Tolerance, norm: Norm) -> None:
        if step.count >= self._next_check and step.point.system.has_given_jacobian:
            self._check_jacobian(step, result, norm)
        self._longest = max(self._longest, abs(step.h))
        if step.count % _WINDOW == _WINDOW - 1 and self.gives_up:
            stuck = self._longest < 2 * self._earlier_longest
            left = abs(self.end - step.end) if math.isfinite(self.end) else abs(step.end)
            cause = None
            if stuck and left > _HOPELESS * self._longest:
                reach = math.copysign(self._longest, step.h)
                cause = (
                    _CHATTER if _jumps(step.point, reach, norm) else _at_zero(step.point, tolerance)
                )
            self._found = self._found + 1 if cause else 0
            self._longest, self._earlier_longest = 0.0, self._longest
            if self._found >= _REPEATS:
                self.verdict = cause

    def check(self) -> None:
        if self.verdict is not None:
            raise ConvergenceError(self.verdict)

    def of_underflow(self, point: Point, tolerance: Tolerance) -> str | None:
        return _at_zero(point, tolerance)

    def _check_jacobian(self, step: Step, result: Result, norm: Norm) -> None:
        """What a true Jacobian leaves of F falls with the square of the distance."""
        point, change = step.point, _PROBE * (result.y - step.point.y)
        try:
            far, near = point.remainder(0, change), point.remainder(0, 0.5 * change)
        except OUTSIDE_DOMAIN:
            return
        wrong = norm(far - 2 * near) < _LINEAR_WITHIN * norm(far)
        wrong = wrong and norm(step.used[0].damp(far)) > _HARMFUL * _PROBE
        # A kink at the very start of a step looks the same, but not twice running.
        self._suspicions = self._suspicions + 1 if wrong else 0
        self._next_check = step.count + (1 if wrong else min(step.count + 1, _MOST_BETWEEN_CHECKS))
        if self._suspicions == 2:
            point.system.distrust_jacobian(point.t)


def _at_zero(point: Point, tolerance: Tolerance) -> str | None:
    if not tolerance.relative:
        return None
    backend = point.backend
    spread = backend.largest(1 / (abs(point.y) + 1e-12 * point.norm + tolerance.atol)) * point.norm
    return _ZERO_ATOL if spread > 1e6 or not point.norm else None


def _jumps(point: Point, reach: float, norm: Norm) -> bool:
    """Whether F jumps on the tangent within a few steps either way, with the time held fixed."""
    system, ends = point.system, [-4 * reach, 4 * reach]
    try:
        values = [system.rhs(point.t, point.y + s * point.rhs) for s in ends]
        whole = norm(values[1] - values[0])
        for _ in range(_BISECTIONS):
            middle = sum(ends) / 2
            value = system.rhs(point.t, point.y + middle * point.rhs)
            side = norm(value - values[0]) > norm(values[1] - value)
            ends[side], values[side] = middle, value
    except OUTSIDE_DOMAIN:
        return False
    return norm(values[1] - values[0]) > _JUMP_SHARE * whole and abs(reach) * whole > 0.01
