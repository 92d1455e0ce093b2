"""Sends an initial-value problem on a library's arrays to a traced plan, or to its rule.

Inside a transform only a plan can serve. Outside one, the rule does, for its checks, unless the
plan is faster and those checks would have nothing to find.
"""

import contextlib
from typing import Any, NamedTuple

from ..backend.autodiff import Differentiable, HiddenParameter, hidden_parameter, untraceable
from ..errors import DerivativeError
from ..linalg.convert import is_function, read_args
from ..linalg.operators import Diagonal
from ..ode.call import IvpCall
from ..ode.run import OdeResult
from ..ode.sampled import Sampled
from ..ode.systems.linear import terms_of
from . import arrays_of
from .batches import run_batch
from .closures import example_state, example_times, holds_tracked, lifted_run
from .ivp import run_on
from .traced.backend import Untraceable, traced
from .traced.driven import Driven
from .traced.semilinear import Semilinear

#: The times at which a function is watched for an operation that jumps.
_LOOKS = 3


class _Attempt(NamedTuple):
    """At a plan."""

    #: None where there is no plan, and the rule is tried.
    result: OdeResult | None = None
    #: Inside a transform, why there is none. It is raised if the rule cannot serve either.
    obstacle: DerivativeError | None = None


def run_tracked(library: Differentiable, call: IvpCall, batch: bool) -> OdeResult:
    """First with the call's own arrays, and then with those in its functions' closures as well."""
    plan = _by_plan(library, call, arrays_of(call), batch)
    if plan.result is not None:
        return plan.result
    # A parameter that only moves a switch leaves no trace in a result, so it is looked for.
    if plan.obstacle is not None or not holds_tracked(library, call, batch):
        with contextlib.suppress(HiddenParameter):
            return _by_rule(library, call, batch, plan.obstacle)

    lifted = lifted_run(library, call, batch)
    if lifted is None:
        raise hidden_parameter()
    plan = _by_plan(library, call, arrays_of(lifted), batch)
    if plan.result is not None:
        return plan.result
    return _by_rule(library, lifted, batch, plan.obstacle)


def _by_plan(library: Differentiable, call: IvpCall, arrays: list[Any], batch: bool) -> _Attempt:
    is_staged = library.tracing.is_staged(arrays)
    try:
        if not is_staged and not (_is_tracked(library, arrays) and _suits_a_plan(library, call)):
            return _Attempt()
        if call.form == "linear":
            return _Attempt(Driven(traced(library), call, batch, is_staged).result())
        if batch:
            raise Untraceable("each member of an ensemble chooses its steps; use vmap in its place")
        return _Attempt(Semilinear(traced(library), call, is_staged).result())
    except Untraceable as reason:
        return _Attempt(obstacle=untraceable(str(reason)) if is_staged else None)


def _by_rule(
    library: Differentiable, call: IvpCall, batch: bool, obstacle: DerivativeError | None
) -> OdeResult:
    """With an `obstacle`, it may yet turn out that no transform needs anything of this call."""
    try:
        return run_batch(library, call) if batch else run_on(library, call)
    except DerivativeError:
        if obstacle is None:
            raise
    raise obstacle


def _is_tracked(library: Differentiable, arrays: list[Any]) -> bool:
    *own, args = arrays
    leaves = [x for x in library.flatten(read_args(args))[0] if library.device_of(x) is not None]
    return any(map(library.is_tracked, [*own, *leaves]))


def _suits_a_plan(library: Differentiable, call: IvpCall) -> bool:
    """Outside a transform. A function must be seen to have no jump that could move."""
    if call.form == "linear":
        given = [call.A] if is_function(call.A) else [f for _, f in terms_of(call.A)]
        functions = [f for f in given if not isinstance(f, Sampled | None)]
    elif isinstance(call.linear, Diagonal):
        functions = [call.fun]
    else:
        return False
    if not functions:
        return True
    tracing = library.tracing
    if call.dt is None or not tracing.runs_eagerly:
        return False
    args = read_args(call.args)
    times = example_times(library, call, _LOOKS)
    if call.form == "linear":
        return all(tracing.is_smooth(f, [(t, *args) for t in times]) for f in functions)
    # The state is tracked as it will be in later steps, whether or not it is at the start.
    y = tracing.tracked(example_state(library, call))
    return tracing.is_smooth(functions[0], [(t, library.copy(y), *args) for t in times])
