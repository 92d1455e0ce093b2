"""The integral over time of what the adjoint and the solution make of the parameters.

Clenshaw–Curtis panels are split until they pass. Their nodes include the ends, where a stiff
problem has layers that any inner node would miss.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..errors import ConvergenceError
from .functions import length, rough_like
from .tape import Changes, add_to

_DEGREE = 16
NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, _DEGREE))
_WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(_DEGREE + 1)]) @ _TO_CHEBYSHEV
#: The error is estimated as this share of the last two coefficients. A jump at an end, which is
#: the worst case, leaves half of that.
_TAIL_SHARE = 1 / 16
#: A panel at an end is cut at this node from the end, 0.146 of its length, to close in on a layer.
_GRADED = 4
#: Each panel may err by the tolerance of this share of what has been summed, beside its own.
_OF_THE_SUM = 0.05
_MOST_PANELS = 20_000


class Panel(NamedTuple):
    start: float
    end: float
    #: The solution at its start and the adjoint at its end.
    state: Any
    adjoint: Any


#: The solution and the adjoint at the nodes of a panel.
Sampler = Callable[[Panel], tuple[Sequence[Array], Sequence[Array]]]


class Integral:
    """A running sum over intervals, each within `rtol` of the integral of the integrand's norm.

    The integrand is ``contract(t, solution, adjoint)``, and its samples have the relative `noise`.
    """

    def __init__(
        self, engine: Backend, contract: Callable[..., Changes], rtol: float, noise: float
    ) -> None:
        self._engine, self._contract, self._rtol, self._noise = engine, contract, rtol, noise
        self.total: Changes = {}
        self._mass: dict[int, float] = {}

    def add(self, whole: Panel, sample: Sampler) -> None:
        panels = [whole]
        for _ in range(_MOST_PANELS):
            panel = panels.pop()
            states, adjoints = sample(panel)
            times = (panel.start + (panel.end - panel.start) * NODES).tolist()
            if not self._accept(times, states, adjoints):
                inner = [_GRADED] * (panel.start == whole.start)
                inner += [_DEGREE - _GRADED] * (panel.end == whole.end)
                cuts = [0, *(inner or [_DEGREE // 2]), _DEGREE]
                times[-1] = panel.end
                pairs = itertools.pairwise(cuts)
                copy = self._engine.copy  # a view would keep all the nodes alive
                panels += [
                    Panel(times[i], times[j], copy(states[i]), copy(adjoints[j])) for i, j in pairs
                ]
                # The long ones go first, so that the short ones are judged against their sum.
                panels.sort(key=lambda p: abs(p.end - p.start))
            if not panels:
                return
        raise ConvergenceError(
            "the gradient's integral over time does not converge; loosen rtol or shorten the time"
        )

    def _accept(self, times: list[float], states: Any, adjoints: Any) -> bool:
        engine, width = self._engine, times[-1] - times[0]
        sums: list[Changes] = [{}, {}, {}]
        mass: dict[int, float] = {}
        # The ends are taken just inside, where a break in the problem cannot be felt.
        nudge = np.copysign(min(4e-15 * max(map(abs, times)), abs(width) / 1e3), width)
        times = [times[0] + nudge, *times[1:-1], times[-1] - nudge]
        for k, t in enumerate(times):
            value = self._contract(t, states[k], adjoints[k])
            for total, weights in zip(sums, (_WEIGHTS, *_TO_CHEBYSHEV[-2:]), strict=True):
                add_to(total, value, width * float(weights[k]))
            for slot, x in value.items():
                mass[slot] = mass.get(slot, 0.0) + abs(width) * _WEIGHTS[k] * length(engine, x)
        if not np.isfinite([*mass.values()]).all():
            raise ConvergenceError(
                "the derivative is NaN or Inf; check the function's own gradient"
            )
        noise: Changes | None = None
        for slot in mass:
            error = _TAIL_SHARE * sum(length(engine, tail[slot]) for tail in sums[1:])
            if error > self._rtol * (mass[slot] + _OF_THE_SUM * self._mass.get(slot, 0.0)):
                noise = noise or self._noise_at(times, states, adjoints)
                if error > _TAIL_SHARE * abs(width) * length(engine, noise[slot]):
                    return False
        add_to(self.total, sums[0])
        add_to(self._mass, mass)
        return True

    def _noise_at(self, times: list[float], states: Any, adjoints: Any) -> Changes:
        """What the samples' own errors make of the integrand, which may cancel to less."""
        engine, k = self._engine, _DEGREE // 2
        pair = states[k], adjoints[k]
        moved = [x + self._noise * abs(x) * rough_like(engine, x, i) for i, x in enumerate(pair)]
        change = self._contract(times[k], *moved)
        add_to(change, self._contract(times[k], *pair), -1.0)
        return change
