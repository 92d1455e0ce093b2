"""The system y' = A(t) y, with A a function of t or a sum of operators with coefficients."""

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from ...backend import Array, Backend, Operator
from ...backend.contract import scalar
from ...errors import InputError, InputTypeError, NonFiniteError
from ...linalg.convert import OperatorSource, is_function, with_args, working_dtype
from ...linalg.operators import Stacked, moderate
from ...linalg.sums import Sum
from ...phi.methods.direct import TINY_SIZE
from ...phi.problem import Problem, precision
from ...phi.solver import Solver
from ...phi.spectrum import rough_vector, survey
from ...phi.verification import solve_verified
from ...phi.workspace import Notes, Workspace
from .base import Point
from .general import ShapedSystem

#: The share of the tolerance that all the exponentials of a run may use together, so that a unitary
#: flow keeps its norm over any span. Rounding may take the second share in each.
_PHI_SHARE, _ROUNDING_SHARE = 0.3, 0.03
#: A is looked at this often over the span: coefficients, small operators and large ones.
_COEFFICIENT_SCAN, _SMALL_SCAN, _LARGE_SCAN = 10_000, 2000, 250
_SMALL_SIZE = 100
#: The least number of looks in a step.
_STEP_SCAN = 3
#: Interpolation errs by this share of A through rounding alone.
_NOISE = 1e-13
#: A survey takes this many products, and is widened by this share.
_SURVEY_STEPS, _SURVEY_MARGIN = 24, 0.03
#: The bounds of a spectrum are rounded outward on a grid with this many bits, so that a series'
#: coefficients can be used again.
_GRID_BITS = 5
#: An operator of a size between this and its inverse needs no rescaling, even in single precision.
_LEAST = 1e-8


class Attempt(Protocol):
    """What a system reads of the `Step` that a scheme is taking."""

    point: Point
    h: float
    end: float
    solver: Solver
    workspace: Workspace


class DrivenSystem(ShapedSystem):
    """A sample is whatever stands for A at one time. The state may be a block of columns."""

    is_linear = True
    autonomous = False
    scan: int
    _is_stored = _is_diagonal = False

    def __init__(self, backend: Backend, y0: Array, dtypes: Sequence[Any]) -> None:
        if y0.ndim > 2:
            raise InputError(f"y0 must have shape (n,) or (n, k), not {tuple(y0.shape)}")
        dtype = working_dtype(backend.dtype_of(y0))
        if any(getattr(other, "kind", "") == "c" for other in dtypes):
            dtype = np.result_type(dtype, np.complex64)
        super().__init__(backend, y0, dtype)
        self._columns = math.prod(self.shape[1:])
        self.span, self.rtol, self.atol = 1.0, 0.0, 0.0

    def _at(self, t: float) -> Any:
        raise NotImplementedError

    def _times(self, sample: Any, y: Array) -> Array:
        raise NotImplementedError

    def _combined(self, weights: np.ndarray, samples: list[Any]) -> tuple[Operator, complex]:
        raise NotImplementedError

    def _missed(
        self, rows: np.ndarray, known: list[Any], others: Iterable[Any], states: list[Array]
    ) -> list[Array]:
        """Vectors as long as the mean of ‖(other − Σ row · known) y‖, for the states y."""
        raise NotImplementedError

    def _stacked(self, operator: Operator) -> Operator:
        return operator if self._columns == 1 else Stacked(operator, self._columns)

    def rhs(self, t: float, state: Array) -> Array:
        return self._times(self._at(t), state)

    def sample(self, step: Attempt, fraction: float) -> Any:
        """It is taken strictly inside the step, where a break at either end cannot be felt."""
        low, high = sorted((step.point.t, step.end))
        t = step.point.t + fraction * step.h
        return self._at(min(max(t, math.nextafter(low, high)), math.nextafter(high, low)))

    def exponential(
        self, step: Attempt, h: float, weights: np.ndarray, samples: list[Any], y: Array, slot: str
    ) -> Array:
        """exp(h Σ weights[m] A(t_m)) y."""
        operator, phase = self._combined(weights, samples)
        notes: Notes = {}
        scale = scalar(h * phase)
        if (box := operator.spectrum) is not None and _LEAST < abs(box).max() < 1 / _LEAST:
            # The box tells what would otherwise take passes over the entries.
            notes = {"magnitude": float(abs(box).max())} if self._is_stored else {}
            notes |= {} if self._is_diagonal else {"diagonal": None}
        else:
            operator, scale = moderate(operator, scale)
        share = _PHI_SHARE * abs(h * weights.sum()) / self.span
        least = 4 * precision(self.dtype)
        problem = Problem(
            self._stacked(operator),
            scale,
            [y],
            [1.0],
            share * self.atol,
            max(share * self.rtol, least),
            work=self.work,
            workspace=step.workspace,
            total_size=self.total_size,
            notes=notes,
            slot=slot,
        )
        accepted = max(_ROUNDING_SHARE * self.rtol, 30 * least, problem.rtol)
        atol = max(_ROUNDING_SHARE * self.atol, problem.atol)
        return solve_verified(step.solver, problem, accepted, atol)[1].values[0]

    def unseen(self, step: Attempt, seen: list[tuple[float, Any]], y: Array) -> list[Array]:
        """What A does between the samples that is no polynomial through them, as errors in y."""
        count = max(math.ceil(self.scan * abs(step.h) / self.span), _STEP_SCAN)
        nodes = np.array([0.0, *(s for s, _ in seen), 1.0])
        known = [self.sample(step, 0), *(sample for _, sample in seen), self.sample(step, 1)]
        # The offset is irrational, so that no period divides the distance from the nodes.
        fractions = (np.arange(count) + (math.sqrt(5) - 1) / 2) / count
        vander = np.polynomial.chebyshev.chebvander
        degree = len(nodes) - 1
        rows = np.linalg.solve(
            vander(2 * nodes - 1, degree).T, vander(2 * fractions - 1, degree).T
        ).T
        others = (self.sample(step, s) for s in fractions.tolist())
        return [abs(step.h) * x for x in self._missed(rows, known, others, [step.point.y, y])]

    def decay(self, t: float) -> float:
        """−Re ⟨x, A x⟩ / ⟨x, x⟩ for a rough x, which is large if A is stiff and dissipative."""
        operator, phase = self._combined(np.ones(1), [self._at(t)])
        x = rough_vector(Problem(operator, 1.0, [None], [1.0], 0.0))
        inner, square = self.backend.dots([(x, operator.apply(x)), (x, x)])
        return float(-(phase * inner).real / square.real)


