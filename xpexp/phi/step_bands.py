"""The rational method in a time step, fused for a real Jacobian that is a narrow band.

A solve then takes a few microseconds, and the Python round it would take ten times as long. So one
kernel forms I − γZ and bounds its frequencies, and another makes a basis's vectors. The estimate is
that of `rational.estimate`. Anything out of the ordinary, such as solves that need refining, goes
to `RationalFunctions`, which is also what these are tested against.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, SparseOperator, get_backend
from ..linalg.bands import band_factors
from ..linalg.factors import SingularError
from ..linalg.host import fused_host_kernel
from ..linalg.ordering import Layout
from .methods.rational import step as general
from .methods.rational.basis import SPAN_OVER_SHIFT
from .methods.rational.estimate import (
    REAL_POINTS,
    Modes,
    at_test_points,
    diagonalise,
    in_modes,
    worst_errors,
)
from .problem import Problem
from .step_functions import ESTIMATE_LOOSENESS, Action, Sources, StepFunctions

_GAMMA = 1 / SPAN_OVER_SHIFT
#: The widest band that the kernels solve with.
_WIDEST = 12
#: A basis that needs more vectors is left to the general method, whose bounds can be sharper.
_CAPACITY = 16
#: So is one whose eigenvectors amplify rounding by more than this.
_CONDITION = 1e3


class Shifted(NamedTuple):
    """I − γZ, with its unknowns in the order of the band."""

    layout: Layout
    solve: Callable[[np.ndarray], np.ndarray]
    #: A bound on |Im γz|, as `at_test_points` takes it.
    frequency: float
    #: The relative error of each solve, as `worst_errors` takes them.
    errors: np.ndarray


class BandPlanner:
    """The order of the unknowns in one run, and whether its steps have been ordinary."""

    def __init__(self) -> None:
        self._layout: Layout | None = None
        #: After an unusual step it sits out this many problems, up to the one with this number.
        self._rest = 0
        self._resting_until = 0

    def rest(self, problem: Problem) -> None:
        self._rest = 2 * self._rest + 2
        self._resting_until = problem.work.problems + self._rest

    def shifted(self, problem: Problem) -> Shifted | None:
        """None if the kernels do not apply."""
        form_bands = fused_host_kernel("shifted_bands")
        if form_bands is None or problem.work.problems < self._resting_until:
            return None
        pencil = problem.operator.pencil() if _is_plain(problem) else None
        if pencil is None or pencil[1] is not None:
            return None
        matrix: Any = pencil[0]
        layout = self._layout = self._layout or Layout([matrix], None)
        if layout.width > _WIDEST:
            return None
        shift = _GAMMA * problem.scale.real
        arrays = matrix.indptr, matrix.indices, matrix.data
        formed = form_bands(*arrays, layout.place, layout.width, shift)
        if formed is None:
            self._layout = Layout([matrix], layout)
            return None
        bands, skew, norm = formed
        if not math.isfinite(norm):
            return None
        try:
            # Cholesky's method also proves that no mode grows faster than 1 / γ.
            factors = band_factors(bands, definite=not skew)
        except SingularError:
            return None
        problem.work.factorisations += 1
        if problem.work.problems > self._resting_until + self._rest:
            self._rest = 0
        frequency = abs(shift) * skew
        frequency = 0.0 if frequency < 1e-3 else 2.0 ** math.ceil(math.log2(min(frequency, 1e15)))
        errors = np.full(_CAPACITY, problem.eps * (1 + abs(shift) * norm))
        return Shifted(layout, factors.solve, frequency, errors)


def _is_plain(problem: Problem) -> bool:
    """A constant matrix gains more from keeping its factors."""
    operator = problem.operator
    return (
        isinstance(operator, SparseOperator)
        and operator.backend is get_backend("numpy")
        and problem.dtype.char == "d"
        and operator.size > _CAPACITY
        and operator.resolvent is None
        and not operator.facts.is_constant
    )


class _Unusual(Exception):
    """The general method is needed."""


class _Basis:
    """That of one source, whose `norm` is given."""

    def __init__(self, source: Any, norm: float, shifted: Shifted) -> None:
        self.source = source
        self.norm = norm
        self.size = 0
        #: Whether it has met the solution's own tolerance, and whether it can grow no more.
        self.has_converged = False
        self.is_exact = False
        self.modes: Modes
        order = shifted.layout.order
        self.rows: Any = get_backend("numpy").block(_CAPACITY + 1, source.shape[0], float)
        np.divide(source if order is None else source[order], norm, out=self.rows[0])
        self.hessenberg = np.zeros((_CAPACITY + 1, _CAPACITY))


class BandFunctions(StepFunctions):
    """`fall_back` makes the functions that take over. `sizes` is as for those."""

    damps_cheaply = True

    def __init__(
        self,
        problem: Problem,
        shifted: Shifted,
        planner: BandPlanner,
        fall_back: Callable[[], StepFunctions],
        sizes: dict[str, int],
    ) -> None:
        super().__init__(problem)
        self._shifted = shifted
        self._planner = planner
        self._fall_back = fall_back
        self._general: StepFunctions | None = None
        self._sizes = sizes
        self._bases: dict[int, _Basis] = {}

    def each(self, action: Action, sources: Sources) -> list[Array]:
        if self._general is None:
            try:
                return self._in_bases(action, sources)
            except _Unusual:
                self._planner.rest(self.problem)
                self._general = self._fall_back()
                self._general.h = self.h
        values = self._general.each(action, sources)
        self.missed = self._general.missed
        return values

    def _in_bases(self, action: Action, sources: Sources) -> list[Array]:
        total: Any = None
        for j, weights in _by_source(action):
            source = sources[j] if j < len(sources) else None
            if source is None:
                continue
            basis = self._bases.get(j)
            if basis is None or basis.source is not source:
                norm = self.backend.norm(source)
                if not norm:
                    continue
                if not 1e-200 < norm < 1e200:
                    raise _Unusual
                basis = self._bases[j] = _Basis(source, norm, self._shifted)
            coordinates = self._converged(basis, weights, action, f"source {j}")
            part = (coordinates * (basis.norm * self.h)).dot(basis.rows[: basis.size])
            total = part if total is None else total + part
        if total is None:
            return [self.problem.zeros() for _ in action.fractions]
        place = self._shifted.layout.place
        return [*(total if place is None else total.take(place, axis=1))]

    def _converged(self, basis: _Basis, weights: np.ndarray, action: Action, key: str) -> Any:
        """A row of coordinates for each fraction, for the source of unit length and for h = 1."""
        shifted = self._shifted
        fractions = action.fractions
        if basis.has_converged and action.looseness >= ESTIMATE_LOOSENESS:
            return in_modes(basis.modes.ritz_values, basis.modes.parts, weights, fractions, True)[0]
        unit = self.problem.atol * general.LOOSENESS / (basis.norm * abs(self.h))
        allowed = unit * action.looseness
        allowed_unseen = unit * max(action.looseness, general.UNSEEN_LOOSENESS)
        points, exact = _tests(shifted.frequency, fractions, weights.tobytes())
        size_before = basis.size
        if not size_before:
            self._extend(basis, self._sizes.get(key, 3))
        while True:
            ritz_values, parts, condition = basis.modes
            coordinates, largest = in_modes(ritz_values, parts, weights, fractions, True)
            columns = basis.hessenberg[: basis.size + 1]
            real_axis, unseen, solves = worst_errors(
                columns, shifted.errors, coordinates, points, exact, len(REAL_POINTS), _GAMMA
            ).tolist()
            rounding = max(solves) + self.problem.eps * condition * max(largest.tolist())
            if not (1 + 1 / _GAMMA) * rounding < 0.1 * allowed or math.isnan(sum(real_axis)):
                raise _Unusual
            excess = max(max(real_axis) / allowed, max(unseen) / allowed_unseen)
            if excess <= 1 or basis.is_exact:
                break
            if basis.size == _CAPACITY:
                raise _Unusual
            self._extend(basis, basis.size + min(round(math.log10(10 * excess)), 4))
        basis.has_converged |= action.looseness == 1
        if basis.size > size_before:
            has_spare = excess < 0.01 and not size_before
            self._sizes[key] = max(basis.size - has_spare, 1)
        return coordinates

    def _extend(self, basis: _Basis, size: int) -> None:
        size = min(size, _CAPACITY)
        self.problem.work.spend(size - basis.size)
        add_vectors: Any = fused_host_kernel("arnoldi_vectors")
        hessenberg = basis.hessenberg
        size = add_vectors(self._shifted.solve, basis.rows, hessenberg, basis.size, size)
        last = hessenberg[size, size - 1]
        if not last < math.inf:
            raise _Unusual
        basis.size = size
        basis.is_exact = not last
        eps = self.problem.eps
        find_modes: Any = fused_host_kernel("hessenberg_modes")
        found = find_modes(hessenberg, size, _GAMMA, eps)
        basis.modes = Modes(*found) if found else diagonalise(hessenberg[:size, :size], _GAMMA, eps)
        if not basis.modes.condition < _CONDITION:
            raise _Unusual

    def damp(self, defect: Array) -> Array:
        """One solve, as in `RationalFunctions`."""
        self.problem.work.spend()
        layout = self._shifted.layout
        b = self.backend.to_host(defect)
        x: Any = self._shifted.solve(b if layout.order is None else b[layout.order])
        return self.h * (x if layout.place is None else x[layout.place])


@functools.lru_cache(maxsize=128)
def _by_source(action: Action) -> list[tuple[int, np.ndarray]]:
    """Each source's weights on the φ_k, if none is on the exponential."""
    if action.weights[0].any() or not action.fractions:
        raise _Unusual
    return [(j, action.weights[:, j].copy()) for j in action.sources]


@functools.lru_cache(maxsize=256)
def _tests(
    frequency: float, fractions: tuple[float, ...], weights: bytes
) -> tuple[np.ndarray, np.ndarray]:
    """The test points, and the values there of the function that has these weights."""
    row = np.frombuffer(weights)
    points, functions = at_test_points(frequency, False, _GAMMA, fractions, len(row) - 1)
    return points, row.dot(functions)
