"""Methods with no iteration: for diagonal and for small operators."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend import Array, Backend, get_backend
from ...backend.contract import scalar
from ...errors import InputError
from ...linalg.phi_dense import ONE_THREAD, one_thread, phi, phi_table, phis
from ...linalg.squaring import graded_expm, ladder_action, phi_ladder
from ..method import Method
from ..problem import Answer, Problem, non_finite_product, precision
from ..step_functions import PHI1, Action, Actions, Sources

#: The most unknowns for which a dense exponential is attempted.
MAX_SIZE = 4000
#: Up to this many unknowns nothing is faster, even if the matrix must be made from products.
TINY_SIZE = 24
#: n³ / this is the time of a matrix product, in microseconds.
_PRODUCT_SPEED = 15_000
#: Exponentials are kept for later calls up to this many entries in all.
_KEPT_ENTRIES = 2**22
#: A step's table holds φ_1 to φ_4 at least, at the step and its first two halvings.
_ORDER, _RUNGS = 4, 2
#: Below this, ε ‖Z‖ is too small beside any tolerance of a step to be worth an estimate.
_HARMLESS = 1e-13
_EPS = float(np.finfo(float).eps)
_KEPT_TABLES = 16
#: A shorter diagonal costs less to evaluate in full than to sort and to look up, and less to
#: evaluate on the host than the hundreds of launches that it takes on a device.
_DISTINCT_SIZE = 16_000
#: For a longer one, BLAS would wake threads that then compete with the kernels'.
_SHORT = 1000


class DirectMethod(Method):
    name = "direct"

    def forecast(self, problem: Problem) -> float | None:
        size = (problem.operator.single or problem.operator).size
        if problem.backend.team.size > 1:
            return 0.0 if problem.notes.get("diagonal") is not None else None
        if size <= TINY_SIZE or _diagonal(problem) is not None:
            return 0.0
        if size > MAX_SIZE or (norm := problem.norm) is None:
            return None
        products = len(problem.fractions) * (8 + math.log2(norm + 1))
        return products * (size**3 / _PRODUCT_SPEED + size**2 / 300 + 3)

    def solve(self, problem: Problem) -> Answer:
        return self.solve_again(problem, -1)

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        if (diagonal := _diagonal(problem)) is not None:
            return solve_diagonal(problem, diagonal)
        return solve_dense(problem, pieces=3 + 2 * attempt)

    def actions(self, problem: Problem, plain: Actions) -> Actions:
        small = problem.operator.size <= TINY_SIZE and problem.notes.get("diagonal") is None
        if small or (diagonal := _diagonal(problem)) is None:
            return DenseActions(problem)
        return DiagonalActions(problem, diagonal)


def _diagonal(problem: Problem) -> Array | None:
    if problem.backend.team.size > 1:  # unless it was declared, ranks might disagree
        return problem.notes.get("diagonal")
    return problem.note("diagonal", problem.operator.diagonal)


def solve_diagonal(problem: Problem, diagonal: Array) -> Answer:
    backend, xp = problem.backend, problem.backend.xp
    values, errors = [], []
    for s in problem.fractions:
        z = backend.combine([s * problem.scale], [diagonal], problem.dtype)
        terms = []
        for order, vector in enumerate(problem.vectors):
            if vector is not None:
                # Where the vector is zero the exponential may overflow to no effect.
                factor = phi(xp.where(vector == 0, xp.zeros_like(z), z), order, xp)
                terms.append(s**order * factor * vector)
        values.append(backend.combine([1] * len(terms), terms))
        # Rounding the argument moves the phase by ε |z|.
        phases = [xp.imag(z) * term for term in terms] if problem.dtype.kind == "c" else []
        errors.append(problem.eps * sum(backend.norms(terms + phases)))
    return Answer(values, errors, "direct")


def dense_matrix(problem: Problem) -> np.ndarray:
    """The operator's entries on the host, from one product a column if it does not store them."""
    operator, backend = problem.operator.single or problem.operator, problem.backend
    if operator.size > MAX_SIZE or backend.team.size > 1:
        raise InputError(
            f"method='direct' takes a diagonal matrix or at most {MAX_SIZE} unknowns on one "
            f"process, and this operator has {problem.total_size}; use method='auto'"
        )
    matrix = operator.host_matrix()
    if matrix is None:
        problem.work.spend(operator.size)
        units = backend.asarray(np.eye(operator.size, dtype=problem.dtype))
        matrix = backend.to_host(operator.apply_block(units))
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return matrix if matrix.dtype.char in "dDgG" else matrix.astype(np.result_type(matrix, float))


