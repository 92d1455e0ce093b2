"""Solves with I − γZ, each as accurate as it needs to be, and the factors that they keep."""

import copy
import functools
from collections.abc import Callable

import numpy as np

from ...._lazy import cached_property
from ....backend import Array, Backend
from ....errors import InputError
from ....linalg.factors import Factors
from ....linalg.iterative import (
    Iteration,
    ShiftedIterations,
    Solution,
)
from ....linalg.mass import WithMass
from ....linalg.ordering import Effort, Layout
from ....linalg.oscillation import cyclic_frequency
from ....linalg.pencil import Pencil
from ....linalg.probes import probe_vector
from ....typing import Solve
from ...problem import Problem
from .frequencies import Frequencies

#: The first solves are refined, to measure the error of a plain one.
_MEASURED = 3
_MOST_REFINEMENTS = 12
#: Refinement that gains less than this factor has reached rounding, or does not converge.
_STALLED = 0.3
#: A solve that refinement changes by this fraction is no solve with this matrix.
_WRONG = 0.5
#: Factors are kept for this many shifts.
_KEPT_SHIFTS = 3
#: Factors of an earlier matrix are used if a refinement gains this factor, and if new ones would
#: take as long as this many solves. They are for speed, and move benchmarks/stiff.py.
_STALE_RATE = 0.003
_STALE_SOLVES = 20
#: The solves of a problem for each digit, as forecasts assume.
VECTORS_PER_DIGIT = 2.5
#: An iterative solve is asked for this fraction of the error that it is allowed. The tolerance is
#: relative to a result that may be smaller than the vectors, and a digit more costs little.
_ITERATIVE_FRACTION = 0.1


class Resolvent:
    """b -> (I − shift A)⁻¹ b.

    Forming I − shift A rounds away the slow modes of a stiff A. So do factors kept from an earlier
    matrix, and a caller's iterative solver. One remedy serves all three: iterative refinement.
    `correction(b, x)` is the solve with the residual of x.
    """

    def __init__(
        self,
        backend: Backend,
        solve: Solve,
        correction: Callable[[Array, Array], Array],
        plain_error: float,
        least_error: float,
    ) -> None:
        self._backend = backend
        self._solve = solve
        self._correction = correction
        #: The relative error of a plain solve, and of one that is fully refined.
        self.plain_error = plain_error
        self._least_error = least_error
        self._first_changes: list[float] = []

    def restarted(self) -> "Resolvent":
        other = copy.copy(self)
        other._first_changes = []
        return other

    def error_on(self, probe: Array) -> float:
        """The relative error of a plain solve, on a probe vector and on the smoother result."""
        errors = []
        for _ in range(2):
            x = self._solve(probe)
            change, size = self._backend.norms([self._correction(probe, x), x])
            errors.append(change / size if size else np.inf)
            probe = x
        return float(np.max(errors))

    def __call__(self, b: Array, accuracy: float) -> Solution:
        """Its relative error is below `accuracy` if it can be."""
        x = self._solve(b)
        if self.plain_error <= max(accuracy, 4 * self._least_error):
            return Solution(x, self.plain_error)
        backend = self._backend
        last_change = 1.0
        rate = 0.0
        for count in range(_MOST_REFINEMENTS):
            correction = self._correction(b, x)
            x = backend.combine([1, 1], [x, correction])
            change = backend.norm(correction) / (backend.norm(x) + 1e-300)
            if count == 0:
                self._first_changes.append(change)
                if len(self._first_changes) >= _MEASURED:
                    self.plain_error = 2 * max(self._first_changes)
            # Each refinement multiplies the error by about the error of a plain solve.
            rate = max(rate, change / last_change, *self._first_changes)
            if not rate < _STALLED:
                return Solution(x, change)
            if change * rate <= max(accuracy, self._least_error) / 4:
                break
            last_change = change
        return Solution(x, 4 * change * rate + self._least_error)


class _Iterating(Resolvent):
    """By iterations on the device, which bound their own error."""

    def __init__(self, iteration: Iteration, times_mass: Solve) -> None:
        self._iteration = iteration
        self._times_mass = times_mass
        self.solves = 0

    def __call__(self, b: Array, accuracy: float) -> Solution:
        self.solves += 1
        return self._iteration(self._times_mass(b), _ITERATIVE_FRACTION * accuracy)


