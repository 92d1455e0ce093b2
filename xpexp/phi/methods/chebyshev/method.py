"""When to use a Chebyshev series, and on which ellipse."""

import contextlib
import functools
import math
from typing import NamedTuple

from ....linalg.field_of_values import CAREFUL_PRODUCTS, ESTIMATE_PRODUCTS, FieldOfValues
from ...method import Declined, Method
from ...problem import Answer, Problem
from ..degree import forecast_products
from ..krylov import second_solution
from .ellipse import Ellipse, enclose
from .series import WrongEllipse, solve

#: Below this many unknowns, inner products are too cheap for the series to repay an estimate of
#: the field of values. It is for speed, and moves benchmarks/expmv.py.
MIN_SIZE = 8000
#: A spectrum that the caller gives is tried as it is, and then enlarged.
_ENLARGEMENTS = 1.0, 1.3
#: An estimate lies within the field of values, so it is enlarged by this fraction, and by as much
#: again for each failure.
MARGIN = 0.04
#: After this many wrong ellipses the margin grows no more, and the automatic choice stops trying.
_MOST_FAILURES = 8
#: A basis needs far fewer products where a probe vector sees less than this fraction of the radius,
#: which outliers then set.
_FILLED = 0.15
#: A field of values this far right of the eigenvalues costs the series too many digits.
_NON_NORMAL = 5.0
#: The host's work on a problem, and on each term, in calls.
_SETUP_CALLS = 40
_CALLS_A_TERM = 5


class _Learnt(NamedTuple):
    #: One step's estimate is used for the next step's operator too, until it fails.
    estimate: FieldOfValues | None = None
    failures: int = 0


class ChebyshevMethod(Method):
    name = "chebyshev"
    fallback = "krylov"
    _learnt = _Learnt()

    def forecast(self, problem: Problem) -> float | None:
        unsuited = problem.total_size < MIN_SIZE or self._learnt.failures > _MOST_FAILURES
        if unsuited and problem.operator.spectrum is None:
            return None
        costs = problem.backend.costs
        size = problem.total_size / problem.backend.team.size
        entries = size * (problem.operator.entries_per_row + 2)
        term = _CALLS_A_TERM * costs.call + entries * costs.entry
        return _SETUP_CALLS * costs.call + forecast_products(problem) * term

    def solve(self, problem: Problem) -> Answer:
        is_real = problem.dtype.kind != "c"
        has_rival = problem.time_limit < math.inf
        # A guess at a norm saves a wait for a device, in problems that recur.
        guesses = problem.backend.queues_work and problem.slot and problem.atol > 0
        sizes = self.sizes if guesses else None
        spectrum = problem.operator.spectrum
        if spectrum is not None:
            for factor in _ENLARGEMENTS:
                with contextlib.suppress(WrongEllipse):
                    return solve(
                        problem, enclose(factor * problem.scale * spectrum, is_real), sizes
                    )
            if has_rival:
                raise Declined("the spectrum is not where it was said to be")
        for steps in ESTIMATE_PRODUCTS, CAREFUL_PRODUCTS:
            estimate, failures = self._learnt
            if estimate is None:
                estimate = problem.field_of_values(steps)
                self._learnt = _Learnt(estimate, failures)
            margin = MARGIN * min(1 + failures, _MOST_FAILURES)
            fit = _fitted(estimate, problem.scale, margin, is_real)
            if has_rival and not fit.is_economical:
                break
            with contextlib.suppress(WrongEllipse):
                return solve(problem, fit.ellipse, sizes)
            self._learnt = _Learnt(None, failures + 1)
        raise Declined("no ellipse holds the spectrum")

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return second_solution(problem, attempt)


class _Fit(NamedTuple):
    ellipse: Ellipse
    #: Whether a Krylov basis would need about as many products.
    is_economical: bool


@functools.lru_cache(maxsize=4)  # the actions of a step ask the same
def _fitted(estimate: FieldOfValues, scale: complex, margin: float, is_real: bool) -> _Fit:
    is_filled = estimate.typical > _FILLED * abs(estimate.outline).max()
    rightmost = max((scale * estimate.ritz_values).real.max(), 0)
    is_nearly_normal = (scale * estimate.outline).real.max() < rightmost + _NON_NORMAL
    ellipse = enclose(estimate.points(scale, margin), is_real)
    return _Fit(ellipse, bool(is_filled and is_nearly_normal))