def solve_dense(problem: Problem, pieces: int = 1) -> Answer:
    """Exponentiate [[Z, W], [0, shift]] on the host, in double precision, in equal `pieces`.

    The augmented matrix is that of Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011), theorem 2.1.
    """
    backend, order = problem.backend, problem.order
    matrix = problem.note("dense", lambda: dense_matrix(problem))
    if not np.isfinite(matrix).all():
        raise non_finite_product()
    size = len(matrix)
    columns = problem.operator.size // size
    vectors = np.zeros((order + 1, size, columns), matrix.dtype)
    for block, vector in zip(vectors, problem.vectors, strict=True):
        if vector is not None:
            block[:] = backend.to_host(vector).reshape(size, columns)
    forcing = float(np.abs(vectors[1:]).max(initial=0)) or 1.0
    augmented = np.eye(size + order * columns, k=-columns, dtype=matrix.dtype)
    augmented[: size + columns] = 0
    augmented[:size, :size] = scalar(problem.scale) * matrix
    augmented[:size, size:] = vectors[1:].transpose(1, 0, 2).reshape(size, -1) / forcing
    start = np.vstack([vectors[0], forcing * np.eye(order * columns, columns)])
    norm = float(np.abs(augmented[:size, :size]).sum(axis=0).max())
    kept = problem.note("exponentials", dict) if order == 0 else {}
    values, errors = [], []
    for s in problem.fractions:
        if (key := (problem.scale, s, pieces)) not in kept:
            if order or len(kept) * size**2 > _KEPT_ENTRIES:
                kept.clear()
            with one_thread(size):
                kept[key] = graded_expm(s / pieces * augmented)
        step, y, bound = kept[key], start, np.abs(start)
        for _ in range(pieces):
            y, bound = step @ y, np.abs(step) @ bound
        values.append(backend.asarray(y[:size].reshape(-1), problem.dtype))
        # Each squaring doubles the relative error of whatever has not decayed.
        rounding = _EPS * (4 + 0.5 * s * norm)
        errors.append(float(rounding * math.sqrt(size * columns) * bound[:size].max()))
    return Answer(values, errors, "direct")


