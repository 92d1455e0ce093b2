"""Where a series takes the spectrum to lie: within a bound from the entries, or an estimate.

Neither has to be right, since the series measures the growth of its terms.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....linalg.field_of_values import FieldOfValues
from ....linalg.probes import hermitian_sign
from ...problem import Problem
from ..degree import forecast_degree
from .ellipse import Ellipse, enclose

#: A field of values this far right of the eigenvalues costs the series too many digits.
NON_NORMAL = 5.0


@dataclass
class _Bound:
    ends: np.ndarray | None


def gershgorin_ends(problem: Problem) -> np.ndarray | None:
    """Those of a segment that holds a Hermitian or skew-Hermitian matrix's eigenvalues."""
    operator = problem.operator.single or problem.operator

    def find() -> _Bound:
        is_whole = problem.backend.team.size == 1
        box = operator.disc_box() if is_whole else None
        if box is None:
            return _Bound(None)
        sign = hermitian_sign(operator, abs(problem.scale), problem.work.spend)
        if sign > 0:
            return _Bound(np.array([box.left, box.right], complex))
        return _Bound(1j * np.array([box.bottom, box.top]) if sign else None)

    return operator.facts.record(_Bound, find).ends


def degree_of(points: np.ndarray, digits: float) -> float:
    return forecast_degree(np.ptp(points.real) / 2, np.ptp(points.imag) / 2, digits)


class Fit(NamedTuple):
    #: Round the spectrum of Z.
    points: np.ndarray
    ellipse: Ellipse
    is_nearly_normal: bool
    #: ‖A x‖ / ‖x‖ for a probe, over the spectrum's radius.
    filling: float

    def krylov_fraction(self, size: int, digits: float) -> float:
        """The products that a Krylov basis would need, over those of the series.

        A basis spends about two on each outlying eigenvalue, and then sees only the bulk. Since
        ‖A x‖² is the mean of |λ|², about size · filling² eigenvalues lie near the radius.
        """
        outliers = size * self.filling**2
        return min(2 * outliers / degree_of(self.points, digits) + math.sqrt(self.filling), 1.0)


@functools.lru_cache(maxsize=4)  # the actions of a step ask the same
def fitted(estimate: FieldOfValues, scale: complex, margin: float, is_real: bool) -> Fit:
    rightmost = max((scale * estimate.ritz_values).real.max(), 0)
    is_nearly_normal = (scale * estimate.outline).real.max() < rightmost + NON_NORMAL
    filling = estimate.typical / (float(abs(estimate.outline).max()) or 1.0)
    points = estimate.points(scale, margin)
    return Fit(points, enclose(points, is_real), bool(is_nearly_normal), min(filling, 1.0))
