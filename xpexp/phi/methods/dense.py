"""φ functions of a small operator, as a dense matrix on the host.

The φ sum is the top of exp(s [[Z, W], [0, shift]]) applied to one vector, where W holds v_1 to v_p
(Al-Mohy and Higham, SIAM J. Sci. Comput. 33, 2011, theorem 2.1). A time step applies the same few
functions to several vectors, so there the φ matrices themselves are formed.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Operator
from ...backend.blocks import rows_of
from ...backend.contract import scalar
from ...errors import InputError
from ...linalg.arnoldi import non_finite_product
from ...linalg.host import fused_host_kernel, one_thread
from ...linalg.hump import may_hide
from ...linalg.operators import DenseOperator
from ...linalg.phi_dense import UNDERFLOW, doubling_table, graded_expm, one_norm, table_action
from ...linalg.trajectory import equal_spacing, trajectory
from ..problem import MANY_OUTPUTS, Answer, Problem, precision
from ..step_functions import Action, Sources, StepFunctions

#: The most unknowns for which a dense exponential is attempted.
MAX_SIZE = 4000
#: Exponentials are kept for later calls up to this many entries in all.
_KEPT_ENTRIES = 2**22
#: A step's table holds φ_1 to φ_4 at least, at these fractions of it.
_LEAST_ORDER = 4
_HALVINGS = (1.0, 0.5, 0.25)
#: Below this, ε ‖Z‖ is too small beside any tolerance of a step to be worth an estimate.
_HARMLESS = 1e-13
#: Output times do not come again, so a step keeps no more tables than this.
_KEPT_TABLES = 16


def _in_double(matrix: np.ndarray) -> np.ndarray:
    """Or in long double, if it is."""
    return matrix if matrix.dtype.char in "dDgG" else matrix.astype(np.result_type(matrix, float))


def _over_mass_in_double(operator: Operator) -> np.ndarray | None:
    """M⁻¹A. In single precision a steady state's eigenvalue would move by ε ‖M⁻¹A‖."""
    pencil = operator.pencil()
    if pencil is None or pencil[1] is None:
        return None
    A, M = (_in_double(x if isinstance(x, np.ndarray) else x.toarray()) for x in pencil)  # type: ignore[union-attr]
    try:
        return np.linalg.solve(M, A)
    except np.linalg.LinAlgError:
        return None


class _DenseCopy:
    """An operator's entries on the host, in double precision at least, and its exponentials."""

    def __init__(self, problem: Problem, factor: float = 1.0) -> None:
        """Another `factor` gives other rounding errors in entries that come from products."""
        operator = problem.operator.single or problem.operator
        backend = problem.backend
        if operator.size > MAX_SIZE or backend.team.size > 1:
            raise InputError(
                f"method='direct' takes a diagonal matrix or at most {MAX_SIZE} unknowns on one "
                f"process, and this operator has {problem.total_size}; use method='auto'"
            )
        matrix = operator.host_matrix()
        #: Whether the entries have a rounding of their own, far above that of the exponential.
        self.is_rounded = False
        if matrix is None:
            problem.work.spend(operator.size)
            identity = backend.asarray(factor * np.eye(operator.size, dtype=problem.dtype))
            matrix = _in_double(backend.to_host(operator.apply_block(identity))) / factor
            # The products come first, since an operator that has none must refuse them.
            if problem.eps > precision(np.dtype(float)):
                in_double = _over_mass_in_double(operator)
                self.is_rounded = in_double is None
                matrix = matrix if in_double is None else in_double
        if not isinstance(matrix, np.ndarray):
            matrix = matrix.toarray()
        self.matrix = _in_double(matrix)
        #: exp(factor · matrix), by its factor.
        self._exponentials: dict[complex, np.ndarray] = {}

    @cached_property
    def norm(self) -> float:
        norm = one_norm(self.matrix)
        if not math.isfinite(norm):
            raise non_finite_product()
        return norm

    def exponential(self, factor: complex) -> np.ndarray:
        kept = self._exponentials
        if factor not in kept:
            if len(kept) * self.matrix.size > _KEPT_ENTRIES:
                kept.clear()
            kept[factor] = graded_expm(factor * self.matrix)
        return kept[factor]


def _dense_copy(problem: Problem) -> _DenseCopy:
    operator = problem.operator.single or problem.operator
    return operator.facts.record(_DenseCopy, lambda: _DenseCopy(problem))


class _Augmented(NamedTuple):
    matrix: np.ndarray
    #: With a column for each column of the problem.
    start: np.ndarray


def _augmented(z: np.ndarray, vectors: np.ndarray) -> _Augmented:
    """`vectors` has the shape (p + 1, n, columns). W is scaled so as not to add to the norm."""
    _, size, columns = vectors.shape
    extra = (len(vectors) - 1) * columns
    forcing = float(np.abs(vectors[1:]).max(initial=0)) or 1.0
    matrix = np.eye(size + extra, k=-columns, dtype=z.dtype)
    matrix[: size + columns] = 0
    matrix[:size, :size] = z
    matrix[:size, size:] = vectors[1:].transpose(1, 0, 2).reshape(size, -1) / forcing
    return _Augmented(matrix, np.vstack([vectors[0], forcing * np.eye(extra, columns)]))


def rounding_of(norm: float | np.ndarray, entries: int) -> float | np.ndarray:
    """The 2-norm error over the largest entry of |exp(Z)| |y|, for the 1-norm of Z.

    Each squaring doubles the relative error of whatever has not decayed.
    """
    return math.ulp(1.0) * (4 + 0.5 * norm) * math.sqrt(entries)


