"""Chebyshev series on an ellipse: two vectors, no basis, and one check at the end.

If the ellipse holds the operator's field of values, no F_k(Z) v is much longer than 2‖v‖ and the
degree is known in advance. An eigenvalue outside makes them grow geometrically. The check measures
that growth: a little is met with more terms, and a lot raises `WrongEllipse`.

These are the Faber series of an ellipse (Beckermann and Reichel, SIAM J. Numer. Anal. 47, 2009).
"""

import contextlib
import math
from functools import partial

import numpy as np

from ...backend import Array, Term
from ...backend.contract import scalar
from ..ellipse import Ellipse, coefficients, enclose, flatness, forecast_degree, radius, right_edge
from ..method import Declined, Method
from ..problem import Answer, Problem, taylor
from ..spectrum import Survey, survey
from .krylov import Krylov, products_forecast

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


class WrongEllipse(Exception):
    """The series cannot meet the tolerance on this ellipse."""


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
                    return solve(problem, enclose(stretch * problem.scale * known, real))
            if chosen:
                raise Declined("the spectrum is not where it was said to be")
        for steps in _SURVEY_STEPS:
            # One step's survey serves the next step's operator too, until it fails.
            if self._survey is None:
                self._survey = problem.note(("survey", steps), partial(survey, problem, steps))
            if chosen and not self._survey.suits_chebyshev(problem.scale):
                break
            margin = min(_MARGIN * (1 + self._failures), _MOST_MARGIN)
            with contextlib.suppress(WrongEllipse):
                return solve(problem, enclose(self._survey.points(problem.scale, margin), real))
            self._survey, self._failures = None, self._failures + 1
        raise Declined("no ellipse holds the spectrum")

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return Krylov(problem, window=0).solve()


def solve(problem: Problem, ellipse: Ellipse) -> Answer:
    """Evaluate the problem on `ellipse`, which holds the spectrum of Z."""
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
        series = Series(problem, ellipse, high, vector, share=1 / len(groups))
        errors += series.run(check_norms=problem.rtol > 0)
        for i, s in enumerate(problem.fractions):
            terms[i] += [(taylor(s, low + j), w) for j, w in enumerate(folded)]
            terms[i].append((series.unit, series.sums[i]))
    problem.work.substeps += 1
    values = [row[0][1] if len(row) == 1 and row[0][0] == 1 else problem.sum(row) for row in terms]
    return Answer(values, errors.tolist(), "chebyshev")  # type: ignore[arg-type]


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
    """unit · sums[i] = s_i^order φ_order(s_i Z) vector."""

    def __init__(
        self, problem: Problem, ellipse: Ellipse, order: int, vector: Array, share: float
    ) -> None:
        self.problem, self.backend, self.share = problem, problem.backend, share
        self.ellipse = ellipse
        self.norm = self.backend.norms([vector])[0]
        if not math.isfinite(self.norm):
            raise WrongEllipse
        self.unit = 1.0
        if self.norm and not 1e-8 < self.norm < 1e8:
            vector, self.unit, self.norm = self.backend.divide(vector, self.norm), self.norm, 1.0
        table = coefficients(ellipse, order, tuple(problem.fractions))
        self.table = table if problem.dtype.kind == "c" else table.real
        self.sizes = np.abs(self.table)
        self.sums = self.backend.block(table.shape[1], problem.operator.size, problem.dtype)
        for i, weight in enumerate(self.table[0]):
            self.sums[i] = self.backend.combine([weight], [vector])
        self.current, self.previous = self.backend.copy(vector), problem.zeros()
        self.degree = 0

    def run(self, check_norms: bool) -> np.ndarray:
        """Add terms until the tolerance is met, and return the estimated errors."""
        if self.norm == 0:
            return np.zeros(len(self.sums))
        level, growth = 2 * self.norm, 1.0
        allowed = self._allowed(0.25 * self.norm * self.sizes.sum(axis=0))
        while True:
            tails = self._tails(level, growth)
            if not (tails[-_RESERVE] <= allowed).all():
                raise WrongEllipse
            self._advance(max(int((tails <= allowed).argmax(axis=0).max()), self.degree + 2))
            level, growth, norms = self._measure(check_norms)
            allowed = self._allowed(norms)
            truncation = self._tails(level, growth)[self.degree]
            weights = self.norm * (level / self.norm) ** (np.arange(self.degree + 1) / self.degree)
            rounding = self.problem.eps * (weights @ self.sizes[: len(weights)])
            if level > _LARGE_GROWTH * self.norm and (rounding > allowed).any():
                raise WrongEllipse
            if (truncation <= 2 * allowed).all():
                accumulation = 1 + 0.1 * radius(self.ellipse) * np.array(self.problem.fractions)
                return self.unit * (truncation + rounding * accumulation)

    def _allowed(self, norms: np.ndarray) -> np.ndarray:
        asked = self.share * (self.problem.atol / self.unit + self.problem.rtol * norms)
        return np.maximum(asked, 0.1 * self.problem.eps * self.norm * self.sizes.max(axis=0))

    def _tails(self, level: float, growth: float) -> np.ndarray:
        """tails[k, i]: the size of the terms after the k-th, if F_k v grows on from `level`."""
        ahead = np.maximum(np.arange(len(self.sizes)) - self.degree, 0)[:, None]
        terms = self.sizes * level * np.exp(np.minimum(ahead * math.log(growth), 600))
        return np.vstack([np.cumsum(terms[:0:-1], axis=0)[::-1], terms[-1:]])

    def _advance(self, degree: int) -> None:
        problem, done = self.problem, self.degree
        if degree >= len(self.table):
            raise WrongEllipse
        r, kappa = radius(self.ellipse), flatness(self.ellipse)
        alpha, beta = scalar(problem.scale / r), scalar(-self.ellipse.center / r)
        rows = self.table[done + 1 : degree + 1]
        weights = self.backend.asarray(rows, problem.dtype)
        # Early outputs converge first, and drop out once their coefficients are below rounding.
        alive = np.maximum.accumulate(np.abs(rows)[::-1], axis=0)[::-1]
        firsts = (alive > 1e-4 * problem.eps * self.sizes.max(axis=0)).argmax(axis=1).tolist()
        problem.work.spend(degree - done)
        for k, first in enumerate(firsts):
            gamma = -2 * kappa if done + k == 1 else -kappa  # F_0 is 2, not 1
            term = Term(alpha, beta, gamma, self.sums, weights[k, :], first)
            following = problem.operator.recur(self.current, self.previous, term)
            self.current, self.previous = following, self.current
            if k % 64 == 63:
                problem.work.report((done + k) / degree)
        self.degree = degree

    def _measure(self, check_norms: bool) -> tuple[float, float, np.ndarray]:
        """The length of the latest F_k v, its growth a term, and the norms of the sums."""
        clear_ghosts = self.problem.operator.clear_ghosts
        self.current, self.previous = clear_ghosts(self.current), clear_ghosts(self.previous)
        sums = [self.sums[i] for i in range(len(self.sums))] if check_norms else []
        squares = self.backend.dots([(x, x) for x in (self.current, self.previous, *sums)]).real
        if not np.isfinite(squares).all():
            raise WrongEllipse
        latest, before, *norms = np.sqrt(squares.astype(float))
        level, growth = max(latest, before, 2 * self.norm), 1.0
        if level > 3 * self.norm:
            overall = (level / (2 * self.norm)) ** (1 / self.degree)
            growth = max(overall, latest / max(before, self.norm))
        return level, growth, np.array(norms or 0.0)
