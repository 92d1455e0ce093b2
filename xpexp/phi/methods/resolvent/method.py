"""When to use the series in the resolvent, and in how many substeps."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....backend import Array, Operator
from ....backend.costs import HOST
from ....errors import InputError
from ....linalg.descriptor import Constrained
from ....linalg.factors import SingularError
from ....linalg.graph import is_metzler
from ....linalg.probes import probe_vector
from ....typing import HostMatrix
from ...method import Declined, Fixed, Method
from ...problem import Answer, Problem
from ..direct import DirectMethod
from ..replayed import Replayed
from .series import FINEST, LONGEST, SHORTEST, SUBSTEP, Forcing, Region, sum_series
from .system import ITERATIVE_SOLVES, Shifted, System

#: An operator is graded if the rates on its diagonal differ by this factor, ‖Z‖ is above the second
#: figure, and ε‖Z‖ is above that fraction of the tolerance.
_SPREAD = 1e4
_LEAST_NORM = 1e6
_FLOOR_FRACTION = 0.01
#: With constraints, it is the first choice from this ‖Z‖ on.
_STIFF_NORM = 1e4
#: Up to this many unknowns a dense exponential goes first.
_DENSE_SIZE = 128
#: The host's work before the first solve, in calls.
_SETUP_CALLS = 100
#: A mode that decays by e to this power needs no resolving.
_DECAYED = 40.0
#: The most that γ|Im z| may be, for a series to show a mode in the growth of its terms.
_VISIBLE = 1.0
#: Iterations prove nothing of growth. It is taken to be at most e to this power times τ.
_ASSUMED_GROWTH = 0.25
#: Terms that grow by this factor call for this many times the substeps.
_GROWN = 100.0
_MORE_SUBSTEPS = 4
_MOST_SUBSTEPS = 1024
#: It gives way after this many where the rational method's floor is below the tolerance.
_FEW_SUBSTEPS = 4
#: An error of more than this many tolerances may come from a result that decays. A substep then
#: lasts for so many times the slowest mode's lifetime.
_NEAR_MISS = 3.0
_LIFETIMES = 5.0
_POWER_STEPS = 16
#: The fraction of the tolerance that is asked of the series. The result may be smaller than v.
_FRACTION = 0.1


#: K, and M or None.
_Pencil = tuple[HostMatrix, HostMatrix]


class _Spread(NamedTuple):
    """The largest rate on the diagonal over the least that is not zero. Complex entries give 0."""

    ratio: float


class _Systems(dict[float, System]):
    """By the sign of the time."""


def _source(problem: Problem) -> Operator:
    return problem.operator if problem.given is None else problem.given.operator


def _pencil(problem: Problem) -> _Pencil | None:
    if problem.backend.team.size > 1 or problem.scale.imag or problem.operator.single is not None:
        return None
    if problem.given is None:
        return problem.operator.pencil()
    return problem.given.operator.given_pencil()


def _is_real(pencil: Sequence[HostMatrix]) -> bool:
    entries = [m if isinstance(m, np.ndarray) else m.data for m in pencil if m is not None]
    return not any(each.dtype.kind == "c" and each.imag.any() for each in entries)


def _spread(pencil: _Pencil | None) -> _Spread:
    if pencil is None or not _is_real(pencil):
        return _Spread(0.0)
    stiffness, mass = pencil
    # A constraint has an infinite rate, or none.
    rates = abs(stiffness.diagonal() / (1 if mass is None else mass.diagonal()))
    if rates.any() and not rates.all() and mass is None and is_metzler(stiffness):
        return _Spread(math.inf)  # a stable nuclide, or a state that absorbs
    rates = rates[rates > 0]
    return _Spread(float(rates.max()) / float(rates.min()) if len(rates) else 0.0)


def has_spread(problem: Problem) -> bool:
    """Whether the method applies, to rates that are far apart."""
    if problem.norm is None or problem.is_in_step or problem.scale.imag:
        return False
    if problem.operator.resolvent is not None:
        return False
    spread = _source(problem).facts.record(_Spread, lambda: _spread(_pencil(problem)))
    return spread.ratio > _SPREAD


def is_graded(problem: Problem) -> bool:
    """Whether a few fast rates set a rounding floor that the other methods may not get below."""
    norm = problem.norm or 0.0
    if norm <= _LEAST_NORM or problem.eps * norm <= _FLOOR_FRACTION * 10**-problem.digits:
        return False
    return has_spread(problem)


def suits_dense(problem: Problem) -> bool:
    """Whether it is graded, and small enough for an exponential that is right entry by entry."""
    is_small = problem.total_size <= _DENSE_SIZE and problem.operator.times_mass is None
    return is_small and is_graded(problem)


def _is_stiff_with_constraints(problem: Problem) -> bool:
    """The other methods see each constraint as a mode that never decays, where errors stay."""
    if problem.given is None or not isinstance(problem.given.operator, Constrained):
        return False
    if (problem.norm or 0.0) <= _STIFF_NORM or not has_spread(problem):
        return False
    return problem.given.operator.frequency * abs(problem.given.scale) <= _VISIBLE * SUBSTEP


def _iterative_time(problem: Problem) -> float | None:
    """On a mesh too large for factors. Its short shift takes fewer iterations than a basis's."""
    if problem.given is None or problem.scale.imag:
        return None
    iterations = problem.given.operator.iterations
    if iterations is None or iterations.has_failed or problem.operator.resolvent is not None:
        return None
    if problem.dtype.kind == "c" and not _is_real(problem.given.operator.given_pencil() or ()):
        return None
    span = math.log(problem.fractions[-1] / problem.fractions[0])
    groups = min(1 + span // math.log(SUBSTEP / SHORTEST), len(problem.fractions))
    shift = abs(problem.given.scale) / SUBSTEP
    each = ITERATIVE_SOLVES * iterations.solve_time(shift, problem.digits)
    return _SETUP_CALLS * HOST.call + math.sqrt(groups) * each


class ResolventMethod(Method):
    name = "resolvent"
    stacks_columns = False

    def least_time(self, problem: Problem) -> float:
        return _SETUP_CALLS * HOST.call

    def forecast(self, problem: Problem) -> float | None:
        """If it is graded no other method is likely to succeed, so the time does not count."""
        if not is_graded(problem):
            return 0.0 if _is_stiff_with_constraints(problem) else _iterative_time(problem)
        if suits_dense(problem):
            dense = DirectMethod(self.sizes).forecast(problem) or 0.0
            return 2 * dense
        return 0.0

    def solve(self, problem: Problem) -> Answer:
        return _solve(problem)

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        raise Declined("the series has measured its own rounding")

    def fixed(self, problem: Problem) -> Fixed | None:
        return Replayed(_solve, problem)


def _most_substeps(problem: Problem) -> float:
    """Fewer where another method is waiting, and has a chance."""
    if problem.time_limit == math.inf:
        return _MOST_SUBSTEPS
    if not is_graded(problem):
        return min(max(problem.time_limit / (_iterative_time(problem) or 1), 1), _MOST_SUBSTEPS)
    norm = problem.norm or 0.0
    is_in_reach = FINEST * norm < 10**-problem.digits
    return _FEW_SUBSTEPS if is_in_reach else _MOST_SUBSTEPS


def _solve(problem: Problem) -> Answer:
    march = _March(problem)
    fractions = list(problem.fractions)
    answer = Answer([], [], "resolvent")
    while fractions:
        first = bisect.bisect_left(fractions, fractions[-1] * SHORTEST / SUBSTEP)
        found = march.through(fractions[first:])
        answer.values[:0] = [problem.backend.asarray(y, problem.dtype) for y in found.values]
        answer.errors[:0] = found.errors
        del fractions[first:]
        problem.work.report(1 - len(fractions) / len(problem.fractions))
    return answer


class _Found(NamedTuple):
    values: list[Array]
    errors: list[float]
    #: The worst of `Sums.growth` and of `Sums.rounding`.
    growth: float
    rounding: float


class _March:
    """Each group of times is reached from s = 0, with a shift of its own."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        scale = (problem.scale if problem.given is None else problem.given.scale).real
        self._length = abs(scale)
        systems = _source(problem).facts.record(_Systems)
        sign = math.copysign(1.0, scale)
        if sign not in systems or problem.scale.imag:
            pencil = _pencil(problem)
            if pencil is None or not _is_real(pencil):
                raise InputError(
                    "method='resolvent' needs real, stored matrices on one process and a real t; "
                    "so does a system of index 2"
                )
            systems[sign] = System(problem, pencil[0], pencil[1], sign)
        self._system = systems[sign]
        self._loads = self._host_loads()
        self._most_substeps = _most_substeps(problem)

    def _host_loads(self) -> list[np.ndarray | None]:
        problem = self._problem
        times_mass = problem.operator.times_mass
        loads: Sequence[Array | None] = problem.vectors[1:]
        if problem.given is not None:
            loads = problem.given.loads
        elif times_mass is not None:
            loads = [None if v is None else times_mass(v) for v in loads]
        signs = self._system.signs
        return [None if v is None else signs * problem.backend.to_host(v) for v in loads]

    def _shifted(self, gamma: float) -> Shifted:
        try:
            return self._system.at(self._problem, gamma * self._length)
        except SingularError:
            raise Declined(
                "the operator is graded, and has a mode that grows very fast or rows that cancel "
                "to rounding; check the signs of t, of its rates and of any penalty"
            ) from None

    def through(self, fractions: Sequence[float]) -> _Found:
        """The values at these, in as few substeps as meet the tolerance."""
        problem = self._problem
        gamma = fractions[-1] / SUBSTEP
        shifted = self._shifted(gamma)
        shift = gamma * self._length
        decay = _DECAYED / (fractions[0] * self._length)
        frequency = shift * self._system.frequency(shifted, shift, decay, _VISIBLE / shift)
        count = max(frequency / _VISIBLE * (1 - 1e-9), 1)
        accuracy = _FRACTION * 10**-problem.digits
        rate = 0.0
        has_looked_at_decay = False
        most = self._most_substeps
        while count <= most:
            count = math.ceil(count)
            growth = _ASSUMED_GROWTH if shifted.iterates else 1.0
            region = Region(growth / count, frequency / count)
            found = self._in_substeps(fractions, count, accuracy, region, rate)
            excess = self._excess(found)
            if excess <= 1:
                return found
            if not found.growth <= _GROWN:
                count = max(min(_MORE_SUBSTEPS * count, math.floor(most)), count + 1)
            elif excess > _NEAR_MISS and not has_looked_at_decay:
                has_looked_at_decay = True
                rate = self._slowest_rate(shifted, gamma)
                count = max(count, min(-rate * fractions[-1] / _LIFETIMES, _MOST_SUBSTEPS / 4))
                most = max(most, count)
                accuracy *= math.exp(-_LIFETIMES)
            elif accuracy:
                is_gradual = shifted.iterates and accuracy / excess > problem.eps
                accuracy = _FRACTION * accuracy / excess if is_gradual else 0.0
                if frequency:
                    count = max(count, 2)  # which halves the region, whose corner sets the bound
            else:
                raise Declined(self._cause(found))
        raise Declined(
            "the operator is graded, and may have modes that oscillate fast or grow, for which "
            "solves with it cannot vouch; eliminate its fastest rates or its penalty, or shorten t"
        )

    def _excess(self, found: _Found) -> float:
        """The worst error over its tolerance. One below the underflow threshold counts as none."""
        problem = self._problem
        if len(found.values) < len(found.errors) or not math.isfinite(sum(found.errors)):
            return math.inf
        norms = np.array([self._latest.backend.norm(y) for y in found.values])
        least = float(np.finfo(problem.dtype).tiny)
        errors = np.array(found.errors) + problem.eps / 2 * norms
        return float((errors / (problem.tolerance(norms) + least)).max())

    def _cause(self, found: _Found) -> str:
        rtol = 10**-self._problem.digits
        if found.rounding < _FRACTION * rtol:
            return (
                "the tolerance is out of reach, because the result is far smaller than the "
                f"vectors; set atol to {max(found.errors):.0e}, or to the size of error that does "
                "not matter"
            )
        return (
            f"the tolerance is out of reach: rounding leaves a relative error of about "
            f"{found.rounding:.0e}, because fast rates cancel each other or the tolerance is close "
            "to the precision itself; lump the states that they link, or loosen rtol"
        )

    def _in_substeps(
        self, fractions: Sequence[float], count: int, accuracy: float, region: Region, rate: float
    ) -> _Found:
        """An error is taken to fall no faster than the solution, nor than at the `rate`."""
        problem = self._problem
        gamma = fractions[-1] / (SUBSTEP * count)
        shifted = self._latest = self._shifted(gamma)
        backend = shifted.backend
        loads = [v if v is None else backend.asarray(v, shifted.dtype) for v in self._loads]
        y = problem.zeros() if problem.vectors[0] is None else problem.vectors[0]
        if backend is not problem.backend:
            y = problem.backend.to_host(y)
        y = backend.asarray(y, shifted.dtype)
        found = _Found([], [], 0.0, 0.0)
        carried = 0.0
        for step in range(count):
            # The outputs that are left lie more than LONGEST − SUBSTEP beyond the next start.
            taus = [s / gamma - step * SUBSTEP for s in fractions[len(found.values) :]]
            taus = taus[: bisect.bisect_right(taus, LONGEST)]
            outputs = len(taus)
            if step < count - 1:
                taus.append(SUBSTEP)
            forcing = Forcing(loads, step * SUBSTEP * gamma, gamma)
            sums = sum_series(
                shifted, y, forcing, tuple(taus), accuracy / count, region, problem.work
            )
            problem.work.substeps += 1
            norms = np.array(backend.norms(sums.rows))
            before = backend.norm(y)
            seen = norms / before if before and not loads else np.zeros(len(taus))
            errors = carried * np.maximum(seen, np.exp(rate * gamma * np.array(taus))) + sums.errors
            found = _Found(
                found.values + [sums.rows[i] for i in range(outputs)],
                found.errors + errors[:outputs].tolist(),
                max(found.growth, sums.growth),
                max(found.rounding, count * sums.rounding),
            )
            if not sums.growth <= _GROWN and not errors[-1] <= problem.tolerance(norms[-1]):
                return found._replace(errors=[math.inf] * len(fractions), growth=math.inf)
            y = sums.rows[len(taus) - 1]
            carried = float(errors[-1])
        return found

    def _slowest_rate(self, shifted: Shifted, gamma: float) -> float:
        """The real part of Z's rightmost eigenvalue if it is negative, by powers of B."""
        problem = self._problem
        backend = shifted.backend
        solve = shifted.start()
        x = probe_vector(backend, problem.operator.size, shifted.dtype) + 1000
        norm = backend.norm(x)
        for _ in range(_POWER_STEPS):
            problem.work.spend()
            x = solve(backend.divide(x, norm), None, 1e-3).x
            norm = backend.norm(x) or 1e-300
        return min((1 - 1 / norm) / gamma, 0.0)
