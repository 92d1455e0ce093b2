"""`phiv` inside a transform: a small dense matrix as a stack of one, and any other on the host."""

import dataclasses
import math
from typing import Any

from ...backend.autodiff import Entries, Tensor
from ...batch.exponential import move_axis
from ...batch.stacks import phi_sums
from ...errors import InputError
from ...linalg.convert import read_array
from ...phi.call import PhiCall, PhiResult, PhiStats, read_times
from ..bridge import Tape
from ..observation import observed_action
from .backend import Traced, Untraceable
from .matrices import read_matrix
from .opaque import Options, opaque_sums

#: Up to this many rows, dense exponentials take less time than a call to the host does. It is for
#: speed, and moves benchmarks/traced.py.
MOST_DENSE = 32


def read_traced_times(backend: Traced, t: Any) -> Tensor:
    tape = Tape(backend.library)
    t = tape.gathered(t)
    times = t if tape.owns(t) else backend.asarray(read_times(t))
    if times.ndim > 1:
        raise InputError(
            f"t must be a number or one-dimensional, not of shape {tuple(times.shape)}"
        )
    return times


def stack_sums(backend: Traced, call: PhiCall, times: Tensor) -> Tensor:
    sums = phi_sums(backend, call, times)
    return backend.nan_unless(sums.agree, sums.values)


def evaluate_traced(backend: Traced, call: PhiCall) -> PhiResult:
    for name in "mass", "solve", "progress":
        value = getattr(call, name)
        if value is not None and value is not False:
            raise Untraceable(f"it has {name}=")
    xp = backend.xp
    tape = Tape(backend.library)
    vectors = [v if v is None else _read_vector(backend, tape, v) for v in call.vectors]
    shapes = [tuple(v.shape) for v in vectors if v is not None]
    shape = shapes[0] if shapes else ()
    if len(shape) not in (1, 2) or any(other != shape for other in shapes):
        raise InputError(
            f"the vectors must have one shape, (n,) or (n, k), not {' and '.join(map(str, shapes))}"
        )
    A = read_matrix(backend, call.A, shape[0], "A")
    times = read_traced_times(backend, call.t)
    options = Options(*(getattr(call, name) for name in Options._fields))

    is_small = not isinstance(A, Entries) and shape[0] <= MOST_DENSE
    if is_small and options == Options(call.rtol, call.atol):
        rows = tuple(v if v is None else move_axis(xp, v, 0, -1) for v in vectors)
        own = dataclasses.replace(PhiCall(A, rows), rtol=call.rtol, atol=call.atol)
        y = move_axis(xp, stack_sums(backend, own, times), -1, times.ndim)
        method = "direct"
    else:
        y = opaque_sums(backend, A, vectors, times, options)
        method = call.method
    if call.observe is not None:
        y = observed_action(tape, call.observe, y, bool(times.ndim), is_traced=True)
    return PhiResult(y, PhiStats(0, 1, math.nan, method))


def _read_vector(backend: Traced, tape: Tape, v: Any) -> Tensor:
    tape.warn_if_narrowed("a vector", v)
    return read_array(backend, tape.gathered(v), "each vector")
