"""`solve_ivp` for a batch: each member has its own time, steps and fate.

In each round every member that has not reached the next stop makes one attempt, and the others make
one of length zero. The host then learns one thing from the device, which is how far the last member
has to go.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._progress import reporting
from ..backend import Array, Backend
from ..backend.registry import resolve_backend
from ..errors import InputError, warn
from ..linalg.convert import working_dtype
from ..ode.assemble import read_state
from ..ode.call import IvpCall
from ..ode.schedule import Schedule
from ..ode.schemes import SCHEMES, Scheme, Tableau, find_scheme, is_adaptive
from .control import Control
from .equation import Equation
from .refusals import refuse_all_but
from .result import BatchResult, Outputs
from .rosenbrock import Point, Rosenbrock, longest_step

#: The fields of a call that every batch takes.
TAKEN = (
    *("t_span", "y0", "method", "t_eval", "progress", "observe", "args", "breaks", "stops"),
    *("rtol", "atol", "first_step", "max_step", "max_steps", "backend"),
)
_TAKEN = (*TAKEN, "fun", "jac", "dfdt", "autonomous")
#: A given Jacobian is checked in this round, and then after so many times as many.
_FIRST_CHECK = 2
_CHECK_SPACING = 5


def read_batch(backend: Backend, call: IvpCall) -> Array:
    """`y0`, in the precision of the run."""
    if math.isinf(call.span.end):
        raise InputError("t_span must be finite for a batch")
    if backend.team.size > 1:
        raise InputError("a batch runs in one process; give each rank a batch of its own")
    y0 = read_state(backend, call.y0)
    return backend.copy(backend.asarray(y0, working_dtype(backend.dtype_of(y0))))


def check_options(call: IvpCall) -> Tableau:
    """The scheme, once the call is known to be one that a batch can serve."""
    refuse_all_but(call, _TAKEN, "solve_ivp with batch=True")
    scheme = find_scheme(call.method, call.form)
    if not _serves(scheme):
        names = ", ".join(name for name, known in SCHEMES.items() if _serves(known))
        raise InputError(f"a batch cannot use {scheme.name}; choose from {names}")
    assert isinstance(scheme, Tableau)
    return scheme


def _serves(scheme: Scheme) -> bool:
    return isinstance(scheme, Tableau) and is_adaptive(scheme)


class _WrongJacobian(Exception):
    """`fun` has contradicted `jac`."""


class Ensemble:
    """One run. The derivative layer overrides `on_step` and `on_output` to record it."""

    def __init__(self, call: IvpCall, time_dtype: np.dtype | None = None) -> None:
        self._call = call
        self._scheme = check_options(call)
        self._backend = resolve_backend(call.backend, call.y0)
        self._time_dtype = time_dtype or np.dtype(float)
        self._rounds = 0
        self._next_check = _FIRST_CHECK

    def on_step(self, start: Point, ends: Array, is_accepted: Array) -> None:
        """After each round."""

    def on_output(self) -> None:
        """Once the members have met at an output time."""

    def run(self) -> BatchResult:
        with contextlib.suppress(_WrongJacobian):
            return self._run()
        # The steps so far cannot be trusted: a Jacobian that is too large damps their estimates.
        self._call = dataclasses.replace(self._call, jac=None)
        return self._run()

    def _run(self) -> BatchResult:
        call = self._call
        backend = self._backend
        with reporting(call.progress, "solve_ivp") as report, backend.working():
            y0 = read_batch(backend, call)
            outputs = Outputs(backend, call, y0)
            if 0 in y0.shape:
                return outputs.of_nothing()
            equation = self.equation = Equation(backend, call, y0, self._time_dtype)
            self._stepper = Rosenbrock(equation, self._scheme)
            schedule = Schedule(*call.span, breaks=call.break_times)
            equation.keep_within(schedule.window(call.span.start))
            t = backend.asarray(np.full(y0.shape[0], call.span.start))
            y = equation.encode(y0)
            point = Point(t, y, equation.rhs(t, y))
            self._control = self._control_from(point)

            for stop in outputs.stops():
                if stop.t != call.span.start:
                    point = self._advance(point, stop.t, report)
                if stop.is_output:
                    outputs.keep(equation.decode(point.y), backend.xp.equal(point.t, stop.t))
                    self.on_output()
                if stop.is_break and stop.t not in call.span:
                    equation.keep_within(schedule.window(stop.t))
                    point = point._replace(rhs=equation.rhs(point.t, point.y))
            return outputs.result(self._control.fates(point.t), equation.nfev, equation.njev)

    def _control_from(self, start: Point) -> Control:
        call = self._call
        longest = call.step_lengths.longest
        if not call.autonomous:
            longest = min(longest, longest_step(call.span.length, call.time_samples))
        return Control(self.equation, call, start, self._scheme.error_power or 1, longest)

    def _advance(self, point: Point, stop: float, report: Callable[[float], object]) -> Point:
        """Until every member has reached `stop` or failed."""
        xp = self._backend.xp
        control = self._control
        span = self._call.span
        distances = control.distances(point.t, stop)
        farthest = math.inf
        while farthest > 0:
            start = point
            ends = control.propose(start.t, stop, distances)
            attempt = self._stepper.attempt(start, ends)
            is_accepted = control.judge(start.t, ends, distances, attempt.error)
            pairs = zip(attempt.end, start, strict=True)
            point = Point(*(xp.where(is_accepted, new, old) for new, old in pairs))
            self.on_step(start, ends, is_accepted)
            distances = control.distances(point.t, stop)
            farthest = self._wait(xp.max(distances), point, ends - start.t)
            report((abs(stop - span.start) - farthest) / span.length)
        return point

    def _wait(self, farthest: Array, point: Point, h: Array) -> float:
        """The round's one wait for the device. Now and then it also checks `jac`."""
        backend = self._backend
        xp = backend.xp
        self._rounds += 1
        if self.equation.jac is None or self._rounds != self._next_check:
            return float(backend.to_host(farthest))
        self._next_check *= _CHECK_SPACING
        is_wrong = xp.astype(self.equation.contradicts_jac(*point, h), farthest.dtype)
        found = backend.to_host(xp.concat([xp.reshape(farthest, (1,)), is_wrong]))
        if found[1:].any():
            warn(
                f"jac is not the derivative of fun for member {found[1:].argmax()}, which these "
                "schemes need exactly; the run starts again with finite differences. jac[b, i, j] "
                "is the derivative of member b's rate i in its unknown j"
            )
            raise _WrongJacobian
        return float(found[0])
