"""Bounds on the imaginary parts of an operator's eigenvalues."""

import math
from collections.abc import Callable

from ....backend.contract import scalar
from ....linalg.field_of_values import ESTIMATE_PRODUCTS
from ....linalg.pencil import Pencil
from ...problem import Problem

#: A mode that decays by e to this power within the span needs no resolving.
_DECAYED = 30.0
#: An estimate finds the inner part of the field of values, so its frequencies are stretched.
_ESTIMATE_STRETCH = 1.5


class Frequencies:
    """Each is worked out once for an operator. `pencil` is None if its entries are not known.

    For a real time, `of_real` takes the place of the pencil's own bound.
    """

    def __init__(self, pencil: Pencil | None, of_real: Callable[[], float] | None = None) -> None:
        self._pencil = pencil
        self._of_real = of_real
        self._by_phase: dict[complex, float] = {}
        self._undamped: dict[complex, float] = {}
        self._balanced: float | None = None

    def of_all_modes(self, problem: Problem) -> float:
        """A bound on |Im z| over the eigenvalues of Z, which is zero only if they are real."""
        phase = scalar(problem.scale / abs(problem.scale))
        if phase not in self._by_phase:
            if self._of_real is not None and not phase.imag:
                bound = self._of_real()
            else:
                bound = math.inf if self._pencil is None else self._pencil.frequency(phase)
            self._by_phase[phase] = bound if bound < math.inf else _estimated(problem, phase)
        return abs(problem.scale) * self._by_phase[phase]

    def of_lasting_modes(self, problem: Problem, gamma: float, sharp: bool) -> float:
        """A bound on |Im γz|, rounded up to a power of 2 so that tables can be shared.

        The `sharp` one takes several passes over the matrix.
        """
        bound = gamma * self.of_all_modes(problem)
        if sharp and bound and self._pencil is not None and not problem.scale.imag:
            shift = problem.scale * gamma
            if self._balanced is None:
                self._balanced = self._pencil.balanced_frequency()
            if shift not in self._undamped:
                self._undamped[shift] = self._pencil.undamped_frequency(shift, _DECAYED)
            bound = min(bound, abs(shift) * self._balanced, self._undamped[shift])
        if bound < 1e-3:  # the test points on the real axis stand for these
            return 0.0
        return 2.0 ** math.ceil(math.log2(min(bound, 1e15)))


def _estimated(problem: Problem, phase: complex) -> float:
    outline = problem.field_of_values(ESTIMATE_PRODUCTS).outline
    bound = _ESTIMATE_STRETCH * float(abs((phase * outline).imag).max())
    if bound <= 1000 * problem.eps * float(abs(outline).max()):
        return 0.0  # the spectrum is real but for rounding
    return bound
