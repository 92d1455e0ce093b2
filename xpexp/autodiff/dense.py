"""The gradient of a φ sum for a small dense A, by one exponential for each output.

The sum is the top of exp(tM) x, where M = [[A, W], [0, shift]] holds the later vectors in W, and x
holds the first. For the cotangent w, the gradient in M is t̄ times the upper right block of
exp([[t̄Mᴴ, w xᴴ], [0, t̄Mᴴ]]), and that in x is exp(t̄Mᴴ) w (Higham, Functions of Matrices, 2008,
section 3.2). It is computed in double precision, and believed if the diagonal block gives the
solver's own values again.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, get_backend
from ..phi.call import PROMISE
from .bridge import Changes
from .operator import HeldOperator, Stored

#: Beyond this many rows in M, or entries in all the blocks, the quadrature is faster. They are for
#: speed, and move benchmarks/gradients.py.
_MOST_ROWS = 128
_MOST_ENTRIES = 2**22


class Output(NamedTuple):
    t: complex
    y: Array
    cotangent: Array


class Gradients(NamedTuple):
    in_operator: Changes
    in_vectors: list[Array]


def serves(A: HeldOperator, outputs: int) -> bool:
    is_small = A.size <= _MOST_ROWS and outputs * (2 * A.size) ** 2 <= _MOST_ENTRIES
    return is_small and bool(A.indices) and isinstance(A, Stored) and A.is_dense


def vjp(
    A: HeldOperator, vectors: Sequence[Array | None], outputs: Sequence[Output], rtol: float
) -> Gradients | None:
    """None if the exponential cannot vouch for them."""
    assert isinstance(A, Stored)
    engine = A.engine
    size = A.size
    dtype = np.promote_types(A.dtype, float)

    def on_host(x: Array) -> np.ndarray:
        return engine.to_host(x).reshape(size, -1).astype(dtype)

    y = np.array([on_host(output.y) for output in outputs])
    w = np.array([on_host(output.cotangent) for output in outputs])
    t = np.array([output.t for output in outputs])[:, None, None]
    t = t if dtype.kind == "c" else t.real
    first, *later = [0 * y[0] if v is None else on_host(v) for v in vectors]
    columns = y.shape[2]
    rows = size + len(later) * columns
    if rows > 2 * _MOST_ROWS:
        return None

    # W is scaled so as not to add to the norm.
    unit = max([abs(v).max(initial=0) for v in later], default=0.0) * size * abs(t).max() or 1.0
    M = np.zeros((rows, rows), dtype)
    M[:size] = np.hstack([on_host(engine.asarray(A.given())), *(v / unit for v in later)])
    M[size:, size:] = np.eye(rows - size, k=-columns)
    x = np.vstack([first, unit * np.eye(rows - size, columns)])

    corner = np.zeros((len(t), rows, rows), dtype)
    corner[:, :size] = w @ x.conj().T
    scales = 4 * rows * abs(corner).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    adjoint = (t * M).conj().mT
    host = get_backend("numpy")
    block = np.block([[adjoint, corner / scales], [0 * adjoint, adjoint]])
    found = host.kernel("batch.flow")(host, np.ascontiguousarray(block))
    back = found[:, :rows, :rows]

    gaps = np.linalg.norm((back.conj().mT @ x)[:, :size] - y, axis=(1, 2))
    in_M = (t.conj() * scales * found[:, :size, rows:]).sum(axis=0)
    is_same = np.all(gaps <= PROMISE * rtol * np.linalg.norm(y, axis=(1, 2)))
    if not is_same or not math.isfinite(abs(in_M).max()):
        return None
    in_first = (back[:, :size, :size] @ w).sum(axis=0)
    in_later = [in_M[:, k : k + columns] / unit for k in range(size, rows, columns)]
    return Gradients(A.gradient(in_M[:, :size]), [*map(engine.asarray, [in_first, *in_later])])
