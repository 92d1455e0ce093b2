"""An Arnoldi basis of B = (I − γZ)⁻¹, and the error of a function evaluated in it.

The result is p(B) b, where p interpolates F(x) = f((1 − 1/x) / γ) at the Ritz values. An eigenvalue
x that the basis has not found adds an error of |F(x) − p(x)| times its share of b. That share is at
most 1 / √Σ |q_k(x)|², for the basis's orthonormal polynomials q_k (the Christoffel function). The
estimate is the worst such error over test points on the edge of the spectrum, so it also sees a
fast oscillation, which a residual does not.
"""

import functools
import math

import numpy as np

from ....backend import Array
from ....backend.factors import routine
from ....backend.host import host_kernel
from ...dense import one_thread, phi_columns, phi_table
from ...problem import Problem, non_finite_product
from ...spectrum import rough_vector
from .resolvent import Resolvent

#: Values of γz on the real axis at which the error is tested: growing, steady and decaying.
_REAL_POINTS = np.concatenate([[0.4, 0.15, 0.0], -np.geomspace(0.02, 300, 17)])
#: Those on the imaginary axis start here, and are this many.
_LOWEST_FREQUENCY, _FREQUENCIES = 0.05, 20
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


def test_points(frequency: float, mirrored: bool) -> np.ndarray:
    """Values of γz, for a spectrum whose imaginary parts are within `frequency` / γ."""
    if not frequency:
        return _REAL_POINTS
    lowest = min(_LOWEST_FREQUENCY, frequency / 8)
    upper = 1j * np.geomspace(lowest, frequency, _FREQUENCIES)
    return np.concatenate([_REAL_POINTS, upper, upper.conj() if mirrored else []])


def _functions(z: np.ndarray, fractions: tuple[float, ...], order: int) -> np.ndarray:
    """s^k φ_k(s z), with the axes k, s and z."""
    s = np.array(fractions)[:, None]
    table = phi_table((s * z).reshape(-1), order).reshape(order + 1, len(s), len(z))
    return table if fractions == (1.0,) else table * s ** np.arange(order + 1)[:, None, None]


