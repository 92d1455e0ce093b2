"""A φ action on a library's arrays: run it on the engine with its rule, or else trace it."""

import contextlib
import dataclasses
from typing import Any

from ..backend.autodiff import Differentiable, HiddenParameter, untraceable
from ..errors import DerivativeError
from ..phi.call import PhiCall, PhiResult, read_times
from ..phi.evaluation import evaluate
from ..typing import Observation
from . import arrays_of
from .bridge import Tape
from .closures import lifted_action
from .observation import observed_action, on_the_engine
from .operator import hold_operator
from .phi_rule import ActionRule, Solved, by_series
from .traced.actions import evaluate_traced
from .traced.backend import Untraceable, traced


def evaluate_on(library: Differentiable, call: PhiCall) -> PhiResult:
    """`evaluate` for a library's arrays, with a derivative if any of them is tracked."""
    try:
        return _evaluate(library, call)
    except HiddenParameter:
        lifted = lifted_action(library, call)
        if lifted is None:
            raise
    return _evaluate(library, lifted)


def _evaluate(library: Differentiable, call: PhiCall) -> PhiResult:
    if not library.tracing.is_staged(arrays_of(call)):
        return _with_rule(library, call)
    try:
        return evaluate_traced(traced(library), call)
    except Untraceable as obstacle:
        error = untraceable(str(obstacle))
    # It may yet turn out that no transform needs anything of this call.
    with contextlib.suppress(DerivativeError):
        return _with_rule(library, call)
    raise error


def _with_rule(library: Differentiable, call: PhiCall) -> PhiResult:
    tape = Tape(library)
    A = hold_operator(tape, call.A, "A", call.args)
    for vector in call.vectors:
        tape.warn_if_narrowed("a vector", vector)
    vectors = [tape.hold(vector) for vector in call.vectors]
    t = tape.hold(call.t)
    options = tape.options({"mass": call.mass, "solve": call.solve})

    def solve(observe: Observation | None = None) -> Solved:
        operands = {"A": A.given(), "vectors": tuple(v.value for v in vectors), "t": t.native}
        changes: dict[str, Any] = {"args": (), "backend": tape.engine, "observe": observe}
        plain = dataclasses.replace(call, **changes, **operands, **options)
        return by_series(plain, A) or Solved(evaluate(plain))

    if not tape.tracked and call.observe is not None:
        # What is tracked may lie in `observe` alone, and then the library has to apply it.
        with contextlib.suppress(DerivativeError), library.working():
            result = solve(on_the_engine(tape, call.observe)).result
            return PhiResult(tape.outward(result.y), result.stats)
    if tape.tracked:
        solved, y = tape.solved(solve, lambda found: ActionRule(tape, call, A, vectors, t, *found))
        result = solved.result
    else:
        with library.working():
            result = solve().result
            y = tape.outward(result.y)
    if call.observe is not None:
        y = observed_action(tape, call.observe, y, has_times=bool(read_times(t.native).ndim))
    return PhiResult(y, result.stats)