class DenseActions(Actions):
    """One scaling and squaring gives the φ matrices at a step, its half and its quarter."""

    exact = True

    def __init__(self, problem: Problem) -> None:
        self.problem, self.backend, self.missed = problem, problem.backend, 0.0
        self.h = float(problem.scale.real)
        self._size, notes = problem.operator.size, problem.notes
        if notes.get("scale") != problem.scale:  # a constant matrix keeps them from step to step
            matrix = problem.note("dense", lambda: dense_matrix(problem))
            z = problem.scale * matrix
            notes.update(scale=problem.scale, ladders=(z, float(abs(z).sum(axis=1).max()), {}))
        self._z, self._norm, self._tables = notes["ladders"]

    def _table(self, s: float, order: int) -> np.ndarray:
        """E − I and φ_1, φ_2, ... of s Z, transposed and stacked."""
        size, table = self._size, self._tables.get(s)
        if table is None or len(table) <= order * size:
            top, rungs = (1.0, _RUNGS) if s in (1, 0.5, 0.25) else (s, 0)
            if not math.isfinite(self._norm):
                raise non_finite_product()
            with one_thread(size):
                ladder = phi_ladder(self._z.T, self._norm, top, max(order, _ORDER), rungs)
            if len(self._tables) > _KEPT_TABLES:  # output times do not come again
                self._tables.clear()
            for i, rung in enumerate(ladder):
                self._tables[top / 2**i] = rung
            table = self._tables[s]
        return table

    def each(self, action: Action, sources: Sources) -> list[Array]:
        backend, dtype, order = self.backend, self.problem.dtype, len(action.weights) - 1
        used, weights = _at_fractions(action, tuple([x is None for x in sources]))
        if not used:
            return [self.problem.zeros() for _ in weights]
        vectors = [backend.to_host(sources[j]) for j in used]  # type: ignore[arg-type]
        return [
            backend.asarray(ladder_action(self._table(s, order), rows, self.h, vectors), dtype)
            for s, rows in zip(action.fractions, weights, strict=True)
        ]

    def damp(self, defect: Array) -> Array:
        first = self._table(1.0, 1)[self._size : 2 * self._size]
        value = self.backend.to_host(defect).dot(first) * self.h
        return self.backend.asarray(value, self.problem.dtype)

    def rounding(self, increment: Array) -> Array | None:
        """The first-order effect of rounding each entry of Z."""
        eps = precision(self._z.dtype)
        if eps * self._norm < _HARMLESS:
            return None
        first = self._table(1.0, 1)[self._size : 2 * self._size]
        value = eps * abs(self._z).dot(abs(self.backend.to_host(increment))).dot(abs(first))
        return self.backend.asarray(value, self.problem.dtype)


@functools.lru_cache(maxsize=128)
def _at_fractions(action: Action, absent: tuple[bool, ...]) -> tuple[list[int], list[np.ndarray]]:
    """The sources in use, and their weights times s^k for each s."""
    used = [j for j, column in enumerate(action.weights.T) if column.any() and not absent[j]]
    powers = np.arange(len(action.weights))[:, None]
    return used, [
        np.ascontiguousarray(s**powers * action.weights[:, used]) for s in action.fractions
    ]


class _Terms(NamedTuple):
    used: list[int]
    #: For each s, the weights of φ_k(sZ) by source and k: those free of h, and those times h.
    rows: list[tuple[float, np.ndarray, np.ndarray]]


def _gather(terms: Sequence[tuple[np.ndarray, float, float]]) -> _Terms:
    """A sum of (weights, s, factor), arranged for one matrix product at each s."""
    used = sorted({j for weights, _, _ in terms for j in weights.nonzero()[1].tolist()})
    rows = []
    for weights, s, factor in terms:
        wide = np.pad(weights, ((0, 0), (0, max(used, default=0))))
        scaled = factor * wide[:, used].T * s ** np.arange(len(weights))
        free = scaled * np.eye(1, len(weights))
        rows.append((s, free, scaled - free))
    return _Terms(used, rows)


@functools.lru_cache(maxsize=128)
def _terms_of(actions: tuple[Action, ...]) -> _Terms:
    pairs = [(a, pair) for a in actions for pair in zip(a.fractions, a.factors, strict=True)]
    return _gather([(action.weights, s, factor) for action, (s, factor) in pairs])


