"""An Arnoldi basis of B = (I − γZ)⁻¹, and functions of Z evaluated in it."""

import math

import numpy as np

from ....backend import Array
from ....linalg.phi_dense import phi_columns
from ...problem import Problem, non_finite_product
from ...spectrum import rough_vector
from .resolvent import Resolvent
from .ritz import REAL_POINTS, at_test_points, diagonalise, in_modes, worst_errors

#: A second pass of Gram-Schmidt is made once orthogonality would be lost to this level.
_ORTHOGONALITY = 1e-7
#: A vector's coefficient falls by at least about this factor, so its solve may be looser by it.
_RELAXATION = 0.6
#: Eigenvectors that amplify rounding more than this give way to a dense exponential.
_CONDITION = 1e3
#: Inverse iteration finds the slowest mode within this many vectors.
_SURVEY_SIZE = 10
#: ‖B‖ is at most 1 for a dissipative Z. An entry above this shows growth, or a hump.
_AMPLIFYING = 1.5


class Basis:
    """`accuracy` is the relative error that the result should have, which the solves follow."""

    def __init__(
        self,
        problem: Problem,
        resolvent: Resolvent,
        gamma: float,
        vector: Array,
        norm: float,
        capacity: int,
    ) -> None:
        self.problem, self.backend, self._resolvent = problem, problem.backend, resolvent
        self.gamma, self.norm, self.capacity = gamma, norm, capacity
        self._rows = self.backend.block(capacity + 1, problem.operator.size, problem.dtype)
        self._rows[0] = self.backend.divide(vector, norm)
        self._columns = np.zeros((capacity + 1, capacity), np.result_type(problem.dtype, float))
        self._noise = np.zeros(capacity)
        self.size, self.exhausted, self._loss = 0, False, problem.eps
        self._diagonalised, self._is_real = 0, problem.dtype.kind != "c"

    @property
    def full(self) -> bool:
        return self.exhausted or self.size == self.capacity

    @property
    def amplifies(self) -> bool:
        return bool(abs(self._columns).max() > _AMPLIFYING)

    def extend(self, size: int, accuracy: float) -> None:
        backend, rows, eps = self.backend, self._rows, self.problem.eps
        enough = max(_ORTHOGONALITY, 100 * eps)
        while self.size < size and not self.full:
            j = self.size
            self.problem.work.spend()
            looser = self.gamma * accuracy / _RELAXATION ** max(j - 1, 0)
            x, self._noise[j] = self._resolvent(rows[j], looser)
            column, length = backend.project_out(rows, j + 1, x)
            whole = math.hypot(length, *map(abs, column.tolist()))
            loss = self._loss * whole / (length + 1e-300)
            for _ in range(2):
                if loss < enough or not 0 < length < math.inf:
                    break
                more, left = backend.project_out(rows, j + 1, backend.copy(rows[j + 1]))
                column, length = column + length * more, length * left
                loss = (min(loss, 1.0) * self._loss + eps) / (left + 1e-300)
            if not math.isfinite(length):
                raise non_finite_product()
            self._loss = max(self._loss, min(loss, _ORTHOGONALITY))
            self._columns[: j + 1, j], self.size = column, j + 1
            # B maps a unit vector to about 1 at most, so below rounding nothing is left to find.
            self.exhausted = length <= eps * whole or j + 1 >= self.problem.total_size
            if not self.exhausted:
                self._columns[j + 1, j] = length

    def _diagonalise(self) -> None:
        size = self._diagonalised = self.size
        self.ritz, self._modes, self._condition = diagonalise(
            self._columns[:size, :size], self.gamma, self.problem.eps
        )

    def coordinates(
        self, weights: np.ndarray, fractions: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates for each fraction, and the rounding in them."""
        order, size, eps = len(weights) - 1, self.size, self.problem.eps
        if self._diagonalised != size:
            self._diagonalise()
        if self._condition < _CONDITION:
            found, largest = in_modes(self.ritz, self._modes, weights, fractions, self._is_real)
            return found, eps * self._condition * largest
        try:
            z = (np.eye(size) - np.linalg.inv(self._columns[:size, :size])) / self.gamma
        except np.linalg.LinAlgError:
            z = np.full((size, size), np.nan)
        powers = np.arange(order + 1)
        found = np.array([phi_columns(s * z, order) @ (weights * s**powers) for s in fractions])
        return found, eps * (1 + abs(z).max() * self.gamma) * abs(found).max(axis=1)

    def evaluate(
        self, weights: np.ndarray, fractions: tuple[float, ...], frequency: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For Σ_k weights[k] s^k φ_k(sZ) b at each s: the coordinates, and three rows of errors.

        They are the truncation on the real axis, that of unseen oscillations, and rounding.
        `frequency` bounds the imaginary parts of γZ.
        """
        coordinates, rounding = self.coordinates(weights, fractions)
        points, exact = at_test_points(
            frequency, not self._is_real, self.gamma, fractions, len(weights) - 1
        )
        columns, values = self._columns[: self.size + 1], weights.dot(exact)
        errors = worst_errors(
            columns, self._noise, coordinates, points, values, len(REAL_POINTS), self.gamma
        )
        if self.exhausted:
            errors[:2] = 0 * errors[2]
        errors[2] = (1 + fractions[-1] / self.gamma) * (errors[2] + rounding)
        return coordinates, self.norm * errors

    def slowest_rate(self) -> float:
        """The real part of Z's rightmost eigenvalue, from a basis that starts on every mode."""

        def survey() -> float:
            x = rough_vector(self.problem)
            size = min(_SURVEY_SIZE, self.capacity)
            other = Basis(self.problem, self._resolvent, self.gamma, x, self.backend.norm(x), size)
            other.extend(size, 1e-3)
            other._diagonalise()
            return float(other.ritz.real.max())

        return self.problem.note(("slowest", self.problem.scale, self.gamma), survey)

    def vector(self, coordinates: np.ndarray) -> Array:
        backend, dtype = self.backend, self.problem.dtype
        if 1e-20 < self.norm < 1e20:
            return backend.accumulate(
                self._rows, 0, backend.asarray(self.norm * coordinates, dtype)
            )
        total = backend.accumulate(self._rows, 0, backend.asarray(coordinates, dtype))
        return backend.divide(total, 1 / self.norm)
