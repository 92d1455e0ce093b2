"""Exponential Rosenbrock schemes.

A step of length h from u linearises there: F(U) = J U + N(U), with J the Jacobian at u. Then
N(U) − N(u) is of second order in U − u, so the polynomial that stands for it in the variation of
constants (see `tableau`) starts at θ², and its terms at φ₃. With φ_k[c] = φ_k(c h J), exponential
Euler,

    E(c) = u + c h φ₁[c] F + (c h)² φ₂[c] ∂F/∂t,

is already of order 2, and three more stages give order 5. See Hochbruck, Ostermann and Schweitzer,
SIAM J. Numer. Anal. 47 (2009).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...backend import Array
from ...errors import InputError, check_count
from ...phi.step_functions import ESTIMATE_LOOSENESS, Action, weight_table
from .base import PREDICTOR_NODES, Defects, Result, Step
from .tableau import BaseTableau, Weights, first_unmet, rosenbrock_conditions

#: An error in a stage reaches the solution only through the nonlinear part, so its φ actions may be
#: this much less accurate than the solution's. For speed: benchmarks/work_precision.py.
_STAGE_LOOSENESS = 5.0
#: The sources of a step's actions are F, h ∂F/∂t, and then the remainders D_i.
FIRST_REMAINDER = 2
#: E(c) − u.
EULER = Action(weight_table({1: [1], 2: [0, 1]}), slot="euler")


def with_euler(weights: np.ndarray) -> np.ndarray:
    """The weights of E(c) − u, added to those on the remainders."""
    total = np.zeros(np.maximum(weights.shape, EULER.weights.shape))
    for part in weights, EULER.weights:
        total[: len(part), : part.shape[1]] += part
    return total


def first_sources(step: Step, h: float) -> list[Array | None]:
    """F and h ∂F/∂t at the start of the step."""
    point = step.point
    dfdt = point.dfdt(h)
    if dfdt is None:
        return [point.rhs, None]
    return [point.rhs, point.backend.combine([h], [dfdt])]


@dataclass(frozen=True, eq=False)
class Tableau(BaseTableau):
    """An exponential Rosenbrock scheme, which checks its stiff order conditions.

    With D_i = N(U_i) − N(u), the stages and the solution are

        U_i = E(c_i) + h Σ_k φ_k[c_i] Σ_j stages[i][k][j] D_j
        u⁺  = E(1)   + h Σ_k φ_k[1]   Σ_j weights[k][j] D_j

    Parameters
    ----------
    name : str
    order : int
        From 2 to 5.
    nodes : sequence of float
        c₂, c₃, ..., within (0, 1].
    weights : mapping
        For each k, the coefficients of φ_k on D₂, D₃, ...
    stages : sequence of mappings, optional
        The same for each stage. A key (k, c) stands for φ_k[c] at another node.
    embedded, embedded_order : mapping and int, optional
        A solution of lower order, which allows adaptive steps. ``{}`` is E(1), of order 2.

    Raises
    ------
    InputError
        If an order condition fails. The message names it.

    Examples
    --------
    >>> xpexp.Tableau("mine", order=3, nodes=[0.5], weights={3: [8]}, embedded={}).error_power
    3
    """

    embedded_order: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_order("weights", self.weights, self.order)
        if self.embedded is not None:
            self._check_order("embedded weights", self.embedded, self.embedded_order)
            self._check_estimate()

    def _check_order(self, what: str, weights: Weights, order: int) -> None:
        if check_count("order", order, least=2) > 5:
            raise InputError(f"{self.name}: order conditions are known up to order 5, not {order}")
        unmet = first_unmet(rosenbrock_conditions(self, weights), order)
        if unmet:
            raise InputError(
                f"{self.name}: the {what} miss the {unmet}; correct them or declare a lower order"
            )

    def error_weights(self) -> Weights:
        """The solution less the embedded one."""
        return {term.k: term.row for term in self.error_terms()}

    def step(self, step: Step) -> Result:
        point = step.point
        h = step.h
        functions = step.linearised()
        plan = _plan(self, step.solver.shares_outputs, step.inspect)
        sources = first_sources(step, h)

        # One expansion gives E(c) − u at every node.
        euler = dict(zip(plan.euler.fractions, functions.each(plan.euler, sources), strict=True))
        remainders = []
        for node, stage in zip(self.nodes, plan.stages, strict=True):
            change = euler[node]
            if stage:
                change = point.backend.combine([1, 1], [change, functions.total(stage, sources)])
            remainders.append(point.remainder(node * h, change))
            sources.append(remainders[-1])

        if 1 not in euler:
            increments = functions.each(plan.solution, sources)
        elif plan.correction is None:
            increments = [euler[1]]
        else:
            increments = [euler[1], *functions.each(plan.correction, sources)]

        def path(fractions: Sequence[float]) -> list[Array]:
            changes = functions.each(plan.solution.at(fractions), sources)
            return [point.moved([change]) for change in changes]

        def defect(s: float, change: Array, rhs: Array | None) -> Array:
            weights = self._at_the_end if s == 1 else self._interpolating(s)
            assumed = [*zip(weights, remainders, strict=True)]
            return point.remainder(s * h, change, rhs, less=assumed)

        result = Result(point.moved(increments), path, measured=increments)
        if step.estimate and plan.error is not None:
            if not self.embedded and len(increments) == 2:
                # The embedded solution is E(1), so the correction is the estimate.
                result.errors = increments[1:]
            else:
                result.errors = functions.each(plan.error, sources)
            result.rounding = functions.rounding(increments[0])
        if step.inspect:
            result.defects = Defects(
                predictor=lambda: [*map(euler.__getitem__, PREDICTOR_NODES)],
                at=defect,
                damp=functions.damp,
                correction=increments[-1],
                stage_times=self.stage_times,
            )
        return result

    def _interpolating(self, s: float) -> list[float]:
        """Each p_j(s), by Horner's rule."""
        weights = []
        for coefficients in self._polynomials:
            weight = 0.0
            for coefficient in coefficients:
                weight = weight * s + coefficient
            weights.append(weight)
        return weights

    @cached_property
    def _at_the_end(self) -> list[float]:
        return self._interpolating(1.0)

    @cached_property
    def _polynomials(self) -> list[list[float]]:
        """The weights integrate Σ_j p_j(θ) D_j in place of N. Each p_j, highest power first."""
        highest = max(self.weights, default=1)
        coefficients = np.zeros((len(self.nodes), highest))
        for k, row in self.weights.items():
            coefficients[: len(row), highest - k] = np.divide(row, math.factorial(k - 1))
        return coefficients.tolist()


