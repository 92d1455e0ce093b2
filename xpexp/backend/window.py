"""Gram–Schmidt against the last few rows of a growing basis, with its scalars on the device."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..typing import Array, Block

if TYPE_CHECKING:
    from .contract import Backend


class Records(NamedTuple):
    """What `Backend.gram_schmidt` gave for each row: 2 width + 2 numbers, one after another."""

    numbers: np.ndarray
    widths: list[int]


class Window:
    """For a basis of at most `capacity` vectors beyond its first."""

    def __init__(self, backend: Backend, capacity: int, dtype: np.dtype) -> None:
        self._backend = backend
        self._log = backend.zeros(capacity * (capacity + 3), dtype)

    def restart(self) -> None:
        #: The inverse of the Gram matrix of the rows in the window.
        self._inverse = self._backend.xp.reshape(self._log[:0], (0, 0))
        self._unfetched: list[Array] = []
        self._logged = 0
        self._all_in_log = True

    def add(self, rows: Block, new: int, most: int) -> None:
        """Take from row `new` its part in the window, which widens by one up to `most` rows."""
        width = min(self._inverse.shape[0] + 1, most)
        out = self._log[self._logged : self._logged + 2 * width + 2]
        self._inverse, record = self._backend.orthogonalise(
            rows, new - width, new + 1, self._inverse, out
        )
        self._unfetched.append(record)
        self._logged += 2 * width + 2
        self._all_in_log &= record is out

    def fetch(self) -> Records:
        """Those of the rows that have been added since the last time, in one transfer."""
        records = self._unfetched
        backend = self._backend
        joined = self._log[: self._logged] if self._all_in_log else backend.xp.concat(records)
        self._unfetched = []
        self._logged = 0
        return Records(backend.to_host(joined), [record.shape[0] // 2 - 1 for record in records])
