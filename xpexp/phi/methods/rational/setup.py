"""What the rational method knows of one operator: its factors, their cost, and its frequencies."""

import functools
import math

from ....backend.contract import scalar
from ....errors import InputError
from ....linalg.factors import Factors
from ....linalg.pencil import Effort, Layout, Pencil
from ...problem import Problem
from ...spectrum import rough_vector, survey
from .resolvent import Resolvent, factorised, supplied

#: A mode that decays by e to this power within the span needs no resolving.
_DECAYED = 30.0
#: A survey finds the inner part of a spectrum, so its frequencies are stretched by this.
_SURVEY_STRETCH = 1.5
#: Factors are kept for this many shifts.
_KEPT_SHIFTS = 3
#: Factors of an earlier matrix are used if a refinement gains this factor, and if new ones would
#: take as long as this many solves.
_STALE_RATE, _STALE_SOLVES = 0.003, 20


class Setup:
    def __init__(self, problem: Problem, earlier: Layout | None) -> None:
        self._operator, self.pencil = problem.operator, None
        alone = problem.backend.team.size == 1
        if alone and (matrices := problem.operator.pencil()) is not None:
            self.pencil = Pencil(*matrices, earlier)
        elif problem.operator.resolvent is None:
            raise InputError(
                "method='rational' needs a stored matrix on one process, or solve=; with a "
                "product alone use method='auto'"
            )
        self.factors: dict[complex, Factors] = {}
        self._resolvents: dict[complex, Resolvent] = {}
        self._frequencies: dict[complex, float] = {}
        self._sharpened: dict[complex, float] = {}

    @functools.cached_property
    def effort(self) -> Effort:
        if self.pencil is None or self._operator.resolvent is not None:
            return Effort(0.0, 0.0, 0.0)
        return self.pencil.effort()

    def _bendixson(self, problem: Problem) -> float:
        phase = scalar(problem.scale / abs(problem.scale))
        if phase not in self._frequencies:
            bound = math.inf if self.pencil is None else self.pencil.frequency(phase)
            if bound == math.inf:
                outline = problem.note(("survey", 10), lambda: survey(problem)).outline
                bound = _SURVEY_STRETCH * float(abs((phase * outline).imag).max())
                bound *= bound > 1000 * problem.eps * float(abs(outline).max())
            self._frequencies[phase] = bound
        return abs(problem.scale) * self._frequencies[phase]

    def frequency(self, problem: Problem, gamma: float, sharp: bool = False) -> float:
        """A bound on |Im γz| over the modes that last, rounded up so that tables can be shared.

        The `sharp` one takes several passes over the matrix.
        """
        bound = self._bendixson(problem)
        if sharp and bound and self.pencil is not None and not problem.scale.imag:
            if 0 not in self._sharpened:
                self._sharpened[0] = self.pencil.balanced_frequency()
            if (span := problem.scale * gamma) not in self._sharpened:
                self._sharpened[span] = self.pencil.undamped_frequency(span, _DECAYED)
            bound = min(
                bound, abs(problem.scale) * self._sharpened[0], self._sharpened[span] / gamma
            )
        bound *= gamma
        return 0.0 if bound < 1e-3 else 2.0 ** math.ceil(math.log2(min(bound, 1e15)))

    def shifts(self) -> list[complex]:
        return list(self._resolvents)

    def resolvent(self, problem: Problem, shift: complex, fresh: bool = False) -> Resolvent:
        """It raises `SingularError` if an eigenvalue lies at the pole, or is known to lie beyond.

        A `fresh` one has learnt nothing from earlier solves, so that results repeat exactly.
        """
        if shift in self._resolvents and not fresh:
            return self._resolvents[shift]
        if shift not in self._resolvents and len(self._resolvents) >= _KEPT_SHIFTS:
            self.factors.pop(oldest := next(iter(self._resolvents)), None)
            del self._resolvents[oldest]
        if self.pencil is None or problem.operator.resolvent is not None:
            if shift not in self._resolvents:
                problem.work.factorisations += 1
                self._resolvents[shift] = supplied(problem, shift, rough_vector(problem))
            return self._resolvents[shift].restarted()
        if shift not in self.factors:
            # Cholesky's method also proves that no mode grows faster than 1 / γ.
            definite = self._bendixson(problem) == 0 and self.pencil.has_definite_mass()
            problem.work.factorisations += 1
            self.factors[shift] = self.pencil.factorise(shift, definite)
        self._resolvents[shift] = factorised(problem, self.pencil, shift, self.factors[shift])
        return self._resolvents[shift]

    def inherit(self, problem: Problem, shift: complex, factors: Factors) -> bool:
        """Take on an earlier matrix's factors, if refinement makes them the cheaper way."""
        if self.pencil is None or self.effort.factor_time < _STALE_SOLVES * self.effort.solve_time:
            return False
        resolvent = factorised(problem, self.pencil, shift, factors, stale=True)
        if not resolvent.error_on(rough_vector(problem)) < _STALE_RATE:
            return False
        self.factors[shift], self._resolvents[shift] = factors, resolvent
        return True
