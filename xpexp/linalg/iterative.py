"""Solve S x = b on the device, by products, to a given error in x.

S is preconditioned by its diagonal D. Conjugate gradients serve a Hermitian S, and van der Vorst's
BiCGSTAB any other. For a residual r the error is (D⁻¹S)⁻¹ D⁻¹r, which is about ‖D⁻¹r‖ times the
gain ‖(D⁻¹S)⁻¹‖ at most. A first solve finds that gain. Its right-hand side has weight on every
mode, and it goes on until no mode can be hidden in its residual. So it also shows that S is not
singular, and how many iterations a digit takes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, Operator
from ..backend.contract import precision
from ..typing import SparseMatrix
from .factors import SingularError
from .graph import row_sizes
from .ordering import NARROW, Effort, dissection_effort, front_width
from .probes import probe_vector

#: The first solve leaves a residual of this fraction of a typical mode's weight.
_HIDDEN = 0.03
#: Two solves find only a part of the gain of a matrix that is not Hermitian.
_UNSYMMETRIC_MARGIN = 3.0
#: A matrix whose gain is above this over ε is as good as singular.
_SINGULAR = 0.01
#: Below this many unknowns any factorisation is cheap. It is for speed, and moves
#: benchmarks/elements.py.
_LEAST_SIZE = 1500
#: The kernel calls of an iteration, and its passes over a vector beside the product.
_CALLS = 8
_PASSES = 10


class Solution(NamedTuple):
    x: Array
    relative_error: float


class NoConvergence(ArithmeticError):
    """The first solve has taken more iterations than it was allowed."""


class _Run(NamedTuple):
    x: Array
    norm: float
    #: ‖D⁻¹r‖, with the rounding that the recurrence for r has not seen.
    residual: float
    iterations: int


def iteration_time(backend: Backend, size: int, entries_per_row: float) -> float:
    """Microseconds for a product, and the work that goes with it."""
    costs = backend.costs
    return _CALLS * costs.call + 2 * costs.wait + size * (entries_per_row + _PASSES) * costs.entry


def wide_effort(backend: Backend, matrix: SparseMatrix, dtype: np.dtype) -> Effort | None:
    """That of factorising a matrix of this pattern. None if it is too small to think of iterating.

    A solve includes the journey of its vector to the host and back.
    """
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray) or size < _LEAST_SIZE or backend.team.size > 1:
        return None
    width = front_width(matrix)
    if width <= NARROW:
        return None
    effort = dissection_effort(size, matrix.nnz, width)
    journey = backend.costs.wait + 2 * size * dtype.itemsize * backend.costs.transfer
    return effort._replace(solve_time=effort.solve_time + journey)


def looks_hermitian(matrix: SparseMatrix) -> bool:
    """By two probes, which are scaled so that a few huge rows do not hide the others."""
    sizes = row_sizes(matrix)
    weights = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
    host = Backend(np)
    x, y = (weights * probe_vector(host, len(sizes), sizes.dtype, salt) for salt in (0, 1))
    terms = x * (matrix @ y) - y * np.conj(matrix @ x)
    return bool(abs(terms.sum()) <= 100 * precision(matrix.dtype) * 2048**2 * math.sqrt(len(x)))


class Iteration:
    """The solves with one matrix, of which the first may take `most` products.

    It raises `NoConvergence` if that is too few, and `SingularError` if a Hermitian S is not
    positive definite. With no `diagonal` there is no preconditioner.
    """

    def __init__(
        self, matrix: Operator, diagonal: np.ndarray | None, is_hermitian: bool, most: int
    ) -> None:
        backend = matrix.backend
        self._backend = backend
        self._matrix = matrix
        self._eps = precision(matrix.dtype)
        self._is_hermitian = is_hermitian
        self._most = most
        self._inverse: Array | None = None
        if diagonal is not None:
            if is_hermitian and not (diagonal.real > 0).all():
                raise SingularError
            if not diagonal.all():
                raise NoConvergence
            self._inverse = backend.asarray(1 / diagonal, matrix.dtype)
        self._gain = 0.0
        #: The products that have been made, and those that a digit takes.
        self.products = 0
        self.products_per_digit = self._calibrate()
        self._most = max(most, math.ceil(60 * self.products_per_digit))

    def _calibrate(self) -> float:
        backend = self._backend
        matrix = self._matrix
        size = sum(backend.team.everyone(matrix.size))
        wanted = max(_HIDDEN / math.sqrt(size), 10 * self._eps)
        z = probe_vector(backend, matrix.size, matrix.dtype) + 1000
        solves = 1 if self._is_hermitian else 2
        for _ in range(solves):
            z = backend.divide(z, backend.norm(z))
            run = self._run(z, 0.0, wanted)
            if run.iterations >= self._most or not math.isfinite(run.norm):
                raise NoConvergence
            self._gain = max(self._gain, run.norm)
            z = run.x
        if not self._is_hermitian:
            self._gain *= _UNSYMMETRIC_MARGIN
        if self._inverse is not None and not self._gain * self._eps < _SINGULAR:
            raise NoConvergence
        return self.products / solves / -math.log10(wanted)

    def __call__(self, b: Array, accuracy: float = 0.0) -> Solution:
        """Its relative error is below `accuracy`, if rounding allows that."""
        backend = self._backend
        z = self._precondition(b)
        unit = backend.norm(z)
        if not 0 < unit < math.inf:
            return Solution(backend.copy(z), 0.0)
        run = self._run(backend.divide(z, unit), min(accuracy, 0.1) / self._gain, self._eps / 2)
        error = self._gain * run.residual / run.norm
        return Solution(backend.combine([unit], [run.x]), error)

    def _precondition(self, r: Array) -> Array:
        return r if self._inverse is None else self._inverse * r

    def _run(self, z: Array, relative: float, absolute: float) -> _Run:
        """For D⁻¹b = z of unit length, until ‖D⁻¹r‖ ≤ absolute + relative ‖x‖."""
        method = self._conjugate_gradients if self._is_hermitian else self._bicgstab
        run = method(z, relative, absolute)
        self.products += run.iterations
        return run

    def _conjugate_gradients(self, z: Array, relative: float, absolute: float) -> _Run:
        backend = self._backend
        combine = backend.combine
        r = z if self._inverse is None else z / self._inverse
        x = backend.zeros(self._matrix.size, self._matrix.dtype)
        direction = z
        [rho] = backend.dots([(r, z)]).real.tolist()
        steps: list[float] = []
        ratios: list[float] = []
        while True:
            image = self._matrix.apply(direction)
            [curvature] = backend.dots([(direction, image)]).real.tolist()
            if not curvature > 0:
                raise SingularError
            step = rho / curvature
            x = combine([1, step], [x, direction])
            r = combine([1, -step], [r, image])
            z = self._precondition(r)
            following, z_square, x_square = backend.dots([(r, z), (z, z), (x, x)]).real.tolist()
            steps.append(step)
            residual = math.sqrt(z_square)
            norm = math.sqrt(x_square)
            if residual <= absolute + relative * norm or len(steps) >= self._most:
                break
            ratios.append(following / rho)
            direction = combine([1, ratios[-1]], [z, direction])
            rho = following
        if not self._gain:
            self._gain = 1 / _least_ritz_value(np.array(steps), np.array(ratios))
        return _Run(x, norm, residual + self._eps, len(steps))

    def _bicgstab(self, z: Array, relative: float, absolute: float) -> _Run:
        """On D⁻¹S x = z. It starts afresh from its residual wherever it would break down."""
        backend = self._backend
        combine = backend.combine
        x = backend.zeros(self._matrix.size, self._matrix.dtype)
        shadow = direction = z
        rho: complex = 1.0
        residual = shadow_norm = peak = 1.0
        norm = 0.0
        count = 0
        while residual > absolute + relative * norm and count < self._most:
            count += 2
            image = self._precondition(self._matrix.apply(direction))
            [along] = backend.dots([(shadow, image)]).tolist()
            alpha = rho / along if along else 0.0
            half = combine([1, -alpha], [z, image])
            turned = self._precondition(self._matrix.apply(half))
            overlap, square = backend.dots([(turned, half), (turned, turned)]).tolist()
            omega = overlap / square if square else 0.0
            x = combine([1, alpha, omega], [x, direction, half])
            z = combine([1, -omega], [half, turned])
            following, z_square, x_square = backend.dots([(shadow, z), (z, z), (x, x)]).tolist()
            residual = math.sqrt(z_square.real)
            norm = math.sqrt(x_square.real)
            peak = max(peak, residual)
            if omega and abs(following) > math.sqrt(self._eps) * shadow_norm * residual:
                beta = following / rho * alpha / omega
                direction = combine([1, beta, -beta * omega], [z, direction, image])
                rho = following
            else:
                shadow = direction = z
                shadow_norm = residual
                rho = z_square
        return _Run(x, norm or math.nan, residual + self._eps * peak, count)


def _least_ritz_value(steps: np.ndarray, ratios: np.ndarray) -> float:
    """That of D⁻¹S, from the tridiagonal matrix that the scalars of conjugate gradients make."""
    from scipy.linalg import eigvalsh_tridiagonal

    diagonal = 1 / steps
    diagonal[1:] += ratios / steps[:-1]
    beside = np.sqrt(ratios) / steps[:-1]
    if not len(beside):
        return float(diagonal[0])
    [least] = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    return max(float(least), 1e-300)


class ShiftedIterations:
    """Iterations with M − γK, for sparse matrices on the host, and whether they beat factors."""

    def __init__(
        self, backend: Backend, stiffness: SparseMatrix, mass: SparseMatrix, factors: Effort
    ) -> None:
        self._backend = backend
        self._stiffness = stiffness
        self._mass = mass
        self.factors = factors
        size = mass.shape[0]
        self._time = iteration_time(backend, size, max(stiffness.nnz, mass.nnz) / size)
        weights = abs(mass.diagonal())
        has_mass = weights > 0
        self._rate = float(np.median(abs(stiffness.diagonal())[has_mass] / weights[has_mass]))
        #: Whether one has failed, so that no more are tried.
        self.has_failed = False

    def solve_time(self, shift: complex, digits: float) -> float:
        """Microseconds. The condition of D⁻¹S grows with γ, up to that of K in three dimensions."""
        condition = 4 + min(abs(shift) * self._rate, 2 * self._mass.shape[0] ** (2 / 3))
        return self._time * digits * math.sqrt(condition)

    def are_cheaper(self, shift: complex, digits: float, solves: float) -> bool:
        by_factors = self.factors.factor_time + solves * self.factors.solve_time
        return not self.has_failed and solves * self.solve_time(shift, digits) < by_factors

    def at(self, shift: complex, dtype: np.dtype) -> Iteration | None:
        """None if it converges so slowly that a tenth of a factorisation's time is spent first."""
        matrix = (self._mass - shift * self._stiffness).tocsr()
        operator = self._backend.sparse(matrix, dtype)
        expected = self.solve_time(shift, 12)
        most = math.ceil(max(self.factors.factor_time / 10, expected) / self._time)
        try:
            return Iteration(operator, matrix.diagonal(), looks_hermitian(matrix), most)
        except (NoConvergence, SingularError):
            self.has_failed = True
            return None
