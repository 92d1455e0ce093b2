"""LU and Cholesky factors of a band matrix on the host."""

from collections.abc import Callable

import numpy as np

from .factors import Factors, checked, routine
from .host import fused_host_kernel


def band_factors(bands: np.ndarray, definite: bool) -> Factors:
    """`bands[w + i − j, j]` is entry (i, j), for a half-width w on either side."""
    dtype, width, size = bands.dtype, len(bands) // 2, bands.shape[1]
    if definite and width == 1 and size > 2 and dtype.kind == "f":
        pivots, links = checked(routine("pttrf", dtype)(bands[1], bands[0, 1:]))
        pttrs = routine("pttrs", dtype)
        lower, upper = np.zeros((2, size, 2), dtype).transpose(0, 2, 1)
        lower[1, :-1], upper[0] = links, bands[0] / pivots
        return _swept(lower, upper, 1 / pivots, None, lambda b: pttrs(pivots, links, b)[0])
    if definite:
        (factor,) = checked(routine("pbtrf", dtype)(bands[: width + 1]))
        pbtrs = routine("pbtrs", dtype)
        return Factors(lambda b: pbtrs(factor, b)[0])
    if width == 1 and size > 2:
        parts = checked(routine("gttrf", dtype)(bands[2, :-1], bands[1], bands[0, 1:]))
        gttrs = routine("gttrs", dtype)
        return Factors(lambda b: gttrs(*parts, b)[0])
    room = np.zeros((3 * width + 1, size), dtype, order="F")  # row exchanges widen U
    room[width:] = bands
    lu, rows = checked(routine("gbtrf", dtype)(room, width, width, overwrite_ab=True))
    gbtrs, tbsv, inverse = routine("gbtrs", dtype), routine("tbsv", dtype), 1 / lu[2 * width]
    exchanges = rows if np.count_nonzero(rows != np.arange(size)) else None
    lower = np.asfortranarray(lu[2 * width :])
    upper = np.asfortranarray(lu[width if exchanges is None else 0 : 2 * width + 1] / lu[2 * width])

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
    """A compiled solve where one serves, since LAPACK calls BLAS for each row of a narrow band.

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
