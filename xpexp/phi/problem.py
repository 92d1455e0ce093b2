"""The question that every method answers, and the form of its answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend import Array, Backend, Block, Operator
from ..errors import BudgetError, NonFiniteError

#: With no budget given, a job that is forecast to take more products than this is refused.
UNREASONABLE = 10**7


class Workspace:
    """Memory for a Krylov basis, kept from one call to the next.

    Pass the same one to repeated calls of `phiv` or `expmv`, but not to two at once. It holds no
    numerical state, so results do not depend on it.
    """

    def __init__(self) -> None:
        self._key: tuple[Any, ...] = ()
        self._block: Block = []

    def _rows(self, backend: Backend, count: int, size: int, dtype: np.dtype) -> Block:
        key = (backend.xp, backend.device, size, dtype)
        if key != self._key or len(self._block) < count:
            self._block = []  # free the old memory first
            self._block, self._key = backend.block(count, size, dtype), key
        return self._block


@dataclass
class Work:
    """Counts products, and enforces the budget."""

    limit: int | None = None
    matvecs: int = 0
    substeps: int = 0
    report: Callable[[float], object] = lambda fraction: None

    def spend(self, products: int = 1) -> None:
        if self.limit is not None and self.matvecs + products > self.limit:
            raise BudgetError(
                f"the budget of max_matvecs={self.limit} products is spent before the tolerance "
                "is met; raise it, loosen the tolerance or shorten t"
            )
        self.matvecs += products

    def affords(self, products: float) -> bool:
        return products <= (UNREASONABLE if self.limit is None else self.limit - self.matvecs)

    def forecast(self, products: float) -> None:
        if self.limit is None and not self.affords(products):
            raise BudgetError(
                f"about {products:.0e} more products are needed, since ‖tA‖ is very large; shorten "
                "t, pass a dense matrix with method='direct', or set max_matvecs to go on anyway"
            )


@dataclass
class Problem:
    """Find Σ_l s^l φ_l(s Z) vectors[l] at each s in `fractions`, where Z = scale · operator.

    The fractions increase within (0, 1]. A vector that is None is zero, and the last is not.
    """

    operator: Operator
    scale: complex
    vectors: Sequence[Array | None]
    fractions: Sequence[float]
    atol: float
    rtol: float = 0.0
    work: Work = field(default_factory=Work)
    workspace: Workspace = field(default_factory=Workspace)
    #: The most vectors that a Krylov basis may hold.
    max_basis: int = 128
    #: The length of a vector over all processes.
    total_size: int = 0

    def __post_init__(self) -> None:
        self.backend = self.operator.backend
        self.dtype = self.operator.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.order = len(self.vectors) - 1
        self.total_size = self.total_size or self.operator.size

    def tolerance(self, norm: Any) -> Any:
        return self.atol + self.rtol * norm

    def apply(self, x: Array, out: Array | None = None) -> Array:
        self.work.spend()
        return self.operator.apply(x, out)

    def basis(self, count: int, size: int) -> Block:
        return self.workspace._rows(self.backend, count, size, self.dtype)

    def zeros(self) -> Array:
        return self.backend.zeros(self.operator.size, self.dtype)

    def sum(self, terms: Sequence[tuple[complex, Array | None]]) -> Array | None:
        """A linear combination in which None stands for zero."""
        present = [(weight, x) for weight, x in terms if x is not None and weight != 0]
        if not present:
            return None
        return self.backend.combine(*zip(*present, strict=True))

    def derivatives(self, vectors: Sequence[Array | None]) -> list[Array | None]:
        """w_0 = v_0 and w_j = Z w_{j−1} + v_j, which leave one φ function to evaluate:

        Σ_{l≤p} s^l φ_l(sZ) v_l = Σ_{j<p} s^j/j! w_j + s^p φ_p(sZ) w_p.
        """
        found = [vectors[0]]
        for vector in vectors[1:]:
            if found[-1] is not None:
                vector = self.sum([(self.scale, self.apply(found[-1])), (1, vector)])
            found.append(vector)
        return found


@dataclass
class Answer:
    """A vector and an estimate of its 2-norm error for each fraction."""

    values: list[Array]
    errors: list[float]
    method: str


def taylor(s: float, j: int) -> float:
    return s**j / math.factorial(j)


def non_finite_product() -> NonFiniteError:
    return NonFiniteError(
        "the operator returned NaN or Inf for a finite vector, or ‖tA‖ is too large for the dtype; "
        "check its entries or its matvec"
    )


def overflow(dtype: np.dtype) -> NonFiniteError:
    return NonFiniteError(
        f"the result overflows {dtype}; check the sign of t, shorten it, or scale the vectors down"
    )
