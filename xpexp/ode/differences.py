"""Derivatives of the right-hand side by finite differences."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..backend import Array, Operator
from ..phi.operators import DenseOperator

if TYPE_CHECKING:
    from .system import Point, System

#: Up to this many unknowns the whole matrix is formed, so that any stiffness costs the same.
DENSE_SIZE = 100


def time_derivative(system: System, point: Point, h: float) -> Array | None:
    """A second-order difference that looks only into the step. None if F does not change."""
    backend = system.backend
    width = max(abs(h) * float(np.finfo(system.dtype).eps) ** 0.25, 8 * math.ulp(point.t))
    step = (point.t + math.copysign(width, h)) - point.t
    near = system.rhs(point.t + step, point.y) - point.slope
    if backend.largest(near) == 0:
        return None
    far = system.rhs(point.t + 2 * step, point.y) - point.slope
    return backend.combine([2 / step, -0.5 / step], [near, far])


def difference_jacobian(
    system: System, point: Point, typical: Array | float, accuracy: float
) -> Operator:
    sizes = system.backend.xp.abs(point.y) + typical
    if system.total_size <= DENSE_SIZE and system.backend.team.size == 1:
        return _by_columns(system, point, sizes)
    return DirectionalDifference(system, point, sizes, accuracy)


def _by_columns(system: System, point: Point, sizes: Array) -> Operator:
    """Second-order differences that step away from zero, where many models end their domain."""
    backend, xp = system.backend, system.backend.xp
    widths = float(np.finfo(system.dtype).eps) ** (1 / 3) * sizes
    steps = (point.y + xp.where(point.y < 0, -widths, widths)) - point.y
    shifts = steps * xp.eye(system.total_size, dtype=steps.dtype, device=backend.device)
    near, far = (
        xp.stack([system.rhs(point.t, moved[j, :]) for j in range(system.total_size)], axis=1)
        - point.slope[:, None]
        for moved in (point.y + shifts, point.y + 2 * shifts)
    )
    return DenseOperator(backend, (2 * near - 0.5 * far) / steps)


class DirectionalDifference(Operator):
    """J x from F along x, with a step that moves each entry by a set share of its size."""

    def __init__(self, system: System, point: Point, sizes: Array, accuracy: float) -> None:
        super().__init__(system.backend, point.y.shape[0], system.dtype)
        self._system, self._t, self._y, self._slope = system, point.t, point.y, point.slope
        self._inverse_sizes = 1 / sizes
        eps = float(np.finfo(system.dtype).eps)
        # A one-sided difference has half the digits; a central one two thirds, at twice the cost.
        self._central = accuracy < 10 * math.sqrt(eps)
        self._reach = eps ** (1 / 3 if self._central else 1 / 2) * math.sqrt(system.total_size)
        self._tiny = float(np.finfo(system.dtype).tiny)

    def apply(self, x: Array, out: Array | None = None) -> Array:
        backend, rhs = self.backend, self._system.rhs
        relative = x * self._inverse_sizes
        square = backend.team.sum(backend.local_dots([(relative, relative)]))
        step = self._reach / backend.xp.sqrt(backend.xp.astype(square, x.dtype) + self._tiny)
        change = step * x
        if self._central:
            return (rhs(self._t, self._y + change) - rhs(self._t, self._y - change)) * (0.5 / step)
        return (rhs(self._t, self._y + change) - self._slope) * (1 / step)