class _Plan(NamedTuple):
    """A tableau as φ actions on the sources of a step."""

    euler: Action
    #: U_i − E(c_i), for each stage.
    stages: list[list[Action]]
    #: u⁺ − E(1).
    correction: Action | None
    #: u⁺ − u.
    solution: Action
    error: Action | None


@functools.lru_cache(maxsize=64)
def _plan(scheme: Tableau, shares_outputs: bool, inspect: bool) -> _Plan:
    """phipm carries on from each output time, so for it E(1) is left to the last action."""
    times = {float(c) for c in scheme.nodes}
    looseness = 1.0
    if shares_outputs:
        times.add(1.0)
        looseness = _STAGE_LOOSENESS
    if inspect:
        times.update(PREDICTOR_NODES)
    weights = _table(scheme.weights)
    error = None
    if scheme.embedded is not None:
        error = Action(_table(scheme.error_weights()), slot="error", looseness=ESTIMATE_LOOSENESS)
    return _Plan(
        euler=EULER.at(sorted(times), "euler"),
        stages=[_stage_actions(scheme, i, looseness) for i in range(len(scheme.nodes))],
        correction=Action(weights, slot="solution") if weights.any() else None,
        solution=Action(with_euler(weights), slot="solution"),
        error=error,
    )


def _table(weights: Weights) -> np.ndarray:
    return weight_table({k: row for k, row in weights.items() if any(row)}, FIRST_REMAINDER)


