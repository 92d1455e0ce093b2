"""Pose a problem in a better form: on the states that its vectors reach, or in balanced units.

Finding either takes some passes over the matrix. They are made only if the problem as it stands is
forecast to take far longer, or has failed.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..backend import Array, Operator
from ..backend.costs import HOST
from ..errors import BudgetError, ConvergenceError
from ..linalg.balance import balancing_units, in_units
from ..linalg.convert import OperatorSource
from ..linalg.graph import reachable, tidy
from ..linalg.mass import Mass, WithMass
from ..linalg.probes import probe_vector
from .method import Method
from .methods.cosine import second_order_of
from .methods.degree import forecast_products
from .methods.direct import TINY_SIZE
from .methods.resolvent import has_spread, is_graded
from .problem import Answer, Problem
from .solver import Solver
from .verification import SLACK, excess_of, solve_verified

#: A look at the matrix takes this many calls and passes over its entries. It is taken if a series
#: would take this many times as long. They are for speed, and move benchmarks/expmv.py.
_LOOK_CALLS = 40
_LOOK_PASSES = 20
_LOOKS = 20
#: Below this ‖Z‖ no series is that long.
_LEAST_NORM = 100.0
#: The states that are reached get a matrix of their own if they are at most this fraction.
_REACHED_FRACTION = 0.9
#: In balanced units the tolerance is at first this fraction of the caller's, since the unknowns
#: that count in the caller's norm may be the smaller part of the state.
_BALANCED_FRACTION = 0.01
#: The solves with an iterative mass add this fraction of the tolerance, if the result is as large
#: as the vectors.
_MASS_FRACTION = 1e-3


class Solved(NamedTuple):
    answer: Answer
    #: The method, if it has solved the problem as it was posed.
    method: Method | None


def solve_in_best_form(solver: Solver, problem: Problem, may_reform: bool) -> Solved:
    """The verified answer. Only if it `may_reform` is any other operator used."""
    is_long = may_reform and problem.total_size > TINY_SIZE and _repays_a_look(problem)
    has_looked = is_long and second_order_of(problem) is None
    if has_looked:
        answer = _in_another_form(solver, problem)
        if answer is not None:
            return Solved(answer, None)
    try:
        return _as_it_stands(solver, problem)
    except ConvergenceError as error:
        if problem.work.limit is not None and isinstance(error, BudgetError):
            raise
        failure = error
    if may_reform and not has_looked:
        answer = _in_another_form(solver, problem)
        if answer is not None:
            return Solved(answer, None)
    if may_reform and has_spread(problem):
        try:
            return Solved(solve_verified(Solver("resolvent"), problem).answer, None)
        except ConvergenceError:
            if is_graded(problem):
                raise  # it names the true cause, where the others blame ‖tA‖
    raise failure


def _repays_a_look(problem: Problem) -> bool:
    if (problem.norm or 0.0) < _LEAST_NORM:
        return False
    costs = problem.backend.costs
    entries = problem.total_size * (problem.operator.entries_per_row + 2)
    fetch = 2 * problem.dtype.itemsize * costs.transfer
    look = _LOOK_CALLS * HOST.call + entries * (_LOOK_PASSES * HOST.entry + fetch)
    return forecast_products(problem) * (costs.call + entries * costs.entry) > _LOOKS * look


def _in_another_form(solver: Solver, problem: Problem) -> Answer | None:
    operator = problem.operator
    if problem.norm is None or operator.resolvent is not None or operator.spectrum is not None:
        return None
    part = _reached_part(problem)
    if part is not None:
        return _restricted(solver, problem, part)
    if problem.hermitian:
        return None
    balanced = operator.facts.record(_Balanced, lambda: _balanced_form(operator))
    if balanced.operator is None:
        return None
    try:
        return _in_units(solver, problem, balanced.operator, balanced.units)
    except BudgetError:
        raise
    except ConvergenceError:
        return None


def _as_it_stands(solver: Solver, problem: Problem) -> Solved:
    operator = problem.operator
    if isinstance(operator, WithMass) and operator.mass.iteration is not None:
        return _with_inexact_mass(solver, problem, operator.mass)
    method, answer = solve_verified(solver, problem)
    return Solved(answer, method)


def _norms(problem: Problem, answer: Answer) -> list[float]:
    return answer.received_norms or problem.backend.norms(answer.values)


def _with_inexact_mass(solver: Solver, problem: Problem, mass: Mass) -> Solved:
    """A relative error δ in each solve with M acts as rounding does: it adds δ (1 + ‖Z‖) ‖v‖."""
    backend = problem.backend
    size = max(backend.norms([v for v in problem.vectors if v is not None]))
    norm = problem.norm
    if norm is None:
        problem.work.spend()
        probe = probe_vector(backend, problem.operator.size, problem.dtype)
        norm = 3 * abs(problem.scale) * backend.norm(problem.operator.apply(probe))
        norm /= backend.norm(probe)
    added = _MASS_FRACTION * min(problem.tolerance(size), size)
    mass.accuracy = added / size / (1 + norm)
    try:
        method, answer = solve_verified(solver, problem)
    finally:
        mass.accuracy = 0.0
    uses_mass = answer.method not in ("rational", "resolvent", "cosine")
    if uses_mass and added > problem.tolerance(min(_norms(problem, answer))):
        method, answer = solve_verified(solver, problem)
    return Solved(answer, None if uses_mass else method)


class _Part(NamedTuple):
    """Some of the states, from which no entry leads to any other."""

    states: np.ndarray
    operator: Operator


@dataclasses.dataclass
class _Parts:
    #: It is kept, with its factors, for as long as the vectors reach the same states.
    latest: _Part | None = None


def _reached_part(problem: Problem) -> _Part | None:
    operator = problem.operator
    backend = problem.backend
    if operator.times_mass is not None or operator.declared_diagonal:
        return None
    is_source = np.zeros(operator.size, bool)
    for vector in problem.vectors:
        if vector is not None:
            is_source |= backend.to_host(abs(vector) > 0)
    most = _REACHED_FRACTION * operator.size
    pencil = operator.pencil() if np.count_nonzero(is_source) <= most else None
    if pencil is None:
        return None
    matrix = pencil[0]
    states = reachable(matrix, is_source)
    if len(states) > most:
        return None
    parts = operator.facts.record(_Parts)
    part = parts.latest
    if part is None or not np.array_equal(part.states, states):
        rows = matrix[states] if isinstance(matrix, np.ndarray) else tidy(matrix)[states]
        source = OperatorSource(rows[:, states], backend, len(states))
        part = parts.latest = _Part(states, source.build(problem.dtype, check_finite=False))
    return part


def _restricted(solver: Solver, problem: Problem, part: _Part) -> Answer:
    backend = problem.backend
    xp = backend.xp
    states = backend.asarray(part.states.astype(np.int64))
    smaller = dataclasses.replace(
        problem,
        operator=part.operator,
        vectors=[v if v is None else xp.take(v, states) for v in problem.vectors],
        total_size=0,
        notes=None,
        receiver=None,
    )
    answer = solve_in_best_form(solver, smaller, may_reform=True).answer
    # Every other state takes a zero from past the end.
    places = np.full(problem.operator.size, len(part.states), np.int64)
    places[part.states] = np.arange(len(part.states))
    sources = backend.asarray(places)
    zero = backend.zeros(1, problem.dtype)
    values = [xp.take(xp.concat([value, zero]), sources) for value in answer.values]
    return Answer(values, answer.errors, answer.method)


class _Balanced(NamedTuple):
    #: None if the operator gains little from other units.
    operator: Operator | None = None
    units: Array | None = None


def _balanced_form(operator: Operator) -> _Balanced:
    pencil = operator.pencil()
    if pencil is None or (isinstance(operator, WithMass) and operator.has_constraints):
        return _Balanced()
    units = balancing_units(*pencil, operator.facts.norm or 0.0)
    if units is None:
        return _Balanced()
    return _Balanced(in_units(operator, units), operator.backend.asarray(units, operator.dtype))


def _in_units(
    solver: Solver, problem: Problem, operator: Operator, units: Array | None
) -> Answer | None:
    """No unit exceeds 1, so an error is no larger in the caller's. The result may be smaller."""
    assert units is not None
    balanced = dataclasses.replace(
        problem,
        operator=operator,
        vectors=[v if v is None else v / units for v in problem.vectors],
        rtol=max(_BALANCED_FRACTION * problem.rtol, min(problem.rtol, 1000 * problem.eps)),
        notes=None,
        receiver=None,
        given=None,
    )
    for _ in range(2):
        found = solve_verified(solver, balanced).answer
        answer = Answer([units * value for value in found.values], found.errors, found.method)
        norms = _norms(problem, answer)
        excess = excess_of(problem, norms, answer.errors)
        if excess <= SLACK:
            return answer
        shrinkage = min(np.divide(norms, problem.backend.norms(found.values)).tolist())
        balanced = dataclasses.replace(balanced, rtol=problem.rtol * shrinkage / SLACK)
    return None
