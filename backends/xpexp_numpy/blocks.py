"""Products of blocks of columns, on the compiled kernels."""

from collections.abc import Sequence

from xpexp.backend import Array, Backend

from .compiled import kernels


def sampled(
    backend: Backend,
    rows: Array,
    columns: Array,
    left: Sequence[Array],
    right: Sequence[Array],
    width: int,
) -> Array:
    return kernels.sampled_blocks(rows, columns, left, right, width)
