"""Where a step of a sweep samples A, and what it makes of the samples.

The schemes, their estimates and the scan for pulses are those of a single solve: see
`xpexp.ode.schemes.magnus` and `xpexp.ode.systems.linear`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..backend import Array, Backend
from ..backend.contract import precision
from ..ode.looks import shares
from ..ode.schemes.magnus import DOUBLING, Magnus
from .generator import Generator, mixed

#: So many looks at A are held at once.
_HELD_LOOKS = 64
#: Interpolation errs by this many units of rounding where there is nothing to find.
_NOISE = 500


class Piece(NamedTuple):
    """A product of exponentials. Exponent i is Σ_m weights[i, m] A(times[m])."""

    weights: np.ndarray
    times: list[float]
    #: Each term's function at those times.
    values: list[Array | None]


class _Part(NamedTuple):
    """A scheme on a part of the step."""

    scheme: Magnus
    start: float
    length: float


class Plan:
    def __init__(self, scheme: Magnus, estimates: bool) -> None:
        self.scheme = scheme
        self.estimates = estimates
        #: The error is this times the difference of two solutions, of which the first is kept.
        self.weight = 1.0
        self._kept = [_Part(scheme, 0, 1)]
        self._other = []
        if estimates and scheme.embedded is not None:
            self._other = [_Part(scheme.embedded, 0, 1)]
        elif estimates:
            self.weight = DOUBLING
            self._other = self._kept
            self._kept = [_Part(scheme, 0, 0.5), _Part(scheme, 0.5, 0.5)]
        parts = self._kept + self._other
        nodes = [part.start + part.length * part.scheme._quadrature.nodes for part in parts]
        #: The fractions of the step at which A is sampled: each part's nodes, and then the ends.
        self.fractions = np.concatenate([*nodes, [0.0, 1.0] if estimates else []])
        count = len(self.fractions)
        self._to_chebyshev = np.linalg.inv(chebvander(2 * self.fractions - 1, count - 1))

    def pieces(
        self, h: float, times: list[float], values: Sequence[Array | None]
    ) -> tuple[list[Piece], list[Piece]]:
        """Those of the two solutions, from the samples at `fractions`."""
        pieces = []
        first = 0
        for part in self._kept + self._other:
            rows = part.scheme._quadrature.rows
            own = slice(first, first + rows.shape[1])
            samples = [x if x is None else x[own, ...] for x in values]
            pieces.append(Piece(h * part.length * rows, times[own], samples))
            first = own.stop
        return pieces[: len(self._kept)], pieces[len(self._kept) :]

    def interpolation(self, fractions: np.ndarray) -> np.ndarray:
        """For each fraction, a row of weights on the samples."""
        degrees = np.arange(len(self.fractions))
        return np.cos(np.arccos(2 * fractions - 1)[:, None] * degrees) @ self._to_chebyshev


def scan(
    backend: Backend,
    generator: Generator,
    plan: Plan,
    known: Sequence[Array | None],
    looks: np.ndarray,
    times_at: Callable[[np.ndarray], list[float]],
) -> Array | None:
    """The mean over a step of |A − the polynomial through its samples|. None if A is constant."""
    xp = backend.xp
    varying = [(j, samples) for j, samples in enumerate(known) if samples is not None]
    if not varying:
        return None
    parts = backend.asarray(shares(looks), np.finfo(generator.dtype).dtype)[:, None, None, None]
    means: list[Any] = [0] * len(known)
    for first in range(0, len(looks), _HELD_LOOKS):
        held = slice(first, min(first + _HELD_LOOKS, len(looks)))
        fractions = looks[held]
        weights = backend.asarray(plan.interpolation(fractions), generator.dtype)
        seen: list[Any] = generator.values(times_at(fractions))
        for j, samples in varying:
            gaps = xp.abs(seen[j] - mixed(backend, weights, samples))
            means[j] = means[j] + xp.sum(parts[held, ...] * gaps, axis=0)
    missed: Any = 0
    for j, samples in varying:
        noise = _NOISE * precision(generator.dtype) * xp.max(xp.abs(samples), axis=0)
        mean = xp.where(means[j] < noise, xp.zeros_like(means[j]), means[j])
        matrices = generator.matrices[j]
        missed = missed + (mean if matrices is None else mean * xp.abs(matrices))
    return missed
