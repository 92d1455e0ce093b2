"""The paper's Algorithm 1, with its authors' arguments."""

import math

import numpy as np

from ..backend import Array, Backend
from ..backend.registry import resolve_backend
from ..errors import ConvergenceError, InputError, check_count, check_number, warn
from ..linalg.convert import is_function, read_array
from ..typing import ArrayLike, OperatorLike
from .call import PROMISE, PhiCall, read_times
from .evaluation import Evaluation
from .methods.phipm import Phipm, PhipmStats
from .operands import Operands
from .problem import Answer, Problem, overflow
from .verification import SLACK, OutOfReach, solve_verified
from .workspace import Workspace


def phipm_simul_iom2(
    t: ArrayLike | Array,
    A: OperatorLike,
    u: ArrayLike | Array,
    tol: float = 1e-4,
    m: int = 1,
    iom: int = 2,
    backend: str | Backend | None = None,
) -> tuple[Array, int, PhipmStats]:
    """w[:, i] = Σ_l t_i^l φ_l(t_i A) u[:, l], by Algorithm 1 of Luan, Pudykiewicz and Reynolds.

    Parameters
    ----------
    t : number or sequence of numbers
        The output times, in any order and of either sign.
    A : operator
        Any form that `phiv` takes. Only a plain function is checked for linearity.
    u : array, shape (n, p + 1)
    tol : float
        The absolute tolerance on the 2-norm. The paper's estimate leaves out how a growing or
        non-normal operator amplifies errors, so there `phiv` checks the result and corrects it.
    m : int
        The basis size to start with.
    iom : int
        The number of earlier vectors against which each is orthogonalised.
    backend : str or Backend, optional
        As for `phiv`.

    Returns
    -------
    w : array, shape (n, len(t))
    m : int
        The basis size with which to start a similar call.
    stats : named tuple
        substeps, rejections, krylov_steps and exponentials.

    Raises
    ------
    ConvergenceError
        If rounding keeps the result from `tol`.

    Examples
    --------
    >>> w, m, stats = xpexp.phipm_simul_iom2([1, 2], [[-1.0]], [[0.0, 1.0]])
    >>> w
    array([[0.63212056, 0.86466472]])
    """
    tol = check_number("tol", tol)
    m = check_count("m", m)
    iom = check_count("iom", iom)
    times = np.atleast_1d(read_times(t))
    backend = resolve_backend(backend, A, u)
    with backend.working():
        block = read_array(backend, u, "u")
        if block.ndim == 1:
            vectors = [block]
        elif block.ndim == 2:
            vectors = [block[:, j] for j in range(block.shape[1])]
        else:
            raise InputError(f"u must have shape (n, p + 1), not {tuple(block.shape)}")
        # An object that calls itself a linear operator gets the paper's products and no others.
        call = PhiCall(
            A, tuple(vectors), times, rtol=0.0, atol=tol, checks_linearity=is_function(A)
        )
        operands = Operands(call, backend, Workspace())
        evaluation = _ByPhipm(operands, m, iom)
        w = evaluation.result().y
    return w.T, evaluation.m, PhipmStats(*evaluation.totals.tolist())


class _ByPhipm(Evaluation):
    """Each problem starts with the basis size at which the last one ended."""

    def __init__(self, operands: Operands, m: int, iom: int) -> None:
        super().__init__(operands)
        self.m = m
        self._iom = iom
        self.totals = np.zeros(len(PhipmStats._fields), dtype=int)

    def answer(self, problem: Problem) -> Answer:
        problem.receiver = None  # the check below may replace the values
        phipm = Phipm(problem, self.m, self._iom)
        phipm.amplified = 0.0
        answer = phipm.solve()
        self.m = phipm.m
        self.totals += phipm.stats
        if not phipm.amplified <= SLACK * problem.atol:
            answer = self._checked(problem, answer)
        if not all(math.isfinite(self.backend.largest(value)) for value in answer.values):
            raise overflow(problem.dtype)
        excess = max(answer.errors) / problem.atol
        if excess > PROMISE:
            raise ConvergenceError(
                f"tol={self.operands.call.atol:g} is out of reach: rounding leaves an error about "
                f"{excess:.0e} times that; loosen it, or use xpexp.phiv"
            )
        return answer

    def _checked(self, problem: Problem, answer: Answer) -> Answer:
        """`answer` if a verified one agrees with it, and otherwise that one."""
        try:
            verified = solve_verified(self.solver, problem).answer
        except OutOfReach as miss:
            warn(f"tol may be missed, since {miss}")
            return answer
        pairs = zip(answer.values, verified.values, strict=True)
        gaps = problem.backend.norms([first - second for first, second in pairs])
        return answer if max(gaps) <= SLACK * problem.atol else verified