@functools.lru_cache(maxsize=256)
def _at_test_points(
    frequency: float, mirrored: bool, gamma: float, fractions: tuple[float, ...], order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of B that the points stand for, and `_functions` there."""
    points = test_points(frequency, mirrored)
    return 1 / (1 - points), _functions(points / gamma, fractions, order).reshape(order + 1, -1)


@host_kernel
def worst_misses(
    columns: np.ndarray, points: np.ndarray, exact: np.ndarray, coordinates: np.ndarray, split: int
) -> np.ndarray:
    """The largest |F(x) − p(x)| times x's share, over the points before `split` and those after.

    `columns` is the Hessenberg matrix, and each row of `coordinates` gives one p.
    """
    size = len(columns) - 1
    values = np.ones((size + 1, len(points)), np.result_type(points, columns))
    for j in range(size):
        following = points * values[j] - columns[: j + 1, j].dot(values[: j + 1])
        values[j + 1] = following / columns[j + 1, j]
    misses = abs(exact.reshape(len(coordinates), -1) - coordinates.dot(values[:size]))
    misses *= (abs(values) ** 2).sum(axis=0) ** -0.5
    return np.array([np.fmax.reduce(x, axis=1, initial=0) for x in np.hsplit(misses, [split])])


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
        self._diagonalised = 0

    @property
    def full(self) -> bool:
        return self.exhausted or self.size == self.capacity

    @property
    def amplifies(self) -> bool:
        return bool(abs(self._columns).max() > _AMPLIFYING)

    def extend(self, size: int, accuracy: float) -> None:
        backend, rows, eps = self.backend, self._rows, self.problem.eps
        while self.size < size and not self.full:
            j = self.size
            self.problem.work.spend()
            looser = self.gamma * accuracy / _RELAXATION ** max(j - 1, 0)
            x, self._noise[j] = self._resolvent(rows[j], looser)
            column, loss = self._columns[: j + 1, j], self._loss
            for _ in range(3):
                overlaps = backend.team.sum(backend.local_projections(rows, j + 1, x))
                x = x - backend.accumulate(rows, 0, overlaps)
                found, length = backend.to_host(overlaps), backend.norm(x)
                column += found
                loss *= math.hypot(length, *map(abs, found.tolist())) / (length + 1e-300)
                if loss < max(_ORTHOGONALITY, 100 * eps) or not length:
                    break
                loss = min(loss, 1.0) * self._loss + eps
            if not math.isfinite(length):
                raise non_finite_product()
            self._loss, self.size = max(self._loss, min(loss, _ORTHOGONALITY)), j + 1
            # B maps a unit vector to about 1 at most, so below rounding nothing is left to find.
            largest = max(map(abs, column.tolist()))
            self.exhausted = length <= eps * largest or j + 1 >= self.problem.total_size
            if not self.exhausted:
                self._columns[j + 1, j], rows[j + 1] = length, backend.divide(x, length)

    def _diagonalise(self) -> None:
        size = self._diagonalised = self.size
        matrix = self._columns[:size, :size]
        with one_thread(size):
            values, vectors = _eigenpairs(matrix)
            unit = np.zeros(size, vectors.dtype)
            unit[0] = 1
            *_, shares, singular = routine("gesv", vectors.dtype)(vectors, unit)
        self._condition = math.inf if singular else float(abs(shares).sum())
        self._modes = (vectors * shares).T
        # A Ritz value that is lost in rounding stands for a mode that has long decayed.
        floor = size * self.problem.eps * float(abs(values).max())
        values[abs(values) <= floor] = floor + 1e-300
        self.ritz = (1 - 1 / values) / self.gamma
        self._tables: dict[tuple[float, ...], np.ndarray] = {}

    def coordinates(
        self, weights: np.ndarray, fractions: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates for each fraction, and the size of the terms that were summed."""
        order, size = len(weights) - 1, self.size
        if self._diagonalised != size:
            self._diagonalise()
        if self._condition < _CONDITION:
            table = self._tables.get(fractions)
            if table is None or len(table) <= order:
                table = _functions(self.ritz, fractions, order).reshape(order + 1, -1)
                self._tables[fractions] = table
            values = weights.dot(table[: order + 1]).reshape(-1, size)
            return values.dot(self._modes), self._condition * abs(values).max(axis=1)
        try:
            z = (np.eye(size) - np.linalg.inv(self._columns[:size, :size])) / self.gamma
        except np.linalg.LinAlgError:
            z = np.full((size, size), np.nan)
        powers = np.arange(order + 1)
        found = np.array([phi_columns(s * z, order) @ (weights * s**powers) for s in fractions])
        return found, (1 + abs(z).max() * self.gamma) * abs(found).max(axis=1)

    def evaluate(
        self, weights: np.ndarray, fractions: tuple[float, ...], frequency: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For Σ_k weights[k] s^k φ_k(sZ) b at each s: the coordinates, and three errors.

        They are the truncation on the real axis, that of unseen oscillations, and rounding.
        `frequency` bounds the imaginary parts of γZ.
        """
        coordinates, summed = self.coordinates(weights, fractions)
        size, sizes = self.size, abs(coordinates)
        stretch = self.norm * (1 + fractions[-1] / self.gamma)
        rounding = stretch * (self.problem.eps * summed + sizes.dot(self._noise[:size]))
        if self.exhausted:
            return coordinates, 0 * rounding, 0 * rounding, rounding
        mirrored, order = self.problem.dtype.kind == "c", len(weights) - 1
        points, exact = _at_test_points(frequency, mirrored, self.gamma, fractions, order)
        misses = worst_misses(
            self._columns[: size + 1], points, weights.dot(exact), coordinates, len(_REAL_POINTS)
        )
        # Test points say little of an operator that is far from normal. The last term does.
        last = sizes[:, -1] * min(1.0, abs(self._columns[size, size - 1]) / self.gamma)
        truncation = self.norm * np.fmax(misses[0], last)
        return coordinates, truncation + 0 * rounding, self.norm * misses[1], rounding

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
        weights = coordinates if dtype.kind == "c" else coordinates.real
        if 1e-20 < self.norm < 1e20:
            return backend.accumulate(self._rows, 0, backend.asarray(self.norm * weights, dtype))
        total = backend.accumulate(self._rows, 0, backend.asarray(weights, dtype))
        return backend.divide(total, 1 / self.norm)


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK is called directly, since NumPy's checks take longer than a small problem."""
    geev = routine("geev", matrix.dtype)
    if matrix.dtype.kind == "c":
        values, _, vectors, _ = geev(matrix, compute_vl=0)
        return values, vectors
    values, imaginary, _, vectors, _ = geev(matrix, compute_vl=0)
    [pairs] = (imaginary > 0).nonzero()
    if not pairs.size:
        return values, vectors
    packed, vectors = vectors, vectors.astype(complex)
    vectors[:, pairs] = first = packed[:, pairs] + 1j * packed[:, pairs + 1]
    vectors[:, pairs + 1] = first.conj()
    return values + 1j * imaginary, vectors
