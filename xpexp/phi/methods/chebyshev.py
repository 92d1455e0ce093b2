"""Chebyshev series on an ellipse: two vectors, no basis, and one check at the end.

If the ellipse holds the operator's field of values, no F_k(Z) v is much longer than 2‖v‖ and the
degree is known in advance. An eigenvalue outside makes them grow geometrically. The check measures
that growth: a little is met with more terms, and a lot raises `WrongEllipse`.

These are the Faber series of an ellipse (Beckermann and Reichel, SIAM J. Numer. Anal. 47, 2009).
"""

import contextlib
import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ...backend import Array, Terms
from ...backend.contract import scalar
from ..ellipse import (
    Ellipse,
    after,
    enclose,
    expansion,
    flatness,
    forecast_degree,
    radius,
    right_edge,
)
from ..method import Declined, Method
from ..problem import Answer, Problem, taylor
from ..spectrum import Survey, survey
from .krylov import products_forecast, second_opinion

#: Below this many unknowns, inner products are too cheap for the series to repay its survey.
MIN_SIZE = 8000
#: A known spectrum is tried as it is and then stretched. An unknown one is surveyed with this many
#: products, and then with more.
_STRETCHES, _SURVEY_STEPS = (1.0, 1.3), (10, 24)
#: A survey is widened by this share at first and after each failure, up to the most.
_MARGIN, _MOST_MARGIN = 0.04, 0.3
#: After this many wrong ellipses the automatic choice stops trying.
_MOST_FAILURES = 8
#: The most coefficients in one table, which is 320 MB.
_MOST_COEFFICIENTS = 2e7
#: Terms that have grown this much mean that rounding has to be checked against the tolerance.
_LARGE_GROWTH = 100
#: The last terms of a table are kept in reserve, to show that the tail is small.
_RESERVE = 8
#: A vector is scaled unless its norm is within this factor of 1, so that no square is out of range.
_MODERATE = 1e8
#: A norm is remembered as a power of this times the tolerance.
_NOTCH = 1.2
#: Progress is reported after this many terms.
_STRETCH = 64


class WrongEllipse(Exception):
    """The series cannot meet the tolerance on this ellipse."""


class _WrongGuess(Exception):
    """The vector has turned out to need scaling."""


class ChebyshevMethod(Method):
    name = "chebyshev"
    fallback = "krylov"
    _survey: Survey | None = None
    _failures = 0

    def forecast(self, problem: Problem) -> float | None:
        unsuited = problem.total_size < MIN_SIZE or self._failures > _MOST_FAILURES
        if unsuited and problem.operator.spectrum is None:
            return None
        size = problem.total_size / problem.backend.team.size
        term = 25 + size * (problem.operator.entries_per_row + 2) / 2000
        return 200 + products_forecast(problem) * term

    def solve(self, problem: Problem) -> Answer:
        real, chosen = problem.dtype.kind != "c", problem.patience < math.inf
        if (known := problem.operator.spectrum) is not None:
            for stretch in _STRETCHES:
                with contextlib.suppress(WrongEllipse):
                    return self._on(enclose(stretch * problem.scale * known, real), problem)
            if chosen:
                raise Declined("the spectrum is not where it was said to be")
        for steps in _SURVEY_STEPS:
            # One step's survey serves the next step's operator too, until it fails.
            if self._survey is None:
                self._survey = problem.note(("survey", steps), partial(survey, problem, steps))
            margin = min(_MARGIN * (1 + self._failures), _MOST_MARGIN)
            ellipse, suits = _fitted(self._survey, problem.scale, margin, real)
            if chosen and not suits:
                break
            with contextlib.suppress(WrongEllipse):
                return self._on(ellipse, problem)
            self._survey, self._failures = None, self._failures + 1
        raise Declined("no ellipse holds the spectrum")

    def _on(self, ellipse: Ellipse, problem: Problem) -> Answer:
        guesses = problem.backend.queues_work and problem.slot and problem.atol > 0
        return solve(problem, ellipse, self.sizes if guesses else None)

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return second_opinion(problem, attempt)


@lru_cache(maxsize=4)  # the actions of a step ask the same
def _fitted(found: Survey, scale: complex, margin: float, real: bool) -> tuple[Ellipse, bool]:
    return enclose(found.points(scale, margin), real), found.suits_chebyshev(scale)


