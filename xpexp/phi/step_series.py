"""The φ actions of a time step as Chebyshev series, on one ellipse that is chosen for the step.

One estimate of the spectrum serves many steps, and lengths are rounded up to a grid, so that the
ellipse and its coefficients recur. As in a plan, an action is then a series whose degree is known
before its first product, and which is checked at its end. The adaptive methods take over where that
check fails.

On the host the degree follows from the vector's norm. A device would have to be waited for, so
there it follows from the same action's vector in the last step, and the check is put off.
"""

import bisect
import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend import Array, Block, Terms
from ..backend.contract import precision, scalar
from ..linalg.field_of_values import ESTIMATE_PRODUCTS, FieldOfValues
from .methods.chebyshev.ellipse import Ellipse, expansion, flatness, radius, right_edge
from .methods.chebyshev.method import MARGIN
from .methods.chebyshev.region import Fit, fitted
from .methods.chebyshev.series import WrongEllipse, sum_series, term_time
from .methods.degree import forecast_degree, forecast_products
from .methods.krylov import vector_time
from .problem import MANY_OUTPUTS, Answer, Problem, taylor
from .step_functions import Action, Sources, StepFunctions

# The first four are for speed, and move benchmarks/stiff.py and odes.py.
#: Lengths are rounded up to a power of the first, or of the second where terms are cheap.
_LENGTH_RATIOS = 2**0.25, 2**0.5
#: The host's work on one action, with its share of the coefficients, in calls.
_SETUP_CALLS = 12
#: Terms that take less than a call each are cheap. A series of them aims this much lower.
_CHEAP_MARGIN = 30.0
#: The spectrum is estimated again once the matrix's norm has changed by this factor.
_STALE_NORM = 1.5
#: After this many wrong ellipses, a run is left to the adaptive methods.
_MOST_FAILURES = 8
#: A degree allows for a vector this many times the last step's, if the step has not grown.
_GUESS_MARGIN = 8.0
#: A remainder grows with the square of the step, and its action's vector with up to this power.
_GUESS_POWER = 4
#: A fixed series needs a tolerance within this factor of 1, so that the squares of the norms that
#: matter are in range even in single precision, and an exponential within e to this power of 1.
_ORDINARY_TOLERANCE = 1e15
_ORDINARY_GROWTH = 10.0
#: A longer series than this is watched as it goes, and its coefficients are not kept.
_MOST_TERMS = 1000


def _term_time(problem: Problem) -> float:
    """Where one call makes all the terms, the entries are the whole cost."""
    operator = problem.operator
    if not operator.recurs_in_one_call:
        return term_time(problem)
    costs = problem.backend.costs
    size = problem.total_size / problem.backend.team.size
    return 0.02 * costs.call + size * (operator.entries_per_row + 2) * costs.entry


def series_time(problem: Problem) -> float:
    """Microseconds for one action, as `Method.forecast` counts them."""
    setup = _SETUP_CALLS * problem.backend.costs.call
    return setup + forecast_products(problem) * _term_time(problem)


class _Survey(NamedTuple):
    estimate: FieldOfValues
    #: That of the matrix for which it was made.
    norm: float | None


class _Seen(NamedTuple):
    """The norm of an action's vector, over its tolerance, in a step of this length."""

    tolerances: float
    length: float


class Region(NamedTuple):
    #: It holds the spectrum of Z.
    ellipse: Ellipse
    has_cheap_terms: bool


