"""Hold an answer to the caller's tolerance, or raise an error that says what keeps it from that.

A method's estimate is accepted where it is within the tolerance. Estimates are pessimistic, so
where one is not, the problem is solved again, more tightly and with other rounding errors. Two such
solutions differ by about the larger of their errors, and that difference then decides.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..errors import ConvergenceError
from ..linalg.probes import probe_vector
from .choice import retry_limit
from .method import Declined, Method
from .problem import Answer, Problem, overflow
from .solver import Solver

#: An estimate may exceed the tolerance by this factor. The promise is ten times.
SLACK = 3.0
#: Rounding errors often lie along one slow mode, where two solutions can agree by chance. So an
#: estimate of this many times the tolerance is overruled only by three that agree.
_NEEDS_THREE_SOLUTIONS = 30.0
_MOST_FURTHER_SOLUTIONS = 4
#: Each further solution is asked for at least this many times the accuracy.
_LEAST_TIGHTENING = 30.0


class OutOfReach(ConvergenceError):
    """Rounding keeps the answer from the tolerance. It holds the best answer that was found."""

    def __init__(self, problem: Problem, answer: Answer, norms: Sequence[float]) -> None:
        errors = np.nan_to_num(answer.errors, nan=np.inf)
        worst = int(np.argmax(errors / (problem.tolerance(np.array(norms)) + 1e-300)))
        norm = max(float(norms[worst]), 1e-300)
        self.answer = answer
        self.relative = float(errors[worst]) / norm
        #: Why, as a clause that can follow "because".
        self.cause, remedy = _diagnosis(problem, problem.fractions[worst], norm, self.relative)
        super().__init__(
            f"the tolerance is out of reach: rounding in {problem.dtype} leaves a relative error "
            f"of about {self.relative:.0e}, because {self.cause}; {remedy}"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ConvergenceError, (str(self),)


def _diagnosis(problem: Problem, fraction: float, norm: float, relative: float) -> tuple[str, str]:
    """The cause of a miss, and its remedy.

    The relative error is about ε · ‖tA‖ · (‖v‖ / ‖y‖) · (the amplification by A's non-normality).
    The largest of the last three factors is named.
    """
    backend = problem.backend
    vectors = [vector for vector in problem.vectors if vector is not None]
    decay = max(backend.norms(vectors)) / norm
    stiffness = max(fraction * _operator_norm(problem), 1.0)
    amplification = relative / (problem.eps * stiffness * max(decay, 1.0))
    loosen = f"loosen rtol to {min(relative, 1.0):.0e}" if relative < 0.1 else "shorten t"
    if problem.eps > np.finfo(float).eps:
        loosen += ", or use double precision"
    largest = max(decay, stiffness, amplification)
    if largest < 1000:
        return "the tolerance is close to the precision itself", loosen
    if largest == decay:
        cause = f"the result is far smaller than the vectors, by a factor of {decay:.0e}"
        return cause, "set atol to the size of error that does not matter"
    if largest == stiffness:
        cause = f"‖tA‖ is very large, about {stiffness:.0e}"
        scaling = "if a penalty or the unknowns' units make it so, eliminate or rescale those rows"
        return cause, f"{scaling}, and otherwise {loosen}"
    cause = "the operator amplifies errors, so that exp(tA) is ill-conditioned"
    return cause, f"{loosen}; if the unknowns have very different units, rescale them"


def _operator_norm(problem: Problem) -> float:
    """Roughly ‖Z‖, from one product if it is not known."""
    if problem.norm is not None:
        return problem.norm
    operator = problem.operator
    probe = probe_vector(problem.backend, operator.size, problem.dtype)
    problem.work.matvecs += 1
    length, image = problem.backend.norms([probe, operator.apply(probe)])
    return abs(problem.scale) * image / length


class Verified(NamedTuple):
    method: Method
    answer: Answer


def solve_verified(
    solver: Solver, problem: Problem, rtol: float = 0.0, atol: float = 0.0
) -> Verified:
    """The first answer that passes. `rtol` and `atol` are accepted if looser than those asked."""
    judged = problem
    if rtol or atol:
        judged = dataclasses.replace(
            problem, rtol=max(rtol, problem.rtol), atol=max(atol, problem.atol)
        )
    attempt = solver.attempt(problem)
    misses: list[OutOfReach] = []
    longest = math.inf
    while True:
        method = attempt.choice.method
        try:
            try:
                return Verified(method, _verified(method, problem, judged, attempt.answer))
            except OutOfReach as miss:
                misses.append(miss)
            longest = min(longest, retry_limit(attempt.choice))
            attempt = solver.attempt(problem, attempt.others, longest)
        except ConvergenceError:
            if not misses:
                raise
            raise min(misses, key=lambda miss: miss.relative) from None


def _verified(method: Method, problem: Problem, judged: Problem, answer: Answer) -> Answer:
    """`answer` if its estimates pass, and otherwise a further solution that passes."""
    norms = answer.received_norms or _norms(problem, answer.values)
    if not math.isfinite(sum(norms)):
        norms = _norms(problem, answer.values)
    excess = excess_of(judged, norms, answer.errors)
    transient_growth = answer.doubtful
    if excess <= SLACK and method.trusted and not transient_growth:
        return answer
    earlier_gaps = np.full(len(norms), np.inf)
    for attempt in range(_MOST_FURTHER_SOLUTIONS):
        factor = min(1 / (SLACK * max(excess, 1)), 1 / _LEAST_TIGHTENING)
        factor = max(factor, method.tightest)
        problem = dataclasses.replace(
            problem, atol=problem.atol * factor, rtol=problem.rtol * factor, receiver=None
        )
        try:
            further = _further_solution(method, problem, attempt)
        except Declined:
            break
        gaps = distances(problem, answer.values, further.values)
        gaps_of_three = np.fmax(gaps, earlier_gaps)
        answer = further
        norms = _norms(problem, answer.values)
        if not method.trusted:
            errors = np.fmax(answer.errors, gaps)
        elif excess_of(judged, norms, answer.errors) > _NEEDS_THREE_SOLUTIONS:
            errors = np.fmin(answer.errors, gaps_of_three)
        else:
            errors = np.fmin(answer.errors, gaps)
        if transient_growth:
            # The estimates may be too low, so the solutions must agree too. Once two have
            # disagreed, the next two may agree by chance, so three must.
            disagreement = gaps if attempt == 0 else gaps_of_three
            errors = np.fmax(errors, disagreement / SLACK)
        answer.errors = errors.tolist()
        earlier_gaps = gaps
        excess = excess_of(judged, norms, errors)
        if excess <= SLACK:
            return answer
        # What is left to gain by tightening shows in the gap, not in a pessimistic estimate.
        excess = min(excess, excess_of(judged, norms, gaps))
    raise OutOfReach(judged, answer, norms)


def _further_solution(method: Method, problem: Problem, attempt: int) -> Answer:
    """Scaling the vectors by a number that is no power of two changes every rounding error."""
    backend = problem.backend
    factor = 0.9 - 0.07 * attempt
    vectors = [v if v is None else backend.combine([factor], [v]) for v in problem.vectors]
    answer = method.solve_again(dataclasses.replace(problem, vectors=vectors), attempt)
    values = [backend.combine([1 / factor], [value]) for value in answer.values]
    errors = [error / factor for error in answer.errors]
    return Answer(values, errors, answer.method)


def distances(problem: Problem, first: Sequence[Array], second: Sequence[Array]) -> np.ndarray:
    backend = problem.backend
    differences = [backend.combine([1, -1], pair) for pair in zip(first, second, strict=True)]
    return np.array(backend.norms(differences))


def _norms(problem: Problem, values: Sequence[Array]) -> list[float]:
    norms = problem.backend.norms(values)
    if not all(map(math.isfinite, norms)):
        raise overflow(problem.dtype)
    return norms


@functools.cache
def _least_normal(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).tiny)


def excess_of(problem: Problem, norms: Sequence[float], errors: Iterable[float]) -> float:
    """The worst error over its tolerance. An error below the underflow threshold counts as none."""
    least = problem.atol + _least_normal(problem.dtype) * math.sqrt(problem.total_size)
    ratios = [error / (least + problem.rtol * y) for error, y in zip(errors, norms, strict=True)]
    return math.inf if math.isnan(sum(ratios)) else max(ratios)
