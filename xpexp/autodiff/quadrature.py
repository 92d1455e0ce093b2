"""The integral over time of what the adjoint and the solution make of the parameters.

Clenshaw–Curtis panels are split until they pass. Their nodes include the ends, where a stiff
problem has layers that any inner node would miss.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..errors import ConvergenceError
from .bridge import Changes, add_to
from .probes import length, random_like

_DEGREE = 16
NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
#: The longest distance between two of them.
LONGEST_GAP = float(np.diff(NODES).max())
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, _DEGREE))
_WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(_DEGREE + 1)]) @ _TO_CHEBYSHEV
#: The error is estimated as this fraction of the last two coefficients. A jump at an end, which is
#: the worst case, leaves half of that.
_TAIL_FRACTION = 1 / 16
#: A panel at an end is cut at this node from the end, 0.146 of its length, to close in on a layer.
_GRADED = 4
#: Each panel may err by the tolerance of this fraction of what has been summed, beside its own.
_OF_THE_SUM = 0.05
_MOST_PANELS = 20_000


class Panel(NamedTuple):
    start: float
    end: float
    #: The solution at its start and the adjoint at its end, for a sampler that needs them.
    state: Array | None = None
    adjoint: Array | None = None


class Samples(NamedTuple):
    """The solution and the adjoint at the nodes of a panel."""

    states: Sequence[Array]
    adjoints: Sequence[Array]


#: (t, solution, adjoint) -> the integrand.
Integrand = Callable[[float, Array, Array], Changes]


class Integral:
    """A running sum over intervals, each within `rtol` of the integral of the integrand's norm.

    The samples have the relative error `noise`.
    """

    def __init__(self, engine: Backend, integrand: Integrand, rtol: float, noise: float) -> None:
        self._engine = engine
        self._integrand = integrand
        self._rtol = rtol
        self._noise = noise
        self.total: Changes = {}
        #: For each input, the integral of the integrand's norm.
        self._mass: dict[int, float] = {}

    def add(self, whole: Panel, sample: Callable[[Panel], Samples]) -> None:
        copy = self._engine.copy  # a view would keep all the nodes alive
        panels = [whole]
        for _ in range(_MOST_PANELS):
            panel = panels.pop()
            samples = sample(panel)
            times = (panel.start + (panel.end - panel.start) * NODES).tolist()
            times[-1] = panel.end
            if not self._accept(times, samples):
                for i, j in itertools.pairwise(_cuts(panel, whole)):
                    ends = copy(samples.states[i]), copy(samples.adjoints[j])
                    panels.append(Panel(times[i], times[j], *ends))
                # The long ones go first, so that the short ones are judged against their sum.
                panels.sort(key=lambda each: abs(each.end - each.start))
            if not panels:
                return
        raise ConvergenceError(
            "the gradient's integral over time does not converge; loosen rtol or shorten the time"
        )

    def _accept(self, times: list[float], samples: Samples) -> bool:
        """Add the panel to the total, if its error allows."""
        engine = self._engine
        width = times[-1] - times[0]
        # The ends are taken just inside, where a break in the problem cannot be felt.
        nudge = math.copysign(min(4e-15 * max(map(abs, times)), abs(width) / 1e3), width)
        times = [times[0] + nudge, *times[1:-1], times[-1] - nudge]
        integral: Changes = {}
        last_coefficients: list[Changes] = [{}, {}]
        mass: dict[int, float] = {}
        for k, t in enumerate(times):
            value = self._integrand(t, samples.states[k], samples.adjoints[k])
            add_to(integral, value, width * float(_WEIGHTS[k]))
            for coefficient, weights in zip(last_coefficients, _TO_CHEBYSHEV[-2:], strict=True):
                add_to(coefficient, value, width * float(weights[k]))
            norms = {index: length(engine, x) for index, x in value.items()}
            add_to(mass, norms, abs(width) * float(_WEIGHTS[k]))
        if not np.isfinite([*mass.values()]).all():
            raise ConvergenceError(
                "the derivative is NaN or Inf; check the function's own gradient"
            )
        noise: Changes | None = None
        for index in mass:
            error = _TAIL_FRACTION * sum(length(engine, each[index]) for each in last_coefficients)
            if error > self._rtol * (mass[index] + _OF_THE_SUM * self._mass.get(index, 0.0)):
                noise = noise or self._noise_at(times, samples)
                if error > _TAIL_FRACTION * abs(width) * length(engine, noise[index]):
                    return False
        add_to(self.total, integral)
        add_to(self._mass, mass)
        return True

    def _noise_at(self, times: list[float], samples: Samples) -> Changes:
        """What the samples' own errors make of the integrand, which may cancel to less."""
        k = _DEGREE // 2
        pair = samples.states[k], samples.adjoints[k]
        moved = [
            x + self._noise * abs(x) * random_like(self._engine, x, salt)
            for salt, x in enumerate(pair)
        ]
        change = self._integrand(times[k], *moved)
        add_to(change, self._integrand(times[k], *pair), -1.0)
        return change


def _cuts(panel: Panel, whole: Panel) -> list[int]:
    """The nodes at which to split a panel."""
    inner = []
    if panel.start == whole.start:
        inner.append(_GRADED)
    if panel.end == whole.end:
        inner.append(_DEGREE - _GRADED)
    return [0, *(inner or [_DEGREE // 2]), _DEGREE]
