"""The methods of one run: try the one that is chosen, and go on to the next if it declines."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from ..errors import ConvergenceError, check_choice
from . import methods  # noqa: F401 (registers them)
from .choice import Choice, choose
from .method import METHODS, Declined, Method
from .problem import Answer, Problem
from .step_functions import StepFunctions

_NO_METHOD = "no method applies to this operator"


class Attempt(NamedTuple):
    """An answer that has not been verified, and where it came from."""

    answer: Answer
    choice: Choice
    #: The methods that have not been tried.
    others: Sequence[Method]


class Solver:
    """Solves a sequence of problems whose operators are alike. Its methods learn from each."""

    def __init__(self, method: str = "auto") -> None:
        check_choice("φ method", method, ["auto", *METHODS])
        self.sizes: dict[str, int] = {}
        self._is_automatic = method == "auto"
        if self._is_automatic:
            every = [make(self.sizes) for make in METHODS.values()]
            self.methods = [method for method in every if method.automatic]
        else:
            self.methods = [METHODS[method](self.sizes)]
            fallback = self.methods[0].fallback
            if fallback is not None:
                self.methods.append(METHODS[fallback](self.sizes))
        self.shares_outputs = all(method.shares_outputs for method in self.methods)

    def fork(self) -> Self:
        """A solver that starts with what this one has learnt, and does not teach it."""
        other = copy.copy(self)
        other.sizes = dict(self.sizes)
        other.methods = [copy.copy(method) for method in self.methods]
        for method in other.methods:
            method.sizes = other.sizes
        return other

    def choice(self, problem: Problem, among: Sequence[Method] | None = None) -> Choice | None:
        """The method to try first, of all or of those given."""
        candidates = self.methods if among is None else among
        if self._is_automatic:
            return choose(candidates, problem)
        return Choice(candidates[0]) if candidates else None

    def attempt(
        self, problem: Problem, among: Sequence[Method] | None = None, longest: float = math.inf
    ) -> Attempt:
        """The answer of the best method that does not decline, of those forecast within `longest`.

        If there is none, `ConvergenceError` gives the last reason for declining.
        """
        candidates = self.methods if among is None else among
        reason = _NO_METHOD
        problem.work.problems += 1
        while True:
            choice = self.choice(problem, candidates)
            if choice is None or choice.time > longest:
                raise ConvergenceError(reason)
            candidates = [method for method in candidates if method is not choice.method]
            try:
                answer = choice.method.solve(problem.within(choice.time_limit))
            except Declined as declined:
                reason = str(declined)
            else:
                return Attempt(answer, choice, candidates)

    def answer(self, problem: Problem) -> Answer:
        """The first answer, with its estimates unchecked."""
        return self.attempt(problem).answer

    def first_choice(self, problem: Problem) -> Choice:
        choice = self.choice(problem)
        if choice is None:
            raise ConvergenceError(_NO_METHOD)
        return choice

    def step_functions(self, problem: Problem) -> StepFunctions:
        """The φ functions of one time step, whose operator, scale and tolerance `problem` gives."""
        method = self.first_choice(problem).method
        problem.work.problems += 1
        return method.actions(problem, StepFunctions(problem, self.answer))
