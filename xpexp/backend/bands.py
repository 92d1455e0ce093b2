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
        lower, upper = np.append(links, dtype.type(0))[:, None], (bands[0] / pivots)[:, None]
        return _swept(lower, upper, pivots, None, lambda b: pttrs(pivots, links, b)[0])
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
    gbtrs, diagonal = routine("gbtrs", dtype), lu[2 * width]
    exchanges = rows if np.count_nonzero(rows != np.arange(size)) else None
    upper = lu[width * (exchanges is None) : 2 * width][::-1] / diagonal
    return _swept(
        lu[2 * width + 1 :].T,
        upper.T,
        diagonal,
        exchanges,
        lambda b: gbtrs(lu, width, width, b, rows)[0],
    )


def _swept(
    lower: np.ndarray,
    upper: np.ndarray,
    diagonal: np.ndarray,
    exchanges: np.ndarray | None,
    lapack: Callable[[np.ndarray], np.ndarray],
) -> Factors:
    """A compiled solve where one serves, since LAPACK calls BLAS for each row of a narrow band.

    Row j of `lower` is column j of L below the diagonal. Row j of `upper` is column j of U from
    just above the diagonal upwards, divided by `diagonal[j]`.
    """
    if (sweeps := fused_host_kernel("band_sweeps")) is None:
        return Factors(lapack)
    parts = np.ascontiguousarray(lower), np.ascontiguousarray(upper), 1 / diagonal, exchanges

    def solve(b: np.ndarray) -> np.ndarray:
        x = sweeps(*parts, b)
        return lapack(b) if x is None else x

    return Factors(solve)
