"""The method with no iteration: entry by entry for a diagonal, and dense for a small operator."""

import math

from ...backend.costs import HOST
from ..method import Fixed, Method
from ..problem import MANY_OUTPUTS, Answer, Problem
from ..step_functions import StepFunctions
from .dense import FixedExponential, solve_dense
from .dense_copy import MAX_SIZE
from .dense_step import DenseFunctions, TinyFunctions
from .diagonal import DiagonalFunctions, FixedDiagonal, solve_diagonal

#: Up to this many unknowns nothing is faster, even if the matrix must be made from products.
TINY_SIZE = 24


class DirectMethod(Method):
    name = "direct"

    def forecast(self, problem: Problem) -> float | None:
        size = (problem.operator.single or problem.operator).size
        is_whole = problem.backend.team.size == 1
        if (is_whole and size <= TINY_SIZE) or problem.operator.facts.diagonal is not None:
            return 0.0
        norm = problem.norm
        if not is_whole or size > MAX_SIZE or norm is None:
            return None
        # The series takes about eight products, and there is a squaring for each doubling of ‖Z‖.
        count = len(problem.fractions)
        products = 8 + math.log2(norm + 1)
        if count < MANY_OUTPUTS:
            products *= count
        else:  # one squaring serves them all, and each time takes some of its matrices
            products += count * math.log2(norm + 2) / size / 2
        product = 2 * size**3 * HOST.flop + 7 * size**2 * HOST.entry + HOST.call / 2
        costs = problem.backend.costs
        transfer = size**2 * problem.dtype.itemsize * costs.transfer
        if problem.order or count > 1:
            return products * product + transfer
        return (products * product + transfer) / problem.repeats + size**2 * costs.entry / 3

    def solve(self, problem: Problem) -> Answer:
        return _solve(problem, pieces=1)

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return _solve(problem, pieces=3 + 2 * attempt)

    def fixed(self, problem: Problem) -> Fixed | None:
        diagonal = problem.operator.facts.diagonal
        return FixedExponential(problem) if diagonal is None else FixedDiagonal(problem, diagonal)

    def actions(self, problem: Problem, plain: StepFunctions) -> StepFunctions:
        operator = problem.operator
        # To look for a diagonal in a tiny Jacobian takes as long as its φ functions do.
        if operator.size > TINY_SIZE or operator.declared_diagonal:
            diagonal = operator.facts.diagonal
            if diagonal is not None:
                return DiagonalFunctions(problem, diagonal)
        return (TinyFunctions if operator.size <= TINY_SIZE else DenseFunctions).of(problem)


def _solve(problem: Problem, pieces: int) -> Answer:
    diagonal = problem.operator.facts.diagonal
    if diagonal is None:
        return solve_dense(problem, pieces)
    return solve_diagonal(problem, diagonal)
