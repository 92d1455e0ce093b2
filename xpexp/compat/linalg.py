"""scipy.sparse.linalg.expm_multiply."""

from typing import Any

import numpy as np

from ..backend import Array
from ..backend.registry import home_of, resolve_backend
from ..errors import InputError
from ..phi.api import expmv_to_rounding


def expm_multiply(
    A: Any,
    B: Any,
    start: Any = None,
    stop: Any = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: Any = None,
) -> Array:
    """exp(A) B, with the signature, shapes and accuracy of SciPy's, for NumPy or CuPy arrays.

    Where rounding spoils the result it gives an `AccuracyWarning`.

    Parameters
    ----------
    A : operator
    B : array or sparse matrix
    start, stop, num, endpoint : optional
        For exp(tA) B at ``numpy.linspace(start, stop, num, endpoint)``.
    traceA : optional
        It is not needed, and is ignored.

    Returns
    -------
    array
        Of the shape of `B`, with a leading axis for a sequence of times.

    Raises
    ------
    ConvergenceError
        If the result overflows.
    InputError, InputTypeError
        For a wrong argument.

    Examples
    --------
    >>> xpexp.compat.expm_multiply(-np.eye(2), np.ones(2))
    array([0.36787944, 0.36787944])
    """
    times: Any = 1.0
    if any(argument is not None for argument in (start, stop, num, endpoint)):
        if start is None or stop is None:
            raise InputError("a sequence of times needs both start and stop")
        times = np.linspace(start, stop, 50 if num is None else num, endpoint in (None, True))
    backend, home = resolve_backend(None, A, B), home_of(B)
    if home is None or not home.is_sparse(B):
        return expmv_to_rounding(A, B, times, backend)
    result = expmv_to_rounding(A, B.toarray(), times, backend)
    return type(B)(result) if result.ndim == 2 and not np.ndim(times) else result
