"""LU and Cholesky factors of a matrix on the host, by LAPACK or SuperLU."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.factors import Factors
from ..typing import SparseMatrix

#: SuperLU keeps a diagonal pivot that is at least this fraction of its column's largest entry. That
#: preserves the ordering's low fill, and the solver checks the accuracy of what it gets.
_PIVOT_THRESHOLD = 0.01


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
