"""The derivative of an initial-value problem, by an adjoint with checkpoints.

The solution is never run backwards, which a stiff problem forbids. From each checkpoint, latest
first, it is solved forwards again with dense output, and the adjoint is solved back along it with
the same exponential schemes. The tangent goes forwards along the same stretches.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..errors import ConvergenceError
from ..ode import OdeResult, Stepper
from ..ode.call import IvpCall
from ..ode.output.dense import DenseSolution
from ..ode.run import run_from
from ..phi.arguments import read_times
from .dynamics import Dynamics
from .functions import length
from .quadrature import NODES, Integral, Panel
from .tape import Changes, Input

#: A step's dense output holds nine states. So that it weighs as much as the checkpoints do, there
#: are up to this many times as many of them as there are steps between two.
_CHECKPOINTS_A_STEP = 16
#: The least steps between checkpoints. Each stretch starts the solver anew.
_LEAST_STRIDE = 8
#: An entry of the adjoint or the tangent below this share of the others is held to their error.
_SMALL = 1e-2
#: A tangent that comes out this many times below its guessed size is solved again.
_OVERESTIMATE = 30.0


class Checkpoints:
    """Keeps between 3√N and 6√N of the N states that it is shown, evenly spaced."""

    def __init__(self, t: float, y: Array) -> None:
        self.kept, self._stride = [(0, t, y)], _LEAST_STRIDE
        self.times = [t]

    def see(self, t: float, y: Array) -> None:
        self.times.append(t)
        if (count := len(self.times) - 1) % self._stride == 0:
            self.kept.append((count, t, y))
        if len(self.kept) > _CHECKPOINTS_A_STEP * self._stride + 1:
            self.kept, self._stride = self.kept[::2], 2 * self._stride

    def stretches(self) -> list[tuple[list[float], Array]]:
        """The times of the steps from each checkpoint to the next, and the state at the first."""
        ends = [*(count for count, _, _ in self.kept[1:]), len(self.times) - 1]
        pairs = zip(self.kept, ends, strict=True)
        return [(self.times[first : last + 1], y) for (first, _, y), last in pairs if last > first]


class FlowRule:
    def __init__(
        self, dynamics: Dynamics, y0: Input, checkpoints: Checkpoints, result: OdeResult
    ) -> None:
        self._dynamics, self._tape, self._engine = dynamics, dynamics.tape, dynamics.engine
        self._y0, self._checkpoints, self._times = y0, checkpoints, result.t.tolist()
        self._failure = None if result.success else result.message
        self._dtype = self._engine.dtype_of(result.y)
        self._rtol, self._settled = dynamics.rtol(self._dtype), False
        self._breaks = np.atleast_1d(read_times(dynamics.options.get("breaks", ()))).tolist()
        self.value = self._tape.outward(result.y)

    def _stretches(self) -> list[tuple[list[float], Array]]:
        if self._failure is not None:
            raise ConvergenceError(f"the solution failed, so it has no derivative. {self._failure}")
        engine, stretches = self._engine, self._checkpoints.stretches()
        if stretches and not self._settled:
            points = [
                (times[0] + 0.38 * (times[-1] - times[0]), engine.asarray(y, self._dtype))
                for times, y in (stretches[0], stretches[-1])[: len(stretches)]
            ]
            self._dynamics.settle(stretches[0][1], self._dtype, points)
        self._settled = True
        return stretches

    def _path(self, times: list[float], y: Array) -> DenseSolution:
        y = self._engine.asarray(y, self._dtype)
        stepper = self._dynamics.stepper(times[0], times[-1], y, **self._opening(times))
        stepper._stop_at(times)
        output = IvpCall(A=(), t_span=(times[0], times[-1]), y0=y, t_eval=[], dense_output=True)
        result = run_from(output, stepper._integrator)
        if not result.success or result.sol is None:
            raise ConvergenceError(f"the solution could not be repeated. {result.message}")
        return result.sol

    def _opening(self, times: Sequence[float]) -> dict[str, Any]:
        fixed = self._dynamics.options.get("dt") is not None
        return {} if fixed else {"first_step": abs(times[1] - times[0])}

    def _legs(self, times: list[float], backwards: bool) -> Iterator[list[float]]:
        """The times of a stretch, cut at the outputs and the breaks within it."""
        low, high = sorted((times[0], times[-1]))
        cuts = {times[0], times[-1], *(t for t in (*self._times, *self._breaks) if low < t < high)}
        falling = (times[0] > times[-1]) != backwards
        for start, end in itertools.pairwise(sorted(cuts, reverse=falling)):
            inside = [t for t in times if min(start, end) < t < max(start, end)]
            yield [start, *sorted(inside, reverse=falling), end]

    def _steps(self, stepper: Stepper, leg: list[float], name: str) -> Iterator[float]:
        """Gives each step's start. It stops where the solution did, which saw F's features."""
        stepper._stop_at(leg)
        while stepper.status == "running":
            start = stepper.t
            if (failure := stepper.step()) is not None:
                raise ConvergenceError(f"the {name} could not be solved. {failure}")
            yield start

    def _atol(self, size: float) -> float:
        return _SMALL * self._rtol * size / math.sqrt(math.prod(self.value.shape[:-1])) or 1e-30

    def pull(self, cotangent: Any) -> list[Any]:
        engine, dynamics = self._engine, self._dynamics
        w = engine.asarray(self._tape.inward(cotangent), self._dtype)
        places = {t: k for k, t in enumerate(self._times)}
        has_parameters = len(self._tape.inputs) > (self._y0.slot is not None)
        integral = Integral(engine, dynamics.pull, self._rtol, self._rtol)
        costate = engine.asarray(np.zeros(tuple(w.shape[:-1]), self._dtype))

        def jumped(t: float) -> Array:
            return costate + w[..., places[t]] if t in places else costate

        with engine.working():
            for times, y in reversed(self._stretches()):
                path = None
                for leg in self._legs(times, backwards=True):
                    if not (size := length(engine, costate := jumped(leg[0]))):
                        continue
                    path = path or self._path(times, y)
                    options = {"rtol": self._rtol, "atol": self._atol(size), **self._opening(leg)}
                    stepper = dynamics.adjoint(path, leg[0], leg[-1], costate, **options)
                    for start in self._steps(stepper, leg, "adjoint"):
                        if has_parameters:
                            sampler = self._sampler(path, stepper.dense_output())
                            integral.add(Panel(stepper.t, start, None, None), sampler)
                    costate = stepper.y
            costate = jumped(self._checkpoints.times[0])
        return self._tape.gradients(integral.total | self._y0.gradient(costate))

    def _sampler(self, *paths: DenseSolution) -> Any:
        def sample(panel: Panel) -> list[list[Array]]:
            times = panel.start + (panel.end - panel.start) * NODES
            both = [path(times) for path in paths]
            return [[self._engine.asarray(x[..., k]) for k in range(len(times))] for x in both]

        return sample

    def push(self, tangents: Sequence[Any]) -> Any:
        engine, changes = self._engine, self._tape.changes(tangents)
        z = changes.pop(self._y0.slot, np.zeros(tuple(self.value.shape[:-1])))  # type: ignore[arg-type]
        found = {self._checkpoints.times[0]: (z := engine.asarray(z, self._dtype))}
        with engine.working():
            for times, y in self._stretches():
                path = self._path(times, y)
                for leg in self._legs(times, backwards=False):
                    z = self._tangent(path, leg, z, changes)
                    if leg[-1] in self._times:
                        found[leg[-1]] = z
        columns = [found[t] for t in self._times]
        return self._tape.outward(engine.xp.stack(columns, axis=-1)) if columns else 0 * self.value

    def _tangent(self, path: DenseSolution, leg: list[float], z: Array, changes: Changes) -> Array:
        engine, (fun, options) = self._engine, self._dynamics.tangent(path, changes)
        span, zero = leg[-1] - leg[0], 0 * z
        forced = max(length(engine, fun(leg[0] + s * span, zero)) for s in (0.1, 0.5, 0.9))
        size = length(engine, z) + abs(span) * forced
        options |= {"rtol": self._rtol} | (
            {} if "dt" in options else {"first_step": abs(leg[1] - leg[0])}
        )
        for attempt in range(3):
            stepper = Stepper(fun, leg[0], z, leg[-1], atol=self._atol(size), **options)
            # If the forcing is no more than rounding, a smaller size cannot be met.
            with contextlib.suppress(*[ConvergenceError] * (attempt > 0)):
                sizes = [length(engine, stepper.y) for _ in self._steps(stepper, leg, "tangent")]
                end = stepper.y
            if stepper.status != "finished" or not 0 < max(sizes) < size / _OVERESTIMATE:
                break
            size = max(sizes)
        return end
