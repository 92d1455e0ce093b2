"""Step a call to its end, and return what was asked for."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._progress import reporting
from ..backend import Array
from ..errors import ConvergenceError, InputError
from ..linalg.mass import SingularMass
from ..linalg.probes import check_still_linear
from .assemble import assemble
from .call import IvpCall
from .constrained import run_constrained
from .integrator import Integrator, raise_callers_exception
from .output.collect import Collector
from .output.dense import DenseSolution

#: A fixed dt that means more steps than this is a mistake: they would take days.
_MOST_FIXED_STEPS = 10**9


@dataclass
class OdeResult(Mapping[str, Any]):
    """The result of `solve_ivp`. Its fields can also be read as ``result["y"]``.

    Examples
    --------
    >>> sol = xpexp.solve_ivp(lambda t, y: -y, (0, 1), [1.0, 2.0], t_eval=[0, 0.5, 1])
    >>> sol.success, sol.y.shape
    (True, (2, 3))
    """

    #: Times, on the host.
    t: np.ndarray
    #: States, or with `observe` their observations, with time as the last axis, on the backend that
    #: computed them.
    y: Array
    #: With `dense_output`, the solution as a function of time.
    sol: DenseSolution | None
    #: For each event, its times.
    t_events: list[np.ndarray] | None
    #: For each event, its states, with time as the first axis.
    y_events: list[Array] | None
    #: 0 at the end of the span, 1 if an event or the callback stopped the run, −1 on failure.
    status: int
    #: Why the run ended.
    message: str
    #: Whether `status` is not negative.
    success: bool
    #: Calls of `fun`.
    nfev: int
    #: Jacobians.
    njev: int
    #: Factorisations by the rational method.
    nlu: int
    #: Products and solves.
    nmatvec: int
    #: Accepted steps.
    nsteps: int
    #: Rejected steps.
    nrejected: int

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


def run(call: IvpCall) -> OdeResult:
    try:
        integrator = assemble(call)
    except SingularMass:
        check_that_it_ends(call)
        return run_constrained(call, run_from)
    return run_from(call, integrator)


def run_from(call: IvpCall, integrator: Integrator) -> OdeResult:
    system = integrator.system
    if system.total_size:
        check_that_it_ends(call)
    with reporting(call.progress, "solve_ivp") as report, system.backend.working():
        output = Collector(integrator, call)
        ending = _step_to_the_end(call, integrator, output, report)
        return _result(integrator, output, ending)


class _Ending(NamedTuple):
    status: int
    message: str


def _step_to_the_end(
    call: IvpCall, integrator: Integrator, output: Collector, report: Callable[[float], object]
) -> _Ending:
    start, end = call.span
    callback = call.callback
    while integrator.status == "running":
        reason = integrator.advance()
        if reason is not None:
            return _Ending(-1, reason)
        if integrator.system.linear_functions:
            _check_still_linear(integrator)
        try:
            has_terminated = output.record_step()
        except ConvergenceError as error:
            failure = error
            break
        report((integrator.t - start) / (end - start))
        if has_terminated:
            return _Ending(1, "A termination event occurred.")
        if callback is not None:
            state = integrator.system.decode(integrator.y)
            if callback(integrator.t, state):
                return _Ending(1, "The callback stopped the run.")
    else:
        return _Ending(0, "The solver successfully reached the end of the integration interval.")
    raise_callers_exception(failure)
    return _Ending(-1, f"In the output before t = {integrator.t:.9g}, {failure}.")


def _check_still_linear(integrator: Integrator) -> None:
    system = integrator.system
    largest = system.backend.largest(integrator.y)
    for name, operator in system.linear_functions:
        check_still_linear(operator, name, largest=largest, spend=system.work.count)


def check_that_it_ends(call: IvpCall) -> None:
    if call.callback is not None:
        return
    length = call.span.length
    if math.isinf(length):
        if call.events is None:
            raise InputError("t_span must be finite, unless an event or a callback ends the run")
        return
    dt = call.step_lengths.fixed
    if dt is None or length / dt <= _MOST_FIXED_STEPS or call.max_steps is not None:
        return
    if not any(getattr(event, "terminal", False) for event in call.event_functions):
        raise InputError(
            f"dt={dt:g} means {length / dt:.1e} steps over t_span; check the units of both, leave "
            "out dt for adaptive steps, or set max_steps to go ahead"
        )


def _result(integrator: Integrator, output: Collector, ending: _Ending) -> OdeResult:
    system = integrator.system
    return OdeResult(
        t=output.times(),
        y=output.values(),
        sol=output.solution,
        t_events=output.event_times(),
        y_events=output.event_states(),
        status=ending.status,
        message=ending.message,
        success=ending.status >= 0,
        nfev=system.nfev,
        njev=system.njev,
        nlu=system.work.factorisations,
        nmatvec=system.work.matvecs,
        nsteps=integrator.steps,
        nrejected=integrator.rejections,
    )
