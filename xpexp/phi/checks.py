"""The checks of one time step's φ actions, put off until the host has to wait anyway.

A series whose degree is fixed beforehand needs nothing from the device but a few norms at its end.
They stay there until the step asks for a norm of its own, and then all come in one transfer. If a
check fails, what the step has made of that result is worthless, and it starts again.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..backend import Array, Backend
from ..backend.contract import precision

#: From the 2-norms of some vectors: whether a result has met its tolerance.
Check = Callable[[list[float]], bool]


class Unconfirmed(Exception):
    """A φ action has failed a check that was put off. The step must be taken again."""


class Checks:
    def __init__(self, backend: Backend, is_open: bool) -> None:
        self._backend = backend
        #: Whether checks may still be put off.
        self.is_open = is_open
        #: Each with its squared norms, on the device.
        self._waiting: list[tuple[Check, Array]] = []

    def add(self, check: Check, vectors: Sequence[Array]) -> None:
        """The vectors are not kept. A norm whose square underflows counts as zero."""
        self._waiting.append((check, self._squares(vectors)))

    def norms(self, vectors: Sequence[Array], exact: Sequence[Array] = ()) -> list[float]:
        """The 2-norms of both lists, in one wait that makes the checks too.

        Those of `vectors` are to be compared with 1, so they may underflow. It raises `Unconfirmed`
        if a check fails.
        """
        backend = self._backend
        wanted = [*vectors, *exact]
        waiting = self._waiting
        self._waiting = []
        parts = [squares for _, squares in waiting]
        if wanted:
            parts.append(self._squares(wanted))
        if not parts:
            return []
        joined = parts[0] if len(parts) == 1 else backend.xp.concat(parts)
        squares = backend.to_host(backend.team.sum(joined))
        found = np.sqrt(squares.real.astype(float)).tolist()

        verdicts = []
        for check, own in waiting:
            verdicts.append(check(found[: own.shape[0]]))
            del found[: own.shape[0]]
        if not all(verdicts):
            raise Unconfirmed
        least = math.sqrt(float(np.finfo(squares.dtype).tiny) / precision(squares.dtype) ** 2)
        for i, x in enumerate(wanted):
            if found[i] == math.inf or (i >= len(vectors) and found[i] < least):
                found[i] = backend.norm(x)
        return found

    def close(self) -> None:
        """Make those that are left, and put off no more."""
        self.is_open = False
        self.norms([])

    def _squares(self, vectors: Sequence[Array]) -> Array:
        return self._backend.local_dots([(x, x) for x in vectors])