def _stage_actions(scheme: Tableau, i: int, looseness: float) -> list[Action]:
    """Terms share an expansion if they have one node, or one φ_k and one sum of remainders.

    An action at the fraction c carries c^k φ_k[c], so each row is divided by c^k.
    """
    key = f"stage {i}"
    terms = [term for term in scheme.stage_terms(i) if any(term.row)]
    nodes = {term.c for term in terms}
    if len(terms) > 1 and len(nodes) == 1:
        weights = _table({k: np.divide(row, c**k).tolist() for k, c, row in terms})
        return [Action(weights, tuple(nodes), key, looseness)]
    groups: dict[tuple[int, tuple[float, ...]], dict[float, float]] = {}
    for k, c, row in terms:
        size = max(row, key=abs)
        direction = tuple(np.divide(row, size).tolist())
        groups.setdefault((k, direction), {})[c] = size / c**k
    actions = []
    for (k, direction), factor_at in groups.items():
        fractions = tuple(sorted(factor_at))
        factors = tuple(factor_at[c] for c in fractions)
        actions.append(Action(_table({k: direction}), fractions, key, looseness, factors))
    return actions


# exprb2, exprb42, pexprb43 and exprb53 are those of Luan, Pudykiewicz and Reynolds.
EXPRB2 = Tableau("exprb2", order=2)

EXPRB32 = Tableau("exprb32", order=3, nodes=[1], weights={3: [2]}, embedded={})

EXPRB42 = Tableau("exprb42", order=4, nodes=[3 / 4], weights={3: [32 / 9]}, embedded={})

PEXPRB43 = Tableau(
    "pexprb43",
    order=4,
    nodes=[1 / 2, 1],
    weights={3: [16, -2], 4: [-48, 12]},
    embedded={3: [16, -2]},
    embedded_order=3,
)

EXPRB43 = Tableau(
    "exprb43",
    order=4,
    nodes=PEXPRB43.nodes,
    stages=[{}, {1: [1]}],
    weights=PEXPRB43.weights,
    embedded=PEXPRB43.embedded,
    embedded_order=3,
)

EXPRB53 = Tableau(
    "exprb53",
    order=5,
    nodes=[1 / 2, 9 / 10],
    stages=[{}, {(3, 1 / 2): [27 / 25], 3: [729 / 125]}],
    weights={3: [18, -250 / 81], 4: [-60, 500 / 27]},
    embedded={3: [2, 150 / 81]},
    embedded_order=3,
)

EXPRB54 = Tableau(
    "exprb54",
    order=5,
    nodes=[1 / 4, 1 / 2, 9 / 10],
    stages=[{}, {3: [4]}, {3: [0, 729 / 125]}],
    weights={3: [0, 18, -250 / 81], 4: [0, -60, 500 / 27]},
    embedded={3: [64, -8], 4: [-60, -285 / 8, 125 / 8]},
    embedded_order=4,
)

# The last stage of exprb54 takes N for a parabola through D₃. Here it takes the cubic through D₂
# and D₃, which removes most of the error of order 6. The embedded solution lies halfway to that
# cubic's integral, which makes the estimate about as cautious as the other schemes' are.
EXPRB54C = Tableau(
    "exprb54c",
    order=5,
    nodes=EXPRB54.nodes,
    stages=[{}, {3: [4]}, {3: [64 * 0.9**3, -8 * 0.9**3], 4: [-384 * 0.9**4, 96 * 0.9**4]}],
    weights=EXPRB54.weights,
    embedded={3: [32, 5, -125 / 81], 4: [-192, 18, 250 / 27]},
    embedded_order=4,
)

SCHEMES = [EXPRB2, EXPRB32, EXPRB42, EXPRB43, PEXPRB43, EXPRB53, EXPRB54, EXPRB54C]
