"""The solution between steps.

Within a step it is the scheme's own formula at a fraction θ of the step, φ functions included. That
holds for stiff problems, where a polynomial through the ends would not.
"""

import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..errors import InputError
from .integrator import Integrator
from .step import Step, Vectors
from .system import Point, System


class Segment:
    """One accepted step. After `release`, its Jacobian is made again when it is needed."""

    def __init__(self, integrator: Integrator) -> None:
        assert integrator.latest is not None
        step, result = integrator.latest.step, integrator.latest.result
        self._system = integrator.system
        self.start, self.end = step.point.t, integrator.t
        self.ends = step.point.y, integrator.y
        self._h, self._tolerance = step.h, step.tolerance
        # A copy, so that asking for output does not change later steps.
        self._solver, self._workspace = integrator.solver.fork(), integrator.workspace
        self._vectors: Vectors | None = result.interpolant() if result.interpolant else None
        self._point: Point | None = step.point

    def release(self) -> None:
        self._point, self._solver = None, self._solver.fork()

    def states(self, times: Sequence[float]) -> list[Array]:
        """The system's own states at `times`, which lie within the step."""
        found = {self.start: self.ends[0], self.end: self.ends[1]}
        inner = sorted({t for t in times if t not in found}, key=lambda t: abs(t - self.start))
        if inner:
            point = self._point = self._point or self._system.point(self.start, self.ends[0])
            fractions = [(t - self.start) / self._h for t in inner]
            if self._vectors is None:
                values = self._hermite(point, fractions)
            else:
                step = Step(point, self._h, self._tolerance, self._solver, self._workspace)
                changes = step.phi("output", step.with_forcing(self._vectors), fractions)
                values = [point.moved([change]) for change in changes]
            found.update(zip(inner, values, strict=True))
        return [found[t] for t in times]

    def _hermite(self, point: Point, fractions: list[float]) -> list[Array]:
        """For an explicit scheme, whose steps resolve every mode."""
        h, slopes = self._h, (point.slope, self._system.rhs(self.end, self.ends[1]))
        weights = [
            (
                (1 + 2 * s) * (1 - s) ** 2,
                s * s * (3 - 2 * s),
                h * s * (1 - s) ** 2,
                h * s * s * (s - 1),
            )
            for s in fractions
        ]
        return [self._system.backend.combine(w, [*self.ends, *slopes]) for w in weights]


class DenseSolution:
    """``sol(t)`` is the state at a time, or the states at several as columns."""

    def __init__(self, system: System, t: float, state: Array) -> None:
        self._system, self._first = system, state
        self._segments: list[Segment] = []
        self._open: Segment | None = None
        #: The ends of the steps.
        self.ts = [t]

    @property
    def t_min(self) -> float:
        return min(self.ts[0], self.ts[-1])

    @property
    def t_max(self) -> float:
        return max(self.ts[0], self.ts[-1])

    def _append(self, segment: Segment, end: float) -> None:
        self._use(segment)
        self._segments.append(segment)
        self.ts.append(end)

    def _use(self, segment: Segment | None) -> None:
        """Keep one Jacobian at a time."""
        if self._open is not None and self._open is not segment:
            self._open.release()
        self._open = segment

    def __call__(self, t: Any) -> Array:
        times, system = np.asarray(t, dtype=float), self._system
        slack = 4 * np.spacing(max(abs(self.t_min), abs(self.t_max)))
        if times.ndim > 1 or not np.all(
            (self.t_min - slack <= times) & (times <= self.t_max + slack)
        ):
            raise InputError(
                f"t must be a time or a sequence of times within [{self.t_min}, {self.t_max}]"
            )
        wanted = np.clip(times.ravel(), self.t_min, self.t_max).tolist()
        by_segment: dict[int, list[float]] = {}
        sign = 1 if self.ts[-1] > self.ts[0] else -1
        for time in wanted:
            index = bisect.bisect_left(self.ts, sign * time, key=lambda end: sign * end)
            by_segment.setdefault(index - 1, []).append(time)
        found = dict.fromkeys(by_segment.pop(-1, []), self._first)
        with system.backend.working():
            for index, inside in by_segment.items():
                segment = self._segments[index]
                self._use(segment)
                found.update(zip(inside, segment.states(inside), strict=True))
            states = [system.decode(found[time]) for time in wanted]
        return columns(system, states, self._first) if times.ndim else states[0]


def columns(system: System, arrays: list[Array], like: Array) -> Array:
    """Decoded states side by side. `like` is an encoded one, which gives the shape of none."""
    if arrays:
        return system.backend.xp.stack(arrays).T
    return system.decode(like)[:, None][:, :0]