class DiagonalActions(Actions):
    """Each source has one coefficient array, which is kept while the step length is."""

    exact = True

    def __init__(self, problem: Problem, diagonal: Array) -> None:
        self.problem, self.backend, self.missed = problem, problem.backend, 0.0
        self.h = float(problem.scale.real)
        notes = problem.notes
        if notes.get("scale") != problem.scale:
            notes.update(scale=problem.scale, functions={}, coefficients={})
        self._functions, self._coefficients = notes["functions"], notes["coefficients"]
        if "distinct" not in notes:
            notes["distinct"] = _distinct(problem, diagonal)
        self._home, self._values, self._places = notes["distinct"]
        self._orders: dict[float, int] = notes.setdefault("orders", {})

    def _tables(self, fractions: Sequence[float], order: int) -> list[Array]:
        """For each s, φ_0 to φ_order of s Z as rows."""
        xp, size = self._home.xp, self._values.shape[0]
        z = xp.concat([scalar(s * self.problem.scale) * self._values for s in fractions])
        table = phi_table(z, order) if xp is np else xp.stack(phis(z, order, xp))
        return [table[:, i * size : (i + 1) * size] for i in range(len(fractions))]

    def _phis(self, s: float, order: int, keep: bool) -> Array:
        if s not in self._functions or self._functions[s].shape[0] <= order:
            if not keep:
                return self._tables([s], order)[0]
            # The last length's fractions will be needed again, and short ones cost less together.
            self._orders[s] = max(order, self._orders.get(s, 0))
            together = self._orders if self._values.shape[0] <= _SHORT else {s: order}
            missing = [c for c in together if c == s or c not in self._functions]
            tables = self._tables(missing, max(self._orders[c] for c in missing))
            self._functions.update(zip(missing, tables, strict=True))
        return self._functions[s][: order + 1, :]

    def _expand(self, terms: _Terms, keep: bool) -> tuple[list[int], list[Array]]:
        """The sources in use, and the coefficient of each."""
        home, total = self._home, None
        with ONE_THREAD.held() if self._values.shape[0] > _SHORT else contextlib.nullcontext():
            for s, free, scaled in terms.rows:
                table = self._phis(s, free.shape[1] - 1, keep)
                part = home.asarray(free + self.h * scaled, home.dtype_of(table)) @ table
                total = part if total is None else total + part
        total = self.backend.asarray(total, self.problem.dtype)
        return terms.used, [total[i, :] for i in range(len(terms.used))]

    def _apply(self, expansion: tuple[list[int], list[Array]], sources: Sources) -> Array:
        used, factors = expansion
        vectors = [sources[j] for j in used]
        if any(x is None for x in vectors):
            factors = [c for c, x in zip(factors, vectors, strict=True) if x is not None]
            vectors = [x for x in vectors if x is not None]
        if not vectors:
            return self.problem.zeros()
        return self.backend.product_sum(factors, vectors, self._places)  # type: ignore[arg-type]

    def each(self, action: Action, sources: Sources) -> list[Array]:
        return [
            self._apply(self._expand(_gather([(action.weights, s, 1)]), s == 1), sources)
            for s in action.fractions
        ]

    def total(self, actions: Sequence[Action], sources: Sources) -> Array:
        if (expansion := self._coefficients.get(key := tuple(actions))) is None:
            expansion = self._coefficients[key] = self._expand(_terms_of(key), keep=True)
        return self._apply(expansion, sources)

    def damp(self, defect: Array) -> Array:
        return self.total([PHI1], [defect])


def _distinct(problem: Problem, diagonal: Array) -> tuple[Backend, Array, Array | None]:
    """Where to evaluate the φ functions, at which values, and each entry's place among those.

    A symbol in two or three dimensions repeats its values, and each needs its φ just once.
    """
    backend, xp = problem.backend, problem.backend.xp
    is_complex = backend.dtype_of(diagonal).kind == "c"
    if is_complex and not backend.to_host(xp.any(xp.imag(diagonal) != 0)):
        diagonal = xp.real(diagonal)
    if not problem.notes.get("constant"):
        return backend, diagonal, None
    # Once a run, so on the host: few libraries can sort complex numbers.
    values, places = backend.to_host(diagonal), None
    if len(values) > _DISTINCT_SIZE:
        distinct, inverse = np.unique_inverse(values)
        if 2 * len(distinct) < len(values):
            values, places = distinct, backend.asarray(inverse)
    home = get_backend("numpy") if len(values) <= _DISTINCT_SIZE else backend
    return home, home.asarray(values), places
