"""The dense method in a time step.

A step applies the same few functions to several vectors, so the φ matrices themselves are formed.
"""

import math
from typing import Any, Self

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Operator
from ...linalg.arnoldi import non_finite_product
from ...linalg.host import fused_host_kernel, one_thread
from ...linalg.operators import DenseOperator
from ...linalg.phi_dense import doubling_table, one_norm, table_action
from ..problem import Problem, precision
from ..step_functions import Action, Sources, StepFunctions
from .dense_copy import DenseCopy, as_double, dense_copy

#: A step's table holds φ_1 to φ_4 at least, at these fractions of it.
_LEAST_ORDER = 4
_HALVINGS = (1.0, 0.5, 0.25)
#: Below this, ε ‖Z‖ is too small beside any tolerance of a step to be worth an estimate.
_HARMLESS = 1e-13
#: Output times do not come again, so a step keeps no more tables than this.
_KEPT_TABLES = 16


class DenseFunctions(StepFunctions):
    """One scaling and squaring gives the φ matrices at a step, its half and its quarter.

    They are those of Z = scale · matrix, for a matrix on the host in double precision at least.
    """

    exact = True

    def __init__(self, problem: Problem, matrix: np.ndarray, scale: complex) -> None:
        super().__init__(problem)
        self._size = len(matrix)
        #: Zᵀ, since vectors multiply the tables from the left.
        self._transposed = np.multiply(matrix.T, scale, order="C")
        self._norm = one_norm(self._transposed)
        self._tables: dict[float, np.ndarray] = {}
        #: Whether the vectors need no conversion, either way.
        self._is_native = self.backend.xp is np and matrix.dtype == problem.dtype

    @classmethod
    def of(cls, problem: Problem) -> Self:
        is_reused = problem.operator.facts.is_constant
        dense = dense_copy(problem) if is_reused else DenseCopy(problem)
        return cls(problem, dense.matrix, problem.scale)

    def _new_table(self, s: float, order: int) -> np.ndarray:
        """E − I and φ_1, φ_2, ... of s Z, transposed and stacked."""
        if not math.isfinite(self._norm):
            raise non_finite_product()
        tables = self._tables
        if len(tables) > _KEPT_TABLES:
            tables.clear()
        order = max(order, _LEAST_ORDER)
        if s in _HALVINGS:
            tables[1.0], tables[0.5], tables[0.25] = self._doubled(1.0, order, 2)
        else:
            [tables[s]] = self._doubled(s, order, 0)
        return tables[s]

    def _doubled(self, s: float, order: int, levels: int) -> list[np.ndarray]:
        with one_thread(self._size):
            return doubling_table(self._transposed, self._norm, s, order, levels)

    def each(self, action: Action, sources: Sources) -> list[Array]:
        weights = action.weights
        order = len(weights) - 1
        if self.backend.queues_work and self._transposed.dtype.char in "dD":
            return self._on_device(action, sources)
        vectors: Any = sources if self._is_native else self._on_host(action, sources)
        values: list[Any] = []
        for s in action.fractions:
            table = self._tables.get(s)
            if table is None or len(table) <= order * self._size:
                table = self._new_table(s, order)
            values.append(table_action(table, weights, self.h, vectors, s))
        if self._is_native:
            return values
        return [self.backend.asarray(value, self.problem.dtype) for value in values]

    def _on_device(self, action: Action, sources: Sources) -> list[Array]:
        """The tables go to the vectors, which spares a wait for each of those."""
        backend = self.backend
        vectors = {k: x for k, x in enumerate(self.vectors(action, sources)) if x is not None}
        if not vectors:
            return [self.problem.zeros() for _ in action.fractions]
        values = []
        for s in action.fractions:
            table = self._device_table(s, max(vectors))
            parts = [x @ table[k, ...] for k, x in vectors.items()]  # type: ignore[operator]
            weights = [s**k for k in vectors]
            if 0 in vectors:  # the table holds E − I
                parts.append(vectors[0])
                weights.append(1.0)
            values.append(backend.combine(weights, parts))
        return values

    def _device_table(self, s: float, order: int) -> Array:
        """With a matrix for each k."""
        kept = self._device_tables
        if s not in kept or kept[s].shape[0] <= order:
            table = self._tables.get(s)
            if table is None or len(table) <= order * self._size:
                table = self._new_table(s, order)
            if len(kept) > _KEPT_TABLES:
                kept.clear()
            stacked = table.reshape(-1, self._size, self._size)
            kept[s] = self.backend.asarray(stacked.astype(self.problem.dtype))
        return kept[s]

    @cached_property
    def _device_tables(self) -> dict[float, Array]:
        return {}

    def _on_host(self, action: Action, sources: Sources) -> list[np.ndarray | None]:
        return [
            self.backend.to_host(x) if x is not None and j in action.sources else None
            for j, x in enumerate(sources)
        ]

    def rounding(self, increment: Array) -> Array | None:
        """ε |φ₁(Z)| |Z| |increment|: the first-order effect of rounding each entry of Z."""
        eps = precision(self._transposed.dtype)
        if eps * self._norm < _HARMLESS:
            return None
        table = self._tables[1.0] if 1.0 in self._tables else self._new_table(1.0, 1)
        phi1 = table[self._size : 2 * self._size]
        if eps * self._norm * one_norm(phi1) * self.backend.norm(increment) < self.negligible:
            return None
        defect = abs(self.backend.to_host(increment)).dot(abs(self._transposed))
        effect = eps * defect.dot(abs(phi1))
        return self.backend.asarray(effect, self.problem.dtype)


class TinyFunctions(DenseFunctions):
    """No other method could be faster on a matrix of this size, so later steps make no choice.

    Their `problem` stays that of the first step.
    """

    serves_any_matrix = True
    damps_cheaply = True
    #: That of this step, if it is not the first.
    _operator: Operator | None = None

    def each(self, action: Action, sources: Sources) -> list[Array]:
        """In one call, once the tables are there."""
        fused = fused_host_kernel("table_actions")
        if fused is None or not self._is_native:
            return super().each(action, sources)
        tables = self._tables
        if not tables:
            for s in action.fractions:
                if s not in tables:
                    self._new_table(s, len(action.weights) - 1)
        values = fused(tables, action.fractions, action.weights, self.h, sources)
        return values or super().each(action, sources)

    def _doubled(self, s: float, order: int, levels: int) -> list[np.ndarray]:
        return doubling_table(self._transposed, self._norm, s, order, levels)

    def again(self, operator: Operator, h: float) -> StepFunctions | None:
        if h == self.h and operator is (self._operator or self.problem.operator):
            return self
        is_alike = operator.size == self._size and operator.dtype == self.problem.dtype
        if not (is_alike and isinstance(operator, DenseOperator)):
            return None
        matrix: Any = operator.host_matrix()
        later = TinyFunctions(self.problem, as_double(matrix), h)
        later.h = h
        later.negligible = self.negligible
        later._operator = operator
        return later
