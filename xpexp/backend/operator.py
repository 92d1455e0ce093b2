"""Linear operators as the solvers see them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .contract import Array, Backend, Block


class Term(NamedTuple):
    """One step of a three-term recurrence and of the sums that it feeds.

    The step is ``next = alpha A current + beta current + gamma previous``, followed by
    ``sums[i] += weights[i] next`` for each ``i >= first``. The weights are on the device.
    """

    alpha: complex
    beta: complex
    gamma: complex
    sums: Block
    weights: Array
    first: int = 0


class Operator:
    """A square linear map on one backend's vectors of one dtype.

    A subclass defines `apply`. It may fuse `recur`, and say what else it knows.
    """

    #: Points whose convex hull holds the eigenvalues, where these are known in advance.
    spectrum: np.ndarray | None = None
    #: The entries, on the device, if the operator stores them.
    values: Array = None
    #: What a product costs, in multiplications for each unknown. The default is a guess.
    entries_per_row: float = 10.0

    def __init__(self, backend: Backend, size: int, dtype: Any) -> None:
        self.backend = backend
        self.size = size
        self.dtype = np.dtype(dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """Return A x, for the caller to keep. `out` is memory that may be used for it."""
        raise NotImplementedError

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        """Return the next vector of the recurrence. The memory of `previous` may be reused."""
        return self.backend.recurrence(self.apply(current), current, previous, term)

    def tidy(self, x: Array) -> Array:
        """Return `x` without the scratch values that `recur` may have left in its padding."""
        return x

    def diagonal(self) -> Array | None:
        """The diagonal, if the operator is a matrix that has no other entries."""
        return None

    def host_matrix(self) -> Any:
        """The entries as a NumPy array or a SciPy sparse array, if they are stored."""
        return None

    def __matmul__(self, x: Array) -> Array:
        return self.apply(x)