class SeriesPlanner:
    """What the series of one run learn from each other."""

    def __init__(self) -> None:
        self._survey: _Survey | None = None
        self._failures = 0
        self._seen: dict[tuple[str, int], _Seen] = {}
        #: The latest region, and the longest and shortest scales that it serves.
        self._region: Region | None = None
        self._scales = 0.0, 0.0

    def fork(self) -> "SeriesPlanner":
        other = copy.copy(self)
        other._seen = dict(self._seen)
        return other

    def notice(self, norm: float | None) -> None:
        """The norm of the latest step's matrix, if it is known."""
        earlier = None if self._survey is None else self._survey.norm
        if norm is None or earlier is None:
            return
        if not earlier / _STALE_NORM <= norm <= earlier * _STALE_NORM:
            self._survey = None

    def reject_ellipse(self) -> None:
        if self._survey is not None:
            self._survey = None
            self._failures += 1

    def region(self, problem: Problem) -> Region | None:
        """None if a Krylov basis would do better than a series."""
        if self._failures > _MOST_FAILURES:
            return None
        if self._survey is None:
            estimate = problem.field_of_values(ESTIMATE_PRODUCTS)
            self._survey = _Survey(estimate, problem.operator.facts.norm)
        elif min(self._scales) <= problem.scale.real <= max(self._scales):
            return self._region
        time = _term_time(problem)
        is_cheap = time < problem.backend.costs.call
        fit = self._fit(problem, self._survey.estimate, _LENGTH_RATIOS[is_cheap])
        fraction = fit.krylov_fraction(problem.total_size, problem.digits)
        is_economical = fit.is_nearly_normal and time < fraction * vector_time(problem)
        self._region = Region(fit.ellipse, is_cheap) if is_economical else None
        return self._region

    def _fit(self, problem: Problem, estimate: FieldOfValues, ratio: float) -> Fit:
        """An ellipse that holds zero also holds the spectrum of every shorter step."""
        margin = MARGIN * (1 + self._failures)
        scale = problem.scale.real
        longest = math.copysign(ratio ** math.ceil(math.log(abs(scale), ratio)), scale)
        fit = fitted(estimate, longest, margin, problem.dtype)
        if fit.ellipse.center.imag == 0 and abs(fit.ellipse.center) <= fit.ellipse.real:
            self._scales = longest, longest / ratio
            return fit
        self._scales = scale, scale
        return fitted(estimate, scale, margin, problem.dtype)

    def guess(self, key: tuple[str, int], length: float) -> float:
        """A norm, over the tolerance, that the vector is unlikely to exceed."""
        if key not in self._seen:
            return math.inf
        tolerances, last_length = self._seen[key]
        return _GUESS_MARGIN * tolerances * max(length / last_length, 1) ** _GUESS_POWER

    def remember(self, key: tuple[str, int], tolerances: float, length: float) -> None:
        if math.isfinite(tolerances):
            self._seen[key] = _Seen(max(tolerances, 1.0), length)


class _Polynomials:
    """s^order φ_order(s z) for each s, to every degree, with bounds for a vector of unit length."""

    def __init__(
        self, ellipse: Ellipse, order: int, fractions: tuple[float, ...], dtype: np.dtype
    ) -> None:
        coefficients = expansion(ellipse, order, fractions, dtype)
        self.table = table = coefficients.table.astype(dtype)
        self._sizes = coefficients.sizes
        self._rounding = precision(dtype) * (1 + 0.1 * radius(ellipse))
        kappa = flatness(ellipse)
        self.gammas = [-kappa, -2 * kappa] + [-kappa] * len(table)
        self.firsts = [0] * len(table)
        #: The multiples of v that the sums and the recurrence start from.
        self.start = np.append(table[0], [1, 0]).astype(dtype)

        self.rounding = 2 * self._rounding * float(coefficients.total.max())
        #: The error at each degree, if no term outgrows its bound of 2.
        self.errors: list[float] = (2 * coefficients.tails.max(axis=1)).tolist()

    def degree(self, error: float) -> int:
        """The least that has this error, or beyond which rounding leaves nothing to gain."""
        wanted = max(error, 0.01 * self.rounding)
        least = bisect.bisect_left(self.errors, -wanted, key=float.__neg__)
        return min(max(least, 2), len(self.errors) - 1)

    def error_with_growth(self, degree: int, start: float, level: float, growth: float) -> float:
        """For terms whose lengths have reached `level`, and go on growing by this factor."""
        ahead = np.arange(len(self._sizes)) - degree
        lengths = level * np.exp(np.minimum(ahead * math.log(growth), 600))
        lengths[: degree + 1] = self._rounding * np.maximum(lengths[: degree + 1], start)
        return float((lengths @ self._sizes).max())


_polynomials = functools.lru_cache(maxsize=128)(_Polynomials)


class _Sum(NamedTuple):
    """A series that has been summed to `degree`, and awaits its check."""

    key: tuple[str, int]
    polynomials: _Polynomials
    degree: int
    allowed: float


