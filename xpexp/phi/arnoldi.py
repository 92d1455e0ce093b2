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
        self._one = self.backend.zeros(1, problem.dtype) + 1

    def restart(self, x: Array, norm: float) -> None:
        self._rows[0] = self.backend.divide(x, norm)
        self.size = 0
        # Inner products among the rows of the window, and their squared lengths.
        self._gram = self._diagonal = self._one[:0]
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
        width = min(self._diagonal.shape[0] + 1, self.window)
        start = j + 1 - width
        rows[j + 1] = self._product(rows[j], rows[j + 1])
        dots = backend.team.sum(backend.local_gram(rows, start, j + 2))
        overlaps, projections = dots[:width, 0], dots[:width, 1]
        square, squares = overlaps[-1:], overlaps[-1:] + self._tiny
        if width > 1:
            earlier = xp.concat([self._gram[1 - width :, 1 - width :], overlaps[:-1, None]], axis=1)
            self._gram = xp.concat([earlier, xp.conj(overlaps)[None, :]])
            squares = xp.concat([self._diagonal[1 - width :], squares])
        else:
            self._gram = overlaps[:, None]
        self._diagonal = squares
        # One refinement against the Gram matrix does the work of a second Gram-Schmidt pass.
        weights = projections / squares
        weights = weights + (projections - self._gram @ weights) / squares
        length = xp.sqrt(dots[width:, 1] + self._tiny)
        update = xp.concat([-weights, self._one]) / length
        rows[j + 1] = backend.accumulate(rows, start, update, rows[j + 1])
        self._unfetched += [weights, length, square]
        self._widths.append(width)
        self.size += 1

    def projection(self) -> Projection:
        """Fetch the new scalars, in one transfer, and form the projected matrix."""
        if self._unfetched:
            fetched = self.backend.to_host(self.backend.xp.concat(self._unfetched))
            at = 0
            for j, width in enumerate(self._widths, start=self.size - len(self._widths)):
                self._columns[j + 1 - width : j + 2, j] = fetched[at : at + width + 1]
                self._squares[j] = fetched[at + width + 1].real
                at += width + 2
            self._unfetched, self._widths = [], []
        eps = self.problem.eps
        # A row's length is the share of the product that was new, so this test has no units.
        vanished = np.flatnonzero(self._squares[: self.size] <= (8 * eps) ** 2)
        size = int(vanished[0]) if vanished.size else self.size
        columns, squares = self._columns[: size + 1, :size], self._squares[: size + 1].copy()
        if not np.isfinite(columns).all():
            raise non_finite_product()
        if vanished.size:
            squares[size] = 0
        else:
            # The last row has not been measured. Pythagoras gives it, to within rounding.
            explained = np.abs(columns[:size, -1] / columns[size, -1]) ** 2 @ squares[:size]
            squares[size] = max(1 - explained, 0) + 8 * eps
        lengths = np.sqrt(squares)
        matrix = scalar(self.problem.scale) * columns * lengths[:, None] / lengths[:size]
        return Projection(matrix[:size], matrix[size, size - 1], lengths)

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
