"""Exponential Rosenbrock schemes.

See Hochbruck, Ostermann and Schweitzer, SIAM J. Numer. Anal. 47 (2009).
J and F belong to the start u of a step of length h, φ_k[c] = φ_k(c h J), and
E(c) = u + c h φ₁[c] F. N(U) = F(U) − J U is what the linearisation leaves out.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array
from ...errors import InputError, check_count
from ...linalg.phi_dense import phi
from ...phi.step_functions import ESTIMATE_LOOSENESS, Action, weight_table
from .base import Defects, Result, Scheme, Step

#: An error in a stage reaches the solution only through the nonlinear part, so its φ actions may be
#: this much less accurate than the solution's.
_STAGE_LOOSENESS = 5.0
#: The sources of a step's actions are F, h ∂F/∂t, and then the remainders.
FIRST_REMAINDER = 2
EULER = Action(weight_table({1: [1], 2: [0, 1]}), slot="euler")


def with_euler(weights: np.ndarray) -> np.ndarray:
    """The weights of E(c) − u, added to those on the remainders."""
    total = np.zeros(np.maximum(weights.shape, EULER.weights.shape))
    for part in weights, EULER.weights:
        total[: len(part), : part.shape[1]] += part
    return total


def first_sources(step: Step, h: float) -> list[Array | None]:
    dfdt = step.point.dfdt(h)
    return [step.point.rhs, None if dfdt is None else step.point.backend.combine([h], [dfdt])]


class _Plan(NamedTuple):
    euler: Action
    stages: list[list[Action]]
    correction: Action | None
    #: The whole increment.
    solution: Action
    error: Action | None


#: For each k, the coefficients of φ_k on D₂, D₃, ...
Weights = Mapping[int, Sequence[float]]


@dataclass(frozen=True, eq=False)
class Tableau(Scheme):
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

    name: str
    order: int
    nodes: Sequence[float] = ()
    weights: Weights = field(default_factory=dict)
    stages: Sequence[Mapping[Any, Sequence[float]]] = ()
    embedded: Weights | None = None
    embedded_order: int = 2

    def __post_init__(self) -> None:
        if not all(0 < c <= 1 for c in self.nodes):
            raise InputError(f"{self.name}: the nodes must lie in (0, 1], not {self.nodes}")
        if self.stages and len(self.stages) != len(self.nodes):
            raise InputError(f"{self.name}: give one stage for each node, {{}} if it is E(c)")
        for i in range(len(self.nodes)):
            for k, c, row in self.stage_terms(i):
                if len(row) > i or k < 1 or not 0 < c <= 1:
                    raise InputError(
                        f"{self.name}: stage {i + 2} may use only earlier stages, with φ_k[c] for "
                        "k >= 1 and c in (0, 1]"
                    )
        self._check_order("weights", self.weights, self.order)
        if self.embedded is not None:
            self._check_order("embedded weights", self.embedded, self.embedded_order)
            if self.embedded_order >= self.order or not self.error_weights():
                raise InputError(f"{self.name}: the embedded solution must be of lower order")

    def stage_terms(self, i: int) -> list[tuple[int, float, Sequence[float]]]:
        """(k, c, coefficients) for the stage at ``nodes[i]``."""
        items = self.stages[i].items() if self.stages else ()
        keyed = [(key if isinstance(key, tuple) else (key, self.nodes[i]), r) for key, r in items]
        return [(k, c, row) for (k, c), row in keyed]

    def error_weights(self) -> Weights:
        """The solution less the embedded one."""
        lower = self.embedded or {}
        rows = {
            k: self._row(self.weights, k) - self._row(lower, k) for k in {*self.weights, *lower}
        }
        return {k: row.tolist() for k, row in rows.items() if row.any()}

    def _row(self, weights: Weights, k: int) -> np.ndarray:
        row = np.asarray(weights.get(k, ()), dtype=float)
        if k < 1 or len(row) > len(self.nodes):
            raise InputError(f"{self.name}: φ_{k} needs k >= 1 and at most one weight a node")
        return np.pad(row, (0, len(self.nodes) - len(row)))

    def _check_order(self, what: str, weights: Weights, order: int) -> None:
        """The conditions of the highest order need hold only with z = 0 in the weights b_i."""
        if check_count("order", order, least=2) > 5:
            raise InputError(f"{self.name}: order conditions are known up to order 5, not {order}")
        z, c = np.array([0.0, -0.7, -4.0, -30.0]), np.array(self.nodes, dtype=float)
        b = np.zeros((len(z), len(c)))
        for k in weights:
            b += np.outer(phi(z, k), self._row(weights, k))
        defects = {}
        for q in range(2, order):
            defect = b @ c**q - math.factorial(q) * phi(z, q + 1)
            defects[q + 1, f"Σ b_i c_i^{q} = {q}! φ_{q + 1}"] = defect[: 1 if q == order - 1 else 4]
        if order == 5:
            psi = [-(node**3) * phi(node * z, 3) for node in c]
            for i in range(len(c)):
                for k, at, row in self.stage_terms(i):
                    psi[i] += phi(at * z, k) * np.dot(row, c[: len(row)] ** 2) / 2
            defects[5, "Σ b_i c_i ψ_3,i = 0"] = (b[0] * c) @ np.reshape(psi, (len(c), len(z)))
        for (needed_for, condition), defect in defects.items():
            if not np.abs(defect).max() < 1e-10:
                raise InputError(
                    f"{self.name}: the {what} miss the order {needed_for} condition {condition} by "
                    f"{np.abs(defect).max():.1e}; correct them or declare a lower order"
                )

    @property
    def error_power(self) -> int | None:
        return None if self.embedded is None else self.embedded_order + 1

    def step(self, step: Step) -> Result:
        point, h, actions = step.point, step.h, step.linearised()
        plan = _plan(self, step.solver.shares_outputs, step.inspect)
        sources = first_sources(step, h)
        euler = dict(zip(plan.euler.fractions, actions.each(plan.euler, sources), strict=True))
        for node, stage in zip(self.nodes, plan.stages, strict=True):
            change = euler[node]
            if stage:
                change = point.backend.combine([1, 1], [change, actions.total(stage, sources)])
            sources.append(point.remainder(node * h, change))
        increments = [euler[1]] if 1 in euler else actions.each(plan.solution, sources)
        if 1 in euler and plan.correction is not None:
            increments += actions.each(plan.correction, sources)

        def path(fractions: Sequence[float]) -> list[Array]:
            changes = actions.each(plan.solution.at(fractions), sources)
            return [point.moved([change]) for change in changes]

        def defect(s: float, change: Array, rhs: Array | None) -> Array:
            assumed = list(zip(self._assumed(s), sources[FIRST_REMAINDER:], strict=True))
            return point.remainder(s * h, change, rhs, less=assumed)  # type: ignore[arg-type]

        result = Result(point.moved(increments), path, measured=increments)
        if step.estimate and plan.error is not None:
            # Where the embedded solution is E(1), the correction is the estimate.
            is_known = not self.embedded and len(increments) == 2
            result.errors = increments[1:] if is_known else actions.each(plan.error, sources)
            result.rounding = actions.rounding(increments[0])
        if step.inspect:
            sketch = [euler[0.25], euler[0.5], euler[1]]
            seen = len(set(self.nodes) | {1})
            result.defects = Defects(lambda: sketch, defect, actions.damp, increments[-1], seen)
        return result

    def _assumed(self, s: float) -> list[float]:
        """The weights integrate a polynomial in place of N. These give it at the fraction s."""
        values = []
        for coefficients in self._polynomials:
            value = 0.0
            for coefficient in coefficients:
                value = value * s + coefficient
            values.append(value)
        return values

    @functools.cached_property
    def _polynomials(self) -> list[list[float]]:
        """Each remainder's share of that polynomial, with the highest power first."""
        orders = range(max(self.weights, default=1), 0, -1)
        rows = [self._row(self.weights, k) / math.factorial(k - 1) for k in orders]
        return np.transpose(rows).tolist()


