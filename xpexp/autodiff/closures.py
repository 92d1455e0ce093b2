"""A call whose functions hold tracked arrays, as one that has those in `args`.

The call gets one more argument, which holds them all, and which each function's wrapper takes off.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.autodiff import Differentiable, Tensor
from ..linalg.convert import is_function, read_args, read_array, working_dtype
from ..linalg.operators import Diagonal
from ..ode.call import IvpCall, ends_of
from ..ode.sampled import Sampled
from ..ode.systems.linear import terms_of
from ..phi.call import PhiCall
from .bridge import Tape, has_product, with_event_settings
from .traced.backend import traced

#: A function of time is called this often over the span, since a branch on t may hide a parameter.
_LOOKS = 9


class _Captured:
    def __init__(self, library: Differentiable, args: Sequence[Any] | None) -> None:
        self._library = library
        self._args = read_args(args)
        self._arrays: dict[int, Tensor] = {}

    def function(self, f: Any, examples: Sequence[tuple[Any, ...]]) -> Any:
        """`examples` are of its arguments before `args`."""
        if not is_function(f) or isinstance(f, Sampled):
            return f
        lifted = self._library.tracing.lifted(f, [(*own, *self._args) for own in examples])
        self._arrays |= {id(x): x for x in lifted.arrays}
        places = [list(self._arrays).index(id(x)) for x in lifted.arrays]

        def wrapper(*arguments: Any) -> Any:
            *own, captured = arguments
            return lifted.call([captured[k] for k in places], *own) if places else f(*own)

        return with_event_settings(f, wrapper)

    def replaced(self, call: Any, fields: dict[str, Any]) -> Any:
        if not self._arrays:
            return None
        args = (*self._args, tuple(self._arrays.values()))
        return dataclasses.replace(call, args=args, **fields)


def _example(library: Differentiable, x: Any, is_complex: bool = False) -> Tensor:
    """A state as the solver will pass it."""
    backend = traced(library)
    x = read_array(backend, Tape(library).gathered(x), "the state")
    dtype = working_dtype(backend.dtype_of(x))
    return backend.asarray(x, np.promote_types(dtype, np.complex64) if is_complex else dtype)


def lifted_action(library: Differentiable, call: PhiCall) -> PhiCall | None:
    """None if no closure is found to hold anything."""
    A: Any = call.A
    if has_product(A):
        product = A.matvec if hasattr(A, "matvec") else A.__matmul__
        A = lambda v: product(v)  # noqa: E731
    if not is_function(A):
        return None
    v = _example(library, next(v for v in call.vectors if v is not None))
    captured = _Captured(library, call.args)
    return captured.replaced(call, {"A": captured.function(A, [(v[:, 0] if v.ndim > 1 else v,)])})


def example_times(library: Differentiable, call: IvpCall, count: int) -> list[float]:
    """So many, spread over the span."""
    tape = Tape(library)
    ends = [library.tracing.detached(t) if tape.owns(t) else t for t in ends_of(call.t_span)]
    start, end = map(float, ends)
    return np.linspace(start, end if np.isfinite(end) else start, count).tolist()


def example_state(library: Differentiable, call: IvpCall) -> Tensor:
    linear: Any = call.linear.d if isinstance(call.linear, Diagonal) else call.linear
    y = _example(library, call.y0, "complex" in str(getattr(linear, "dtype", "")))
    return y[..., None] if call.vectorized else y


def holds_tracked(library: Differentiable, call: PhiCall | IvpCall, batch: bool) -> bool:
    """Whether a closure is seen to hold anything at the start."""
    if not library.tracing.may_track():
        return False
    try:
        if isinstance(call, PhiCall):
            return lifted_action(library, call) is not None
        return lifted_run(library, call, batch, looks=1) is not None
    except Exception:  # the solver will meet the same fault, and name it
        return False


def lifted_run(
    library: Differentiable, call: IvpCall, batch: bool, looks: int = _LOOKS
) -> IvpCall | None:
    """None if no closure is found to hold anything."""
    captured = _Captured(library, call.args)
    y = example_state(library, call)
    times: list[Any] = example_times(library, call, looks)
    fields: dict[str, Any] = {}
    if is_function(call.A):
        fields["A"] = captured.function(call.A, [(t,) for t in times])
    elif call.A is not None:
        fields["A"] = [
            A if f is None else (A, captured.function(f, [(t,) for t in times]))
            for A, f in terms_of(call.A)
        ]
    elif batch:
        real = np.finfo(library.dtype_of(y)).dtype
        times = [library.tracing.constant(np.full(y.shape[0], t, real)) for t in times]
    points = [(t, y[..., 0] if call.vectorized else y) for t in times]
    fields["fun"] = captured.function(call.fun, [(t, y) for t in times])
    for name in "jac", "dfdt":
        fields[name] = captured.function(getattr(call, name), points)
    if call.events is not None:
        fields["events"] = [captured.function(g, points) for g in call.event_functions]
    return captured.replaced(call, fields)
