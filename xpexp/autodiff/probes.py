"""Points beside the solution, and what the caller's function gives there."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..backend.contract import precision
from ..errors import XpexpError

#: A probe lies this far from the given point, relatively, to be off any kink or zero.
_ASIDE = 1e-2
#: A central difference rounds to within this many units of its terms.
_ROUNDING = 1000
#: It may be this many times further off than its own estimate of its error.
_MARGIN = 30
#: An entry is wrong only if it is so in this many directions. Noise can pass for that in a few.
_DIRECTIONS = 4


def random_like(backend: Backend, x: Array, salt: int = 0) -> Array:
    """Fixed values between −1 and 1 with no pattern, complex if `x` is."""
    generator = np.random.default_rng(salt)
    dtype = backend.dtype_of(x)
    values: Any = generator.uniform(-1, 1, x.shape)
    if dtype.kind == "c":
        values = values + 1j * generator.uniform(-1, 1, x.shape)
    return backend.asarray(np.asarray(values), dtype)


def flat(backend: Backend, x: Any) -> Array:
    return backend.xp.reshape(backend.asarray(x), (-1,))


def length(backend: Backend, x: Any) -> float:
    return backend.norm(flat(backend, x))


def sizes_of(backend: Backend, x: Array) -> Array:
    """Each entry's size. A zero takes a small fraction of the largest."""
    return abs(x) + 1e-3 * (backend.largest(flat(backend, x)) or 1.0)


def beside(backend: Backend, x: Array) -> Array:
    """No entry of it is zero, and none that is positive has changed its sign."""
    weights = 0.5 + 0.5 * abs(random_like(backend, x, 1))
    return backend.asarray(x + _ASIDE * sizes_of(backend, x) * weights)


def if_defined(backend: Backend, f: Callable[..., Any], *arguments: Any) -> Array | None:
    """f's value, flattened. A probe is not the solution, so it may lie outside the domain."""
    try:
        return flat(backend, f(*arguments))
    except XpexpError:
        raise
    except Exception:
        return None


class Fingerprint(NamedTuple):
    """Two numbers for each of a function's values, or NaN where it has none."""

    projections: np.ndarray
    norms: np.ndarray
    #: The places of the values that differ from the one before.
    changes: list[int]
    eps: float

    def matches(self, other: "Fingerprint") -> bool:
        gaps = abs(self.projections - other.projections)
        is_undefined = ~np.isfinite(self.projections) & ~np.isfinite(other.projections)
        return bool(np.all(is_undefined | (gaps <= _ROUNDING * self.eps * self.norms)))


def fingerprint(backend: Backend, f: Callable[..., Any], points: Sequence[Any]) -> Fingerprint:
    """Of f(*point) at each of the points."""
    projections = np.full(len(points), math.nan, complex)
    norms = np.zeros(len(points))
    changes = []
    dtype = np.dtype(float)
    probe = last = None
    for k, point in enumerate(points):
        value = if_defined(backend, f, *point)
        if value is not None:
            dtype = np.result_type(backend.dtype_of(value), np.float32)
            value = backend.copy(backend.asarray(value, dtype))
            if probe is None:
                probe = random_like(backend, value)
            projections[k], square = backend.dots([(probe, value), (value, value)])
            norms[k] = math.sqrt(square.real)
        is_known = value is not None and last is not None and math.isfinite(norms[k])
        if k and (not is_known or backend.to_host(backend.xp.any(value != last))):
            changes.append(k)
        last = value
    return Fingerprint(projections, norms, changes, precision(dtype))


def agrees_with_differences(
    backend: Backend, x: Array, f: Callable[[Array], Any], slope: Callable[[Array, Array], Any]
) -> bool:
    """Whether slope(x, dx) is the derivative of f. True also where differences cannot tell.

    Each entry of f is judged by its own rounding, so that a stiff one does not hide another.
    """
    eps = precision(backend.dtype_of(x))
    underflow = float(np.finfo(backend.dtype_of(x)).tiny)
    fraction = eps ** (1 / 3)
    sizes = sizes_of(backend, x)
    least_miss: Any = math.inf
    allowed: Any = 0.0
    largest_change: Any = 0.0
    for salt in range(_DIRECTIONS):
        step = backend.asarray(fraction * sizes * random_like(backend, x, salt))
        found = [if_defined(backend, f, backend.asarray(x + k * step)) for k in (-2, -1, 1, 2)]
        values = [backend.to_host(value) for value in found if value is not None]
        if len(values) < len(found):
            return True
        eps = max(eps, precision(np.result_type(values[0], np.float32)))
        near = (1.0 * values[2] - values[1]) / 2
        far = (1.0 * values[3] - values[0]) / 4
        exact = backend.to_host(flat(backend, slope(backend.asarray(x), step)))
        # Where f has terms that cancel, near / fraction tells their size.
        terms = abs(values[1]) + abs(near) / fraction + underflow / eps**2
        rounding = min(_ROUNDING * eps, _MARGIN * precision(np.dtype(np.float32))) * terms
        allowed = np.maximum(allowed, _MARGIN * abs(near - far) + rounding)
        least_miss = np.minimum(least_miss, abs(exact - near))
        largest_change = np.maximum(largest_change, abs(near) + abs(far))
        # An entry that does not move at all may have saturated, as 1 − tanh² does.
        limit = np.where(largest_change > 0, allowed, np.maximum(allowed, rounding.max(initial=0)))
        if not np.any(least_miss > limit):
            return True
    return False
