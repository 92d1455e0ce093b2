"""Norms in which an error of 1 is what the caller allows."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from ..backend import Array, Backend
from ..backend.registry import get_backend, home_of, move
from ..errors import InputError, warn
from ..linalg.host import fused_host_kernel
from ..phi.checks import Checks
from .jacobian.differences import Scales
from .systems.shaped import ShapedSystem

#: The size of an error vector.
Norm = Callable[[Array], float]
#: The least rtol, in units of rounding.
_LEAST_RTOL = 8
#: An unknown is small below atol / rtol, but a tighter rtol than this says no more about its size.
#: With no atol, this is the size itself.
_SIZE_RTOL = 1e-6
#: An error below this fraction of atol is not estimated. It is for speed: benchmarks/stiff.py.
_NEGLIGIBLE = 0.01


class WeightedNorm:
    """‖weights · x‖ / divisor. It knows the sizes that `read_ahead` has found."""

    def __init__(self, backend: Backend, weights: Array | None, divisor: float) -> None:
        self._backend = backend
        self._weights = weights
        self._divisor = divisor
        self._known: list[tuple[Array, float]] = []

    def weighted(self, x: Array) -> Array:
        return x if self._weights is None else x * self._weights

    def learn(self, x: Array, weighted_norm: float) -> None:
        self._known.append((x, weighted_norm / self._divisor))

    def __call__(self, x: Array) -> float:
        for i, (known, size) in enumerate(self._known):
            if known is x:
                del self._known[i]
                return size
        return self._backend.norm(self.weighted(x)) / self._divisor


def read_ahead(
    checks: Checks, wanted: Sequence[tuple[Norm, Array]], plain: Sequence[Array] = ()
) -> list[float]:
    """One wait, after which each norm needs none for its vector. Returns the 2-norms of `plain`."""
    pairs = [(norm, x) for norm, x in wanted if isinstance(norm, WeightedNorm)]
    sizes = checks.norms([norm.weighted(x) for norm, x in pairs], exact=plain)
    for (norm, x), size in zip(pairs, sizes, strict=False):
        norm.learn(x, size)
    return sizes[len(pairs) :]


@dataclass(frozen=True)
class Tolerance:
    """The root mean square of error / (atol + rtol |y|), over `count` unknowns."""

    backend: Backend
    rtol: Array | float
    atol: Array | float
    count: int
    #: Whether some `atol` is zero. It has then been raised to just above underflow.
    relative: bool = False
    #: An error that is far below the least `atol`, even if every entry has it.
    negligible: float = 0.0

    def _scale(self, *states: Array) -> Array | float:
        if not self._follows_entries:
            return self.atol
        size = abs(states[0])
        for state in states[1:]:
            size = self.backend.xp.maximum(size, abs(state))
        return self.rtol * size + self.atol

    @cached_property
    def _follows_entries(self) -> bool:
        return not (isinstance(self.rtol, float) and self.rtol == 0)

    @cached_property
    def _fused(self) -> Callable[..., float] | None:
        """(rtol, atol, states, x) -> the norm, in one pass. None for x stands for ones."""
        is_plain = self.backend is get_backend("numpy") and not self.backend.queues_work
        return fused_host_kernel("scaled_norm") if is_plain and self._follows_entries else None

    def about(self, *states: Array) -> Norm:
        """The norm for errors in a step between these states."""
        if self._fused is not None:
            return functools.partial(self._fused, self.rtol, self.atol, states)
        scale = self._scale(*states)
        root = math.sqrt(self.count)
        if isinstance(scale, float):
            return WeightedNorm(self.backend, None, scale * root)
        return WeightedNorm(self.backend, 1 / scale, root)

    def weights(self, y: Array) -> Array | None:
        """What each entry of an error is multiplied by, unless that is one number for all."""
        scale = self._scale(y) if self._follows_entries else None
        return None if scale is None or isinstance(scale, float) else 1 / scale

    def as_norm(self, y: Array) -> float:
        """The 2-norm of an error that is spread evenly and measures 1."""
        if self._fused is not None:
            return math.sqrt(self.count) / self._fused(self.rtol, self.atol, (y,), None)
        scale = self._scale(y)
        if isinstance(scale, float):
            return scale * math.sqrt(self.count)
        return self.count / self.backend.norm(1 / scale)

    def with_rtol(self, rtol: float) -> "Tolerance":
        if rtol not in self._with_rtol:
            self._with_rtol[rtol] = dataclasses.replace(self, rtol=rtol)
        return self._with_rtol[rtol]

    @cached_property
    def _with_rtol(self) -> dict[float, "Tolerance"]:
        return {}

    def loosened(self, rtol: float, factor: float = 1.0) -> "Tolerance":
        """`factor` times as loose, and with a relative tolerance of at least `rtol`."""
        own = factor * self.rtol
        larger = max(own, rtol) if isinstance(own, float) else self.backend.xp.clip(own, rtol, None)
        return dataclasses.replace(self, rtol=larger, atol=factor * self.atol)


class NormTolerance(Tolerance):
    """‖error‖ / (atol + rtol ‖y‖) in the 2-norm, as for a φ action."""

    @cached_property
    def _follows_entries(self) -> bool:
        return False

    def _scale(self, *states: Array) -> float:
        size = self.backend.norm(states[-1])
        return (self.atol + self.rtol * size) / math.sqrt(self.count)


def read_tolerance(system: ShapedSystem, rtol: object, atol: object) -> tuple[Tolerance, Scales]:
    backend = system.backend
    limits = np.finfo(system.dtype)
    relative = _read_entries(system, "rtol", rtol)
    absolute = _read_entries(system, "atol", atol)
    if not (relative + absolute).all():
        raise InputError("rtol and atol cannot both be zero")
    least = _LEAST_RTOL * float(limits.eps)
    if ((relative > 0) & (relative < least)).any():
        warn(f"At least one element of rtol is too small for {system.dtype}; using {least:.1e}")
    relative = np.maximum(relative, least)

    def on_device(values: np.ndarray) -> Array | float:
        if not values.ndim:
            return float(values)
        flat = np.broadcast_to(values, system.shape).ravel()
        return system.spread(backend.asarray(flat, limits.dtype))

    floor = math.sqrt(limits.smallest_normal)  # the norm squares its inverse
    least_atol = min(backend.team.everyone(float(absolute.min(initial=math.inf))))
    tolerance = Tolerance(
        backend,
        on_device(relative),
        on_device(absolute + floor),
        system.total_size,
        relative=least_atol == 0,
        negligible=_NEGLIGIBLE * least_atol,
    )
    typical = np.where(absolute > 0, absolute / np.maximum(relative, _SIZE_RTOL), _SIZE_RTOL)
    least_rtol = min(backend.team.everyone(float(relative.min(initial=1))))
    return tolerance, Scales(on_device(typical), least_rtol)


def _read_entries(system: ShapedSystem, name: str, value: object) -> np.ndarray:
    """On the host, since a device need not hold the double precision that they come in."""
    if type(value) is float and 0 <= value < math.inf:
        return np.array(value)
    home = home_of(value) or get_backend("numpy")
    given = home.to_host(move(home, value, name))
    try:
        np.broadcast_to(given, system.shape)
    except ValueError:
        raise InputError(
            f"{name} must be a number or have shape {system.shape}, not {given.shape}"
        ) from None
    if given.dtype.kind == "c" or not np.all(np.isfinite(given) & (given >= 0)):
        raise InputError(f"{name} must be real, finite and not negative")
    return given.astype(float)


def within_reach(tolerance: Tolerance, precision: float) -> Tolerance:
    """For a `fun` whose values have fewer digits than the state. It warns if it must loosen."""
    least = _LEAST_RTOL * precision
    rtol = tolerance.rtol
    tightest = rtol if isinstance(rtol, float) else 1 / tolerance.backend.largest(1 / rtol)
    if tightest >= least:
        return tolerance
    warn(
        f"fun returns values in a lower precision than y0 has, with rounding of {precision:.0e}, "
        f"so rtol={tightest:.1e} is out of reach; using {least:.1e}. Return the dtype of y0"
    )
    return tolerance.loosened(least)
