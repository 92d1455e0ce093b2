"""Choose a method for a problem, and recover when a choice fails."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from ..backend import Operator
from ..errors import check_choice
from .ellipse import enclose, forecast_degree
from .methods import chebyshev, direct
from .methods.krylov import TRIAL_SIZE, Krylov
from .methods.phipm import Phipm
from .problem import Answer, Problem
from .spectrum import Survey, survey

METHODS = ("auto", "krylov", "lanczos", "chebyshev", "direct", "phipm")
#: Below this many unknowns, inner products are too cheap for Chebyshev to repay its survey.
CHEBYSHEV_SIZE = 8000
#: Up to this many unknowns, an operator that stores no matrix is cheap to turn into one.
TINY_SIZE = 24


class Solver:
    """Solves a sequence of problems whose operators are alike, and learns from each.

    `memory` holds all that it has learnt, as plain numbers, so that a run can be saved. Problems
    with the same `slot` are expected to need the same basis size.
    """

    def __init__(self, method: str = "auto", short_recurrence: bool = False) -> None:
        check_choice("φ method", method, METHODS)
        self.method = method
        self.memory: dict[str, Any] = {}
        self._window = 2 if short_recurrence or method == "lanczos" else None
        self._survey: Survey | None = None
        self._margin = 0.04
        self._failures = 0
        self._dense: tuple[Operator, np.ndarray] | None = None

    def fork(self) -> "Solver":
        """A solver that starts with what this one has learnt, and holds no operator."""
        other = copy.copy(self)
        other.memory, other._dense = dict(self.memory), None
        return other

    def solve(self, problem: Problem, slot: str = "") -> Answer:
        if self.method == "phipm":
            phipm = Phipm(problem, self.memory.get(slot, 1))
            found, self.memory[slot] = phipm.solve(), phipm.m
            return found
        answer = None
        if self.method in ("auto", "direct"):
            answer = self._direct(problem)
        if answer is None and self.method in ("auto", "chebyshev"):
            answer = self._chebyshev(problem)
        if answer is None:
            krylov = Krylov(problem, self._window, self.memory.get(slot, TRIAL_SIZE))
            answer, self.memory[slot] = krylov.solve(), krylov.size
        return answer

    def second_opinion(self, problem: Problem, first: Answer, attempt: int) -> Answer:
        """Solve again by the most careful method, with other rounding errors."""
        backend, factor = problem.backend, 0.9 - 0.07 * attempt
        vectors = [v if v is None else backend.combine([factor], [v]) for v in problem.vectors]
        scaled = dataclasses.replace(problem, vectors=vectors)
        if first.method == "direct":
            answer = self._direct(scaled, pieces=3 + 2 * attempt)
            assert answer is not None
        elif first.method == "phipm":
            answer = Phipm(scaled).solve()
        else:
            answer = Krylov(scaled, window=0).solve()
        values = [backend.combine([1 / factor], [v]) for v in answer.values]
        return Answer(values, [error / factor for error in answer.errors], answer.method)

    def _direct(self, problem: Problem, pieces: int = 1) -> Answer | None:
        operator = problem.operator
        if self._dense is None or self._dense[0] is not operator:
            if problem.backend.team.size == 1 and (diagonal := operator.diagonal()) is not None:
                return direct.solve_diagonal(problem, diagonal)
            if self.method == "auto" and not _direct_is_cheaper(problem):
                return None
            self._dense = operator, direct.dense_matrix(problem)
        return direct.solve_dense(problem, self._dense[1], pieces)

    def _chebyshev(self, problem: Problem) -> Answer | None:
        real = problem.dtype.kind != "c"
        if (known := problem.operator.spectrum) is not None:
            for stretch in (1.0, 1.3):
                try:
                    return chebyshev.solve(problem, enclose(stretch * problem.scale * known, real))
                except chebyshev.WrongEllipse:
                    continue
            if self.method == "auto":
                return None
        if self.method == "auto" and (problem.total_size < CHEBYSHEV_SIZE or self._failures > 8):
            return None
        for steps in (10, 24):
            self._survey = self._survey or survey(problem, steps)
            if self.method == "auto" and not self._survey.suits_chebyshev(problem.scale):
                return None
            points = self._survey.points(problem.scale, self._margin)
            try:
                return chebyshev.solve(problem, enclose(points, real))
            except chebyshev.WrongEllipse:
                self._survey, self._margin = None, min(self._margin + 0.04, 0.3)
                self._failures += 1
        return None


def _direct_is_cheaper(problem: Problem) -> bool:
    """Compare rough times, in microseconds, of dense exponentials and of Krylov products."""
    size = problem.operator.size
    if problem.backend.team.size > 1 or size > direct.MAX_SIZE:
        return False
    if size <= TINY_SIZE:
        return True
    if (values := problem.operator.values) is None:
        return False
    xp, sizes = problem.backend.xp, abs(values)
    # The largest entry plus the mean row's sum stands in for ‖Z‖.
    row = xp.max(sizes) + xp.sum(sizes) / size
    norm = abs(problem.scale) * float(problem.backend.to_host(row))
    dense = len(problem.fractions) * size**3 * (8 + math.log2(norm + 1)) / 15_000
    product = 60 + size * problem.operator.entries_per_row / 1000
    return dense < product * (forecast_degree(norm / 2, 0.0) + norm / 20)