class SumSystem(DrivenSystem):
    """A(t) = Σ f_j(t) A_j. A sample is the list of the coefficients."""

    scan = _COEFFICIENT_SCAN

    def __init__(
        self, backend: Backend, pairs: Sequence[Any], y0: Array, times: list[float]
    ) -> None:
        self._functions = [function for _, function in pairs]
        sources = [_source(backend, A, y0, f"term {j} of A") for j, (A, _) in enumerate(pairs)]
        self.nfev, self._is_complex = 0, True
        seen = np.array([self._at(t) for t in times])
        super().__init__(backend, y0, [*(s.dtype for s in sources), seen.dtype])
        self._is_complex = self.dtype.kind == "c"
        self._terms = [source.build(self.dtype) for source in sources]
        self._sum = Sum(self._terms)
        self._is_stored = all(term.values is not None for term in self._terms)
        self._is_diagonal = self._is_stored and all(t.diagonal() is not None for t in self._terms)
        self._outlines: list[np.ndarray] = []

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

    def _combined(self, weights: np.ndarray, samples: list[Any]) -> tuple[Operator, complex]:
        coefficients = weights @ np.array(samples)
        operator, phase = self._sum.combined(coefficients)
        if self.total_size > TINY_SIZE * self._columns:
            operator.spectrum = self._box(coefficients / phase)
        return operator, phase

    def _box(self, coefficients: np.ndarray) -> np.ndarray:
        """The field of values of a sum lies within the sum of the terms' own."""
        for term in self._terms[len(self._outlines) :]:
            problem = Problem(
                term, 1.0, [None], [1.0], 0.0, work=self.work, total_size=self.total_size
            )
            self._outlines.append(survey(problem, _SURVEY_STEPS).points(1.0, _SURVEY_MARGIN))
        parts = [c * outline for c, outline in zip(coefficients, self._outlines, strict=True)]
        bounds = np.sum(
            [[z.real.min(), z.real.max(), z.imag.min(), z.imag.max()] for z in parts], 0
        )
        width = max(bounds[1] - bounds[0], bounds[3] - bounds[2], 1e-300)
        grid = 2.0 ** (math.frexp(width)[1] - _GRID_BITS)
        outward = np.array([-1, 1, -1, 1])
        left, right, low, high = outward * np.ceil(outward * bounds / grid - 1e-6) * grid
        return np.array([complex(x, y) for x in (left, right) for y in (low, high)]) + 0.0

    def _missed(
        self, rows: np.ndarray, known: list[Any], others: Iterable[Any], states: list[Array]
    ) -> list[Array]:
        values = np.array(known)
        misses = abs(np.array(list(others)) - rows @ values).mean(axis=0)
        misses[misses < _NOISE * abs(values).max(axis=0)] = 0
        varying = [(m, term) for m, term in zip(misses.tolist(), self._terms, strict=True) if m]
        self.work.spend(len(varying) * len(states))
        return [miss * self._stacked(term).apply(y) for miss, term in varying for y in states]


