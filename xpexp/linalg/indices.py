"""Check the index arrays of a sparse matrix, which SciPy and the kernels both take on trust."""

from typing import Any

import numpy as np

from ..backend import Array
from ..errors import InputError
from .host import fused_host_kernel


def check_indices(matrix: Any, name: str) -> None:
    """Raise unless every entry of a SciPy or CuPy sparse matrix lies within it."""
    rows, columns = matrix.shape
    if matrix.format == "csr":
        _check_compressed(matrix, rows, columns, name, "column")
    elif matrix.format == "csc":
        _check_compressed(matrix, columns, rows, name, "row")
    elif matrix.format == "bsr":
        height, width = matrix.blocksize
        _check_compressed(matrix, rows // height, columns // width, name, "block column")
    elif matrix.format == "coo":
        if not matrix.row.shape == matrix.col.shape == matrix.data.shape:
            raise InputError(f"{name} is malformed: its row, col and data differ in length")
        _check_range(matrix.row, rows, name, "row")
        _check_range(matrix.col, columns, name, "column")
    elif matrix.format == "lil":
        check_indices(matrix.tocsr(), name)


def _check_compressed(matrix: Any, lines: int, length: int, name: str, kind: str) -> None:
    starts = matrix.indptr
    stored = min(len(matrix.indices), len(matrix.data))
    if starts.shape != (lines + 1,):
        raise InputError(f"{name} is malformed: its indptr must have {lines + 1} entries")
    if _passes_quickly(starts, matrix.indices[:stored], length):
        return
    count = int(starts[-1])
    if count > stored or starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        raise InputError(
            f"{name} is malformed: its indptr must rise from 0 to the number of entries, {stored}"
        )
    _check_range(matrix.indices[:count], length, name, kind)


def _passes_quickly(starts: Any, indices: Any, length: int) -> bool:
    """In one threaded pass, which does not say what is wrong."""
    in_bounds = fused_host_kernel("indices_in_bounds")
    if in_bounds is None or not isinstance(starts, np.ndarray):
        return False
    is_signed = starts.dtype.kind == indices.dtype.kind == "i"
    return is_signed and starts[0] == 0 and in_bounds(starts, indices, length)


def _check_range(indices: Array, length: int, name: str, kind: str) -> None:
    array: Any = indices
    if not isinstance(array.dtype, np.dtype):  # a tensor's indices are integers, and have no view
        is_wrong = ((array < 0) | (array >= length)).any()
        array = np.array([int(array.min()), int(array.max())] if is_wrong else [], int)
    if array.dtype.kind not in "iu":
        raise InputError(f"{name} is malformed: its indices must be integers, not {array.dtype}")
    if not array.size:
        return
    # Read without its sign, a negative index is a large one, so one pass finds both faults.
    unsigned = np.dtype(array.dtype.str.replace("i", "u"))
    if array.view(unsigned).max() < length:
        return
    lowest = int(array.min())
    wrong = lowest if lowest < 0 else int(array.max())
    raise InputError(
        f"{name} has an entry in {kind} {wrong}, outside 0 to {length - 1}; indices count from 0, "
        "so subtract 1 from those of Fortran, MATLAB or Julia"
    )
