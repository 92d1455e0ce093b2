"""The fixed form of a method that keeps its own set-up with the operator."""

import dataclasses
import math
from collections.abc import Callable

from ...backend import Array
from ...errors import ConvergenceError
from ..method import Declined
from ..problem import Answer, Problem, Work
from ..workspace import Workspace


class Replayed:
    """It poses one problem again for each vector, with no choice of method to make."""

    def __init__(self, solve: Callable[[Problem], Answer], problem: Problem) -> None:
        self._solve = solve
        self._problem = dataclasses.replace(problem, workspace=Workspace(), receiver=None)

    def __call__(self, v: Array) -> Array | None:
        problem = dataclasses.replace(
            self._problem, vectors=[v], work=Work(), workspace=Workspace()
        )
        try:
            answer = self._solve(problem)
        except (Declined, ConvergenceError):
            return None
        [y] = answer.values
        return (
            y if answer.errors[0] <= problem.tolerance(problem.backend.norm(y)) < math.inf else None
        )
