"""LU and Cholesky factors of a matrix on the host, by LAPACK or SuperLU."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.factors import Factors
from ..typing import SparseMatrix
from .ordering import has_hubs

#: SuperLU keeps a diagonal pivot that is at least this fraction of its column's largest entry. That
#: preserves the ordering's low fill, and the solver checks the accuracy of what it gets.
_PIVOT_THRESHOLD = 0.01
#: The columns that SuperLU updates together. Each takes work vectors of length n, so that its own
#: 20 overflow the cache. It is for speed, and moves benchmarks/elements.py.
_PANEL = 4


class SingularError(ArithmeticError):
    """A pivot is zero, or is not positive in a matrix that had to be definite."""


@functools.cache
def routine(name: str, dtype: np.dtype) -> Callable[..., Any]:
    """A LAPACK or BLAS routine, without the checks that make SciPy's functions slow to call."""
    from scipy.linalg import blas, lapack

    name = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char] + name
    return getattr(lapack, name, None) or getattr(blas, name)


def checked(results: tuple[Any, ...]) -> tuple[Any, ...]:
    if results[-1]:
        raise SingularError
    return results[:-1]


def dense_factors(matrix: np.ndarray, definite: bool) -> Factors:
    if definite:
        (factor,) = checked(routine("potrf", matrix.dtype)(matrix))
        potrs = routine("potrs", matrix.dtype)
        return Factors(lambda b: potrs(factor, b)[0])
    lu, pivots = checked(routine("getrf", matrix.dtype)(matrix))
    getrs = routine("getrs", matrix.dtype)
    return Factors(lambda b: getrs(lu, pivots, b)[0])


def sparse_factors(matrix: SparseMatrix, definite: bool) -> Factors:
    """If `definite`, the pivots are those on the diagonal, and must be positive."""
    from scipy.sparse.linalg import splu

    matrix = matrix.tocsc()
    diagonal = matrix.diagonal()
    # Minimum degree gives the least fill, but takes quadratic time on a full row or column, and its
    # order is lost where a zero on the diagonal forces other pivots.
    is_mesh = not has_hubs(matrix) and diagonal.all()
    try:
        lu = splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A" if is_mesh else "COLAMD",
            diag_pivot_thresh=0.0 if definite else _PIVOT_THRESHOLD,
            relax=1,
            panel_size=_PANEL,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SingularError from error
    if definite and not _is_dominant(matrix, diagonal):
        is_on_diagonal = (lu.perm_r == lu.perm_c).all()
        if not (is_on_diagonal and (lu.U.diagonal().real > 0).all()):
            raise SingularError
    return Factors(lu.solve, lu)


def _is_dominant(matrix: SparseMatrix, diagonal: np.ndarray) -> bool:
    """Whether the diagonal outweighs each column. That spares a copy of U to see its pivots."""
    if not (diagonal.real > 0).all():
        return False
    columns = np.add.reduceat(abs(matrix.data), matrix.indptr[:-1])
    return bool((2 * diagonal.real > (1 + 1000 * np.finfo(matrix.dtype).eps) * columns).all())
