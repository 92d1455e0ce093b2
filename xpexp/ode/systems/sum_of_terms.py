"""A(t) as a sum of fixed operators, each with a coefficient."""

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...backend import Array, Backend, Block, Operator
from ...backend.contract import scalar
from ...errors import InputError, InputTypeError, NonFiniteError
from ...linalg.field_of_values import CAREFUL_PRODUCTS
from ...linalg.sums import Combination, Sum, norm_bound, sum_of, with_real_values
from ...phi.methods.chebyshev.method import MARGIN
from ...phi.methods.direct import TINY_SIZE
from ...phi.problem import Problem
from ...typing import OperatorLike
from ..sampled import Sampled
from .driven import NOISE, DrivenSystem, Looks, Recurrence, source_of

#: The coefficients are looked at this often over the span.
_COEFFICIENT_SCAN = 10_000
#: The bounds of a spectrum are rounded outward on a grid with this many bits, so that a series'
#: coefficients can be used again. It is for speed, and moves benchmarks/driven.py.
_GRID_BITS = 5
#: Up to this many rows and columns, calls cost more than products do, so a term of the series is
#: one product with all the B_m. It is for speed, and moves the qubit of benchmarks/driven.py.
_DENSE_SIZE = 16
_NUMBERS = frozenset({float, int, bool, complex, np.float64, np.complex128, np.bool_})


class DrivenTerm(NamedTuple):
    operator: OperatorLike
    #: f(t), or None for 1. A number has become a `Sampled` with one value.
    coefficient: Callable[..., Any] | None


class _Part(NamedTuple):
    """One term's share of the recurrence."""

    apply: Callable[[Array], Array]
    factor: complex
    #: The number of its coefficient's powers, and those from the highest down. None for a constant.
    powers: int
    weights: Array | None


