"""Exponential Runge-Kutta schemes for y' = L y + N(t, y).

L is fixed, so its φ functions serve every step of one length, and no derivative of N is needed.
With φ_k[c] = φ_k(c h L), exponential Euler for a step of length h from u is

    E(c) = φ₀[c] u + c h φ₁[c] N(u).

It is of order 1. Each stage adds the integral of a polynomial through the earlier values of N (see
`tableau`). The polynomial of the last, integrated up to any fraction of the step, gives the
solution there. See Hochbruck and Ostermann, Acta Numerica 19 (2010), section 2.3.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...backend import Array
from ...errors import InputError, check_count
from ...phi.step_functions import ESTIMATE_LOOSENESS, Action
from ..systems.semilinear import SemilinearSystem
from .base import PREDICTOR_NODES, Defects, Result, Step
from .tableau import (
    BaseTableau,
    Term,
    check_classical_order,
    first_unmet,
    interpolating_weights,
    semilinear_conditions,
    terms_of,
)

#: A sum of φ actions on the sources u, N(u), N(U₂), ...
_Sum = tuple[Action, ...]


class _Plan(NamedTuple):
    """A tableau as φ actions."""

    stages: list[_Sum]
    solution: _Sum
    error: _Sum
    #: E(c) at each of `PREDICTOR_NODES`.
    predictor: list[_Sum]


@dataclass(frozen=True, eq=False)
class SemilinearTableau(BaseTableau):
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

    stiff_order: int = 1

    form = "semilinear"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_classical_order(self.name, self, self.weights, self.order)
        if check_count("stiff_order", self.stiff_order) > 4:
            raise InputError(
                f"{self.name}: stiff order conditions are known up to order 4, not "
                f"{self.stiff_order}"
            )
        unmet = first_unmet(semilinear_conditions(self), self.stiff_order)
        if unmet:
            raise InputError(
                f"{self.name} misses the stiff {unmet}; correct it or declare a lower stiff_order"
            )
        if self.embedded is not None:
            what = f"{self.name}'s embedded solution"
            check_classical_order(what, self, self.embedded, self.embedded_order)
            self._check_estimate()

    def step(self, step: Step) -> Result:
        point = step.point
        h = step.h
        plan = self._plan
        system = point.system
        assert isinstance(system, SemilinearSystem)
        functions = step.functions(system.linear)

        sources = [point.y, point.rhs]
        for node, stage in zip(self.nodes, plan.stages, strict=True):
            sources.append(system.rhs(point.t + node * h, functions.total(stage, sources)))
        [solution] = plan.solution

        def path(fractions: Sequence[float]) -> list[Array]:
            return functions.each(solution.at(fractions), sources)

        def predictor() -> list[Array]:
            return [functions.total(euler, sources) - point.y for euler in plan.predictor]

        def defect(s: float, change: Array, rhs: Array | None) -> Array:
            # The weights of φ_{k+1} are the coefficients of s^k / k! in what N was taken to be.
            powers = [s**k / math.factorial(k) for k in range(len(solution.weights) - 1)]
            assumed = np.dot(powers, solution.weights[1:, 1 : len(sources)])
            value = system.rhs(point.t + s * h, point.moved([change]))
            return point.backend.combine([1, *-assumed], [value, *sources[1:]])

        result = Result(functions.total(plan.solution, sources), path)
        if step.estimate:
            result.errors = [functions.total(plan.error, sources)]
            result.defects = Defects(
                predictor, defect, functions.damp, correction=None, stage_times=self.stage_times
            )
        return result

    @cached_property
    def _plan(self) -> _Plan:
        return _Plan(
            stages=[
                self._actions(self.stage_terms(i), node, f"stage {i}")
                for i, node in enumerate(self.nodes)
            ],
            solution=self._actions(terms_of(self.weights), 1.0, "solution"),
            error=self._actions(self.error_terms(), None, "error"),
            predictor=[self._actions([], c, "euler") for c in PREDICTOR_NODES],
        )

    def _actions(self, terms: list[Term], node: float | None, key: str) -> _Sum:
        """The terms, and E(node) unless that is None, as one action for each c."""
        highest = max((term.k for term in terms), default=1)
        shape = (highest + 1, len(self.nodes) + 2)
        tables = {c: np.zeros(shape) for c in {node or 1.0, *(term.c for term in terms)}}
        if node is not None:
            tables[node][:2, :2] = np.eye(2)
        for k, c, row in terms:
            # D_j = N(U_j) − N(u), and an action at the fraction c carries a factor c^k.
            tables[c][k, 2 : 2 + len(row)] += np.divide(row, c**k)
            tables[c][k, 1] -= math.fsum(row) / c**k
        for table in tables.values():
            table[abs(table) < 1e-13] = 0  # terms that cancel need no pass over memory
        looseness = ESTIMATE_LOOSENESS if node is None else 1.0
        return tuple(Action(table, (float(c),), key, looseness) for c, table in tables.items())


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

_OFF_PARABOLA = np.array([-3 / 8, -3 / 8, -3 / 8, 1])

#: Krogstad's scheme, and a stage on its dense output at 3/4. The error estimate is the distance of
#: N there from the parabola that the weights integrate, so it sees a forcing as well as the stages.
#: Its weight is 2 φ₂, since φ₁ vanishes for a mode that turns a whole number of times in a step.
ETD43 = SemilinearTableau(
    "etd43",
    order=4,
    stiff_order=3,
    nodes=[*KROGSTAD.nodes, 3 / 4],
    stages=[*KROGSTAD.stages, {2: [9 / 8, 9 / 8, -9 / 16], 3: [-27 / 16, -27 / 16, 27 / 16]}],
    weights=_SIMPSON,
    embedded={2: np.add([*_SIMPSON[2], 0], 2 * _OFF_PARABOLA).tolist(), 3: _SIMPSON[3]},
    embedded_order=3,
)

_FIFTHS = {5: 1 / 5, 6: 2 / 5, 7: 3 / 5, 8: 4 / 5, 9: 1}


def _embedded_in_etd65() -> dict[int, list[float]]:
    """A mean of two polynomials through five of the six values of N.

    A stiff mode forgets all but the present: y(θ) ≈ −L⁻¹ p(θ), for the polynomial p that stands for
    N. Two polynomials that share the node θ = 1 therefore agree at the end of the step, however
    wrong both are inside it. So 1/16 of the mean leaves out that node. For a stiff mode the
    estimate is then δ⁵N / (16 |L|), and the largest error inside the step about δ⁶N / (43 |L|).
    """
    without_middle = interpolating_weights({j: c for j, c in _FIFTHS.items() if j != 7})
    without_end = interpolating_weights({j: c for j, c in _FIFTHS.items() if j != 9})
    return {
        k: ((15 * np.array(row) + [*without_end[k], 0]) / 16).tolist()
        for k, row in without_middle.items()
    }


#: The weights integrate the polynomial through N at six equally spaced times. The last five stages
#: are exact for a quadratic forcing. What the order conditions leave free in them was fitted to
#: least local error on small Kuramoto-Sivashinsky, Korteweg-de Vries, Schrödinger and Allen-Cahn
#: problems: see benchmarks/fit_etd65.py.
ETD65 = SemilinearTableau(
    "etd65",
    order=6,
    stiff_order=4,
    nodes=[1 / 10, 1 / 6, 1 / 4, 1 / 5, 2 / 5, 3 / 5, 4 / 5, 1],
    stages=[
        {},
        interpolating_weights({2: 1 / 10}, 1 / 6),
        interpolating_weights({3: 1 / 6}, 1 / 4),
        interpolating_weights({3: 1 / 6, 4: 1 / 4}, 1 / 5),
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
    weights=interpolating_weights(_FIFTHS),
    embedded=_embedded_in_etd65(),
    embedded_order=5,
)

SCHEMES = [ETD1, ETDRK4, KROGSTAD, HOCHOST4, ETD43, ETD65]
DEFAULT = "etd65"
