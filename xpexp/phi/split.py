"""Cut a call into problems on [0, 1]: by the direction of t, and by column or group of columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..backend.contract import scalar
from ..linalg.mass import WithMass
from ..linalg.operators import Stacked, rescaled
from .operands import Operands
from .problem import Given, Problem, overflow

#: A time below this fraction of the longest gets a ray of its own, scaled to suit it.
_SHORTEST_FRACTION = 1e-12
#: Vectors are scaled where their exponents pass this fraction of the dtype's range.
_SAFE_RANGE = 0.7
#: Scaling by 2 to a power beyond this leaves the range of any dtype.
_LARGEST_POWER = 1000


class Ray(NamedTuple):
    """The output times in one direction of the complex plane."""

    end: complex
    #: The distinct times over `end`, in increasing order.
    fractions: list[float]
    #: For each time on the ray: its place in t, and its place in `fractions`.
    places: Sequence[tuple[int, int]]


def rays(times: np.ndarray) -> list[Ray]:
    """Times that are zero lie on none."""
    if len(times) == 1:
        end = scalar(times.item())
        return [Ray(end, [1.0], [(0, 0)])] if end else []
    found = []
    left = np.flatnonzero(times)
    while left.size:
        end = times[left[np.argmax(np.abs(times[left]))]]
        ratios = times[left] / end
        is_parallel = np.abs(ratios.imag) <= 2 * np.finfo(float).eps * ratios.real
        on_ray = is_parallel & (ratios.real > _SHORTEST_FRACTION)
        fractions, which = np.unique(np.minimum(ratios.real[on_ray], 1), return_inverse=True)
        places = list(zip(left[on_ray].tolist(), which.tolist(), strict=True))
        found.append(Ray(scalar(end), fractions.tolist(), places))
        left = left[~on_ray]
    return found


class Part(NamedTuple):
    """The vectors of one column, or of several columns flattened into one, and its tolerances."""

    #: None stands for zero.
    vectors: Sequence[Array | None]
    #: The largest entry of each.
    largest: Sequence[float]
    atol: float
    rtol: float
    columns: int = 1
    #: With a mass, the vectors after the first as they were before they were divided by it.
    loads: Sequence[Array | None] | None = None


def column(operands: Operands, index: int) -> Part:
    largest = operands.largest[:, index].tolist()
    vectors: list[Array | None] = []
    for vector, size in zip(operands.vectors, largest, strict=True):
        if vector is None or size == 0:
            vectors.append(None)
        elif vector.ndim == 1:
            vectors.append(vector)
        else:
            vectors.append(operands.backend.asarray(vector[:, index]))
    loads = operands.loads
    if loads is not None and len(operands.shape) > 1:
        loads = [v if v is None else operands.backend.asarray(v[:, index]) for v in loads]
    return Part(vectors, largest, operands.call.atol, operands.rtol, loads=loads)


class Posed(NamedTuple):
    """A problem whose answer, times 2^exponent, is the result."""

    problem: Problem
    exponent: int


def pose(operands: Operands, part: Part, ray: Ray) -> Posed | None:
    """The problem of a part on a ray. None if its answer is zero.

    With t = s · end, Σ t^l φ_l(tA) v_l is Σ s^l φ_l(sZ) (end^l v_l) for Z = end · A. Those vectors
    are scaled by a power of 2 only if they are near the ends of the dtype's range.
    """
    logarithms = {
        order: math.log2(size) + order * math.log2(abs(ray.end))
        for order, size in enumerate(part.largest)
        if size > 0
    }
    if not logarithms:
        return None
    top = max(logarithms.values())
    safe = _SAFE_RANGE * np.finfo(operands.dtype).maxexp
    exponent = round(top - min(max(top, -safe), safe))
    if exponent < -_LARGEST_POWER:
        return None
    if exponent > _LARGEST_POWER:
        raise overflow(operands.dtype)
    vectors = [
        _scaled(operands.backend, vector, ray.end, order, exponent)
        for order, vector in enumerate(part.vectors[: max(logarithms) + 1])
    ]
    operator, scale = rescaled(operands.operator, ray.end)
    if part.columns > 1:
        operator = Stacked(operator, part.columns)
    problem = Problem(
        operator,
        scale,
        vectors,
        ray.fractions,
        atol=part.atol * 2.0**-exponent,
        rtol=part.rtol,
        work=operands.work,
        workspace=operands.workspace,
        max_basis=operands.max_basis,
        total_size=operands.total_size * part.columns,
        hermitian=operands.call.hermitian,
    )
    if part.loads is not None and part.columns == 1 and isinstance(operands.operator, WithMass):
        loads = [
            _scaled(operands.backend, load, ray.end, order, exponent)
            for order, load in enumerate(part.loads, start=1)
        ]
        problem.given = Given(operands.operator, ray.end, loads)
    return Posed(problem, exponent)


class Columns(NamedTuple):
    """Several columns, each over its `unit`, as one problem. Its error bounds that of each."""

    problem: Problem
    #: On the host, and on the device.
    units: np.ndarray
    scales: Array
    is_zero: np.ndarray


def pose_columns(operands: Operands, ray: Ray, first: int, count: int) -> Columns | None:
    """None if they are all zero, or if their sizes are near the ends of the dtype's range."""
    backend = operands.backend
    largest = operands.largest[:, first : first + count]
    powers = abs(ray.end) ** np.arange(len(largest))
    is_zero = np.asarray(~largest.any(axis=0))
    units = np.where(is_zero, 1, (powers[:, None] * largest).max(axis=0))
    limit = math.sqrt(np.finfo(operands.dtype).max)
    if is_zero.all() or not (1 / limit < units.min() and units.max() < limit):
        return None

    scales = backend.asarray(units, np.finfo(operands.dtype).dtype)
    sizes = (largest / units).max(axis=1).tolist()
    vectors: list[Array | None] = []
    for vector, size in zip(operands.vectors, sizes, strict=True):
        if vector is None or size == 0:
            vectors.append(None)
        else:
            vectors.append(backend.xp.reshape(vector[:, first : first + count] / scales, (-1,)))
    # The panel is √count times as long as its mean column, and all its error may lie in one that
    # has decayed to a third of that.
    rtol = max(operands.rtol / (3 * math.sqrt(count)), min(operands.rtol, 1e-14))
    atol = operands.call.atol / float(units.max())
    posed = pose(operands, Part(vectors, sizes, atol, rtol, count), ray)
    assert posed is not None
    return Columns(posed.problem, units, scales, is_zero)


def _scaled(
    backend: Backend, vector: Array | None, end: complex, order: int, exponent: int
) -> Array | None:
    """end^order · vector / 2^exponent, though either factor alone may be out of range."""
    if vector is None or order == exponent == 0:
        return vector
    mantissa, power = math.frexp(abs(end))
    factor = (mantissa * end / abs(end)) ** order
    return times_power_of_two(
        backend, backend.combine([factor], [vector]), order * power - exponent
    )


def times_power_of_two(backend: Backend, x: Array, power: int) -> Array:
    """x · 2^power, in factors that single precision can hold."""
    while power:
        step = min(max(power, -100), 100)
        x = backend.combine([2.0**step], [x])
        power -= step
    return x
