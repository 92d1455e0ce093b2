"""The system y' = A(t) y, with A a function of t or a sum of operators with coefficients."""

import cmath
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ...backend import Array, Backend, Operator
from ...backend.contract import precision, scalar
from ...errors import InputError, InputTypeError, NonFiniteError
from ...linalg.convert import OperatorSource, is_function, with_args, working_dtype
from ...linalg.field_of_values import CAREFUL_PRODUCTS
from ...linalg.operators import Stacked, rescaled
from ...linalg.probes import probe_vector
from ...linalg.sums import Combination, Sum, sum_of
from ...linalg.watched import Watch, Watched
from ...phi.methods.chebyshev.method import MARGIN
from ...phi.methods.direct import TINY_SIZE
from ...phi.problem import Problem
from ...phi.solver import Solver
from ...phi.verification import solve_verified
from ...phi.workspace import Workspace
from ...typing import OperatorLike
from .base import Point
from .shaped import ShapedSystem

#: Whatever stands for A at one time.
Sample = TypeVar("Sample")

#: The fraction of the tolerance that all the exponentials of a run may use together, so that a
#: unitary flow keeps its norm over any span. Rounding may take the second fraction in each.
_PHI_FRACTION = 0.3
_ROUNDING_FRACTION = 0.03
#: A is looked at this often over the span: coefficients, and a function that gives a small operator
#: or a large one. It is looked at a few times in any step.
_COEFFICIENT_SCAN = 10_000
_SMALL_SCAN = 2000
_LARGE_SCAN = 250
_SMALL_SIZE = 100
_STEP_SCAN = 3
#: Interpolation errs by this fraction of A through rounding alone.
_NOISE = 1e-13
#: The bounds of a spectrum are rounded outward on a grid with this many bits, so that a series'
#: coefficients can be used again. It is for speed, and moves benchmarks/driven.py.
_GRID_BITS = 5
#: An operator of a size between this and its inverse needs no rescaling, even in single precision.
_UNSCALED = 1e-8


class Attempt(Protocol):
    """What a system reads of the `Step` that a scheme is taking."""

    point: Point
    h: float
    end: float
    solver: Solver
    workspace: Workspace


class DrivenTerm(NamedTuple):
    operator: OperatorLike
    #: f(t), or None for 1.
    coefficient: Callable[..., Any] | None


