"""Waves: a Chebyshev series in L, for a system that is u'' = L u in disguise.

For Z = [[0, I], [L, 0]], Z² is L twice over, and φ_l(z) is its even part plus z times the even part
of φ_{l+1}. With G_l = Re s^l φ_l(i s ω) as a function of L = −ω², s^l φ_l(sZ) takes (a, b) to

    u = G_l a + G_{l+1} b,    u' = L G_{l+1} a + G_l b.

So each half of a vector needs one series of about ωs / 2 terms, on vectors of half the length, and
no unit of velocity enters. Its coefficients are Bessel functions, which fall so fast past that
degree that it is always summed to rounding. If L has an eigenvalue off [−ω², 0], the terms grow.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend import Array, Backend, Operator
from ...backend.costs import HOST
from ...errors import InputError
from ...linalg.mass import WithMass
from ...linalg.phi_scalar import phi_table
from ...linalg.second_order import SecondOrder, find_second_order
from ..march import State, Substep, Value, Values, march
from ..method import Declined, Fixed, Method
from ..problem import PANEL, Answer, Problem
from .chebyshev.ellipse import Ellipse
from .chebyshev.series import Recurrence
from .direct import DirectMethod
from .replayed import Replayed

#: The host's work on a problem in calls, and on a matrix in passes over its entries.
_SETUP_CALLS = 200
_SETUP_PASSES = 40
#: With a mass, ω² is estimated from this many products, and then enlarged by each factor in turn.
_ESTIMATE_PRODUCTS = 16
_ENLARGEMENTS = 1.1, 1.6, 4.0
#: One series covers at most this many radians of the fastest mode, which bounds its table.
_LONGEST = 4e4
#: After this many terms their growth is looked at. More than the second figure is too much.
_TERMS_A_LOOK = 512
_MOST_GROWTH = 1e4
#: The solves with an iterative mass may add this fraction of the tolerance.
_MASS_FRACTION = 1e-3


class _Grown(Exception):
    """L has an eigenvalue off the interval."""


@dataclasses.dataclass
class _Wave:
    #: None if the operator has no such form.
    form: SecondOrder | None
    #: The ω² that has served, once one has.
    highest: float | None = None


def second_order_of(problem: Problem) -> SecondOrder | None:
    if problem.is_in_step or problem.scale.imag or problem.backend.team.size > 1:
        return None
    return _wave(problem.operator).form


def _wave(operator: Operator) -> _Wave:
    def find() -> _Wave:
        pencil = operator.pencil() if _may_be_a_wave(operator) else None
        return _Wave(None if pencil is None else find_second_order(operator.backend, *pencil))

    return operator.facts.record(_Wave, find)


def _may_be_a_wave(operator: Operator) -> bool:
    """On a device, one product shows that the first entry is zero before any are fetched."""
    backend = operator.backend
    if operator.size % 2 or operator.facts.norm is None:
        return False
    if not backend.costs.transfer:
        return True
    stiffness = operator.stiffness if isinstance(operator, WithMass) else operator
    ones = backend.zeros(1, operator.dtype) + 1
    first = backend.xp.concat([ones, backend.zeros(operator.size - 1, operator.dtype)])
    return not backend.to_host(stiffness.apply(first)[0])


def _degree(radians: float, eps: float) -> int:
    """J_2k(x) is below ε from 2k = x + (3 log(1/ε))^(2/3) x^(1/3) / 2 on."""
    layer = (-3 * math.log(eps / 10)) ** (2 / 3) / 2
    return math.ceil((radians + layer * radians ** (1 / 3)) / 2) + 3


class CosineMethod(Method):
    name = "cosine"
    streams = True
    stacks_columns = False

    def least_time(self, problem: Problem) -> float:
        entries = problem.total_size * problem.operator.entries_per_row
        return _SETUP_CALLS * HOST.call + _SETUP_PASSES * entries * problem.backend.costs.entry

    def forecast(self, problem: Problem) -> float | None:
        """The others that work from products take a spectrum for real, and so forecast too little.

        They need twice the products at the least, so only a dense exponential can be faster.
        """
        form = second_order_of(problem)
        if form is None:
            return None
        terms = _degree(abs(problem.scale) * math.sqrt(form.highest), problem.eps)
        if problem.work.limit is None and not problem.work.affords(terms):
            return None
        costs = problem.backend.costs
        calls = 0.2 if form.operator.recurs_in_one_call else 6
        term = calls * costs.call + form.operator.size * form.operator.entries_per_row * costs.entry
        time = _SETUP_CALLS * costs.call + 2 * terms * term
        dense = DirectMethod(self.sizes).forecast(problem)
        return None if dense is not None and dense < time / 10 else 0.0

    def solve(self, problem: Problem) -> Answer:
        return _solve(problem)

    def solve_again(self, problem: Problem, attempt: int) -> Answer:
        return _solve(problem, detuning=1.01 + 0.01 * attempt)

    def fixed(self, problem: Problem) -> Fixed | None:
        return Replayed(_solve, problem)


def _solve(problem: Problem, detuning: float = 1.0) -> Answer:
    form = second_order_of(problem)
    if form is None:
        raise InputError(
            "method='cosine' needs a real t, and a stored matrix [[0, I], [K, 0]] on one process; "
            "use method='auto'"
        )
    wave = _wave(problem.operator)
    for highest in _bounds(problem, form, wave.highest):
        try:
            answer = march(problem, _Windows(problem, form, detuning * highest).advance, "cosine")
        except _Grown:
            continue
        wave.highest = highest
        return answer
    raise Declined("the second-order system has modes that grow; check the sign of its stiffness")


def _bounds(problem: Problem, form: SecondOrder, known: float | None) -> list[float]:
    """Values of ω² to try in turn. None is so small that a substep is under a radian."""
    bounds = [form.highest]
    if isinstance(form.operator, WithMass):
        if known is None:
            alone = dataclasses.replace(problem, operator=form.operator, total_size=0)
            ritz_values = alone.field_of_values(_ESTIMATE_PRODUCTS).ritz_values
            known = _ENLARGEMENTS[0] * float(abs(ritz_values).max())
        bounds = [known * factor / _ENLARGEMENTS[0] for factor in _ENLARGEMENTS]
    return [bound or abs(problem.scale) ** -2 for bound in bounds]


class _Table(NamedTuple):
    """The coefficients of u at each time and then of u', as `Recurrence` takes them."""

    coefficients: np.ndarray
    #: For each column: its last coefficients, and what it makes of an error in each product.
    tails: np.ndarray
    sensitivities: np.ndarray
    #: Its slope and its value at ω = 0, in the variable of the series.
    slopes: np.ndarray
    at_rest: np.ndarray

    def errors(self, eps: float, lengths: np.ndarray) -> np.ndarray:
        """For a unit vector, whose sums have these lengths.

        A product errs by ε ω² on the slowest modes too. A sum that is far shorter than the function
        is at ω = 0 shows that there is little of those.
        """
        slow = np.fmin(10 * lengths / self.at_rest, 1)
        return self.tails + eps * (self.sensitivities + slow * self.slopes / 4)


