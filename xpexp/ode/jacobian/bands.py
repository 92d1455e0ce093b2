"""Find out whether a Jacobian lies on a few diagonals, as that of a regular grid does.

It can then be differenced in a few evaluations of F, where each product would take one. What is
found is a guess, and so `Differences` checks every matrix that it makes from it.
"""

from collections.abc import Callable

import numpy as np

from ...backend import Array, Backend
from .colouring import Colouring, period_of

#: The unknowns that are moved one at a time. The ends are among them, for periodic boundaries.
_PROBES = 14
_MOST_DIAGONALS = 32
_GOLDEN = (5**0.5 - 1) / 2


def find_bands(
    backend: Backend, change: Callable[[Array], Array], steps: Array, known: set[int]
) -> Colouring | None:
    """`change` is what a move does to F. The offsets that are seen are added to `known`."""
    import scipy.sparse

    xp, size = backend.xp, steps.shape[0]
    places, zeros = xp.arange(size, device=backend.device), xp.zeros_like(steps)
    spread = (np.arange(1, _PROBES - 1) + len(known)) * _GOLDEN % 1
    for column in [*(spread * size).astype(int).tolist(), 0, size - 1]:
        moved = change(xp.where(places == column, steps, zeros)) != 0
        if backend.to_host(xp.count_nonzero(moved)) > _MOST_DIAGONALS:
            return None
        known.update((column - backend.to_host(xp.nonzero(moved)[0])).tolist())
        if len(known) > _MOST_DIAGONALS:
            return None
    offsets = sorted(known | {0})
    if (period := period_of(np.array(offsets))) is None:
        return None
    pattern = scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))
    return Colouring(backend, pattern, size, 1, backend.dtype_of(steps), period)
