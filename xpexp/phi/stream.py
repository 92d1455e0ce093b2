"""Observe a ray's values as one march finds them, and keep only a sample of the states.

The estimates usually show that every value was within the tolerance. Where they do not, or are in
doubt, the sampled states are solved for again and verified. What they erred by then scales the
estimates of the values between them.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..backend import Array, Block
from ..backend.blocks import rows_of, stacked
from ..errors import BudgetError, ConvergenceError
from .operands import Operands
from .outputs import Outputs, RayPlaces, held_states
from .problem import MANY_OUTPUTS, Answer, Problem
from .solver import Solver
from .split import Columns, Ray, column, pose, pose_columns
from .verification import SLACK, distances, excess_of, solve_verified

#: The sample is solved for this many times more accurately, so that a difference is the march's.
_SAMPLE_TIGHTENING = 10


class _Watcher:
    """The `Receiver`. `columns` says how a block has been scaled."""

    def __init__(
        self, operands: Operands, outputs: Outputs, ray: Ray, columns: Columns | None
    ) -> None:
        self.most_rows: float = held_states(operands)
        self._backend = operands.backend
        self._outputs = outputs
        self._places = RayPlaces(ray)
        self._columns = columns
        count = len(ray.fractions)
        #: The indices of the sample, which ends with the last fraction, and its states.
        self.sampled = list(range(count - 1, -1, -math.ceil(count / MANY_OUTPUTS)))[::-1]
        self.states: dict[int, Array] = {}
        #: For a block, the norm of the shortest column at each fraction.
        self.least_norms = np.zeros(count)

    def receive(self, first: int, rows: Block) -> Sequence[Array]:
        for index in self.sampled:
            if first <= index < first + len(rows):
                self.states[index] = self._backend.copy(rows[index - first])
        if self._columns is not None:
            rows = self._unscaled(first, rows, self._columns)
        self._outputs.put(self._places.of(first, len(rows)), rows)
        return ()

    def _unscaled(self, first: int, rows: Block, columns: Columns) -> Block:
        backend = self._backend
        xp = backend.xp
        blocks = xp.reshape(stacked(backend, rows), (len(rows), -1, len(columns.units)))
        norms = backend.to_host(xp.linalg.vector_norm(blocks, axis=1))
        self.least_norms[first : first + len(rows)] = norms[:, ~columns.is_zero].min(axis=1)
        return rows_of(xp.reshape(blocks * columns.scales, (len(rows), -1)))


def stream(operands: Operands, solver: Solver, outputs: Outputs, ray: Ray) -> Answer | None:
    """The answer, without its values. None if `outputs` cannot be vouched for in this way."""
    columns = None
    if len(operands.shape) == 1:
        posed = pose(operands, column(operands, 0), ray)
        problem = None if posed is None or posed.exponent else posed.problem
    else:
        if operands.backend.team.size == 1 and not operands.call.hermitian:
            columns = pose_columns(operands, ray, 0, operands.shape[1])
        problem = None if columns is None else columns.problem
    choice = None if problem is None else solver.choice(problem)
    if problem is None or choice is None or not choice.method.streams:
        return None

    watcher = _Watcher(operands, outputs, ray, columns)
    streaming = [method for method in solver.methods if method.streams]
    try:
        answer = solver.attempt(dataclasses.replace(problem, receiver=watcher), streaming).answer
        norms = answer.received_norms if columns is None else watcher.least_norms.tolist()
        if not all(map(math.isfinite, answer.received_norms)):
            return None
        judged = dataclasses.replace(problem, rtol=operands.rtol)
        if answer.doubtful or excess_of(judged, norms, answer.errors) > SLACK:
            answer.errors = _measured_errors(solver, problem, answer, watcher)
    except BudgetError:
        raise
    except ConvergenceError:
        return None
    if excess_of(judged, norms, answer.errors) > SLACK:
        return None
    if columns is not None:
        answer.errors = [error * float(columns.units.max()) for error in answer.errors]
    return answer


def _measured_errors(
    solver: Solver, problem: Problem, answer: Answer, watcher: _Watcher
) -> list[float]:
    """Each estimate, times what the next sampled state erred by over its own estimate."""
    sampled = watcher.sampled
    sample = dataclasses.replace(
        problem,
        fractions=[problem.fractions[index] for index in sampled],
        atol=problem.atol / _SAMPLE_TIGHTENING,
        rtol=problem.rtol / _SAMPLE_TIGHTENING,
    )
    verified = solve_verified(solver, sample).answer
    gaps = distances(problem, verified.values, [watcher.states[index] for index in sampled])
    estimates = np.array(answer.errors) + 1e-300
    following = np.searchsorted(sampled, np.arange(len(estimates)))
    return (estimates * (gaps / estimates[sampled])[following]).tolist()
