"""Between a block of vectors and one array. A block is that array already, or a list of rows."""

import numpy as np

from ..typing import Array, Block
from .contract import Backend


def rows_of(array: Array) -> Block:
    if isinstance(array, np.ndarray):
        return array
    return [array[i, :] for i in range(array.shape[0])]


def stacked(backend: Backend, rows: Block) -> Array:
    """It may share memory with the rows."""
    return backend.xp.stack(rows) if isinstance(rows, list) else rows


def set_row(backend: Backend, block: Block, index: int, x: Array) -> None:
    """The block gets a copy, so `x` may be overwritten afterwards."""
    block[index] = backend.copy(x) if isinstance(block, list) else x
