"""When to use the rational method, its march in substeps, and its actions in a time step."""

import functools
import math
import os

import numpy as np

from ....backend import Array
from ....backend.contract import scalar
from ....linalg.factors import Factors, SingularError
from ....linalg.pencil import Layout
from ...method import Declined, Method
from ...problem import Answer, Problem, overflow
from ...step_functions import ESTIMATE_LOOSENESS, Action, Actions, Sources
from .basis import Basis
from .setup import Setup

#: The shift is the span over this, near the optimum of van den Eshof and Hochbruck for 8 digits.
SPAN_OVER_SHIFT = 8.0
#: One shift serves spans from this many times it to that many.
_SHORTEST, _LONGEST = 3.0, 30.0
#: One basis serves output times up to this factor apart.
_OUTPUT_RANGE = 10.0
#: The most vectors in a basis. A shorter substep is cheaper than a longer basis.
_CAPACITY = 60
#: Vectors for each digit, as forecasts assume.
_VECTORS_PER_DIGIT = 2.5
#: The share of the tolerance that truncation may use, and the least that a substep gets.
_SAFETY, _LEAST_SHARE = 0.5, 0.02
#: From this size on, a basis that lacks only the proof against oscillations gets a sharper bound.
_SHARPEN_SIZE = 10
#: In a time step, the errors of earlier steps fill the fast modes. Treating all of those as
#: oscillations is a worst case, so it may use this many times the φ tolerance.
_UNSEEN_LOOSENESS = 12.0
#: The estimate bounds the error, where those of the polynomial methods match it.
_STEP_LOOSENESS = 4.0
#: Factors that the automatic choice makes may fill this share of the memory.
_MEMORY_SHARE = 0.1
#: Microseconds an entry to seek a narrow band, which rows of a few entries seldom need. That may
#: take this share of the time forecast for another method.
_ORDERING_TIME, _UNORDERED_ENTRIES, _ANALYSIS_SHARE = 0.05, 5, 0.1
#: An earlier error is taken to decay by more than e to this power only after a survey.
_SOME_DECAY = 0.1
#: A span that fails is cut by this factor, and one that fills less than this share is doubled.
_RETREAT, _ROOMY = 16.0, 0.6
_MOST_SUBSTEPS = 10**5
_TOO_LONG = (
    "the rational method needs too many substeps, since the solution oscillates or grows fast; "
    "use method='auto'"
)


def _vector_time(problem: Problem) -> float:
    """Microseconds for a basis vector, apart from its solve."""
    return 45 + 0.008 * problem.total_size


@functools.cache
def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 8e9


class RationalMethod(Method):
    name = "rational"
    stacks_columns = False
    _layout: Layout | None = None
    #: The latest factors, which may serve the next step's matrix.
    latest: tuple[complex, Factors] | None = None
    #: Forecasts to sit out after it has declined, and how many that was last time.
    _resting = _rest = 0

    def setup(self, problem: Problem) -> Setup:
        setup = problem.note("rational", lambda: Setup(problem, self._layout))
        self._layout = setup.pencil and setup.pencil.layout
        return setup

    def forecast(self, problem: Problem) -> float | None:
        if problem.operator.resolvent is not None:
            return 0.0
        if problem.norm is None or problem.operator.single is not None:
            return None
        if self._resting:
            self._resting -= 1
            return None
        # The sources of a time step are smooth or small, so together they need what one does.
        count = sum(v is not None for v in problem.vectors) if problem.uses == 1 else 0.6
        vectors = count * _VECTORS_PER_DIGIT * problem.digits
        least = 300 + vectors * (_vector_time(problem) + 0.016 * problem.total_size)
        analysis = 0.0
        if self._layout is None and "rational" not in problem.notes:
            scattered = max(problem.operator.entries_per_row - _UNORDERED_ENTRIES, 0)
            analysis = _ORDERING_TIME * scattered * problem.total_size
        if 2 * least + analysis / _ANALYSIS_SHARE > problem.patience:
            return None  # not even a tridiagonal matrix would gain, so spare the analysis
        if problem.operator.pencil() is None:
            return None
        effort = self.setup(problem).effort
        if effort.entries * 2 * problem.dtype.itemsize > _MEMORY_SHARE * _memory():
            return None
        solves = vectors * (_vector_time(problem) + effort.solve_time)
        return 300 + effort.factor_time / problem.uses + solves

    def solve(self, problem: Problem) -> Answer:
        try:
            answer = March(problem, self.setup(problem)).solve()
        except Declined:
            self._resting = self._rest = 2 * self._rest + 4
            raise
        self._rest //= 2
        return answer

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        problem.patience = math.inf
        return March(problem, self.setup(problem), 0.87 - 0.09 * attempt).solve()

    def actions(self, problem: Problem, plain: Actions) -> Actions:
        try:
            return RationalActions(problem, plain, self)
        except SingularError:
            return plain