@functools.lru_cache(maxsize=8)
def _tables(
    radians: float, spans: tuple[float, ...], order: int, degree: int
) -> tuple[_Table, _Table]:
    """For a position and for a velocity, in the unit of time in which the highest ω is `radians`.

    At the Chebyshev node cos θ, ω is the highest times sin(θ/2).
    """
    import scipy.fft

    count = scipy.fft.next_fast_len(degree + 8, real=True)
    frequencies = radians * np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count)[:, None]
    s = np.array(spans)
    phis = phi_table((1j * frequencies * s).reshape(-1), order + 1).real
    even, odd = (phis[k].reshape(count, -1) * s**k for k in (order, order + 1))
    tables = []
    for values in np.hstack([even, -(frequencies**2) * odd]), np.hstack([odd, even]):
        coefficients = scipy.fft.dct(values, axis=0)[: degree + 1] / (2 * count)
        sensitivities = 2 * math.sqrt(degree) * abs(coefficients).sum(axis=0)
        slopes = abs(2 * np.arange(degree + 1) ** 2 @ coefficients)
        at_rest = abs(2 * coefficients.sum(axis=0) - coefficients[0])
        tails = 4 * abs(coefficients[-1])
        tables.append(_Table(coefficients, tails, sensitivities, slopes, at_rest))
    return tables[0], tables[1]


