"""Solves with I − γZ, each as accurate as it needs to be."""

import copy
from collections.abc import Callable

import numpy as np

from ....backend import Array
from ....errors import InputError
from ....linalg.factors import Factors
from ....linalg.pencil import Pencil
from ....typing import Solve
from ...problem import Problem

#: The first solves are refined, to measure the error of a plain one.
_MEASURED = 3
_MOST_REFINEMENTS = 12
#: Refinement that gains less than this factor has reached rounding, or does not converge.
_STALLED = 0.3
#: A solve that refinement changes by this share is no solve with this matrix.
_WRONG = 0.5
_WIDE_EPS = float(np.finfo(np.longdouble).eps)


class Resolvent:
    """b -> (I − shift A)⁻¹ b.

    Forming I − shift A rounds away the slow modes of a stiff A. So do factors kept from an earlier
    matrix, and a caller's iterative solver. One remedy serves all three: iterative refinement.
    """

    def __init__(
        self,
        problem: Problem,
        shift: complex,
        solve: Solve,
        correction: Callable[[Array, Array], Array],
        noise: float,
        floor: float,
    ) -> None:
        self.backend, self.shift = problem.backend, shift
        self._solve, self._correction = solve, correction
        #: The relative error of a plain solve, and of a refined one.
        self.noise, self._floor = noise, floor
        self._changes: list[float] = []

    def restarted(self) -> "Resolvent":
        other = copy.copy(self)
        other._changes = []
        return other

    def error_on(self, probe: Array) -> float:
        """The relative error of a plain solve, on a rough vector and on the smoother result."""
        errors = []
        for _ in range(2):
            x = self._solve(probe)
            change, size = self.backend.norms([self._correction(probe, x), x])
            errors.append(change / size if size else np.inf)
            probe = x
        return float(np.max(errors))

    def __call__(self, b: Array, accuracy: float) -> tuple[Array, float]:
        """The solution and its relative error, which is below `accuracy` if it can be."""
        x = self._solve(b)
        if self.noise <= max(accuracy, 4 * self._floor):
            return x, self.noise
        backend, before, rate = self.backend, 1.0, 0.0
        for count in range(_MOST_REFINEMENTS):
            correction = self._correction(b, x)
            x = backend.combine([1, 1], [x, correction])
            change = backend.norm(correction) / (backend.norm(x) + 1e-300)
            if count == 0:
                self._changes.append(change)
                if len(self._changes) >= _MEASURED:
                    self.noise = 2 * max(self._changes)
            rate = max(rate, change / before, *self._changes)
            if not rate < _STALLED:
                return x, change
            if change * rate <= max(accuracy, self._floor) / 4:
                break
            before = change
        return x, 4 * change * rate + self._floor


def factorised(
    problem: Problem, pencil: Pencil, shift: complex, factors: Factors, stale: bool = False
) -> Resolvent:
    backend, operator = problem.backend, problem.operator
    stiffness = abs(shift / problem.scale) * (problem.norm or 0.0)
    floor = problem.eps + (_WIDE_EPS if problem.eps < 1e-10 else 2e-16) * stiffness
    inverse = solve = backend.solver(factors)
    if (times_mass := getattr(operator, "times_mass", None)) is not None:
        solve = lambda b: inverse(times_mass(b))  # noqa: E731

    def correction(b: Array, x: Array) -> Array:
        residual = pencil.residual(shift, backend.to_host(b), backend.to_host(x))
        return inverse(backend.asarray(residual))

    noise = 1.0 if stale else problem.eps * (1 + stiffness)
    return Resolvent(problem, shift, solve, correction, noise, floor)


def supplied(problem: Problem, shift: complex, probe: Array) -> Resolvent:
    """The caller's own solver, once it has been checked on `probe`."""
    backend, operator = problem.backend, problem.operator
    assert operator.resolvent is not None
    solve = operator.resolvent(shift)

    def correction(b: Array, x: Array) -> Array:
        return solve(backend.combine([1, -1, shift], [b, x, operator.apply(x)]))

    resolvent = Resolvent(problem, shift, solve, correction, 1.0, problem.eps)
    resolvent.noise = 2 * resolvent.error_on(probe)
    if not resolvent.noise < _WRONG:
        raise InputError(
            f"solve({shift:.3g}) does not invert M − γA at that γ (M is I without mass=); check "
            "its sign and its accuracy"
        )
    return resolvent
