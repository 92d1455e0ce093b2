"""Sends an initial-value problem on a library's arrays to a traced plan, or to its rule.

Inside a transform only a plan can serve. Outside one, the rule does, for its checks, unless the
plan is faster and those checks would have nothing to find.
"""

import contextlib
from typing import Any

from ..backend.autodiff import Differentiable, HiddenParameter, untraceable
from ..errors import DerivativeError
from ..linalg.convert import is_function, read_args
from ..linalg.operators import Diagonal
from ..ode.call import IvpCall
from ..ode.run import OdeResult
from ..ode.sampled import Sampled
from ..ode.systems.linear import terms_of
from . import arrays_of
from .batches import run_batch
from .closures import example_state, example_times, lifted_run
from .ivp import run_on
from .traced.backend import Untraceable, traced
from .traced.driven import Driven
from .traced.semilinear import Semilinear

#: The times at which a function is watched for an operation that jumps.
_LOOKS = 3


def run_tracked(library: Differentiable, call: IvpCall, batch: bool) -> OdeResult:
    try:
        return _run(library, call, call, batch)
    except HiddenParameter:
        lifted = lifted_run(library, call, batch)
        if lifted is None:
            raise
    return _run(library, call, lifted, batch)


def _run(library: Differentiable, given: IvpCall, call: IvpCall, batch: bool) -> OdeResult:
    """`call` is the `given` one, or has what its closures hold in `args`. A plan needs neither."""
    arrays = arrays_of(call)
    is_staged = library.tracing.is_staged(arrays)
    try:
        if is_staged or (_is_tracked(library, arrays) and _suits_a_plan(library, given)):
            return plan_of(library, given, batch, is_staged).result()
        obstacle = None
    except Untraceable as error:
        obstacle = untraceable(str(error)) if is_staged else None
    # It may yet turn out that no transform needs anything of this call.
    with contextlib.suppress(DerivativeError) if obstacle else contextlib.nullcontext():
        return run_batch(library, call) if batch else run_on(library, call)
    assert obstacle is not None
    raise obstacle


def plan_of(library: Differentiable, call: IvpCall, batch: bool, is_staged: bool) -> Any:
    if call.form == "linear":
        return Driven(traced(library), call, batch, is_staged)
    if batch:
        raise Untraceable("the members of an ensemble choose their steps; use vmap in its place")
    return Semilinear(traced(library), call, is_staged)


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
