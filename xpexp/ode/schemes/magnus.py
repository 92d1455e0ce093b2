"""Commutator-free Magnus schemes for y' = A(t) y.

A step is a product of exponentials of combinations of A's Legendre coefficients over the step.
The form and the coefficients are those of Alvermann and Fehske, J. Comput. Phys. 230 (2011).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Array
from ...errors import InputError
from .base import Result, Scheme, Step

#: Two half steps err by a fifteenth of their difference from a whole one at order 4. A stiff
#: problem may show order 2, where it is a third.
_DOUBLING = 1 / 3


@dataclass(frozen=True, eq=False)
class Magnus(Scheme):
    """u⁺ = exp(Ω_1) ... exp(Ω_s) u, with Ω_i = h Σ_n table[i][n] A_n and A(t) = Σ A_n P_n."""

    name: str
    order: int
    table: Sequence[Sequence[float]]
    #: A scheme of lower order for the error estimate. Without one, halved steps give it.
    embedded: "Magnus | None" = None

    form = "linear"

    def __post_init__(self) -> None:
        totals = np.sum(self.table, axis=0)
        if not np.allclose(totals, np.eye(1, len(totals))[0], rtol=0, atol=1e-12):
            raise InputError(f"{self.name}: the exponents must add up to h A_0, the integral of A")

    @property
    def error_power(self) -> int:
        return (self.embedded or self).order + 1

    @functools.cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's nodes on [0, 1], and each exponent's weights on them, in order of application."""
        count = self.order // 2
        x, weights = np.polynomial.legendre.leggauss(count)
        moments = np.polynomial.legendre.legvander(x, count - 1).T * weights / 2
        return (x + 1) / 2, (np.array(self.table) * (2 * np.arange(count) + 1) @ moments)[::-1]

    def _advance(self, step: Step, y: Array, start: float, stop: float) -> tuple[Array, list[Any]]:
        """From one fraction of the step to another. Also returns the fractions and samples of A."""
        system: Any = step.point.system
        nodes, rows = self._quadrature
        fractions = (start + (stop - start) * nodes).tolist()
        samples = [system.sample(step, s) for s in fractions]
        h = (stop - start) * step.h
        for i, row in enumerate(rows):
            y = system.exponential(step, h, row, samples, y, f"{self.name} {i}")
        return y, list(zip(fractions, samples, strict=True))

    def step(self, step: Step) -> Result:
        point, start = step.point, step.point.y
        y, seen = self._advance(step, start, 0, 1)
        if not step.estimate:
            return Result(y, lambda at: [self._advance(step, start, 0, s)[0] for s in at])
        # The two solutions sample A at different times, so their difference shows quadrature too.
        if self.embedded is not None:
            other, more = self.embedded._advance(step, start, 0, 1)
            error = point.backend.combine([1, -1], [y, other])
        else:
            middle, more = self._advance(step, start, 0, 0.5)
            other, (y, later) = y, self._advance(step, middle, 0.5, 1)
            more += later
            error = point.backend.combine([_DOUBLING, -_DOUBLING], [y, other])

        def path(fractions: Sequence[float]) -> list[Array]:
            states, cheaper = [start], self.embedded or self
            for before, s in zip([0, *fractions], fractions, strict=False):
                states.append(cheaper._advance(step, states[-1], before, s)[0])
            return states[1:]

        system: Any = point.system
        return Result(y, path, [error, *system.unseen(step, seen + more, y)])


def _symmetric(half: list[list[float]], middle: list[list[float]]) -> list[list[float]]:
    """Reversing time reverses the exponents and the sign of the odd Legendre polynomials."""
    mirrored = [[value * (-1) ** n for n, value in enumerate(row)] for row in half[::-1]]
    return [*half, *middle, *mirrored]


#: CF4:2. Both exponents go forward in time, so it suits dissipative problems.
CF4 = Magnus("cf4", 4, _symmetric([[1 / 2, 1 / 3]], []))

_OUTER = [
    [0.16, 0.14587456942714338561, 0.11762370828143015682],
    [0.38752405202531186588, 0.15089113704380764664, -0.12805075909013044594],
]
_MIDDLE = [1 - 2 * (_OUTER[0][0] + _OUTER[1][0]), 0, -2 * (_OUTER[0][2] + _OUTER[1][2])]
#: CF6:5, from their table 3. Like any real scheme above order 4 it has an exponent that goes back.
CF6 = Magnus("cf6", 6, _symmetric(_OUTER, [_MIDDLE]), embedded=CF4)

SCHEMES = [CF4, CF6]
DEFAULT = "cf6"
