"""The matrices of M y' = K y + f, and the solves with M − γK."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._lazy import cached_property
from ....backend import Array, Backend
from ....backend.contract import precision
from ....linalg.factors import Factors, sparse_factors
from ....linalg.graph import is_diagonal, row_sizes, scaled, tidy
from ....linalg.iterative import ShiftedIterations, Solution, looks_hermitian, wide_effort
from ....linalg.ordering import Effort, has_hubs, host_memory
from ....linalg.oscillation import Oscillations, has_slow_cycles
from ....linalg.pencil import Pencil
from ....typing import HostMatrix
from ...method import Declined
from ...problem import Problem

#: A series takes as long as this many solves by iterations, the later of which are loose, or that
#: many by factors.
ITERATIVE_SOLVES = 18
_SOLVES = 55
#: Factors are kept for other vectors while they have no more entries than this in all.
_KEPT_ENTRIES = 2**24
#: Below this many unknowns the factors fit whatever they fill in.
_ALWAYS_FACTORISED = 10_000
_MOST_REFINEMENTS = 12
#: Refinement that gains less than this factor has reached rounding, or does not converge.
_STALLED = 0.3

#: (b, the load or None, the relative error allowed) -> (M − γK)⁻¹ (M b + load).
Solves = Callable[[Array, Array | None, float], Solution]


class Shifted(NamedTuple):
    """How to solve with one M − γK."""

    #: Where the vectors are to be, and their dtype.
    backend: Backend
    dtype: np.dtype
    #: Makes the solves of one series, which learn from each other.
    start: Callable[[], Solves]
    #: None for iterations.
    factors: Factors | None
    entries: int

    @property
    def iterates(self) -> bool:
        """Whether a solve that is less accurate is cheaper."""
        return self.factors is None


class System:
    """The real matrices, in double precision. K has the sign of the time."""

    def __init__(
        self, problem: Problem, stiffness: HostMatrix, mass: HostMatrix | None, sign: float
    ) -> None:
        import scipy.sparse

        self._backend = problem.backend
        self._dtype = np.promote_types(problem.dtype, float)
        stiffness = sign * tidy(stiffness.real).astype(float, copy=False)
        mass = None if mass is None else tidy(mass.real).astype(float, copy=False)
        self._given = stiffness, mass
        size = stiffness.shape[0]
        self._has_mass = np.ones(size, bool) if mass is None else row_sizes(mass) > 0
        #: What multiplies each equation, so that a constraint has a positive pivot like the others.
        self.signs = np.where(~self._has_mass & (stiffness.diagonal() > 0), -1.0, 1.0)
        self._stiffness = stiffness if self._has_mass.all() else scaled(stiffness, self.signs)
        self._mass = scipy.sparse.eye_array(size, format="csr") if mass is None else mass
        self._pencil = Pencil(self._stiffness, mass)
        self._is_saddle = not self._stiffness.diagonal()[~self._has_mass].all()
        self._kept: dict[float, Shifted] = {}
        #: The latest question to `frequency`, and its answer.
        self._latest_bound: tuple[tuple[float, ...], float] = (), 0.0

    @cached_property
    def _oscillations(self) -> Oscillations:
        return Oscillations(*self._given)

    def frequency(self, shifted: Shifted, shift: float, decay: float, wanted: float) -> float:
        """A bound on |Im λ| where Re λ ≥ −decay, once the solves at that shift have been made."""
        key = shift, decay, wanted
        latest = self._latest_bound
        if key != latest[0]:
            stiffness, mass = self._given
            factors = shifted.factors if mass is None else None
            if factors and has_slow_cycles(stiffness, shift, factors.solve, decay, wanted):
                latest = key, wanted
            else:
                latest = key, self._oscillations.frequency(decay, 1 / shift, wanted)
            self._latest_bound = latest
        return latest[1]

    @cached_property
    def _effort(self) -> Effort | None:
        """That of factors. A chart of nuclides fills in far less than its full columns suggest."""
        if has_hubs(self._stiffness) and self._stiffness.shape[0] < _ALWAYS_FACTORISED:
            return None
        return wide_effort(self._backend, self._stiffness, self._dtype)

    @cached_property
    def _iterations(self) -> ShiftedIterations | None:
        """On a mesh. The small amounts in a network are right only by factors."""
        if self._is_saddle or self._effort is None:
            return None
        if is_diagonal(self._mass) and not looks_hermitian(self._stiffness):
            return None
        return ShiftedIterations(self._backend, self._stiffness, self._mass, self._effort)

    def at(self, problem: Problem, shift: float) -> Shifted:
        """It raises `SingularError` if a mode grows at the rate 1 / shift or faster."""
        shifted = self._kept.get(shift)
        if shifted is None:
            shifted = self._iterating(problem, shift) or self._factorised(problem, shift)
            is_full = sum(each.entries for each in self._kept.values()) > _KEPT_ENTRIES
            self._kept = {shift: shifted} if is_full else self._kept | {shift: shifted}
        return shifted

    def _iterating(self, problem: Problem, shift: float) -> Shifted | None:
        iterations = self._iterations
        if iterations is None or iterations.has_failed:
            return None
        by_factors = iterations.factors.factor_time / problem.repeats
        by_factors += _SOLVES * iterations.factors.solve_time
        if by_factors < ITERATIVE_SOLVES * iterations.solve_time(shift, problem.digits):
            return None
        iteration = iterations.at(shift, self._dtype)
        if iteration is None:
            return None
        backend = self._backend
        times_mass = backend.sparse(self._mass, self._dtype).apply

        def solve(b: Array, load: Array | None, accuracy: float) -> Solution:
            return iteration(times_mass(b) if load is None else times_mass(b) + load, accuracy)

        return Shifted(backend, self._dtype, lambda: solve, None, self._stiffness.nnz)

    def _factorised(self, problem: Problem, shift: float) -> Shifted:
        """Positive pivots rule out fast growth, and keep a decay matrix right entry by entry."""
        effort = self._effort
        if effort is not None and effort.factor_time > problem.time_limit:
            raise Declined("the operator is graded, and its factors would take too long")
        if effort is not None and effort.entries * self._dtype.itemsize > host_memory():
            raise Declined("the operator is graded, and its factors would not fit in the memory")
        matrix = (self._mass - shift * self._stiffness).tocsr()
        problem.work.factorisations += 1
        if self._is_saddle:
            problem.work.factorisations += 1
            sparse_factors(matrix[self._has_mass][:, self._has_mass], definite=True)
        factors = sparse_factors(matrix, definite=not self._is_saddle)
        pencil = self._pencil
        return Shifted(
            self._backend if self._backend.xp is np else Backend(np),
            self._dtype,
            lambda: _Refined(pencil, shift, factors),
            factors,
            factors.superlu.nnz,
        )


class _Refined:
    """Solves by factors, whose error is measured, and mended where it matters.

    It is small for a graded matrix, however large ‖γK‖ is. It is not where fast rates cancel.
    """

    def __init__(self, pencil: Pencil, shift: float, factors: Factors) -> None:
        self._pencil = pencil
        self._shift = shift
        self._factors = factors
        self._eps = precision(np.dtype(float))
        #: The relative error of a plain solve, and of one that is fully refined.
        self._plain_error = self._eps
        self._least_error = self._eps
        self._count = 0

    def __call__(self, state: Array, forcing: Array | None, accuracy: float) -> Solution:
        self._count += 1
        b = np.asarray(state)
        load = None if forcing is None else np.asarray(forcing)
        if b.dtype.kind != "c":
            return self._real(b, load, accuracy)
        real = self._real(b.real.copy(), None if load is None else load.real, accuracy)
        imaginary = self._real(b.imag.copy(), None if load is None else load.imag, accuracy)
        error = max(real.relative_error, imaginary.relative_error)
        return Solution(real.x + 1j * imaginary.x, error)

    def _real(self, b: np.ndarray, load: np.ndarray | None, accuracy: float) -> Solution:
        pencil = self._pencil
        solve = self._factors.solve
        x = solve(pencil.times_mass(b) if load is None else pencil.times_mass(b) + load)
        is_measured = self._count.bit_count() == 1  # the first, second, fourth, ...
        if self._plain_error <= max(accuracy, 8 * self._eps) and not is_measured:
            return Solution(x, max(self._plain_error, self._least_error))
        last_change = 1.0
        rate = 0.0
        for count in range(_MOST_REFINEMENTS):
            residual = pencil.residual(self._shift, b, x)
            correction = solve(residual if load is None else residual + load)
            x = x + correction
            change = _ratio(correction, x)
            if count == 0:
                self._plain_error = max(self._plain_error, change)
            rate = max(rate, change / last_change)
            if not rate < _STALLED or change * rate <= max(accuracy, self._least_error):
                break
            last_change = change
        if is_measured and self._plain_error > 8 * self._eps:
            # Refinement settles on whatever the rounding of its residual makes of x.
            terms = solve(self._shift * pencil.term_sizes(x))
            self._least_error = max(self._least_error, pencil.residual_eps * _ratio(terms, x))
        return Solution(x, change * min(rate, 1.0) + self._least_error)


def _ratio(small: np.ndarray, large: np.ndarray) -> float:
    """That of their lengths, whose squares may be out of range."""
    unit = abs(large).max()
    return float(np.linalg.norm(small / unit) / np.linalg.norm(large / unit)) if unit else 0.0
