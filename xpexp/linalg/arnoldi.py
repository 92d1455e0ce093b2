"""The Arnoldi process: a basis of the Krylov space of x under a map A.

Each new row is the product of the last one, less its part in earlier rows. However orthogonal the
rows are,

    A u_j = Σ_{i≤j} H[i, j] u_i + H[j + 1, j] u_{j+1}

holds to rounding. There are two ways to orthogonalise.

**Lagged**: one reduction a vector, and no waiting for the device. Rows are stored unnormalised. One
pass finds the inner products of the last few rows with u_j and with A u_j, which gives the norm of
u_j, a step late, and the projection of A u_j. The scalars stay on the device until `projection`
asks for them all.

**Immediate**: classical Gram–Schmidt, repeated where it cancels. Rows are orthonormal and H is on
the host after every vector, which suits a map that waits for the host anyway, such as a solve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Backend, Block
from ..backend.contract import precision, scalar
from ..errors import NonFiniteError

#: (x, out) -> A x. `out` is memory that may be used for the result.
Product = Callable[[Array, Array | None], Array]

#: The immediate process repeats Gram–Schmidt once orthogonality would be lost to this level, √ε.
ORTHOGONALITY = 1e-7
#: A lagged row of at most this many units of rounding holds nothing new.
_BREAKDOWN = 8
#: A factor within this of 1 can be folded into the weights of a sum, even in single precision.
_SAFE_FACTOR = 1e20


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
    """A basis of at most `capacity` vectors, in `rows`, which must have room for one more.

    Call `restart`, then `extend` as often as need be.
    """

    def __init__(
        self,
        backend: Backend,
        dtype: np.dtype,
        product: Product,
        rows: Block,
        capacity: int,
        lagged: bool = True,
    ) -> None:
        self.backend = backend
        self.dtype = dtype
        self.capacity = capacity
        #: The lagged process orthogonalises against this many rows. It may change at any time.
        self.window = capacity
        self._product = product
        self._rows = rows
        self._lagged = lagged
        self._eps = precision(dtype)
        if lagged:
            self._window = backend.window(capacity, dtype)

    def restart(self, x: Array, norm: float) -> None:
        """Start from x, whose norm is given."""
        self._rows[0] = self.backend.divide(x, norm)
        self.size = 0
        wide = np.promote_types(self.dtype, np.float64)
        #: H, for the rows as they are stored.
        self.hessenberg = np.zeros((self.capacity + 1, self.capacity), wide)
        #: Whether the immediate process has found an invariant subspace.
        self.invariant = False
        #: The immediate process's estimate of ‖I − VᴴV‖.
        self.orthogonality_loss = self._eps
        if self._lagged:
            self._squares = np.ones(self.capacity + 1)
            self._window.restart()
            #: The columns of H that are on the host.
            self._fetched = 0

    def extend(self, size: int) -> None:
        """Add vectors until there are `size`, or there is no room or nothing left to find."""
        size = min(size, self.capacity)
        add_vector = self._add_lagged if self._lagged else self._add_immediately
        while self.size < size and not self.invariant:
            add_vector()
            self.size += 1

    def projection(self, scale: complex = 1.0) -> Projection:
        """The relation for Z = scale · A. It is cut short at a breakdown."""
        size = self.size
        if self._lagged:
            if self._fetched < size:
                self._fetch()
            squares = self._squares[: size + 1].copy()
            # A row's length is the fraction of the product that was new, so this has no units.
            vanished = np.flatnonzero(squares[:size] <= (_BREAKDOWN * self._eps) ** 2)
            if vanished.size:
                size = int(vanished[0])
                squares[size] = 0
            lengths = np.sqrt(squares[: size + 1])
        else:
            lengths = np.ones(size + 1)
        columns = self.hessenberg[: size + 1, :size]
        if not np.isfinite(columns).all():
            raise non_finite_product()
        matrix = scalar(scale) * columns * lengths[:, None] / lengths[:size]
        return Projection(matrix[:size], matrix[size, size - 1], lengths)

    def vector(self, coordinates: np.ndarray, norm: float) -> Array:
        """norm · Σ coordinates[i] v_i, for the unit vectors v_i of the latest `projection`."""
        backend = self.backend
        weights = self._weights(coordinates)
        if 1 / _SAFE_FACTOR < norm < _SAFE_FACTOR:
            return backend.accumulate(self._rows, 0, backend.asarray(weights * norm, self.dtype))
        total = backend.accumulate(self._rows, 0, backend.asarray(weights, self.dtype))
        root = math.sqrt(norm)  # the dtype may not hold the norm itself
        return backend.combine([root], [root * total])

    def vectors(self, coordinates: np.ndarray, norm: float) -> Block:
        """`vector` for each row of `coordinates`, by one matrix product."""
        if not 1 / _SAFE_FACTOR < norm < _SAFE_FACTOR:
            return [self.vector(row, norm) for row in coordinates]
        weights = self._weights(coordinates).T * norm
        return self.backend.mix(self.backend.asarray(weights, self.dtype), self._rows)

    def _weights(self, coordinates: np.ndarray) -> np.ndarray:
        """Those of the rows as they are stored."""
        if self._lagged:
            coordinates = coordinates / np.sqrt(self._squares[: coordinates.shape[-1]])
        return coordinates if self.dtype.kind == "c" else coordinates.real

    def _add_immediately(self) -> None:
        backend = self.backend
        rows = self._rows
        count = self.size + 1
        column, length = backend.project_out(rows, count, self._product(rows[self.size], None))
        whole = math.hypot(length, *map(abs, column.tolist()))
        # Cancellation magnifies the loss of orthogonality by ‖A u‖ over what is left of it.
        loss = self.orthogonality_loss * whole / (length + 1e-300)
        enough = max(ORTHOGONALITY, 100 * self._eps)
        for _ in range(2):
            if loss < enough or not 0 < length < math.inf:
                break
            overlaps, left = backend.project_out(rows, count, backend.copy(rows[count]))
            column = column + length * overlaps
            length *= left
            loss = (min(loss, 1.0) * self.orthogonality_loss + self._eps) / (left + 1e-300)
        if not math.isfinite(length):
            raise non_finite_product()
        self.orthogonality_loss = max(self.orthogonality_loss, min(loss, ORTHOGONALITY))
        self.hessenberg[:count, self.size] = column
        self.invariant = length <= self._eps * whole
        if not self.invariant:
            self.hessenberg[count, self.size] = length

    def _add_lagged(self) -> None:
        rows = self._rows
        new = self.size + 1
        row = rows[new]
        product = self._product(rows[self.size], row)
        if product is not row:
            rows[new] = product
        self._window.add(rows, new, self.window)

    def _fetch(self) -> None:
        """Bring the new scalars to the host. `Backend.gram_schmidt` lists them."""
        numbers, widths = self._window.fetch()
        fetched = numbers.astype(self.hessenberg.dtype)
        at = 0
        for j, width in enumerate(widths, start=self._fetched):
            length = 1 / fetched[at + width]
            self.hessenberg[j + 1 - width : j + 1, j] = -length * fetched[at : at + width]
            self.hessenberg[j + 1, j] = length
            self._squares[j] = fetched[at + width + 1].real
            at += 2 * width + 2
        self._fetched = self.size
        self._squares[self.size] = self._last_square(fetched[at - width :])

    def _last_square(self, projections: np.ndarray) -> float:
        """The last row has not been measured. Pythagoras bounds it, with room for rounding."""
        window = slice(self.size - len(projections), self.size)
        length = self.hessenberg[self.size, self.size - 1]
        weights = self.hessenberg[window, self.size - 1] / length
        explained = np.vdot(weights, projections / length).real
        spread = np.abs(weights) ** 2 @ self._squares[window]
        return max(1 - explained, 0) + _BREAKDOWN * self._eps * max(spread, 1)


def non_finite_product() -> NonFiniteError:
    return NonFiniteError(
        "the operator returned NaN or Inf for a finite vector, or ‖tA‖ is too large for the dtype; "
        "check its entries or its matvec"
    )
