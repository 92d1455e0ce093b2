"""Stacks of a library's matrices. If any input is tracked, the library sees every operation."""

import dataclasses
import math

from ..backend.autodiff import Differentiable, Tensor
from ..batch.stacks import evaluate_stack, exponentials, phi_sums
from ..errors import InputError
from ..phi.call import PhiCall, PhiResult, PhiStats, read_times
from .bridge import Tape
from .traced import traced


def exponentials_on(library: Differentiable, A: object) -> Tensor:
    tape = Tape(library)
    tape.warn_if_narrowed("A", A)
    matrices = tape.hold(A)
    if tape.tracked:
        return exponentials(matrices.native, traced(library))
    with library.working():
        return tape.outward(exponentials(matrices.value, tape.engine))


def evaluate_stack_on(library: Differentiable, call: PhiCall) -> PhiResult:
    tape = Tape(library)
    for x in call.A, *call.vectors:
        tape.warn_if_narrowed("an input", x)
    A, t, *vectors = map(tape.hold, [call.A, call.t, *call.vectors])
    if not tape.tracked:
        with library.working():
            plain = tuple(vector.value for vector in vectors)
            call = dataclasses.replace(
                call, A=A.value, vectors=plain, t=t.value, backend=tape.engine
            )
            result = evaluate_stack(call)
            return PhiResult(tape.outward(result.y), result.stats)

    backend = traced(library)
    xp = backend.xp
    times = t.native if tape.owns(t.native) else backend.asarray(read_times(t.native))
    if times.ndim > 1:
        raise InputError(
            f"t must be a number or one-dimensional, not of shape {tuple(times.shape)}"
        )
    call = dataclasses.replace(call, A=A.native, vectors=tuple(v.native for v in vectors))
    sums = phi_sums(backend, call, times)
    ones = xp.ones_like(sums.gaps)
    y = sums.values * xp.where(sums.agree, ones, math.nan * ones)[..., None]
    return PhiResult(y, PhiStats(0, 1, math.nan, "direct"))
