"""Linear operators as the solvers see them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._lazy import cached_property
from .._renamed import link_methods
from ..typing import Array, Block, DTypeLike, HostMatrix, ShiftedSolver
from .facts import Facts

if TYPE_CHECKING:
    from .contract import Backend


class Term(NamedTuple):
    """One step of a three-term recurrence and of the sums that it feeds.

    The step is ``next = alpha A current + beta current + gamma previous``, followed by
    ``sums[i] += weights[i] next`` for each ``i >= first``. The weights are on the device.

    Examples
    --------
    >>> x, sums = np.ones(2), np.zeros((1, 2))
    >>> term = xpexp.backend.Term(2.0, 0.0, -1.0, sums, weights=np.array([0.5]))
    >>> xpexp.get_backend().recurrence(3 * x, x, x.copy(), term), sums
    (array([5., 5.]), array([[2.5, 2.5]]))
    """

    alpha: complex
    beta: complex
    gamma: complex
    sums: Block
    weights: Array
    first: int = 0


class Terms(NamedTuple):
    """Successive steps, which differ in `gamma`, in their row of `weights` and in `first`.

    Examples
    --------
    >>> terms = xpexp.backend.Terms(2.0, 0.0, [-2, -1], np.zeros((1, 9)), np.ones((2, 1)), [0, 0])
    >>> terms.at(1).gamma
    -1
    """

    alpha: complex
    beta: complex
    gammas: Sequence[float]
    sums: Block
    weights: Array
    firsts: Sequence[int]

    def at(self, k: int) -> Term:
        weights = self.weights[k, :]
        return Term(self.alpha, self.beta, self.gammas[k], self.sums, weights, self.firsts[k])


class Box(NamedTuple):
    """A rectangle in the complex plane."""

    left: float
    right: float
    bottom: float
    top: float


class Operator:
    """A square linear map on one backend's vectors of one dtype.

    A subclass defines `apply`. It may fuse `recur`, and say what else it knows.

    Parameters
    ----------
    backend : Backend
    size : int
        The length of a vector in this process.
    dtype : dtype

    Examples
    --------
    >>> class Decay(xpexp.backend.Operator):
    ...     def apply(self, x, out=None):
    ...         return -x
    >>> xpexp.expmv(Decay(xpexp.get_backend(), 1, float), [1.0])
    array([0.36787944])
    """

    #: Points whose convex hull holds the eigenvalues, where these are known in advance.
    spectrum: np.ndarray | None = None
    #: The entries, on the device, if the operator stores them.
    values: Any = None
    #: What a product costs, in multiplications for each unknown. The default is a guess.
    entries_per_row: float = 10.0
    #: Whether `apply_block` does better than one product a column.
    multiplies_blocks = False
    #: Whether `recur` only hands its term to its backend's own kernels, so that `recur_through`
    #: may rearrange or replay the calls.
    replayable = False
    #: Whether it has a `recur_through` of its own.
    recurs_in_one_call = False
    #: The caller's own γ -> (b -> (I − γA)⁻¹ b), if there is one.
    resolvent: ShiftedSolver | None = None
    #: For M⁻¹K: the product with M.
    times_mass: Callable[[Array], Array] | None = None
    #: For I ⊗ A, which acts on a flattened block of columns: A itself.
    single: Operator | None = None
    #: Whether the caller gave it as a diagonal, so that it is one on every rank.
    declared_diagonal = False

    def __init__(self, backend: Backend, size: int, dtype: DTypeLike) -> None:
        self.backend = backend
        self.size = size
        self.dtype: np.dtype = np.dtype(dtype)

    def __init_subclass__(cls) -> None:
        link_methods(cls, "tidy", "clear_ghosts")

    @cached_property
    def facts(self) -> Facts:
        """What has been worked out about this operator."""
        return Facts(self)

    def __getstate__(self) -> dict[str, Any]:
        """A copy is made in order to change it, so it starts with no facts."""
        state = dict(vars(self))
        state.pop("facts", None)
        return state

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """Return A x, for the caller to keep. `out` is memory that may be used for it."""
        raise NotImplementedError

    def apply_block(self, x: Array) -> Array:
        """A X, for X of shape (n, k)."""
        columns = [self.apply(self.backend.asarray(x[:, k])) for k in range(x.shape[1])]
        return self.backend.xp.stack(columns, axis=1)

    def recur(self, current: Array, previous: Array, term: Term) -> Array:
        """Return the next vector of the recurrence. The memory of `previous` may be reused."""
        return self.backend.recurrence(self.apply(current), current, previous, term)

    def recur_through(self, current: Array, previous: Array, terms: Terms) -> tuple[Array, Array]:
        """`Backend.recur_through` for this operator."""
        return self.backend.recur_through(self, current, previous, terms)

    def clear_ghosts(self, x: Array) -> Array:
        """Return `x` without the scratch values that `recur` may have left in its padding."""
        return x

    def magnitude(self) -> float | None:
        """Roughly ‖A‖, if it is known without a product: the largest entry plus a mean row."""
        if self.values is None:
            return None
        if 0 in self.values.shape:
            return 0.0
        largest, total = self.backend.magnitudes(self.values)
        return largest + total / self.size

    def disc_box(self) -> Box | None:
        """The box round Gershgorin's discs, which hold the eigenvalues, if it is cheap to find."""
        return None

    def diagonal(self) -> Array | None:
        """The diagonal, if the operator is a matrix that has no other entries."""
        return None

    def host_matrix(self) -> HostMatrix:
        """The entries as a NumPy array or a SciPy sparse array, if they are stored."""
        return None

    def pencil(self) -> tuple[HostMatrix, HostMatrix] | None:
        """Host matrices K and M, not to be changed, with A = M⁻¹K. M is None for the identity."""
        matrix = self.host_matrix()
        return None if matrix is None else (matrix, None)

    def __matmul__(self, x: Array) -> Array:
        return self.apply(x)


link_methods(Operator, "tidy", "clear_ghosts")
