"""A few real unknowns in a NumPy vector, where the calls round `fun` cost more than it does."""

import math
from typing import Any

from ...backend import Array, get_backend
from ...linalg.host import fused_host_kernel
from ..jacobian.storage import SMALL_SIZE, SmallMatrix
from .base import Point, Weighted
from .shaped import FunctionSystem


def suits_small_points(system: FunctionSystem) -> bool:
    return (
        system.backend is get_backend("numpy")
        and system.outer_dtype.char == "d"
        and len(system.shape) == 1
        and system.length <= SMALL_SIZE
        and system.mass is None
        and fused_host_kernel("linear_remainder") is not None
    )


class SmallPoint(Point):
    """One kernel checks a stage's value of `fun`, and makes the remainder of it."""

    system: FunctionSystem

    def remainder(
        self, dt: float, change: Array, rhs: Array | None = None, less: Weighted = ()
    ) -> Array:
        jacobian = self._jacobian
        if less or rhs is not None or type(jacobian) is not SmallMatrix:
            return super().remainder(dt, change, rhs, less)
        system = self.system
        value = system.evaluate(self.t + dt, self.y + change)
        fused: Any = fused_host_kernel("linear_remainder")
        is_steady = self._dfdt is None and self._dfdt_length < math.inf
        remainder = fused(value, self.rhs, jacobian.values, change) if is_steady else None
        if remainder is None:
            return super().remainder(dt, change, system.checked("fun", value))
        system.work.spend()
        return remainder
