"""The result of a traced run."""

from typing import Any

import numpy as np

from ...backend.autodiff import Tensor
from ...batch import BatchResult
from ...batch.exponential import move_axis
from ...batch.result import observation
from ...linalg.convert import is_function
from ...ode.call import IvpCall
from ...ode.run import OdeResult
from ..bridge import Tape
from ..observation import observed
from .backend import Traced, Untraceable

_SUCCESS = "The solver successfully reached the end of the integration interval."
_UNKNOWN = "The run was traced. Where it has failed, success is False and y is NaN."


def outcome(
    backend: Traced,
    call: IvpCall,
    times: np.ndarray | Tensor,
    states: Tensor,
    end: Tensor,
    y0: Tensor,
    steps: int,
    evaluations: int,
    batch: bool = False,
) -> OdeResult:
    """`states` has time as its first axis. One that is not finite becomes NaN as a whole.

    `end` holds what the last step gave, along a first axis of length 1. If that is not finite the
    run has failed, perhaps after its last output.
    """
    xp = backend.xp
    leading = 2 if batch else 1
    is_finite = backend.are_finite(states, leading)
    states = backend.nan_unless(is_finite, states)
    is_sound = xp.all(is_finite, axis=0) & backend.are_finite(end, leading)[0]
    success: Any = xp.all(is_sound)
    status: Any = xp.astype(is_sound, xp.int32) - 1
    message = _UNKNOWN
    if backend.tracing.has_values(success):
        if not success:
            raise Untraceable("it has failed")  # and the solver on the host can say why
        success = True
        status = np.zeros(y0.shape[0], int) if batch else 0
        message = _SUCCESS

    fields = {
        "t": times,
        "y": _observed(backend, call, states, y0, batch),
        "status": status,
        "success": success,
        "message": message,
        "nfev": evaluations,
    }
    fields |= dict.fromkeys(["sol", "t_events", "y_events"])
    fields |= dict.fromkeys(["njev", "nlu", "nmatvec"], 0)
    if not batch:
        return OdeResult(**fields, nsteps=steps, nrejected=0)
    members = y0.shape[0]
    each: dict[str, Any] = {
        "nsteps": np.full(members, steps),
        "nrejected": np.zeros(members, int),
        "t_reached": np.full(members, call.span.end),
        "messages": [message] * members,
    }
    return BatchResult(**fields, **each)


def _observed(backend: Traced, call: IvpCall, states: Tensor, y0: Tensor, batch: bool) -> Tensor:
    """With time as the last axis."""
    xp = backend.xp
    if call.observe is None:
        return move_axis(xp, states, 0, -1)
    tape = Tape(backend.library)
    if not batch:
        return observed(tape, call.observe, move_axis(xp, states, 0, -1), y0, is_traced=True)
    given = call.observe
    if is_function(given):
        observe = observation(backend, given, y0)
    else:

        def observe(members: Tensor) -> Tensor:
            columns = move_axis(xp, members, 0, -1)
            values = observed(tape, given, columns, y0[0], is_traced=True)
            return move_axis(xp, values, -1, 0)

    if not states.shape[0]:
        return observe(y0)[..., None][..., :0]
    return move_axis(xp, backend.tracing.each(observe, states), 0, -1)
