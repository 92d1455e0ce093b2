"""The φ functions of numbers, entry by entry.

φ_0(z) = exp(z) and φ_{k+1}(z) = (φ_k(z) − 1/k!) / z. That recurrence cancels near zero, where it is
run the other way, φ_k(z) = z φ_{k+1}(z) + 1/k!, which is Horner's rule for Σ_j z^j / (j + k)!.
"""

import math
from types import ModuleType

import numpy as np

from ..backend import Backend
from ..typing import Array
from .host import host_kernel

#: The series starts at the power SERIES_TERMS + 3 · order, below rounding within its radius.
SERIES_TERMS = 18


def _series_radius(order: int) -> float:
    """Each step up to φ_k multiplies the relative error by about k / |z|."""
    return max(1.0, 0.6 * order)


def phis(z: Array, order: int, xp: ModuleType = np) -> list[Array]:
    """φ_0 to φ_order of each entry of `z`, an array of the namespace `xp`."""
    values = [xp.exp(z)]
    if order == 0:
        return values
    near = xp.abs(z) < _series_radius(order)
    inverse = 1 / xp.where(near, xp.ones_like(z), z)
    for k in range(order):
        values.append((values[-1] - 1 / math.factorial(k)) * inverse)
    small = xp.where(near, z, xp.zeros_like(z))
    series = xp.zeros_like(z)
    for k in range(SERIES_TERMS + 3 * order - 1, 0, -1):
        series = series * small + 1 / math.factorial(k)
        if k <= order:
            values[k] = xp.where(near, series, values[k])
    return values


def phi(z: Array, order: int, xp: ModuleType = np) -> Array:
    """φ_order of each entry of `z`."""
    return phis(z, order, xp)[order]


def device_table(backend: Backend, z: Array, order: int) -> Array:
    """`phis` as the rows of one array, in one launch if the backend has a kernel for that."""
    if "phi.table" not in backend.kernels:
        return backend.xp.stack(phis(z, order, backend.xp))
    series = _series_radius(order), SERIES_TERMS + 3 * order
    return backend.kernel("phi.table")(backend, z, order, *series)


@host_kernel
def phi_table(z: np.ndarray, order: int) -> np.ndarray:
    """`phis` of a host vector, as the rows of one array."""
    double = np.promote_types(z.dtype, np.float64)
    if z.dtype != double:  # the compiled kernel takes double precision alone
        return phi_table(z.astype(double), order).astype(z.dtype)
    return np.array(phis(z, order))
