"""Stacks of a library's matrices. If any input is tracked, the library sees every operation."""

import dataclasses
import math

from ..backend.autodiff import Differentiable, Tensor
from ..batch.stacks import evaluate_stack, exponentials
from ..phi.call import PhiCall, PhiResult, PhiStats
from .bridge import Tape
from .traced.actions import read_traced_times, stack_sums
from .traced.backend import traced


def exponentials_on(library: Differentiable, A: object) -> Tensor:
    tape = Tape(library)
    tape.warn_if_narrowed("A", A)
    matrices = tape.hold(A)
    if tape.tracked or library.tracing.is_staged([matrices.native]):
        backend = traced(library)
        found = exponentials(matrices.native, backend)
        is_finite = backend.are_finite(found, found.ndim - 2)
        return (
            found if library.tracing.has_values(is_finite) else backend.nan_unless(is_finite, found)
        )
    with library.working():
        return tape.outward(exponentials(matrices.value, tape.engine))


def evaluate_stack_on(library: Differentiable, call: PhiCall) -> PhiResult:
    tape = Tape(library)
    for x in call.A, *call.vectors:
        tape.warn_if_narrowed("an input", x)
    A, t, *vectors = map(tape.hold, [call.A, call.t, *call.vectors])
    if not tape.tracked and not library.tracing.is_staged([x.native for x in (A, t, *vectors)]):
        with library.working():
            plain = tuple(vector.value for vector in vectors)
            call = dataclasses.replace(
                call, A=A.value, vectors=plain, t=t.value, backend=tape.engine
            )
            result = evaluate_stack(call)
            return PhiResult(tape.outward(result.y), result.stats)

    backend = traced(library)
    call = dataclasses.replace(call, A=A.native, vectors=tuple(v.native for v in vectors))
    y = stack_sums(backend, call, read_traced_times(backend, t.native))
    return PhiResult(y, PhiStats(0, 1, math.nan, "direct"))
