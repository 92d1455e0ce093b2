"""What repeated calls with one operator keep."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import Array, Backend, Block, Operator

#: What the methods have worked out about one operator: its norm, survey or factors.
Notes = dict[Any, Any]
#: A basis takes at most this share of a device's free memory, unless that is fewer rows than this.
_FREE_SHARE, _LEAST_ROWS = 0.5, 8


class Workspace:
    """Memory and set-up, kept from one call of `phiv` or `expmv` to the next.

    It holds the Krylov basis's memory, and for the latest operator its converted copy, its survey
    and its factors. Each call checks that the operator is still the same, so results do not
    depend on the workspace. Do not pass one to two calls at once.

    Examples
    --------
    >>> kept, y = xpexp.Workspace(), np.ones(3)
    >>> for _ in range(10):
    ...     y = xpexp.expmv(-np.eye(3), y, 0.1, workspace=kept)
    >>> y
    array([0.36787944, 0.36787944, 0.36787944])
    """

    def __init__(self) -> None:
        self._key: tuple[Any, ...] = ()
        self._block: Block = []
        self._asked = 0
        self._about: tuple[Any, ...] = ()
        self._evidence: Sequence[tuple[Backend, Array]] = ()
        self._kept: tuple[Operator, Notes] | None = None

    def _rows(self, backend: Backend, count: int, size: int, dtype: np.dtype) -> Block:
        """At least `count` rows, unless the device has room for fewer."""
        key = (backend.xp, backend.device, size, dtype)
        if key != self._key or self._asked < count:
            self._block, self._key = [], ()  # free the old memory first
            self._block = _largest_block(backend, count, size, dtype)
            self._key, self._asked = key, count
        return self._block

    def _recall(
        self,
        backend: Backend,
        about: tuple[Any, ...],
        evidence: Sequence[tuple[Backend, Array]],
        build: Callable[[], Operator],
    ) -> tuple[Operator, Notes]:
        """The kept operator and notes, if `about` and the arrays in `evidence` are as before."""
        same = about == self._about and len(evidence) == len(self._evidence)
        same = same and all(map(_equal, evidence, self._evidence))
        if self._kept is None or not all(backend.team.everyone(same)):
            self._kept = None  # free the old factors first
            self._about, self._evidence = about, [(home, home.copy(x)) for home, x in evidence]
            self._kept = build(), {}
        return self._kept


def _largest_block(backend: Backend, count: int, size: int, dtype: np.dtype) -> Block:
    if (free := backend.free_bytes()) is None:
        return backend.block(count, size, dtype)
    least = min(count, _LEAST_ROWS)
    count = max(min(count, int(_FREE_SHARE * free) // max(size * dtype.itemsize, 1)), least)
    while count > least:
        try:
            block = backend.block(count, size, dtype)
            break
        except MemoryError:  # the free memory is in pieces, or another process has taken it
            count = max(count // 2, least)
    else:
        block = backend.block(count, size, dtype)
    return block[: min(backend.team.everyone(count))]


def _equal(first: tuple[Backend, Array], second: tuple[Backend, Array]) -> bool:
    (home, x), (other, y) = first, second
    if home.xp is not other.xp or x.shape != y.shape or x.dtype != y.dtype:
        return False
    return bool(home.to_host(home.xp.all(x == y)))
