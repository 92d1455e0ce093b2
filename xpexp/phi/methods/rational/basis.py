"""An Arnoldi basis of B = (I − γZ)⁻¹, and functions of Z evaluated in it."""

import math
from typing import NamedTuple

import numpy as np

from ....backend import Array
from ....linalg.arnoldi import Arnoldi
from ....linalg.phi_dense import phi_columns
from ...problem import Problem
from .estimate import (
    REAL_POINTS,
    Modes,
    at_test_points,
    beside_fast_modes,
    diagonalise,
    in_modes,
    worst_errors,
)
from .resolvent import Resolvent

#: The most vectors in a basis. A shorter substep is cheaper than a longer basis.
CAPACITY = 60
#: The shift is the span over this, near the optimum of van den Eshof and Hochbruck for 8 digits.
SPAN_OVER_SHIFT = 8.0
#: From this size on, a basis that lacks only the proof against oscillations gets a sharper bound.
SHARPEN_SIZE = 10
#: A vector's coefficient falls by at least about this factor, so its solve may be looser by it.
_RELAXATION = 0.6
#: Eigenvectors that amplify rounding more than this give way to a dense exponential.
_CONDITION = 1e3
#: ‖B‖ is at most 1 for a dissipative Z. An entry above this shows growth, or a hump.
_AMPLIFYING = 1.5


class Coordinates(NamedTuple):
    #: A row for each fraction.
    rows: np.ndarray
    rounding: np.ndarray


class Estimate(NamedTuple):
    """A function of Z in the basis, with an entry or a row for each fraction."""

    coordinates: np.ndarray
    #: The error of interpolation on modes that do not oscillate.
    real_axis: np.ndarray
    #: The bound for oscillations that the basis has not found.
    imaginary_axis: np.ndarray
    rounding: np.ndarray

    @property
    def truncation(self) -> np.ndarray:
        return np.maximum(self.real_axis, self.imaginary_axis)


class _Solves:
    """The products with B, each a little less accurate than the one before."""

    def __init__(self, problem: Problem, resolvent: Resolvent, capacity: int) -> None:
        self._work = problem.work
        self._resolvent = resolvent
        self._count = 0
        #: The relative error allowed in the first two, and that made in each.
        self.accuracy = 0.0
        self.errors = np.zeros(capacity)

    def __call__(self, b: Array, out: Array | None) -> Array:
        self._work.spend()
        j = self._count
        x, self.errors[j] = self._resolvent(b, self.accuracy / _RELAXATION ** max(j - 1, 0))
        self._count += 1
        return x


class Basis:
    """It starts from `vector`, whose `norm` is given."""

    def __init__(
        self,
        problem: Problem,
        resolvent: Resolvent,
        gamma: float,
        vector: Array,
        norm: float,
        capacity: int,
    ) -> None:
        self.gamma = gamma
        self.norm = norm
        self.size = 0
        self._eps = problem.eps
        self._is_real = problem.dtype.kind != "c"
        self._unknowns = problem.total_size
        capacity = min(capacity, problem.max_basis - 1, self._unknowns)
        self._solves = _Solves(problem, resolvent, capacity)
        backend = problem.backend
        rows = backend.block(capacity + 1, problem.operator.size, problem.dtype)
        self._arnoldi = Arnoldi(backend, problem.dtype, self._solves, rows, capacity, lagged=False)
        self._arnoldi.restart(vector, norm)
        self._modes: Modes | None = None

    @property
    def is_exact(self) -> bool:
        return self._arnoldi.invariant or self.size == self._unknowns

    @property
    def is_full(self) -> bool:
        return self._arnoldi.invariant or self.size == self._arnoldi.capacity

    @property
    def amplifies(self) -> bool:
        return bool(abs(self._arnoldi.hessenberg).max() > _AMPLIFYING)

    def extend(self, size: int, accuracy: float) -> None:
        """`accuracy` is the relative error that the result should have, which the solves follow."""
        self._solves.accuracy = self.gamma * accuracy
        self._arnoldi.extend(size)
        if self._arnoldi.size > self.size:
            self.size = self._arnoldi.size
            self._modes = None

    def next_size(self, excess: float) -> int:
        """The error falls by at least a factor of about 3 a vector, and often by much more."""
        digits = round(math.log10(excess)) if 1 <= excess < 1e30 else 30
        return self.size + max(1, min(digits + self.size // 5, 2 + self.size // 2))

    @property
    def modes(self) -> Modes:
        if self._modes is None:
            projection = self._arnoldi.hessenberg[: self.size, : self.size]
            self._modes = diagonalise(projection, self.gamma, self._eps)
        return self._modes

    def coordinates(self, weights: np.ndarray, fractions: tuple[float, ...]) -> Coordinates:
        """Those of Σ_k weights[k] s^k φ_k(sZ) b / ‖b‖ at each s."""
        ritz_values, parts, condition = self.modes
        if condition < _CONDITION:
            rows, largest = in_modes(ritz_values, parts, weights, fractions, self._is_real)
            return Coordinates(rows, self._eps * condition * largest)
        size = self.size
        try:
            z = (np.eye(size) - np.linalg.inv(self._arnoldi.hessenberg[:size, :size])) / self.gamma
        except np.linalg.LinAlgError:
            z = np.full((size, size), np.nan)
        order = len(weights) - 1
        powers = np.arange(order + 1)
        rows = np.array([phi_columns(s * z, order) @ (weights * s**powers) for s in fractions])
        rounding = self._eps * (1 + abs(z).max() * self.gamma) * abs(rows).max(axis=1)
        return Coordinates(rows, rounding)

    def estimate(
        self, weights: np.ndarray, fractions: tuple[float, ...], frequency: float
    ) -> Estimate:
        """The `coordinates` and their errors, if `frequency` bounds the imaginary parts of γZ."""
        coordinates, rounding = self.coordinates(weights, fractions)
        order = len(weights) - 1
        points, functions = at_test_points(
            frequency, not self._is_real, self.gamma, fractions, order
        )
        exact = weights.dot(functions).reshape(len(fractions), -1)
        if frequency:
            more, functions = beside_fast_modes(
                self.modes.ritz_values, self.gamma, fractions, order
            )
            if more.size:
                points = np.concatenate([points, more])
                exact = np.hstack([exact, weights.dot(functions).reshape(len(fractions), -1)])
        errors = worst_errors(
            self._arnoldi.hessenberg[: self.size + 1],
            self._solves.errors,
            coordinates,
            points,
            exact.ravel(),
            len(REAL_POINTS),
            self.gamma,
        )
        if self.is_exact:
            errors[:2] = 0 * errors[2]  # NaN is kept
        # An error δ in B is one of δ / γ in the slow part of Z, which acts for the time s.
        errors[2] = (1 + fractions[-1] / self.gamma) * (errors[2] + rounding)
        errors *= self.norm
        return Estimate(coordinates, errors[0], errors[1], errors[2])

    def vector(self, coordinates: np.ndarray) -> Array:
        return self._arnoldi.vector(coordinates, self.norm)
