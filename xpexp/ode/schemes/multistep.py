"""The EPI schemes: one φ action and one evaluation a step, with earlier states for the order.

The notation is that of `rosenbrock`. The remainder N(y(t + θ h)) − N(u) vanishes to second order at
θ = 0, and the earlier states give its values R_i at θ = −1, −2, ... for one product each. The
polynomial through m of them, which starts at θ², integrates to a scheme of order m + 2. The
published weights meet the same classical conditions with φ functions of lower order. They hold for
a whole step alone, so the polynomial's own weights serve for a part of one.

epi3 is that of Tokman, J. Comput. Phys. 213 (2006), and the others are from Gaudreault, Charron,
Dallerit and Tokman, J. Comput. Phys. 449 (2022).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._lazy import cached_property
from ...backend import Array
from ...phi.step_functions import Action, weight_table
from .base import Result, Scheme, Step
from .rosenbrock import EXPRB2, EXPRB53, FIRST_REMAINDER, Tableau, first_sources, with_euler
from .tableau import Weights


@dataclass(frozen=True, eq=False)
class Multistep(Scheme):
    """u⁺ = E(1) + h Σ_k φ_k Σ_i weights[k][i] R_i, with R_i = N(u_{n−i}) − N(u) at constant h."""

    name: str
    order: int
    weights: Weights
    #: Takes the first steps, until there is enough history.
    starter: Tableau

    @property
    def depth(self) -> int:
        return self.order - 2

    def interpolating_weights(self) -> Weights:
        """Those of the polynomial through the history, which hold for any part of a step."""
        powers = np.arange(2, self.depth + 2)
        inverse = np.linalg.inv((-np.arange(1.0, self.depth + 1)[:, None]) ** powers)
        return {int(q) + 1: math.factorial(q) * r for q, r in zip(powers, inverse, strict=True)}

    @cached_property
    def _whole_step(self) -> Action:
        return _increment(self.weights)

    @cached_property
    def _any_part(self) -> Action:
        return _increment(self.interpolating_weights())

    def step(self, step: Step) -> Result:
        if len(step.history) < self.depth:
            return self.starter.step(step)
        point = step.point
        backend = point.backend
        h = step.spacing
        functions = step.linearised(h)
        sources = first_sources(step, h)
        remainders = []
        for i, past in enumerate(step.history, start=1):
            change = backend.combine([1, -1], [past.y, point.y], point.dtype)
            remainders.append(point.remainder(-i * h, change, past.rhs))
        sources += remainders

        part = step.h / h
        action = self._whole_step if part == 1 else self._any_part.at([part], "solution")
        [increment] = functions.each(action, sources)

        def path(fractions: Sequence[float]) -> list[Array]:
            """The polynomial's solution, plus a linear term so that it ends where the step does."""
            times = sorted({*(part * s for s in fractions), part})
            changes = functions.each(self._any_part.at(times), sources)
            gap = backend.combine([1, -1], [increment, changes[-1]])
            return [point.moved([x, s * gap]) for s, x in zip(fractions, changes, strict=False)]

        # The correction to E(1) is about (2/3) h φ₂(hJ) R₁, and ‖φ₂(hJ)‖ ≤ 1/2 for a stable J. So
        # h R₁ / 3 stands for it, and no second φ action is needed.
        correction = backend.combine([h / 3], remainders[:1], point.dtype)
        return Result(point.moved([increment]), path, measured=[increment, correction])


def _increment(weights: Weights) -> Action:
    return Action(with_euler(weight_table(weights, FIRST_REMAINDER)), slot="solution")


# A fixed number of starting steps may be one order lower than the scheme.
EPI3 = Multistep("epi3", order=3, weights={2: [2 / 3]}, starter=EXPRB2)

EPI4 = Multistep(
    "epi4", order=4, weights={2: [-3 / 10, 3 / 40], 3: [32 / 5, -11 / 10]}, starter=EXPRB53
)

EPI5 = Multistep(
    "epi5",
    order=5,
    weights={2: [-4 / 5, 2 / 5, -4 / 45], 3: [12, -9 / 2, 8 / 9], 4: [3, 0, -1 / 3]},
    starter=EXPRB53,
)

EPI6 = Multistep(
    "epi6",
    order=6,
    weights={
        2: [-49 / 60, 351 / 560, -359 / 1260, 367 / 6720],
        3: [92 / 7, -99 / 14, 176 / 63, -1 / 2],
        4: [485 / 21, -151 / 14, 23 / 9, -31 / 168],
    },
    starter=EXPRB53,
)

SCHEMES = [EPI3, EPI4, EPI5, EPI6]
