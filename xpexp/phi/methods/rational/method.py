"""When to use the rational method, and with which shift."""

import math
from typing import NamedTuple

from ....backend.costs import HOST
from ....linalg.factors import Factors, SingularError
from ....linalg.mass import WithMass
from ....linalg.ordering import Layout, host_memory
from ...method import Declined, Method
from ...problem import Answer, Problem
from ...step_functions import StepFunctions
from ..resolvent import suits_dense
from .basis import SPAN_OVER_SHIFT
from .resolvent import VECTORS_PER_DIGIT, Resolvents
from .step import RationalFunctions
from .substeps import Substeps, vector_time

#: One shift is reused for steps from this many times it to that many.
_SHORTEST = 3.0
_LONGEST = 30.0
#: On a small graded matrix it may need several solutions, and is right only in norm. So it is
#: forecast to take this many times as long, and comes last.
_GRADED_FACTOR = 1000.0
#: The host's work on a problem, in calls.
_SETUP_CALLS = 60
_CALLS_AN_OUTPUT = 10
#: Factors that the automatic choice makes may fill this fraction of the memory.
_MEMORY_FRACTION = 0.1
#: To seek a narrow band costs as much as this many passes over the entries, beyond the few in each
#: row that seldom need it. It is done only where another method would take ten times as long.
_ORDERING_PASSES = 100
_UNORDERED_ENTRIES = 5


class _Learnt(NamedTuple):
    #: The latest step's shift and factors, which may do for the next step's matrix.
    shift: complex = 0.0
    factors: Factors | None = None
    #: After it has declined, it sits out this many problems, up to the one with this number.
    rest: int = 0
    resting_until: int = 0


class RationalMethod(Method):
    name = "rational"
    stacks_columns = False
    _learnt = _Learnt()
    #: A cache of the latest pattern's ordering, which spares the next matrix its own search.
    _layout: Layout | None = None

    def _resolvents(self, problem: Problem) -> Resolvents:
        facts = problem.operator.facts
        resolvents = facts.record(Resolvents, lambda: Resolvents(problem, self._layout))
        resolvents.effort(problem, problem.scale / SPAN_OVER_SHIFT)  # which may seek an ordering
        if resolvents.pencil is not None:
            self._layout = resolvents.pencil.latest_layout
        return resolvents

    def least_time(self, problem: Problem) -> float:
        """Twice that for a tridiagonal matrix, and what would make the analysis worth its time."""
        operator = problem.operator
        if operator.resolvent is not None:
            return 0.0
        solve = 32 * problem.total_size * HOST.entry
        least = 2 * _time(problem, 0.0, solve)
        if self._layout is None and not operator.facts.has(Resolvents):
            stored = operator.stiffness if isinstance(operator, WithMass) else operator
            scattered = max(stored.entries_per_row - _UNORDERED_ENTRIES, 0) * problem.total_size
            least += 30 * _ORDERING_PASSES * scattered * HOST.entry
        return least * problem.backend.costs.reluctance

    def forecast(self, problem: Problem) -> float | None:
        operator = problem.operator
        if operator.resolvent is not None:
            return 0.0
        if problem.work.problems < self._learnt.resting_until:
            return None
        if problem.norm is None or operator.single is not None or operator.pencil() is None:
            return None
        resolvents = self._resolvents(problem)
        effort = resolvents.effort(problem, problem.scale / SPAN_OVER_SHIFT)
        if 2 * effort.entries * problem.dtype.itemsize > _MEMORY_FRACTION * host_memory():
            return None
        layout = resolvents.pencil and resolvents.pencil.latest_layout
        on_device = effort.entries if layout and not layout.banded else 0
        solve_time = effort.solve_time + on_device * problem.backend.costs.factor_entry
        time = _time(problem, effort.factor_time, solve_time)
        return _GRADED_FACTOR * time if suits_dense(problem) else time

    def solve(self, problem: Problem) -> Answer:
        learnt = self._learnt
        try:
            answer = Substeps(problem, self._resolvents(problem)).solve()
        except Declined:
            rest = 2 * learnt.rest + 4
            self._learnt = learnt._replace(rest=rest, resting_until=problem.work.problems + rest)
            raise
        self._learnt = learnt._replace(rest=learnt.rest // 2)
        return answer

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        detuning = 0.87 - 0.09 * attempt
        return Substeps(problem.within(math.inf), self._resolvents(problem), detuning).solve()

    def actions(self, problem: Problem, plain: StepFunctions) -> StepFunctions:
        resolvents = self._resolvents(problem)
        shift = self._step_shift(problem, resolvents)
        try:
            functions = RationalFunctions(plain, resolvents, shift, self.sizes)
        except SingularError:
            return plain
        self._learnt = self._learnt._replace(shift=shift, factors=resolvents.factors.get(shift))
        return functions

    def _step_shift(self, problem: Problem, resolvents: Resolvents) -> complex:
        """One that has factors already, of this matrix or of the last, or else the best."""

        def applies(shift: complex) -> bool:
            return _SHORTEST <= (problem.scale / shift).real <= _LONGEST

        for shift in resolvents.shifts():
            if applies(shift):
                return shift
        shift = self._learnt.shift
        factors = self._learnt.factors
        if factors is not None and applies(shift) and resolvents.inherit(problem, shift, factors):
            return shift
        return problem.scale / SPAN_OVER_SHIFT


def _time(problem: Problem, factor_time: float, solve_time: float) -> float:
    # The sources of a time step are smooth or small, so together they need less than one does.
    bases = sum(v is not None for v in problem.vectors) if problem.uses == 1 else 0.6
    vectors = bases * VECTORS_PER_DIGIT * problem.digits
    setup = _SETUP_CALLS * problem.backend.costs.call + factor_time / problem.uses
    # Each further output is tested at every size of the basis, and summed by itself.
    output = (
        _CALLS_AN_OUTPUT * HOST.call + vectors * problem.total_size * problem.backend.costs.entry
    )
    outputs = max(len(problem.fractions) - 1, 0) * output
    return setup + vectors * (vector_time(problem) + solve_time) + outputs
