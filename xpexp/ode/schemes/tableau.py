"""What the tableaux of the Rosenbrock and the semilinear schemes share, and their order conditions.

Both families write the equation as y' = L y + N(t, y), and start from the variation of constants,

    y(t + c h) = exp(c h L) u + h ∫₀ᶜ exp((c − θ) h L) N(t + θ h, y(t + θ h)) dθ.

A power θ^(k−1) / (k−1)! in N integrates to c^k φ_k(c h L). So with N replaced by a polynomial
through its values at earlier stages, each stage is exponential Euler, which holds N constant, plus
terms φ_k(c h L) Σ_j a_j D_j in the differences D_j = N(U_j) − N(u). A tableau lists those terms.
It holds numbers alone, and knows no array library.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...errors import InputError, check_count
from ...linalg.phi_scalar import phi
from .base import Scheme

#: For each k, the coefficients of φ_k on D₂, D₃, ...
Weights = Mapping[int, Sequence[float]]
#: The same for a stage, where a key (k, c) stands for φ_k(c h L) at another node than its own.
Stage = Mapping[Any, Sequence[float]]

#: A condition holds if it is met to this. Semilinear schemes have more stages and larger weights.
_ROSENBROCK_ROUNDING = 1e-10
_ROUNDING = 1e-9
#: The eigenvalues of h L at which a stiff order condition is checked. The first is zero.
_Z = np.array([0.0, -0.7, -4.0, -30.0])


class Term(NamedTuple):
    """φ_k(c h L) Σ_j row[j] D_{j+2}."""

    k: int
    c: float
    row: Sequence[float]


def terms_of(stage: Stage, node: float = 1.0) -> list[Term]:
    terms = []
    for key, row in stage.items():
        if isinstance(key, tuple):
            terms.append(Term(key[0], key[1], row))
        else:
            terms.append(Term(key, node, row))
    return terms


@dataclass(frozen=True, eq=False)
class BaseTableau(Scheme):
    """The coefficients of a scheme, checked for their form. A subclass checks their order."""

    name: str
    order: int
    nodes: Sequence[float] = ()
    weights: Weights = field(default_factory=dict)
    stages: Sequence[Stage] = ()
    embedded: Weights | None = None
    embedded_order: int = 1

    def __post_init__(self) -> None:
        check_count("order", self.order)
        if not all(0 < c <= 1 for c in self.nodes):
            raise InputError(f"{self.name}: the nodes must lie in (0, 1], not {self.nodes}")
        if self.stages and len(self.stages) != len(self.nodes):
            raise InputError(f"{self.name}: give one stage for each node, {{}} if it is E(c)")
        count = len(self.nodes)
        for i in range(count):
            self._check_terms(f"stage {i + 2}", self.stage_terms(i), i)
        self._check_terms("the weights", terms_of(self.weights), count)
        self._check_terms("the embedded weights", terms_of(self.embedded or {}), count)

    def _check_terms(self, what: str, terms: list[Term], earlier: int) -> None:
        for k, c, row in terms:
            if len(row) > earlier or k < 1 or not 0 < c <= 1:
                raise InputError(
                    f"{self.name}: {what} may use only earlier stages, with φ_k[c] for k >= 1 and "
                    "c in (0, 1]"
                )

    def _check_estimate(self) -> None:
        if self.embedded_order >= self.order or not self.error_terms():
            raise InputError(f"{self.name}: the embedded solution must be of lower order")

    @cached_property
    def error_power(self) -> int | None:  # type: ignore[override]
        return None if self.embedded is None else self.embedded_order + 1

    @cached_property
    def stage_times(self) -> int:
        """The number of distinct times after its start at which a step evaluates F."""
        return len({*self.nodes, 1})

    def stage_terms(self, i: int) -> list[Term]:
        """The terms of the stage at ``nodes[i]``."""
        return terms_of(self.stages[i], self.nodes[i]) if self.stages else []

    def error_terms(self) -> list[Term]:
        """The terms of the solution less those of the embedded one."""
        rows: dict[tuple[int, float], np.ndarray] = {}
        for sign, weights in (1, self.weights), (-1, self.embedded or {}):
            for k, c, row in terms_of(weights):
                total = rows.setdefault((k, c), np.zeros(len(self.nodes)))
                total[: len(row)] += np.multiply(sign, row)
        return [Term(k, c, row.tolist()) for (k, c), row in rows.items() if row.any()]

    def terms_by_stage(self, weights: Weights) -> list[list[Term]]:
        """The terms of each stage, and last those of the solution that has these `weights`."""
        return [*map(self.stage_terms, range(len(self.nodes))), terms_of(weights)]


def interpolating_weights(nodes: Mapping[int, float], c: float = 1.0) -> dict[int, list[float]]:
    """The terms that integrate, up to c, the polynomial through 0 and D_j at ``nodes[j]``."""
    powers = np.arange(1, len(nodes) + 1)
    vandermonde = np.array(list(nodes.values()))[:, None] ** powers
    monomials = np.zeros((len(nodes), max(nodes) - 1))
    monomials[:, np.array(list(nodes)) - 2] = np.linalg.inv(vandermonde)
    # θ^q integrates to q! c^(q+1) φ_{q+1}.
    return {
        q + 1: (math.factorial(q) * c ** (q + 1) * monomials[q - 1]).tolist()
        for q in powers.tolist()
    }


class Condition(NamedTuple):
    """A stiff order condition, and what a scheme misses it by. The first axis runs over `_Z`."""

    order: int
    formula: str
    defect: np.ndarray
    allowed: float = _ROUNDING


def _coefficient_functions(stages: Sequence[Sequence[Term]]) -> np.ndarray:
    """a[i, j, n]: what multiplies D_{j+2} in stage i + 2, where h L is ``_Z[n]``."""
    a = np.zeros((len(stages), len(stages), len(_Z)))
    for i, terms in enumerate(stages):
        for k, c, row in terms:
            a[i, : len(row)] += np.outer(row, np.asarray(phi(c * _Z, k)))
    return a


def _quadrature_defects(a: np.ndarray, c: np.ndarray, j: int) -> np.ndarray:
    """ψ_j at each stage: what it misses of the integral of θ^(j−1) / (j−1)!."""
    exact = np.array([node**j * phi(node * _Z, j) for node in c])
    return exact - np.einsum("ikz,k->iz", a, c ** (j - 1)) / math.factorial(j - 1)


def rosenbrock_conditions(tableau: BaseTableau, weights: Weights) -> list[Condition]:
    """The stiff order conditions of exponential Rosenbrock schemes, up to order 5.

    N has no linear part there, so there is no condition on ψ_2.
    """
    c = np.array([*tableau.nodes, 1.0])
    a = _coefficient_functions(tableau.terms_by_stage(weights))
    conditions = []
    for q in 2, 3, 4:
        defect = math.factorial(q) * _quadrature_defects(a, c, q + 1)[-1]
        formula = f"Σ b_i c_i^{q} = {q}! φ_{q + 1}"
        conditions.append(Condition(q + 1, formula, defect, _ROSENBROCK_ROUNDING))
    coupling = np.einsum("iz,i,iw->zw", a[-1], c, _quadrature_defects(a, c, 3))
    return [*conditions, Condition(5, "Σ b_i c_i ψ_3,i = 0", coupling, _ROSENBROCK_ROUNDING)]


def semilinear_conditions(tableau: BaseTableau) -> list[Condition]:
    """Those of Hochbruck and Ostermann, SIAM J. Numer. Anal. 43 (2005), table 2, up to order 4."""
    c = np.array([*tableau.nodes, 1.0])
    a = _coefficient_functions(tableau.terms_by_stage(tableau.weights))
    b = a[-1]
    psi = {j: _quadrature_defects(a, c, j) for j in (2, 3, 4)}
    return [
        Condition(2, "ψ_2 = 0", psi[2][-1]),
        Condition(3, "ψ_3 = 0", psi[3][-1]),
        Condition(3, "Σ b_i J ψ_2,i = 0", np.einsum("iz,iw->zw", b, psi[2])),
        Condition(4, "ψ_4 = 0", psi[4][-1]),
        Condition(4, "Σ b_i J ψ_3,i = 0", np.einsum("iz,iw->zw", b, psi[3])),
        Condition(4, "Σ b_i J Σ a_ij J ψ_2,j = 0", np.einsum("iz,ijv,jw->zvw", b, a, psi[2])),
        Condition(4, "Σ b_i c_i K ψ_2,i = 0", np.einsum("iz,i,iw->zw", b, c, psi[2])),
    ]


def first_unmet(conditions: Sequence[Condition], order: int) -> str | None:
    """Which condition for `order` fails, and by how much.

    Those of that very order need hold only with h L = 0 in the weights b_i.
    """
    for condition in conditions:
        defect = condition.defect[0] if condition.order == order else condition.defect
        miss = np.abs(defect).max()
        if condition.order <= order and not miss < condition.allowed:
            return f"order {condition.order} condition {condition.formula} by {miss:.1e}"
    return None


# The classical order is checked on one small problem with nothing special about it: L and
# N = B exp(C y) commute with nothing, and no derivative of N vanishes. A condition that fails for
# any problem fails for this one. A power series in h is an array whose rows are its coefficients.
_L, _B, _C = np.cos(np.arange(1.0, 28) ** 2).reshape(3, 3, 3)


def _nonlinear(series: np.ndarray) -> np.ndarray:
    """The series of N(y). For e = exp(x), n e_n = Σ m x_m e_{n−m}."""
    argument = series @ _C.T
    value = np.zeros_like(series)
    value[0] = np.exp(argument[0])
    for n in range(1, len(series)):
        value[n] = np.arange(1, n + 1) @ (argument[1 : n + 1] * value[n - 1 :: -1]) / n
    return value @ _B.T


def _times_phi(k: int, c: float, series: np.ndarray) -> np.ndarray:
    """The series of φ_k(c h L) y, from φ_k(z) = Σ zⁿ / (n + k)!."""
    total = np.zeros_like(series)
    for n in range(len(series)):
        total[n:] += series[: len(series) - n] * (c**n / math.factorial(n + k))
        series = series @ _L.T
    return total


def classical_defects(
    tableau: BaseTableau, weights: Weights, order: int, u: Sequence[float] = (0.3, -0.2, 0.1)
) -> np.ndarray:
    """The power series in h of a semilinear step from u, less that of the solution."""
    start = np.zeros((order + 1, 3))
    start[0] = u
    exact = start.copy()
    for n in range(order):
        exact[n + 1] = (_L @ exact[n] + _nonlinear(exact)[n]) / (n + 1)

    first = _nonlinear(start)
    nodes = [*tableau.nodes, 1.0]
    differences = np.zeros((len(nodes), *start.shape))
    for i, terms in enumerate(tableau.terms_by_stage(weights)):
        forced = nodes[i] * _times_phi(1, nodes[i], first)
        for k, c, row in terms:
            forced += _times_phi(k, c, np.tensordot(row, differences[: len(row)], 1))
        value = _times_phi(0, nodes[i], start)
        value[1:] += forced[:-1]  # times h
        differences[i] = _nonlinear(value) - first
    return value - exact


def check_classical_order(what: str, tableau: BaseTableau, weights: Weights, order: int) -> None:
    for n, miss in enumerate(abs(classical_defects(tableau, weights, order)).max(axis=1)):
        if not miss < _ROUNDING:
            raise InputError(
                f"{what} misses an order {n} condition by {miss:.1e}; correct it or declare a "
                "lower order"
            )
