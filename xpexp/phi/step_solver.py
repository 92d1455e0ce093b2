"""The solver of a run of time steps, which decides once for several of them."""

import copy
import functools
from typing import NamedTuple, Self

from .methods import ChebyshevMethod, DirectMethod, RationalMethod
from .problem import Problem
from .solver import Solver
from .step_bands import BandFunctions, BandPlanner
from .step_functions import StepFunctions
from .step_series import SeriesFunctions, SeriesPlanner, series_time

#: A method is kept for this many steps, while their length stays within this factor. Forecasts are
#: no better than that. Both are for speed, and move benchmarks/stiff.py.
_KEPT_STEPS = 8
_KEPT_FACTOR = 2.0
#: So does this, the calls in the rational method's forecast that an action of a step does not make.
_SHARED_CALLS = 175


class _Decision(NamedTuple):
    #: The method's place among the solver's. None stands for `SeriesFunctions`.
    place: int | None
    #: The class of the operator, the step's length and the count of problems when it was made.
    kind: type
    length: float
    problems: int


class StepSolver(Solver):
    """For operators whose spectra are not given."""

    _decision: _Decision | None = None

    def __init__(self, method: str = "auto") -> None:
        super().__init__(method)
        self._planner = SeriesPlanner()
        self._bands = BandPlanner()

    def fork(self) -> Self:
        other = super().fork()
        other._planner = self._planner.fork()
        other._bands = copy.copy(self._bands)
        return other

    def step_functions(self, problem: Problem) -> StepFunctions:
        decision = self._decision
        if decision is None or not _still_holds(decision, problem):
            decision = self._decide(problem, self._prefers_series(problem))
        if decision.place is None:
            region = self._planner.region(problem)
            if region is not None:
                problem.work.problems += 1
                return SeriesFunctions(problem, self.answer, self._planner, region)
            decision = self._decide(problem, for_series=False)
        assert decision.place is not None
        problem.work.problems += 1
        method = self.methods[decision.place]
        general = functools.partial(method.actions, problem, StepFunctions(problem, self.answer))
        shifted = self._bands.shifted(problem) if type(method) is RationalMethod else None
        if shifted is None:
            return general()
        return BandFunctions(problem, shifted, self._bands, general, self.sizes)

    def _decide(self, problem: Problem, for_series: bool) -> _Decision:
        place = None
        if for_series:
            self._planner.notice(problem.operator.facts.norm)
        else:
            place = self.methods.index(self.first_choice(problem).method)
        length = abs(problem.scale)
        self._decision = _Decision(place, type(problem.operator), length, problem.work.problems)
        return self._decision

    def _prefers_series(self, problem: Problem) -> bool:
        operator = problem.operator
        if operator.spectrum is not None:
            return False
        if not self._is_automatic:
            return type(self.methods[0]) is ChebyshevMethod
        time = series_time(problem)
        costs = problem.backend.costs
        # The rational method forecasts whole problems, and a step's actions share most calls.
        spared = 0.0 if problem.backend.queues_work else _SHARED_CALLS * costs.call
        # A forecast may have to fetch a matrix from its device, so a hopeless one is not made.
        rivals = [rival for rival in self.methods if rival.least_time(problem) < time + 2 * spared]
        best = self.choice(problem, rivals)
        if best is None or type(best.method) is ChebyshevMethod:
            return True
        if type(best.method) is DirectMethod:
            return False
        if type(best.method) is RationalMethod:
            return time + spared < best.time
        # A function's products may be dear, which favours a basis unless waits are dearer.
        may_compete = operator.values is not None or problem.backend.queues_work
        return may_compete and time < best.time


def _still_holds(decision: _Decision, problem: Problem) -> bool:
    operator = problem.operator
    if type(operator) is not decision.kind or operator.values is None:
        return False
    is_recent = problem.work.problems < decision.problems + _KEPT_STEPS
    return is_recent and 1 / _KEPT_FACTOR < abs(problem.scale) / decision.length < _KEPT_FACTOR
