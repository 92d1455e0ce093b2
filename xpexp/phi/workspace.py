"""What repeated calls with one operator keep."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, Block, Operator
from ..backend.registry import home_of
from ..linalg.convert import Evidence

#: What `Problem.note` keeps for a method that is defined outside the package.
Notes = dict[Hashable, Any]
#: A basis takes at most this fraction of a device's free memory, but may have this many rows.
_FREE_FRACTION = 0.5
_LEAST_ROWS = 8


class _Kept(NamedTuple):
    """An operator, and what shows that a later call has the same one."""

    about: tuple[object, ...]
    evidence: Sequence[Evidence]
    operator: Operator


class Workspace:
    """Memory and set-up, kept from one call of `phiv` or `expmv` to the next.

    It holds the Krylov basis's memory, and for the latest operator its converted copy, the estimate
    of its spectrum and its factors. Each call checks that the operator is still the same, so
    results do not depend on the workspace. A call that finds it in use, by an outer call or by
    another thread, does without it.

    Examples
    --------
    >>> kept, y = xpexp.Workspace(), np.ones(3)
    >>> for _ in range(10):
    ...     y = xpexp.expmv(-np.eye(3), y, 0.1, workspace=kept)
    >>> y
    array([0.36787944, 0.36787944, 0.36787944])
    """

    #: For a plan's own: whether its operator cannot change, and how often it has been used.
    _owns_operator = False
    _repeats = 1

    def __init__(self) -> None:
        self._block: Block = []
        #: The library, device, length and dtype of the block's rows, and how many were asked for.
        self._kind: tuple[object, ...] = ()
        self._asked = 0
        self._kept: _Kept | None = None
        #: The calls that hold it or have asked for it. The first one has it.
        self._claims: list[Claim] = []

    def _rows(self, backend: Backend, count: int, size: int, dtype: np.dtype) -> Block:
        """At least `count` rows, unless the device has room for fewer."""
        kind = (backend.xp, backend.device, size, dtype)
        if kind != self._kind or self._asked < count:
            self._kind = ()
            self._block = []  # free the old memory first
            self._block = _largest_block(backend, count, size, dtype)
            self._kind = kind
            self._asked = count
        return self._block

    def _recall(
        self, backend: Backend, about: tuple[object, ...], evidence: Sequence[Evidence]
    ) -> Operator | None:
        """The kept operator, if `about` and the evidence are as they were on every rank."""
        kept = self._kept
        is_same = (
            kept is not None
            and about == kept.about
            and len(evidence) == len(kept.evidence)
            and all(map(_is_same, evidence, kept.evidence))
        )
        if all(backend.team.everyone(is_same)) and kept is not None:
            return kept.operator
        self._kept = None  # free the old factors before new ones are made
        return None

    def _remember(
        self, about: tuple[object, ...], evidence: Sequence[Evidence], operator: Operator
    ) -> None:
        copies = [
            Evidence(label, [_home(array).copy(array) for array in arrays])
            for label, arrays in evidence
        ]
        self._kept = _Kept(about, copies, operator)


class Claim:
    """A context that gives the caller's workspace, or a new one if that is missing or in use."""

    def __init__(self, workspace: Workspace | None) -> None:
        self._workspace = workspace or Workspace()

    def __enter__(self) -> Workspace:
        claims = self._workspace._claims
        claims.append(self)  # which is atomic, so that no lock is needed
        return self._workspace if claims[0] is self else Workspace()

    def __exit__(self, *exception: object) -> None:
        self._workspace._claims.remove(self)


def _largest_block(backend: Backend, count: int, size: int, dtype: np.dtype) -> Block:
    free = backend.free_bytes()
    if free is None:
        return backend.block(count, size, dtype)
    least = min(count, _LEAST_ROWS)
    fitting = int(_FREE_FRACTION * free) // max(size * dtype.itemsize, 1)
    count = max(min(count, fitting), least)
    while True:
        try:
            block = backend.block(count, size, dtype)
        except MemoryError:  # the free memory is in pieces, or another process has taken it
            if count == least:
                raise
            count = max(count // 2, least)
        else:
            return block[: min(backend.team.everyone(count))]


def _home(array: Array) -> Backend:
    home = home_of(array)
    assert home is not None
    return home


def _is_same(first: Evidence, second: Evidence) -> bool:
    return first.label == second.label and all(map(_is_equal, first.arrays, second.arrays))


def _is_equal(x: Array, y: Array) -> bool:
    home = _home(x)
    if home.xp is not _home(y).xp or x.shape != y.shape or x.dtype != y.dtype:
        return False
    return bool(home.to_host(home.xp.all(x == y)))
