"""The rational method in a time step: one factorisation, and one basis for each source."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ....backend import Array
from ...problem import overflow
from ...step_functions import ESTIMATE_LOOSENESS, Action, Sources, StepFunctions
from .basis import CAPACITY, SHARPEN_SIZE, Basis
from .resolvent import Resolvents

# Both of these are for speed, and move benchmarks/stiff.py.
#: The estimate bounds the error, where those of the polynomial methods match it.
LOOSENESS = 4.0
#: The errors of earlier steps fill the fast modes. Treating all of those as oscillations is a worst
#: case, so it may use this many times the φ tolerance.
UNSEEN_LOOSENESS = 12.0


class _SourceWeights(NamedTuple):
    """One source's weights on the φ_k."""

    source: int
    free_of_h: np.ndarray
    times_h: np.ndarray


@functools.lru_cache(maxsize=128)
def _by_source(action: Action) -> list[_SourceWeights]:
    exponential = np.eye(1, len(action.weights))[0]
    return [
        _SourceWeights(j, weights * exponential, weights * (1 - exponential))
        for j, weights in enumerate(action.weights.T)
        if weights.any()
    ]


class _NotConverged(Exception):
    """A full basis misses the tolerance."""


class RationalFunctions(StepFunctions):
    """All the actions share the bases. If one of those fails, each action is a problem again.

    `sizes` holds the size at which each source's basis is first checked.
    """

    def __init__(
        self, plain: StepFunctions, resolvents: Resolvents, shift: complex, sizes: dict[str, int]
    ) -> None:
        problem = plain.problem
        super().__init__(problem, plain.solve)
        self._frequencies = resolvents.frequencies
        self._resolvent = resolvents.at(problem, shift)
        self._gamma = abs(shift / problem.scale)
        self._sizes = sizes
        #: By the source's id, which holding the source keeps unique. None is the basis of zero.
        self._bases: dict[int, tuple[Array, Basis | None]] = {}
        #: The sources whose bases have met the solution's own tolerance.
        self._converged: set[int] = set()
        self._sharp = False
        self._failed = False

    def each(self, action: Action, sources: Sources) -> list[Array]:
        if not self._failed:
            try:
                return self._in_bases(action, sources)
            except _NotConverged:
                self._failed = True
        return super().each(action, sources)

    def _in_bases(self, action: Action, sources: Sources) -> list[Array]:
        terms: list[list[Array]] = []
        for j, free_of_h, times_h in _by_source(action):
            source = sources[j] if j < len(sources) else None
            basis = None if source is None else self._basis(source)
            if basis is not None:
                coordinates = self._converge(basis, free_of_h + self.h * times_h, action, j)
                terms.append([*map(basis.vector, coordinates)])
        if not terms:
            return [self.problem.zeros() for _ in action.fractions]
        if len(terms) == 1:
            return terms[0]
        return [self.backend.combine([1] * len(parts), parts) for parts in zip(*terms, strict=True)]

    def _basis(self, source: Array) -> Basis | None:
        if id(source) not in self._bases:
            norm = self.backend.norm(source)
            if not math.isfinite(norm):
                raise overflow(self.problem.dtype)
            basis = None
            if norm:
                capacity = CAPACITY // 2
                basis = Basis(self.problem, self._resolvent, self._gamma, source, norm, capacity)
            self._bases[id(source)] = source, basis
        return self._bases[id(source)][1]

    def _converge(self, basis: Basis, weights: np.ndarray, action: Action, j: int) -> np.ndarray:
        """The coordinates at each fraction, for the basis of source j."""
        problem = self.problem
        if j in self._converged and action.looseness >= ESTIMATE_LOOSENESS:
            return basis.coordinates(weights, action.fractions).rows
        if action.looseness == 1:
            self._converged.add(j)
        allowed = LOOSENESS * action.looseness * problem.atol
        allowed_unseen = allowed * max(UNSEEN_LOOSENESS / action.looseness, 1)
        accuracy = 0.1 * problem.atol / (basis.norm * max(abs(self.h), abs(weights[0])))
        key = f"source {j}"
        size_before = basis.size
        if not size_before:
            basis.extend(self._sizes.get(key, 3), accuracy)
        while True:
            frequency = self._frequencies.of_lasting_modes(problem, self._gamma, self._sharp)
            estimate = basis.estimate(weights, action.fractions, frequency)
            real_axis = max(estimate.real_axis.tolist())
            unseen = max(estimate.imaginary_axis.tolist())
            excess = max(real_axis / allowed, unseen / allowed_unseen)
            if excess <= 1:
                break
            if real_axis <= allowed and basis.size >= SHARPEN_SIZE and not self._sharp:
                self._sharp = True
            elif basis.is_full:
                self._sizes[key] = basis.size
                raise _NotConverged
            else:
                basis.extend(basis.next_size(excess), accuracy)
        if basis.size > size_before:
            # Start the next step with a size that will do, since a check costs two vectors.
            has_spare = excess < 0.01 and not size_before
            self._sizes[key] = max(basis.size - 1, 1) if has_spare else basis.size
        rounding = max(estimate.rounding.tolist())
        if rounding > allowed:
            self.missed += rounding / action.looseness
        return estimate.coordinates

    def damp(self, defect: Array) -> Array:
        """One solve: (I − γZ)⁻¹ is φ₁(Z) within a factor of 1 / γ, and errs on the safe side."""
        self.problem.work.spend()
        return self.h * self._resolvent(defect, 0.1).x
