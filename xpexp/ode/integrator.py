"""Advance a system step by step. Every interface to the schemes runs through this one loop.

The controller proposes a length, the scheme attempts it, and the controller judges the result.
"""

import copy
import functools
import math
from typing import Literal

from ..backend import Array
from ..errors import BudgetError, ConvergenceError, InputError, NonFiniteError
from ..phi.checks import Checks, Unconfirmed
from ..phi.solver import Solver
from ..phi.workspace import Workspace
from .control import Controller
from .domain import callers_exception
from .jacobian.storage import MatrixIsCheaper
from .schedule import Schedule
from .schemes import REGISTRY, is_adaptive
from .schemes.base import Past, Result, Scheme, Step
from .systems.base import Point, System
from .tolerance import Tolerance, within_reach

Status = Literal["running", "finished", "failed"]


class Integrator:
    """A step that fails leaves `t` and `y` as they were."""

    def __init__(
        self,
        system: System,
        t: float,
        y: Array,
        scheme: Scheme,
        control: Controller,
        tolerance: Tolerance,
        solver: Solver,
        direction: float = 1.0,
        *,
        schedule: Schedule | None = None,
        max_steps: int | None = None,
    ) -> None:
        if control.estimates and not is_adaptive(scheme):
            names = [name for name, other in REGISTRY[scheme.form].items() if is_adaptive(other)]
            raise InputError(
                f"{scheme.name} has no error estimate, so it needs a fixed dt; or choose "
                f"{', '.join(names)}"
            )
        self.system = system
        self.scheme = scheme
        self.control = control
        self.tolerance = tolerance
        self.solver = solver
        self.workspace = Workspace()
        self.direction = direction
        self.schedule = schedule or Schedule(t, direction * math.inf)
        self.max_steps = max_steps

        self.t = t
        self.y = y
        self.status: Status = "finished" if t == self.schedule.end else "running"
        self.history: list[Past] = []
        self.steps = 0
        self.rejections = 0
        #: The latest accepted step, kept for dense output.
        self.latest: tuple[Step, Result] | None = None
        self._point: Point | None = None
        self._eps = system.eps
        system.earliest, system.latest = self.schedule.window(t)

    @property
    def point(self) -> Point:
        self._point = self._point or self.system.point(self.t, self.y)
        return self._point

    def next_length(self, span: float = math.inf) -> float:
        """The length of the next attempt, unless an end time shortens it."""
        control = self.control
        return control.known_length or control.next_length(self.point, self.tolerance, span)

    def advance(self) -> str | None:
        """Take one step of the schedule, within the budget. If it fails, return the reason.

        An exception from `fun` that no shorter step avoids is raised as the caller's own.
        """
        schedule = self.schedule
        if self.t == schedule.ahead[-1]:
            self._pass_stop()
        try:
            if self.max_steps is not None and self.steps >= self.max_steps:
                raise BudgetError(
                    f"the budget of max_steps={self.max_steps} is spent; raise it or loosen rtol"
                )
            if self.system.total_size:
                self.step(schedule.ahead[-1])
            else:
                self.jump(schedule.end, self.y)
        except ConvergenceError as error:
            failure = error
        else:
            if self.t == schedule.end:
                self.status = "finished"
            return None

        self.status = "failed"
        raise_callers_exception(failure)
        advice = ""
        if self.steps > 0 and not isinstance(failure, BudgetError):
            advice = self.control.advice
        return f"At t = {self.t:.9g}, {failure}{advice}."

    def _pass_stop(self) -> None:
        system = self.system
        self.schedule.ahead.pop()
        window = self.schedule.window(self.t)
        if window != (system.earliest, system.latest):  # a break: F from before it is of no use
            system.earliest, system.latest = window
            self.history = []
            self._point = None

    def step(self, end: float | None = None) -> None:
        """Take one step, which does not pass `end`, or raise `ConvergenceError`."""
        end = self.direction * math.inf if end is None else end
        self.latest = None
        system = self.system
        control = self.control
        scheme = self.scheme
        point = self.point
        if system.eps > self._eps:
            self._eps = system.eps
            self.tolerance = within_reach(self.tolerance, system.eps)
        tolerance = self.tolerance

        system.in_trial = True
        saves_waits = system.backend.queues_work and control.inspects
        puts_off_checks = True
        while True:
            proposal = control.propose(point, tolerance, end)
            if saves_waits:
                system.checks = Checks(system.backend, puts_off_checks)
            step = Step(
                point,
                proposal.h,
                proposal.end,
                functools.partial(control.phi_tolerance, point, tolerance, proposal),
                self.solver,
                self.workspace,
                control.estimates,
                control.inspects,
                self.history,
                proposal.spacing,
                self.steps,
                system.checks,
                tolerance.negligible,
            )
            try:
                result = scheme.step(step)
                if control.judge(scheme, tolerance, step, result):
                    break
                self.rejections += 1
            except MatrixIsCheaper:
                point.forget_jacobian()
            except (ConvergenceError, Unconfirmed) as error:
                if isinstance(error, ConvergenceError) and _is_confirmed(step):
                    self._recover(step, error)
                else:
                    puts_off_checks = False
                    point.forget_jacobian()
        system.in_trial = False

        if scheme.depth:
            self._remember(step)
        self.t = step.end
        self.y = result.y
        self._point = result.end
        self.latest = step, result
        self.steps += 1

    def _recover(self, step: Step, error: ConvergenceError) -> None:
        """Get ready to try again with another Jacobian or a shorter step, or raise `error`."""
        if isinstance(error, NonFiniteError):
            self.system.in_trial = False
            has_new_jacobian = self.system.fall_back(error)
            self.system.in_trial = True
            if has_new_jacobian:
                step.point.forget_jacobian()
                return
        self.control.fail(step, error)
        self.rejections += 1

    def _remember(self, step: Step) -> None:
        """A multistep scheme needs equally spaced states, so a short step starts it anew."""
        if step.h == step.spacing:
            past = Past(step.point.y, step.point.rhs)
            self.history = [past, *self.history][: self.scheme.depth]
        else:
            self.history = []

    def jump(self, t: float, y: Array) -> None:
        """Go on from another state."""
        self.t = t
        self.y = y
        self._point = None
        self.latest = None

    def branch(self) -> "Integrator":
        """A copy that can be stepped without changing this one's course."""
        other = copy.copy(self)
        other.control = copy.copy(self.control)
        other.solver = self.solver.fork()
        other._point = None
        return other


def _is_confirmed(step: Step) -> bool:
    """Whether the step's φ actions were right, and so are not why it has failed."""
    try:
        if step.checks is not None:
            step.checks.close()
    except Unconfirmed:
        return False
    return True


def raise_callers_exception(failure: ConvergenceError) -> None:
    """If `fun` raised it. Called outside an `except` block, this leaves its context as it was."""
    original = callers_exception(failure)
    if original is not None:
        raise original
