"""The Krylov method's substeps: how large a basis is, and how it is orthogonalised."""

import bisect
import enum
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....backend import Array
from ....backend.contract import scalar
from ....linalg.arnoldi import Projection
from ....linalg.phi_dense import expm
from ....linalg.trajectory import equal_spacing, trajectory
from ...march import State, Substep, Value, Values, march, singly
from ...method import Method
from ...problem import MANY_OUTPUTS, PANEL, Answer, Problem, overflow, taylor
from ..degree import forecast_products
from .estimate import PARTS, Limits, Reach, error_made, furthest_reach, growth_rate, reach_within

#: Vectors that are fully orthogonalised before the operator is judged.
TRIAL_SIZE = 10
#: A short recurrence is used if the entries that it drops are below this fraction of their column.
_DROPPED = 0.03
#: From this many unknowns on, orthogonalising a full basis of more than this many vectors costs
#: more than the longer substeps save. They are for speed, and move benchmarks/expmv.py.
LARGE = 2000
_FULL_BASIS = 64
#: The reach grows with about the 5/3 power of the size. One extension is at most this factor.
_SIZE_POWER = 0.6
_MOST_EXTENSION = 1.8
#: A basis that reached the end within this fraction of its tolerance starts smaller next time.
_SPARE = 0.01
#: Each further solution starts with this many vectors more, and its full basis has this many fewer.
_OTHER_SIZES = 3
#: The host's work on a problem, and on each vector, in calls. The small exponentials are in these.
_SETUP_CALLS = 160
_CALLS_A_VECTOR = 16
_PASSES_A_VECTOR = 13


class Recurrence(enum.Enum):
    """Against which earlier vectors a new one is orthogonalised."""

    #: The last two. That is exact for a Hermitian or skew-Hermitian operator.
    SHORT = enum.auto()
    FULL = enum.auto()
    #: All, until the first vectors have shown whether two would do.
    UNDECIDED = enum.auto()


class KrylovMethod(Method):
    name = "krylov"
    streams = True

    def forecast(self, problem: Problem) -> float:
        costs = problem.backend.costs
        return _SETUP_CALLS * costs.call + forecast_products(problem) * vector_time(problem)

    def solve(self, problem: Problem) -> Answer:
        hermitian = problem.hermitian or self.needs_hermitian
        recurrence = Recurrence.SHORT if hermitian else Recurrence.UNDECIDED
        krylov = Krylov(problem, recurrence, self.sizes.get(problem.slot, TRIAL_SIZE))
        answer = krylov.solve()
        self.sizes[problem.slot] = krylov.size
        return answer

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return second_solution(problem, attempt)


class LanczosMethod(KrylovMethod):
    name = "lanczos"
    automatic = False
    needs_hermitian = True


def vector_time(problem: Problem) -> float:
    """Microseconds for a product, and for the passes that orthogonalise its result and use it."""
    costs = problem.backend.costs
    size = problem.total_size / problem.backend.team.size
    entries = size * (problem.operator.entries_per_row + _PASSES_A_VECTOR)
    return _CALLS_A_VECTOR * costs.call + entries * costs.entry


def second_solution(problem: Problem, attempt: int) -> Answer:
    """With bases of other sizes. The same ones would repeat an error that had room to spare."""
    offset = _OTHER_SIZES * (attempt + 1)
    return Krylov(problem, Recurrence.FULL, TRIAL_SIZE + offset, fewer=offset).solve()


class Augmented:
    """[[A, W / scale], [0, shift / scale]]. Its p extra entries hold s^j / j!, for the forcing."""

    def __init__(self, problem: Problem, forcing_norm: float) -> None:
        backend = problem.backend
        self._problem = problem
        self._size = problem.operator.size
        # Each process holds the extra entries, scaled so that together they count once.
        self._tail_scale = forcing_norm / math.sqrt(backend.team.size)
        self._rate = scalar(1 / problem.scale)
        first = next(j for j in range(1, problem.order + 1) if problem.vectors[j] is not None)
        self._forcing = backend.block(problem.order + 1 - first, self._size, problem.dtype)
        for row, vector in enumerate(problem.vectors[first:]):
            if vector is None:
                self._forcing[row] = problem.zeros()
            else:
                self._forcing[row] = backend.divide(vector, self._tail_scale)

    def tail(self, s: float) -> np.ndarray:
        return self._tail_scale * np.array([taylor(s, j) for j in range(self._problem.order)])

    def product(self, x: Array, out: Array | None) -> Array:
        top = self._problem.apply(x[: self._size], None if out is None else out[: self._size])
        return self._problem.backend.augment(top, x, self._forcing, self._rate, out)


