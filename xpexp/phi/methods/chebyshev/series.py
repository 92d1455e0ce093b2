"""The Chebyshev recurrence, and a series that is summed until it meets its tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....backend import Array, Block, Operator, Term, Terms
from ....backend.blocks import set_row
from ....backend.contract import scalar
from ....linalg.field_of_values import ESTIMATE_PRODUCTS
from ...problem import MANY_OUTPUTS, PANEL, Problem, taylor
from ..degree import forecast_degree
from ..krylov import vector_time
from .ellipse import Ellipse, expansion, flatness, radius, right_edge, tail_sums

#: The most coefficients in one table, which is 320 MB.
_MOST_COEFFICIENTS = 2e7
#: A vector is scaled unless its norm is within this factor of 1, so that no square is out of range.
_UNSCALED = 1e8
#: After this many terms, progress is reported and their growth is looked at.
_TERMS_A_LOOK = 64
#: The host's work on each term, in calls.
_CALLS_A_TERM = 5
#: A fixed series leaves a tail of this fraction of the tolerance, in case its vector decays.
_FIXED_FRACTION = 0.01
#: It is reviewed once its calls have taken this many times as long as an estimate of the spectrum.
_REVIEW_RATIO = 30
#: A norm is remembered as a whole power of this times the tolerance, which a checkpoint can hold.
_NORM_BASE = 1.2


class WrongEllipse(Exception):
    """The series cannot meet the tolerance on this ellipse."""


class _WrongGuess(Exception):
    """The vector's norm is too far from its guess, and must be measured first."""


