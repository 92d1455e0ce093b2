"""The Arnoldi process with one reduction a vector and no waiting for the device.

Rows u_j are stored unnormalised. One pass finds the inner products of the last few rows with u_j
and with w = A u_j. That gives the norm of u_j, a step late, and the projection of w. The scalars
stay on the device until `projection` asks for them all. Whatever the orthogonality,

    A u_j = Σ c_i u_i + ‖w‖ u_{j+1}

holds to rounding, and error estimates rest on that alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..backend.contract import scalar
from .problem import Problem, non_finite_product


@dataclass
class Projection:
    """Z V = V matrix + residual v e_mᵀ, for basis vectors V and v of unit length."""

    matrix: np.ndarray
    #: Zero after a breakdown, when the basis spans an invariant subspace.
    residual: complex
    #: The lengths of the stored rows, v's included.
    lengths: np.ndarray

    @property
    def size(self) -> int:
        return len(self.matrix)


class Arnoldi:
    """A Krylov basis of Z = scale · A, where `product(x, out)` is A x.

    Each vector is orthogonalised against the last `window` ones, which may change at any time.
    """

    def __init__(
        self,
        problem: Problem,
        capacity: int,
        window: int,
        product: Callable[[Array, Array | None], Array] | None = None,
        extra: int = 0,
    ) -> None:
        self.problem, self.backend = problem, problem.backend
        self.capacity, self.window = capacity, window
        self._product = product or problem.apply
        self._rows = problem.basis(capacity + 1, problem.operator.size + extra)
        self._tiny = float(np.finfo(problem.dtype).tiny)
        self._zeros = self.backend.zeros(capacity + 1, problem.dtype)
        self._one = self._zeros[:1] + 1

    def restart(self, x: Array, norm: float) -> None:
        self._rows[0] = self.backend.divide(x, norm)
        self.size = 0
        #: The inverse of the Gram matrix of the rows in the window.
        self._inverse = self._zeros[:0, None]
        self._unfetched: list[Array] = []
        wide = np.promote_types(self.problem.dtype, np.float64)
        self._columns = np.zeros((self.capacity + 1, self.capacity), wide)
        self._squares = np.ones(self.capacity + 1)
        self._widths: list[int] = []

    def extend(self, size: int) -> None:
        while self.size < min(size, self.capacity):
            self._add_vector()

    def _add_vector(self) -> None:
        backend, xp, rows, j = self.backend, self.backend.xp, self._rows, self.size
        width = min(self._inverse.shape[0] + 1, self.window)
        start = j + 1 - width
        rows[j + 1] = self._product(rows[j], rows[j + 1])
        dots = backend.team.sum(backend.local_gram(rows, start, j + 2))
        overlaps, self._projections = dots[:width, 0], dots[:width, 1]
        # Rounding leaves a short row far from orthogonal. Solving with the Gram matrix keeps that
        # from compounding, which is what a second Gram-Schmidt pass would do.
        self._inverse = self._widened_inverse(overlaps)
        weights = self._inverse @ self._projections
        length = xp.sqrt(dots[width:, 1] + self._tiny)
        update = xp.concat([-weights, self._one]) / length
        rows[j + 1] = backend.accumulate(rows, start, update, rows[j + 1])
        self._unfetched += [weights, length, overlaps[-1:]]
        self._widths.append(width)
        self.size += 1

    def _widened_inverse(self, overlaps: Array) -> Array:
        """The inverse once the window has moved on to a row with these inner products."""
        xp, eps, inverse = self.backend.xp, self.problem.eps, self._inverse
        width = overlaps.shape[0]
        if width == 1:
            return 1 / (overlaps[:, None] + eps**4)
        while inverse.shape[0] >= width:
            inverse = inverse[1:, 1:] - inverse[1:, :1] * (inverse[:1, 1:] / inverse[:1, :1])
        # The coordinates of the part of the row that is new, and that part's squared length.
        new = xp.concat([-(inverse @ overlaps[:-1]), self._one])
        dual = xp.conj(new)[None, :]
        square = xp.abs(dual @ overlaps) + (eps * overlaps[-1:] + eps**4)
        taller = xp.concat([inverse, self._zeros[None, : width - 1]])
        return xp.concat([taller, self._zeros[:width, None]], axis=1) + new[:, None] * dual / square

    def projection(self) -> Projection:
        """Fetch the new scalars, in one transfer, and form the projected matrix."""
        if self._unfetched:
            fetched = self.backend.to_host(
                self.backend.xp.concat([*self._unfetched, self._projections])
            )
            at = 0
            for j, width in enumerate(self._widths, start=self.size - len(self._widths)):
                self._columns[j + 1 - width : j + 2, j] = fetched[at : at + width + 1]
                self._squares[j] = fetched[at + width + 1].real
                at += width + 2
            self._unfetched, self._widths = [], []
            self._squares[self.size] = self._last_square(fetched[at:])
        eps = self.problem.eps
        # A row's length is the share of the product that was new, so this test has no units.
        vanished = np.flatnonzero(self._squares[: self.size] <= (8 * eps) ** 2)
        size = int(vanished[0]) if vanished.size else self.size
        columns, squares = self._columns[: size + 1, :size], self._squares[: size + 1].copy()
        if not np.isfinite(columns).all():
            raise non_finite_product()
        if vanished.size:
            squares[size] = 0
        lengths = np.sqrt(squares)
        matrix = scalar(self.problem.scale) * columns * lengths[:, None] / lengths[:size]
        return Projection(matrix[:size], matrix[size, size - 1], lengths)

    def _last_square(self, projections: np.ndarray) -> float:
        """The last row has not been measured. Pythagoras bounds it, with room for rounding."""
        window = slice(self.size - len(projections), self.size)
        length = self._columns[self.size, self.size - 1]
        weights = self._columns[window, self.size - 1] / length
        explained = np.vdot(weights, projections / length).real
        spread = np.abs(weights) ** 2 @ self._squares[window]
        return max(1 - explained, 0) + 8 * self.problem.eps * max(spread, 1)

    def vector(self, projection: Projection, coordinates: np.ndarray, norm: float) -> Array:
        """norm · Σ coordinates[i] v_i."""
        weights = coordinates / projection.lengths[: len(coordinates)]
        if self.problem.dtype.kind != "c":
            weights = weights.real
        modest = 1e-20 < norm < 1e20
        on_device = self.backend.asarray(weights * (norm if modest else 1), self.problem.dtype)
        total = self.backend.accumulate(self._rows, 0, on_device)
        if modest:
            return total
        return self.backend.combine([math.sqrt(norm)], [math.sqrt(norm) * total])
