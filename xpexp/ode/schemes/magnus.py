"""Commutator-free Magnus schemes for y' = A(t) y.

Over a step, write A(t) = Σ A_n P_n in Legendre polynomials, so that A_n is of order hⁿ. The flow is
exp(Ω), where Ω = h A_0 − (h²/6) [A_0, A_1] + ... holds commutators. A product of exponentials of
plain combinations of the A_n makes the same commutators, by the Baker–Campbell–Hausdorff formula,
and each factor is as sparse as A. Gauss's rule gives the A_n from samples of A.

The form and the coefficients are those of Alvermann and Fehske, J. Comput. Phys. 230 (2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._lazy import cached_property
from ...backend import Array
from ...errors import InputError
from ..systems.driven import DrivenSystem
from .base import Result, Scheme, Step

#: Two half steps err by a fifteenth of their difference from a whole one at order 4. A stiff
#: problem may show order 2, where it is a third.
DOUBLING = 1 / 3


class _Quadrature(NamedTuple):
    #: Gauss's, on [0, 1].
    nodes: np.ndarray
    #: Each exponent's weights on the samples there, in order of application.
    rows: np.ndarray


class _Advanced(NamedTuple):
    y: Array
    #: Those of A that it took, by their fractions of the step.
    samples: dict[float, object]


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

    @cached_property
    def _quadrature(self) -> _Quadrature:
        """A_n = (2n + 1) ∫₀¹ P_n A."""
        count = self.order // 2
        x, weights = np.polynomial.legendre.leggauss(count)
        moments = np.polynomial.legendre.legvander(x, count - 1).T * weights / 2
        rows = np.array(self.table) * (2 * np.arange(count) + 1) @ moments
        return _Quadrature((x + 1) / 2, rows[::-1])

    def _advance(self, step: Step, y: Array, start: float, stop: float) -> _Advanced:
        """From one fraction of the step to another."""
        system = _system_of(step)
        nodes, rows = self._quadrature
        fractions = (start + (stop - start) * nodes).tolist()
        samples = [system.sample(step, s) for s in fractions]
        h = (stop - start) * step.h
        for i, row in enumerate(rows):
            [y] = system.exponentials(step, h, row, samples, y, f"{self.name} {i}")
        return _Advanced(y, dict(zip(fractions, samples, strict=True)))

    def step(self, step: Step) -> Result:
        backend = step.point.backend
        start = step.point.y
        whole = self._advance(step, start, 0, 1)
        if not step.estimate:
            return Result(whole.y, lambda at: [self._advance(step, start, 0, s).y for s in at])

        # The two solutions sample A at different times, so their difference shows quadrature too.
        if self.embedded is not None:
            y = whole.y
            lower = self.embedded._advance(step, start, 0, 1)
            seen = whole.samples | lower.samples
            error = backend.combine([1, -1], [y, lower.y])
        else:
            first = self._advance(step, start, 0, 0.5)
            second = self._advance(step, first.y, 0.5, 1)
            y = second.y
            seen = whole.samples | first.samples | second.samples
            error = backend.combine([DOUBLING, -DOUBLING], [y, whole.y])

        def path(fractions: Sequence[float]) -> list[Array]:
            cheaper = self.embedded or self
            states = [start]
            for before, s in zip([0, *fractions], fractions, strict=False):
                states.append(cheaper._advance(step, states[-1], before, s).y)
            return states[1:]

        return Result(y, path, [error, *_system_of(step).unseen(step, seen, y)])


def _system_of(step: Step) -> DrivenSystem[object]:
    system = step.point.system
    assert isinstance(system, DrivenSystem)
    return system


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
