"""The EPI schemes: one φ action and one evaluation a step, with earlier states for the order.

epi3 is that of Tokman, J. Comput. Phys. 213 (2006), and the others are from Gaudreault, Charron,
Dallerit and Tokman, J. Comput. Phys. 449 (2022). The notation is that of `rosenbrock`.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backend import Array
from ...phi.step_functions import Action, weight_table
from .base import Result, Scheme, Step
from .rosenbrock import (
    EXPRB2,
    EXPRB53,
    FIRST_REMAINDER,
    Tableau,
    Weights,
    first_sources,
    with_euler,
)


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

    @functools.cached_property
    def _actions(self) -> list[Action]:
        tables = (
            weight_table(w, FIRST_REMAINDER) for w in (self.weights, self.interpolating_weights())
        )
        return [Action(with_euler(table), slot="solution") for table in tables]

    def step(self, step: Step) -> Result:
        if len(step.history) < self.depth:
            return self.starter.step(step)
        point, h, backend = step.point, step.spacing, step.point.backend
        actions, sources, part = step.linearised(h), first_sources(step, h), step.h / h
        for i, (y, rhs) in enumerate(step.history, start=1):
            change = backend.combine([1, -1], [y, point.y], point.dtype)
            sources.append(point.remainder(-i * h, change, rhs))
        whole, interpolating = self._actions
        [increment] = actions.each(
            whole if part == 1 else interpolating.at([part], "solution"), sources
        )

        def path(fractions: Sequence[float]) -> list[Array]:
            """The polynomial's solution, tilted to end where the step does."""
            times = sorted({*(part * s for s in fractions), part})
            changes = actions.each(interpolating.at(times), sources)
            gap = backend.combine([1, -1], [increment, changes[-1]])
            return [point.moved([x, s * gap]) for s, x in zip(fractions, changes, strict=False)]

        # ‖φ₂(hJ) r‖ ≤ ‖r‖/2 for a stable J, so the remainder r bounds the correction and no second
        # φ action is needed.
        correction = backend.combine([h / 3], [sources[FIRST_REMAINDER]], point.dtype)  # type: ignore[list-item]
        return Result(point.moved([increment]), path, measured=[increment, correction])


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