def _next_size(size: int, excess: float) -> int:
    """The error falls by at least a factor of about 3 a vector, and often by much more."""
    return size + max(1, min(round(math.log10(min(excess, 1e30))) + size // 5, 2 + size // 2))


class March:
    """Each output comes from the latest anchor, which moves only if a basis cannot reach.

    `detuning` multiplies each shift, for a solution with other rounding errors.
    """

    def __init__(self, problem: Problem, setup: Setup, detuning: float = 1.0) -> None:
        self.problem, self._setup, self._detuning = problem, setup, detuning
        self._capacity = min(_CAPACITY, problem.max_basis - 1)
        self._sharp, self._spent = False, 0.0
        self._answer = Answer([], [], "rational")

    def solve(self) -> Answer:
        problem, answer = self.problem, self._answer
        now, y, error, reach = 0.0, problem.vectors[0], 0.0, math.inf
        for _ in range(_MOST_SUBSTEPS):
            waiting = [s - now for s in problem.fractions[len(answer.values) :]]
            if not waiting:
                return answer
            # A substep must not end on an output, but for rounding, without giving it.
            limit = min(_OUTPUT_RANGE * waiting[0], reach + 4 * math.ulp(now + reach))
            spans = tuple(s for s in waiting if s <= limit)
            taken, values, errors, growth, size = self._substep(now, y, spans or (reach,))
            problem.work.substeps += 1
            if taken:
                errors = [
                    error * growth ** (s / taken[-1]) + e
                    for s, e in zip(taken, errors, strict=True)
                ]
            if taken and taken[0] in spans:
                answer.values += values
                answer.errors += errors
            if not taken:
                reach = (spans or (reach,))[0] / _RETREAT
            elif taken != (spans or (reach,)):
                reach = taken[-1]
            elif size < self._capacity * _ROOMY:
                reach *= 2
            if taken and reach < math.inf:
                now, y, error = now + taken[-1], values[-1], errors[-1]
            problem.work.report(now)
            self._check_patience(now, reach, size)
        raise Declined(_TOO_LONG)

    def _check_patience(self, now: float, reach: float, size: int) -> None:
        if self._spent > self.problem.patience or now + reach == now:
            raise Declined(_TOO_LONG)
        if self.problem.work.substeps % 64 == 0 and reach < 1:
            self.problem.work.forecast(size * (1 - now) / reach)

    def _substep(
        self, now: float, y: Array | None, spans: tuple[float, ...]
    ) -> tuple[tuple[float, ...], list[Array], list[float], float, int]:
        """The spans reached, the values and errors there, the errors' growth and the basis size."""
        problem, backend, setup = self.problem, self.problem.backend, self._setup
        middle = math.sqrt(spans[0] * spans[-1]) * abs(problem.scale) / SPAN_OVER_SHIFT
        length = self._detuning * 2.0 ** round(math.log2(middle))  # on a grid, to be used again
        gamma, shift = (
            length / abs(problem.scale),
            scalar(length * problem.scale / abs(problem.scale)),
        )
        self._spent += (shift not in setup.shifts()) * setup.effort.factor_time
        try:
            resolvent = setup.resolvent(problem, shift, fresh=True)
        except SingularError:
            return (), [], [], 1.0, 0
        vectors = {k: v for k, v in enumerate(problem.vectors_at(now, y)) if v is not None}
        norms = backend.norms(list(vectors.values()))
        if not math.isfinite(sum(norms)):
            raise overflow(problem.dtype)
        bases = {
            k: Basis(problem, resolvent, gamma, v, norm, self._capacity)
            for (k, v), norm in zip(vectors.items(), norms, strict=True)
            if norm
        }
        if not bases:
            return spans, [problem.zeros() for _ in spans], [0.0] * len(spans), 1.0, 0
        taken, coordinates, errors = self._converge(bases, spans)
        size = max(basis.size for basis in bases.values())
        self._answer.doubtful |= any(basis.amplifies for basis in bases.values())
        self._spent += len(bases) * size * (setup.effort.solve_time + _vector_time(problem))
        values = [
            backend.combine(
                [1] * len(bases), [b.vector(coordinates[k][i]) for k, b in bases.items()]
            )
            for i in range(len(taken))
        ]
        if not taken:
            return (), [], [], 1.0, size
        return taken, values, errors, self._growth(bases, coordinates, taken[-1]), size

    def _converge(
        self, bases: dict[int, Basis], spans: tuple[float, ...]
    ) -> tuple[tuple[float, ...], dict[int, np.ndarray], list[float]]:
        problem = self.problem
        largest = max(b.norm * spans[-1] ** k / math.factorial(k) for k, b in bases.items())
        accuracy = 0.1 * problem.tolerance(largest) / largest
        for basis in bases.values():
            basis.extend(math.ceil(problem.digits / 2), accuracy)
        while True:
            coordinates, errors, excess, allowed = self._assess(bases, spans)
            short = [k for k, b in bases.items() if not excess[k].max() <= 1 and not b.full]
            if not short:
                break
            for k in short:
                size = _next_size(bases[k].size, np.nan_to_num(excess[k].max(), nan=1e30))
                bases[k].extend(size, min(accuracy, 0.1 * allowed / largest))
        if not (passing := np.all([e <= 1 for e in excess.values()], axis=0))[0]:
            # The full basis may still reach a part of the way.
            for _ in range(4):
                spans = (spans[0] / 2,)
                coordinates, errors, excess, _ = self._assess(bases, spans)
                if (passing := np.all([e <= 1 for e in excess.values()], axis=0))[0]:
                    break
        count = int(np.argmin([*passing, False]))
        return spans[:count], coordinates, errors[:count].tolist()

    def _assess(
        self, bases: dict[int, Basis], spans: tuple[float, ...]
    ) -> tuple[dict[int, np.ndarray], np.ndarray, dict[int, np.ndarray], float]:
        """The coordinates, the errors, each basis's truncation over its share, and that share."""
        problem, first = self.problem, next(iter(bases.values()))
        frequency = self._setup.frequency(problem, first.gamma, self._sharp)
        coordinates, found = {}, {}
        for k, basis in bases.items():
            coordinates[k], found[k] = basis.evaluate(np.eye(k + 1)[k], spans, frequency)
        # A spurious Ritz value can make the squares overflow, and then any error would be allowed.
        lengths = [b.norm * np.hypot.reduce(abs(coordinates[k]), axis=1) for k, b in bases.items()]
        sizes = np.max(lengths, axis=0)
        share = _SAFETY * max(spans[-1], _LEAST_SHARE) / len(bases)
        allowed = share * problem.tolerance(sizes)
        floors = {k: np.maximum(allowed, f[2]) + 1e-300 for k, f in found.items()}
        excess = {k: np.maximum(f[0], f[1]) / floors[k] for k, f in found.items()}
        blocked = any((f[1] > np.maximum(10 * f[0], floors[k])).any() for k, f in found.items())
        if blocked and not self._sharp and first.size >= _SHARPEN_SIZE:
            self._sharp = True
            return self._assess(bases, spans)
        errors = np.sum([np.maximum(f[0], f[1]) + f[2] for f in found.values()], axis=0)
        return coordinates, errors, excess, float(allowed.min())

    def _growth(
        self, bases: dict[int, Basis], coordinates: dict[int, np.ndarray], span: float
    ) -> float:
        """The factor by which the substep is taken to multiply an earlier error."""
        seen = float(np.linalg.norm(coordinates[0][-1])) if 0 in bases else 1.0
        slowest = max(float(basis.ritz.real.max()) for basis in bases.values())
        if slowest < -_SOME_DECAY:
            # An error may lie along a slower mode than any that the solution shows.
            slowest = max(slowest, next(iter(bases.values())).slowest_rate())
        # A Ritz value in the right half-plane may be spurious, so growth counts only if it is seen.
        return max(seen, math.exp(span * min(slowest, 0.0)))


@functools.lru_cache(maxsize=128)
def _by_source(action: Action) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Each source in use, with its weights on the φ_k: those free of h, and those times h."""
    first = np.eye(1, len(action.weights))[0]
    return [(j, w * first, w - w * first) for j, w in enumerate(action.weights.T) if w.any()]


class RationalActions(Actions):
    """One factorisation for the step, and one basis for each source, which all actions share."""

    def __init__(self, problem: Problem, plain: Actions, method: RationalMethod) -> None:
        self.problem, self.backend, self.h = problem, problem.backend, plain.h
        self._plain, self._sizes, self._missed = plain, method.sizes, 0.0
        self._setup = setup = method.setup(problem)
        self._bases: dict[int, tuple[Array, Basis | None]] = {}
        self._sharp = self._failed = False
        self._in_solution: set[str] = set()

        def serves(shift: complex) -> bool:
            return _SHORTEST <= (problem.scale / shift).real <= _LONGEST

        shift = next(filter(serves, setup.shifts()), None)
        if shift is None and method.latest and serves(method.latest[0]):
            shift = method.latest[0] if setup.inherit(problem, *method.latest) else None
        shift = shift or problem.scale / SPAN_OVER_SHIFT
        self._resolvent, self._gamma = setup.resolvent(problem, shift), abs(shift / problem.scale)
        method.latest = (shift, setup.factors[shift]) if shift in setup.factors else None

    @property
    def missed(self) -> float:  # type: ignore[override]
        return self._missed + self._plain.missed

    def _basis(self, source: Array) -> Basis | None:
        if id(source) not in self._bases:
            basis, norm = None, self.backend.norm(source)
            if not math.isfinite(norm):
                raise overflow(self.problem.dtype)
            if norm:
                capacity = min(_CAPACITY // 2, self.problem.max_basis - 1)
                basis = Basis(self.problem, self._resolvent, self._gamma, source, norm, capacity)
            self._bases[id(source)] = source, basis  # holding the source keeps its id unique
        return self._bases[id(source)][1]

    def each(self, action: Action, sources: Sources) -> list[Array]:
        self._plain.h = self.h
        terms: list[list[Array]] = []
        for j, free, scaled in _by_source(action):
            source = sources[j] if j < len(sources) else None
            if source is not None and not self._failed and (basis := self._basis(source)):
                coordinates = self._converge(basis, free + self.h * scaled, action, f"source {j}")
                terms.append([*map(basis.vector, coordinates)])
        if self._failed:
            return self._plain.each(action, sources)
        if not terms:
            return [self.problem.zeros() for _ in action.fractions]
        if len(terms) == 1:
            return terms[0]
        return [self.backend.combine([1] * len(parts), parts) for parts in zip(*terms, strict=True)]

    def _converge(self, basis: Basis, weights: np.ndarray, action: Action, slot: str) -> np.ndarray:
        if slot in self._in_solution and action.looseness >= ESTIMATE_LOOSENESS:
            return basis.coordinates(weights, action.fractions)[0]  # it has passed a stricter test
        if action.looseness == 1:
            self._in_solution.add(slot)
        allowed = _STEP_LOOSENESS * action.looseness * self.problem.atol
        accuracy = 0.1 * self.problem.atol / (basis.norm * max(abs(self.h), abs(weights[0])))
        start = basis.size
        basis.extend(start or self._sizes.get(slot, 3), accuracy)
        while True:
            frequency = self._setup.frequency(self.problem, self._gamma, self._sharp)
            coordinates, errors = basis.evaluate(weights, action.fractions, frequency)
            truncation, unseen, rounding = map(max, errors.tolist())
            excess = (
                max(truncation, unseen / max(_UNSEEN_LOOSENESS / action.looseness, 1)) / allowed
            )
            if excess <= 1:
                break
            if truncation <= allowed and basis.size >= _SHARPEN_SIZE and not self._sharp:
                self._sharp = True
            elif basis.full:
                self._failed = True
                break
            else:
                basis.extend(_next_size(basis.size, excess if excess > 1 else 1e30), accuracy)
        if not start or basis.size > start:
            # Start the next step with a size that will serve, since a check costs two vectors.
            self._sizes[slot] = max(basis.size - (excess < 0.01 and not start), 1)
        if rounding > allowed:
            self._missed += rounding / action.looseness
        return coordinates

    def damp(self, defect: Array) -> Array:
        """One solve: (I − γZ)⁻¹ is φ₁(Z) within a factor of 1 / γ, and errs on the safe side."""
        self.problem.work.spend()
        return self.h * self._resolvent(defect, 0.1)[0]
