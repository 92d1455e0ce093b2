"""LU and Cholesky factors of a band matrix on the host."""

import functools
from collections.abc import Callable

import numpy as np

from .factors import Factors, checked, routine
from .host import fused_host_kernel


def band_factors(bands: np.ndarray, definite: bool) -> Factors:
    """`bands[w + i − j, j]` is entry (i, j), for a half-width w on either side."""
    dtype = bands.dtype
    width = len(bands) // 2
    is_tridiagonal = width == 1 and bands.shape[1] > 2
    if definite and is_tridiagonal and dtype.kind == "f":
        return _definite_tridiagonal(bands)
    if definite:
        (factor,) = checked(routine("pbtrf", dtype)(bands[: width + 1]))
        pbtrs = routine("pbtrs", dtype)
        return Factors(lambda b: pbtrs(factor, b)[0])
    eliminate = fused_host_kernel("band_lu")
    if eliminate is not None and (found := eliminate(bands)) is not None:
        lower, upper, inverse = found
        by_lapack = functools.cache(lambda: _general(bands))
        return _swept(lower.T, upper.T, inverse, None, lambda b: by_lapack().solve(b))
    if is_tridiagonal:
        parts = checked(routine("gttrf", dtype)(bands[2, :-1], bands[1], bands[0, 1:]))
        gttrs = routine("gttrs", dtype)
        return Factors(lambda b: gttrs(*parts, b)[0])
    return _general(bands)


def _definite_tridiagonal(bands: np.ndarray) -> Factors:
    """L D Lᵀ."""
    pivots, multipliers = checked(routine("pttrf", bands.dtype)(bands[1], bands[0, 1:]))
    pttrs = routine("pttrs", bands.dtype)
    lower = np.zeros((2, len(pivots)), bands.dtype, order="F")
    upper = np.zeros_like(lower)
    lower[1, :-1] = multipliers
    upper[0] = bands[0] / pivots
    return _swept(lower, upper, 1 / pivots, None, lambda b: pttrs(pivots, multipliers, b)[0])


def _general(bands: np.ndarray) -> Factors:
    dtype = bands.dtype
    width = len(bands) // 2
    size = bands.shape[1]
    room = np.zeros((3 * width + 1, size), dtype, order="F")  # row exchanges widen U
    room[width:] = bands
    lu, rows = checked(routine("gbtrf", dtype)(room, width, width, overwrite_ab=True))
    gbtrs = routine("gbtrs", dtype)
    tbsv = routine("tbsv", dtype)
    pivots = lu[2 * width]
    inverse = 1 / pivots
    exchanges = rows if np.count_nonzero(rows != np.arange(size)) else None
    top = width if exchanges is None else 0
    lower = np.asfortranarray(lu[2 * width :])
    upper = np.asfortranarray(lu[top : 2 * width + 1] / pivots)

    def solve(b: np.ndarray) -> np.ndarray:
        if exchanges is not None or b.ndim > 1:
            return gbtrs(lu, width, width, b, rows)[0]
        # With no exchanges, two unit triangular solves take half the time of LAPACK's own.
        x = tbsv(width, lower, b, lower=1, diag=1)
        return inverse * tbsv(width, upper, x, diag=1, overwrite_x=1)

    return _swept(lower, upper, inverse, exchanges, solve)


def _swept(
    lower: np.ndarray,
    upper: np.ndarray,
    inverse: np.ndarray,
    exchanges: np.ndarray | None,
    lapack: Callable[[np.ndarray], np.ndarray],
) -> Factors:
    """A compiled solve where one applies, since LAPACK calls BLAS for each row of a narrow band.

    `lower` and `upper` are unit triangles in BLAS's band storage. The second is U with its columns
    multiplied by `inverse`, that of its diagonal.
    """
    if (sweeps := fused_host_kernel("band_sweeps")) is None:
        return Factors(lapack)
    parts = lower.T, upper.T, inverse, exchanges

    def solve(b: np.ndarray) -> np.ndarray:
        x = sweeps(*parts, b)
        return lapack(b) if x is None else x

    return Factors(solve)
