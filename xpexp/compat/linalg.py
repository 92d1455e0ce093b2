"""scipy.sparse.linalg.expm_multiply."""

from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.registry import home_of, resolve_backend
from ..errors import InputError, warn
from ..phi.call import PhiCall
from ..phi.evaluation import Evaluation
from ..phi.operands import Operands
from ..phi.problem import Answer, Problem, precision
from ..phi.verification import OutOfReach, solve_verified
from ..phi.workspace import Workspace
from ..typing import ArrayLike, OperatorLike


def expm_multiply(
    A: OperatorLike,
    B: Any,
    start: float | None = None,
    stop: float | None = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: complex | None = None,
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
    times: ArrayLike = 1.0
    if any(argument is not None for argument in (start, stop, num, endpoint)):
        if start is None or stop is None:
            raise InputError("a sequence of times needs both start and stop")
        times = np.linspace(start, stop, 50 if num is None else num, endpoint in (None, True))
    backend = resolve_backend(None, A, B)
    home = home_of(B)
    if home is None or not home.is_sparse(B):
        return _to_rounding(PhiCall(A, (B,), times), backend)
    result = _to_rounding(PhiCall(A, (B.toarray(),), times), backend)
    if result.ndim == 2 and np.ndim(times) == 0:
        return type(B)(result)
    return result


def _to_rounding(call: PhiCall, backend: Backend) -> Array:
    with backend.working():
        evaluation = _ToRounding(Operands(call, backend, Workspace()))
        y = evaluation.result().y
    if evaluation.misses:
        worst = max(evaluation.misses, key=lambda miss: miss.relative)
        warn(
            f"rounding leaves a relative error of about {worst.relative:.0e}, because {worst.cause}"
        )
    return y


class _ToRounding(Evaluation):
    """It asks for all that rounding allows, and notes each answer that misses `phiv`'s default."""

    def __init__(self, operands: Operands) -> None:
        super().__init__(operands)
        operands.rtol = 4 * precision(operands.dtype)
        self.misses: list[OutOfReach] = []

    def answer(self, problem: Problem) -> Answer:
        problem.receiver = None  # the best of several misses may not be the latest
        try:
            return solve_verified(self.solver, problem, self.accepted_rtol).answer
        except OutOfReach as miss:
            self.misses.append(miss)
            return miss.answer
