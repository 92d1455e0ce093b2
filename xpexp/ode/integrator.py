"""Advance a system step by step. Every interface to the schemes runs through this one loop."""

import copy
import functools
import math

from ..backend import Array
from ..errors import ConvergenceError, InputError, NonFiniteError
from ..phi.solver import Solver
from ..phi.workspace import Workspace
from .control import Controller, Tolerance
from .schemes import REGISTRY, is_adaptive
from .step import Past, Result, Scheme, Step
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
