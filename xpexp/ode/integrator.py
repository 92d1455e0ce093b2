"""Advance a system step by step. Every interface to the schemes runs through this one loop."""

import copy
import functools
import math

from ..backend import Array
from ..errors import BudgetError, ConvergenceError, InputError, NonFiniteError
from ..phi.solver import Solver
from ..phi.workspace import Workspace
from .control import Controller, Tolerance
from .schedule import Schedule
from .schemes import REGISTRY, is_adaptive
from .schemes.base import Past, Result, Scheme, Step
from .systems.base import Point, System


class Integrator:
    """A step that fails raises `ConvergenceError`, and leaves `t` and `y` as they were."""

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
            adaptive = ", ".join(
                name for name, s in REGISTRY[scheme.form].items() if is_adaptive(s)
            )
            raise InputError(
                f"{scheme.name} has no error estimate, so it needs a fixed dt; or choose {adaptive}"
            )
        self.system, self.t, self.y, self.scheme = system, t, y, scheme
        self.control, self.tolerance, self.solver = control, tolerance, solver
        self.direction = direction
        self.schedule = schedule or Schedule(t, direction * math.inf)
        self.max_steps = max_steps
        self.status = "finished" if t == self.schedule.end else "running"
        self.workspace = Workspace()
        self.history: list[Past] = []
        self.steps = self.rejections = 0
        #: The latest accepted step, kept for dense output.
        self.latest: tuple[Step, Result] | None = None
        self._point: Point | None = None

    @property
    def point(self) -> Point:
        self._point = self._point or self.system.point(self.t, self.y)
        return self._point

    def next_length(self, span: float = math.inf) -> float:
        """The length of the next attempt, unless an end time shortens it."""
        return self.control.known_length or self.control.next_length(
            self.point, self.tolerance, span
        )

    def advance(self) -> str | None:
        """Take one step of the schedule, within the budget. If it fails, return the reason."""
        schedule = self.schedule
        if self.t == schedule.ahead[-1]:
            schedule.ahead.pop()
            if schedule.enter(self.t):
                self.history = []
                self.jump(self.t, self.y)  # F from before the break is of no use after it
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
            self.status = "failed"
            advice = ""
            if self.steps > 0 and not isinstance(error, BudgetError):
                advice = self.control.advice
            return f"At t = {self.t:.9g}, {error}{advice}."
        if self.t == schedule.end:
            self.status = "finished"
        return None

    def step(self, end: float | None = None) -> None:
        """Take one step, which does not pass `end`."""
        end = self.direction * math.inf if end is None else end
        self.latest = None
        point, control, scheme, tolerance = self.point, self.control, self.scheme, self.tolerance
        while True:
            proposal = control.propose(point, tolerance, end)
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
            )
            try:
                result = scheme.step(step)
                if control.judge(scheme, tolerance, step, result):
                    break
            except ConvergenceError as error:
                if isinstance(error, NonFiniteError) and self.system.retreat(point):
                    continue
                control.fail(step, error)
            self.rejections += 1
        if scheme.depth:
            whole = step.h == step.spacing
            self.history = [Past(point.y, point.rhs), *self.history][: scheme.depth * whole]
        self.t, self.y, self._point, self.latest = step.end, result.y, result.end, (step, result)
        self.steps += 1

    def jump(self, t: float, y: Array) -> None:
        """Go on from another state."""
        self.t, self.y, self._point, self.latest = t, y, None, None

    def branch(self) -> "Integrator":
        """A copy that can be stepped without changing this one's course."""
        other = copy.copy(self)
        other.control, other.solver = copy.copy(self.control), self.solver.fork()
        other._point = None
        return other
