"""The interface of a step-size controller."""

from typing import NamedTuple

from ...errors import ConvergenceError
from ..schemes.base import Result, Scheme, Step
from ..systems.base import Point
from ..tolerance import Tolerance


class Proposal(NamedTuple):
    #: The step, and the time at which it ends.
    h: float
    end: float
    #: For fixed steps, the length of a whole one.
    spacing: float = 0.0


class Controller:
    #: Whether it needs the scheme's error estimate, and whether it looks inside the step as well.
    estimates = False
    inspects = False
    #: What to add to the message when a run fails after its first step.
    advice = ""

    @property
    def known_length(self) -> float | None:
        """`next_length`, if that needs no look at the system."""
        return None

    def next_length(self, point: Point, tolerance: Tolerance, span: float) -> float:
        """The length of the next attempt, unless the end of the `span` that is left shortens it."""
        raise NotImplementedError

    def propose(self, point: Point, tolerance: Tolerance, end: float) -> Proposal:
        """The next attempt, which does not pass `end`."""
        raise NotImplementedError

    def phi_tolerance(self, point: Point, tolerance: Tolerance, proposal: Proposal) -> float:
        """The 2-norm error allowed in each φ action."""
        raise NotImplementedError

    def judge(self, scheme: Scheme, tolerance: Tolerance, step: Step, result: Result) -> bool:
        """Whether to accept the attempt."""
        raise NotImplementedError

    def fail(self, step: Step, error: ConvergenceError) -> None:
        """The attempt raised `error`. Raise it, or get ready to propose another."""
        raise error