class DrivenSystem(ShapedSystem, Generic[Sample]):
    """The state may be a block of columns."""

    is_linear = True
    autonomous = False
    #: How often A is looked at over the span, for what a step's own samples miss.
    scan: int

    def __init__(self, backend: Backend, y0: Array, dtypes: Sequence[np.dtype | None]) -> None:
        if y0.ndim > 2:
            raise InputError(f"y0 must have shape (n,) or (n, k), not {tuple(y0.shape)}")
        dtype = working_dtype(backend.dtype_of(y0))
        if any(other is not None and other.kind == "c" for other in dtypes):
            dtype = np.result_type(dtype, np.complex64)
        super().__init__(backend, y0, dtype)
        self._columns = math.prod(self.shape[1:])
        #: The length of the run, and its tolerances.
        self.span = 1.0
        self.rtol = 0.0
        self.atol = 0.0

    def operators(self, times: Sequence[float]) -> Iterable[tuple[str, Operator]]:
        """The caller's, with their names. A function of time is asked at `times`."""
        raise NotImplementedError

    def _at(self, t: float) -> Sample:
        raise NotImplementedError

    def _kept(self, t: float) -> Sample:
        """A sample that is to be used after others have been taken."""
        return self._at(t)

    def _times(self, sample: Sample, y: Array) -> Array:
        raise NotImplementedError

    def _combined(self, weights: np.ndarray, samples: list[Sample]) -> Combination:
        raise NotImplementedError

    def _missed(
        self, rows: np.ndarray, known: list[Sample], others: Iterable[Sample], states: list[Array]
    ) -> list[Array]:
        """Vectors as long as the mean of ‖(other − Σ row · known) y‖, for the states y."""
        raise NotImplementedError

    def _stacked(self, operator: Operator) -> Operator:
        return operator if self._columns == 1 else Stacked(operator, self._columns)

    def rhs(self, t: float, state: Array) -> Array:
        return self._times(self._at(t), state)

    def sample(self, step: Attempt, fraction: float) -> Sample:
        return self._kept(_strictly_inside(step, fraction))

    def exponential(
        self,
        step: Attempt,
        h: float,
        weights: np.ndarray,
        samples: list[Sample],
        y: Array,
        key: str,
    ) -> Array:
        """exp(h Σ weights[m] A(t_m)) y. Exponentials with one `key` are alike."""
        operator, phase = self._combined(weights, samples)
        scale = scalar(h * phase)
        box = operator.spectrum
        if box is None or not _UNSCALED < abs(box).max() < 1 / _UNSCALED:
            operator, scale = rescaled(operator, scale)
        fraction = _PHI_FRACTION * abs(h * weights.sum()) / self.span
        least_rtol = 4 * precision(self.dtype)
        problem = Problem(
            self._stacked(operator),
            scale,
            vectors=[y],
            fractions=[1.0],
            atol=fraction * self.atol,
            rtol=max(fraction * self.rtol, least_rtol),
            work=self.work,
            workspace=step.workspace,
            total_size=self.total_size,
            slot=key,
        )
        accepted_rtol = max(_ROUNDING_FRACTION * self.rtol, 30 * least_rtol)
        accepted_atol = _ROUNDING_FRACTION * self.atol
        return solve_verified(step.solver, problem, accepted_rtol, accepted_atol).answer.values[0]

    def unseen(self, step: Attempt, seen: dict[float, Sample], y: Array) -> list[Array]:
        """What A does between the samples that is no polynomial through them, as errors in y.

        `seen` holds the samples by their fractions of the step.
        """
        known = {0.0: self.sample(step, 0), **seen, 1.0: self.sample(step, 1)}
        count = max(math.ceil(self.scan * abs(step.h) / self.span), _STEP_SCAN)
        # The offset is irrational, so that no period divides the distance from the nodes.
        fractions = (np.arange(count) + (math.sqrt(5) - 1) / 2) / count
        rows = _interpolating_weights(np.array(list(known)), fractions)
        others = (self._at(_strictly_inside(step, s)) for s in fractions.tolist())
        misses = self._missed(rows, list(known.values()), others, [step.point.y, y])
        return [abs(step.h) * miss for miss in misses]

    def decay(self, t: float) -> float:
        """−Re ⟨x, A x⟩ / ⟨x, x⟩ for a probe x, which is large if A is stiff and dissipative."""
        operator, phase = self._combined(np.ones(1), [self._at(t)])
        x = probe_vector(self.backend, operator.size, operator.dtype)
        inner, square = self.backend.dots([(x, operator.apply(x)), (x, x)])
        return float(-(phase * inner).real / square.real)


def _strictly_inside(step: Attempt, fraction: float) -> float:
    """A time in the step at which a break at either end cannot be felt."""
    low, high = sorted((step.point.t, step.end))
    t = step.point.t + fraction * step.h
    return min(max(t, math.nextafter(low, high)), math.nextafter(high, low))


