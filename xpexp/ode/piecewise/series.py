"""The Taylor series in time of y' = A(t) y, where A is a polynomial.

With h A(t + s h) = Σ B_m s^m and y(t + s h) = Σ y_k s^k,

    (k + 1) y_{k+1} = Σ_m B_m y_{k−m}.

So an order costs one product with each term of A, and the sum is the solution throughout the step.
Cut after y_K, it solves the equation but for the defect Σ B_m y_i s^{i+m} over i + m ≥ K. The
integral of the defect's norm bounds the error, if the flow does not amplify. The bound is known for
every s, so a step that proves too long is shortened and not repeated.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...backend import Array, Backend, Block
from ...errors import ConvergenceError, NonFiniteError
from ..coefficients import Polynomials
from ..polynomials import BATCH_POINTS, Batch, SeriesPath
from ..systems.driven import Lengths, Recurrence

#: A step holds at most this many terms, and its length is chosen to need about the second number.
#: More would save few products, since 28 reach ‖hA‖ = 6 and 40 reach 10.
MOST_TERMS = 40
_TERMS = 30
_LEAST_TERMS = 3
#: ‖hA‖ in the first step, and at most. It is by a bound on ‖A‖, which the state may be far below.
_FIRST_REACH = 4.0
_MOST_REACH = 40.0
#: The fraction of the tolerance that the cuts of a whole run may use together, so that a unitary
#: flow keeps its norm over any span. Rounding may take the second fraction.
_CUT_FRACTION = 0.3
_ROUNDING_FRACTION = 0.1
#: The terms' lengths may always add up to this many times the state's.
_LEAST_HUMP = 16.0
_SHORTER = 0.85
_DEGREES = np.arange(2 * MOST_TERMS)


class Flow(Protocol):
    """The equation and its tolerance. `DrivenSystem` documents the attributes."""

    backend: Backend
    dtype: np.dtype
    eps: float
    span: float
    rtol: float
    atol: float
    least_size: float

    def sizes(self, coefficients: np.ndarray) -> np.ndarray: ...
    def recurrence(self, powers: np.ndarray) -> Recurrence: ...
    def lengths(self, terms: Block, total: Array) -> Lengths: ...


@dataclass
class Expansion(SeriesPath):
    """One step, which ends at the time `end` in the state `y`."""

    backend: Backend
    terms: Block
    count: int
    #: The s at which it ends.
    extent: float
    end: float
    y: Array

    is_summed = True

    def batches(self, fractions: np.ndarray) -> Iterator[Batch]:
        table = self.terms[: self.count]
        if isinstance(table, list):
            table = self.backend.xp.stack(table)
        for first in range(0, len(fractions), BATCH_POINTS):
            s = self.extent * fractions[first : first + BATCH_POINTS]
            yield Batch(np.vander(s, self.count, increasing=True), table)

    def __call__(self, fractions: Sequence[float]) -> list[Array]:
        return states_of(self.backend, self.batches(np.array(fractions)))


def states_of(backend: Backend, batches: Iterator[Batch]) -> list[Array]:
    states = []
    for weights, table in batches:
        rows = backend.asarray(weights, backend.dtype_of(table)) @ table
        states += [rows[k, :] for k in range(rows.shape[0])]
    return states


class Series:
    """Takes steps, and learns from each how long the next may be and how many terms it needs."""

    def __init__(self, system: Flow) -> None:
        self._system = system
        self._reach = _FIRST_REACH
        self._count = 12

    def length(self, piece: Polynomials) -> float:
        """That of a step which nothing cuts short."""
        return self._reach / piece.rate if piece.rate else math.inf

    def step(self, piece: Polynomials, t: float, y: Array, stop: float) -> Expansion:
        """The first of the equal steps that lead to `stop`."""
        system = self._system
        backend = system.backend
        parts = abs(stop - t) / self.length(piece)
        end = stop if parts <= 1 else t + (stop - t) / math.ceil(min(parts, 1e300))
        if end == t:
            raise _too_short()
        h = end - t
        powers = h * piece.about(t, h)
        rates = system.sizes(powers)
        following = system.recurrence(powers)
        # A constant A is summed to rounding, which makes the step an exact exponential.
        share = _CUT_FRACTION * abs(h) / system.span if len(powers) > 1 else 0.0
        rounding_share = _ROUNDING_FRACTION * math.sqrt(abs(h) / system.span)

        terms = backend.block(MOST_TERMS, y.shape[0], system.dtype)
        terms[0] = y
        sizes: list[float] = []
        count = self._count
        while True:
            for k in range(max(len(sizes), 1), count):
                terms[k] = following(terms, k)
            total = self._sum(terms, count, 1.0)
            new, size = system.lengths(terms[len(sizes) : count], total)
            sizes += new
            if not math.isfinite(sum(sizes) + size):
                raise NonFiniteError("the state has become NaN or Inf")
            defects = np.convolve(rates, sizes)[count - 1 :]
            defects /= _DEGREES[count : count + len(defects)]
            excess = float(defects.sum()) / self._allowed(share, size, 0.5)
            if excess <= 1 or count == MOST_TERMS:
                break
            count = min(count + _more_terms(sizes, excess), MOST_TERMS)

        s = 1.0
        hump = sum(sizes)
        while excess > 1 or system.eps * hump > self._allowed(rounding_share, size, _LEAST_HUMP):
            end = t + _SHORTER * s * h
            if end == t or abs(end - t) >= abs(s * h):
                raise _too_short()
            s = (end - t) / h
            total = self._sum(terms, count, s)
            size = system.lengths(terms[:0], total).total
            hump = float(s ** _DEGREES[:count] @ sizes)
            error = float(s ** _DEGREES[count : count + len(defects)] @ defects)
            excess = error / self._allowed(s * share, size, 0.5)

        most_hump = self._allowed(rounding_share, size, _LEAST_HUMP) / system.eps
        factor = _factor(count, s < 1, hump / size, most_hump / size) if size else 1.0
        reach = factor * piece.rate * abs(end - t)
        if s < 1 or (factor < 1 and parts > 1):
            self._reach = reach
        else:
            self._reach = min(max(self._reach, reach), _MOST_REACH)
        self._count = count if s < 1 else max(count - _spare_terms(sizes, excess), _LEAST_TERMS)
        return Expansion(backend, terms, count, s, end, total)

    def _sum(self, terms: Block, count: int, s: float) -> Array:
        backend = self._system.backend
        weights = backend.asarray(s ** _DEGREES[:count], self._system.dtype)
        return backend.accumulate(terms, 0, weights)

    def _allowed(self, share: float, size: float, roundings: float) -> float:
        """That share of the tolerance for a state of that size, or so many units of rounding."""
        system = self._system
        least = roundings * (system.eps * size + system.least_size)
        return max(share * (system.atol + system.rtol * size), least)


def _factor(count: int, is_cut: bool, hump: float, most_hump: float) -> float:
    """The change of length. The hump is Σ ‖y_k‖ / ‖y‖, which grows as the exponential of h."""
    factor = 1.0 if is_cut else min((_TERMS / count) ** 1.5, 2.0)
    if hump > 1.5:
        factor = min(factor, 0.9 * math.log(most_hump) / math.log(hump))
    return max(factor, 0.5)


def _decay(sizes: list[float]) -> float:
    """The logarithm of the factor by which the last terms fall, each from the one before."""
    if not (sizes[-1] > 0 and sizes[-3] > 0):
        return 1.0
    return (math.log(sizes[-3]) - math.log(sizes[-1])) / 2


def _more_terms(sizes: list[float], excess: float) -> int:
    return math.ceil(min(math.log(excess) / max(_decay(sizes), 0.5), 8))


def _spare_terms(sizes: list[float], excess: float) -> int:
    """One is left, since a second check costs more than a term."""
    if not excess:
        return len(sizes) // 2
    return max(math.floor(-math.log(excess) / max(_decay(sizes), 1.0) - 0.5), 0)


def _too_short() -> ConvergenceError:
    return ConvergenceError(
        "the step is below the spacing of floating-point times; shift t, or rescale A"
    )