class FunctionOfTime(DrivenSystem):
    """A sample is the operator that the caller's function returns."""

    def __init__(
        self, backend: Backend, A: Callable[[float], Any], y0: Array, times: list[float]
    ) -> None:
        super().__init__(backend, y0, [_source(backend, A(t), y0, "A(t)").dtype for t in times])
        self._function = A
        self.scan = _SMALL_SCAN if self.total_size <= _SMALL_SIZE * self._columns else _LARGE_SCAN
        self._summed: tuple[list[Any], Sum] | None = None

    def _at(self, t: float) -> Operator:
        self.nfev += 1
        source = OperatorSource(self._function(t), self.backend, self.shape[0], "A(t)")
        source.detach()  # the function may fill one array again and again
        return source.build(self.dtype, check_finite=False)

    def _times(self, sample: Operator, y: Array) -> Array:
        self.work.spend()
        return self._stacked(sample).apply(y)

    def _combined(self, weights: np.ndarray, samples: list[Any]) -> tuple[Operator, complex]:
        if self._summed is None or self._summed[0] is not samples:
            self._summed = samples, Sum(samples)
        return self._summed[1].combined(weights)

    def _missed(
        self, rows: np.ndarray, known: list[Any], others: Iterable[Any], states: list[Array]
    ) -> list[Array]:
        backend, y = self.backend, states[0] + 0.7 * states[1]  # what acts on either acts on this
        products = [self._times(sample, y) for sample in known]
        total, largest, worst = 0.0, 0.0, y
        for row, other in zip(rows.tolist(), others, strict=True):
            miss = backend.combine([*row, -1], [*products, self._times(other, y)])
            total += (size := backend.norm(miss))
            if not size <= largest:
                largest, worst = size, miss
        is_noise = total <= len(rows) * _NOISE * max(backend.norms(products))
        return [] if is_noise else [total / len(rows) / largest * worst]


def _is_pair(term: Any) -> bool:
    return isinstance(term, tuple | list) and len(term) == 2 and callable(term[1])


def _source(backend: Backend, A: Any, y0: Array, name: str) -> OperatorSource:
    source = OperatorSource(A, backend, y0.shape[0], name)
    if source.is_function and source.dtype is None:
        source.probe(backend.zeros(y0.shape[0], working_dtype(backend.dtype_of(y0))) + 1)
    return source


def terms_of(A: Any) -> list[tuple[Any, Any]]:
    """Each operator of a sum, with its coefficient or None."""
    is_matrix = not isinstance(A, list | tuple) or (len(A) and _is_row(A[0]))
    if not is_matrix and not A:
        raise InputError("A is an empty list; give [A0, (A1, f1), ...] or a function of t")
    terms = [A] if is_matrix or _is_pair(A) else A
    return [tuple(term) if _is_pair(term) else (term, None) for term in terms]


def driven_system(
    backend: Backend, A: Any, y0: Array, times: list[float], args: Any
) -> DrivenSystem:
    """`times` are a few at which to find out whether A is complex."""
    if is_function(A):
        return FunctionOfTime(backend, with_args(A, args), y0, times)
    return SumSystem(backend, [(B, f and with_args(f, args)) for B, f in terms_of(A)], y0, times)


def _is_row(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and all(map(np.isscalar, entry))
