"""Choose a method for a problem from the forecasts, and go on to the next if it declines."""

import copy
import math
from collections.abc import Iterator

from ..errors import ConvergenceError, check_choice
from . import methods  # noqa: F401 (registers them)
from .method import METHODS, Declined, Method
from .problem import Answer, Problem
from .step_functions import Actions

#: A forecast below this many microseconds is not worth the time that other forecasts take.
_NEGLIGIBLE = 50.0
#: Once an answer has missed its tolerance, another method is tried if it is forecast to take at
#: most this many times as long, or this many microseconds.
_RETRY_FACTOR, _RETRY_TIME = 10.0, 3e5


class Solver:
    """Solves a sequence of problems whose operators are alike, and learns from each."""

    def __init__(self, method: str = "auto") -> None:
        check_choice("φ method", method, ["auto", *METHODS])
        self.sizes: dict[str, int] = {}
        self._automatic = method == "auto"
        if self._automatic:
            self.methods = [m for make in METHODS.values() if (m := make(self.sizes)).automatic]
        else:
            self.methods = [METHODS[method](self.sizes)]
            if fallback := self.methods[0].fallback:
                self.methods.append(METHODS[fallback](self.sizes))
        self.shares_outputs = all(method.shares_outputs for method in self.methods)

    def fork(self) -> "Solver":
        """A solver that starts with what this one has learnt, and does not teach it."""
        other = copy.copy(self)
        other.sizes, other.methods = dict(self.sizes), [copy.copy(m) for m in self.methods]
        for method in other.methods:
            method.sizes = other.sizes
        return other

    def ranked(self, problem: Problem) -> Iterator[tuple[Method, float]]:
        """The methods in the order in which to try them, each with its forecast if one was made.

        Sets the problem's patience to the forecast of the method after.
        """
        problem.patience = math.inf
        if not self._automatic:
            yield from ((method, 0.0) for method in self.methods)
            return
        offers: list[tuple[Method, float]] = []
        for method in self.methods:
            if (cost := method.forecast(problem)) is None:
                continue
            if cost < _NEGLIGIBLE:
                yield method, cost
            else:
                # Later methods may skip a costly forecast if they cannot beat this one.
                offers.append((method, cost))
                problem.patience = min(problem.patience, cost)
        offers.sort(key=lambda offer: offer[1])
        for offer, following in zip(offers, [*offers[1:], (None, math.inf)], strict=False):
            problem.patience = following[1]
            yield offer

    def answers(self, problem: Problem) -> Iterator[tuple[Method, Answer]]:
        """The best method's answer, and then those of the others that are worth waiting for."""
        reason, bearable = "no method can serve this operator", math.inf
        for method, cost in self.ranked(problem):
            if cost > bearable:
                return
            try:
                answer = method.solve(problem)
            except Declined as declined:
                reason = str(declined)
                continue
            yield method, answer
            bearable = min(bearable, max(_RETRY_FACTOR * cost, _RETRY_TIME))
        if bearable == math.inf:
            raise ConvergenceError(reason)

    def actions(self, problem: Problem) -> Actions:
        """The φ actions of one time step, of which `problem` is the first."""
        plain = Actions(problem, lambda posed: next(self.answers(posed))[1])
        return next(self.ranked(problem))[0].actions(problem, plain)