class SumSystem(DrivenSystem[list[complex]]):
    """A(t) = Σ f_j(t) A_j. A sample is the list of the coefficients."""

    scan = _COEFFICIENT_SCAN
    name = "a coefficient"

    def __init__(
        self, backend: Backend, terms: Sequence[DrivenTerm], y0: Array, times: list[float]
    ) -> None:
        self._functions = [term.coefficient for term in terms]
        samples = [f for f in self._functions if isinstance(f, Sampled)]
        if any(f.values.ndim > 1 for f in samples):
            raise InputError(
                "a Sampled with several rows of values is for batch=True; pass one row"
            )
        self.calls_functions = len(samples) + self._functions.count(None) < len(terms)
        if samples:
            self.knots = np.unique(np.concatenate([f._knots for f in samples]))
            self.jumps = np.concatenate([self.jumps, *(f._knots for f in samples if not f.order)])
        self._names = [f"term {j} of A" for j in range(len(terms))]
        sources = [
            source_of(backend, term.operator, y0, name)
            for term, name in zip(terms, self._names, strict=True)
        ]
        self.nfev = 0
        self._is_complex = True  # until the coefficients have been seen
        seen = np.array([self._at(t) for t in times])
        super().__init__(backend, y0, [*(source.dtype for source in sources), seen.dtype])
        self._is_complex = self.dtype.kind == "c"
        self._terms = [source.build(self.dtype) for source in sources]
        self._is_stored = all(term.values is not None for term in self._terms)
        self._is_diagonal = all(term.facts.diagonal is not None for term in self._terms)
        self._outlines: list[np.ndarray] = []
        self.has_series = self._is_stored and backend.team.size == 1

    @cached_property
    def _sum(self) -> Sum:
        return sum_of(self._terms)

    def operators(self, times: Sequence[float]) -> Iterable[tuple[str, Operator]]:
        return list(zip(self._names, self._terms, strict=True))

    def _at(self, t: float) -> list[complex]:
        if self.piece is not None:
            return self.piece.at(t).tolist()
        self.nfev += 1
        sample = [1.0 if f is None else self._number(f(t)) for f in self._functions]
        if not cmath.isfinite(sum(sample)):
            raise NonFiniteError(f"a coefficient returned NaN or Inf at t = {t:.9g}")
        return sample

    def _number(self, value: Any) -> complex:
        if isinstance(value, float):
            return value
        try:
            value = scalar(complex(value)) if np.isrealobj(value) else complex(value)
        except (TypeError, ValueError):
            raise InputTypeError(f"a coefficient must return a number, not {value!r}") from None
        if value.imag and not self._is_complex:
            raise _turned_complex()
        return value

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        self.nfev += len(times)
        table = np.ones((len(times), len(self._terms)), complex if self._is_complex else float)
        for j, f in enumerate(self._functions):
            if f is None:
                continue
            if isinstance(f, Sampled):
                values = f._derivative(times, 0)
            else:
                found = map(f, times.tolist())
                values = np.array([x if type(x) in _NUMBERS else self._number(x) for x in found])
            if values.dtype.kind == "c" and not self._is_complex:
                if values.imag.any():
                    raise _turned_complex()
                values = values.real
            table[:, j] = values
        return table

    def sampled_powers(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        shape = len(starts), 4, len(self._terms)
        powers = np.zeros(shape, complex if self._is_complex else float)
        for j, f in enumerate(self._functions):
            if isinstance(f, Sampled):
                for m in range(f.order + 1):
                    powers[:, m, j] = f._derivative(starts, m) * lengths**m
            else:
                powers[:, 0, j] = 1
        return powers

    @cached_property
    def _norms(self) -> np.ndarray:
        return np.array([norm_bound(term) for term in self._terms])

    def sizes(self, coefficients: np.ndarray) -> np.ndarray:
        return abs(coefficients) @ self._norms

    @cached_property
    def _products(self) -> list[tuple[Callable[[Array], Array], complex]]:
        """Each term's, and the phase that has been taken out of it."""
        parts = map(with_real_values, self._terms)
        return [(self._stacked(operator).apply, phase) for operator, phase in parts]

    @cached_property
    def _entries(self) -> np.ndarray:
        """A row for each term."""
        matrices = [term.host_matrix() for term in self._terms]
        return np.array(
            [(m if isinstance(m, np.ndarray) else m.toarray()).ravel() for m in matrices]
        )

    def recurrence(self, powers: np.ndarray) -> Recurrence:
        """Σ_m B_m y_{k−m} = Σ_j A_j Σ_m powers[m, j] y_{k−m}, so each A_j is applied once."""
        if max(self.shape) <= _DENSE_SIZE:
            return self._dense_recurrence(powers @ self._entries)
        backend = self.backend
        accumulate = backend.accumulate
        combine = backend.combine
        spend = self.work.spend
        parts: list[_Part] = []
        for (apply, phase), column in zip(self._products, powers.T.tolist(), strict=True):
            while column and not column[-1]:
                column.pop()
            if len(column) == 1:
                parts.append(_Part(apply, phase * column[0], 1, None))
            elif column:
                weights = backend.asarray(np.array(column[::-1], self.dtype))
                parts.append(_Part(apply, phase, len(column), weights))

        def following(terms: Block, k: int) -> Array:
            spend(len(parts))
            factors = []
            products = []
            for apply, factor, count, weights in parts:
                if weights is None:
                    x = terms[k - 1]
                elif k < count:
                    x = accumulate(terms, 0, weights[count - k :])
                else:
                    x = accumulate(terms, k - count, weights)
                factors.append(factor / k)
                products.append(apply(x))
            return combine(factors, products) if parts else 0 * terms[0]

        return following

    def _from_coefficients(self, coefficients: np.ndarray) -> list[complex]:
        return coefficients.tolist()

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

    def _missed(self, looks: Looks[list[complex]], states: list[Array]) -> list[Array]:
        values = np.array(looks.known)
        misses = looks.shares @ abs(np.array(list(looks.others)) - looks.rows @ values)
        misses[misses < NOISE * abs(values).max(axis=0)] = 0
        errors = []
        for miss, term in zip(misses.tolist(), self._terms, strict=True):
            if miss:
                self.work.spend(len(states))
                errors += [miss * self._stacked(term).apply(y) for y in states]
        return errors


def _turned_complex() -> InputTypeError:
    return InputTypeError("a coefficient turned complex for a real y0; pass a complex y0")