def _table(weights: Weights) -> np.ndarray:
    return weight_table({k: row for k, row in weights.items() if any(row)}, FIRST_REMAINDER)


def _stage_actions(scheme: Tableau, i: int, looseness: float) -> list[Action]:
    """Terms share an expansion if they have one node, or one φ_k and one sum of remainders."""
    terms, slot = [term for term in scheme.stage_terms(i) if any(term[2])], f"stage {i}"
    if len(terms) > 1 and len(nodes := {c for _, c, _ in terms}) == 1:
        weights = _table({k: np.divide(row, c**k).tolist() for k, c, row in terms})
        return [Action(weights, tuple(nodes), slot, looseness)]
    groups: dict[tuple[int, tuple[float, ...]], dict[float, float]] = {}
    for k, c, row in terms:
        size = max(row, key=abs)
        groups.setdefault((k, tuple(np.divide(row, size).tolist())), {})[c] = size / c**k
    actions = []
    for (k, row), factors in groups.items():
        fractions, ordered = zip(*sorted(factors.items()), strict=True)
        actions.append(Action(_table({k: row}), fractions, slot, looseness, ordered))
    return actions


@functools.lru_cache(maxsize=64)
def _plan(scheme: Tableau, shares_outputs: bool, inspect: bool) -> _Plan:
    """phipm carries on from each output time, so for it E(1) is left to the last action."""
    times = {*map(float, scheme.nodes), *[1.0] * shares_outputs, *[0.25, 0.5, 1.0] * inspect}
    looseness = _STAGE_LOOSENESS if shares_outputs else 1.0
    stages = [_stage_actions(scheme, i, looseness) for i in range(len(scheme.nodes))]
    weights, error = _table(scheme.weights), None
    if scheme.embedded is not None:
        error = Action(_table(scheme.error_weights()), slot="error", looseness=ESTIMATE_LOOSENESS)
    return _Plan(
        EULER.at(sorted(times), "euler"),
        stages,
        Action(weights, slot="solution") if weights.any() else None,
        Action(with_euler(weights), slot="solution"),
        error,
    )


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
