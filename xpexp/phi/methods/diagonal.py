"""φ functions of a diagonal operator, entry by entry."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, get_backend
from ...backend.contract import scalar
from ...linalg.phi_scalar import device_table, phi, phi_table
from ..problem import Answer, Problem
from ..step_functions import PHI1, Action, Sources, StepFunctions

# These are for speed, and move benchmarks/semilinear.py.
#: A shorter diagonal costs less to evaluate on the host than the hundreds of launches that it takes
#: on a device.
_HOST_SIZE = 16_000
#: Up to this length the calls are the cost, so no repeated values are sought, and the φ functions
#: of all fractions share one call.
_SHORT = 1000
#: Looking the values up pays if no more than this fraction of them are distinct.
_DISTINCT_FRACTION = 0.6


def solve_diagonal(problem: Problem, diagonal: Array) -> Answer:
    backend = problem.backend
    xp = backend.xp
    answer = Answer([], [], "direct")
    for s in problem.fractions:
        z = backend.combine([s * problem.scale], [diagonal], problem.dtype)
        terms = []
        for order, vector in enumerate(problem.vectors):
            if vector is not None:
                # Where the vector is zero the exponential may overflow to no effect.
                argument = xp.where(vector == 0, xp.zeros_like(z), z)
                if order:
                    terms.append(s**order * phi(argument, order, xp) * vector)
                else:  # in halves, since exp(z) may be out of range where exp(z) v is not
                    half = xp.exp(argument / 2)
                    terms.append(half * (half * vector))
        answer.values.append(backend.combine([1] * len(terms), terms))
        # Rounding the argument moves the phase by ε |z|.
        phases = [xp.imag(z) * term for term in terms] if problem.dtype.kind == "c" else []
        answer.errors.append(problem.eps * sum(backend.norms(terms + phases)))
    return answer


class FixedDiagonal:
    """Products with the exponentials of the entries, in halves as in `solve_diagonal`."""

    def __init__(self, problem: Problem, diagonal: Array) -> None:
        backend = problem.backend
        z = backend.combine([problem.scale], [diagonal], problem.dtype)
        self._backend = backend
        self._half = backend.xp.exp(z / 2)
        phase = backend.largest(backend.xp.imag(z)) if problem.dtype.kind == "c" else 0.0
        self._atol = problem.atol
        self._excess = problem.eps * (1 + phase) - problem.rtol

    def __call__(self, v: Array) -> Array | None:
        y = self._half * (self._half * v)
        norm = self._backend.norm(y)
        return y if math.isfinite(norm) and self._excess * norm <= self._atol else None


class _Row(NamedTuple):
    """The weights of φ_k(sZ), by k and by source."""

    s: float
    free_of_h: np.ndarray
    times_h: np.ndarray


class _Weights(NamedTuple):
    """A sum of actions, arranged for one matrix product at each s."""

    sources: list[int]
    rows: list[_Row]


class _Coefficients(NamedTuple):
    """The same sum as Σ_j arrays[j] x_j, entry by entry."""

    sources: list[int]
    arrays: list[Array]


def _gather(terms: Sequence[tuple[np.ndarray, float, float]]) -> _Weights:
    """From the (weights, s, factor) of each action at each of its fractions."""
    used = sorted({j for weights, _, _ in terms for j in weights.nonzero()[1].tolist()})
    rows = []
    for weights, s, factor in terms:
        padded = np.pad(weights, ((0, 0), (0, max(used, default=0))))
        scaled = factor * padded[:, used] * s ** np.arange(len(weights))[:, None]
        of_exponential = scaled * np.eye(len(weights), 1)
        rows.append(_Row(s, of_exponential, scaled - of_exponential))
    return _Weights(used, rows)


@functools.lru_cache(maxsize=128)
def _weights_of(actions: tuple[Action, ...]) -> _Weights:
    terms = []
    for action in actions:
        for s, factor in zip(action.fractions, action.factors, strict=True):
            terms.append((action.weights, s, factor))
    return _gather(terms)


class _Entries:
    """The values at which the φ functions of a diagonal are evaluated, and where.

    A symbol in two or three dimensions repeats its values, and each needs its φ just once.
    """

    def __init__(self, problem: Problem, diagonal: Array) -> None:
        backend = problem.backend
        xp = backend.xp
        is_complex = backend.dtype_of(diagonal).kind == "c"
        if is_complex and not backend.to_host(xp.any(xp.imag(diagonal) != 0)):
            diagonal = xp.real(diagonal)
        self.backend = backend
        self.values = diagonal
        #: Each entry's place among the values, or None if that is its own.
        self.places: Array | None = None
        #: The highest φ that steps have needed at each fraction.
        self.orders: dict[float, int] = {}
        if not problem.operator.facts.is_constant or "phi.table" in backend.kernels:
            return
        # Once a run, so on the host: few libraries can sort complex numbers.
        values = backend.to_host(diagonal)
        if len(values) > _SHORT:
            distinct, places = np.unique_inverse(values)
            if len(distinct) < _DISTINCT_FRACTION * len(values):
                values = distinct
                self.places = backend.asarray(places)
        if len(values) <= _HOST_SIZE:
            self.backend = get_backend("numpy")
        self.values = self.backend.asarray(values)


class DiagonalFunctions(StepFunctions):
    """Each source has one array of coefficients, which is kept while the step length is."""

    exact = True

    def __init__(self, problem: Problem, diagonal: Array) -> None:
        super().__init__(problem)
        self._entries = problem.operator.facts.record(_Entries, lambda: _Entries(problem, diagonal))
        self._is_short = self._entries.values.shape[0] <= _SHORT
        self._tables: dict[float, Array] = {}
        self._kept: dict[tuple[Action, ...], _Coefficients] = {}

    def _new_tables(self, fractions: Sequence[float], order: int) -> list[Array]:
        """For each s, φ_0 to φ_order of s Z as rows."""
        xp = self._entries.backend.xp
        values = self._entries.values
        size = values.shape[0]
        z = xp.concat([scalar(s * self.problem.scale) * values for s in fractions])
        table = phi_table(z, order) if xp is np else device_table(self.backend, z, order)
        return [table[:, i * size : (i + 1) * size] for i in range(len(fractions))]

    def _table(self, s: float, order: int, keep: bool) -> Array:
        if s in self._tables and self._tables[s].shape[0] > order:
            return self._tables[s][: order + 1, :]
        if not keep:
            return self._new_tables([s], order)[0]
        orders = self._entries.orders
        orders[s] = max(order, orders.get(s, 0))
        missing = [s]
        if self._is_short:
            # The last length's fractions will be needed again, and they cost less together.
            missing = [c for c in orders if c == s or c not in self._tables]
        tables = self._new_tables(missing, max(orders[c] for c in missing))
        self._tables.update(zip(missing, tables, strict=True))
        return self._tables[s][: order + 1, :]

    def _coefficients(self, weights: _Weights, keep: bool) -> _Coefficients:
        home = self._entries.backend
        total: Any = None
        for s, free_of_h, times_h in weights.rows:
            table = self._table(s, len(free_of_h) - 1, keep)
            mixing = home.asarray(free_of_h + self.h * times_h, home.dtype_of(table))
            if home.xp is np:  # BLAS would wake threads that then compete with the kernels'
                total = home.mix(mixing, table, total)
            else:
                total = mixing.T @ table if total is None else total + mixing.T @ table
        total = self.backend.asarray(total, self.problem.dtype)
        return _Coefficients(weights.sources, [total[i, :] for i in range(len(weights.sources))])

    def _apply(self, coefficients: _Coefficients, sources: Sources) -> Array:
        arrays = []
        vectors = []
        for j, array in zip(*coefficients, strict=True):
            source = sources[j]
            if source is not None:
                arrays.append(array)
                vectors.append(source)
        if not vectors:
            return self.problem.zeros()
        return self.backend.product_sum(arrays, vectors, self._entries.places)

    def each(self, action: Action, sources: Sources) -> list[Array]:
        values = []
        for s in action.fractions:
            coefficients = self._coefficients(_gather([(action.weights, s, 1)]), keep=s == 1)
            values.append(self._apply(coefficients, sources))
        return values

    def total(self, actions: Sequence[Action], sources: Sources) -> Array:
        key = tuple(actions)
        coefficients = self._kept.get(key)
        if coefficients is None:
            coefficients = self._kept[key] = self._coefficients(_weights_of(key), keep=True)
        return self._apply(coefficients, sources)

    def damp(self, defect: Array) -> Array:
        return self.total([PHI1], [defect])
