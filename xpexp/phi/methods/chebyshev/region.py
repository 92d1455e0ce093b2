"""Where a series takes the spectrum to lie: within a bound from the entries, or an estimate.

Neither has to be right, since the series measures the growth of its terms.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....backend.contract import precision
from ....backend.operator import Box
from ....linalg.field_of_values import FieldOfValues
from ....linalg.probes import hermitian_sign
from ...problem import Problem
from ..degree import degree_of
from .ellipse import Ellipse, enclose

#: A field of values this far right of the eigenvalues costs the series too many digits.
NON_NORMAL = 5.0


@dataclass
class _Discs:
    box: Box | None
    #: 1 if the operator is Hermitian, −1 if it is skew-Hermitian and 0 if neither, once known.
    sign: int | None = None


class Bound:
    """A segment that holds the eigenvalues of Z, if the matrix is Hermitian or skew-Hermitian."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._operator = operator = problem.operator.single or problem.operator
        self._discs = _Discs(None)
        # In a time step the operator is new each time, and an old estimate costs less than this.
        if not problem.is_in_step and problem.backend.team.size == 1:
            self._discs = operator.facts.record(_Discs, lambda: _Discs(operator.disc_box()))

    def ends(self, sign: int) -> np.ndarray | None:
        """If the operator has that sign."""
        box = self._discs.box
        if box is None or not sign:
            return None
        ends = [box.left, box.right] if sign > 0 else [1j * box.bottom, 1j * box.top]
        return self._problem.scale * np.array(ends, complex)

    def sign_by_probes(self) -> int:
        if self._discs.sign is None:
            problem = self._problem
            self._discs.sign = hermitian_sign(
                self._operator, abs(problem.scale), problem.work.spend
            )
        return self._discs.sign


def sign_of(estimate: FieldOfValues, eps: float) -> int:
    """The field of values of a Hermitian operator is real, and that of a skew one imaginary."""
    rounding = math.sqrt(eps) * abs(estimate.outline).max()
    if abs(estimate.outline.imag).max() <= rounding:
        return 1
    return -1 if abs(estimate.outline.real).max() <= rounding else 0


class Fit(NamedTuple):
    #: Round the spectrum of Z.
    points: np.ndarray
    ellipse: Ellipse
    is_nearly_normal: bool
    #: ‖A x‖ / ‖x‖ for a probe, over the spectrum's radius.
    filling: float
    #: See `sign_of`.
    sign: int

    def krylov_fraction(self, size: int, digits: float) -> float:
        """The products that a Krylov basis would need, over those of the series.

        A basis spends about two on each outlying eigenvalue, and then sees only the bulk. Since
        ‖A x‖² is the mean of |λ|², about size · filling² eigenvalues lie near the radius.
        """
        outliers = size * self.filling**2
        return min(2 * outliers / degree_of(self.points, digits) + math.sqrt(self.filling), 1.0)


@functools.lru_cache(maxsize=4)  # the actions of a step ask the same
def fitted(estimate: FieldOfValues, scale: complex, margin: float, dtype: np.dtype) -> Fit:
    rightmost = max((scale * estimate.ritz_values).real.max(), 0)
    is_nearly_normal = (scale * estimate.outline).real.max() < rightmost + NON_NORMAL
    filling = estimate.typical / (float(abs(estimate.outline).max()) or 1.0)
    points = estimate.points(scale, margin)
    ellipse = enclose(points, dtype.kind != "c")
    sign = sign_of(estimate, precision(dtype))
    return Fit(points, ellipse, bool(is_nearly_normal), min(filling, 1.0), sign)
