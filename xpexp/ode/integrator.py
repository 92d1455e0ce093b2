"""Advance a system step by step. Every interface to the schemes runs through this class."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from ..backend import Array
from ..errors import BudgetError, ConvergenceError, InputError, NonFiniteError
from ..phi.problem import Workspace
from ..phi.solver import Solver
from .control import AdaptiveSteps, FixedSteps, Tolerance
from .schemes import SCHEMES, is_adaptive
from .step import Past, Result, Step
from .system import Point, System
from .tableau import Explicit, Multistep, Scheme, Tableau

#: An end time this close to a whole step, as a share of it, is taken to fall on it.
SNAP = 1e-9


@dataclass
class Accepted:
    """The latest step, kept for dense output."""

    step: Step
    result: Result


class Integrator:
    """A step that fails raises `ConvergenceError`, and leaves `t` and `y` as they were."""

    def __init__(
        self,
        system: System,
        t: float,
        y: Array,
        scheme: Scheme,
        control: FixedSteps | AdaptiveSteps,
        tolerance: Tolerance,
        solver: Solver,
        direction: float = 1.0,
    ) -> None:
        if isinstance(control, AdaptiveSteps) and not is_adaptive(scheme):
            adaptive = ", ".join(name for name, s in SCHEMES.items() if is_adaptive(s))
            raise InputError(
                f"{scheme.name} has no error estimate, so it needs a fixed dt; or choose {adaptive}"
            )
        self.system, self.t, self.y, self.scheme = system, t, y, scheme
        self.control, self.tolerance, self.solver = control, tolerance, solver
        self.direction = direction
        self.workspace = Workspace()
        self.history: list[Past] = []
        self.steps = self.rejections = 0
        self.latest: Accepted | None = None
        self._point: Point | None = None

    @property
    def point(self) -> Point:
        self._point = self._point or self.system.point(self.t, self.y)
        return self._point

    def next_length(self, span: float = math.inf) -> float:
        """The length of the next attempt, unless an end time shortens it."""
        control = self.control
        if isinstance(control, FixedSteps):
            return control.dt
        if control.length is None:
            control.length = control.first_length(self.point, self.tolerance, span)
        return control.length

    def step(self, end: float | None = None) -> None:
        """Take one step, which does not pass `end`."""
        end = self.direction * math.inf if end is None else end
        self.latest = None
        if isinstance(self.control, FixedSteps):
            t, y = self._fixed_step(self.control, end)
        else:
            t, y = self._adaptive_step(self.control, end)
        self.t, self.y, self._point = t, y, None
        self.steps += 1

    def _begin(self, h: float, tolerance: float) -> Step:
        return Step(self.point, h, tolerance, self.solver, self.workspace)

    def _fixed_step(self, control: FixedSteps, end: float) -> tuple[float, Array]:
        point, scheme, h = self.point, self.scheme, self.direction * control.dt
        fraction = (end - self.t) / h
        whole = fraction > 1 - SNAP
        t = control.origin + (control.taken + 1) * h if fraction > 1 + SNAP else end
        if t == self.t:
            raise ConvergenceError("dt is below the spacing of floating-point times; shift t")
        accuracy = control.phi_tolerance(point, h, self.tolerance.as_norm(self.y))
        if isinstance(scheme, Multistep) and len(self.history) == scheme.depth:
            step = self._begin(h, accuracy)
            result = step.multistep(scheme, self.history, 1.0 if whole else fraction)
        else:
            step = self._begin(h if whole else end - self.t, accuracy)
            if isinstance(scheme, Explicit):
                result = step.explicit(scheme, estimate=self.steps % 16 == 0)
            else:
                tableau = scheme.starter if isinstance(scheme, Multistep) else scheme
                result = step.rosenbrock(tableau, estimate=False)
        y = point.moved(result.increments)
        measured = [
            result.increments[0],
            *([] if result.correction is None else [result.correction]),
        ]
        sizes = self.system.backend.norms(measured)
        if not math.isfinite(sum(sizes) + point.norm):
            raise NonFiniteError("the state has become NaN or Inf")
        if len(sizes) == 2:
            control.observe(scheme.order, *sizes)
        if isinstance(scheme, Multistep):
            self.history = [Past(point.y, point.slope), *self.history][: scheme.depth * whole]
        control.origin, control.taken = (control.origin, control.taken + 1) if whole else (t, 0)
        self.latest = Accepted(step, result)
        return t, y

    def _adaptive_step(self, control: AdaptiveSteps, end: float) -> tuple[float, Array]:
        point, scheme, work = self.point, self.scheme, self.system.work
        assert isinstance(scheme, Tableau)
        span, power = abs(end - self.t), scheme.embedded_order + 1
        accuracy = control.PHI_SHARE * self.tolerance.as_norm(self.y)
        cause = ""
        while True:
            length = self.next_length(span)
            if length < min(10 * math.ulp(self.t), span) or length < 1e-290:
                raise ConvergenceError(f"the step size underflowed: {cause or 'it is too small'}")
            t = end if length >= span else self.t + self.direction * length
            spent = work.matvecs
            step = self._begin(t - self.t, accuracy)
            try:
                result = step.rosenbrock(scheme, estimate=True)
                y = point.moved(result.increments)
                error = self.tolerance.measure(result.error, self.y, y)
                if not math.isfinite(error + self.system.backend.norms([y])[0]):
                    raise NonFiniteError
                failure = "the solution may be singular here, or the tolerance too tight"
            except ConvergenceError as problem:
                if isinstance(problem, BudgetError) and work.limit is not None:
                    raise
                error, failure = math.inf, str(problem)
                if isinstance(problem, NonFiniteError):
                    failure = "the right-hand side or its Jacobian is NaN or Inf within every step"
            if error <= 1:
                control.accept(abs(step.h), error, power, work.matvecs - spent, retried=bool(cause))
                if t == end and not cause:
                    control.length = max(length, self.next_length())
                self.latest = Accepted(step, result)
                return t, y
            control.reject(min(length, abs(step.h)), error, power)
            self.rejections += 1
            cause = failure

    def branch(self) -> "Integrator":
        """A copy that can be stepped without changing this one's course."""
        other = copy.copy(self)
        other.control, other.solver = copy.copy(self.control), self.solver.fork()
        other._point = None
        return other

    def save(self) -> tuple[dict[str, Any], list[Array]]:
        """Plain numbers and states from which `restore` continues with the same bits."""
        numbers = {
            "t": self.t,
            "steps": self.steps,
            "rejections": self.rejections,
            "control": dataclasses.asdict(self.control),
            "solver": self.solver.memory,
        }
        return numbers, [self.y, *(past.y for past in self.history)]

    def restore(self, numbers: dict[str, Any], states: list[Array]) -> None:
        self.t, self.steps, self.rejections = numbers["t"], numbers["steps"], numbers["rejections"]
        self.control = type(self.control)(**numbers["control"])
        self.solver.memory = numbers["solver"]
        self.y, self._point = states[0], None
        spacing = self.direction * self.next_length() if len(states) > 1 else 0.0
        self.history = [
            Past(y, self.system.rhs(self.t - i * spacing, y)) for i, y in enumerate(states[1:], 1)
        ]