class _Accepted(NamedTuple):
    projection: Projection
    reach: Reach
    #: The solution at the end of the substep, and its norm.
    y: Array
    norm: float


class Krylov:
    """One march from s = 0 to the last output.

    `size` ends as the basis size at which a similar problem should first be checked. A basis that
    is full holds `fewer` vectors than it could, and a substep has as many more parts.
    """

    def __init__(self, problem: Problem, recurrence: Recurrence, size: int, fewer: int = 0) -> None:
        self.size = size
        self._parts = PARTS + fewer
        self._problem = problem
        self._backend = problem.backend
        self._y0 = problem.zeros() if problem.vectors[0] is None else problem.vectors[0]
        forcing = [v for v in problem.vectors[1:] if v is not None]
        self._norm, *forcing_norms = self._backend.norms([self._y0, *forcing])

        unknowns = problem.total_size + problem.order
        most = problem.max_basis - 1
        capacity = min(most - min(fewer, most // 4), unknowns + 1)
        self._augmented: Augmented | None = None
        if any(forcing_norms):
            self._augmented = Augmented(problem, max(forcing_norms))
            self._arnoldi = problem.arnoldi(capacity, self._augmented.product, problem.order)
        else:
            self._arnoldi = problem.arnoldi(capacity)
        self._full_capacity = self._arnoldi.capacity
        if unknowns > LARGE:
            self._full_capacity = min(self._full_capacity, _FULL_BASIS - fewer)
        if recurrence is Recurrence.UNDECIDED and unknowns < self._full_capacity:
            recurrence = Recurrence.FULL  # the basis can span the whole space, and is then exact
        self._recurrence = recurrence
        self._name = "lanczos" if recurrence is Recurrence.SHORT else "krylov"
        #: The norm of the solution over that of its coordinates, as last measured.
        self._norm_ratio = 1.0
        self._last_tau = 1.0
        self._transient_growth = False

    def solve(self) -> Answer:
        answer = march(self._problem, self._advance, self._name)
        answer.method = self._name
        answer.doubtful = self._transient_growth
        return answer

    def _advance(self, start: State, waiting: Sequence[float]) -> Substep:
        problem = self._problem
        beta = self._restart(start)
        if beta == 0:
            return Substep((Values([problem.zeros()], [0.0], [0.0]) for _ in waiting), None)
        remaining = waiting[-1] - start.s
        projection, reach, y, norm = self._converge(beta, remaining)
        made = error_made(projection, reach, problem.eps, problem.atol / beta)
        self._transient_growth |= made.transient_growth
        growth = self._growth(projection, reach.tau, norm) if start.error else 1.0
        self._norm = norm
        s_end = waiting[-1] if reach.tau == remaining else start.s + reach.tau
        end = Value(s_end, y, beta * made.error, growth)
        inner = waiting[: bisect.bisect_left(waiting, s_end)]
        outputs = self._within(projection, reach, beta, np.array(inner) - start.s, end)
        if waiting[len(inner)] == s_end:
            outputs = itertools.chain(outputs, singly([end]))
        return Substep(outputs, end, projection.size / reach.tau)

    def _restart(self, start: State) -> float:
        """Start a basis from the augmented state, unless that is zero. Returns its norm."""
        y = self._y0 if start.y is None else start.y
        norm = self._norm
        if not math.isfinite(norm):
            raise overflow(self._problem.dtype)
        if self._augmented is not None:
            tail = self._augmented.tail(start.s)
            y = self._backend.xp.concat([y, self._backend.asarray(tail, self._problem.dtype)])
            norm = math.hypot(norm, *(tail * math.sqrt(self._backend.team.size)))
        if norm > 0:
            self._arnoldi.restart(y, norm)
        return norm

    def _converge(self, beta: float, remaining: float) -> _Accepted:
        """Grow the basis until it reaches the end or is full, and go as far as it reaches."""
        arnoldi = self._arnoldi
        size = TRIAL_SIZE if self._recurrence is Recurrence.UNDECIDED else self.size
        while True:
            is_short = self._recurrence is Recurrence.SHORT
            arnoldi.window = 2 if is_short else arnoldi.capacity
            most = arnoldi.capacity if is_short else self._full_capacity
            arnoldi.extend(min(size, most))
            projection = arnoldi.projection(self._problem.scale)
            is_exact = projection.residual == 0
            is_final = is_exact or arnoldi.size >= most
            if is_final:
                span = remaining if is_exact else min(remaining, 2 * self._last_tau)
                reach = furthest_reach(projection, self._limits(beta), span)
            else:
                reach = reach_within(projection, self._limits(beta), remaining)
            arrived = reach.tau == remaining
            if is_final or arrived:
                y = self._vector(reach.coordinates, beta)
                norm = self._confirmed_norm(y, reach, beta, arrived)
                if norm is not None:
                    break
            if self._recurrence is Recurrence.UNDECIDED:
                self._choose_recurrence(projection)
            shortfall = remaining / max(reach.tau, 0.01 * remaining)
            factor = min(shortfall**_SIZE_POWER, _MOST_EXTENSION)
            size = max(self.size, arnoldi.size + 3, math.ceil(factor * arnoldi.size))
        self._last_tau = reach.tau
        has_spare = arrived and reach.ratio < _SPARE
        self.size = max(4, projection.size * 4 // 5 if has_spare else projection.size)
        return _Accepted(projection, reach, y, norm)

    def _limits(self, beta: float) -> Limits:
        problem = self._problem
        # A substep changes the norm by no more than the dtype holds with room to spare.
        longest = float(np.finfo(problem.dtype).max) ** 0.3
        may_vanish = self._augmented is not None or problem.atol >= beta / longest
        shortest = 0.0 if may_vanish else 1 / longest
        rtol = problem.rtol * self._norm_ratio
        return Limits(problem.atol / beta, rtol, problem.eps, shortest, longest, self._parts)

    def _confirmed_norm(self, y: Array, reach: Reach, beta: float, arrived: bool) -> float | None:
        """‖y‖, or None if that is so much smaller than was assumed that the tolerance is missed."""
        problem = self._problem
        length = float(np.linalg.norm(reach.coordinates))
        # With an absolute tolerance, the last norm is not worth a wait.
        if problem.rtol == 0 and arrived:
            return beta * length
        norm = self._backend.norms([y])[0]
        if not math.isfinite(norm):
            raise overflow(problem.dtype)
        assumed = self._norm_ratio
        expected = beta * length
        self._norm_ratio = min(max(norm / expected, 1e-12), 1.0) if expected > 0 else 1.0
        is_accurate = beta * reach.error <= problem.tolerance(norm) * reach.tau
        return norm if is_accurate or self._norm_ratio > assumed / 2 else None

    def _choose_recurrence(self, projection: Projection) -> None:
        """Use a short one if the entries that it would drop have been small so far."""
        order = self._problem.order
        columns = np.abs(projection.matrix)[:, order:]  # the first p hold the forcing
        dropped = np.triu(columns, 2 - order).sum(axis=0)
        fraction = float(np.max(dropped / (columns.sum(axis=0) + 1e-300), initial=0))
        if fraction < _DROPPED and columns.shape[1] > 3:
            self._recurrence = Recurrence.SHORT
            if fraction < 1000 * self._problem.eps:
                self._name = "lanczos"
        else:
            self._recurrence = Recurrence.FULL

    def _growth(self, projection: Projection, tau: float, norm: float) -> float:
        """The factor by which the substep, which ends at `norm`, multiplies an earlier error."""
        is_unforced = self._augmented is None
        exponent = tau * growth_rate(projection, may_decay=is_unforced)
        seen = norm / self._norm if is_unforced else 0.0
        return max(seen, math.exp(min(exponent, 600)))

    def _within(
        self, projection: Projection, reach: Reach, beta: float, taus: np.ndarray, end: Value
    ) -> Iterator[Values]:
        """The values that lie these τ into a substep."""
        if not len(taus):
            return
        fractions = taus / reach.tau
        # An error made early in a growing substep is smaller, in proportion.
        sizes = max(float(np.linalg.norm(reach.coordinates)), 1) ** (fractions - 1)
        errors = (end.error * fractions * sizes).tolist()
        growths = (end.growth**fractions).tolist()
        if len(taus) < MANY_OUTPUTS:
            flows = (expm(tau * projection.matrix) for tau in taus.tolist())
            yield Values([self._vector(flow[:, 0], beta) for flow in flows], errors, growths)
            return
        first_unit = np.eye(1, projection.size)
        path = trajectory(projection.matrix, first_unit, taus, equal_spacing(taus, end.s))
        for first in range(0, len(taus), PANEL):
            panel = slice(first, first + PANEL)
            rows = self._arnoldi.vectors(path.states[panel, 0], beta)
            if self._augmented is not None:
                rows = [row[: self._problem.operator.size] for row in rows]
            yield Values(rows, errors[panel], growths[panel])

    def _vector(self, coordinates: np.ndarray, beta: float) -> Array:
        x = self._arnoldi.vector(coordinates, beta)
        return x if self._augmented is None else x[: self._problem.operator.size]
