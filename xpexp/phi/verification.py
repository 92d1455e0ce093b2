"""Hold an answer to the caller's tolerance, or raise."""

import dataclasses
import math

import numpy as np

from ..backend.errors import ConvergenceError
from .problem import Answer, Problem, overflow
from .solver import Solver

#: An estimate may exceed the tolerance by this much. The promise is ten times.
SLACK = 3.0


def solve_verified(solver: Solver, problem: Problem) -> Answer:
    """Estimates are pessimistic, so where one fails, a second and tighter solution decides.

    Two solutions with different truncation and rounding errors differ by about the larger error.
    """
    backend = problem.backend
    attempt = problem
    if solver.method == "phipm":
        size = max(backend.norms([v for v in problem.vectors if v is not None]))
        attempt = dataclasses.replace(problem, atol=problem.tolerance(size), rtol=0.0)
    answer = _distrusting_phipm(solver.solve(attempt))
    norms, excess = _assess(problem, answer)
    for retry in range(3):
        if excess <= SLACK:
            break
        tighter = min(0.03, max(0.3 / excess, 1e-20 if max(answer.errors) < 1e300 else 0.03))
        attempt = dataclasses.replace(
            attempt, atol=attempt.atol * tighter, rtol=attempt.rtol * tighter
        )
        first, answer = answer, _distrusting_phipm(solver.second_opinion(attempt, answer, retry))
        pairs = zip(first.values, answer.values, strict=True)
        gaps = backend.norms([backend.combine([1, -1], pair) for pair in pairs])
        answer.errors = np.fmin(answer.errors, gaps).tolist()
        norms, excess = _assess(problem, answer)
    if excess > SLACK:
        worst = int(np.argmax(np.array(answer.errors) / (problem.tolerance(norms) + 1e-300)))
        relative = answer.errors[worst] / max(norms[worst], 1e-300)
        raise ConvergenceError(
            f"the tolerance is out of reach: rounding in {problem.dtype} leaves a relative error "
            f"of about {relative:.0e}, because the result is far smaller than the vectors, ‖tA‖ is "
            "very large or the operator amplifies errors; loosen rtol, or set atol"
        )
    return answer


def _distrusting_phipm(answer: Answer) -> Answer:
    """phipm's estimate ignores the growth of earlier errors, so it always gets a second opinion."""
    if answer.method == "phipm":
        answer.errors = [1e300] * len(answer.errors)
    return answer


def _assess(problem: Problem, answer: Answer) -> tuple[np.ndarray, float]:
    """The norms of the results, and the worst error over its tolerance."""
    norms = np.array(problem.backend.norms(answer.values))
    if not np.isfinite(norms).all():
        raise overflow(problem.dtype)
    underflow = float(np.finfo(problem.dtype).tiny) * math.sqrt(problem.total_size)
    ratios = np.array(answer.errors) / (problem.tolerance(norms) + underflow)
    return norms, float(np.nan_to_num(ratios, nan=np.inf).max())
