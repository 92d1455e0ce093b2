"""When to use a Chebyshev series, and on which ellipse."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....linalg.field_of_values import CAREFUL_PRODUCTS, ESTIMATE_PRODUCTS, FieldOfValues
from ...method import Declined, Fixed, Method
from ...problem import MANY_OUTPUTS, Answer, Problem
from ..degree import degree_of, forecast_products
from ..krylov import second_solution, vector_time
from .ellipse import Ellipse, enclose
from .region import NON_NORMAL, Bound, Fit, fitted
from .series import FixedSeries, WrongEllipse, sum_series, term_time
from .windows import Windows

#: With fewer unknowns than this, inner products are cheap. A basis is then the safer choice for a
#: function, whose products may be dear, and in a time step, whose operator keeps changing. It is
#: for speed, and moves benchmarks/stiff.py.
_LEAST_SIZE = 8000
#: A spectrum that the caller gives is tried as it is, and then enlarged.
_ENLARGEMENTS = 1.0, 1.3
#: An estimate lies within the field of values, so it is enlarged by this fraction, and by as much
#: again for each failure.
MARGIN = 0.04
#: After this many wrong ellipses the margin grows no more, and the automatic choice stops trying.
_MOST_FAILURES = 8
#: Products that make the ellipse surer are spent if they add at most this fraction to the series.
_INSURANCE = 0.1
#: A basis adapts to its vector. Unless it restarts more than once, it takes at most about this
#: fraction of the series' products. It is for speed, and moves benchmarks/structured.py.
_BASIS_FRACTION = 0.8
#: The host's work on a problem, and on an estimate beside its vectors, in calls.
_SETUP_CALLS = 40
_ESTIMATE_CALLS = 100


class _Learnt(NamedTuple):
    #: One step's estimate is used for the next step's operator too, until it fails.
    estimate: FieldOfValues | None = None
    failures: int = 0


class _Region(NamedTuple):
    #: Round the spectrum of Z.
    points: np.ndarray
    ellipse: Ellipse


class ChebyshevMethod(Method):
    name = "chebyshev"
    fallback = "krylov"
    streams = True
    _learnt = _Learnt()
    #: That of the latest answer.
    _ellipse: Ellipse | None = None

    def forecast(self, problem: Problem) -> float | None:
        time = _SETUP_CALLS * problem.backend.costs.call
        if problem.operator.spectrum is None:
            may_suit_a_basis = problem.is_in_step or problem.norm is None
            is_unsuited = may_suit_a_basis and problem.total_size < _LEAST_SIZE
            if is_unsuited or self._learnt.failures > _MOST_FAILURES:
                return None
            if _has_dear_products(problem):
                return None
            if self._learnt.estimate is None:
                time += _estimate_time(problem) / (problem.uses * problem.repeats)
        return time + forecast_products(problem) * term_time(problem)

    def solve(self, problem: Problem) -> Answer:
        for points, ellipse in self._regions(problem):
            with contextlib.suppress(WrongEllipse):
                answer = self._solve_on(problem, points, ellipse)
                self._ellipse = ellipse
                return answer
        raise Declined("no ellipse holds the spectrum")

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return second_solution(problem, attempt)

    def fixed(self, problem: Problem) -> Fixed | None:
        return None if self._ellipse is None else FixedSeries(problem, self._ellipse)

    def _solve_on(self, problem: Problem, points: np.ndarray, ellipse: Ellipse) -> Answer:
        if len(problem.fractions) >= MANY_OUTPUTS or problem.receiver is not None:
            return Windows(problem, points).solve()
        # A guess at a norm saves a wait for a device, in problems that recur.
        guesses = problem.backend.queues_work and problem.slot and problem.atol > 0
        sums = sum_series(problem, ellipse, self.sizes if guesses else None)
        problem.work.substeps += 1
        return Answer([*sums.rows], sums.errors, self.name, norms=sums.norms)

    def _regions(self, problem: Problem) -> Iterator[_Region]:
        """Those to try in turn. Each is asked for only once the one before has failed."""
        yield from _given_regions(problem)
        bound = Bound(problem)
        sign = _sign_for_a_short_series(problem, bound)
        ends = bound.ends(sign)
        if ends is not None:
            yield _around(problem, ends)
        yield from self._estimated_regions(problem, bound, tried=sign)

    def _estimated_regions(self, problem: Problem, bound: Bound, tried: int) -> Iterator[_Region]:
        """The bound goes first where an estimate shows it to be close. `tried` is its sign."""
        has_rival = problem.time_limit < math.inf
        for products in ESTIMATE_PRODUCTS, CAREFUL_PRODUCTS:
            fit = self._fit(problem, products)
            if has_rival and not _is_economical(problem, fit):
                return
            degree = degree_of(fit.points, problem.digits)
            ends = None if fit.sign == tried else bound.ends(fit.sign)
            if ends is not None and _is_as_good(problem, ends, fit):
                tried = fit.sign
                yield _around(problem, ends)
            if products < CAREFUL_PRODUCTS < _INSURANCE * degree and not problem.is_in_step:
                self._learnt = self._learnt._replace(estimate=None)
                continue
            yield _Region(fit.points, fit.ellipse)
            self._learnt = _Learnt(None, self._learnt.failures + 1)

    def _fit(self, problem: Problem, products: int) -> Fit:
        estimate, failures = self._learnt
        if estimate is None:
            estimate = problem.field_of_values(products)
            self._learnt = _Learnt(estimate, failures)
        margin = MARGIN * min(1 + failures, _MOST_FAILURES)
        return fitted(estimate, problem.scale, margin, problem.dtype)


def _around(problem: Problem, points: np.ndarray) -> _Region:
    return _Region(points, enclose(points, problem.dtype.kind != "c"))


def _given_regions(problem: Problem) -> Iterator[_Region]:
    spectrum = problem.operator.spectrum
    if spectrum is None:
        return
    for factor in _ENLARGEMENTS:
        yield _around(problem, factor * problem.scale * spectrum)
    if problem.time_limit < math.inf:
        raise Declined("the spectrum is not where it was said to be")


def _sign_for_a_short_series(problem: Problem, bound: Bound) -> int:
    """The operator's sign, if the bound then needs no estimate beside it, and otherwise 0."""
    for sign in 1, -1:
        ends = bound.ends(sign)
        is_short = ends is not None and _needs_no_estimate(problem, ends)
        if is_short and bound.sign_by_probes() == sign:
            return sign
    return 0