def solve(problem: Problem, ellipse: Ellipse, sizes: dict[str, int] | None = None) -> Answer:
    """Evaluate the problem on `ellipse`, which holds the spectrum of Z.

    `sizes` remembers the vectors' lengths, so that a like problem can start without measuring its.
    """
    limit = math.log(np.finfo(problem.dtype).max) - 20
    degree = forecast_degree(ellipse.real, ellipse.imag)
    if not (abs(right_edge(ellipse)) < limit or problem.order) or right_edge(ellipse) > limit:
        raise WrongEllipse
    if not problem.work.affords(degree / 3) or degree * len(problem.fractions) > _MOST_COEFFICIENTS:
        raise WrongEllipse
    terms: list[list[tuple[complex, Array | None]]] = [[] for _ in problem.fractions]
    errors = np.zeros(len(terms))
    groups = _groups(problem, abs(ellipse.center) + 2 * radius(ellipse))
    for low, high in groups:
        *folded, vector = problem.derivatives(problem.vectors[low : high + 1])
        key = f"chebyshev {problem.slot} {high}"
        make = partial(Series, problem, ellipse, high, vector, 1 / len(groups))
        series = _summed(problem, key, sizes, make)
        errors += series.errors
        for i, s in enumerate(problem.fractions):
            terms[i] += [(taylor(s, low + j), w) for j, w in enumerate(folded)]
            terms[i].append((series.unit, series.sums[i]))
    problem.work.substeps += 1
    values = [row[0][1] if len(row) == 1 and row[0][0] == 1 else problem.sum(row) for row in terms]
    norms = series.norms if len(groups) == 1 and values[0] is terms[0][-1][1] else ()
    return Answer(values, errors.tolist(), "chebyshev", norms=norms)  # type: ignore[arg-type]


def _summed(
    problem: Problem,
    key: str,
    sizes: dict[str, int] | None,
    make: Callable[[float | None], "Series"],
) -> "Series":
    """`make` takes a guess at the vector's norm. `sizes[key]` keeps that for the next time."""
    guess = problem.atol * _NOTCH ** sizes[key] if sizes and key in sizes else None
    try:
        series = make(guess).run()
    except _WrongGuess:
        series = make(None).run()
    if sizes is not None and 0 < (size := series.unit * series.norm / problem.atol) < math.inf:
        sizes[key] = math.ceil(math.log(size, _NOTCH))
    return series


def _groups(problem: Problem, norm: float) -> list[tuple[int, int]]:
    """Runs of vectors that share one series. Folding k of them multiplies rounding by ‖Z‖^k."""
    spare = math.log(max(0.01 * problem.rtol / problem.eps, 1)) / math.log(max(norm, 2))
    span = max(1, int(spare) - 1)
    groups: list[tuple[int, int]] = []
    for order, vector in enumerate(problem.vectors):
        if vector is None:
            continue
        if groups and order - groups[-1][0] <= span:
            groups[-1] = groups[-1][0], order
        else:
            groups.append((order, order))
    return groups


