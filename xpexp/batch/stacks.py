"""`expm`, and `phiv` for a stack of matrices.

A φ sum is the top of exp([[tA, W], [0, shift]]) applied to one vector, where W holds t v_1 to
t^p v_p. Scaling and squaring has no error but rounding, which a long time or a matrix that is far
from normal can magnify beyond any simple bound. So each sum is made twice, the second time in three
equal pieces, which rounds everything differently, and the two must agree.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, register_kernel
from ..backend.contract import precision
from ..backend.registry import resolve_backend
from ..errors import ConvergenceError, InputError
from ..linalg.convert import read_array, working_dtype
from ..phi.call import PROMISE, PhiCall, PhiResult, PhiStats, read_times
from ..typing import ArrayLike
from .exponential import binary_exponents, most_halvings, move_axis, size_of
from .refusals import refuse_all_but

_TAKEN = "A", "vectors", "t", "rtol", "atol", "method", "backend", "checks_linearity"
PIECES = 3
#: Two results may differ by this many tolerances. Each may be further off than their difference.
_AGREEMENT = PROMISE / 4
#: Times are taken together, as further members, up to this many entries. It bounds the memory.
_ENTRIES_AT_ONCE = 2**20


def is_stack(A: Any) -> bool:
    """Whether A is an array, or nested lists, with more than two axes."""
    axes = 0
    while isinstance(A, list | tuple) and A:
        A = A[0]
        axes += 1
    return axes + len(getattr(A, "shape", None) or ()) > 2


def exponentials(A: ArrayLike | Array, backend: str | Backend | None) -> Array:
    """`expm`."""
    backend = resolve_backend(backend, A)
    xp = backend.xp
    with backend.working():
        matrices = _read_matrices(backend, A)
        matrices = backend.asarray(matrices, working_dtype(backend.dtype_of(matrices)))
        if 0 in matrices.shape:
            return backend.copy(matrices)
        size = matrices.shape[-1]
        found = backend.kernel("batch.flow")(backend, xp.reshape(matrices, (-1, size, size)))
        found = xp.reshape(found, matrices.shape)
        if _is_known_false(backend, xp.isfinite(found)):
            _check_finite(backend, matrices, 2, "A")
            raise _overflow(backend, found, 2)
        return found


class Sums(NamedTuple):
    #: Of shape (..., n).
    values: Array
    #: The 2-norm by which each differs from its repetition, and whether that is within tolerance.
    gaps: Array
    agree: Array


def evaluate_stack(call: PhiCall) -> PhiResult:
    """`phiv`, where `call.A` has leading axes."""
    backend = resolve_backend(call.backend, call.A, *call.vectors)
    sums = phi_sums(backend, call, backend.asarray(read_times(call.t)))
    estimate = backend.largest(backend.asarray(backend.xp.reshape(sums.gaps, (-1,))))
    return PhiResult(backend.asarray(sums.values), PhiStats(0, 1, estimate, "direct"))


def phi_sums(backend: Backend, call: PhiCall, times: Array) -> Sums:
    """It raises if any is known to have missed its tolerance."""
    refuse_all_but(call, _TAKEN, "a stack of matrices")
    if call.method not in ("auto", "direct"):
        raise InputError(f"a stack of matrices has only the method 'direct', not {call.method!r}")
    xp = backend.xp
    with backend.working():
        matrices = _read_matrices(backend, call.A)
        vectors = [v if v is None else read_array(backend, v, "each vector") for v in call.vectors]
        given = [vector for vector in vectors if vector is not None]
        shape = _broadcast_shape(matrices, given)
        dtype = working_dtype(*map(backend.dtype_of, [matrices, *given]))
        if backend.dtype_of(times).kind == "c":
            dtype = np.promote_types(dtype, np.complex64)
        rtol = call.rtol_in(dtype)
        if 0 in (*times.shape, *shape):
            empty = backend.asarray(np.zeros((*times.shape, *shape), dtype))
            gaps = xp.sum(xp.abs(empty), axis=-1)
            return Sums(empty, gaps, gaps == 0)

        def sums_in(dtype: np.dtype) -> Sums:
            own = backend.asarray(matrices, dtype)
            starts = [v if v is None else backend.asarray(v, dtype) for v in vectors]
            t = backend.asarray(times, dtype)
            if not times.ndim:
                return _sums_at(backend, own, starts, t[None], shape, rtol, call.atol)
            found = []
            together = max(_ENTRIES_AT_ONCE // (math.prod(shape) * shape[-1]), 1)
            for first in range(0, t.shape[0], together):
                count = min(together, t.shape[0] - first)
                some = xp.reshape(t[first : first + count], (count, *[1] * len(shape)))
                found.append(_sums_at(backend, own, starts, some, (count, *shape), rtol, call.atol))
            return Sums(*map(xp.concat, zip(*found, strict=True)))

        sums = sums_in(dtype)
        has_missed = _is_known_false(backend, sums.agree)
        wide = np.promote_types(dtype, float)
        if has_missed and backend.native(wide) != backend.native(dtype):
            sums = sums_in(wide)
            values = backend.asarray(sums.values, dtype)
            sums = Sums(values, sums.gaps, sums.agree & xp.all(xp.isfinite(values), axis=-1))
            has_missed = _is_known_false(backend, sums.agree)
        if has_missed:
            _check_finite(backend, matrices, 2, "A")
            for vector in given:
                _check_finite(backend, vector, 1, "a vector")
            raise _miss(backend, sums)
        return sums


def _sums_at(
    backend: Backend,
    matrices: Array,
    vectors: Sequence[Array | None],
    t: Array,
    shape: tuple[int, ...],
    rtol: float,
    atol: float,
) -> Sums:
    """`t` broadcasts against the vectors."""
    size = shape[-1]
    start = vectors[0]
    matrices = t[..., None] * matrices
    is_plain = start is not None and all(vector is None for vector in vectors[1:])
    if start is None or not is_plain:
        matrices, start = _augmented(backend, matrices, vectors, t, shape)
    values = _applied(backend, matrices, start, shape[:-1], 1)[..., :size]

    def repeated(matrices: Array, start: Array) -> Array:
        return _applied(backend, matrices, start, shape[:-1], PIECES)[..., :size]

    if is_plain:
        again = backend.kernel("batch.second_opinion")(repeated, matrices, start, values, rtol)
    else:
        again = repeated(matrices, start)
    return compared(backend, values, again, rtol, atol)


def needs_no_check(backend: Backend, exponents: Array, rtol: float) -> Array:
    """Whether every X in the stack is so small that rounding leaves exp(X) y within rtol.

    The terms of that add up to e^‖X‖ ‖y‖ at most, and it is at least e^−‖X‖ ‖y‖.
    """
    xp = backend.xp
    norm = xp.max(xp.sum(size_of(backend, exponents), axis=-2))
    return norm <= math.log(max(rtol / precision(backend.dtype_of(exponents)), 1)) / 2


def compared(backend: Backend, values: Array, again: Array, rtol: float, atol: float) -> Sums:
    """Two results, with vectors along the last axis."""
    xp = backend.xp
    gaps = norms(backend, values - again)
    floor = float(np.finfo(backend.dtype_of(values)).smallest_normal) ** 0.9
    allowed = _AGREEMENT * (rtol * norms(backend, values) + (atol + floor))
    return Sums(values, gaps, (gaps <= allowed) & xp.isfinite(gaps))


def norms(backend: Backend, x: Array) -> Array:
    """2-norms along the last axis, safe from overflow and underflow of the squares."""
    xp = backend.xp
    # With that axis first, a reduction is a few passes over long rows.
    sizes = backend.asarray(move_axis(xp, xp.abs(x), -1, 0))
    largest = xp.max(sizes, axis=0)
    scaled = sizes / xp.where(largest > 0, largest, xp.ones_like(largest))
    return largest * xp.sqrt(xp.sum(scaled * scaled, axis=0))


def _augmented(
    backend: Backend,
    matrices: Array,
    vectors: Sequence[Array | None],
    t: Array,
    shape: tuple[int, ...],
) -> tuple[Array, Array]:
    """The larger matrices and their vectors. W is scaled so as not to add to the norm."""
    xp = backend.xp
    dtype = backend.dtype_of(matrices)
    *leading, size = shape
    order = len(vectors) - 1
    zero = backend.asarray(np.zeros(size, dtype))
    whole = [xp.broadcast_to(zero if v is None else v, shape) for v in vectors]
    columns = []
    power = t
    for vector in whole[1:]:
        columns.append(power * vector)
        power = power * t
    forcing = xp.stack(columns, axis=-1)
    largest = xp.max(size_of(backend, forcing), axis=(-2, -1))
    largest = xp.where(largest > 0, largest, xp.ones_like(largest))
    limit = most_halvings(dtype)
    scales = 2.0 ** binary_exponents(backend, largest, -limit, limit)[..., None]

    square = xp.broadcast_to(matrices, (*shape, size))
    top = xp.concat([square, forcing / scales[..., None]], axis=-1)
    shift = np.hstack([np.zeros((order, size)), np.eye(order, k=-1)])
    bottom = xp.broadcast_to(backend.asarray(shift, dtype), (*leading, *shift.shape))
    tail = scales * backend.asarray(np.eye(order)[0], dtype)
    return xp.concat([top, bottom], axis=-2), xp.concat([whole[0], tail], axis=-1)


def _applied(
    backend: Backend, matrices: Array, vectors: Array, leading: tuple[int, ...], pieces: int
) -> Array:
    """Vectors that share a matrix are its columns, so that each exponential is made once."""
    xp = backend.xp
    size = matrices.shape[-1]
    axes = len(leading)
    own = (1,) * (axes + 2 - matrices.ndim) + tuple(matrices.shape[:-2])
    shared = [axis for axis in range(axes) if own[axis] != leading[axis]]
    order = (*(axis for axis in range(axes + 1) if axis not in shared), *shared)
    blocks = xp.permute_dims(xp.broadcast_to(vectors, (*leading, size)), order)
    count = math.prod(own)
    found = backend.kernel("batch.flow")(
        backend,
        xp.reshape(matrices, (count, size, size)),
        xp.reshape(blocks, (count, size, -1)),
        pieces,
    )
    return xp.permute_dims(xp.reshape(found, blocks.shape), tuple(np.argsort(order).tolist()))


def _read_matrices(backend: Backend, A: object) -> Array:
    matrices = read_array(backend, A, "A")
    shape = tuple(matrices.shape)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise InputError(f"A must hold square matrices, in the shape (..., n, n), not {shape}")
    return matrices


def _broadcast_shape(matrices: Array, vectors: Sequence[Array]) -> tuple[int, ...]:
    """That of the result at one time."""
    if not vectors:
        raise InputError("vectors must hold at least one array; None stands for a zero beside it")
    size = matrices.shape[-1]
    shapes = [tuple(vector.shape) for vector in vectors]
    try:
        if any(shape[-1:] != (size,) for shape in shapes):
            raise ValueError
        return np.broadcast_shapes(tuple(matrices.shape[:-1]), *shapes)
    except ValueError:
        raise InputError(
            f"for a stack of shape {tuple(matrices.shape)}, each vector must have the shape "
            f"(..., {size}), with leading axes that broadcast against the stack's, not "
            f"{' and '.join(map(str, shapes))}"
        ) from None


def _is_known_false(backend: Backend, holds: Array) -> bool:
    """Whether an entry is false. Traced code cannot know."""
    xp = backend.xp
    return backend.kernel("batch.count")(backend, xp.astype(xp.all(holds), xp.int32)) == 0


def _first_false(backend: Backend, holds: Array, own_axes: int = 0) -> str:
    """Where the first member lies for which it fails, as the end of a phrase."""
    index = np.argwhere(~np.asarray(backend.to_host(holds)))[0].tolist()
    index = index[: len(index) - own_axes]
    return f" at the index {index}" if index else ""


def _check_finite(backend: Backend, x: Array, own_axes: int, name: str) -> None:
    is_finite = backend.xp.isfinite(x)
    if _is_known_false(backend, is_finite):
        place = _first_false(backend, is_finite, own_axes)
        raise InputError(f"{name} contains NaN or Inf{place}; its entries must be finite")


def _overflow(backend: Backend, values: Array, own_axes: int) -> ConvergenceError:
    place = _first_false(backend, backend.xp.isfinite(values), own_axes)
    return ConvergenceError(
        f"the result overflows {backend.dtype_of(values)}{place}; check the sign and the units of "
        "the matrix there"
    )


def _miss(backend: Backend, sums: Sums) -> ConvergenceError:
    if _is_known_false(backend, backend.xp.isfinite(sums.values)):
        return _overflow(backend, sums.values, 1)
    return ConvergenceError(
        f"rounding errors exceed the tolerance in the result{_first_false(backend, sums.agree)}, "
        "which is too sensitive to the entries of A; loosen rtol, or set atol"
    )


# A backend may return the values themselves where they need no check.
register_kernel("batch.second_opinion", lambda repeated, A, v, values, rtol: repeated(A, v))
