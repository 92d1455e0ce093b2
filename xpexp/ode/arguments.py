"""Checks on the arguments that `solve_ivp`, `propagate` and `Stepper` share."""

import math
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.registry import move
from ..errors import InputError, InputTypeError, check_number, warn
from ..linalg.convert import working_dtype
from .control import AdaptiveSteps, Controller, FixedSteps, Tolerance
from .control.defect import Inspector
from .control.stalls import Diagnosis
from .systems.general import ShapedSystem

#: With fixed steps, the φ tolerance stays between these shares of the caller's.
_LOOSEST, _TIGHTEST = 1e-2, 1e-6
#: The least rtol, in units of rounding.
_LEAST_RTOL = 8


def ends_of(t_span: Any) -> tuple[Any, Any]:
    """Its entries may be on a device, where NumPy could not count them."""
    shape = (len(t_span),) if isinstance(t_span, list | tuple) else getattr(t_span, "shape", None)
    if tuple(np.shape(t_span) if shape is None else shape) != (2,):
        raise InputError(f"t_span must be a pair (t0, tf), not {t_span!r}")
    return t_span[0], t_span[1]


def read_span(t0: Any, t_bound: Any) -> tuple[float, float]:
    try:
        span = float(t0), float(t_bound)
    except (TypeError, ValueError):
        raise InputTypeError(f"times must be real numbers, not {t0!r} and {t_bound!r}") from None
    if not math.isfinite(span[0]) or math.isnan(span[1]):
        raise InputError(f"the time span must be finite, not {span}")
    return span


def read_state(backend: Backend, y0: Any) -> Array:
    y0 = move(backend, y0, "y0")
    if y0.ndim == 0:
        raise InputError("y0 must be an array, not a number; pass one unknown as [y0]")
    if not math.isfinite(backend.largest(backend.asarray(y0, working_dtype(backend.dtype_of(y0))))):
        raise InputError("y0 contains NaN or Inf; its entries must be finite")
    return y0


def read_control(
    span: tuple[float, float],
    dt: float | None,
    first_step: float | None,
    max_step: float,
    gives_up: bool,
    fixed_operator: bool,
) -> Controller:
    """With a `fixed_operator`, the φ coefficients of a step length serve while it is kept."""
    length = abs(span[1] - span[0])
    max_step = math.inf if max_step == math.inf else check_number("max_step", max_step)
    if dt is not None:
        if first_step is not None or check_number("dt", dt) > max_step:
            raise InputError("dt fixes the step, so first_step and a smaller max_step do not apply")
        return FixedSteps(float(dt), _LOOSEST, _TIGHTEST, origin=span[0], warns=True)
    if first_step is not None and check_number("first_step", first_step) > length > 0:
        raise InputError(
            f"first_step={first_step} exceeds bounds: it is longer than the time span, {length}"
        )
    return AdaptiveSteps(
        first_step and min(float(first_step), max_step),
        max_step,
        inspector=Inspector(length, skips_ripples=fixed_operator),
        diagnosis=Diagnosis(span[1], gives_up),
        predicts=True,
        keeps_length=fixed_operator,
    )


def read_tolerance(
    system: ShapedSystem, rtol: Any, atol: Any
) -> tuple[Tolerance, Array | float, float]:
    """The tolerance, the size below which an unknown is judged by atol, and the least rtol."""
    backend, limits = system.backend, np.finfo(system.dtype)
    relative, absolute = _read_entries(system, "rtol", rtol), _read_entries(system, "atol", atol)
    if np.any((relative == 0) & (absolute == 0)):
        raise InputError("rtol and atol cannot both be zero")
    least = _LEAST_RTOL * float(limits.eps)
    if np.any((relative > 0) & (relative < least)):
        warn(f"At least one element of rtol is too small for {system.dtype}; using {least:.1e}")
    relative = np.maximum(relative, least)

    def on_device(values: np.ndarray) -> Array | float:
        if not values.ndim:
            return float(values)
        return system.spread(
            backend.asarray(np.broadcast_to(values, system.shape).ravel(), limits.dtype)
        )

    floor = float(limits.smallest_normal) ** 0.5
    has_zero = any(backend.team.everyone(not absolute.all()))
    tolerance = Tolerance(
        backend, on_device(relative), on_device(absolute + floor), system.total_size, has_zero
    )
    typical = np.where(absolute > 0, absolute / np.maximum(relative, 1e-6), 1e-6)
    return tolerance, on_device(typical), min(backend.team.everyone(float(relative.min(initial=1))))


def _read_entries(system: ShapedSystem, name: str, value: Any) -> np.ndarray:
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