class SeriesFunctions(StepFunctions):
    """`adaptive` answers the actions that no series in this `region` can."""

    def __init__(
        self,
        problem: Problem,
        adaptive: Callable[[Problem], Answer],
        planner: SeriesPlanner,
        region: Region,
    ) -> None:
        super().__init__(problem, adaptive)
        self._planner = planner
        self._ellipse = ellipse = region.ellipse
        self._margin = _CHEAP_MARGIN if region.has_cheap_terms else 1.0
        r = radius(ellipse)
        self._recurrence = scalar(problem.scale / r), scalar(-ellipse.center / r)
        self._has_failed = False
        is_scaled = 1 / _ORDINARY_TOLERANCE < problem.atol < _ORDINARY_TOLERANCE
        is_bounded = abs(right_edge(ellipse)) < _ORDINARY_GROWTH
        is_short = forecast_degree(ellipse.real, ellipse.imag) < _MOST_TERMS
        self._is_ordinary = is_scaled and is_bounded and is_short

    def each(self, action: Action, sources: Sources) -> list[Array]:
        values = None
        if self._is_ordinary and not self._has_failed and 0 < len(action.fractions) < MANY_OUTPUTS:
            values = self._by_fixed_series(action, sources)
        return values or super().each(action, sources)

    def answer(self, problem: Problem) -> Answer:
        """By a series that goes on until it is accurate, or else by another method."""
        if not self._has_failed and len(problem.fractions) < MANY_OUTPUTS:
            try:
                sums = sum_series(problem, self._ellipse)
            except WrongEllipse:
                self._has_failed = True
                self._planner.reject_ellipse()
            else:
                return Answer([*sums.rows], sums.errors, "chebyshev", norms=sums.norms)
        return super().answer(problem)

    def _by_fixed_series(self, action: Action, sources: Sources) -> list[Array] | None:
        """s^k φ_k v + s^(k+1) φ_(k+1) w = s^k / k! v + s^(k+1) φ_(k+1) (Z v + w): one series."""
        problem = self.problem
        backend = self.backend
        waiting = {k: v for k, v in enumerate(self.vectors(action, sources)) if v is not None}
        if not waiting:
            return None
        allowed = action.looseness * problem.atol / math.ceil(len(waiting) / 2)
        folded: dict[int, Array] = {}
        series: list[Block] = []
        while waiting:
            order = min(waiting)
            vector = waiting.pop(order)
            if order + 1 in waiting:
                folded[order] = vector
                order += 1
                parts = problem.apply(vector), waiting.pop(order)
                vector = backend.combine((problem.scale, 1.0), parts)
            sums = self._fixed_series(action, order, vector, allowed)
            if sums is None:
                return None
            series.append(sums)
        if len(series) == 1 and not folded:
            return [series[0][i] for i in range(len(action.fractions))]
        return [
            backend.combine(
                [*[1.0] * len(series), *[taylor(s, order) for order in folded]],
                [*[sums[i] for sums in series], *folded.values()],
            )
            for i, s in enumerate(action.fractions)
        ]

    def _fixed_series(
        self, action: Action, order: int, vector: Array, allowed: float
    ) -> Block | None:
        """s^order φ_order(sZ) vector for each s, or None if that is found to miss `allowed`."""
        problem = self.problem
        operator = problem.operator
        backend = self.backend
        key = action.slot, order
        checks = self.checks if self.checks is not None and self.checks.is_open else None
        if checks is None:
            start = backend.norm(vector)
            tolerances = self._margin * start / allowed
        else:
            tolerances = self._planner.guess(key, abs(self.h))
        polynomials = _polynomials(self._ellipse, order, action.fractions, problem.dtype)
        degree = polynomials.degree(1 / max(tolerances, 1.0))
        problem.work.spend(degree)

        rows = backend.multiples(backend.asarray(polynomials.start), vector)
        sums = rows[:-2]
        weights = backend.asarray(polynomials.table[1 : degree + 1])
        gammas = polynomials.gammas[:degree]
        terms = Terms(*self._recurrence, gammas, sums, weights, polynomials.firsts[:degree])
        latest, earlier = backend.recur_through(operator, rows[-2], rows[-1], terms)
        last_two = [operator.clear_ghosts(latest), operator.clear_ghosts(earlier)]

        done = _Sum(key, polynomials, degree, allowed)
        if checks is not None:
            checks.add(functools.partial(self._passes, done), [vector, *last_two])
        elif not self._passes(done, [start, *backend.norms(last_two)]):
            return None
        return sums

    def _passes(self, done: _Sum, norms: list[float]) -> bool:
        """As in `Series`: the terms that are left out grow on as those that were summed have."""
        key, polynomials, degree, allowed = done
        start, latest, earlier = norms
        if self.checks is not None:
            self._planner.remember(key, start / allowed, abs(self.h))
        if not math.isfinite(start + latest + earlier):
            return False
        level = max(latest, earlier, 2 * start)
        if level > 3 * start > 0:
            growth = max((level / (2 * start)) ** (1 / degree), latest / max(earlier, start))
            return polynomials.error_with_growth(degree, start, level, growth) <= 2 * allowed
        rounding = polynomials.rounding * start
        if polynomials.errors[degree] * level / 2 > max(2 * allowed, rounding):
            return False
        if rounding > allowed:
            self.missed += rounding * self.problem.atol / allowed
        return True
