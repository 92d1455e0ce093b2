"""An initial-value problem on a library's arrays: run it on the engine, and attach its rule."""

import copy
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..backend.autodiff import Differentiable, Tensor
from ..errors import DerivativeError
from ..linalg.convert import working_dtype
from ..ode.assemble import assemble, read_state
from ..ode.call import IvpCall, ends_of
from ..ode.run import OdeResult, check_that_it_ends, run, run_from
from .bridge import Tape
from .clocks import Clock, EventTime, Times
from .dynamics import dynamics_of
from .flow import FlowRule, Output, Outputs
from .function import Function
from .observation import observed, on_the_engine
from .probes import beside
from .replay import Checkpoints, Replay

#: The fields that may hold arrays or functions, and have no derivative.
_OPTIONS = "rtol", "atol", "dt", "first_step", "max_step", "mass", "solve", "dense_output"


def run_on(library: Differentiable, call: IvpCall) -> OdeResult:
    """`run` for a library's arrays, with a derivative if any of them is tracked."""
    return _Run(Tape(library), call).result()


class _Run:
    def __init__(self, tape: Tape, call: IvpCall) -> None:
        self._tape = tape
        self._engine = tape.engine
        self._given = call
        self._dynamics = dynamics_of(tape, call)
        tape.warn_if_narrowed("y0", call.y0)
        self._y0 = tape.hold(call.y0)
        self._start, self._end = (Times(tape, t) for t in ends_of(call.t_span))
        self._t_eval = Times(tape, call.t_eval)
        self._breaks = Times(tape, call.breaks)
        self._options = tape.options({name: getattr(call, name) for name in _OPTIONS})

    def result(self) -> OdeResult:
        tape = self._tape
        observe = self._given.observe
        if not tape.tracked:
            try:
                with tape.library.working():
                    return self._as_the_librarys(self._solve(on_the_engine(tape, observe)))
            except DerivativeError:
                # What is tracked may be in `observe` alone, which is first called before any step.
                if observe is None:
                    raise
        result = self._with_states()
        if observe is None:
            return result
        first = tape.outward(self._engine.asarray(self._call.y0, tape.library.dtype_of(result.y)))
        return dataclasses.replace(result, y=observed(tape, observe, result.y, first))

    def _with_states(self) -> OdeResult:
        tape = self._tape
        if not tape.tracked:
            with tape.library.working():
                return self._as_the_librarys(self._solve())
        result, value = tape.solved(self._solve, self._rule)
        if not self._outputs.any_time_moves:
            with tape.library.working():
                return dataclasses.replace(self._as_the_librarys(result), y=value)
        return self._unpacked(result, value)

    def _solve(self, observe: Any = None) -> OdeResult:
        """On the engine."""
        tape = self._tape
        engine = self._engine
        given = self._given
        y0 = read_state(engine, self._y0.value)
        y0 = engine.copy(engine.asarray(y0, working_dtype(engine.dtype_of(y0))))
        events = [tape.inward(self._dynamics.args.bound(g)) for g in given.event_functions]
        self._callback = tape.inward(given.callback)
        call = dataclasses.replace(
            given,
            y0=y0,
            t_span=(self._start.value, self._end.value),
            t_eval=self._t_eval.value,
            breaks=self._breaks.value,
            events=None if given.events is None else events,
            callback=self._after_step if tape.tracked else self._callback,
            observe=observe,
            args=None,
            vectorized=False,
            backend=engine,
            **self._options,
        )
        self._checkpoints = Checkpoints(call.span.start, y0)
        check_that_it_ends(dataclasses.replace(call, callback=given.callback))
        self._dynamics.find_jacobian(call.span.start, y0)
        self._call = dataclasses.replace(call, **self._dynamics.equation())
        if tape.tracked:
            self._call = self._dynamics.with_knots(self._call)
        if call.mass is not None:  # so nothing is tracked, and the mass may be singular
            return run(self._call)
        self._integrator = assemble(self._call)
        return run_from(self._call, self._integrator)

    def _after_step(self, t: float, y: Array) -> Any:
        self._checkpoints.see(t, y)
        return self._callback is not None and self._callback(t, self._engine.copy(y))

    def _rule(self, result: OdeResult) -> FlowRule:
        xp = self._engine.xp
        checkpoints = self._checkpoints
        events = self._event_clocks(result)
        direction = self._call.span.direction
        last = max(events, key=lambda clock: direction * clock.t, default=None)
        if result.status == 1 and last is not None:
            if direction * last.t > direction * checkpoints.times[-1]:
                checkpoints.see(last.t, last.y)  # it has ended the run within a step
            else:
                last = None
        start = next(iter(self._start.clocks()), None)

        clocks: Sequence[Clock | None] = self._t_eval.clocks()
        if self._call.t_eval is None:
            clocks = [start, *(self._end.clocks() if result.status == 0 else [last])]
        by_time = {clock.t: clock for clock in clocks if clock is not None}
        each = [Output(t, by_time.get(t)) for t in result.t.tolist()]
        each += [Output(clock.t, clock) for clock in events]
        states = result.y
        if events:
            states = xp.concat([states, *(clock.y[..., None] for clock in events)], axis=-1)
        self._outputs = Outputs(each, states, None if result.success else result.message)

        replay = Replay(self._dynamics, self._call, self._integrator, checkpoints)
        del self._integrator
        return FlowRule(replay, self._y0, self._outputs, start, [*self._breaks.clocks(), *events])

    def _event_clocks(self, result: OdeResult) -> list[EventTime]:
        """In the order of `t_events`."""
        clocks = []
        for j, event in enumerate(self._given.event_functions):
            assert result.t_events is not None
            assert result.y_events is not None
            g = Function(self._tape, event, self._dynamics.args, f"event {j}")
            points = [
                (t, self._engine.copy(result.y_events[j][k, ...]))
                for k, t in enumerate(result.t_events[j].tolist())
            ]
            g.remember([(t, beside(self._engine, y)) for t, y in points[-1:]])
            for t, y in points:
                clocks.append(EventTime(self._tape, g, t, y, abs(t - self._call.span.start) or 1.0))
        return clocks

    def _as_the_librarys(self, result: OdeResult) -> OdeResult:
        tape = self._tape
        solution = copy.copy(result.sol)
        if solution is not None:
            vars(solution).update(solution._moved(tape.library, tape.outward))
        at_events = None
        if result.y_events is not None:
            plain = np.asarray if self._engine.xp is np else self._engine.asarray
            at_events = [tape.outward(plain(states)) for states in result.y_events]
        y = tape.outward(result.y)
        return dataclasses.replace(result, y=y, sol=solution, y_events=at_events)

    def _unpacked(self, result: OdeResult, value: Tensor) -> OdeResult:
        """Times that move are the library's arrays too, so that a later solve can start there."""
        xp = self._tape.library.xp
        outputs = self._outputs.each
        states = xp.reshape(value[: -len(outputs)], tuple(self._outputs.states.shape))
        times = value[-len(outputs) :].real
        count = len(result.t)
        fields: dict[str, Any] = {"y": states[..., :count]}
        if any(output.clock is not None for output in outputs[:count]):
            fields["t"] = times[:count]
        if result.t_events is not None:
            cuts = np.cumsum([count, *map(len, result.t_events)]).tolist()
            parts = [slice(*pair) for pair in itertools.pairwise(cuts)]
            fields["t_events"] = [times[part] for part in parts]
            fields["y_events"] = [xp.moveaxis(states[..., part], -1, 0) for part in parts]
        return dataclasses.replace(result, **fields)
