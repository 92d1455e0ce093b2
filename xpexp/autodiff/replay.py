"""The solution again, a stretch at a time, from checkpoints."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..errors import ConvergenceError
from ..ode.assemble import assemble
from ..ode.call import IvpCall
from ..ode.integrator import Integrator
from ..ode.output.dense import DenseSolution
from ..ode.run import run_from
from .dynamics import Dynamics
from .function import has_changed
from .probes import beside

#: A step's dense output holds nine states. So that it weighs as much as the checkpoints do, there
#: are up to this many times as many of them as there are steps between two.
_CHECKPOINTS_A_STEP = 16
#: The least steps between checkpoints. Each stretch starts the solver anew.
_LEAST_STRIDE = 8
#: A replay takes the same steps, but may reject others. It has to end within so many tolerances.
_REPLAY_TOLERANCES = 1000
#: The solution's steps do not see an input that is now zero. So the derivative looks at the
#: caller's functions this often over the span.
TIME_SAMPLES = 256
#: Their derivatives are checked at up to this many of the times at which they are seen to change.
_CHECKED_TIMES = 6


class Checkpoint(NamedTuple):
    step: int
    t: float
    y: Array


class Stretch(NamedTuple):
    """The steps from one checkpoint to the next."""

    times: list[float]
    first: Array
    last: Array


class Checkpoints:
    """Keeps between 3√N and 6√N of the N states that it is shown, evenly spaced."""

    def __init__(self, t: float, y: Array) -> None:
        self.kept = [Checkpoint(0, t, y)]
        self.latest = self.kept[0]
        self.times = [t]
        self._stride = _LEAST_STRIDE

    def see(self, t: float, y: Array) -> None:
        self.latest = Checkpoint(len(self.times), t, y)
        self.times.append(t)
        if self.latest.step % self._stride == 0:
            self.kept.append(self.latest)
        if len(self.kept) > _CHECKPOINTS_A_STEP * self._stride + 1:
            self.kept = self.kept[::2]
            self._stride *= 2

    def stretches(self) -> list[Stretch]:
        pairs = zip(self.kept, [*self.kept[1:], self.latest], strict=True)
        return [
            Stretch(self.times[first.step : last.step + 1], first.y, last.y)
            for first, last in pairs
            if last.step > first.step
        ]


class Replay:
    """It is made as the solve ends, and notes what the caller's functions are like at that time.

    `call` is the solve's own, on the engine, and `integrator` is the one that ran it.
    """

    def __init__(
        self, dynamics: Dynamics, call: IvpCall, integrator: Integrator, checkpoints: Checkpoints
    ) -> None:
        self.dynamics = dynamics
        self.call = call
        self.stretches = checkpoints.stretches()
        self.start = checkpoints.times[0]
        self.span = abs(checkpoints.times[-1] - self.start)
        self.dtype = integrator.system.outer_dtype  # type: ignore[attr-defined]
        self._encode = integrator.system.encode
        self._tolerance = integrator.tolerance
        # A multistep scheme starts anew at a checkpoint, which changes it by its own error.
        self._repeats = integrator.scheme.depth == 0
        #: Whether F has been seen to depend on t.
        self.varies_in_time = False
        #: Where the library's derivatives have still to be checked, as (t, y).
        self._unchecked: list[tuple[float, Array]] = []
        self._remember(checkpoints)

    def _remember(self, checkpoints: Checkpoints) -> None:
        dynamics = self.dynamics
        engine = dynamics.engine
        given = checkpoints.kept[0].y
        for operator in dynamics.operators:
            operator.remember(given, self.dtype, dynamics.operator_shape(given))
        if not self.stretches:
            return
        for times, y, _ in (self.stretches[0], self.stretches[-1])[: len(self.stretches)]:
            t = times[0] + 0.38 * (times[-1] - times[0])
            self._unchecked.append((t, dynamics.argument(engine.asarray(y, self.dtype))))

        states = [
            dynamics.argument(engine.asarray(y, self.dtype)) for y in (given, checkpoints.latest.y)
        ]
        first, last = (beside(engine, y) for y in states)
        end = checkpoints.times[-1]
        scan = []
        if not self.call.autonomous:
            fractions = (np.arange(TIME_SAMPLES) + 0.382) / TIME_SAMPLES
            scan = (self.start + (end - self.start) * fractions).tolist()
        # A library may round its first call in another way, so that is no part of the scan.
        points = [(end, last), *((t, first) for t in scan or [self.start])]
        for function in dynamics.functions:
            changes = [k - 1 for k in function.remember(points).changes if k > 1]
            self.varies_in_time |= bool(changes)
            stride = max(math.ceil(len(changes) / _CHECKED_TIMES), 1)
            self._unchecked += [(scan[k], states[0]) for k in changes[::stride]]

    def check(self) -> None:
        """Raise unless the functions are as they were, and the library can differentiate them."""
        dynamics = self.dynamics
        for operator in dynamics.operators:
            operator.check()
        for function in dynamics.functions:
            function.check_unchanged()
            for t, y in self._unchecked:
                if dynamics.takes_state:
                    function.check_in_state(t, y)
                function.check_in_parameters(t, y)
        self._unchecked = []

    def tolerances(self, change: Array, y: Array) -> float:
        """The size of a change to the state y, in units of the solve's tolerance."""
        return self._tolerance.about(self._encode(y))(self._encode(change))

    def steps_of(self, times: list[float], y: Array) -> IvpCall:
        """A call with no equation, whose steps stop where the solution's did, which saw F."""
        call = self.call
        return IvpCall(
            t_span=(times[0], times[-1]),
            y0=y,
            stops=times,
            breaks=call.break_times,
            scans=False,
            method=call.method,
            dt=call.dt,
            first_step=abs(times[1] - times[0]) if call.dt is None else None,
            max_step=call.max_step,
            max_steps=call.max_steps,
            phi=call.phi,
            backend=call.backend,
        )

    def path(self, stretch: Stretch) -> DenseSolution:
        first = self.dynamics.engine.asarray(stretch.first, self.dtype)
        call = dataclasses.replace(
            self.steps_of(stretch.times, first),
            rtol=self.call.rtol,
            atol=self.call.atol,
            autonomous=self.call.autonomous,
            t_eval=[],
            dense_output=True,
            **self.dynamics.equation(),
        )
        result = run_from(call, assemble(call))
        if not result.success or result.sol is None:
            raise ConvergenceError(f"the solution could not be repeated. {result.message}")
        end = stretch.times[-1]
        gap = self.tolerances(result.sol(end) - stretch.last, stretch.last)
        if self._repeats and not gap <= _REPLAY_TOLERANCES:
            raise has_changed(f"the equation before t = {end:.9g}")
        return result.sol
