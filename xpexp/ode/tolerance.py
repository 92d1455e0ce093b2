"""Norms in which an error of 1 is what the caller allows."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Backend
from ..backend.registry import move
from ..errors import InputError, warn
from .jacobian.differences import Scales
from .systems.shaped import ShapedSystem

#: The size of an error vector.
Norm = Callable[[Array], float]
#: The least rtol, in units of rounding.
_LEAST_RTOL = 8
#: An unknown is small below atol / rtol, but a tighter rtol than this says no more about its size.
#: With no atol, this is the size itself.
_SIZE_RTOL = 1e-6


@dataclass(frozen=True)
class Tolerance:
    """The root mean square of error / (atol + rtol |y|), over `count` unknowns."""

    backend: Backend
    rtol: Array | float
    atol: Array | float
    count: int
    #: Whether some `atol` is zero. It has then been raised to just above underflow.
    relative: bool = False

    def _scale(self, *states: Array) -> Array | float:
        if isinstance(self.rtol, float) and self.rtol == 0:
            return self.atol
        size = abs(states[0])
        for state in states[1:]:
            size = self.backend.xp.maximum(size, abs(state))
        return self.rtol * size + self.atol

    def about(self, *states: Array) -> Norm:
        """The norm for errors in a step between these states."""
        scale = self._scale(*states)
        norm = self.backend.norm
        root = math.sqrt(self.count)
        if isinstance(scale, float):
            return lambda error: norm(error) / (scale * root)
        weights = 1 / scale
        return lambda error: norm(error * weights) / root

    def as_norm(self, y: Array) -> float:
        """The 2-norm of an error that is spread evenly and measures 1."""
        scale = self._scale(y)
        if isinstance(scale, float):
            return scale * math.sqrt(self.count)
        return self.count / self.backend.norm(1 / scale)

    def loosened(self, rtol: float, factor: float = 1.0) -> "Tolerance":
        """`factor` times as loose, and with a relative tolerance of at least `rtol`."""
        own = factor * self.rtol
        larger = max(own, rtol) if isinstance(own, float) else self.backend.xp.clip(own, rtol, None)
        return dataclasses.replace(self, rtol=larger, atol=factor * self.atol)


class NormTolerance(Tolerance):
    """‖error‖ / (atol + rtol ‖y‖) in the 2-norm, as for a φ action."""

    def _scale(self, *states: Array) -> float:
        size = self.backend.norm(states[-1])
        return (self.atol + self.rtol * size) / math.sqrt(self.count)


def read_tolerance(system: ShapedSystem, rtol: object, atol: object) -> tuple[Tolerance, Scales]:
    backend = system.backend
    limits = np.finfo(system.dtype)
    relative = _read_entries(system, "rtol", rtol)
    absolute = _read_entries(system, "atol", atol)
    if np.any((relative == 0) & (absolute == 0)):
        raise InputError("rtol and atol cannot both be zero")
    least = _LEAST_RTOL * float(limits.eps)
    if np.any((relative > 0) & (relative < least)):
        warn(f"At least one element of rtol is too small for {system.dtype}; using {least:.1e}")
    relative = np.maximum(relative, least)

    def on_device(values: np.ndarray) -> Array | float:
        if not values.ndim:
            return float(values)
        flat = np.broadcast_to(values, system.shape).ravel()
        return system.spread(backend.asarray(flat, limits.dtype))

    floor = math.sqrt(limits.smallest_normal)  # the norm squares its inverse
    has_zero = any(backend.team.everyone(not absolute.all()))
    tolerance = Tolerance(
        backend, on_device(relative), on_device(absolute + floor), system.total_size, has_zero
    )
    typical = np.where(absolute > 0, absolute / np.maximum(relative, _SIZE_RTOL), _SIZE_RTOL)
    least_rtol = min(backend.team.everyone(float(relative.min(initial=1))))
    return tolerance, Scales(on_device(typical), least_rtol)


def _read_entries(system: ShapedSystem, name: str, value: object) -> np.ndarray:
    given = system.backend.to_host(move(system.backend, value, name))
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
