"""One step of any scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..phi.operators import moderate
from ..phi.problem import Problem, Workspace
from ..phi.solver import Solver
from .system import Point
from .tableau import Explicit, Multistep, Tableau, Weights

#: Vectors that multiply φ_0, φ_1, ..., with None for zero.
Vectors = list[Array | None]

#: An error in a stage reaches the solution only through the nonlinear part, and an error estimate
#: needs one digit. Their φ actions may be this much less accurate than the solution's.
_STAGE_LOOSENESS, _ESTIMATE_LOOSENESS = 5, 50


class Past(NamedTuple):
    """An earlier state of a multistep scheme, and F there."""

    y: Array
    slope: Array


@dataclass
class Result:
    """u⁺ = u + Σ increments."""

    increments: list[Array]
    #: The part of the increment beyond exponential Euler, where it is computed apart.
    correction: Array | None = None
    error: Array | None = None
    #: Makes the vectors v with u(θh) ≈ E(θ) + Σ θ^k φ_k(θhJ) v_k. None for an explicit scheme.
    interpolant: Callable[[], Vectors] | None = None


class Step:
    """A step of length `h` from `point`, with each φ action accurate to `tolerance`."""

    def __init__(
        self, point: Point, h: float, tolerance: float, solver: Solver, workspace: Workspace
    ) -> None:
        self.point, self.h, self.tolerance = point, h, tolerance
        self.backend, self._solver, self._workspace = point.backend, solver, workspace
        # phipm carries on from each output time, so there a later time costs a new basis. The other
        # methods get every E(c) from one expansion of F.
        self._shares_expansion = solver.method != "phipm"
        point.prepare(h, tolerance)

    def rosenbrock(self, scheme: Tableau, estimate: bool) -> Result:
        ends = {1.0} if self._shares_expansion else set()
        times = sorted({*map(float, scheme.nodes), *ends})
        euler = dict(zip(times, self.phi("euler", self.forcing(), times), strict=True))
        remainders: list[Array] = []
        for i, node in enumerate(scheme.nodes):
            parts = [(1.0, euler[node]), *self._stage_terms(scheme, i, remainders)]
            change = euler[node] if len(parts) == 1 else self._sum(parts)
            remainders.append(self.point.remainder(node * self.h, change))
        vectors = self._weigh(scheme.weights, remainders)
        result = self._finish(euler.get(1.0), vectors, 1.0)
        result.interpolant = lambda: vectors
        if estimate:
            if scheme.embedded or result.correction is None:
                difference = self._weigh(scheme.error_weights(), remainders)
                [result.error] = self.phi("error", difference, [1.0], _ESTIMATE_LOOSENESS)
            else:
                result.error = result.correction
        return result

    def multistep(self, scheme: Multistep, history: Sequence[Past], fraction: float) -> Result:
        """A step that ends at `fraction` of the spacing `h` of the history, latest first."""
        remainders = [
            self.point.remainder(-i * self.h, self._sum([(1, y), (-1, self.point.y)]), slope)
            for i, (y, slope) in enumerate(history, start=1)
        ]

        def interpolant() -> Vectors:
            return self._weigh(scheme.interpolating_weights(), remainders)

        vectors = self._weigh(scheme.weights, remainders) if fraction == 1 else interpolant()
        result = self._finish(None, vectors, fraction)
        # Its φ function damps it, so this bounds the correction without another expansion.
        result.correction = self._sum([(self.h / 3, remainders[0])])
        result.interpolant = interpolant
        return result

    def explicit(self, scheme: Explicit, estimate: bool) -> Result:
        point, h = self.point, self.h
        total = self.backend.block(1, point.y.shape[0], point.dtype)
        total[0] = self._sum([(h * scheme.weights[0], point.slope)])
        changes = [self._sum([(h * scheme.nodes[0], point.slope)])]
        following = [*scheme.nodes[1:], 1.0]
        for node, reach, weight in zip(scheme.nodes, following, scheme.weights[1:], strict=True):
            stage = point.explicit_stage(node * h, changes[-1], reach * h, total, weight / reach)
            changes.append(stage)
        if not estimate:
            return Result([total[0]])
        # Two slopes at the midpoint differ by a term of third order.
        third = self._sum([(1 / following[1], changes[2]), (-1 / following[0], changes[1])])
        return Result([total[0]], third)

    def forcing(self) -> Vectors:
        """The vectors of E(c) − u."""
        vectors = [None, self._sum([(self.h, self.point.slope)])]
        if (drift := self.point.drift(self.h)) is not None:
            vectors.append(self._sum([(self.h**2, drift)]))
        return vectors

    def with_forcing(self, vectors: Vectors) -> Vectors:
        merged = [*vectors, *[None] * (3 - len(vectors))]
        for k, vector in enumerate(self.forcing()):
            if vector is not None:
                merged[k] = (
                    vector if merged[k] is None else self._sum([(1, vector), (1, merged[k])])
                )
        while merged[-1] is None:
            merged.pop()
        return merged

    def phi(
        self, slot: str, vectors: Vectors, fractions: Sequence[float], looseness: float = 1
    ) -> list[Array]:
        """Σ_k s^k φ_k(s h J) vectors[k] for each s in `fractions`."""
        if not fractions:
            return []
        system = self.point.system
        problem = Problem(
            *moderate(self.point.jacobian, self.h),
            vectors,
            fractions,
            atol=looseness * self.tolerance,
            work=system.work,
            workspace=self._workspace,
            total_size=system.total_size,
        )
        return self._solver.solve(problem, slot).values

    def _finish(self, euler: Array | None, vectors: Vectors, fraction: float) -> Result:
        if euler is None:
            return Result(self.phi("solution", self.with_forcing(vectors), [fraction]))
        if not vectors:
            return Result([euler])
        correction = self.phi("solution", vectors, [fraction])[0]
        return Result([euler, correction], correction)

    def _stage_terms(
        self, scheme: Tableau, i: int, remainders: list[Array]
    ) -> list[tuple[float, Array]]:
        """Terms that apply one φ_k to one combination of remainders share an expansion."""
        groups: dict[tuple[int, tuple[float, ...]], dict[float, float]] = {}
        for k, c, row in scheme.stage_terms(i):
            if size := max(row, key=abs, default=0):
                direction = tuple(np.divide(row, size).tolist())
                groups.setdefault((k, direction), {})[c] = size / c**k
        terms: list[tuple[float, Array]] = []
        loose = _STAGE_LOOSENESS if self._shares_expansion else 1
        for (k, direction), factors in groups.items():
            times = sorted(factors)
            values = self.phi(f"stage {i}", self._weigh({k: direction}, remainders), times, loose)
            terms += zip([factors[c] for c in times], values, strict=True)
        return terms

    def _weigh(self, weights: Weights, remainders: list[Array]) -> Vectors:
        rows = {k: row for k, row in weights.items() if any(row)}
        vectors: Vectors = [None] * (max(rows, default=-1) + 1)
        for k, row in rows.items():
            vectors[k] = self._sum(
                [(self.h * w, r) for w, r in zip(row, remainders, strict=False) if w]
            )
        return vectors

    def _sum(self, terms: Sequence[tuple[float, Array]]) -> Array:
        weights, vectors = zip(*terms, strict=True)
        return self.backend.combine(weights, vectors, self.point.dtype)