def _estimate_time(problem: Problem) -> float:
    return _ESTIMATE_CALLS * problem.backend.costs.call + ESTIMATE_PRODUCTS * vector_time(problem)


def _has_dear_products(problem: Problem) -> bool:
    """Whether those that a basis saves outweigh its inner products, as for a large dense matrix."""
    if problem.repeats > 1 or term_time(problem) < _BASIS_FRACTION * vector_time(problem):
        return False
    return _BASIS_FRACTION * forecast_products(problem) < 2 * problem.max_basis


def _needs_no_estimate(problem: Problem, bound: np.ndarray) -> bool:
    """Whether the whole series on the bound takes no longer than an estimate would."""
    time = problem.repeats * degree_of(bound, problem.digits) * term_time(problem)
    return bool(bound.real.max() < NON_NORMAL and time < _estimate_time(problem))


def _is_as_good(problem: Problem, bound: np.ndarray, fit: Fit) -> bool:
    """Whether the bound, which cannot fail, costs hardly more terms or digits than the estimate."""
    degree = degree_of(bound, problem.digits)
    is_narrow = degree <= (1 + _INSURANCE) * degree_of(fit.points, problem.digits)
    return bool(is_narrow and bound.real.max() < fit.points.real.max() + NON_NORMAL)


def _is_economical(problem: Problem, fit: Fit) -> bool:
    """Whether the series is likely to be faster than a Krylov basis."""
    fraction = fit.krylov_fraction(problem.total_size, problem.digits)
    return fit.is_nearly_normal and term_time(problem) < fraction * vector_time(problem)
