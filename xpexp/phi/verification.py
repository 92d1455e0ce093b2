"""Hold an answer to the caller's tolerance, or raise."""

import dataclasses
import math

import numpy as np

from ..errors import ConvergenceError
from .method import Declined, Method
from .problem import Answer, Problem, overflow
from .solver import Solver

#: An estimate may exceed the tolerance by this much. The promise is ten times.
SLACK = 3.0
#: Rounding errors often lie along one slow mode, where two solutions can agree by chance. An
#: estimate this many times the tolerance is overruled only by three that agree.
_DOUBTFUL = 30.0
_ATTEMPTS = 4
#: Each further solution is asked for at least this many times the accuracy.
_TIGHTER = 30.0


class OutOfReach(ConvergenceError):
    """Rounding keeps the answer from the tolerance. It holds the best that was found."""

    def __init__(self, problem: Problem, answer: Answer, norms: np.ndarray) -> None:
        errors = np.nan_to_num(answer.errors, nan=np.inf)
        worst = int(np.argmax(errors / (problem.tolerance(norms) + 1e-300)))
        self.answer, self.relative = answer, float(errors[worst] / max(norms[worst], 1e-300))
        super().__init__(
            f"the tolerance is out of reach: rounding in {problem.dtype} leaves a relative error "
            f"of about {self.relative:.0e}, because the result is far smaller than the vectors, "
            "‖tA‖ is very large or the operator amplifies errors; loosen rtol, or set atol"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ConvergenceError, (str(self),)


def solve_verified(
    solver: Solver, problem: Problem, rtol: float = 0.0, atol: float = 0.0
) -> tuple[Method, Answer]:
    """The first answer that passes. `rtol` and `atol` are accepted if looser than those asked."""
    judged = problem
    if rtol or atol:
        judged = dataclasses.replace(
            problem, rtol=max(rtol, problem.rtol), atol=max(atol, problem.atol)
        )
    misses: list[OutOfReach] = []
    try:
        for method, answer in solver.answers(problem):
            try:
                return method, _verified(method, problem, judged, answer)
            except OutOfReach as miss:
                misses.append(miss)
    except ConvergenceError:
        if not misses:
            raise
    raise min(misses, key=lambda miss: miss.relative)


def _verified(method: Method, problem: Problem, judged: Problem, answer: Answer) -> Answer:
    """Estimates are pessimistic, so where one fails, further and tighter solutions decide.

    Two solutions with different truncation and rounding errors differ by about the larger error.
    """
    backend = problem.backend
    norms, excess = _assess(judged, answer.values, answer.errors)
    doubtful = answer.doubtful
    if excess <= SLACK and method.trusted and not doubtful:
        return answer
    earlier_gaps = np.full(len(norms), np.inf)
    for attempt in range(_ATTEMPTS):
        tighter = max(min(0.3 / max(excess, 1), 1 / _TIGHTER), method.tightest)
        problem = dataclasses.replace(
            problem, atol=problem.atol * tighter, rtol=problem.rtol * tighter
        )
        try:
            first, answer = answer, _second_opinion(method, problem, attempt)
        except Declined:
            break
        pairs = zip(first.values, answer.values, strict=True)
        gaps = np.array(backend.norms([backend.combine([1, -1], pair) for pair in pairs]))
        if not method.trusted:
            errors = np.fmax(answer.errors, gaps)
        elif _assess(judged, answer.values, answer.errors)[1] > _DOUBTFUL:
            errors = np.fmin(answer.errors, np.fmax(gaps, earlier_gaps))
        else:
            errors = np.fmin(answer.errors, gaps)
        if doubtful:
            # Once two solutions have disagreed, the next two may agree by chance, so three must.
            errors = np.fmax(errors, (np.fmax(gaps, earlier_gaps) if attempt else gaps) / SLACK)
        answer.errors, earlier_gaps = errors.tolist(), gaps
        norms, excess = _assess(judged, answer.values, answer.errors)
        if excess <= SLACK:
            return answer
        # What is left to gain by tightening shows in the gap, not in a pessimistic estimate.
        excess = min(excess, _assess(judged, answer.values, gaps.tolist())[1])
    raise OutOfReach(judged, answer, norms)


def _second_opinion(method: Method, problem: Problem, attempt: int) -> Answer:
    """Scaling the vectors by a number that is no power of two changes every rounding error."""
    backend, factor = problem.backend, 0.9 - 0.07 * attempt
    vectors = [v if v is None else backend.combine([factor], [v]) for v in problem.vectors]
    answer = method.solve_again(dataclasses.replace(problem, vectors=vectors), attempt)
    values = [backend.combine([1 / factor], [v]) for v in answer.values]
    return Answer(values, [error / factor for error in answer.errors], answer.method)


def _assess(problem: Problem, values: list, errors: list[float]) -> tuple[np.ndarray, float]:
    """The norms of the results, and the worst error over its tolerance."""
    norms = np.array(problem.backend.norms(values))
    if not np.isfinite(norms).all():
        raise overflow(problem.dtype)
    underflow = float(np.finfo(problem.dtype).tiny) * math.sqrt(problem.total_size)
    ratios = np.array(errors) / (problem.tolerance(norms) + underflow)
    return norms, float(np.nan_to_num(ratios, nan=np.inf).max())