def _interpolating_weights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point of [0, 1], a row of weights on the values at the nodes."""
    at_nodes = np.polynomial.chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1)
    at_points = np.polynomial.chebyshev.chebvander(2 * points - 1, len(nodes) - 1)
    return np.linalg.solve(at_nodes.T, at_points.T).T


class SumSystem(DrivenSystem[list[complex]]):
    """A(t) = Σ f_j(t) A_j. A sample is the list of the coefficients."""

    scan = _COEFFICIENT_SCAN

    def __init__(
        self, backend: Backend, terms: Sequence[DrivenTerm], y0: Array, times: list[float]
    ) -> None:
        self._functions = [term.coefficient for term in terms]
        self._names = [f"term {j} of A" for j in range(len(terms))]
        sources = [
            _source(backend, term.operator, y0, name)
            for term, name in zip(terms, self._names, strict=True)
        ]
        self.nfev = 0
        self._is_complex = True  # until the coefficients have been seen
        seen = np.array([self._at(t) for t in times])
        super().__init__(backend, y0, [*(source.dtype for source in sources), seen.dtype])
        self._is_complex = self.dtype.kind == "c"
        self._terms = [source.build(self.dtype) for source in sources]
        self._sum = sum_of(self._terms)
        self._is_stored = all(term.values is not None for term in self._terms)
        self._is_diagonal = all(term.facts.diagonal is not None for term in self._terms)
        self._outlines: list[np.ndarray] = []

    def operators(self, times: Sequence[float]) -> Iterable[tuple[str, Operator]]:
        return list(zip(self._names, self._terms, strict=True))

    def _at(self, t: float) -> list[complex]:
        self.nfev += 1
        return [1.0 if f is None else self._number(f(t), t) for f in self._functions]

    def _number(self, value: Any, t: float) -> complex:
        if not isinstance(value, float):
            try:
                value = scalar(complex(value)) if np.isrealobj(value) else complex(value)
            except (TypeError, ValueError):
                raise InputTypeError(f"a coefficient must return a number, not {value!r}") from None
            if value.imag and not self._is_complex:
                raise InputTypeError(
                    "a coefficient turned complex for a real y0; pass a complex y0"
                )
        if not cmath.isfinite(value):
            raise NonFiniteError(f"a coefficient returned NaN or Inf at t = {t:.9g}")
        return value

    def _times(self, sample: list[complex], y: Array) -> Array:
        self.work.spend(len(self._terms))
        return self.backend.combine(sample, [self._stacked(term).apply(y) for term in self._terms])

    def _combined(self, weights: np.ndarray, samples: list[list[complex]]) -> Combination:
        coefficients = weights @ np.array(samples)
        combination = self._sum.combined(coefficients)
        if self.total_size > TINY_SIZE * self._columns:
            # These facts would otherwise take passes over the entries.
            operator = combination.operator
            operator.spectrum = self._box(coefficients / combination.phase)
            if self._is_stored and self.backend.team.size == 1:
                operator.facts.norm = float(abs(operator.spectrum).max())
            if not self._is_diagonal:
                operator.facts.diagonal = None
        return combination

    def _box(self, coefficients: np.ndarray) -> np.ndarray:
        """The field of values of a sum lies within the sum of the terms' own."""
        for term in self._terms[len(self._outlines) :]:
            problem = Problem(term, 1.0, [None], [1.0], 0.0, work=self.work)
            estimate = problem.field_of_values(CAREFUL_PRODUCTS)
            self._outlines.append(estimate.points(1.0, MARGIN))
        bounds = np.zeros(4)
        for coefficient, outline in zip(coefficients, self._outlines, strict=True):
            z = coefficient * outline
            bounds += z.real.min(), z.real.max(), z.imag.min(), z.imag.max()
        width = max(bounds[1] - bounds[0], bounds[3] - bounds[2], 1e-300)
        grid = 2.0 ** (math.frexp(width)[1] - _GRID_BITS)
        outward = np.array([-1, 1, -1, 1])
        left, right, low, high = outward * np.ceil(outward * bounds / grid - 1e-6) * grid
        corners = np.array([complex(x, y) for x in (left, right) for y in (low, high)])
        return corners + 0.0  # which turns −0 into 0, so that equal boxes have equal bytes

    def _missed(
        self,
        rows: np.ndarray,
        known: list[list[complex]],
        others: Iterable[list[complex]],
        states: list[Array],
    ) -> list[Array]:
        values = np.array(known)
        misses = abs(np.array(list(others)) - rows @ values).mean(axis=0)
        misses[misses < _NOISE * abs(values).max(axis=0)] = 0
        errors = []
        for miss, term in zip(misses.tolist(), self._terms, strict=True):
            if miss:
                self.work.spend(len(states))
                errors += [miss * self._stacked(term).apply(y) for y in states]
        return errors


