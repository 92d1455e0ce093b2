"""A pattern of whole diagonals, made on the device so that no array of indices crosses the bus."""

from typing import NamedTuple

import numpy as np

from ..typing import Array, SparseMatrix
from .contract import Backend
from .sparse import DeviceCsr


class Banded(NamedTuple):
    #: With a 1 at each entry.
    pattern: DeviceCsr
    #: That of each entry.
    rows: Array


def banded_like(backend: Backend, pattern: SparseMatrix) -> Banded | None:
    """A square pattern with no repeated entry. None unless its diagonals are whole."""
    size = pattern.shape[0]
    offsets = np.unique(pattern.indices - np.repeat(np.arange(size), np.diff(pattern.indptr)))
    if not 0 < pattern.nnz == (size - abs(offsets)).sum():
        return None
    xp = backend.xp
    numbers = xp.arange(size + 1, device=backend.device)
    candidates = xp.reshape(numbers[:-1, None] + backend.asarray(offsets), (-1,))
    [inside] = xp.nonzero((candidates >= 0) & (candidates < size))
    rows = inside // len(offsets)
    ones = backend.zeros(pattern.nnz, np.float32) + 1
    arrays = ones, xp.take(candidates, inside), xp.searchsorted(rows, numbers)
    return Banded(DeviceCsr(backend, *arrays, pattern.shape), rows)
