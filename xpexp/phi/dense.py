"""φ functions of numbers and of small matrices."""

import contextlib
import functools
import math
from typing import Any

import numpy as np


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, for the controller to find)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def one_thread(size: int) -> contextlib.AbstractContextManager[Any]:
    """For matrices of middling size BLAS wakes threads that then compete with the kernels'."""
    return _blas().limit(limits=1, user_api="blas") if 24 < size < 400 else contextlib.nullcontext()


def expm(matrix: np.ndarray) -> np.ndarray:
    import scipy.linalg

    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    with one_thread(len(matrix)):
        return scipy.linalg.expm(matrix)


def phi_columns(matrix: np.ndarray, order: int) -> np.ndarray:
    """φ_k(matrix) e₁ in column k, for k = 0 to `order`, from one exponential."""
    size = len(matrix)
    bordered = np.eye(size + order, k=1, dtype=matrix.dtype)
    bordered[:size] = 0
    bordered[:size, :size] = matrix
    bordered[0, size : size + 1] = 1
    whole = expm(bordered)
    return np.hstack([whole[:size, :1], whole[:size, size:]])


def phi(z: Any, order: int, xp: Any = np) -> Any:
    """φ_order of each entry of `z`, where φ_0 = exp and φ_{k+1}(z) = (φ_k(z) − 1/k!) / z."""
    value = xp.exp(z)
    if order == 0:
        return value
    # The recurrence cancels within this radius, where the series does not.
    near = xp.abs(z) < max(1.0, 0.6 * order)
    divisor, small = xp.where(near, xp.ones_like(z), z), xp.where(near, z, xp.zeros_like(z))
    for k in range(order):
        value = (value - 1 / math.factorial(k)) / divisor
    series = xp.zeros_like(z)
    for k in range(17 + 2 * order, -1, -1):
        series = series * small + 1 / math.factorial(k + order)
    return xp.where(near, series, value)