class FunctionOfTime(DrivenSystem[Operator]):
    """A sample is the operator that the caller's function returns."""

    def __init__(
        self, backend: Backend, A: Callable[[float], OperatorLike], y0: Array, times: list[float]
    ) -> None:
        sources = [_source(backend, A(t), y0, "A(t)") for t in times]
        super().__init__(backend, y0, [source.dtype for source in sources])
        self._function = A
        self._is_stored = all(source.is_stored for source in sources)
        self.scan = _SMALL_SCAN if self.total_size <= _SMALL_SIZE * self._columns else _LARGE_SCAN
        self._watch = Watch(lambda: self.nfev)
        #: A step's exponentials all combine the same samples.
        self._sum: Sum | None = None
        self._summed: list[Operator] = []

    def operators(self, times: Sequence[float]) -> Iterable[tuple[str, Operator]]:
        return () if self._is_stored else (("A(t)", self._at(t)) for t in times)

    def _at(self, t: float) -> Operator:
        self.nfev += 1
        source = OperatorSource(self._function(t), self.backend, self.shape[0], "A(t)")
        return source.build(self.dtype, check_finite=False)

    def _kept(self, t: float) -> Operator:
        operator = self._at(t)
        if operator.values is None:
            return Watched(operator, functools.partial(self._at, t), self._watch)
        return operator

    def _times(self, sample: Operator, y: Array) -> Array:
        self.work.spend()
        return self._stacked(sample).apply(y)

    def _combined(self, weights: np.ndarray, samples: list[Operator]) -> Combination:
        if self._sum is None or self._summed is not samples:
            self._sum = sum_of(samples)
            self._summed = samples
        return self._sum.combined(weights)

    def _missed(
        self,
        rows: np.ndarray,
        known: list[Operator],
        others: Iterable[Operator],
        states: list[Array],
    ) -> list[Array]:
        backend = self.backend
        y = states[0] + 0.7 * states[1]  # what acts on either acts on this
        products = [self._times(sample, y) for sample in known]
        total = 0.0
        largest = 0.0
        worst = y
        for row, other in zip(rows.tolist(), others, strict=True):
            miss = backend.combine([*row, -1], [*products, self._times(other, y)])
            size = backend.norm(miss)
            total += size
            if not size <= largest:
                largest = size
                worst = miss
        mean = total / len(rows)
        if mean <= _NOISE * max(backend.norms(products)):
            return []
        return [mean / largest * worst]


def _source(backend: Backend, A: OperatorLike, y0: Array, name: str) -> OperatorSource:
    source = OperatorSource(A, backend, y0.shape[0], name)
    if source.is_function and source.dtype is None:
        source.probe(backend.zeros(y0.shape[0], working_dtype(backend.dtype_of(y0))) + 1)
    return source


def terms_of(A: Any) -> list[DrivenTerm]:
    """Those of ``[A0, (A1, f1), ...]``, or of one operator or one pair."""
    if not isinstance(A, list | tuple) or _is_pair(A):
        A = [A]
    elif not A:
        raise InputError("A is an empty list; give [A0, (A1, f1), ...] or a function of t")
    elif _is_row(A[0]):
        A = [A]
    return [DrivenTerm(*term) if _is_pair(term) else DrivenTerm(term, None) for term in A]


def _is_pair(term: object) -> bool:
    return isinstance(term, tuple | list) and len(term) == 2 and callable(term[1])


def _is_row(entry: object) -> bool:
    return isinstance(entry, list | tuple) and all(map(np.isscalar, entry))


def driven_system(
    backend: Backend, A: Any, y0: Array, times: list[float], args: tuple[Any, ...] | None
) -> DrivenSystem[Any]:
    """`times` are a few at which to find out whether A is complex."""
    if is_function(A):
        return FunctionOfTime(backend, with_args(A, args), y0, times)
    terms = [
        DrivenTerm(operator, None if f is None else with_args(f, args))
        for operator, f in terms_of(A)
    ]
    return SumSystem(backend, terms, y0, times)