class Resolvents:
    """Those of one operator, by their shifts. `earlier` is the layout of a matrix like it."""

    def __init__(self, problem: Problem, earlier: Layout | None) -> None:
        operator = problem.operator
        self._is_supplied = operator.resolvent is not None
        matrices = operator.pencil() if problem.backend.team.size == 1 else None
        if matrices is None and not self._is_supplied:
            raise InputError(
                "method='rational' needs a stored matrix on one process, or solve=; with a "
                "product alone use method='auto'"
            )
        self.pencil = None if matrices is None else Pencil(*matrices, earlier)
        #: For a mesh with a mass that is too large to solve with by factors.
        self._iterations: ShiftedIterations | None = None
        self._iterative_solves = 0
        of_real = None
        if isinstance(operator, WithMass) and matrices is not None:
            self._iterations = None if self._is_supplied else operator.iterations
            if operator.has_constraints or self._iterations is not None:
                of_real = functools.partial(cyclic_frequency, *operator.given_pencil() or ())
        self.frequencies = Frequencies(self.pencil, of_real)
        #: Whether a bound of zero shows that the pencil is Hermitian, and not only its cycles.
        self._shows_symmetry = of_real is None
        self.factors: dict[complex, Factors] = {}
        self._kept: dict[complex, Resolvent] = {}
        #: By scale and γ: the real part of the rightmost eigenvalue of Z, where it has been sought.
        self.slowest_rates: dict[tuple[complex, float], float] = {}

    def effort(self, problem: Problem, shift: complex) -> Effort:
        """That of the cheaper way to solve at this shift."""
        iterations = self._iterations
        if iterations is None or not self._iterates(problem, shift):
            return self._factors_effort
        solve_time = iterations.solve_time(shift, problem.digits)
        return Effort(2 * solve_time, solve_time, 0.0)

    def _iterates(self, problem: Problem, shift: complex) -> bool:
        """As many more solves are expected as there have been, which in time repay factors."""
        if self._iterations is None:
            return False
        kept = [each.solves for each in self._kept.values() if isinstance(each, _Iterating)]
        solves = VECTORS_PER_DIGIT * problem.digits + self._iterative_solves + sum(kept)
        return self._iterations.are_cheaper(shift, problem.digits, solves)

    @cached_property
    def _factors_effort(self) -> Effort:
        if self.pencil is None or self._is_supplied:
            return Effort(0.0, 0.0, 0.0)
        return self.pencil.effort()

    def shifts(self) -> list[complex]:
        return list(self._kept)

    def at(self, problem: Problem, shift: complex, fresh: bool = False) -> Resolvent:
        """It raises `SingularError` if an eigenvalue lies at the pole, or is known to lie beyond.

        A `fresh` one has learnt nothing from earlier solves, so that results repeat exactly.
        """
        if isinstance(self._kept.get(shift), _Iterating):
            if self._iterates(problem, shift):
                return self._kept[shift]
            self._forget(shift)
        if shift in self._kept and not fresh:
            return self._kept[shift]
        if shift not in self._kept and len(self._kept) >= _KEPT_SHIFTS:
            self._forget(next(iter(self._kept)))
        if shift not in self._kept and self._iterations and self._iterates(problem, shift):
            iteration = self._iterations.at(shift, problem.dtype)
            if iteration is not None and problem.operator.times_mass is not None:
                self._kept[shift] = _Iterating(iteration, problem.operator.times_mass)
                return self._kept[shift]
        if self.pencil is None or self._is_supplied:
            if shift not in self._kept:
                problem.work.factorisations += 1
                self._kept[shift] = _supplied(problem, shift)
            return self._kept[shift].restarted()
        if shift not in self.factors:
            # Cholesky's method also proves that no mode grows faster than 1 / γ.
            is_hermitian = self.frequencies.of_all_modes(problem) == 0
            if is_hermitian and not self._shows_symmetry:
                is_hermitian = self.pencil.frequency(1.0) == 0
            definite = is_hermitian and self.pencil.has_definite_mass()
            problem.work.factorisations += 1
            self.factors[shift] = self.pencil.factorise(shift, definite)
        self._kept[shift] = _factorised(problem, self.pencil, shift, self.factors[shift])
        return self._kept[shift]

    def _forget(self, shift: complex) -> None:
        resolvent = self._kept.pop(shift)
        self.factors.pop(shift, None)
        if isinstance(resolvent, _Iterating):
            self._iterative_solves += resolvent.solves

    def inherit(self, problem: Problem, shift: complex, factors: Factors) -> bool:
        """Take on an earlier matrix's factors, if refinement makes them the cheaper way."""
        effort = self.effort(problem, shift)
        if self.pencil is None or effort.factor_time < _STALE_SOLVES * effort.solve_time:
            return False
        resolvent = _factorised(problem, self.pencil, shift, factors)
        resolvent.plain_error = 1.0
        if not resolvent.error_on(probe_for(problem)) < _STALE_RATE:
            return False
        self.factors[shift] = factors
        self._kept[shift] = resolvent
        return True


def probe_for(problem: Problem) -> Array:
    return probe_vector(problem.backend, problem.operator.size, problem.dtype)


def _factorised(problem: Problem, pencil: Pencil, shift: complex, factors: Factors) -> Resolvent:
    backend = problem.backend
    inverse = backend.solver(factors)
    times_mass = problem.operator.times_mass

    def solve(b: Array) -> Array:
        return inverse(b if times_mass is None else times_mass(b))

    def correction(b: Array, x: Array) -> Array:
        residual = pencil.residual(shift, backend.to_host(b), backend.to_host(x))
        return inverse(backend.asarray(residual))

    stiffness = abs(shift / problem.scale) * (problem.norm or 0.0)
    plain_error = problem.eps * (1 + stiffness)
    least_error = problem.eps + pencil.residual_eps * stiffness
    return Resolvent(backend, solve, correction, plain_error, least_error)


def _supplied(problem: Problem, shift: complex) -> Resolvent:
    """The caller's own solver, once it has been checked."""
    backend = problem.backend
    operator = problem.operator
    assert operator.resolvent is not None
    solve = operator.resolvent(shift)

    def correction(b: Array, x: Array) -> Array:
        return solve(backend.combine([1, -1, shift], [b, x, operator.apply(x)]))

    resolvent = Resolvent(backend, solve, correction, 1.0, problem.eps)
    resolvent.plain_error = 2 * resolvent.error_on(probe_for(problem))
    if not resolvent.plain_error < _WRONG:
        raise InputError(
            f"solve({shift:.3g}) does not invert M − γA at that γ (M is I without mass=); check "
            "its sign and its accuracy"
        )
    return resolvent