class Recurrence:
    """u_k = F_k(scale · A) v, and the sums Σ_k table[k, i] u_k, taken as far as `degree`.

    u_0 = v, and u_{k+1} = alpha A u_k + beta u_k + gamma(k) u_{k−1}.
    """

    def __init__(
        self, operator: Operator, scale: complex, ellipse: Ellipse, v: Array, table: np.ndarray
    ) -> None:
        self._operator = operator
        self._table = table
        self._kappa = flatness(ellipse)
        r = radius(ellipse)
        self.alpha = scalar(scale / r)
        self.beta = scalar(-ellipse.center / r)
        backend = operator.backend
        rows = backend.multiples(backend.asarray(np.append(table[0], [1, 0]), operator.dtype), v)
        self.sums = rows[:-2]
        #: u_degree and the one before. `advance` may overwrite both.
        self.current = rows[-2]
        self.previous = rows[-1]
        self.degree = 0

    def gamma(self, k: int) -> float:
        return -2 * self._kappa if k == 1 else -self._kappa  # F_0 is 2, where u_0 is v

    def advance(self, degree: int, firsts: Sequence[int] | None = None) -> None:
        """Go on to `degree`. Term k is left out of the sums before firsts[k]."""
        operator = self._operator
        new = slice(self.degree + 1, degree + 1)
        count = degree - self.degree
        gammas = [-self._kappa] * count
        if self.degree <= 1 < degree:
            gammas[1 - self.degree] = self.gamma(1)
        weights = operator.backend.asarray(self._table[new], operator.dtype)
        skipped = [0] * count if firsts is None else firsts[new]
        terms = Terms(self.alpha, self.beta, gammas, self.sums, weights, skipped)
        if len(self.sums) < MANY_OUTPUTS:
            self.current, self.previous = operator.backend.recur_through(
                operator, self.current, self.previous, terms
            )
        else:
            self._in_panels(terms)
        self.degree = degree

    def _in_panels(self, terms: Terms) -> None:
        """Keep the vectors, and add a panel of them to all the sums by one matrix product."""
        operator = self._operator
        backend = operator.backend
        count = len(terms.gammas)
        depth = min(PANEL, count, max(len(self.sums) // 2, MANY_OUTPUTS))
        panel = backend.block(depth, operator.size, operator.dtype)
        no_sums = backend.block(0, operator.size, operator.dtype), backend.zeros(0, operator.dtype)
        for start in range(0, count, depth):
            stop = min(start + depth, count)
            for row, gamma in enumerate(terms.gammas[start:stop]):
                term = Term(self.alpha, self.beta, gamma, *no_sums)
                following = operator.recur(self.current, self.previous, term)
                self.previous = self.current
                self.current = operator.clear_ghosts(following)
                set_row(backend, panel, row, self.current)
            first = terms.firsts[start]
            weights = backend.asarray(terms.weights[start:stop, first:])
            self.sums[first:] = backend.mix(weights, panel, self.sums[first:])


class _Measured(NamedTuple):
    #: The length of the latest u_k, and no less than its bound on the ellipse.
    level: float
    #: The factor by which that grows with each term.
    growth: float


class Series:
    """unit · sums[i] = s_i^order φ_order(s_i Z) vector, within `fraction` of the tolerance.

    With a `guess` at the vector's norm, that is measured only with the first check.
    """

    def __init__(
        self,
        problem: Problem,
        ellipse: Ellipse,
        order: int,
        vector: Array,
        fraction: float,
        guess: float | None = None,
    ) -> None:
        self._problem = problem
        self._ellipse = ellipse
        self._fraction = fraction
        self._unmeasured: Array | None = None
        if guess is not None and 1 / _UNSCALED < guess < _UNSCALED:
            self.norm = guess
            self._unmeasured = vector
        else:
            self.norm = problem.backend.norms([vector])[0]
        if not math.isfinite(self.norm):
            raise WrongEllipse
        self.unit = 1.0
        if self.norm and not 1 / _UNSCALED < self.norm < _UNSCALED:
            vector = problem.backend.divide(vector, self.norm)
            self.unit = self.norm
            self.norm = 1.0
        self._expansion = expansion(ellipse, order, tuple(problem.fractions), problem.dtype)
        self._recurrence = Recurrence(
            problem.operator, problem.scale, ellipse, vector, self._expansion.table
        )
        self.sums = self._recurrence.sums
        self.errors = np.zeros(len(self.sums))
        #: The norms of the sums, if they have been measured.
        self.norms: list[float] = []

    def run(self) -> None:
        """Add terms until the tolerance is met."""
        if self.norm == 0:
            return
        tails = 2 * self.norm * self._expansion.tails
        # Until a sum has been measured, it is taken to be a quarter of Σ |a_k| ‖v‖.
        allowed = self._allowed(0.25 * self.norm * self._expansion.total)
        while True:
            if not (tails[-1] <= allowed).all():
                raise WrongEllipse if self._unmeasured is None else _WrongGuess
            enough = int((tails <= allowed).argmax(axis=0).max())
            degree = max(enough, self._recurrence.degree + 2)
            self._advance(degree, allowed)
            measured = self._measure()
            tails = self._tails(measured)
            allowed = self._allowed(np.array(self.norms or 0.0))
            rounding = self._rounding(measured.level)
            if measured.growth > 1 and (rounding > allowed).any():
                raise WrongEllipse  # the terms have grown, and taken the digits that were needed
            if (tails[degree] <= 2 * allowed).all():
                break
        # Rounding in a product is relative to ‖Z‖, and what does not decay adds up.
        accumulation = 1 + 0.1 * radius(self._ellipse) * np.array(self._problem.fractions)
        self.errors = self.unit * (tails[degree] + rounding * accumulation)

    def _allowed(self, norms: np.ndarray) -> np.ndarray:
        """The tolerance for sums of these norms, or the rounding of the largest term."""
        problem = self._problem
        asked = self._fraction * (problem.atol / self.unit + problem.rtol * norms)
        return np.maximum(asked, 0.1 * problem.eps * self.norm * self._expansion.largest)

    def _tails(self, measured: _Measured) -> np.ndarray:
        """tails[k, i] = Σ_{j>k} |a_j| ‖u_j‖, if u_j grows on as it has."""
        if measured.growth == 1:
            return measured.level * self._expansion.tails
        sizes = self._expansion.sizes
        ahead = np.maximum(np.arange(len(sizes)) - self._recurrence.degree, 0)[:, None]
        growth = np.exp(np.minimum(ahead * math.log(measured.growth), 600))
        return tail_sums(sizes * measured.level * growth)

    def _rounding(self, level: float) -> np.ndarray:
        """ε Σ_k |a_k| ‖u_k‖, for lengths that have grown geometrically to `level`."""
        degree = self._recurrence.degree
        lengths = self.norm * (level / self.norm) ** (np.arange(degree + 1) / degree)
        return self._problem.eps * (lengths @ self._expansion.sizes[: degree + 1])

    def _advance(self, degree: int, allowed: np.ndarray) -> None:
        if degree >= len(self._expansion.table):
            raise WrongEllipse
        work = self._problem.work
        recurrence = self._recurrence
        if work.limit is not None and not work.affords(degree - recurrence.degree):
            work.spend(degree - recurrence.degree)  # which raises, before the products are made
        while recurrence.degree < degree:
            stop = min(recurrence.degree + _TERMS_A_LOOK, degree)
            work.spend(stop - recurrence.degree)
            recurrence.advance(stop, self._expansion.firsts)
            if stop < degree:
                work.report(stop / degree)
            if stop + _TERMS_A_LOOK < degree:
                self._look_for_growth(allowed)

    def _look_for_growth(self, allowed: np.ndarray) -> None:
        """Give up now, if at their mean rate of growth so far the terms will never be small."""
        if self._unmeasured is not None:
            return
        recurrence = self._recurrence
        recurrence.current = self._problem.operator.clear_ghosts(recurrence.current)
        level = self._problem.backend.norm(recurrence.current)
        if level <= 2 * self.norm:
            return
        growth = (level / (2 * self.norm)) ** (1 / recurrence.degree)
        if not (self._tails(_Measured(level, growth))[-1] <= allowed).all():
            raise WrongEllipse

    def _measure(self) -> _Measured:
        """The last two vectors, and the sums where they are wanted, in one reduction."""
        problem = self._problem
        recurrence = self._recurrence
        recurrence.current = problem.operator.clear_ghosts(recurrence.current)
        recurrence.previous = problem.operator.clear_ghosts(recurrence.previous)
        vectors = [recurrence.current, recurrence.previous]
        # On a device that queues its work, the norms spare the caller a wait of its own.
        if problem.rtol > 0 or problem.backend.queues_work:
            vectors += [self.sums[i] for i in range(len(self.sums))]
        if self._unmeasured is not None:
            vectors.append(self._unmeasured)
        squares = problem.backend.dots([(x, x) for x in vectors]).real
        latest, before, *self.norms = np.sqrt(squares.astype(float)).tolist()
        if self._unmeasured is not None:
            self.norm = self.norms.pop()
            self._unmeasured = None
            if not 1 / _UNSCALED < self.norm < _UNSCALED:
                raise _WrongGuess
        if not np.isfinite(squares).all():
            raise WrongEllipse
        bound = 2 * self.norm
        level = max(latest, before, bound)
        if level <= 1.5 * bound:
            return _Measured(level, 1.0)
        overall = (level / bound) ** (1 / recurrence.degree)
        return _Measured(level, max(overall, latest / max(before, self.norm)))


def term_time(problem: Problem) -> float:
    """Microseconds for one term."""
    costs = problem.backend.costs
    operator = problem.operator
    size = problem.total_size / problem.backend.team.size
    # A step's vectors are smooth, which shortens its rivals' bases and not the series.
    is_cheap = operator.recurs_in_one_call and not problem.is_in_step
    is_in_a_graph = problem.backend.queues_work and (operator.single or operator).replayable
    calls = 0.2 if is_cheap or is_in_a_graph else _CALLS_A_TERM
    return calls * costs.call + size * (operator.entries_per_row + 2) * costs.entry


class Sums(NamedTuple):
    """A problem's values, and their estimated errors."""

    rows: Block
    errors: list[float]
    #: If they have been measured along the way.
    norms: Sequence[float] = ()


def sum_series(problem: Problem, ellipse: Ellipse, sizes: dict[str, int] | None = None) -> Sums:
    """Evaluate the problem on `ellipse`, which holds the spectrum of Z.

    Products fold neighbouring vectors into one (`Problem.derivatives`), which has one series.
    `sizes` remembers the vectors' norms, so that a like problem can start without a wait for its.
    """
    _check_feasible(problem, ellipse)
    terms: list[list[tuple[complex, Array | None]]] = [[] for _ in problem.fractions]
    errors = np.zeros(len(terms))
    groups = _groups(problem, abs(ellipse.center) + 2 * radius(ellipse))
    for orders in groups:
        *folded, vector = problem.derivatives(problem.vectors[orders.start : orders.stop])
        series = _summed(problem, ellipse, orders[-1], vector, 1 / len(groups), sizes)
        if len(groups) == len(orders) == 1 and series.unit == 1:
            return Sums(series.sums, series.errors.tolist(), series.norms)
        errors += series.errors
        for i, s in enumerate(problem.fractions):
            terms[i] += [(taylor(s, orders.start + j), w) for j, w in enumerate(folded)]
            terms[i].append((series.unit, series.sums[i]))
    return Sums([problem.sum(row) for row in terms], errors.tolist())


class FixedSeries:
    """exp(Z) to one degree, which serves any vector that does not decay far more than most."""

    def __init__(self, problem: Problem, ellipse: Ellipse) -> None:
        backend = problem.backend
        self._atol = problem.atol
        self._rtol = problem.rtol
        [v] = problem.vectors
        assert v is not None
        coefficients = expansion(ellipse, 0, (1.0,), problem.dtype)
        total = float(coefficients.total[0])
        self._rounding = problem.eps * total * (1 + 0.1 * radius(ellipse))
        # Where the tolerance is absolute, the next vectors are taken to be about this one's size.
        relative = problem.rtol * total + problem.atol / problem.backend.norm(v)
        wanted = max(_FIXED_FRACTION * relative, 0.1 * self._rounding)
        degree = max(int((coefficients.tails[:, 0] <= wanted).argmax()), 2)
        self._tail = float(coefficients.tails[degree, 0])
        table = coefficients.table[: degree + 1]
        model = Recurrence(problem.operator, problem.scale, ellipse, v, table)
        first = backend.asarray(np.append(table[0], [1, 0]), problem.dtype)
        gammas = [*map(model.gamma, range(degree))]
        weights = backend.asarray(table[1:], problem.dtype)
        terms = Terms(model.alpha, model.beta, gammas, [], weights, [0] * degree)
        self._summation = backend.summation(problem.operator, first, terms)
        #: After so many calls, an estimate of the spectrum adds little, and may shorten the series.
        self.calls_to_review = (
            _REVIEW_RATIO * ESTIMATE_PRODUCTS * vector_time(problem) / (degree * term_time(problem))
        )

    def __call__(self, v: Array) -> Array | None:
        y, before, after, latest, earlier = self._summation(v)
        # As in `Series`: terms within their bound on the ellipse show that it holds what matters.
        is_bounded = latest <= 3 * before and earlier <= 3 * before
        error = (3 * self._tail + self._rounding) * before
        is_accurate = error <= self._atol + self._rtol * after < math.inf
        is_scaled = before > 1 / _UNSCALED**2
        return y if is_bounded and is_accurate and is_scaled else None


def _summed(
    problem: Problem,
    ellipse: Ellipse,
    order: int,
    vector: Array,
    fraction: float,
    sizes: dict[str, int] | None,
) -> Series:
    """The finished series, started from the norm in `sizes` if there is one."""
    key = f"chebyshev {problem.slot} {order}"
    guess = problem.atol * _NORM_BASE ** sizes[key] if sizes and key in sizes else None
    try:
        series = Series(problem, ellipse, order, vector, fraction, guess)
        series.run()
    except _WrongGuess:
        series = Series(problem, ellipse, order, vector, fraction)
        series.run()
    if sizes is not None:
        tolerances = series.unit * series.norm / problem.atol
        if 0 < tolerances < math.inf:
            sizes[key] = math.ceil(math.log(tolerances, _NORM_BASE))
    return series


def _check_feasible(problem: Problem, ellipse: Ellipse) -> None:
    """Raise if the coefficients are out of the dtype's range, or too many."""
    exponent = math.log(np.finfo(problem.dtype).max) - 20
    edge = right_edge(ellipse)
    overflows = not edge < exponent
    underflows = problem.order == 0 and edge < -exponent
    if overflows or underflows:
        raise WrongEllipse
    degree = forecast_degree(ellipse.real, ellipse.imag)
    if not problem.work.affords(degree / 3) or degree * len(problem.fractions) > _MOST_COEFFICIENTS:
        raise WrongEllipse


def _groups(problem: Problem, norm: float) -> list[range]:
    """Runs of orders that have one series. Folding k vectors multiplies rounding by ‖Z‖^k."""
    room = max(0.01 * problem.rtol / problem.eps, 1)
    most_folds = max(1, int(math.log(room) / math.log(max(norm, 2))) - 1)
    groups: list[range] = []
    for order, vector in enumerate(problem.vectors):
        if vector is None:
            continue
        if groups and order - groups[-1].start <= most_folds:
            groups[-1] = range(groups[-1].start, order + 1)
        else:
            groups.append(range(order, order + 1))
    return groups
