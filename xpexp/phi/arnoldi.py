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
        self._product = product or problem.apply
        self._rows = problem.basis(capacity + 1, problem.operator.size + extra)
        #: Less than was asked for, if memory is short.
        self.capacity = capacity = min(capacity, len(self._rows) - 1)
        self.window = window
        # Room for what `orthogonalise` records of each vector.
        self._log = self.backend.zeros(capacity * (capacity + 3), problem.dtype)

    def restart(self, x: Array, norm: float) -> None:
        self._rows[0] = self.backend.divide(x, norm)
        self.size = 0
        #: The inverse of the Gram matrix of the rows in the window.
        self._inverse = self.backend.xp.reshape(self._log[:0], (0, 0))
        self._unfetched: list[Array] = []
        self._logged, self._all_in_log = 0, True
        wide = np.promote_types(self.problem.dtype, np.float64)
        self._columns = np.zeros((self.capacity + 1, self.capacity), wide)
        self._squares = np.ones(self.capacity + 1)

    def extend(self, size: int) -> None:
        while self.size < min(size, self.capacity):
            self._add_vector()

    def _add_vector(self) -> None:
        rows, j, at = self._rows, self.size, self._logged
        width, row = min(self._inverse.shape[0] + 1, self.window), rows[j + 1]
        if (product := self._product(rows[j], row)) is not row:
            rows[j + 1] = product
        out = self._log[at : at + 2 * width + 2]
        self._inverse, record = self.backend.orthogonalise(
            rows, j + 1 - width, j + 2, self._inverse, out
        )
        self._unfetched.append(record)
        self._logged, self._all_in_log = at + 2 * width + 2, self._all_in_log and record is out
        self.size += 1

    def _fetch(self) -> None:
        """The new scalars, in one transfer."""
        backend, records = self.backend, self._unfetched
        joined = self._log[: self._logged] if self._all_in_log else backend.xp.concat(records)
        fetched, at = backend.to_host(joined).astype(self._columns.dtype), 0
        for j, record in enumerate(records, start=self.size - len(records)):
            width = record.shape[0] // 2 - 1
            length = 1 / fetched[at + width]
            self._columns[j + 1 - width : j + 1, j] = -length * fetched[at : at + width]
            self._columns[j + 1, j], self._squares[j] = length, fetched[at + width + 1].real
            at += 2 * width + 2
        self._unfetched, self._logged = [], 0
        self._squares[self.size] = self._last_square(fetched[at - width :])

    def projection(self) -> Projection:
        if self._unfetched:
            self._fetch()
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
