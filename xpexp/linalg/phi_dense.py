"""φ functions of numbers and of small matrices."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from .host import host_kernel

#: For matrices between these sizes BLAS wakes threads that then compete with the kernels'.
_THREADED_SIZES = 24, 400
#: The series of φ_k takes this many terms, and two more for each order, within `_series_radius`.
_SERIES_TERMS = 18


class _OneThread:
    """The limit is global, so it is set by the first caller in and lifted by the last one out."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _controller(self) -> Any:
        import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, for the controller to find)
        import threadpoolctl

        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


ONE_THREAD, _NOTHING = _OneThread(), contextlib.nullcontext()


def one_thread(size: int) -> contextlib.AbstractContextManager[Any]:
    return ONE_THREAD.held() if _THREADED_SIZES[0] < size < _THREADED_SIZES[1] else _NOTHING


def expm(matrix: np.ndarray) -> np.ndarray:
    """The exponential of a projected matrix, accurate in norm."""
    import scipy.linalg

    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    if len(matrix) > 1:
        # SciPy has a branch for triangular matrices that is wrong where diagonal entries are close.
        matrix = matrix.copy()
        for corner in (0, -1), (-1, 0):
            matrix[corner] = matrix[corner] or 1e-300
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


def _series_radius(order: int) -> float:
    """The recurrence φ_{k+1} = (φ_k − 1/k!) / z cancels within this, where the series does not."""
    return max(1.0, 0.6 * order)


def phis(z: Any, order: int, xp: Any = np) -> list[Any]:
    """φ_0 to φ_order of each entry of `z`, where φ_0 = exp."""
    values = [xp.exp(z)]
    if order == 0:
        return values
    near = xp.abs(z) < _series_radius(order)
    inverse, small = 1 / xp.where(near, xp.ones_like(z), z), xp.where(near, z, xp.zeros_like(z))
    for k in range(order):
        values.append((values[-1] - 1 / math.factorial(k)) * inverse)
    series = xp.zeros_like(z)
    for k in range(_SERIES_TERMS + 3 * order - 1, 0, -1):
        series = series * small + 1 / math.factorial(k)
        if k <= order:
            values[k] = xp.where(near, series, values[k])
    return values


def phi(z: Any, order: int, xp: Any = np) -> Any:
    return phis(z, order, xp)[order]


@functools.cache
def _series(order: int) -> np.ndarray:
    terms = range(_SERIES_TERMS + 2 * order)
    return np.array([[1 / math.factorial(j + k) for j in terms] for k in range(order + 1)])


@host_kernel
def phi_table(z: np.ndarray, order: int) -> np.ndarray:
    """`phis` of a short host vector as rows, in few NumPy calls."""
    table = np.empty((order + 1, len(z)), z.dtype)
    np.exp(z, out=table[0])
    if order:
        inverse = 1 / z
        for k in range(order):
            table[k + 1] = (table[k] - 1 / math.factorial(k)) * inverse
        [near] = (abs(z) < _series_radius(order)).nonzero()
        if near.size:
            coefficients = _series(order)
            powers = np.empty((coefficients.shape[1], near.size), z.dtype)
            powers[0], powers[1:] = 1, z[near]
            table[:, near] = coefficients.dot(np.multiply.accumulate(powers))
    return table