class Series:
    """unit · sums[i] = s_i^order φ_order(s_i Z) vector. Its norm is measured unless guessed."""

    def __init__(
        self,
        problem: Problem,
        ellipse: Ellipse,
        order: int,
        vector: Array,
        share: float,
        guess: float | None = None,
    ) -> None:
        self.problem, self.backend, self.share = problem, problem.backend, share
        self.ellipse = ellipse
        if guess is not None and 1 / _MODERATE < guess < _MODERATE:
            self.norm, self._unmeasured = guess, [vector]
        else:
            self.norm, self._unmeasured = self.backend.norms([vector])[0], []
        if not math.isfinite(self.norm):
            raise WrongEllipse
        self.unit = 1.0
        if self.norm and not 1 / _MODERATE < self.norm < _MODERATE:
            vector, self.unit, self.norm = self.backend.divide(vector, self.norm), self.norm, 1.0
        self._expansion = expansion(ellipse, order, tuple(problem.fractions), problem.dtype)
        self.table, self.sizes = self._expansion.table, self._expansion.sizes
        weights = self.backend.asarray(np.append(self.table[0], [1, 0]), problem.dtype)
        rows = self.backend.multiples(weights, vector)
        self.sums, self.current, self.previous = rows[:-2], rows[-2], rows[-1]
        self.degree = 0
        #: The estimated errors, and the norms of the sums if they have been measured.
        self.errors = np.zeros(len(self.sums))
        self.norms: list[float] = []

    def run(self) -> "Series":
        """Add terms until the tolerance is met."""
        if self.norm == 0:
            return self
        level, growth = 2 * self.norm, 1.0
        allowed = self._allowed(0.25 * self.norm * self._expansion.total)
        while True:
            tails = self._tails(level, growth)
            if not (tails[-_RESERVE] <= allowed).all():
                raise _WrongGuess if self._unmeasured else WrongEllipse
            self._advance(max(int((tails <= allowed).argmax(axis=0).max()), self.degree + 2))
            level, growth = self._measure()
            allowed = self._allowed(np.array(self.norms or 0.0))
            truncation = self._tails(level, growth)[self.degree]
            weights = self.norm * (level / self.norm) ** (np.arange(self.degree + 1) / self.degree)
            rounding = self.problem.eps * (weights @ self.sizes[: len(weights)])
            if level > _LARGE_GROWTH * self.norm and (rounding > allowed).any():
                raise WrongEllipse
            if (truncation <= 2 * allowed).all():
                accumulation = 1 + 0.1 * radius(self.ellipse) * np.array(self.problem.fractions)
                self.errors = self.unit * (truncation + rounding * accumulation)
                return self

    def _allowed(self, norms: np.ndarray) -> np.ndarray:
        asked = self.share * (self.problem.atol / self.unit + self.problem.rtol * norms)
        return np.maximum(asked, 0.1 * self.problem.eps * self.norm * self._expansion.largest)

    def _tails(self, level: float, growth: float) -> np.ndarray:
        """tails[k, i]: the size of the terms after the k-th, if F_k v grows on from `level`."""
        if growth == 1:
            return level * self._expansion.tails
        ahead = np.maximum(np.arange(len(self.sizes)) - self.degree, 0)[:, None]
        return after(self.sizes * level * np.exp(np.minimum(ahead * math.log(growth), 600)))

    def _advance(self, degree: int) -> None:
        problem, done = self.problem, self.degree
        if degree >= len(self.table):
            raise WrongEllipse
        r, kappa = radius(self.ellipse), flatness(self.ellipse)
        alpha, beta = scalar(problem.scale / r), scalar(-self.ellipse.center / r)
        new = slice(done + 1, degree + 1)
        rows, firsts = self.table[new], self._expansion.firsts[new]
        gammas = [-2 * kappa if k == 1 else -kappa for k in range(done, degree)]  # F_0 is 2, not 1
        problem.work.spend(degree - done)
        for k in range(0, degree - done, _STRETCH):
            part = slice(k, k + _STRETCH)
            weights = self.backend.asarray(rows[part], problem.dtype)
            terms = Terms(alpha, beta, gammas[part], self.sums, weights, firsts[part])
            self.current, self.previous = self.backend.recur_through(
                problem.operator, self.current, self.previous, terms
            )
            if done + part.stop <= degree:
                problem.work.report((done + part.stop - 1) / degree)
        self.degree = degree

    def _measure(self) -> tuple[float, float]:
        """The length of the latest F_k v, and its growth a term."""
        clear_ghosts = self.problem.operator.clear_ghosts
        self.current, self.previous = clear_ghosts(self.current), clear_ghosts(self.previous)
        wants_norms = self.problem.rtol > 0 or self.backend.queues_work
        sums = [self.sums[i] for i in range(len(self.sums))] if wants_norms else []
        vectors = self.current, self.previous, *sums, *self._unmeasured
        squares = self.backend.dots([(x, x) for x in vectors]).real
        latest, before, *self.norms = np.sqrt(squares.astype(float)).tolist()
        if self._unmeasured:
            self.norm, self._unmeasured = self.norms.pop(), []
            if not 1 / _MODERATE < self.norm < _MODERATE:
                raise _WrongGuess
        if not np.isfinite(squares).all():
            raise WrongEllipse
        level, growth = max(latest, before, 2 * self.norm), 1.0
        if level > 3 * self.norm:
            overall = (level / (2 * self.norm)) ** (1 / self.degree)
            growth = max(overall, latest / max(before, self.norm))
        return level, growth