class _Halves:
    """Between a state, and its positions and their rates of change in s."""

    def __init__(self, backend: Backend, form: SecondOrder, scale: float, dtype: np.dtype) -> None:
        self._backend = backend
        self._form = form
        self._units = backend.asarray(scale * form.units, dtype)
        #: The most by which a velocity is larger than its rate.
        self.widest = 1 / float(abs(scale * form.units).min())

    def _part(self, y: Array, places: slice | np.ndarray) -> Array:
        if isinstance(places, slice):
            return y[places]
        return self._backend.xp.take(y, self._backend.asarray(places))

    def split(self, y: Array) -> list[Array]:
        form = self._form
        return [self._part(y, form.positions), self._units * self._part(y, form.velocities)]

    def join(self, position: Array, rate: Array) -> Array:
        form = self._form
        halves = [position, rate / self._units]
        if isinstance(form.positions, slice):
            return self._backend.xp.concat(halves[::-1] if form.positions.start else halves)
        places = np.argsort(np.append(form.positions, form.velocities))  # type: ignore[arg-type]
        return self._part(self._backend.xp.concat(halves), places)


class _Windows:
    """Each series serves a panel of outputs, and the next starts from the last of those."""

    def __init__(self, problem: Problem, form: SecondOrder, highest: float) -> None:
        self._problem = problem
        self._operator = form.operator
        self._ellipse = Ellipse(-highest / 2, highest / 2)
        self._radians = abs(problem.scale) * math.sqrt(highest)
        self._halves = _Halves(problem.backend, form, problem.scale.real, problem.dtype)
        #: The relative error of a product.
        self._eps = problem.eps
        if isinstance(form.operator, WithMass) and form.operator.mass.iteration is not None:
            allowed = _MASS_FRACTION * problem.rtol / (1 + self._radians) ** 2
            form.operator.mass.accuracy = allowed
            self._eps = max(self._eps, allowed)
        problem.work.forecast(self._radians / 2)

    def advance(self, start: State, waiting: Sequence[float]) -> Substep:
        problem = self._problem
        furthest = start.s + _LONGEST / self._radians
        outputs = min(bisect.bisect_right(waiting, furthest), PANEL)
        times = waiting[:outputs] or [furthest]
        spans = tuple(s - start.s for s in times)
        count = len(spans)
        degree = _degree(self._radians * spans[-1], problem.eps)

        terms: list[list[tuple[complex, Array | None]]] = [[] for _ in range(2 * count)]
        errors = np.zeros(2 * count)
        for order, vector in enumerate(problem.vectors_at(start.s, start.y)):
            if vector is None:
                continue
            halves = self._halves.split(vector)
            tables = _tables(self._radians, spans, order, degree)
            for half, norm, table in zip(
                halves, problem.backend.norms(halves), tables, strict=True
            ):
                if norm:
                    sums, level = self._summed(problem.backend.divide(half, norm), table)
                    lengths = np.array(problem.backend.norms(sums))
                    errors += norm * level * table.errors(self._eps, lengths)
                    for i, row in enumerate(terms):
                        row.append((norm, sums[i]))
        rows = [problem.zeros() for _ in spans]
        if terms[0]:
            totals: list = [*map(problem.sum, terms)]
            rows = [*map(self._halves.join, totals[:count], totals[count:])]
        made = np.hypot(errors[:count], self._halves.widest * errors[count:]).tolist()
        end = Value(times[-1], rows[-1], made[-1])
        return Substep([Values(rows, made, [1.0] * count)] if outputs else [], end)

    def _summed(self, unit: Array, table: _Table) -> tuple[Sequence[Array], float]:
        """The sums for a vector of unit length, and the length of the largest term."""
        problem = self._problem
        recurrence = Recurrence(self._operator, 1.0, self._ellipse, unit, table.coefficients)
        degree = len(table.coefficients) - 1
        level = 1.0
        while recurrence.degree < degree:
            stop = min(recurrence.degree + _TERMS_A_LOOK, degree)
            problem.work.spend(stop - recurrence.degree)
            recurrence.advance(stop)
            lengths = problem.backend.norms([recurrence.current, recurrence.previous])
            if not sum(lengths) <= _MOST_GROWTH:
                raise _Grown
            level = max(level, max(lengths) / 2)
        return recurrence.sums, level
