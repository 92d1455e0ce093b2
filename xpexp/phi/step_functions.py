"""The φ actions of one time step: functions of one Z = hJ, on a few source vectors."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from ..backend import Array, Operator
from .checks import Checks
from .problem import Answer, Problem

#: The vectors that an action combines. None stands for zero.
Sources = Sequence[Array | None]
#: An estimate of an error needs one digit, so its action may be this much less accurate.
ESTIMATE_LOOSENESS = 50.0


@dataclass(frozen=True, eq=False)
class Action:
    """exp(sZ) Σ_j w[0, j] x_j + h Σ_{k≥1} s^k φ_k(sZ) Σ_j w[k, j] x_j, for sources x_j.

    A scheme builds its actions once, so that what is derived from them can be kept.
    """

    weights: np.ndarray
    #: The values of s, increasing within (0, 1].
    fractions: tuple[float, ...] = (1.0,)
    slot: str = ""
    #: How many times the step's φ tolerance it may err by.
    looseness: float = 1.0
    #: What `StepFunctions.total` multiplies the value at each fraction by.
    factors: tuple[float, ...] = (1.0,)

    @cached_property
    def sources(self) -> list[int]:
        """The indices of those that it reads."""
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    @cached_property
    def rows(self) -> dict[int, list[tuple[int, float]]]:
        """For each k that it uses, the sources of φ_k with their weights."""
        rows = [[pair for pair in enumerate(row) if pair[1]] for row in self.weights.tolist()]
        return {k: row for k, row in enumerate(rows) if row}

    def at(self, fractions: Sequence[float], slot: str = "output") -> "Action":
        return Action(self.weights, tuple(fractions), slot, self.looseness)


def weight_table(rows: Mapping[int, Sequence[float]], first: int = 0) -> np.ndarray:
    """The `weights` in which φ_k has the coefficients rows[k], on the sources from `first` on."""
    table = np.zeros((max(rows, default=0) + 1, first + max(map(len, rows.values()), default=0)))
    for k, row in rows.items():
        table[k, first : first + len(row)] = row
    return table


PHI1 = Action(weight_table({1: [1]}), slot="damp", looseness=ESTIMATE_LOOSENESS)


class StepFunctions:
    """Each action is a problem of its own. A method overrides this to share work among them.

    `problem` gives the operator, the step as its scale, and the tolerance.
    """

    #: Whether the results depend on no tolerance, so that the object can serve another step.
    exact = False
    #: Whether `again` serves other operators than its own.
    serves_any_matrix = False
    #: Whether `damp` is accurate, and costs no more than an evaluation of a small system.
    damps_cheaply = False
    #: An error of this size, in any entry, is not worth an estimate.
    negligible = 0.0
    #: Where the checks of its results may wait, if they need not be made at once.
    checks: Checks | None = None
    #: The values whose norms came with them, and those norms.
    measured: tuple[tuple[Array, float], ...] = ()

    def __init__(self, problem: Problem, solve: Callable[[Problem], Answer] | None = None) -> None:
        self.problem = problem
        self.backend = problem.backend
        #: What answers each action, unless `each` is overridden.
        self.solve = solve
        #: What multiplies φ_k for k ≥ 1. It differs from the scale where that has been rescaled.
        self.h = float(problem.scale.real)
        #: The sum, in the 2-norm, of the error estimates that exceeded their tolerances.
        self.missed = 0.0

    def again(self, operator: Operator, h: float) -> "StepFunctions | None":
        """For `exact` functions: those of a later step, if they need no new choice of a method."""
        return self if h == self.h and operator is self.problem.operator else None

    def each(self, action: Action, sources: Sources) -> list[Array]:
        """The action's value at each of its fractions."""
        vectors = self.vectors(action, sources)
        if not vectors or not action.fractions:
            return [self.problem.zeros() for _ in action.fractions]
        atol = action.looseness * self.problem.atol
        problem = dataclasses.replace(
            self.problem, vectors=vectors, fractions=action.fractions, atol=atol, slot=action.slot
        )
        answer = self.answer(problem)
        worst = max(answer.errors)
        if not worst <= atol:
            self.missed += worst / action.looseness
        self.measured += tuple(zip(answer.values, answer.norms, strict=False))
        return answer.values

    def answer(self, problem: Problem) -> Answer:
        """That to one action."""
        assert self.solve is not None
        return self.solve(problem)

    def vectors(self, action: Action, sources: Sources) -> list[Array | None]:
        """What each φ_k acts on, up to the last that is not zero."""
        vectors: list[Array | None] = []
        for k, row in action.rows.items():
            factor = self.h if k else 1.0
            weights = []
            terms = []
            for j, weight in row:
                source = sources[j] if j < len(sources) else None
                if source is not None:
                    weights.append(factor * weight)
                    terms.append(source)
            if terms:
                vectors += [None] * (k - len(vectors))
                vectors.append(self.backend.combine(weights, terms, self.problem.dtype))
        return vectors

    def total(self, actions: Sequence[Action], sources: Sources) -> Array:
        """The sum of the actions' values, each times its factor."""
        if len(actions) == 1:
            [action] = actions
            values = self.each(action, sources)
            if action.factors == (1,):
                return values[0]
            return self.backend.combine(action.factors, values)
        factors = [factor for action in actions for factor in action.factors]
        values = [value for action in actions for value in self.each(action, sources)]
        return self.backend.combine(factors, values)

    def damp(self, defect: Array) -> Array:
        """Roughly h φ₁(Z) defect: the error that a constant defect leaves at the step's end."""
        return self.each(PHI1, [defect])[0]

    def rounding(self, increment: Array) -> Array | None:
        """For a method that estimates no errors: what rounding leaves in each entry."""
        return None


#: The name under which the class was released.
Actions = StepFunctions
