"""What the solvers need where Dynamo traces them. Importing it takes seconds."""

from collections.abc import Callable
from typing import Any

import torch
from torch.fx.experimental.symbolic_shapes import guard_scalar

from .tracing import weighted_sum

__all__ = ["as_constant", "eagerly", "guard_scalar", "in_graph", "torch", "weighted_sum"]

#: Dynamo calls such a function once, with the values that its arguments have, and keeps the result.
as_constant = torch.compiler.assume_constant_result
#: Dynamo does not read such a function. It is run on stand-ins, and its operations are recorded.
in_graph = torch.compiler.allow_in_graph


def _call(f: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return f(*arguments, **options)


eagerly = torch.compiler.disable(
    _call,
    reason="the steps of this xpexp call depend on the values, so it is left out of the graph. "
    "These compile whole: expm; expmv and phiv on a stored matrix; solve_ivp with "
    "linear=Diagonal(d) and dt; propagate with dt, or with Sampled coefficients of order 0",
)
