"""What the linearised equations need of a run: its Jacobian at two moments of each step.

The tangent obeys x′ = J(t) x. Over a step of length h, with J₁ and J₂ at the Gauss points, the
commutator-free Magnus scheme of order 4 (Blanes and Moan, Appl. Numer. Math. 56, 2006) is

    x⁺ = exp(h/2 (β J₁ + α J₂)) exp(h/2 (α J₁ + β J₂)) x,        α, β = 1/2 ± √3/3.

J is affine in the state, so each exponent is the Jacobian at one blend of two states.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..backend import Array
from ..errors import DerivativeError
from ..ode.integrator import Integrator
from .forced_systems import ForcedSystem
from .forcing import Expansion, LocalDerivative, blend
from .model import Model
from .stepping import Settings, Simulation
from .switches import refuse_jumps
from .systems import PackedSystem

_GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
_ALPHA = 0.5 + math.sqrt(3) / 3
_BETA = 1 - _ALPHA
#: A part of the run that is repeated must end within this fraction of where it first did.
_REPEATED = 1e-9


class HalfStep(NamedTuple):
    length: float
    #: Packed.
    state: Array
    #: ∂f/∂y of the forcing.
    derivative: LocalDerivative | None


@dataclass
class _Segment:
    """Steps whose half steps are in memory together, and the checkpoint that repeats them."""

    start: Integrator
    #: For each step, the time that it may not pass, if there is one.
    limits: list[float | None] = field(default_factory=list)
    #: The norm of the state at its end.
    norm: float = 0.0


class Trajectory(Simulation):
    """A simulation to `end` that keeps about `memory` bytes of half steps, and checkpoints."""

    def __init__(self, model: Model, settings: Settings, end: float, memory: float) -> None:
        super().__init__(model, settings)
        self._end = end
        self._memory = memory
        self._segments: list[_Segment] = []
        self._kept_segment: _Segment | None = None
        self._kept: list[HalfStep] = []
        self._bytes = math.inf

    def step(self, integrator: Integrator, limit: float | None) -> None:
        if limit not in (None, self._end):  # a side branch to a snapshot
            super().step(integrator, limit)
            return
        # With no segment shorter than their number, n steps need at most √(2n) checkpoints.
        if self._bytes >= self._memory and len(self._kept) >= 2 * len(self._segments):
            start = integrator.branch()
            start.latest = None
            self._kept_segment = _Segment(start)
            self._segments.append(self._kept_segment)
            self._kept = []
            self._bytes = 0
        segment = self._segments[-1]
        halves = self._halves(integrator, limit)
        segment.limits.append(limit)
        segment.norm = self.model.backend.norm(integrator.y)
        self._kept += halves
        # Counted from the whole grid, so that all ranks agree.
        share = 8 * self.system.total_size / self.model.backend.team.size
        for half in halves:
            self._bytes += share * (1 + (half.derivative.entries_per_row if half.derivative else 0))

    def _halves(self, integrator: Integrator, limit: float | None) -> list[HalfStep]:
        """Take one step."""
        super().step(integrator, limit)
        assert integrator.latest is not None
        step, result = integrator.latest
        system = self.system
        states = step.path(result)(_GAUSS)
        derivatives: list[LocalDerivative | None] = [None, None]
        if isinstance(system, ForcedSystem):
            derivatives = [
                Expansion(
                    system.forcing, step.point.t + c * step.h, system.decode(y)
                ).local_jacobian()
                for c, y in zip(_GAUSS, states, strict=True)
            ]
            ends = system.decode(step.point.y), system.decode(result.y)
            refuse_jumps(system.forcing, step.point.t + step.h / 2, *ends)
        if not isinstance(system, PackedSystem):
            states = [*map(self.model._discrete.fused.pack, states)]
        return [
            HalfStep(
                step.h / 2, system.backend.combine(weights, states), blend(weights, derivatives)
            )
            for weights in ((_ALPHA, _BETA), (_BETA, _ALPHA))
        ]

    def half_steps(self, backwards: bool) -> Iterator[HalfStep]:
        direction = -1 if backwards else 1
        for segment in self._segments[::direction]:
            if segment is not self._kept_segment:
                self._repeat(segment)
            yield from self._kept[::direction]

    def _repeat(self, segment: _Segment) -> None:
        self._kept_segment = None
        self._kept = []
        integrator = segment.start.branch()
        for limit in segment.limits:
            self._kept += self._halves(integrator, limit)
        if not math.isclose(self.model.backend.norm(integrator.y), segment.norm, rel_tol=_REPEATED):
            raise DerivativeError(
                "the forcing has changed since the run, which has to be repeated from its "
                "checkpoints; keep the forcing as it was, or give linearise more memory"
            )
        self._kept_segment = segment
