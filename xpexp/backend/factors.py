"""LU and Cholesky factors of a matrix on the host, by LAPACK or SuperLU."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

#: SuperLU keeps a diagonal pivot that is at least this share of its column's largest entry. That
#: preserves the ordering's low fill, and the solver checks the accuracy of what it gets.
_PIVOT_THRESHOLD = 0.01


class SingularError(ArithmeticError):
    """A pivot is zero, or is not positive in a matrix that had to be definite."""


@dataclass(frozen=True)
class Factors:
    #: B⁻¹ b as a new array, for b of shape (n,) or (n, k).
    solve: Callable[[Any], Any]
    #: SciPy's own object, if SuperLU made the factors.
    superlu: Any = None


@functools.cache
def routine(name: str, dtype: np.dtype) -> Any:
    """A LAPACK or BLAS routine, without the checks that make SciPy's functions slow to call."""
    from scipy.linalg import blas, lapack

    name = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char] + name
    return getattr(lapack, name, None) or getattr(blas, name)


def _checked(results: tuple[Any, ...]) -> tuple[Any, ...]:
    if results[-1]:
        raise SingularError
    return results[:-1]


def dense_factors(matrix: np.ndarray, definite: bool) -> Factors:
    if definite:
        (factor,) = _checked(routine("potrf", matrix.dtype)(matrix))
        potrs = routine("potrs", matrix.dtype)
        return Factors(lambda b: potrs(factor, b)[0])
    lu, pivots = _checked(routine("getrf", matrix.dtype)(matrix))
    getrs = routine("getrs", matrix.dtype)
    return Factors(lambda b: getrs(lu, pivots, b)[0])


def band_factors(bands: np.ndarray, definite: bool) -> Factors:
    """`bands[w + i − j, j]` is entry (i, j), for a half-width w on either side."""
    dtype, width, size = bands.dtype, len(bands) // 2, bands.shape[1]
    if width == 1 and size > 2:
        if definite and dtype.kind == "f":
            parts = _checked(routine("pttrf", dtype)(bands[1], bands[0, 1:]))
            pttrs = routine("pttrs", dtype)
            return Factors(lambda b: pttrs(*parts, b)[0])
        if not definite:
            parts = _checked(routine("gttrf", dtype)(bands[2, :-1], bands[1], bands[0, 1:]))
            gttrs = routine("gttrs", dtype)
            return Factors(lambda b: gttrs(*parts, b)[0])
    if definite:
        (factor,) = _checked(routine("pbtrf", dtype)(bands[: width + 1]))
        pbtrs = routine("pbtrs", dtype)
        return Factors(lambda b: pbtrs(factor, b)[0])
    room = np.zeros((3 * width + 1, size), dtype, order="F")  # row exchanges widen U
    room[width:] = bands
    lu, pivots = _checked(routine("gbtrf", dtype)(room, width, width, overwrite_ab=True))
    gbtrs = routine("gbtrs", dtype)

    def solve(b: np.ndarray) -> np.ndarray:
        return gbtrs(lu, width, width, b, pivots)[0]

    if np.count_nonzero(pivots != np.arange(size)):
        return Factors(solve)
    # With no exchanges, two unit triangular solves take half the time of LAPACK's own.
    tbsv, inverse = routine("tbsv", dtype), 1 / lu[2 * width]
    lower = np.asfortranarray(lu[2 * width :])
    upper = np.asfortranarray(lu[width : 2 * width + 1] * inverse)

    def solve_unexchanged(b: np.ndarray) -> np.ndarray:
        if b.ndim > 1:
            return solve(b)
        x = tbsv(width, upper, tbsv(width, lower, b, 1, 0, 1, 0, 1), 1, 0, 0, 0, 1, 1)
        x *= inverse
        return x

    return Factors(solve_unexchanged)


def sparse_factors(matrix: Any, definite: bool) -> Factors:
    from scipy.sparse.linalg import splu

    try:
        lu = splu(
            matrix.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0 if definite else _PIVOT_THRESHOLD,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SingularError from error
    if definite and not (lu.U.diagonal().real > 0).all():
        raise SingularError
    return Factors(lu.solve, lu)
