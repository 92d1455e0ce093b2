"""The derivative of an initial-value problem, by an adjoint with checkpoints.

The solution is never run backwards, which a stiff problem forbids. From each checkpoint, latest
first, it is solved forwards again with dense output, and the adjoint is solved back along it with
the same exponential schemes. The tangent z goes forwards along the same stretches.

Both stop at each output. If its time τ moves, it changes by z + y′ dτ. If F switches there, z then
jumps by (F⁻ − F⁺) dτ. The start is such a switch, with F⁻ = 0.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from ..backend import Array
from ..backend.autodiff import Tensor
from ..backend.contract import precision
from ..errors import ConvergenceError
from ..ode.call import DEFAULT_RTOL, IvpCall
from ..ode.output.dense import DenseSolution
from ..ode.stepper import Stepper
from ..phi.call import default_rtol
from .bridge import Changes, Input, add_to
from .clocks import Clock, EventTime
from .probes import flat, length
from .quadrature import LONGEST_GAP, NODES, Integral, Panel, Samples
from .replay import TIME_SAMPLES, Replay, Stretch
from .switches import Switch, SwitchSearch

#: An entry of the adjoint or the tangent below this fraction of the others is held to their error.
_SMALL = 1e-2
#: A tangent that comes out this many times below its guessed size is solved again.
_OVERESTIMATE = 30.0
#: The slope of a polynomial of degree 8 on [0, 1] is at most this many times its size (Markov).
_MARKOV = 128


class Output(NamedTuple):
    t: float
    #: None if the time is fixed.
    clock: Clock | None


class Outputs(NamedTuple):
    """Those of `t` and `y`, followed by those of each event."""

    each: list[Output]
    #: With the outputs as the last axis.
    states: Array
    #: Why the solve failed, if it did.
    failure: str | None

    @property
    def any_time_moves(self) -> bool:
        return any(output.clock is not None for output in self.each)


class _Moving(NamedTuple):
    #: By their times.
    switches: dict[float, list[Switch]]
    #: y′ just before each clock.
    slopes: dict[Clock, Array]


class FlowRule:
    """Its value is the outputs' states. If any of their times moves, it is flat, with those last.

    `start` is the clock of the first time, and `declared` those at which F may switch.
    """

    def __init__(
        self,
        replay: Replay,
        y0: Input,
        outputs: Outputs,
        start: Clock | None,
        declared: Sequence[Clock],
    ) -> None:
        self._replay = replay
        self._dynamics = replay.dynamics
        self._tape = replay.dynamics.tape
        self._engine = replay.dynamics.engine
        self._y0 = y0
        self._outputs = outputs
        self._start = start
        self._declared = declared if start is None else [*declared, start]
        self._shape = tuple(outputs.states.shape[:-1])
        self._places: dict[float, list[int]] = collections.defaultdict(list)
        for k, output in enumerate(outputs.each):
            self._places[output.t].append(k)
        self._rtol = self._relative_tolerance()
        #: The first times of the stretches that have been searched for switches.
        self._searched: set[float] = set()
        self.value = self._packed(outputs.states, [output.t for output in outputs.each])

    def _relative_tolerance(self) -> float:
        """The call's least rtol. If that is zero, atol says what is wanted."""
        engine = self._engine
        call = self._replay.call
        dtype = self._replay.dtype
        if call.rtol is None:
            return default_rtol(dtype)
        rtol = float(engine.to_host(engine.asarray(call.rtol)).min())
        if rtol == 0:
            atols = engine.to_host(engine.asarray(call.atol))
            size = max(engine.largest(flat(engine, self._outputs.states)), 1.0)
            rtol = min(float(atols[atols > 0].min()) / size, DEFAULT_RTOL)
        return max(rtol, 10 * precision(dtype))

    def _packed(self, states: Array, times: Sequence[float]) -> Tensor:
        engine = self._engine
        if self._outputs.any_time_moves:
            last = engine.asarray(np.array(times), self._replay.dtype)
            states = engine.xp.concat([flat(engine, states), last])
        return self._tape.outward(states)

    def _check(self) -> None:
        failure = self._outputs.failure
        if failure is not None:
            raise ConvergenceError(f"the solution failed, so it has no derivative. {failure}")
        self._replay.check()

    # The solution, and what moves along it

    def _path(self, stretch: Stretch) -> DenseSolution:
        """The first time, it is searched for switches that have not been declared."""
        path = self._replay.path(stretch)
        if stretch.times[0] not in self._searched:
            self._switches(stretch, path)
        return path

    def _switches(self, stretch: Stretch, path: DenseSolution) -> list[Switch]:
        dynamics = self._dynamics
        found = []
        if dynamics.takes_state or dynamics.args.indices or self._declared:
            found = SwitchSearch(self._replay, path, self._declared).switches(stretch.times)
        self._searched.add(stretch.times[0])
        return found

    @cached_property
    def _moving(self) -> _Moving:
        """If any time moves, this takes a pass of its own over the solution."""
        moving = _Moving(collections.defaultdict(list), {})
        clocks = [output.clock for output in self._outputs.each if output.clock is not None]
        if not (clocks or self._declared):
            return moving
        for stretch in self._replay.stretches:
            path = self._replay.path(stretch)
            for switch in self._switches(stretch, path):
                moving.switches[switch.clock.t].append(switch)
            for clock in clocks:
                if clock not in moving.slopes and path.t_min <= clock.t <= path.t_max:
                    moving.slopes[clock] = self._slope(path, stretch, clock.t)
        if not self._replay.stretches:  # the span is empty
            moving.slopes.update(dict.fromkeys(clocks, self._first_slope()))
        for switches in moving.switches.values():
            moving.slopes[switches[0].clock] = switches[0].before
        if self._start is not None:
            at_start = moving.switches[self._start.t]
            after = at_start[-1].after if at_start else self._first_slope()
            at_start[:] = [Switch(self._start, 0 * after, after)]
            moving.slopes[self._start] = 0 * after
        for clock, slope in moving.slopes.items():
            if isinstance(clock, EventTime):
                clock.slope = slope
        return moving

    def _first_slope(self) -> Array:
        replay = self._replay
        y0 = self._engine.asarray(self._y0.value, replay.dtype)
        inside = math.nextafter(replay.start, replay.call.span.direction * math.inf)
        return self._dynamics.rhs(inside, y0)

    def _slope(self, path: DenseSolution, stretch: Stretch, t: float) -> Array:
        """y′ just before t. That is F, unless stiffness has blown the state's error up in F."""
        direction = self._replay.call.span.direction
        earlier = [s for s in stretch.times if direction * s < direction * t]
        if not earlier:
            return self._first_slope()
        y = path(t)
        rhs = self._dynamics.rhs(math.nextafter(t, earlier[-1]), y)
        h = t - earlier[-1]
        dt = h * precision(self._replay.dtype) ** (1 / 3)
        slope = (3 * y - 4 * path(t - dt) + path(t - 2 * dt)) / (2 * dt)
        is_consistent = self._replay.tolerances(h * (rhs - slope), y) <= _MARKOV
        return rhs if is_consistent else slope

    def _legs(self, times: list[float], backwards: bool) -> Iterator[list[float]]:
        """The times of a stretch, cut at the outputs, the breaks and the switches within it."""
        low, high = sorted((times[0], times[-1]))
        marked = itertools.chain(self._places, self._replay.call.break_times, self._moving.switches)
        cuts = {low, high, *(t for t in marked if low < t < high)}
        is_falling = (times[0] > times[-1]) != backwards
        for start, end in itertools.pairwise(sorted(cuts, reverse=is_falling)):
            inside = [t for t in times if min(start, end) < t < max(start, end)]
            yield [start, *sorted(inside, reverse=is_falling), end]

    def _time_samples(self, start: float, end: float) -> float:
        """How often the caller's functions have to be looked at between these times."""
        if not self._replay.varies_in_time:
            return 0.0
        return TIME_SAMPLES * abs(end - start) / self._replay.span

    def _call_for(self, leg: list[float], x: Array, size: float) -> IvpCall:
        """For an adjoint or a tangent that starts as x, and is of about that size."""
        call = self._replay.steps_of(leg, x)
        atol = _SMALL * self._rtol * size / math.sqrt(math.prod(self._shape)) or 1e-30
        # The solver counts its stages as samples, and they are not evenly spaced.
        samples = 2 * TIME_SAMPLES * abs(leg[-1] - leg[0]) / self._replay.span
        return dataclasses.replace(call, rtol=self._rtol, atol=atol, time_samples=samples)

    # Backwards

    def vjp(self, cotangent: Tensor) -> list[Tensor]:
        engine = self._engine
        dtype = self._replay.dtype
        w = engine.asarray(self._tape.inward(cotangent), dtype)
        count = len(self._outputs.each)
        of_times = np.zeros(count)
        if self._outputs.any_time_moves:
            of_times = engine.to_host(w[-count:]).real
            w = engine.xp.reshape(w[:-count], self._outputs.states.shape)
        integral = Integral(engine, self._dynamics.vjp, self._rtol, self._rtol)
        total: Changes = {}
        costate = engine.asarray(np.zeros(self._shape, dtype))
        with engine.working():
            self._check()
            for stretch in reversed(self._replay.stretches):
                path = None
                for leg in self._legs(stretch.times, backwards=True):
                    costate = self._costate_before(leg[0], costate, w, of_times, total)
                    if length(engine, costate):
                        path = path or self._path(stretch)
                        costate = self._adjoint(path, leg, costate, integral)
            costate = self._costate_before(self._replay.start, costate, w, of_times, total)
        add_to(total, integral.total)
        add_to(total, self._y0.gradient(costate))
        return self._tape.gradients(total)

    def _costate_before(
        self, t: float, costate: Array, w: Array, of_times: np.ndarray, total: Changes
    ) -> Array:
        """λ just before t, from that just after. The clocks' gradients are added to `total`."""
        weights: dict[Clock, float] = collections.defaultdict(float)
        for switch in self._moving.switches.get(t, ()):
            weights[switch.clock] += self._inner(costate, switch.before - switch.after)
        for k in self._places.get(t, ()):
            costate = costate + w[..., k]
            clock = self._outputs.each[k].clock
            if clock is not None:
                weights[clock] += self._inner(w[..., k], self._moving.slopes[clock]) + of_times[k]
        for clock, weight in weights.items():
            in_state = clock.vjp(weight, total) if weight else None
            if in_state is not None:
                costate = costate + in_state
        return costate

    def _inner(self, x: Array, y: Array) -> float:
        engine = self._engine
        return float(engine.dots([(flat(engine, x), flat(engine, y))])[0].real)

    def _adjoint(
        self, path: DenseSolution, leg: list[float], costate: Array, integral: Integral
    ) -> Array:
        """λ at the end of the leg. The gradient in F's parameters is added to `integral`."""
        dynamics = self._dynamics
        call = self._call_for(leg, costate, length(self._engine, costate))
        stepper = Stepper.from_call(dynamics.adjoint(path, call))
        for start in _steps(stepper, "adjoint"):
            if dynamics.has_parameters:
                self._integrate(integral, path, stepper.dense_output(), Panel(stepper.t, start))
        return stepper.y

    def _integrate(
        self, integral: Integral, path: DenseSolution, adjoint: DenseSolution, step: Panel
    ) -> None:
        def at(solution: DenseSolution, times: np.ndarray) -> list[Array]:
            values = solution(times)
            return [self._engine.asarray(values[..., k]) for k in range(len(times))]

        def sample(panel: Panel) -> Samples:
            times = panel.start + (panel.end - panel.start) * NODES
            return Samples(at(path, times), at(adjoint, times))

        parts = max(math.ceil(LONGEST_GAP * self._time_samples(step.start, step.end)), 1)
        for start, end in itertools.pairwise(np.linspace(step.start, step.end, parts + 1).tolist()):
            integral.add(Panel(start, end), sample)

    # Forwards

    def jvp(self, tangents: Sequence[Tensor | None]) -> Tensor:
        engine = self._engine
        changes = self._tape.changes(tangents)
        z = changes[self._y0.index] if self._y0.index in changes else np.zeros(self._shape)
        z = engine.asarray(z, self._replay.dtype)
        states = [z] * len(self._outputs.each)
        times = [0.0] * len(states)
        with engine.working():
            self._check()
            z = self._tangent_after(self._replay.start, z, changes, states, times)
            for stretch in self._replay.stretches:
                path = self._path(stretch)
                for leg in self._legs(stretch.times, backwards=False):
                    z = self._tangent(path, leg, z, changes)
                    z = self._tangent_after(leg[-1], z, changes, states, times)
        return self._packed(engine.xp.stack(states, axis=-1), times) if states else 0 * self.value

    def _tangent_after(
        self, t: float, z: Array, changes: Changes, states: list[Array], times: list[float]
    ) -> Array:
        """z just after t, from that just before. It sets the changes in the outputs at t."""
        for k in self._places.get(t, ()):
            states[k] = z
            clock = self._outputs.each[k].clock
            if clock is not None:
                slope = self._moving.slopes[clock]
                times[k] = clock.jvp(z, changes)
                states[k] = z + times[k] * slope
        after = z
        for switch in self._moving.switches.get(t, ()):
            after = after + switch.clock.jvp(z, changes) * (switch.before - switch.after)
        return after

    def _tangent(self, path: DenseSolution, leg: list[float], z: Array, changes: Changes) -> Array:
        """z at the end of the leg. Its tolerance needs its size, which the forcing suggests."""
        engine = self._engine
        call = self._dynamics.tangent(path, changes, self._call_for(leg, z, 1.0))
        assert call.fun is not None
        count = max(math.ceil(self._time_samples(leg[0], leg[-1])), 4)
        times = np.linspace(leg[0], leg[-1], count).tolist()
        forcing = max(length(engine, call.fun(t, 0 * z)) for t in times)
        size = length(engine, z) + abs(leg[-1] - leg[0]) * forcing
        # No step can place a jump in the forcing more closely than the times are spaced.
        least_size = 1000 * math.ulp(max(map(abs, leg))) * forcing / (_SMALL * self._rtol)
        end = None
        for _ in range(3):
            atol = self._call_for(leg, z, max(size, least_size)).atol
            stepper = Stepper.from_call(dataclasses.replace(call, atol=atol))
            try:
                largest = max(length(engine, stepper.y) for _ in _steps(stepper, "tangent"))
            except ConvergenceError:
                if end is None:
                    raise
                break  # the forcing is no more than rounding, so a smaller size cannot be met
            end = stepper.y
            if not (0 < largest < size / _OVERESTIMATE and size > least_size):
                break
            size = largest
        assert end is not None
        return end


def _steps(stepper: Stepper, name: str) -> Iterator[float]:
    """Takes each step, and gives its start."""
    while stepper.status == "running":
        start = stepper.t
        failure = stepper.step()
        if failure is not None:
            raise ConvergenceError(f"the {name} could not be solved. {failure}")
        yield start
