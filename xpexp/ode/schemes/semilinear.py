"""Exponential Runge-Kutta schemes for y' = L y + N(t, y).

See Hochbruck and Ostermann, Acta Numerica 19 (2010), section 2.3. For a step of length h from u,
φ_k[c] = φ_k(c h L), and E(c) = φ₀[c] u + c h φ₁[c] N(u) is exponential Euler.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array
from ...errors import InputError, check_count
from ...phi.step_functions import ESTIMATE_LOOSENESS, Action
from .base import Defects, Result, Scheme, Step
from .conditions import Term, check_classical_order, check_stiff_order
from .rosenbrock import Weights


class _Plan(NamedTuple):
    stages: list[tuple[Action, ...]]
    solution: tuple[Action, ...]
    error: tuple[Action, ...]
    #: E(1/4), E(1/2) and E(1).
    sketch: list[tuple[Action, ...]]


@dataclass(frozen=True, eq=False)
class SemilinearTableau(Scheme):
    """An exponential Runge-Kutta scheme, which checks its order conditions.

    With D_i = N(U_i) − N(u), the stages and the solution are

        U_i = E(c_i) + h Σ_k φ_k[c_i] Σ_j stages[i][k][j] D_j
        u⁺  = E(1)   + h Σ_k φ_k[1]   Σ_j weights[k][j] D_j

    Parameters
    ----------
    name : str
    order : int
        The order for a bounded L.
    nodes, weights, stages, embedded, embedded_order
        As for `Tableau`.
    stiff_order : int
        The order that holds however stiff L is, up to 4.

    Raises
    ------
    InputError
        If an order condition fails. The message names it.

    Examples
    --------
    >>> etd2 = xpexp.SemilinearTableau("etd2", 2, [1], weights={2: [1]}, stages=[{}], stiff_order=2)
    >>> xpexp.solve_ivp(lambda t, y: 0 * y + t, (0, 1), [0.0], etd2, linear=[[-1.0]], dt=1).y
    array([[0.        , 0.36787944]])
    """

    name: str
    order: int
    nodes: Sequence[float] = ()
    weights: Weights = field(default_factory=dict)
    stages: Sequence[Mapping[Any, Sequence[float]]] = ()
    embedded: Weights | None = None
    embedded_order: int = 1
    stiff_order: int = 1

    form = "semilinear"

    def __post_init__(self) -> None:
        if not all(0 < c <= 1 for c in self.nodes) or len(self.stages) != len(self.nodes):
            raise InputError(f"{self.name}: give nodes in (0, 1], and a stage for each of them")
        rows = [self._terms(stage, c) for stage, c in zip(self.stages, self.nodes, strict=True)]
        nodes, solution = [*self.nodes, 1.0], self._terms(self.weights, 1.0)
        lower = self._terms(self.embedded or {}, 1.0)
        for i, terms in [*enumerate([*rows, solution]), (len(rows), lower)]:
            if not all(len(row) <= i and k >= 1 and 0 < c <= 1 for k, c, row in terms):
                raise InputError(
                    f"{self.name}: stage {i + 2} may use only earlier stages, with φ_k[c] for "
                    "k >= 1 and c in (0, 1]"
                )
        check_classical_order(self.name, nodes, [*rows, solution], check_count("order", self.order))
        check_stiff_order(self.name, nodes, [*rows, solution], self.stiff_order)
        if self.embedded is not None:
            what = f"{self.name}'s embedded solution"
            check_classical_order(what, nodes, [*rows, lower], self.embedded_order)
            if self.embedded_order >= self.order:
                raise InputError(f"{self.name}: the embedded solution must be of lower order")

    @staticmethod
    def _terms(stage: Mapping[Any, Sequence[float]], node: float) -> list[Term]:
        return [
            (key[0], key[1], row) if isinstance(key, tuple) else (key, node, row)
            for key, row in stage.items()
        ]

    @property
    def error_power(self) -> int | None:
        return None if self.embedded is None else self.embedded_order + 1

    def _actions(self, terms: list[Term], node: float | None, slot: str) -> tuple[Action, ...]:
        """One action for each c, on the sources u, N(u), N(U₂), ... They include E(node)."""
        shape = max([1, *(k for k, _, _ in terms)]) + 1, len(self.nodes) + 2
        tables = {c: np.zeros(shape) for c in {node or 1.0, *(c for _, c, _ in terms)}}
        if node is not None:
            tables[node][:2, :2] = np.eye(2)
        for k, c, row in terms:
            tables[c][k, 2 : 2 + len(row)] += np.divide(row, c**k)
            tables[c][k, 1] -= math.fsum(row) / c**k
        looseness = ESTIMATE_LOOSENESS if node is None else 1.0
        for table in tables.values():
            table[abs(table) < 1e-13] = 0  # terms that cancel need no pass over memory
        return tuple(Action(table, (float(c),), slot, looseness) for c, table in tables.items())

    @functools.cached_property
    def _plan(self) -> _Plan:
        solution, lower = self._terms(self.weights, 1.0), self._terms(self.embedded or {}, 1.0)
        difference = solution + [(k, c, np.negative(row).tolist()) for k, c, row in lower]
        return _Plan(
            [
                self._actions(self._terms(stage, c), c, f"stage {i}")
                for i, (stage, c) in enumerate(zip(self.stages, self.nodes, strict=True))
            ],
            self._actions(solution, 1.0, "solution"),
            self._actions(difference, None, "error"),
            [self._actions([], c, "euler") for c in (0.25, 0.5, 1.0)],
        )

    def step(self, step: Step) -> Result:
        point, h, plan = step.point, step.h, self._plan
        system: Any = point.system
        actions, sources = step.actions(system.linear, system.notes), [point.y, point.rhs]
        for node, stage in zip(self.nodes, plan.stages, strict=True):
            sources.append(system.rhs(point.t + node * h, actions.total(stage, sources)))
        [solution] = plan.solution

        def path(fractions: Sequence[float]) -> list[Array]:
            return actions.each(solution.at(fractions), sources)

        def defect(s: float, change: Array, rhs: Array | None) -> Array:
            powers = [s**k / math.factorial(k) for k in range(len(solution.weights) - 1)]
            assumed = np.dot(powers, solution.weights[1:, 1 : len(sources)])
            value = system.rhs(point.t + s * h, point.moved([change]))
            return point.backend.combine([1, *-assumed], [value, *sources[1:]])

        result = Result(actions.total(plan.solution, sources), path)
        if step.estimate:
            result.errors = [actions.total(plan.error, sources)]
            result.defects = Defects(
                lambda: [actions.total(euler, sources) - point.y for euler in plan.sketch],
                defect,
                actions.damp,
                None,
                len({*self.nodes, 1}),
            )
        return result


def _through(nodes: Mapping[int, float], c: float = 1.0) -> Weights:
    """The terms that integrate, up to c, the polynomial through D_j at c_j for each (j, c_j)."""
    powers = np.arange(1, len(nodes) + 1)
    inverse = np.linalg.inv(np.array(list(nodes.values()))[:, None] ** powers)
    rows = np.zeros((len(nodes), max(nodes) - 1))
    rows[:, np.array(list(nodes)) - 2] = inverse
    return {
        q + 1: (math.factorial(q) * c ** (q + 1) * rows[q - 1]).tolist() for q in powers.tolist()
    }


ETD1 = SemilinearTableau("etd1", order=1)

_SIMPSON = {2: [2, 2, -1], 3: [-4, -4, 4]}

#: Cox and Matthews, J. Comput. Phys. 176 (2002).
ETDRK4 = SemilinearTableau(
    "etdrk4",
    order=4,
    stiff_order=2,
    nodes=[1 / 2, 1 / 2, 1],
    stages=[{}, {1: [1 / 2]}, {(1, 1 / 2): [0, 1]}],
    weights=_SIMPSON,
)

#: Krogstad, J. Comput. Phys. 203 (2005).
KROGSTAD = SemilinearTableau(
    "krogstad",
    order=4,
    stiff_order=3,
    nodes=[1 / 2, 1 / 2, 1],
    stages=[{}, {2: [1]}, {2: [0, 2]}],
    weights=_SIMPSON,
)

#: Hochbruck and Ostermann, SIAM J. Numer. Anal. 43 (2005), equation 5.19.
HOCHOST4 = SemilinearTableau(
    "hochost4",
    order=4,
    stiff_order=4,
    nodes=[1 / 2, 1 / 2, 1, 1 / 2],
    stages=[
        {},
        {2: [1]},
        {2: [1, 1]},
        {
            2: [1 / 2, 1 / 2, -1 / 4],
            3: [-1 / 2, -1 / 2, 1 / 2],
            (2, 1): [1 / 4, 1 / 4, -1 / 4],
            (3, 1): [-1, -1, 1],
        },
    ],
    weights={2: [0, 0, -1, 4], 3: [0, 0, 4, -8]},
)

#: Krogstad's scheme, and a stage on its dense output at 3/4. The error estimate is the distance of
#: N there from the parabola that the weights integrate, so it sees a forcing as well as the stages.
ETD43 = SemilinearTableau(
    "etd43",
    order=4,
    stiff_order=3,
    nodes=[*KROGSTAD.nodes, 3 / 4],
    stages=[*KROGSTAD.stages, {2: [9 / 8, 9 / 8, -9 / 16], 3: [-27 / 16, -27 / 16, 27 / 16]}],
    weights=_SIMPSON,
    embedded={1: [-3 / 8, -3 / 8, -3 / 8, 1], **_SIMPSON},
    embedded_order=3,
)

#: The weights integrate the polynomial through N at six equally spaced times, and the embedded ones
#: leave one out. The last five stages are exact for a quadratic forcing. What the order conditions
#: leave free in them was fitted to least local error on small Kuramoto-Sivashinsky, Korteweg-de
#: Vries, Schrödinger and Allen-Cahn problems.
ETD65 = SemilinearTableau(
    "etd65",
    order=6,
    stiff_order=4,
    nodes=[1 / 10, 1 / 6, 1 / 4, 1 / 5, 2 / 5, 3 / 5, 4 / 5, 1],
    stages=[
        {},
        _through({2: 1 / 10}, 1 / 6),
        _through({3: 1 / 6}, 1 / 4),
        _through({3: 1 / 6, 4: 1 / 4}, 1 / 5),
        {
            2: [0, 1.68952649908477, -1.8090993337401, 1.65343541793782],
            3: [0, -7.45568397938385, 6.9263626758294, -2.44488336196688],
            4: [0, -0.0921415994792533, -0.0409518219907793, 0.127974443721185],
        },
        {
            2: [0, 0.605185722193032, -1.45463494686835, 4.3753452550014, -0.630686503288415],
            3: [0, -3.9193171386725, -6.96773731575139, -0.457299048329233, 6.21653415428944],
            4: [0, 3.34682885048784, -10.6859696135077, 6.7642351302447, 1.90210142228334],
        },
        {
            2: [
                0,
                -0.0860574331010899,
                3.15753919540223,
                0.106706436646127,
                1.31742580659894,
                -1.13892250550419,
            ],
            3: [
                0,
                -0.342504879189706,
                -2.13855859222883,
                -4.88852646741114,
                -5.26321927862565,
                6.12452799920219,
            ],
            4: [
                0,
                12.313442487033,
                1.92553838006962,
                -2.32241530987956,
                -10.8999445385597,
                3.8180597797948,
            ],
        },
        {
            2: [
                0,
                -0.633959954244635,
                1.62461119039505,
                -0.192793621761324,
                4.32764595233898,
                -0.214618010599413,
                -1.08027706931042,
            ],
            3: [
                0,
                -3.14609714464918,
                -2.88385471120904,
                -4.41414336294202,
                -1.21970392619481,
                -4.55443427941128,
                6.68585501577944,
            ],
            4: [
                0,
                3.86209199338539,
                3.39947884628697,
                -0.910908609726732,
                4.04066417359333,
                -11.7690903495053,
                5.16727318967738,
            ],
        },
    ],
    weights=_through({5: 1 / 5, 6: 2 / 5, 7: 3 / 5, 8: 4 / 5, 9: 1}),
    embedded=_through({5: 1 / 5, 6: 2 / 5, 8: 4 / 5, 9: 1}),
    embedded_order=5,
)

SCHEMES = [ETD1, ETDRK4, KROGSTAD, HOCHOST4, ETD43, ETD65]
DEFAULT = "etd65"
