"""The rational method on one problem: a basis for each vector, and substeps where those fail."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....backend.contract import scalar
from ....errors import BudgetError
from ....linalg.factors import SingularError
from ....linalg.field_of_values import ESTIMATE_PRODUCTS
from ...march import TRUNCATION_FRACTION, State, Substep, Value, march, singly
from ...method import Declined
from ...problem import Answer, Problem, overflow, taylor
from .basis import CAPACITY, SHARPEN_SIZE, SPAN_OVER_SHIFT, Basis, Estimate
from .resolvent import Resolvent, Resolvents, probe_for

#: One basis serves output times up to this factor apart.
_OUTPUT_RANGE = 10.0
#: However short a substep is, it has this fraction of the tolerance.
_LEAST_FRACTION = 0.02
#: A full basis that misses is tried on this many halvings of the span. If it misses them all, the
#: next basis starts from the last.
_HALVINGS = 4
#: The span is doubled after a basis that fills less than this fraction of its capacity.
_ROOMY = 0.6
#: Where a solve takes this many microseconds for each output, the error is tested after every one.
#: It is for speed, and moves benchmarks/elements.py.
_DEAR_SOLVE = 2000.0

#: The basis of each vector that is not zero, by the order of its φ function.
_Bases = dict[int, Basis]


class _Assessment(NamedTuple):
    """Each array has an entry for each span."""

    spans: tuple[float, ...]
    estimates: dict[int, Estimate]
    #: Each basis's truncation over what it is allowed, and the least that any is allowed.
    excess: dict[int, np.ndarray]
    allowed: float

    @property
    def reached(self) -> tuple[float, ...]:
        """The spans before the first that some basis misses."""
        passing = np.all([excess <= 1 for excess in self.excess.values()], axis=0)
        return self.spans[: int(np.argmin([*passing, False]))]


def vector_time(problem: Problem) -> float:
    """Microseconds for a basis vector, apart from its solve on the host."""
    costs = problem.backend.costs
    per_unknown = 16 * costs.entry + 2 * problem.dtype.itemsize * costs.transfer
    return 9 * costs.call + 2 * costs.wait + problem.total_size * per_unknown


def _is_spurious(basis: Basis, estimate: Estimate) -> np.ndarray:
    """A Ritz value that is no eigenvalue may make the result grow. Its error then grows as much.

    So growth is believed only once it has a digit that is right.
    """
    errors = (estimate.truncation + estimate.rounding) / basis.norm
    largest = abs(estimate.coordinates).max(axis=1)
    return ~(errors < 0.1 * np.maximum(largest, 1.0)) | ~np.isfinite(largest)


def _length(basis: Basis, estimate: Estimate) -> np.ndarray:
    """That of the result, as far as it may loosen a relative tolerance."""
    lengths = np.hypot.reduce(abs(estimate.coordinates), axis=1)  # squares could overflow
    most = np.where(_is_spurious(basis, estimate), 1.0, np.inf)
    return basis.norm * np.fmin(lengths, most)


class Substeps:
    """Every output comes from s = 0, until a basis fails to reach one. The start then moves on.

    `detuning` multiplies each shift, for a solution with other rounding errors.
    """

    def __init__(self, problem: Problem, resolvents: Resolvents, detuning: float = 1.0) -> None:
        self._problem = problem
        self._resolvents = resolvents
        self._detuning = detuning
        #: The longest span that a basis is asked to reach.
        self._reach = math.inf
        #: Whether to use the sharper bound on the frequencies.
        self._sharp = False
        self._time_spent = 0.0
        self._transient_growth = False

    def solve(self) -> Answer:
        try:
            answer = march(self._problem, self._advance, "rational")
        except BudgetError:
            if self._problem.work.limit is not None:
                raise
            raise BudgetError(
                "too many more products are needed even by the rational method, since ‖tA‖ is so "
                "large that only tiny substeps meet the tolerance; eliminate or rescale the rows "
                "of any penalty or very fast rate, shorten t, or set max_matvecs to go on anyway"
            ) from None
        answer.doubtful = self._transient_growth
        return answer

    def _advance(self, start: State, waiting: Sequence[float]) -> Substep:
        if self._time_spent > self._problem.time_limit or start.s + self._reach == start.s:
            raise Declined(
                "the rational method needs too many substeps, since the solution oscillates or "
                "grows fast; use method='auto'"
            )
        # A substep must not end on an output, but for rounding, without giving it.
        longest = self._reach + 4 * math.ulp(start.s + self._reach)
        longest = min(longest, _OUTPUT_RANGE * (waiting[0] - start.s))
        to_outputs = tuple(s - start.s for s in waiting if s - start.s <= longest)
        spans = to_outputs or (self._reach,)

        reached, values, size = self._attempt(start, spans)
        if not reached:
            self._reach = spans[0] / 2**_HALVINGS
            return Substep([], None, size / self._reach)
        if reached != spans:
            self._reach = reached[-1]
        elif size < _ROOMY * min(CAPACITY, self._problem.max_basis - 1):
            self._reach *= 2
        outputs = singly(values if reached[0] in to_outputs else [])
        return Substep(outputs, values[-1] if self._reach < math.inf else None, size / self._reach)

    def _attempt(
        self, start: State, spans: tuple[float, ...]
    ) -> tuple[tuple[float, ...], list[Value], int]:
        """The spans that are reached, the values there, and the size of the largest basis."""
        problem = self._problem
        try:
            resolvent, gamma = self._resolvent_for(spans)
        except SingularError:
            return (), [], 0
        bases = self._bases(start, resolvent, gamma)
        if not bases:
            return spans, [Value(start.s + span, problem.zeros(), 0.0) for span in spans], 0
        assessment = self._converge(bases, spans)
        size = max(basis.size for basis in bases.values())
        self._transient_growth |= any(basis.amplifies for basis in bases.values())
        effort = self._resolvents.effort(problem, gamma * problem.scale)
        each_vector = effort.solve_time + vector_time(problem)
        self._time_spent += len(bases) * size * each_vector

        reached = assessment.reached
        estimates = assessment.estimates
        growth = 1.0
        if reached and start.error:
            growth = self._growth(bases, resolvent, assessment, len(reached) - 1)
        errors = np.sum([each.truncation + each.rounding for each in estimates.values()], axis=0)
        values = []
        for i, span in enumerate(reached):
            parts = [basis.vector(estimates[k].coordinates[i]) for k, basis in bases.items()]
            y = problem.backend.combine([1] * len(parts), parts)
            values.append(
                Value(start.s + span, y, float(errors[i]), growth ** (span / reached[-1]))
            )
        return reached, values, size

    def _resolvent_for(self, spans: tuple[float, ...]) -> tuple[Resolvent, float]:
        """It comes with its γ. The shifts lie on a grid, so that their factors are used again."""
        scale = self._problem.scale
        best = math.sqrt(spans[0] * spans[-1]) * abs(scale) / SPAN_OVER_SHIFT
        length = self._detuning * 2.0 ** round(math.log2(best))
        shift = scalar(length * scale / abs(scale))
        if shift not in self._resolvents.shifts():
            self._time_spent += self._resolvents.effort(self._problem, shift).factor_time
        return self._resolvents.at(self._problem, shift, fresh=True), length / abs(scale)

    def _bases(self, start: State, resolvent: Resolvent, gamma: float) -> _Bases:
        problem = self._problem
        restarted = problem.vectors_at(start.s, start.y)
        vectors = {k: vector for k, vector in enumerate(restarted) if vector is not None}
        norms = problem.backend.norms(list(vectors.values()))
        if not math.isfinite(sum(norms)):
            raise overflow(problem.dtype)
        return {
            k: Basis(problem, resolvent, gamma, vector, norm, CAPACITY)
            for (k, vector), norm in zip(vectors.items(), norms, strict=True)
            if norm
        }

    def _converge(self, bases: _Bases, spans: tuple[float, ...]) -> _Assessment:
        """Grow each basis until it passes or is full. If none of the spans pass, try shorter."""
        problem = self._problem
        largest = max(basis.norm * taylor(spans[-1], k) for k, basis in bases.items())
        accuracy = 0.1 * problem.tolerance(largest) / largest
        gamma = next(iter(bases.values())).gamma
        solve_time = self._resolvents.effort(problem, gamma * problem.scale).solve_time
        is_dear = solve_time > _DEAR_SOLVE * len(spans)
        for basis in bases.values():
            basis.extend(math.ceil(problem.digits / 2), accuracy)
        while True:
            assessment = self._assess(bases, spans)
            worst = {k: float(excess.max()) for k, excess in assessment.excess.items()}
            short = [k for k, basis in bases.items() if not worst[k] <= 1 and not basis.is_full]
            if not short:
                break
            for k in short:
                tighter = min(accuracy, 0.1 * assessment.allowed / largest)
                basis = bases[k]
                basis.extend(basis.size + 1 if is_dear else basis.next_size(worst[k]), tighter)
        for _ in range(_HALVINGS):
            if assessment.reached:
                break
            assessment = self._assess(bases, (assessment.spans[0] / 2,))
        return assessment

    def _assess(self, bases: _Bases, spans: tuple[float, ...]) -> _Assessment:
        problem = self._problem
        first = next(iter(bases.values()))
        frequency = self._resolvents.frequencies.of_lasting_modes(problem, first.gamma, self._sharp)
        estimates = {k: b.estimate(np.eye(k + 1)[k], spans, frequency) for k, b in bases.items()}
        lengths = [_length(basis, estimates[k]) for k, basis in bases.items()]
        fraction = TRUNCATION_FRACTION * max(spans[-1], _LEAST_FRACTION) / len(bases)
        allowed = fraction * problem.tolerance(np.max(lengths, axis=0))
        excess = {}
        bound_dominates = False
        for k, estimate in estimates.items():
            floor = np.maximum(allowed, estimate.rounding) + 1e-300
            excess[k] = estimate.truncation / floor
            # Nor is rounding an excuse for it, unless the tolerance asks for nothing.
            is_excused = estimate.truncation + estimate.rounding <= allowed
            excess[k][_is_spurious(bases[k], estimate) & ~is_excused] = np.inf
            others = np.maximum(10 * estimate.real_axis, floor)
            bound_dominates |= bool((estimate.imaginary_axis > others).any())
        if bound_dominates and not self._sharp and first.size >= SHARPEN_SIZE:
            self._sharp = True
            return self._assess(bases, spans)
        return _Assessment(spans, estimates, excess, float(allowed.min()))

    def _growth(self, bases: _Bases, resolvent: Resolvent, found: _Assessment, last: int) -> float:
        """The factor by which an earlier error is taken to grow, up to the span of that index."""
        seen = float(np.linalg.norm(found.estimates[0].coordinates[last])) if 0 in bases else 1.0
        slowest = max(float(basis.modes.ritz_values.real.max()) for basis in bases.values())
        if slowest < 0:
            # An error may lie along a slower mode than any that the solution shows.
            gamma = next(iter(bases.values())).gamma
            slowest = max(slowest, self._slowest_rate(resolvent, gamma))
        # A Ritz value in the right half-plane may be spurious, so growth counts only if it is seen.
        return max(seen, math.exp(found.spans[last] * min(slowest, 0.0)))

    def _slowest_rate(self, resolvent: Resolvent, gamma: float) -> float:
        """The real part of Z's rightmost eigenvalue, from a basis that starts on every mode."""
        problem = self._problem
        rates = self._resolvents.slowest_rates
        key = problem.scale, gamma
        if key not in rates:
            probe = probe_for(problem)
            norm = problem.backend.norm(probe)
            basis = Basis(problem, resolvent, gamma, probe, norm, ESTIMATE_PRODUCTS)
            basis.extend(ESTIMATE_PRODUCTS, 1e-3)
            rates[key] = float(basis.modes.ritz_values.real.max())
        return rates[key]