def solve_dense(problem: Problem, pieces: int = 1) -> Answer:
    """Each time is reached in so many equal `pieces`, whose number changes the rounding errors."""
    backend = problem.backend
    dense = _dense_copy(problem)
    if dense.is_rounded and pieces > 1:
        dense = _DenseCopy(problem, 1 + 1 / pieces)
    scale = scalar(problem.scale)
    norm = abs(scale) * dense.norm
    size = len(dense.matrix)
    if problem.order:
        augmented = _augmented(scale * dense.matrix, _on_host(problem, size))
        start = augmented.start
    else:
        assert problem.vectors[0] is not None
        start = backend.to_host(problem.vectors[0]).reshape(size, -1)
    if len(problem.fractions) >= MANY_OUTPUTS:
        matrix = augmented.matrix if problem.order else scale * dense.matrix
        return _at_many_times(problem, _Augmented(matrix, start), size, pieces)

    answer = Answer([], [], "direct")
    least = math.inf
    for s in problem.fractions:
        with one_thread(size):
            if problem.order:
                flow = graded_expm(s / pieces * augmented.matrix)
            else:
                flow = dense.exponential(s / pieces * scale)
        y = start
        bound = abs(y)
        for _ in range(pieces):
            y = flow.dot(y)
            bound = (abs(flow) + UNDERFLOW).dot(bound)
        answer.values.append(backend.asarray(y[:size].ravel(), problem.dtype))
        answer.errors.append(
            float(rounding_of(s * norm, problem.operator.size) * bound[:size].max())
        )
        least = min(least, float(abs(y[:size]).max()))
    answer.doubtful = _is_doubtful(problem, start, least)
    return answer


def _is_doubtful(problem: Problem, start: np.ndarray, least: float) -> bool:
    """Whether a hump may take rounding past the tolerance of a value whose norm is `least`."""
    dense = _dense_copy(problem)
    norm = abs(problem.scale) * dense.norm
    largest = float(abs(start).max())
    if dense.is_rounded and problem.eps * norm * largest > problem.tolerance(least):
        return True
    error = rounding_of(norm, start.size) * largest + UNDERFLOW
    return may_hide(dense.matrix, scalar(problem.scale), norm, problem.tolerance(least) / error)


def _on_host(problem: Problem, size: int) -> np.ndarray:
    """The vectors, shaped (p + 1, n, columns)."""
    shape = problem.order + 1, size, problem.operator.size // size
    vectors = np.zeros(shape, np.result_type(problem.dtype, float))
    for block, vector in zip(vectors, problem.vectors, strict=True):
        if vector is not None:
            block[:] = problem.backend.to_host(vector).reshape(size, -1)
    return vectors


def _at_many_times(problem: Problem, system: _Augmented, size: int, pieces: int) -> Answer:
    times = np.array(problem.fractions)
    norm = abs(problem.scale) * _dense_copy(problem).norm
    if not math.isfinite(norm):
        raise non_finite_product()
    step = equal_spacing(times, 1.0)
    path = trajectory(system.matrix, system.start.T, times, step, pieces, top=size)
    values = path.states[:, :, :size].transpose(0, 2, 1).reshape(len(times), -1)
    sizes = abs(values)
    largest = sizes.max(axis=1)
    # Taking the times to be equally spaced moves each by about as much as rounding does.
    errors = rounding_of(2 * times * norm, values.shape[1]) * np.maximum(path.bounds, largest)
    sizes /= np.where(largest > 0, largest, 1)[:, None]
    norms = largest * np.sqrt(np.einsum("ij,ij->i", sizes, sizes))
    answer = Answer([], [], "direct", _is_doubtful(problem, system.start, float(norms.min())))
    rows = rows_of(problem.backend.asarray(values, problem.dtype))
    is_in_range = norms.max() < np.finfo(problem.dtype).max
    problem.deliver(answer, rows, errors.tolist(), norms.tolist() if is_in_range else ())
    return answer


class FixedExponential:
    """One product with exp(Z), on the device."""

    def __init__(self, problem: Problem) -> None:
        dense = _dense_copy(problem)
        flow = dense.exponential(scalar(problem.scale))
        self._backend = problem.backend
        self._atol = problem.atol
        self._rtol = problem.rtol
        self._flow = problem.backend.asarray(flow, problem.dtype)
        # No entry of |exp(Z)| |v| exceeds ‖v‖ times the length of the longest row.
        longest = float(np.linalg.norm(flow, axis=1).max())
        rounding = rounding_of(abs(problem.scale) * dense.norm, len(flow))
        self._error_for_unit = longest * float(rounding + problem.eps * math.sqrt(len(flow)))
        self._error_for_unit += len(flow) * float(np.finfo(problem.dtype).tiny)
        if dense.is_rounded:
            self._error_for_unit += problem.eps * abs(problem.scale) * dense.norm * longest
        if may_hide(dense.matrix, scalar(problem.scale), abs(problem.scale) * dense.norm, 1.0):
            third = dense.exponential(scalar(problem.scale) / 3)
            self._error_for_unit += float(np.linalg.norm(third @ third @ third - flow))

    def __call__(self, v: Array) -> Array | None:
        y = self._flow @ v
        before, after = self._backend.norms([v, y])
        allowed = self._atol + self._rtol * after
        return y if self._error_for_unit * before <= allowed < math.inf else None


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
        dense = _dense_copy(problem) if is_reused else _DenseCopy(problem)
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
        later = TinyFunctions(self.problem, _in_double(matrix), h)
        later.h = h
        later.negligible = self.negligible
        later._operator = operator
        return later
