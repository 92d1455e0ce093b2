"""`observe=` in a library's own operations, so that the library differentiates it."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..backend.autodiff import Differentiable, Tensor
from ..backend.registry import home_of
from ..backend.sparse import GatherMatrix
from ..batch.exponential import move_axis
from ..errors import InputError
from ..linalg.convert import is_function, read_array
from ..linalg.observer import columns_of, holding
from ..linalg.qobj import expectations_of, is_qobj
from ..typing import Observation, SparseMatrix
from .bridge import Tape


def on_the_engine(tape: Tape, observe: Any) -> Any:
    """For a call in which nothing is tracked. It raises `DerivativeError` if `observe` is."""
    entries = observe if isinstance(observe, list | tuple) else [observe]
    if any(map(is_qobj, entries)):
        return observe
    return tape.inward(observe if is_function(observe) else tape.gathered(observe))


def observed_action(
    tape: Tape, observe: Observation, y: Tensor, has_times: bool, is_traced: bool = False
) -> Tensor:
    """For the value of a φ action, which has any times as its first axis."""
    xp = tape.library.xp
    states = move_axis(xp, y, 0, -1) if has_times else y[..., None]
    values = observed(tape, observe, states, xp.sum(states, axis=-1), is_traced)
    return move_axis(xp, values, -1, 0) if has_times else values[..., 0]


def observed(
    tape: Tape, observe: Observation, states: Tensor, first: Tensor, is_traced: bool = False
) -> Tensor:
    """Both have time as the last axis. `first` is one state, and gives the shape of none."""
    if not states.shape[-1]:
        return observed(tape, observe, first[..., None], first)[..., :0]
    library = tape.library
    xp = library.xp
    shape = tuple(states.shape[:-1])
    count = states.shape[-1]
    if is_function(observe):
        function: Any = observe

        def value(state: Tensor) -> Tensor:
            x = tape.gathered(function(state))
            return x if tape.owns(x) else read_array(library, x, "observe")

        if is_traced:
            return move_axis(xp, library.tracing.each(value, move_axis(xp, states, -1, 0)), 0, -1)
        values = [value(states[..., k]) for k in range(count)]
        if len({tuple(x.shape) for x in values}) > 1:
            raise InputError("observe must return one shape")
        return xp.stack(values, axis=-1)

    expectations = expectations_of(observe, shape)
    C = tape.gathered(observe) if expectations is None else expectations.matrix
    home = home_of(C)
    is_sparse = home is not None and home.is_sparse(C)
    if home is not None and is_sparse:
        C = scipy.sparse.csr_array(home.host_sparse(C))
    elif not tape.owns(C):
        C = read_array(library, C, "observe")
    columns = columns_of(tuple(C.shape), shape)
    dtype = holding(library.dtype_of(states), C.dtype if is_sparse else library.dtype_of(C))
    block = xp.reshape(xp.astype(states, library.native(dtype)), (C.shape[-1], -1))
    if is_sparse:
        product = _sparse_product(library, C, block, dtype)
    else:
        product = library.tracing.products(xp.astype(C, library.native(dtype)), block)
    if expectations is None:
        return xp.reshape(product, (*C.shape[:-1], *columns, count))
    if expectations.of_ket:
        product = xp.sum(xp.conj(block) * xp.reshape(product, (-1, *block.shape)), axis=1)
    return xp.reshape(product, (*expectations.shape, count))


def _sparse_product(
    library: Differentiable, C: SparseMatrix, block: Tensor, dtype: np.dtype
) -> Tensor:
    """By the portable product, since a library's own need not have both derivatives."""
    rows = C.reshape((math.prod(C.shape[:-1]), -1))
    whole = scipy.sparse.kron(rows, scipy.sparse.eye_array(block.shape[1]), format="csr")
    return GatherMatrix(library, whole, dtype).apply(library.xp.reshape(block, (-1,)))
