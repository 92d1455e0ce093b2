"""The forms in which schemes are declared.

Throughout, J and F belong to the start u of a step of length h, φ_k[c] = φ_k(c h J), and
E(c) = u + c h φ₁[c] F. N(U) = F(U) − J U is what the linearisation leaves out.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, check_count
from ..phi.dense import phi

#: For each k, the coefficients of φ_k on D₂, D₃, ...
Weights = Mapping[int, Sequence[float]]


@dataclass(frozen=True, eq=False)
class Tableau:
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


@dataclass(frozen=True, eq=False)
class Multistep:
    """u⁺ = E(1) + h Σ_k φ_k Σ_i weights[k][i] R_i, with R_i = N(u_{n−i}) − N(u) at constant h."""

    name: str
    order: int
    weights: Weights
    #: Takes the first steps, until there is enough history.
    starter: Tableau

    @property
    def depth(self) -> int:
        return self.order - 2

    def interpolating_weights(self) -> Weights:
        """Those of the polynomial through the history, which hold for any part of a step."""
        powers = np.arange(2, self.depth + 2)
        inverse = np.linalg.inv((-np.arange(1.0, self.depth + 1)[:, None]) ** powers)
        return {int(q) + 1: math.factorial(q) * r for q, r in zip(powers, inverse, strict=True)}


@dataclass(frozen=True, eq=False)
class Explicit:
    """A Runge-Kutta scheme in which each stage uses the slope of the one before."""

    name: str
    order: int
    nodes: Sequence[float]
    weights: Sequence[float]


Scheme = Tableau | Multistep | Explicit
