"""Hold an answer to the caller's tolerance, or raise."""

import dataclasses
import math

import numpy as np

from ..errors import ConvergenceError
from .problem import Answer, Problem, overflow
from .solver import Solver

#: An estimate may exceed the tolerance by this much. The promise is ten times.
SLACK = 3.0


def solve_verified(solver: Solver, problem: Problem) -> Answer:
    """Estimates are pessimistic, so where one fails, a second and tighter solution decides.

    Two solutions with different truncation and rounding errors differ by about the larger error.
    """
    backend = problem.backend
    # phipm has an absolute tolerance, and its estimate ignores the growth of earlier errors. So it
    # always gets a second opinion, and must satisfy both that and its own estimate.
    attempt, is_phipm = problem, solver.method == "phipm"
    if is_phipm:
        size = max(backend.norms([v for v in problem.vectors if v is not None]))
        attempt = dataclasses.replace(problem, atol=problem.tolerance(size), rtol=0.0)
    answer = solver.solve(attempt)
    norms, excess = _assess(problem, answer)
    for retry in range(3):
        if excess <= SLACK and (retry or not is_phipm):
            break
        tighter = max(0.3 / max(excess, 10), 1e-8 if is_phipm else 1e-20)
        attempt = dataclasses.replace(
            attempt, atol=attempt.atol * tighter, rtol=attempt.rtol * tighter
        )
        first, answer = answer, solver.second_opinion(attempt, answer, retry)
        pairs = zip(first.values, answer.values, strict=True)
        gaps = backend.norms([backend.combine([1, -1], pair) for pair in pairs])
        answer.errors = (np.fmax if is_phipm else np.fmin)(answer.errors, gaps).tolist()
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


def _assess(problem: Problem, answer: Answer) -> tuple[np.ndarray, float]:
    """The norms of the results, and the worst error over its tolerance."""
    norms = np.array(problem.backend.norms(answer.values))
    if not np.isfinite(norms).all():
        raise overflow(problem.dtype)
    underflow = float(np.finfo(problem.dtype).tiny) * math.sqrt(problem.total_size)
    ratios = np.array(answer.errors) / (problem.tolerance(norms) + underflow)
    return norms, float(np.nan_to_num(ratios, nan=np.inf).max())
