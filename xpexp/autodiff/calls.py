"""Each solver on a library's arrays: run it on the engine, and attach its rule if need be."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import ode, phi
from ..backend.autodiff import Differentiable, Rule
from ..errors import DerivativeError, InputError, InputTypeError
from ..linalg.convert import is_function, working_dtype
from ..ode import OdeResult
from ..ode.arguments import ends_of, read_span, read_state
from ..phi import PhiResult
from .action import ActionRule
from .dynamics import Driven, Dynamics, General
from .flow import Checkpoints, FlowRule
from .operators import hold_operator
from .tape import Tape

#: Options that no rule serves, with what to do in their place.
_UNSERVED = {
    "mass": "apply M⁻¹ within the function",
    "solve": "pass a stored matrix",
    "events": "find the event's time without derivatives, and then solve up to it",
    "dense_output": "give the times in t_eval",
}
#: What concerns the output of a run, and not its steps.
_OUTPUT = "t_span", "t_eval", "dense_output", "events", "callback", "progress"


def _check_served(tape: Tape, given: dict[str, Any]) -> None:
    for name, value in given.items():
        if name in _UNSERVED and tape.inputs and value is not None and value is not False:
            raise DerivativeError(f"no derivative is given with {name}=; {_UNSERVED[name]}")
        gathered = tape.gathered(value) if name != "events" else None
        if tape.owns(gathered) and tape.library.is_tracked(gathered):
            remedy = "scale the time by a factor in args" if name[:2] == "t_" else "detach it"
            raise DerivativeError(f"no derivative is given with respect to {name}; {remedy}")


def _solved(tape: Tape, solve: Callable[[], Any], rule: Callable[[Any], Rule]) -> tuple[Any, Any]:
    """The engine's result, and its `y` as the library's array."""
    if not tape.inputs:
        with tape.library.working():
            return (result := solve()), tape.outward(result.y)
    results = []

    def untracked(values: Sequence[Any]) -> Rule:
        tape.inputs = values
        with tape.library.working():
            results.append(solve())
            return rule(results[-1])

    y = tape.library.attach(untracked, tape.inputs)
    return results[-1], y


def phiv(library: Differentiable, given: dict[str, Any]) -> PhiResult:
    tape, listed, args = Tape(library), given.pop("vectors"), given.pop("args", None)
    if hasattr(listed, "shape") or not isinstance(listed, Sequence):
        raise InputTypeError("vectors must be a list [v0, ..., vp]; pass a single vector as [v]")
    if args is not None and not is_function(given["A"]) and args != ():
        raise InputError("args= are for a function A(v, *args); a matrix takes none")
    A = hold_operator(tape, given.pop("A"), "A", args)
    vectors, t = [tape.hold(v) for v in listed], tape.hold(given.pop("t", 1.0))
    _check_served(tape, given)
    options = tape.options(given)
    result, y = _solved(
        tape,
        lambda: phi.phiv(A.given(), [v.value for v in vectors], t.value, **options),
        lambda found: ActionRule(tape, A, vectors, t, found, options),
    )
    return PhiResult(y, result.stats)


def solve_ivp(library: Differentiable, given: dict[str, Any]) -> OdeResult:
    return _flow(ode.solve_ivp, General(Tape(library), given), given)


def propagate(library: Differentiable, given: dict[str, Any]) -> OdeResult:
    return _flow(ode.propagate, Driven(Tape(library), given), given)


def _flow(solver: Callable[..., OdeResult], dynamics: Dynamics, given: dict[str, Any]) -> OdeResult:
    tape, engine = dynamics.tape, dynamics.engine
    y0 = tape.hold(given.pop("y0"))
    _check_served(tape, given)
    if (events := given.get("events")) is not None:
        bound = dynamics.args.bound
        given["events"] = [*map(bound, events)] if np.iterable(events) else bound(events)
    options = tape.options(given)
    dynamics.options = {name: value for name, value in options.items() if name not in _OUTPUT}
    t0 = read_span(*ends_of(options["t_span"]))[0]
    watch, kept = options.get("callback"), []

    def solve() -> OdeResult:
        start = read_state(engine, y0.value)
        start = engine.copy(engine.asarray(start, working_dtype(engine.dtype_of(start))))
        if tape.inputs:
            kept.append(checkpoints := Checkpoints(t0, start))

            def callback(t: float, y: Any) -> Any:
                checkpoints.see(t, y)
                return watch is not None and watch(t, engine.copy(y))

            options["callback"] = callback
        return solver(y0=start, **dynamics.arguments(t0, start), **options)

    result, y = _solved(tape, solve, lambda found: FlowRule(dynamics, y0, kept[-1], found))
    with tape.library.working():
        return _as_the_librarys(tape, result, y)


def _as_the_librarys(tape: Tape, result: OdeResult, y: Any) -> OdeResult:
    engine = tape.engine
    if (solution := copy.copy(result.sol)) is not None:
        vars(solution).update(solution._moved(tape.library, tape.outward))
    at_events = result.y_events and [
        tape.outward(np.asarray(x) if engine.xp is np else x) for x in result.y_events
    ]
    return dataclasses.replace(result, y=y, sol=solution, y_events=at_events)
